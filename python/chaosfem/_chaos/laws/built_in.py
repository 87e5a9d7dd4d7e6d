"""The laws of the built-in distributions, with their Legendre, Hermite and Rys polynomials."""

import math
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np

from ..._base.types import Floats
from .distributions import Normal, TruncatedNormal, Uniform
from .law import Law, rule_size

_WEIGHT_SHIFT = 690
"""Added to log weights, it keeps the far ones, which high degrees need, from underflowing."""
_FLAT = 1e-7
"""A density that changes by less than this share counts as flat. SciPy's quantiles would keep fewer digits."""


class _BuiltInLaw(Law):
    def __init__(self, distribution: Uniform | Normal | TruncatedNormal) -> None:
        self.distribution = distribution
        self.name = repr(distribution)

    def describe(self) -> dict[str, Any]:
        # JSON has no infinity.
        values = {name: value if math.isfinite(value) else None for name, value in asdict(self.distribution).items()}
        return {"kind": type(self.distribution).__name__, **values}


class _UniformLaw(_BuiltInLaw):
    symmetric = True

    def __init__(self, distribution: Uniform) -> None:
        super().__init__(distribution)
        self.low = distribution.low
        self.high = distribution.high
        self.centre = (self.low + self.high) / 2
        self.scale = (self.high - self.low) / math.sqrt(12)

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        k = np.arange(1.0, count + 1)
        return np.zeros(count), k * np.sqrt(3 / (4 * k * k - 1))

    def inverse_cdf(self, probabilities: Floats) -> Floats:
        return self.low + (self.high - self.low) * probabilities


class _NormalLaw(_BuiltInLaw):
    symmetric = True
    gaussian = True
    low = -math.inf
    high = math.inf

    def __init__(self, distribution: Normal) -> None:
        super().__init__(distribution)
        self.centre = distribution.mean
        self.scale = distribution.std

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        return np.zeros(count), np.sqrt(np.arange(1.0, count + 1))

    def exponential_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        # The factor exp(s ξ) only shifts the density. The integrands and their Fourier transforms both die within
        # `reach`, so the trapezoidal rule is exact to rounding.
        reach = 2 * math.sqrt(degree) + 10
        step = 2 * math.pi / reach
        nodes = lowest - reach + step * np.arange(rule_size((highest - lowest + 2 * reach) / step + 2))
        return nodes, math.log(step / math.sqrt(2 * math.pi)) - nodes**2 / 2

    def inverse_cdf(self, probabilities: Floats) -> Floats:
        from scipy.special import ndtri

        return np.asarray(self.centre + self.scale * ndtri(probabilities))


