import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import chaosfem as cf
from chaosfem._base.errors import FileFormatError, InputError, InputTypeError
from chaosfem._chaos.laws.lookup import law_from_description, law_of

INF = math.inf
DISTRIBUTIONS = [
    cf.Uniform(),
    cf.Uniform(1e-6, 2e-6),
    cf.Normal(),
    cf.Normal(10, 0.1),
    cf.TruncatedNormal(),
    cf.TruncatedNormal(3, 2, -1, 20),
    cf.TruncatedNormal(0, 1, 0, INF),
    cf.TruncatedNormal(0, 1, -INF, -30),
    cf.TruncatedNormal(0, 1, 8, 9),
    cf.TruncatedNormal(0, 1, 1, 1 + 1e-3),
    cf.TruncatedNormal(0, 1e-6, -1, 1),
]


def brute_force(distribution):
    """Return y and log weights from 20-point Gauss-Legendre rules on 400 panels."""
    law = law_of(distribution)
    low, high = max(law.low, law.centre - 700 * law.scale), min(law.high, law.centre + 700 * law.scale)
    if not isinstance(distribution, cf.Uniform):
        low = max(low, distribution.mean - 60 * distribution.std)
        high = min(high, distribution.mean + 60 * distribution.std)
    edges = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 401))) / 2
    nodes, weights = special.roots_legendre(20)
    y = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    log_weights = np.log(np.diff(edges)[:, None] * weights).ravel()
    if not isinstance(distribution, cf.Uniform):
        log_weights += stats.norm.logpdf(y, distribution.mean, distribution.std)
    return y, log_weights - special.logsumexp(log_weights)


def gram(law, degree, nodes, log_weights):
    values = law.polynomials(degree, nodes) * np.exp(log_weights / 2)
    return values @ values.T


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=repr)
def test_polynomials_are_orthonormal_to_degree_85(distribution):
    law, (y, log_weights) = law_of(distribution), brute_force(distribution)
    for degree in (10, 40, 85):
        found = gram(law, degree, (y - law.centre) / law.scale, log_weights)
        np.testing.assert_allclose(found, np.eye(degree + 1), atol=2e-10)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=repr)
@pytest.mark.parametrize(("degree", "lowest", "highest"), [(0, 0, 0), (3, -0.5, 0.1), (12, -0.8, 6), (40, 0.3, 2)])
def test_exponential_rule_matches_brute_force(distribution, degree, lowest, highest):
    law, (y, log_weights) = law_of(distribution), brute_force(distribution)
    xi = (y - law.centre) / law.scale
    nodes, rule = law.exponential_rule(degree, lowest, highest)
    for s in np.linspace(lowest, highest, 3):
        exact = gram(law, degree, xi, log_weights + s * xi)
        sizes = np.sqrt(np.diag(exact))
        found = gram(law, degree, nodes, rule + s * nodes)
        assert np.abs((found - exact) / np.outer(sizes, sizes)).max() < 1e-10


def test_classical_polynomials_and_rules():
    x, k = np.linspace(-1, 1, 7), np.arange(41)[:, None]
    uniform, normal = law_of(cf.Uniform(1e-6, 2e-6)), law_of(cf.Normal(10, 0.1))
    legendre = special.eval_legendre(k, x) * np.sqrt(2 * k + 1)
    np.testing.assert_allclose(uniform.polynomials(40, math.sqrt(3) * x), legendre, atol=1e-12)
    hermite = special.eval_hermitenorm(k, 5 * x) / np.sqrt(special.factorial(k))
    np.testing.assert_allclose(normal.polynomials(40, 5 * x), hermite, atol=1e-11)
    nodes, weights = special.roots_hermitenorm(85)
    np.testing.assert_allclose(normal.gauss(85)[0], nodes, atol=1e-13)
    np.testing.assert_allclose(normal.gauss(85)[1], weights / weights.sum(), rtol=1e-10)


def test_gauss_weights_that_underflow_stay_positive():
    nodes, weights = law_of(cf.Normal()).gauss(800)
    assert (weights > 0).all()
    assert weights @ nodes**4 == pytest.approx(3, rel=1e-12)


def test_limits_of_the_truncated_normal():
    k = np.arange(200.0)
    a, b = law_of(cf.TruncatedNormal(0, 1, 1e9, INF)).recurrence(200)
    np.testing.assert_allclose([a, b], [2 * k, k + 1], atol=1e-9)
    np.testing.assert_allclose(law_of(cf.TruncatedNormal(0, 1, -INF, INF)).recurrence(200)[1], np.sqrt(k + 1))
    for low, high in [(1, 1 + 2**-44), (-1e-200, 1e-200)]:
        law, flat = law_of(cf.TruncatedNormal(0, 1, low, high)), law_of(cf.Uniform(low, high))
        np.testing.assert_allclose(law.recurrence(41), flat.recurrence(41), atol=1e-11)
        assert law.scale == pytest.approx(flat.scale, rel=1e-12, abs=0)
        assert law.sample(np.random.default_rng(0), 100).max() > law.centre + law.scale


