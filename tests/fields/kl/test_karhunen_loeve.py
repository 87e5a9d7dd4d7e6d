import pickle
import warnings
from functools import reduce

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import NdBSpline

import chaosfem as cf
from chaosfem import _core
from chaosfem._api.facade import unwrap
from chaosfem._fields.field_values import FieldValues
from chaosfem._fields.modes import SplineModes
from chaosfem._mesh.quadrature_points import probe_q_points
from support.chaos import relative_error
from support.unstructured import cell_rule, irregular_mesh

SQUARE = cf.Mesh.rectangle(cells=2)
SEPARABLE = cf.SeparableExponential(0.7, 0.6)
BOXES = {
    "square": ([(-1, 1), (-1, 1)], [1.0, 1.0]),
    "strip": ([(2, 7), (-0.5, 0)], [0.8, 3.0]),
    "map units": ([(5e5, 5.02e5), (5.4e6, 5.401e6)], [700.0, 300.0]),
    "micrometres": ([(0, 2e-6), (0, 1e-6)], [1e-6, 1e-6]),
    "long correlation": ([(0, 1), (0, 1)], [300.0, 100.0]),
    "short correlation": ([(0, 1), (0, 1)], [0.03, 0.05]),
    "box": ([(0, 1), (1, 3), (-1, 0.5)], [0.5, 2.0, 1.0]),
}
each_box = pytest.mark.parametrize(("extents", "lengths"), BOXES.values(), ids=BOXES)


def separable_field(extents, lengths, terms=12):
    mesh = (cf.Mesh.rectangle if len(extents) == 2 else cf.Mesh.box)(*extents, cells=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "truncation")
        return cf.karhunen_loeve(mesh, cf.SeparableExponential(0.7, lengths), terms=terms)


def modes_at(field, x):
    return np.array([mode(x) for mode in field.modes])


def rule_split_at(point, extents):
    """A tensor Gauss rule whose pieces meet at the kink of the covariance."""
    t, w = np.polynomial.legendre.leggauss(24 if len(point) == 2 else 10)
    axes, weights = [], []
    for middle, (low, high) in zip(point, extents, strict=True):
        axes.append(np.r_[middle + (low - middle) * (t + 1) / 2, middle + (high - middle) * (t + 1) / 2])
        weights.append(np.r_[(middle - low) * w, (high - middle) * w] / 2)
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(point), -1)), reduce(np.kron, weights)


@each_box
def test_analytic_modes_are_orthogonal_and_solve_the_integral_equation(extents, lengths):
    field = separable_field(extents, lengths)
    point = np.array([low + share * (high - low) for (low, high), share in zip(extents, (0.3, 0.8, 0.6), strict=False)])
    x, weights = rule_split_at(point, extents)
    modes = modes_at(field, x) / np.sqrt(field.eigenvalues)[:, None]
    np.testing.assert_allclose(modes * weights @ modes.T, np.eye(12), atol=1e-9)
    covariance = 0.49 * np.exp(-(np.abs(x.T - point) / lengths).sum(axis=1))
    assert relative_error(modes @ (weights * covariance), np.sqrt(field.eigenvalues) * modes_at(field, point)) < 1e-9


@each_box
def test_analytic_eigenvalues_are_the_largest_in_order(extents, lengths):
    s, lines = (np.arange(300) + 0.5) / 300, []
    for (low, high), length in zip(extents, lengths, strict=True):
        kernel = np.exp(-np.abs(s[:, None] - s) * (high - low) / length)
        lines.append(np.linalg.eigvalsh(kernel)[-12:] * (high - low) / 300)
    field = separable_field(extents, lengths)
    np.testing.assert_allclose(field.eigenvalues, 0.49 * np.sort(reduce(np.kron, lines))[:-13:-1], rtol=5e-3)
    assert field.variance_fraction == pytest.approx(field.eigenvalues.sum() / (0.49 * np.prod(np.diff(extents))))


