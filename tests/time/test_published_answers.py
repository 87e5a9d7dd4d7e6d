"""Both methods against closed forms, whose moments come from a Gauss rule."""

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._solvers.time_stepping import SOLVES_PER_STEP
from chaosfem._solvers.time_steps import Timetable
from support.in_time import (
    RATE,
    STORATIVITY,
    TRANSMISSIVITY,
    hantush,
    lognormal_rule,
    pumped_aquifer,
    sine_slab,
    slab,
    theis,
)

ACCURACY = 0.02
DISTANCE = 50.0
PIEZOMETER = cf.PointValue((30, 40))
LEAKANCE = 2e-3
STOP = 0.1
PUMPING_TESTS = {
    "Theis": (-RATE, {}, [1e-3, 0.01, 0.1, 1], lambda *aquifer, t: theis(*aquifer, t)),
    "Hantush": (-RATE, {"leakage": (LEAKANCE, 20)}, [1e-3, 0.01, 0.1, 1], lambda *a, t: hantush(*a, t, LEAKANCE)),
    "recovery": (
        cf.Series([0, STOP], [-RATE, 0]),
        {},
        [0.05, STOP, 0.101, 0.12, 0.3],
        lambda *aquifer, t: theis(*aquifer, t) - theis(*aquifer, t - STOP),
    ),
}


def by_adapt(problem, times, goal):
    result = cf.adapt(problem, times=times, goal=goal, accuracy=ACCURACY, order=2)
    assert result.converged
    return result.solution.quantity(goal)


def by_sample(problem, times, goal):
    return cf.sample(problem, 1024, times=times, outputs=[goal], order=2).quantity(goal)


def assert_moments(found, values, weights):
    """The mean too is held to a share of the std."""
    mean = values @ weights
    std = np.sqrt((values - mean[:, None]) ** 2 @ weights)
    np.testing.assert_allclose(found.std(), std, rtol=ACCURACY)
    np.testing.assert_array_less(np.abs(found.mean() - mean), ACCURACY * std)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "cells"), [(by_adapt, 12), (by_sample, 28)])
@pytest.mark.parametrize("name", PUMPING_TESTS)
def test_pumping_tests(name, method, cells):
    rate, terms, times, drawdown = PUMPING_TESTS[name]
    aquifer, weights = lognormal_rule(TRANSMISSIVITY, STORATIVITY)
    heads = np.array([20 - drawdown(*aquifer, DISTANCE, t=time) for time in times])
    assert_moments(method(pumped_aquifer(rate, cells, **terms), times, PIEZOMETER), heads, weights)


@pytest.mark.parametrize(("method", "cells"), [(by_adapt, 4), (by_sample, 16)])
def test_slab_with_a_periodic_boundary(method, cells):
    times = [0.3, 0.8, 1.9, 2.45]
    sides = {"left": cf.Series(lambda t: np.sin(2 * np.pi * t)), "right": 0}
    problem = cf.Diffusion(slab(cells), cf.lognormal(1, 0.2), storage=cf.lognormal(3, 0.6), initial=0, dirichlet=sides)
    (conductivity, capacity), weights = lognormal_rule((1, 0.2), (3, 0.6))
    values = np.array([sine_slab(conductivity / capacity, 2 * np.pi, 0.3, time) for time in times])
    found = method(problem, times, cf.PointValue((0.3, 0.01)))
    mean = values @ weights
    std = np.sqrt((values - mean[:, None]) ** 2 @ weights)
    np.testing.assert_allclose(found.std(), std, rtol=ACCURACY)
    np.testing.assert_allclose(found.mean(), mean, atol=ACCURACY * std.max())


def nafems_t3(cells):
    heated = cf.Series(lambda t: 100 * np.sin(np.pi * t / 40))
    return cf.Diffusion(slab(cells, 0.1), 35, storage=7200 * 440.5, initial=0, dirichlet={"left": 0, "right": heated})


def test_nafems_t3_is_36_60_degrees():
    probe = cf.PointValue((0.08, 0.001))
    adapted = cf.adapt(nafems_t3(5), times=[32], goal=probe, tol=0.002).solution
    solved = cf.solve(nafems_t3(50), times=[32], order=2)
    sampled = cf.sample(nafems_t3(50), rtol=1e-4, times=[32], order=2)
    assert [round(float(u.quantity(probe).mean()[0]), 2) for u in (adapted, solved, sampled)] == [36.60] * 3


def test_a_closed_basin_loses_what_is_pumped():
    mesh = cf.Mesh.rectangle((0, 2), (0, 1), cells=(6, 3), cell_type="triangle")
    well = cf.Well((0.5, 0.4), cf.Series([0, 3], [-2, 0]), radius=0.05)
    basin = cf.Diffusion(mesh, 1, dirichlet=None, wells=[well], storage=cf.lognormal(0.5, 0.1), initial=10)
    (storage,), weights = lognormal_rule((0.5, 0.1))
    times = [1, 3, 1e4]
    levels = np.array([10 - min(time, 3) / storage for time in times])
    for method in (by_adapt, by_sample):
        assert_moments(method(basin, times, cf.Average()), levels, weights)


