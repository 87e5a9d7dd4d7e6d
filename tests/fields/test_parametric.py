import pickle

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf
from chaosfem import IndexSet
from support import chaos
from support.chaos import relative_error
from support.unstructured import irregular_mesh

MESH = irregular_mesh("triangle", 4)
MODES = [lambda x: 0.5 * x[0], lambda x: 0.3 * np.cos(3 * x[1])]


def field_at(x, y):
    return y[0] * MODES[0](x) + y[1] * MODES[1](x)


def reciprocal(x, y):
    return 1 / (2 + field_at(x, y))


def solve(coefficient, indices=None, source=1, **options):
    return cf.solve(cf.Diffusion(MESH, coefficient, source=source), indices, rtol=1e-12, **options)


@pytest.mark.parametrize(
    ("form", "function", "distributions"),
    [
        (cf.exp, np.exp, [cf.Uniform(), cf.TruncatedNormal()]),
        (cf.exp, np.exp, [cf.Normal(), stats.beta(2, 5)]),
        (cf.exp, np.exp, [cf.Normal(10, 0.1), cf.Uniform(1, 3)]),
        (cf.square, np.square, [cf.Uniform(), stats.beta(2, 5)]),
        (cf.square, np.square, [stats.gamma(2), cf.Uniform()]),
    ],
)
@pytest.mark.parametrize("indices", [IndexSet.total_degree(2, 4), [[0, 0], [3, 0], [1, 2]]], ids=["full", "gaps"])
def test_built_in_forms_are_reproduced(form, function, distributions, indices):
    own = cf.Parametric(lambda x, y: function(2 + field_at(x, y)), distributions, rtol=1e-10)
    expected = solve(form(cf.AffineField(2, MODES, distributions)), indices)
    assert relative_error(solve(own, indices).modes, expected.modes) < 1e-8


@pytest.mark.parametrize("order", [1, 2])
def test_a_reciprocal_agrees_with_collocation(order):
    measures = [chaos.uniform(), chaos.beta(2, 5)]
    samples, weights, _ = chaos.tensor_rule(measures, 5)
    values = np.array([solve(lambda x, y=y: reciprocal(x, y), order=order).mean() for y in samples])
    mean = weights @ values
    u = solve(cf.Parametric(reciprocal, chaos.distributions(measures)), IndexSet.total_degree(2, 5), order=order)
    assert relative_error(u.mean(), mean) < 1e-6
    assert relative_error(u.variance(), weights @ (values - mean) ** 2) < 1e-5


@pytest.mark.parametrize("preconditioner", ["auto", "mean", "kronecker", "inverse"])
def test_a_random_source_comes_after_the_parameters_of_the_function(preconditioner):
    coefficient = cf.Parametric(lambda x, y: 1e-6 / y[0], [cf.Uniform(1e-6, 2e-6)], rtol=1e-10)
    source = cf.AffineField(1, [1], cf.Normal())
    u = solve(coefficient, IndexSet.total_degree(2, 3), source, preconditioner=preconditioner)
    assert relative_error(u([1.2e-6, 0.5]), 1.2 * 1.5 * solve(1).mean()) < 1e-8


@pytest.mark.parametrize("count", [0, 3])
def test_a_function_that_ignores_its_parameters_is_deterministic(count):
    u = solve(cf.Parametric(lambda x, y: 1 + x[0], [cf.Normal()] * count), IndexSet.total_degree(count, 2))
    assert relative_error(u.mean(), solve(lambda x: 1 + x[0]).mean()) < 1e-12
    assert u.std().max() < 1e-14


def test_an_interaction_that_vanishes_on_the_axes_is_found():
    indices, measures = IndexSet.total_degree(3, 3), [chaos.uniform()] * 3
    y, weights, basis = chaos.tensor_rule(measures, 5, indices)
    factors = np.linalg.inv(basis.T * (weights * (2 + y.prod(axis=1))) @ basis)[0]
    u = solve(cf.Parametric(lambda x, y: 2 + y.prod(), chaos.distributions(measures)), indices)
    assert relative_error(u.modes, np.outer(solve(1).mean(), factors)) < 1e-9


def test_a_jump_in_the_parameter_gives_a_warning():
    with pytest.warns(cf.Warning, match="relative error"):
        solve(cf.Parametric(lambda x, y: 2 + (y[0] > 0.3), [cf.Uniform()]), [[0], [1]])


def test_the_function_may_change_its_argument_and_be_pickled():
    def careless(x, y):
        value = reciprocal(x, y)
        y[:] = 99
        return value

    indices, laws = IndexSet.total_degree(2, 2), [cf.Uniform()] * 2
    copy = pickle.loads(pickle.dumps(cf.Parametric(reciprocal, laws)))
    np.testing.assert_array_equal(solve(cf.Parametric(careless, laws), indices).modes, solve(copy, indices).modes)
    assert repr(copy) == "<Parametric coefficient reciprocal of 2 parameters>"


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x, y: 1 + x, ValueError, r"must return shape.*y = \("),
        (lambda x, y: np.where(y[0] > 0.5, np.nan, 1 + x[0]), ValueError, r"is nan at x = \(.*y = \("),
        (lambda x, y: 0.5 + x[0] * y[0], ValueError, r"must be positive.* at x = \(.*y = \(-"),
        (lambda x, y: None, TypeError, "real numbers"),
        (2.0, TypeError, "callable"),
    ],
)
def test_bad_functions_are_refused_with_x_and_y(function, error, message):
    with pytest.raises(error, match=message):
        solve(cf.Parametric(function, [cf.Uniform()]), [[0], [1]])
