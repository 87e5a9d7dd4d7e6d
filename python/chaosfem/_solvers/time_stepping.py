"""One time stepper for chaos modes and for draws: an L-stable Runge-Kutta method of order four.

A step of size h from u has the stages u + δ_i, with the slopes k_i:

    δ_i = Σ_j a_ij k_j,    M k_i = h (F_i - A (u + δ_i)).

The first stage is u itself, and the last is the new u. The other five all solve with A + s M, for s = 1 / (γ h) and the
diagonal γ of a. Each is right to second order, so boundary values that change in time cost little accuracy.

M may be singular, and u need not fit F or the boundary values. So k_1 may not exist. But a has a null vector ρ with
ρ_1 = 1, and the slopes κ_i = k_i - ρ_i k_1 do without it:

    (A + s M) δ_i = (F_i - ρ_i F_1) - (1 - ρ_i) A u + s M z_i,    z_i = Σ_(1<j<i) a_ij κ_j,    κ_i = (δ_i - z_i) / γ.

The fixed rows are treated as the limit of a Robin condition. ρ_i is what stage i keeps of an infinitely fast mode, and
the last is zero. Outputs within a step are sums of the stages, with weights of order three that keep none of it either.

For an adjoint, a stage is a step of its own: u_i = δ_i + (1 - ρ_i) u rises from the base z_i + (1 - ρ_i) u at the
rate κ_i / h.

A nonlinear model takes the steps of extrapolation.py instead.

Source: C. A. Kennedy and M. H. Carpenter, Additive Runge-Kutta schemes for convection-diffusion-reaction equations,
2003. The method is the implicit half of their ARK4(3)6L[2]SA.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import ROUNDING, Floats
from .extrapolation import Extrapolation
from .model import Adjoint, Instant, Model, NonlinearModel, Solver, Tape
from .time_steps import Output, Plan, TimeStep

_GAMMA = 1 / 4
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 4, _GAMMA, 0, 0, 0, 0],
        [8611 / 62500, -1743 / 31250, _GAMMA, 0, 0, 0],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, _GAMMA, 0, 0],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, _GAMMA, 0],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, _GAMMA],
    ]
)
_PLACES = np.array([0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1])
_KEPT = np.append(1, np.linalg.solve(TABLEAU[1:, 1:], -TABLEAU[1:, 0]))
"""ρ"""
_OUTPUT_WEIGHTS = np.linalg.pinv([_PLACES**0, _PLACES, _PLACES**2, 3 * TABLEAU @ _PLACES**2, _KEPT])[:, :4]
"""The least that meet the conditions, by the power of the output's place in its step."""
SOLVES_PER_STEP = len(TABLEAU) - 1

_INSTANT = 1e-10
"""Of the first output's time. A step this short projects the initial state, and finds its rate of change."""


