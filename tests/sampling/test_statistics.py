"""Statistics of draws, their standard errors, and what can be computed from them."""

import pickle

import numpy as np
import pytest
from bench.sampler import coverage
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._fields.draws import REPLICATES
from chaosfem._results.standard_errors import Moments
from support.closed_forms import halves

MESH = halves(cf.Mesh.rectangle(cells=2))
K = cf.lognormal(2, 1, name="k")
HEAD = cf.Parameter(cf.Normal(3, 1), name="head")
PROBLEM = cf.Diffusion(MESH, K, dirichlet={"left": HEAD, "right": 0})
OUTFLOW = cf.Flux("right")


@pytest.fixture(scope="module")
def ensemble():
    return cf.sample(PROBLEM, 4096, sobol=True)


@given(st.integers(3, 70), st.floats(-1e9, 1e9), st.integers(0, 99))
def test_the_jackknife_is_that_of_a_plain_loop(count, offset, seed):
    draws = offset + np.random.default_rng(seed).normal(size=(count, 2))
    used = min(count, REPLICATES)
    rests = [(draws - offset)[np.arange(count) % REPLICATES != left_out] for left_out in range(used)]
    widening = stats.t(used - 1).ppf(stats.norm.cdf(2)) / 2
    moments = Moments(draws)
    for found, statistic in ((moments.error_of_mean(), np.mean), (moments.error_of_std(), np.std)):
        spread = np.std([statistic(rest, axis=0) for rest in rests], axis=0)
        np.testing.assert_allclose(found, widening * np.sqrt(used - 1) * spread, rtol=1e-5)
    if count <= REPLICATES:
        np.testing.assert_allclose(moments.variance(), (draws - offset).var(axis=0, ddof=1), rtol=1e-6)


def test_statistics_of_a_product_of_inputs(ensemble):
    flow = ensemble.quantity(OUTFLOW)
    assert abs(flow.mean() - 6) < 3 * flow.standard_error() < 0.2 * 3 * flow.std() / np.sqrt(4096)
    assert abs(flow.std() - np.sqrt(5 * 10 - 36)) < 3 * flow.standard_error("std")
    middle = ensemble.at((0.5, 0.5))
    exact = stats.norm(1.5, 0.5)
    levels = [0.05, 0.5, 0.99]
    assert (np.abs(middle.quantile(levels) - exact.ppf(levels)) < 3 * middle.standard_error("quantile", levels)).all()
    errors = middle.standard_error("probability_above", [1, 2.5])
    assert (np.abs(middle.probability_above([1, 2.5]) - exact.sf([1, 2.5])) < 3 * errors).all()
    assert flow.covariance(middle) == pytest.approx(1, rel=0.01)


def test_sobol_indices_of_a_product(ensemble):
    indices = ensemble.quantity(OUTFLOW).sobol()
    assert indices.names == ("k", "head")
    np.testing.assert_allclose(indices.first, np.array([9, 4]) / 14, atol=0.05)
    np.testing.assert_allclose(indices.total, np.array([10, 5]) / 14, atol=0.05)
    np.testing.assert_allclose((ensemble.quantity(OUTFLOW) / ensemble.at((0, 0))).sobol().total, [1, 0], atol=0.06)
    with pytest.raises(ValueError, match="sobol=True"):
        cf.sample(PROBLEM, 8).sobol()


@pytest.mark.slow
@pytest.mark.parametrize("case", coverage.CASES)
def test_two_standard_errors_cover_the_truth(case):
    for statistic, share in coverage.coverage(case, {"n": 256}, runs=200).items():
        assert 0.9 <= share <= 0.99, statistic


def test_a_handful_of_draws_warns():
    middle = cf.sample(PROBLEM, 200).at((0.5, 0.5))
    for ask in (
        lambda: middle.quantile(0.99),
        lambda: middle.probability_above(2.7),
        lambda: middle.probability_above(9),
    ):
        with pytest.warns(cf.Warning, match="handful of draws"):
            ask()
    assert middle.quantile(0.95) == pytest.approx(2.32, abs=0.1)


def test_the_error_of_a_std_warns_of_a_tail_that_few_draws_reach():
    normal = cf.sample(PROBLEM, 256).at((0, 0))
    assert cf.apply(np.exp, 0.5 * normal).standard_error("std") > 0
    with pytest.warns(cf.Warning, match="std of exp rests on a handful"):
        cf.apply(np.exp, 3 * normal).standard_error("std")


