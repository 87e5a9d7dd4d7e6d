"""The adaptive loop, and the record of its steps.

    solve                                                   starts.py
    repeat:
        estimate, and compare with the tolerances           convergence.py
        stop if they are met, or are out of reach           stop_reasons.py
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

from .._chaos.indices import IndexSet
from .convergence import ConvergenceStatus, check_convergence
from .history import Step
from .level import State
from .method import LimitReached, Stopping
from .multilevel import Multilevel
from .refinement import Refinement, single_level_refinement
from .stop_reasons import is_closing_in, reason_to_stop, warn_of_jumps


@dataclass(frozen=True)
class Report:
    """A finished step."""

    state: State
    status: ConvergenceStatus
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

    def resume(self, earlier: Sequence[Step[IndexSet]]) -> None:
        """The last of these steps is estimated again, and does not count as a new one."""
        self._steps = list(earlier[:-1])
        self._steps_left += 1

    def needs_step(self, state: State, status: ConvergenceStatus) -> bool:
        """Whether another is to follow."""
        self._steps_left -= 1
        if not status.unmet:
            return False
        if is_closing_in(state, status):
            self._first_that_may_stall = len(self._steps)
            self._random_distances.clear()
        if status.furthest.is_met:
            self._random_distances.append(status.unmet[0].distance)
        steps = [*self._steps[self._first_that_may_stall :], _step(state, status, 0.0)]
        self._limit = reason_to_stop(state, status, steps, self._random_distances)
        if not self._limit and not self._steps_left:
            self._limit = f"max_steps={self.stopping.max_steps} is reached"
        return not self._limit

    def goes_on(self, state: State, status: ConvergenceStatus, refinement: Refinement | None) -> bool:
        """Record and report the step that was last marked. Raises if it is the last, and not converged."""
        comm = state.level.method.comm
        step = _step(state, status, comm.max(time.perf_counter() - self._clock))
        added = refinement.added if refinement else step.added
        # Ranks repeat each decision, from numbers that they share.
        counts = np.array([step.dofs, len(status.unmet)])
        comm.require_same("the steps of the run", counts, (state.indices | added).codes)
        stopped = self._observe(Report(state, status, [*self._steps, step], added))
        if not status.unmet and state.level.method.keeps_mesh:
            warn_of_jumps(state, self.stopping)
        if stopped or not status.unmet:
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
    )


def adapt(state: State, run: Run) -> None:
    """Go on from a first solve until the run ends. The caller should keep no reference to that state."""
    multilevel = Multilevel(run.stopping)
    while True:
        status = check_convergence(state, run.stopping)
        refinement = None
        if run.needs_step(state, status):
            refinement = multilevel.refinement(state, status) or single_level_refinement(state, status, run.stopping)
        if not run.goes_on(state, status, refinement) or refinement is None:
            return
        pending = refinement.prepare()
        # The next solve needs this memory.
        del state, status, refinement
        state = pending.run()
