"""Structured meshes: regular grids on rectangles and boxes, and the active cells of a grid with uneven edges.

Both come with a hierarchy for multigrid. Dropping every other line along the finest axes gives a coarser grid, and a
point on a dropped line has the nearest points of that grid as its parents.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from .._base.checks import finite_array, integer
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .cell_types import HEX, QUAD, CellType
from .mesh import Mesh
from .validation import LARGEST_LENGTH, SMALLEST_LENGTH

_RESOLUTION = 1e-14
"""A cell must be wider than this share of its coordinates."""
_BYTES_PER_CELL = {2: 240, 3: 540}
_COARSEST_POINTS = 100
_ALIKE_WIDTHS = 1.5
"""An axis is coarsened only if its cells are at most this much wider than the finest axis's."""
_EVEN_WIDTHS = 2
"""The hierarchy puts points midway between their parents, so it suits only widths within this ratio on each axis."""

_SIDES = {
    2: (("left", "right"), ("bottom", "top")),
    3: (("left", "right"), ("front", "back"), ("bottom", "top")),
}
# A square's two triangles and a cube's six tetrahedra share its main diagonal, so neighbours match.
_SIMPLICES = {
    2: ((0, 1, 2), (0, 2, 3)),
    3: ((0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)),
}


def regular_grid(kind: CellType, extents: dict[str, Any], cells: Any) -> Mesh:
    """In the numbering of cells and points, x runs fastest. `extents` is by the name of each axis's argument."""
    dim = kind.dim
    given = list(cells) if isinstance(cells, Sequence) or np.ndim(cells) == 1 else [cells] * dim
    if len(given) != dim:
        raise InputError(f"cells must be a number or {dim} numbers, not {cells!r}")
    counts = [integer("cells", count, 1) for count in given]
    _require_room(counts, copies=1)
    axes = [_axis(name, extent, count) for (name, extent), count in zip(extents.items(), counts, strict=True)]

    shape = tuple(count + 1 for count in counts)
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape, order="F")
    points = np.column_stack([x.ravel(order="F") for x in np.meshgrid(*axes, indexing="ij", copy=False)])
    boundaries = {
        name: _cells_of(np.moveaxis(numbers, axis, 0)[end], kind.is_simplex)
        for axis, names in enumerate(_SIDES[dim])
        for end, name in zip((0, -1), names, strict=True)
    }
    return Mesh(kind, points, _cells_of(numbers, kind.is_simplex), {}, boundaries, _grid_parents(numbers, axes))


def _require_room(counts: Sequence[int], copies: int) -> None:
    size = copies * math.prod(counts) * _BYTES_PER_CELL[len(counts)]
    require_memory(size, f"a mesh of {' x '.join(map(str, counts))} cells")


def _axis(name: str, extent: Any, count: int) -> Floats:
    ends = finite_array(name, extent)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"{name} must be a pair (low, high) with low < high, not {extent!r}")
    width = (float(ends[1]) - float(ends[0])) / count
    if not _is_resolved(width, np.abs(ends).max()):
        raise InputError(f"{name}={extent!r} gives cells that double precision cannot resolve")
    return np.linspace(ends[0], ends[1], count + 1)


def _is_resolved(width: float, reach: float) -> bool:
    """Whether double precision can hold a cell of this width, so far from zero."""
    return SMALLEST_LENGTH < width < LARGEST_LENGTH and width >= _RESOLUTION * reach


def _cells_of(numbers: Ints, simplices: bool) -> Ints:
    """The cells of a grid in one to three dimensions, given the number of each of its points."""
    corners = {1: ((0,), (1,)), 2: QUAD.corners, 3: HEX.corners}[numbers.ndim]
    cubes = np.column_stack([_at_corner(numbers, corner).ravel(order="F") for corner in corners])
    if simplices and numbers.ndim > 1:
        return cubes[:, _SIMPLICES[numbers.ndim]].reshape(-1, numbers.ndim + 1)
    return cubes


def _at_corner(at_points: Ints, corner: tuple[int, ...]) -> Ints:
    """From values at a grid's points, the one at this corner of each cell."""
    return at_points[tuple(slice(1, None) if high else slice(-1) for high in corner)]


def masked_grid(edges: dict[str, Any], active: Any) -> Mesh:
    """Quadrilaterals or hexahedra, numbered in C order. `edges` is by the name of each axis's argument."""
    axes = [_checked_edges(name, given) for name, given in edges.items()]
    counts = tuple(len(x) - 1 for x in axes)
    _require_room(counts, copies=2)
    mask = np.ones(counts, bool) if active is None else _checked_mask(active, counts)
    kind = QUAD if len(axes) == 2 else HEX

    cells, point_counts = _cells_and_counts(kind, mask)
    crossings = np.repeat(np.arange(point_counts.size), point_counts.ravel())
    lines = np.unravel_index(crossings, point_counts.shape)
    points = np.column_stack([x[line] for x, line in zip(axes, lines, strict=True)])
    parents = _masked_parents(axes, mask, point_counts)[crossings]
    return Mesh(kind, points, cells, {}, _sides(kind, mask, cells), parents)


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
    if not all(_is_resolved(high - low, max(-low, high)) for low, high in itertools.pairwise(edges.tolist())):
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


