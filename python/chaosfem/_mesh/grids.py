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

_SIDES = {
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
    require_memory(math.prod(counts) * 60 * dim * dim, f"a mesh of {' x '.join(map(str, counts))} cells")
    axes = [_axis(name, extent, count) for (name, extent), count in zip(extents.items(), counts, strict=True)]

    shape = tuple(count + 1 for count in counts)
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape, order="F")
    points = np.stack([values.ravel() for values in np.meshgrid(*axes[::-1], indexing="ij")[::-1]], axis=1)
    boundaries = {
        name: _cells_of(np.moveaxis(numbers, axis, 0)[end], kind.is_simplex)
        for axis, names in enumerate(_SIDES[dim])
        for end, name in zip((0, -1), names, strict=True)
    }
    return points, _cells_of(numbers, kind.is_simplex), boundaries, _parents(numbers, axes)


def _axis(name: str, extent: Any, count: int) -> Floats:
    ends = finite_array(name, extent)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"{name} must be a pair (low, high) with low < high, not {extent!r}")
    width = (float(ends[1]) - float(ends[0])) / count
    if not 1e-80 < width < 1e80 or width < 1e-14 * np.abs(ends).max():
        raise InputError(f"{name}={extent!r} gives cells that double precision cannot resolve")
    return np.linspace(ends[0], ends[1], count + 1)


def _cells_of(numbers: Ints, simplices: bool) -> Ints:
    corners = {1: ((0,), (1,)), 2: QUAD.corners, 3: HEX.corners}[numbers.ndim]
    columns = [numbers[tuple(slice(1, None) if high else slice(-1) for high in corner)] for corner in corners]
    cubes = np.stack([column.ravel(order="F") for column in columns], axis=1)
    if simplices and numbers.ndim > 1:
        return cubes[:, _SIMPLICES[numbers.ndim]].reshape(-1, numbers.ndim + 1)
    return cubes


def _parents(numbers: Ints, axes: list[Floats]) -> Ints:
    """Coarsen level by level. Only the finest axes are halved, so that stretched cells do no harm."""
    parents = np.full((numbers.size, 2**numbers.ndim), -1, np.int32)
    while numbers.size > 100:
        widths = [(x[-1] - x[0]) / (len(x) - 1) if len(x) > 2 else math.inf for x in axes]
        dropped = [
            _every_other(x) if w <= 1.5 * min(widths) else np.arange(0) for x, w in zip(axes, widths, strict=True)
        ]
        kept = [np.delete(np.arange(len(x)), odd) for x, odd in zip(axes, dropped, strict=True)]
        for between in itertools.product((False, True), repeat=numbers.ndim):
            if any(between):
                lines = [odd if is_odd else even for is_odd, odd, even in zip(between, dropped, kept, strict=True)]
                children = numbers[np.ix_(*lines)]
                around = [
                    (line - 1, line + 1) if is_odd else (line,) for is_odd, line in zip(between, lines, strict=True)
                ]
                for column, ends in enumerate(itertools.product(*around)):
                    parents[children, column] = numbers[np.ix_(*ends)]
        numbers, axes = numbers[np.ix_(*kept)], [x[even] for x, even in zip(axes, kept, strict=True)]
    return parents


def _every_other(x: Floats) -> Ints:
    """The points to drop. Of an odd number of intervals, a longest one stays unmerged."""
    dropped = np.arange(1, len(x) - 1, 2)
    if len(x) % 2 == 0:
        dropped[np.argmax(np.diff(x)[::2]) :] += 1
    return dropped
