"""Arithmetic, indexing and covariances, against the same on values at points of a quadrature rule."""

import copy
import pickle
from functools import cache
from pathlib import Path
from unittest import mock

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import basic_indices

import chaosfem as cf
from chaosfem._results import arithmetic, nodal_sum
from chaosfem._results.layers import Layers
from support.solution_samples import grid, problem_on

FORMATS = Path(__file__).parents[1] / "data" / "formats"
PROBLEM = problem_on(grid("triangle"))
POINTS = np.array([[0.3, 0.2], [1.1, 0.9], [1.9, 0.4]])
HERMITE, LEGENDRE = np.polynomial.hermite_e.hermegauss(7), np.polynomial.legendre.leggauss(7)
Y = np.array([(a, 1 + b) for a in HERMITE[0] for b in LEGENDRE[0]])
WEIGHTS = np.outer(HERMITE[1], LEGENDRE[1]).ravel() / (HERMITE[1].sum() * LEGENDRE[1].sum())


@cache
def solutions():
    """On meshes of which neither refines the other, and with indices of which neither includes the other."""
    return (
        cf.solve(PROBLEM, [(1, 0), (0, 0), (2, 0), (1, 1)]),
        cf.solve(PROBLEM.with_mesh(grid("quad", 3)), [(0, 0), (0, 1), (0, 2), (1, 0)], order=2),
    )


def covariance(first, second):
    """Of values at Y."""
    first, second = (np.moveaxis(values, 0, -1) for values in (first, second))
    return ((first - (first @ WEIGHTS)[..., None]) * second) @ WEIGHTS


def assert_is(expansion, values):
    np.testing.assert_allclose(expansion(Y), values, atol=1e-9)
    np.testing.assert_allclose(expansion.mean(), np.tensordot(WEIGHTS, values, 1), atol=1e-9)
    np.testing.assert_allclose(expansion.variance(), covariance(values, values), atol=1e-9)


