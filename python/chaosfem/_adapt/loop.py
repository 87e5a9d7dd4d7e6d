"""The adaptive loop, and the record of its steps.

    solve                                                   starts.py
    repeat:
        estimate, and compare with the tolerances           convergence.py
        if they are met, check that by true solves          verification.py
        stop if they agree, or if the aim is out of reach   stop_reasons.py
        mark, for several levels or else for one            multilevel.py, marking.py
        report the step
        refine, and solve from the prolonged solution       refinement.py, level.py

With the marking and the forms of `_paper`, this is Algorithm 6.1 of A. Bespalov and F. Xu, A posteriori error
estimation and adaptivity in stochastic Galerkin FEM for parametric elliptic PDEs: beyond the affine case, 2020.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.errors import ConvergenceError, InputError
from .._base.runtime import running
from .._chaos.indices import IndexSet
from .._results.solution import Solution
from .._results.transient import Transient
from .convergence import check_convergence
from .criteria import ConvergenceStatus
from .history import Step
from .level import State
from .level_settings import LARGEST_CORRECTION
from .method import LimitReached, Stopping, TooManyDofs
from .multilevel import Multilevel
from .outlook import Outlook
from .refinement import Refinement, single_level_refinement
from .stop_reasons import is_closing_in, lasting_disagreement, reason_to_stop, warn_of_jumps
from .verification import verify


@dataclass(frozen=True)
class Report:
    """A finished step."""

    solution: Solution | Transient
    status: ConvergenceStatus
    is_converged: bool
    steps: list[Step[IndexSet]]
    """All so far. The last has added nothing, as befits a run that ends here."""
    added: IndexSet
    """What the last step adds if the run goes on."""


class Run:
    """The bookkeeping of a run. `observe` gets each finished step, and ends the run by returning true."""

    def __init__(self, stopping: Stopping, observe: Callable[[Report], bool]) -> None:
        self.stopping = stopping
        self._observe = observe
        self._steps: list[Step[IndexSet]] = []
        self._random_distances: list[float] = []
        self._first_that_may_stall = 0
        self._steps_left = stopping.max_steps
        self._clock = time.perf_counter()
        self._limit: str | None = None
        self._notes: list[str] = []
        self._disagreements: list[float] = []
        self._outlook = Outlook()
        self.multilevel = Multilevel(self._outlook, self._notes.append)

    def resume(self, earlier: Sequence[Step[IndexSet]]) -> None:
        """The last of these steps is estimated again, and does not count as a new one."""
        self._steps = list(earlier[:-1])
        self._steps_left += 1
        # They may have estimated another error, such as a goal's.
        self._forget_progress()

    def verified(self, state: State, status: ConvergenceStatus) -> tuple[State, ConvergenceStatus, Solution]:
        """Where true solves disagree, the parametric errors are raised to theirs, now and in all later estimates."""
        if status.unmet or not status.of_std:
            return state, status, state.solution
        try:
            with running(comm=state.level.method.comm):
                solution, found, excess = verify(state, status)
        except (InputError, ConvergenceError) as failure:
            self._limit = f"its true solves failed: {failure}"
            return state, status, state.solution
        if not found.unmet:
            return state, status, solution

        self._notes.append(f"true solves disagree, and leave the run {found.shortfall()}")
        self._disagreements.append(excess)
        self._forget_progress()
        if state.coarse_levels:
            errors = [replace(each.errors, cells=np.empty(0)) for each in found.criteria]
            state = replace(state, coarse_levels=replace(state.coarse_levels, errors=errors))
            if len(self._disagreements) > 1 or (state.has_algebraic_level and excess > LARGEST_CORRECTION):
                self.multilevel.give_up("the estimate on several levels falls short")
                return state, found, solution
        self.stopping = replace(self.stopping, corrections=tuple(each.correction for each in found.criteria))
        return state, found, solution

    def _forget_progress(self) -> None:
        """The steps so far do not tell whether those to come have stalled."""
        self._first_that_may_stall = len(self._steps)
        self._random_distances.clear()

    def needs_step(self, state: State, status: ConvergenceStatus) -> bool:
        """Whether another is to follow."""
        self._steps_left -= 1
        if not status.unmet:
            return False
        self._outlook.observe(state, status)
        if is_closing_in(state, status):
            self._forget_progress()
        if status.furthest.is_met:
            self._random_distances.append(status.unmet[0].distance)
        steps = [*self._steps[self._first_that_may_stall :], _step(state, status, 0.0)]
        self._limit = reason_to_stop(state, status, steps, self._random_distances)
        self._limit = self._limit or lasting_disagreement(self._disagreements)
        if not self._limit and not self._steps_left:
            self._limit = f"max_steps={self.stopping.max_steps} is reached"
        return not self._limit

    def goes_on(
        self, state: State, status: ConvergenceStatus, solution: Solution, refinement: Refinement | None
    ) -> bool:
        """Record and report the step that was last marked. Raises if it is the last, and not converged."""
        comm = state.level.method.comm
        step = _step(state, status, comm.max(time.perf_counter() - self._clock))
        step = replace(step, notes=tuple(self._notes))
        self._notes.clear()
        added = refinement.added if refinement else step.added
        # Ranks repeat each decision, from numbers that they share.
        counts = np.array([step.dofs, len(status.unmet)])
        comm.require_same("the steps of the run", counts, (state.indices | added).codes)
        is_converged = not status.unmet and not self._limit
        stopped = self._observe(Report(solution, status, is_converged, [*self._steps, step], added))
        if is_converged and state.level.method.keeps_mesh:
            warn_of_jumps(state, self.stopping)
        if stopped or is_converged:
            return False
        if refinement is None:
            raise LimitReached(self._limit)
        self._steps.append(replace(step, added=added))
        self._clock = time.perf_counter()
        return True


def _step(state: State, status: ConvergenceStatus, seconds: float) -> Step[IndexSet]:
    primal = state.primal
    contributions = status.furthest.errors
    errors = contributions.errors()
    return Step(
        cells=len(primal.discretisation.mesh.cells),
        indices=len(state.indices),
        detail=len(contributions.detail),
        dofs=state.dofs,
        estimate=errors.total,
        spatial=errors.spatial,
        parametric=errors.parametric,
        tail=errors.tail,
        energy=state.magnitudes.energy if state.coarse_levels else primal.energy,
        added=primal.indices.emptied(),
        iterations=primal.iterations,
        seconds=seconds,
        unknowns=state.unknowns,
        levels=state.sizes,
    )


def adapt(state: State, run: Run) -> None:
    """Go on from a first solve until the run ends. The caller should keep no reference to that state."""
    while True:
        state, status, solution = run.verified(state, check_convergence(state, run.stopping))
        refinement = None
        if run.needs_step(state, status):
            refinement = run.multilevel.refinement(state, status, run.stopping)
            refinement = refinement or single_level_refinement(state, status, run.stopping)
        if not run.goes_on(state, status, solution, refinement) or refinement is None:
            return
        try:
            pending = refinement.prepare()
            # The next solve needs this memory.
            del state, status, solution, refinement
            state = pending.run()
        except TooManyDofs as limit:
            state = run.multilevel.retreat(limit).prepare().run()
