"""The mesh of the active cells of a grid whose edges need not be even. Cells and points are in C order."""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np

from .._base.checks import finite_array
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .cell_types import HEX, QUAD, CellType
from .grids import BYTES_PER_CELL, SIDES, grid_parents, is_resolved
from .mesh import Mesh

_EVEN_WIDTHS = 2
"""The hierarchy puts points midway between their parents, so it suits only widths within this ratio on each axis."""


def masked_grid(edges: dict[str, Any], active: Any) -> Mesh:
    """Of quadrilaterals or hexahedra. `edges` has those along each axis, by the name of their argument."""
    axes = [_checked_edges(name, given) for name, given in edges.items()]
    counts = tuple(len(x) - 1 for x in axes)
    require_memory(2 * math.prod(counts) * BYTES_PER_CELL[len(axes)], f"a mesh of {' x '.join(map(str, counts))} cells")
    mask = np.ones(counts, bool) if active is None else _checked_mask(active, counts)
    kind = QUAD if len(axes) == 2 else HEX

    cells, copies = _cells_and_copies(kind, mask)
    crossings = np.repeat(np.arange(copies.size), copies.ravel())
    lines = np.unravel_index(crossings, copies.shape)
    points = np.column_stack([x[line] for x, line in zip(axes, lines, strict=True)])
    return Mesh(kind, points, cells, {}, _sides(kind, mask, cells), _parents(axes, mask, copies)[crossings])


def _checked_edges(name: str, given: Any) -> Floats:
    edges = finite_array(name, given)
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError(f"{name} must be a row of at least two cell edges, not of shape {edges.shape}")
    rises = edges[1:] > edges[:-1]
    if (edges[1:] < edges[:-1]).all():
        raise InputError(f"the edges in {name} must rise, but fall: reverse them, and that axis of your arrays")
    if not rises.all():
        k = int(np.argmin(rises))
        raise InputError(f"the edges in {name} must rise, but {edges[k]:.10g} is followed by {edges[k + 1]:.10g}")
    if not all(is_resolved(high - low, max(-low, high)) for low, high in itertools.pairwise(edges.tolist())):
        raise InputError(f"the edges in {name} give cells that double precision cannot resolve")
    return edges


def _checked_mask(active: Any, counts: tuple[int, ...]) -> Bools:
    values = finite_array("active", active)
    if values.shape != counts:
        order = ", ".join(f"i{name}" for name in "xyz"[: len(counts)])
        hint = ". Is it transposed?" if values.shape == counts[::-1] else ""
        raise InputError(
            f"active must have the shape {counts}, with one entry for each cell and indexed [{order}], "
            f"not {values.shape}{hint}"
        )
    others = values[(values != 0) & (values != 1)]
    if others.size:
        raise InputError(
            f"active must hold booleans, but holds {others[0]:g}: write a condition, such as array > 0. In MODFLOW, "
            "-1 marks a cell that is left out in IDOMAIN, but one of fixed head in IBOUND"
        )
    if not values.any():
        raise InputError("active is false everywhere, so the mesh would have no cells")
    return np.asarray(values == 1)


def _cells_and_copies(kind: CellType, mask: Bools) -> tuple[Ints, Ints]:
    """The cells' vertices, and the number of points at each crossing of the grid's lines.

    Cells that meet at a crossing, but are not joined there through facets, get a point each. Nothing then flows
    through a mere corner or edge.
    """
    padded = np.pad(mask, 1)
    patterns = np.zeros([count + 1 for count in mask.shape], np.uint8)
    for vertex, corner in enumerate(kind.corners):
        has_it_as_vertex = padded[tuple(slice(-1) if high else slice(1, None) for high in corner)]
        patterns |= has_it_as_vertex.astype(np.uint8) << vertex

    groups = _groups(kind)
    copies = (groups.max(axis=1) + 1)[patterns]
    first_copies = np.cumsum(copies).reshape(copies.shape) - copies
    cells = np.empty((np.count_nonzero(mask), len(kind.corners)), np.int32)
    for vertex, corner in enumerate(kind.corners):
        own = tuple(slice(1, None) if high else slice(-1) for high in corner)
        cells[:, vertex] = first_copies[own][mask] + groups[patterns[own][mask], vertex]
    return cells, copies


