"""Fields that are conditioned on measurements, against the formulas of simple kriging and Nyström's method."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._fields.kl.prior import covariances
from support.unstructured import cell_rule, moved

SQUARE = cf.Mesh.rectangle(cells=2)
CUBE = cf.Mesh.box(cells=1)
HALVES = SQUARE.with_regions({"sand": lambda x: x[0] < 0.5, "clay": lambda x: x[0] > 0.5})
SMOOTH = cf.Matern(0.7, 0.5, 2.5)
few_terms = pytest.mark.filterwarnings("ignore:truncation")

# Independent values serve as data here, though a smooth field would hardly take them.
pytestmark = pytest.mark.filterwarnings("ignore:the prior cannot explain")


def scattered(count, dim=2, seed=1):
    generator = np.random.default_rng(seed)
    return generator.random((count, dim)), generator.normal(size=count)


WELLS, VALUES = scattered(6)
X = scattered(200, seed=2)[0]


def kriged(covariance, points, residuals, noise, x):
    """The shift of the mean and the covariance matrix at x."""
    among = covariance(points, points) + np.diag(np.broadcast_to(np.square(noise), len(points)))
    weights = np.linalg.solve(among, covariance(points, x))
    return residuals @ weights, covariance(x, x) - covariance(x, points) @ weights


def own_covariance(x, y):
    return np.outer(1 + x[:, 0], 1 + y[:, 0]) * SMOOTH(x, y)


def trend(x):
    return 2 + x[0] - x[1] ** 2


@few_terms
@pytest.mark.parametrize(
    "covariance",
    [
        cf.Exponential(0.7, 0.5),
        cf.Matern(2, (0.8, 0.3), 1.2),
        cf.SquaredExponential(1, 0.3),
        cf.SeparableExponential(1, 0.7),
        own_covariance,
    ],
)
def test_the_mean_is_exact_and_measurements_are_honoured_with_few_terms(covariance):
    field = cf.karhunen_loeve(SQUARE, covariance, terms=3, mean=trend, observed=(WELLS, VALUES))
    shift, _ = kriged(covariance, WELLS, VALUES - trend(WELLS.T), 0, X)
    np.testing.assert_allclose(field.at(X).mean(), trend(X.T) + shift, atol=1e-11)
    np.testing.assert_allclose(field.mean(X.T), trend(X.T) + shift, atol=1e-11)
    np.testing.assert_allclose(field.at(WELLS).mean(), VALUES, atol=1e-12)
    assert field.at(WELLS).std().max() < 1e-12


@pytest.mark.parametrize(
    ("mesh", "covariance", "noise"),
    [
        (SQUARE, SMOOTH, 0),
        (SQUARE, own_covariance, [0, 0.1, 0, 0.5, 1e-4, 3]),
        (cf.Mesh(SQUARE.points[:-1], SQUARE.cells[:-1]), SMOOTH, 0.1),
        (CUBE, cf.Matern(1, (1, 0.8, 2), 3.5), 0),
    ],
    ids=["square", "own", "corner", "cube"],
)
@few_terms
def test_the_eigenvalues_and_the_fraction_are_those_of_the_conditional_covariance(mesh, covariance, noise):
    points, values = scattered(6, mesh.dim)
    points[:, 0] /= 2
    field = cf.karhunen_loeve(mesh, covariance, terms=8, observed=(points, values), noise=noise)
    x, weights = cell_rule(mesh, 19 if mesh.dim == 2 else 15)
    _, matrix = kriged(covariance, points, values, noise, x.T)
    expected = np.linalg.eigvalsh(matrix * np.sqrt(np.outer(weights, weights)))[::-1]
    np.testing.assert_allclose(field.eigenvalues, expected[:8], rtol=1e-2)
    assert field.variance_fraction == pytest.approx(expected[:8].sum() / expected.sum(), rel=3e-3)
    modes = field.at(x.T).modes[:, 1:] / np.sqrt(field.eigenvalues)
    np.testing.assert_allclose(modes.T * weights @ modes, np.eye(8), atol=3e-3)


@few_terms
@pytest.mark.parametrize(("covariance", "tolerance"), [(SMOOTH, 0.003), (cf.Exponential(0.7, 0.5), 0.07)])
def test_the_std_rises_to_the_kriging_std(covariance, tolerance):
    expected = np.sqrt(kriged(covariance, WELLS, VALUES, 0, X)[1].diagonal())
    fields = [cf.karhunen_loeve(SQUARE, covariance, terms=n, observed=(WELLS, VALUES)) for n in (5, 25, 125)]
    shortfalls = np.array([expected - field.at(X).std() for field in fields])
    assert shortfalls.min() > -0.003
    assert (np.diff(shortfalls.mean(axis=1)) < 0).all()
    assert shortfalls[-1].mean() < tolerance


def test_a_fraction_gives_the_fewest_conditional_terms():
    field = cf.karhunen_loeve(SQUARE, SMOOTH, variance_fraction=0.98, observed=(WELLS, VALUES))
    x, weights = cell_rule(SQUARE, 19)
    total = kriged(SMOOTH, WELLS, VALUES, 0, x.T)[1].diagonal() @ weights
    assert field.eigenvalues[:-1].sum() < 0.98 * total <= field.eigenvalues.sum()


@few_terms
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([0.5, 1.5, 2.5]))
def test_the_std_at_a_measurement_is_within_its_noise(seed, count, nu):
    points, values = scattered(count, seed=seed)
    noise = np.random.default_rng(seed).choice([0, 1e-6, 0.01, 0.3], count)
    covariance = cf.Matern(1, 0.5, nu)
    at_points = cf.karhunen_loeve(SQUARE, covariance, terms=10, observed=(points, values), noise=noise).at(points)
    np.testing.assert_allclose(at_points.mean(), kriged(covariance, points, values, noise, points)[0], atol=1e-8)
    assert (at_points.std() <= noise + 1e-11).all()


@few_terms
def test_map_coordinates_and_pickling_change_nothing():
    corner = np.array([5e5, 5e6])
    reference = cf.karhunen_loeve(SQUARE, SMOOTH, terms=8, mean=1, observed=(WELLS, VALUES))
    observed = corner + 1000 * WELLS, VALUES
    field = cf.karhunen_loeve(moved(SQUARE, 1000, corner), cf.Matern(0.7, 500, 2.5), terms=8, mean=1, observed=observed)
    copy = pickle.loads(pickle.dumps(field))
    np.testing.assert_allclose(copy.at(corner + 1000 * X).modes, reference.at(X).modes, atol=1e-7)
    assert copy.at(observed[0]).std().max() < 1e-12
    assert not (copy - field).at(observed[0] + 1).std().max() > 1e-14


@few_terms
def test_repeats_count_once_if_exact_and_average_if_noisy():
    def at_x(points, values, noise):
        return cf.karhunen_loeve(SQUARE, SMOOTH, terms=5, observed=(points, values), noise=noise).at(X).modes

    twice = np.vstack([WELLS, WELLS])
    np.testing.assert_allclose(at_x(twice, np.tile(VALUES, 2), 0), at_x(WELLS, VALUES, 0), atol=1e-6)
    apart = np.concatenate([VALUES - 1, VALUES + 1])
    np.testing.assert_allclose(at_x(twice, apart, 0.2), at_x(WELLS, VALUES, 0.2 / np.sqrt(2)), atol=2e-3)


def test_measurements_that_fix_the_field_leave_no_variance():
    def plane(x, y):
        return 1 + x @ y.T

    field = cf.karhunen_loeve(SQUARE, plane, terms=2, observed=(WELLS, 1 + WELLS @ [2, -3]))
    np.testing.assert_allclose(field.at(X).mean(), 1 + X @ [2, -3], atol=1e-12)
    assert not field.at(X).std().any()
    assert field.eigenvalues.tolist() == [0, 0]


@pytest.mark.parametrize("nu", [0.05, 1, 3.3, 40, np.inf])
def test_tabulated_covariances_agree_with_their_formulas(nu):
    covariance = cf.Matern(2, (0.5, 3), nu)
    points = np.outer(np.append(0, np.geomspace(1e-12, 1e4, 2000)), [0.6, 0.8])
    np.testing.assert_allclose(covariances(covariance, points, points[:1]), covariance(points, points[:1]), atol=1e-12)


@few_terms
def test_a_field_for_a_region_is_that_of_the_region_meshed_alone():
    observed = np.vstack([WELLS * [0.5, 1], (0.5, 0.2)]), np.append(VALUES, 1)
    mean = {"sand": 2, "clay": 7}
    field = cf.karhunen_loeve(HALVES, SMOOTH, terms=5, mean=mean, region="sand", observed=observed, name="k")
    alone = cf.karhunen_loeve(cf.Mesh.rectangle((0, 0.5), cells=1), SMOOTH, terms=5, mean=2, observed=observed)
    np.testing.assert_allclose(field.at(X * [0.5, 1]).modes, alone.at(X * [0.5, 1]).modes, atol=1e-8)

    def solved(sand):
        log_k = cf.AffineField(0, [], []) + {"sand": sand, "clay": 0}
        problem = cf.Diffusion(HALVES.refined(), cf.exp(log_k), source=1)
        return problem, cf.solve(problem, cf.IndexSet.total_degree(5, 1))

    problem, u = solved(field)
    assert problem.parameter_names == tuple(f"k[{m}]" for m in range(5))
    np.testing.assert_allclose(u.modes, solved(alone)[1].modes, atol=1e-8)
    with pytest.raises(ValueError, match=r"outside the region 'sand'.*Use the field only there"):
        cf.Diffusion(HALVES, cf.exp(field))


def test_a_separable_covariance_on_a_region_that_is_a_box_keeps_its_formula():
    covariance = cf.SeparableExponential(1, 1)
    field = cf.karhunen_loeve(HALVES, covariance, terms=4, region="clay")
    alone = cf.karhunen_loeve(cf.Mesh.rectangle((0.5, 1), cells=1), covariance, terms=4)
    np.testing.assert_array_equal(field.eigenvalues, alone.eigenvalues)


def test_lost_variance_between_dense_measurements_is_reported_with_its_place():
    points = 0.05 + 0.08 * np.indices((5, 5)).reshape(2, -1).T + (0.55, 0)
    covariance = cf.Matern(1, 0.5, 1.5)
    with pytest.warns(cf.Warning, match="removed most of the variance.*raise variance_fraction") as caught:
        field = cf.karhunen_loeve(SQUARE, covariance, variance_fraction=0.95, observed=(points, np.zeros(25)))
    place = np.array(re.search(r"near \((.*?), (.*?)\)", str(caught[0].message)).groups(), float)
    assert np.linalg.norm(points - place, axis=1).min() < 0.08
    centre = np.array([[0.72, 0.17]])
    assert field.at(centre).variance() < 0.25 * kriged(covariance, points, np.zeros(25), 0, centre)[1]


def test_without_measurements_a_field_that_is_hardly_random_is_reported_unless_asked_for():
    short = cf.SeparableExponential(1, 0.02)
    with pytest.warns(cf.Warning, match="in 100% of the domain.*raise terms"):
        cf.karhunen_loeve(SQUARE, short, terms=5)
    assert cf.karhunen_loeve(SQUARE, short, variance_fraction=0.01).variance_fraction < 0.02
    with pytest.warns(cf.Warning, match="keeps 28.6% of the variance"):
        cf.karhunen_loeve(SQUARE, cf.Matern(1, 0.2, 1.5), terms=2)


def test_a_quiet_part_that_a_high_fraction_hides_is_reported():
    def fading(x, y):
        return np.exp(-6 * (x[:, :1] + y[:, 0])) * cf.SquaredExponential(1, 0.25)(x, y)

    with pytest.warns(cf.Warning, match=r"near \(0\.9"):
        cf.karhunen_loeve(SQUARE, fading, variance_fraction=0.9)


def with_nugget(x, y):
    return SMOOTH(x, y) + 0.49 * (x[:, None] == y).all(axis=2)


@pytest.mark.parametrize(
    ("mesh", "covariance", "message"),
    [(CUBE, cf.Exponential(1, 0.1), "16 terms keep"), (SQUARE, with_nugget, "50.0% of the variance is a nugget")],
)
def test_a_fraction_that_is_out_of_reach_is_refused_at_once(mesh, covariance, message):
    with pytest.raises(ValueError, match=f"out of reach: {message}"):
        cf.karhunen_loeve(mesh, covariance, variance_fraction=0.9)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"observed": ([(0, 0), (12, 0)], [0, 1])}, ValueError, r"measurement 1 at \(12, 0\) is outside the mesh"),
        ({"observed": ((0.7, 0.5), 1), "region": "sand"}, ValueError, "is outside the region 'sand'"),
        ({"observed": ([(0, 0), (1, 1), (0, 0)], [1, 2, 3])}, ValueError, r"0 and 2 are both at \(0, 0\), but differ"),
        ({"observed": ([(0, 0), (0, 1e-10)], [1, 2])}, ValueError, "cannot be honoured"),
        ({"distribution": cf.Uniform()}, ValueError, "only a normal field"),
        ({"distribution": [cf.Normal(), stats.gamma(4)]}, ValueError, "only a normal field"),
        ({"distribution": cf.Normal(0, 2), "normalize": False}, ValueError, "Leave normalize out"),
        ({"observed": (WELLS.T, VALUES)}, ValueError, r"shape \(n, 2\), one point per row, not \(2, 6\)"),
        ({"observed": (WELLS, VALUES[1:])}, ValueError, r"must have shape \(6,\)"),
        ({"observed": (WELLS, VALUES * np.nan)}, ValueError, "values of observed must be finite"),
        ({"observed": WELLS}, TypeError, "must be a pair"),
        ({"observed": (WELLS, VALUES, 0.1)}, ValueError, "must be a pair"),
        ({"noise": -0.1}, ValueError, "must not be negative"),
        ({"noise": [0.1, 0.2]}, ValueError, "one for each of the 6 measurements"),
        ({"noise": 0.1, "observed": None}, ValueError, "needs observed"),
        ({"region": "rock"}, ValueError, "unknown region 'rock'.*'sand', 'clay'"),
        ({"region": ["sand"]}, TypeError, "region must be a str"),
    ],
)
def test_bad_measurements_are_refused(arguments, error, message):
    with pytest.raises(error, match=message) as caught:
        cf.karhunen_loeve(HALVES, SMOOTH, terms=2, **{"observed": (WELLS, VALUES), **arguments})
    assert isinstance(caught.value, cf.Error)
