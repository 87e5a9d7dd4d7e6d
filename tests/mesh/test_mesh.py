"""Meshes that users bring. Any warning that a test does not expect is an error."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._api.facade import unwrap
from support.manufactured import CELL_TYPES, distorted_mesh, unit_mesh
from support.unstructured import delaunay_mesh, irregular_mesh, moved, rotation, volumes

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
CUBE = [[*corner, z] for z in (0, 1) for corner in SQUARE]
PLACEMENTS = {"plain": (1, 0), "map units": (10, 5.4e6), "micrometres": (1e-6, 0), "tiny and offset": (1e-6, 1)}
each_type = pytest.mark.parametrize("cell_type", CELL_TYPES)
each_placement = pytest.mark.parametrize(("scale", "offset"), PLACEMENTS.values(), ids=PLACEMENTS)


def side_by_side(first, second):
    """The arrays of two meshes that share no point."""
    points = np.concatenate([first.points, second.points + np.eye(first.dim)[0]])
    return points, np.concatenate([first.cells, second.cells + len(first.points)])


@each_type
@each_placement
def test_sound_meshes_pass_in_any_units_and_orientation(cell_type, scale, offset):
    mesh = irregular_mesh(cell_type, 3)
    placed = moved(mesh, scale, offset, rotation(mesh.dim))
    assert volumes(placed).sum() / scale**mesh.dim == pytest.approx(1, rel=1e-8)


@each_type
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("shape", [(1e-7, 1, 1), (1, 1e-5, 1e-5)], ids=["plates", "needles"])
def test_thin_cells_pass(cell_type, turned, shape):
    """A turned needle's volume is a difference of products of its length, so rounding limits it sooner."""
    mesh = distorted_mesh(cell_type, 3)
    scale = np.array(shape[: mesh.dim])
    thin = moved(mesh, scale, matrix=rotation(mesh.dim) if turned else None)
    assert volumes(thin).sum() / scale.prod() == pytest.approx(1, rel=1e-6)


@each_type
def test_thin_layers_pass_in_map_units(cell_type):
    mesh = distorted_mesh(cell_type, 3)
    scale = np.array([2000, 2000, 0.01][-mesh.dim :])
    layer = moved(mesh, scale, np.array([5e5, 5.4e6, 300][-mesh.dim :]))
    assert volumes(layer).sum() == pytest.approx(scale.prod(), rel=1e-8)


@each_placement
@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([*SQUARE, [0.3, 0.3]], [[0, 1, 2], [0, 4, 2]], "cell 1 .* degenerate"),
        (SQUARE, [[0, 1, 2], [2, 3, 3]], "cell 1 .* degenerate"),
        (SQUARE, [[1, 1, 1]], "cell 0 .* degenerate"),
        ([[0, 0], [1, 0], [2, 0], [0, 1]], [[0, 1, 2, 3]], "cell 0 .* degenerate"),
        (SQUARE, [[0, 1, 3, 2]], "cell 0 .* tangled"),
        ([[0, 0], [1, 0], [0.2, 0.2], [0, 1]], [[0, 1, 2, 3]], "cell 0 .* tangled"),
        (CUBE, [[0, 1, 3, 4], [0, 1, 6, 7]], "cell 1 .* degenerate"),
        (CUBE, [[0, 1, 3, 2, 4, 5, 7, 6]], "cell 0 .* tangled"),
        (CUBE, [[0, 1, 2, 3, 6, 7, 4, 5]], "cell 0 .* (tangled|degenerate)"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "tangled: cell 0 .* overlaps its neighbour, cell 1"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], "tangled: cell 0 .* overlaps its neighbour, cell 1"),
        (SQUARE, [[0, 1, 2], [0, 2, 3], [0, 2, 3]], r"cells \[0, 1, 2\] all share one facet"),
    ],
)
def test_bad_cells_are_named_in_any_units(points, cells, message, scale, offset):
    points = np.array(points, float)
    with pytest.raises(ValueError, match=message):
        cf.Mesh(scale * points @ rotation(points.shape[1]) + offset, cells)


def test_a_tetrahedron_collapsed_to_a_line_is_degenerate_wherever_it_lies():
    generator = np.random.default_rng(0)
    for offset in (0, 1, 5.4e6):
        for _ in range(20):
            points = offset + np.outer(generator.normal(size=4), generator.normal(size=3))
            with pytest.raises(ValueError, match="degenerate"):
                cf.Mesh(points, [[0, 1, 2, 3]])


