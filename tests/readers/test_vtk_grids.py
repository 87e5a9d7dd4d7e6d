"""VTK's kinds of data set and of cell, its pieces, and the arrays that hold materials."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkPolyData, vtkRectilinearGrid, vtkStructuredGrid
from vtkmodules.vtkFiltersSources import vtkCellTypeSource

import chaosfem as cf
from chaosfem._readers import read_mesh_data
from support.grid_samples import assert_same_model, count_refusals, quiet_mesh
from support.mesh_samples import MESHES, measures, read_bytes
from support.vtk_samples import array, centres, model, saved, unstructured, with_points

FORMS = ["4.2 text", "5.1 binary", "Ascii None", "Appended ZLib raw"]
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
TRIANGLES = [(5, [0, 1, 2]), (5, [0, 2, 3])]


def lattice(kind, counts):
    """A grid whose indices do not begin at zero, with a material for each cell."""
    grid = {"image": vtkImageData, "rectilinear": vtkRectilinearGrid, "curved": vtkStructuredGrid}[kind]()
    grid.SetExtent(2, counts[0] + 1, -1, counts[1] - 2, 0, counts[2] - 1)
    axes = [np.arange(1.0, count + 1) ** 2 for count in counts]
    if kind == "image":
        grid.SetOrigin(1, 2, 3)
        grid.SetSpacing(0.5, 2, -3)
    elif kind == "rectilinear":
        for letter, axis in zip("XYZ", axes, strict=True):
            getattr(grid, f"Set{letter}Coordinates")(array(letter, axis))
    else:
        with_points(grid, [(x, y, z) for z in axes[2] for y in axes[1] for x in axes[0]])
    grid.GetCellData().AddArray(array("MaterialIDs", range(grid.GetNumberOfCells())))
    return grid


def assert_cells_of(grid, cells, path, axes=(0, 1, 2)):
    mesh = cf.Mesh.read(path)
    assert {name: rows.tolist() for name, rows in mesh.regions.items()} == {str(c): [k] for k, c in enumerate(cells)}
    np.testing.assert_allclose(mesh.points[mesh.cells].mean(axis=1), centres(grid, cells)[:, axes], atol=1e-12)


@settings(max_examples=15)
@given(
    kind=st.sampled_from(["image", "rectilinear", "curved"]),
    counts=st.tuples(*[st.integers(1, 4)] * 3).filter(lambda counts: counts.count(1) <= 1),
)
def test_structured_grids_have_the_cells_that_vtk_sees(tmp_path_factory, kind, counts):
    grid = lattice(kind, counts)
    folder = tmp_path_factory.mktemp("grid")
    for form in FORMS:
        assert_cells_of(
            grid, range(grid.GetNumberOfCells()), saved(grid, folder, form), np.flatnonzero(np.array(counts) > 1)
        )


def test_a_single_hexahedron_in_version_5(tmp_path):
    text = "# vtk DataFile Version 5.1\ngrid\nASCII\nDATASET STRUCTURED_GRID\nDIMENSIONS 2 2 2\nPOINTS 8 double\n"
    text += " ".join(f"{x} {y} {z}" for z in (0, 3) for y in (0, 2) for x in (0, 1))
    data = read_bytes(tmp_path, text.encode(), "a.vtk")
    assert measures(data.points[data.cells]) == pytest.approx([6])


def test_an_image_is_turned_by_its_direction(tmp_path):
    grid = lattice("image", (3, 3, 2))
    grid.SetDirectionMatrix(0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1)
    assert_cells_of(grid, range(4), saved(grid, tmp_path, "Ascii None"))


@pytest.mark.parametrize("form", FORMS)
def test_blanked_cells_and_points_are_holes(tmp_path, form):
    grid = lattice("curved", (4, 3, 3))
    grid.BlankCell(4)
    grid.BlankPoint(0)
    visible = [cell for cell in range(12) if grid.IsCellVisible(cell)]
    assert len(visible) == 10
    assert_cells_of(grid, visible, saved(grid, tmp_path, form))


def test_a_grid_beyond_memory_is_refused_at_once(tmp_path):
    text = b"# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 99999 99999 99999\n"
    with pytest.raises(cf.TooLargeError, match="99999 x 99999 x 99999 nodes"):
        read_bytes(tmp_path, text + b"ORIGIN 0 0 0\nSPACING 1 1 1\n", "a.vtk")


def polydata():
    grid = with_points(vtkPolyData(), [(x, y) for x in range(5) for y in range(2)])
    grid.AllocateEstimate(5, 6)
    for code, nodes in [(1, [0]), (4, [0, 2, 4]), (9, [0, 2, 3, 1]), (5, [2, 4, 3]), (6, [3, 4, 5, 6, 7, 8, 9])]:
        grid.InsertNextCell(code, len(nodes), nodes)
    grid.GetCellData().AddArray(array("mat_id", [1, 2, 3, 4, 5]))
    return grid


@pytest.mark.parametrize("form", FORMS)
def test_polygons_strips_and_lines(tmp_path, form):
    mesh = cf.Mesh.read(saved(polydata(), tmp_path, form))
    areas = {name: measures(mesh.points[mesh.cells[rows]]).sum() for name, rows in mesh.regions.items()}
    assert areas == {"3": 1, "4": 0.5, "5": 2.5}
    assert np.sort(mesh.boundaries["2"]).tolist() == [[0, 2], [2, 4]]


@pytest.mark.parametrize(("code", "dim"), [(8, 2), (11, 3)])
def test_pixels_and_voxels(tmp_path, code, dim):
    points = np.array([(x, y, z) for z in (0, 3) for y in (0, 2) for x in (0, 1)])[: 2**dim]
    mesh = cf.Mesh.read(saved(unstructured(points, [(code, range(2**dim))]), tmp_path, "5.1 text"))
    assert measures(mesh.points[mesh.cells]) == pytest.approx([2 if dim == 2 else 6])


@pytest.mark.parametrize("code", [5, 9, 10, 12, 13, 14, 22, 23, 24, 25, 26, 27, 29, 37, *range(69, 74), *range(76, 81)])
def test_cells_of_every_shape_and_order_fill_their_box(tmp_path, code):
    source = vtkCellTypeSource()
    source.SetCellType(code)
    source.SetCellOrder(3)
    source.SetBlocksDimensions(2, 1, 1)
    source.Update()
    path = saved(source.GetOutput(), tmp_path, "Binary None")
    if code > 14:
        with pytest.warns(cf.Warning, match="only their corners"):
            read_mesh_data(path)
    mesh = quiet_mesh(path)
    # With the heads 0 and 1 at its ends, the box conducts 1/2 only if its cells are joined and fill it.
    mesh = mesh.with_boundaries({"ends": lambda x: np.isclose(abs(x[0] - 1), 1)})
    u = cf.solve(cf.Diffusion(mesh, 1, dirichlet={"ends": lambda x: x[0] / 2}), None)
    assert u.energy**2 == pytest.approx(0.5)


def halves(source, ghosts):
    """The model in two pieces with nodes of their own. A ghost is a cell of the other piece, with a false tag."""
    whole = model(source)
    count = whole.GetNumberOfCells()
    is_left = centres(whole, range(count))[:, 0] < 1
    for side, shift in ((is_left, 0), (~is_left, 1e-13)):
        chosen = [*np.flatnonzero(side), *np.flatnonzero(~side)[:ghosts]]
        ids = [whole.GetCell(cell).GetPointIds().GetNumberOfIds() for cell in chosen]
        rows = [[whole.GetCell(cell).GetPointId(k) for k in range(n)] for cell, n in zip(chosen, ids, strict=True)]
        nodes = np.unique(np.concatenate(rows))
        points = np.array([whole.GetPoint(node) for node in nodes]) + np.array([shift, 0, 0])
        cells = [(whole.GetCellType(cell), nodes.searchsorted(row)) for cell, row in zip(chosen, rows, strict=True)]
        is_ghost = ~side[chosen]
        tags = np.where(is_ghost, 99, 1 + ~is_left[chosen])
        yield unstructured(points, cells, MaterialIDs=tags, vtkGhostType=is_ghost.astype(np.uint8))


@pytest.mark.parametrize("source", ["plate_41", "bar_tetra_41"])
def test_pieces_are_joined(tmp_path, source):
    first, second = (
        saved(half, tmp_path, "Binary ZLib", name) for half, name in zip(halves(source, 2), "ab", strict=True)
    )
    with pytest.warns(cf.Warning, match="one piece of a larger mesh"):
        cf.Mesh.read(first)
    text = second.read_text()
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    (tmp_path / "both.vtu").write_text(first.read_text().replace("</Piece>", "</Piece>" + piece))
    pieces = '<Piece Source="a.vtu"/><Piece/><Piece Source="b.vtu"/>'
    index = tmp_path / "both.pvtu"
    index.write_text(f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>')
    for name in ("both.vtu", "both.pvtu"):
        mesh = cf.Mesh.read(tmp_path / name)
        assert list(mesh.regions) == ["1", "2"]
        assert_same_model(mesh, "1212", source)
    second.unlink()
    with pytest.raises(cf.FileFormatError, match=r"'b\.vtu', which is missing"):
        cf.Mesh.read(index)


def test_cells_that_each_have_their_own_nodes_are_joined(tmp_path):
    plate = cf.Mesh.read(MESHES / "plate_41.msh")
    cells = [(5, nodes) for nodes in np.arange(plate.cells.size).reshape(-1, 3)]
    with pytest.warns(cf.Warning, match="no two cells share a node"):
        mesh = cf.Mesh.read(saved(unstructured(plate.points[plate.cells.ravel()], cells), tmp_path, "Binary None"))
    assert len(mesh.points) == len(plate.points)
    np.testing.assert_equal(mesh.points[mesh.cells], plate.points[plate.cells])


def test_a_crack_stays_open(tmp_path):
    grid = unstructured([*SQUARE, [1, 1]], [(5, [0, 1, 2]), (5, [0, 4, 3])])
    with pytest.warns(cf.Warning, match=r"some nodes coincide, as at \(1, 1, 0\)"):
        assert len(read_mesh_data(saved(grid, tmp_path, "5.1 text")).points) == 5


def regions_of(folder, form="4.2 text", **arrays):
    data = read_mesh_data(saved(unstructured(SQUARE, TRIANGLES, **arrays), folder, form))
    return {name: rows.tolist() for name, rows in data.regions.items()}


@pytest.mark.parametrize("name", ["MaterialIDs", "mat_id", "material", "attribute", "Marker", "_Marker", "Material Id"])
@pytest.mark.parametrize("values", [[0, 5], [0.0, 5.0]])
def test_the_usual_arrays_hold_materials(tmp_path, name, values):
    assert regions_of(tmp_path, **{name: values}) == {"0": [0], "5": [1]}


def test_zero_is_no_group_of_gmsh(tmp_path):
    assert regions_of(tmp_path, **{"gmsh:physical": [0, 5], "gmsh:geometrical": [1, 2]}) == {"5": [1]}


def test_integers_that_are_not_taken_are_warned_of(tmp_path):
    with pytest.warns(cf.Warning, match="the cell arrays 'id' give no regions.*rename"):
        assert regions_of(tmp_path, id=[0, 5], head=[1.0, 2.0], attribute=[0.5, 1]) == {}
    with pytest.warns(cf.Warning, match="'mat_id', 'layer' give no regions.*come from 'region'"):
        assert list(regions_of(tmp_path, mat_id=[1, 2], layer=[3, 4], region=[5, 6])) == ["5", "6"]


@pytest.mark.parametrize("form", FORMS)
def test_materials_as_bytes_as_texts_and_with_names(tmp_path, form):
    grid = unstructured(SQUARE, TRIANGLES)
    grid.GetCellData().SetScalars(array("material", [3, 200], np.uint8))
    grid.GetFieldData().AddArray(array("fine sand", [3, 2]))
    regions = read_mesh_data(saved(grid, tmp_path, form)).regions
    assert (regions["fine sand"].tolist(), regions["200"].tolist()) == ([0], [1])
    texts = vtkStringArray()
    texts.SetName("material")
    for text in ("grès 5%", "clay"):
        texts.InsertNextValue(text)
    grid = unstructured(SQUARE, TRIANGLES)
    grid.GetCellData().AddArray(texts)
    np.testing.assert_equal(read_mesh_data(saved(grid, tmp_path, form)).regions, {"grès 5%": [0], "clay": [1]})


def test_a_beam_across_the_cells_does_not_spoil_the_mesh(tmp_path):
    grid = unstructured(SQUARE, [*TRIANGLES, (3, [1, 3]), (3, [0, 1])], mat_id=[1, 1, 7, 8])
    with pytest.warns(cf.Warning, match="the groups '7' of lines are left out"):
        assert list(cf.Mesh.read(saved(grid, tmp_path, "4.2 text")).boundaries) == ["8"]


@pytest.mark.parametrize("trials", [25, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", ["5.1 text", "Ascii None"])
@pytest.mark.parametrize("kind", ["image", "rectilinear", "curved", "polydata"])
def test_mutations_are_read_or_refused(tmp_path, kind, form, trials):
    grid = polydata() if kind == "polydata" else lattice(kind, (3, 2, 2))
    assert 0 < count_refusals(saved(grid, tmp_path, form), trials) < trials
