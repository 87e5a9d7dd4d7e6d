"""GSTools' models as covariances, against its own covariances and simple kriging."""

import pickle
import subprocess
import sys

import gstools as gs
import numpy as np
import pytest

import chaosfem as cf
from support.unstructured import moved

SQUARE = cf.Mesh.rectangle(cells=2)
CORNER = np.array([5e5, 5e6, 0])
pytestmark = pytest.mark.filterwarnings("ignore:truncation", "ignore:the prior cannot explain")


@pytest.mark.parametrize(
    ("model", "terms", "tolerance"),
    [
        (gs.Gaussian(dim=2, var=2, len_scale=[600, 300], angles=0.6), 60, 1e-3),
        (gs.Matern(dim=2, var=0.5, len_scale=400, anis=0.7, nu=2.2, nugget=0.1), 60, 1e-3),
        (gs.Matern(dim=2, len_scale=300, nu=25), 40, 1e-3),
        (gs.Exponential(dim=2, len_scale=[2000, 1000], angles=-1, nugget=0.3), 40, 0.08),
        (gs.Rational(dim=2, len_scale=[700, 500], angles=2, nugget=0.05), 40, 2e-3),
        (gs.Gaussian(dim=3, len_scale=[1500, 1000, 800], angles=[0.3, -0.5, 1], nugget=0.01), 30, 4e-3),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_conditioning_agrees_with_the_simple_kriging_of_gstools(model, terms, tolerance):
    corner = CORNER[: model.dim]
    generator = np.random.default_rng(0)
    points, x = (corner + 1000 * generator.random((count, model.dim)) for count in (5, 100))
    values = generator.normal(size=5)
    mesh = moved(SQUARE if model.dim == 2 else cf.Mesh.box(cells=1), 1000, corner)
    field = cf.karhunen_loeve(mesh, model, terms=terms, mean=0.4, observed=(points, values))

    mean, variance = gs.krige.Simple(model, points.T, values, mean=0.4)(x.T)
    ours = pickle.loads(pickle.dumps(field)).at(x)
    np.testing.assert_allclose(ours.mean(), mean, atol=1e-8)
    truncated = variance - model.nugget - ours.variance()
    assert truncated.min() > -tolerance / 10
    assert truncated.mean() < tolerance / 2


def test_a_nugget_is_no_part_of_the_field_and_adds_to_the_noise():
    observed = [(0.3, 0.3), (0.3, 0.3)], [1, 2]
    model = gs.Gaussian(len_scale=0.5, rescale=1, nugget=9)
    field = cf.karhunen_loeve(SQUARE, model, variance_fraction=0.9, observed=observed, noise=4)
    ours = cf.SquaredExponential(1, 0.5 / np.sqrt(2))
    expected = cf.karhunen_loeve(SQUARE, ours, variance_fraction=0.9, observed=observed, noise=5)
    np.testing.assert_allclose(field.eigenvalues, expected.eigenvalues, rtol=1e-9)
    assert field.at((0.3, 0.3)).mean() == pytest.approx(3 / 27)


def test_a_field_keeps_its_model_as_it_was():
    model = gs.Rational(dim=2, len_scale=1)
    field = cf.karhunen_loeve(SQUARE, model, terms=2, observed=((0, 0), 1))
    expected = model.correlation(1.0)
    model.len_scale = 5
    assert field.at((1, 0)).mean() == pytest.approx(expected)


def test_a_turned_field_is_refused_outside_its_domain_in_the_users_coordinates():
    field = cf.karhunen_loeve(SQUARE, gs.Gaussian(dim=2, len_scale=[1, 0.5], angles=1), terms=2)
    with pytest.raises(ValueError, match=r"x = \(3, 0.5\) is outside the mesh"):
        (2 * field).at([(0.5, 0.5), (3, 0.5)])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gs.Gaussian(latlon=True), "latlon=False"),
        (gs.Gaussian(dim=3, len_scale=[1, 2, 3]), "has dim=3, but the mesh is 2D"),
        (gs.Gaussian(dim=1), "has dim=1"),
        (gs.Nugget(dim=2, nugget=1), "no variance but its nugget"),
    ],
)
def test_unfit_models_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        cf.karhunen_loeve(SQUARE, model, terms=2)


def test_the_library_does_not_import_gstools():
    code = (
        "import sys, chaosfem as cf\n"
        "cf.karhunen_loeve(cf.Mesh.rectangle(cells=1), cf.SeparableExponential(1, 1), terms=2)\n"
        "sys.exit('gstools' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
