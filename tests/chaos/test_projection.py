import itertools
import math
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import chaosfem as cf
from chaosfem._base import memory as _memory
from chaosfem._base.errors import TooLargeError
from chaosfem._chaos.laws.lookup import law_of
from chaosfem._chaos.sparse_grid import grid_search, projection
from chaosfem._chaos.sparse_grid.projection import project

UNIFORM, NORMAL = law_of(cf.Uniform()), law_of(cf.Normal())


class Coefficient:
    """Wraps `function(y, q_points)`, and counts calls and values."""

    def __init__(self, function, q_point_count=1):
        self.function, self.q_point_count, self.calls, self.values = function, q_point_count, 0, 0

    def __call__(self, y, q_points):
        q_points = np.arange(self.q_point_count) if q_points is None else q_points
        self.calls += 1
        self.values += len(q_points)
        return np.broadcast_to(self.function(y, q_points), q_points.shape)


def field(outer, modes):
    return Coefficient(lambda y, q_points: outer(y @ modes[:, q_points]), modes.shape[1])


def cosine_modes(terms, q_point_count, amplitude=1.0, decay=2.0):
    m = np.arange(1.0, terms + 1)[:, None]
    return amplitude * m**-decay * np.cos(np.pi * m * np.linspace(0, 1, q_point_count))


def run(coefficient, laws, rtol=1e-6):
    result = project(coefficient, laws, coefficient.q_point_count, rtol)
    rows = {tuple(row) for row in result.indices.tolist()}
    assert len(rows) == len(result.indices)
    assert not result.indices[0].any()
    assert result.values.shape == (len(rows), coefficient.q_point_count)
    for row in rows:
        assert all((*row[:m], k - 1, *row[m + 1 :]) in rows for m, k in enumerate(row) if k)
    return result


def exponential_error(result, modes, law):
    """Return the largest relative error against the closed form for exp(modes · y)."""
    k = np.arange(result.indices.max() + 1)[:, None, None]
    if law is NORMAL:
        factors = np.exp(modes**2 / 2) * modes**k / np.sqrt(special.factorial(k))
        squares = np.exp(2 * modes**2).prod(axis=0)
    else:
        factors = np.sqrt(2 * k + 1) * special.spherical_in(k, np.abs(modes)) * np.sign(modes) ** k
        squares = special.spherical_in(0, 2 * np.abs(modes)).prod(axis=0)
    exact = factors[result.indices, np.arange(len(modes))].prod(axis=1)
    omitted = np.maximum(squares - np.square(exact).sum(axis=0), 0)
    return np.sqrt((np.square(result.values - exact).sum(axis=0) + omitted) / squares).max()


def quadrature_error(result, coefficient, laws, count):
    """Return the largest relative error by a tensor Gauss rule of `count` nodes a side."""
    nodes, weights = zip(*(law.gauss(count) for law in laws), strict=True)
    xi = np.array(list(itertools.product(*nodes)))
    weights = np.prod(list(itertools.product(*weights)), axis=1)
    basis = np.ones((len(result.indices), len(xi)))
    for law, degrees, column in zip(laws, result.indices.T, xi.T, strict=True):
        basis *= law.polynomials(degrees.max(), column)[degrees]
    y = xi * [law.scale for law in laws] + [law.centre for law in laws]
    exact = np.array([coefficient(row, None) for row in y])
    return np.sqrt(weights @ (basis.T @ result.values - exact) ** 2 / (weights @ exact**2)).max()


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize(
    ("law", "terms", "amplitude"), [(UNIFORM, 1, 3), (UNIFORM, 6, 1), (NORMAL, 1, 2), (NORMAL, 4, 1)]
)
def test_exponential(law, terms, amplitude, rtol):
    modes = cosine_modes(terms, 300, amplitude)
    coefficient = field(np.exp, modes)
    result = run(coefficient, [law] * terms, rtol)
    error = exponential_error(result, modes, law)
    assert error <= rtol
    assert 0.8 * error <= result.error <= min(rtol, 4 * error)
    assert coefficient.values <= 300 * (2.5 * len(result.indices) + 50)