def _cells_and_counts(kind: CellType, mask: Bools) -> tuple[Ints, Ints]:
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
    point_counts = (groups.max(axis=1) + 1)[patterns]
    first_points = np.cumsum(point_counts).reshape(point_counts.shape) - point_counts
    cells = np.empty((np.count_nonzero(mask), len(kind.corners)), np.int32)
    for vertex, corner in enumerate(kind.corners):
        group = groups[_at_corner(patterns, corner)[mask], vertex]
        cells[:, vertex] = _at_corner(first_points, corner)[mask] + group
    return cells, point_counts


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
        # Each sweep carries the lowest vertex of a group at least one joint further.
        for _ in range(count):
            for a, b in joints:
                lowest[a] = lowest[b] = min(lowest[a], lowest[b])
        row[list(lowest)] = np.unique(list(lowest.values()), return_inverse=True)[1]
    return groups


def _sides(kind: CellType, mask: Bools, cells: Ints) -> dict[str, Ints]:
    """The facets on each side of the whole grid. A side that has none is left out."""
    sides = {}
    for axis, (names, places) in enumerate(zip(_SIDES[kind.dim], np.nonzero(mask), strict=True)):
        for end, name in enumerate(names):
            (facet,) = (vertices for vertices in kind.facet_vertices if (kind.vertices[vertices, axis] == end).all())
            outermost = cells[places == end * (mask.shape[axis] - 1)]
            if len(outermost):
                sides[name] = np.ascontiguousarray(outermost[:, facet])
    return sides


def _grid_parents(numbers: Ints, axes: list[Floats]) -> Ints:
    """Coarsen level by level. Only the finest axes are halved, so that stretched cells do no harm."""
    parents = np.full((numbers.size, 2**numbers.ndim), -1, np.int32)
    while numbers.size > _COARSEST_POINTS:
        widths = [(x[-1] - x[0]) / (len(x) - 1) if len(x) > 2 else math.inf for x in axes]
        is_halved = [width <= _ALIKE_WIDTHS * min(widths) for width in widths]
        dropped = [_every_other(x) if halved else np.arange(0) for x, halved in zip(axes, is_halved, strict=True)]
        kept = [np.delete(np.arange(len(x)), lines) for x, lines in zip(axes, dropped, strict=True)]
        _record_parents(parents, numbers, kept, dropped)
        numbers = numbers[np.ix_(*kept)]
        axes = [x[lines] for x, lines in zip(axes, kept, strict=True)]
    return parents


def _record_parents(parents: Ints, numbers: Ints, kept: Sequence[Ints], dropped: Sequence[Ints]) -> None:
    """A point on a dropped line lies between the two lines beside it, along each axis where that is so."""
    for is_dropped in itertools.product((False, True), repeat=numbers.ndim):
        if not any(is_dropped):
            continue
        lines = [dropped[axis] if is_dropped[axis] else kept[axis] for axis in range(numbers.ndim)]
        beside = [(line - 1, line + 1) if is_dropped[axis] else (line,) for axis, line in enumerate(lines)]
        children = numbers[np.ix_(*lines)]
        for column, ends in enumerate(itertools.product(*beside)):
            parents[children, column] = numbers[np.ix_(*ends)]


def _every_other(x: Floats) -> Ints:
    """The points to drop. Of an odd number of intervals, a longest one stays unmerged."""
    dropped = np.arange(1, len(x) - 1, 2)
    if len(x) % 2 == 0:
        dropped[np.argmax(np.diff(x)[::2]) :] += 1
    return dropped


def _masked_parents(axes: list[Floats], mask: Bools, point_counts: Ints) -> Ints:
    """For each crossing, the points that it lies between. It has none where the way to them leaves the domain."""
    widths = [np.diff(x) for x in axes]
    if any(along.max() > _EVEN_WIDTHS * along.min() for along in widths):
        return np.full((point_counts.size, 2), -1, np.int32)
    parents = _grid_parents(np.arange(point_counts.size, dtype=np.int32).reshape(point_counts.shape), axes)
    if mask.all():
        return parents

    # The last entries answer for the padding, -1.
    is_single = np.append(point_counts.ravel() == 1, True)
    numbers = np.append(np.cumsum(point_counts) - 1, -1).astype(np.int32)
    children = np.flatnonzero((parents[:, 0] >= 0) & is_single[:-1] & is_single[parents].all(axis=1))
    # The first and the last parent are opposite corners of the box that they span.
    low = np.array(np.unravel_index(parents[children, 0], point_counts.shape))
    high = np.array(np.unravel_index(parents[children].max(axis=1), point_counts.shape))
    kept = children[_lie_in_domain(mask, low, high)]
    safe = np.full_like(parents, -1)
    safe[kept] = numbers[parents[kept]]
    return safe


def _lie_in_domain(mask: Bools, low: Ints, high: Ints) -> Bools:
    """Whether active cells fill the boxes between these lines (axes, boxes). A flat box needs them on one side."""
    # A summed-area table: entry i on an axis counts the inactive cells below line i - 1, with a layer of them around
    # the grid. The count within a box is the alternating sum over its corners.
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
