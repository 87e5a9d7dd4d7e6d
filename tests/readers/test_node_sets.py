"""A set of nodes gives the boundary that was meant, or a warning."""

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._mesh.blocks import HEX, LINE, PRISM, QUAD, TETRA, TRIANGLE
from support.mesh_samples import face_areas, measures
from support.raw_meshes import block, tidied

KINDS = ["triangle", "quad", "tetra", "hex", "prism"]


def grid(kind, cells=4):
    """The points of a unit square or cube, and its cells, of which the region "core" is the middle half."""
    if kind in ("triangle", "quad"):
        mesh = cf.Mesh.rectangle(cells=cells, cell_type=kind)
    else:
        mesh = cf.Mesh.box(cells=cells, cell_type="tetra" if kind == "tetra" else "hex")
    rows = mesh.cells[:, [0, 1, 2, 4, 5, 6, 0, 2, 3, 4, 6, 7]].reshape(-1, 6) if kind == "prism" else mesh.cells
    is_core = np.abs(mesh.points[rows].mean(axis=1) - 0.5).max(axis=1) < 0.25
    shape = dict(zip(KINDS, [TRIANGLE, QUAD, TETRA, HEX, PRISM], strict=True))[kind]
    return mesh.points, [block(shape, rows, core=is_core)]


def sizes(mesh):
    measure = measures if mesh.dim == 2 else face_areas
    return {name: measure(mesh.points[rows]).sum() for name, rows in mesh.boundaries.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_walls_sheets_and_interfaces_take_no_side_that_cuts_a_corner(kind):
    points, blocks = grid(kind)
    x, y = points.T[:2]
    dim = points.shape[1]
    reach = np.abs(points - 0.5).max(axis=1)
    sets = {"inlet": x == 0, "walls": (x % 1 == 0) | (y % 1 == 0), "skin": reach == 0.5}
    sets |= {"sheet": x == 0.5, "coat": reach == 0.25}
    mesh, notes = tidied(points, blocks, **sets)
    expected = {"inlet": 1, "walls": 4, "skin": 2 * dim, "sheet": 1, "coat": 2 * dim * 0.5 ** (dim - 1)}
    assert (sizes(mesh), notes) == (pytest.approx(expected), [])


@pytest.mark.parametrize("kind", KINDS)
def test_sets_that_mark_no_boundary_are_listed(kind):
    points, blocks = grid(kind)
    core = np.abs(points - 0.5).max(axis=1) <= 0.25
    mesh, notes = tidied(points, blocks, all=..., block=core, core=core, probe=[0], none=[])
    assert not mesh.boundaries
    assert notes == [
        "the node sets 'all', 'block' are left out, since they fill whole cells and mark no boundary",
        "the node sets 'probe', 'none' are left out, since they mark points or curves and not sides of cells",
    ]


def test_the_rim_of_a_face_is_no_boundary():
    points, blocks = grid("tetra")
    x, y, z = points.T
    mesh, (note,) = tidied(points, blocks, rim=(z == 0) & ((x % 1 == 0) | (y % 1 == 0)))
    assert not mesh.boundaries
    assert "'rim' are left out" in note


def test_doubts_are_told():
    points, blocks = grid("triangle", 8)
    x, y = points.T
    bent = ((x == 0.875) & (y >= 0.125)) | ((y == 0.125) & (x <= 0.875))
    mesh, notes = tidied(points, blocks, bent=bent, loose=(x == 0) | ((x == 0.5) & (y == 0.5)))
    assert sizes(mesh) == {"loose": 1}
    assert "'bent' are left out, since their nodes do not tell" in notes[0]
    assert "'loose' also hold nodes" in notes[1]

    steps = cf.Mesh.grid([0, 1, 2, 3], [0, 1, 2, 3], active=[[True, True, True], [True, False, True], [True] * 3])
    _, (note,) = tidied(steps.points, [block(QUAD, steps.cells)], hole=np.abs(steps.points - 1.5).max(axis=1) < 1)
    assert "'hole' may hold a side too many" in note


def test_a_side_set_keeps_its_name_and_a_region_may_share_one():
    points, blocks = grid("quad", 1)
    left = np.flatnonzero(points[:, 0] == 0)
    right = np.flatnonzero(points[:, 0] == 1)
    blocks = [block(QUAD, blocks[0].corners, c=...), block(LINE, left, a=..., b=...)]
    mesh, notes = tidied(points, blocks, a=left, b=right, c=right)
    assert {name: mesh.points[rows, 0].mean() for name, rows in mesh.boundaries.items()} == {"a": 0, "b": 0, "c": 1}
    assert notes == ["the node sets 'b' are left out, since other boundaries have their names"]


def test_nodes_of_no_cell_and_diagonals_of_split_cells_do_not_count():
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (0, 0.5)]
    blocks = [block(QUAD, [0, 1, 2, 3]), block(TRIANGLE, [1, 4, 2])]
    mesh, (note,) = tidied(points, blocks, left=[0, 5, 3, 0], one=[0, 2], other=[1, 3])
    assert sizes(mesh) == {"left": 1}
    assert "'one', 'other' are left out" in note
