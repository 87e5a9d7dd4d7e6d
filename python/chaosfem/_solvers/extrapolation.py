"""Steps in time for a nonlinear model: backward Euler steps, extrapolated to order three.

The stages of time_stepping.py overshoot: after a quench from 1000 K to 300 K, one of them is at -400 K. That does a
linear model no harm, but a nonlinear term may have no value there. Backward Euler keeps u within its bounds. So a step
of size h is taken in one, in two and in three such parts, and the results u_n are combined:

    u = u_1 / 2 - 4 u_2 + 9 u_3 / 2.

The same sum of the last parts' rates gives du/dt. An output is then solved once more, from the state that this rate
points back to. That changes it by less than its error, and makes its budget close and its switches exact.

Source: E. Hairer and G. Wanner, Solving ordinary differential equations II, 1996, section IV.9.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.types import Floats
from .model import Adjoint, Instant, NonlinearModel, Tape
from .time_steps import Plan

_WEIGHTS = {1: 0.5, 2: -4.0, 3: 4.5}
"""By the number of parts."""


class Extrapolation:
    """It calls the schedules once, and then serves any number of models, on any threads."""

    def __init__(self, plan: Plan) -> None:
        self._steps = plan.steps_to_outputs
        self._factors = [
            {parts: [plan.timetable.factors(step.time((k + 1) / parts)) for k in range(parts)] for parts in _WEIGHTS}
            for step in self._steps
        ]

    def instants(self, model: NonlinearModel, start: Instant, tape: Tape | None = None) -> Iterator[Instant]:
        """Those after the start."""
        u = start.u
        rate = np.zeros_like(u)
        for step, factors in zip(self._steps, self._factors, strict=True):
            chains: list[list[_EulerStep]] = []
            for parts, of_parts in factors.items():
                size = step.size / parts
                end, own_rate = u, rate
                chains.append([])
                for k, own in enumerate(of_parts):
                    base, time = end, step.time((k + 1) / parts)
                    end, own_rate = model.euler_step(base, size * own_rate, size, own, time)
                    chains[-1].append(_EulerStep(base, Instant(time, end, own_rate, own), size))
                rate = (end - u) / step.size

            # The finest result stands in where the sum leaves the model's bounds.
            u = model.limited(end, _combined([chain[-1].end.u - end for chain in chains]))
            rate = _combined([chain[-1].end.rate for chain in chains])
            outputs = []
            for output in step.outputs:
                before = model.limited(u, -size * rate)
                instant = Instant(output.time, *model.euler_step(before, u - before, size, own, step.end), own)
                outputs.append(_EulerStep(before, instant, size))
                yield instant
            if tape is not None:
                tape.append(partial(_pull_step, chains, outputs))
            if not step.outputs:
                yield Instant(step.end, u, rate, own, is_output=False)


class _EulerStep(NamedTuple):
    base: Floats
    end: Instant
    size: float

    def pull(self, adjoint: Adjoint, in_u: Floats, in_rate: Floats | None) -> Floats:
        return adjoint.of_step(self.end, self.base, 1 / self.size, in_u, in_rate)


def _pull_step(chains: list[list[_EulerStep]], outputs: list[_EulerStep], adjoint: Adjoint, in_end: Floats) -> Floats:
    """It takes the sums to be within the model's bounds."""
    in_rate = np.zeros_like(in_end)
    for output in outputs:
        in_base = output.pull(adjoint, *adjoint.of_output(output.end))
        in_end = in_end + in_base
        in_rate -= output.size * in_base
    in_start = np.zeros_like(in_end)
    for weight, (*earlier, last) in zip(_WEIGHTS.values(), chains, strict=True):
        in_u = last.pull(adjoint, weight * in_end, weight * in_rate)
        for step in reversed(earlier):
            in_u = step.pull(adjoint, in_u, None)
        in_start += in_u
    return in_start


def _combined(blocks: list[Floats]) -> Floats:
    return np.asarray(sum(weight * block for weight, block in zip(_WEIGHTS.values(), blocks, strict=True)))
