"""Polygons and polyhedra that touch without sharing a side. Hanging nodes are mended, and steps are found.

An *open* side belongs to one cell only. It lies on the outline, or against the open sides of other cells.
"""

from itertools import chain

import numpy as np

from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .blocks import ranges
from .polygons import Polygons, first_equal

_BYTES_PER_PAIR = 250
_UPRIGHT = 1e-3
"""A face is a wall if it leans by less than this angle."""


def edge_keys(edges: Ints, point_count: int) -> Ints:
    """One number for each edge, whichever way it runs."""
    return np.asarray(edges.min(axis=1).astype(np.int64) * point_count + edges.max(axis=1))


def with_hanging_nodes(polygons: Polygons, is_open: Bools, points: Floats, tolerance: Floats) -> Polygons:
    """Where a chain of shorter edges runs along an edge, as in a quadtree, that edge gets their nodes.

    `is_open` tells the entries whose edges may do either. `tolerance` is a distance along each axis.
    """
    count = len(points)
    edges = polygons.edges
    keys = edge_keys(edges, count)
    open_keys = np.unique(keys[is_open])
    ends = np.column_stack(np.divmod(open_keys, count))
    hosts, nodes = _nodes_on_edges(ends, points, tolerance)
    if not len(hosts):
        return polygons

    is_first = np.diff(hosts, prepend=-1) != 0
    is_last = np.roll(is_first, -1)
    before = np.column_stack([np.where(is_first, ends[hosts, 0], np.roll(nodes, 1)), nodes])
    is_chain = np.isin(edge_keys(before, count), open_keys)
    is_chain &= ~is_last | np.isin(edge_keys(np.column_stack([nodes, ends[hosts, 1]]), count), open_keys)

    counts = np.bincount(hosts, minlength=len(ends))
    places = np.searchsorted(open_keys, keys).clip(max=len(ends) - 1)
    gains = np.where(open_keys[places] == keys, counts[places], 0)
    entries = np.repeat(np.arange(len(keys)), gains)
    added = ranges((np.cumsum(counts) - counts)[places], gains)
    # The far corner of a sliver is near its long edge, but does not hang.
    is_own = np.isin(polygons.owners[entries] * count + nodes[added], polygons.owners * count + polygons.nodes)
    is_taken = ~np.isin(hosts[added], np.append(hosts[~is_chain], hosts[added[is_own]]))
    entries, added = entries[is_taken], added[is_taken]

    order = np.lexsort((np.where(edges[entries, 0] < edges[entries, 1], added, -added), entries))
    sizes = polygons.sizes + np.bincount(polygons.owners[entries], minlength=len(polygons))
    return Polygons(np.insert(polygons.nodes, entries[order] + 1, nodes[added[order]]), sizes)


def _nodes_on_edges(ends: Ints, points: Floats, tolerance: Floats) -> tuple[Ints, Ints]:
    """Pairs of an edge and another edge's node that lies within it, by edge and then from its start."""
    from scipy.spatial import KDTree

    if not len(ends):
        return ends[:, 0], ends[:, 0]
    candidates = np.unique(ends)
    tree = KDTree(points[candidates])
    starts = points[ends[:, 0]]
    along = points[ends[:, 1]] - starts
    middles, radii = starts + along / 2, 0.4999 * np.linalg.norm(along, axis=1)
    counts = tree.query_ball_point(middles, radii, return_length=True)
    require_memory(_BYTES_PER_PAIR * int(counts.sum()), "the search for hanging nodes")
    hosts = np.repeat(np.arange(len(ends)), counts)
    near = tree.query_ball_point(middles[counts > 0], radii[counts > 0])
    nodes = candidates[np.fromiter(chain.from_iterable(near), np.int64, len(hosts))]

    offsets, along = (points[nodes] - starts[hosts]) / tolerance, along[hosts] / tolerance
    lengths = np.linalg.norm(along, axis=1)
    directions = along / lengths[:, None]
    distances = np.vecdot(offsets, directions)
    is_within = np.linalg.norm(offsets - distances[:, None] * directions, axis=1) <= 1
    is_within &= (distances > 1) & (distances < lengths - 1)
    order = np.lexsort((distances[is_within], hosts[is_within]))
    return hosts[is_within][order], nodes[is_within][order]


def tiles(faces: Polygons, cells: Ints) -> tuple[Ints, Ints]:
    """Pairs of an open face and a smaller one, of another cell, where the smaller ones on its nodes cover it."""
    from scipy.sparse import csr_array

    shape = len(faces), int(faces.nodes.max(initial=0)) + 1
    incidence = csr_array((np.ones(len(faces.nodes), np.int32), (faces.owners, faces.nodes)), shape)
    require_memory(_BYTES_PER_PAIR / 10 * np.square(np.bincount(faces.nodes), dtype=float).sum(), "matching faces")
    common = (incidence @ incidence.T).tocoo()
    large, small = common.row, common.col
    is_part = (common.data == faces.sizes[small]) & (faces.sizes[small] < faces.sizes[large])
    is_part &= cells[large] != cells[small]
    large, small = large[is_part], small[is_part]
    # A polygon holds two triangles fewer than it has corners, however it is cut.
    is_covered = np.bincount(large, faces.sizes[small] - 2, len(faces)) == faces.sizes - 2
    return large[is_covered[large]], small[is_covered[large]]


def first_step(faces: Polygons, points: Floats, centres: Floats, parts: Ints) -> tuple[int, int] | None:
    """Two open walls that stand back to back on one line of the plan, but at different heights.

    They overlap, or else nothing joins their cells. `centres` and `parts` tell of each face's cell where it is, and
    which connected part it is in.
    """
    normals = faces.normals(points)
    chosen = np.flatnonzero(np.abs(normals[:, 2]) < _UPRIGHT * np.linalg.norm(normals, axis=1))
    if not len(chosen):
        return None
    walls = faces.take(chosen)
    corners = points[walls.nodes]
    in_order = corners[np.lexsort((corners[:, 1], corners[:, 0], walls.owners)), :2]
    first, last = in_order[walls.starts], in_order[walls.starts + walls.sizes - 1]
    low, high = np.zeros((2, len(walls)))
    for end in (first, last):
        is_at_end = (corners[:, :2] == end[walls.owners]).all(axis=1)
        low += np.minimum.reduceat(np.where(is_at_end, corners[:, 2], np.inf), walls.starts)
        high += np.maximum.reduceat(np.where(is_at_end, corners[:, 2], -np.inf), walls.starts)
    along, inwards = last - first, centres[chosen, :2] - first
    is_left = along[:, 0] * inwards[:, 1] > along[:, 1] * inwards[:, 0]

    lines = first_equal(np.hstack([first, last]))
    order = np.lexsort((low, lines))
    lower, upper = order[:-1], order[1:]
    is_step = (lines[lower] == lines[upper]) & (is_left[lower] != is_left[upper])
    is_step &= (low[lower] != low[upper]) | (high[lower] != high[upper])
    is_step &= (low[upper] < high[lower]) | (parts[chosen[lower]] != parts[chosen[upper]])
    if not is_step.any():
        return None
    return int(chosen[lower[np.argmax(is_step)]]), int(chosen[upper[np.argmax(is_step)]])
