"""Cutting a boundary's segments or triangles into pieces that each lie within one cell of a grid.

Coordinates are in grid units. Facets and polygons are arrays of shape (count, vertices, dim), in which a polygon
with fewer vertices than the others repeats its first. A slab is one layer of cells across an axis.
"""

import numpy as np

from ..._base.types import Floats, Ints
from .spline_grid import Intervals


def shadows(facets: Floats) -> Floats:
    """The signed size of each facet as seen along axis 0: its measure times the first component of its normal."""
    edges = facets[:, 1:] - facets[:, :1]
    are_segments = facets.shape[1] == 2
    if are_segments:
        return edges[:, 0, 1]
    first = edges[:, 0]
    second = edges[:, 1]
    return (first[:, 1] * second[:, 2] - first[:, 2] * second[:, 1]) / 2


def cut_by_grid(facets: Floats, intervals: Intervals) -> tuple[Floats, Ints]:
    """Return the pieces, which are segments or triangles again, and the grid cell of each, (pieces, dim).

    Facets without a shadow are left out, since no flux along axis 0 passes through them.
    """
    polygons = facets[shadows(facets) != 0]
    cells = np.zeros((len(polygons), len(intervals)), dtype=np.int64)
    for axis, count in enumerate(intervals):
        # Rounding may have put a vertex just outside the grid.
        polygons[:, :, axis] = np.clip(polygons[:, :, axis], 0, count)
        owners, slabs = _slabs_met(polygons[:, :, axis], count)
        polygons = _clip_to_slabs(polygons[owners], axis, slabs)
        cells = cells[owners]
        cells[:, axis] = slabs
    if len(intervals) == 2:
        return polygons, cells
    return _triangulate(polygons, cells)


def _slabs_met(heights: Floats, count: int) -> tuple[Ints, Ints]:
    """Every pair of a polygon and one of `count` slabs that it meets, as two arrays of indices.

    `heights` holds the vertices' coordinates along the axis, (polygons, vertices).
    """
    first_slabs = np.minimum(np.floor(heights.min(axis=1)), count - 1).astype(np.int64)
    end_slabs = np.ceil(heights.max(axis=1)).astype(np.int64)
    slab_counts = np.maximum(end_slabs - first_slabs, 1)
    owners = np.repeat(np.arange(len(heights)), slab_counts)
    first_pairs = np.cumsum(slab_counts) - slab_counts
    place_in_owner = np.arange(len(owners)) - first_pairs[owners]
    return owners, first_slabs[owners] + place_in_owner


def _clip_to_slabs(polygons: Floats, axis: int, slabs: Ints) -> Floats:
    """Keep the part of each convex polygon that lies between its slab's number and the next, along `axis`."""
    bottom = slabs[:, None]
    top = bottom + 1
    # Edge k runs from vertex k to the next one, and from the height `start` to the height `end`.
    edges = np.roll(polygons, -1, axis=1) - polygons
    start = polygons[:, :, axis]
    end = np.roll(start, -1, axis=1)
    meets_slab = (np.maximum(start, end) >= bottom) & (np.minimum(start, end) <= top)
    # A level edge is never shortened, so any divisor but zero will do for it.
    rise = np.where(end == start, 1.0, end - start)

    def nearest_in_slab(height: Floats) -> Floats:
        """The point of each edge that is in the slab and nearest to `height`."""
        climb = np.where(meets_slab, np.clip(height, bottom, top) - start, 0.0)
        share_of_edge = climb / rise
        return polygons + share_of_edge[:, :, None] * edges

    entries = nearest_in_slab(start)
    are_segments = polygons.shape[2] == 2
    if are_segments:
        # A segment's two edges run in opposite directions, so their entries are its new ends.
        return entries

    # An edge gives its first point in the slab. If it ends outside the slab, it also gives its last.
    exits = nearest_in_slab(end)
    has_length = edges.any(axis=2)
    gives_entry = meets_slab & has_length
    gives_exit = meets_slab & ((end < bottom) | (end > top))
    candidates = np.stack([entries, exits], axis=2).reshape(len(polygons), -1, 3)
    is_vertex = np.stack([gives_entry, gives_exit], axis=2).reshape(len(polygons), -1)

    # Move each polygon's vertices to the front, in order, and fill the rest of its row with the first.
    most_vertices = max(is_vertex.sum(axis=1).max(), 3)
    chosen = np.argsort(~is_vertex, axis=1, kind="stable")[:, :most_vertices]
    is_padding = ~np.take_along_axis(is_vertex, chosen, axis=1)
    chosen = np.where(is_padding, chosen[:, :1], chosen)
    return np.take_along_axis(candidates, chosen[:, :, None], axis=1)


def _triangulate(polygons: Floats, cells: Ints) -> tuple[Floats, Ints]:
    """Split each convex polygon into a fan. Return the triangles that have a shadow, and their cells."""
    all_triangles = []
    all_cells = []
    for vertex in range(1, polygons.shape[1] - 1):
        triangles = polygons[:, [0, vertex, vertex + 1]]
        has_shadow = shadows(triangles) != 0
        all_triangles.append(triangles[has_shadow])
        all_cells.append(cells[has_shadow])
    return np.concatenate(all_triangles), np.concatenate(all_cells)
