"""How far a problem's true solves are from some measurements, in units of their noise, as a function of the scores."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.errors import ConvergenceError, InputError, TooLargeError
from .._base.types import Bools, Floats, Ints
from .._fields.draws import LANES, Batch, RepeatingBatch
from .._lanes.adjoint import adjoint_of
from .._lanes.nonlinear import lanes_in_time
from .._results.quantities import Quantity
from .._solvers.model import Instant, Tape
from .._solvers.time_stepping import Stepper
from .._solvers.time_steps import Plan, Timetable
from .._terms.problem import Problem
from .readout import Readout
from .scores import Scores

_STEADY = np.ones(1)
_BLOCKS_PER_STEP = {False: 2, True: 14}
"""That a tape holds, by whether the problem is nonlinear."""
_SCORE_BLOCKS = 12


class Measurements(NamedTuple):
    """Each array has an entry for each single measurement."""

    quantities: Sequence[Quantity]
    which: Ints
    """Its number among the quantities."""
    values: Floats
    noises: Floats
    times: Floats | None


class Misfit:
    """It is set up once. Any number of threads may then solve a block of scores each."""

    def __init__(self, problem: Problem, order: int, measurements: Measurements) -> None:
        self.scores = Scores(problem.numbering)
        self.measurements = measurements
        self.count = len(measurements.values)
        self.lanes = lanes_in_time(problem, order)
        self.lanes.refuses_overflow = False
        self.readout = Readout(self.lanes, measurements.quantities)
        times = np.zeros(self.count) if measurements.times is None else measurements.times
        self.times, self.time_numbers = np.unique(times, return_inverse=True)
        self.stepper: Stepper | None = None

    def set_steps(self, fineness: float, *, is_halved: bool = False) -> None:
        """For measurements in time."""
        self.stepper = Stepper(Plan(Timetable(self.lanes.problem.schedules, self.times), fineness, is_halved))

    @property
    def bytes_per_batch(self) -> int:
        blocks = 0
        if self.stepper:
            is_nonlinear = bool(self.lanes.problem.nonlinear_label)
            plan = self.stepper.plan
            blocks = _BLOCKS_PER_STEP[is_nonlinear] * len(plan.steps_to_outputs if is_nonlinear else plan.steps)
        rows = blocks * self.lanes.space.size + _SCORE_BLOCKS * self.scores.size
        return self.lanes.bytes_per_batch + 8 * LANES * rows

    def at(self, scores: Floats, start: Floats | None = None) -> Trial:
        """`start` is a guess of a steady u. A lane that cannot be solved has NaN, and spoils no other."""
        batch = self.scores.batch(scores)
        outcome = self._tried(scores, batch, start)
        if isinstance(outcome, Trial):
            return outcome
        alone = [self._tried(scores, RepeatingBatch(batch, np.full(LANES, lane)), None) for lane in range(LANES)]
        is_solved = np.array([isinstance(each, Trial) for each in alone])
        if not is_solved.any():
            raise Unsolvable(str(outcome)) from outcome
        trial = Trial(
            self, scores, RepeatingBatch(batch, np.where(is_solved, np.arange(LANES), is_solved.argmax())), None
        )
        trial.residuals[:, ~is_solved] = np.nan
        return trial

    def solved(self, batch: Batch) -> Trial:
        """Without scores, it has no slopes."""
        return Trial(self, np.empty((0, LANES)), batch, None)

    def _tried(self, scores: Floats, batch: Batch, start: Floats | None) -> Trial | Exception:
        try:
            return Trial(self, scores, batch, start)
        except TooLargeError:
            raise
        except (InputError, ConvergenceError) as error:
            return error


class Unsolvable(ConvergenceError):
    """No lane of a block can be solved."""


class Trial:
    """The solves for a block of scores. `residuals` is (measurements, lanes): computed less measured, in noises."""

    @np.errstate(all="ignore")
    def __init__(self, misfit: Misfit, scores: Floats, batch: Batch, start: Floats | None) -> None:
        self._misfit = misfit
        self._scores = scores
        self._model = model = misfit.lanes.in_time(batch)
        self._tape: Tape = []
        self.u = None
        if misfit.stepper:
            outputs = (instant for instant in misfit.stepper.instants(model, self._tape) if instant.is_output)
            tables = np.array([misfit.readout.at(model, instant) for instant in outputs])
        else:
            self.u = model.steady(_STEADY, start)
            steady = Instant(0.0, self.u, np.zeros_like(self.u), _STEADY)
            tables = misfit.readout.at(model, steady)[None]
            self._tape.append(lambda adjoint, _: adjoint.of_step(steady, None, 0, adjoint.of_output(steady)[0], None))
        _, which, values, noises, _ = misfit.measurements
        self.residuals: Floats = (tables[misfit.time_numbers, which] - values[:, None]) / noises[:, None]
        self.residuals[:, list(model.failures)] = np.nan
        self.failures = model.failures

    @cached_property
    def halved_squares(self) -> Floats:
        """Minus the logarithm of the likelihood, in each lane. It is infinite where there is no solution."""
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(np.square(self.residuals).sum(axis=0) / 2, nan=np.inf, posinf=np.inf))

    @property
    def is_solved(self) -> Bools:
        return np.isfinite(self.halved_squares)

    @np.errstate(all="ignore")
    def pulled(self, weights: Floats) -> Floats:
        """The slopes of the sum of the weights times the residuals, in the scores. They are zero without a solution."""
        misfit = self._misfit
        quantities, which, _, noises, _ = misfit.measurements
        tables = np.zeros((len(misfit.times), len(quantities), LANES))
        np.add.at(tables, (misfit.time_numbers, which), np.where(self.is_solved, weights, 0) / noises[:, None])
        adjoint = adjoint_of(
            self._model, lambda instant: misfit.readout.slopes(instant, tables[misfit.times.searchsorted(instant.time)])
        )
        in_u = np.zeros((misfit.lanes.space.size, LANES))
        for pull in reversed(self._tape):
            in_u = pull(adjoint, in_u)
        slopes = misfit.scores.pulled(self._scores, adjoint.slopes())
        slopes[:, ~np.isfinite(np.einsum("nl->l", slopes)) | ~self.is_solved] = 0
        return slopes
