"""With T = exp(c · y) constant in space, u = u_0(x) exp(-c · y) is lognormal, and all is known."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._results.values import Values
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


@settings(max_examples=12, derandomize=True, deadline=None)
@given(seed=st.integers(0, 99), roughness=st.sampled_from([0, 0.01, 1]), scale=st.sampled_from([1e-170, 1e-9, 1e9]))
def test_patches_agree_with_numpy_on_the_whole_sample(seed, roughness, scale):
    generator = np.random.default_rng(seed)
    basis = unwrap(cf.solve(cf.gallery.unit_square(terms=3, cells=1), cf.IndexSet.total_degree(3, 3))).basis
    along = generator.random((1100, 1)) ** np.arange(3)
    modes = along @ generator.normal(size=(3, 20)) + roughness * generator.normal(size=(1100, 20))
    modes[:9, 1:] = 0
    modes[9] = np.nan
    values = Values(scale * modes, basis)
    drawn = basis.sampler(4096, is_reused=False)(modes)
    stds = drawn[10:].std(axis=1)

    levels = np.append([0, 1], generator.random(seed % 5))
    found = values.quantile(levels, 4096) / scale
    expected = np.quantile(drawn, levels, axis=1)
    np.testing.assert_allclose(found[:, :10], expected[:, :10])
    assert np.abs((found - expected)[:, 10:] / stds).max() < 1e-4

    limits = generator.normal(size=1100) * 10.0 ** generator.integers(-1, 2)
    shares = np.where(np.isnan(modes[:, 0]), np.nan, (drawn > limits[:, None]).mean(axis=1))
    np.testing.assert_allclose(values.probability_above(scale * limits, 4096), shares, atol=2.5 / 4096)


def test_quantiles_of_a_map_match_the_closed_form():
    points = np.random.default_rng(0).uniform(0.01, 0.99, (2000, 2))
    values = U.at(points)
    sizes = values.mean() / LAW.mean()
    np.testing.assert_allclose(values.quantile([0.05, 0.95]), np.outer(LAW.ppf([0.05, 0.95]), sizes), rtol=3e-3)
    np.testing.assert_allclose(values.probability_above(0.05), LAW.sf(0.05 / sizes), atol=1e-3)


@pytest.mark.filterwarnings("ignore:a quantile")
@pytest.mark.parametrize("count", [1, 100, 2100])
def test_quantiles_of_draws_are_those_of_numpy(count):
    ensemble = cf.sample(cf.gallery.unit_square(terms=2, cells=3), count)
    for levels in ([], [0, 0.3, 0.3001, 1], np.linspace(0, 1, 12)):
        np.testing.assert_allclose(ensemble.quantile(levels), np.quantile(ensemble.values, levels, axis=0), rtol=1e-14)


def results_with_a_gap():
    """On an L, which lacks the quarter below and left of the origin."""
    problem = cf.gallery.l_shape(terms=2)
    checked = cf.adapt(problem, rtol=0.1).solution
    coarse = cf.solve(problem, cf.IndexSet.total_degree(2, 1))
    source = cf.Parameter(cf.Uniform(1, 2))
    timed = cf.Diffusion(problem.mesh, 1, source=source, storage=1, initial=0)
    yield from (
        checked,
        checked + coarse,
        cf.solve(problem, [(0, 0)]),
        cf.sample(problem, 64),
        2 * cf.sample(problem, 64),
    )
    yield from (cf.solve(timed, [(0,), (1,)], times=[0.1, 1]), cf.sample(timed, 64, times=[0.1, 1]))


@pytest.mark.filterwarnings("ignore::chaosfem.Warning")
def test_points_outside_are_nan_and_leave_the_others_alone():
    points = np.array([[0.5, 0.4], [-0.5, -0.5], [-0.3, 0.6], [1e300, 0]])
    for u in results_with_a_gap():
        statistics = [
            lambda e: e.mean(),
            lambda e: e.std(),
            lambda e: e.quantile([0.2, 0.7]),
            lambda e: e.probability_above(0.1),
            lambda e: np.moveaxis(e.sobol().total, -1, 0),
        ]
        if isinstance(u, cf.Samples):
            statistics += [lambda e: e.values, lambda e: e.standard_error(), lambda e: e.standard_error("std")]
            statistics += [lambda e, k=k: e.standard_error(k, 0.2) for k in ("quantile", "probability_above")]
        else:
            statistics += [lambda e: np.moveaxis(e.modes, -1, 0), lambda e: e.sample(3, 0), lambda e: (1 - e).std()]
        mixed, inside = u.at(points, outside="nan"), u.at(points[::2])
        single, none = u.at(points[1], outside="nan"), u.at(points[1::2], outside="nan")
        for statistic in statistics:
            found = statistic(mixed)
            np.testing.assert_allclose(found[..., ::2], statistic(inside), rtol=1e-9, atol=1e-15)
            assert all(np.isnan(each).all() for each in (found[..., 1::2], statistic(single), statistic(none)))
        with pytest.raises(ValueError, match="outside the mesh"):
            u.at(points)
        with pytest.raises(ValueError, match="outside must be one of 'error', 'nan'"):
            u.at(points, outside=np.nan)
