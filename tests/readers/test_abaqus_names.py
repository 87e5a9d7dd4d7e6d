"""The sets, surfaces and materials of Abaqus decks."""

import numpy as np
import pytest

import chaosfem as cf
from support.deck_samples import boundary_sizes, box, read_deck, region_sizes

# Three by two unit squares. Nodes and elements are numbered row by row, and the upper elements from 11.
GRID = "*NODE\n" + "".join(f"{4 * y + x + 1}, {x}, {y}\n" for y in range(3) for x in range(4))
GRID += "*ELEMENT, TYPE=DC2D4\n1, 1, 2, 6, 5\n2, 2, 3, 7, 6\n3, 3, 4, 8, 7\n"
GRID += "11, 5, 6, 10, 9\n12, 6, 7, 11, 10\n13, 7, 8, 12, 11\n"
SHELLS = GRID.replace("DC2D4", "S4R")


def regions(mesh):
    return {name: cells.tolist() for name, cells in mesh.regions.items()}


def boxes(mesh):
    return {name: box(mesh.points[sides]) for name, sides in mesh.boundaries.items()}


@pytest.mark.parametrize(
    ("data", "cells"),
    [("1, 3", [0, 1, 2]), ("2", [1]), ("1, 13, 2\n12, 12,", [0, 2, 3, 4, 5]), ("3, 999999999999, 10", [2, 5])],
)
def test_generated_sets(tmp_path, data, cells):
    assert regions(read_deck(tmp_path, f"{GRID}*ELSET, ELSET=a, GENERATE\n{data}\n")) == {"a": cells}


def test_nested_sets_take_the_members_that_there_are_so_far(tmp_path):
    text = '*ELSET, ELSET=Low\n1\n*ELSET, ELSET="wet, 2nd clay"\n13\n*ELSET, ELSET=both\nLOW, 2, "WET, 2nd clay"\n'
    text += "*ELSET, ELSET=Low\n3, low\n*ELSET, ELSET=all of it\nboth,\nlow\n*ELSET, ELSET=copy\nAllOfIt\n"
    expected = {"Low": [0, 2], "wet, 2nd clay": [5], "both": [0, 1, 5], "all of it": [0, 1, 2, 5], "copy": [0, 1, 2, 5]}
    assert regions(read_deck(tmp_path, GRID + text)) == expected


def test_spellings_of_a_name_are_one_set(tmp_path):
    with pytest.warns(cf.Warning, match="'CLAY' are joined"):
        mesh = read_deck(tmp_path, GRID + "*ELSET, ELSET=Clay\n1\n*ELSET, ELSET=CLAY\n2\n")
    assert regions(mesh) == {"Clay": [0, 1]}


def test_sets_stay_with_their_elements_through_blocks_of_several_shapes(tmp_path):
    text = "*NODE\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n5, 2, 0\n6, .5, 0\n*ELEMENT, TYPE=T2D3\n1, 1, 6, 2\n"
    text += "*Element, type=CPS3, elset=rock\n2, 2, 5, 3\n*ELEMENT, TYPE=CPS4, ELSET=rock\n3, 1, 2, 3, 4\n"
    mesh = read_deck(tmp_path, text + "*ELSET, ELSET=base\n1\n*ELSET, ELSET=both\nrock, base\n*ELSET, ELSET=tip\n2\n")
    assert region_sizes(mesh) == {"rock": 1.5, "both": 1.5, "tip": 0.5}
    assert boxes(mesh) == {"base": [0, 0, 1, 0], "both": [0, 0, 1, 0]}


def test_blocks_that_each_count_their_elements_from_one(tmp_path):
    text = GRID.replace("DC2D4", "DC2D4, ELSET=low").replace("11, 5", "*ELEMENT, TYPE=CPS4, ELSET=high\n1, 5")
    with pytest.warns(cf.Warning, match="two elements have the number 1"):
        mesh = read_deck(tmp_path, text + "*ELSET, ELSET=left\n1\n")
    assert regions(mesh) == {"low": [0, 1, 2], "high": [3, 4, 5], "left": [0, 3]}


def test_materials_gather_their_sections(tmp_path):
    text = "*ELSET, ELSET=a\n1\n*ELSET, ELSET=b\n2\n*ELSET, ELSET=sand\n3\n*Solid Section, elset=A, material=CLAY\n,\n"
    text += "*SOLID SECTION, MATERIAL=clay, ELSET=b\n*SOLID SECTION, ELSET=sand, MATERIAL=sand\n*MATERIAL, NAME=Clay\n"
    assert regions(read_deck(tmp_path, GRID + text)) == {"a": [0], "b": [1], "sand": [2], "Clay": [0, 1]}
    with pytest.warns(cf.Warning, match="the materials 'a' are called 'material NAME'"):
        found = regions(read_deck(tmp_path, GRID + text.replace("MATERIAL=sand", "MATERIAL=a")))
    assert (found["a"], found["material a"]) == ([0], [2])


