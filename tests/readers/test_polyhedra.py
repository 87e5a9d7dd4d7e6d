"""Polygons and polyhedra in files of VTK and FloPy, and in XDMF and Exodus as ATS lays them out."""

from itertools import pairwise
from warnings import catch_warnings

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Voronoi
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkIdList
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOExodus import vtkExodusIIReader

import chaosfem as cf
from support.grid_samples import count_refusals
from support.layered import area, assert_fills_its_box, flow, region_volumes, volumes_by_origin
from support.mesh_samples import signed_areas
from support.vtk_samples import saved, unstructured

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# A square of side 2 beside two of side 1. Node 6 hangs.
QUADTREE = np.array([(0, 0), (2, 0), (2, 2), (0, 2), (3, 0), (3, 1), (2, 1), (3, 2)], float)
LISTED = [[0, 1, 6, 2, 3], [1, 4, 5, 6], [6, 5, 7, 2]]
UNLISTED = [[0, 1, 2, 3], *LISTED[1:]]
ELL = [(0, 0), (9, 0), (9, 1), (1, 1), (1, 9), (0, 9)]
COMB = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]


def voronoi(count=12, dim=2, seed=0):
    """Mirrored seeds make the cells fill the unit square or cube."""
    seeds = np.random.default_rng(seed).uniform(0.02, 0.98, (count, dim))
    mirrors = [np.where(np.arange(dim) == axis, 2 * end - seeds, seeds) for axis in range(dim) for end in (0, 1)]
    diagram = Voronoi(np.vstack([seeds, *mirrors]))
    points = diagram.vertices.round(12)
    if dim == 2:
        return points, [diagram.regions[region] for region in diagram.point_region[:count]]
    ridges = list(zip(diagram.ridge_points, diagram.ridge_vertices, strict=True))
    return points, [[face for pair, face in ridges if cell in pair] for cell in range(count)]


def columns(plan, polygons, levels):
    """Points, and for each layer and polygon its faces: the top, the bottom and the walls."""
    count = len(plan)
    points = np.vstack([np.column_stack([plan, np.broadcast_to(z, count)]) for z in levels])
    cells = []
    for layer in range(len(levels) - 1):
        for polygon in polygons:
            top = [node + layer * count for node in polygon]
            walls = [[a, b, b + count, a + count] for a, b in pairwise([*top, top[0]])]
            cells.append([top, [node + count for node in top], *walls])
    return points, cells


def stream(faces):
    return [len(faces), *(number for face in faces for number in (len(face), *face))]


def vtk_grid(points, cells, **arrays):
    grid = unstructured(points, [], **arrays)
    for faces in cells:
        grid.InsertNextCell(42, id_list(faces))
    return grid


def id_list(faces):
    ids = vtkIdList()
    for number in stream(faces):
        ids.InsertNextId(int(number))
    return ids


def read(folder, points, cells, form="5.1 binary", **arrays):
    return cf.Mesh.read(saved(vtk_grid(points, cells, **arrays), folder, form))


def sizes_by_vtk(grid, name="Volume"):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(name))


def areas(plan, polygons):
    return np.array([abs(signed_areas(np.asarray(plan, float)[None, polygon])[0]) for polygon in polygons])


# VTK


@pytest.mark.parametrize("form", ["4.2 text", "5.1 binary", "Ascii None", "Appended ZLib raw"])
def test_voronoi_cells_in_space(tmp_path, form):
    points, cells = voronoi(8, 3)
    mesh = read(tmp_path, points, cells, form, MaterialIDs=np.arange(8) % 2)
    hulls = np.array([ConvexHull(points[np.concatenate(faces)]).volume for faces in cells])
    np.testing.assert_allclose(volumes_by_origin(mesh, 8), hulls, rtol=1e-8)
    np.testing.assert_allclose(volumes_by_origin(mesh, 8), sizes_by_vtk(vtk_grid(points, cells)), rtol=1e-5)
    assert region_volumes(mesh) == pytest.approx({"0": hulls[::2].sum(), "1": hulls[1::2].sum()})
    assert_fills_its_box(mesh)


