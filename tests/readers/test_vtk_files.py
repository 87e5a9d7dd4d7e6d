"""The encodings of VTK files, as VTK, Gmsh and meshio write them, and damage to them."""

import re
import sys

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.vtkCommonCore import vtkBitArray, vtkStringArray
from vtkmodules.vtkIOCore import vtkLZ4DataCompressor

import chaosfem as cf
from chaosfem._readers import read_mesh_data
from chaosfem._readers.vtk import expanded
from support.grid_samples import WINDOWS_ENCODINGS, as_saved_on_windows, assert_same_model, count_refusals, quiet_mesh
from support.mesh_samples import MESHES, assert_same, read_bytes
from support.vtk_samples import LEGACY_FORMS, XML_FORMS, array, model, saved

TAGS = ("1", "2", "1", "2")
TWO = (
    "# vtk DataFile Version 3.0\ntwo\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n0 0 0 1 0 0 1 1 0 0 1 0\n"
    "CELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n5\nCELL_DATA 2\nSCALARS region int\nLOOKUP_TABLE default\n1\n2\n"
)


def decorated(grid):
    """With every other kind of array that a reader has to pass over."""
    count = grid.GetNumberOfPoints()
    data = grid.GetPointData()
    for setter, components in [("Vectors", 3), ("Normals", 3), ("Tensors", 9), ("TCoords", 2), ("Scalars", 2)]:
        getattr(data, f"Set{setter}")(array(f"my {setter}", np.full((count, components), np.pi)))
    data.GetVectors().SetComponentName(1, "north east")
    data.SetGlobalIds(array("ids", range(count)))
    bits = vtkBitArray()
    bits.SetName("bits")
    texts = vtkStringArray()
    texts.SetName("remarks")
    for node in range(count):
        bits.InsertNextValue(node % 2)
        texts.InsertNextValue("POINTS 3 " * (node % 9))
    data.AddArray(bits)
    data.AddArray(texts)
    grid.GetFieldData().AddArray(texts)
    grid.GetFieldData().AddArray(array("TIME", [0.5]))
    grid.GetCellData().SetScalars(array("colour", np.ones((grid.GetNumberOfCells(), 3)), np.uint8))
    # A range that has been asked for is saved as METADATA.
    grid.GetPoints().GetData().GetRange(-1)
    return grid


@pytest.mark.parametrize(
    ("name", "source", "ends"),
    [
        ("other_plate", "plate_41", "12"),
        ("vtk/plate_mixed_binary", "plate_mixed_41", "12"),
        ("vtk/plate_order2", "plate_order2_41", "12"),
        ("vtk/bar_tetra", "bar_tetra_41", "13"),
        ("vtk/bar_hex_binary", "bar_hex_41", "13"),
        ("vtk/bar_prisms", "bar_prisms_41", "13"),
    ],
)
def test_exports_of_gmsh(name, source, ends):
    assert_same_model(quiet_mesh(MESHES / f"{name}.vtk"), ("1", "2", *ends), source)


@pytest.mark.parametrize("source", ["plate_41", "plate_quads_22", "bar_tetra_41", "bar_hex_41"])
def test_every_form_that_vtk_writes(tmp_path, source):
    grid = decorated(model(source))
    reference = saved(grid, tmp_path, "Binary None", "reference")
    assert_same_model(cf.Mesh.read(reference), TAGS, source)
    expected = read_mesh_data(reference)
    for form in LEGACY_FORMS + XML_FORMS:
        data = read_mesh_data(saved(grid, tmp_path, form))
        np.testing.assert_allclose(data.points, expected.points, rtol=0, atol=1e-10)
        np.testing.assert_equal(
            [data.cells, data.regions, data.boundaries], [expected.cells, expected.regions, expected.boundaries]
        )


