"""The numerical modes of a covariance, against exact eigenvalues and Nyström's method."""

import itertools
import math
import tracemalloc
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import chaosfem as cf
from chaosfem._fields.kl import refinement
from chaosfem._fields.kl.covariance import Exponential, Matern, SeparableExponential, SquaredExponential
from chaosfem._fields.kl.domain import Domain
from chaosfem._fields.kl.eigenproblem import Budget, Eigenproblem
from chaosfem._fields.kl.expansion import spline_modes
from chaosfem._fields.kl.prior import prior_of
from chaosfem._fields.kl.splines import outline_of
from chaosfem._mesh.cell_types import CELL_TYPES
from chaosfem._mesh.mesh import Mesh

# The unit cube's corners in the order of a hexahedron. The first four are the unit square's.
CORNERS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])
# The split of a square or cube into simplices, by dimension.
SIMPLICES = {
    2: [[0, 1, 2], [0, 2, 3]],
    3: [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}
SMOOTH = Matern(1.5, 0.5, 2.5)


def covariance_modes(points, cells, covariance, *, terms=None, variance_fraction=None):
    """The splines on a mesh that has not been checked, also where a formula would give the modes."""
    (kind,) = (kind for kind in CELL_TYPES.values() if kind.vertices.shape == (cells.shape[1], points.shape[1]))
    unchecked = Mesh(kind, np.array(points, float), cells.astype(np.int32), {}, {}, None)
    problem = Eigenproblem(outline_of(Domain(unchecked)), prior_of(covariance, unchecked).covariance, None, Budget())
    modes, eigenvalues, fraction = spline_modes(problem, terms, variance_fraction, None)
    splines = {"origin": modes._origin, "spacing": modes._spacing, "coefficients": modes._coefficients}
    return SimpleNamespace(eigenvalues=eigenvalues, variance_fraction=fraction, **splines)


def blocks(dim, count, *, notch=False):
    """Integer corners of the count^dim blocks of the unit cube; the notch removes its highest quarter or eighth."""
    corners = np.indices([count] * dim).reshape(dim, -1).T
    if not notch:
        return corners
    in_notch = (2 * corners >= count).all(axis=1)
    return corners[~in_notch]


def mesh(dim, count, *, notch=False, simplices=False):
    """The points and cells of a mesh of those blocks."""
    points = blocks(dim, count + 1) / count
    corners = blocks(dim, count, notch=notch)[:, None] + CORNERS[: 2**dim, :dim]
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), [count + 1] * dim)
    if simplices:
        cells = cells[:, SIMPLICES[dim]].reshape(-1, dim + 1)
    return points, cells


def gauss_rule(dim, count, order, *, notch=False):
    """The nodes and weights of a Gauss rule with order^dim nodes on each of those blocks."""
    line_nodes, line_weights = np.polynomial.legendre.leggauss(order)
    node_indices = blocks(dim, order)
    block_nodes = (line_nodes[node_indices] + 1) / 2
    block_weights = line_weights[node_indices].prod(axis=1) / (2 * count) ** dim
    corners = blocks(dim, count, notch=notch)
    nodes = (corners[:, None] + block_nodes) / count
    return nodes.reshape(-1, dim), np.tile(block_weights, len(corners))


def evaluate(modes, x):
    """The modes at the points x, (points, terms), by the formula of the uniform cubic B-splines."""
    t = (x - modes.origin) / modes.spacing
    last_interval = np.array(modes.coefficients.shape[:-1]) - 4
    interval = np.clip(np.floor(t).astype(int), 0, last_interval)
    s = t - interval
    splines = np.stack([(1 - s) ** 3, 3 * s**3 - 6 * s**2 + 4, -3 * s**3 + 3 * s**2 + 3 * s + 1, s**3]) / 6
    values = np.zeros((len(x), len(modes.eigenvalues)))
    for taps in itertools.product(range(4), repeat=x.shape[1]):
        weights = math.prod(splines[tap, :, axis] for axis, tap in enumerate(taps))
        coefficients = modes.coefficients[tuple((interval + taps).T)]
        values += weights[:, None] * coefficients
    return values


