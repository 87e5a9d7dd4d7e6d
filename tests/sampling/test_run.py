"""What a run keeps, where it stops, how it goes on, and what it refuses."""

import _thread
import itertools
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import chaosfem as cf
from chaosfem._lanes.model import LaneModel
from chaosfem._sampling import run
from support.processes import python

MESH = cf.Mesh.rectangle(cells=8)
FIELD = cf.gaussian_field(MESH, cf.Exponential(1, 0.5), name="log T")
PROBLEM = cf.Diffusion(MESH, cf.exp(FIELD), source=cf.Uniform(0, 1), dirichlet={"left": 1, "right": 0})
OUTPUTS = [cf.Flux("right"), cf.PointValue((0.3, 0.4)), cf.Maximum(), cf.Gradient((0.5, 0.5), (1, 1)), cf.Average()]


@pytest.fixture(scope="module")
def whole():
    return cf.sample(PROBLEM, 300, threads=1)


@given(st.integers(1, 40), st.integers(1, 300), st.integers(1, 3))
@settings(max_examples=8)
def test_draws_depend_on_neither_their_number_nor_the_threads_nor_a_pause(whole, first, total, threads):
    resumed = cf.sample(PROBLEM, total, start=cf.sample(PROBLEM, first, threads=threads), threads=threads)
    np.testing.assert_array_equal(resumed.values, whole.values[:total])


def test_seeds_give_other_draws(whole):
    assert not np.isin(cf.sample(PROBLEM, 8, seed=1).values[:, 40], whole.values[:, 40]).any()
    assert not np.isin(cf.sample(PROBLEM, 8, seed=None).values[:, 40], whole.values[:, 40]).any()


def test_outputs_are_the_quantities_of_the_whole(whole):
    kept = cf.sample(PROBLEM, 300, outputs=OUTPUTS)
    assert kept.values.shape == (300, 5)
    for quantity in OUTPUTS:
        np.testing.assert_allclose(kept.quantity(quantity).values, whole.quantity(quantity).values, rtol=1e-13)
    assert kept.at((0.3, 0.4)).mean() == pytest.approx(whole.at((0.3, 0.4)).mean())
    with pytest.raises(ValueError, match=r"kept only its outputs, and not Flux\(boundary='left'\)"):
        kept.quantity(cf.Flux("left"))


def test_rtol_stops_on_the_errors_of_every_output():
    outputs = OUTPUTS[:2]
    kept = cf.sample(PROBLEM, rtol=0.03, outputs=outputs, threads=2)

    def worst(ensemble):
        return max((ensemble.standard_error(statistic) / ensemble.std()).max() for statistic in ("mean", "std"))

    assert worst(kept) <= 0.03 < worst(cf.sample(PROBLEM, 256, outputs=outputs))
    assert len(cf.sample(PROBLEM, rtol=0.03, outputs=outputs, threads=1).values) == len(kept.values)
    assert len(cf.sample(PROBLEM, rtol=0.1, outputs=outputs, start=kept).values) == len(kept.values)


def test_rtol_refers_to_the_root_mean_square_over_the_nodes():
    ensemble = cf.sample(PROBLEM, rtol=0.02)
    assert 0.01 < np.linalg.norm(ensemble.standard_error("std")) / np.linalg.norm(ensemble.std()) <= 0.02


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_keeps_the_draws_so_far(whole, tmp_path, monkeypatch, threads):
    solve = LaneModel.solve
    calls = itertools.count()

    def interrupting(model, batch):
        if next(calls) == 20:
            _thread.interrupt_main()
        return solve(model, batch)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(LaneModel, "solve", interrupting)
        cf.sample(PROBLEM, 100_000, threads=threads, checkpoint=tmp_path / "run")
    assert 8 <= len(caught.value.result.values) < 300
    assert not [thread for thread in threading.enumerate() if "chaosfem" in thread.name]
    for start in (caught.value.result, tmp_path / "run"):
        np.testing.assert_array_equal(cf.sample(PROBLEM, 300, start=start).values, whole.values)