@cache
def _groups(kind: CellType) -> Ints:
    """For each pattern of active cells around a crossing, the joined group that each is in, or -1.

    Bit v of a pattern stands for the cell whose vertex v the crossing is. Two such cells share a facet where an
    edge of the reference cell joins their vertices.
    """
    count = len(kind.corners)
    groups = np.full((2**count, count), -1)
    for pattern, row in enumerate(groups):
        lowest = {vertex: vertex for vertex in range(count) if pattern >> vertex & 1}
        joints = [(a, b) for a, b in kind.edges if a in lowest and b in lowest]
        for a, b in joints * count:
            lowest[a] = lowest[b] = min(lowest[a], lowest[b])
        row[list(lowest)] = np.unique(list(lowest.values()), return_inverse=True)[1]
    return groups


def _sides(kind: CellType, mask: Bools, cells: Ints) -> dict[str, Ints]:
    """The facets on each side of the whole grid. A side that has none is left out."""
    sides = {}
    for axis, (names, places) in enumerate(zip(SIDES[kind.dim], np.nonzero(mask), strict=True)):
        for end, name in enumerate(names):
            (facet,) = (vertices for vertices in kind.facet_vertices if (kind.vertices[vertices, axis] == end).all())
            outermost = cells[places == end * (mask.shape[axis] - 1)]
            if len(outermost):
                sides[name] = np.ascontiguousarray(outermost[:, facet])
    return sides


def _parents(axes: list[Floats], mask: Bools, copies: Ints) -> Ints:
    """For each crossing, the points that it lies between. It has none where the way to them leaves the domain."""
    widths = [np.diff(x) for x in axes]
    if any(along.max() > _EVEN_WIDTHS * along.min() for along in widths):
        return np.full((copies.size, 2), -1, np.int32)
    parents = grid_parents(np.arange(copies.size, dtype=np.int32).reshape(copies.shape), axes)
    if mask.all():
        return parents

    # The last entries answer for the padding, -1.
    is_single = np.append(copies.ravel() == 1, True)
    numbers = np.append(np.cumsum(copies) - 1, -1).astype(np.int32)
    children = np.flatnonzero((parents[:, 0] >= 0) & is_single[:-1] & is_single[parents].all(axis=1))
    # The first and the last parent are opposite corners of the box that they span.
    low = np.array(np.unravel_index(parents[children, 0], copies.shape))
    high = np.array(np.unravel_index(parents[children].max(axis=1), copies.shape))
    kept = children[_lie_in_domain(mask, low, high)]
    safe = np.full_like(parents, -1)
    safe[kept] = numbers[parents[kept]]
    return safe


def _lie_in_domain(mask: Bools, low: Ints, high: Ints) -> Bools:
    """Whether active cells fill the boxes between these lines (axes, boxes). A flat box needs them on one side."""
    # Entry i on an axis counts the inactive cells below line i - 1, with a layer of them around the grid.
    totals = np.pad(np.pad(~mask, 1, constant_values=True), (1, 0)).astype(np.int32)
    for axis in range(mask.ndim):
        totals = totals.cumsum(axis, dtype=np.int32)
    corners = np.array(list(itertools.product((False, True), repeat=mask.ndim)))[:, :, None]
    is_flat = low == high
    is_filled = np.zeros(low.shape[1], bool)
    for is_above in corners:
        waiting = ~is_filled
        first = (low - (is_flat & ~is_above))[:, waiting] + 1
        last = (high + (is_flat & is_above))[:, waiting] + 1
        inactive = sum((-1) ** corner.sum() * totals[tuple(np.where(corner, first, last))] for corner in corners)
        is_filled[waiting] = inactive == 0
    return is_filled