def assert_matches_nystrom(modes, covariance, nodes, weights, tolerance):
    """Compare with the eigenpairs of the covariance's matrix at the nodes of a quadrature rule."""
    root_weights = np.sqrt(weights)[:, None]
    values, vectors = np.linalg.eigh(root_weights * covariance(nodes, nodes) * root_weights.T)
    terms = len(modes.eigenvalues)
    np.testing.assert_allclose(modes.eigenvalues, values[::-1][:terms], rtol=tolerance)

    # Each mode lies in the span of the reference modes that have nearly its eigenvalue.
    ours = root_weights * evaluate(modes, nodes)
    has_other_eigenvalue = np.abs(values[:, None] / modes.eigenvalues - 1) > 0.1
    stray_components = (vectors.T @ ours) * has_other_eigenvalue
    assert np.linalg.norm(stray_components, axis=0).max() < 3 * tolerance
    np.testing.assert_allclose(ours.T @ ours, np.eye(terms), atol=tolerance)


def exponential_wave_numbers(length, count):
    """Those of exp(-|x - y| / length) on [0, 1], where the eigenvalues are 2 length / (1 + (k length)²)."""

    def equation(k, n):
        return k - n * np.pi - 2 * np.arctan2(1, k * length)

    return np.array([brentq(equation, n * np.pi, (n + 1) * np.pi, args=(n,)) for n in range(count)])


def separable_eigenvalues(lengths, count):
    """The largest exact eigenvalues of the separable exponential correlation on the unit cube."""
    axes = [2 * length / (1 + (exponential_wave_numbers(length, count) * length) ** 2) for length in lengths]
    return np.sort(reduce(np.multiply.outer, axes).ravel())[::-1][:count]


def as_function(covariance):
    """Hide a built-in covariance, so that it is sampled like a user's function."""
    return lambda x, y: covariance(x, y)


def rotation(dim):
    """A fixed orthogonal matrix that is aligned with no axis."""
    return np.linalg.qr(np.random.default_rng(3).standard_normal((dim, dim))).Q


SQUARE = mesh(2, 1, simplices=True)
L_SHAPE = mesh(2, 2, notch=True, simplices=True)


@pytest.mark.parametrize("lengths", [(1, 1), (0.1, 0.1), (2, 0.2), (50, 50), (1e-4, 1e-4), (1, 0.5, 2)])
def test_separable_exponential_eigenvalues(lengths):
    modes = covariance_modes(*mesh(len(lengths), 1, simplices=True), SeparableExponential(2, lengths), terms=20)
    np.testing.assert_allclose(modes.eigenvalues, 4 * separable_eigenvalues(lengths, 20), rtol=5e-3)
    assert modes.variance_fraction == pytest.approx(modes.eigenvalues.sum() / 4, rel=1e-12)


def test_separable_exponential_on_two_distant_squares_has_every_eigenvalue_twice():
    points, cells = SQUARE
    both_points = np.vstack([points, points + np.array([3, 0])])
    both_cells = np.vstack([cells, cells + len(points)])
    modes = covariance_modes(both_points, both_cells, SeparableExponential(1, 0.2), terms=20)
    np.testing.assert_allclose(modes.eigenvalues, separable_eigenvalues((0.2, 0.2), 10).repeat(2), rtol=5e-3)


@pytest.mark.parametrize("length", [1e-3, 1e-8])
def test_very_short_lengths_give_the_integral_of_the_covariance(length):
    modes = covariance_modes(*L_SHAPE, Exponential(1, length), terms=5)
    np.testing.assert_allclose(modes.eigenvalues, 2 * np.pi * length**2, rtol=5e-3)


def test_separable_exponential_as_a_function():
    modes = covariance_modes(*SQUARE, lambda x, y: np.exp(-cdist(x, y, "cityblock")), terms=20)
    np.testing.assert_allclose(modes.eigenvalues, separable_eigenvalues((1, 1), 20), rtol=1e-2)


def test_repeated_modes_are_products_with_x_first_and_start_positive():
    x = np.random.default_rng(0).random((200, 2))
    k = exponential_wave_numbers(1, 3)
    waves = np.cos(k * x[:, :, None] - np.arctan(1 / k)) / np.sqrt(0.5 + 1 / (1 + k**2))
    expected = waves[:, 0, [0, 1, 0, 2, 0, 1]] * waves[:, 1, [0, 0, 1, 0, 2, 1]]
    for terms in (2, 6):
        modes = covariance_modes(*SQUARE, SeparableExponential(1, 1), terms=terms)
        np.testing.assert_allclose(evaluate(modes, x), expected[:, :terms], atol=1e-2)


