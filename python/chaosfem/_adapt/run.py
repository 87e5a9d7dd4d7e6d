"""The bookkeeping of an adaptive run: its steps, their times, and when it ends."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from .._chaos.indices import IndexSet
from .._estimators.contributions import Contributions
from .history import Step
from .level import State
from .marking import Marks
from .method import LimitReached, Stopping
from .tolerance import tolerance


@dataclass(frozen=True)
class Report:
    """A finished step."""

    state: State
    errors: Contributions
    tolerance: float
    converged: bool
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
        self._steps_left = stopping.max_steps
        self._clock = time.perf_counter()
        self._tolerance = 0.0

    def resume(self, earlier: Sequence[Step[IndexSet]]) -> None:
        """The last of these steps is estimated again, and does not count as a new one."""
        self._steps = list(earlier[:-1])
        self._steps_left += 1

    def mark(self, state: State, errors: Contributions) -> Marks | None:
        """None if no step is to follow."""
        self._tolerance = tolerance(state, self.stopping)
        self._steps_left -= 1
        if errors.errors().total <= self._tolerance or not self._steps_left:
            return None
        method = state.level.method
        local = method.bisects and state.primal.discretisation.mesh.kind.is_simplex
        return method.marking.mark(state.primal, errors, local, target=self._tolerance ** (1 / errors.power))

    def goes_on(self, state: State, errors: Contributions, marks: Marks | None) -> bool:
        """Record and report the step that was last marked. Raises if it is the last allowed, and not converged."""
        step = _step(state, errors, time.perf_counter() - self._clock)
        converged = step.estimate <= self._tolerance
        added = marks.added if marks else step.added
        stopped = self._observe(Report(state, errors, self._tolerance, converged, [*self._steps, step], added))
        if stopped or converged:
            return False
        if marks is None:
            raise LimitReached(f"max_steps={self.stopping.max_steps} is reached")
        self._steps.append(replace(step, added=added))
        self._clock = time.perf_counter()
        return True


def _step(state: State, contributions: Contributions, seconds: float) -> Step[IndexSet]:
    primal = state.primal
    errors = contributions.errors()
    return Step(
        cells=len(primal.discretisation.mesh.cells),
        indices=len(primal.indices),
        detail=len(contributions.detail),
        dofs=state.dofs,
        estimate=errors.total,
        spatial=errors.spatial,
        parametric=errors.parametric,
        tail=errors.tail,
        energy=primal.energy,
        added=primal.indices.emptied(),
        iterations=primal.iterations,
        seconds=seconds,
    )