@pytest.mark.parametrize("order", [1, 2])
def test_a_random_initial_field_dies_away_at_its_own_rates(order):
    waves = [lambda x, k=k: np.sin(k * np.pi * x[0]) / k for k in (1, 2)]
    initial = cf.AffineField(7, waves, cf.Normal())
    problem = cf.Diffusion(slab(64 // order**2), 2, storage=4, initial=initial, dirichlet={"left": 7, "right": 7})
    times = np.array([0, 0.02, 0.2])
    modes = np.array([wave([0.25]) * np.exp(-((k * np.pi) ** 2) * times / 2) for k, wave in enumerate(waves, 1)])
    u = cf.solve(problem, cf.IndexSet.total_degree(2, 1), times=times, order=order).at([0.25, 0])
    np.testing.assert_allclose(u.std(), np.linalg.norm(modes, axis=0), rtol=2e-3)
    np.testing.assert_allclose(u.mean(), 7, rtol=1e-9)
    drawn = cf.sample(problem, 1024, times=times, order=order).at([0.25, 0])
    np.testing.assert_allclose(drawn.std(), u.std(), rtol=0.02)


@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
def test_a_quench_does_not_ring(cell_type):
    """The first times are far shorter than a cell's own."""
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=8, cell_type=cell_type), 1, storage=1, initial=100, dirichlet=0)
    times = np.geomspace(1e-7, 1, 22)
    for u in (cf.solve(problem, times=times), cf.sample(problem, 8, times=times)):
        values = u.mean()
        assert values.min() > -0.01
        assert values.max() < 100.01
        assert np.diff(values, axis=0).max() < 0.01


def test_four_decades_of_a_pumping_test_take_at_most_100_solves():
    problem = pumped_aquifer(-RATE, 12)
    times = np.geomspace(1e-4, 1, 21)
    indices = cf.IndexSet.total_degree(2, 3)
    u, limit = (cf.solve(problem, indices, times=times, rtol=rtol) for rtol in (1e-6, 1e-10))
    assert SOLVES_PER_STEP * len(Timetable([], times).steps(unwrap(u).fineness)) <= 100
    errors = np.linalg.norm(u.modes - limit.modes, axis=(1, 2))
    np.testing.assert_array_less(errors, 1e-3 * np.linalg.norm((20 - limit).modes, axis=(1, 2)))


@pytest.mark.parametrize("asked", [{"accuracy": 0.01}, {"rtol": 0.1}, {"tol": 0.02}])
@pytest.mark.parametrize("datum", [0, 293])
def test_a_mesh_without_a_free_node_is_refined(datum, asked):
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=1), 1, source=1, storage=1, initial=datum, dirichlet=datum)
    u = cf.adapt(problem, times=[0.1], **asked).solution
    odd = np.arange(1, 200, 2) ** 2
    rates = np.pi**2 * (odd + odd[:, None])
    exact = (64 / np.pi**4 / np.outer(odd, odd) * -np.expm1(-0.1 * rates) / rates).sum()
    assert u.quantity(cf.Average()).mean() - datum == pytest.approx([exact], rel=0.02)


def test_a_faint_flow_is_found_beside_a_strong_one():
    """By time 1.5, the inflow has fallen to a thirtieth of that at the first."""
    problem = cf.Diffusion(slab(8), cf.lognormal(1, 0.1), storage=4, initial=0, dirichlet={"left": 1, "right": 1})
    (conductivity,), weights = lognormal_rule((1, 0.1))
    times = np.array([0.1, 1.5])
    rates = np.outer((np.pi * np.arange(1, 40, 2)) ** 2, conductivity / 4)
    flows = np.array([-conductivity / 2 * np.exp(-rates * time).sum(axis=0) for time in times])
    found = by_adapt(problem, times, cf.Flux("left"))
    mean = flows @ weights
    np.testing.assert_allclose(found.mean(), mean, rtol=ACCURACY)
    np.testing.assert_allclose(found.std(), np.sqrt((flows - mean[:, None]) ** 2 @ weights), rtol=ACCURACY)


def test_an_insulated_bar_evens_out_by_every_method():
    """Nothing flows in or out, so the flows are rounding, and must not count as errors."""
    bar = cf.Mesh.rectangle(cells=(32, 1))
    problem = cf.Diffusion(bar, cf.Uniform(1, 2), dirichlet=None, storage=1, initial=lambda x: np.cos(np.pi * x[0]))
    decay = np.pi**2 * 0.1
    exact = (np.exp(-decay) - np.exp(-2 * decay)) / decay
    solved = cf.solve(problem, cf.IndexSet.total_degree(1, 3), times=[0.1])
    adapted = cf.adapt(problem, accuracy=0.01, times=[0.1]).solution
    for u in (solved, adapted, cf.sample(problem, 256, times=[0.1])):
        assert u.at((0, 0)).mean() == pytest.approx([exact], rel=5e-3)