FORMULAS = [
    lambda a, b: a + b,
    lambda a, b: b - a,
    lambda a, b: -a + 86.4 * b / 2,
    lambda a, b: 5 - (a - 273.15),
    lambda a, b: np.float64(2) * a + (np.float32(1) - b * np.int64(3)),
    lambda a, b: 0 * a + b - b,
    lambda a, b: sum([a, b, a]),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_of_different_meshes_and_indices_combine(formula):
    coarse, fine = solutions()
    a, b = coarse.at(POINTS), fine.at(POINTS)
    assert_is(formula(a, b), formula(a(Y), b(Y)))
    flow = fine.quantity(cf.Flux("left"))
    assert_is(formula(a, flow), formula(a(Y), flow(Y)[:, None]))
    assert_is(formula(a[0], flow), formula(a(Y)[:, 0], flow(Y)))


@pytest.mark.parametrize("formula", FORMULAS)
def test_whole_solutions_combine_at_the_nodes_and_between_them(formula):
    coarse, fine = solutions()
    result = formula(coarse, fine)
    assert_is(result.at(POINTS), formula(coarse.at(POINTS)(Y), fine.at(POINTS)(Y)))
    assert_is(result, formula(coarse.at(result.nodes)(Y), fine.at(result.nodes)(Y)))
    assert not isinstance(result, cf.Solution)


def test_arrays_broadcast():
    u, fine = solutions()
    a, row, column = u.at(POINTS), np.array([1.0, -2, 3]), np.array([[2.0], [4]])
    assert_is(row * a - [1, 2, 3], row * a(Y) - [1, 2, 3])
    assert_is(column + a / column, column + a(Y)[:, None] / column)
    assert_is(a[0] * row, a(Y)[:, :1] * row)
    x = u.nodes[:, 0]
    assert_is(x * (u - x) + a[1] - u[::-1], x * (u(Y) - x) + a(Y)[:, [1]] - u(Y)[:, ::-1])
    assert_is(column * u + u, (column + 1) * u(Y)[:, None])
    x = fine.nodes[:, 0]
    assert_is(x * (u - fine), x * (u.at(fine.nodes)(Y) - fine(Y)))


@given(basic_indices((3, 2), allow_newaxis=True))
def test_basic_indexing_is_that_of_numpy(key):
    flux = solutions()[0].flux_at(POINTS)
    np.testing.assert_allclose(flux[key](Y[3]), flux(Y[3])[key], atol=1e-13)


def test_masks_lists_lengths_and_iteration(monkeypatch):
    monkeypatch.setattr(arithmetic, "_MODES_AT_ONCE", 8)
    u, _ = solutions()
    for key in (u.nodes[:, 0] > 0.5, [4, -1, 4], np.int64(2), np.array([[1], [2]]), []):
        assert_is(u[key], u(Y)[:, key])
    flux = u.flux_at(POINTS)
    assert_is(flux[[0, 2], [1, 0]], flux(Y)[:, [0, 2], [1, 0]])
    assert (len(u), len(flux), len(flux[0])) == (9, 3, 2)
    np.testing.assert_equal([value.std() for value in u], u.std())
    assert [[repr(value) for value in row] for row in flux] == [[repr(flux[i][j]) for j in range(2)] for i in range(3)]
    with pytest.raises(IndexError, match="out of bounds"):
        u[9]
    with pytest.raises(IndexError, match="too many"):
        u[0, 0]


def test_covariances():
    coarse, fine = solutions()
    a, b = coarse.at(POINTS), fine.at(POINTS)
    for left, right in [
        (a, b),
        (a[0], b[1]),
        (a[:, None], b),
        (b[2], coarse),
        (coarse - 1, b[:, None]),
        (fine, fine[::-1]),
    ]:
        values = left(Y), right(Y)
        np.testing.assert_allclose(left.covariance(right), covariance(*values), atol=1e-12)
        assert np.shape(left.covariance(right)) == np.broadcast_shapes(*(each.shape[1:] for each in values))
    np.testing.assert_allclose(coarse.covariance(fine), covariance(coarse.at(fine.nodes)(Y), fine(Y)), atol=1e-12)
    assert isinstance(a[0].covariance(a[0]), float)


def test_a_solution_on_levels_is_never_expanded(tmp_path, monkeypatch):
    monkeypatch.setattr(nodal_sum, "_VALUES_AT_ONCE", 2000)
    path = FORMATS / "levels" / "meshes.chaosfem"
    whole, u = cf.load(path), cf.load(path)
    with mock.patch.object(Layers, "expanded", side_effect=AssertionError):
        celsius = pickle.loads(pickle.dumps(2 * u - 273.15))
        celsius.write(tmp_path / "celsius.vtu")
        found = [u[5:90:7].modes, celsius.sobol().total, celsius.quantile(0.9, samples=8), u.covariance(celsius)]
        np.testing.assert_allclose(u.covariance(u[40])[40], u[40].variance())
    expected = [
        whole.modes[5:90:7],
        whole.sobol().total,
        2 * whole.quantile(0.9, samples=8) - 273.15,
        2 * whole.variance(),
    ]
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-10)
    written = meshio.read(tmp_path / "celsius.vtu").point_data
    np.testing.assert_allclose(
        [written["mean"], written["std"]], [2 * whole.mean() - 273.15, 2 * whole.std()], atol=1e-10
    )
    np.testing.assert_allclose(celsius.modes[:, 1:], 2 * whole.modes[:, 1:], atol=1e-13)


def test_solutions_on_either_side_of_a_slit_and_with_idle_points():
    box = cf.Mesh.grid([0, 1, 2], [0, 1, 2], active=np.eye(2, dtype=bool))
    with pytest.warns(cf.Warning, match="in no cell"):
        mesh = cf.Mesh([*box.points, (9, 9)], box.cells, boundaries=box.boundaries)
    u, finer = (cf.solve(cf.Diffusion(m, 1, dirichlet={"left": 1, "right": 3})) for m in (box, mesh.refined()))
    np.testing.assert_allclose((u - finer).mean(), 0, atol=1e-9)


def test_the_same_randomness_is_known_after_a_pickle_and_a_file(tmp_path):
    u, _ = solutions()
    a = u.at(POINTS)
    u.save(tmp_path / "u")
    for same in (pickle.loads(pickle.dumps(a)), copy.deepcopy(a), cf.load(tmp_path / "u").at(POINTS)):
        assert not (a - same).modes.any()

    # A new process builds the problem anew.
    rebuilt = problem_on(PROBLEM.mesh)
    new = cf.solve(rebuilt, u.indices)
    for other in (u, cf.load(tmp_path / "u")):
        for operation in (new.__add__, new.covariance, lambda x: new[0] - x[0]):
            with pytest.raises(ValueError, match=r"different problems.*give `load` the problem"):
                operation(other)
    assert not (new - cf.load(tmp_path / "u", rebuilt)).std().any()


