"""The mass matrix M_ij = ∫ B_i B_j of a grid's cubic splines over a meshed domain, in grid units."""

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from .grid_moments import POWERS, grid_moments, interval_moments
from .mesh_outline import Outline
from .spline_grid import BAND_WIDTH, DEGREE, TAPS, Intervals, along_axes, spline_shape

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to this many splines per axis, dense factors are applied faster than their sparse Kronecker product.
_LONGEST_DENSE_AXIS = 400
# The volume within the boundary and the sum of the cells' volumes may differ by this share, which allows for
# rounding in thin domains. A larger difference shows that cells overlap.
_VOLUME_TOLERANCE = 1e-4


class SplineMass:
    """Multiplies rows by M. The rows hold only the active splines, which are those that reach into the domain.

    Attributes
    ----------
    shape, size
        The number of the grid's splines along each axis, and in all.
    active
        The flat indices of the active splines.
    integrals
        The integral of each active spline over the domain.
    """

    def __init__(self, outline: Outline, intervals: Intervals) -> None:
        self.shape = spline_shape(intervals)
        self.size = math.prod(self.shape)
        self.active: Ints = np.arange(self.size)
        self._matrix: csr_array[np.float64] | None = None
        if outline.is_box and max(self.shape) <= _LONGEST_DENSE_AXIS:
            # On a box, M is the Kronecker product of the axes' mass matrices.
            self._factors = [axis_mass(count) for count in intervals]
        else:
            self._matrix, self.active = _sparse_mass(_cell_moments(outline, intervals))

        # The splines sum to 1, so the row sums of M are their integrals.
        self.integrals = self(np.ones((1, len(self.active))))[0]
        fill = self.integrals.sum() / math.prod(intervals)
        if not math.isclose(fill, outline.fill, rel_tol=_VOLUME_TOLERANCE):
            raise InputError("mesh has cells that overlap or are tangled")

    def __call__(self, rows: Floats) -> Floats:
        if self._matrix is None:
            return along_axes(self._factors, rows)
        columns = self._matrix @ rows.T
        return np.ascontiguousarray(columns.T)

    @property
    def stored_entries(self) -> int:
        """Those of the sparse matrix. The factors on a box have none."""
        return 0 if self._matrix is None else self._matrix.nnz

    def restrict(self, rows: Floats) -> Floats:
        """Keep the active splines' columns."""
        if len(self.active) == self.size:
            return rows
        return rows.take(self.active, axis=1)

    def extend(self, rows: Floats) -> Floats:
        """Add zero columns for the inactive splines."""
        if len(self.active) == self.size:
            return rows
        extended = np.zeros((len(rows), self.size))
        extended[:, self.active] = rows
        return extended


def axis_mass(count: int) -> Floats:
    """The mass matrix of one whole axis with `count` intervals."""
    interval_mass = _tap_products() @ interval_moments()
    intervals = np.arange(count)
    matrix = np.zeros((count + DEGREE, count + DEGREE))
    for row_tap, column_tap in np.ndindex(TAPS, TAPS):
        matrix[intervals + row_tap, intervals + column_tap] += interval_mass[row_tap, column_tap]
    return matrix


@cache
def _tap_products() -> Floats:
    """Entry (k, l, p) is the coefficient of u^p in B_k B_l, with u measured from the interval's centre."""
    # Row k holds the coefficients of 1, u, u² and u³ in the tap B_k.
    taps = np.array([[1, -6, 12, -8], [23, -30, -12, 24], [23, 30, -12, -24], [1, 6, 12, 8]]) / 48
    return np.array([[np.convolve(left, right) for right in taps] for left in taps])


def _cell_moments(outline: Outline, intervals: Intervals) -> Floats:
    """The domain's moments in each grid cell, as `grid_moments` defines them. A box covers every cell whole."""
    if outline.boundary is not None:
        return grid_moments(outline.boundary, intervals)
    axis_moments = [interval_moments()] * len(intervals)
    whole_cell = np.prod(np.meshgrid(*axis_moments), axis=0)
    return np.broadcast_to(whole_cell, intervals + whole_cell.shape)


def _sparse_mass(moments: Floats) -> "tuple[csr_array[np.float64], Ints]":
    """M between the active splines, and the flat indices of those splines."""
    from scipy.sparse import csr_array

    band = _mass_band(moments)
    shape = band.shape[: band.ndim // 2]
    size = math.prod(shape)
    offsets = _neighbour_offsets(shape)
    band = band.reshape(size, len(offsets))

    diagonal_column = len(offsets) // 2
    active = np.flatnonzero(band[:, diagonal_column] > 0)
    band = band[active]

    # Each spline's place among the active ones, or -1.
    active_number = np.full(size, -1, dtype=np.int32)
    active_number[active] = np.arange(len(active))
    # Neighbours beyond the grid have zero entries, so it does not matter which column they are given.
    columns = active_number.take(active[:, None] + offsets, mode="clip")

    stored = (band != 0) & (columns >= 0)
    row_ends = np.cumsum(stored.sum(axis=1))
    row_starts = np.concatenate([[0], row_ends]).astype(np.int32)
    matrix = csr_array((band[stored], columns[stored], row_starts), shape=(len(active), len(active)))
    return matrix, active


def _mass_band(moments: Floats) -> Floats:
    """The entries of M by spline and neighbour, of shape (*splines per axis, 7, 7[, 7]).

    Along each axis, neighbour n of spline i is the spline i + n - 3. The product of two splines is a product over
    the axes, so each axis in turn has its (cell, power) converted to (spline, neighbour).
    """
    dim = moments.ndim // 2
    band = moments
    for axis in range(dim):
        axis_pair = (axis, dim + axis)
        by_cell = np.ascontiguousarray(np.moveaxis(band, axis_pair, (0, -1)))
        count = len(by_cell)
        band = np.zeros((count + DEGREE, *by_cell.shape[1:-1], BAND_WIDTH))
        for tap in range(TAPS):
            # In each cell, the integrals of this tap times each of the four.
            integrals = by_cell.reshape(-1, POWERS) @ _tap_products()[tap].T
            splines = slice(tap, tap + count)
            neighbours = slice(DEGREE - tap, DEGREE - tap + TAPS)
            band[splines, ..., neighbours] += integrals.reshape(*by_cell.shape[:-1], TAPS)
        band = np.moveaxis(band, (0, -1), axis_pair)
    return band


def _neighbour_offsets(shape: tuple[int, ...]) -> Ints:
    """What to add to a spline's flat index to reach each of its neighbours, in the order of `_mass_band`."""
    dim = len(shape)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(dim)])
    steps = np.indices([BAND_WIDTH] * dim).reshape(dim, -1) - DEGREE
    return np.asarray(strides @ steps)
