"""What a run asks of a step: an error within the tolerance, for each goal, and a random part that is resolved."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.types import Floats
from .._estimators.contributions import Assessment, Contributions
from .._galerkin.solved import Solved
from .level import State
from .method import Stopping

_NOISE = 1e-13
"""The relative noise that rounding leaves in nodal values."""
_FAINTEST = 1e-10
"""Randomness below this share of the solution is not sought. The linear solver's error must be well below it."""
_LOOSEST_RTOL = 0.25
"""However large `tol` is, the standard deviation is found to about this share."""


@dataclass(frozen=True)
class Demand:
    errors: Contributions
    tolerance: float

    @cached_property
    def error(self) -> float:
        return self.errors.errors().total

    @property
    def is_met(self) -> bool:
        return self.error <= self.tolerance

    @property
    def distance(self) -> float:
        """By how much an energy error has yet to fall. A goal's error falls like the square of that."""
        return float((self.error / self.tolerance) ** (0.5 / self.errors.power)) if self.tolerance else math.inf

    @property
    def target(self) -> float:
        """The tolerance, as a sum of contributions."""
        return float(self.tolerance ** (1 / self.errors.power))


@dataclass(frozen=True)
class Verdict:
    main: list[Demand]
    """On the energy error, or on each goal."""
    random: Demand | None
    """On the energy error of u - E[u]."""
    cross_point: Floats | None

    @property
    def furthest(self) -> Demand:
        """The main demand that is furthest from being met. Its estimate is the step's."""
        return max(self.main, key=lambda demand: demand.error / demand.tolerance if demand.tolerance else demand.error)

    @property
    def unmet(self) -> list[Demand]:
        return [demand for demand in (*self.main, self.random) if demand and not demand.is_met]

    @property
    def urgent(self) -> list[Demand]:
        """Those to mark for. The random part can wait while it is ahead, since it gains from the others' steps."""
        main = [demand for demand in self.main if not demand.is_met]
        if not self.random or self.random.is_met or any(demand.distance > self.random.distance for demand in main):
            return main
        return [*main, self.random]

    def shortfall(self) -> str:
        if self.random and self.furthest.is_met:
            random = self.random
            return f"with an error of {random.error:.3e} in the random part, above its tolerance {random.tolerance:.3e}"
        return f"at the estimate {self.furthest.error:.3e}, above the tolerance {self.furthest.tolerance:.3e}"


def estimate(state: State, stopping: Stopping) -> Verdict:
    method = state.level.method
    estimator = state.level.estimator
    detail = method.detail(state.primal) if method.detail else None
    primal, *duals = estimator.assess([state.primal, *state.duals], detail)
    rounding = _rounding_energy(state.primal)

    main = [] if duals else [Demand(primal.contributions(), _tolerance(stopping, state.primal.flow, rounding))]
    spreads = [] if duals else [state.primal.flow]
    for goal, dual in zip(method.goals, duals, strict=True):
        size, spread = goal.rough_statistics(state.primal, state.solution)
        tolerance = _tolerance(stopping, abs(size), rounding * dual.solved.energy)
        main.append(Demand(estimator.of_goal(primal, dual), tolerance))
        spreads.append(spread)

    is_random = method.resolves_randomness and state.primal.discretisation.problem.laws
    random = _random_demand(primal, _relative_tolerance(stopping, max(spreads)), rounding) if is_random else None
    crossings = [found.cross_point for found in (primal, *duals) if found.cross_point is not None]
    return Verdict(main, random, crossings[0] if crossings else None)


def _tolerance(stopping: Stopping, size: float, rounding: float) -> float:
    """The looser of the two tolerances, and never less than rounding leaves."""
    return max(stopping.tol, stopping.rtol * size, rounding)


def _relative_tolerance(stopping: Stopping, spread: float) -> float:
    """For the standard deviation. `tol` counts relative to the energy norm, or to a goal's own deviation."""
    if not stopping.tol:
        return stopping.rtol
    return max(stopping.rtol, min(stopping.tol / spread, _LOOSEST_RTOL) if spread else _LOOSEST_RTOL)


def _random_demand(primal: Assessment, rtol: float, rounding: float) -> Demand:
    """The error of a standard deviation is about the square of that of u - E[u] in the energy norm."""
    solved = primal.solved
    tolerance = max(math.sqrt(rtol) * solved.random_flow, _FAINTEST * solved.scale, rounding)
    return Demand(primal.random_part(), tolerance)


def _rounding_energy(solved: Solved) -> float:
    """About the energy norm of noise in every nodal value."""
    discretisation = solved.discretisation
    dim = discretisation.mesh.dim
    cells = len(discretisation.mesh.cells)
    cell_size = (discretisation.rule.measures.sum() / cells) ** (1 / dim)
    least_coefficient = discretisation.coefficient.mean[:: _core.BATCH_SIZE].min()
    stiffness = least_coefficient * cells * cell_size ** (dim - 2)
    return float(_NOISE * np.abs(solved.mean_mode).max() * np.sqrt(stiffness))
