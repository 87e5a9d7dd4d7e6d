"""The law of a gaussian_field, against the stated covariance, dense kriging and GSTools."""

import gstools as gs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._fields.gaussian import conditioning, process
from support.unstructured import delaunay_mesh, moved, rotation
from support.whole_fields import as_function, evaluation, held_covariance, kriged, points_in, process_of, semivariances

SQUARE = cf.Mesh.rectangle(cells=24)
CUBE = cf.Mesh.box(cells=8)
MAP = cf.Mesh.rectangle((5e5, 5.03e5), (4e6, 4.002e6), cells=(30, 20), cell_type="triangle")
STRIP = cf.Mesh.rectangle((0, 1e4), (0, 10), cells=(200, 4))
SLAB = cf.Mesh.box((0, 1e3), (0, 1e3), (0, 5), cells=(12, 12, 4))
GRADED = cf.Mesh.grid(*[np.sinh(np.linspace(-5, 5, 31))] * 2)
TURNED = moved(delaunay_mesh(2, 20), 100, 4e6, rotation(2))
ROTATED = gs.Exponential(dim=2, var=2, len_scale=[0.6, 0.2], angles=0.5)
NESTED = gs.Spherical(dim=2, len_scale=0.3) + gs.Exponential(dim=2, len_scale=20)


def zonal(axis):
    """Strata on top of an isotropic field. Points in one stratum feel the spacing, however far apart they are."""
    return lambda a, b: cf.Exponential(1, 0.2)(a, b) + np.exp(-np.abs(a[:, axis, None] - b[:, axis]) / 0.2)


def growing(covariance):
    return lambda a, b: (1 + a[:, :1]) * covariance(a, b) * (1 + b[:, 0])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_holds(mesh, covariance, tolerance):
    """The variance everywhere, and the variogram of points that are three spacings apart, as a share of its top."""
    field = cf.gaussian_field(mesh, covariance)
    points = points_in(mesh, 24)
    held, wanted = held_covariance(field, points), as_function(covariance)(points, points)
    assert held.diagonal() == pytest.approx(wanted.diagonal(), rel=1e-3, abs=0)
    t = process_of(field).grid_coordinates(points.T)
    apart = np.abs(t[:, None] - t).max(axis=-1) > min(3, t.max() / 4)
    assert np.abs(semivariances(held - wanted))[apart].max() < tolerance * semivariances(wanted).max()


@pytest.mark.parametrize(
    ("mesh", "covariance", "tolerance"),
    [
        (SQUARE, cf.Exponential(1.5, 0.2), 0.03),
        (SQUARE, cf.Exponential(1e-40, 1000), 0.03),
        (SQUARE, cf.Matern(1e40, 0.2, 1.5), 0.004),
        (SQUARE, cf.SquaredExponential(1, (0.1, 30)), 0.002),
        (SQUARE, cf.SeparableExponential(1, (0.5, 2)), 0.03),
        (SQUARE, ROTATED, 0.03),
        (SQUARE, NESTED, 0.03),
        (SQUARE, zonal(0), 0.05),
        (SQUARE, zonal(1), 0.05),
        (MAP, gs.Spherical(dim=2, len_scale=[900, 400], angles=0.4), 0.03),
        (CUBE, cf.Matern(1, (1, 0.5, 0.3), 2.5), 0.004),
        slow(SQUARE, cf.Exponential(1, 0.01), 0.03),
        slow(SQUARE, cf.Matern(1, 1, 0.2), 0.08),
        slow(SQUARE, as_function(ROTATED), 0.03),
        slow(SQUARE, gs.JBessel(dim=2, len_scale=0.2), 0.002),
        slow(SQUARE, gs.Spherical(dim=2, len_scale=10), 0.03),
        slow(SQUARE, growing(cf.Matern(1, 0.5, 2.5)), 0.004),
        slow(STRIP, cf.Exponential(1, (200, 5)), 0.03),
        slow(GRADED, cf.Matern(1, 30, 1.5), 0.004),
        slow(TURNED, cf.Matern(1, (50, 20), 1.5), 0.004),
        slow(SLAB, gs.Spherical(dim=3, len_scale=[700, 400, 3], angles=0.5), 0.03),
        slow(CUBE, gs.Exponential(dim=3, len_scale=[1, 0.5, 0.3], angles=[0.7, 0.2, 0.3]), 0.03),
        slow(CUBE, zonal(2), 0.08),
    ],
)
def test_the_grid_holds_the_stated_covariance(mesh, covariance, tolerance):
    assert_holds(mesh, covariance, tolerance)


