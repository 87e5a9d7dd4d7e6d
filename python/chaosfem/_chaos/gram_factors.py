"""Tables of one parameter's matrix E[exp(s ξ) p_i p_j] = L D Lᵀ, as Chebyshev series in the slope s."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.errors import PrecisionError
from .._base.runtime import matrix_product
from .._base.types import Floats
from .indices import IndexSet, member_limit
from .laws.law import Law

Interval = tuple[float, float]
EXACT = 1e-15
"""The table tolerance that leaves rounding only."""
WEIGHT_TOLERANCE = 1e-3
"""The table tolerance where the coefficient only weights or preconditions."""
LARGEST_SLOPE = 400
"""Beyond this, exp(slope ξ) leaves the range of doubles."""

_SMALLEST_REACH = 2.0**-20
_POINT_COUNTS = (24, 48, 96, 192, 384, 768)
# A series has converged once its tail is below the first number. A tail below the second is rounding too, if
# twice the points do not shrink it by the third.
_CONVERGED_TAIL = 2e-15
_NOISY_TAIL = 1e-7
_LEAST_SHRINKING = 8


class Action(NamedTuple):
    """A product of the factors. A negative power of D goes with the inverse of L."""

    power: float
    sweeps: tuple[bool, bool, bool, bool]
    """The transpose before D, the triangle before D, the transpose after, and the triangle after."""


MULTIPLY = Action(1, (True, False, False, True))
"""L D Lᵀ"""
INVERT = Action(-1, (False, True, True, False))
"""L⁻ᵀ D⁻¹ L⁻¹"""
WHITEN = Action(-0.5, (False, True, False, False))
"""D^-½ L⁻¹, which makes the squares of a flux add up to its energy."""
ROOT = Action(0.5, (True, False, False, False))
"""D^½ Lᵀ, which does the same for a gradient."""


def covering_intervals(law: Law, ranges: Floats) -> Floats:
    """Round ranges (n, 2) of slopes outwards to a few sizes, so that tables can be shared."""
    outward = np.array([-1, 1])
    reach = np.maximum(ranges * outward, 0)
    if law.symmetric or law.bounded:
        reach[:] = np.maximum(reach.max(axis=1, keepdims=True), _SMALLEST_REACH)
    # An unbounded law may diverge just beyond the slopes in use, so it is rounded finely.
    sizes_per_octave = 2 if law.bounded or law.gaussian else 32
    octaves = np.log2(np.maximum(reach, _SMALLEST_REACH))
    rounded = 2 ** (np.ceil(sizes_per_octave * octaves) / sizes_per_octave)
    return np.asarray(np.where(reach > 0, rounded, 0) * outward)


@cache
def _chebyshev(count: int) -> tuple[Floats, Floats]:
    """The points, and the matrix from values there to coefficients."""
    turns = np.outer(np.arange(count), 2 * np.arange(count) + 1) % (4 * count)
    cosines = np.cos(turns * (np.pi / (2 * count)))
    return cosines[1], cosines * np.where(np.arange(count) == 0, 1 / count, 2 / count)[:, None]


def _fit(law: Law, interval: Interval, function: Callable[[Floats], Floats]) -> Floats:
    """Chebyshev coefficients (terms, outputs) of a function from slopes to (slopes, outputs)."""
    centre, radius = _centre_and_radius(interval)
    previous = math.inf
    for count in _POINT_COUNTS if radius < LARGEST_SLOPE else ():
        points, transform = _chebyshev(count)
        with np.errstate(all="ignore"):
            values = function(centre + radius * points)
        if not np.isfinite(values).all():
            break
        coefficients = matrix_product(transform, values)
        tail = (np.abs(coefficients[-4:]) / np.maximum(np.abs(values).max(axis=0), 1)).max()
        has_stalled = tail > previous / _LEAST_SHRINKING or count == _POINT_COUNTS[-1]
        if tail < _CONVERGED_TAIL or (tail < _NOISY_TAIL and has_stalled):
            return coefficients
        previous = tail
    raise PrecisionError(
        f"the exponent varies too much for double precision: a mode times the standard deviation "
        f"of {law.name} reaches about {max(-interval[0], interval[1]):.3g}"
    )


def _centre_and_radius(interval: Interval) -> tuple[float, float]:
    return (interval[0] + interval[1]) / 2, (interval[1] - interval[0]) / 2 or 1e-300


def _trimmed(coefficients: Floats, thresholds: Floats, symmetric: bool) -> Floats:
    """Zero each column's negligible end, and its wrong parity."""
    if symmetric:
        odd = np.abs(coefficients[1::2]).sum(axis=0) > np.abs(coefficients[::2]).sum(axis=0)
        coefficients = coefficients * (np.arange(len(coefficients))[:, None] % 2 == odd)
    needed = np.logical_or.accumulate(np.abs(coefficients[::-1]) > thresholds, axis=0)[::-1]
    return np.asarray(coefficients * needed)[: max(1, needed.any(axis=1).sum())]


