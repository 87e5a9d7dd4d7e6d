"""A field's values at points, and its picture, against the formulas that define it."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import chaosfem as cf
from chaosfem._output.plots import random_fields
from support.pictures import pixels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MESH = cf.Mesh.rectangle(cells=2).with_regions({"sand": lambda x: x[0] < 0.5, "clay": lambda x: x[0] > 0.5})
TILT = cf.AffineField(lambda x: x[1], [lambda x: x[0], 2], [cf.Uniform(1, 3), stats.gamma(4)])
SAND = cf.karhunen_loeve(MESH, cf.SeparableExponential(1, 1), terms=3, mean=5, region="sand")
POINTS = np.array([(0.2, 0.3), (0.9, 0.1), (0.4, 0.8)])


@pytest.fixture(autouse=True)
def off_screen(monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(random_fields, "_PIXELS", 900)
    yield
    pyplot.close("all")


def test_at_gives_the_field_in_its_own_parameters():
    x, y = POINTS.T
    values = TILT.at(POINTS)
    np.testing.assert_allclose(values([1.5, 7]), y + 1.5 * x + 14)
    np.testing.assert_allclose(values.mean(), y + 2 * x + 8)
    np.testing.assert_allclose(values.variance(), x**2 / 3 + 16)
    np.testing.assert_allclose(values.sobol().total[:, 1], 16 / (x**2 / 3 + 16))


def test_at_takes_one_point_or_none_and_a_field_without_parameters():
    assert TILT.at((0.5, 1, 9)).mean() == pytest.approx(10)
    assert TILT.at(np.empty((0, 2))).mean().shape == (0,)
    assert cf.AffineField(3, [], []).at(POINTS).modes.tolist() == [[3]] * 3


def test_at_finds_data_on_its_own_mesh():
    by_cell = cf.CellData(MESH, MESH.points[MESH.cells].mean(axis=1) @ [4, 40])
    by_node = cf.NodeData(MESH, MESH.points[:, 0])
    values = (cf.AffineField(by_cell, [by_node], cf.Normal()) * (lambda x: x[1] > 0.2)).at(POINTS)
    np.testing.assert_allclose(values.modes, [[11, 0.2], [0, 0], [31, 0.4]])


def test_at_needs_a_mesh_to_tell_regions():
    field = cf.Parameter(cf.Normal(0, 1)) * 0 + {"sand": SAND, "clay": 1}
    with pytest.raises(ValueError, match=r"needs a mesh: at\(points, mesh=mesh\)"):
        field.at(POINTS)
    np.testing.assert_allclose(field.at(POINTS, mesh=MESH).mean(), [5, 1, 5])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: TILT.at([1.0]), ValueError, r"points must have shape \(2,\) or \(n, 2\)"),
        (lambda: SAND.at((0.1, 0.1, 0.1)), ValueError, r"shape \(2,\) or \(n, 2\), not \(3,\)"),
        (lambda: SAND.at(POINTS), ValueError, r"\(0.9, 0.1\) is outside the region 'sand'"),
        (lambda: (SAND + 1).at(POINTS), ValueError, r"\(0.9, 0.1\) is outside the region 'sand'"),
        (lambda: TILT.at((2, 2), mesh=MESH), ValueError, "outside the mesh"),
        (lambda: TILT.plot(POINTS), TypeError, "mesh must be a Mesh"),
        (lambda: TILT.plot(MESH, plane=("z", 0)), ValueError, "needs a 3D mesh"),
        (lambda: TILT.plot(cf.Mesh.box(cells=1), plane=("z", 2)), ValueError, "misses the mesh"),
    ],
)
def test_bad_requests_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_picture_shows_the_mean_the_std_and_draws():
    figure = TILT.plot(MESH)
    mean, std, *draws = figure.axes
    x, y, values = pixels(mean)
    np.testing.assert_allclose(values, y + 2 * x + 8)
    np.testing.assert_allclose(pixels(std)[2], np.sqrt(x**2 / 3 + 16))
    slopes = [np.polyfit(x.ravel(), (pixels(ax)[2] - y).ravel(), 1)[0] for ax in draws]
    assert len(set(np.round(slopes, 6))) == 4 and min(slopes) > 1 and max(slopes) < 3
    assert len({ax.images[0].get_clim() for ax in draws}) == 1
    figure.canvas.draw()
    extent, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
    assert page.contains(*extent.min) and page.contains(*extent.max)


def test_a_field_for_a_region_is_drawn_only_there():
    mesh = MESH.with_regions({"most": lambda x: (x[0] < 0.5) | (x[1] < 0.5)})
    field = cf.karhunen_loeve(mesh, cf.Matern(1, 1, 2.5), terms=2, mean=5, region="most")
    x, y, values = pixels((field * (lambda x: 1 + x[0])).plot(mesh.refined()).axes[0])
    np.testing.assert_array_equal(values.mask, (x > 0.501) & (y > 0.501))
    assert np.abs(values - 5 * (1 + x)).max() < 1e-12
    assert SAND.plot(MESH).axes[0].get_xlim() == (0, 0.5)


@pytest.mark.parametrize(
    ("plane", "title", "level"), [(None, "mean at z = 0.5", 1), (("y", 0.2), "mean at y = 0.2", 0)]
)
def test_a_solid_is_drawn_on_a_plane(plane, title, level):
    ax = TILT.plot(cf.Mesh.box(cells=1), plane=plane).axes[0]
    x, up, values = pixels(ax)
    assert ax.get_title() == title
    np.testing.assert_allclose(values, (up if level else 0.2) + 2 * x + 8)
