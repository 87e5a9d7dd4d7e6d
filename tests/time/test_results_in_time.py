"""What is read from a result in time, and how it is kept."""

import runpy
import tracemalloc
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import meshio
import numpy as np
import pytest

import chaosfem as cf
from support.closed_forms import halves, triangles
from support.in_time import every_term_in_time, parameters_of

TIMES = np.array([0, 0.05, 0.3, 0.9])
POINT = (0.3, 0.6)
QUANTITIES = [cf.PointValue(POINT), cf.Average("first"), cf.Flux("left"), cf.Leakage(), cf.Storage("first")]


@pytest.fixture(scope="module")
def problem():
    return every_term_in_time(halves(triangles(6)))


@pytest.fixture(scope="module")
def solution(problem):
    return cf.solve(problem, cf.IndexSet.total_degree(2, 3), times=TIMES)


@pytest.fixture(scope="module")
def ensemble(problem):
    return cf.sample(problem, 1024, times=TIMES, sobol=True)


@pytest.fixture(params=["solution", "ensemble"])
def u(request):
    return request.getfixturevalue(request.param)


def test_time_is_the_first_axis(u):
    np.testing.assert_array_equal(u.times, TIMES)
    assert u.mean().shape == (4, 49)
    assert u.at([POINT] * 3).std().shape == (4, 3)
    assert u.flux_at(POINT).mean().shape == (4, 2)
    for number, time in enumerate(TIMES):
        field = u.at_time(time)
        np.testing.assert_allclose(field.std(), u.std()[number], atol=1e-13)
        for quantity in [*QUANTITIES, cf.Maximum()]:
            assert field.quantity(quantity).mean() == pytest.approx(u.quantity(quantity).mean()[number], abs=1e-12)


def test_the_methods_give_the_same_statistics(solution, ensemble):
    for quantity in [*QUANTITIES, cf.Maximum(), cf.Gradient(POINT, (1, 0))]:
        expanded, drawn = solution.quantity(quantity)[1:], ensemble.quantity(quantity)[1:]
        np.testing.assert_allclose(expanded.mean(), drawn.mean(), rtol=0.01, atol=1e-3)
        np.testing.assert_allclose(expanded.std(), drawn.std(), rtol=0.05, atol=1e-4)
    np.testing.assert_allclose(solution.flux_at(POINT).mean(), ensemble.flux_at(POINT).mean(), rtol=0.01, atol=1e-3)
    shares = [each.at(POINT)[1:].sobol(by="field").total for each in (solution, ensemble)]
    np.testing.assert_allclose(*shares, atol=0.08)


def test_a_steady_start_is_the_steady_solution():
    terms = {"dirichlet": {"left": 3}, "robin": {"top": (2, 1)}}
    conductivity = cf.lognormal(1, 0.3)
    steady = cf.Diffusion(triangles(6), conductivity, source=2, **terms)
    source = cf.Series([1], [5], before=2)
    timed = cf.Diffusion(triangles(6), conductivity, source=source, **terms, storage=0.1, initial="steady")
    indices = cf.IndexSet.total_degree(1, 4)
    for field in cf.solve(timed, indices, times=[0, 0.5, 1]).modes:
        np.testing.assert_allclose(field, cf.solve(steady, indices, rtol=1e-12).modes, atol=1e-8)


def test_a_draw_is_a_problem_in_time(ensemble):
    np.testing.assert_allclose(cf.solve(ensemble.problem(3), times=TIMES).mean(), ensemble.values[3], atol=2e-3)


def test_saved_results_come_back_whole(u, problem, tmp_path):
    u.save(tmp_path / "u.chaosfem")
    for loaded in (cf.load(tmp_path / "u.chaosfem"), cf.load(tmp_path / "u.chaosfem", problem)):
        np.testing.assert_array_equal(loaded.times, TIMES)
        np.testing.assert_array_equal(loaded.std(), u.std())
        for quantity in QUANTITIES:
            np.testing.assert_array_equal(loaded.quantity(quantity).std(), u.quantity(quantity).std())
    np.testing.assert_allclose(loaded.flux_at(POINT).mean(), u.flux_at(POINT).mean(), atol=1e-12)
    with pytest.raises(ValueError, match="another problem"):
        cf.load(tmp_path / "u.chaosfem", every_term_in_time(problem.mesh, initial=5))

    u.at_time(0.3).save(tmp_path / "field.chaosfem")
    field = cf.load(tmp_path / "field.chaosfem")
    assert field.quantity(cf.Storage()).std() == u.at_time(0.3).quantity(cf.Storage()).std()


def test_a_sample_goes_on_from_its_checkpoint(problem, tmp_path):
    cf.sample(problem, 16, times=TIMES, checkpoint=tmp_path / "run.chaosfem")
    resumed = cf.sample(problem, 32, times=TIMES, start=tmp_path / "run.chaosfem")
    np.testing.assert_array_equal(resumed.values, cf.sample(problem, 32, times=TIMES, threads=2).values)
    with pytest.raises(ValueError, match="times must be those of start"):
        cf.sample(problem, 32, times=[1], start=resumed)


