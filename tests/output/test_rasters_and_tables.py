"""GeoTIFF and CSV files, read back with rasterio, pandas and csv, hold closed forms at the right places."""

import csv
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._output import raster, table

EAST, NORTH = 500_003.0, 5_600_007.0
Z95 = stats.norm.ppf(0.95)


def mean_at(x):
    return 100 + 0.01 * (x[0] - EAST) - 0.03 * (x[1] - NORTH)


def std_at(x):
    return 1e-6 * (1 + (x[1] - NORTH) / 100)


ACTIVE = np.ones((3, 3), bool)
ACTIVE[1, 1] = False
HOLED = cf.Mesh.grid(EAST + np.array([0, 100, 200, 400]), NORTH + np.array([0, 50, 100, 200]), active=ACTIVE)
PROBLEM = cf.Diffusion(HOLED, 1, dirichlet=cf.AffineField(mean_at, [std_at], cf.Normal()))
U = cf.solve(PROBLEM, [(0,), (1,)])
ENSEMBLE = cf.sample(PROBLEM, 256)
# u = y t everywhere, for y uniform on (1, 3).
WARMING = cf.Diffusion(
    cf.Mesh.rectangle(cells=1), 1, source=cf.Parameter(cf.Uniform(1, 3)), dirichlet=None, storage=1, initial=0
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_raster(path="u.tif"):
    """The bands by name, the pixels' centres and the profile."""
    with rasterio.open(path) as file:
        rows, columns = np.indices(file.shape)
        centres = np.reshape(file.xy(rows.ravel(), columns.ravel()), (2, *file.shape))
        return dict(zip(file.descriptions, file.read(masked=True), strict=True)), centres, file.profile


def read_table(path="u.csv"):
    """Not every version of pandas parses numbers exactly by itself."""
    return pd.read_csv(path, converters=dict.fromkeys(["x", "y", "mean", "std", "q0.9"], float))


@pytest.mark.parametrize(("result", "tolerance"), [(U, 1e-3), (ENSEMBLE, 0.1)], ids=["solution", "ensemble"])
def test_a_raster_in_map_coordinates_with_a_hole(result, tolerance, monkeypatch):
    monkeypatch.setattr(raster, "_PIXELS_AT_ONCE", 2000)
    result.write("u.tif", cell_size=5, crs="EPSG:32633", quantiles=[0.05, 0.95, 0.05])
    bands, (x, y), profile = read_raster()
    assert list(bands) == ["mean", "std", "q0.05", "q0.95"]
    assert profile["crs"].to_epsg() == 32633
    assert profile["transform"][:6] == (5, 0, 500_000, 0, -5, 5_600_210)
    in_box = (abs(x - EAST - 200) < 200) & (abs(y - NORTH - 100) < 100)
    in_hole = (abs(x - EAST - 150) < 50) & (abs(y - NORTH - 75) < 25)
    for name, score in {"mean": 0, "q0.05": -Z95, "q0.95": Z95}.items():
        np.testing.assert_array_equal(bands[name].mask, ~in_box | in_hole)
        assert abs((bands[name] - mean_at((x, y))) / std_at((x, y)) - score).max() < tolerance
    assert abs(bands["std"] / std_at((x, y)) - 1).max() < tolerance


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    corner=st.tuples(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4)),
    sides=st.tuples(st.floats(1, 9), st.floats(1, 9)),
    size=st.floats(0.2, 0.9),
    unit=st.sampled_from([1e-4, 1, 1e3]),
)
def test_pixels_cover_any_box_and_hold_the_values_at_their_centres(tmp_path_factory, corner, sides, size, unit):
    path = tmp_path_factory.mktemp("raster") / "u.TIFF"
    low = unit * np.array(corner)
    high = low + unit * np.array(sides)

    def plane(x):
        return (x[0] - low[0] + 3 * (x[1] - low[1])) / unit

    mesh = cf.Mesh.rectangle(*zip(low, high, strict=True), cells=1, cell_type="triangle")
    cf.solve(cf.Diffusion(mesh, 1, dirichlet=plane)).write(path, cell_size=size * unit)
    bands, centres, _ = read_raster(path)
    assert abs(bands["mean"] - plane(centres)).max() < 1e-8
    inside = centres[:, ~bands["mean"].mask]
    for gaps in (inside.min(axis=1) - low, high - inside.max(axis=1)):
        assert (abs(gaps / (size * unit) - 0.5) < 0.5 + 1e-6).all()


def test_the_default_cell_size_is_round():
    (U - 100).write("u.tif")
    bands, centres, profile = read_raster()
    assert (profile["transform"].a, profile["width"], profile["height"], profile["crs"]) == (1, 400, 200, None)
    assert abs(bands["mean"] + 100 - mean_at(centres)).max() < 1e-9


