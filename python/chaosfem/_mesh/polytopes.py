"""Polygons and polyhedra as conforming elements of the usual shapes.

A polygon is *plain* if it is a triangle or a convex quadrilateral. Any other becomes the fan of triangles round a new
point, its *pivot*. A polyhedron with the plain faces of a usual solid becomes that solid, and any other the pyramids
and tetrahedra between its faces and a new point inside. Neighbours conform, since each face is cut once for both.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import _core
from .._base.checks import point_text
from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .blocks import (
    HEX,
    LINE,
    PRISM,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    Block,
    Shape,
    are_distinct,
    concatenated,
    in_pieces,
    joined_groups,
    ranges,
)
from .geometry import normalised
from .hanging import edge_keys, first_step, tiles, with_hanging_nodes
from .polygons import Polygons, first_equal, polygons_of, sums
from .sides import SIDES
from .stars import polygon_pivots, polyhedron_apexes, turned_faces, view_axes
from .triangulation import WARPED

_BYTES_PER_CORNER = 300
_STRAIGHT = 1e-4
"""An angle whose sine is below this is straight, as at a hanging node whose coordinates are rounded."""
_NO_STAR = "flat, tangled, or neither convex nor star-shaped"
_BASES = {TETRA: 3, PYRAMID: 4, PRISM: 3, HEX: 4}
"""The corners of the face that each solid lists first."""


class SplitPolytopes:
    """`blocks` replaces the cells and the facets, with their numbers and groups. `points` has the given points first.

    Points have three coordinates. `tolerance` tells, along each axis, how far a hanging node may be off its edge.
    Elements are counted through the cells and then the facets. Each has a *use* of one polygon, or a solid of several.
    """

    def __init__(self, points: Floats, cells: list[Block], facets: list[Block], tolerance: Floats) -> None:
        elements = cells + facets
        require_memory(_BYTES_PER_CORNER * sum(block.corners.size for block in elements), "splitting these cells")
        numbers = concatenated([block.numbers for block in elements])
        higher_order = any(block.higher_order for block in cells)
        self._elements = Block(cells[0].shape, numbers[:, None], numbers, joined_groups(elements), higher_order)
        self._cell_count = sum(len(block.corners) for block in cells)
        self._dim = cells[0].shape.dim
        self._tolerance = tolerance
        self._sources: list[Polygons] = []
        self.points = points
        self.blocks: list[Block] = []
        self.notes: list[str] = []

        polygons, owners = polygons_of(elements)
        polygons = polygons.without_repeats()
        is_proper = polygons.sizes >= np.where(owners < self._cell_count, 3, self._dim)
        if not is_proper[owners < self._cell_count].any():
            raise FileFormatError("all of the cells are flat")
        split = self._split_polygons if self._dim == 2 else self._split_polyhedra
        split(polygons.take(is_proper), owners[is_proper])

    def with_new_points(self, nodes: Ints) -> Ints:
        """A set of nodes, with the new points of the polygons and cells that lie wholly in it."""
        is_member = np.zeros(len(self.points) - sum(map(len, self._sources)), bool)
        is_member[nodes] = True
        return np.flatnonzero(
            np.concatenate([is_member, *(sources.everywhere(is_member[sources.nodes]) for sources in self._sources)])
        )

    def _split_polygons(self, polygons: Polygons, owners: Ints) -> None:
        is_cell = owners < self._cell_count
        _, edges = np.unique(edge_keys(polygons.edges, len(self.points)), return_inverse=True)
        is_open = np.bincount(edges, is_cell[polygons.owners])[edges] == 1
        polygons = with_hanging_nodes(polygons, is_open, self.points, self._tolerance)
        lines = polygons.take(~is_cell)
        self._add(LINE, lines.edges, owners[~is_cell][lines.owners])
        cells, owners = polygons.take(is_cell), owners[is_cell]
        pivots = self._pivots(cells, owners, ~_are_plain(cells, self.points))
        for shape, corners, rows in _cut(cells, pivots):
            self._add(shape, corners, owners[rows])

    def _split_polyhedra(self, polygons: Polygons, owners: Ints) -> None:
        faces, uses = polygons.distinct()
        uses, owners = self._without_flat_cells(uses, owners)
        faces, uses, owners = self._matched(faces, uses, owners)
        is_cell = owners < self._cell_count
        live, cells = np.unique(owners[is_cell], return_inverse=True)
        own = faces.take(uses[is_cell])
        centres = _cell_centres(own, cells, self.points, own.centres(self.points))
        self._check_contacts(own, uses[is_cell], cells, live, centres)

        needs_pivot = np.isin(np.arange(len(faces)), uses) & ~_are_plain(faces, self.points)
        solids = list(_usual_solids(own, cells, ~needs_pivot[uses[is_cell]]))
        if sum(len(rows) for *_, rows in solids) < len(live):
            # A point inside a thin cell may lie beyond either diagonal of a warped face.
            needs_pivot[uses[is_cell][_are_warped(own, cells, self.points, centres)]] = True
        is_other = np.ones(len(live), bool)
        has_pivot = np.bincount(cells, needs_pivot[uses[is_cell]]) > 0
        for shape, corners, rows in solids:
            is_other[rows] = has_pivot[rows]
            self._add(shape, corners[~has_pivot[rows]], live[rows[~has_pivot[rows]]])

        first_owners = np.zeros(len(faces), np.int64)
        first_owners[uses[::-1]] = owners[::-1]
        pivots = self._pivots(faces, first_owners, needs_pivot)
        for shape, corners, rows in _cut(faces.take(uses[~is_cell]), pivots[uses[~is_cell]]):
            self._add(shape, corners, owners[~is_cell][rows])
        if is_other.any():
            chosen = is_other[cells]
            others = (np.cumsum(is_other) - 1)[cells[chosen]]
            self._add_cones(own.take(chosen), pivots[uses[is_cell][chosen]], others, live[is_other])

    def _without_flat_cells(self, uses: Ints, owners: Ints) -> tuple[Ints, Ints]:
        """The top and the bottom of a flat cell are one face. A facet goes too if it is left without a cell."""
        leaders = first_equal(np.column_stack([uses, owners]))
        is_gone = np.bincount(leaders)[leaders] > 1
        stays = ~is_gone & (owners < self._cell_count)
        if not stays.any():
            raise FileFormatError("all of the cells are flat")
        stays |= ~is_gone & (np.isin(uses, uses[stays]) | ~np.isin(uses, uses[is_gone]))
        return uses[stays], owners[stays]

    def _matched(self, faces: Polygons, uses: Ints, owners: Ints) -> tuple[Polygons, Ints, Ints]:
        """Give faces their hanging nodes, and replace a face by the smaller ones that lie against it."""
        is_cell = owners < self._cell_count
        is_open = np.bincount(uses[is_cell], minlength=len(faces)) == 1
        faces, numbers = with_hanging_nodes(faces, is_open[faces.owners], self.points, self._tolerance).distinct()
        uses = numbers[uses]
        alone = np.flatnonzero(is_cell & (np.bincount(uses[is_cell], minlength=len(faces))[uses] == 1))
        large, small = (uses[alone[rows]] for rows in tiles(faces.take(uses[alone]), owners[alone]))
        whole = np.delete(np.arange(len(faces)), large)
        old, new = np.append(large, whole), np.append(small, whole)
        counts = np.bincount(old)
        pieces = new[np.argsort(old, kind="stable")][ranges((np.cumsum(counts) - counts)[uses], counts[uses])]
        return faces, pieces, np.repeat(owners, counts[uses])

    def _check_contacts(self, faces: Polygons, uses: Ints, cells: Ints, elements: Ints, centres: Floats) -> None:
        neighbours = np.column_stack([cells, cells[first_equal(uses[:, None])]])
        parts = _core.connected_parts(neighbours.astype(np.int32), len(elements))
        numbers = self._elements.numbers[elements]
        is_open = np.bincount(uses)[uses] == 1
        owners = cells[is_open]
        if step := first_step(faces.take(is_open), self.points, centres[owners], parts[owners]):
            first, second = sorted(owners[list(step)])
            raise FileFormatError(
                f"the grid is stepped: elements {numbers[first]} and {numbers[second]}, near "
                f"{point_text(centres[first])}, stand side by side at different heights, so they share no face. "
                "In FloPy, export with Vtk(..., smooth=True). Or give the surfaces to Mesh.layers"
            )
        if parts.any():
            self.notes.append(
                f"the cells form {len(np.unique(parts))} parts that share no face, so nothing flows between "
                f"elements {numbers[0]} and {numbers[parts.max()]}, for example"
            )

    def _pivots(self, polygons: Polygons, owners: Ints, is_cut: Bools) -> Ints:
        """The new point of each polygon, or -1."""
        cut = polygons.take(is_cut)
        places, failed = polygon_pivots(cut, self.points)
        if failed is not None:
            what = "is" if self._dim == 2 else "has a face that is"
            raise self._refusal(owners[is_cut][failed], places[failed], f"{what} {_NO_STAR}")
        pivots = np.full(len(polygons), -1)
        pivots[is_cut] = self._new_points(places, cut)
        return pivots

    def _add_cones(self, faces: Polygons, pivots: Ints, cells: Ints, elements: Ints) -> None:
        middles = np.where(pivots[:, None] < 0, faces.centres(self.points), self.points[pivots])
        centres = _cell_centres(faces, cells, self.points, middles)
        is_turned, failed = turned_faces(faces, cells)
        if failed is not None:
            raise self._refusal(elements[failed], centres[failed], "has faces that do not form one closed surface")
        places, failed = polyhedron_apexes(faces, cells, is_turned, self.points, middles, centres)
        if failed is not None:
            raise self._refusal(elements[failed], centres[failed], f"is {_NO_STAR}")
        apexes = self._new_points(places, Polygons(faces.nodes, np.bincount(cells[faces.owners])))
        for shape, corners, rows in _cut(faces, pivots):
            cones = np.column_stack([corners, apexes[cells[rows]]])
            self._add(TETRA if shape == TRIANGLE else PYRAMID, cones, elements[cells[rows]])

    def _new_points(self, places: Floats, sources: Polygons) -> Ints:
        self._sources.append(sources)
        self.points = np.concatenate([self.points, places])
        return np.arange(len(self.points) - len(places), len(self.points))

    def _add(self, shape: Shape, corners: Ints, elements: Ints) -> None:
        if len(corners):
            counts = np.bincount(elements, minlength=len(self._elements.numbers))
            block = in_pieces(self._elements, shape, corners[np.argsort(elements, kind="stable")], counts)
            self.blocks.append(replace(block, groups={name: rows for name, rows in block.groups.items() if len(rows)}))

    def _refusal(self, element: Ints, place: Floats, cause: str) -> FileFormatError:
        number = self._elements.numbers[element]
        return FileFormatError(f"element {number}, near {point_text(place)}, cannot be split, since it {cause}")


def _are_plain(polygons: Polygons, points: Floats) -> Bools:
    quads = np.flatnonzero(polygons.sizes == 4)
    corners = points[polygons.rows(quads, 4)]
    axes = view_axes(np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]))
    edges = normalised(np.roll(corners, -1, axis=1) - corners)
    is_plain: Bools = polygons.sizes == 3
    is_plain[quads] = np.vecdot(np.cross(edges, np.roll(edges, -1, axis=1)), axes[:, None]).min(axis=1) > _STRAIGHT
    return is_plain


def _cut(polygons: Polygons, pivots: Ints) -> Iterator[tuple[Shape, Ints, Ints]]:
    """Triangles and quadrilaterals, and the polygon that each comes from."""
    for shape in (TRIANGLE, QUAD):
        rows = np.flatnonzero((pivots < 0) & (polygons.sizes == shape.corners))
        yield shape, polygons.rows(rows, shape.corners), rows
    fans = np.column_stack([polygons.edges, pivots[polygons.owners]])
    yield TRIANGLE, fans[fans[:, 2] >= 0], polygons.owners[fans[:, 2] >= 0]


def _cell_centres(faces: Polygons, cells: Ints, points: Floats, middles: Floats) -> Floats:
    """The mean of a point in each face, by its area in plan. In a layer that is midway between top and bottom."""
    areas = np.abs(faces.normals(points)[:, 2])
    totals = np.bincount(cells, areas)
    firsts = middles[np.searchsorted(cells, np.arange(len(totals)))]
    shares = areas / np.where(totals > 0, totals, 1)[cells]
    return firsts + sums(shares[:, None] * (middles - firsts[cells]), cells, len(totals))


def _are_warped(faces: Polygons, cells: Ints, points: Floats, centres: Floats) -> Ints:
    """The quadrilaterals whose diagonals matter to the volume of their cell."""
    volumes = np.bincount(cells, np.abs(np.vecdot(faces.normals(points), faces.centres(points) - centres[cells])))
    quads = np.flatnonzero(faces.sizes == 4)
    corners = points[faces.rows(quads, 4)]
    first, second, third = np.moveaxis(corners[:, 1:] - corners[:, :1], 1, 0)
    return np.asarray(quads[np.abs(np.vecdot(np.cross(first, second), third)) > WARPED * volumes[cells[quads]]])


def _usual_solids(faces: Polygons, cells: Ints, is_plain: Bools) -> Iterator[tuple[Shape, Ints, Ints]]:
    """The corners and the numbers of the cells whose faces, sorted by cell, are plain and those of a usual shape."""
    counts = np.bincount(cells)
    firsts = np.cumsum(counts) - counts
    quad_counts = np.bincount(cells, faces.sizes == 4)
    are_plain = np.bincount(cells, is_plain) == counts
    for shape, base_size in _BASES.items():
        table = SIDES[shape]
        rows = np.flatnonzero(are_plain & (counts == len(table)) & (quad_counts == are_distinct(table).sum()))
        if not len(rows):
            continue
        own = firsts[rows, None] + np.arange(len(table))
        given = faces.rows(own.ravel(), 4).reshape(len(rows), -1, 4)
        base = given[np.arange(len(rows)), (faces.sizes[own] == base_size).argmax(axis=1), :base_size]
        # Each further corner is the far end of the edge that leaves the base at one of its corners.
        starts = np.concatenate([given, given], axis=1).reshape(len(rows), -1)
        ends = np.concatenate([np.roll(given, step, axis=2) for step in (1, -1)], axis=1).reshape(len(rows), -1)
        leaves = (ends[:, :, None] != base[:, None]).all(axis=2)
        edges = [(leaves & (starts == base[:, [k]])).argmax(axis=1) for k in range(shape.corners - base_size)]
        corners = np.hstack([base, np.take_along_axis(ends, np.column_stack(edges), axis=1)])
        is_same = are_distinct(corners) & _are_faces(given, corners, table)
        yield shape, corners[is_same], rows[is_same]


def _are_faces(given: Ints, corners: Ints, table: Ints) -> Bools:
    """Whether each cell's faces are those of its corners. A face is told by a bit for each corner that it has."""
    bits = np.zeros(given.shape, np.int64)
    for place in range(corners.shape[1]):
        bits |= (given == corners[:, place, None, None]) << place
    expected = np.sort(np.bitwise_or.reduce(1 << table, axis=1))
    is_same = (np.sort(np.bitwise_or.reduce(bits, axis=2), axis=1) == expected).all(axis=1)
    return np.asarray(is_same & bits.all(axis=(1, 2)))
