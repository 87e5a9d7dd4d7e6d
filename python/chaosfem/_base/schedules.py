"""Numbers that change in time. At a jump, each has the value from before it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .checks import finite
from .types import ROUNDING, Floats

_PROBES = 4097
"""A function is looked at in so many even times. A pulse that falls between two of them may be missed."""
_SUSPECT = 1.5
"""A change between two probes may be a jump if it is so many times the smaller of those beside it."""


class Schedule(ABC):
    before: float
    """Its value for a steady start."""

    @abstractmethod
    def at(self, time: float) -> float:
        """For a time above zero."""

    @abstractmethod
    def breaks(self, end: float) -> Floats:
        """The times up to `end` at which it jumps, or is known to bend."""


@dataclass(frozen=True, eq=False)
class Table(Schedule):
    """It is `before` up to the first of the times, and keeps its last value."""

    times: Floats
    values: Floats
    before: float
    is_linear: bool

    def at(self, time: float) -> float:
        passed = int(np.searchsorted(self.times, time))
        if not passed:
            return self.before
        return float(np.interp(time, self.times, self.values) if self.is_linear else self.values[passed - 1])

    def breaks(self, end: float) -> Floats:
        is_break = np.diff(self.values, prepend=self.before) != 0
        if self.is_linear:
            slopes = np.diff(self.values) / np.diff(self.times)
            is_break[1:] = False
            is_break |= np.diff(slopes, prepend=0, append=0) != 0
        return np.asarray(self.times[is_break & (self.times <= end)])


@dataclass(frozen=True, eq=False)
class Function(Schedule):
    function: Callable[[float], object]
    before: float

    def at(self, time: float) -> float:
        return value_of(self.function, math.nextafter(time, 0))

    def probed(self, end: float) -> tuple[Floats, Floats]:
        """Even times up to `end`, and its values there."""
        times = np.linspace(0, end, _PROBES)
        return times, np.array([value_of(self.function, time) for time in times.tolist()])

    def breaks(self, end: float) -> Floats:
        times, values = self.probed(end)
        changes = np.abs(np.diff(values))
        beside = np.pad(changes, 1, constant_values=np.inf)
        is_suspect = changes > _SUSPECT * np.minimum(beside[:-2], beside[2:]) + ROUNDING * np.abs(values).max()
        found = (self._jump(*times[k : k + 2].tolist()) for k in np.flatnonzero(is_suspect))
        return np.array([time for time in found if time is not None])

    def _jump(self, early: float, late: float) -> float | None:
        """The first time with the new value, by bisection. None if the change is gradual."""
        old = value_of(self.function, early)
        new = value_of(self.function, late)
        whole = abs(new - old)
        while early < (middle := (early + late) / 2) < late:
            value = value_of(self.function, middle)
            if abs(value - old) > abs(new - value):
                late, new = middle, value
            else:
                early, old = middle, value
            if abs(new - old) < whole / 100:
                return None
        return late


def value_of(function: Callable[[float], object], time: float) -> float:
    return finite(f"the value of a Series at time {time:.12g}", function(time))