@each_type
def test_a_point_pushed_through_its_neighbours_tangles_the_mesh(cell_type):
    mesh = unit_mesh(cell_type, 4)
    points = mesh.points.copy()
    points[(points == 0.5).all(axis=1)] += [0.33, 0.02, 0.01][: mesh.dim]
    with pytest.raises(ValueError, match=r"cell \d+ .*(tangled|overlaps)"):
        cf.Mesh(points, mesh.cells)


def test_a_bad_cell_late_in_a_large_mesh_gets_its_own_number():
    mesh = unit_mesh("quad", 100)
    cells = mesh.cells.copy()
    cells[9000] = cells[9000, [0, 1, 3, 2]]
    with pytest.raises(ValueError, match="cell 9000 "):
        cf.Mesh(mesh.points, cells)


@pytest.mark.parametrize(
    ("points", "cells", "error", "message"),
    [
        (SQUARE, [[0, 1, 2], [0, 2, 4]], ValueError, "cell 1 refers to vertex 4, which is out of range 0 to 3"),
        (SQUARE, [[0, 1, -1]], ValueError, "cell 0 refers to vertex -1"),
        (SQUARE, [[0, 1, 2**32 + 2]], ValueError, "cell 0 refers to vertex 4294967298"),
        (SQUARE, [[0, 1, 2.5]], ValueError, "whole numbers"),
        (SQUARE, [[0, 1, np.nan]], ValueError, "whole numbers"),
        (SQUARE, [[0, 1, 2], [0, 1, 2, 3]], ValueError, "rows of cells differ"),
        (SQUARE, [0, 1, 2], ValueError, "one row of vertex numbers per cell"),
        (SQUARE, [], ValueError, "one row of vertex numbers per cell"),
        (SQUARE, [[0, 1]], ValueError, "2 vertices in 2D are not supported"),
        (CUBE, [[0, 1, 6]], ValueError, "3 vertices in 3D are not supported"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], ValueError, r"points must be finite.*\[1, 1\]"),
        (np.transpose(SQUARE), [[0, 1, 2]], ValueError, r"shape \(n, 2\) or \(n, 3\), not \(2, 4\)"),
        ("square.msh", [[0, 1, 2]], TypeError, "points must hold real numbers"),
        ([[-1e308, 0], [1e308, 0], [0, 1e308]], [[0, 1, 2]], ValueError, "double precision"),
        ([[0, 0], [1e-200, 0], [0, 1e-200]], [[0, 1, 2]], ValueError, "double precision"),
    ],
)
def test_bad_arrays_are_refused(points, cells, error, message):
    with pytest.raises(error, match=message):
        cf.Mesh(points, cells)


@pytest.mark.parametrize(
    ("names", "error", "message"),
    [
        ({"regions": {"rock": [2]}}, ValueError, "region 'rock'.* cell 2, which is out of range"),
        ({"regions": {"rock": [True]}}, ValueError, "mask of shape"),
        ({"regions": {"rock": [[0], [0, 1]]}}, ValueError, "region 'rock'"),
        ({"regions": {1: [0]}}, TypeError, "keys are names"),
        ({"boundaries": [[0, 1]]}, TypeError, "keys are names"),
        ({"boundaries": {"wall": [[0, 7]]}}, ValueError, "boundary 'wall'.* vertex 7"),
        ({"boundaries": {"wall": [0, 1]}}, ValueError, "rows of 2 vertices"),
        ({"boundaries": {"wall": [[0, 1], [1, 0], [1, 3]]}}, ValueError, r"'wall'.*\[1, 3\] is not a facet"),
    ],
)
def test_bad_names_are_refused(names, error, message):
    with pytest.raises(error, match=message):
        cf.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3]], **names)


@given(st.sampled_from(CELL_TYPES), st.integers(0, 10**6))
def test_a_wrong_vertex_never_passes_in_silence(cell_type, seed):
    mesh, generator = distorted_mesh(cell_type, 3), np.random.default_rng(seed)
    cells, cell = mesh.cells.copy(), generator.integers(len(mesh.cells))
    cells[cell, 0] = (cells[cell, 0] + generator.integers(1, len(mesh.points))) % len(mesh.points)
    with pytest.raises((cf.Error, cf.Warning)):
        cf.Mesh(mesh.points, cells)


def test_a_constant_third_column_is_dropped():
    assert cf.Mesh([[*corner, 7.5] for corner in SQUARE], [[0, 1, 2, 3]]).points.tolist() == SQUARE