def test_a_file_that_does_not_record_its_fields_stands_alone():
    first, second = (cf.load(FORMATS / "version_1.chaosfem") for _ in range(2))
    assert not (first - first).std().any()
    with pytest.raises(ValueError, match="different problems"):
        first - second


def test_problems_that_share_fields_combine_in_the_parameters_of_the_larger():
    mesh = cf.Mesh.rectangle(cells=1)
    a, b, c = (cf.Parameter(cf.Normal(k, k), name=name) for k, name in enumerate("abc", 1))

    def level(field):
        count = len(field.distributions)
        return cf.solve(cf.Diffusion(mesh, 1, dirichlet=field), cf.IndexSet.total_degree(count, 1)).at([0.5, 0.5])

    difference = level(c + 5 * a) - level(a + b + c)
    assert difference.sobol().names == ("a", "b", "c")
    assert difference([1, 10, 20]) == pytest.approx(4 - 10)
    assert level(c).covariance(level(a + 2 * c)) == pytest.approx(18)
    with pytest.raises(ValueError, match=r"the other lacks \('a' and 'c'\)"):
        level(a + b) + level(b + c)


def test_rounding_is_judged_by_the_numbers_that_went_in():
    a = solutions()[0].at(POINTS[0])
    nothing = a / 3 + a / 7 - a * (10 / 21)
    assert not nothing.sobol().total.any()
    np.testing.assert_allclose((1e-20 * a).sobol().total, a.sobol().total)


def test_reprs_and_truth():
    u, _ = solutions()
    a = u.at([1, 0.5])
    shown = [86400 * (a - 1), 5 - (a + a), -(a / 2), (u - 273.15).at([1, 0.5]), (2 * u)[3], sum([a] * 500)]
    assert [repr(value).removeprefix("<Expansion of ").partition(":")[0] for value in shown][:5] == [
        "86400 * (u(1, 0.5) - 1)",
        "5 - (u(1, 0.5) + u(1, 0.5))",
        "-(u(1, 0.5) / 2)",
        "(u - 273.15)(1, 0.5)",
        "(2 * u)[3]",
    ]
    assert len(repr(shown[-1])) < 160
    assert repr(u[1:3]) == "<Expansion of u[1:3], with values of shape (2,)>"
    assert a and u[:0] and u
    assert np.array([a, a]).shape == (2,)


@pytest.mark.parametrize(
    ("operation", "error", "message"),
    [
        (lambda a: a * a, TypeError, "product of two expansions is not supported"),
        (lambda a: a / a, TypeError, "quotient of two expansions"),
        (lambda a: 1 / a, TypeError, "division by an expansion"),
        (lambda a: a**2, TypeError, "power of an expansion"),
        (lambda a: a / [1, 0, 1], ValueError, "divided by zero"),
        (lambda a: a * np.nan, ValueError, "factor must be finite"),
        (lambda a: a + "1", TypeError, "must hold real numbers"),
        (lambda a: a + np.ones(2), ValueError, r"shapes \(3,\) and \(2,\) do not broadcast"),
        (lambda a: a.covariance(solutions()[0]), ValueError, "do not broadcast"),
        (lambda a: a.covariance(1), TypeError, "other must be an Expansion"),
        (lambda a: len(a[0]), TypeError, "single value, so it has no length"),
        (lambda a: a[0][0], TypeError, "single value"),
        (lambda a: iter(a[0]), TypeError, "single value"),
        (lambda a: a[0] * np.ones((10**6, 1)) + np.ones(10**6), cf.TooLargeError, "modes for values of the shape"),
        (lambda a: solutions()[0] - cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=2), 1)), ValueError, "domains"),
        (lambda a: solutions()[0] - cf.solve(cf.Diffusion(grid("hex"), 1)), ValueError, "2D and one in 3D"),
    ],
)
def test_bad_operations_are_refused(operation, error, message):
    with pytest.raises(error, match=message):
        operation(solutions()[0].at(POINTS))
