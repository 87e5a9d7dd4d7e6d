"""The built-in distributions, and the way from any distribution to its law."""

import math
from dataclasses import asdict, dataclass, fields
from functools import lru_cache
from typing import Any

import numpy as np

from ..._base.checks import finite, is_number, positive
from ..._base.errors import FileFormatError, InputError
from ..._base.types import Floats
from .law import Law, rule_size, stieltjes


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
        # JSON has no infinity.
        values = {name: value if math.isfinite(value) else None for name, value in asdict(self.distribution).items()}
        return {"kind": type(self.distribution).__name__, **values}


class _UniformLaw(_BuiltInLaw):
    symmetric = True

    def __init__(self, distribution: Uniform) -> None:
        super().__init__(distribution)
        self.low, self.high = distribution.low, distribution.high
        self.centre, self.scale = (self.low + self.high) / 2, (self.high - self.low) / math.sqrt(12)

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        k = np.arange(1.0, count + 1)
        return np.zeros(count), k * np.sqrt(3 / (4 * k * k - 1))

    def inverse_cdf(self, levels: Floats) -> Floats:
        return self.low + (self.high - self.low) * levels


class _NormalLaw(_BuiltInLaw):
    symmetric = gaussian = True
    low, high = -math.inf, math.inf

    def __init__(self, distribution: Normal) -> None:
        super().__init__(distribution)
        self.centre, self.scale = distribution.mean, distribution.std

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        return np.zeros(count), np.sqrt(np.arange(1.0, count + 1))

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        # A tilt only shifts the density. The integrands and their Fourier transforms both die within
        # `reach`, so the trapezoidal rule is exact to rounding.
        reach = 2 * math.sqrt(degree) + 10
        step = 2 * math.pi / reach
        nodes = lowest - reach + step * np.arange(rule_size((highest - lowest + 2 * reach) / step + 2))
        return nodes, math.log(step / math.sqrt(2 * math.pi)) - nodes**2 / 2

    def inverse_cdf(self, levels: Floats) -> Floats:
        from scipy.special import ndtri

        return np.asarray(self.centre + self.scale * ndtri(levels))


class _TruncatedNormalLaw(_BuiltInLaw):
    """Rys polynomials, from a Gauss-Legendre discretisation of the density."""

    def __init__(self, distribution: TruncatedNormal) -> None:
        super().__init__(distribution)
        self.low, self.high = distribution.low, distribution.high
        self._mean, self._std = distribution.mean, distribution.std
        self.symmetric = self.high - self._mean == self._mean - self.low
        # Offsets are measured from the density's peak, in units of std, so nothing cancels.
        self._peak = min(max(self._mean, self.low), self.high)
        offsets, log_weights = self._discretise(1, 0.0, 0.0)
        weights = np.exp(log_weights)
        self._offset = 0.0 if self.symmetric else float(np.average(offsets, weights=weights))
        self._spread = math.hypot(*((offsets - self._offset) * np.sqrt(weights)))
        self.centre, self.scale = self._peak + self._std * self._offset, self._std * self._spread
        self._known: dict[int, tuple[Floats, Floats]] = {}

    def _discretise(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        """Return offsets t from the peak, and log weights fit for p_degree² exp(c t) with c in a range."""
        slope = (self._peak - self._mean) / self._std
        low, high = ((end - self._peak) / self._std for end in (self.low, self.high))
        decay, ends, steepness = 80 + 6 * degree, [], 0.0
        # The untilted density is covered too, since it normalises the weights.
        for tilt, outward in ((min(lowest, 0.0), -1), (max(highest, 0.0), 1)):
            top = min(max(tilt - slope, low), high)
            fall = abs(slope + top - tilt)
            ends.append(top + outward * 2 * decay / (math.hypot(fall, math.sqrt(2 * decay)) + fall))
            steepness = max(steepness, fall)
        first, last = max(low, ends[0]), min(high, ends[1])
        width = last - first
        # The zeros of p_degree crowd into the part of the interval where the density is not negligible.
        edge = math.sqrt(width * steepness)
        count = rule_size(math.hypot(degree, math.sqrt(degree) * (0.6 * width + edge)) + 24 + 3 * width + 4 * edge)
        nodes, weights = _legendre_rule(16 * math.ceil(count / 16))
        offsets = (first + last) / 2 + nodes * width / math.sqrt(12)
        log_weights = np.log(weights) - offsets * (slope + offsets / 2)
        return offsets, log_weights - np.log(np.exp(log_weights).sum())

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        # Fixed sizes keep the last digits independent of which degrees were asked for earlier.
        size = max(16, 1 << (count - 1).bit_length())
        if size not in self._known:
            nodes, log_weights = self.tilted_rule(size, 0.0, 0.0)
            # The shift lets the far weights, which high degrees need, escape underflow.
            a, b = stieltjes(nodes, np.exp(log_weights + 690), size)
            self._known[size] = (np.zeros(size) if self.symmetric else a), b
        a, b = self._known[size]
        return a[:count], b[:count]

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        offsets, log_weights = self._discretise(degree, lowest / self._spread, highest / self._spread)
        return (offsets - self._offset) / self._spread, log_weights

    def inverse_cdf(self, levels: Floats) -> Floats:
        from scipy.stats import truncnorm

        first, last = ((end - self._mean) / self._std for end in (self.low, self.high))
        if (last - first) * max(1.0, abs(first), abs(last)) < 1e-7:
            # The density is flat to seven digits, and SciPy's differences of probabilities keep fewer.
            return self.low + (self.high - self.low) * levels
        return np.asarray(truncnorm.ppf(levels, first, last, self._mean, self._std)).clip(self.low, self.high)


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
        if isinstance(description, dict) and description.get("kind") == kind.__name__:
            ends = {"low": -math.inf, "high": math.inf}
            try:
                values = {field.name: description[field.name] for field in fields(kind)}
                return law_of(kind(**{name: ends.get(name) if v is None else v for name, v in values.items()}))
            except (KeyError, ValueError, TypeError, OverflowError) as error:
                raise FileFormatError(f"the description of a {kind.__name__} is invalid: {error}") from None
    from .scipy_law import scipy_law_from_description

    return scipy_law_from_description(description)
