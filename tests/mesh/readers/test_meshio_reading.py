"""Formats that come through meshio."""

import sys

import meshio
import numpy as np
import pytest

import chaosfem as cf
from chaosfem._base.errors import FileFormatError, MissingExtraError
from chaosfem._mesh.readers.mesh_reader import read_mesh_data
from support.mesh_samples import MESHES, assert_same, measures, read_bytes, read_quietly

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [9, 9, 9.0]])
TRIANGLES = [[0, 1, 2], [0, 2, 3]]
SOLID = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
TETRAHEDRA = [[0, 1, 2, 3], [1, 2, 3, 4]]
ABAQUS_NODES = b"*NODE\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n5, 2, 0\n"


def through(path, points, cells, **data):
    meshio.write(path, meshio.Mesh(points, cells, **data))
    return read_mesh_data(path)


@pytest.mark.parametrize(
    ("extension", "left", "inlet"), [("inp", "sand", "inlet"), ("vtk", "1", "1"), ("mesh", "1", "1")]
)
def test_exports_of_gmsh(extension, left, inlet):
    data = read_mesh_data(MESHES / f"other_plate.{extension}")
    assert measures(data.points[data.cells]).sum() == pytest.approx(2)
    sand, side = data.points[data.cells[data.regions[left]]], data.points[data.boundaries[inlet]]
    assert (measures(sand).sum(), sand[..., 0].max()) == pytest.approx((1, 1))
    assert (measures(side).sum(), side[..., 0].max()) == pytest.approx((1, 0))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("extension", ["inp", "vtk", "mesh"])
def test_text_saved_on_windows(tmp_path, extension, encoding):
    original = MESHES / f"other_plate.{extension}"
    text = original.read_text("utf-8").replace("\n", "\r\n").encode(encoding)
    assert_same(read_bytes(tmp_path, text, original.name), read_mesh_data(original))


def test_abaqus_names_in_a_legacy_code_page(tmp_path):
    text = (MESHES / "other_plate.inp").read_text("utf-8").encode("cp1252")
    with pytest.warns(cf.Warning, match="Windows-1252.*argile_sableuse_é"):
        assert "argile_sableuse_é" in read_bytes(tmp_path, text, "a.inp").regions


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("a.vtu", "gmsh:physical"),
        ("a.vtk", "MaterialIDs"),
        ("a.xdmf", "name_to_read"),
        ("a.mesh", "medit:ref"),
        ("a.med", "cell_tags"),
    ],
)
def test_tags_become_names(tmp_path, name, key):
    cells = [("triangle", [[0, 1, 2]]), ("tetra", TETRAHEDRA)]
    data = through(tmp_path / name, SOLID, cells, cell_data={key: [[7], [2, 1]]})
    np.testing.assert_equal(data.cells, TETRAHEDRA)
    np.testing.assert_equal([data.regions, data.boundaries], [{"1": [1], "2": [0]}, {"7": [[0, 1, 2]]}])


@pytest.mark.parametrize(("key", "expected"), [("gmsh:physical", "5"), ("MaterialIDs", "05"), ("id", "")])
def test_what_zero_means_depends_on_the_array(tmp_path, key, expected):
    data = through(tmp_path / "a.vtu", POINTS, [("triangle", TRIANGLES)], cell_data={key: [[0, 5]]})
    assert "".join(data.regions) == expected


def test_names_of_netgen_and_med(tmp_path):
    cells = [("triangle", [[0, 1, 2]]), ("tetra", TETRAHEDRA)]
    names = {"floor": [1, 2], "steel": [1, 3]}
    data = through(tmp_path / "a.vol.gz", SOLID, cells, cell_data={"netgen:index": [[1], [2, 1]]}, field_data=names)
    np.testing.assert_equal([data.regions, data.boundaries], [{"steel": [1], "2": [0]}, {"floor": [[0, 1, 2]]}])

    mesh = meshio.Mesh(SOLID, cells, cell_data={"cell_tags": [[0], [-1, -2]]})
    mesh.cell_tags = {-1: ["steel", "all"], -2: ["all"]}
    mesh.write(tmp_path / "a.med")
    np.testing.assert_equal(read_mesh_data(tmp_path / "a.med").regions, {"steel": [0], "all": [0, 1]})


def test_abaqus_sets_stay_with_their_blocks(tmp_path):
    text = ABAQUS_NODES + b"*ELEMENT, TYPE=T2D2\n1, 1, 2\n*Element, type=CPS3, elset=rock\n2, 2, 5, 3\n"
    text += b"*ELEMENT, TYPE=CPS4, ELSET=rock\n3, 1, 2, 3, 4\n*ELSET, ELSET=base\n1\n*ELSET, ELSET=both\nrock\n"
    with pytest.warns(cf.Warning, match="the sets 'both' are left out"):
        data = read_bytes(tmp_path, text, "a.inp")
    np.testing.assert_equal([data.regions, data.boundaries], [{"rock": [0, 1, 2]}, {"base": [[0, 1]]}])
    with pytest.raises(FileFormatError, match=r"several \*NODE sections"):
        read_bytes(tmp_path, text + ABAQUS_NODES, "a.inp")


