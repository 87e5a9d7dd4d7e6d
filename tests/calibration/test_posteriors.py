"""Posteriors against closed forms and quadrature, and the diagnostics where chains cannot be trusted."""

import numpy as np
import pytest
from scipy import special, stats

import chaosfem as cf
from chaosfem._calibration import chains

WALL = cf.Mesh.rectangle(cells=(4, 1)).with_regions({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
ENDS = {"left": 1, "right": 0}
MIDDLE = cf.PointValue((0.5, 0))
FLOW = cf.Flux("right")


def assert_close(samples, mean, std, tolerance=0.12):
    assert samples.mean() == pytest.approx(mean, abs=tolerance * np.max(std))
    assert samples.std() == pytest.approx(std, rel=tolerance)


def by_quadrature(laws, predict, observations, forecasts):
    """The mean and the std of each forecast, by the midpoint rule in the priors' probabilities."""
    count = round(4e5 ** (1 / len(laws)))
    inputs = np.meshgrid(*(law.ppf((np.arange(count) + 0.5) / count) for law in laws))
    squares = sum(
        ((found - each.value) / each.noise) ** 2 for found, each in zip(predict(*inputs), observations, strict=True)
    )
    weights = np.nan_to_num(np.exp(-squares / 2))
    for values in map(np.nan_to_num, forecasts(*inputs)):
        mean = np.average(values, weights=weights)
        yield mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def test_a_linear_problem_with_a_thousand_parameters():
    mesh = cf.Mesh.rectangle(cells=(40, 25))
    source = cf.AffineField(1, [cf.CellData(mesh, row) for row in 30 * np.eye(1000)], cf.Normal(), name="rain")
    problem = cf.Diffusion(mesh, 1, source=source)
    generator = np.random.default_rng(0)
    points = generator.uniform(0.1, 0.9, (15, 2))
    expansion = cf.solve(problem, cf.IndexSet.total_degree(1000, 1)).at(points)
    offsets = expansion.mean()
    slopes = (expansion(np.eye(1000)) - offsets).T
    noise = 0.002
    values = (offsets + slopes @ generator.normal(size=1000))[:12] + noise * generator.normal(size=12)
    gain = np.linalg.solve(slopes[:12] @ slopes[:12].T + noise**2 * np.eye(12), slopes[:12]).T
    mean, covariance = gain @ (values - offsets[:12]), np.eye(1000) - gain @ slopes[:12]

    observations = [cf.Observed(cf.PointValue(x), value, noise) for x, value in zip(points, values, strict=False)]
    posterior = cf.calibrate(problem, observations, 1500)
    assert posterior.converged
    assert posterior.best.inputs["rain"].values[0] == pytest.approx(mean, abs=1e-6)
    assert_close(posterior.inputs["rain"], mean, np.sqrt(covariance.diagonal()))
    heads, stds = posterior.at(points), np.sqrt((slopes @ covariance @ slopes.T).diagonal())
    errors = (heads.mean() - offsets - slopes @ mean) / heads.standard_error()
    assert np.abs(errors).max() < 4
    assert heads.std() == pytest.approx(stds, rel=0.08)


def test_a_whole_field_in_the_source_is_kriged():
    """The head is linear in the field, so regression on draws of the prior is exact."""
    mesh = cf.Mesh.rectangle(cells=12)
    field = cf.gaussian_field(mesh, cf.Matern(1, 0.3, 1.5), observed=([(0.2, 0.2)], [1]), noise=0.3, name="f")
    problem = cf.Diffusion(mesh, 1, source=field)
    prior = cf.sample(problem, 8192)
    head, value = prior.at((0.4, 0.5)), prior.inputs["f"].at((0.5, 0.5))
    total = head.variance() + 0.005**2
    posterior = cf.calibrate(problem, cf.Observed(cf.PointValue((0.4, 0.5)), 0.06, 0.005), 1000)
    mean = value.mean() + value.covariance(head) / total * (0.06 - head.mean())
    std = np.sqrt(value.variance() - value.covariance(head) ** 2 / total)
    assert_close(posterior.inputs["f"].at((0.5, 0.5)), mean, std)
    assert_close(field.at((0.5, 0.5)) + 0 * posterior.at((0, 0)), mean, std)


def test_two_layers_in_series():
    """Either may be the poor one, so the posterior has two narrow arms."""
    problem = cf.Diffusion(WALL, {"a": cf.loguniform(0.1, 10, name="a"), "b": cf.Uniform(0.2, 5)}, dirichlet=ENDS)
    observations = [cf.Observed(FLOW, 1.0, 0.1)]
    laws = stats.loguniform(0.1, 10), stats.uniform(0.2, 4.8)
    exact = by_quadrature(laws, lambda a, b: [2 * a * b / (a + b)], observations, lambda a, b: [a / (a + b), np.log(a)])
    posterior = cf.calibrate(problem, observations, 500, threads=1)
    for samples, moments in zip(
        [posterior.quantity(MIDDLE), cf.apply(np.log, posterior.inputs["a"])], exact, strict=True
    ):
        assert_close(samples, *moments)


def test_a_water_table_with_three_inputs():
    k, rain, head = cf.lognormal(2, 1, name="k"), cf.Uniform(1, 9), cf.Normal(2, 0.2)
    problem = cf.Diffusion(WALL, cf.Unconfined(k, 0), source=rain, dirichlet={"left": head})
    observations = [cf.Observed(MIDDLE, 2.5, 0.05), cf.Observed(cf.Flux("left"), 4, 1)]
    mu, sigma = cf.lognormal_parameters(2, 1)
    laws = stats.lognorm(sigma, scale=np.exp(mu)), stats.uniform(1, 8), stats.norm(2, 0.2)

    def predict(k, rain, head):
        return np.sqrt(head**2 + 0.75 * rain / k), rain

    exact = by_quadrature(laws, predict, observations, lambda k, rain, head: [np.sqrt(head**2 + rain / k), k])
    posterior = cf.calibrate(problem, observations, 1000)
    for samples, moments in zip([posterior.at((1, 0)), posterior.inputs["k"]], exact, strict=True):
        assert_close(samples, *moments, 0.15)


def test_draws_without_a_solution_are_rejected_and_counted():
    """The aquifer falls dry if k is below 0.5."""
    k = cf.Parameter(cf.Uniform(0.1, 1), name="k")
    problem = cf.Diffusion(WALL, cf.Unconfined(k, 0), dirichlet={"left": 1}, neumann={"right": -0.25})
    observations = [cf.Observed(MIDDLE, 0.75, 0.1)]
    (exact,) = by_quadrature([stats.uniform(0.5, 0.5)], lambda k: [np.sqrt(1 - 0.25 / k)], observations, lambda k: [k])
    posterior = cf.calibrate(problem, observations, 160)
    assert posterior.inputs["k"].values.min() > 0.5
    assert_close(posterior.inputs["k"], *exact, 0.25)
    assert " 0 proposals" not in repr(posterior)


def test_the_heat_through_a_contact_is_observed():
    c = cf.loguniform(0.1, 10, name="c")
    problem = cf.Diffusion(WALL, 1, source={"a": 4}, dirichlet={"left": 0, "right": 0}, contact={("a", "b"): c})
    best = cf.calibrate(problem, cf.Observed(cf.Flux(("a", "b")), 0.25, 1e-3), 1).best
    assert best.inputs["c"].mean() == pytest.approx(1, rel=1e-3)


def test_a_pumping_test_finds_theis_parameters():
    """An axisymmetric strip."""
    mesh = cf.Mesh.grid(np.geomspace(0.1, 2e4, 50), [0, 1])
    transmissivity, storage = cf.loguniform(10, 1e4, name="T"), cf.loguniform(1e-6, 1e-2, name="S")

    def ring(x):
        return 2 * np.pi * x[0]

    posed = {"dirichlet": {"right": 0}, "neumann": {"left": -800}, "storage": ring * storage, "initial": 0}
    times = np.geomspace(1e-3, 0.5, 12)
    theis = -800 / (4 * np.pi * 450) * special.exp1(30**2 * 2e-4 / (4 * 450 * times))
    observed = cf.Observed(cf.PointValue((30, 0)), theis, 0.01, time=times)
    posterior = cf.calibrate(cf.Diffusion(mesh, ring * transmissivity, **posed), observed, 160, order=2)
    best = posterior.best
    assert [best.inputs[name].mean() for name in "TS"] == pytest.approx([450, 2e-4], rel=0.005)
    assert posterior.times == [0.5]
    assert posterior.at((30, 0)).mean() == pytest.approx(theis[-1:], abs=0.003)


def test_facies_need_no_gradient():
    score = cf.Parameter(cf.Normal(), name="score")
    k = cf.derived(lambda s: np.where(s > 0.5, 2.0, 1.0), score)
    posterior = cf.calibrate(cf.Diffusion(WALL, k, dirichlet=ENDS), cf.Observed(FLOW, 1.7, 0.4), 1000)
    weights = stats.norm.sf(0.5) * stats.norm.pdf(0.3 / 0.4), stats.norm.cdf(0.5) * stats.norm.pdf(0.7 / 0.4)
    assert posterior.inputs["score"].probability_above(0.5) == pytest.approx(weights[0] / sum(weights), abs=0.05)
    assert posterior.best.quantity(FLOW).mean() == pytest.approx(2)


def test_two_modes_converge_only_if_fresh_draws_join_them(monkeypatch):
    root = cf.Parameter(cf.Normal(), name="root")
    problem = cf.Diffusion(WALL, cf.derived(lambda r: 0.1 + r * r, root), dirichlet=ENDS)
    assert_close(cf.calibrate(problem, cf.Observed(FLOW, 1.1, 0.1), 1).inputs["root"], 0, 1, 0.25)
    monkeypatch.setattr(chains, "_FEW_SCORES", 0)
    monkeypatch.setattr(chains, "_FEWEST_HOPELESS", 30)
    with pytest.warns(cf.Warning, match="not converged: the chains disagree on 'root'"):
        posterior = cf.calibrate(problem, cf.Observed(FLOW, 1.1, 0.02))
    assert not posterior.converged
    assert "NOT CONVERGED" in repr(posterior)
    assert posterior.inputs["root"].standard_error() > 0.1


def test_data_that_the_model_cannot_fit_warn():
    problem = cf.Diffusion(WALL, cf.lognormal(1, 1), dirichlet=ENDS)
    with pytest.warns(cf.Warning, match=r"cannot fit.*PointValue.*by 10 noises"):
        cf.calibrate(problem, [cf.Observed(FLOW, 1, 0.1), cf.Observed(MIDDLE, 0.6, 0.01)], 1)


@pytest.mark.slow
def test_intervals_hold_truths_from_the_prior():
    mesh = cf.Mesh.rectangle(cells=8)
    log_t = cf.gaussian_field(mesh, cf.Matern(1.2, 0.5, 1.5))
    rain = cf.lognormal(1, 0.7, name="rain")
    problem = cf.Diffusion(mesh, cf.exp(log_t), source=rain, dirichlet=ENDS)
    points = [(0.25, 0.25), (0.3, 0.8), (0.55, 0.5), (0.8, 0.2), (0.75, 0.7)]

    def forecasts(ensemble):
        return np.array(
            [each.values for each in (ensemble.quantity(FLOW), ensemble.at((0.5, 0.05)), ensemble.inputs["rain"])]
        )

    truths = cf.sample(problem, 128, seed=7)
    measured = truths.at(points).values + 0.02 * np.random.default_rng(0).normal(size=(128, 5))
    holds = []
    for seed, (values, truth) in enumerate(zip(measured, forecasts(truths).T, strict=True)):
        observations = [cf.Observed(cf.PointValue(x), value, 0.02) for x, value in zip(points, values, strict=True)]
        low, high = np.quantile(
            forecasts(cf.calibrate(problem, observations, 160, seed=seed, threads=1)), [0.05, 0.95], axis=1
        )
        holds.append((low < truth) & (truth < high))
    assert ((np.mean(holds, axis=0) >= 0.83) & (np.mean(holds, axis=0) <= 0.96)).all()
