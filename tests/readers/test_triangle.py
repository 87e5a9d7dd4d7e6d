"""The files of Triangle and TetGen."""

import shutil

import meshio
import numpy as np
import pytest

import chaosfem as cf
from support.deck_samples import (
    as_on_windows,
    assert_same_mesh,
    boundary_sizes,
    count_mutants_read,
    energy,
    read_with_warnings,
    region_sizes,
)
from support.mesh_samples import MESHES

SAMPLES = MESHES / "triangle"
STEMS = ["plate", "plate_from_zero_order2", "bar", "bar_from_zero_order2"]
NODES = "4 2 0 0\n1 0 0\n2 1 0\n3 1 1\n4 0 1\n"
CELLS = "2 3 0\n1 1 2 3\n2 1 3 4\n"


def written(folder, **texts):
    for suffix, text in ({"node": NODES, "ele": CELLS} | texts).items():
        if text is not None:
            (folder / f"square.1.{suffix}").write_text(text)
    return next(folder.iterdir())


def copied(folder, stem):
    return [folder / shutil.copy(file, folder) for file in sorted(SAMPLES.glob(f"{stem}.*")) if file.suffix != ".msh"]


@pytest.mark.parametrize("stem", STEMS)
def test_the_programs_own_files_agree_with_gmsh(stem):
    mesh, said = read_with_warnings(SAMPLES / f"{stem}.ele")
    reference = cf.Mesh.read(SAMPLES / f"{stem.partition('_')[0]}.msh")
    assert ("only their corners" in said and "\n" not in said) if "order2" in stem else not said
    assert region_sizes(mesh) == region_sizes(reference) == {"1": 1, "2": 1}
    assert boundary_sizes(mesh) == boundary_sizes(reference) == {"10": 1, "20": 1, "30": 1, "40": 4 * (mesh.dim - 1)}
    names = "1", "2", "10", "30"
    assert energy(mesh, *names) == pytest.approx(energy(reference, *names), rel=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("stem", ["plate", "bar"])
def test_any_of_the_files_may_be_given_also_as_windows_saves_them(tmp_path, stem, encoding):
    files = copied(tmp_path, stem)
    for file in files:
        file.write_bytes(as_on_windows(file.read_bytes(), encoding))
    expected = cf.Mesh.read(SAMPLES / f"{stem}.ele")
    assert len(files) == 3
    for file in files:
        assert_same_mesh(cf.Mesh.read(file), expected)


def test_comments_commas_short_counts_and_further_words(tmp_path):
    nodes = "# a square\n\n4 # two dimensions, then\n0, 0, 0\n1\t1.\t0 # é\n# half way\n2 1e0 +1 corner\n3 0 1"
    mesh = cf.Mesh.read(written(tmp_path, node=nodes, ele="2\n0 0 1 2\n\n1 0 2 3\n"))
    assert mesh.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert mesh.cells.tolist() == [[0, 1, 2], [0, 2, 3]]


def test_capital_extensions(tmp_path):
    written(tmp_path, node=None, ele=None, NODE=NODES, ELE=CELLS)
    assert len(cf.Mesh.read(tmp_path / "square.1.ELE").cells) == 2


def test_the_poly_file_may_hold_the_nodes(tmp_path):
    mesh = cf.Mesh.read(written(tmp_path, node=None, poly=NODES + "2 1\n1 1 2 -7\n2 2 3 0\n0\n"))
    np.testing.assert_equal(dict(mesh.boundaries), {"-7": [[0, 1]]})


@pytest.mark.parametrize(("values", "names"), [("0 7.000", ["0", "7"]), ("-3 0.25", ["-3", "0.25"])])
def test_attributes_name_regions(tmp_path, values, names):
    mesh = cf.Mesh.read(written(tmp_path, ele="2 3 1\n1 1 2 3 {}\n2 1 3 4 {}\n".format(*values.split())))
    np.testing.assert_equal(dict(mesh.regions), {names[0]: [0], names[1]: [1]})


def test_an_attribute_that_is_a_field_names_nothing(tmp_path):
    nodes = "".join(f"{k} {k // 2} {k % 2}\n" for k in range(122))
    cells = "".join(f"{k} {k} {k + 1} {k + 2} {k / 7}\n" for k in range(120))
    mesh, said = read_with_warnings(written(tmp_path, node="122\n" + nodes, ele="120 3 1\n" + cells))
    assert not mesh.regions
    assert "its 120 values" in said


def test_one_marker_on_all_outer_nodes_is_the_exterior(tmp_path):
    nodes = "4 2 1 1\n1 0 0 .5 1\n2 1 0 .5 1\n3 1 1 .5 1\n4 0 1 .5 1\n"
    assert boundary_sizes(cf.Mesh.read(written(tmp_path, node=nodes))) == {"1": 4}


def test_markers_of_nodes_stand_in_for_those_of_sides(tmp_path):
    nodes = "4 2 0 1\n1 0 0 5\n2 1 0 5\n3 1 1 6\n4 0 1 6\n"
    with pytest.warns(cf.Warning, match="markers of nodes"):
        mesh = cf.Mesh.read(written(tmp_path, node=nodes))
    assert {name: sorted(sides.ravel()) for name, sides in mesh.boundaries.items()} == {"5": [0, 1], "6": [2, 3]}


@pytest.mark.parametrize(
    ("texts", "remark"),
    [
        ({"edge": "1 1\n1 2 4 5\n"}, "square.1.edge are left out; line 2 of square.1.edge: this is no side"),
        ({"edge": "2 1\n1 1 2 5\n"}, "square.1.edge is truncated"),
        ({"poly": "2 2 0 0\n1 0 0\n2 3 0\n1 1\n1 1 2 5\n"}, "its nodes are not those of the mesh"),
        ({"ele": CELLS + "3 2 3 4\n"}, "goes on after the 2 elements"),
        ({"ele": "2 3 2\n1 1 2 3 1 5\n2 1 3 4 1 6\n"}, "2 attributes, of which only the first"),
    ],
)
def test_what_is_left_out_is_said(tmp_path, texts, remark):
    written(tmp_path, **texts)
    mesh, said = read_with_warnings(tmp_path / "square.1.ele")
    assert (len(mesh.cells), dict(mesh.boundaries)) == (2, {})
    assert remark in said


def test_what_meshio_writes(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
    cells = [[0, 1, 2, 3], [1, 2, 3, 4]]
    data = {"point_data": {"u": np.linspace(0, 1, 5)}, "cell_data": {"tetgen:ref": [[4, 0]]}}
    meshio.write_points_cells(tmp_path / "a.node", points, {"tetra": cells}, **data)
    mesh = cf.Mesh.read(tmp_path / "a.node")
    np.testing.assert_equal([mesh.points, mesh.cells, dict(mesh.regions)], [points, cells, {"4": [0], "0": [1]}])


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"ele": None}, "no square.1.ele beside it.*run that first"),
        ({"node": None}, "no square.1.node beside it"),
        ({"node": NODES[:-6]}, "square.1.node is truncated: it announces 4 lines, but has 3"),
        ({"node": NODES.replace("4 2", "4 4")}, "line 1 of square.1.node: .*must be 2 or 3"),
        ({"node": NODES.replace("3 1 1", "3 1 l")}, "line 4 of square.1.node: 'l' is not a number: '3 1 l'"),
        ({"node": NODES.replace("3 1 1", "7 1 1")}, "line 4 of square.1.node: .*consecutively"),
        (
            {"node": NODES.replace("4 2 0", "4 2 99999999999")},
            "line 2 of square.1.node: expected at least 100000000002",
        ),
        ({"node": "# nothing\n"}, "ends where a line of counts should be"),
        ({"ele": "# from zero\n2 3 0\n0 0 1 2\n1 0 2 3\n"}, "line 3 of square.1.ele: .* numbered from 1 to 4"),
        ({"ele": CELLS.replace("3 4", "3 3.5")}, "line 3 of square.1.ele: expected a whole number, not '3.5'"),
        ({"ele": "1 4 0\n1 1 2 3 4\n"}, "a triangle has 3 or 6 nodes, not 4"),
        ({"ele": "ply\n"}, "line 1 of square.1.ele: expected counts"),
    ],
)
def test_bad_files_are_refused_with_the_cause(tmp_path, texts, message):
    with pytest.raises(cf.FileFormatError, match=message):
        cf.Mesh.read(written(tmp_path, **texts))


@pytest.mark.parametrize("count", [50, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("stem", STEMS)
def test_mutants_are_read_or_refused(tmp_path, stem, count):
    files = copied(tmp_path, stem)
    assert 0 < count_mutants_read(files[0], files, count, seed=count) < count