@pytest.mark.parametrize("encoding", WINDOWS_ENCODINGS)
@pytest.mark.parametrize("form", ["gmsh", "4.2 text", "5.1 text", "Ascii None", "Binary ZLib", "Appended None"])
def test_text_saved_on_windows(tmp_path, form, encoding):
    path = MESHES / "vtk/bar_tetra.vtk" if form == "gmsh" else saved(decorated(model("plate_41")), tmp_path, form)
    assert_same(read_mesh_data(as_saved_on_windows(path, tmp_path, encoding)), read_mesh_data(path))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"file_format": "vtk42"}),
        ("a.vtk", {}),
        ("a.vtu", {"binary": False}),
        ("a.vtu", {"compression": None}),
        ("a.vtu", {"compression": "lzma", "header_type": "UInt64"}),
    ],
)
def test_files_of_meshio_keep_the_order_of_their_cells(tmp_path, name, options):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [0.5, 2.1, 0]], dtype=np.float32)
    cells = [
        ("triangle", [[0, 1, 2]]),
        ("line", [[0, 1]]),
        ("polygon", [[1, 4, 2]]),
        ("triangle", [[0, 2, 3], [3, 2, 5]]),
    ]
    meshio.write_points_cells(tmp_path / name, points, cells, cell_data={"region": [[4], [9], [0], [4, 0]]}, **options)
    data = read_mesh_data(tmp_path / name)
    assert (data.points.dtype, data.points.tolist()) == (np.float64, points[:, :2].tolist())
    np.testing.assert_equal(data.cells, [[0, 1, 2], [1, 4, 2], [0, 2, 3], [3, 2, 5]])
    np.testing.assert_equal([data.regions, data.boundaries], [{"4": [0, 2], "0": [1, 3]}, {"9": [[0, 1]]}])


def test_the_vtk_package_is_not_needed(tmp_path, monkeypatch):
    paths = [saved(model("plate_41"), tmp_path, form) for form in ("5.1 binary", "Appended LZ4 raw")]
    for name in ["vtk", *(name for name in sys.modules if name.startswith("vtkmodules"))]:
        monkeypatch.setitem(sys.modules, name, None)
    assert [len(cf.Mesh.read(path).cells) for path in paths] == [28, 28]


@given(st.lists(st.tuples(st.binary(min_size=1, max_size=300), st.integers(1, 300)), min_size=1, max_size=6))
def test_lz4_undoes_the_compressor_of_vtk(runs):
    data = b"".join(pattern * count for pattern, count in runs)
    block = bytes(memoryview(vtkLZ4DataCompressor().Compress(data, len(data))))
    assert expanded(block, "vtkLZ4DataCompressor", len(data)) == data
    with pytest.raises(cf.FileFormatError, match="damaged"):
        expanded(block, "vtkLZ4DataCompressor", len(data) - 1)


@pytest.mark.parametrize("lookup", ["LOOKUP_TABLE default ", "1 LOOKUP_TABLE default "])
def test_line_ends_do_not_matter_after_the_title(tmp_path, lookup):
    head, body = TWO.replace("LOOKUP_TABLE default\n", lookup).split("ASCII")
    text = head + "ASCII" + body.replace("\n", " ")
    assert_same(read_bytes(tmp_path, text.encode(), "a.vtk"), read_bytes(tmp_path, TWO.encode(), "a.vtk"))


def test_surplus_words_of_a_header_are_passed_over(tmp_path):
    text = TWO.replace("4 double", "4 double 3").replace("CELL_DATA 2", "CELL_DATA 2 # materials")
    assert_same(read_bytes(tmp_path, text.encode(), "a.vtk"), read_bytes(tmp_path, TWO.encode(), "a.vtk"))


def test_an_image_without_an_origin_begins_at_zero(tmp_path):
    text = TWO.partition("UNSTRUCTURED")[0] + "STRUCTURED_POINTS\nDIMENSIONS 2 2 1\nSPACING 2 3 1\n"
    assert read_bytes(tmp_path, text.encode(), "a.vtk").points.tolist() == [[0, 0], [2, 0], [0, 3], [2, 3]]


