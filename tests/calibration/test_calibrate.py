"""A posterior as an ensemble: scenarios, files, long runs, pictures, the worth of data, and bad input."""

import _thread
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._calibration import chains

MESH = cf.Mesh.rectangle(cells=8)
POINTS = [(0.3, 0.3), (0.6, 0.7)]
HEADS = [cf.Observed(cf.PointValue(x), value, 0.02) for x, value in zip(POINTS, (0.8, 0.5), strict=True)]
FLOW = cf.Flux("right")


def inputs():
    return cf.gaussian_field(MESH, cf.Matern(0.7, 0.5, 1.5), name="log T"), cf.lognormal(0.5, 0.2, name="rain")


def posed(log_t, rain, **further):
    return cf.Diffusion(MESH, cf.exp(log_t), source=rain, dirichlet={"left": 1, "right": 0}, **further)


INPUTS = inputs()
PROBLEM = posed(*INPUTS)


@pytest.fixture(scope="module")
def posterior():
    return cf.calibrate(PROBLEM, HEADS, 160, threads=2)


def test_threads_do_not_change_it(posterior):
    assert np.array_equal(cf.calibrate(PROBLEM, HEADS, 160, threads=1).values, posterior.values)
    assert not np.array_equal(cf.calibrate(PROBLEM, HEADS, 160, seed=1).values[0], posterior.values[0])


def test_each_draw_is_a_true_solve(posterior):
    assert cf.solve(posterior.problem(37)).mean() == pytest.approx(posterior.values[37], abs=1e-7)
    budget = posterior.quantity(FLOW) + posterior.quantity(cf.Flux("left"))
    assert budget.values == pytest.approx(posterior.inputs["rain"].values)
    assert cf.apply(lambda flow, rain: flow - rain, budget, INPUTS[1]).values == pytest.approx(0, abs=1e-9)
    assert cf.check(posterior, [FLOW], samples=8).error < 0.3


def test_a_scenario_has_the_same_draws(posterior):
    well = cf.Well((0.7, 0.4), -cf.lognormal(0.3, 0.03, name="pump"), radius=0.01)
    pumped = posterior.with_problem(posed(*INPUTS, wells=[well]))
    lost = sum(posterior.quantity(cf.Flux(name)) - pumped.quantity(cf.Flux(name)) for name in ("left", "right"))
    assert lost.values == pytest.approx(pumped.inputs["pump"].values)
    assert pumped.converged
    assert pumped.capture_zone(well, 0.2, porosity=0.3).at((0.68, 0.4)) == 1
    assert pumped.best.at(well.x).mean() < posterior.best.at(well.x).mean()
    prior = cf.sample(PROBLEM, 16)
    assert np.array_equal(prior.with_problem(PROBLEM).values, prior.values)


def test_a_file_holds_it_whole_and_goes_on(posterior, tmp_path):
    posterior.save(tmp_path / "p")
    assert repr(cf.load(tmp_path / "p")).splitlines()[:3] == repr(posterior).splitlines()[:3]
    anew = posed(*inputs())
    for loaded in (cf.load(tmp_path / "p", anew), pickle.loads(pickle.dumps(posterior))):
        assert np.array_equal(loaded.values, posterior.values)
        assert np.array_equal(loaded.inputs["log T"].values, posterior.inputs["log T"].values)
        assert np.array_equal(loaded.best.values, posterior.best.values)
    longer = cf.calibrate(anew, HEADS, 400, start=tmp_path / "p")
    assert longer.converged
    assert np.array_equal(longer.values[:16], posterior.values[:16])
    posterior.best.save(tmp_path / "best")
    assert cf.load(tmp_path / "best", anew).inputs["rain"].values == posterior.best.inputs["rain"].values


def test_the_sample_of_version_6_opens():
    folder = Path(__file__).parents[1] / "data/formats/posterior"
    made = runpy.run_path(folder / "make_sample.py")
    loaded = cf.load(folder / "posterior.chaosfem", problem := made["problem"]())
    assert loaded.converged
    assert loaded.best.inputs["head"].mean() == pytest.approx(0.5)
    head = cf.calibrate(problem, made["OBSERVED"], 1000, start=loaded).inputs["head"]
    assert (head.mean(), head.variance()) == pytest.approx((0.5, 0.5), abs=0.07)