@pytest.mark.parametrize(
    "covariance",
    [
        SMOOTH,
        Matern(1, (0.9, 0.4), 1.8),
        Matern(1, 0.4, 40),
        SquaredExponential(1, 0.3),
        lambda x, y: np.outer(1 + x[:, 0], 1 + y[:, 0]) * SMOOTH(x**2 + x, y**2 + y),
    ],
)
def test_l_shape_against_nystrom(covariance):
    modes = covariance_modes(*L_SHAPE, covariance, terms=15)
    assert_matches_nystrom(modes, covariance, *gauss_rule(2, 2, 16, notch=True), 3e-3)


@pytest.mark.parametrize(("notch", "simplices"), [(False, False), (True, False), (True, True)])
def test_solids_against_nystrom(notch, simplices):
    covariance = Matern(1, (0.8, 0.6, 1), 3.5)
    modes = covariance_modes(*mesh(3, 2, notch=notch, simplices=simplices), covariance, terms=12)
    assert_matches_nystrom(modes, covariance, *gauss_rule(3, 2, 5, notch=notch), 4e-3)


@pytest.mark.parametrize("nu", [0.2, 0.5])
def test_rough_covariances_against_nystrom_with_cell_averages(nu):
    covariance = Matern(1, 0.4, nu)
    count = 30
    cells = blocks(2, count)
    # Each entry is the covariance averaged over a pair of cells, whose lags have a triangular density.
    nodes, weights = gauss_rule(2, 2, 6)
    lags = 2 * nodes - 1
    lag_weights = 4 * weights * (1 - np.abs(lags)).prod(axis=1)
    average_by_offset = (covariance(cells / count, lags / count) @ lag_weights).reshape(count, count)
    offsets = np.abs(cells[:, None] - cells)
    averages = average_by_offset[offsets[..., 0], offsets[..., 1]]
    values = np.linalg.eigvalsh(averages) / len(cells)
    modes = covariance_modes(*SQUARE, covariance, terms=6)
    np.testing.assert_allclose(modes.eigenvalues, values[::-1][:6], rtol=6e-3)


@pytest.mark.parametrize("covariance", [Exponential(1, 0.3), SquaredExponential(1, 1), as_function(SMOOTH)])
def test_modes_are_orthonormal_to_rounding(covariance):
    modes = covariance_modes(*L_SHAPE, covariance, terms=50)
    # Gauss rules between all knots and the notch are exact.
    gauss_nodes, gauss_weights = np.polynomial.legendre.leggauss(4)
    knots = np.linspace(0, 1, modes.coefficients.shape[0] - 2)
    breaks = np.union1d(knots, [0.5])
    line_nodes = (breaks[:-1, None] + np.outer(np.diff(breaks), (gauss_nodes + 1) / 2)).ravel()
    line_weights = np.outer(np.diff(breaks), gauss_weights / 2).ravel()
    pairs = blocks(2, len(line_nodes))
    nodes = line_nodes[pairs]
    in_domain = (nodes < 0.5).any(axis=1)
    weights = line_weights[pairs].prod(axis=1) * in_domain
    values = evaluate(modes, nodes)
    gram = (values.T * weights) @ values
    np.testing.assert_allclose(gram, np.diag(modes.eigenvalues > 0), atol=1e-9)


@pytest.mark.parametrize(("covariance", "tolerance"), [(SMOOTH, 1e-3), (SquaredExponential(2, 0.5), 1e-5)])
def test_modes_rebuild_the_covariance(covariance, tolerance):
    modes = covariance_modes(*L_SHAPE, covariance, terms=120)
    x = np.vstack([gauss_rule(2, 2, 5, notch=True)[0], L_SHAPE[0][:-1]])
    values = evaluate(modes, x)
    np.testing.assert_allclose(values * modes.eigenvalues @ values.T, covariance(x, x), atol=tolerance)
    assert (np.diff(modes.eigenvalues) <= 0).all()