def test_outputs_alone_are_kept(problem, ensemble):
    kept = cf.sample(problem, 1024, times=TIMES, outputs=QUANTITIES)
    assert kept.values.shape == (1024, len(TIMES), len(QUANTITIES))
    for quantity in QUANTITIES:
        np.testing.assert_allclose(kept.quantity(quantity).values, ensemble.quantity(quantity).values, atol=5e-3)


def test_an_adaptive_run_goes_on_from_its_checkpoint(problem, tmp_path):
    path = tmp_path / "run.chaosfem"
    with pytest.warns(cf.Warning, match="max_steps"):
        first = cf.adapt(problem, times=TIMES, rtol=0.2, max_steps=1, checkpoint=path)
    result = cf.adapt(problem, times=TIMES, rtol=0.2, start=path)
    assert result.converged
    assert result.history[0].temporal == first.history[0].temporal > 0
    estimate = result.estimate
    assert estimate.total == pytest.approx(np.linalg.norm([estimate.spatial, estimate.parametric, estimate.temporal]))
    assert cf.estimate(result.solution).total == pytest.approx(estimate.total, rel=0.3)


def test_check_sees_too_few_indices_and_too_few_cells(problem, solution, ensemble):
    linear = cf.solve(problem, cf.IndexSet.total_degree(2, 1), times=TIMES)
    errors = [cf.check(each, QUANTITIES[:1]).error for each in (linear, solution)]
    assert errors[0] > 0.02 > 5e-3 > errors[1]
    finer = cf.sample(problem.with_mesh(halves(triangles(24))), 16, times=TIMES)
    assert cf.check(finer, samples=8).error < cf.check(ensemble, samples=8).error / 3


def test_paraview_gets_every_time(u, tmp_path):
    u.write(tmp_path / "u.pvd", flux=True)
    entries = list(ElementTree.parse(tmp_path / "u.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == TIMES.tolist()
    stds = [meshio.read(tmp_path / entry.get("file")).point_data["std"] for entry in entries]
    np.testing.assert_allclose(stds, u.std(), atol=1e-13)

    u.write(tmp_path / "u.xdmf")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "u.xdmf") as reader:
        reader.read_points_cells()
        steps = [reader.read_data(number) for number in range(reader.num_steps)]
    assert [step[0] for step in steps] == TIMES.tolist()
    np.testing.assert_allclose([step[1]["mean"] for step in steps], u.mean(), atol=1e-13)
    with pytest.raises(ValueError, match="pvd"):
        u.write(tmp_path / "u.txt")


def test_a_value_is_plotted_against_time_with_bands(u):
    matplotlib.use("Agg")
    for values in (u.at(POINT), u.quantity(cf.Maximum()), 20 - u.quantity(cf.Storage())):
        (axes,) = values.plot().axes
        np.testing.assert_array_equal(axes.lines[0].get_xdata(), TIMES)
        assert axes.collections
    assert u.plot().axes
    assert u.at_time(0.3).plot().axes
    matplotlib.pyplot.close("all")


def test_memory_does_not_grow_with_the_steps():
    def peak(periods):
        source = cf.Series(np.arange(periods) / periods, np.arange(periods) % 2)
        problem = cf.Diffusion(triangles(48), cf.lognormal(1, 0.1), source=source, storage=1, initial=0)
        tracemalloc.start()
        cf.sample(problem, 8, times=[1], threads=1)
        _, size = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return size

    peak(2)
    assert peak(24) < 1.2 * peak(2)


@pytest.mark.parametrize("name", ["solution", "ensemble"])
def test_the_saved_samples_open_whole(name):
    folder = Path(__file__).parents[1] / "data" / "formats" / "time"
    u = cf.load(folder / f"{name}.chaosfem", runpy.run_path(folder / "make_samples.py")["problem"]())
    np.testing.assert_array_equal(u.times, [0, 1, 5])
    rates = parameters_of(u) if name == "ensemble" else np.array([[1.2], [2.9]])
    for quantity, exact in {
        cf.Average(): 10 - rates * [0, 0.5, 1.5],
        cf.Storage("half"): -rates * [0.5, 0.5, 0],
    }.items():
        found = u.quantity(quantity)
        np.testing.assert_allclose(found.values if name == "ensemble" else found(rates), exact, atol=1e-5)


def test_arithmetic_keeps_the_mesh_and_the_times(u):
    drawdown = 5 - u
    np.testing.assert_array_equal(drawdown.nodes, u.nodes)
    np.testing.assert_array_equal(drawdown.mesh.cells, u.mesh.cells)
    np.testing.assert_allclose(drawdown.at(POINT).mean(), 5 - u.at(POINT).mean(), atol=1e-12)
    np.testing.assert_allclose(drawdown.at_time(0.3).at(POINT).std(), u.at(POINT).std()[2], atol=1e-12)
