"""What a tolerance refers to, for one goal or several, and with the guaranteed bound."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._solvers import conjugate_gradients
from support.closed_forms import ENDS, halves, in_series, lognormal_halves, moments, triangles

MESH = halves(triangles(4))
LAYERS = cf.Diffusion(MESH, lognormal_halves(0.7), dirichlet=ENDS)
GUARANTEED = cf.Strategy(form="bound")


def cooled(level, drop, conductivity):
    fluids = {"left": (30 * conductivity, level + drop), "right": (conductivity, lambda x: level + drop * x[1] / 3)}
    return cf.Diffusion(MESH, lognormal_halves(0.5, conductivity), dirichlet=None, robin=fluids)


@settings(max_examples=8)
@given(st.floats(-1e4, 1e4), st.floats(1e-2, 1e3), st.floats(1e-8, 1e4))
def test_levels_and_units_change_no_step(level, drop, conductivity):
    plain = cf.adapt(cooled(0, 1, 1), rtol=0.05).history
    scaled = cf.adapt(cooled(level, drop, conductivity), rtol=0.05).history
    assert [step.dofs for step in scaled] == [step.dofs for step in plain]
    assert scaled[-1].estimate == pytest.approx(drop * conductivity**0.5 * plain[-1].estimate, rel=1e-2)


def test_an_absolute_tolerance_resolves_the_random_part_too():
    u = cf.adapt(cf.Diffusion(MESH, lognormal_halves(0.01), dirichlet=ENDS), tol=100).solution
    _, middle, weights = in_series(0.01)
    assert u.at([0.5, 0.5]).std() == pytest.approx(moments(middle, weights)[1], rel=0.25)


def test_each_of_several_goals_meets_the_tolerance():
    """u = x (1 - x) / 2T, and E[1 / T] = exp(1/8)."""
    problem = cf.Diffusion(
        MESH, cf.exp(cf.AffineField(0, [0.5], cf.Normal())), source=1, dirichlet={"left": 0, "right": 0}
    )
    exact = {cf.Average(): np.exp(1 / 8) / 12, cf.PointValue([0.03, 0.4]): np.exp(1 / 8) * 0.03 * 0.97 / 2}
    result = cf.adapt(problem, goal=list(exact), rtol=3e-3)
    assert result.converged
    for goal, mean in exact.items():
        assert result.solution.quantity(goal).mean() == pytest.approx(mean, rel=3e-3)
    for goal in exact:
        assert len(cf.adapt(problem, goal=goal, rtol=3e-3, start=result.solution).history) == 1


def test_the_estimate_is_that_of_the_goal_furthest_from_the_tolerance():
    goals = [cf.Average("first"), cf.Flux("right")]
    with pytest.warns(cf.Warning, match="max_steps"):
        both, *each = (cf.adapt(LAYERS, goal=goal, tol=1e-6, max_steps=1).estimate.total for goal in (goals, *goals))
    assert both == pytest.approx(max(each), rel=0.05)
    assert min(each) < 0.9 * both


@pytest.mark.parametrize(("goal", "cause"), [([], "empty list"), ([cf.Average(), 3], "goal"), ("right", "goal")])
def test_bad_goals(goal, cause):
    with pytest.raises(cf.Error, match=cause):
        cf.adapt(LAYERS, goal=goal, rtol=0.1)


def test_a_run_can_stop_on_the_guaranteed_bound():
    flux, _, weights = in_series(0.7)
    mean, _ = moments(flux, weights)
    result = cf.adapt(LAYERS, rtol=0.02, strategy=GUARANTEED)
    assert result.converged
    for step in result.history:
        assert 1 <= step.estimate / np.sqrt(step.energy**2 - mean) < 1.5

    result = cf.adapt(LAYERS, goal=cf.Flux("right"), tol=1e-4, strategy=GUARANTEED)
    assert abs(result.solution.quantity(cf.Flux("right")).mean() - mean) <= result.estimate.total <= 1e-4


def test_a_point_value_has_no_guarantee():
    with pytest.raises(ValueError, match="Average over a small region"):
        cf.adapt(LAYERS, goal=cf.PointValue([0.3, 0.3]), rtol=0.1, strategy=GUARANTEED)


def test_a_kept_mesh_is_named_if_it_bars_the_guarantee():
    problem = cf.Diffusion(MESH, lognormal_halves(0.3), source=1)
    with pytest.warns(cf.Warning, match="refinement='none' keeps the mesh"):
        result = cf.adapt(problem, rtol=0.01, strategy=cf.Strategy(form="bound", refinement="none"))
    assert len(result.history) < 4


def test_a_solver_that_gives_up_loses_nothing_and_claims_nothing(monkeypatch):
    problem = cf.Diffusion(MESH, lognormal_halves(2), dirichlet=ENDS)
    flux, _, weights = in_series(2)
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 6)
    with pytest.warns(cf.Warning, match="did not converge"):
        result = cf.adapt(problem, rtol=0.1)
    error = np.sqrt(result.solution.energy**2 - moments(flux, weights)[0])
    assert not result.converged
    assert min(result.estimate.total, cf.bound(result.solution)) > error
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 2)
    low, high = cf.bracket(result.solution, cf.Flux("right"))
    assert low < moments(flux, weights)[0] < high
    with pytest.warns(cf.Warning, match="only their means"):
        result.solution.quantity(cf.Flux("right"))


@pytest.mark.parametrize("goal", [None, cf.Flux("right")])
def test_a_guaranteed_run_with_a_small_variance_needs_few_indices(goal):
    mesh = cf.Mesh.rectangle(cells=3, cell_type="triangle")
    problem = cf.Diffusion(mesh, cf.lognormal(5, 0.02), source=1, dirichlet={"left": 0, "right": 0})
    result = cf.adapt(problem, goal=goal, rtol=0.1, strategy=GUARANTEED)
    assert result.converged
    assert len(result.solution.indices) <= 3