@given(st.lists(st.floats(-1.2, 1.2).map(lambda a: round(a, 3)), min_size=1, max_size=3), st.booleans())
def test_exponential_with_any_modes(amplitudes, gaussian):
    law, modes = NORMAL if gaussian else UNIFORM, np.array(amplitudes)[:, None]
    assert exponential_error(run(field(np.exp, modes), [law] * len(modes), 1e-4), modes, law) <= 1e-4


def test_square_is_exact():
    modes = cosine_modes(8, 100)
    result = run(field(lambda a: (2 + a) ** 2, modes), [UNIFORM] * 8, 1e-9)
    assert len(result.indices) == math.comb(10, 2)
    assert result.error < 1e-13
    for index, values in zip(result.indices, result.values, strict=True):
        active = modes[index > 0] / math.sqrt(3)
        exact = {
            (0, 0): 4 + np.square(modes).sum(axis=0) / 3,
            (1, 1): 4 * active.prod(axis=0),
            (2, 1): 2 / math.sqrt(5) * active.prod(axis=0) ** 2,
            (2, 2): 2 * active.prod(axis=0),
        }[index.sum(), len(active)]
        np.testing.assert_allclose(values, exact, atol=1e-13)


def test_reciprocal_gives_legendre_functions_of_the_second_kind():
    modes = np.linspace(0.5, 1.7, 20)[None]
    result = run(field(lambda a: 1 / (2 + a), modes), [UNIFORM], 1e-9)
    k = result.indices[:, 0]
    exact = [(-1) ** k * np.sqrt(2 * k + 1) * special.lqn(60, 2 / a)[0][k] / a for a in modes[0]]
    np.testing.assert_allclose(result.values.T, exact, atol=2e-9)


@pytest.mark.parametrize(
    ("function", "laws", "count"),
    [
        (lambda y: 1 / (2 + 0.9 * y[0] + 0.4 * y[1] - 0.2 * y[2]), [UNIFORM] * 3, 20),
        (lambda y: 1 + y[0] ** 2, [NORMAL] * 2, 4),
        (lambda y: 2 + y[0] * y[1], [UNIFORM] * 2, 3),
        (lambda y: 2 + y[0] * y[1] * y[2], [UNIFORM] * 4, 3),
        (lambda y: 2 + y.prod(), [UNIFORM] * 7, 2),
        (lambda y: 1 + y[1] ** 30, [UNIFORM] * 2, 32),
        (lambda y: 1 + (y[0] * y[1]) ** 12, [UNIFORM] * 2, 16),
        (lambda y: math.exp(y[0] * y[1]), [UNIFORM] * 2, 16),
        (lambda y: 2 + math.sin(5 * y[0]) * math.sin(3 * y[1]), [UNIFORM] * 2, 24),
        (lambda y: 1 + (max(-y[0], 0) * max(-y[1], 0)) ** 5, [UNIFORM] * 2, 60),
        (
            lambda y: 1e-200 * y[0] ** 3 / y[1],
            [law_of(cf.Normal(10, 0.1)), law_of(cf.Uniform(1e-6, 2e-6))],
            20,
        ),
        (lambda y: math.exp(y[1] - y[0] / 3), [law_of(stats.gamma(2)), law_of(stats.triang(0.2))], 30),
    ],
)
def test_functions_that_mislead_a_greedy_search(function, laws, count):
    unit = function(np.array([law.centre for law in laws]))
    result = run(Coefficient(lambda y, _: function(y)), laws)
    scaled = projection.Projection(result.indices, result.values / unit, 0)
    error = quadrature_error(scaled, Coefficient(lambda y, _: function(y) / unit), laws, count)
    assert error <= 1e-6
    assert error <= 1.5 * result.error + 1e-13 <= 1.6e-6


def test_interaction_among_many_idle_parameters():
    coefficient = Coefficient(lambda y, _: 2 + y[17] * y[60] * y[199])
    result = run(coefficient, [UNIFORM] * 200)
    assert len(result.indices) == 8
    np.testing.assert_allclose(result.values[:, 0], [2, 0, 0, 0, 0, 0, 0, 3**-1.5], atol=1e-13)
    assert coefficient.calls < 800


