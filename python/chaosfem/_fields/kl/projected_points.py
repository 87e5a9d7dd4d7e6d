"""The covariance with a fixed point, as a function of the other, projected onto the splines of an endless grid.

It is the projection that `projected_covariance` makes in both arguments. The two must agree to rounding, since
conditioning subtracts one from the other and may leave very little.
"""

import math

import numpy as np

from ..._base.types import Floats
from .correlation import Correlation
from .covariance import Stationary, correlation_of
from .projected_covariance import grid_mixture, relative_lengths
from .projected_profile import GAUSS_NODES, MARGIN
from .spline_grid import DEGREE, TAPS, Intervals, row_products, spline_shape, spline_taps, unit_gauss_rule

# A term of the mixture is left out if it adds less than this to any coefficient. Each costs a projection.
_NEGLIGIBLE_TERM = 1e-16


def projected_points(covariance: Stationary, extent: Floats, intervals: Intervals, places: Floats) -> Floats:
    """One row of spline coefficients of the correlation for each row of `places`, which are in grid units."""
    correlation = correlation_of(covariance)
    lengths = relative_lengths(covariance, extent) * intervals
    mixture = grid_mixture(correlation, lengths)
    widths = np.outer(lengths, mixture.widths)
    sizes = mixture.weights * np.minimum(widths, 1).prod(axis=0)
    matters = sizes >= min(_NEGLIGIBLE_TERM, sizes.max())
    axes = [_Axis(correlation, row[matters], count) for row, count in zip(widths, intervals, strict=True)]

    rows = np.empty((len(places), math.prod(spline_shape(intervals))))
    for row, place in zip(rows, places, strict=True):
        *leading, last = (axis.coefficients(centre) for axis, centre in zip(axes, place, strict=True))
        row[:] = (row_products(leading).T @ (mixture.weights[matters, None] * last)).ravel()
    return rows


class _Axis:
    """Projects the profile, at several widths, onto the splines of one axis with `count` intervals."""

    def __init__(self, correlation: Correlation, widths: Floats, count: int) -> None:
        self._correlation = correlation
        self._widths = widths
        self._knots = np.arange(-MARGIN, count + MARGIN + 1.0)
        self._inverse_mass = _inverse_mass_columns(count)
        # Pieces shrink towards the centre, until they are as short as the narrowest profile.
        halvings = max(math.ceil(-math.log2(widths.min())), 0)
        steps = 0.5 ** np.arange(halvings + 1)
        self._breaks_about_centre = np.concatenate([-steps, [0], steps])

    def coefficients(self, centre: float) -> Floats:
        """Of shape (widths, splines)."""
        breaks = np.union1d(self._knots, centre + self._breaks_about_centre)
        starts = breaks[:-1, None]
        sizes = np.diff(breaks)[:, None]
        intervals = np.floor(starts)
        nodes, weights = unit_gauss_rule(GAUSS_NODES)
        x = starts + sizes * nodes

        weighted_taps = (sizes * weights)[..., None] * spline_taps(x - intervals)
        profiles = self._correlation.profile(np.abs(x - centre)[:, None] / self._widths[:, None])
        # (pieces, widths, taps)
        integrals = profiles @ weighted_taps
        splines = intervals.astype(int) + MARGIN + np.arange(TAPS)
        return np.tensordot(integrals, self._inverse_mass[splines], axes=((0, 2), (0, 1)))


def _inverse_mass_columns(count: int) -> Floats:
    """M⁻¹ of the endless axis, between the splines out to the margins (rows) and those of the grid (columns)."""
    size = count + DEGREE
    period = 2 * (size + 2 * MARGIN)
    mass_entries = spline_taps(np.zeros(1), 2 * DEGREE + 1)[0]
    mass_row = np.roll(np.pad(mass_entries, (0, period - len(mass_entries))), -DEGREE)
    inverse_row = np.fft.irfft(1 / np.fft.rfft(mass_row).real)
    lags = np.arange(-MARGIN, size + MARGIN)[:, None] - np.arange(size)
    return np.asarray(inverse_row[np.abs(lags)])