def test_the_older_layout_of_xml(tmp_path):
    points, cells = columns(QUADTREE, LISTED, [1, 0])
    nodes = [np.unique(np.concatenate(faces)) for faces in cells]
    arrays = {
        "connectivity": np.concatenate(nodes),
        "offsets": np.cumsum([len(row) for row in nodes]),
        "types": [42] * 3,
        "faces": np.concatenate([stream(faces) for faces in cells]),
        "faceoffsets": np.cumsum([len(stream(faces)) for faces in cells]),
    }
    lists = [f'<DataArray type="Int64" Name="{name}">{words(values)}</DataArray>' for name, values in arrays.items()]
    (tmp_path / "a.vtu").write_text(
        '<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="16" NumberOfCells="3"><Points>'
        f'<DataArray type="Float64" NumberOfComponents="3">{words(points)}</DataArray></Points>'
        f"<Cells>{''.join(lists)}</Cells></Piece></UnstructuredGrid></VTKFile>"
    )
    np.testing.assert_allclose(volumes_by_origin(cf.Mesh.read(tmp_path / "a.vtu"), 3), [4, 1, 1])


def words(values):
    return " ".join(map(str, np.ravel(values)))


@pytest.mark.parametrize(
    ("faces", "count", "volume"),
    [
        ([[0, 1, 3], [4, 1, 0], [1, 3, 4], [0, 3, 4]], 1, 1 / 6),
        ([[0, 1, 4], [1, 2, 4], [0, 1, 2, 3], [4, 3, 2], [3, 0, 4]], 2, 1 / 3),
        ([[0, 1, 5, 4], [0, 1, 3], [1, 3, 7, 5], [7, 5, 4], [3, 0, 4, 7]], 3, 1 / 2),
        ([[0, 1, 5, 4], [6, 7, 3, 2], [0, 1, 2, 3], [4, 5, 6, 7], [1, 2, 6, 5], [0, 4, 7, 3]], 1, 1),
    ],
)
def test_usual_solids_are_known_by_their_faces(tmp_path, faces, count, volume):
    mesh = read(tmp_path, [(*corner, z) for z in (0, 1) for corner in SQUARE], [faces])
    assert (len(mesh.cells), *volumes_by_origin(mesh, 1)) == pytest.approx((count, volume))


@pytest.mark.parametrize("form", ["5.1 binary", "Ascii None"])
def test_other_cells_and_named_polygons_beside_a_polyhedron(tmp_path, form):
    points, cells = columns(QUADTREE, LISTED, [1, 0])
    others = [(12, [1, 4, 5, 6, 9, 12, 13, 14]), (7, LISTED[0]), (15, [*LISTED[0], *np.add(LISTED[0], 8)])]
    grid = unstructured(points, others, MaterialIDs=[1, 5, 2, 1])
    grid.InsertNextCell(42, id_list(cells[2]))
    mesh = cf.Mesh.read(saved(grid, tmp_path, form))
    assert region_volumes(mesh) == pytest.approx({"1": 2, "2": 4})
    assert area(mesh, "5") == pytest.approx(4)
    assert_fills_its_box(mesh)


@pytest.mark.parametrize("has_own_points", [False, True])
def test_polygons(tmp_path, has_own_points):
    plan, polygons = voronoi()
    if has_own_points:
        plan, polygons = plan[np.concatenate(polygons)], np.split(np.arange(99), np.cumsum([*map(len, polygons)]))[:-1]
    grid = unstructured(plan, [(7, polygon) for polygon in polygons])
    mesh = cf.Mesh.read(saved(grid, tmp_path, "Binary ZLib"))
    np.testing.assert_allclose(volumes_by_origin(mesh, 12), sizes_by_vtk(grid, "Area"))
    assert_fills_its_box(mesh)