def test_arithmetic_and_indexing_are_those_of_each_draw(ensemble):
    a = ensemble.at([(0.25, 0), (0.5, 0), (0.75, 1)])
    b = ensemble.quantity(OUTFLOW)
    expected = abs(a.values[:, ::-1] * b.values[:, None] - [1, 2, 3]) ** 0.5 / (2 - -(a.values**2))
    np.testing.assert_allclose((abs(a[::-1] * b - np.arange(1, 4)) ** 0.5 / (2 - -(a**2))).values, expected)
    assert [each.mean() for each in a] == pytest.approx(a.mean())
    np.testing.assert_allclose(a[:, None].covariance(a), np.cov(a.values.T), rtol=1e-3)
    assert (2 * ensemble).at((0.5, 0)).std() == pytest.approx(2 * a[1].std())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(b)).sobol().total, b.sobol().total)
    with pytest.raises(ValueError, match="is nan in draw"):
        (b - 6) ** 0.5


def test_two_designs_combine_draw_by_draw():
    doubled = cf.Diffusion(MESH.refined(), 2 * K, dirichlet={"left": HEAD, "right": 0}, source=cf.Uniform(0, 1e-12))
    ratio = cf.sample(doubled, 20, seed=5).quantity(OUTFLOW) / cf.sample(PROBLEM, 30, seed=5).quantity(OUTFLOW)
    np.testing.assert_allclose(ratio.values, np.full(20, 2))
    with pytest.raises(ValueError, match="different seeds"):
        cf.sample(PROBLEM, 8) - cf.sample(PROBLEM, 8, seed=1)
    with pytest.raises(ValueError, match="different problems"):
        cf.sample(PROBLEM, 8) - cf.sample(cf.Diffusion(MESH, cf.lognormal(2, 1), source=1), 8)


def test_apply_takes_inputs_expansions_and_fields_at_the_draws_of_an_ensemble():
    ensemble = cf.sample(PROBLEM, 40, seed=7)
    u = cf.solve(PROBLEM, cf.IndexSet.total_degree(2, 1))
    flow = ensemble.quantity(OUTFLOW)
    np.testing.assert_allclose(cf.apply(lambda q, k, h: q - k * h, flow, K, u.at((0, 0))).values, 0, atol=1e-7)
    np.testing.assert_allclose((2 * u.quantity(cf.Maximum()) / ensemble.quantity(cf.Maximum())).values, 2, rtol=1e-6)

    field = cf.gaussian_field(MESH, cf.Matern(1, 3, 2.5))
    held = cf.sample(cf.Diffusion(MESH, K, dirichlet=field), 12, seed=3)
    np.testing.assert_allclose(held.at((0, 0.5)).values, (0 * held.at((0, 0)) + field.at((0, 0.5))).values, atol=1e-9)


def test_apply_to_expansions_and_to_a_new_input():
    u = cf.solve(PROBLEM, cf.IndexSet.total_degree(2, 1))
    assert cf.apply(np.square, u.at((0, 0))).mean() == pytest.approx(10, rel=1e-3)
    fails = cf.apply(lambda load, strength: load > strength, u.at((0, 0)), cf.Normal(5, 1))
    assert abs(fails.mean() - stats.norm.sf(2**0.5)) < 3 * fails.standard_error()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda a: a.standard_error("median"), "statistic"),
        (lambda a: a.standard_error("quantile"), "needs an argument"),
        (lambda a: a.standard_error("mean", 0.5), "takes no argument"),
        (lambda a: a.quantile(95), r"lie in \[0, 1\]"),
        (np.mean, "no array"),
        (np.asarray, "no array"),
        (lambda a: cf.apply(np.add, a, cf.lognormal(2, 1, name="k")), "both named 'k'"),
        (lambda a: cf.apply(np.add, K, cf.correlated([K, HEAD], np.eye(2))[0]), "both named 'k'"),
        (lambda a: a[0], "single value"),
        (lambda a: a + K, "use `apply`"),
        (lambda a: cf.apply(np.exp, 1), "at least one result"),
        (lambda a: cf.apply(str, a), "real numbers"),
        (lambda a: cf.apply(lambda value: np.ones(int(value)), abs(a)), "gives the shape"),
        (lambda a: cf.apply(np.add, a, cf.cosine_field(1, terms=2)), "varies in space"),
    ],
)
def test_bad_requests_are_named(ensemble, ask, message):
    with pytest.raises(cf.Error, match=message):
        ask(ensemble.at((0, 0)))
