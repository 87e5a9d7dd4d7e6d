"""Covariances between very many points and a few. A built-in one skips its checks and its Bessel function."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..._base.types import Floats
from .correlation import Correlation, MaternCorrelation, SeparableCorrelation
from .covariance import axis_lengths, correlation_of, is_built_in
from .user_covariance import Covariance, evaluate_covariance

# These Matérn correlations have formulas that are faster than a table.
_ELEMENTARY_ORDERS = (0.5, 1.5, 2.5)
# The step of the table in the logarithm of the squared distance. Its error falls with the fourth power, and is
# rounding at this size. A shorter step would only take more cache.
_TABLE_STEP = 1e-3
# A squared distance below the exponential of this is rounding, and counts as zero.
_LOWEST_LOGARITHM = -80.0
# At this squared distance a correlation with ν ≥ 1 has vanished. A rougher one reaches 1 / ν times as far.
_FARTHEST = 1e3
# The Gaussian stops falling at this squared distance, since an exponential that underflows is several times slower.
_FARTHEST_GAUSSIAN = 400.0
# Variances are the diagonals of blocks of this many points. Larger blocks need fewer calls, and waste more entries.
_DIAGONAL_BLOCK = 48


def covariances(covariance: Covariance, first: Floats, second: Floats) -> Floats:
    """The matrix between two sets of points, one point per row."""
    if not is_built_in(covariance):
        return evaluate_covariance(covariance, first, second)
    from scipy.spatial.distance import cdist

    correlation = correlation_of(covariance)
    lengths = axis_lengths(covariance, first.shape[1])
    # Subtracting before scaling keeps the digits of points far from the origin.
    scaled_first = (first - second[0]) / lengths
    scaled_second = (second - second[0]) / lengths
    if isinstance(correlation, SeparableCorrelation):
        totals = cdist(scaled_first, scaled_second, "cityblock")
    else:
        totals = cdist(scaled_first, scaled_second, "sqeuclidean")
    values = _fastest_form(correlation)(np.asarray(totals, np.float64))
    values *= covariance.std**2
    return values


def variances(covariance: Covariance, points: Floats) -> Floats:
    """The covariance of each row of `points` with itself."""
    if is_built_in(covariance):
        return np.full(len(points), covariance.std**2)
    blocks = (points[first : first + _DIAGONAL_BLOCK] for first in range(0, len(points), _DIAGONAL_BLOCK))
    return np.concatenate([evaluate_covariance(covariance, block, block).diagonal() for block in blocks])


def _fastest_form(correlation: Correlation) -> Callable[[Floats], Floats]:
    if not isinstance(correlation, MaternCorrelation) or correlation.nu in _ELEMENTARY_ORDERS:
        return correlation.from_total
    return _gaussian if math.isinf(correlation.nu) else _tabulated(correlation)


def _gaussian(squared_distances: Floats) -> Floats:
    return np.exp(-0.5 * np.minimum(squared_distances, _FARTHEST_GAUSSIAN))


@lru_cache(maxsize=8)
def _tabulated(correlation: MaternCorrelation) -> Callable[[Floats], Floats]:
    """A cubic spline in the logarithm of the squared distance, in which even a rough correlation is smooth."""
    from scipy.interpolate import CubicSpline

    highest = math.log(_FARTHEST / min(correlation.nu, 1.0))
    knots = np.arange(math.ceil((highest - _LOWEST_LOGARITHM) / _TABLE_STEP) + 1.0)
    at_knots = correlation.from_total(np.exp(_LOWEST_LOGARITHM + _TABLE_STEP * knots))
    cubic, quadratic, linear, constant = np.ascontiguousarray(CubicSpline(knots, at_knots).c)
    constant[0] = 1.0

    def at(squared_distances: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            places = (np.log(squared_distances) - _LOWEST_LOGARITHM) * (1 / _TABLE_STEP)
        np.clip(places, 0, len(constant) - 1, out=places)
        intervals = places.astype(np.intp)
        places -= intervals
        values: Floats = cubic.take(intervals)
        for coefficients in (quadratic, linear, constant):
            values *= places
            values += coefficients.take(intervals)
        return values

    return at
