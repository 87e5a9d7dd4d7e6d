"""How an Abaqus deck may be written: comments, letter case, continued lines, element types and included files."""

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from support.deck_samples import assert_same_mesh, read_deck, read_with_warnings, region_sizes
from support.mesh_samples import measures

NODES = "".join(f"{2 * i + j + 1}, {i}., {j}.\n" for i in range(5) for j in range(2))
QUADS = "".join(f"{i + 1}, {2 * i + 1}, {2 * i + 3}, {2 * i + 4}, {2 * i + 2}\n" for i in range(4))
STRIP = f"*NODE\n{NODES}*ELEMENT, TYPE=CPS4, ELSET=Strip\n{QUADS}*ELSET, ELSET=Ends\n1,\n4\n"

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
TRIANGLE = [(0, 0), (1, 0), (0, 1)]
TETRA = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
PYRAMID = [(*corner, 0) for corner in SQUARE] + [(0, 0, 1)]
PRISM = [(*corner, z) for z in (0, 1) for corner in TRIANGLE]
CUBE = [(*corner, z) for z in (0, 1) for corner in SQUARE]
TYPES = [
    (TRIANGLE, 3, 1 / 2, "CPS3 CPE3 CPE3H CPEG3T DC2D3 AC2D3 S3 S3R S3RS STRI3 DS3 M3D3 R3D3 CAX3 DCAX3"),
    (TRIANGLE, 6, 1 / 2, "CPS6M CPE6 CPE6MP DC2D6 DC2D6E STRI65 S6 DS6 CAX6"),
    (SQUARE, 4, 1, "CPS4R CPE4 CPE4RT CPE4P DC2D4 DCC2D4D S4 S4R5 S4RSW DS4 M3D4R SFM3D4 COH2D4 CAX4P CGAX4"),
    (SQUARE, 8, 1, "CPS8 CPS8R CPE8RP DC2D8 S8 S8R5 S8RT DCAX8"),
    (SQUARE, 9, 1, "S9R5 M3D9"),
    (TETRA, 4, 1 / 6, "C3D4 C3D4H C3D4T C3D4P DC3D4 AC3D4"),
    (TETRA, 10, 1 / 6, "C3D10 C3D10HS C3D10MPH DC3D10"),
    (PYRAMID, 5, 1 / 3, "C3D5 DC3D5"),
    (PRISM, 6, 1 / 2, "C3D6 DC3D6 SC6R F3D6"),
    (PRISM, 15, 1 / 2, "C3D15 C3D15V DC3D15"),
    (CUBE, 8, 1, "C3D8 C3D8IH C3D8RP DC3D8 DCC3D8D SC8R CSS8 Q3D8 F3D8"),
    (CUBE, 20, 1, "C3D20 C3D20RHT DC3D20"),
    (CUBE, 27, 1, "C3D27R"),
]


@pytest.mark.parametrize(("corners", "count", "size", "kinds"), TYPES)
def test_element_types_by_family(tmp_path, corners, count, size, kinds):
    points = corners + [(0.25, 0.25)] * (count - len(corners))
    nodes = "".join(f"{number}, {str(point)[1:-1]}\n" for number, point in enumerate(points, 1))
    row = "1, " + ", ".join(map(str, range(1, count + 1))).replace(" 16", "\n16")
    for kind in kinds.split():
        (tmp_path / "a.inp").write_text(f"*NODE\n{nodes}*ELEMENT, TYPE={kind}\n{row}\n")
        mesh, said = read_with_warnings(tmp_path / "a.inp")
        assert measures(mesh.points[mesh.cells]).sum() == pytest.approx(size)
        assert ("only their corners" in said) == (count > len(corners))
        assert (f"'{kind}' are axisymmetric" in said) == ("AX" in kind)


