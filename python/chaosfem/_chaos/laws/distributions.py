"""The built-in distributions, as users give them."""

import math
from dataclasses import dataclass
from typing import NoReturn

from ..._base.checks import finite, is_number, positive
from ..._base.errors import InputError, InputTypeError, warn


class _Distribution:
    def __mul__(self, other: object = None) -> NoReturn:
        raise InputTypeError(f"a distribution does not scale, but Parameter({self!r}) does")

    __rmul__ = __truediv__ = __neg__ = __mul__


@dataclass(frozen=True)
class Uniform(_Distribution):
    """The uniform distribution.

    Parameters
    ----------
    low, high : float
        The ends of its interval.

    Examples
    --------
    >>> import chaosfem as cf
    >>> cf.Uniform(0.5, 2)
    Uniform(low=0.5, high=2.0)
    """

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        _store(self, low=finite("low", self.low), high=finite("high", self.high))
        _check_interval(self.low, self.high)


@dataclass(frozen=True)
class Normal(_Distribution):
    """The normal distribution.

    Parameters
    ----------
    mean, std : float
        Its mean and its standard deviation.
    """

    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        _store(self, mean=finite("mean", self.mean), std=positive("std", self.std))


class _Default(float):
    """A value that the user did not give."""


@dataclass(frozen=True)
class TruncatedNormal(_Distribution):
    """A normal distribution that is cut to an interval.

    Parameters
    ----------
    mean, std : float
        The mean and the standard deviation before the cut.
    low, high : float
        The ends of the interval, in the units of the mean. Either may be infinite. An end that is not given is -1 or 1,
        so giving only one brings a warning.
    """

    mean: float = 0.0
    std: float = 1.0
    low: float = _Default(-1.0)
    high: float = _Default(1.0)

    def __post_init__(self) -> None:
        missing = [end for end in ("low", "high") if isinstance(getattr(self, end), _Default)]
        _store(self, mean=finite("mean", self.mean), std=positive("std", self.std))
        _store(self, low=_checked_end("low", self.low), high=_checked_end("high", self.high))
        advice = _advice_on(missing[0], getattr(self, missing[0])) if len(missing) == 1 else ""
        _check_interval(self.low, self.high, advice and f". {advice}")
        if advice:
            warn(advice)


def _advice_on(end: str, value: float) -> str:
    infinity = "math.inf" if value > 0 else "-math.inf"
    return f"TruncatedNormal got one limit only, so {end} is {value:g}. Pass {end}={infinity} for no limit on that side"


def _checked_end(name: str, end: float) -> float:
    return float(end) if is_number(end) and abs(end) == math.inf else finite(name, end)


def _store(distribution: object, **values: float) -> None:
    for name, value in values.items():
        object.__setattr__(distribution, name, value)


def _check_interval(low: float, high: float, advice: str = "") -> None:
    if not low < high:
        raise InputError(f"low must be below high, but low={low} and high={high}{advice}")
