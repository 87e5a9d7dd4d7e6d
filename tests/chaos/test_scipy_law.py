import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import chaosfem as cf
from chaosfem._base.errors import FileFormatError, InputError, InputTypeError
from chaosfem._chaos.laws import scipy_law
from chaosfem._chaos.laws.lookup import law_from_description, law_of

new_style = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")


class Parabola(stats.rv_continuous):
    """beta(2, 2), by its density alone."""

    def _pdf(self, x):
        return 6 * x * (1 - x)


class OwnBeta(stats.rv_continuous):
    def _pdf(self, x, p, q):
        return x ** (p - 1) * (1 - x) ** (q - 1) / special.beta(p, q)

    def _ppf(self, level, p, q):
        return special.betaincinv(p, q, level)


def disguised(distribution, support=None):
    """Return the same distribution as a user's subclass, which no closed form can serve."""

    class Own(stats.rv_continuous):
        def _pdf(self, x):
            return distribution.pdf(x)

        def _ppf(self, level):
            return distribution.ppf(level)

    return Own(1, *(support or distribution.support()))()


def composite(edges, panels):
    """Return 20-point Gauss-Legendre rules on `panels` panels between each two edges, finer near them."""
    steps = (1 - np.cos(np.linspace(0, np.pi, panels + 1))) / 2
    cuts = np.asarray(edges[:-1])[:, None] + np.diff(edges)[:, None] * steps
    nodes, weights = special.roots_legendre(20)
    widths = np.diff(cuts)[..., None]
    return (cuts[:, :-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()


def gram(law, degree, nodes, log_weights):
    values = law.polynomials(degree, nodes) * np.exp(log_weights / 2)
    return values @ values.T


def assert_orthonormal(law, degree, y, log_weights, tolerance=1e-10):
    found = gram(law, degree, (y - law.centre) / law.scale, log_weights)
    np.testing.assert_allclose(found, np.eye(degree + 1), atol=tolerance)


def label(value):
    return f"{value.dist.name}{value.args}" if hasattr(value, "dist") else ""


@pytest.mark.parametrize(
    ("distribution", "edges", "degree"),
    [
        (stats.triang(0.3), [0, 0.3, 1], 85),
        (stats.triang(0.3, loc=1e-9, scale=1e-9), [1e-9, 1.3e-9, 2e-9], 40),
        (stats.trapezoid(0.1, 0.7, scale=1e200), [0, 1e199, 7e199, 1e200], 40),
        (stats.laplace(5, 2), [-1200, 5, 1200], 85),
        (stats.laplace_asymmetric(2), [-900, 0, 300], 40),
        (stats.gumbel_r(), [-6, 600], 85),
        (stats.weibull_min(2), [0, 30], 85),
        (stats.loguniform(1e-3, 1), [1e-3, 1], 40),
        (stats.gamma(3, scale=1e-12), [0, 7e-10], 85),
        (stats.chi2(6), [0, 1400], 85),
        (stats.beta(2, 5, loc=-1, scale=3), [-1, 2], 85),
        (stats.rdist(6), [-1, 1], 40),
        (stats.t(200), [-300, 300], 40),
    ],
    ids=label,
)
def test_polynomials_are_orthonormal(distribution, edges, degree):
    y, weights = composite(edges, 300)
    assert_orthonormal(law_of(distribution), degree, y, np.log(weights) + distribution.logpdf(y))


@pytest.mark.parametrize(("shape", "degree"), [(0.5, 40), (1.5, 85), (30, 40)])
def test_weibull_is_a_power_of_an_exponential(shape, degree):
    logs, weights = composite([-400, -20, 7], 400)
    law = law_of(stats.weibull_min(shape))
    assert_orthonormal(law, degree, np.exp(logs / shape), np.log(weights) + logs - np.exp(logs))


@pytest.mark.parametrize(("sigma", "degree"), [(1e-3, 85), (0.15, 85), (0.4, 40), (1.0, 18)])
def test_lognormal_is_the_exponential_of_a_normal(sigma, degree):
    law, x = law_of(stats.lognorm(sigma, scale=1e-5)), np.arange(-30, 48, 0.1)
    assert_orthonormal(law, degree, 1e-5 * np.exp(sigma * x), math.log(0.1) + stats.norm.logpdf(x), 1e-9)
    nodes, weights = law.gauss(degree)
    np.testing.assert_allclose(gram(law, degree - 1, nodes, np.log(weights)), np.eye(degree), atol=1e-9)


@pytest.mark.parametrize(("p", "q"), [(0.5, 0.5), (0.1, 0.9), (0.3, 4), (1, 1), (1.5, 0.5)])
def test_beta_rules_are_gauss_jacobi(p, q):
    law = law_of(stats.beta(p, q))
    with np.errstate(invalid="ignore"):
        nodes, weights = special.roots_jacobi(41, q - 1, p - 1)
    np.testing.assert_allclose(law.centre + law.scale * law.gauss(41)[0], (nodes + 1) / 2, atol=1e-13)
    np.testing.assert_allclose(law.gauss(41)[1], weights / weights.sum(), rtol=1e-9)


@pytest.mark.parametrize(
    ("distribution", "degree", "tolerance"),
    [
        (stats.beta(0.05, 3), 85, 1e-11),
        (stats.beta(0.5, 0.5), 85, 1e-9),
        (stats.beta(2, 0.2), 40, 1e-9),
        (stats.beta(3, 1e5), 40, 1e-9),
        (stats.gamma(0.3), 85, 1e-11),
        (stats.lognorm(0.3), 40, 1e-10),
        (stats.t(11.5), 5, 1e-11),
        (stats.norm(1e4, 1), 85, 1e-10),
    ],
    ids=label,
)
def test_numerical_recurrence_matches_the_closed_form(distribution, degree, tolerance):
    exact, found = law_of(distribution), law_of(disguised(distribution))
    assert abs(found.centre - exact.centre) < tolerance * exact.scale
    assert found.scale == pytest.approx(exact.scale, rel=tolerance, abs=0)
    np.testing.assert_allclose(found.recurrence(degree), exact.recurrence(degree), tolerance, tolerance)


@given(st.floats(0.4, 20), st.floats(0.4, 20))
def test_own_beta_matches_scipys(p, q):
    found = law_of(OwnBeta(a=0, b=1)(p, q=q))
    np.testing.assert_allclose(found.recurrence(8), law_of(stats.beta(p, q)).recurrence(8), atol=1e-9)


def test_density_that_ends_inside_its_declared_support():
    found = law_of(disguised(stats.uniform(2, 3), (-np.inf, np.inf)))
    np.testing.assert_allclose(found.recurrence(40), law_of(cf.Uniform()).recurrence(40), atol=1e-9)


def test_density_that_overflows_in_plain_python():
    class Gumbel(stats.rv_continuous):
        def _pdf(self, x):
            return np.vectorize(lambda v: math.exp(v - math.exp(v)), otypes=[float])(x)

        def _ppf(self, level):
            return np.log(-np.log1p(-level))

    np.testing.assert_allclose(law_of(Gumbel()()).recurrence(20), law_of(stats.gumbel_l()).recurrence(20), atol=1e-10)


@pytest.mark.parametrize("hidden", [False, True])
def test_histogram_with_jumps_and_a_gap(hidden):
    edges = np.array([1, 1.3, 2, 2.1, 2.5, 4]) * 1e-6
    histogram = stats.rv_histogram(([3, 1, 0, 7, 2], edges), density=False)
    y, weights = composite(edges, 40)
    y, weights = y[histogram.pdf(y) > 0], weights[histogram.pdf(y) > 0]
    law = law_of(disguised(histogram) if hidden else histogram)
    assert_orthonormal(law, 40, y, np.log(weights) + histogram.logpdf(y), 1e-9)


def test_equal_distributions_share_a_law():
    assert law_of(stats.norm(10, 0.1)) is law_of(cf.Normal(10, 0.1))
    assert law_of(stats.uniform(loc=1, scale=2)) is law_of(cf.Uniform(1, 3))
    assert law_of(stats.truncnorm(-1, np.inf, 5, 2)) is law_of(cf.TruncatedNormal(5, 2, 3, np.inf))
    assert law_of(stats.gamma(2, 0, 3)) is law_of(stats.gamma(scale=3.0, a=np.float64(2)))
    assert law_of(Parabola(a=0, b=1)()) is law_of(Parabola(a=0, b=1)())
    one, same, other = (stats.rv_histogram((counts, [0, 1, 2])) for counts in ([1, 2], [1, 2], [2, 1]))
    assert law_of(one) is law_of(same()) is not law_of(other)


def test_own_class_is_not_mistaken_for_scipys_or_for_its_past():
    assert law_of(Parabola(a=0, b=1, name="uniform")()).scale == pytest.approx(math.sqrt(1 / 20))

    class Power(stats.rv_continuous):
        power = 1

        def _pdf(self, x):
            return (self.power + 1) * x**self.power

    assert law_of(Power(a=0, b=1)()).centre == pytest.approx(2 / 3)
    Power.power = 2
    assert law_of(Power(a=0, b=1)()).centre == pytest.approx(3 / 4)


def test_results_do_not_depend_on_earlier_calls_or_on_threads(monkeypatch):
    def ask(count):
        law = law_of(stats.weibull_min(1.7))
        return law, np.array(law.recurrence(count)), law.exponential_rule(4, -1, 1)

    monkeypatch.setattr(scipy_law, "_CACHE", {})
    _, full, rule = ask(40)
    monkeypatch.setattr(scipy_law, "_CACHE", {})
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(ask, [3, 20, 40, 9]))
    for law, table, other_rule in results:
        assert law is results[0][0]
        np.testing.assert_array_equal(table, full[:, : table.shape[1]])
        np.testing.assert_array_equal(other_rule, rule)


@pytest.mark.parametrize(
    ("distribution", "symmetric"),
    [
        (stats.laplace(3), True),
        (stats.triang(0.5), True),
        (stats.beta(0.5, 0.5), True),
        (stats.vonmises(2), True),
        (stats.rv_histogram(([1, 3, 1], [0, 1, 2, 3]))(), True),
        (disguised(stats.logistic(2.5)), True),
        (stats.triang(0.5 + 1e-10), False),
        (stats.skewnorm(1e-3), False),
        (stats.weibull_min(3.6023494), False),
        (stats.rv_histogram(([2, 1, 4, 2, 1], [-3, -2, -1, 0, 2, 3]), density=False)(), False),
    ],
    ids=label,
)
def test_symmetry(distribution, symmetric):
    law = law_of(distribution)
    assert law.symmetric is symmetric
    assert law.recurrence(6)[0].any() != symmetric


@pytest.mark.parametrize(("shape", "lowest", "highest"), [(0.4, -30, 0), (1, -0.1, 0.95), (9, -200, 2)])
def test_weighted_gamma_is_a_gamma(shape, lowest, highest):
    law = law_of(stats.gamma(shape))
    nodes, log_weights = law.exponential_rule(20, lowest, highest)
    y = law.centre + law.scale * nodes
    for s in (lowest, lowest / 7, lowest / 50, highest / 2, highest):
        rate = 1 - s / law.scale
        weighted = log_weights + s / law.scale * y + shape * math.log(rate)
        assert_orthonormal(law_of(stats.gamma(shape, scale=1 / rate)), 20, y, weighted, 1e-9)


@pytest.mark.parametrize(("p", "q", "reach"), [(0.5, 0.5, 3), (0.5, 0.3, 60), (2, 40, 3), (3, 1e5, 1)])
def test_weighted_beta_gives_kummers_function(p, q, reach):
    law = law_of(stats.beta(p, q))
    nodes, log_weights = law.exponential_rule(4, -reach, reach)
    for c in np.linspace(-reach, reach, 6) / law.scale:
        found = np.exp(log_weights + c * (law.centre + law.scale * nodes)).sum()
        assert found == pytest.approx(special.hyp1f1(p, p + q, c), rel=1e-9, abs=0)


def test_weighted_lognormal_on_its_light_side():
    law, x = law_of(stats.lognorm(0.5)), np.arange(-30, 30, 0.02)
    nodes, log_weights = law.exponential_rule(8, -5, 0)
    xi = (np.exp(x / 2) - law.centre) / law.scale
    for s in (-5, -0.7, -1e-2, -1e-4, 0):
        exact = gram(law, 8, xi, math.log(0.02) + stats.norm.logpdf(x) + s * xi)
        sizes = np.sqrt(np.diag(exact))
        assert np.abs((gram(law, 8, nodes, log_weights + s * nodes) - exact) / np.outer(sizes, sizes)).max() < 1e-11


def test_weighted_laplace_within_its_rate():
    nodes, log_weights = law_of(stats.laplace()).exponential_rule(5, -1.3, 1.3)
    for s in (-1.3, 0.2, 1.3):
        assert np.exp(log_weights + s * nodes).sum() == pytest.approx(1 / (1 - s * s / 2), rel=1e-12)


@pytest.mark.parametrize(
    ("distribution", "lowest", "highest"),
    [
        (stats.lognorm(0.05), -1, 1e-6),
        (stats.weibull_min(0.9), 0, 1e-3),
        (stats.t(100), -1e-3, 0),
        (stats.expon(), 0, 1),
        (stats.gamma(4), -1, 2.01),
        (stats.laplace(), -1.5, 0),
        (disguised(stats.lognorm(0.5)), 0, 0.1),
    ],
    ids=label,
)
def test_exponential_of_a_heavy_tail_is_refused(distribution, lowest, highest):
    with pytest.raises(InputError, match=r"exp\(a\) of a heavy-tailed parameter"):
        law_of(distribution).exponential_rule(2, lowest, highest)


@pytest.mark.parametrize(
    ("distribution", "highest"),
    [
        (stats.t(5), 2),
        (stats.t(8), 3),
        (stats.pareto(8), 3),
        (stats.invgamma(2.5), 1),
        (stats.lognorm(1), 18),
    ],
    ids=label,
)
def test_missing_moments_name_the_highest_degree(distribution, highest):
    law = law_of(distribution)
    assert law.scale == pytest.approx(distribution.std(), rel=1e-12)
    assert law.gauss(highest)[1].sum() == pytest.approx(1)
    for count in (highest + 1, 40):
        with pytest.raises(InputError, match=f"highest degree that works is {highest},"):
            law.recurrence(count)


@pytest.mark.parametrize(
    ("distribution", "error", "message"),
    [
        ("normal", InputTypeError, "not str"),
        (cf.Normal, InputTypeError, "the class Normal"),
        (stats.gamma, InputTypeError, "not frozen"),
        (stats.poisson(3), InputError, "discrete"),
        (stats.rv_discrete(values=([0, 1], [0.5, 0.5])), InputError, "discrete"),
        (stats.norm([0, 1]), InputError, "vector-valued"),
        (stats.multivariate_normal([0, 0]), InputError, "vector-valued"),
        (stats.gamma(-1), InputError, "invalid shape"),
        (stats.gamma(np.inf), InputError, "invalid shape"),
        (stats.beta(np.nan, 1), InputError, "invalid shape"),
        (stats.expon(scale=0), InputError, "scale of expon must be positive"),
        (stats.expon(loc=np.nan), InputError, "loc of expon must be finite"),
        (stats.cauchy(), InputError, "no finite variance"),
        (stats.t(2), InputError, "no finite variance"),
        (stats.pareto(2), InputError, "no finite variance"),
        (stats.levy_stable(1.9, 0), InputError, "no finite variance"),
        (stats.lognorm(40), InputError, "no finite variance"),
        (disguised(stats.norm(), (-3, 3)), InputError, "integrates to 0.9973"),
    ],
    ids=label,
)
def test_bad_distributions(distribution, error, message):
    with pytest.raises(error, match=message):
        law_of(distribution)


def through_json(law):
    return law_from_description(json.loads(json.dumps(law.describe(), allow_nan=False)))


def test_scipys_own_are_described_by_name():
    distribution = stats.weibull_min(1.5, loc=2, scale=1e-3)
    law = law_of(distribution)
    assert law.describe() == {
        "kind": "scipy",
        "name": "weibull_min",
        "shapes": [1.5],
        "loc": 2,
        "scale": 1e-3,
    }
    assert through_json(law) is law
    assert stats.kstest(law.sample(np.random.default_rng(0), 5000), distribution.cdf).pvalue > 0.01
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(law)).recurrence(20), law.recurrence(20))


