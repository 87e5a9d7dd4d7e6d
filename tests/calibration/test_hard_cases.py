"""Calibration away from the easy case: jumps, ridges, plateaus, far tails, scenarios, restarts and damaged files."""

import json
import zipfile

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf
from chaosfem._api import calibrate
from chaosfem._calibration import chains

WALL = cf.Mesh.rectangle(cells=(4, 1)).with_regions({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
ENDS = {"left": 1, "right": 0}
MIDDLE = cf.PointValue((0.5, 0))
FLOW = cf.Flux("right")


def calibrated(problem, observations, n=1, **further):
    posterior = cf.calibrate(problem, observations, n, threads=1, **further)
    assert posterior.converged
    return posterior


def assert_weighted(samples, values, weights):
    mean = np.average(values, weights=weights)
    std = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    assert samples.mean() == pytest.approx(mean, abs=0.25 * std)
    assert samples.std() == pytest.approx(std, rel=0.15)


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
def test_facies_beside_a_smooth_input():
    field = cf.gaussian_field(WALL, cf.Matern(1, 0.7, 1.5))
    k = cf.derived(lambda a: np.where(a > 0, 4.0, 1.0) * np.exp(0.1 * a), field)
    problem = cf.Diffusion(WALL, k, source=cf.Normal(1, 1), dirichlet=ENDS)
    observed = cf.Observed(MIDDLE, 0.75, 0.07)
    prior = cf.sample(problem, 4096)
    posterior = calibrated(problem, observed, 250, start=calibrated(problem, observed))
    weights = stats.norm.pdf(prior.quantity(MIDDLE).values, 0.75, 0.07)
    assert_weighted(posterior.quantity(FLOW), prior.quantity(FLOW).values, weights)


def test_a_precise_ratio_under_a_bounded_prior():
    k, source = cf.Parameter(cf.Uniform(1, 5), name="k"), cf.lognormal(8, 5)
    problem = cf.Diffusion(WALL, k, source=source, dirichlet={"left": 0, "right": 0})
    posterior = calibrated(problem, cf.Observed(MIDDLE, 0.5, 1e-5))
    mu, sigma = cf.lognormal_parameters(8, 5)
    ks = np.linspace(1, 5, 1000)
    assert_weighted(posterior.inputs["k"], ks, ks * stats.lognorm.pdf(4 * ks, sigma, scale=np.exp(mu)))
    assert posterior.quantity(MIDDLE).std() == pytest.approx(1e-5, rel=0.15)


def test_the_plateau_of_a_wide_prior_is_found():
    problem = cf.Diffusion(WALL, cf.loguniform(1e-12, 100, name="k"), dirichlet=ENDS)
    ks = np.geomspace(1e-12, 100, 10_000)
    assert_weighted(calibrated(problem, cf.Observed(FLOW, 1, 0.3), 400).inputs["k"], ks, stats.norm.pdf(ks, 1, 0.3))


def test_a_measurement_beyond_the_last_quantile():
    problem = cf.Diffusion(WALL, 1, dirichlet={"left": stats.gamma(2), "right": 0})
    with pytest.warns(cf.Warning, match="far out in their priors"):
        assert calibrated(problem, cf.Observed(FLOW, 60, 0.1)).quantity(FLOW).mean() == pytest.approx(60, abs=0.05)


FIELD = cf.gaussian_field(WALL, cf.Matern(0.3, 5, 1.5), region="a", name="f")
HEAD = cf.Parameter(cf.Normal(1501, 1), name="head")
OBSERVED = [cf.Observed(FLOW, 1.1, 0.2), *(cf.Observed(cf.PointValue((0, y)), 1501.123, 0.001) for y in (0, 1))]


def posed(head=HEAD, **further):
    return cf.Diffusion(WALL, {"a": cf.exp(FIELD), "b": 1}, dirichlet={"left": head, "right": 1500}, **further)


@pytest.fixture(scope="module")
def posterior():
    return calibrated(posed(), OBSERVED)


def test_a_field_in_a_region_and_heads_above_a_datum(posterior):
    assert np.array_equal(np.isnan(posterior.inputs["f"].mean()), WALL.points[:, 0] > 0.5)
    assert "1501.12" in repr(posterior)
    assert min(posterior.plot_fit().axes[0].get_ylim()) > 1501


def test_scenarios_with_other_inputs(posterior):
    swapped = posterior.with_problem(posed(1501, source=cf.Parameter(cf.Uniform(1, 3), name="rain")))
    assert swapped.best.inputs["rain"].mean() == pytest.approx(2)
    assert (swapped.best - posterior.best).at((0, 0)).mean() == pytest.approx(-0.123, abs=1e-3)
    with pytest.raises(cf.Error, match="left out the calibrated input 'head'"):
        swapped.with_problem(cf.Diffusion(WALL, 1, dirichlet={"left": HEAD}))
    with pytest.raises(cf.Error, match="no random input"):
        posterior.with_problem(cf.Diffusion(WALL, 1, source=1)).plot_inputs()
    with pytest.raises(cf.Error, match="the ensemble is steady"):
        posterior.with_problem(posed(source=cf.Series([0], [1], before=0), storage=1, initial="steady"))


def test_chains_of_another_prior_do_not_go_on(posterior):
    with pytest.raises(cf.Error, match="other priors"):
        cf.calibrate(posed(cf.Parameter(cf.Normal(1501, 2), name="head")), OBSERVED, start=posterior)


def test_an_interrupt_does_not_wait_for_the_forecast(monkeypatch, posterior):
    solved = calibrate.solved

    def interrupted(*arguments, **further):
        if not arguments or arguments[-1] is not None:
            raise KeyboardInterrupt
        return solved(*arguments, **further)

    monkeypatch.setattr(calibrate, "solved", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        cf.calibrate(posed(storage=1, initial=1500), OBSERVED, 1, times=[1], start=posterior)
    assert caught.value.result.values == pytest.approx(posterior.values)
    monkeypatch.setattr(chains, "find_modes", lambda *_: interrupted())
    with pytest.raises(KeyboardInterrupt) as caught:
        cf.calibrate(posed(), OBSERVED)
    assert caught.value.result is None


@pytest.mark.parametrize(
    "change", [{"iteration": 10**6}, {"stride": 10**6}, {"walk_angle": np.nan}, {"diagnoses": [["f", 1.0, 1.0]]}]
)
def test_a_damaged_state_is_refused(posterior, tmp_path, change):
    posterior.save(tmp_path / "whole")
    with zipfile.ZipFile(tmp_path / "whole") as whole, zipfile.ZipFile(tmp_path / "damaged", "w") as damaged:
        header = json.loads(whole.read("chaosfem.json"))
        header["fit"] |= change
        for name in whole.namelist():
            damaged.writestr(name, json.dumps(header) if name == "chaosfem.json" else whole.read(name))
    with pytest.raises(cf.FileFormatError):
        cf.load(tmp_path / "damaged")


@pytest.mark.filterwarnings("ignore:.*of the 64 draws")
def test_worth_takes_the_draws_that_the_forecast_has():
    k = cf.Parameter(cf.Uniform(0.1, 1), name="k")
    draws = cf.sample(cf.Diffusion(WALL, cf.Unconfined(k, 0), dirichlet={"left": 1}, neumann={"right": -0.25}), 64)
    heads = draws.at((1, 0))
    is_wet = np.isfinite(heads.values)
    exact = np.corrcoef(heads.values[is_wet], draws.inputs["k"].values[is_wet])[0, 1] ** 2
    assert cf.data_worth(heads, draws.inputs["k"], 1e-9) == pytest.approx(exact, rel=0.01)


def test_the_error_of_a_mean_says_which_tails_are_too_heavy_for_it():
    log_k = cf.AffineField(0, [lambda x: x[0] < 0.5, lambda x: x[0] > 0.5], cf.Normal(0, 3), name="log k")
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), cf.exp(log_k), source=1, dirichlet={"left": 0})
    posterior = cf.calibrate(problem, cf.Observed(cf.PointValue((0.5, 0.5)), 0.4, 0.02), threads=1)
    logarithms = posterior.inputs["log k"]
    # The head tells the left half alone, so the right one keeps its lognormal prior.
    with pytest.warns(cf.Warning, match=r"so heavy a tail in the entries \[1\]"):
        cf.apply(np.exp, logarithms).standard_error()
    assert (logarithms.standard_error() < 0.2).all()
    assert 0 < cf.apply(lambda x: 1.0 * (x > 6), logarithms[1]).standard_error() < 0.02


def test_a_steady_posterior_forecasts_in_time():
    rate = cf.lognormal(1, 0.5, name="rate")
    mesh = cf.Mesh.rectangle(cells=2)
    steady = cf.Diffusion(mesh, 1, source=rate, dirichlet={"left": 0})
    posterior = cf.calibrate(steady, cf.Observed(cf.Flux("left"), 1.3, 0.1), threads=1)
    sealed = cf.Diffusion(mesh, 1, source=rate, storage=2, initial=0, dirichlet={})
    rises = posterior.with_problem(sealed, times=[1, 3]).at((0.5, 0.5)).values
    assert rises == pytest.approx(np.outer(posterior.inputs["rate"].values, [0.5, 1.5]), rel=1e-6)
