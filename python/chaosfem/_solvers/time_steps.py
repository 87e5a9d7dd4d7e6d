"""The steps from time zero to the last output. They follow from the schedules, the outputs and one number.

Time is cut into *pieces* at the schedules' jumps and bends. What a jump at the time b sets off has the time scale t - b
at the time t, in every eigenmode that is still alive. And an L-stable method needs only a few steps to damp the others.
So with the *fineness* θ, a step from t has the size

    h = max(θ (t - b), (next output - b) / (1.5 + 1.5 / θ)).

It is shorter where a cubic would not fit a function of time. A size is kept until it could be doubled, since each takes
a new factorisation. Outputs within a step are interpolated.

These steps suit all of the spectrum, and so serve every draw, mesh and mode alike. The error falls like θ⁴. It is
measured against halved steps, in _sampling/pilot.py, which also chooses θ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.schedules import Function, Schedule
from .._base.types import ROUNDING, Floats

FINENESSES = (0.01, 2.0)
"""The range of θ."""

_GROWTH = 1.9
_FIT = 2e-4
"""At θ = 1, a cubic may miss a function by this share of its range. A sine then gets 6 to 12 steps in a period."""
_FIT_POINTS = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2
_SHORTEST = 1e-9
"""Of a piece. No function is followed more closely."""
_MOST_SHORTEST = 100


class Output(NamedTuple):
    time: float
    place: float
    """Within its step, from zero to one."""


class TimeStep(NamedTuple):
    """Both of its ends lie in one piece."""

    start: float
    end: float
    size: float
    """Equal steps have exactly equal sizes."""
    outputs: list[Output]

    def time(self, place: float) -> float:
        """At its start, that is just after any jump."""
        return min(max(self.start + place * self.size, math.nextafter(self.start, math.inf)), self.end)


class Timetable:
    """The schedules of a problem up to its last output. A *factor* multiplies the data of each. The first is 1."""

    def __init__(self, schedules: Sequence[Schedule], times: Floats) -> None:
        self.schedules = schedules
        self.times = times
        self.end = float(times[-1])

    def factors(self, time: float) -> Floats:
        return np.array([1, *(schedule.at(time) for schedule in self.schedules)])

    @property
    def factors_before(self) -> Floats:
        return np.array([1, *(schedule.before for schedule in self.schedules)])

    @cached_property
    def pieces(self) -> list[tuple[float, float]]:
        """Of breaks that differ by rounding, one piece ends at the first, and the next starts at the last."""
        breaks = np.concatenate([[0, self.end], *(schedule.breaks(self.end) for schedule in self.schedules)])
        breaks = np.unique(breaks[breaks >= 0])
        first = self.times[self.times > 0].min(initial=self.end)
        is_gap = np.diff(breaks) > ROUNDING * breaks[1:].clip(first)
        return list(zip(breaks[:-1][is_gap].tolist(), breaks[1:][is_gap].tolist(), strict=True))

    @cached_property
    def _probes(self) -> list[tuple[Function, Floats, Floats]]:
        return [(each, *each.probed(self.end)) for each in self.schedules if isinstance(each, Function)]

    def steps(self, fineness: float, *, is_linear: bool = True) -> list[TimeStep]:
        steps: list[TimeStep] = []
        for start, end in self.pieces:
            steps += self._steps_in(start, end, fineness, is_linear)
        return _with_outputs(steps, self.times)

    def _steps_in(self, start: float, end: float, fineness: float, is_linear: bool) -> Iterator[TimeStep]:
        time = start
        size = 0.0
        left = 0
        shortest = 0
        while time < end:
            passed = int(np.searchsorted(self.times, (time if is_linear else start) * (1 + ROUNDING), "right"))
            output = self.times[min(passed, len(self.times) - 1)]
            wanted = max(fineness * (time - start), (output - start) / (1.5 + 1.5 / fineness))
            if self._probes:
                wanted = self._fitting(time, min(wanted, 2 * size or math.inf), (start, end), fineness)
                shortest += wanted < _SHORTEST * (end - start)
            if shortest > _MOST_SHORTEST:
                raise InputError(f"a Series jumps too often near time {time:.6g}. Give it as times and values")
            if not size * (1 - ROUNDING) <= wanted < _GROWTH * size:
                left = max(math.ceil((end - time) / wanted * (1 - ROUNDING)), 1)
                size = (end - time) / left
            left -= 1
            following = time + size if left else end
            yield TimeStep(time, following, size, [])
            time = following

    def _fitting(self, time: float, size: float, piece: tuple[float, float], fineness: float) -> float:
        """The size, halved until a cubic fits every function."""
        start, end = piece
        while size >= _SHORTEST * (end - start):
            step = TimeStep(time, min(time + size, end), min(size, end - time), [])
            if all(_misfit(step, *probes) <= _FIT * fineness**4 + ROUNDING for probes in self._probes):
                break
            size /= 2
        return size


def _misfit(step: TimeStep, function: Function, times: Floats, values: Floats) -> float:
    """Of the best cubic, over the function's range."""
    inside = slice(np.searchsorted(times, step.start, "right"), np.searchsorted(times, step.end))
    places = np.append(_FIT_POINTS, (times[inside] - step.start) / step.size)
    own = np.append([function.at(step.time(place)) for place in _FIT_POINTS.tolist()], values[inside])
    misses = own - np.polynomial.Polynomial.fit(places, own, 3)(places)
    scale = max(np.ptp(values), np.ptp(own), math.sqrt(ROUNDING) * np.abs(own).max())
    return float(np.abs(misses).max() / (scale or 1))


def _with_outputs(steps: list[TimeStep], times: Floats) -> list[TimeStep]:
    """An output at a jump, or just a rounding after it, belongs to the step before."""
    ends = np.array([step.end for step in steps]) * (1 + ROUNDING)
    for time in times[times > 0].tolist():
        step = steps[min(int(np.searchsorted(ends, time)), len(steps) - 1)]
        step.outputs.append(Output(time, min((time - step.start) / step.size, 1)))
    return steps


@dataclass(frozen=True)
class Plan:
    """With `is_halved`, each step of this fineness is taken as two."""

    timetable: Timetable
    fineness: float
    is_halved: bool = False

    @property
    def times(self) -> Floats:
        return self.timetable.times

    @cached_property
    def steps(self) -> list[TimeStep]:
        return self._halved(self.timetable.steps(self.fineness))

    @cached_property
    def steps_to_outputs(self) -> list[TimeStep]:
        """For a nonlinear model. Each output ends a step.

        Its modes are coupled, so their errors do not die with them. The first output of a piece stands for the next.
        """
        pieces = []
        for start, end, _, outputs in self.timetable.steps(self.fineness, is_linear=False):
            inner = [output.time for output in outputs if output.time < end * (1 - ROUNDING)]
            pieces += [TimeStep(first, last, last - first, []) for first, last in pairwise([start, *inner, end])]
        return self._halved(_with_outputs(pieces, self.times))

    def _halved(self, steps: list[TimeStep]) -> list[TimeStep]:
        if not self.is_halved:
            return steps
        halves = []
        for start, end, size, _ in steps:
            halves += [TimeStep(start, start + size / 2, size / 2, []), TimeStep(start + size / 2, end, size / 2, [])]
        return _with_outputs(halves, self.times)