def test_the_bar_shows_only_when_asked(capsys):
    cf.sample(PROBLEM, 24)
    assert capsys.readouterr().err == ""
    cf.sample(PROBLEM, 24, progress=True)
    assert "24/24" in capsys.readouterr().err


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("bad", "shown"), [(-1.0, "-1"), (0.0, "0"), (np.nan, "nan"), (np.inf, "inf")])
def test_a_draw_that_fails_is_named_and_not_dropped(bad, shown, threads):
    k = cf.Parameter(cf.Uniform(0, 1))
    first = (cf.sample(cf.Diffusion(MESH, 1, dirichlet=k), 400).at((0, 0)).values // 0.01 == 37).argmax()
    problem = cf.Diffusion(MESH, cf.derived(lambda k: np.where(k // 0.01 == 37, bad, 1), k), source=1)
    with pytest.raises(ValueError, match=rf"{shown} at x = .* in draw {first}\b") as caught:
        cf.sample(problem, 400, threads=threads)
    assert len(caught.value.result.values) == first - first % 8


def test_values_in_place_of_their_logarithms_are_named():
    field = cf.gaussian_field(MESH, cf.Exponential(400, 0.5))
    with pytest.raises(cf.Error, match="coefficient"):
        cf.sample(cf.Diffusion(MESH, cf.exp(field), source=1), 8)


def test_an_ensemble_that_will_not_fit_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr(run, "machine_memory", lambda: 2e7)
    with monkeypatch.context() as patch, pytest.raises(cf.TooLargeError, match=r"100,000 draws of 81 .* outputs="):
        patch.setattr(run, "LaneModel", None)
        cf.sample(PROBLEM, 100_000)
    with pytest.raises(cf.TooLargeError, match=r"rtol=1e-05 takes at least") as caught:
        cf.sample(PROBLEM, rtol=1e-5)
    assert len(caught.value.result.values) == 256


@pytest.mark.slow
def test_with_outputs_memory_does_not_grow_with_the_draws():
    code = """
        import resource
        problem = cf.Diffusion(cf.Mesh.rectangle(cells=64), cf.lognormal(1, 1), source=1)
        for count in (256, 8192):
            cf.sample(problem, count, outputs=cf.Maximum()).std()
            print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    """
    pytest.importorskip("resource")
    few, many = map(int, python(code).split())
    # All nodes would take 280 MB more, which is twice the process.
    assert many < 1.15 * few


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of n and rtol"),
        ({"n": 8, "rtol": 0.1}, "exactly one of n and rtol"),
        ({"n": 0}, "n must"),
        ({"n": 2.5}, "n must"),
        ({"n": 10**12, "outputs": cf.Average()}, "more than the"),
        ({"rtol": 0}, "rtol must"),
        ({"n": 8, "order": 3}, "order"),
        ({"n": 8, "sobol": "yes"}, "sobol must"),
        ({"n": 8, "outputs": [cf.Maximum(), cf.Maximum(None)]}, "twice"),
        ({"n": 8, "outputs": []}, "empty list"),
        ({"n": 8, "outputs": [(0.5, 0.5)]}, "each of outputs must be a PointValue"),
        ({"n": 8, "outputs": cf.Flux("north")}, "north"),
        ({"n": 8, "outputs": cf.PointValue((2, 2))}, "outside"),
        ({"n": 8, "progress": "yes"}, "progress must"),
        ({"n": 8, "start": 3}, "start must be an Ensemble"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(cf.Error, match=message):
        cf.sample(PROBLEM, **arguments)


def test_a_start_must_be_of_the_same_run(whole):
    for problem, arguments, message in (
        (PROBLEM, {"order": 2}, "order=2 does not match"),
        (PROBLEM, {"seed": 4}, "another seed"),
        (PROBLEM, {"outputs": OUTPUTS}, "outputs and sobol must be"),
        (PROBLEM.with_mesh(MESH.refined()), {}, "differ in the mesh"),
        (
            cf.Diffusion(MESH, cf.exp(FIELD), source=cf.Uniform(0, 2), dirichlet={"left": 1, "right": 0}),
            {},
            "first draws",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            cf.sample(problem, 400, start=whole, **arguments)


def test_a_start_is_compared_in_the_units_of_each_output():
    k = cf.lognormal(1e-7, 1e-7)
    old, new = (cf.Diffusion(MESH, factor * k, dirichlet={"left": 301, "right": 300}) for factor in (1, 1.2))
    with pytest.raises(ValueError, match="another problem"):
        cf.sample(new, 16, outputs=OUTPUTS, start=cf.sample(old, 8, outputs=OUTPUTS))


def test_a_checkpoint_loses_no_draws(whole, tmp_path):
    whole.save(tmp_path / "run")
    with pytest.raises(ValueError, match="checkpoint would lose"):
        cf.sample(PROBLEM, 8, start=tmp_path / "run", checkpoint=tmp_path / "run")
    assert len(cf.load(tmp_path / "run").values) == 300


def test_check_shows_the_error_of_the_mesh():
    # Along the bar, linear elements take the mean of T in each cell, and the truth its harmonic mean.
    k = cf.lognormal(1, 0.5)
    problem = cf.Diffusion(MESH, k * (lambda x: np.exp(4 * x[0])), dirichlet={"left": 1, "right": 0})
    ensemble = cf.sample(problem, 64, outputs=cf.Flux("right"))
    found = cf.check(ensemble, samples=64)
    exact = cf.apply(lambda flow, k: flow - 4 * k / (1 - np.exp(-4)), ensemble[0], k)
    assert found.quantity_shifts * 4 / 3 == pytest.approx(exact.mean(), rel=0.02)
    assert found.quantity_errors * 4 / 3 == pytest.approx(np.sqrt((exact**2).mean()), rel=0.02)
    assert "64 draws on a finer mesh" in repr(found)


def test_check_falls_as_the_mesh_resolves_the_field(whole):
    finer = cf.sample(PROBLEM.with_mesh(MESH.refined().refined()), 16)
    assert 0 < 5 * cf.check(finer, samples=8).error < cf.check(whole, samples=8).error < 0.2


@pytest.mark.slow
def test_the_risk_of_piping_under_a_sheet_pile():
    """The reference is 66 of 40,000 finite-volume solves on cells of 0.5 m, with a dense covariance.

    Its mesh has an error too, which shows when its scheme solves some of our draws.
    """
    x = np.r_[np.arange(-20, 0, 0.5), -0.01, 0.01, np.arange(0.5, 20.1, 0.5)]
    is_soil = np.ones((81, 20), bool)
    is_soil[40, 10:] = False
    mesh = cf.Mesh.grid(x, np.arange(-10, 0.1, 0.5), active=is_soil).triangulated()
    mesh = mesh.with_boundaries(
        {"pond": lambda p: (p[1] > -1e-9) & (p[0] < 0), "pit": lambda p: (p[1] > -1e-9) & (p[0] > 0)}
    )
    log_k = cf.gaussian_field(mesh, cf.Exponential(1, [4, 2]), spacing=0.25)
    problem = cf.Diffusion(mesh, cf.exp(log_k), dirichlet={"pond": 5, "pit": 0})
    gradient = cf.sample(problem, 2**15, outputs=cf.PointValue((0.25, -0.75)))[0] / 0.75
    assert gradient.values.min() > 0

    high = np.flatnonzero(gradient.values[:2048] > 0.8)
    centres = np.mgrid[-19.75:20:0.5, -9.75:0:0.5].reshape(2, -1).T
    conductivities = np.exp(log_k.at(centres, samples=2048).values[high]).reshape(-1, 80, 20)
    ratio = np.mean(list(map(finite_volume_gradient, conductivities)) / gradient.values[high])
    assert 0.9 < ratio < 1
    error = np.hypot((ratio * gradient).standard_error("probability_above", 1.5), np.sqrt(66) / 40_000)
    assert abs((ratio * gradient).probability_above(1.5) - 1.65e-3) < 2 * error


def finite_volume_gradient(k):
    """With harmonic means between cells (x, z), and the pile between the middle two columns."""
    numbers = np.arange(k.size).reshape(k.shape)
    is_open = np.ones((79, 20), bool)
    is_open[39, 10:] = False
    first = np.r_[numbers[:-1][is_open], numbers[:, :-1].ravel()]
    second = np.r_[numbers[1:][is_open], numbers[:, 1:].ravel()]
    identity = sparse.eye_array(k.size, format="csr")
    drops = identity[first] - identity[second]
    to_surface = (2 * k * (np.arange(20) == 19)).ravel()
    matrix = drops.T * (2 / (1 / k.flat[first] + 1 / k.flat[second])) @ drops + sparse.diags_array(to_surface)
    heads = spsolve(matrix.tocsc(), 5 * to_surface * (numbers.ravel() < k.size / 2))
    return heads[numbers[40, 18]] / 0.75