def test_a_solid_gives_its_top_or_a_slice():
    def solved(mesh):
        return cf.solve(cf.Diffusion(mesh, 1, dirichlet=lambda x: x[0] + 10 * x[1] + 100 * x[2]))

    box = cf.Mesh.box(z=(-1, 0.3), cells=2, cell_type="tetra")
    for plane, exact in [(None, lambda a, b: a + 10 * b + 30), (("y", 0.5), lambda a, b: a + 5 + 100 * b)]:
        solved(box).write("u.tif", cell_size=0.1, plane=plane)
        bands, centres, _ = read_raster()
        np.testing.assert_allclose(bands["mean"].filled(np.nan), exact(*centres), atol=1e-5)
    with pytest.raises(ValueError, match="vertical slice is no map"):
        solved(box).write("u.tif", plane=("y", 0.5), crs=32633)


def elevation_of(mesh):
    return cf.solve(cf.Diffusion(mesh, 1, dirichlet=lambda x: x[2]), rtol=1e-12)


@pytest.mark.parametrize("cell_type", ["quad", "triangle"])
def test_a_map_of_layers_follows_the_land(cell_type, monkeypatch):
    monkeypatch.setattr(raster, "_PIXELS_AT_ONCE", 97)
    plan = cf.Mesh.rectangle((EAST, EAST + 400), (NORTH, NORTH + 200), cells=(4, 3), cell_type=cell_type)
    land = cf.NodeData(plan, np.random.default_rng(0).uniform(100, 130, len(plan.points)))
    elevation_of(cf.Mesh.layers(plan, [land, 99.9, 60])).write("u.tif", cell_size=10)
    bands, centres, _ = read_raster()
    points = centres.reshape(2, -1).T
    # All nodes of the plan get their values from the land.
    held = cf.Mesh(plan.points, plan.cells).with_boundaries({"rim": lambda x: x[0] > 0})
    held = held.with_boundaries({"inner": lambda x: x[0] > 0}, interior=True)
    exact = cf.solve(cf.Diffusion(held, 1, dirichlet={"rim": land, "inner": land})).at(points, outside="nan").mean()
    np.testing.assert_allclose(bands["mean"].filled(np.nan).ravel(), exact, atol=1e-6)


@pytest.mark.parametrize("cell_type", ["hex", "tetra"])
def test_a_map_shows_the_highest_of_the_surfaces_over_a_pixel(cell_type):
    active = np.array([[[1, 1, 1]], [[1, 0, 1]], [[1, 0, 0]]])
    mesh = cf.Mesh.grid(range(4), range(2), range(4), active=active, cell_type=cell_type)
    elevation_of(mesh).write("u.tif", cell_size=0.25)
    bands, (x, _), _ = read_raster()
    np.testing.assert_allclose(bands["mean"].filled(np.nan), np.where(x < 2, 3, 1), atol=1e-9)


def test_any_bands_can_be_written():
    code = np.int64(25833)
    raster.write_raster("u.tif", unwrap(HOLED), lambda at: {"Höhe & <x>": at.points[:, 0]}, cell_size=20, crs=code)
    bands, (x, _), profile = read_raster()
    assert profile["crs"].to_epsg() == code
    assert abs(bands["Höhe & <x>"] - x).max() == 0