def _tilted(nodes: Floats, log_weights: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Weights (slopes, nodes) scaled to at most one, and the logarithms of the scales."""
    exponents = log_weights + slopes[:, None] * nodes
    peaks = exponents.max(axis=1)
    return np.exp(exponents - peaks[:, None]), peaks


@lru_cache(maxsize=4096)
def log_mean_series(law: Law, interval: Interval) -> _core.Series:
    """log E[exp(s ξ)]"""
    centre, radius = _centre_and_radius(interval)
    if law.gaussian:
        return _core.Series([radius**2 / 4, 0, radius**2 / 4], centre, radius)

    def log_mean(slopes: Floats) -> Floats:
        weights, peaks = _tilted(*law.exponential_rule(0, *interval), slopes)
        return np.asarray(peaks + np.log(weights.sum(axis=1)))[:, None]

    coefficients = _fit(law, interval, log_mean)
    threshold = 4e-16 * np.maximum(np.abs(coefficients).sum(axis=0), 1)
    return _core.Series(_trimmed(coefficients, threshold, law.symmetric)[:, 0].tolist(), centre, radius)


@lru_cache(maxsize=512)
def _series(law: Law, degree: int, interval: Interval, power: float) -> Floats:
    nodes, log_weights = law.exponential_rule(degree, *interval)
    polynomials = law.polynomials(degree, nodes).T
    below = np.tril_indices(degree + 1, -1)

    def entries(slopes: Floats) -> Floats:
        # QR of the weighted polynomials, since Cholesky of their Gram matrix loses digits at large slopes.
        roots, _ = _tilted(nodes / 2, log_weights / 2, slopes)
        upper = np.asarray(np.linalg.qr(roots[:, :, None] * polynomials, mode="r"))
        diagonal = np.diagonal(upper, axis1=1, axis2=2)
        upper = upper / diagonal[:, :, None]
        if power < 0 and np.isfinite(upper).all():
            upper = np.linalg.inv(upper)
        ratios = np.square(diagonal[:, 1:] / diagonal[:, :-1]) ** power
        return np.hstack([upper[:, below[1], below[0]], ratios])

    return _fit(law, interval, entries)


@lru_cache(maxsize=4096)
def factor_table(law: Law, degree: int, interval: Interval, power: float, tolerance: float) -> _core.FactorTable:
    if law.gaussian:
        return _core.FactorTable.gaussian(degree, power < 0)
    # A leading block of L D Lᵀ is the table of a lower degree, so one fit serves several.
    fitted = 4 * math.ceil(degree / 4) if law.bounded else degree
    first_ratio = fitted * (fitted + 1) // 2
    columns = np.r_[: degree * (degree + 1) // 2, first_ratio : first_ratio + degree]
    coefficients = _series(law, fitted, interval, power)[:, columns]
    # Entries that span orders of magnitude need their small values right too.
    sizes = np.maximum(np.abs(coefficients).sum(axis=0), 1)
    spread = math.exp(-min(4 * max(-interval[0], interval[1]), 40))
    trimmed = _trimmed(coefficients, np.maximum(tolerance * spread, EXACT * sizes), law.symmetric)
    return _core.FactorTable(degree, trimmed.T, *_centre_and_radius(interval), law.symmetric)


class GramFactors(ABC):
    def __init__(self, laws: tuple[Law, ...], size: int) -> None:
        self.laws = laws
        self._size = size
        self._ranges: dict[int, Interval] = {}
        self._intervals: dict[int, Interval] = {}

    @abstractmethod
    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        """The rows s_m."""

    @property
    def swept(self) -> int:
        """The slopes of the parameters from this one on are zero."""
        return len(self.laws)

    def slope_range(self, parameter: int) -> Interval:
        if parameter not in self._ranges:
            low, high = _core.row_ranges(self.log_slopes([parameter])[0][None])[0].tolist()
            self._ranges[parameter] = low, high
        return self._ranges[parameter]

    def relative(
        self, action: Action, rows: IndexSet, columns: IndexSet, tolerance: float, scale: Floats | None = None
    ) -> _core.Multiplier:
        """`scale` times an action of L D Lᵀ, which is the exponential's matrix divided by its mean."""
        plan = _core.SweepPlan(rows.codes, columns.codes, self.swept, action.sweeps, member_limit())
        degrees = plan.degrees()
        slopes = self.log_slopes(list(degrees))
        self._find_intervals(degrees.keys() - self._intervals.keys())
        tables = [
            factor_table(self.laws[parameter], degree, self._intervals[parameter], action.power, tolerance)
            for parameter, degree in degrees.items()
        ]
        return _core.Multiplier.factored(plan, slopes, tables, scale, self._size)

    def _find_intervals(self, parameters: set[int]) -> None:
        """The ranges of slopes that these parameters' tables must cover. A normal one has closed forms."""
        by_law: dict[Law, list[int]] = {}
        for parameter in parameters:
            by_law.setdefault(self.laws[parameter], []).append(parameter)
        for law, group in by_law.items():
            ranges = np.array([(0, 0) if law.gaussian else self.slope_range(parameter) for parameter in group], float)
            for parameter, (low, high) in zip(group, covering_intervals(law, ranges).tolist(), strict=True):
                self._intervals[parameter] = low, high