@given(st.data())
def test_comments_blanks_and_letter_case_change_nothing(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("deck")
    lines = []
    for line in STRIP.splitlines():
        lines += data.draw(st.lists(st.sampled_from(["**", "** *NODE, 1, 2", "  ** é <x>", "", " \t"]), max_size=2))
        change = data.draw(st.sampled_from([str.lower, str.upper, str.title]))
        head, mark, name = line.rpartition("ELSET=")
        line = (change(head + mark) + name).replace(",", data.draw(st.sampled_from([",", " ,\t"])))
        lines.append(data.draw(st.sampled_from(["", "  "])) + line + data.draw(st.sampled_from(["", " ", "\r"])))
    mesh = read_deck(folder, "\n".join(lines))
    assert region_sizes(mesh) == {"Strip": 4, "Ends": 2}
    assert_same_mesh(mesh, read_deck(folder, STRIP))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("5, 2., 0.", "*NODE\n5, 2., 0."),
        ("3, 5, 7", "*ELEMENT, TYPE=DC2D4, ELSET=Strip\n3, 5, 7"),
        ("TYPE=CPS4, ", "\n** and\n TYPE = CPS4,\n"),
        ("ELSET=Ends", "ELSET=Ends,"),
        ("*ELSET", "*ELEMENT, TYPE=C3D8\n*ELSET"),
        ("*ELEMENT, TYPE", "*Elem, typ"),
        ("*ELSET, ELSET=Ends\n1,\n4", "*EL SET, ELSET=Ends,\nGENERATE\n1, 4, 3"),
        ("2, 3, 5, 6, 4", "2, 3, 5,\n** on\n6, 4"),
        ("2, 3, 5, 6, 4", "2, 3, 5\n6, 4"),
        ("2, 3, 5, 6, 4", "2., 3.0, 5, 6, 4,"),
        (QUADS, QUADS.replace("\n", ",\n")),
        (QUADS, QUADS.replace("\n", ", ", 1)),
        (NODES, NODES.replace(",", "")),
        ("1, 0., 0.", "1"),
        ("2, 0., 1.", "2, , 1., , 0., 0., 1."),
        ("3, 1., 0.", "3, 0.1D+01, -0e0,"),
        ("*NODE\n", "*Heading\n a * b, 1\n*Parameter\nk = 2\n*Conductivity\n<k>\n*Node Print\nNT\n*NODE\n"),
        ("\n4\n", "\n4\n*STEP\n*NODE OUTPUT, NSET=none\n*ELEMENT OUTPUT\nHFL\n*END STEP\n\x1a"),
    ],
)
def test_other_ways_to_write_the_same_deck(tmp_path, old, new):
    assert old in STRIP
    assert_same_mesh(read_deck(tmp_path, STRIP.replace(old, new)), read_deck(tmp_path, STRIP))


def test_surplus_nodes_of_a_deck_that_was_made_linear(tmp_path):
    with pytest.warns(cf.Warning, match="only their corners"):
        mesh = read_deck(tmp_path, STRIP.replace(QUADS, QUADS.replace("\n", ", 11, 12,\n")))
    assert_same_mesh(mesh, read_deck(tmp_path, STRIP))


@pytest.mark.parametrize("line", ["* far half", "*ELEMNT, TYPE=CPS4"])
def test_elements_under_an_unknown_keyword_are_warned_of(tmp_path, line):
    with pytest.warns(cf.Warning, match="in line 15 look like elements"):
        read_deck(tmp_path, STRIP.partition("*ELSET")[0].replace("3, 5, 7", f"{line}\n3, 5, 7"))


def test_points_keep_the_order_of_the_deck(tmp_path):
    mesh = read_deck(tmp_path, "*ELEMENT, TYPE=CPS3\n1, 7, 999999999, 3\n*NODE\n999999999, 1\n7\n3, 0, 1\n")
    assert (mesh.points.tolist(), mesh.cells.tolist()) == ([[1, 0], [0, 0], [0, 1]], [[1, 0, 2]])


def test_the_last_definition_of_a_node_counts(tmp_path):
    with pytest.warns(cf.Warning, match="node 9 is defined at two places"):
        assert region_sizes(read_deck(tmp_path, STRIP + "*NODE\n9, 5, 0\n10, 5, 1\n"))["Strip"] == 5


def test_what_meshio_writes(tmp_path):
    points = [*SQUARE, (0.5, 0)]
    cells = [("quad", [[0, 1, 2, 3]]), ("line3", [[0, 1, 4]])]
    sets = {"rock": [np.array([0]), np.array([], int)], "base": [np.array([], int), np.array([0])]}
    meshio.Mesh(points, cells, cell_sets=sets).write(tmp_path / "a.inp")
    mesh = cf.Mesh.read(tmp_path / "a.inp")
    np.testing.assert_equal([dict(mesh.regions), dict(mesh.boundaries)], [{"rock": [0]}, {"base": [[0, 1]]}])