def test_repeated_facets_and_cells_count_once_and_names_may_be_empty():
    mesh = cf.Mesh(
        SQUARE, [[0, 1, 2], [0, 2, 3]], regions={"a": [1, 1], "b": []}, boundaries={"c": [[0, 2], [2, 0]], "d": []}
    )
    for each, size in ((mesh, 1), (mesh.refined(), 2), (mesh.refined([0]), 2)):
        assert [len(rows) for rows in each.boundaries.values()] == [size, 0]
        assert [volumes(each)[cells].sum() for cells in each.regions.values()] == pytest.approx([0.5, 0])


@each_type
@each_placement
def test_coincident_nodes_that_leave_parts_unjoined_give_a_warning(cell_type, scale, offset):
    points, cells = side_by_side(unit_mesh(cell_type, 2), unit_mesh(cell_type, 2))
    with pytest.warns(cf.Warning, match="not joined, because of coincident nodes"):
        cf.Mesh(scale * points + offset, cells)


def test_parts_that_share_one_node_only_are_still_unjoined():
    with pytest.warns(cf.Warning, match="coincident nodes"):
        cf.Mesh([*SQUARE, [2, 0], [2, 1], [1, 1]], [[0, 1, 2, 3], [1, 4, 5, 6]])


@each_type
def test_unmatched_nodes_give_a_warning(cell_type):
    with pytest.warns(cf.Warning, match="hanging or unmatched"):
        cf.Mesh(*side_by_side(unit_mesh(cell_type, 2), unit_mesh(cell_type, 3)))


def test_a_hanging_node_gives_a_warning():
    with pytest.warns(cf.Warning, match="hanging"):
        cf.Mesh([*SQUARE, [0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]])


def test_unused_points_give_a_warning():
    with pytest.warns(cf.Warning, match="the first being 3"):
        cf.Mesh(SQUARE, [[0, 1, 2]])


@each_type
@each_placement
def test_a_slit_passes_without_a_warning(cell_type, scale, offset):
    mesh = unit_mesh(cell_type, 4)
    doubled = np.flatnonzero((mesh.points[:, 1] == 0.5) & (mesh.points[:, 0] > 0.5))
    twin = np.arange(len(mesh.points))
    twin[doubled] = len(twin) + np.arange(len(doubled))
    above = mesh.points[mesh.cells, 1].mean(axis=1, keepdims=True) > 0.5
    points = scale * np.concatenate([mesh.points, mesh.points[doubled]]) + offset
    slit = cf.Mesh(points, np.where(above, twin[mesh.cells], mesh.cells))
    lips = len(unwrap(slit).topology.facets.exterior) - len(unwrap(mesh).topology.facets.exterior)
    assert lips == len(mesh.boundaries["left"])


def test_predicates_see_midpoints():
    plain = delaunay_mesh(2, 4)
    mesh = plain.with_regions({"low": lambda x: x[1] < 0.4, "all": lambda x: True})
    mesh = mesh.with_boundaries({"inlet": lambda x: x[0] < 1e-9})
    low = np.flatnonzero(mesh.points[mesh.cells, 1].mean(axis=1) < 0.4)
    np.testing.assert_array_equal(mesh.regions["low"], low)
    assert len(mesh.regions["all"]) == len(mesh.cells)
    np.testing.assert_array_equal(mesh.points[mesh.boundaries["inlet"], 0], np.zeros((4, 2)))
    assert not plain.regions
    assert set(mesh.boundaries) == {*plain.boundaries, "inlet"}


@pytest.mark.parametrize("method", ["with_regions", "with_boundaries"])
@pytest.mark.parametrize(
    ("predicate", "error", "message"),
    [
        (lambda x: x[0] > 2, ValueError, "'part' holds at no midpoint"),
        (lambda x: x[0], ValueError, "booleans"),
        (lambda x: x > 0, ValueError, "booleans"),
        ([0, 1], TypeError, "needs a predicate"),
    ],
)
def test_bad_predicates_are_refused(method, predicate, error, message):
    with pytest.raises(error, match=message):
        getattr(unit_mesh("quad", 2), method)({"part": predicate})


def test_a_mesh_is_immutable_and_picklable():
    points = np.array(SQUARE, float)
    mesh = cf.Mesh(points, [[0, 1, 2, 3]], regions={"all": [0]}, boundaries={"base": [[0, 1]]})
    points[:] = 9
    for each in (mesh, pickle.loads(pickle.dumps(mesh))):
        assert each.points.tolist() == SQUARE
        assert repr(each) == "<Mesh of 1 quad cells and 4 points, regions ['all'], boundaries ['base']>"
        for array in (each.points, each.cells, each.regions["all"], each.boundaries["base"]):
            assert not array.flags.writeable
        with pytest.raises(AttributeError):
            each.points = points
        with pytest.raises(TypeError):
            each.regions["more"] = [0]
