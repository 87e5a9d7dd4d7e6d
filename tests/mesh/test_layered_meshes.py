"""`Mesh.layers`, against volumes and the closed forms of flow along and across layers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from support.layered import area, assert_fills_its_box, flow, region_volumes, volumes_by_origin
from support.unstructured import delaunay_mesh, volumes

each_plan = pytest.mark.parametrize("cell_type", ["quad", "triangle"])
EAST, NORTH = 512_000, 5_431_000


def plan(cell_type="triangle", east=0, north=0):
    return cf.Mesh.rectangle((east, east + 600), (north, north + 200), cells=(6, 2), cell_type=cell_type)


def wedge(x):
    """The bottom of a layer under z = 8, which is 3 thick in the west and ends at x = 300."""
    return np.minimum(5 + x[0] / 100, 8)


@each_plan
def test_flow_along_and_across_thin_layers_on_a_map(cell_type):
    mesh = cf.Mesh.layers(plan(cell_type, EAST, NORTH), [312, 305, 304.99, 300], {"sand": 2, "clay": 1, "gravel": 3})
    assert mesh.cell_type == {"quad": "hex", "triangle": "tetra"}[cell_type]
    assert len(np.unique(mesh.points[:, 2])) == 7
    thickness, k = np.array([7, 0.01, 4.99]), np.array([10, 1e-3, 50])
    conductivity = dict(zip(mesh.regions, k, strict=True))
    assert flow(mesh, conductivity) == pytest.approx(thickness @ k * 200 / 600, rel=1e-6)
    assert flow(mesh, conductivity, axis=2) == pytest.approx(600 * 200 / (thickness / k).sum(), rel=1e-6)


@each_plan
def test_a_layer_that_ends(cell_type):
    mesh = cf.Mesh.layers(plan(cell_type), [10, 8, wedge, 0])
    expected = {"layer 1": 240_000, "layer 2": 90_000, "layer 3": 870_000}
    for finer in (mesh, mesh.refined(), mesh.refined(mesh.regions["layer 2"])):
        assert_fills_its_box(finer)
        assert region_volumes(finer) == pytest.approx(expected)
        areas = {name: area(finer, name) for name in finer.boundaries}
        assert areas == pytest.approx(
            {"top": 120_000, "bottom": 120_000, "left": 2000, "right": 2000, "front": 6000, "back": 6000}
        )
    assert (mesh.points[mesh.boundaries["top"], 2] == 10).all()
    assert (mesh.points[mesh.boundaries["back"], 1] == 200).all()


@each_plan
def test_regions_become_columns_and_inner_lines_walls(cell_type):
    grid = plan(cell_type)
    line = np.flatnonzero(grid.points[:, 0] == 100)
    named = cf.Mesh(
        grid.points,
        grid.cells,
        regions={"field": grid.points[grid.cells, 0].max(axis=1) <= 200},
        boundaries={"drain": [line[:2], line[1:]], "top": grid.boundaries["top"], "back": grid.boundaries["left"]},
    )
    mesh = cf.Mesh.layers(named, [8, wedge, 0, -2], ["clay", "sand", "clay"])
    assert region_volumes(mesh) == pytest.approx({"clay": 330_000, "sand": 870_000, "field": 400_000})
    assert (area(mesh, "drain"), area(mesh, "top wall"), area(mesh, "back")) == pytest.approx((2000, 6000, 2000))
    np.testing.assert_allclose(volumes_by_origin(mesh, len(grid.cells)), 10 * volumes(grid))
    cf.Mesh(mesh.points, mesh.cells, boundaries=mesh.boundaries)


def test_every_kind_of_spatial_function():
    base = plan().with_regions({"all": lambda x: x[0] > -1})
    raster = cf.Mesh.grid([-10, 250, 610], [-10, 210])
    slope = cf.NodeData(base, base.points[:, 0] / 100)
    mesh = cf.Mesh.layers(base, (slope + 20, cf.CellData(raster, [12, 10]), {"all": 3}, np.float32(1), lambda x: 0))
    assert sorted(mesh.points[(mesh.points[:, :2] == (200, 100)).all(axis=1), 2]) == [0, 1, 3, 12, 22]
    assert sorted(mesh.points[(mesh.points[:, :2] == (300, 100)).all(axis=1), 2]) == [0, 1, 3, 10, 23]


@pytest.mark.parametrize("noise", [1e-13, 3e-5])
def test_surfaces_that_touch_up_to_rounding(noise):
    def noisy(x):
        return 300 + wedge(x) + noise * np.cos(x[0] + x[1])

    exact = cf.Mesh.layers(plan(), [310, 308, lambda x: 300 + wedge(x), 300])
    np.testing.assert_equal(cf.Mesh.layers(plan(), [310, 308, noisy, 300]).cells, exact.cells)


def test_a_liner_is_no_rounding_error():
    mesh = cf.Mesh.layers(plan(), [3010, 3000, 2999.9995, 2990])
    assert region_volumes(mesh)["layer 2"] == pytest.approx(60)


def test_an_absent_layer_keeps_its_name():
    with pytest.warns(cf.Warning, match="'clay' have no thickness"):
        mesh = cf.Mesh.layers(plan("quad"), [9, 4, 4, 0], ["sand", "clay", "gravel"])
    assert mesh.cell_type == "hex"
    assert flow(mesh.refined(), {"sand": 3, "clay": 1e-9, "gravel": 6}) == pytest.approx(13)


def test_the_domain_ends_with_its_last_layer():
    with pytest.warns(cf.Warning, match="'right' are left out"):
        mesh = cf.Mesh.layers(plan(), [8, wedge])
    assert mesh.points[:, 0].max() == 300
    assert area(mesh, "top") == pytest.approx(60_000)
    cf.Mesh(mesh.points, mesh.cells, boundaries=mesh.boundaries)


def test_nothing_flows_through_a_line_without_thickness():
    mesh = cf.Mesh.layers(plan(), [lambda x: np.abs(x[0] - 300) / 10, 0])
    assert flow(mesh) == pytest.approx(0, abs=1e-9)
    assert area(mesh, "bottom") == pytest.approx(120_000)


def test_adapt_and_sample():
    mesh = cf.Mesh.layers(plan("quad", EAST, NORTH), [10, 8, lambda x: wedge(x - EAST), 0], ["a", "lens", "a"])
    k = cf.Parameter(cf.Uniform(1, 3))
    problem = cf.Diffusion(mesh, k, dirichlet={"left": 1, "right": 0})
    assert cf.sample(problem, 64, seed=1).quantity(cf.Flux("right")).mean() == pytest.approx(20 / 3, rel=0.02)
    recharged = cf.Diffusion(mesh, 10, source=1e-4, dirichlet={"left": 0, "right": 0})
    u = cf.adapt(recharged, rtol=0.1).solution
    assert u.at([EAST + 300, NORTH + 100, 5]).mean() == pytest.approx(1e-5 * 300**2 / 2, rel=0.03)


@pytest.mark.parametrize(
    ("surfaces", "names", "error", "message"),
    [
        (
            [9, 7, wedge, 0],
            ["a", "b", "c"],
            ValueError,
            r"surfaces\[2\], the bottom of 'b', lies above its top, surfaces\[1\], at 12 of .* \(300, 0\).*minimum",
        ),
        ([0, 5], None, ValueError, "from the top down"),
        ([2, 2], None, ValueError, "no cells"),
        ([2], None, ValueError, "a top and a bottom"),
        (wedge, None, TypeError, "must be a list"),
        (np.array(2.0), None, TypeError, "must be a list"),
        ([1e308, -1e308], None, ValueError, "no elevation"),
        ([lambda x: np.where(x[0] > 0, 1, np.nan), 0], None, ValueError, r"surfaces\[0\] must be finite"),
        ([9, np.zeros(21)], None, TypeError, r"surfaces\[1\] .* NodeData"),
        ([cf.Uniform(1, 2), 0], None, TypeError, "cannot be random"),
        ([2, 1, 0], ["a"], ValueError, "2 layers, but there are 1 names"),
        ([2, 1, 0], "ab", TypeError, "list of strings"),
        ([1, 0], {"a": 0}, ValueError, "at least 1"),
        ([1, 0], {"a": 10**15}, MemoryError, "layers of this mesh"),
        ([1, 0], ["field"], ValueError, "has the regions 'field' already"),
    ],
)
def test_refusals(surfaces, names, error, message):
    with pytest.raises(error, match=message):
        cf.Mesh.layers(plan().with_regions({"field": lambda x: x[0] < 200}), surfaces, names)


def test_the_plan_must_be_flat():
    with pytest.raises(ValueError, match="need a 2D mesh"):
        cf.Mesh.layers(cf.Mesh.box(cells=1), [1, 0])


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_random_layers_keep_their_volumes(seed, parts):
    generator = np.random.default_rng(seed)
    base = delaunay_mesh(2, 3, seed)
    inner = np.sort(generator.integers(0, 4, (3, len(base.points))), axis=0)[::-1] / 3
    levels = np.vstack([np.ones(len(base.points)), inner, np.zeros(len(base.points))])
    expected = -np.diff(levels, axis=0)[:, base.cells].mean(axis=2) @ volumes(base)
    mesh = cf.Mesh.layers(base, [cf.NodeData(base, z) for z in levels], dict.fromkeys("abcd", parts))
    assert list(region_volumes(mesh).values()) == pytest.approx(expected)
    assert_fills_its_box(mesh)
    cf.Mesh(mesh.points, mesh.cells, boundaries=mesh.boundaries)


@each_plan
@pytest.mark.parametrize("middle", [5, lambda x: np.minimum(x[0] / 50, 8)])
def test_a_region_of_the_plan_names_its_part_of_the_land(cell_type, middle):
    ground = plan(cell_type).with_regions({"lake": lambda x: (x[0] > 400) & (x[1] < 100)})
    mesh = cf.Mesh.layers(ground, [lambda x: 10 + 0.75 * x[0], middle, 0])
    assert area(mesh, "top of lake") == pytest.approx(1.25 * 200 * 100)
    x, y, z = mesh.points[mesh.boundaries["top of lake"]].T
    assert (x.min(), y.max()) == (400, 100)
    assert z == pytest.approx(10 + 0.75 * x)
