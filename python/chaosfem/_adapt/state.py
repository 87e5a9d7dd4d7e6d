"""The state of the adaptive loop: a solved discrete problem, and the way to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.checks import point_text
from .._base.errors import InputError, warn
from .._base.runtime import to_block
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._estimators.contributions import Contributions
from .._estimators.estimate import Estimator
from .._estimators.goal import goal_contributions
from .._galerkin.discretisation import PAPERS_FINE_CELLS, Discretisation, least_degree, require_room
from .._galerkin.forcing import Forcing
from .._galerkin.problem import Diffusion
from .._galerkin.system import Solved, System
from .._results.fluxes import boundary_fluxes
from .._results.quantities import Quantity
from .._results.solution import Solution
from .marking import Marks
from .strategy import Strategy

# An error of the linear solver reaches a goal at first order; the dual solution only weights indicators.
_GOAL_RTOL, _DUAL_RTOL = 1e-9, 1e-5


class LimitReached(Exception):
    """The next step would pass a limit; the message says which."""


@dataclass(frozen=True)
class Settings:
    strategy: Strategy
    goal: Quantity | None

    def solver_rtol(self, relative_error: float) -> float:
        return self.strategy._solver_rtol(relative_error) if self.goal is None else _GOAL_RTOL


class Level:
    """All that lasts for as long as the mesh does."""

    def __init__(self, problem: Diffusion, order: int, modes: int, settings: Settings) -> None:
        strategy = settings.strategy
        mesh, as_in_paper = problem.mesh, strategy.marking == "paper"
        degree = least_degree(mesh, order, PAPERS_FINE_CELLS) if as_in_paper else least_degree(mesh, order)
        require_room(problem.mesh, order, modes, degree, blocks=16)
        self.settings, self.discretisation = settings, Discretisation(problem, order, degree)
        self.forcing = Forcing(self.discretisation, problem._data)
        self.dual_forcing = (
            None if settings.goal is None else Forcing(self.discretisation, settings.goal._dual_data(problem))
        )
        self.estimator = Estimator(
            self.discretisation, strategy.form, strategy.as_published, strategy.refinement != "none"
        )

    def solve(self, indices: IndexSet, rtol: float, start: Floats | None = None) -> State:
        rtol = self._tightened(rtol, indices)
        system = System(self.discretisation, indices, rtol=rtol)
        return State(self, system.solve(self.forcing, rtol, start), self._dual(system))

    def _dual(self, system: System) -> Solved | None:
        return (
            None
            if self.dual_forcing is None
            else system.solve(self.dual_forcing, self._tightened(_DUAL_RTOL, system.indices))
        )

    def _tightened(self, rtol: float, indices: IndexSet) -> float:
        """Where T strays far, the solver's error shows much magnified outside P, as if it were parametric."""
        extent = self.discretisation.coefficient.log_extent(indices, in_space=False)
        return max(rtol * math.exp(min(3 - extent, 0) / 2), 1e-13)

    def resume(self, solution: Solution, is_step: bool) -> State:
        """A step of an earlier run is taken over as it is, so that the resumed run repeats the unbroken one."""
        block, indices = self.discretisation.space.to_block(solution.modes), solution.indices
        if not is_step:
            return self.solve(indices, _GOAL_RTOL, block)
        primal = Solved(self.forcing, indices, block, solution.energy, solution.iterations)
        if self.dual_forcing is None:
            return State(self, primal, None)
        system = System(self.discretisation, indices, rtol=self._tightened(_GOAL_RTOL, indices))
        return State(self, primal, self._dual(system))

    def warn_of_jumps(self) -> None:
        if self.forcing.jump is not None and self.settings.goal is None and self.settings.strategy.refinement != "none":
            warn(
                f"the Dirichlet values jump at {point_text(self.forcing.jump)}, so the exact solution has infinite "
                "energy and the estimate cannot fall to zero. Make the values continuous, or adapt for a goal"
            )


@dataclass(frozen=True)
class State:
    level: Level
    primal: Solved
    dual: Solved | None

    @cached_property
    def solution(self) -> Solution:
        return Solution._of(self.primal)

    @cached_property
    def errors(self) -> Contributions:
        estimator, detail = self.level.estimator, self.level.settings.strategy._detail(self.primal)
        if self.dual is None:
            return estimator.contributions(self.primal, detail)
        return goal_contributions(estimator, self.primal, self.dual, detail)

    @property
    def dofs(self) -> int:
        return self.primal.discretisation.space.nodes.count * len(self.primal.indices)

    def keep_fluxes(self) -> None:
        """Compute them while the discretisation is at hand."""
        if "_fluxes" not in vars(self.solution):
            self.solution._fluxes = boundary_fluxes(self.primal)

    def tolerance(self, tol: float | None, rtol: float | None) -> float:
        """The looser of the two, and never less than rounding leaves."""
        goal, made = self.level.settings.goal, self.primal.discretisation
        size = self.primal.scale if goal is None else abs(goal._mean(self.primal, self.solution))
        cell_size = (made.rule.measures.sum() / len(made.mesh.cells)) ** (1 / made.mesh.dim)
        stiffness = (
            made.coefficient.mean[:: _core.BATCH_SIZE].min() * len(made.mesh.cells) * cell_size ** (made.mesh.dim - 2)
        )
        rounding = 1e-13 * np.abs(self.primal.block[:, self.primal.indices._zero_position]).max() * np.sqrt(stiffness)
        return float(max(tol or 0, (rtol or 0) * size, rounding * (1 if self.dual is None else self.dual.energy)))

    def plan(self, marks: Marks, max_dofs: int) -> NextStep:
        """Refine, and carry the solution over as the next solve's start."""
        made, old = self.primal.discretisation, self.primal
        if not marks.refine and not marks.added:
            raise LimitReached("neither the mesh nor the index set can reduce it further")
        indices, level, block = old.indices | marks.added, self.level, old.block
        try:
            mesh, parent_cells = made.mesh._refine(marks.times) if marks.refine else (made.mesh, None)
            if (dofs := mesh._topology.nodes(made.order).count * len(indices)) > max_dofs:
                raise LimitReached(f"the next step has {dofs:,} unknowns, above max_dofs={max_dofs:,}")
            require_room(mesh, made.order, len(indices), made.degree, blocks=16)
        except InputError as error:
            raise LimitReached(str(error)) from None
        if parent_cells is not None:
            level = Level(made.problem._on(mesh), made.order, len(indices), level.settings)
            block = level.discretisation.space.interpolate(made.space, block, parent_cells)
        start = to_block(block, len(indices))
        expected = (self.errors.total * marks.remaining) ** 0.5 / (old.scale or 1)
        return NextStep(level, indices, level.settings.solver_rtol(expected), start)


@dataclass(frozen=True)
class NextStep:
    level: Level
    indices: IndexSet
    rtol: float
    start: Floats | None = None

    def solve(self) -> State:
        return self.level.solve(self.indices, self.rtol, self.start)