@pytest.mark.parametrize(
    ("path", "options", "cause"),
    [
        ("u.tif", {"cell_size": 1e-3}, r"8e\+10 pixels"),
        ("u.tif", {"cell_size": 5e-324}, "larger cell_size"),
        ("u.tif", {"cell_size": 1e300}, "no pixel"),
        ("u.tif", {"cell_size": 0}, "positive"),
        ("u.tif", {"cell_size": "5"}, "number"),
        ("u.tif", {"crs": "EPSG:999999"}, "no known coordinate system"),
        ("u.tif", {"crs": "nonsense"}, "no known coordinate system"),
        ("u.tif", {"crs": ""}, "coordinate system"),
        ("u.tif", {"crs": 1.5}, "coordinate system"),
        ("u.tif", {"crs": 4326}, "in degrees"),
        ("u.tif", {"plane": ("z", 0)}, "needs a 3D mesh"),
        ("u.tif", {"quantiles": [95]}, r"quantiles must lie in \[0, 1\]"),
        ("u.tif", {"flux": True}, "flux is for VTU"),
        ("u.csv", {"quantiles": [[0.5]]}, "list of numbers"),
        ("u.csv", {"crs": 32633}, r"crs is for \.tif"),
        ("u.vtu", {"quantiles": 0.5}, r"quantiles is for \.tif and \.csv"),
        ("u.xlsx", {}, r"\.tif or \.csv"),
    ],
)
def test_bad_input_leaves_the_earlier_file(path, options, cause, tmp_path, capfd):
    (tmp_path / path).write_text("earlier")
    with pytest.raises(cf.Error, match=cause):
        U.write(path, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    assert not capfd.readouterr().err


def test_without_rasterio_the_install_line_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[gis\]"'):
        U.write("u.tif")


@pytest.mark.parametrize("result", [U, ENSEMBLE], ids=["solution", "ensemble"])
def test_a_table_of_nodes_keeps_every_digit(result, monkeypatch):
    monkeypatch.setattr(table, "_ROWS_AT_ONCE", 5)
    result.write("u.csv", quantiles=0.9)
    found = read_table()
    assert list(found) == ["x", "y", "mean", "std", "q0.9"]
    expected = np.column_stack([result.nodes, result.mean(), result.std(), result.quantile(0.9)])
    np.testing.assert_array_equal(found, expected)


def test_tables_of_points_vectors_and_other_arrays():
    points = np.array([[EAST + 10, NORTH + 20], [EAST + 150, NORTH + 75], [EAST + 300, NORTH + 1]])
    U.at(points, outside="nan").write("u.csv", quantiles=0.5)
    found = read_table()
    np.testing.assert_array_equal(found[["x", "y"]], points)
    np.testing.assert_allclose(found["q0.5"], mean_at(points.T) * [1, np.nan, 1], atol=1e-8)

    ENSEMBLE.flux_at(points[::2]).write("u.csv")
    found = read_table()
    assert list(found["component"]) == ["x", "y", "x", "y"]
    np.testing.assert_array_equal(found["x"], points[::2, 0].repeat(2))
    np.testing.assert_allclose(found["mean"], [-0.01, 0.03] * 2, atol=1e-7)

    (U[0] * np.arange(6).reshape(2, 3)).write("u.csv")
    found = read_table()
    np.testing.assert_allclose(found["mean"], 100 * (3 * found["index_0"] + found["index_1"]))

    U.at(np.empty((0, 2))).write("u.csv", quantiles=0.5)
    assert read_table().shape == (0, 6)
    with pytest.raises(ValueError, match="not on a mesh"):
        U.at(points[0]).write("u.tif")


@pytest.mark.parametrize("method", ["solve", "sample"])
def test_files_in_time(method):
    times = [0.5, 2]
    u = cf.solve(WARMING, [(0,), (1,)], times=times) if method == "solve" else cf.sample(WARMING, 256, times=times)
    points = [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]]
    for values, places in ((u, u.nodes), (2 * u / 2, u.nodes), (u.at(points), points), (u.at(points[0]), points[:1])):
        values.write("u.csv", quantiles=0.75)
        found = read_table()
        np.testing.assert_array_equal(found[["time", "x", "y"]], [[t, *x] for t in times for x in places])
        np.testing.assert_allclose(found["q0.75"], 2.5 * found["time"], rtol=0.01)

    u.at(points)[:, ::-1].write("u.csv")
    assert list(read_table()) == ["name", "time", "index", "mean", "std"]

    u.write("u.tif", cell_size=0.5)
    bands, _, _ = read_raster()
    assert list(bands) == ["mean at t=0.5", "std at t=0.5", "mean at t=2.0", "std at t=2.0"]
    np.testing.assert_allclose([band.mean() for band in bands.values()], [1, 0.289, 4, 1.155], rtol=0.01)


def test_names_stay_text():
    names = ["007", "1e3", "=A1", 'a, "b"', "Süd 井"]
    plain = cf.Mesh.rectangle((0, 5), cells=(5, 1))
    mesh = plain.with_regions({name: lambda x, k=k: abs(x[0] - k - 0.5) < 0.1 for k, name in enumerate(names)})
    outputs = [cf.Average(name) for name in names]
    problem = cf.Diffusion(mesh, cf.Uniform(1, 2), dirichlet=lambda x: x[0])
    ensemble = cf.sample(problem, 16, outputs=outputs)
    ensemble.write("u.csv")
    expected = [f"Average(region='{name}')" for name in names]
    assert list(read_table()["name"]) == expected
    np.testing.assert_allclose(read_table()["mean"], np.arange(5) + 0.5)
    with open("u.csv", encoding="utf-8-sig", newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == expected

    (-ensemble.quantity(outputs[0])).write("u.csv")
    assert read_table()["name"][0] == "\"-Average(region='007')\""
    table.write_table("u.csv", {"name": np.array(names, object)})
    assert list(read_table()["name"]) == ["'007'", "'1e3'", "'=A1'", *names[3:]]


@pytest.mark.parametrize(("path", "options"), [("u.csv", {}), ("u.tif", {"cell_size": 50})])
def test_a_file_warns_of_a_far_tail(path, options):
    with pytest.warns(cf.Warning, match="handful of draws"):
        ENSEMBLE.write(path, quantiles=0.999, **options)
