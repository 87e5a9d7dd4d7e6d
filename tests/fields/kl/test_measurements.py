"""Measurements that the prior cannot explain, and measurements outside the mesh."""

import warnings

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._fields.kl import kriging
from chaosfem._fields.kl.prior import Prior
from support.unstructured import cell_rule, moved

SQUARE = cf.Mesh.rectangle(cells=2)
SMOOTH = cf.Matern(0.7, 0.5, 2.5)
POINTS = np.random.default_rng(4).random((12, 2))
pytestmark = pytest.mark.filterwarnings("ignore:truncation")


def draws(covariance, points, noise, count):
    matrix = covariance(points, points) + noise**2 * np.eye(len(points))
    return np.random.default_rng(0).multivariate_normal(np.zeros(len(points)), matrix, count, method="eigh")


VALUES = draws(SMOOTH, POINTS, 0, 1)[0]


def the_warning(points, values, covariance=SMOOTH, **options):
    with pytest.warns(cf.Warning, match="the prior cannot explain") as caught:
        cf.karhunen_loeve(SQUARE, covariance, terms=2, observed=(points, values), **options)
    (message,) = (str(warning.message) for warning in caught if "explain" in str(warning.message))
    return message


@pytest.mark.parametrize("code", [-9999, -99, 1e30])
def test_codes_for_missing_data_are_named_and_their_neighbours_are_not(code):
    values = VALUES.copy()
    values[[3, 8]] = code
    message = the_warning(POINTS, values, noise=0.1)
    assert f"3 ({code:g} at " in message
    assert f"8 ({code:g} at " in message
    assert message.count(" at (") == 2


def test_a_missing_logarithm_of_large_values_is_reported():
    assert "and 7 more" in the_warning(POINTS, 250 * np.exp(VALUES), mean=np.log(250))


def test_a_missing_logarithm_is_reported_though_each_value_alone_is_plausible():
    covariance = cf.Exponential(3, 0.3)
    conductivities = 1e-4 * np.exp(draws(covariance, POINTS, 0, 1)[0])
    assert "together they lie 9.2" in the_warning(POINTS, conductivities, covariance, mean=np.log(1e-4))


def test_a_close_pair_that_throws_the_mean_far_out_is_named_and_noise_mends_it():
    points = np.array([(0.1, 0.9), (0.5, 0.5), (0.501, 0.5), (0.9, 0.1)])
    values = np.array([0, 0.1, 0.3, 0])
    grid = np.random.default_rng(0).random((99, 2))
    assert np.abs(SMOOTH(grid, points) @ np.linalg.solve(SMOOTH(points, points), values)).max() > 20
    message = the_warning(points, values)
    assert "1 (0.1 at (0.5, 0.5))" in message
    assert "2 (0.3 at (0.501, 0.5))" in message
    field = cf.karhunen_loeve(SQUARE, SMOOTH, terms=2, observed=(points, values), noise=0.1)
    assert np.abs(field.at(grid).mean()).max() < 0.5


@pytest.mark.parametrize(
    ("covariance", "count", "noise"),
    [(SMOOTH, 1, 0), (SMOOTH, 40, 0), (cf.Exponential(2, 0.1), 60, 0.5), (cf.SquaredExponential(1, 0.4), 30, 0)],
)
def test_draws_from_the_prior_raise_false_alarms_at_no_more_than_the_stated_rate(covariance, count, noise, monkeypatch):
    points = np.random.default_rng(1).random((count, 2))

    def alarms():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for values in draws(covariance, points, noise, 300):
                kriging.Kriging(
                    Prior(covariance), kriging.Measurements(points, values, values, np.full(count, noise**2))
                )
        return len(caught)

    assert alarms() == 0
    # A rate that 300 draws can measure. The scores are correlated, which makes Bonferroni's limit cautious.
    monkeypatch.setattr(kriging, "_FALSE_ALARMS", 0.2)
    assert 10 <= alarms() <= 70