@pytest.mark.parametrize(("dim", "notch"), [(2, False), (2, True), (3, False), (3, True)])
def test_every_mesh_of_a_domain_gives_the_same_functions(dim, notch):
    reference = covariance_modes(*mesh(dim, 2, notch=notch), SMOOTH, terms=12)
    generator = np.random.default_rng(0)
    for simplices in (False, True):
        points, cells = mesh(dim, 6, notch=notch, simplices=simplices)
        # The boundary lies in the planes at 0, 1/2 and 1, so every other coordinate may move.
        may_move = ~np.isin(points, [0, 0.5, 1])
        jitter = may_move * generator.uniform(-0.02, 0.02, points.shape)
        # Mirror half of the cells, and add a point that none uses.
        mirror = [1, 0, *range(2, dim + 1)] if simplices else [1, 0, 3, 2, 5, 4, 7, 6][: 2**dim]
        cells[::2] = cells[::2][:, mirror]
        points = np.vstack([points + jitter, np.full(dim, 9.0)])
        modes = covariance_modes(points, generator.permutation(cells), SMOOTH, terms=12)
        np.testing.assert_allclose(modes.eigenvalues, reference.eigenvalues, rtol=1e-10)
        np.testing.assert_allclose(modes.coefficients, reference.coefficients, atol=1e-6)


def test_cells_need_not_share_their_points():
    points, cells = L_SHAPE
    own_points = points[cells].reshape(-1, 2)
    own_cells = np.arange(cells.size).reshape(cells.shape)
    loose = covariance_modes(own_points, own_cells, SMOOTH, terms=8)
    joined = covariance_modes(points, cells, SMOOTH, terms=8)
    np.testing.assert_allclose(loose.coefficients, joined.coefficients, atol=1e-7)


def test_results_repeat_exactly_and_leave_the_global_generator_alone():
    # The whole state is compared, since most draws change only the position in it.
    state = np.random.get_state()  # noqa: NPY002
    first = covariance_modes(*L_SHAPE, as_function(SMOOTH), terms=10)
    second = covariance_modes(*L_SHAPE, as_function(SMOOTH), terms=10)
    np.testing.assert_array_equal(first.coefficients, second.coefficients)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    assert first.coefficients.flags.c_contiguous


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e-6, 1), (1e3, 5e6), (1, -1e7)])
def test_units_and_position_do_not_matter(scale, shift):
    points, cells = L_SHAPE
    reference = covariance_modes(points, cells, SMOOTH, terms=10)
    modes = covariance_modes(shift + scale * points, cells, Matern(1.5, 0.5 * scale, 2.5), terms=10)
    np.testing.assert_allclose(modes.eigenvalues, scale**2 * reference.eigenvalues, rtol=1e-8)
    np.testing.assert_allclose(scale * modes.coefficients, reference.coefficients, atol=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_rotating_the_domain_keeps_the_eigenvalues(dim):
    points, cells = mesh(dim, 2, notch=True)
    upright = covariance_modes(points, cells, SMOOTH, terms=10)
    turned = covariance_modes(points @ rotation(dim), cells, SMOOTH, terms=10)
    np.testing.assert_allclose(turned.eigenvalues, upright.eigenvalues, rtol=1e-3)


@pytest.mark.parametrize("turn", [np.eye(2), rotation(2)])
@pytest.mark.parametrize("thickness", [1e-4, 1e-7])
def test_thin_strips_have_the_eigenvalues_of_a_line(turn, thickness):
    points, cells = SQUARE
    modes = covariance_modes(points * [1, thickness] @ turn, cells, Exponential(1, 0.5), terms=12)
    np.testing.assert_allclose(modes.eigenvalues, thickness * separable_eigenvalues([0.5], 12), rtol=1e-2)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(-0.7, 3), st.floats(-1, 2), st.integers(1, 30))
def test_any_triangle_and_matern_give_a_partial_variance(seed, log_length, log_nu, terms):
    corners = np.random.default_rng(seed).random((3, 2))
    modes = covariance_modes(corners, np.array([[0, 1, 2]]), Matern(2, 10**log_length, 10**log_nu), terms=terms)
    area = abs(np.linalg.det(corners[1:] - corners[0])) / 2
    assert modes.eigenvalues.sum() == pytest.approx(4 * area * modes.variance_fraction, rel=1e-4)
    assert (np.diff(modes.eigenvalues) <= 0).all()
    variances = evaluate(modes, np.vstack([corners, corners.mean(axis=0)])) ** 2 @ modes.eigenvalues
    assert (variances < 4.01).all()
    assert variances[-1] > 0


