"""Ordinary Gmsh files: the groups of the samples have measures and centres known in closed form."""

import codecs
import contextlib

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._readers import read_mesh_data
from chaosfem._readers import text as text_module
from support.mesh_samples import (
    MESHES,
    assert_same,
    face_areas,
    measures,
    names,
    read_bytes,
    signed_areas,
    write_msh,
)

# Name: measure, and the x of the centre.
PLATE_REGIONS = {"sand": (1, 0.5), "argile sableuse é": (1, 1.5), "30": (2, 1)}
PLATE_BOUNDARIES = {"inlet": (1, 0), "outlet": (1, 2), "outer wall": (6, 1), "fault": (1, 1), "12": (2, 1)}
BAR_REGIONS = {"steel": (1, 0.5), "copper": (1, 1.5), "3": (2, 1)}
BAR_BOUNDARIES = {"hot": (1, 0), "weld": (1, 1), "cold": (1, 2)}

FORMS = [
    {"version": version, "byte_order": byte_order, "size_bytes": size_bytes}
    for version, size_bytes in [(2, 8), (4, 8), (4, 4)]
    for byte_order in (None, "<", ">")
]
SQUARE = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}
HALVES = [[1, 2, 3], [1, 3, 4]]


def check_groups(points, data, regions, boundaries):
    assert (list(data.regions), list(data.boundaries)) == (sorted(regions), sorted(boundaries))
    assert np.array_equal(np.unique(data.cells), np.arange(len(points)))
    assert measures(points[data.cells]).sum() == pytest.approx(2)
    facet_measures = measures if points.shape[1] == 2 else face_areas
    groups = [(points[data.cells[data.regions[name]]], measures, regions[name]) for name in regions]
    groups += [(points[data.boundaries[name]], facet_measures, boundaries[name]) for name in boundaries]
    for corners, measure, (total, centre) in groups:
        assert measure(corners).sum() == pytest.approx(total)
        assert (corners[..., 0].min() + corners[..., 0].max()) / 2 == pytest.approx(centre, abs=1e-9)


def expect_order_warning(name):
    return pytest.warns(cf.Warning, match="only their corners") if "order" in name else contextlib.nullcontext()


@pytest.mark.parametrize("name", names("plate_*"))
def test_plates(name):
    with expect_order_warning(name):
        data = read_mesh_data(MESHES / name)
    assert (data.points.dtype, data.points.shape[1]) == (np.float64, 2)
    assert data.cells.shape[1] == (4 if "quads" in name else 3)
    check_groups(data.points, data, PLATE_REGIONS, PLATE_BOUNDARIES)


@pytest.mark.parametrize("name", names("bar_*"))
def test_bars(name):
    with expect_order_warning(name):
        data = read_mesh_data(str(MESHES / name))
    assert data.cells.shape[1] == (8 if "hex" in name else 4)
    check_groups(data.points, data, BAR_REGIONS, BAR_BOUNDARIES)


@pytest.mark.parametrize(
    ("name", "origin", "scale"), [("map_units_41.msh", (5e5, 5.4e6), 100), ("micrometres_22.msh", 0, 1e-6)]
)
def test_units_are_left_alone(name, origin, scale):
    data = read_mesh_data(MESHES / name)
    check_groups((data.points - origin) / scale, data, PLATE_REGIONS, PLATE_BOUNDARIES)


@pytest.mark.parametrize("name", names("no_groups_*"))
def test_no_groups(name):
    data = read_mesh_data(MESHES / name)
    check_groups(data.points, data, {}, {})


def test_groups_lost_by_save_all_are_explained():
    with pytest.warns(cf.Warning, match=r"lost_groups_22.msh: .*'sand'.*SaveAll") as caught:
        data = read_mesh_data(MESHES / "lost_groups_22.msh")
    assert caught[0].filename == __file__
    check_groups(data.points, data, {}, {})


def test_one_piece_of_a_split_mesh_warns_and_has_no_ghost_cells():
    with pytest.warns(cf.Warning) as caught:
        data = read_mesh_data(MESHES / "piece_41.msh")
    assert "only 1 of the mesh's 3 partitions" in str(caught[0].message)
    assert len(data.regions["30"]) == len(data.cells) < 12


def test_cuts_between_partitions_do_not_inherit_groups(tmp_path):
    original = MESHES / "plate_partitioned_saveall_41.msh"
    lines = original.read_bytes().split(b"\n")
    changed = 0
    for at in range(lines.index(b"$PartitionedEntities"), lines.index(b"$EndPartitionedEntities")):
        words = lines[at].split()
        if len(words) > 12 and (words[1], words[3], words[12]) == (b"2", b"2", b"0"):
            lines[at] = b" ".join([*words[:12], b"1 1", *words[13:]])
            changed += 1
    assert changed
    assert_same(read_bytes(tmp_path, b"\n".join(lines)), read_mesh_data(original))