def test_a_named_line_with_a_hanging_node(tmp_path):
    plan = np.vstack([QUADTREE, (0, 1)])
    cells = [(7, [0, 1, 2, 3, 8]), (9, LISTED[1]), (9, LISTED[2]), (3, [2, 1])]
    mesh = cf.Mesh.read(saved(unstructured(plan, cells, MaterialIDs=[1, 1, 1, 2]), tmp_path, "5.1 binary"))
    assert np.sort(mesh.boundaries["2"]).tolist() in ([[2, 6], [1, 6]], [[1, 6], [2, 6]])
    assert_fills_its_box(mesh)


@pytest.mark.parametrize("thickness", [1, 1e-4])
def test_a_star_shaped_cell_whose_centre_is_outside(tmp_path, thickness):
    mesh = read(tmp_path, *columns(ELL, [range(6)], [thickness, 0]))
    assert volumes_by_origin(mesh, 1) == pytest.approx([17 * thickness])
    mesh = cf.Mesh.read(saved(unstructured(ELL, [(7, range(6))]), tmp_path, "5.1 binary"))
    assert volumes_by_origin(mesh, 1) == pytest.approx([17])


def test_cells_that_cannot_be_split(tmp_path):
    with pytest.raises(cf.FileFormatError, match=r"element 0, near .* neither convex nor star-shaped"):
        cf.Mesh.read(saved(unstructured(COMB, [(7, range(8))]), tmp_path, "5.1 binary"))
    points, (faces,) = columns(COMB, [range(8)], [1, 0])
    with pytest.raises(cf.FileFormatError, match=r"has a face that is .* star-shaped"):
        read(tmp_path, points, [faces])
    lids = np.array([[0, 1, 4, 5], [1, 2, 3, 4], [0, 5, 6, 7]])
    with pytest.raises(cf.FileFormatError, match=r"since it is .* star-shaped"):
        read(tmp_path, points, [[*lids, *(lids + 8), *faces[2:]]])
    with pytest.raises(cf.FileFormatError, match="do not form one closed surface"):
        read(tmp_path, points, [[*lids, *faces[2:]]])


@pytest.mark.filterwarnings("ignore:.*2 parts")
def test_cells_that_touch_without_a_common_face(tmp_path):
    plan = [*SQUARE, *np.add(SQUARE, (1, 0.25))]
    with pytest.raises(cf.FileFormatError, match=r"elements \[0, 1\] touch .* share no face"):
        read(tmp_path, *columns(plan, [range(4), range(4, 8)], [1, 0]))


@given(st.integers(0, 10**6), st.sampled_from([1, 1e-3]))
def test_random_columns_with_layers_that_end(tmp_path_factory, seed, scale):
    plan, polygons = voronoi(5, seed=seed)
    inner = np.sort(np.random.default_rng(seed).integers(0, 4, (2, len(plan))), axis=0)
    points, cells = columns(plan, polygons, scale * np.vstack([np.zeros(len(plan)), inner, np.full(len(plan), 3)]))
    mesh = read(tmp_path_factory.mktemp("columns"), points, cells)
    assert_fills_its_box(mesh)
    np.testing.assert_allclose(volumes_by_origin(mesh, 15).reshape(3, 5).sum(axis=0), 3 * scale * areas(plan, polygons))


# FloPy


def exported(folder, grid, **options):
    from flopy.export.vtk import Vtk

    export = Vtk(modelgrid=grid, **options)
    export.add_array(np.arange(grid.nnodes, dtype=float), "k")
    export.write(folder / "model")
    return next(folder.glob("model*.vt?"))


def dis(top, bottoms, **placement):
    flopy = pytest.importorskip("flopy")
    top, *bottoms = (np.broadcast_to(z, (2, 3)).astype(float) for z in (top, *bottoms))
    widths = {"delr": np.array([100.0, 50, 150]), "delc": np.array([40.0, 60])}
    return flopy.discretization.StructuredGrid(top=top, botm=np.array(bottoms), **widths, **placement)


