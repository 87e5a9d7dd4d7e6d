"""What moves, makes or joins the nodes of an Abaqus deck."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import chaosfem as cf
from chaosfem._base.errors import InputError
from support.deck_samples import boundary_sizes, box, read_deck, read_with_warnings, region_sizes

SQUARE = "*Node\n1, 0., 0.\n2, 1., 0.\n3, 1., 1.\n4, 0., 1.\n*Element, type=DC2D4, elset=All\n1, 1, 2, 3, 4\n"
SIDES = "*Surface, name=West\nAll, S4\n*Surface, name=East\nAll, S2\n"
TILE = f"*Part, name=Tile\n{SQUARE}{SIDES}*Solid Section, elset=All, material=Clay\n,\n*End Part\n"
TETRA = "*NODE\n1\n2, 1\n3, 0, 1\n4, 0, 0, 1\n*ELEMENT, TYPE=DC3D4\n1, 1, 2, 3, 4\n"
CORNERS = np.array([[0, 0, 0], *np.eye(3)])


def instance(name, data="", part="TILE"):
    return f"*Instance, name={name}, part={part}\n{data}\n*End Instance\n"


def assembly(*texts):
    return f"*Assembly, name=Floor\n{''.join(texts)}*End Assembly\n"


def row(values):
    return ", ".join(map(str, np.ravel(values).tolist())) + "\n"


def test_instances_are_placed_and_named(tmp_path):
    sets = "*Elset, elset=Far, instance=b\n1\n*Elset, elset=Both\nA.all, Floor.B.1\n*Nset, nset=Base\nA.1, A.2\n"
    sets += "*Nset, nset=Top, instance=B, generate\n3, 4\n*Surface, name=Roof\nA.All, S3\nFar, S3\n"
    mesh = read_deck(tmp_path, TILE + assembly(instance("A", "10., 0., 0."), instance("B", "20."), sets))
    places = {name: tuple(box(mesh.points[mesh.cells[cells]])[::2]) for name, cells in mesh.regions.items()}
    expected = dict.fromkeys(["A", "A.All"], (10, 11)) | dict.fromkeys(["B", "B.All", "Far"], (20, 21))
    assert places == expected | dict.fromkeys(["All", "Both", "Clay"], (10, 21))
    assert boundary_sizes(mesh) == dict.fromkeys(["West", "East", "Roof"], 2) | dict.fromkeys(
        ["A.West", "A.East", "B.West", "B.East", "Base", "Top"], 1
    )
    assert box(mesh.points[mesh.boundaries["Top"]]) == [20, 1, 21, 1]
    assert box(mesh.points[mesh.boundaries["B.East"]]) == [21, 0, 21, 1]


def test_a_single_instance_keeps_bare_names_unless_the_assembly_has_them(tmp_path):
    mesh = read_deck(tmp_path, TILE + assembly(instance('"a.b"'), '*Surface, name=WEST\n"a.b".All, S1\n'))
    assert list(mesh.regions) == ["All", "Clay"]
    boxes = {name: box(mesh.points[sides]) for name, sides in mesh.boundaries.items()}
    assert boxes == {"East": [1, 0, 1, 1], "WEST": [0, 0, 1, 0], "a.b.West": [0, 0, 0, 1]}


def test_an_instance_may_hold_its_own_mesh(tmp_path):
    others = instance("A", "0, 5\n" + SQUARE), instance("B", SQUARE.replace(" 1.", " 2."))
    reference = "*Node\n1, 9, 9, 9\n*Element, type=CONN3D2\n1, A.1, B.1\n"
    mesh = read_deck(tmp_path, "*Part, name=tile\n*End Part\n" + assembly(*others, reference))
    assert (region_sizes(mesh)["All"], box(mesh.points)) == (5, [0, 0, 2, 6])


def test_parts_without_instances(tmp_path):
    assert region_sizes(read_deck(tmp_path, TILE)) == {"All": 1, "Clay": 1}
    assert region_sizes(read_deck(tmp_path, assembly(instance("A", SQUARE)))) == {"All": 1}
    with pytest.warns(cf.Warning, match="the parts 'Spare' are left out"):
        assert len(read_deck(tmp_path, TILE + TILE.replace("Tile", "Spare") + assembly(instance("A"))).cells) == 1
    with pytest.warns(cf.Warning, match=r"\*PART in line 1 has no \*END PART"):
        read_deck(tmp_path, TILE.removesuffix("*End Part\n"))


@pytest.mark.parametrize(
    ("data", "expected"), [("2, 0, 0\n0, 0, 0, 0, 0, 1, 90", [-1, 2, 0, 3]), ("\n1, 0, 0, 1, 0, 5, -90.", [1, 0, 2, 1])]
)
def test_an_instance_is_moved_before_it_is_turned(tmp_path, data, expected):
    assert box(read_deck(tmp_path, TILE + assembly(instance("A", data))).points) == expected


@given(st.integers(0, 10**6))
def test_placings_and_local_systems_agree_with_scipy(tmp_path_factory, seed):
    folder = tmp_path_factory.mktemp("deck")
    shift, start, axis = np.random.default_rng(seed).normal(size=(3, 3))
    angle = seed % 720 - 360
    turn = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
    expected = turn.apply(CORNERS + shift - start) + start
    placed = instance("A", row(shift) + row([*start, *(start + axis), angle]))
    mesh = read_deck(folder, f"*PART, NAME=tile\n{TETRA}*END PART\n" + assembly(placed))
    np.testing.assert_allclose(mesh.points, expected, atol=1e-12)
    origin, first, second, _ = expected
    system = row([origin, 3 * first - 2 * origin]) + row(first + second - origin)
    np.testing.assert_allclose(read_deck(folder, f"*SYSTEM\n{system}{TETRA}").points, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("*SYSTEM\n5, 6, 0\n" + SQUARE, [[5, 6], [6, 6], [6, 7], [5, 7]]),
        ("*SYSTEM\n5, 6, 0, 5, 8, 7\n" + SQUARE, [[5, 6], [5, 7], [4, 7], [4, 6]]),
        ("*SYSTEM\n-1\n" + SQUARE.replace("2, 1.", "*SYSTEM\n*NODE\n2, 1."), [[-1, 0], [1, 0], [1, 1], [0, 1]]),
        (
            "*SYSTEM\n5\n*NODE, SYSTEM=C\n1, 1, 0\n2, 2, 90\n3, 3, 180\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3",
            [[6, 0], [5, 2], [2, 0]],
        ),
    ],
)
def test_local_systems(tmp_path, text, expected):
    assert read_deck(tmp_path, text).points.tolist() == expected


@pytest.mark.parametrize(("bias", "heights"), [("", [0, 7 / 3, 14 / 3, 7]), (", BIAS=0.5", [0, 1, 3, 7])])
def test_generated_nodes_and_elements(tmp_path, bias, heights):
    text = "*NODE\n1\n5, 4\n31, 0, 7\n35, 4, 7\n*NGEN, NSET=low\n1, 5, 2\n*NGEN, NSET=high\n35, 31, -2\n"
    text += f"*NFILL{bias}\nlow, high, 3, 10\n*ELEMENT, TYPE=DC2D4\n1, 1, 3, 13, 11\n"
    mesh = read_deck(tmp_path, text + "*ELGEN, ELSET=all\n1, 2, 2, 1, 3, 10, 100\n*ELSET, ELSET=last\n202\n")
    np.testing.assert_allclose(sorted(mesh.points.tolist()), [(x, y) for x in (0, 2, 4) for y in heights])
    assert (region_sizes(mesh)["all"], boundary_sizes(mesh)) == (28, {"low": 4, "high": 4})
    assert box(mesh.points[mesh.cells[mesh.regions["last"]]]) == pytest.approx([2, heights[2], 4, 7])


def test_elements_generated_in_three_directions(tmp_path):
    nodes = "".join(f"{100 * z + 10 * y + x + 1}, {x}, {y}, {z}\n" for x, y, z in np.ndindex(3, 4, 5))
    text = "*ELEMENT, TYPE=C3D8\n1, 1, 2, 12, 11, 101, 102, 112, 111\n*ELGEN, ELSET=a\n1, 2, , , 3, 10, 2, 4, 100, 6\n"
    assert region_sizes(read_deck(tmp_path, f"*NODE\n{nodes}{text}")) == {"a": 24}


@pytest.mark.parametrize(
    "tie", ["*Tie, name=Glue\nB.West, A.East\n", "*Surface, name=Pins, type=NODE\nB.1\nB.4\n*Tie\nPins, A.East\n"]
)
def test_tied_instances_conduct_as_one(tmp_path, tie):
    mesh = read_deck(tmp_path, TILE + assembly(instance("A"), instance("B", "1.0000001"), tie))
    u = cf.solve(cf.Diffusion(mesh, {"A": 1, "B": 3}, dirichlet={"A.West": 1, "B.East": 0}), None)
    assert len(mesh.points) == 6
    assert u.quantity(cf.Flux("B.East")).mean() == pytest.approx(0.75, rel=1e-6)


@pytest.mark.parametrize(
    ("shift", "tie", "remark"),
    [
        ("1", "", "touch at (1, 0.5) but are not joined"),
        ("1, .5", "*Tie, name=Glue\nB.West, A.East\n", "'Glue' are not"),
    ],
)
def test_instances_that_are_not_joined_are_warned_of(tmp_path, shift, tie, remark):
    (tmp_path / "a.inp").write_text(TILE + assembly(instance("A"), instance("B", shift), tie))
    mesh, said = read_with_warnings(tmp_path / "a.inp")
    assert len(mesh.points) == 8
    assert remark in said


def test_a_body_that_is_there_twice_is_warned_of(tmp_path):
    with pytest.warns(cf.Warning, match="'A', 'C' lie in the same place"):
        read_deck(tmp_path, TILE + assembly(instance("A"), instance("B", "5"), instance("C", "0, 0, 0")))


@pytest.mark.parametrize("keyword", ["IMPERFECTION", "MODEL CHANGE", "EMBEDDED ELEMENT", "ADJUST"])
def test_what_only_the_analysis_changes_is_warned_of(tmp_path, keyword):
    with pytest.warns(cf.Warning, match=f"{keyword} is ignored"):
        assert len(read_deck(tmp_path, f"{SQUARE}*{keyword}\n").cells) == 1


def test_nodes_that_no_element_needs_may_come_from_any_keyword(tmp_path):
    assert len(read_deck(tmp_path, SQUARE + "*NCOPY, OLD SET=a, CHANGE NUMBER=10, SHIFT\n1, 0, 0\n").cells) == 1


USE = "*ELEMENT, TYPE=CPS3\n2, 2, 3, 12\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*NMAP, NSET=a, TYPE=SCALE", r"line 8, \*NMAP: .*not supported"),
        ("*ELCOPY, OLD SET=All", r"\*ELCOPY: .*not supported"),
        ("*SYMMETRIC MODEL GENERATION, REVOLVE", "another analysis"),
        ("*NODE, SYSTEM=S\n9, 1, 2, 3", "SYSTEM=S is not supported"),
        ("*NCOPY, OLD SET=a\n" + USE, r"uses node 12.*not supported: \*NCOPY"),
        ("*NGEN, LINE=C\n1, 21, 1, 4\n" + USE, r"not supported: \*NGEN with LINE=C"),
        ("*NSET, NSET=a, UNSORTED\n2, 1\n*NFILL\na, a, 2, 10\n" + USE, r"\*NFILL between a and a"),
        ("*NGEN\n1, 4, 2", "line 9, .*the step does not lead"),
        ("*NGEN\n1, 40", "an end node has not been defined"),
        ("*ELGEN\n7, 2", "element 7 has not been defined"),
        ("*ELGEN\n1, 999999, 1, 1, 999999, 1, 1", r"\*ELGEN in line 8 needs about"),
        ("*NODE\n999999999999, 1\n*NGEN\n1, 999999999999", r"\*NGEN in line 10 needs about"),
        ("*SYSTEM\n0, 0, 0, 1, 0, 0\n2, 0, 0", "lie on one line"),
        (instance("A"), "the part 'TILE' has not been defined"),
        (TILE + instance("A") + instance("a"), "two instances named 'a'"),
        (TILE + instance("A", "0\n1, 1, 1, 1, 1, 1, 30"), "two points that should give a direction are the same"),
        ("*INSTANCE, INSTANCE=A, LIBRARY=job", "imported from another analysis"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_deck(tmp_path, SQUARE + text)


def two_columns(options, gap=0):
    """Two columns of two unit squares. The right one begins at 1 + gap, and its surface is the secondary one."""
    text = "*NODE\n" + "".join(
        f"{10 * k + y + 1}, {x}, {y}\n" for k, x in enumerate([0, 1, 1 + gap, 2]) for y in range(3)
    )
    text += "*ELEMENT, TYPE=DC2D4, ELSET=left\n1, 1, 11, 12, 2\n2, 2, 12, 13, 3\n"
    text += "*ELEMENT, TYPE=DC2D4, ELSET=right\n3, 21, 31, 32, 22\n4, 22, 32, 33, 23\n*NSET, NSET=upper\n22, 23\n"
    return (
        text + f"*SURFACE, NAME=main\nleft, S2\n*SURFACE, NAME=other\nright, S4\n*TIE, NAME=t{options}\nother, main\n"
    )


@pytest.mark.parametrize(
    ("options", "gap", "heights", "remark"),
    [
        (", NO ROTATION, NO THICKNESS, ADJUST=NO", 0, [0, 1, 2], ""),
        (", Tied Nset=UPPER", 0, [1, 2], ""),
        (", TIED NSET=typo", 0, [], "they name 'typo'"),
        (", no temperature", 0, [], "the option NO TEMPERATURE"),
        (", NO PORE", 0, [], "the option NO PORE"),
        (", CYCLIC SYMMETRY", 0, [], "the option CYCLIC SYMMETRY"),
        (", POSITION TOLERANCE=0.06", 0.05, [0, 1, 2], ""),
        (", POSITION TOLERANCE=4.D-2", 0.05, [], "do not match"),
    ],
)
def test_the_options_of_a_tie_choose_the_shared_nodes(tmp_path, options, gap, heights, remark):
    (tmp_path / "a.inp").write_text(two_columns(options, gap))
    mesh, said = read_with_warnings(tmp_path / "a.inp")
    shared = np.intersect1d(*(mesh.cells[mesh.regions[name]] for name in ("left", "right")))
    assert mesh.points[shared].tolist() == [[1, height] for height in heights]
    assert remark in said if remark else "*TIE" not in said


def test_a_tie_closes_a_gap_on_the_main_surface(tmp_path):
    text = two_columns(", POSITION TOLERANCE=0.2", 0.125).replace("other, main", "main, other")
    assert region_sizes(read_deck(tmp_path, text)) == {"left": 2.25, "right": 1.75}


@pytest.mark.parametrize(
    ("again", "area", "outline"),
    [
        ("TYPE=CPS4\n1, 1, 2, 3, 4", 1, 4),
        ("TYPE=CPS3\n1, 1, 2, 3", 0.5, 2 + 2**0.5),
        ("TYPE=CPS3\n1, 1, 2, 4\n*ELEMENT, TYPE=CPS4\n1, 1, 2, 5, 6", 3, 8),
    ],
)
def test_the_last_definition_of_an_element_counts(tmp_path, again, area, outline):
    with pytest.warns(cf.Warning, match="element 1 is defined again"):
        mesh = read_deck(tmp_path, f"{SQUARE}*NODE\n5, 1, 3\n6, 0, 3\n*ELEMENT, {again}\n*SURFACE, NAME=rim\nAll\n")
    assert (len(mesh.cells), region_sizes(mesh)) == (1, {"All": area})
    assert boundary_sizes(mesh) == pytest.approx({"rim": outline})


def test_a_whole_block_may_be_defined_again(tmp_path):
    nodes = SQUARE.partition("*Element")[0]
    blocks = "*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n2, 1, 3, 4\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 4\n2, 2, 3, 4\n"
    with pytest.warns(cf.Warning, match="defined again"):
        assert read_deck(tmp_path, nodes + blocks).cells.tolist() == [[0, 1, 3], [1, 2, 3]]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*ELEMENT, TYPE=COH2D4\n40, 2, 5, 6, 3", r"element 40 \(near \(1, 0.5\)\) is degenerate"),
        ("*ELEMENT, TYPE=CPS4\n50, 2, 7, 8, 3\n60, 2, 7, 9, 3", r"elements \[1, 50, 60\] all share"),
    ],
)
def test_bad_cells_are_named_as_in_the_file(tmp_path, more, message):
    with pytest.raises(cf.FileFormatError, match=message):
        read_deck(tmp_path, f"{SQUARE}*NODE\n5, 1, 0\n6, 1, 1\n7, 2, 0\n8, 2, 1\n9, 2, 2\n{more}")


def test_instances_in_quotes_may_differ_in_letter_case(tmp_path):
    sets = '*Elset, elset=Far\n"tile a".All\n*Elset, elset=Near, instance="tile A"\n1\n'
    mesh = read_deck(tmp_path, TILE + assembly(instance('"tile A"'), instance('"tile a"', "5"), sets))
    assert [box(mesh.points[mesh.cells[mesh.regions[name]]])[0] for name in ("Near", "Far")] == [0, 5]
