"""The errors of the steps in time and of the mesh, from eight draws that are solved twice.

One solve takes each step as two, and another splits each cell. Both follow an error from where it arises to where it is
read. A residual at the output times cannot: once the pump of a closed basin has stopped it vanishes, and the error does
not. The errors count relative to the same draws' own sizes, which takes out most of their scatter.

The finer solve has an error too. So the difference is raised by 1 / (1 - β), where β is the share that halving leaves.
In the energy norm the two are orthogonal, and this holds for their squares.

Cells are marked by the *surplus* d of the finer solve, which is what its new nodes add to the interpolant:

    η_K² = Σ_(nodes i of K) (A + M / t)_ii d_i².

For a mean or a std, the indicator is η_K η*_K, with those of a dual solution whose load is the error or the goal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.communicator import Communicator
from .._base.errors import ConvergenceError
from .._base.types import Floats
from .._chaos.importance import even_draws
from .._fem.degrees import require_room
from .._fem.matrices import times_block
from .._fem.space import prolongation_between
from .._fields.draws import LANES, Batch, GivenBatch, RepeatingBatch
from .._lanes.nonlinear import lanes_in_time, refusal
from .._lanes.transient import BatchInTime, TransientLanes
from .._results.quantities import Quantity, Weighted
from .._solvers.model import Instant
from .._solvers.time_stepping import Stepper
from .._solvers.time_steps import FINENESSES, Plan, Timetable
from .._terms.problem import Problem
from .readings import AT_REST, ENERGY, FIELD, FIRST_GOAL, Readings, relative

TIME_ERROR = 1e-3
"""The relative error of the steps in time, where no tolerance is asked for."""

_TIME_FACTOR = 8 / 7
"""Halved steps leave an eighth, since outputs are interpolated to third order."""
_ENERGY_FACTORS = {1: 1.2, 2: 1.1}
_MOMENT_FACTORS = {1: 1.4, 2: 1.3}
"""By order. β is a little above that of a smooth solution, as it is at corners."""

_USUAL_ERROR = 1e-3
_RATE = 3.3
"""The error of time is about that times the fineness to this power."""
_AIM = 0.7
_CHANGES = (0.3, 0.87)
"""The range of the factor on a fineness that has proved too coarse."""


class TimeErrors(NamedTuple):
    stepper: Stepper
    errors: Floats
    """A table of relative errors."""
    floors: Floats
    sizes: Floats
    level: float
    """The root mean square of u, which its rounding refers to."""


class MeshErrors(NamedTuple):
    errors: Floats
    cells: Floats
    """Each cell's largest share of an error, times that error's weight."""


def first_fineness(tolerance: float) -> float:
    return float(np.clip((tolerance / _USUAL_ERROR) ** (1 / _RATE), *FINENESSES))


def finer(fineness: float, excess: float) -> float:
    """For steps whose error is `excess` times too large."""
    return max(fineness * float(np.clip((_AIM / excess) ** (1 / _RATE), *_CHANGES)), FINENESSES[0])


def stratified_batch(problem: Problem) -> Batch:
    return GivenBatch(problem.numbering, even_draws(problem.laws, LANES), 0)


class Pilot:
    def __init__(self, lanes: TransientLanes, batch: Batch, goals: Sequence[Quantity] = ()) -> None:
        self.lanes = lanes
        self.readings = Readings(lanes, goals)
        self._batch = batch
        self._goals = goals
        self._model = lanes.in_time(batch)

    def tuned(self, timetable: Timetable, fineness: float, allowed: Floats | float) -> TimeErrors:
        """With steps of this fineness or finer ones, whose relative errors are within what is `allowed`."""
        while True:
            found = self.time_errors(Stepper(Plan(timetable, fineness)))
            excess = float((found.errors / allowed).max())
            if excess <= 1:
                return found
            if fineness <= FINENESSES[0]:
                raise ConvergenceError(
                    f"the error of time stays {excess:.2g} times too large, with {len(found.stepper.plan.steps):,} "
                    "steps. Loosen the tolerance, or give a rough Series as times and values"
                )
            fineness = finer(fineness, excess)

    def time_errors(self, stepper: Stepper) -> TimeErrors:
        """The draws that can be solved stand in for any that cannot."""
        while True:
            errors = self._time_errors(stepper)
            if not (failures := self._model.failures):
                return errors
            good = [lane for lane in range(self._batch.count) if lane not in failures]
            if not good:
                subject = "none of the first draws can" if self.lanes.problem.laws else "the problem cannot"
                raise refusal(f"{subject} be solved", failures[0])
            self._batch = RepeatingBatch(self._batch, np.resize(good, LANES))
            self._model = self.lanes.in_time(self._batch)

    def _time_errors(self, stepper: Stepper) -> TimeErrors:
        model = self._model
        readings = self.readings
        halved = Stepper(Plan(stepper.plan.timetable, stepper.plan.fineness, is_halved=True)).outputs(model)
        sizes, moves, is_output, errors, levels = [], [], [], [], []
        turnover = 0.0
        for instant in stepper.instants(model):
            rows = readings.rows(instant.u, model.flows(instant))
            mean = rows.mean(axis=1)
            if not instant.time:
                initial, first_mean = instant.u, mean
            energy = np.sqrt(model.energies(instant.u, instant.u - initial, instant.time).mean())
            sizes.append(readings.sizes(energy, mean, rows.std(axis=1)))
            moves.append(readings.norms(mean - first_mean)[FIELD])
            levels.append(readings.level(mean))
            is_output.append(instant.is_output)
            if instant.is_output:
                turnover = max(turnover, float(np.abs(model.mass(instant.rate)).sum()) / LANES if instant.time else 0)
                errors.append(_differences(model, readings, instant.u, rows, next(halved)))

        floors = readings.floors(np.array(sizes), np.array(moves), np.array(is_output), turnover)
        raised = readings.raised(np.array(sizes)[is_output], floors, max(levels))
        return TimeErrors(stepper, relative(_TIME_FACTOR * np.array(errors), raised), floors, raised, max(levels))

    def mesh_errors(self, timed: TimeErrors, weights: Floats) -> MeshErrors:
        """An entry's part in the marks is its relative error times its weight, squared for the energy."""
        finer = _FinerMesh(self.lanes, self._batch, self._goals, float(timed.stepper.plan.times[-1]))
        order = self.lanes.space.order
        factors = np.where(np.arange(timed.sizes.shape[1]) == ENERGY, _ENERGY_FACTORS[order], _MOMENT_FACTORS[order])
        errors = []
        cells = np.zeros(len(self.lanes.space.mesh.cells))
        runs = zip(timed.stepper.outputs(self._model), timed.stepper.outputs(finer.model), strict=True)
        for (own, fine), sizes, own_weights in zip(runs, timed.sizes, weights, strict=True):
            prolonged = finer.prolonged(own.u)
            rows = finer.readings.rows(prolonged, self._model.flows(own))
            differences = _differences(finer.model, finer.readings, prolonged, rows, fine)
            # A mesh may be so coarse that u stays at rest on it. All of a difference is then its error.
            is_unseen = np.isinf(sizes[ENERGY]) and differences[self.readings.means][FIELD] > AT_REST * timed.level
            errors.append(relative(factors * differences, np.zeros_like(sizes) if is_unseen else sizes))
            for part in finer.marks(fine, fine.u - prolonged, errors[-1] * own_weights):
                np.maximum(cells, part, out=cells)
        return MeshErrors(np.array(errors), cells)


