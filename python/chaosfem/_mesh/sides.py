"""The sides of cells of several shapes, numbered so that two neighbours share one."""

from functools import cached_property

import numpy as np

from .. import _core
from .._base.types import Bools, Ints
from . import cell_types
from .blocks import HEX, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, Shape, are_distinct, joined_groups

SIDES = {
    TRIANGLE: cell_types.TRIANGLE.facet_vertices,
    QUAD: cell_types.QUAD.facet_vertices,
    TETRA: cell_types.TETRA.facet_vertices[:, [0, 1, 2, 2]],
    PYRAMID: np.array([(0, 3, 2, 1), (0, 1, 4, 4), (1, 2, 4, 4), (2, 3, 4, 4), (3, 0, 4, 4)]),
    PRISM: np.array([(0, 2, 1, 1), (3, 4, 5, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)]),
    HEX: cell_types.HEX.facet_vertices,
}
"""All sides of a shape turn the same way. A triangular face repeats a corner, so that every face has four."""

HALVES = np.array([(0, 1, 2, 2), (1, 2, 3, 3), (2, 3, 0, 0), (3, 0, 1, 1)])
"""The triangles within a quadrilateral. Number k ends on the diagonal through corner k."""


class Sides:
    """Cells are counted through all of the blocks, whose corners lie below `point_count`."""

    def __init__(self, blocks: list[Block], point_count: int) -> None:
        self.blocks = blocks
        self.point_count = point_count
        self.dim = blocks[0].shape.dim
        tables = [block.corners.astype(np.int32)[:, SIDES[block.shape]] for block in blocks]
        rows = np.concatenate([table.reshape(-1, table.shape[2]) for table in tables])
        of_rows, uses, _ = number_rows(rows, rows[:0], point_count)
        self.corners: Ints = rows[uses[:, 0]]
        """(sides, 2 or 4), in cyclic order."""
        ends = np.cumsum([table.shape[0] * table.shape[1] for table in tables])
        self.of_cells = [
            part.reshape(table.shape[:2]) for part, table in zip(np.split(of_rows, ends[:-1]), tables, strict=True)
        ]
        """For each block, (cells, sides of a cell)."""
        sides_per_cell = np.concatenate([np.full(len(table), table.shape[1]) for table in tables])
        self.cell_count = len(sides_per_cell)
        self.cells: Ints = np.repeat(np.arange(self.cell_count), sides_per_cell)[uses[:, :2]]
        """(sides, 2): the cells on either hand. An exterior side has its one cell twice."""
        if self.dim == 3 and not self.is_quad.all():
            self._join_halves()

    @cached_property
    def is_quad(self) -> Bools:
        return are_distinct(self.corners) & (self.dim == 3)

    @cached_property
    def is_proper(self) -> Bools:
        """False for what is left of a side in a cell that repeats corners."""
        return are_proper(self.corners, self.dim)

    @property
    def is_exterior(self) -> Bools:
        return np.asarray(self.cells[:, 0] == self.cells[:, 1])

    @cached_property
    def is_interface(self) -> Bools:
        """Whether some region holds only one of a side's two cells."""
        labels = np.zeros(self.cell_count, np.int64)
        unused_label = 1
        for members in joined_groups(self.blocks).values():
            old_labels, parts = np.unique(labels[members], return_inverse=True)
            labels[members] = unused_label + parts
            unused_label += len(old_labels)
        return np.asarray(labels[self.cells[:, 0]] != labels[self.cells[:, 1]])

    def find(self, rows: Ints) -> Ints:
        """The side with each row's corners, or -1."""
        return find_rows(self.corners, rows, self.point_count)

    def _join_halves(self) -> None:
        """Make neighbours of a quadrilateral and the triangles that cover it, as where tetrahedra meet hexahedra."""
        quads = np.flatnonzero(self.is_quad & self.is_exterior)
        triangles = np.flatnonzero(~self.is_quad & self.is_exterior)
        halves = self.corners[quads][:, HALVES].reshape(-1, 4)
        found = find_rows(self.corners[triangles], halves, self.point_count)
        covered = np.repeat(quads, len(HALVES))[found >= 0]
        covering = triangles[found[found >= 0]]
        self.cells[covered, 1] = self.cells[covering, 0]
        self.cells[covering, 1] = self.cells[covered, 0]


def are_proper(sides: Ints, dim: int) -> Bools:
    """Whether sides of cells of this dimension, along the last axis, have enough corners for a length or an area."""
    return np.asarray((sides != np.roll(sides, 1, axis=-1)).sum(axis=-1) >= dim)


def faces_of(shape: Shape) -> Ints:
    """(faces, corners of a face). A shape in the plane is its own face."""
    if shape.dim == 3 and not shape.face_size:
        return SIDES[shape]
    return np.arange(shape.corners).reshape(-1, shape.face_size or shape.corners)


def edges_of(shape: Shape) -> Ints:
    """(edges, 2). A polyhedron has each for both of its faces."""
    faces = faces_of(shape)
    edges = np.sort(np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2))
    return np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0)


def number_rows(rows: Ints, queries: Ints, point_count: int) -> tuple[Ints, Ints, Ints]:
    """Give rows with the same set of points one number.

    Returns the rows' numbers; each number's first row, last row and count; and the queries' numbers, or -1.
    """
    whole_row = np.arange(rows.shape[1])[None]
    keys = _keys(rows, point_count)
    numbers, uses, found = _core.number_entities(keys, whole_row, point_count + 1, _keys(queries, point_count))
    return numbers[:, 0], uses, found


def find_rows(rows: Ints, queries: Ints, point_count: int) -> Ints:
    """For each query, the first row with the same set of points, or -1."""
    _, uses, found = number_rows(rows, queries, point_count)
    return np.append(uses[:, 0], -1)[found]


def _keys(rows: Ints, filler: int) -> Ints:
    """Put the filler in the place of repeated points, so that it does not matter which point a row repeats."""
    keys = rows.astype(np.int32)
    for later in range(1, rows.shape[1]):
        for earlier in range(later):
            keys[rows[:, earlier] == rows[:, later], later] = filler
    return keys


def padded(facets: Ints) -> Ints:
    """Give triangles a fourth corner, as in `SIDES`."""
    return facets[:, HALVES[0]] if facets.shape[1] == 3 else facets


def are_sides(facets: Ints, cells: list[Block], point_count: int) -> Bools:
    """Whether each row is a side of a cell, or half of a face among solids that may be split."""
    dim = cells[0].shape.dim
    is_on_facet = np.zeros(point_count, dtype=bool)
    is_on_facet[facets] = True
    tables = []
    for block in cells:
        near = block.corners[is_on_facet[block.corners].sum(axis=1) >= dim]
        tables.append(near[:, SIDES[block.shape]].reshape(-1, SIDES[block.shape].shape[1]))
    sides = np.concatenate(tables)
    if dim == 3 and any(block.shape != HEX or not are_distinct(block.corners).all() for block in cells):
        sides = np.concatenate([sides, sides[:, HALVES].reshape(-1, 4)])
    return find_rows(sides, padded(facets), point_count) >= 0
