"""What follows from a mesh's cells: facets, nodes of either order, and the layout for the core."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.communicator import SERIAL, Communicator
from .._base.types import Floats, Ints
from .cell_types import CellType, Entities
from .partition import Partition

CUT = "contact faces"
"""The boundary along which a mesh is cut open. See cuts.py."""


@dataclass(frozen=True)
class Facets:
    of_cells: Ints
    """(cells, facets per cell)"""
    uses: Ints
    """(facets, 3): first and last use as cell * facets per cell + local facet, and the number of uses."""
    named: dict[str, Ints]
    """The facets of each boundary, row for row; -1 for a row that is no facet."""

    @cached_property
    def exterior(self) -> Ints:
        return np.flatnonzero(self.uses[:, 2] == 1)

    def sides(self, facets: Ints, side: int = 0) -> tuple[Ints, Ints]:
        """A cell at each facet, and the facet's number within it."""
        cells, local = np.divmod(self.uses[facets, side], self.of_cells.shape[1])
        return cells, local


@dataclass(frozen=True)
class Nodes:
    """Lagrange nodes: the mesh's points, and at order 2 the midpoints after them."""

    of_cells: Ints
    count: int


class Topology:
    """Built piece by piece, as it is needed."""

    def __init__(self, kind: CellType, points: Floats, cells: Ints, boundaries: dict[str, Ints]) -> None:
        self.kind = kind
        self.points = points
        self.cells = cells
        self.boundaries = boundaries
        self._entities: dict[Entities, tuple[Ints, Ints]] = {}
        self._partitions: dict[Communicator, Partition] = {}

    @cached_property
    def facets(self) -> Facets:
        named = list(self.boundaries.values())
        queries = np.concatenate([np.empty((0, len(self.kind.facets[0])), np.int32), *named])
        of_cells, uses, found = _core.number_entities(self.cells, self.kind.facet_vertices, len(self.points), queries)
        pieces = np.split(found, np.cumsum([len(rows) for rows in named], dtype=int))
        return Facets(of_cells, uses, dict(zip(self.boundaries, pieces, strict=False)))

    def entities(self, local: Entities) -> tuple[Ints, Ints]:
        """Number one kind of entity. Returns (cells, entities per cell), and the first use of each."""
        if local == self.kind.facets:
            return self.facets.of_cells, self.facets.uses[:, 0]
        if len(local) == 1:
            return np.arange(len(self.cells), dtype=np.int32)[:, None], np.arange(len(self.cells))
        if local not in self._entities:
            of_cells, uses, _ = _core.number_entities(self.cells, np.array(local), len(self.points), self.cells[:0])
            self._entities[local] = of_cells, uses[:, 0]
        return self._entities[local]

    def vertices_of(self, local: Entities, uses: Ints) -> Ints:
        cells, within = np.divmod(uses, len(local))
        places = np.array(local).take(within, axis=0) + cells[:, None] * np.int64(self.cells.shape[1])
        return np.asarray(self.cells.ravel().take(places))

    def facet_vertices(self, facets: Ints) -> Ints:
        return self.vertices_of(self.kind.facets, self.facets.uses[facets, 0])

    def nodes(self, order: int) -> Nodes:
        return Nodes(self.cells, len(self.points)) if order == 1 else self._second_order_nodes

    @cached_property
    def _second_order_nodes(self) -> Nodes:
        columns = [self.cells]
        count = len(self.points)
        for local in self.kind.midpoint_groups:
            of_cells, first_uses = self.entities(local)
            columns.append(of_cells + count)
            count += len(first_uses)
        return Nodes(np.hstack(columns), count)

    @cached_property
    def midpoints(self) -> tuple[Ints, ...]:
        """By kind of entity, the vertices that each further node of order 2 is the average of."""
        return tuple(self.vertices_of(local, self.entities(local)[1]) for local in self.kind.midpoint_groups)

    def node_points(self, order: int) -> Floats:
        return np.concatenate([self.points, *map(self.centres, self.midpoints if order == 2 else ())])

    def centres(self, vertex_rows: Ints) -> Floats:
        total = self.points.take(vertex_rows[:, 0], axis=0)
        for column in vertex_rows.T[1:]:
            total += self.points.take(column, axis=0)
        return np.asarray(total / vertex_rows.shape[1])

    @cached_property
    def order(self) -> Ints:
        """The cells as the core takes them: near in memory where they are near in space."""
        return _core.spatial_order(self.points, self.cells)

    @cached_property
    def position(self) -> Ints:
        """The inverse of `order`."""
        position = np.empty_like(self.order)
        position[self.order] = np.arange(len(position))
        return position

    def partition(self, comm: Communicator = SERIAL) -> Partition:
        if comm not in self._partitions:
            self._partitions[comm] = Partition(comm, self.points, self.cells, self.order, self.position)
        return self._partitions[comm]

    @cached_property
    def parts(self) -> Ints:
        """For each facet, the lowest facet of its connected part. No flux passes through a mere vertex or edge."""
        return _core.connected_parts(self.facets.of_cells, len(self.facets.uses))

    @property
    def cell_parts(self) -> Ints:
        return np.asarray(self.parts[self.facets.of_cells[:, 0]])

    @cached_property
    def outer_facets(self) -> Ints:
        """The exterior ones, but for those of a cut."""
        exterior = self.facets.exterior
        return np.setdiff1d(exterior, self.facets.named[CUT]) if CUT in self.boundaries else exterior

    @cached_property
    def joined_vertices(self) -> Ints:
        """For each point its own number, or on a cut the lowest of those at its place."""
        numbers = np.arange(len(self.points), dtype=np.int32)
        if CUT in self.boundaries:
            own = np.unique(self.boundaries[CUT])
            _, firsts, places = np.unique(self.points[own], axis=0, return_index=True, return_inverse=True)
            numbers[own] = own[firsts[places.ravel()]]
        return numbers

    @cached_property
    def locator(self) -> _core.Locator:
        return _core.Locator(self.partition().core_cells)

    def locate(self, points: Floats, hints: Ints | None = None) -> tuple[Ints, Floats]:
        """Each point's cell (-1 if outside) and reference coordinates. Cells in `hints` are tried first."""
        if hints is not None:
            hints = np.where(hints < 0, -1, self.position[hints])
        cells, reference = self.locator.locate(points, hints)
        return np.where(cells < 0, -1, self.order[cells]), reference
