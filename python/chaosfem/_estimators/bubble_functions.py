"""The polynomials of the next order that vanish at a space's nodes, numbered over the mesh."""

from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.arrays import unique
from .._base.types import Bools, Floats, Ints
from .._fem.ghosts import Border
from .._fem.space import FunctionSpace, Space, nodes_on
from .._mesh.cell_types import TETRA, CellType, Shapes, lagrange


class BubbleFunctions(FunctionSpace):
    def join(self, integrals: Floats, *, is_odd: bool) -> None:
        """Make each row the integral over all cells of its bubble, in place. `is_odd` if linear in the bubble."""
        self.total(integrals)


def bubble_functions(space: Space) -> BubbleFunctions:
    """Those on the space's fixed facets are fixed too."""
    mesh = space.mesh
    if space.order == 1 and mesh.kind is TETRA:
        return _EdgeBubbles(space)
    first_midpoint = len(mesh.points)
    midpoints = mesh.topology.nodes(2).of_cells[:, len(mesh.kind.corners) :] - first_midpoint
    is_fixed = nodes_on(mesh, 2, space.fixed_facets)[first_midpoint:]
    if space.order == 1:
        return BubbleFunctions(mesh, _shapes(mesh.kind, 1), midpoints, is_fixed, space.comm)

    # Edge e has the numbers 2 e and 2 e + 1. The bubbles of faces or cells follow.
    ends = np.array(mesh.kind.edges)
    edge_count = len(mesh.topology.midpoints[0])
    runs_backwards = mesh.cells[:, ends[:, 0]] > mesh.cells[:, ends[:, 1]]
    on_edges = 2 * midpoints[:, : len(ends)] + runs_backwards
    inner, inner_is_fixed = _inner_numbers(space)
    numbers = np.hstack([on_edges, inner + 2 * edge_count])
    fixed = np.concatenate([np.repeat(is_fixed[:edge_count], 2), inner_is_fixed])
    return _CubicBubbles(space, numbers, fixed, edge_count)


class _CubicBubbles(BubbleFunctions):
    """A cubic on an edge changes sign with the edge's direction, so it has a number for each direction."""

    def __init__(self, space: Space, numbers: Ints, fixed: Bools, edge_count: int) -> None:
        super().__init__(space.mesh, _shapes(space.mesh.kind, 2), numbers, fixed, space.comm)
        is_on_edge = self.old_of < 2 * edge_count
        self._runs_backwards = is_on_edge & (self.old_of % 2 == 1)
        counterparts = self.old_of + np.where(self._runs_backwards, -1, 1)
        self._opposites = np.full(self.size, -1, np.int32)
        self._opposites[is_on_edge] = self.new_of[counterparts[is_on_edge]]

    @cached_property
    def border(self) -> Border:
        """Each edge has one row in it, which runs forwards if the rank has that direction."""
        rows = unique(self.dofs[self.partition.border])
        has_forward_row = self._runs_backwards[rows] & (self._opposites[rows] >= 0)
        rows = unique(np.where(has_forward_row, self._opposites[rows], rows))
        return Border(self.comm, rows, self.old_of[rows] - self._runs_backwards[rows])

    def join(self, integrals: Floats, *, is_odd: bool) -> None:
        sign = -1 if is_odd else 1
        block = integrals.reshape(self.size, -1)
        _core.combine(sign, _core.take_rows(block, self._opposites, block.shape[1]), 1, block)
        if self.comm.is_serial:
            return
        rows = self.border.rows
        backward_rows = rows[self._runs_backwards[rows]]
        block[backward_rows] *= sign
        self.total(block)
        block[backward_rows] *= sign
        paired_rows = rows[self._opposites[rows] >= 0]
        block[self._opposites[paired_rows]] = sign * block[paired_rows]


