"""The pointwise matrix G(x) = E[T p_α p_β] of each coefficient, and what coefficients refuse."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem import IndexSet, _core
from chaosfem._api.facade import unwrap
from chaosfem._chaos.gram_factors import INVERT, MULTIPLY, WHITEN
from chaosfem._mesh.quadrature_points import probe_q_points
from support import chaos
from support.chaos import relative_error

MESH = cf.Mesh.rectangle(cells=4)
Q_POINTS = probe_q_points(unwrap(MESH), 16)
X = Q_POINTS.x
FORMS = {"exp": (cf.exp, np.exp), "square": (cf.square, np.square), "affine": (lambda a: a, lambda a: a)}


def along_x(x):
    return x[0]


def values_of(coefficient):
    return unwrap(cf.Diffusion(MESH, coefficient)).stiffness.coefficient.at(Q_POINTS)


def matrices(multiplier, rows, columns):
    """(points, rows, columns)"""
    units = np.eye(columns, _core.padded(columns))
    return np.stack([multiplier.apply(np.tile(unit, (Q_POINTS.size, 1)))[:, :rows] for unit in units], axis=2)


def expectation(measures, counts, rows, columns, function):
    y, weights, basis = chaos.tensor_rule(measures, counts, [*rows, *columns])
    return (basis[:, : len(rows)].T * (weights[:, None] * function(y)).T[:, None]) @ basis[:, len(rows) :]


def worst_by_q_point(computed, expected):
    return max(map(relative_error, computed, expected))


@pytest.mark.parametrize("form", FORMS)
@given(*[st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=1, max_size=5, unique=True)] * 2)
def test_any_rows_and_columns_with_mixed_laws(form, rows, columns):
    measures = [chaos.beta(2, 5), chaos.uniform(0, 2), chaos.gamma(3, 0.5)]
    modes = [lambda x: x[0] - 0.4, lambda x: -0.5 * x[1], lambda x: 0.3 * x[0] * x[1]]
    rows, columns = unwrap(IndexSet(rows) | columns), unwrap(IndexSet(columns))
    wrap, function = FORMS[form]
    values = values_of(wrap(cf.AffineField(2, modes, chaos.distributions(measures))))
    at_q_points = np.array([mode(X) for mode in modes])
    expected = expectation(measures, (10, 10, 16), rows, columns, lambda y: function(2 + y @ at_q_points))
    assert worst_by_q_point(matrices(values.multiplier(rows, columns), len(rows), len(columns)), expected) < 1e-12


TILTS = {
    "uniform, high degree": (chaos.uniform(), 2, 40, 80),
    "uniform, steep": (chaos.uniform(), 20, 8, 80),
    "uniform, steep at high degree": (chaos.uniform(), 10, 25, 80),
    "uniform, nearly flat": (chaos.uniform(), 1e-9, 6, 20),
    "truncated": (chaos.truncated_normal(), 8, 20, 80),
    "truncated and skewed": (chaos.truncated_normal(1, 2, 0, 4), 3, 15, 80),
    "normal, high degree": (chaos.normal(), 1, 40, 120),
    "normal, steep": (chaos.normal(), 5, 10, 150),
    "beta": (chaos.beta(2, 5), 15, 15, 60),
    "arcsine": (chaos.beta(0.5, 0.5), 6, 12, 60),
    "gamma": (chaos.gamma(3), 0.5, 8, 100),
}


@pytest.mark.parametrize(("measure", "slope", "degree", "count"), TILTS.values(), ids=TILTS)
def test_the_exponential_at_large_slopes_and_high_degrees(measure, slope, degree, count):
    def mode(x):
        return slope * (x[0] + x[1] / 4 - 0.625) / 0.46875

    values, indices = (
        values_of(cf.exp(cf.AffineField(0, [mode], measure.distribution))),
        unwrap(IndexSet.total_degree(1, degree)),
    )
    expected = expectation([measure], count, indices, indices, lambda y: np.exp(y * mode(X)))
    assert worst_by_q_point(matrices(values.multiplier(indices, indices), degree + 1, degree + 1), expected) < 1e-11
    np.testing.assert_allclose(values.mean, expected[:, 0, 0], rtol=1e-12)


@pytest.mark.parametrize(
    "measure", [chaos.uniform(), chaos.normal(), chaos.beta(2, 5)], ids=["uniform", "normal", "beta"]
)
def test_the_inverse_and_the_whitening_undo_the_exponential(measure):
    values = values_of(cf.exp(cf.AffineField(1, [along_x, lambda x: 1 - 2 * x[1]], measure.distribution)))
    indices = unwrap(IndexSet.total_degree(2, 3))
    forward, inverse, whitening = (
        matrices(values.relative(action, indices, indices, 1e-15), 10, 10) for action in (MULTIPLY, INVERT, WHITEN)
    )
    assert np.abs(inverse @ forward - np.eye(10)).max() < 1e-11
    assert np.abs(whitening @ forward @ whitening.transpose(0, 2, 1) - np.eye(10)).max() < 1e-11


def test_parameters_that_no_index_uses_still_raise_the_mean():
    field = cf.cosine_field(1, decay=1, terms=300, mean=0, distribution=[cf.Uniform(), cf.Normal(0, 0.5)] * 150)
    modes = np.array([mode(X) for mode in field.modes])
    expected = np.sinc(1j * modes[::2] / np.pi).real.prod(axis=0) * np.exp(np.square(modes[1::2]).sum(axis=0) / 8)
    np.testing.assert_allclose(values_of(cf.exp(field)).mean, expected, rtol=1e-12)


def solve_with(coefficient, degree=2):
    problem = cf.Diffusion(MESH, coefficient, source=1)
    return cf.solve(problem, IndexSet.total_degree(len(problem.parameters), degree))


@pytest.mark.parametrize("form", FORMS)
def test_zero_modes_and_fields_without_parameters_are_deterministic(form):
    wrap, function = FORMS[form]
    expected = solve_with(float(function(2))).mean()
    for field in (2, cf.AffineField(2, [], cf.Uniform()), cf.AffineField(2, [0, 0], [cf.Normal(), stats.gamma(2)])):
        u = solve_with(wrap(field))
        assert relative_error(u.mean(), expected) < 1e-12
        assert u.std().max() < 1e-14


def test_an_affine_coefficient_may_be_unbounded_above():
    u = solve_with(cf.AffineField(1, [0.1], stats.gamma(2)), 12)
    factor = stats.gamma(2).expect(lambda y: 1 / (1 + 0.1 * y))
    assert relative_error(u.mean(), factor * solve_with(1).mean()) < 1e-7


@pytest.mark.parametrize("distribution", [stats.expon(), stats.lognorm(1), stats.t(30)], ids=["expon", "lognorm", "t"])
def test_the_exponential_of_a_heavy_tail_is_refused(distribution):
    with pytest.raises(ValueError, match="tail"):
        solve_with(cf.exp(cf.AffineField(0, [1.5], distribution)))


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        (0, "must be positive"),
        (-1, "must be positive"),
        (np.nan, "must be finite"),
        (1e200, "must lie between"),
        (lambda x: x[0] - 0.3, r"must be positive.* at x = \(0\.125"),
        (lambda x: x[0] - 0.1, r"must be positive.* at x = \(0\.0"),
        (lambda x: np.where(x[0] > 0.95, np.inf, 1), r"is inf at x = \(0\.9"),
        (cf.AffineField(1, [lambda x: 2 * x[0]], cf.Uniform()), r"can reach -0\.75 at x = \(0\.875"),
        (cf.AffineField(1, [0.5, 0.5], cf.Uniform()), "can reach 0 "),
        (cf.AffineField(1, [-0.6], cf.Uniform(0, 2)), r"can reach -0\.2 "),
        (cf.AffineField(1, [lambda x: np.where(x[0] > 0.5, np.nan, 0)], cf.Uniform()), r"modes\[0\] must be finite"),
        (cf.cosine_field(0.9, terms=5), "can reach -"),
        (cf.AffineField(100, [0.01], cf.Normal()), r"Normal.* unbounded, so use exp\(field\)"),
        (cf.AffineField(1, [0.1, -0.1], [stats.gamma(2), stats.expon()]), r"expon.* unbounded"),
        (cf.exp(1000), "overflows at x = "),
        (cf.exp(-1000), "overflows at x = "),
        (cf.exp(cf.AffineField(0, [1], cf.Uniform(1e4, 2e4))), "overflows at x = "),
        (cf.exp(cf.AffineField(0, [30], cf.Normal())), "overflows at x = "),
        (cf.exp(cf.AffineField(0, [1e300], cf.Normal())), "overflows at x = "),
        (cf.square(0), "must be positive"),
        (cf.square(cf.AffineField(1e200, [1e199], cf.Uniform())), "must lie between"),
    ],
)
def test_bad_coefficients_are_refused(coefficient, message):
    with pytest.raises(ValueError, match=message):
        solve_with(coefficient)


def test_a_degree_beyond_the_moments_of_a_law_is_refused():
    with pytest.raises(ValueError, match="moment"):
        solve_with(cf.AffineField(1, [1], stats.pareto(5)), 4)


def test_a_coefficient_is_no_field():
    with pytest.raises(TypeError, match="field must be"):
        cf.exp(cf.exp(1))


def test_a_square_that_can_vanish_is_solved_with_a_warning():
    with pytest.warns(cf.Warning, match="changes sign at x = "):
        u = solve_with(cf.square(cf.AffineField(1, [2], cf.Uniform())), 0)
    assert relative_error(u.mean(), solve_with(1 + 4 / 3).mean()) < 1e-12


def test_a_square_that_stays_away_from_zero_gives_no_warning():
    negative = cf.AffineField(-2, [along_x], cf.Uniform())
    assert relative_error(solve_with(cf.square(negative)).modes, solve_with(cf.square(-negative)).modes) < 1e-12


def test_coefficients_survive_pickling():
    coefficient = cf.exp(cf.AffineField(0, [along_x], stats.beta(2, 5)))
    copy = pickle.loads(pickle.dumps(coefficient))
    np.testing.assert_array_equal(solve_with(copy).modes, solve_with(coefficient).modes)
    assert repr(copy).startswith("exp(<AffineField")


@given(st.floats(-15, 15), st.floats(-2, 2))
def test_lognormal_parameters_give_back_the_moments(log_mean, log_ratio):
    mean, std = 10**log_mean, 10 ** (log_mean + log_ratio)
    mu, sigma = cf.lognormal_parameters(mean, std)
    law = stats.lognorm(sigma, scale=np.exp(mu))
    np.testing.assert_allclose([law.mean(), law.std()], [mean, std], rtol=1e-10)
    np.testing.assert_allclose(values_of(cf.exp(cf.AffineField(mu, [sigma], cf.Normal()))).mean, mean, rtol=1e-12)


def test_lognormal_parameters_at_the_edges():
    assert cf.lognormal_parameters(1, 0) == (0, 0)
    assert cf.lognormal_parameters(1, 1e-12)[1] == pytest.approx(1e-12, rel=1e-12, abs=0)
    for mean, std in ((0, 1), (-1, 1), (1, -1), (1, np.nan), (1e-200, 1e200)):
        with pytest.raises(ValueError, match=r"mean|std"):
            cf.lognormal_parameters(mean, std)
