"""A mesh reduced to what does not depend on its cells: bounding box, volume and oriented boundary."""

from dataclasses import dataclass

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints

# The vertices of each facet of a cell, by (dimension, vertices per cell). The facets face outwards if the cell's
# orientation is positive.
_FACETS = {
    (2, 3): [[0, 1], [1, 2], [2, 0]],
    (2, 4): [[0, 1], [1, 2], [2, 3], [3, 0]],
    (3, 4): [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]],
    (3, 8): [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
# Larger batches of cells need fewer calls, and larger temporary arrays.
_CELLS_PER_BATCH = 2**14
# A mesh that covers less of its bounding box than this is refused, since rounding would swamp its moments.
_SMALLEST_FILL = 1e-9
# A mesh whose volume differs from its bounding box's by less than this share is that box.
_BOX_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Outline:
    """The shape of a meshed domain."""

    # The lowest and highest corners of the bounding box, (dim,) each.
    low: Floats
    high: Floats
    # The share of the bounding box that the mesh covers.
    fill: float
    # Outward segments or triangles, (count, dim, dim), with the box scaled to the unit cube.
    # None if the mesh fills the box.
    boundary: Floats | None

    @property
    def extent(self) -> Floats:
        """The sides of the bounding box."""
        return self.high - self.low

    @property
    def is_box(self) -> bool:
        return self.boundary is None


def mesh_outline(points: Floats, cells: Ints) -> Outline:
    """The outline of the `cells`, which may have either orientation. Points that no cell uses are ignored."""
    is_used = np.zeros(len(points), dtype=bool)
    is_used[cells] = True
    low = points[is_used].min(axis=0)
    high = points[is_used].max(axis=0)
    if not (high > low).all():
        raise InputError("mesh has no volume")
    unit_points = (points - low) / (high - low)
    facets = _FACETS[points.shape[1], cells.shape[1]]

    volumes = np.empty(len(cells))
    for start in range(0, len(cells), _CELLS_PER_BATCH):
        batch = slice(start, start + _CELLS_PER_BATCH)
        volumes[batch] = _signed_volumes(unit_points[cells[batch]], facets)
    fill = float(np.abs(volumes).sum())
    if fill < _SMALLEST_FILL:
        raise InputError(f"mesh is too thin: it covers only {fill:.3g} of its bounding box")
    if abs(fill - 1) < _BOX_TOLERANCE:
        return Outline(low, high, fill=1.0, boundary=None)

    owners, sides = _unshared_facets(cells, facets, len(points))
    local_vertices = np.array(facets)[sides]
    boundary = unit_points[cells[owners[:, None], local_vertices]]
    faces_inwards = volumes[owners] < 0
    boundary[faces_inwards] = boundary[faces_inwards, ::-1]
    if boundary.shape[1] == 4:
        boundary = _split_quadrilaterals(boundary)
    return Outline(low, high, fill, boundary)


def _split_quadrilaterals(corners: Floats) -> Floats:
    """Four triangles about the centre of each face. They enclose the same volume as the face, even a warped one."""
    centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    next_corners = np.roll(corners, -1, axis=1)
    return np.stack([centres, corners, next_corners], axis=2).reshape(-1, 3, 3)


def _signed_volumes(corners: Floats, facets: list[list[int]]) -> Floats:
    """The volume of each cell, as the sum of the cones from its first vertex to its facets.

    `corners` has the shape (cells, vertices, dim).
    """
    # From the first vertex to each vertex, (vertices, dim, cells).
    rays = np.ascontiguousarray((corners - corners[:, :1]).transpose(1, 2, 0))
    volumes = np.zeros(len(corners))
    for facet in facets:
        # The cone over a flat facet through the first vertex has no volume. A quadrilateral may be warped.
        is_flat = len(facet) < 4
        if not (is_flat and 0 in facet):
            volumes += _cone_volumes(rays[facet])
    return volumes


def _cone_volumes(rays: Floats) -> Floats:
    """The signed volumes of cones from the origin to facets whose vertices are `rays`, (vertices, dim, cones)."""
    if len(rays) == 2:
        a, b = rays
        return np.asarray((a[0] * b[1] - a[1] * b[0]) / 2)
    if len(rays) == 3:
        a, b, c = rays
        return np.asarray((a * np.cross(b, c, axis=0)).sum(axis=0) / 6)
    # A third of the centre (a + b + c + d) / 4 times the vector area, which is half the diagonals' cross product.
    a, b, c, d = rays
    twice_area = np.cross(c - a, d - b, axis=0)
    return np.asarray(((a + b + c + d) * twice_area).sum(axis=0) / 24)


def _unshared_facets(cells: Ints, facets: list[list[int]], point_count: int) -> tuple[Ints, Ints]:
    """The cell and the side of each facet that belongs to one cell only.

    These include facets inside the mesh, as at hanging nodes, but those cancel in any integral over the boundary.
    """
    # A sum of random 64-bit labels names a facet whatever the order of its vertices, so one sort pairs the twins.
    labels = np.random.default_rng(0).integers(2**64, size=point_count, dtype=np.uint64)
    keys = np.concatenate([labels[cells[:, facet]].sum(axis=1) for facet in facets])
    order = np.argsort(keys)
    keys = keys[order]

    key_changes = keys[1:] != keys[:-1]
    differs_from_previous = np.append(True, key_changes)
    differs_from_next = np.append(key_changes, True)
    unshared = np.sort(order[differs_from_previous & differs_from_next])
    # The keys were listed side by side: first side 0 of every cell, then side 1, and so on.
    sides, owners = np.divmod(unshared, len(cells))
    return owners, sides
