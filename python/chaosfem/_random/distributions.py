"""The built-in distributions, and the way from any distribution to its law."""

import math
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._checks import finite, is_number, positive
from .._errors import InputError
from .._types import Floats
from .law import Law, stieltjes


@dataclass(frozen=True)
class Uniform:
    """The uniform distribution on [low, high]."""

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        _store(self, low=finite("low", self.low), high=finite("high", self.high))
        _check_interval(self.low, self.high)


@dataclass(frozen=True)
class Normal:
    """The normal distribution."""

    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        _store(self, mean=finite("mean", self.mean), std=positive("std", self.std))


@dataclass(frozen=True)
class TruncatedNormal:
    """Normal(mean, std) cut to [low, high]. `mean` and `std` are those before the cut."""

    mean: float = 0.0
    std: float = 1.0
    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        _store(self, mean=finite("mean", self.mean), std=positive("std", self.std))
        for name, end in (("low", self.low), ("high", self.high)):
            _store(self, **{name: float(end) if is_number(end) and math.isinf(end) else finite(name, end)})
        _check_interval(self.low, self.high)


def _store(distribution: object, **values: float) -> None:
    for name, value in values.items():
        object.__setattr__(distribution, name, value)


def _check_interval(low: float, high: float) -> None:
    if not low < high:
        raise InputError(f"low must be below high, but low={low} and high={high}")


class _BuiltInLaw(Law):
    def __init__(self, distribution: Uniform | Normal | TruncatedNormal) -> None:
        self.distribution = distribution
        self.name = repr(distribution)

    def describe(self) -> dict[str, Any]:
        return {"kind": type(self.distribution).__name__, **asdict(self.distribution)}


class _UniformLaw(_BuiltInLaw):
    symmetric = True

    def __init__(self, distribution: Uniform) -> None:
        super().__init__(distribution)
        self.low, self.high = distribution.low, distribution.high
        self.centre, self.scale = (self.low + self.high) / 2, (self.high - self.low) / math.sqrt(12)

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        k = np.arange(1.0, count + 1)
        return np.zeros(count), k * np.sqrt(3 / (4 * k * k - 1))

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.uniform(self.low, self.high, count)


class _NormalLaw(_BuiltInLaw):
    symmetric = gaussian = True
    low, high = -math.inf, math.inf

    def __init__(self, distribution: Normal) -> None:
        super().__init__(distribution)
        self.centre, self.scale = distribution.mean, distribution.std

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        return np.zeros(count), np.sqrt(np.arange(1.0, count + 1))

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.normal(self.centre, self.scale, count)


class _TruncatedNormalLaw(_BuiltInLaw):
    """Rys polynomials, from a Gauss-Legendre discretisation of the density."""

    def __init__(self, distribution: TruncatedNormal) -> None:
        super().__init__(distribution)
        self.low, self.high = distribution.low, distribution.high
        self._mean, self._std = distribution.mean, distribution.std
        self.symmetric = self.high - self._mean == self._mean - self.low
        # Offsets are measured from the density's peak, in units of std, so nothing cancels.
        self._peak = min(max(self._mean, self.low), self.high)
        offsets, log_weights = self._discretise(1, 0.0)
        weights = np.exp(log_weights)
        self._offset = 0.0 if self.symmetric else float(np.average(offsets, weights=weights))
        self._spread = math.sqrt(np.average((offsets - self._offset) ** 2, weights=weights))
        self.centre, self.scale = self._peak + self._std * self._offset, self._std * self._spread
        self._known: dict[int, tuple[Floats, Floats]] = {}

    def _discretise(self, degree: int, tilt: float) -> tuple[Floats, Floats]:
        """Return offsets t from the peak and normalised log weights, fit for p_degree² exp(±tilt t)."""
        slope = (self._peak - self._mean) / self._std
        decay, net = 80 + 6 * degree, abs(slope) - tilt
        reach = math.sqrt(net**2 + 2 * decay) - net
        first = max((self.low - self._peak) / self._std, -reach)
        last = min((self.high - self._peak) / self._std, reach)
        width = last - first
        count = degree + 24 + int(3 * width + 4 * math.sqrt(width * (abs(slope) + tilt)))
        nodes, weights = _legendre_rule(16 * math.ceil(count / 16))
        offsets = (first + last) / 2 + nodes * width / math.sqrt(12)
        log_weights = np.log(weights) - offsets * (slope + offsets / 2)
        return offsets, log_weights - np.log(np.exp(log_weights).sum())

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        # Fixed sizes keep the last digits independent of which degrees were asked for earlier.
        size = max(16, 1 << (count - 1).bit_length())
        if size not in self._known:
            nodes, log_weights = self.tilted_rule(size, 0.0, 0.0)
            a, b = stieltjes(nodes, np.exp(log_weights), size)
            self._known[size] = (np.zeros(size) if self.symmetric else a), b
        a, b = self._known[size]
        return a[:count], b[:count]

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        offsets, log_weights = self._discretise(degree, max(-lowest, highest) / self._spread)
        return (offsets - self._offset) / self._spread, log_weights

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        from scipy.stats import truncnorm

        first, last = ((end - self._mean) / self._std for end in (self.low, self.high))
        return np.asarray(truncnorm.ppf(generator.random(count), first, last, self._mean, self._std))


@lru_cache(maxsize=32)
def _legendre_rule(count: int) -> tuple[Floats, Floats]:
    return _UniformLaw(Uniform()).gauss(count)


_LAWS: dict[type, Any] = {Uniform: _UniformLaw, Normal: _NormalLaw, TruncatedNormal: _TruncatedNormalLaw}


@lru_cache(maxsize=4096)
def _built_in_law(distribution: object) -> Law:
    law: Law = _LAWS[type(distribution)](distribution)
    return law


def law_of(distribution: object) -> Law:
    """Return the law of a built-in or a frozen `scipy.stats` distribution."""
    if type(distribution) in _LAWS:
        return _built_in_law(distribution)
    from .scipy_law import scipy_law

    return scipy_law(distribution)


def law_from_description(description: dict[str, Any]) -> Law:
    """Undo `Law.describe`."""
    for kind in _LAWS:
        if description["kind"] == kind.__name__:
            return law_of(kind(**{name: value for name, value in description.items() if name != "kind"}))
    from .scipy_law import scipy_law_from_description

    return scipy_law_from_description(description)
