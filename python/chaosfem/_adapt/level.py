"""Solves and estimates on one mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.degrees import require_room
from .._galerkin.discretisation import discretise
from .._galerkin.forcing import Forcing
from .._galerkin.solved import Solved
from .._galerkin.system import System
from .._results.solution import Solution
from .._terms.problem import Problem
from .marking import TIGHTEST_RTOL
from .method import Method

BLOCKS_PER_STEP = 16
"""About so many vectors are held during a step, with those of the estimators."""
GOAL_RTOL = 1e-9
"""The linear solver's error reaches a goal at first order, so it must be small."""
_DUAL_RTOL = 1e-5
"""A dual solution only weights indicators, and its error counts in its own estimate."""
_HARMLESS_LOG_EXTENT = 3
"""While log T strays no further than this from its mean, the solver's error is hardly magnified."""


class Level:
    """All that lasts for as long as the mesh does."""

    def __init__(self, problem: Problem, order: int, modes: int, method: Method) -> None:
        degree = method.marking.quadrature_degree(problem.mesh, order)
        require_room(problem.mesh, order, modes, degree, BLOCKS_PER_STEP)
        self.method = method
        self.discretisation = discretise(problem, order, degree)
        self.forcing = Forcing(self.discretisation, problem.terms)
        self.dual_forcings = [Forcing(self.discretisation, goal.dual_terms(problem)) for goal in method.goals]
        self.estimator = method.recipe.on(self.discretisation)
        for goal, forcing in zip(method.goals, self.dual_forcings, strict=True):
            self.estimator.admit(goal, forcing)

    def solver_rtol(self, relative_error: float) -> float:
        """For a solve whose discretisation error is expected to be this."""
        rtol = self.method.marking.solver_rtol(relative_error)
        return min(rtol, GOAL_RTOL) if self.method.goals else rtol

    def solve(self, indices: IndexSet, rtol: float, start: Floats | None = None) -> State:
        rtol = self._tightened(rtol, indices)
        system = System(self.discretisation, indices, rtol=rtol)
        return State(self, system.solve(self.forcing, rtol, start), self._duals(system))

    def adopt(self, solution: Solution) -> State:
        """Take a solution as it is."""
        block = self.discretisation.space.to_block(solution.modes)
        primal = Solved(self.forcing, solution.indices, block, solution.record.energy, solution.record.iterations)
        if not self.dual_forcings:
            return State(self, primal, [])
        system = System(self.discretisation, solution.indices, rtol=self._tightened(GOAL_RTOL, solution.indices))
        return State(self, primal, self._duals(system))

    def _duals(self, system: System) -> list[Solved]:
        return [system.solve(forcing, self._tightened(_DUAL_RTOL, system.indices)) for forcing in self.dual_forcings]

    def _tightened(self, rtol: float, indices: IndexSet) -> float:
        """Where T strays far, the solver's error shows magnified on other indices, as if it were parametric."""
        extent = self.discretisation.coefficient.log_extent(indices, in_space=False)
        excess = max(extent - _HARMLESS_LOG_EXTENT, 0)
        return max(rtol * math.exp(-excess / 2), TIGHTEST_RTOL)


@dataclass(frozen=True)
class State:
    """The solutions of one step."""

    level: Level
    primal: Solved
    duals: list[Solved]

    @cached_property
    def solution(self) -> Solution:
        return Solution.of(self.primal)

    @property
    def dofs(self) -> int:
        return self.primal.layout.rows * len(self.primal.indices)