class Stepper:
    """It calls the schedules once, and then serves any number of models, on any threads."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        timetable = plan.timetable
        self._first_factors = timetable.factors(np.nextafter(0, 1))
        self._factors = [np.array([timetable.factors(step.time(c)) for c in _PLACES.tolist()]) for step in plan.steps]
        self._output_factors = {
            output: timetable.factors(step.time(output.place)) for step in plan.steps for output in step.outputs
        }

    def outputs(self, model: Model) -> Iterator[Instant]:
        return (instant for instant in self.instants(model) if instant.is_output)

    def instants(self, model: Model, tape: Tape | None = None) -> Iterator[Instant]:
        """The start, the outputs, and the end of each step. Callers must not change their blocks."""
        now = self._start(model, tape)
        yield now
        if isinstance(model, NonlinearModel):
            yield from self._extrapolation.instants(model, now, tape)
            return
        solve: Solver | None = None
        size = 0.0
        for step, factors in zip(self.plan.steps, self._factors, strict=True):
            if solve is None or step.size != size:
                # The old factors go first.
                solve = None
                size = step.size
                solve = model.solver(1 / (_GAMMA * size))
            if tape is not None:
                tape.append(partial(self._pull_step, model, now, step, factors))
            stages = _stages(model, solve, now, step, factors)
            for output in step.outputs:
                yield _interpolated(model, solve, now.u, stages, output, self._output_factors[output])[0]
            now = Instant(step.end, now.u + stages.changes[-1], stages.slopes[-1] / size, factors[-1], is_output=False)
            del stages
            yield now

    def _pull_step(
        self, model: Model, now: Instant, step: TimeStep, factors: Floats, adjoint: Adjoint, in_end: Floats
    ) -> Floats:
        """The stages are solved again, which spares keeping them."""
        shift = 1 / (_GAMMA * step.size)
        solve = model.solver(shift)
        stages = _stages(model, solve, now, step, factors)
        in_u = in_end.copy()
        in_changes, in_slopes = np.zeros((2, SOLVES_PER_STEP, *in_end.shape))
        in_changes[-1] = in_end
        for output in step.outputs:
            instant, correction = _interpolated(model, solve, now.u, stages, output, self._output_factors[output])
            of_u, of_rate = adjoint.of_output(instant)
            if correction:
                adjoint.of_step(correction, None, shift, of_u, of_rate)
            in_u += of_u
            for weight, in_change, in_slope in zip(_weights(output)[1:], in_changes, in_slopes, strict=True):
                _core.combine(weight, of_u, 1, in_change)
                _core.combine(weight / step.size, of_rate, 1, in_slope)

        for i in range(SOLVES_PER_STEP, 0, -1):
            u = _sum([1, 1 - _KEPT[i]], [stages.changes[i - 1], now.u])
            end = Instant(step.end, u, stages.slopes[i - 1] / step.size, factors[i] - _KEPT[i] * factors[0])
            in_base = adjoint.of_step(end, None, shift, in_changes[i - 1], step.size * in_slopes[i - 1])
            _core.combine(1 - _KEPT[i], in_base - in_changes[i - 1], 1, in_u)
            for j in range(1, i):
                _core.combine(TABLEAU[i, j], in_base, 1, in_slopes[j - 1])
        return in_u

    @cached_property
    def _extrapolation(self) -> Extrapolation:
        return Extrapolation(self.plan)

    def _start(self, model: Model, tape: Tape | None) -> Instant:
        times = self.plan.times
        shift = 0.0
        factors = self.plan.timetable.factors_before
        if (u := model.steady_state(factors)) is None:
            factors = self._first_factors
            shift = 1 / (_INSTANT * (times[times > 0][0] if times.any() else 1))
            u = model.initial_state(factors, shift)
        start = Instant(0.0, u, np.zeros_like(u), factors, bool(times[0] == 0))
        if tape is not None:
            tape.append(partial(_pull_start, start, shift))
        if not shift or not start.is_output:
            return start
        change = np.zeros_like(u)
        if isinstance(model, NonlinearModel):
            return Instant(0.0, *model.euler_step(u, change, 1 / shift, factors, 0.0), factors)
        model.solver(shift)(model.load(factors) - model.stiffness(u), change)
        return Instant(0.0, u + change, shift * change, factors)


def _pull_start(start: Instant, shift: float, adjoint: Adjoint, in_u: Floats) -> Floats:
    """It leaves out the first rate of a start that is not steady, which need not exist."""
    if start.is_output:
        in_u = in_u + adjoint.of_output(start)[0]
    if shift:
        adjoint.of_initial_state(start, shift, in_u)
    else:
        adjoint.of_step(start, None, 0, in_u, None)
    return in_u


class _Stages(NamedTuple):
    """δ and κ, from the second stage on."""

    changes: list[Floats]
    slopes: list[Floats]
    size: float
    factors: Floats


def _stages(model: Model, solve: Solver, now: Instant, step: TimeStep, factors: Floats) -> _Stages:
    stages = _Stages([], [], step.size, factors)
    image = model.stiffness(now.u)
    for i in range(1, len(TABLEAU)):
        own_factors = factors[i] - _KEPT[i] * factors[0]
        load = model.load(own_factors)
        _core.combine(_KEPT[i] - 1, image, 1, load)
        known = _sum(TABLEAU[i, 1:i], stages.slopes) if i > 1 else np.zeros_like(image)
        if i > 1:
            _core.combine(1 / (_GAMMA * step.size), model.mass(known), 1, load)

        change = _guess(now, stages, i) if model.takes_guesses else _core.empty(*image.shape)
        change[model.free :] = model.fixed_values(own_factors) - (1 - _KEPT[i]) * now.u[model.free :]
        solve(load, change)
        _core.combine(1 / _GAMMA, change, -1 / _GAMMA, known)
        stages.changes.append(change)
        stages.slopes.append(known)
    return stages


def _guess(now: Instant, stages: _Stages, i: int) -> Floats:
    """δ_i by the parabola through zero and the last two stages. The slope of u stands in for those that are lacking."""
    place = _PLACES[i]
    if i == 1:
        return _sum([place * stages.size], [now.rate])
    last = _PLACES[i - 1]
    if i == 2:
        return _sum([(place / last) ** 2, place * (1 - place / last) * stages.size], [stages.changes[0], now.rate])
    other = _PLACES[i - 2]
    weights = [place * (place - last) / (other * (other - last)), place * (place - other) / (last * (last - other))]
    return _sum(weights, stages.changes[-2:])


def _weights(output: Output) -> Floats:
    return np.asarray(_OUTPUT_WEIGHTS @ output.place ** np.arange(4) if output.place < 1 else np.eye(len(TABLEAU))[-1])


def _interpolated(
    model: Model, solve: Solver, u: Floats, stages: _Stages, output: Output, factors: Floats
) -> tuple[Instant, Instant | None]:
    """The output, and any correction that is a part of it."""
    weights = _weights(output)
    u = _sum([1, *weights[1:]], [u, *stages.changes])
    rate = _sum(weights[1:] / stages.size, stages.slopes)
    missed = factors - weights @ stages.factors
    if not (np.abs(missed) > ROUNDING * np.abs(stages.factors).max(axis=0)).any():
        return Instant(output.time, u, rate, factors), None
    # A schedule is no parabola. One more solve gives the output its true load and boundary values.
    change = np.zeros_like(u)
    change[model.free :] = model.fixed_values(missed)
    solve(model.load(missed), change)
    correction = Instant(output.time, change, change / (_GAMMA * stages.size), missed)
    return Instant(output.time, u + change, rate + correction.rate, factors), correction


def _sum(weights: Sequence[float] | Floats, blocks: Sequence[Floats]) -> Floats:
    total = _core.zeros(*blocks[0].shape)
    for weight, block in zip(weights, blocks, strict=True):
        _core.combine(weight, block, 1, total)
    return total