@pytest.mark.parametrize(
    ("own", "exact"),
    [
        (Parabola(a=0, b=1)(loc=5, scale=2), stats.beta(2, 2, loc=5, scale=2)),
        (disguised(stats.gamma(0.5)), stats.gamma(0.5)),
        (disguised(stats.t(9)), stats.t(9)),
        (stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])),) * 2,
    ],
    ids=label,
)
def test_users_own_are_described_by_tables(own, exact):
    law = law_of(own)
    loaded = through_json(law)
    assert loaded.describe() == law.describe()
    for name in ("centre", "scale", "low", "high", "symmetric"):
        assert getattr(loaded, name) == getattr(law, name)
    np.testing.assert_array_equal(loaded.recurrence(4), law.recurrence(4))
    samples = loaded.sample(np.random.default_rng(3), 20_000)
    np.testing.assert_array_equal(samples, law.sample(np.random.default_rng(3), 20_000))
    np.testing.assert_allclose(exact.cdf(samples), np.random.default_rng(3).random(20_000), rtol=0, atol=4e-6)
    with pytest.raises(InputError, match="highest degree"):
        loaded.recurrence(200)


@pytest.mark.parametrize(
    "change",
    [
        {"name": "kstest"},
        {"name": "__class__"},
        {"name": "poisson"},
        {"shapes": [1, 2]},
        {"scale": "1"},
        {"kind": 1},
    ],
)
def test_damaged_names_are_refused(change):
    with pytest.raises(FileFormatError):
        law_from_description(law_of(stats.gamma(2)).describe() | change)


