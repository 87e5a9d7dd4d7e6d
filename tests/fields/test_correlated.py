import pickle

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf
from chaosfem import IndexSet
from chaosfem._chaos.laws.lookup import law_of
from chaosfem._chaos.laws.normal_scores import NormalScores
from support import chaos
from support.chaos import relative_error

MESH = cf.Mesh.rectangle(cells=2)
PAIR = [[1, 0.6], [0.6, 1]]


def wall(k, h=1, flux=1, ambient=0):
    """On the left, u = ambient + flux (1 / k + 1 / h)."""
    return cf.Diffusion(MESH, k, dirichlet=None, neumann={"left": flux}, robin={"right": (h, ambient)})


def left(problem, degree):
    return cf.solve(problem, IndexSet.total_degree(len(problem.parameters), degree), rtol=1e-12).at((0, 0.5))


def copula_rule(matrix, count=24):
    """Probabilities (numbers, nodes) and weights, from a symmetric root of the matrix."""
    z, weights, _ = chaos.tensor_rule([chaos.normal()] * len(matrix), count)
    values, vectors = np.linalg.eigh(matrix)
    return stats.norm.cdf((vectors * np.sqrt(values)) @ vectors.T @ z.T).clip(1e-16, 1 - 1e-16), weights


def moments(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def test_normal_numbers_are_affine_fields_with_the_given_correlations():
    matrix = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    numbers = cf.correlated([cf.Normal(1, 2), 5 - 3 * cf.Parameter(cf.Normal(1, 1)), stats.norm(0, 0.5)], matrix)
    values = [number.at((0, 0)) for number in numbers]
    assert [value.mean() for value in values] == pytest.approx([1, 2, 0])
    covariance = np.array([[a.covariance(b) for a in values] for b in values])
    assert covariance == pytest.approx(matrix * np.outer([2, 3, 0.5], [2, 3, 0.5]))


def test_lognormal_numbers_are_exponentials():
    k, h = cf.correlated([cf.lognormal(10, 5), stats.lognorm(0.3, scale=1)], PAIR)
    first, second = k.field.at((0, 0)), h.field.at((0, 0))
    centre, spread = cf.lognormal_parameters(10, 5)
    assert (first.mean(), first.std(), second.std()) == pytest.approx((centre, spread, 0.3))
    assert first.covariance(second) == pytest.approx(0.6 * spread * 0.3)


@pytest.mark.parametrize(
    ("number", "quantile"),
    [
        (cf.Uniform(1, 4), stats.uniform(1, 3).ppf),
        (2 * cf.loguniform(1, 9), stats.loguniform(2, 18).ppf),
        (stats.gamma(6), stats.gamma(6).ppf),
        (5 - cf.Parameter(stats.beta(2, 5)), lambda p: 5 - stats.beta(2, 5).isf(p)),
    ],
)
def test_a_coefficient_has_the_galerkin_matrix_of_its_quantiles(number, quantile):
    _, k = cf.correlated([cf.Uniform(), number], PAIR)
    indices = IndexSet.total_degree(2, 4)
    z, weights, basis = chaos.tensor_rule([chaos.normal()] * 2, 40, indices)
    values = quantile(stats.norm.cdf(z @ [0.6, 0.8]).clip(1e-16, 1 - 1e-16))
    factors = np.linalg.inv(basis.T * (weights * values) @ basis)[0]
    u = cf.solve(cf.Diffusion(MESH, k, neumann={"left": 1}, dirichlet={"right": 0}), indices, rtol=1e-12)
    assert relative_error(u.at((0, 0.5)).modes, factors) < 1e-6


def test_adapt_takes_them_as_coefficients_and_as_data():
    matrix = [[1, 0.6, -0.5], [0.6, 1, 0], [-0.5, 0, 1]]
    k, h, flux = cf.correlated([cf.lognormal(2, 0.5), cf.Uniform(2, 4), stats.triang(0.3, -3, 2)], matrix)
    result = cf.adapt(wall(k, h, flux), rtol=0.01, progress=False)
    p, weights = copula_rule(matrix)
    centre, spread = cf.lognormal_parameters(2, 0.5)
    exact = stats.triang(0.3, -3, 2).ppf(p[2]) * (np.exp(-centre - spread * stats.norm.ppf(p[0])) + 1 / (2 + 2 * p[1]))
    u = result.solution.at((0, 0.5))
    assert result.converged
    assert (u.mean(), u.std()) == pytest.approx(moments(exact, weights), rel=3e-3)


def test_a_function_of_them_stays_positive_definite_at_high_degrees():
    k, t = cf.correlated([cf.lognormal(10, 5), cf.Uniform(1, 4)], PAIR)
    problem = cf.Diffusion(MESH, cf.derived(np.divide, k, t), neumann={"left": t}, dirichlet={"right": 0})
    p, weights = copula_rule(PAIR, 40)
    centre, spread = cf.lognormal_parameters(10, 5)
    exact = (1 + 3 * p[1]) ** 2 * np.exp(-centre - spread * stats.norm.ppf(p[0]))
    u = left(problem, 16)
    assert (u.mean(), u.std()) == pytest.approx(moments(exact, weights), rel=1e-4)


def test_a_bound_holds():
    k, flux = cf.correlated([cf.Uniform(1, 4), cf.Uniform(1, 2)], PAIR)
    problem = cf.Diffusion(MESH, k, neumann={"left": flux}, dirichlet={"right": 0})
    u = cf.solve(problem, IndexSet.total_degree(2, 2), rtol=1e-12)
    p, weights = copula_rule(PAIR, 40)
    error = np.sqrt(weights @ ((1 + p[1]) ** 2 / (1 + 3 * p[0])) - u.energy**2)
    assert error < cf.bound(u) < 2 * error


def test_the_matrix_refers_to_the_values_and_not_to_their_parameters():
    level, rate = cf.correlated([cf.Normal(), -cf.lognormal(1, 0.1)], PAIR)
    u = cf.solve(cf.Diffusion(MESH, 1, dirichlet={"left": level, "right": rate}), IndexSet.total_degree(2, 1))
    a, b = u.at((0, 0.5)), u.at((1, 0.5))
    assert a.covariance(b) / (a.std() * b.std()) == pytest.approx(0.6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_perfect_correlation_leaves_one_parameter(sign):
    a, b = cf.correlated([cf.Uniform(0, 1), cf.Uniform(0, 2)], [[1, sign], [sign, 1]])
    total = left(wall(1, 1, a, b), 15)
    assert (total.mean(), total.std()) == pytest.approx((2, 2 * (1 + sign) / np.sqrt(12)), abs=1e-4)


@pytest.mark.parametrize("distribution", [stats.gamma(3), stats.t(5), stats.rayleigh(), stats.truncnorm(-1, np.inf)])
def test_both_tails_keep_their_digits(distribution):
    scores = NormalScores(law_of(distribution))
    w = np.array([-5, -1, 0, 2, 7, 8])
    y = scores.values(w)
    assert np.where(w > 0, distribution.sf(y), distribution.cdf(y)) == pytest.approx(stats.norm.sf(abs(w)), 1e-7, 0)
    assert scores.scores(y) == pytest.approx(w, abs=1e-7)


def test_a_histogram_keeps_its_quantiles():
    histogram = stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]), density=False)
    w = np.linspace(-3, 3, 7)
    assert NormalScores(law_of(histogram)).values(w) == pytest.approx(histogram.ppf(stats.norm.cdf(w)), abs=1e-8)