@pytest.mark.parametrize(
    ("mesh", "covariance", "points"),
    [
        (SQUARE, SMOOTH, [(-0.02, 0.4)]),
        (SQUARE, cf.Matern(1, 0.6, 1.5), [(1.3, 1.1), (0.5, 0.5), (0.2, -1e-4)]),
        (SQUARE, cf.Matern(1, 30, 1.5), [(-25, 0.5), (0.5, 0.5)]),
        (SQUARE, lambda x, y: SMOOTH(x, y), [(1.05, 0.3), (0.5, 0.5)]),
        (cf.Mesh(SQUARE.points[:-1], SQUARE.cells[:-1]), SMOOTH, [(0.6, 0.7), (0.2, 1.01)]),
        (cf.Mesh.box(cells=1), cf.Matern(1, 1, 3.5), [(0.5, 0.4, 1.1)]),
    ],
    ids=["beside", "mixed", "long range", "own", "notch", "above"],
)
def test_measurements_outside_the_mesh_give_the_mean_and_the_modes_of_simple_kriging(mesh, covariance, points):
    points = np.array(points)
    residuals = draws(covariance, points, 0, 1)[0]
    observed = points, residuals + 3 * points[:, 0]
    field = cf.karhunen_loeve(mesh, covariance, terms=4, mean=lambda x: 3 * x[0], observed=observed)
    x, weights = cell_rule(mesh, 19 if mesh.dim == 2 else 13)
    x = x.T
    kriging_weights = np.linalg.solve(covariance(points, points), covariance(points, x))
    np.testing.assert_allclose(field.at(x).mean(), 3 * x[:, 0] + residuals @ kriging_weights, atol=1e-11)
    conditional = covariance(x, x) - covariance(x, points) @ kriging_weights
    expected = np.linalg.eigvalsh(conditional * np.sqrt(np.outer(weights, weights)))[::-1]
    np.testing.assert_allclose(field.eigenvalues, expected[:4], rtol=1e-2)


def test_a_measurement_outside_the_mesh_belongs_to_the_nearest_region():
    mesh = SQUARE.with_regions({"sand": lambda x: x[0] < 0.5, "clay": lambda x: x[0] > 0.5})
    options = {"terms": 2, "mean": {"sand": 2, "clay": 7}, "region": "sand"}
    field = cf.karhunen_loeve(mesh, SMOOTH, observed=((-0.1, 0.5), 3), **options)
    assert field.at((0.1, 0.5)).mean() == pytest.approx(2 + SMOOTH([(0, 0)], [(0.2, 0)])[0, 0] / 0.49)
    with pytest.raises(ValueError, match="outside the region 'sand'"):
        cf.karhunen_loeve(mesh, SMOOTH, observed=((1.1, 0.5), 3), **options)


def test_a_mean_that_ends_with_the_mesh_cannot_be_used_outside_it():
    mean = cf.NodeData(SQUARE, SQUARE.points[:, 0])
    with pytest.raises(ValueError, match=r"\(1.05, 0.5\) is outside the mesh that the data was given on"):
        cf.karhunen_loeve(SQUARE, SMOOTH, terms=2, mean=mean, observed=((1.05, 0.5), 1))


@pytest.mark.parametrize("point", [(5000400, 500300), (500.3, 5000.4), (8.9, 45.1), (1e300, 0)])
def test_a_measurement_in_other_coordinates_is_refused(point):
    mesh = moved(SQUARE, 1000, np.array([5e5, 5e6]))
    with pytest.raises(ValueError, match=r"measurement 1 at .* from \(500000, 5000000\) to .*Check the units"):
        cf.karhunen_loeve(mesh, cf.Exponential(1, 400), terms=2, observed=([(500300, 5000400), point], [0, 0]))


def test_swapped_axes_within_the_range_of_the_covariance_are_reported():
    mesh = cf.Mesh.rectangle((0, 2), (0, 1), cells=1)
    with pytest.warns(cf.Warning, match=r"measurement 1 at \(0.5, 1.6\).*swapped"):
        cf.karhunen_loeve(mesh, SMOOTH, terms=2, observed=([(0.2, 0.3), (0.5, 1.6)], [0, 0]))
