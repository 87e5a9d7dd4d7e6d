"""Where a layer thins to nothing: edges without length, cells without volume, and parts that meet in a mere edge."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import _core
from .._base.types import Bools, Floats, Ints
from .blocks import Block, Shape, are_distinct, chosen, concatenated
from .mesh import Mesh
from .sides import SIDES, Sides, are_proper, are_sides, edges_of, padded
from .validation import COORDINATE_NOISE, FLAT, LARGEST_LENGTH

_MARGIN = 4
"""Edges vanish up to this multiple of the height at which a cell is flat, so that the cells that stay are sound."""
SLIVER = 1e-9
"""Once layers are known to end, so do edges of this share of their cell, whose stiffness would cost a solve digits."""
_EDGES_AT_ONCE = 2**20
_OBLIQUE = np.array([0.5, 0.3090169943749474, 0.2071067811865476])
"""A direction along which hardly any two points are level."""


def merged_nodes(points: Floats, cells: Sequence[Block], share: float = FLAT, rounding: float = 0) -> Ints:
    """For each node, the lowest one that edges without length lead to. Other nodes that coincide may line a crack.

    A length is none up to a `share` of the cell's size. Each coordinate may also be off by `rounding` of itself.
    """
    with np.errstate(invalid="ignore"):
        points = np.where(np.abs(points) <= np.float64(LARGEST_LENGTH), points, np.nan).astype(np.float64)
    # Most edges are ruled out by one number at each end.
    along = (points * _OBLIQUE[: points.shape[1]]).sum(axis=1)
    bound = 2 * (_MARGIN * (2 * share + COORDINATE_NOISE) + rounding) * np.nanmax(np.abs(points), initial=0)
    links = [np.empty((0, 2), np.int64)]
    for block in cells:
        edges = edges_of(block.shape)
        step = max(_EDGES_AT_ONCE // len(edges), 1)
        for first in range(0, len(block.corners), step):
            corners = block.corners[first : first + step]
            starts, ends = corners[:, edges[:, 0]], corners[:, edges[:, 1]]
            is_short = (np.abs(along[starts] - along[ends]) <= bound) & (starts != ends)
            pairs = np.column_stack([starts[is_short], ends[is_short]])
            sizes = np.zeros(len(corners))
            has_short = is_short.any(axis=1)
            sizes[has_short] = np.ptp(points[corners[has_short]], axis=1).max(axis=1)
            reach = np.abs(points[pairs[:, 0]])
            least = _MARGIN * (share * sizes[np.nonzero(is_short)[0]] + COORDINATE_NOISE * reach.max(axis=1))
            gaps = np.abs(points[pairs[:, 0]] - points[pairs[:, 1]])
            links.append(pairs[(gaps <= least[:, None] + rounding * reach).all(axis=1)])
    return _core.connected_parts(np.concatenate(links).astype(np.int32), len(points)).astype(np.int64)


def without_flat_cells(cells: list[Block], new_nodes: Ints) -> tuple[list[Block], list[Block]] | None:
    """The cells on the merged nodes that have a volume, and those that have none. None if no layer ends.

    None also stands for flat cells that are no pinch-out, so that the checks of the mesh name them as they were given.
    """
    merged = [replace(block, corners=new_nodes[block.corners]) for block in cells]
    are_flat = [_are_flat(block) for block in merged]
    if not any(map(np.any, are_flat)) and (new_nodes == np.arange(len(new_nodes))).all():
        return None
    kept = [chosen(block, ~is_flat) for block, is_flat in zip(merged, are_flat, strict=True) if not is_flat.all()]
    if not kept or _has_stray(cells, merged, kept, len(new_nodes)):
        return None
    return kept, [chosen(block, is_flat) for block, is_flat in zip(merged, are_flat, strict=True) if is_flat.any()]


def has_thin_cells(points: Floats, cells: Block) -> bool:
    """Whether a layer ends in them, or some stand for simpler cells."""
    if without_flat_cells([cells], merged_nodes(points, [cells])):
        return True
    return not are_distinct(cells.corners).all() and not _are_flat(cells).any()


def _are_flat(block: Block) -> Bools:
    """All that is left of a flat cell is its top and its bottom."""
    is_flat = ~are_distinct(block.corners)
    is_flat[is_flat] = are_proper(block.corners[is_flat][:, SIDES[block.shape]], block.shape.dim).sum(axis=1) <= 2
    return is_flat


def _is_simplex(shape: Shape) -> bool:
    return shape.corners == shape.dim + 1


def _has_stray(given: list[Block], merged: list[Block], kept: list[Block], point_count: int) -> bool:
    """Whether a flat cell neither lies between two cells nor meets another that thins. That is a wrong node number.

    Only a simplex on distinct nodes may be alone, at the tip of a wedge.
    """
    thin = [np.sort(block.corners[~are_distinct(block.corners)], axis=1) for block in merged]
    nodes = concatenated([rows[np.diff(rows, axis=1, prepend=-1) > 0] for rows in thin])
    is_shared = np.bincount(nodes, minlength=point_count) > 1
    for before, block in zip(given, merged, strict=True):
        is_lone = _are_flat(block) & ~is_shared[block.corners].any(axis=1)
        if _is_simplex(block.shape):
            is_lone &= ~are_distinct(before.corners)
        if is_lone.any():
            sides = Sides(kept, point_count)
            own = block.corners[is_lone][:, SIDES[block.shape]]
            found = sides.find(own.reshape(-1, own.shape[2])).reshape(own.shape[:2])
            is_between = (found >= 0) & (sides.is_proper & ~sides.is_exterior)[found]
            if not is_between.any(axis=1).all():
                return True
    return False


def remaining_facets(facets: Block, kept: list[Block], flat: list[Block], point_count: int) -> Block:
    """Without those on merged nodes that have lost their area, or all of their cells."""
    stays = are_proper(padded(facets.corners), facets.shape.dim + 1)
    if flat and len(stays):
        stays &= are_sides(facets.corners, kept, point_count) | ~are_sides(facets.corners, flat, point_count)
    return chosen(facets, stays)


def parted(mesh: Mesh) -> Mesh:
    """Cells that meet at a point, but are not joined round it through facets, get a point each.

    Nothing then flows through a line on which all layers vanish. The further points follow the others.
    """
    facets = mesh.topology.facets
    vertices = mesh.cells.ravel()
    hands = []
    for side in (0, 1):
        cells, local = facets.sides(np.flatnonzero(facets.uses[:, 2] == 2), side)
        corners = cells[:, None] * mesh.cells.shape[1] + mesh.kind.facet_vertices[local]
        hands.append(np.take_along_axis(corners, vertices[corners].argsort(axis=1), axis=1).ravel())
    leaders = _core.connected_parts(np.column_stack(hands).astype(np.int32), len(vertices))
    distinct = np.flatnonzero(leaders == np.arange(len(leaders)))
    further = np.delete(distinct, np.unique(vertices[distinct], return_index=True)[1])
    if not len(further):
        return mesh
    numbers = vertices.copy()
    numbers[further] = len(mesh.points) + np.arange(len(further))
    new_cells = numbers[leaders].reshape(mesh.cells.shape)
    boundaries = {}
    for name, named in facets.named.items():
        cells, local = facets.sides(named)
        boundaries[name] = new_cells[cells[:, None], mesh.kind.facet_vertices[local]]
    points = np.concatenate([mesh.points, mesh.points[vertices[further]]])
    return Mesh(mesh.kind, points, new_cells, mesh.regions, boundaries, np.full((len(points), 2), -1))
