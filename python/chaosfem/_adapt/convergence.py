"""The stopping criteria of a run, and the convergence status of a step.

    In the energy norm      η ≤ max(tol, rtol ‖u‖)
    For each goal Q         η_Q ≤ max(tol, rtol |E[Q]|), in place of the first
    For the random part     η_random ≤ √rtol ‖u - E[u]‖

The root in the last is there because the error of a standard deviation is about the square of that in the energy
norm. No tolerance is less than what rounding leaves.
"""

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
"""The relative noise that rounding leaves in nodal values. It is a typical size, where `ROUNDING` is a safe limit."""
_FAINTEST = 1e-10
"""Randomness below this share of the solution is not sought. The linear solver's error must be well below it."""
_LOOSEST_RTOL = 0.25
"""However large `tol` is, the standard deviation is found to about this share."""
_L2_SLACK = 2
"""The power of ε overstates an error in L² by about this factor."""


@dataclass(frozen=True)
class Criterion:
    """A stopping criterion: an estimated error, and the tolerance that it must meet."""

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
        if not self.tolerance:
            return math.inf
        return float((self.error / self.tolerance) ** (0.5 / self.errors.power))

    @property
    def target(self) -> float:
        """The tolerance, as a sum of contributions."""
        return float(self.tolerance ** (1 / self.errors.power))


@dataclass(frozen=True)
class ConvergenceStatus:
    """All stopping criteria at one step."""

    main: list[Criterion]
    """On the energy error, or on each goal."""
    random: Criterion | None
    """On the energy error of u - E[u]."""
    estimates: list[ErrorEstimate]
    """Of the primal and the dual solutions, on the finest level."""

    @property
    def criteria(self) -> list[Criterion]:
        return [*self.main, self.random] if self.random else self.main

    @property
    def cross_point(self) -> Floats | None:
        return next((found.cross_point for found in self.estimates if found.cross_point is not None), None)

    @property
    def is_unresolved(self) -> bool:
        return any(found.cells.is_unresolved for found in self.estimates)

    @property
    def furthest(self) -> Criterion:
        """The main criterion that is furthest from being met. Its estimate is the step's."""
        return max(self.main, key=lambda criterion: criterion.error / (criterion.tolerance or 1))

    @property
    def unmet(self) -> list[Criterion]:
        return [criterion for criterion in self.criteria if not criterion.is_met]

    @property
    def urgent(self) -> list[Criterion]:
        """Those to mark for. The random part can wait while it is ahead, since it gains from the others' steps."""
        main = [criterion for criterion in self.main if not criterion.is_met]
        if not self.random or self.random.is_met:
            return main
        is_ahead = any(criterion.distance > self.random.distance for criterion in main)
        return main if is_ahead else [*main, self.random]

    def shortfall(self) -> str:
        if self.random and self.furthest.is_met:
            random = self.random
            return f"with an error of {random.error:.3e} in the random part, above its tolerance {random.tolerance:.3e}"
        return f"at the estimate {self.furthest.error:.3e}, above the tolerance {self.furthest.tolerance:.3e}"


def check_convergence(state: State, stopping: Stopping) -> ConvergenceStatus:
    """Estimate the errors of a state, and compare them with the tolerances."""
    solutions = [state.primal, *state.duals]
    if state.coarse_levels:
        estimates = [state.level.complementary.spatial_estimate(solved) for solved in solutions]
        return status_from(state, estimates, stopping)
    method = state.level.method
    detail = method.detail(state.primal) if method.detail else None
    return status_from(state, state.level.estimator.estimate(solutions, detail), stopping)


def status_from(state: State, estimates: list[ErrorEstimate], stopping: Stopping) -> ConvergenceStatus:
    """Compare these estimates on the finest level, plus the errors of the coarse levels, with the tolerances."""
    primal, *duals = estimates
    magnitudes = state.magnitudes
    rounding = _rounding_energy(state.primal)
    criteria = (
        [] if duals else [Criterion(primal.contributions(), _tolerance(stopping, magnitudes.flow_norm, rounding))]
    )
    for number, dual in enumerate(duals):
        tolerance = _tolerance(stopping, abs(float(magnitudes.means[number])), rounding * dual.solved.energy)
        criteria.append(Criterion(state.level.estimator.of_goal(primal, dual), tolerance, number + 1))

    main_count = len(criteria)
    if state.level.method.resolves_randomness and state.primal.discretisation.problem.laws:
        spread = float(state.base.goal_statistics[1].max()) if duals else magnitudes.flow_norm
        rtol = _relative_tolerance(stopping, spread)
        errors = primal.random_part()
        weight = _spatial_weight(state.primal.discretisation.order, rtol)
        tolerance = _random_tolerance(state.base.primal, rtol, rounding)
        criteria.append(Criterion(replace(errors, cells=weight * errors.cells), tolerance, spatial_weight=weight))
    if state.coarse_levels:
        pairs = zip(criteria, state.coarse_levels.errors, strict=True)
        criteria = [replace(each, errors=replace(coarse, cells=each.errors.cells)) for each, coarse in pairs]
    random = criteria[main_count] if len(criteria) > main_count else None
    return ConvergenceStatus(criteria[:main_count], random, estimates)


def _tolerance(stopping: Stopping, size: float, rounding: float) -> float:
    """The looser of the two tolerances, and never less than rounding leaves."""
    return max(stopping.tol, stopping.rtol * size, rounding)


def _relative_tolerance(stopping: Stopping, spread: float) -> float:
    """For the standard deviation. `tol` counts relative to the energy norm, or to a goal's own deviation."""
    if not stopping.tol:
        return stopping.rtol
    from_tol = stopping.tol / spread if spread else math.inf
    return max(stopping.rtol, min(from_tol, _LOOSEST_RTOL))


def _random_tolerance(solved: Solved, rtol: float, rounding: float) -> float:
    """The error of a standard deviation is about the square of that of u - E[u] in the energy norm."""
    return max(math.sqrt(rtol) * solved.random_flow_norm, _FAINTEST * solved.scale, rounding)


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
    largest_value = comm.max(float(np.abs(solved.mean_mode).max()))
    return float(_NOISE * largest_value * np.sqrt(stiffness))
