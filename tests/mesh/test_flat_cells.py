"""Layered cells that thin to nothing, from arrays and from files."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from support.layered import area, assert_fills_its_box, flow, region_volumes, volumes_by_origin
from support.unstructured import volumes
from support.vtk_samples import saved, unstructured

VTK_TYPES = {"triangle": 5, "quad": 9, "tetra": 10, "prism": 13, "hex": 12}
each_shape = pytest.mark.parametrize("shape", VTK_TYPES)
each_numbering = pytest.mark.parametrize("is_merged", [False, True])


def stack(shape, heights, is_merged=False):
    """Cells on a unit grid whose last coordinates are replaced by `heights`, their volumes, and the top's facets."""
    grid = cf.Mesh.grid(*map(np.arange, heights.shape), cell_type="hex" if shape == "prism" else shape)
    cells, top = grid.cells, grid.boundaries["top"]
    if shape == "prism":
        cells = cells[:, [0, 1, 2, 4, 5, 6, 0, 2, 3, 4, 6, 7]].reshape(-1, 6)
        top = top[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    points = np.column_stack([grid.points[:, :-1], heights.ravel()])
    # Each vertical edge of a cell carries an equal share of its volume.
    rises = grid.points[cells][:, :, None] - grid.points[cells][:, None]
    is_upright = (rises == np.eye(grid.dim)[-1]).all(axis=3)
    lengths = (is_upright * (points[cells, -1][:, :, None] - points[cells, -1][:, None])).sum(axis=(1, 2))
    sizes = lengths / {"triangle": 2, "quad": 2, "tetra": 6, "prism": 6, "hex": 4}[shape]
    if is_merged:
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        cells, top = numbers.ravel()[cells], numbers.ravel()[top]
    return points, cells, sizes, top


def outcrop(shape):
    """The middle layer ends at x = 2, and the top one at x = 3."""
    section = np.array([[0, 1, 2, 4], [0, 1.5, 2, 4], [0, 3, 3, 4], [0, 4, 4, 4], [0, 4, 4, 4], [0, 4, 4, 4]])
    return section if shape in ("triangle", "quad") else np.repeat(section[:, None], 3, axis=1)


@each_shape
@each_numbering
def test_names_and_data_follow_the_cells(shape, is_merged):
    points, cells, sizes, top = stack(shape, outcrop(shape), is_merged)
    regions = {"odd": np.arange(1, len(cells), 2), "first": [0]}
    mesh = cf.Mesh(points, cells, regions=regions, boundaries={"land": top})
    assert_fills_its_box(mesh)
    assert list(mesh.regions) == ["odd", "first"]
    assert region_volumes(mesh) == pytest.approx({name: sizes[rows].sum() for name, rows in regions.items()})
    assert (mesh.points[mesh.boundaries["land"], -1] == 4).all()
    assert (area(mesh, "land") if mesh.dim == 3 else 2 * len(mesh.boundaries["land"])) == pytest.approx(10)
    assert flow(mesh) == pytest.approx(0.8 * (mesh.dim - 1))
    later = pickle.loads(pickle.dumps(mesh.with_regions({"all": lambda x: x[0] > -1}).triangulated().refined([0])))
    np.testing.assert_allclose(volumes_by_origin(later, len(cells)), sizes, atol=1e-12)


@each_shape
@each_numbering
def test_files_give_what_arrays_do(tmp_path, shape, is_merged):
    points, cells, *_ = stack(shape, outcrop(shape), is_merged)
    read = cf.Mesh.read(saved(unstructured(points, [(VTK_TYPES[shape], row) for row in cells]), tmp_path, "5.1 binary"))
    built = cf.Mesh(points, cells)
    np.testing.assert_equal([read.points, read.cells, read.origins], [built.points, built.cells, built.origins])


def test_a_thickness_of_rounding_errors_on_a_map():
    heights = outcrop("hex")
    points, cells, sizes, _ = stack("hex", heights)
    points = points * (100, 100, 1) + (5e5, 5.4e6, 300)
    points[:, 2] += np.random.default_rng(0).uniform(-1e-10, 1e-10, len(points))
    np.testing.assert_allclose(volumes_by_origin(cf.Mesh(points, cells), len(cells)), 1e4 * sizes, atol=1e-4)


def test_a_lens_that_fades_away_costs_no_digits():
    x, y = np.mgrid[:13, :13]
    floor = 10 + np.sin(x / 3 + y / 5)
    points, cells, *_ = stack("hex", np.stack([0 * x, floor, floor + 3 * np.exp(-(x**2 + y**2) / 4), 20 + 0 * x], -1))
    assert flow(cf.Mesh(points * (100, 100, 1), cells)) == pytest.approx(20, rel=1e-7)


def test_hexahedra_stay_if_a_whole_layer_is_absent(tmp_path):
    points, cells, *_ = stack("hex", np.tile([0, 1, 1, 3], (3, 2, 1)))
    with pytest.warns(cf.Warning, match="'clay' have no thickness"):
        mesh = cf.Mesh(points, cells, regions={"clay": [1, 4], "sand": [2, 5]})
    assert (mesh.cell_type, mesh.origins.tolist()) == ("hex", [0, 2, 3, 5])
    assert region_volumes(mesh) == pytest.approx({"clay": 0, "sand": 4})
    grid = unstructured(points, [(12, row) for row in cells], MaterialIDs=[1, 2, 3] * 2)
    with pytest.warns(cf.Warning, match="'2' are left out, since all of their elements are flat"):
        assert list(cf.Mesh.read(saved(grid, tmp_path, "5.1 binary")).regions) == ["1", "3"]


def test_lenses_that_meet_in_a_line_pass_nothing():
    points, cells, *_ = stack("hex", np.array([[[0, 1]] * 2, [[0, 0]] * 2, [[0, 1]] * 2]))
    with pytest.warns(cf.Warning, match="as many points as were given"):
        mesh = cf.Mesh(points, cells)
    assert flow(mesh) == pytest.approx(0, abs=1e-12)


def test_a_broken_cell_keeps_its_number():
    points, cells, *_ = stack("hex", outcrop("hex"))
    cells = cells.copy()
    cells[27] = cells[27, [0, 1, 3, 2, 4, 5, 6, 7]]
    with pytest.raises(ValueError, match=r"^cell 27\b.*tangled"):
        cf.Mesh(points, cells)


@pytest.mark.parametrize("repeat", [[0, 1, 2, 3, 0, 1, 2, 3], [0, 1, 2, 3, 0, 5, 6, 7], [0, 1, 2, 3, 4, 5, 6, 0]])
def test_a_vertex_repeated_by_mistake_makes_no_hole(repeat):
    box = cf.Mesh.box(cells=3)
    cells = box.cells.copy()
    cells[13] = cells[13, repeat]
    with pytest.raises(ValueError, match=r"cell 13 .* (degenerate|tangled)"):
        cf.Mesh(box.points, cells)


@pytest.mark.filterwarnings("ignore:the mesh has as many")
@pytest.mark.parametrize("shape", ["quad", "hex"])
def test_merged_layers_under_rough_ground_are_no_mistake(shape):
    for seed in range(10):
        generator = np.random.default_rng(seed)
        steps = generator.choice([0, 0, 0.01, 1], (4, 4) if shape == "quad" else (4, 4, 4)).astype(float)
        steps[..., 0], steps[..., 1] = generator.normal(size=steps.shape[:-1]) / 20, 0.01
        steps[:2, ..., 2] = 0
        points, cells, sizes, _ = stack(shape, steps.cumsum(axis=-1), is_merged=True)
        np.testing.assert_allclose(volumes_by_origin(cf.Mesh(points, cells), len(cells)), sizes, atol=1e-9)


def test_a_notch_from_a_repeated_vertex_is_told():
    square = cf.Mesh.rectangle(cells=3)
    cells = square.cells.copy()
    cells[1, 0] = cells[1, 1]
    with pytest.warns(cf.Warning, match="cell 1 repeats a vertex"):
        cf.Mesh(square.points, cells)


def test_as_many_cells_as_before_are_told():
    points, cells, *_ = stack("hex", np.array([[[0, 0, 0, 1]] * 2, [[0, 0, 0, 0]] * 2]))
    with pytest.warns(cf.Warning, match="as many cells as were given"):
        cf.Mesh(points, cells)


@pytest.mark.filterwarnings("ignore:the mesh has as many")
@given(st.sampled_from(list(VTK_TYPES)), st.integers(0, 10**6), st.sampled_from([1, 1e-3]))
def test_random_pinch_outs(shape, seed, scale):
    size = (4,) if shape in ("triangle", "quad") else (3, 3)
    inner = np.sort(np.random.default_rng(seed).integers(0, 4, (*size, 2)))
    heights = np.concatenate([np.zeros((*size, 1)), inner, np.full((*size, 1), 3)], axis=-1)
    points, cells, sizes, top = stack(shape, scale * heights)
    mesh = cf.Mesh(points, cells, regions={str(k): [k] for k in np.flatnonzero(sizes)}, boundaries={"top": top})
    assert_fills_its_box(mesh)
    assert (volumes(mesh) > 0).all()
    np.testing.assert_allclose(volumes_by_origin(mesh, len(cells)), sizes, atol=1e-12)