def test_signs_and_ties_follow_the_paper():
    field = separable_field(*BOXES["square"], terms=3)
    signs = np.sign(modes_at(field, np.array([[0.5, -0.5, 0.5], [0.5, 0.5, -0.5]])))
    assert signs.tolist() == [[1, 1, 1], [1, -1, 1], [1, 1, -1]]


@pytest.mark.parametrize("covariance", [SEPARABLE, cf.Matern(0.7, 0.6, 2.5)], ids=["analytic", "numerical"])
def test_a_fraction_gives_the_fewest_terms_that_keep_it(covariance):
    field = cf.karhunen_loeve(SQUARE, covariance, variance_fraction=0.9)
    assert field.eigenvalues[:-1].sum() / 0.49 < 0.9 <= field.variance_fraction
    x, weights = cell_rule(SQUARE, 40)
    assert (modes_at(field, x) ** 2 @ weights).sum() / 0.49 == pytest.approx(field.variance_fraction, rel=1e-4)
    assert f"{field.variance_fraction:.1%}" in repr(field)


@pytest.mark.parametrize(
    ("distribution", "mean", "std"),
    [
        (cf.Normal(10, 0.1), 10, 0.1),
        (cf.Uniform(1e-6, 2e-6), 1.5e-6, 1e-6 / 12**0.5),
        (cf.TruncatedNormal(), 0, stats.truncnorm(-1, 1).std()),
        (stats.gamma(4), 4, 2),
    ],
)
def test_normalize_gives_the_stated_mean_and_covariance(distribution, mean, std):
    q_points = probe_q_points(unwrap(SQUARE), 4)
    standard = modes_at(cf.karhunen_loeve(SQUARE, SEPARABLE, terms=5), q_points.x)
    field = cf.karhunen_loeve(SQUARE, SEPARABLE, terms=5, mean=3, distribution=distribution)
    values = FieldValues("field", unwrap(field), q_points)
    np.testing.assert_allclose(values.mean, 3, rtol=1e-14)
    assert relative_error(values.all_slopes(), standard) < 1e-12
    stated = field.mean(q_points.x) if callable(field.mean) else field.mean
    np.testing.assert_allclose(stated + mean * modes_at(field, q_points.x).sum(axis=0), 3, rtol=1e-12)

    plain = cf.karhunen_loeve(SQUARE, SEPARABLE, terms=5, mean=3, distribution=distribution, normalize=False)
    values = FieldValues("field", unwrap(plain), q_points)
    assert relative_error(modes_at(plain, q_points.x), standard) < 1e-14
    assert relative_error(values.mean, 3 + mean * standard.sum(axis=0)) < 1e-12
    assert relative_error(values.all_slopes(), std * standard) < 1e-12


def test_numerical_modes_rebuild_a_smooth_covariance():
    field = cf.karhunen_loeve(SQUARE, cf.SquaredExponential(0.7, 0.6), terms=25)
    x = np.random.default_rng(0).random((2, 30))
    modes, distances = modes_at(field, x), np.linalg.norm(x[:, :, None] - x[:, None], axis=0)
    assert relative_error(modes.T @ modes, 0.49 * np.exp(-((distances / 0.6) ** 2) / 2)) < 1e-3


@pytest.mark.parametrize("covariance", [SEPARABLE, cf.Matern(0.7, 0.6, 2.5)], ids=["analytic", "numerical"])
def test_modes_do_not_depend_on_the_mesh_and_survive_pickling(covariance):
    x, field = np.random.default_rng(0).random((2, 30)), cf.karhunen_loeve(SQUARE, covariance, terms=6)
    other = cf.karhunen_loeve(irregular_mesh("triangle", 3).refined(), covariance, terms=6)
    assert relative_error(modes_at(other, x), modes_at(field, x)) < 1e-3
    np.testing.assert_array_equal(modes_at(pickle.loads(pickle.dumps(field)), x), modes_at(field, x))
    for mesh in (SQUARE, SQUARE.refined().refined()):
        q_points = probe_q_points(unwrap(mesh), 100)
        assert (
            relative_error(FieldValues("field", unwrap(field), q_points).all_slopes(), modes_at(field, q_points.x))
            < 1e-14
        )