def test_node_sets_and_node_surfaces(tmp_path):
    text = "*NSET, NSET=left, GENERATE\n1, 9, 4\n*NSET, NSET=top\n9, 10\n*NSET, NSET=top\n11, 12\n"
    text += "*NSET, NSET=both\nLeft, Top\n*SURFACE, NAME=right, TYPE=NODE\n4, 1.\n8\n12,\n"
    text += "*ELEMENT, TYPE=T2D2, ELSET=bar\n20, 2, 3\n*NSET, NSET=floor, ELSET=bar\n"
    text += "*SURFACE, NAME=same, TYPE=NODE\nleft\n"
    mesh = read_deck(tmp_path, GRID + text)
    assert boundary_sizes(mesh) == {"left": 2, "top": 3, "both": 5, "right": 2, "bar": 1, "floor": 1, "same": 2}
    assert (boxes(mesh)["right"], boxes(mesh)["floor"]) == ([3, 0, 3, 2], [1, 0, 2, 0])


@pytest.mark.parametrize(
    ("grid", "labels"),
    [(GRID, "S1 S2 s3 S4"), (SHELLS, "E1 E2 E3 E4"), (SHELLS, "S3 S4 S5 S6")],
    ids=["plane", "E", "S"],
)
def test_edges_of_quadrilaterals(tmp_path, grid, labels):
    text = "".join(f"*SURFACE, NAME=s{k}\n1, {label}\n" for k, label in enumerate(labels.split()))
    assert list(boxes(read_deck(tmp_path, grid + text)).values()) == [
        [0, 0, 1, 0],
        [1, 0, 1, 1],
        [0, 1, 1, 1],
        [0, 0, 0, 1],
    ]


@pytest.mark.parametrize(
    ("kind", "corners", "planes"),
    [
        ("CPS3", "00 10 01", "y x+y-1 x"),
        ("C3D4", "000 100 010 001", "z y x+y+z-1 x"),
        ("C3D5", "000 100 110 010 001", "z y x+z-1 y+z-1 x"),
        ("C3D6", "000 100 010 001 101 011", "z z-1 y x+y-1 x"),
        ("C3D8", "000 100 110 010 001 101 111 011", "z z-1 y x-1 y-1 x"),
    ],
)
def test_each_face_lies_in_its_plane(tmp_path, kind, corners, planes):
    numbers = range(1, len(corners.split()) + 1)
    text = "*NODE\n" + "".join(f"{k}, {', '.join(xyz)}\n" for k, xyz in zip(numbers, corners.split(), strict=True))
    text += f"*ELEMENT, TYPE={kind}\n1, {', '.join(map(str, numbers))}\n*SURFACE, NAME=skin\n1\n"
    text += "".join(f"*SURFACE, TYPE=ELEMENT, NAME={plane}\n1, S{k}\n" for k, plane in enumerate(planes.split(), 1))
    mesh = read_deck(tmp_path, text)
    for plane in planes.split():
        axes = ["xyz".index(letter) for letter in plane if letter in "xyz"]
        np.testing.assert_equal(mesh.points[mesh.boundaries[plane]][..., axes].sum(axis=2), "-1" in plane)
    sizes = boundary_sizes(mesh)
    assert sizes.pop("skin") == pytest.approx(sum(sizes.values()))


def test_free_faces_and_combined_surfaces(tmp_path):
    text = "*ELSET, ELSET=low\n1, 2, 3\n*SURFACE, NAME=low\nlow\n*SURFACE, NAME=all\n,\n*SURFACE, NAME=cut\nlow, S3\n"
    text += "*SURFACE, NAME=ring, COMBINE=UNION\nlow, cut\n*SURFACE, NAME=high, COMBINE=DIFFERENCE\nall, low\n"
    text += "*SURFACE, NAME=shared, COMBINE=INTERSECTION\nall, ring\n"
    mesh = read_deck(tmp_path, GRID + text)
    assert boundary_sizes(mesh) == {"low": 5, "all": 10, "cut": 3, "ring": 8, "high": 5, "shared": 5}
    assert (boxes(mesh)["high"], regions(mesh)) == ([0, 1, 3, 2], {"low": [0, 1, 2]})


