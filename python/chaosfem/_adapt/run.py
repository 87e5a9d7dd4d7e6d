"""The bookkeeping of an adaptive run: its steps, their times, and when it ends."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._chaos.indices import IndexSet
from .demands import Verdict
from .history import Step
from .level import State
from .method import LimitReached, Stopping
from .moves import Move
from .obstacles import is_closing_in, obstacle, warn_of_jumps


@dataclass(frozen=True)
class Report:
    """A finished step."""

    state: State
    verdict: Verdict
    steps: list[Step[IndexSet]]
    """All so far. The last has added nothing, as befits a run that ends here."""
    added: IndexSet
    """What the last step adds if the run goes on."""


class Run:
    """`observe` gets each finished step, and ends the run by returning true."""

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

    def needs_step(self, state: State, verdict: Verdict) -> bool:
        """Whether another is to follow."""
        self._steps_left -= 1
        if not verdict.unmet:
            return False
        if is_closing_in(state, verdict):
            self._first_that_may_stall = len(self._steps)
            self._random_distances.clear()
        if verdict.furthest.is_met:
            self._random_distances.append(verdict.unmet[0].distance)
        steps = [*self._steps[self._first_that_may_stall :], _step(state, verdict, 0.0)]
        self._limit = obstacle(state, verdict, steps, self._random_distances)
        if not self._limit and not self._steps_left:
            self._limit = f"max_steps={self.stopping.max_steps} is reached"
        return not self._limit

    def goes_on(self, state: State, verdict: Verdict, move: Move | None) -> bool:
        """Record and report the step that was last marked. Raises if it is the last, and not converged."""
        comm = state.level.method.comm
        step = _step(state, verdict, comm.max(time.perf_counter() - self._clock))
        added = move.added if move else step.added
        # Ranks repeat each decision, from numbers that they share.
        comm.require_same(
            "the steps of the run", np.array([step.dofs, len(verdict.unmet)]), (state.indices | added).codes
        )
        stopped = self._observe(Report(state, verdict, [*self._steps, step], added))
        if not verdict.unmet and state.level.method.keeps_mesh:
            warn_of_jumps(state, self.stopping)
        if stopped or not verdict.unmet:
            return False
        if move is None:
            raise LimitReached(self._limit)
        self._steps.append(replace(step, added=added))
        self._clock = time.perf_counter()
        return True


def _step(state: State, verdict: Verdict, seconds: float) -> Step[IndexSet]:
    primal = state.primal
    contributions = verdict.furthest.errors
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
        energy=state.sizes.energy if state.below else primal.energy,
        added=primal.indices.emptied(),
        iterations=primal.iterations,
        seconds=seconds,
        unknowns=state.unknowns,
    )
