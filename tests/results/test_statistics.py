"""With T = exp(c · y) constant in space, u = u_0(x) exp(-c · y) is lognormal, and all is known."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from support.manufactured import CELL_TYPES, distorted_mesh
from support.references import SAMPLED_QUANTITIES, sampled_parameters, sampled_problem, stored

SLOPES = np.array([0.4, 0.25, 0.1])
MESH = cf.Mesh.rectangle(cells=4)
U0 = cf.solve(cf.Diffusion(MESH, 1, source=1)).mean()
U = cf.solve(
    cf.Diffusion(MESH, cf.exp(cf.AffineField(0, SLOPES, cf.Normal())), source=1),
    cf.IndexSet.total_degree(3, 8),
    rtol=1e-12,
)
CENTRE = U.at([0.5, 0.5])
LAW = stats.lognorm(np.linalg.norm(SLOPES), scale=U0[12])


def test_mean_and_variance():
    assert (CENTRE.mean(), CENTRE.variance(), CENTRE.std()) == pytest.approx(
        (LAW.mean(), LAW.var(), LAW.std()), rel=1e-7
    )
    np.testing.assert_allclose(U.mean(), U0 * LAW.mean() / U0[12], rtol=1e-8)
    assert isinstance(CENTRE.mean(), float)


def test_sobol_indices():
    total_variance = np.expm1(SLOPES @ SLOPES)
    first, total = np.expm1(SLOPES**2) / total_variance, 1 - np.expm1(SLOPES @ SLOPES - SLOPES**2) / total_variance
    assert CENTRE.sobol().first == pytest.approx(first, rel=1e-6)
    assert CENTRE.sobol().total == pytest.approx(total, rel=1e-6)
    assert U.sobol().total[12] == pytest.approx(total, rel=1e-6)
    assert not U.sobol().first[0].any()


def test_quantiles_and_probabilities():
    levels = np.array([0.01, 0.5, 0.95])
    assert CENTRE.quantile(levels) == pytest.approx(LAW.ppf(levels), rel=3e-3)
    assert CENTRE.probability_above(LAW.ppf(levels)) == pytest.approx(1 - levels, abs=1e-3)
    np.testing.assert_allclose(U.quantile(levels), np.outer(LAW.ppf(levels), U0 / U0[12]), rtol=3e-3)
    assert U.probability_above(LAW.median())[[0, 12]] == pytest.approx([0, 0.5], abs=1e-3)


def test_the_surrogate_and_samples():
    y = np.random.default_rng(0).uniform(-1.5, 1.5, (50, 3))
    np.testing.assert_allclose(U(y), np.outer(np.exp(-y @ SLOPES), U0), rtol=1e-4)
    assert U(y[0]).shape == (25,)
    assert stats.kstest(CENTRE.sample(5000, seed=1), LAW.cdf).pvalue > 0.01
    np.testing.assert_allclose(U.sample(7, seed=2)[:, 12], CENTRE.sample(7, seed=2))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(U))(y), U(y))


def test_chunks_change_nothing(monkeypatch):
    whole = U.quantile(0.9, samples=1000), U.sample(600, seed=0)
    monkeypatch.setattr("chaosfem._results.values._SAMPLES_AT_ONCE", 4000)
    for limit in ("_POLYNOMIALS_AT_ONCE", "_RESULTS_AT_ONCE", "_KEPT_POLYNOMIALS"):
        monkeypatch.setattr(f"chaosfem._results.basis.{limit}", 4000)
    np.testing.assert_allclose(U.quantile(0.9, samples=1000), whole[0], rtol=1e-12)
    np.testing.assert_allclose(U.sample(600, seed=0), whole[1], rtol=1e-12)


def test_statistics_agree_with_sampled_deterministic_solves():
    u = cf.solve(sampled_problem(), cf.IndexSet.total_degree(2, 5))
    y = sampled_parameters()
    for quantity, values in zip(SAMPLED_QUANTITIES, stored("sampled quantities"), strict=True):
        expansion = u.quantity(quantity)
        np.testing.assert_allclose(expansion(y), values, rtol=5e-3)
        assert expansion.quantile(0.75) == pytest.approx(np.quantile(values, 0.75), abs=0.05 * values.std())
        assert expansion.probability_above(np.median(values)) == pytest.approx(0.5, abs=0.015)
        grid = values.reshape(24, 24)
        assert expansion.sobol().first == pytest.approx(
            [grid.mean(axis=k).var() / grid.var() for k in (1, 0)], abs=0.04
        )


def test_a_deterministic_solution_has_statistics_too():
    value = cf.solve(cf.Diffusion(MESH, 1, source=1)).at([0.5, 0.5])
    assert (value.std(), value.quantile(0.9), value([]), value.probability_above(0)) == (0, U0[12], U0[12], 1)
    assert value.sample(3).tolist() == [U0[12]] * 3
    assert value.sobol().first.shape == (0,)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@given(seed=st.integers(0, 100), order=st.sampled_from([1, 2]))
def test_linear_solutions_are_exact_at_any_point(cell_type, seed, order):
    mesh, generator = distorted_mesh(cell_type, 2), np.random.default_rng(seed)
    slope, points = generator.normal(size=mesh.dim), generator.uniform(-0.2, 1.2, (20, mesh.dim)).clip(0, 1)
    u = cf.solve(cf.Diffusion(mesh, 1, dirichlet=lambda x: slope @ x), order=order, rtol=1e-12)
    np.testing.assert_allclose(u.at(points).mean(), points @ slope, atol=1e-9)
    np.testing.assert_allclose(u.mean(), u.nodes @ slope, atol=1e-9)
    assert u.quantity(cf.Average()).mean() == pytest.approx(slope.sum() / 2, abs=1e-9)


def test_bad_input():
    with pytest.raises(ValueError, match=r"\(1.001, 0.5\) \(row 1\) is outside"):
        U.at([[1, 0.5], [1.001, 0.5]])
    for call, cause in [
        (lambda: U.at([0.5, 0.5, 0.5]), "shape"),
        (lambda: U.at([np.nan, 0]), "finite"),
        (lambda: U([1, 2]), r"\(3,\)"),
        (lambda: U.quantile(95), r"\[0, 1\]"),
        (lambda: U.sample(-1), "n must"),
        (lambda: U.sample(10**13), "GB"),
        (lambda: U.quantity(cf.Average("nowhere")), "unknown region"),
        (lambda: U.quantity(cf.Flux("nowhere")), "'left', 'right'"),
        (lambda: U.quantity("left"), "Flux"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
    with pytest.raises(ValueError, match="read-only"):
        U.modes[0, 0] = 1


def test_parameters_outside_their_support_warn():
    u = cf.solve(cf.gallery.unit_square(terms=2), cf.IndexSet.total_degree(2, 1))
    with pytest.warns(cf.Warning, match=r"y\[1\] = 1.5 is outside"):
        u([0, 1.5])


@pytest.mark.parametrize(
    ("distribution", "taken", "far"),
    [
        (cf.Normal(2.7, 0.26), [0.6, 4.8], [0.5, 15]),
        (cf.TruncatedNormal(0, 1, -100, np.inf), [-8, 8], [-20, 20]),
        (stats.gamma(2), [0, 35], [60]),
        (stats.lognorm(0.5), [0, 50], [100]),
    ],
)
def test_parameters_far_out_in_a_tail_warn(distribution, taken, far):
    level = cf.Parameter(distribution, name="k")
    e = cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=1), 1, dirichlet=level), [(0,), (1,)])[0]
    np.testing.assert_allclose(e(np.array(taken)[:, None]), taken, atol=1e-12)
    e(e.sample(100_000, seed=0)[:, None])
    for value in far:
        with pytest.warns(cf.Warning, match=f"k = {value} is far out in a tail.*logarithm"):
            e([[taken[0]], [value]])
