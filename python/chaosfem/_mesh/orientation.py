"""Which way round the cells of a mesh are numbered."""

import numpy as np

from .._base.types import Floats, Ints
from .cell_types import CellType
from .jacobians import corners_of, jacobian_determinants

_CELLS_AT_ONCE = 2**14
_USABLE_VOLUMES = (1e-300, 1e300)


def orientations(kind: CellType, points: Floats, cells: Ints) -> Ints:
    """1 or -1 where a cell's Jacobian has that sign at all corners, and 0 for a flat or tangled cell."""
    signs = np.empty(len(cells), np.int8)
    samples = kind.vertices[:1] if kind.is_simplex else kind.vertices
    smallest, largest = _USABLE_VOLUMES
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        some = slice(first, first + _CELLS_AT_ONCE)
        with np.errstate(all="ignore"):
            volumes = jacobian_determinants(kind, corners_of(points, cells[some]), samples)
        is_positive = ((volumes > smallest) & (volumes < largest)).all(axis=0)
        is_negative = ((-volumes > smallest) & (-volumes < largest)).all(axis=0)
        signs[some] = is_positive.astype(np.int8) - is_negative
    return signs


def mirrored(kind: CellType, order: int) -> Ints:
    """The order of a cell's nodes that turns it over, by swapping the first two reference axes."""
    nodes = kind.nodes(order).tolist()
    return np.array([nodes.index([y, x, *rest]) for x, y, *rest in nodes])
