"""Bad input to the nonlinear terms, and draws that have no solution."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

import chaosfem as cf

MESH = cf.Mesh.rectangle((0, 100), (0, 10), cells=(10, 1))
HEAD = cf.PointValue((50, 0))


def wall(k=1, **arguments):
    return cf.Diffusion(MESH, k, **{"dirichlet": {"left": 5}, **arguments})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.Nonlinear(1, 2), "must be a function of u"),
        (lambda: cf.Nonlinear(cf.Unconfined(1, 0), np.exp), "cannot itself be"),
        (lambda: cf.Anisotropic(cf.Unconfined(1, 0), 1), "goes inside"),
        (lambda: wall(source=cf.Nonlinear(1, np.exp)), "only the coefficient T"),
        (lambda: wall(storage=cf.Unconfined(1, 0), initial=0), "only the coefficient T"),
        (lambda: cf.derived(np.exp, cf.Nonlinear(cf.lognormal(1, 1), np.exp)), "only the coefficient T"),
        (lambda: cf.correlated([cf.Nonlinear(cf.lognormal(1, 1), np.exp), cf.Normal()], np.eye(2)), "Nonlinear"),
        (lambda: cf.Diffusion(cf.Mesh.box(cells=1), cf.Unconfined(1, 0)), "for a 2D mesh"),
        (lambda: cf.solve(wall(cf.Unconfined(1, 3, top=2))), "top of Unconfined must be above its bottom"),
        (lambda: wall(source=cf.River(1, 2, 1)), "source cannot be a River, which is a value of robin"),
        (lambda: wall(neumann={"top": cf.Radiation(1, 300)}), "cannot be a Radiation"),
        (lambda: cf.Radiation(90, 300), "from 0 to 1"),
        (lambda: wall(robin={"right": cf.Radiation(1, -5)}), "below absolute zero"),
        (lambda: cf.solve(wall(dirichlet={"left": -5}, robin={"right": cf.Radiation(1, 0)})), "below absolute zero"),
        (lambda: cf.solve(wall(source=-1, robin={"right": cf.Radiation(1, 3)})), "below absolute zero"),
        (lambda: wall(robin={"right": cf.River(1, 2, 4)}), "stage of robin.'right'. is below its bottom"),
        (lambda: wall(robin={"right": (cf.Drain(1, 2), 4)}), "must be a pair"),
        (lambda: cf.solve(wall(cf.Nonlinear(1, lambda u: u - 7))), r"must be positive, but is -2 for u = 5"),
        (lambda: cf.solve(wall(cf.Nonlinear(1, lambda u: 6 - u), source=1)), "must be positive"),
        (
            lambda: cf.solve(wall(cf.Nonlinear(1, lambda u: (u - 2) ** 2 - 1), dirichlet={"left": 5, "right": 0})),
            "posi",
        ),
        (lambda: cf.solve(wall(cf.Nonlinear(1, lambda u: u[:3]))), "a number for each"),
        (lambda: cf.solve(wall(cf.Nonlinear(1, lambda u: np.nan))), "must be positive, but is nan"),
        (lambda: cf.sample(wall(cf.Nonlinear(cf.Uniform(1, 2), np.negative)), 10**5), "none of the 64 draws"),
        (lambda: cf.solve(wall(leakage=cf.Drain(1, cf.Series([0], [1])))), "has a Series"),
        (
            lambda: cf.adapt(wall(cf.Unconfined(cf.Uniform(1, 2), 0)), rtol=0.1),
            "coefficient depends on u. Use `sample`",
        ),
        (
            lambda: cf.solve(wall(cf.Uniform(1, 2), leakage=cf.Drain(1, 0)), [(0,)]),
            "leakage depends on u. Use `sample`",
        ),
        (lambda: cf.assemble(wall(cf.Unconfined(1, 0))), "needs a linear problem"),
        (lambda: cf.estimate(cf.solve(wall(cf.Unconfined(1, 0)))), "needs a linear problem"),
        (lambda: cf.bound(cf.solve(wall(cf.Unconfined(1, 0)))), "needs a linear problem"),
        (lambda: cf.check(cf.solve(wall(cf.Unconfined(1, 0)))), "needs a linear problem"),
        (lambda: cf.estimate(cf.solve(wall(cf.Unconfined(1, 0), storage=1, initial=1), times=[1])), "needs a linear"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        call()
    assert isinstance(caught.value, cf.Error)


def test_a_well_that_takes_too_much_is_named():
    wells = [cf.Well((30, 5), -0.01, radius=0.1), cf.Well((100, 5), -2, radius=0.1)]
    with pytest.raises(cf.ConvergenceError, match=r"more is taken than the aquifer can give.*wells\[1\], near \(100"):
        cf.solve(wall(cf.Unconfined(1, 0), wells=wells))
    with pytest.raises(cf.ConvergenceError, match=r"wells\[1\].* at time"):
        cf.solve(wall(cf.Unconfined(1, 0), wells=wells, storage=0.1, initial=5), times=[1e4])
    with pytest.raises(cf.ConvergenceError, match="more is taken than the rivers and drains can give"):
        cf.solve(wall(dirichlet=None, robin={"left": cf.River(0.1, 5, 4)}, wells=wells))


@pytest.fixture(scope="module")
def overdrawn():
    """A ditch can take k h² / (2 L) = k / 8, so the draws with k below 2 have no solution."""
    k = cf.Parameter(cf.Uniform(1, 5), name="k")
    problem = wall(cf.Unconfined(k, 0), neumann={"right": -0.25}, source=cf.Uniform(0, 1e-12), storage=0.1, initial=5)
    with pytest.warns(cf.Warning, match=r"of the 128 draws cannot be solved.*In draw \d+, more is taken.* at \(100"):
        u = cf.sample(problem, 128, sobol=True)
    return problem, u, cf.apply(lambda k, _: k, k, cf.sample(wall(k), 128).at((0, 0))).values


def test_the_draws_without_a_solution_are_the_right_ones(overdrawn):
    _, u, k = overdrawn
    assert list(u.failures) == np.flatnonzero(k < 2).tolist()
    assert np.isnan(u.values[k < 2]).all()
    assert u.at((50, 0)).values[k > 2] == pytest.approx(np.sqrt(25 - 25 / k[k > 2]))


@pytest.mark.parametrize(
    ("statistic", "plain"),
    [
        (lambda s: s.mean(), np.mean),
        (lambda s: s.std(), np.std),
        (lambda s: s.quantile(0.3), lambda values: np.quantile(values, 0.3)),
        (lambda s: s.probability_above(4), lambda values: np.mean(values > 4)),
        (lambda s: (2 * s - s).mean(), np.mean),
        (lambda s: s.covariance(s), np.var),
        (lambda s: cf.apply(lambda h: int(h > 4), s).mean(), lambda values: np.mean(values > 4)),
        (lambda s: s.standard_error() < 0.1, lambda _: True),
        (lambda s: s.sobol().total[0], lambda _: 1),
    ],
)
def test_no_statistic_passes_over_them_in_silence(overdrawn, statistic, plain):
    _, u, k = overdrawn
    with pytest.warns(cf.Warning, match="leave out"):
        found = statistic(u.at((50, 0)))
    assert found == pytest.approx(plain(np.sqrt(25 - 25 / k[k > 2])), rel=0.02)


def test_maps_fluxes_and_checks_say_so_too(overdrawn, tmp_path):
    _, u, k = overdrawn
    assert np.array_equal(np.isnan(u.flux_at((20, 5)).values[:, 0]), k < 2)
    for call in (u.mean, lambda: u.quantile(0.5), lambda: u.write(tmp_path / "u.vtu", flux=True)):
        with pytest.warns(cf.Warning, match="leave out"):
            call()
    with pytest.warns(cf.Warning, match="leaves? out"):
        assert cf.check(u, [HEAD]).error < 1e-6


def test_failures_survive_a_file_and_a_longer_run(overdrawn, tmp_path):
    problem, u, _ = overdrawn
    u.save(tmp_path / "u.npz")
    assert cf.load(tmp_path / "u.npz").failures == pickle.loads(pickle.dumps(u)).failures == u.failures
    with pytest.warns(cf.Warning, match="cannot be solved"):
        longer = cf.sample(problem, rtol=0.05, sobol=True, start=tmp_path / "u.npz")
    # Each draw keeps its replicate, so the errors fall as they do without failures.
    assert len(longer.values) <= 512
    assert u.failures.items() < longer.failures.items()
    assert np.array_equal(longer.values[:128], u.values, equal_nan=True)


def test_draws_fail_in_time_too(overdrawn):
    problem, _, k = overdrawn
    with pytest.warns(cf.Warning, match="cannot be solved.* at time"):
        u = cf.sample(problem, 16, times=[1e5], outputs=[HEAD])
    assert list(u.failures) == np.flatnonzero(k[:16] < 2).tolist()


def test_a_saved_solution_knows_its_nonlinear_terms(tmp_path):
    def posed(k=None, condition=None):
        return wall(k or cf.Unconfined(1, 0), robin={"right": condition or cf.Drain(1, 2)})

    u = cf.solve(posed())
    u.save(tmp_path / "u.npz")
    assert cf.load(tmp_path / "u.npz", posed()).flux_at((5, 5)).mean() == pytest.approx(u.flux_at((5, 5)).mean())
    others = [posed(cf.Unconfined(1, 1)), posed(cf.Nonlinear(1, abs)), posed(1), posed(condition=(1, 2))]
    for other in [*others, posed(condition=cf.River(1, 2, 1))]:
        with pytest.raises(ValueError, match="another problem"):
            cf.load(tmp_path / "u.npz", other)


def test_the_sample_of_version_5_opens():
    folder = Path(__file__).parents[1] / "data/formats/failures"
    u = cf.load(folder / "ensemble.chaosfem", runpy.run_path(folder / "make_sample.py")["problem"]())
    assert list(u.failures) == np.flatnonzero(np.isnan(u.values[:, 0])).tolist()
    assert len(u.failures) == pytest.approx(16, abs=2)
    with pytest.warns(cf.Warning, match="leave out"):
        assert u.quantity(cf.Flux("left")).mean() == pytest.approx(-2.5)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"robin": {"top": cf.Radiation(0.9, 25)}}, "ambient temperature of robin"),
        ({"robin": {"top": cf.Radiation(0.9, cf.Normal(25, 3))}}, "ambient temperature of robin"),
        ({"robin": {"top": cf.Radiation(0.9, cf.Series([0, 9], [25, 40]))}}, "ambient temperature of robin"),
        ({"robin": {"top": (10, 25)}}, "ambient value of robin"),
        ({"dirichlet": {"left": 25}}, "dirichlet"),
        ({"storage": 1, "initial": 25}, "initial"),
    ],
)
def test_celsius_beside_radiation_warns(arguments, name):
    with pytest.warns(cf.Warning, match=f"{name}.* is 25, which looks like degrees Celsius"):
        wall(**{"dirichlet": None, "leakage": cf.Radiation(0.9, 298), **arguments})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ambient", [0, 2.7, 4.2, 77, 293])
def test_usual_temperatures_in_kelvin_do_not_warn(ambient):
    wall(dirichlet={"left": 300}, neumann={"top": 25}, robin={"right": cf.Radiation(0.9, ambient)})