def disv(plan, polygons, top, bottoms, **placement):
    flopy = pytest.importorskip("flopy")
    top, *bottoms = (np.broadcast_to(z, len(polygons)).astype(float) for z in (top, *bottoms))
    return flopy.discretization.VertexGrid(
        vertices=[[k, *point] for k, point in enumerate(plan)],
        cell2d=[[k, *plan[nodes].mean(axis=0), len(nodes), *nodes[::-1]] for k, nodes in enumerate(polygons)],
        top=top,
        botm=np.array(bottoms),
        nlay=len(bottoms),
        **placement,
    )


@pytest.mark.parametrize("options", [{}, {"binary": False}, {"xml": True}, {"shared_points": True}, {"smooth": True}])
def test_a_structured_model(tmp_path, options):
    mesh = cf.Mesh.read(exported(tmp_path, dis(10, [6, 6, 0]), **options))
    assert (mesh.cell_type, len(mesh.cells), len(mesh.points)) == ("hex", 12, 36)
    k = np.repeat([2.0, 1e-9, 5], 6)
    assert flow(mesh, cf.CellData(mesh, k[mesh.origins])) == pytest.approx((4 * 2 + 6 * 5) * 100 / 300)


@pytest.mark.parametrize("grid", [voronoi(), (QUADTREE, LISTED), (QUADTREE, UNLISTED)])
@pytest.mark.parametrize("options", [{}, {"xml": True, "shared_points": True}])
def test_a_model_on_vertices(tmp_path, grid, options):
    plan, polygons = grid
    mesh = cf.Mesh.read(exported(tmp_path, disv(100 * plan, polygons, 10, [9.5, 0]), **options))
    sizes = 1e4 * areas(plan, polygons)
    np.testing.assert_allclose(volumes_by_origin(mesh, 0), np.outer([0.5, 9.5], sizes).ravel(), rtol=1e-5)
    assert_fills_its_box(mesh)
    k = cf.CellData(mesh, np.where(mesh.origins < len(polygons), 0.01, 1))
    assert flow(mesh, k, axis=2) == pytest.approx(sizes.sum() / (50 + 9.5), rel=1e-6)


def test_a_turned_quadtree_on_a_map(tmp_path):
    grid = disv(100 * QUADTREE, UNLISTED, 10, [9.9, 0], xoff=512_345, yoff=5_431_234, angrot=17)
    with pytest.warns(cf.Warning, match="keep only 7 digits"):
        mesh = cf.Mesh.read(exported(tmp_path, grid))
    np.testing.assert_allclose(volumes_by_origin(mesh, 6), np.outer([0.1, 9.9], [4e4, 1e4, 1e4]).ravel(), rtol=0.01)


@pytest.mark.parametrize(
    ("top", "bottoms"), [([10, 11, 12], [5, 0]), (10, [[4, 5, 6], 0]), ([10, 30, 50], [[0, 20, 40]])]
)
def test_stepped_models_need_smoothing(tmp_path, top, bottoms):
    with pytest.raises(cf.FileFormatError, match=r"the grid is stepped: elements \d+ and \d+, .*smooth=True"):
        cf.Mesh.read(exported(tmp_path, dis(top, bottoms)))
    assert cf.Mesh.read(exported(tmp_path, dis(top, bottoms), smooth=True)).cell_type == "hex"


def test_a_smoothed_voronoi_model_with_a_lens(tmp_path):
    plan, polygons = voronoi(30)
    lens = np.array([3 * (plan[polygon, 0].mean() < 0.3) for polygon in polygons])
    grid = disv(1000 * plan, polygons, 10, [8, 8 - lens, 0])
    mesh = cf.Mesh.read(exported(tmp_path, grid, smooth=True))
    assert len(np.unique(mesh.origins)) < 90
    assert flow(mesh) == pytest.approx(10, rel=1e-5)


