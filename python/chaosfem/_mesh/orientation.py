"""Which way round the cells of a mesh are numbered."""

import numpy as np

from .._base.types import Floats, Ints
from .cell_types import CellType

_CHUNK = 2**14


def orientations(kind: CellType, points: Floats, cells: Ints) -> Ints:
    """1 or -1 where a cell's Jacobian has that sign at all corners, and 0 for a flat or tangled cell."""
    signs = np.empty(len(cells), np.int8)
    edges, coordinates = _edges_at_corners(kind), np.ascontiguousarray(points.T)
    for first in range(0, len(cells), _CHUNK):
        corners = coordinates.take(cells[first : first + _CHUNK].T, axis=1)
        with np.errstate(all="ignore"):
            volumes = np.array([_determinant(corners[:, high] - corners[:, low]) for low, high in edges])
        usable = (np.abs(volumes) > 1e-300) & (np.abs(volumes) < 1e300)
        positive, negative = ((usable & side).all(axis=0) for side in (volumes > 0, volumes < 0))
        signs[first : first + _CHUNK] = positive.astype(np.int8) - negative
    return signs


def mirrored(kind: CellType, order: int) -> Ints:
    """The order of a cell's nodes that turns it over, by swapping the first two reference axes."""
    nodes = kind.nodes(order).tolist()
    return np.array([nodes.index([y, x, *rest]) for x, y, *rest in nodes])


def _edges_at_corners(kind: CellType) -> list[tuple[list[int], list[int]]]:
    """For each corner, the first and last vertices of its edges along the reference axes."""

    def ends(corner: tuple[int, ...], end: int) -> list[int]:
        return [kind.corners.index((*corner[:axis], end, *corner[axis + 1 :])) for axis in range(kind.dim)]

    return [(ends(corner, 0), ends(corner, 1)) for corner in kind.corners[: 1 if kind.is_simplex else None]]


def _determinant(m: Floats) -> Floats:
    """Of matrices (dim, dim, n)."""
    if len(m) == 2:
        return np.asarray(m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0])
    return np.asarray(sum(m[0, k] * (m[1, k - 2] * m[2, k - 1] - m[1, k - 1] * m[2, k - 2]) for k in range(3)))
