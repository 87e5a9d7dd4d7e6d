"""The L2 projection of a one-dimensional profile c(x - y) onto the cubic splines of an endless grid.

The projection is Σ_ij B_i(x) G_ij B_j(y) with G = M⁻¹ A M⁻¹, where A_ij = ∫∫ B_i(x) c(x - y) B_j(y) and M is the
mass matrix. All three are symmetric Toeplitz matrices, so their first rows describe them.

Two cubic splines convolve to a spline of degree 7, here called the lag spline. A_ij is the integral of c times the
lag spline that is centred at i - j, and M_ij is the value of that spline at 0.
"""

import math

import numpy as np

from ..._base.types import Floats
from .correlation import Correlation
from .spline_grid import DEGREE, spline_taps, unit_gauss_rule

_LAG_DEGREE = 2 * DEGREE + 1
_LAG_TAPS = _LAG_DEGREE + 1
# The rows of A are computed this far beyond the grid. M⁻¹ decays by 0.535 per interval, so to rounding within it.
MARGIN = 64
# Gauss nodes per interval. More integrate the profile more accurately, and each costs an evaluation per term.
GAUSS_NODES = 12


def projected_first_rows(correlation: Correlation, widths: Floats, size: int) -> Floats:
    """The first `size` entries of the first row of G, for the profile at each of the `widths`: (widths, size).

    The widths are in grid intervals.
    """
    largest_lag = size + MARGIN
    galerkin_rows = _galerkin_rows(correlation, widths, largest_lag)

    # The Fourier transform of a Toeplitz matrix's row is its symbol, and symbols multiply as the matrices do.
    angles = np.linspace(0, np.pi, largest_lag + 1)
    mass_entries = spline_taps(np.zeros(1), _LAG_DEGREE)[0]
    mass_lags = np.arange(_LAG_TAPS) - DEGREE
    mass_symbol = np.cos(np.outer(angles, mass_lags)) @ mass_entries
    galerkin_symbols = np.fft.hfft(galerkin_rows)[:, : len(angles)]
    return np.fft.irfft(galerkin_symbols / mass_symbol**2)[:, :size]


def _galerkin_rows(correlation: Correlation, widths: Floats, largest_lag: int) -> Floats:
    """The first row of A for each width, (widths, largest_lag + 1)."""
    # A lag spline reaches four intervals to each side of its centre.
    interval_count = largest_lag + _LAG_TAPS // 2
    by_interval = _tap_integrals(correlation, widths, interval_count)
    by_interval[:, 0] = _first_interval_tap_integrals(correlation, widths)

    # The integrals over the positive lags. Column DEGREE + k is for the lag spline that is centred at k.
    positive_side = np.zeros((len(widths), interval_count + _LAG_DEGREE))
    for tap in range(_LAG_TAPS):
        positive_side[:, tap : tap + interval_count] += by_interval[:, :, tap]

    # The profile is even, so the spline at k has over the negative lags what the one at -k has over the positive.
    rows = positive_side[:, DEGREE : DEGREE + largest_lag + 1].copy()
    mirrored = positive_side[:, DEGREE::-1]
    rows[:, : DEGREE + 1] += mirrored
    return rows


def _tap_integrals(correlation: Correlation, widths: Floats, interval_count: int) -> Floats:
    """The integrals of the profile times each lag spline over the intervals [n, n + 1]: (widths, intervals, taps)."""
    nodes, weights = unit_gauss_rule(GAUSS_NODES)
    lags = np.arange(interval_count)[:, None] + nodes
    weighted_taps = weights[:, None] * spline_taps(nodes, _LAG_DEGREE)
    return correlation.profile(lags / widths[:, None, None]) @ weighted_taps


def _first_interval_tap_integrals(correlation: Correlation, widths: Floats) -> Floats:
    """The same integrals over [0, 1], (widths, taps), by a rule that also suits profiles much narrower than that.

    The interval is halved again and again towards 0, until its first part is as short as the narrowest profile.
    """
    halvings = max(math.ceil(-math.log2(widths.min())), 0)
    part_ends = np.append(0.0, 0.5 ** np.arange(halvings, -1, -1))
    part_starts = part_ends[:-1, None]
    part_sizes = np.diff(part_ends)[:, None]

    nodes, weights = unit_gauss_rule(GAUSS_NODES)
    lags = (part_starts + part_sizes * nodes).ravel()
    lag_weights = (part_sizes * weights).ravel()
    weighted_taps = lag_weights[:, None] * spline_taps(lags, _LAG_DEGREE)
    return correlation.profile(lags / widths[:, None]) @ weighted_taps
