"""Exact moments of a polygon or polyhedron within each cell of a grid, by the divergence theorem."""

import math
from functools import cache

import numpy as np

from ..._base.types import Floats, Ints
from .spline_grid import Intervals, unit_gauss_rule

# Products of two cubics need the powers 0 to 6.
POWERS = 7
_PIECES_PER_BATCH = 256


def interval_moments() -> Floats:
    """The integrals of u^p over [-1/2, 1/2]."""
    p = np.arange(POWERS)
    return np.where(p % 2, 0.0, 0.5**p / (p + 1))


def grid_moments(boundary: Floats, intervals: Intervals) -> Floats:
    """Integrate Π_a u_a^p_a over the domain's part in each cell, with u measured from the cell's centre.

    `boundary` holds outward segments or triangles in the unit cube. The result is in grid units, and has
    the shape (*intervals, 7, 7[, 7]).

    The field (F, 0, 0) has the integrand as its divergence if F is its integral along axis 0: zero before
    the cell, a polynomial within, and constant along that axis after it.
    """
    dim = len(intervals)
    pieces, cells = _cut_by_grid(boundary * intervals, intervals)
    flat_cells = np.ravel_multi_index(tuple(cells.T), intervals)
    order = np.argsort(flat_cells, kind="stable")
    barycentric, weights = _facet_rule(dim)

    # Fluxes of u_0^p (p up to 7) times the powers of the other coordinates, through the boundary in a cell.
    fluxes = np.zeros((math.prod(intervals), POWERS + 1, POWERS ** (dim - 1)))
    for start in range(0, len(order), _PIECES_PER_BATCH):
        batch = order[start : start + _PIECES_PER_BATCH]
        corners = pieces[batch] - (cells[batch, None] + 0.5)
        u = corners.transpose(2, 0, 1) @ barycentric
        powers = np.ones((POWERS + 1, *u.shape))
        for p in range(POWERS):
            np.multiply(powers[p], u, out=powers[p + 1])
        along = powers[:, 0] * (_shadows(corners)[:, None] * weights)
        across = powers[:POWERS, 1]
        if dim == 3:
            across = (across[:, None] * powers[:POWERS, 2]).reshape(-1, *u.shape[1:])
        targets, firsts = np.unique(flat_cells[batch], return_index=True)
        fluxes[targets] += np.add.reduceat(along.transpose(1, 0, 2) @ across.transpose(1, 2, 0), firsts)

    fluxes = fluxes.reshape(intervals[0], -1, *fluxes.shape[1:])
    plain = fluxes[:, :, :1]
    beyond = np.cumsum(plain[::-1], axis=0)[::-1] - plain
    raised = np.arange(1, POWERS + 1)[:, None]
    moments = (fluxes[:, :, 1:] - (-0.5) ** raised * plain) / raised
    moments += interval_moments()[:, None] * beyond
    # Outside the domain the fluxes cancel only to rounding.
    moments[np.abs(moments[:, :, 0, 0]) < 1e-12] = 0
    return np.reshape(moments, (*intervals, *[POWERS] * dim))


@cache
def _facet_rule(dim: int) -> tuple[Floats, Floats]:
    """Barycentric nodes (columns) and weights that are exact to degree 13 on a segment, 19 on a triangle."""
    if dim == 2:
        s, weights = unit_gauss_rule(7)
        return np.stack([1 - s, s]), weights
    (s, s_weights), (t, t_weights) = unit_gauss_rule(11), unit_gauss_rule(10)
    nodes = np.stack([np.repeat(1 - s, len(t)), np.outer(s, 1 - t).ravel(), np.outer(s, t).ravel()])
    return nodes, np.outer(2 * s * s_weights, t_weights).ravel()


def _shadows(simplices: Floats) -> Floats:
    """Each facet's measure times the first component of its normal."""
    edges = simplices[:, 1:] - simplices[:, :1]
    if simplices.shape[1] == 2:
        return edges[:, 0, 1]
    return (edges[:, 0, 1] * edges[:, 1, 2] - edges[:, 0, 2] * edges[:, 1, 1]) / 2


def _cut_by_grid(simplices: Floats, intervals: Intervals) -> tuple[Floats, Ints]:
    """Split the facets that cast a shadow into simplices within one cell each; return those cells too."""
    polygons = simplices[_shadows(simplices) != 0]
    cells = np.zeros((len(polygons), len(intervals)), dtype=np.int64)
    for axis, count in enumerate(intervals):
        heights = polygons[:, :, axis] = np.clip(polygons[:, :, axis], 0, count)
        first = np.minimum(np.floor(heights.min(axis=1)), count - 1).astype(np.int64)
        slabs = np.maximum(np.ceil(heights.max(axis=1)).astype(np.int64) - first, 1)
        source = np.repeat(np.arange(len(polygons)), slabs)
        cells = cells[source]
        cells[:, axis] = np.arange(len(source)) + (first + slabs - np.cumsum(slabs))[source]
        polygons = _clip_to_slab(polygons[source], axis, cells[:, axis, None])
    if len(intervals) == 2:
        return polygons, cells
    fans = [polygons[:, [0, k, k + 1]] for k in range(1, polygons.shape[1] - 1)]
    kept = [_shadows(fan) != 0 for fan in fans]
    return (
        np.concatenate([fan[keep] for fan, keep in zip(fans, kept, strict=True)]),
        np.concatenate([cells[keep] for keep in kept]),
    )


def _clip_to_slab(polygons: Floats, axis: int, floor: Ints) -> Floats:
    """Keep what lies between `floor` and `floor` + 1. Short polygons are padded with their first vertex."""
    edges = np.roll(polygons, -1, axis=1) - polygons
    start = polygons[:, :, axis]
    end = np.roll(start, -1, axis=1)
    rise = np.where(end == start, 1.0, end - start)
    meets = (np.maximum(start, end) >= floor) & (np.minimum(start, end) <= floor + 1)

    def nearest_in_slab(height: Floats) -> Floats:
        share = np.where(meets, np.clip(height, floor, floor + 1) - start, 0.0) / rise
        return polygons + share[:, :, None] * edges

    entries = nearest_in_slab(start)
    if polygons.shape[2] == 2:
        return entries
    leaves = meets & ((end < floor) | (end > floor + 1))
    padding = ~edges.any(axis=2)
    vertices = np.stack([entries, nearest_in_slab(end)], axis=2).reshape(len(polygons), -1, 3)
    kept = np.stack([meets & ~padding, leaves], axis=2).reshape(len(polygons), -1)
    order = np.argsort(~kept, axis=1, kind="stable")[:, : max(kept.sum(axis=1).max(), 3)]
    order = np.where(np.take_along_axis(kept, order, axis=1), order, order[:, :1])
    return np.take_along_axis(vertices, order[:, :, None], axis=1)