def test_a_covariance_of_low_rank_gives_zero_modes():
    def linear(x, y):
        return 1 + 12 * np.outer(x[:, 0] - 0.5, y[:, 0] - 0.5) / 4

    modes = covariance_modes(*SQUARE, linear, terms=7)
    np.testing.assert_allclose(modes.eigenvalues[:2], [1, 0.25], rtol=1e-10)
    assert not modes.eigenvalues[2:].any()
    assert not modes.coefficients[..., 2:].any()
    assert modes.variance_fraction == pytest.approx(1)
    assert len(covariance_modes(*SQUARE, linear, variance_fraction=1.0).eigenvalues) == 2


def test_rounding_in_a_single_precision_function_gives_no_modes():
    exact = SquaredExponential(1, 1)
    modes = covariance_modes(*SQUARE, lambda x, y: exact(x, y).astype(np.float32), terms=40)
    kept = np.count_nonzero(modes.eigenvalues)
    assert 15 <= kept < 40
    expected = covariance_modes(*SQUARE, exact, terms=40).eigenvalues
    np.testing.assert_allclose(modes.eigenvalues[:kept], expected[:kept], rtol=3e-3, atol=1e-8)


def test_every_copy_of_an_eigenvalue_is_found():
    def cosines(x):
        waves = np.sqrt(2) * np.cos(np.pi * x[:, :, None] * np.arange(1, 5))
        return (waves[:, 0, :, None] * waves[:, 1, None]).reshape(len(x), 16)

    def polynomials(x):
        waves = np.polynomial.legendre.legvander(2 * x - 1, 3) * np.sqrt([1, 3, 5, 7])
        return (waves[:, 0, :, None] * waves[:, 1, None]).reshape(len(x), 16)

    for features, tolerance in ((polynomials, 1e-10), (cosines, 1e-2)):
        modes = covariance_modes(*SQUARE, lambda x, y, f=features: f(x) @ f(y).T, terms=18)
        np.testing.assert_allclose(modes.eigenvalues, [1] * 16 + [0] * 2, rtol=tolerance)


def test_a_function_is_asked_only_within_the_bounding_box():
    def brownian_sheet(x, y):
        assert min(x.min(), y.min()) >= 0
        assert max(x.max(), y.max()) <= 1
        return np.minimum.outer(x[:, 0], y[:, 0]) * np.minimum.outer(x[:, 1], y[:, 1])

    modes = covariance_modes(*SQUARE, brownian_sheet, terms=4)
    expected = (2 / np.pi) ** 4 / np.array([1, 9, 9, 25])
    np.testing.assert_allclose(modes.eigenvalues, expected, rtol=1e-2)
    assert modes.variance_fraction == pytest.approx(4 * modes.eigenvalues.sum(), rel=1e-10)


def test_a_function_on_a_slanted_strip_is_sampled_only_near_it():
    points, cells = SQUARE
    strip = points * [1, 0.01] @ np.array([[1, 1], [-1, 1]]), cells
    covariance = Matern(1, 0.2, 2.5)
    point_counts = []

    def recording(x, y):
        point_counts.append(len(y))
        return covariance(x, y)

    modes = covariance_modes(*strip, recording, terms=25)
    expected = covariance_modes(*strip, covariance, terms=25)
    np.testing.assert_allclose(modes.eigenvalues, expected.eigenvalues, rtol=5e-3)
    # Sampling the whole box would take one point per spline.
    spline_count = math.prod(modes.coefficients.shape[:-1])
    assert max(point_counts) < 0.8 * spline_count


def test_a_subclass_is_taken_at_its_own_values():
    class Doubled(SquaredExponential):
        def __call__(self, x, y):
            return 2 * super().__call__(x, y)

    doubled = covariance_modes(*SQUARE, Doubled(1, 1), terms=3)
    plain = covariance_modes(*SQUARE, SquaredExponential(1, 1), terms=3)
    np.testing.assert_allclose(doubled.eigenvalues, 2 * plain.eigenvalues, rtol=1e-3)