def test_hermite_triple_products():
    found, f = law_of(cf.Normal(10, 0.1)).triple_products(12, 10, 22), math.factorial
    for i, j, k in np.ndindex(found.shape):
        half, odd = divmod(i + j + k, 2)
        exact = 0.0
        if not odd and half >= max(i, j, k):
            exact = math.sqrt(f(i) * f(j) * f(k)) / (f(half - i) * f(half - j) * f(half - k))
        assert found[i, j, k] == pytest.approx(exact, rel=1e-11, abs=1e-10)


@pytest.mark.parametrize("distribution", [cf.Uniform(1e-6, 2e-6), cf.TruncatedNormal(0, 1, 0, INF)], ids=repr)
def test_triple_products_match_brute_force(distribution):
    law, (y, log_weights) = law_of(distribution), brute_force(distribution)
    p = law.polynomials(9, (y - law.centre) / law.scale)
    exact = np.einsum("iq,jq,kq,q->ijk", p[:6], p[:5], p, np.exp(log_weights))
    np.testing.assert_allclose(law.triple_products(5, 4, 9), exact, rtol=1e-10, atol=1e-10)


@given(st.floats(-6, 6), st.floats(0.1, 8))
def test_truncated_moments_match_scipy(low, width):
    law, exact = law_of(cf.TruncatedNormal(0, 1, low, low + width)), stats.truncnorm(low, low + width)
    assert law.centre == pytest.approx(exact.mean(), abs=1e-10)
    assert law.scale == pytest.approx(exact.std(), rel=1e-7)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=repr)
def test_samples_have_the_mean_and_variance(distribution):
    law = law_of(distribution)
    y = law.sample(np.random.default_rng(1), 10_000)
    assert law.low <= y.min() < y.max() <= law.high
    assert abs(y.mean() - law.centre) < 0.04 * law.scale
    assert y.std() == pytest.approx(law.scale, rel=0.05, abs=0)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=repr)
def test_description_is_strict_json_and_returns_the_same_law(distribution):
    law = law_of(distribution)
    assert law_from_description(json.loads(json.dumps(law.describe(), allow_nan=False))) is law
    assert law_of(pickle.loads(pickle.dumps(distribution))) is law


@pytest.mark.parametrize(
    "description",
    [
        {},
        [],
        {"kind": "Normal"},
        {"kind": "Normal", "mean": None, "std": 1},
        {"kind": "Uniform", "low": 2, "high": 1},
    ],
)
def test_damaged_descriptions_are_refused(description):
    with pytest.raises(FileFormatError):
        law_from_description(description)


@pytest.mark.parametrize("distribution", [cf.Uniform(), cf.Normal(), cf.TruncatedNormal(0, 1, 0, INF)], ids=repr)
def test_absurd_slopes_are_refused_at_once(distribution):
    with pytest.raises(InputError, match="overflows"):
        law_of(distribution).exponential_rule(3, -1e9, 1e9)


@pytest.mark.parametrize(
    ("kind", "arguments", "error", "message"),
    [
        (cf.Uniform, (1, 1), InputError, "below high"),
        (cf.Uniform, (0, INF), InputError, "high must be finite"),
        (cf.Normal, (0, 0), InputError, "std must be positive"),
        (cf.Normal, ("0", 1), InputTypeError, "mean must be a number"),
        (cf.TruncatedNormal, (0, 1, math.nan, 1), InputError, "low must be finite"),
        (cf.TruncatedNormal, (0, 1, INF, INF), InputError, "below high"),
    ],
)
def test_bad_arguments(kind, arguments, error, message):
    with pytest.raises(error, match=message):
        kind(*arguments)


@pytest.mark.parametrize(("given", "advice"), [({"low": 0.01}, "high=math.inf"), ({"high": 2}, "low=-math.inf")])
def test_one_limit_alone_warns_of_the_other(given, advice):
    with pytest.warns(cf.Warning, match=f"one limit only.*{advice}"):
        distribution = cf.TruncatedNormal(0.9, 0.2, **given)
    assert distribution == cf.TruncatedNormal(0.9, 0.2, **{"low": -1, "high": 1} | given)


def test_one_limit_beyond_the_default_of_the_other_is_explained():
    with pytest.raises(InputError, match="one limit only, so high is 1"):
        cf.TruncatedNormal(5, 1, low=2)
