"""The adaptive loop in time. One mesh, index set and plan of steps serve all of the times.

    choose the steps, by a pilot of eight draws                 _sampling/pilot.py
    repeat:
        solve for the chaos modes, from time zero
        measure the errors of time, the mesh and the indices    pilot.py, transient_indices.py
        stop if their sum meets the tolerances at every time
        add indices, or else refine the mesh and the steps until the pilot finds them fine enough

Each part has a share of the tolerance. The indices come first, while the mesh is small and their solves are cheap.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.communicator import Communicator
from .._base.errors import InputError
from .._base.types import Bools, Floats
from .._chaos.indices import IndexSet
from .._estimators.contributions import Contributions
from .._fem.degrees import least_degree, require_room
from .._galerkin.columns import data_indices
from .._galerkin.discretisation import discretise
from .._galerkin.transient import TransientModel
from .._lanes.transient import TransientLanes
from .._results.quantities import Outflow, Quantity
from .._results.transient import Transient, solve_in_time
from .._sampling.pilot import MeshErrors, Pilot, TimeErrors, first_fineness, stratified_batch
from .._sampling.readings import ENERGY, FADED, FIRST_GOAL, FLOWS
from .._solvers.time_stepping import Stepper
from .._solvers.time_steps import Plan, Timetable
from .._terms.problem import Problem
from .history import Step
from .loop import Report
from .marking import bisections
from .method import LimitReached, Stopping, TooManyDofs
from .transient_errors import Judged, Space, history_step, loads_of, powers_of
from .transient_indices import Candidates, IndexErrors, Moments, after_growth, index_errors

BLOCKS_IN_TIME = 24
"""About so many vectors are held during a step in time."""

_TIME_SHARE = 0.1
_MESH_SHARE = 0.6
_INDEX_SHARE = 0.3
"""Of the tolerance. Time is the cheapest to refine. If the mesh or the indices have no error, the other gets both."""
_MESH_AIM = 0.9
_REMAINING = (0.3, 0.8)
"""The range of the share of its load that a refinement of the mesh is to leave."""
_MESH_GROWTH = 6
_MOST_ROUNDS = 40
"""Between two Galerkin solves, the nodes grow by about that factor at most, in so many refinements."""
_INDEX_LEAD = 0.1
"""Indices are added while their error is above this share of the mesh's."""
_INDEX_GROWTHS = (1.3, 2.5)
_INDEX_RATE = 1.5
_FEWEST_ADDED = 4
_COVERED = 0.99

_SOLVER_SHARE = 0.02
_TIGHTENING = 0.02
_TIGHTEST = 1e-12
"""True solves show the solver's error as one of the indices. So where more of these gain nothing, the solver's share
falls by that factor. A faint flow beside a strong one needs this."""
_DATA_SHARE = 0.1
_USUAL_RTOL = 1e-2
_LOOSEST_RTOL = 0.25
"""With `tol` alone, the run starts as if it had that rtol, and the std is found to at least this."""
_STALLED_STEPS = 5
_STALLED_REDUCTION = 1.25
_MESH_ADVICE = (
    "the mesh is refined. Boundary values may jump, or a well be narrower than cells that refine uniformly: "
    "ask for an accuracy, or use triangles or tetrahedra"
)
_INDEX_ADVICE = "indices are added. u varies too much for a polynomial in y: loosen the tolerance, or sample"


