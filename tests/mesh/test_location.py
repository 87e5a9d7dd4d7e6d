import numpy as np
import pytest

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._mesh.cell_types import lagrange
from support.manufactured import CELL_TYPES, distorted_mesh, unit_mesh
from support.unstructured import irregular_mesh, mapped, moved, rotation

each_type = pytest.mark.parametrize("cell_type", CELL_TYPES)
PLACEMENTS = {
    "plain": ((1, 1, 1), 0, 1e-12),
    "map units": ((10, 10, 10), 5.4e6, 1e-8),
    "micrometres": ((1e-6, 1e-6, 1e-6), 0, 1e-12),
    "thin": ((1, 1e-6, 1), 0, 1e-8),
}
each_placement = pytest.mark.parametrize(("scale", "offset", "tolerance"), PLACEMENTS.values(), ids=PLACEMENTS)


def placed_mesh(cell_type, scale, offset):
    mesh = irregular_mesh(cell_type, 3)
    return moved(mesh, np.array(scale[: mesh.dim]), offset, rotation(mesh.dim))


def inner_points(kind, count):
    generator = np.random.default_rng(0)
    if kind.is_simplex:
        return generator.dirichlet(np.ones(kind.dim + 1), count)[:, 1:]
    return generator.uniform(0.001, 0.999, (count, kind.dim))


def check_finds_inner_points(mesh, count, tolerance):
    reference = inner_points(unwrap(mesh).kind, count)
    cells, found = unwrap(mesh).topology.locate(mapped(mesh, reference)[0].reshape(-1, mesh.dim))
    np.testing.assert_array_equal(cells, np.repeat(np.arange(len(mesh.cells)), count))
    np.testing.assert_allclose(found, np.tile(reference, (len(mesh.cells), 1)), atol=tolerance, rtol=0)


@each_type
@each_placement
def test_inner_points_give_back_their_cell_and_coordinates(cell_type, scale, offset, tolerance):
    check_finds_inner_points(placed_mesh(cell_type, scale, offset), 5, tolerance)


@each_type
@each_placement
def test_points_on_vertices_edges_and_facets_are_found(cell_type, scale, offset, tolerance):
    mesh = placed_mesh(cell_type, scale, offset)
    points = unwrap(mesh).topology.node_points(2)
    cells, reference = unwrap(mesh).topology.locate(points)
    assert cells.min() >= 0
    back = np.einsum("pv,pva->pa", lagrange(unwrap(mesh).kind, 1).values(reference), mesh.points[mesh.cells[cells]])
    np.testing.assert_allclose(back, points, atol=tolerance * max(scale), rtol=0)


@pytest.mark.parametrize(
    "corners",
    [[[0, 0], [1, 0], [0.501, 0.501], [0, 1]], [[0, 0], [100, 0], [50.01, 1], [50, 1]]],
    ids=["kite", "spire"],
)
def test_points_are_found_in_cubes_that_are_nearly_degenerate(corners):
    check_finds_inner_points(cf.Mesh(corners, [range(4)]), 300, 1e-9)
    check_finds_inner_points(cf.Mesh([[*corner, z] for z in (0, 1) for corner in corners], [range(8)]), 300, 1e-9)


@each_type
def test_points_are_found_in_very_thin_turned_cells(cell_type):
    check_finds_inner_points(placed_mesh(cell_type, (1, 1e-9, 1), 0), 5, 1e-5)


@each_type
def test_points_outside_are_not_found(cell_type):
    mesh = distorted_mesh(cell_type, 3)
    points = np.full((5, mesh.dim), 0.4)
    points[:, 0] = [-1e-6, 1 + 1e-6, 1e300, np.inf, np.nan]
    assert unwrap(mesh).topology.locate(points)[0].tolist() == [-1] * 5


def test_a_hole_is_outside():
    grid = unit_mesh("quad", 3)
    ring = cf.Mesh(grid.points, np.delete(grid.cells, 4, axis=0))
    assert unwrap(ring).topology.locate(np.array([[0.5, 0.5], [0.5, 0.3]]))[0].tolist() == [-1, 1]


@each_type
def test_hints_break_ties_but_cannot_mislead(cell_type):
    mesh = irregular_mesh(cell_type, 3)
    own, locate = np.arange(len(mesh.cells)), unwrap(mesh).topology.locate
    np.testing.assert_array_equal(locate(mesh.points[mesh.cells[:, 0]], own)[0], own)
    np.testing.assert_array_equal(locate(mesh.points[mesh.cells].mean(axis=1), np.roll(own, 1))[0], own)


def test_points_are_found_on_a_strongly_graded_mesh():
    mesh = unit_mesh("triangle", 2)
    for _ in range(60):
        mesh = mesh.refined((mesh.cells == 0).any(axis=1))
    check_finds_inner_points(mesh, 3, 1e-12)
