"""Quadratic B-splines on a uniform grid: ξ(x) = Σ_j c_j Π_a B(t_a(x) - j_a).

Let the coefficients c be stationary, with the covariance C_c. Averaged over a grid cell, the covariance of ξ at the
grid's lags is C_c convolved with the autocorrelation of B, which is the quintic B-spline. So the spectrum of C_c is the
wanted one over that spline's `symbol`. Within a cell the variance still ripples, which an `Amplitude` takes out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import finite_array, point_text
from ..._base.errors import InputError
from ..._base.types import Floats
from ..kl.prior import Frame, in_frame
from ..modes import check_dimension
from ..whole import spline_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The splines that meet at a point are up to two apart, and the middle of an axis has room for that on both sides.
_FEWEST_INTERVALS = 3
# The amplitude is evaluated at so many points at a time, which stay in the cache.
_POINTS_AT_ONCE = 8192
# Row k is the sum of the products of a point's weights that are k apart, counting each sign of k in half. It is a
# polynomial in u², with u the distance from the nearest spline's centre. The rows are for k = -2 .. 2.
_OVERLAPS = np.array([[1, -8, 16], [12, 32, -64], [38, -48, 96], [12, 32, -64], [1, -8, 16]]) / 64


def symbol(angles: Floats) -> Floats:
    """The Fourier series of the quintic B-spline's values at the integers."""
    return np.asarray((66 + 52 * np.cos(angles) + 2 * np.cos(2 * angles)) / 120)


class Grid:
    """Splines that cover a box (axes, 2) in the frame, no further apart than `spacing`."""

    def __init__(self, frame: Frame | None, box: Floats, spacing: Floats) -> None:
        self.frame = frame
        self.box = box
        extents = box[:, 1] - box[:, 0]
        intervals = np.maximum(np.ceil(extents / spacing), _FEWEST_INTERVALS)
        self.spacing: Floats = extents / intervals
        self.shape = tuple(int(count) + 2 for count in intervals)
        self.size = math.prod(self.shape)

    def coordinates(self, x: Floats) -> Floats:
        """t as (points, axes), for x as (dim, points). A 2D grid takes no notice of z."""
        check_dimension(len(self.box), len(x))
        t = (in_frame(self.frame, x[: len(self.box)].T) - self.box[:, 0]) / self.spacing + 0.5
        last = np.array(self.shape) - 1.5
        is_outside = (t < 0.5 - 1e-6) | (t > last + 1e-6)
        if is_outside.any():
            point = x[:, is_outside.any(axis=1).argmax()]
            raise InputError(f"x = {point_text(point)} is outside the mesh that the field was made on")
        return np.ascontiguousarray(np.clip(t, 0.5, last))

    def evaluation(self, t: Floats) -> csr_array:
        """The matrix from the coefficients to the values at the rows of t."""
        return spline_matrix(t, self.shape)


@dataclass(frozen=True, eq=False)
class Amplitude:
    """The spatial function std / √Var ξ(x). The variance is a polynomial in the u² of the axes."""

    grid: Grid
    std: float
    polynomial: Floats

    @classmethod
    def levelling(cls, grid: Grid, std: float, near: Floats) -> Amplitude:
        """`near` is C_c at the lags -2 .. 2 of each axis."""
        for _ in grid.shape:
            near = np.tensordot(near, _OVERLAPS, (0, 0))
        return cls(grid, std, near)

    def __call__(self, x: ArrayLike) -> Floats:
        given = finite_array("x", x)
        if given.shape[:1] not in ((2,), (3,)):
            raise InputError(f"x must have shape (dim, n), not {given.shape}")
        flat = given.reshape(len(given), -1)
        values = np.empty(flat.shape[1])
        for first in range(0, len(values), _POINTS_AT_ONCE):
            batch = slice(first, first + _POINTS_AT_ONCE)
            values[batch] = self.std * self.relative(self.grid.coordinates(flat[:, batch]))
        return values.reshape(given.shape[1:])

    def relative(self, t: Floats) -> Floats:
        """1 / √Var ξ at the rows of t."""
        variance = self.polynomial[..., None]
        for along in t.T:
            square = np.square(along - np.rint(along))
            variance = (variance[2] * square + variance[1]) * square + variance[0]
        return np.asarray(1 / np.sqrt(variance))