def test_sobol_indices_have_one_entry_for_the_group():
    a, b = cf.correlated([cf.Parameter(cf.Normal(), name="a"), cf.Parameter(cf.Normal(), name="b")], PAIR)
    total = (a + b + cf.Parameter(cf.Normal(0, 2), name="c")).at((0, 0))
    for by in ("parameter", "field"):
        shares = total.sobol(by=by)
        assert shares.names == ("a+b", "c")
        assert shares.first == pytest.approx([3.2 / 7.2, 4 / 7.2])


def test_they_pickle_and_take_one_value():
    problem = wall(*cf.correlated([cf.Uniform(1, 2), cf.loguniform(1, 4)], PAIR))
    np.testing.assert_array_equal(left(pickle.loads(pickle.dumps(problem)), 2).modes, left(problem, 2).modes)
    assert left(problem.at([0, 0]), 0).mean() == pytest.approx(1 / 1.5 + 1 / 2)


K = cf.lognormal(1, 1, name="k")


@pytest.mark.parametrize(
    ("inputs", "matrix", "message"),
    [
        ([K, cf.Normal()], 0.5, "square"),
        ([K, cf.Normal()], np.eye(3), r"shape \(2, 2\)"),
        ([K, cf.Normal()], [[1, 0.5], [0.4, 1]], "symmetric"),
        ([K, cf.Normal()], [[4, 0.5], [0.5, 1]], "ones on its diagonal"),
        ([K, cf.Normal()], [[1, 2], [2, 1]], r"lies in \[-1, 1\]"),
        ([K, cf.Normal()], [[1, np.nan], [np.nan, 1]], "finite"),
        ([cf.Normal()] * 3, 1.9 * np.eye(3) - 0.9, "semi-definite"),
        ([K], [[1]], "at least two"),
        ([K, 2 * K], PAIR, r"inputs\[0\] and inputs\[1\] are the same"),
        ([K, 3], PAIR, "not random"),
        ([K, cf.cosine_field(1, terms=1)], PAIR, r"inputs\[1\] varies in space"),
        ([K, cf.AffineField(0, [1, 1], cf.Normal())], PAIR, "several parameters"),
        ([K, cf.derived(np.sin, cf.Normal())], PAIR, "function of other inputs"),
        ([K, cf.correlated([cf.Normal()] * 2, PAIR)[0]], PAIR, "correlated already"),
    ],
)
def test_bad_arguments_are_refused(inputs, matrix, message):
    with pytest.raises(ValueError, match=message):
        cf.correlated(inputs, matrix)


def test_a_problem_refuses_an_original_beside_its_twin_and_a_negative_coefficient():
    k, h = cf.correlated([K, cf.Uniform(-0.01, 2)], PAIR)
    other, _ = cf.correlated([K, cf.Normal()], PAIR)
    for terms in ({"k": K, "flux": h}, {"k": k, "h": other}):
        with pytest.raises(ValueError, match="has 'k' twice"):
            wall(**terms)
    with pytest.raises(ValueError, match="both named 'k'"):
        wall(k, cf.lognormal(1, 1, name="k"))
    with pytest.raises(ValueError, match=r"must not be negative, but .* can reach -0.01"):
        wall(k, h)
