"""The mass matrix of a grid's cubic splines over a meshed domain, in grid units."""

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from .grid_moments import POWERS, grid_moments, interval_moments
from .mesh_outline import Outline
from .spline_grid import Intervals, along_axes, spline_shape

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to this many splines per axis, dense factors are applied faster than their sparse Kronecker product.
_LONGEST_DENSE_AXIS = 400


class SplineMass:
    """Acts on the `active` splines, which are those that reach into the domain."""

    def __init__(self, outline: Outline, intervals: Intervals) -> None:
        self.shape = spline_shape(intervals)
        self.size = math.prod(self.shape)
        self.active: Ints = np.arange(self.size)
        self._matrix: csr_array[np.float64] | None = None
        if outline.boundary is None and max(self.shape) <= _LONGEST_DENSE_AXIS:
            self._factors = [axis_mass(count) for count in intervals]
        else:
            self._matrix, self.active = _sparse_mass(_moments(outline, intervals))
        # The splines sum to 1, so these are their integrals.
        self.integrals = self(np.ones((1, len(self.active))))[0]
        if not math.isclose(self.integrals.sum() / math.prod(intervals), outline.fill, rel_tol=1e-4):
            raise InputError("mesh has cells that overlap or are tangled")

    def __call__(self, rows: Floats) -> Floats:
        if self._matrix is None:
            return along_axes(self._factors, rows)
        return np.ascontiguousarray((self._matrix @ rows.T).T)

    def restrict(self, rows: Floats) -> Floats:
        """Keep the active splines' columns."""
        return rows if len(self.active) == self.size else rows.take(self.active, axis=1)

    def extend(self, rows: Floats) -> Floats:
        """Add zero columns for the inactive splines."""
        if len(self.active) == self.size:
            return rows
        extended = np.zeros((len(rows), self.size))
        extended[:, self.active] = rows
        return extended


def axis_mass(count: int) -> Floats:
    """The mass matrix of one whole axis with `count` intervals."""
    local = _tap_products() @ interval_moments()
    matrix, first = np.zeros((count + 3, count + 3)), np.arange(count)
    for row, column in np.ndindex(4, 4):
        matrix[first + row, first + column] += local[row, column]
    return matrix


@cache
def _tap_products() -> Floats:
    """Entry (k, l, p) is the coefficient of u^p in B_k B_l, with u measured from the interval's centre."""
    taps = np.array([[1, -6, 12, -8], [23, -30, -12, 24], [23, 30, -12, -24], [1, 6, 12, 8]]) / 48
    return np.array([[np.convolve(left, right) for right in taps] for left in taps])


def _moments(outline: Outline, intervals: Intervals) -> Floats:
    if outline.boundary is not None:
        return grid_moments(outline.boundary, intervals)
    whole = np.prod(np.meshgrid(*[interval_moments()] * len(intervals)), axis=0)
    return np.broadcast_to(whole, intervals + whole.shape)


def _sparse_mass(moments: Floats) -> "tuple[csr_array[np.float64], Ints]":
    from scipy.sparse import csr_array

    # Axis by axis, (cell, power) turns into (spline, offset of its neighbour + 3).
    dim, band = moments.ndim // 2, moments
    for axis in range(dim):
        by_cell = np.ascontiguousarray(np.moveaxis(band, (axis, dim + axis), (0, -1)))
        count = len(by_cell)
        band = np.zeros((count + 3, *by_cell.shape[1:]))
        for tap in range(4):
            products = by_cell.reshape(-1, POWERS) @ _tap_products()[tap].T
            band[tap : tap + count, ..., 3 - tap : 7 - tap] += products.reshape(*by_cell.shape[:-1], 4)
        band = np.moveaxis(band, (0, -1), (axis, dim + axis))

    shape = band.shape[:dim]
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(dim)])
    offsets = strides @ (np.indices([7] * dim).reshape(dim, -1) - 3)
    band = band.reshape(math.prod(shape), -1)
    active = np.flatnonzero(band[:, len(offsets) // 2] > 0)
    band = band[active]
    # Neighbours beyond the grid have zero entries, so it does not matter which column they are given.
    numbers = np.full(math.prod(shape), -1, dtype=np.int32)
    numbers[active] = np.arange(len(active))
    columns = numbers.take(active[:, None] + offsets, mode="clip")
    kept = (band != 0) & (columns >= 0)
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
    return csr_array((band[kept], columns[kept], starts), shape=(len(active), len(active))), active