@settings(max_examples=6)
@given(st.floats(-1, 3), st.floats(-0.5, 0.5), st.floats(1.5, 6), st.floats(-6, 6))
def test_any_smooth_matern_is_held_in_any_units(length, ratio, nu, unit):
    lengths = 10**unit * 10**length * np.array([1, 10**ratio])
    assert_holds(moved(SQUARE, 10**unit), cf.Matern(2, tuple(lengths), nu), 0.01)


def test_the_error_falls_with_the_spacing():
    covariance = cf.Exponential(1, 0.2)
    points = 0.5 + 0.2 * points_in(SQUARE, 16)
    fields = [cf.gaussian_field(SQUARE, covariance, spacing=spacing) for spacing in (0.05, 0.01)]
    coarse, fine = (np.abs(held_covariance(field, points) - covariance(points, points)).max() for field in fields)
    assert fine < coarse / 3


class Units:
    """Stands for all random numbers of a draw. Each lane has a single one among zeros."""

    def __init__(self, first, lanes):
        self.first, self.lanes, self.used = first, lanes, 0

    def standard_normal(self, shape):
        rows = np.eye(shape[0], self.lanes, self.used - self.first)
        self.used += shape[0]
        return rows


@pytest.mark.parametrize("stored", [0, 100])
@pytest.mark.parametrize("covariance", [cf.Exponential(2, 0.5), NESTED])
def test_a_draw_is_a_linear_map_with_the_held_covariance(monkeypatch, covariance, stored):
    monkeypatch.setattr(conditioning, "_STORED_MEASUREMENTS", stored)
    monkeypatch.setattr(process, "_white_noise", lambda units, rows: units.standard_normal((rows, units.lanes)))
    observed = [(0.2, 0.3), (0.7, 0.6)], [1, -1]
    field = cf.gaussian_field(SQUARE, covariance, observed=observed, noise=[0, 0.5], spacing=0.1)
    points, inner = points_in(SQUARE, 8), process_of(field)
    columns = []
    for first in range(0, inner.leading + sum(part.size for part in inner.parts) + 2, 256):
        units = Units(first, 256)
        coefficients = inner.draw(units.standard_normal((inner.leading, 256)), units)
        columns.append(evaluation(field, points) @ coefficients.reshape(-1, 256))
    root = np.hstack(columns)
    assert root @ root.T == pytest.approx(held_covariance(field, points), abs=1e-9)


def test_draws_are_normal_with_the_stated_moments():
    covariance = cf.Matern(2, 0.3, 1.5)
    points = points_in(SQUARE, 6)
    drawn = cf.gaussian_field(SQUARE, covariance, mean=lambda x: 5 + x[0]).at(points, samples=2048)
    assert (np.abs(drawn.mean() - 5 - points[:, 0]) < 4 * drawn.standard_error()).all()
    assert (np.abs(drawn.std() - 2) < 4 * drawn.standard_error("std")).all()
    whitened = np.linalg.solve(np.linalg.cholesky(covariance(points, points)), (drawn.values - 5 - points[:, 0]).T)
    assert np.cov(whitened) == pytest.approx(np.eye(6), abs=4 * (2 / 2048) ** 0.5)
    assert stats.kstest(whitened.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("mesh", "covariance", "count", "noise"),
    [
        (SQUARE, cf.Exponential(1.5, 0.3), 8, 0),
        (SQUARE, cf.SquaredExponential(1e-20, 0.2), 12, 1e-21),
        (MAP, cf.Matern(1, (800, 400), 1.5), 15, np.linspace(0, 0.5, 15)),
        slow(SQUARE, cf.Matern(1, 0.2, 1.5), 300, 0.1),
        slow(SQUARE, cf.Exponential(1, 100), 20, 0),
        slow(SQUARE, NESTED, 20, 0),
        slow(CUBE, cf.Exponential(1, 0.4), 20, 0.1),
    ],
)
def test_measurements_give_the_kriging_mean_and_variance(mesh, covariance, count, noise):
    measured, points = points_in(mesh, count, 1), points_in(mesh, 40)
    prior = as_function(covariance)(measured, measured)
    std = prior[0, 0] ** 0.5
    root = np.linalg.cholesky(prior + np.square(noise) * np.eye(count))
    values = root @ np.random.default_rng(0).standard_normal(count)
    field = cf.gaussian_field(mesh, covariance, mean=3 * std, observed=(measured, 3 * std + values), noise=noise)
    mean, wanted = kriged(covariance, measured, values, noise, points)
    assert field.mean(points.T) / std == pytest.approx(3 + mean / std, abs=1e-8)
    misses = (held_covariance(field, points) - wanted).diagonal()
    assert np.abs(misses).mean() < 0.04 * wanted.diagonal().mean()