def stepper_for(pilot: Pilot, times: Floats, tolerance: float, comm: Communicator) -> Stepper:
    """Whose relative errors are at most the tolerance. All ranks take the steps of the first."""
    timetable = Timetable(pilot.lanes.problem.schedules, times)
    with comm.agreeing():
        own = pilot.tuned(timetable, first_fineness(tolerance), tolerance).stepper
    return own if comm.is_serial else Stepper(Plan(timetable, comm.each(own.plan.fineness)[0]))


def _differences(model: BatchInTime, readings: Readings, block: Floats, rows: Floats, better: Instant) -> Floats:
    """A table's row. The mean of a flow or a goal counts by the draws' own errors, which a few draws may let cancel."""
    difference = better.u - block
    better_rows = readings.rows(better.u, model.flows(better))
    changes = better_rows - rows
    means = readings.norms(np.sqrt(np.square(changes).mean(axis=1)))
    stds = readings.norms(better_rows.std(axis=1) - rows.std(axis=1))
    # The same holds for the std of one goal.
    stds[FIRST_GOAL:] = readings.norms(changes.std(axis=1))[FIRST_GOAL:]
    return readings.entries(np.sqrt(model.energies(difference, difference, better.time).mean()), means, stds)


class _FinerMesh:
    """The same draws with every cell split. The nodes of the coarse mesh are its first ones."""

    def __init__(self, lanes: TransientLanes, batch: Batch, goals: Sequence[Quantity], end: float) -> None:
        self._coarse = coarse = lanes.space
        mesh, self._parents = coarse.mesh.refine(None)
        require_room(mesh, coarse.order, LANES, lanes.elements.degree, 4 * LANES)
        finer = lanes_in_time(lanes.problem.on(mesh), coarse.order, lanes.elements.degree)
        self._space = finer.space
        self.model = finer.in_time(batch)
        self.readings = Readings(finer, goals)
        self._prolongation = prolongation_between(coarse.mesh, mesh, self._parents, coarse.order)
        self._uses = np.bincount(self._space.nodes.of_cells.ravel(), minlength=self._space.nodes.count).clip(1)

        self._shift = 1 / (end or 1)
        self._solve = self.model.solver(self._shift)
        self._of_goals = []
        for goal in goals:
            load = None
            if isinstance(goal, Weighted):
                weights, nodes, _ = goal.weights(mesh, coarse.order).arrays()
                at_nodes = np.bincount(nodes, weights, self._space.nodes.count).astype(float)
                load = at_nodes[self._space.old_of, None].repeat(LANES, 1)
            self._of_goals.append(None if load is None else self._dual_indicators(load))

    def prolonged(self, block: Floats) -> Floats:
        return self._space.prolonged(self._coarse, block, self._prolongation)

    def marks(self, instant: Instant, error: Floats, excesses: Floats) -> Iterator[Floats]:
        """For the energy and for each group, its excess shared out among the coarse cells."""
        if not excesses.any():
            return
        readings = self.readings
        primal = self._indicators(instant.u, 1 / instant.time if instant.time else 0)
        yield _shared(primal**2, excesses[ENERGY] ** 2)
        of_groups = np.maximum(excesses[readings.means], excesses[readings.stds])
        if of_groups[FIELD]:
            dual = self._dual_indicators(readings.weights[self._space.old_of, None] * error)
            yield _shared(primal * dual, of_groups[FIELD])
        for of_goal, excess in zip(self._of_goals, of_groups[FIRST_GOAL:], strict=True):
            # The dual solution of a flow is about as rough as u.
            yield _shared(primal * (primal if of_goal is None else of_goal), excess)

    def _dual_indicators(self, load: Floats) -> Floats:
        dual = _core.zeros(*load.shape)
        self._solve(np.ascontiguousarray(load, float), dual)
        return self._indicators(dual, self._shift)

    def _indicators(self, block: Floats, shift: float) -> Floats:
        """η_K"""
        space = self._space
        nodes = np.arange(space.nodes.count)
        values = space.at_nodes(block, nodes)
        surplus = values - times_block(self._prolongation, values[: self._coarse.nodes.count])
        diagonal = space.at_nodes(self.model.diagonal(shift), nodes)
        squares = np.einsum("nl,nl,nl->n", diagonal, surplus, surplus) / self._uses
        return np.asarray(np.sqrt(np.bincount(self._parents, squares[space.nodes.of_cells].sum(axis=1)).clip(0)))


def _shared(indicators: Floats, total: float) -> Floats:
    """Evenly, if they are all zero."""
    indicators = indicators if indicators.any() else np.ones(len(indicators))
    return np.asarray(indicators * (total / indicators.sum()))
