"""The covariance with a fixed point, as a function of the other, projected onto the splines of an endless grid.

It is the projection that `projected_covariance` makes in both arguments. The two must agree to rounding, since
conditioning subtracts one from the other and may leave very little.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import legvander

from ..._base.types import Floats
from .correlation import Correlation
from .covariance import Stationary, correlation_of
from .projected_covariance import grid_mixture, relative_lengths
from .projected_profile import GAUSS_NODES, MARGIN
from .spline_grid import (
    DEGREE,
    TAPS,
    Intervals,
    collocation_matrix,
    row_products,
    spline_shape,
    spline_taps,
    unit_gauss_rule,
)

# A term of the mixture is left out if it adds less than this to any coefficient. Each costs a projection.
_NEGLIGIBLE_TERM = 1e-16
# So many Legendre polynomials give a profile to rounding on each piece.
_LEGENDRE_TERMS = 21


def projected_points(covariance: Stationary, extent: Floats, intervals: Intervals, places: Floats) -> Floats:
    """One row of spline coefficients of the correlation for each row of `places`, which are in grid units."""
    correlation = correlation_of(covariance)
    lengths = relative_lengths(covariance, extent) * intervals
    mixture = grid_mixture(correlation, lengths)
    widths = np.outer(lengths, mixture.widths)
    sizes = mixture.weights * np.minimum(widths, 1).prod(axis=0)
    matters = sizes >= min(_NEGLIGIBLE_TERM, sizes.max())
    axes = [
        _axis_coefficients(correlation, axis_widths[matters], count, centres)
        for axis_widths, count, centres in zip(widths, intervals, places.T, strict=True)
    ]

    rows = np.empty((len(places), math.prod(spline_shape(intervals))))
    for row, *leading, last in zip(rows, *axes, strict=True):
        row[:] = (row_products(leading).T @ (mixture.weights[matters, None] * last)).ravel()
    return rows


def _axis_coefficients(correlation: Correlation, widths: Floats, count: int, centres: Floats) -> Iterator[Floats]:
    """For each centre x, the projection M⁻¹ b of the profile c at each width, (widths, splines).

    b_j = ∫ c(t) B_j(x + t) dt is found by product integration. The profile is expanded once in Legendre polynomials
    on pieces of the t-axis, and only their integrals against the splines depend on x. The pieces are the unit
    intervals, but those beside 0 are halved again and again, until they are as short as the narrowest profile.
    """
    halvings = max(math.ceil(-math.log2(widths.min())), 0)
    steps = 0.5 ** np.arange(halvings + 1)
    breaks = np.concatenate([-steps, [0], steps[::-1]])
    near_series = _legendre_series(correlation, widths, breaks[:-1], np.diff(breaks))

    intervals = np.arange(-MARGIN, count + MARGIN - 1, dtype=np.float64)
    lags = np.unique(intervals - np.floor(centres)[:, None])
    is_wide = correlation.profile(1 / widths) > _NEGLIGIBLE_TERM
    far_series = _legendre_series(correlation, widths[is_wide], lags, np.ones(len(lags)))

    # One unit interval, at the end, stands for all of them.
    starts = np.append(breaks[:-1] % 1, 0)
    sizes = np.append(np.diff(breaks), 1)
    inverse_mass = _inverse_mass_columns(count)
    for centre in centres:
        moments = _legendre_moments(starts + centre % 1, sizes)
        own_lags = intervals - np.floor(centre)
        first = np.searchsorted(lags, own_lags[0])
        far = moments[-1] @ far_series[first : first + len(intervals)]
        far[(own_lags == -1) | (own_lags == 0)] = 0
        far_loads = np.zeros((len(inverse_mass), far.shape[2]))
        for spline in range(TAPS + 1):
            far_loads[spline : spline + len(intervals)] += far[:, spline]

        coefficients = np.zeros((len(widths), count + DEGREE))
        coefficients[is_wide] = far_loads.T @ inverse_mass
        for lag, pieces in zip((-1, 0), np.split(moments[:-1] @ near_series, 2), strict=True):
            for interval in np.flatnonzero(own_lags == lag):
                coefficients += pieces.sum(axis=0).T @ inverse_mass[interval : interval + TAPS + 1]
        yield coefficients


def _legendre_series(correlation: Correlation, widths: Floats, starts: Floats, sizes: Floats) -> Floats:
    """The profile's Legendre coefficients on each piece, (pieces, terms, widths)."""
    nodes, _ = unit_gauss_rule(_LEGENDRE_TERMS)
    lags = np.abs(starts[:, None] + sizes[:, None] * nodes)
    to_series = np.linalg.inv(legvander(2 * nodes - 1, _LEGENDRE_TERMS - 1))
    return to_series @ correlation.profile(lags[..., None] / widths)


def _legendre_moments(starts: Floats, sizes: Floats) -> Floats:
    """The integrals of each piece's Legendre polynomials times the splines on [0, 2], (pieces, splines, terms)."""
    nodes, weights = unit_gauss_rule(GAUSS_NODES)
    # A Gauss rule on each side of the knot at 1 is exact.
    knots = np.clip((1 - starts) / sizes, 0, 1)[:, None]
    split_nodes = np.hstack([knots * nodes, knots + (1 - knots) * nodes])
    split_weights = sizes[:, None] * np.hstack([knots * weights, (1 - knots) * weights])
    places = starts[:, None] + sizes[:, None] * split_nodes
    splines = collocation_matrix(places.ravel(), 2).reshape(*places.shape, -1)
    polynomials = legvander(2 * split_nodes - 1, _LEGENDRE_TERMS - 1)
    return np.asarray((split_weights[..., None] * splines).transpose(0, 2, 1) @ polynomials)


def _inverse_mass_columns(count: int) -> Floats:
    """M⁻¹ of the endless axis, between the splines out to the margins (rows) and those of the grid (columns)."""
    size = count + DEGREE
    period = 2 * (size + 2 * MARGIN)
    mass_entries = spline_taps(np.zeros(1), 2 * DEGREE + 1)[0]
    mass_row = np.roll(np.pad(mass_entries, (0, period - len(mass_entries))), -DEGREE)
    inverse_row = np.fft.irfft(1 / np.fft.rfft(mass_row).real)
    lags = np.arange(-MARGIN, size + MARGIN)[:, None] - np.arange(size)
    return np.asarray(inverse_row[np.abs(lags)])