@pytest.mark.parametrize(
    ("covariance", "fraction"),
    [(SMOOTH, 0.1), (SMOOTH, 0.999), (Exponential(1, 0.3), 0.9), (as_function(SMOOTH), 0.95)],
)
def test_variance_fraction_takes_the_fewest_terms(covariance, fraction):
    modes = covariance_modes(*L_SHAPE, covariance, variance_fraction=fraction)
    total = 0.75 * covariance(np.zeros((1, 2)), np.zeros((1, 2)))[0, 0]
    assert modes.eigenvalues[:-1].sum() < fraction * total <= modes.eigenvalues.sum()
    assert modes.variance_fraction == pytest.approx(modes.eigenvalues.sum() / total)
    assert modes.coefficients.shape[-1] == len(modes.eigenvalues)


def test_too_much_is_refused():
    with pytest.raises(MemoryError, match=r"variance_fraction=0\.9999 is out of reach: \d+ terms keep 0\.9"):
        covariance_modes(*SQUARE, SeparableExponential(1, 1), variance_fraction=0.9999)
    for terms in (8000, 10**6, 10**200):
        with pytest.raises(MemoryError, match=f"{terms} terms.*ask for fewer terms"):
            covariance_modes(*SQUARE, SMOOTH, terms=terms)
    with pytest.raises(MemoryError, match="beyond the limit of 18,000 for a function"):
        covariance_modes(*SQUARE, as_function(SMOOTH), terms=1900)


def test_white_noise_is_refused():
    with pytest.raises(cf.Error, match="range much shorter"):
        covariance_modes(*SQUARE, lambda x, y: cdist(x, y) == 0, terms=20)


def test_a_function_that_the_samples_cannot_resolve_is_reported(monkeypatch):
    monkeypatch.setattr(refinement, "_AFFORDABLE_SAMPLES", 400)
    with pytest.warns(cf.Warning, match="eigenvalues may be off by"):
        covariance_modes(*SQUARE, as_function(SeparableExponential(1, 1)), terms=12)


@pytest.mark.parametrize(
    ("covariance", "error", "message"),
    [
        (lambda x, y: SMOOTH(y, x), ValueError, r"must return shape \(7, \d+\)"),
        (lambda x, y: 1.0, ValueError, r"returned shape \(\)"),
        (lambda x, y: None, TypeError, "must return real numbers"),
        (lambda x, y: 1j * SMOOTH(x, y), TypeError, "must return real numbers"),
        (lambda x, y: np.where(cdist(x, y) > 0, 1, np.nan), ValueError, r"is nan between \(.*\) and \("),
        (lambda x, y: SMOOTH(x, y + 0.01), ValueError, "not symmetric"),
        (lambda x, y: -SMOOTH(x, y), ValueError, "not positive semi-definite"),
        (lambda x, y: cdist(x, y) < 0.4, ValueError, "not positive semi-definite"),
        (lambda x, y: np.maximum(1 - cdist(x, y) / 0.3, 0), ValueError, "not positive semi-definite"),
        (lambda x, y: 0 * SMOOTH(x, y), ValueError, "zero everywhere"),
        (Matern(1, (1, 2, 3), 1), ValueError, "has 3 and the points have 2"),
        (Exponential(1, 1e-12), ValueError, "same units"),
        (Matern, TypeError, "covariance must be an object"),
        (np.eye(4), TypeError, "covariance must be an object"),
    ],
)
def test_bad_covariances(covariance, error, message):
    with pytest.raises(error, match=message) as caught:
        covariance_modes(*SQUARE, covariance, terms=3)
    assert isinstance(caught.value, cf.Error)


def test_bad_meshes():
    points, cells = L_SHAPE
    with pytest.raises(ValueError, match="overlap"):
        covariance_modes(points, np.vstack([cells, cells[:1]]), SMOOTH, terms=3)
    with pytest.raises(ValueError, match="no volume"):
        covariance_modes(points * [1, 0], cells, SMOOTH, terms=3)


@pytest.mark.slow
def test_a_fine_mesh_needs_little_memory():
    points, cells = mesh(2, 520, notch=True, simplices=True)
    assert len(np.unique(cells)) > 200_000
    tracemalloc.start()
    modes = covariance_modes(points, cells, SMOOTH, terms=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    coarse = covariance_modes(*L_SHAPE, SMOOTH, terms=100)
    np.testing.assert_allclose(modes.coefficients, coarse.coefficients, atol=1e-5)