def test_an_inline_array_is_text_unless_it_says_binary(tmp_path):
    path = saved(model("plate_41"), tmp_path, "Ascii None")
    assert_same(read_bytes(tmp_path, path.read_bytes().replace(b'"ascii"', b'"ASCII"'), "b.vtu"), read_mesh_data(path))


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf", "a.ply"])
def test_single_precision_far_from_zero_is_warned_of(tmp_path, name):
    corners = np.array([[0, 0, 0], [3.3, 0, 0], [0, 3.3, 0]])
    options = {"data_format": "XML"} if name == "a.xdmf" else {}

    def read(offset, dtype):
        cells = {"triangle": np.array([[0, 1, 2]], np.int32)}
        meshio.write_points_cells(tmp_path / name, (corners + offset).astype(dtype), cells, **options)
        return read_mesh_data(tmp_path / name)

    assert len(read([3, 4, 0], np.float32).cells) == len(read([4e5, 6e6, 0], np.float64).cells) == 1
    with pytest.warns(cf.Warning, match="only 7 digits.* rounded to 0.5;"):
        read([4e5, 6e6, 0], np.float32)


def test_handwritten_variations(tmp_path):
    text = TWO.replace("two", "").lower().replace("lookup_table default\n", "").replace("cells", "\n# note\n\tcells")
    assert_same(read_bytes(tmp_path, text.encode(), "a.VTK"), read_bytes(tmp_path, TWO.encode(), "a.vtk"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("# vtk", "Point(1)", "no VTK file"),
        ("3 0 2 3", "3 0 2 4", "element 1 uses node 4, but the file has 4 nodes"),
        ("3 0 1 2", "3 0 1 -1", "element 0 uses node -1"),
        ("3 0 1 2", "3 0 1 1.5", "CELLS should hold whole numbers"),
        ("1 1 0 0", "1 1,0 0 0", "line 6: POINTS has '1,0' in place of a number"),
        ("POINTS 4", "POINTS 3", "expected a section, not '0'"),
        ("POINTS 4", "POINTS 999999999999", "in place of a number"),
        ("CELLS 2", "CELLS 3", "do not make up 3 cells"),
        ("5\n5", "5\n9", "element 1, a quadrilateral, should list 4 nodes, not 3"),
        ("5\n5", "5\n42", "element 1 is a polyhedron"),
        ("5\n5", "5\n99", "element 1 is a cell of the unknown type 99"),
        ("5\n5", "21\n4", "no surface or volume elements"),
        (
            "2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5",
            "2 10\n5 0 2 1 3 0\n3 0 2 3\nCELL_TYPES 2\n7",
            "element 0, near .* tangled",
        ),
        ("\n1\n2\n", "\n0.5\n2\n", "'region' should hold one whole number"),
        ("\n1\n2\n", "\n1\n", "ends within the array 'region'"),
    ],
)
def test_errors_name_their_cause(tmp_path, capfd, old, new, message):
    with pytest.raises(cf.FileFormatError, match=f"a.vtk: .*{message}"):
        read_bytes(tmp_path, TWO.replace(old, new).encode(), "a.vtk")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("form", ["4.2 text", "5.1 binary", "Binary ZLib", "Appended None", "Appended None raw big"])
def test_a_truncated_file_is_not_read_in_part(tmp_path, form):
    path = saved(model("bar_hex_41"), tmp_path, form)
    whole = path.read_bytes()
    end_of_data = len(re.sub(rb"\s*(</AppendedData>|</Piece>|\Z).*", b"", whole, count=1, flags=re.DOTALL))
    # A legacy file that ends before its arrays is complete.
    before_arrays = range(whole.find(b"CELL_DATA") - 2, whole.find(b"FIELD") + 1) if form in LEGACY_FORMS else ()
    for length in range(1, end_of_data - 1, 29):
        if length not in before_arrays:
            with pytest.raises(cf.FileFormatError):
                read_bytes(tmp_path, whole[:length], path.name)


@pytest.mark.parametrize("trials", [40, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", LEGACY_FORMS + XML_FORMS)
def test_mutations_are_read_or_refused(tmp_path, form, trials):
    grid = model("bar_hex_41")
    assert 0 < count_refusals(saved(decorated(grid) if trials > 100 else grid, tmp_path, form), trials) <= trials
