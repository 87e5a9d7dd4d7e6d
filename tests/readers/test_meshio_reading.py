"""Formats that come through meshio: what it would misread is refused, and what it drops is named."""

import h5py
import meshio
import numpy as np
import pytest

import chaosfem as cf
from chaosfem._base.errors import FileFormatError
from chaosfem._readers import read_mesh_data
from support.mesh_samples import MESHES, assert_same, measures, read_bytes, read_quietly

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [9, 9, 9.0]])
TRIANGLES = {"triangle": [[0, 1, 2], [0, 2, 3]]}
SOLID = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
TETRAHEDRA = {"tetra": [[0, 1, 2, 3], [1, 2, 3, 4]]}


def written(path, points=POINTS, cells=TRIANGLES, **options):
    meshio.write_points_cells(path, points, cells, **options)
    return path.read_bytes()


def test_medit_files_of_gmsh_tell_entities_from_groups():
    data = read_mesh_data(MESHES / "other_plate.mesh")
    assert measures(data.points[data.cells[data.regions["1"]]]).sum() == pytest.approx(1)
    assert data.points[data.boundaries["1"], 0].max() == 0
    with pytest.warns(cf.Warning, match="numbers of curves, surfaces and volumes, and not physical groups"):
        assert len(read_mesh_data(MESHES / "others" / "entities.mesh").boundaries) == 7


def test_medit_text_keeps_all_of_its_digits(tmp_path):
    text = b"MeshVersionFormatted 1\nDimension 2\nVertices\n3\n5400000.1 0 0\n5400000.2 0 0\n5400000.1 1 0\n"
    assert read_bytes(tmp_path, text + b"Triangles\n1\n1 2 3 4\nEnd\n", "a.mesh").points[1, 0] == 5400000.2


@pytest.mark.parametrize("suffix", ["mesh", "avs", "mdpa", "obj", "off", "post", "dat"])
def test_line_ends_and_byte_order_marks(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    text = written(path).decode().replace("\r\n", "\n")
    expected = read_mesh_data(path)
    assert measures(expected.points[expected.cells]).sum() == 1
    for line_end, encoding in [("\r\n", "utf-8-sig"), ("\r\n", "utf-16"), ("\r", "utf-8")]:
        assert_same(read_bytes(tmp_path, text.replace("\n", line_end).encode(encoding), path.name), expected)


@pytest.mark.parametrize(
    ("suffix", "more", "message"),
    [
        ("obj", b"g roof\nusemtl slate\n", "'roof', 'slate' are left out"),
        ("mdpa", b"Begin SubModelPart inlet\nEnd SubModelPart\n", "parts 'inlet' are left out"),
        ("post", b"$SFSET NAME = inlet\n", "sets 'inlet' are left out"),
        ("dat", b'ZONE T="clay"\n', "only the first of 2 zones.*'clay'"),
        ("stl", b"solid a\nendsolid\nsolid b\nendsolid\n", "solids 'a', 'b' are left out"),
    ],
)
def test_what_is_dropped_is_named(tmp_path, suffix, more, message):
    path = tmp_path / f"a.{suffix}"
    with pytest.warns(cf.Warning, match=message):
        assert len(read_bytes(tmp_path, written(path) + more, path.name).cells) == 2


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("mdpa", b"\n 1 ", b"\n 7 ", "numbered from 1 in order"),
        ("mdpa", b"Triangle", b"Element", "shape of the elements 'Element2D3'"),
        ("post", b"$COOR", b"$COOR CYL", r"coordinate system in '\$COOR CYL'"),
        ("post", b"$END", b"$COOR\n$END", r"several \$COOR"),
        ("post", b"$ELEMENT", b" $ELEMENT", "indented"),
        ("msh", b"(12 (0", b"(13 (3 1 1 3 2)(\n1 2 1 0\n))\n(12 (0", "Fluent describes its cells by their faces"),
        ("ply", b"end_header", b"property int region\nend_header", "'vertex_indices', 'region'"),
        ("xml", b'size="6"', b'size="7"', "7 vertices are declared, but the file holds 6"),
        ("mesh", b"Triangles", b"TrianglesP2", "meshio cannot read it as medit. It reads only elements of first order"),
    ],
)
def test_what_would_be_misread_is_refused_and_not_called_damaged(tmp_path, suffix, old, new, message):
    path = tmp_path / f"a.{suffix}"
    with pytest.raises(FileFormatError, match=message) as caught:
        read_bytes(tmp_path, written(path).replace(old, new, 1), path.name)
    assert "damaged" not in str(caught.value).rpartition(path.name)[2]