def test_hanging_nodes_off_their_edges(tmp_path):
    tops = [10, 12, 14]
    assert flow(cf.Mesh.read(exported(tmp_path, disv(100 * QUADTREE, LISTED, tops, [0]), smooth=True))) > 0
    with pytest.raises(cf.FileFormatError, match="hanging nodes off its edges"), catch_warnings(action="ignore"):
        cf.Mesh.read(exported(tmp_path, disv(100 * QUADTREE, UNLISTED, tops, [0]), smooth=True))


@pytest.mark.parametrize("options", [{"binary": False}, {"xml": True}])
def test_inactive_cells_of_a_whole_model(tmp_path, options):
    flopy = pytest.importorskip("flopy")
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path)
    flopy.mf6.ModflowTdis(simulation)
    model = flopy.mf6.ModflowGwf(simulation)
    idomain = np.array([[[1, 0, 0], [0, 1, 1]]])
    flopy.mf6.ModflowGwfdis(model, nrow=2, ncol=3, top=np.where(idomain[0], 5.0, 99), botm=0, idomain=idomain)
    export = flopy.export.vtk.Vtk(model, **options)
    export.add_package(model.dis)
    export.write(tmp_path / "model")
    with pytest.warns(cf.Warning, match="2 parts"):
        mesh = cf.Mesh.read(next(tmp_path.glob("model*.vt?")))
    assert mesh.origins.tolist() == [0, 4, 5]
    assert flow(mesh) == pytest.approx(0, abs=1e-12)


def test_a_confining_bed_leaves_a_gap(tmp_path):
    with pytest.warns(cf.Warning, match="2 parts that share no face"):
        cf.Mesh.read(exported(tmp_path, dis(10, [6, 5, 0], laycbd=np.array([1, 0]), nlay=2)))


# XDMF and Exodus


@pytest.mark.parametrize("kind", ["polygons", "Mixed", "Polyhedron"])
def test_xdmf(tmp_path, kind):
    plan, polygons = voronoi()
    points, cells = columns(plan, polygons, [2, 0])
    rows = [[16] * (kind == "Mixed") + stream(faces) for faces in cells]
    if kind == "polygons":
        points, rows = points[: len(plan)], [[3, len(polygon), *polygon] for polygon in polygons]
    with h5py.File(tmp_path / "mesh.h5", "w") as file:
        file["0/Mesh/MixedElements"] = np.concatenate(rows).astype(np.int32)[:, None]
        file["0/Mesh/Nodes"] = points
    (tmp_path / "a.xmf").write_text(
        f'<Xdmf Version="2.0"><Domain><Grid Name="Mesh"><Topology TopologyType="{kind.replace("polygons", "Mixed")}" '
        'NumberOfElements="12"><DataItem DataType="Int" Format="HDF">mesh.h5:/0/Mesh/MixedElements</DataItem>'
        '</Topology><Geometry Type="XYZ"><DataItem Format="HDF">mesh.h5:/0/Mesh/Nodes</DataItem></Geometry>'
        '<Set Name="wet" SetType="Cell"><DataItem DataType="Int">3 4</DataItem></Set></Grid></Domain></Xdmf>'
    )
    mesh = cf.Mesh.read(tmp_path / "a.xmf")
    assert_fills_its_box(mesh)
    assert region_volumes(mesh) == pytest.approx({"wet": (mesh.dim - 1) * areas(plan, polygons)[3:5].sum()})


