"""The derivative of the map from the reference cell. Arrays have one cell on their last axis."""

import numpy as np

from .._base.types import Floats, Ints
from .cell_types import CellType, lagrange


def jacobian_determinants(kind: CellType, corners: Floats, points: Floats) -> Floats:
    """det J as (points, cells), for corners (vertices, dim, cells) and reference points (points, dim)."""
    # Differences first, so that map coordinates cost no digits.
    relative = corners - corners[0]
    gradients = lagrange(kind, 1).gradients(points)
    return np.array([_determinants(np.einsum("vr,vac->rac", at_point, relative)) for at_point in gradients])


def _determinants(columns: Floats) -> Floats:
    """Of matrices (dim, dim, cells)."""
    first, second = columns[:2]
    if len(columns) == 2:
        return np.asarray(first[0] * second[1] - first[1] * second[0])
    return np.asarray((np.cross(first, second, axis=0) * columns[2]).sum(axis=0))


def corners_of(points: Floats, cells: Ints) -> Floats:
    """The coordinates of the cells' vertices, as (vertices, dim, cells)."""
    return np.ascontiguousarray(points[cells].transpose(1, 2, 0))