def test_companions_of_dolfin_and_ugrid(tmp_path):
    written(tmp_path / "a.xml", SOLID, TETRAHEDRA)
    for name, count in (("physical", 2), ("facet", 7)):
        rows = "".join(f'<entity index="{k}" value="{k + 3}"/>' for k in range(count))
        function = f'<mesh_function type="uint" size="{count}">{rows}</mesh_function>'
        (tmp_path / f"a_{name}_region.xml").write_text(f"<dolfin>{function}</dolfin>")
    with pytest.warns(cf.Warning, match="a_facet_region.xml"):
        np.testing.assert_equal(read_mesh_data(tmp_path / "a.xml").regions, {"3": [0], "4": [1]})
    written(tmp_path / "a.lb8.ugrid", SOLID, TETRAHEDRA)
    (tmp_path / "a.mapbc").touch()
    with pytest.warns(cf.Warning, match="names in a.mapbc"):
        np.testing.assert_equal(read_mesh_data(tmp_path / "a.lb8.ugrid").points, SOLID)
    text = b"4 0 0 1 0 0 0\n5000 0 0\n5001 0 0\n5000 1 0\n5000 0 1\n1 2 3 4\n"
    with pytest.warns(cf.Warning, match="only 7 digits"):
        read_bytes(tmp_path, text, "b.ugrid")


@pytest.mark.parametrize(
    ("suffix", "group", "message"), [("cgns", "Base/Zone1/ZoneBC", "ZoneBC"), ("h5m", "tstt/sets/list", "sets of MOAB")]
)
def test_parts_of_hdf5_files_that_are_dropped(tmp_path, suffix, group, message):
    path = tmp_path / f"a.{suffix}"
    written(path, SOLID, TETRAHEDRA)
    with h5py.File(path, "r+") as file:
        file.create_group(group)
    with pytest.warns(cf.Warning, match=message):
        assert len(read_mesh_data(path).cells) == 2


def test_remarks_of_meshio_become_warnings(tmp_path, capfd):
    text = written(tmp_path / "a.mesh").replace(b"End", b"Ridges\n0\nEnd")
    with pytest.warns(cf.Warning, match="meshio says: .*Ridges"):
        read_bytes(tmp_path, text, "a.mesh")
    assert capfd.readouterr() == ("", "")


def test_nodes_out_of_range_and_polygons(tmp_path):
    for face, message in [(b"f 1 2 7", "element 2 uses node 6, but the file has 6"), (b"f 1 2 3 4 5", "is a polygon")]:
        with pytest.raises(FileFormatError, match=message):
            read_bytes(tmp_path, written(tmp_path / "a.obj") + face, "a.obj")


@pytest.mark.parametrize(
    ("name", "message"), [("a.mesh", "as medit"), ("a.med", "as MED"), ("a.geo", "gmsh -2"), ("a.xyz", "'.xyz'.*.bdf")]
)
def test_foreign_files_neither_exit_nor_print(tmp_path, capfd, name, message):
    with pytest.raises(FileFormatError, match=f"{name}: .*{message}"):
        read_bytes(tmp_path, b"Point(1) = {0, 0, 0};\n", name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", ["msh", "mdpa", "ply", "off", "dat", "mesh", "stl"])
def test_truncated_files_never_hang(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    whole = written(path)
    assert len(read_quietly(path).cells) == 2
    refusals = 0
    lengths = range(1, len(whole), len(whole) // 25)
    for length in lengths:
        path.write_bytes(whole[:length])
        try:
            read_quietly(path)
        except FileFormatError:
            refusals += 1
    # A format without counts or an end mark cannot tell a cut between two cells.
    assert refusals >= len(lengths) - 3