@pytest.mark.parametrize("stem", ["plate", "plate_parametric", "plate_mixed", "bar_tetra", "bar_hex"])
def test_text_and_binary_agree(stem):
    for version in ("22", "41"):
        text, binary = (read_mesh_data(MESHES / f"{stem}_{version}{b}.msh") for b in ("", "b"))
        assert_same(text, binary)


@pytest.mark.parametrize(("name", "kind"), [("plate_41b.msh", "triangle"), ("bar_hex_41.msh", "hexahedron")])
def test_cells_agree_with_meshio(name, kind):
    theirs, ours = meshio.read(MESHES / name, "gmsh"), read_mesh_data(MESHES / name)
    expected = theirs.points[theirs.cells_dict[kind], : ours.points.shape[1]]
    np.testing.assert_array_equal(ours.points[ours.cells], expected)


EDITS = {
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "cr": lambda data: data.replace(b"\n", b"\r"),
    "bom": lambda data: codecs.BOM_UTF8 + data,
    "utf-16": lambda data: data.decode().replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda data: codecs.BOM_UTF16_BE + data.decode().encode("utf-16-be"),
    "utf-32": lambda data: data.decode().encode("utf-32"),
    "blank lines": lambda data: b"\n" + data.replace(b"\n", b"\n\n"),
    "padding": lambda data: data.replace(b"\n", b" \t\n  ").replace(b" 0 ", b"\t0  "),
    "no last line end": bytes.rstrip,
    "comments": lambda data: b"$Comments\n$Nodes\n$EndComments\n" + data.replace(b"$Nodes", b"note\n$Nodes"),
    "results": lambda data: data + b'$NodeData\n1\n"head"\n\xff\0$EndNodeData\n',
    "appended to itself": lambda data: data + data,
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", ["plate_22.msh", "plate_41.msh"])
def test_edited_text(tmp_path, name, edit):
    edited = EDITS[edit]((MESHES / name).read_bytes())
    assert_same(read_bytes(tmp_path, edited), read_mesh_data(MESHES / name))


@pytest.mark.parametrize("name", ["MESH.MSH", "mesh.msh2", "mesh.txt", "mesh", "maillage é.vtk"])
def test_gmsh_files_are_known_by_their_content(tmp_path, name):
    original = MESHES / "plate_22b.msh"
    assert_same(read_bytes(tmp_path, original.read_bytes(), name), read_mesh_data(original))


def test_names_in_a_legacy_code_page(tmp_path):
    original = MESHES / "plate_41.msh"
    with pytest.warns(cf.Warning, match="Windows-1252.*argile sableuse é"):
        data = read_bytes(tmp_path, original.read_text("utf-8").encode("cp1252"))
    assert_same(data, read_mesh_data(original))


def test_text_is_the_same_in_any_chunks(monkeypatch):
    whole = read_mesh_data(MESHES / "plate_22.msh")
    monkeypatch.setattr(text_module, "_CHUNK_BYTES", 20)
    assert_same(read_mesh_data(MESHES / "plate_22.msh"), whole)


@pytest.mark.parametrize("form", FORMS, ids=str)
@given(data=st.data())
def test_any_numbering_and_grouping(tmp_path_factory, form, data):
    """A strip of triangles, each its own entity in any set of groups."""
    count = data.draw(st.integers(1, 5))
    numbers = data.draw(st.lists(st.integers(1, 2**31 - 1), min_size=count + 3, max_size=count + 3, unique=True))
    tags = data.draw(st.lists(st.lists(st.sampled_from([1, 2, -2, 70])), min_size=count, max_size=count))
    xy = np.array([(k / 3, k % 2) for k in range(count + 3)])
    nodes = {number: (*point, -7.5) for number, point in zip(numbers, xy.tolist(), strict=True)}
    blocks = [("triangle", tags[k], [numbers[k : k + 3]]) for k in range(count)]
    blocks.append(("line", [1], [numbers[:2]]))

    mesh = read_bytes(tmp_path_factory.getbasetemp(), write_msh(nodes, blocks, **form))

    assert len(mesh.points) == count + 2
    np.testing.assert_array_equal(mesh.points[mesh.cells], [xy[k : k + 3] for k in range(count)])
    expected = {str(tag): [k for k in range(count) if {tag, -tag} & set(tags[k])] for tag in (1, 2, 70)}
    np.testing.assert_equal(mesh.regions, {name: cells for name, cells in expected.items() if cells})
    np.testing.assert_array_equal(mesh.points[mesh.boundaries["1"]], [xy[:2]])


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_odd_names(tmp_path, form):
    blocks = [("triangle", [1, 3], HALVES[:1]), ("triangle", [2, 4], HALVES[1:]), ("line", [1], [[1, 2]])]
    group_names = {(2, 1): "rock", (2, 2): "rock", (2, 3): "", (2, 4): '2" pipe, $5 水', (1, 1): "rock"}
    data = read_bytes(tmp_path, write_msh(SQUARE, blocks, group_names=group_names, **form))
    np.testing.assert_equal(data.regions, {"rock": [0, 1], "3": [0], '2" pipe, $5 水': [1]})
    np.testing.assert_equal(data.boundaries, {"rock": [[0, 1]]})


def test_zero_is_a_group_only_in_version_4(tmp_path):
    blocks = [("triangle", [0], HALVES[:1]), ("triangle", [1], HALVES[1:]), ("line", [0], [[1, 2]])]
    data = read_bytes(tmp_path, write_msh(SQUARE, blocks, group_names={(1, 0): "floor"}))
    np.testing.assert_equal([data.regions, data.boundaries], [{"0": [0], "1": [1]}, {"floor": [[0, 1]]}])
    assert list(read_bytes(tmp_path, write_msh(SQUARE, blocks, version=2)).regions) == ["1"]


@pytest.mark.parametrize("line", [b'"rock" lower_dimensional_block', b"rock and a remark"])
def test_words_after_a_name_are_passed_over(tmp_path, line):
    text = write_msh(SQUARE, [("triangle", [1], HALVES)], group_names={(2, 1): "rock"})
    assert list(read_bytes(tmp_path, text.replace(b'"rock"', line)).regions) == ["rock"]


def test_minimal_files_of_other_programs(tmp_path):
    no_tags = b"$MeshFormat\n2 0 8\n$EndMeshFormat\n$Nodes\n3\n0 0 0 0\n1 1 0 0\n2 0 1 0\n$EndNodes\n"
    no_tags += b"$Elements\n1\n0 2 0 0 1 2\n$EndElements"
    no_entities = b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 1 3\n2 1 0 3\n1 2 3\n"
    no_entities += b"0 0 0\n1 0 0\n0 1 0\n$EndNodes\n$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements"
    for text in (no_tags, no_entities):
        data = read_bytes(tmp_path, text)
        assert data.points[data.cells].tolist() == [[[0, 0], [1, 0], [0, 1]]]
        assert data.regions == data.boundaries == {}


def test_rounding_noise_in_z_is_dropped(tmp_path):
    data = read_bytes(tmp_path, write_msh(SQUARE | {3: (1, 1, 6e-17)}, [("triangle", [], HALVES)]))
    assert data.points.shape == (4, 2)


@pytest.mark.parametrize("turn", range(4))
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("corner", "area"), [((0.3, 0.3), 0.3), ((0.5, 0.5), 0.5), ((1, 1), 1)])
def test_split_halves_cover_the_quadrilateral(tmp_path, corner, area, direction, turn):
    """The third corner is reflex, straight or convex."""
    nodes = SQUARE | {3: (*corner, 0), 5: (0, -1, 0)}
    quad = np.roll([1, 2, 3, 4], turn)[::direction].tolist()
    data = read_bytes(tmp_path, write_msh(nodes, [("quad", [1], [quad]), ("triangle", [2], [[1, 5, 2]])]))
    halves = signed_areas(data.points[data.cells[data.regions["1"]]])
    np.testing.assert_allclose(direction * halves, [area / 2, area / 2])


@pytest.mark.parametrize("gap", ["", " "])
def test_names_of_version_2_0_have_no_dimension(tmp_path, gap):
    nodes = {1: (0, 0, 0), 2: (1, 0, 0), 3: (0, 1, 0)}
    data = write_msh(nodes, [("line", [101], [[1, 2]]), ("triangle", [1], [[1, 2, 3]])], version=2)
    data += f'$PhysicalNames\n2\n1{gap}"2 layers"\n101{gap}"base"\n$EndPhysicalNames\n'.encode()
    mesh = read_bytes(tmp_path, data.replace(b"2.2 0", b"2.0 0"))
    assert (list(mesh.regions), list(mesh.boundaries)) == (["2 layers"], ["base"])
