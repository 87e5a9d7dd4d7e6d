"""`Diffusion.at`, and the comparison with true solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from support.closed_forms import ENDS, halves, lognormal_halves, triangles

MESH = halves(triangles(2))
OUTFLOW = cf.Flux("right")
COEFFICIENTS = {
    "exp": (cf.exp(cf.AffineField(0.5, [1], cf.Uniform(1, 3))), lambda y: np.exp(0.5 + y)),
    "square": (cf.square(cf.AffineField(0.5, [1], cf.Uniform(1, 3))), lambda y: (0.5 + y) ** 2),
    "affine": (cf.AffineField(0.5, [1], cf.Uniform(1, 3)), lambda y: 0.5 + y),
    "own": (cf.Parametric(lambda x, y: 1 / y[0] + 0 * x[0], [cf.Uniform(1, 3)], rtol=0.1), lambda y: 1 / y),
}


@given(st.sampled_from(list(COEFFICIENTS)), st.floats(1, 3), st.floats(-5, 5), st.floats(280, 300))
def test_a_problem_at_given_parameters(kind, y, inflow, ambient):
    coefficient, value = COEFFICIENTS[kind]
    problem = cf.Diffusion(
        MESH,
        coefficient,
        dirichlet=None,
        neumann={"left": cf.AffineField(0, [1], cf.Normal(1, 2))},
        robin={"right": (4, cf.AffineField(0, [1], cf.Normal(290, 3)))},
    )
    fixed = problem.at([y, inflow, ambient])
    assert fixed.parameters == ()
    assert cf.solve(fixed, rtol=1e-12).at([0, 0.5]).mean() == pytest.approx(ambient + inflow * (1 / 4 + 1 / value(y)))


@pytest.mark.parametrize(("y", "cause"), [([], "shape"), ([[2]], "shape"), ([np.nan], "finite"), ([3.5], "support")])
def test_bad_parameters(y, cause):
    with pytest.raises(ValueError, match=cause):
        cf.Diffusion(MESH, COEFFICIENTS["exp"][0]).at(y)


def test_the_errors_are_those_against_the_closed_form():
    u = cf.solve(cf.Diffusion(MESH, lognormal_halves(0.6), dirichlet=ENDS), cf.IndexSet.total_degree(2, 1), rtol=1e-12)
    found = cf.check(u, [OUTFLOW, cf.PointValue([0.5, 0.5])], samples=12, seed=3)
    first, second = np.exp(-0.6 * found.parameters.T) / 2
    exact = (1 / (first + second), second / (first + second))
    expansions = (u.quantity(OUTFLOW), u.at([0.5, 0.5]))
    errors = [
        np.sqrt(np.mean((e(found.parameters) - values) ** 2)) for e, values in zip(expansions, exact, strict=True)
    ]
    assert found.quantity_errors == pytest.approx(errors, rel=1e-6)
    # Only the nodes in the middle are random, and all alike.
    assert found.error == pytest.approx(errors[1] / expansions[1].std(), rel=1e-6)
    assert "12 true solves" in repr(found) and "Flux(boundary='right')" in repr(found)
    assert (cf.check(u, samples=12, seed=3).parameters == found.parameters).all()


def test_a_missing_variance_is_an_infinite_error_and_no_variance_none():
    assert (
        cf.check(cf.solve(cf.Diffusion(MESH, lognormal_halves(0.1), dirichlet=ENDS), [(0, 0)]), samples=2).error
        == np.inf
    )
    assert (
        cf.check(cf.solve(cf.Diffusion(MESH, COEFFICIENTS["exp"][0], dirichlet=ENDS), [(0,), (1,)]), samples=2).error
        == 0
    )
    assert cf.check(cf.solve(cf.Diffusion(MESH, 1, source=1)), samples=2).error == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"samples": 0}, "samples"), ({"quantities": ["right"]}, "quantities"), ({"quantities": [cf.Flux("up")]}, "up")],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(cf.Error, match=cause):
        cf.check(cf.solve(cf.Diffusion(MESH, 1, source=1)), **arguments)