def test_flac3d_sets_stay_with_their_blocks(tmp_path):
    text = "".join(f"G {k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(SOLID, 1))
    text += 'Z T4 1 1 2 3 4\nZ T4 2 2 3 4 5\nZGROUP "ore" SLOT 1\n1\n* FACES\nF T3 1 1 2 3\n'
    (cells,) = read_bytes(tmp_path, text.encode(), "a.f3grid").regions.values()
    assert cells.tolist() == [0]


def test_higher_order_polygons_and_single_precision(tmp_path):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5], [0, 0.5]], dtype=np.float32)
    with pytest.warns(cf.Warning, match="only their corners"):
        data = through(tmp_path / "a.xdmf", points, [("triangle6", [range(6)])])
    assert (data.points.dtype, data.points.tolist()) == (np.float64, [[0, 0], [1, 0], [0, 1]])
    data = through(tmp_path / "a.vtu", POINTS, [("polygon", [[0, 1, 2, 3]]), ("polygon", [[1, 4, 2]])])
    assert measures(data.points[data.cells]).tolist() == [0.5] * 3


def test_remarks_of_meshio_become_warnings(tmp_path, capfd):
    text = b"NDIME= 2\nNELEM= 1\n5 0 1 2 0\nNPOIN= 3\n0 0 0\n1 0 1\n0 1 2\n"
    text += b"NMARK= 1\nMARKER_TAG= wall\nMARKER_ELEMS= 1\n3 0 1\n"
    with pytest.warns(cf.Warning, match="meshio says: .*wall will be replaced by 1"):
        assert list(read_bytes(tmp_path, text, "a.su2").boundaries) == ["1"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("cells", "data", "message"),
    [
        ([("triangle", [[0, 1, 2], [0, 2, 6]])], {}, "element 1 uses node 6, but the file has 6 nodes"),
        ([("triangle", [[0, 1, -1]])], {}, "element 0 uses node -1"),
        ([("triangle", TRIANGLES), ("wedge", [range(6)])], {}, "element 2 is a prism"),
        ([("polygon", [range(5)])], {}, "element 0 is a polygon"),
        ([("line", [[0, 1]])], {}, "no surface or volume elements"),
        ([("triangle", TRIANGLES)], {"region": [[0.5, 1]]}, "'region' should hold one whole number"),
    ],
)
def test_unusable_meshes(tmp_path, cells, data, message):
    with pytest.raises(FileFormatError, match=f"a.vtu: .*{message}"):
        through(tmp_path / "a.vtu", POINTS, cells, cell_data=data)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.vtu", "as vtu"),
        ("a.vtk", "as vtk"),
        ("a.med", "as med"),
        ("a.geo", "gmsh -2"),
        ("a.xyz", "'.xyz'"),
    ],
)
def test_foreign_files_neither_exit_nor_print(tmp_path, capfd, name, message):
    with pytest.raises(FileFormatError, match=f"{name}: .*{message}"):
        read_bytes(tmp_path, b"Point(1) = {0, 0, 0};\n", name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("extension", ["msh", "mdpa", "ply", "off", "dat", "node", "vtk", "mesh", "stl"])
def test_truncated_files_never_hang(tmp_path, extension):
    path = tmp_path / f"a.{extension}"
    points, cells = (SOLID, {"tetra": TETRAHEDRA}) if extension == "node" else (POINTS, {"triangle": TRIANGLES})
    meshio.write_points_cells(path, points, cells)
    assert len(read_quietly(path).cells) == 2
    whole, refusals = path.read_bytes(), 0
    lengths = range(1, len(whole), len(whole) // 25)
    for length in lengths:
        path.write_bytes(whole[:length])
        try:
            read_quietly(path)
        except FileFormatError:
            refusals += 1
    # A format without counts or an end mark cannot tell a cut between two cells.
    assert refusals >= len(lengths) - 3


def test_a_vtu_file_in_pieces_is_not_read_in_part(tmp_path):
    through(tmp_path / "a.vtu", POINTS, [("triangle", TRIANGLES)])
    text = (tmp_path / "a.vtu").read_bytes()
    start, stop = text.index(b"<Piece"), text.index(b"</UnstructuredGrid>")
    with pytest.raises(FileFormatError, match="several pieces"):
        read_bytes(tmp_path, text[:stop] + text[start:], "a.vtu")


def test_missing_h5py_gives_the_install_line(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtraError, match="pip install h5py"):
        read_bytes(tmp_path, b"\x89HDF", "a.med")