def test_a_domain_that_is_no_box_gets_its_own_modes():
    corner = cf.Mesh(SQUARE.points[:-1], SQUARE.cells[:-1])
    field, (x, weights) = cf.karhunen_loeve(corner, SEPARABLE, terms=4), cell_rule(corner, 30)
    modes = modes_at(field, x)
    assert relative_error(modes * weights @ modes.T, np.diag(field.eigenvalues)) < 1e-3


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [1, 11, 37])
def test_compiled_splines_agree_with_scipy_at_every_vector_level(dim, count):
    generator, intervals = np.random.default_rng(0), np.array([5, 1, 3])[:dim]
    origin, spacing = np.array([-1, 1e3, 0.5])[:dim], np.array([0.3, 2, 1e-3])[:dim]
    coefficients = generator.normal(size=(*(intervals + 3), count))
    t = generator.uniform(-0.005, 1.005, (4 * _core.BATCH_SIZE, dim)) * intervals
    t[:3] = [0 * intervals, intervals, np.ones(dim)]
    x, which, factors = (origin + spacing * t).T.copy(), generator.permutation(count), generator.normal(size=count)
    expected = NdBSpline(tuple(np.arange(-3.0, n + 4) for n in intervals), coefficients, 3)(t)[:, which] * factors
    before = _core.vector_level()
    try:
        for level in _core.vector_levels():
            _core.set_vector_level(level)
            computed = SplineModes(origin, spacing, coefficients)._evaluator(which, factors)(x)
            assert relative_error(computed, expected.T) < 1e-11
    finally:
        _core.set_vector_level(before)


@pytest.mark.parametrize("covariance", [SEPARABLE, cf.Matern(0.7, 0.6, 2.5)], ids=["analytic", "numerical"])
@pytest.mark.filterwarnings("ignore:truncation")
def test_a_field_is_refused_outside_its_domain(covariance):
    coefficient = cf.exp(cf.karhunen_loeve(SQUARE, covariance, terms=2))
    with pytest.raises(ValueError, match="outside the mesh"):
        cf.Diffusion(cf.Mesh.rectangle((0, 3), cells=4), coefficient)
    with pytest.raises(ValueError, match="3D mesh cannot be used in 2D"):
        cf.Diffusion(SQUARE, cf.exp(cf.karhunen_loeve(cf.Mesh.box(cells=1), covariance, terms=2)))


@pytest.mark.parametrize(
    ("covariance", "arguments", "error", "message"),
    [
        (SEPARABLE, {}, ValueError, "exactly one of"),
        (SEPARABLE, {"terms": 2, "variance_fraction": 0.5}, ValueError, "exactly one of"),
        (SEPARABLE, {"terms": 0}, ValueError, "terms must be at least 1"),
        (SEPARABLE, {"variance_fraction": 95}, ValueError, r"variance_fraction must lie in \(0, 1\)"),
        (SEPARABLE, {"variance_fraction": 1 - 1e-9}, ValueError, "needs over"),
        (SEPARABLE, {"terms": 3, "distribution": [cf.Normal()] * 2}, ValueError, "each of the 3 modes"),
        (cf.SeparableExponential(1, [1, 2, 3]), {"terms": 2}, ValueError, "length"),
        (0.5, {"terms": 2}, TypeError, "covariance"),
        (lambda a, b: 1 - 4 * np.square(a[:, None] - b).sum(axis=2), {"terms": 3}, ValueError, "semi-definite"),
    ],
)
@pytest.mark.filterwarnings("ignore:truncation")
def test_bad_requests_are_refused(covariance, arguments, error, message):
    with pytest.raises(error, match=message):
        cf.karhunen_loeve(SQUARE, covariance, **arguments)