def test_included_files_continue_the_open_card(tmp_path):
    (tmp_path / "mesh files").mkdir()
    (tmp_path / "mesh files" / "Nodes.txt").write_bytes(NODES.strip().encode("utf-16"))
    (tmp_path / "mesh files" / "cells.inp").write_text("*ELEMENT, TYPE=CPS4, ELSET=Strip, INPUT=rows.txt\n")
    (tmp_path / "mesh files" / "rows.txt").write_text("** rows\n" + QUADS)
    (tmp_path / "one.txt").write_text("1")
    text = '*NODE\n*INCLUDE, INPUT="mesh files\\NODES.TXT"\n*include,input=mesh files/cells.inp\n'
    text += "*ELSET, ELSET=Ends\n*INCLUDE, INPUT=one.txt\n*INCLUDE, INPUT=one.txt\n4\n"
    assert_same_mesh(read_deck(tmp_path, text), read_deck(tmp_path, STRIP))


def test_an_include_may_name_its_file_with_file(tmp_path):
    (tmp_path / "strip.txt").write_text(STRIP)
    assert_same_mesh(read_deck(tmp_path, "*Include, File=strip.txt\n"), read_deck(tmp_path, STRIP))


def test_errors_name_the_included_file(tmp_path):
    (tmp_path / "nodes.txt").write_text("1, 0, 0\n** next\n\n2, O, 0\n")
    with pytest.raises(cf.FileFormatError, match=r"line 4 of nodes.txt, under \*NODE: 'O' is not a number: '2, O, 0'"):
        read_deck(tmp_path, "*NODE, INPUT=nodes.txt\n")


def test_includes_cannot_go_on_for_ever(tmp_path, monkeypatch):
    (tmp_path / "other.inp").write_text("*INCLUDE, INPUT=./deck.inp\n")
    with pytest.raises(cf.FileFormatError, match=r"circle: deck.inp -> other.inp -> deck.inp"):
        read_deck(tmp_path, "*INCLUDE, INPUT=other.inp\n")
    monkeypatch.setattr("chaosfem._readers.abaqus_cards._MOST_INCLUDES", 100)
    for level in range(12):
        (tmp_path / f"{level}.inp").write_text(f"*INCLUDE, INPUT={level + 1}.inp\n" * 10 * (level < 11))
    with pytest.raises(cf.FileFormatError, match="included more than"):
        cf.Mesh.read(tmp_path / "0.inp")


def test_only_the_steps_may_miss_a_file(tmp_path):
    with pytest.raises(cf.FileFormatError, match=r"there is no file 'loads.inp'"):
        read_deck(tmp_path, STRIP + "*INCLUDE, INPUT=loads.inp\n")
    with pytest.warns(cf.Warning, match=r"'loads.inp', which the steps"):
        assert len(read_deck(tmp_path, STRIP + "*STEP\n*INCLUDE, INPUT=loads.inp\n").cells) == 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3, 1., 0.", "3, 1 000., 0.", r"line 4, under \*NODE: expected commas between the numbers: '3, 1 000., 0.'"),
        ("3, 1., 0.", "3, 1.0.0, 0.", "line 4, .*'1.0.0' is not a number"),
        ("3, 1., 0.", "3, nan, 0.", "line 4, .*'nan' is not a number"),
        ("3, 1., 0.", "3.5, 1., 0.", "line 4, .*expected a whole number"),
        ("3, 1., 0.", ", 1., 0.", "line 4, .*a number is missing"),
        ("3, 1., 0.", "3, <width>, 0.", r"<width> stands for a \*PARAMETER"),
        ("3, 1., 0.\n", "", "element 1 uses node 3, which the deck does not define"),
        ("2, 3, 5, 6, 4", "2, 3, 5, 6", "line 14, .*type CPS4 has 4 nodes, not 3"),
        ("2, 3, 5, 6, 4", "2, 3, 5, 6, 99999999999999999999", "line 14, .*expected a whole number"),
        ("CPS4", "CPS3", "line 13, .*type CPS3 has 3 nodes, not 4"),
        ("CPS4", "U1", r"line 12, \*ELEMENT: the shape of the element type U1 is not known"),
        ("CPS4", "SPRINGA", "no surface or volume elements; its element types are: 'SPRINGA'"),
        ("TYPE=CPS4, ", "", "the option TYPE= is missing"),
        ("*NODE", "10 4 0 0 0", r"no \*NODE.*AVS UCD"),
    ],
)
def test_bad_decks_are_refused_with_the_place(tmp_path, old, new, message):
    with pytest.raises(cf.FileFormatError, match=message):
        read_deck(tmp_path, STRIP.replace(old, new))
