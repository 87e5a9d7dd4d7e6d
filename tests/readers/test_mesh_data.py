"""What happens to the elements of any format."""

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._mesh.blocks import LINE, POINT, QUAD, TETRA, TRIANGLE
from support.raw_meshes import block, tidied

PLANE = np.array([(0, 0), (2, 0), (2, 1), (0, 1), (3, 0)])


@pytest.mark.parametrize("axis", range(3))
def test_a_section_in_any_coordinate_plane_keeps_the_other_two_axes(axis):
    mesh, notes = tidied(np.insert(PLANE[:4], axis, 5_400_000, axis=1), [block(QUAD, range(4))])
    assert (mesh.points.tolist(), notes) == (PLANE[:4].tolist(), [])


@pytest.mark.parametrize("turn", range(4))
def test_a_quadrilateral_that_repeats_a_corner_is_a_triangle(turn):
    mesh, _ = tidied(PLANE, [block(QUAD, [np.roll([1, 4, 2, 2], turn), range(4)], tip=[0])])
    assert len(mesh.cells) == 3
    assert set(mesh.cells[mesh.regions["tip"]].flat) == {1, 2, 4}


def test_dropped_names_are_listed():
    blocks = [block(TETRA, range(4), rock=..., void=[]), block(POINT, [0], well=..., rock=...), block(QUAD, [], lid=[])]
    mesh, notes = tidied(np.eye(4, 3), [*blocks, block(LINE, [0, 1], wire=..., **{"7": ...})])
    assert (list(mesh.regions), list(mesh.boundaries)) == (["rock"], [])
    assert notes == [
        "the groups 'well', 'wire' are left out, since they hold only points or curves",
        "the groups 'lid', 'void' are left out, since they hold no elements",
    ]


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([block(LINE, [0, 1])], "no surface or volume elements"),
        ([block(TRIANGLE, [0, 1, 2])], "z is not constant"),
        ([block(TRIANGLE, [0, 1, 3]), block(LINE, [0, 2], wire=...)], "no side of any cell"),
    ],
)
def test_other_formats_get_no_advice_on_gmsh(blocks, message):
    with pytest.raises(cf.FileFormatError, match=message) as caught:
        tidied(np.eye(4, 3), blocks)
    assert "Gmsh" not in str(caught.value)