@pytest.mark.parametrize("moves", [7, 45])
def test_an_interrupt_keeps_the_chains(monkeypatch, tmp_path, moves):
    calls = []
    moved = chains.moved

    def interrupting(*arguments):
        calls.append(1)
        if len(calls) == moves:
            _thread.interrupt_main()
        return moved(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(chains, "moved", interrupting)
        cf.calibrate(PROBLEM, HEADS, checkpoint=tmp_path / "run")
    assert not caught.value.result.converged
    assert np.array_equal(cf.load(tmp_path / "run").values, caught.value.result.values)
    assert cf.calibrate(PROBLEM, HEADS, 160, start=tmp_path / "run").converged


def test_steady_measurements_forecast_in_time(capsys):
    well = cf.Well((0.7, 0.4), cf.Series([0], [-0.3], before=0), radius=0.01)
    problem = posed(*INPUTS, wells=[well], storage=cf.lognormal(1, 0.5, name="S"), initial="steady")
    posterior = cf.calibrate(problem, HEADS, 1, times=[0, 0.1], progress=True)
    assert "draws" in capsys.readouterr().err
    assert posterior.at(POINTS).mean()[0] == pytest.approx([0.8, 0.5], abs=0.01)
    assert posterior.inputs["S"].mean() == pytest.approx(1, abs=0.12)


def test_correlated_inputs_have_their_own_units():
    pair = cf.correlated(
        [cf.lognormal(2, 1, name="k"), cf.Parameter(cf.Uniform(1, 3), name="head")], [[1, 0.8], [0.8, 1]]
    )
    problem = cf.Diffusion(MESH, pair[0], dirichlet={"left": pair[1], "right": 0})
    posterior = cf.calibrate(problem, cf.Observed(FLOW, 5, 0.3), 1)
    assert (posterior.inputs["k"] * posterior.inputs["head"]).values == pytest.approx(posterior.quantity(FLOW).values)


def test_pictures_and_arviz(posterior):
    assert len(posterior.plot_fit().axes) == 2
    assert posterior.plot_inputs().axes[0].get_xlabel() == "rain"
    assert posterior.plot_inputs("log T").axes[0].get_title() == "prior mean"
    tree = posterior.to_arviz()
    assert np.array_equal(tree["posterior"]["rain"][3], posterior.inputs["rain"].values[3::16])
    for candidates in (posterior, posterior.at([*POINTS, (0.9, 0.1)]), [posterior.inputs["rain"]]):
        assert "variance" in cf.data_worth(posterior.quantity(FLOW), candidates, 0.01).plot().axes[0].get_title()


@settings(max_examples=5)
@given(st.floats(0.1, 0.9), st.floats(0.01, 1))
def test_the_worth_of_a_measurement_is_what_calibrating_on_it_gains(x, noise):
    """The problem is linear in its inputs."""
    problem = cf.Diffusion(MESH, 1, source=cf.Normal(0, 2), dirichlet={"left": cf.Normal(), "right": 0})
    share, shape = 1 - x, np.interp(x, edges := np.linspace(0, 1, 9), edges * (1 - edges) / 2)
    exact = (share + 2 * shape) ** 2 / (2 * (share**2 + 4 * shape**2 + noise**2))
    expansion, draws = cf.solve(problem, cf.IndexSet.total_degree(2, 1)), cf.sample(problem, 1024)
    for first, second in ((expansion, expansion), (draws, draws), (expansion, draws), (draws, expansion)):
        assert cf.data_worth(first.quantity(FLOW), second.at([(x, 0.5)]), noise) == pytest.approx([exact], abs=0.02)
    posterior = cf.calibrate(problem, cf.Observed(cf.PointValue((x, 0.5)), 0, noise), 1000)
    assert posterior.quantity(FLOW).variance() == pytest.approx(2 * (1 - exact), rel=0.2)


TRANSIENT = posed(*INPUTS, storage=1, initial=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: cf.Observed(FLOW, 1, 0), "noise must be positive"),
        (lambda _: cf.Observed(FLOW, [1, 2], [1, -1]), "noise must be positive"),
        (lambda _: cf.Observed(FLOW, np.nan, 1), "value.*finite"),
        (lambda _: cf.Observed(FLOW, [1, 2], 1, time=[1, 2, 3]), "one length"),
        (lambda _: cf.Observed(FLOW, [], 1), "one length"),
        (lambda _: cf.Observed(FLOW, 1, 1, time=-1), "negative"),
        (lambda _: cf.Observed((0.5, 0.5), 1, 1), "must be a PointValue"),
        (lambda _: cf.calibrate(PROBLEM, cf.Observed(cf.PointValue((2, 0)), 1, 1)), "outside the mesh"),
        (lambda _: cf.calibrate(PROBLEM, cf.Observed(FLOW, 1, 1, time=1)), "storage="),
        (lambda _: cf.calibrate(PROBLEM, HEADS, times=[1]), "storage="),
        (lambda _: cf.calibrate(TRANSIENT, [*HEADS, cf.Observed(FLOW, 1, 1, time=1)]), "needs a time"),
        (lambda _: cf.calibrate(cf.Diffusion(MESH, 1), HEADS), "nothing random"),
        (lambda _: cf.calibrate(PROBLEM, []), "empty"),
        (lambda _: cf.calibrate(PROBLEM, [FLOW]), "Observed"),
        (lambda _: cf.calibrate(PROBLEM, HEADS, 0), "n must"),
        (lambda _: cf.calibrate(PROBLEM, HEADS, start=cf.sample(PROBLEM, 8)), "not an ensemble of the prior"),
        (lambda p: cf.calibrate(PROBLEM, HEADS[::-1], start=p), "other observations"),
        (lambda p: cf.sample(PROBLEM, 9999, start=p), "calibrate"),
        (lambda p: p - cf.sample(PROBLEM, 8), "with_problem"),
        (lambda p: p.with_problem(posed(*inputs())), "built anew"),
        (lambda p: p.plot_inputs("T"), "'log T', 'rain'"),
        (lambda _: cf.sample(PROBLEM, 8).best, "for a posterior"),
        (lambda p: cf.data_worth(p, p, 1), "one value"),
        (lambda p: cf.data_worth(p.quantity(FLOW), p, 0), "positive"),
        (lambda p: cf.data_worth(p.at((0, 0)), p, 1), "does not vary"),
    ],
)
def test_bad_input_is_named(posterior, call, message):
    with pytest.raises(cf.Error, match=message):
        call(posterior)
