"""A stationary correlation as Σ_ij B_i(x) G_ij B_j(y), by L2 projection onto the splines of an endless grid.

Sampling would fold the variance of all unresolved scales into the eigenvalues; projection leaves it out.
G is a sum of Kronecker products of Toeplitz matrices, one for each term of the correlation's mixture, and so it
is applied by Fourier transforms.
"""

import math

import numpy as np

from ..._base.types import Floats
from .correlation import Correlation, Mixture
from .covariance import Stationary, axis_lengths, correlation_of
from .projected_profile import projected_first_rows
from .spline_grid import Intervals, row_products, spline_shape

# Terms of the mixture are left out if they are narrower than this share of both a grid interval and the correlation
# length. Each term costs a projection, and these hold almost none of the correlation's integral.
_NARROWEST_TERM = 1e-4
# In grid intervals. To the grid a correlation this short is white noise but for 0.4 %, so that only its
# integral matters. Shorter ones leave the eigenvalues too close together to be told apart.
_SHORTEST_RANGE = 0.05
# Bounds on a term's width in grid intervals. To rounding, a narrower term is nothing and a wider one is constant.
_MIN_WIDTH = 1e-18
_MAX_WIDTH = 1e18
# A correlation this many times longer than the box is as good as endless. The bound keeps its powers finite.
_LONGEST_RELATIVE_LENGTH = 1e30


class ProjectedCovariance:
    """Multiplies rows of spline coefficients by G / `scale`.

    Attributes
    ----------
    shape
        The number of splines along each axis.
    scale
        1, unless the correlation is too short for the grid. It is then stretched, and `scale` restores its integral.
    first_rows
        For each axis, the first rows of the Toeplitz matrices, (mixture terms, splines).
    """

    def __init__(self, covariance: Stationary, extent: Floats, intervals: Intervals) -> None:
        self.shape = spline_shape(intervals)
        correlation = correlation_of(covariance)
        # The correlation lengths in grid intervals.
        lengths = relative_lengths(covariance, extent) * intervals
        mixture = grid_mixture(correlation, lengths)
        self._weights = mixture.weights

        ranges = lengths * _typical_width(mixture, len(intervals))
        stretch = np.maximum(_SHORTEST_RANGE / ranges, 1.0)
        self.scale = float(1 / stretch.prod())

        # Axes with the same length and size share their rows.
        axes = list(zip(lengths * stretch, self.shape, strict=True))
        rows_by_axis = {}
        for length, size in set(axes):
            widths = np.clip(mixture.widths * length, _MIN_WIDTH, _MAX_WIDTH)
            rows_by_axis[length, size] = projected_first_rows(correlation, widths, size)
        self.first_rows = [rows_by_axis[axis] for axis in axes]

        # These wait for the first product, since a separable covariance on a box needs none.
        self._periods: list[int] = []
        self._symbol: Floats | None = None

    @property
    def separable(self) -> bool:
        """Whether G is a single Kronecker product."""
        return len(self._weights) == 1

    def __call__(self, rows: Floats) -> Floats:
        from scipy import fft

        if self._symbol is None:
            # A symmetric Toeplitz matrix of size n is a corner of a circulant one with a period of 2 n - 2 or more.
            self._periods = [fft.next_fast_len(2 * size - 2, real=True) for size in self.shape]
            self._symbol = self._circulant_symbol()

        # Each axis is padded just before its transform and cropped just after the inverse, so that the padding of
        # the others is never transformed. Axis 0 of the arrays counts the rows.
        complex_axes = range(1, len(self.shape))
        transform = fft.rfft(rows.reshape(-1, *self.shape), n=self._periods[-1])
        for axis in reversed(complex_axes):
            transform = fft.fft(transform, n=self._periods[axis - 1], axis=axis, overwrite_x=True)
        transform *= self._symbol
        for axis in complex_axes:
            transform = fft.ifft(transform, axis=axis, overwrite_x=True)
            transform = transform[_first_along(axis, self.shape[axis - 1])]
        padded_product = fft.irfft(transform, n=self._periods[-1])
        product = padded_product[..., : self.shape[-1]]
        return np.asarray(product, dtype=np.float64).reshape(rows.shape)

    def _circulant_symbol(self) -> Floats:
        """The eigenvalues of the circulant matrix that contains G, in the layout of a real Fourier transform."""
        axis_symbols = []
        for rows, period in zip(self.first_rows, self._periods, strict=True):
            positions = np.arange(period)
            lags = np.minimum(positions, period - positions)
            # Lags beyond the grid only ever meet the padding, so any value will do for them.
            periodic_rows = rows.take(lags, axis=1, mode="clip")
            axis_symbols.append(np.fft.fft(periodic_rows).real)

        leading_symbols = row_products(axis_symbols[:-1])
        # A real transform keeps half of the last axis's frequencies.
        last_symbols = axis_symbols[-1][:, : self._periods[-1] // 2 + 1]
        summed_over_terms = leading_symbols.T @ (self._weights[:, None] * last_symbols)
        return np.reshape(summed_over_terms, (*self._periods[:-1], -1))


def grid_mixture(correlation: Correlation, lengths: Floats) -> Mixture:
    """The terms of the mixture that matter on a grid, given the correlation lengths in its intervals."""
    return correlation.mixture(narrowest=_NARROWEST_TERM / max(lengths.max(), 1.0))


def relative_lengths(covariance: Stationary, extent: Floats) -> Floats:
    """The correlation lengths over the sides of the bounding box, (dim,)."""
    with np.errstate(over="ignore"):
        return np.minimum(axis_lengths(covariance, len(extent)) / extent, _LONGEST_RELATIVE_LENGTH)


def _typical_width(mixture: Mixture, dim: int) -> float:
    """The root mean square of the terms' widths, each weighted by its integral over all space."""
    integrals = mixture.weights * (mixture.widths / mixture.widths.max()) ** dim
    return math.sqrt(np.average(mixture.widths**2, weights=integrals))


def _first_along(axis: int, count: int) -> tuple[slice, ...]:
    """The index that views the first `count` entries along `axis`."""
    whole_axes = (slice(None),) * axis
    return (*whole_axes, slice(count))