class _TruncatedNormalLaw(_BuiltInLaw):
    """Rys polynomials, from a Gauss-Legendre discretisation of the density."""

    def __init__(self, distribution: TruncatedNormal) -> None:
        super().__init__(distribution)
        self.low = distribution.low
        self.high = distribution.high
        self._mean = distribution.mean
        self._std = distribution.std
        self.symmetric = self.high - self._mean == self._mean - self.low
        # Offsets are measured from the density's peak, in units of std, so nothing cancels.
        self._peak = min(max(self._mean, self.low), self.high)
        offsets, log_weights = self._discretise(1, 0.0, 0.0)
        weights = np.exp(log_weights)
        self._offset = 0.0 if self.symmetric else float(np.average(offsets, weights=weights))
        self._spread = math.hypot(*((offsets - self._offset) * np.sqrt(weights)))
        self.centre = self._peak + self._std * self._offset
        self.scale = self._std * self._spread
        self._known: dict[int, tuple[Floats, Floats]] = {}

    def _discretise(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        """Offsets t from the peak, and log weights that integrate p_degree² exp(c t) for c in a range."""
        # The log density is -t (slope + t / 2).
        slope = (self._peak - self._mean) / self._std
        # The plain density is covered too, since it normalises the weights.
        first, first_fall = self._end_of_mass(slope, min(lowest, 0.0), degree, outward=-1)
        last, last_fall = self._end_of_mass(slope, max(highest, 0.0), degree, outward=1)
        width = last - first

        # The zeros of p_degree crowd into the part of the interval where the density is not negligible.
        # So the rule grows with the interval's width, and with how steeply the density falls at its end.
        steepness = math.sqrt(width * max(first_fall, last_fall))
        for_polynomials = math.hypot(degree, math.sqrt(degree) * (0.6 * width + steepness))
        count = rule_size(for_polynomials + 24 + 3 * width + 4 * steepness)
        nodes, weights = _legendre_rule(16 * math.ceil(count / 16))

        offsets = (first + last) / 2 + nodes * width / math.sqrt(12)
        log_weights = np.log(weights) - offsets * (slope + offsets / 2)
        return offsets, log_weights - np.log(np.exp(log_weights).sum())

    def _end_of_mass(self, slope: float, rate: float, degree: int, outward: int) -> tuple[float, float]:
        """The offset beyond which the integrand with exp(rate ξ) is lost in rounding, and its log slope at its peak."""
        low = (self.low - self._peak) / self._std
        high = (self.high - self._peak) / self._std
        top = min(max(rate - slope, low), high)
        fall = abs(slope + top - rate)
        # The logarithm drops by `decay` over the distance d with fall d + d² / 2 = decay.
        decay = 80 + 6 * degree
        distance = 2 * decay / (math.hypot(fall, math.sqrt(2 * decay)) + fall)
        return min(max(top + outward * distance, low), high), fall

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        # Fixed sizes keep the last digits independent of which degrees were asked for earlier.
        size = max(16, 2 ** (count - 1).bit_length())
        if size not in self._known:
            nodes, log_weights = self.exponential_rule(size, 0.0, 0.0)
            a, b = _lanczos(nodes, np.exp(log_weights + _WEIGHT_SHIFT), size)
            self._known[size] = (np.zeros(size) if self.symmetric else a), b
        a, b = self._known[size]
        return a[:count], b[:count]

    def exponential_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        offsets, log_weights = self._discretise(degree, lowest / self._spread, highest / self._spread)
        return (offsets - self._offset) / self._spread, log_weights

    def inverse_cdf(self, probabilities: Floats) -> Floats:
        from scipy.stats import truncnorm

        first, last = ((end - self._mean) / self._std for end in (self.low, self.high))
        if (last - first) * max(1.0, abs(first), abs(last)) < _FLAT:
            return self.low + (self.high - self.low) * probabilities
        return np.asarray(truncnorm.ppf(probabilities, first, last, self._mean, self._std)).clip(self.low, self.high)


def _lanczos(nodes: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """Return `count` recurrence coefficients a and b of a discrete measure, by Lanczos steps."""
    basis = np.zeros((count + 1, len(nodes)))
    basis[0] = np.sqrt(weights) / np.sqrt(weights.sum())
    a = np.zeros(count)
    b = np.zeros(count)
    for k in range(count):
        vector = nodes * basis[k]
        a[k] = (vector * basis[k]).sum()
        for _ in range(2):
            vector -= np.einsum("i,iq->q", np.einsum("iq,q->i", basis[: k + 1], vector), basis[: k + 1])
        b[k] = np.sqrt(np.square(vector).sum())
        basis[k + 1] = vector / b[k]
    return a, b


@lru_cache(maxsize=32)
def _legendre_rule(count: int) -> tuple[Floats, Floats]:
    return _UniformLaw(Uniform()).gauss(count)


LAWS: dict[type, Any] = {Uniform: _UniformLaw, Normal: _NormalLaw, TruncatedNormal: _TruncatedNormalLaw}


@lru_cache(maxsize=4096)
def built_in_law(distribution: object) -> Law:
    """Equal distributions share one law, and so its tables."""
    law: Law = LAWS[type(distribution)](distribution)
    return law
