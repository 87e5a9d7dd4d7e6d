"""The built-in covariances: their values, and the checks of their arguments."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import cdist

from chaosfem._fields.kl.covariance import Exponential, Matern, SeparableExponential, SquaredExponential, axis_lengths

X = np.random.default_rng(0).random((9, 3))
Y = np.random.default_rng(1).random((5, 3))
LENGTH = np.array([0.3, 0.7, 2.0])
R = cdist(X / LENGTH, Y / LENGTH)


def correlation(nu, distances):
    """The Matérn correlation of unit length at the given distances."""
    return Matern(1, 1, nu)([[0.0]], np.reshape(distances, (-1, 1)))[0]


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [
        (SeparableExponential(2, LENGTH), np.exp(-cdist(X / LENGTH, Y / LENGTH, "cityblock"))),
        (Exponential(2, LENGTH), np.exp(-R)),
        (SquaredExponential(2, LENGTH), np.exp(-(R**2) / 2)),
        (Matern(2, LENGTH, 0.5), np.exp(-R)),
        (Matern(2, LENGTH, 3.5), np.polyval([1 / 15, 2 / 5, 1, 1], 7**0.5 * R) * np.exp(-(7**0.5) * R)),
        (Matern(2, LENGTH, math.inf), np.exp(-(R**2) / 2)),
    ],
)
def test_closed_forms(covariance, expected):
    np.testing.assert_allclose(covariance(X, Y), 4 * expected, rtol=1e-13)


@pytest.mark.parametrize("nu", [0.3, 1, 1.5, 2.5, 7.2, 25, 25.1, 300])
def test_matern_is_the_fourier_transform_of_students_density(nu):
    distances = [0.2, 1.0, 3.0]
    density = stats.t(2 * nu).pdf
    expected = [2 * integrate.quad(density, 0, np.inf, weight="cos", wvar=r)[0] for r in distances]
    np.testing.assert_allclose(correlation(nu, distances), expected, atol=1e-8)


def test_matern_does_not_jump_where_its_formula_changes():
    r = np.geomspace(1e-16, 30, 200)
    for nu in (0.5, 1.5, 2.5, 25.0):
        np.testing.assert_allclose(correlation(nu * (1 + 1e-14), r), correlation(nu, r), rtol=0, atol=1e-13)


@pytest.mark.parametrize("nu", [1e6, 1e10, 1e15, 1e300])
def test_large_nu_approaches_the_squared_exponential(nu):
    r = np.linspace(0, 6, 50)
    first_order = np.exp(-(r**2) / 2) * (1 + (r**4 / 8 - r**2 / 2) / nu)
    np.testing.assert_allclose(correlation(nu, r), first_order, rtol=0, atol=1e-12)


@given(st.floats(-8, 18))
def test_matern_falls_from_one_to_zero(log_nu):
    values = correlation(10**log_nu, [0, *np.geomspace(1e-300, 1e300, 301)])
    assert values[0] == 1
    assert values[-1] == 0
    assert (np.diff(values) <= 1e-13).all()


@given(st.floats(-2, 4), st.floats(-2, 2), st.integers(1, 3))
def test_matrices_are_covariances(log_nu, log_length, dim):
    matrix = Matern(3, 10**log_length, 10**log_nu)(X[:, :dim], X[:, :dim])
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_array_equal(matrix.diagonal(), 9)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-11


def test_points_far_from_the_origin_keep_their_digits():
    far = 2.0**40
    value = Exponential(1, 0.3)([[far, 0]], [[far + 0.25, 0]])
    np.testing.assert_allclose(value, math.exp(-0.25 / 0.3), rtol=1e-14)


def test_objects_are_values():
    covariance = Matern(std=1, length=np.array([1, 2]), nu=np.float32(2.5))
    assert repr(covariance) == "Matern(std=1.0, length=(1.0, 2.0), nu=2.5)"
    assert repr(Exponential(2, 3)) == "Exponential(std=2.0, length=3.0)"
    assert {pickle.loads(pickle.dumps(covariance))} == {Matern(1, [1, 2], 2.5)}
    assert Exponential(1, 1) != SquaredExponential(1, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        covariance.std = 2


def test_axis_lengths_repeat_a_single_length():
    np.testing.assert_array_equal(axis_lengths(Exponential(1, (1, 2)), 2), [1, 2])
    np.testing.assert_array_equal(axis_lengths(Exponential(1, 4), 3), [4, 4, 4])
    assert axis_lengths(Exponential(1, 4), 3).shape == (3,)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0, 1, 1), ValueError, "std must be positive"),
        ((1e200, 1, 1), ValueError, "std must lie between"),
        (("1", 1, 1), TypeError, "std must be a number"),
        ((1, -1, 1), ValueError, "length must be positive"),
        ((1, [1, 0], 1), ValueError, "length must be positive"),
        ((1, [1, math.nan], 1), ValueError, "length must be finite"),
        ((1, [], 1), ValueError, "one per axis"),
        ((1, [[1, 2]], 1), ValueError, "one per axis"),
        ((1, None, 1), TypeError, "length must be a number"),
        ((1, 1, 0), ValueError, "nu must be positive"),
        ((1, 1, 1e-200), ValueError, "nu must be at least 1e-100"),
        ((1, 1, math.nan), ValueError, "nu must be finite"),
        ((1, 1, -math.inf), ValueError, "nu must be finite"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        Matern(*arguments)


def test_bad_points():
    with pytest.raises(ValueError, match="one point per row"):
        Exponential(1, 1)(X, Y.T)
    with pytest.raises(ValueError, match="one point per row"):
        Exponential(1, 1)(X[0], Y[0])
    with pytest.raises(ValueError, match="has 2 and the points have 3"):
        Exponential(1, (1, 2))(X, Y)
    with pytest.raises(ValueError, match="points must be finite"):
        Exponential(1, 1)(X, Y * np.nan)
