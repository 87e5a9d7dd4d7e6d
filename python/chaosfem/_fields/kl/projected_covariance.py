"""A stationary correlation as Σ_ij B_i(x) G_ij B_j(y), by L2 projection onto the splines of an endless grid.

Sampling would fold the variance of all unresolved scales into the eigenvalues; projection leaves it out.
G is a sum of Kronecker products of Toeplitz matrices, one for each term of the covariance's mixture.
"""

import math

import numpy as np

from ..._base.types import Floats
from .covariance import Stationary
from .spline_grid import Intervals, row_products, spline_shape, spline_taps, unit_gauss_rule

# The inverse of the splines' mass matrix decays by 0.535 per interval, so to rounding within this many.
_MARGIN = 64
_GAUSS_NODES = 12
# In grid intervals. To the grid a correlation this short is white noise but for 0.4 %, so that only its
# integral matters. Shorter ones leave the eigenvalues too close together to be told apart.
_SHORTEST_RANGE = 0.05


class ProjectedCovariance:
    """Multiplies rows by G / `scale`."""

    def __init__(self, covariance: Stationary, extent: Floats, intervals: Intervals) -> None:
        self.shape = spline_shape(intervals)
        lengths = relative_lengths(covariance, extent) * intervals
        weights, widths = covariance._mixture(1e-4 / max(lengths.max(), 1.0))
        integrals = weights * (widths / widths.max()) ** len(intervals)
        ranges = lengths * math.sqrt(np.average(widths**2, weights=integrals))
        stretch = np.maximum(_SHORTEST_RANGE / ranges, 1.0)
        self.scale = float(1 / stretch.prod())
        self._weights = weights
        axes = list(zip(lengths * stretch, self.shape, strict=True))
        distinct = {
            (length, size): _first_rows(covariance, np.clip(widths * length, 1e-18, 1e18), size)
            for length, size in set(axes)
        }
        self.first_rows = [distinct[axis] for axis in axes]
        self._periods: list[int] = []
        self._symbol: Floats | None = None

    @property
    def separable(self) -> bool:
        return len(self._weights) == 1

    def __call__(self, rows: Floats) -> Floats:
        from scipy import fft

        if self._symbol is None:
            self._periods = [fft.next_fast_len(2 * size - 2, real=True) for size in self.shape]
            self._symbol = self._circulant_symbol()
        # One axis at a time, so that the padding along the others is never transformed.
        leading = range(1, len(self.shape))
        spectrum = fft.rfft(rows.reshape(-1, *self.shape), self._periods[-1])
        for axis in reversed(leading):
            spectrum = fft.fft(spectrum, self._periods[axis - 1], axis, overwrite_x=True)
        spectrum *= self._symbol
        for axis in leading:
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True)
            spectrum = spectrum[(*[slice(None)] * axis, slice(self.shape[axis - 1]))]
        product = fft.irfft(spectrum, self._periods[-1])[..., : self.shape[-1]]
        return np.asarray(product, dtype=np.float64).reshape(rows.shape)

    def _circulant_symbol(self) -> Floats:
        factors = []
        for rows, period in zip(self.first_rows, self._periods, strict=True):
            lags = np.minimum(np.arange(period), period - np.arange(period))
            factors.append(np.fft.fft(rows.take(lags, axis=1, mode="clip")).real)
        last = factors.pop()[:, : self._periods[-1] // 2 + 1]
        return (row_products(factors).T @ (self._weights[:, None] * last)).reshape(*self._periods[:-1], -1)


def relative_lengths(covariance: Stationary, extent: Floats) -> Floats:
    """The correlation lengths over the sides of the bounding box. Longer than 1e30 is as good as endless."""
    with np.errstate(over="ignore"):
        return np.minimum(covariance._lengths(len(extent)) / extent, 1e30)


def _first_rows(covariance: Stationary, widths: Floats, size: int) -> Floats:
    """The first row of the one-dimensional G for each width of the profile, in grid intervals."""
    # ∫∫ B_i(x) c(x - y) B_j(y) is c weighted by the spline of degree 7 that is centred at i - j.
    nodes, weights = unit_gauss_rule(_GAUSS_NODES)
    reach = size + _MARGIN
    lags = np.arange(reach + 4)[:, None] + nodes
    weighted_taps = weights[:, None] * spline_taps(nodes, 7)
    by_interval = covariance._profile(lags / widths[:, None, None]) @ weighted_taps

    # Narrow profiles live in the first interval, which is therefore halved towards 0 until they are smooth.
    ends = np.append(0.0, 0.5 ** np.arange(max(math.ceil(-math.log2(widths.min())), 0), -1, -1))
    sizes = np.diff(ends)[:, None]
    lags = (ends[:-1, None] + sizes * nodes).ravel()
    weighted_taps = (sizes * weights).reshape(-1, 1) * spline_taps(lags, 7)
    by_interval[:, 0] = covariance._profile(lags / widths[:, None]) @ weighted_taps

    # Column k + 3 is for the spline centred at k. Negative lags mirror the positive ones.
    one_sided = np.zeros((len(widths), reach + 11))
    for tap in range(8):
        one_sided[:, tap : tap + reach + 4] += by_interval[:, :, tap]
    galerkin = one_sided[:, 3 : reach + 4].copy()
    galerkin[:, :4] += one_sided[:, 3::-1]

    angles = np.linspace(0, np.pi, reach + 1)
    mass_symbol = np.cos(np.outer(angles, np.arange(-3, 5))) @ spline_taps(np.zeros(1), 7)[0]
    spectrum = np.fft.hfft(galerkin)[:, : reach + 1] / mass_symbol**2
    return np.fft.irfft(spectrum)[:, :size]