def test_cost_follows_the_parameters_that_matter():
    modes = cosine_modes(150, 80, 0.5, decay=3)
    coefficient = field(np.exp, modes)
    result = run(coefficient, [UNIFORM] * 150, 1e-5)
    assert exponential_error(result, modes, UNIFORM) <= 1e-5
    assert coefficient.calls < 2000


def test_weak_inclusion_of_one_q_point_is_found():
    modes = cosine_modes(2, 20_000, 0.5)
    coefficient = Coefficient(lambda y, s: np.exp(y[:2] @ modes[:, s]) + 1e-4 * y[2] * y[3] * (s == 777), 20_000)
    result = run(coefficient, [UNIFORM] * 4)
    (row,) = np.flatnonzero((result.indices == [0, 0, 1, 1]).all(axis=1))
    np.testing.assert_allclose(result.values[row], 1e-4 / 3 * (np.arange(20_000) == 777), atol=1e-12)


def test_q_points_that_the_probes_miss_get_their_own_grid():
    # Each of 100 parameters has points of its own, and the first search has only 64 probes.
    modes = 0.5 * np.tile(np.eye(100), 2)
    result = run(field(np.exp, modes), [UNIFORM] * 100, 1e-4)
    assert exponential_error(result, modes, UNIFORM) <= result.error <= 1e-4


@pytest.mark.parametrize(
    ("function", "laws", "count", "bound"),
    [
        (lambda y: 1 + abs(y[0]), [UNIFORM], 500, 2e-3),
        (lambda y: 1 + abs(y[0]), [NORMAL], 300, 4e-2),
        (lambda y: 1.0 + (y[0] > 0.3), [UNIFORM], 500, 0.15),
        (lambda y: 1 + abs(y[0] + y[1] / 2), [UNIFORM] * 2, 80, 3e-2),
        (lambda y: math.exp(y[0] + y[1]) * (1 + 1e-3 * math.sin(1e9 * y.sum())), [UNIFORM] * 2, 80, 5e-3),
    ],
)
def test_rough_functions_return_an_honest_error(function, laws, count, bound, monkeypatch):
    monkeypatch.setattr(grid_search, "MAX_NODES", 600)
    coefficient = Coefficient(lambda y, _: function(y))
    result = run(coefficient, laws)
    assert coefficient.calls < 2000
    error = quadrature_error(result, coefficient, laws, count)
    assert 0.7 * error <= result.error <= min(4 * error, bound)


def test_law_with_few_moments():
    law = law_of(stats.t(5))
    result = run(Coefficient(lambda y, _: 1 + y[0] ** 2), [law])
    assert result.error < 1e-12
    np.testing.assert_allclose(result.values[:, 0], [1 + 5 / 3, 0, math.sqrt(25 - 25 / 9)], atol=1e-13)
    assert run(Coefficient(lambda y, _: 2 + math.tanh(y[0])), [law]).error > 0.1


@pytest.mark.parametrize("terms", [0, 3])
def test_constant(terms):
    result = run(Coefficient(lambda _, q_points: 1.0 + q_points, 100), [NORMAL] * terms)
    assert result.indices.shape == (1, terms)
    np.testing.assert_allclose(result.values[0], np.arange(1, 101), rtol=1e-14)


def test_tolerance_below_rounding():
    assert run(field(np.exp, cosine_modes(2, 5)), [UNIFORM] * 2, 1e-30).error < 2e-13


def test_chunks_bound_the_memory_and_change_nothing(monkeypatch):
    coefficient = field(np.exp, cosine_modes(4, 10_000))
    whole = pickle.loads(pickle.dumps(run(coefficient, [UNIFORM] * 4)))
    monkeypatch.setattr(projection, "_CHUNK_VALUES", 1)
    monkeypatch.setattr(projection, "_BLOCK_VALUES", 2**14)
    tracemalloc.start()
    chunked = run(coefficient, [UNIFORM] * 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * chunked.values.nbytes
    np.testing.assert_array_equal(chunked.indices, whole.indices)
    np.testing.assert_allclose(chunked.values, whole.values, rtol=0, atol=1e-14)


def test_result_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(_memory, "machine_memory", lambda: 10**6)
    with pytest.raises(TooLargeError, match="terms at 3000 points"):
        run(field(np.exp, cosine_modes(3, 3000)), [UNIFORM] * 3)