def test_the_broad_side_of_shells_is_a_region(tmp_path):
    mesh = read_deck(tmp_path, SHELLS + "*SURFACE, NAME=lid\n1, SPOS\n2, S1\n3\n*SURFACE, NAME=rim\n1, EDGE\n")
    assert (regions(mesh), boundary_sizes(mesh)) == ({"lid": [0, 1, 2]}, {"rim": 2})


@pytest.mark.parametrize(
    ("text", "remarks"),
    [
        (
            "*ELSET, ELSET=a\n1, typo\n*ELSET, ELSET=b\na, 2",
            ["'a' are left out, since they name 'typo'", "'b' are left"],
        ),
        ("*ELSET, ELSET=a, INSTANCE=none\n1", ["'a' are left out, since there is no instance 'none'"]),
        ("*ELSET, ELSET=a\n99", ["'a' list numbers that the deck does not define", "'a' are left out"]),
        ("*ELEMENT, TYPE=MASS, ELSET=a\n30, 1", ["'a' are left out, since they hold neither"]),
        ("*ELEMENT, TYPE=T2D2, ELSET=a\n30, 1, 6", ["1 bars or beams, such as element 30", "'a' are left out"]),
        ("*ELEMENT, TYPE=CINPE4\n30, 4, 8, 20, 21", ["infinite elements 'CINPE4' are left out"]),
        ("*ELSET, ELSET=a\na", ["'a' are left out, since they hold neither"]),
        ("*NSET, NSET=a, GENERATE\n1, <n>", ["'a' are left out, since they cannot be read (line 21, *NSET: <n>"]),
        ("*ELSET, ELSET=a, GENERATE\n3, 1", ["the step does not lead from the first number to the last: '3, 1'"]),
        ("*ELSET, ELSET=a,b\n", ["'a' have options that are not known", "'a' are left out"]),
        ("*HEADING\ncubit(a.inp)\n*ELEMENT, TYPE=S4\n30, 1, 2, 6, 5\n*SURFACE, NAME=a\n30, S3", ["Cubit's labels"]),
        ("*NSET, NSET=a\n1", ["node sets 'a' are left out"]),
        ("*SURFACE, NAME=a\n1, S1\n2, S5", ["'a' are left out, since the label 'S5'"]),
        ("*SURFACE, NAME=a, TYPE=SEGMENTS\nSTART, 0, 0", ["'a' are left out, since TYPE=SEGMENTS"]),
        ("*SURFACE, NAME=a, CROP\nb\n0, 0, 0, 1, 1, 1", ["'a' are left out, since CROP"]),
        ("*SOLID SECTION, ELSET=none, MATERIAL=a", ["materials 'a' are left out"]),
    ],
)
def test_dropped_names_are_listed(tmp_path, text, remarks):
    with pytest.warns(cf.Warning) as caught:
        mesh = read_deck(tmp_path, GRID + text)
    assert (len(mesh.cells), regions(mesh), boxes(mesh)) == (6, {}, {})
    assert len(caught) == len(remarks)
    assert all(remark in str(warning.message) for remark, warning in zip(remarks, caught, strict=True))


def test_letter_case_counts_within_quotes(tmp_path):
    text = '*ELSET, ELSET="pH"\n1\n*ELSET, ELSET="Ph"\n2\n*ELSET, ELSET=ph\n3\n*ELSET, ELSET="pH"\n11\n'
    text += '*ELSET, ELSET=a\n"Ph"\n*ELSET, ELSET=b\nPH\n'
    text += '*SOLID SECTION, ELSET="pH", MATERIAL="m"\n*SOLID SECTION, ELSET="Ph", MATERIAL="M"\n'
    expected = {"pH": [0, 3], "Ph": [1], "ph": [2], "a": [1], "b": [2], "m": [0, 3], "M": [1]}
    assert regions(read_deck(tmp_path, GRID + text)) == expected


def test_a_later_section_takes_elements_from_an_earlier_one(tmp_path):
    text = "*ELSET, ELSET=low\n1, 2, 3\n*ELSET, ELSET=lens\n2\n"
    text += "*SOLID SECTION, ELSET=low, MATERIAL=sand\n*SOLID SECTION, ELSET=lens, MATERIAL=clay\n"
    found = regions(read_deck(tmp_path, GRID + text))
    assert (found["sand"], found["clay"]) == ([0, 2], [1])


def test_a_surface_that_is_named_again_grows(tmp_path):
    mesh = read_deck(tmp_path, GRID + "*SURFACE, NAME=base\n1, S1\n*SURFACE, NAME=base\n2, S1\n")
    assert boxes(mesh) == {"base": [0, 0, 2, 0]}
