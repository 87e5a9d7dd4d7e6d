import numpy as np
import pytest

import chaosfem as cf
from support.references import DARCY_FIELD, GOALS, SQUARE, stored


def run(problem, quantity, **options):
    """Each step's unknowns, estimate, and mean of the quantity."""
    steps = []
    cf.adapt(
        problem, callback=lambda s: steps.append((s.dofs, s.estimate, s.solution.quantity(quantity).mean())), **options
    )
    return np.transpose(steps)


@pytest.mark.parametrize("case", GOALS)
def test_the_estimate_follows_the_goals_true_error(case):
    problem, goal = GOALS[case]
    reference = stored(f"goal, {case}")
    _, estimates, means = run(problem, goal, goal=goal, rtol=1e-3)
    ratios = estimates / np.abs(means - reference)
    assert np.mean((ratios > 0.7) & (ratios < 10)) >= 0.8
    assert abs(means[-1] - reference) < 1e-3 * abs(reference)


def test_a_goal_halves_the_unknowns():
    problem, goal = GOALS["small average"]
    reference = stored("goal, small average")
    needed = []
    # An absolute tolerance asks little of the standard deviation, which the goal does not need.
    for options in ({"goal": goal, "tol": 1e-3 * reference}, {"rtol": 1.5e-2}):
        dofs, _, means = run(problem, goal, **options)
        errors = np.abs(means / reference - 1)
        assert errors[-1] < 1e-3
        needed.append(np.exp(np.interp(-np.log(1e-3), -np.log(errors), np.log(dofs))))
    assert needed[0] < needed[1] / 2


def test_errors_in_dirichlet_values_reach_the_goal():
    problem = cf.Diffusion(SQUARE, 1, dirichlet=lambda x: np.exp(3 * x[0]) * np.sin(3 * x[1]))
    exact = (np.exp(3) - 1) * (1 - np.cos(3)) / 9
    result = cf.adapt(problem, goal=cf.Average(), rtol=1e-3)
    assert abs(result.solution.quantity(cf.Average()).mean() - exact) < result.estimate.total


def test_a_prescribed_flux_has_no_error_at_any_step():
    problem = cf.Diffusion(SQUARE, DARCY_FIELD, dirichlet={"right": 0}, neumann={"left": 2})
    result = cf.adapt(problem, goal=cf.Flux("left"), rtol=0.05)
    assert max(step.estimate for step in result.history) < 1e-12
    assert result.solution.quantity(cf.Flux("left")).mean() == pytest.approx(-2)


def test_random_loads_reach_the_variance_though_the_mean_does_not_need_them():
    problem = cf.Diffusion(SQUARE, 2, dirichlet={"left": 0}, neumann={"right": cf.AffineField(0, [1], cf.Normal(2, 1))})
    goal = cf.PointValue([1, 0.5])
    assert cf.adapt(problem, goal=goal, rtol=1e-3).solution.quantity(goal).std() == pytest.approx(0.5)
