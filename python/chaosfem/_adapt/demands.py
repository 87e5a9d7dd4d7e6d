"""What a run asks of a step: an error within the tolerance, for each goal, and a random part that is resolved."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _core
from .._base.types import Floats
from .._estimators.contributions import Contributions, ErrorEstimate
from .._galerkin.solved import Solved
from .level import State
from .method import Stopping

_NOISE = 1e-13
"""The relative noise that rounding leaves in nodal values."""
_FAINTEST = 1e-10
"""Randomness below this share of the solution is not sought. The linear solver's error must be well below it."""
_LOOSEST_RTOL = 0.25
"""However large `tol` is, the standard deviation is found to about this share."""
_L2_SLACK = 2
"""The power of ε overstates an error in L² by about this factor."""


@dataclass(frozen=True)
class Demand:
    errors: Contributions
    tolerance: float
    dual: int = 0
    """The number of the solution whose error multiplies the primal one's. Zero is the primal solution itself."""
    spatial_weight: float = 1.0
    """The factor that the cells' contributions have."""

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
    estimates: list[ErrorEstimate]
    """Of the primal and the dual solutions, on the finest level."""

    @property
    def demands(self) -> list[Demand]:
        return [*self.main, self.random] if self.random else self.main

    @property
    def cross_point(self) -> Floats | None:
        return next((found.cross_point for found in self.estimates if found.cross_point is not None), None)

    @property
    def is_unresolved(self) -> bool:
        return any(found.cells.is_unresolved for found in self.estimates)

    @property
    def furthest(self) -> Demand:
        """The main demand that is furthest from being met. Its estimate is the step's."""
        return max(self.main, key=lambda demand: demand.error / demand.tolerance if demand.tolerance else demand.error)

    @property
    def unmet(self) -> list[Demand]:
        return [demand for demand in self.demands if not demand.is_met]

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


def check_convergence(state: State, stopping: Stopping) -> Verdict:
    solutions = [state.primal, *state.duals]
    if state.below:
        return judge(state, [state.level.complementary.spatial_estimate(solved) for solved in solutions], stopping)
    method = state.level.method
    detail = method.detail(state.primal) if method.detail else None
    return judge(state, state.level.estimator.estimate(solutions, detail), stopping)


def judge(state: State, estimates: list[ErrorEstimate], stopping: Stopping) -> Verdict:
    """Hold the errors of the finest level, and those of the levels below, against the tolerances."""
    primal, *duals = estimates
    sizes = state.sizes
    rounding = _rounding_energy(state.primal)
    demands = [] if duals else [Demand(primal.contributions(), _tolerance(stopping, sizes.flow, rounding))]
    for number, dual in enumerate(duals):
        tolerance = _tolerance(stopping, abs(float(sizes.means[number])), rounding * dual.solved.energy)
        demands.append(Demand(state.level.estimator.of_goal(primal, dual), tolerance, number + 1))

    main_count = len(demands)
    if state.level.method.resolves_randomness and state.primal.discretisation.problem.laws:
        spread = float(state.base.goal_statistics[1].max()) if duals else sizes.flow
        rtol = _relative_tolerance(stopping, spread)
        errors = primal.random_part()
        weight = _spatial_weight(state.primal.discretisation.order, rtol)
        tolerance = _random_tolerance(state.base.primal, rtol, rounding)
        demands.append(Demand(replace(errors, cells=weight * errors.cells), tolerance, spatial_weight=weight))
    if state.below:
        pairs = zip(demands, state.below.errors, strict=True)
        demands = [replace(demand, errors=replace(below, cells=demand.errors.cells)) for demand, below in pairs]
    return Verdict(demands[:main_count], next(iter(demands[main_count:]), None), estimates)


def _tolerance(stopping: Stopping, size: float, rounding: float) -> float:
    """The looser of the two tolerances, and never less than rounding leaves."""
    return max(stopping.tol, stopping.rtol * size, rounding)


def _relative_tolerance(stopping: Stopping, spread: float) -> float:
    """For the standard deviation. `tol` counts relative to the energy norm, or to a goal's own deviation."""
    if not stopping.tol:
        return stopping.rtol
    return max(stopping.rtol, min(stopping.tol / spread, _LOOSEST_RTOL) if spread else _LOOSEST_RTOL)


def _random_tolerance(solved: Solved, rtol: float, rounding: float) -> float:
    """The error of a standard deviation is about the square of that of u - E[u] in the energy norm."""
    return max(math.sqrt(rtol) * solved.random_flow, _FAINTEST * solved.scale, rounding)


def _spatial_weight(order: int, rtol: float) -> float:
    """A spatial error ε in the energy norm is about ε^(1 + 1 / order) in L², which is more than ε² at order 2."""
    if order == 1 or not rtol:
        return 1.0
    return float(max(rtol / (_L2_SLACK * rtol) ** (4 / 3), 1))


def _rounding_energy(solved: Solved) -> float:
    """About the energy norm of noise in every nodal value."""
    discretisation = solved.discretisation
    dim = discretisation.mesh.dim
    cells = len(discretisation.mesh.cells)
    comm = discretisation.comm
    cell_size = (comm.sum(float(discretisation.rule.measures.sum())) / cells) ** (1 / dim)
    least_coefficient = comm.min(float(discretisation.coefficient.mean[:: _core.BATCH_SIZE].min()))
    stiffness = least_coefficient * cells * cell_size ** (dim - 2)
    return float(_NOISE * comm.max(float(np.abs(solved.mean_mode).max())) * np.sqrt(stiffness))
