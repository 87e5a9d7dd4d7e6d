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

import numpy as np

from .._base.types import Floats
from .model import Instant, NonlinearModel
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

    def instants(self, model: NonlinearModel, start: Instant) -> Iterator[Instant]:
        """Those after the start."""
        u = start.u
        rate = np.zeros_like(u)
        for step, factors in zip(self._steps, self._factors, strict=True):
            ends, rates = [], []
            for parts, of_parts in factors.items():
                size = step.size / parts
                end, own_rate = u, rate
                for k, own in enumerate(of_parts):
                    end, own_rate = model.euler_step(end, size * own_rate, size, own, step.time((k + 1) / parts))
                ends.append(end)
                rates.append(own_rate)
                rate = (end - u) / step.size

            # The finest result stands in where the sum leaves the model's bounds.
            u = model.limited(end, _combined([each - end for each in ends]))
            rate = _combined(rates)
            for output in step.outputs:
                before = model.limited(u, -size * rate)
                solved, own_rate = model.euler_step(before, u - before, size, own, step.end)
                yield Instant(output.time, solved, own_rate, own)
            if not step.outputs:
                yield Instant(step.end, u, rate, own, is_output=False)


def _combined(blocks: list[Floats]) -> Floats:
    return np.asarray(sum(weight * block for weight, block in zip(_WEIGHTS.values(), blocks, strict=True)))