def exodus(path, points, blocks, sides, nodes):
    """Blocks of polygons or of polyhedra, a side set with the id 1, and a node set with the id 2. All count from 0."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"api_version": np.float32(8), "version": np.float32(8), "title": "test"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        lengths = {"num_dim": points.shape[1], "num_elem": sum(map(len, blocks)), "len_name": 33, "time_step": None}
        for name, length in lengths.items():
            file.createDimension(name, length)
        file.createVariable("time_whole", "f8", "time_step")

        def put(name, axis, values, kind="i4", **attributes):
            if axis not in file.dimensions:
                file.createDimension(axis, len(values))
            file.createVariable(name, kind, axis)[:] = values
            file[name].setncatts(attributes)

        for letter, column in zip("xyz", points.T, strict=False):
            put(f"coord{letter}", "num_nodes", column, "f8")
        groups = {"eb": ("num_el_blk", 101 + np.arange(len(blocks))), "ss": ("num_side_sets", [1])}
        groups["ns"] = "num_node_sets", [2]
        faces = {}
        for k, cells in enumerate(blocks, 1):
            put(f"ebepecnt{k}", f"num_el_in_blk{k}", [len(cell) for cell in cells])
            if points.shape[1] == 2:
                put(f"connect{k}", f"num_nod_per_el{k}", np.concatenate(cells) + 1, elem_type="nsided")
                continue
            numbers = [faces.setdefault(frozenset(face), (len(faces), face))[0] for cell in cells for face in cell]
            put(f"facconn{k}", f"num_fac_per_el{k}", np.add(numbers, 1), elem_type="NFACED")
        if faces:
            groups["fa"] = "num_fa_blk", [1]
            file.createDimension("num_face", len(faces))
            put("fbepecnt1", "num_fa_in_blk1", [len(face) for _, face in faces.values()])
            put("fbconn1", "num_nod_per_fa1", np.concatenate([f for _, f in faces.values()]) + 1, elem_type="nsided")
        for kind, (axis, ids) in groups.items():
            put(f"{kind}_prop1", axis, ids)
            put(f"{kind}_status", axis, np.ones(len(ids)))
        for name, column in zip(("elem_ss1", "side_ss1"), np.transpose(sides), strict=True):
            put(name, "num_side_ss1", column + 1)
        put("node_ns1", "num_nod_ns1", nodes + 1)
    return path


def layered_exodus(folder):
    plan, polygons = voronoi()
    points, cells = columns(plan, polygons, [3, 2, 0])
    tops = [(cell, 0) for cell in range(12)]
    return exodus(folder / "a.exo", points, [cells[:12], cells[12:]], tops, np.flatnonzero(points[:, 2] == 0))


def test_exodus_polyhedra(tmp_path):
    path = layered_exodus(tmp_path)
    mesh = cf.Mesh.read(path)
    assert region_volumes(mesh) == pytest.approx({"101": 1, "102": 2})
    u = cf.solve(cf.Diffusion(mesh, {"101": 0.5, "102": 4}, dirichlet={"1": 1, "2": 0}))
    assert u.quantity(cf.Flux("2")).mean() == pytest.approx(1 / (1 / 0.5 + 2 / 4))

    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.Update()
    by_vtk = [sizes_by_vtk(reader.GetOutput().GetBlock(0).GetBlock(k)) for k in range(2)]
    np.testing.assert_allclose(volumes_by_origin(mesh, 0)[1:], np.concatenate(by_vtk), rtol=1e-5)


def test_exodus_polygons(tmp_path):
    path = exodus(tmp_path / "a.exo", QUADTREE, [LISTED[:2], LISTED[2:]], [(0, 4)], np.array([4, 5, 7]))
    mesh = cf.Mesh.read(path)
    assert region_volumes(mesh) == pytest.approx({"101": 5, "102": 1})
    u = cf.solve(cf.Diffusion(mesh, 1, dirichlet={"1": 1, "2": 0}))
    assert u.quantity(cf.Flux("2")).mean() == pytest.approx(2 / 3)


@pytest.mark.parametrize("form", ["4.2 text", "Ascii None", "exodus"])
def test_damaged_files_give_our_errors(tmp_path, form):
    grid = vtk_grid(*columns(QUADTREE, LISTED, [2, 1, 0]))
    assert count_refusals(layered_exodus(tmp_path) if form == "exodus" else saved(grid, tmp_path, form), 40)
