"""Structured meshes of rectangles and boxes, with a hierarchy for multigrid."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.checks import finite_array, integer
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .cell_types import HEX, QUAD, CellType
from .validation import LARGEST_LENGTH, SMALLEST_LENGTH

_RESOLUTION = 1e-14
"""A cell must be wider than this share of its coordinates."""
BYTES_PER_CELL = {2: 240, 3: 540}
_COARSEST_POINTS = 100
_ALIKE_WIDTHS = 1.5
"""An axis is coarsened only if its cells are at most this much wider than the finest axis's."""

SIDES = {
    2: (("left", "right"), ("bottom", "top")),
    3: (("left", "right"), ("front", "back"), ("bottom", "top")),
}
# A square's two triangles and a cube's six tetrahedra share its main diagonal, so neighbours match.
_SIMPLICES = {
    2: ((0, 1, 2), (0, 2, 3)),
    3: ((0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)),
}


def grid(kind: CellType, extents: dict[str, Any], cells: Any) -> tuple[Floats, Ints, dict[str, Ints], Ints]:
    """Return points (x runs fastest), cells, boundaries and the points' parents."""
    dim = kind.dim
    given = list(cells) if isinstance(cells, Sequence) or np.ndim(cells) == 1 else [cells] * dim
    if len(given) != dim:
        raise InputError(f"cells must be a number or {dim} numbers, not {cells!r}")
    counts = [integer("cells", count, 1) for count in given]
    require_memory(math.prod(counts) * BYTES_PER_CELL[dim], f"a mesh of {' x '.join(map(str, counts))} cells")
    axes = [_axis(name, extent, count) for (name, extent), count in zip(extents.items(), counts, strict=True)]

    shape = tuple(count + 1 for count in counts)
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape, order="F")
    points = np.stack([values.ravel() for values in np.meshgrid(*axes[::-1], indexing="ij")[::-1]], axis=1)
    boundaries = {
        name: _cells_of(np.moveaxis(numbers, axis, 0)[end], kind.is_simplex)
        for axis, names in enumerate(SIDES[dim])
        for end, name in zip((0, -1), names, strict=True)
    }
    return points, _cells_of(numbers, kind.is_simplex), boundaries, grid_parents(numbers, axes)


def _axis(name: str, extent: Any, count: int) -> Floats:
    ends = finite_array(name, extent)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"{name} must be a pair (low, high) with low < high, not {extent!r}")
    width = (float(ends[1]) - float(ends[0])) / count
    if not is_resolved(width, np.abs(ends).max()):
        raise InputError(f"{name}={extent!r} gives cells that double precision cannot resolve")
    return np.linspace(ends[0], ends[1], count + 1)


def is_resolved(width: float, reach: float) -> bool:
    """Whether double precision can hold a cell of this width, so far from zero."""
    return SMALLEST_LENGTH < width < LARGEST_LENGTH and width >= _RESOLUTION * reach


def _cells_of(numbers: Ints, simplices: bool) -> Ints:
    corners = {1: ((0,), (1,)), 2: QUAD.corners, 3: HEX.corners}[numbers.ndim]
    columns = [numbers[tuple(slice(1, None) if high else slice(-1) for high in corner)] for corner in corners]
    cubes = np.stack([column.ravel(order="F") for column in columns], axis=1)
    if simplices and numbers.ndim > 1:
        return cubes[:, _SIMPLICES[numbers.ndim]].reshape(-1, numbers.ndim + 1)
    return cubes


def grid_parents(numbers: Ints, axes: list[Floats]) -> Ints:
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