@pytest.mark.parametrize("change", [{"a": [0.0]}, {"quantiles": None}, {"scale": -1}, {"low": 9}])
def test_damaged_tables_are_refused(change):
    with pytest.raises(FileFormatError):
        law_from_description(law_of(Parabola(a=0, b=1)()).describe() | change)


@new_style
def test_random_variable_objects():
    assert law_of(stats.Normal(mu=1, sigma=2)) is law_of(cf.Normal(1, 2))
    assert law_of(stats.Uniform(a=1, b=2)) is law_of(cf.Uniform(1, 2))
    lognormal, exact = law_of(stats.exp(stats.Normal(mu=0, sigma=0.25))), law_of(stats.lognorm(0.25))
    np.testing.assert_allclose(through_json(lognormal).recurrence(30), exact.recurrence(30), 1e-10, 1e-12)
    mixture = stats.Mixture([stats.Normal(mu=0, sigma=1), stats.Normal(mu=30, sigma=0.01)], weights=[0.99, 0.01])
    assert law_of(mixture).scale == pytest.approx(mixture.standard_deviation(), rel=1e-11)
    with pytest.raises(InputError, match="vector-valued"):
        law_of(stats.Normal(mu=[0, 1], sigma=1))


@new_style
@pytest.mark.parametrize(("weight", "place", "width"), [(0.01, 3, 0.001), (0.005, -7, 0.003)])
def test_a_narrow_peak_between_the_first_nodes_is_found(weight, place, width):
    parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=place, sigma=width)]
    law = law_of(stats.Mixture(parts, weights=[1 - weight, weight]))
    assert law.centre == pytest.approx(weight * place, abs=1e-11)
    assert law.scale**2 == pytest.approx((1 - weight) * (1 + weight * place**2) + weight * width**2, rel=1e-11)


def test_a_pole_far_from_zero_keeps_its_mass():
    exact = stats.gamma(0.2, 17.3, 0.3)
    found = law_of(disguised(exact))
    assert (found.centre, found.scale) == pytest.approx((exact.mean(), exact.std()), abs=3e-10)


def test_the_rounding_of_a_density_is_not_refined_for():
    nodes, log_weights = law_of(disguised(stats.norm(1e7, 1))).exponential_rule(3, -1, 1)
    assert len(nodes) < 2000
    assert np.exp(log_weights + nodes).sum() == pytest.approx(math.exp(0.5), rel=1e-8)