class TransientRun:
    """`refinement` is as in `Strategy`."""

    def __init__(
        self,
        problem: Problem,
        order: int,
        times: Floats,
        stopping: Stopping,
        comm: Communicator,
        goals: Sequence[Quantity] = (),
        refinement: str = "auto",
    ) -> None:
        for goal in goals:
            if not isinstance(goal, Outflow):
                # This refuses what can be no goal.
                goal.dual_terms(problem)
        self._problem = problem
        self._order = order
        self._comm = comm
        self._goals = tuple(goals)
        self._keeps_mesh = refinement == "none"
        self._bisects = refinement == "auto" and problem.mesh.kind.is_simplex
        self._stopping = stopping
        self._timetable = Timetable(problem.schedules, times)
        self._batch = stratified_batch(problem)
        self._largest: list[float] = []
        self._solver_share = _SOLVER_SHARE
        self._rtol = stopping.rtol or _USUAL_RTOL
        self._mesh_share = 0.0 if self._keeps_mesh else _MESH_SHARE + _INDEX_SHARE * (not problem.laws)
        # Time zero shows a given state as the mesh holds it, which may jump.
        self._is_judged = (times > 0) | problem.starts_steady

    def adapt(
        self,
        given: IndexSet | None,
        start: Transient | None,
        earlier: Sequence[Step[IndexSet]],
        observe: Callable[[Report], bool],
    ) -> None:
        """Until the tolerances are met, or `observe` returns true. Raises at a limit."""
        problem = self._problem.on(start.mesh) if start else self._problem
        terms = [*problem.terms, *(term for terms in problem.timed_terms for term in terms), *problem.stored]
        required = data_indices(problem, terms, _DATA_SHARE * self._rtol)
        indices = ((start.indices if start else given or IndexSet.zero(required.terms)) | required).closure()
        fineness = first_fineness(_TIME_SHARE * self._rtol)
        clock = time.perf_counter()
        pilot = self._pilot(problem)
        stepper = Stepper(Plan(self._timetable, min(fineness, start.fineness) if start else fineness))
        space = Space(pilot, self._timed(lambda: pilot.time_errors(stepper)), None)

        steps = list(earlier)
        last: _Last | None = None
        while True:
            judged = self._judged(*self._solved(space, indices, last), space, last)
            is_converged = bool(judged.loads.sum(axis=0).max() <= 1)
            status = judged.status(self._stopping)
            step = history_step(judged, status, self._comm.max(time.perf_counter() - clock))
            added = indices.emptied() if is_converged else self._added(judged)
            self._comm.require_same("the steps of the run", np.array([step.dofs]), (indices | added).codes)
            if observe(Report(judged.solution, status, is_converged, [*steps, step], added)) or is_converged:
                return
            self._require_hope(judged)
            steps.append(replace(step, added=added))
            clock = time.perf_counter()
            if last and last.adds_indices and judged.has_stalled(last.errors):
                self._solver_share *= _TIGHTENING
            last = _Last(judged.of_indices, bool(added), judged.worst_times(), judged.allowed)
            space = judged.space
            indices |= added
            del judged, status
            if not added:
                space = self._refined(space, last.allowed, len(indices))
            self._require_dofs(space.nodes, len(indices))

    def estimate(self, solution: Transient) -> Contributions:
        """Of a solution that is given, in the energy norm."""
        pilot = self._pilot(solution.problem(), solution.snapshots[0].record.quadrature)
        timed = self._timed(lambda: pilot.time_errors(Stepper(Plan(self._timetable, solution.fineness))))
        model = self._model(pilot, solution.indices, _SOLVER_SHARE * self._rtol)
        initial = next(timed.stepper.instants(model)).u
        judged = self._judged(solution, Candidates(model, solution, initial, timed), Space(pilot, timed, None), None)
        return judged.status(self._stopping).furthest.errors

    def _timed(self, find: Callable[[], TimeErrors]) -> TimeErrors:
        """Each rank runs the pilot. Their fields may differ by rounding, so all take the numbers of the first."""
        with self._comm.agreeing():
            own = find()
        if self._comm.is_serial:
            return own
        fineness, tables, level = self._comm.each((own.stepper.plan.fineness, own[1:4], own.level))[0]
        return TimeErrors(Stepper(Plan(self._timetable, fineness)), *tables, level)

    def _pilot(self, problem: Problem, degree: int | None = None) -> Pilot:
        degree = degree or least_degree(problem.mesh, self._order)
        with self._comm.agreeing():
            return Pilot(TransientLanes(problem, self._order, degree), self._batch, self._goals)

    def _model(self, pilot: Pilot, indices: IndexSet, rtol: float) -> TransientModel:
        problem = pilot.lanes.problem
        degree = pilot.lanes.elements.degree
        require_room(problem.mesh, self._order, len(indices), degree, BLOCKS_IN_TIME, self._comm)
        return TransientModel(discretise(problem, self._order, degree, self._comm, len(indices)), indices, rtol)

    def _solved(self, space: Space, indices: IndexSet, last: _Last | None) -> tuple[Transient, Candidates]:
        rtol = min(float(last.allowed.min()), self._rtol) if last else self._rtol
        model = self._model(space.pilot, indices, max(self._solver_share * min(rtol, _USUAL_RTOL), _TIGHTEST))
        solution, initial = solve_in_time(model, space.timed.stepper, self._comm)
        return solution, Candidates(model, solution, initial, space.timed)

    def _judged(self, solution: Transient, candidates: Candidates, space: Space, last: _Last | None) -> Judged:
        pilot, timed, of_mesh = space
        readings = pilot.readings
        moments = Moments.of(solution, self._goals)
        energies = [snapshot.record.energy for snapshot in solution.snapshots]
        own_sizes = np.array([readings.sizes(*each) for each in zip(energies, *moments, strict=True)])
        # The draws may have a std that the indices so far do not give.
        sizes = readings.raised(
            own_sizes, np.maximum(timed.floors, FADED * np.nan_to_num(timed.sizes, posinf=0)), timed.level
        )
        allowed, is_leading = self._allowed(pilot, sizes, moments)

        suspects = candidates.best(last.worst_times if last else {len(energies) - 1: 1.0})
        errors = index_errors(solution, moments, suspects, pilot, timed, sizes)
        if last and last.adds_indices:
            errors = after_growth(errors, last.errors, pilot, sizes)
        elif last:
            errors = errors._replace(extrapolated=last.errors.extrapolated)
        if not self._keeps_mesh and of_mesh is None:
            space = self._with_mesh_errors(pilot, timed, allowed)
        return Judged(solution, space, errors, candidates, sizes, allowed, is_leading)

    def _allowed(self, pilot: Pilot, sizes: Floats, moments: Moments) -> tuple[Floats, Bools]:
        """As in convergence.py. The flows get the tolerance of the std too, since they have no further indices."""
        stopping = self._stopping
        readings = pilot.readings
        allowed = np.full_like(sizes, np.inf)
        is_leading = np.zeros(sizes.shape[1], bool)
        means, stds = allowed[:, readings.means], allowed[:, readings.stds]
        finite = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
        goals = len(self._goals)
        spreads = finite[:, readings.stds][:, FIRST_GOAL:].max(axis=1) if goals else finite[:, ENERGY]
        stds[:] = np.maximum(stopping.rtol, np.minimum(stopping.tol / spreads, _LOOSEST_RTOL))[:, None]
        means[:, FLOWS] = stds[:, FLOWS]
        if stopping.is_accuracy:
            means[:] = stopping.rtol
            is_leading[readings.means] = is_leading[readings.stds] = np.arange(len(readings.groups)) != FLOWS
        elif goals:
            values = np.abs(moments.mean[:, -goals:])
            of_goals = finite[:, readings.means][:, FIRST_GOAL:]
            values = np.maximum(values, FADED * np.maximum(values.max(axis=0), of_goals))
            means[:, FIRST_GOAL:] = np.maximum(stopping.rtol * values, stopping.tol) / of_goals
            is_leading[readings.means][FIRST_GOAL:] = True
        else:
            allowed[:, ENERGY] = np.maximum(stopping.rtol, stopping.tol / finite[:, ENERGY])
            is_leading[ENERGY] = True
        allowed[~self._is_judged] = np.inf
        return allowed, is_leading

    def _with_mesh_errors(self, pilot: Pilot, timed: TimeErrors, allowed: Floats) -> Space:
        """Nothing is asked of the mesh for the flows, unless they are goals."""
        if self._keeps_mesh:
            return Space(pilot, timed, None)
        is_asked = np.ones(allowed.shape[1])
        is_asked[pilot.readings.means][FLOWS] = is_asked[pilot.readings.stds][FLOWS] = 0
        with self._comm.agreeing():
            own = pilot.mesh_errors(timed, is_asked / allowed)
        errors, cells = self._comm.each(own)[0]
        return Space(pilot, timed, MeshErrors(is_asked * errors, cells))

    def _added(self, judged: Judged) -> IndexSet:
        """None if the mesh or the steps come first."""
        of_mesh, of_indices, of_time = judged.loads.max(axis=(1, 2)).tolist()
        excess = of_indices / (1 - _TIME_SHARE - self._mesh_share or np.inf)
        is_mesh_far_worse = of_mesh > self._mesh_share and of_indices < _INDEX_LEAD * of_mesh
        nothing = judged.solution.indices.emptied()
        if excess <= 1 or is_mesh_far_worse or of_time > _TIME_SHARE:
            return nothing
        candidates, shares = judged.candidates.best(judged.worst_times())
        if not shares.any():
            return nothing
        growth = np.clip(excess ** (1 / _INDEX_RATE), *_INDEX_GROWTHS)
        most = max(round((growth - 1) * len(judged.solution.indices)), _FEWEST_ADDED)
        falling = -np.sort(-shares)
        count = min(int(np.searchsorted(np.cumsum(falling), _COVERED)) + 1, most, int(np.count_nonzero(shares)))
        return (candidates.take(shares >= falling[count - 1]).closure() - judged.solution.indices).graded()

    def _refined(self, space: Space, allowed: Floats, indices: int) -> Space:
        """The pilot alone leads to the next mesh and steps."""
        first = space
        for _ in range(_MOST_ROUNDS):
            load = float(loads_of(space.mesh_errors, allowed).max())
            if load <= self._mesh_share or space.nodes > _MESH_GROWTH * first.nodes:
                break
            problem = self._bisected(space, allowed, load)
            try:
                self._require_dofs(problem.mesh.topology.nodes(self._order).count, indices)
            except TooManyDofs:
                if space is first:
                    raise
                break
            pilot = self._pilot(problem)
            space = self._with_mesh_errors(pilot, self._timed(partial(pilot.time_errors, first.timed.stepper)), allowed)

        pilot, timed, of_mesh = space
        if loads_of(timed.errors, allowed).max() > _TIME_SHARE:
            of_time = allowed * _TIME_SHARE ** (1 / powers_of(allowed))
            timed = self._timed(lambda: pilot.tuned(self._timetable, timed.stepper.plan.fineness, of_time))
        elif space is first:
            raise LimitReached("no index can reduce it further. Loosen the tolerance, or sample")
        return Space(pilot, timed, of_mesh)

    def _bisected(self, space: Space, allowed: Floats, load: float) -> Problem:
        mesh = space.problem.mesh
        assert space.of_mesh is not None
        times = None
        if self._bisects:
            is_energy = loads_of(space.of_mesh.errors, allowed)[:, ENERGY].max() == load
            order = self._order if is_energy else (self._order + 1) / 2
            remaining = float(np.clip(_MESH_AIM * self._mesh_share / load, *_REMAINING))
            times = bisections(space.of_mesh.cells, mesh.dim, order, remaining)
        try:
            return space.problem.on(mesh.refine(times)[0])
        except InputError as error:
            raise LimitReached(str(error)) from None

    def _require_dofs(self, nodes: int, indices: int) -> None:
        if nodes * indices > self._stopping.max_dofs:
            raise TooManyDofs(
                f"the next step has {nodes * indices:,} nodes times indices, above max_dofs={self._stopping.max_dofs:,}"
            )

    def _require_hope(self, judged: Judged) -> None:
        # The indices and the mesh take turns, so it is enough that either gains.
        self._largest.append(judged.loads.max(axis=(1, 2)).clip(_TIME_SHARE).prod())
        if len(self._largest) >= self._stopping.max_steps:
            raise LimitReached(f"max_steps={self._stopping.max_steps} is reached")
        *earlier, now = self._largest
        if len(earlier) >= _STALLED_STEPS and _STALLED_REDUCTION * now > max(earlier[-_STALLED_STEPS:]):
            of_mesh, of_indices, _ = judged.loads.max(axis=(1, 2))
            advice = _MESH_ADVICE if of_mesh > of_indices else _INDEX_ADVICE
            raise LimitReached(f"the error falls too slowly to reach the tolerance, though {advice}")


def estimate_in_time(solution: Transient, comm: Communicator) -> Contributions:
    """In the energy norm, at the time of the largest relative error."""
    solution.problem().require_linear("estimate")
    run = TransientRun(solution.problem(), solution.order, solution.instants, Stopping(0.0, _USUAL_RTOL, 0, 0), comm)
    return run.estimate(solution)


class _Last(NamedTuple):
    """What a step keeps of the one before."""

    errors: IndexErrors
    adds_indices: bool
    worst_times: dict[int, float]
    allowed: Floats