def test_kriging_agrees_with_gstools():
    model = gs.Matern(dim=2, var=2, len_scale=[0.3, 0.15], angles=0.5, nu=1.5, nugget=0.1)
    measured, points = points_in(SQUARE, 10, 1), points_in(SQUARE, 16)
    values = 4 + np.sin(5 * measured[:, 0])
    mean, variance = gs.krige.Simple(model, measured.T, values, mean=4, exact=False)(points.T)
    drawn = cf.gaussian_field(SQUARE, model, mean=4, observed=(measured, values)).at(points)
    assert (np.abs(drawn.mean() - mean) < 4 * drawn.standard_error()).all()
    assert (np.abs(drawn.std() - np.sqrt(variance - 0.1)) < 4 * drawn.standard_error("std")).all()


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-5, 1e-2])
def test_every_draw_meets_exact_measurements_however_close(gap):
    measured = np.array([(0.3, 0.4), (0.3 + gap, 0.4), (0.8, 0.7)])
    values = np.array([1, 1 + gap, -1])
    field = cf.gaussian_field(SQUARE, cf.Matern(1, 0.3, 1.5), observed=(measured, values))
    assert field.at(measured, samples=8).values == pytest.approx(np.tile(values, (8, 1)), abs=1e-6)


def test_a_spacing_that_is_too_coarse_for_the_measurements_warns():
    observed = points_in(SQUARE, 60), np.zeros(60)
    with pytest.warns(cf.Warning, match="off the kriging variance.*smaller spacing="):
        cf.gaussian_field(SQUARE, cf.Exponential(1, 0.3), observed=observed, spacing=0.1)


@pytest.mark.slow
def test_a_varying_std_on_a_short_covariance_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr("chaosfem._fields.gaussian.split._COARSE_POINTS", (300,))
    with pytest.raises(ValueError, match=r"not stationary.*multiply a stationary field by a function of x"):
        cf.gaussian_field(SQUARE, growing(cf.Exponential(1, 0.02)))


def tent(a, b):
    return np.maximum(1 - np.linalg.norm(a[:, None] - b, axis=-1) / 0.3, 0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"covariance": cf.Exponential}, TypeError, "covariance must be an object"),
        ({"covariance": tent}, ValueError, "not positive semi-definite"),
        ({"covariance": lambda a, b: np.zeros((len(a), len(b)))}, ValueError, "zero throughout"),
        ({"covariance": cf.Exponential(1, (1, 1, 1))}, ValueError, "one per axis"),
        ({"spacing": 1e-6}, MemoryError, "grid of .* Give a larger spacing="),
        ({"spacing": 0}, ValueError, "spacing must be positive"),
        ({"spacing": np.nan}, ValueError, "spacing must be finite"),
        ({"spacing": [1, 2, 3]}, ValueError, "one for each of the 2 axes"),
        ({"noise": 0.1}, ValueError, "needs observed"),
        ({"observed": ([(0.5, 0.5)], [1]), "noise": -1}, ValueError, "must not be negative"),
        ({"observed": ([(0.5, 0.5)], [np.nan])}, ValueError, "must be finite"),
        ({"observed": ([(0.5, 0.5)] * 2, [1, 2])}, ValueError, "but differ"),
        ({"observed": ([(500, 0.5)], [1])}, ValueError, "Check the units"),
        ({"region": "sand"}, ValueError, "unknown region"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        cf.gaussian_field(SQUARE, **{"covariance": cf.Exponential(1, 0.3), **arguments})