class _EdgeBubbles(BubbleFunctions):
    """On linear tetrahedra. The edges are the entries of the stiffness matrix, which spares numbering them."""

    def __init__(self, space: Space) -> None:
        mesh = space.mesh
        self._space = space
        numbers = _core.pair_positions(space.dof_map, space.pattern, np.array(mesh.kind.edges))
        is_fixed = np.zeros(space.pattern.nonzeros, bool)
        is_fixed[_entries_of_fixed_edges(space)] = True
        super().__init__(mesh, _shapes(mesh.kind, 1), numbers, is_fixed, space.comm)

    def _renumbered(self, numbers: Ints, fixed: Bools) -> tuple[Ints, Ints, Ints, int]:
        """The cells are those of the partition already."""
        return _core.renumber_nodes(numbers, np.arange(len(numbers), dtype=np.int32), fixed)

    def keys(self, rows: Ints) -> Ints:
        _, columns, starts = self._space.pattern.arrays()
        entries = self.old_of[rows]
        matrix_rows = np.searchsorted(starts, entries, side="right") - 1
        ends = self._space.old_of[np.stack([matrix_rows, columns[entries]])]
        return np.asarray(ends.min(axis=0).astype(np.int64) * len(self.mesh.points) + ends.max(axis=0))


def _entries_of_fixed_edges(space: Space) -> Ints:
    """Among those of the space's pattern. A rank may have such an edge without its facet, or just the edge's ends."""
    corners = space.new_of[space.mesh.topology.facet_vertices(space.fixed_facets)]
    others = np.roll(corners, 1, axis=1)
    lower = np.minimum(corners, others).ravel()
    upper = np.maximum(corners, others).ravel()[lower >= 0]
    entries = space.pattern.positions(lower[lower >= 0], upper)
    _, columns, _ = space.pattern.arrays()
    return np.asarray(entries[columns[entries] == upper])


def _inner_numbers(space: Space) -> tuple[Ints, Bools]:
    """The cubic bubbles that belong to no edge: on the faces of tetrahedra, and else inside the cells."""
    mesh = space.mesh
    if mesh.kind is TETRA:
        facets = mesh.topology.facets
        is_fixed = np.zeros(len(facets.uses), bool)
        is_fixed[space.fixed_facets] = True
        return facets.of_cells, is_fixed
    count = len(mesh.cells) * (1 if mesh.kind.is_simplex else mesh.dim)
    return np.arange(count).reshape(len(mesh.cells), -1), np.zeros(count, bool)


@cache
def _shapes(kind: CellType, order: int) -> Shapes:
    if order == 1:
        return Shapes(partial(_quadratics, kind))
    return Shapes(partial(_cubics_on_simplex if kind.is_simplex else _cubics_on_cube, kind))


def _quadratics(kind: CellType, x: NDArray[Any]) -> list[NDArray[Any]]:
    return lagrange(kind, 2).formula(x)[len(kind.corners) :]


def _cubics_on_simplex(kind: CellType, x: NDArray[Any]) -> list[NDArray[Any]]:
    hats = lagrange(kind, 1).formula(x)
    faces = kind.facets if kind.dim == 3 else [(0, 1, 2)]
    on_edges = [hats[i] * hats[j] * (hats[i] - hats[j]) for i, j in kind.edges]
    on_faces = [hats[i] * hats[j] * hats[k] for i, j, k in faces]
    return on_edges + on_faces


def _cubics_on_cube(kind: CellType, x: NDArray[Any]) -> list[NDArray[Any]]:
    hats = lagrange(kind, 1).formula(x)
    on_edges = []
    for i, j in kind.edges:
        axis = int(np.abs(kind.vertices[j] - kind.vertices[i]).argmax())
        along = 1 - x[axis] if kind.corners[i][axis] else x[axis]
        on_edges.append((hats[i] + hats[j]) * along * (1 - along) * (1 - 2 * along))
    inside = np.prod(x * (1 - x), axis=0)
    return on_edges + [inside * (1 - 2 * coordinate) for coordinate in x]
