"""The stopping criteria of a run. With `tol` or `rtol` they are:

    In the energy norm      η ≤ max(tol, rtol ‖u‖)
    For each goal Q         η_Q ≤ max(tol, rtol |E[Q]|), in place of the first
    For the std of u        η_random ≤ √rtol ‖u - E[u]‖
    For the std of each Q   η_std ≤ rtol std(Q)

The root in the third is there because the error of a standard deviation is about the square of that in the energy
norm. An *accuracy* a asks the same of each std, and in place of the first two

    For the mean of u       its error in L² ≤ a max(‖std‖, ‖mean - its average‖)
    For each goal Q         η_Q ≤ a max(std(Q), that spread of the mean, or for a flow |E[Q]|)

The spatial errors of the mean and the std of u are then estimated in L² (l2_error.py). They are held in the units of
the parametric errors, which are squared energies. No tolerance is less than what rounding leaves.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._estimators.contributions import ErrorEstimate, goal_std_cells
from .._estimators.densities import ratios
from .._galerkin.solved import Solved
from .criteria import ConvergenceStatus, Criterion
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
_GOAL_SLACK = 2
"""The estimate for a goal's std counts on no errors to cancel, and so overstates them by at least about this factor."""
_FAINTEST_OF_GOAL = 1e-8
"""No std is sought below this share of a goal's mean. A flux that the data gives has no dual energy to refer to."""
_LEAST_GOAL_SPREAD = 0.02
"""A goal that hardly varies is taken to have this share of the std that the energies of u and its dual would allow."""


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
    rounding = _rounding_energy(state.primal)
    main = []
    if stopping.is_accuracy:
        main.append(_mean_criterion(state, primal, stopping, rounding))
    elif not duals:
        main.append(Criterion(primal.contributions(), _tolerance(stopping, state.magnitudes.flow_norm, rounding)))
    of_goals = [_goal_criterion(state, estimates, number, stopping, rounding) for number in range(len(duals))]
    main += of_goals

    of_std = []
    if state.level.method.resolves_randomness and state.primal.discretisation.problem.laws:
        of_std.append(_std_criterion(state, primal, main, stopping, rounding))
        of_std += [_goal_std_criterion(state, estimates, of_mean, stopping, rounding) for of_mean in of_goals]
    criteria = main + of_std
    if stopping.corrections:
        criteria = list(map(Criterion.corrected, criteria, stopping.corrections))
    if state.coarse_levels:
        pairs = zip(criteria, state.coarse_levels.errors, strict=True)
        criteria = [replace(each, errors=replace(coarse, cells=each.errors.cells)) for each, coarse in pairs]
    return ConvergenceStatus(main, of_std, estimates).with_criteria(criteria)


def mean_size(state: State) -> float:
    """What the error of the mean in L² refers to."""
    return max(state.base.sizes_in_l2.std, state.base.sizes_in_l2.spread)


def allowed_in_l2(state: State, error: float) -> float:
    """That error, or what rounding leaves."""
    sizes = state.base.sizes_in_l2
    offset = float(sizes.of_modes[state.indices.zero_position])
    return max(error, _FAINTEST * offset, _NOISE * sizes.largest)


def _mean_criterion(state: State, primal: ErrorEstimate, stopping: Stopping, rounding: float) -> Criterion:
    """The parametric error of the mean is of second order. Beside u, it is about the square of that in the energy."""
    sizes = state.base.sizes_in_l2
    size = mean_size(state)
    offset = float(sizes.of_modes[state.indices.zero_position])
    share = min(size / (offset or math.inf), 1) or 1
    tolerance = max(math.sqrt(stopping.rtol * share) * state.magnitudes.flow_norm, rounding)
    criterion = Criterion(primal.contributions(), tolerance, rtol=stopping.rtol, is_accuracy=True)
    return _in_l2(criterion, state, primal, size, offset)


def _in_l2(criterion: Criterion, state: State, primal: ErrorEstimate, size: float, whole: float) -> Criterion:
    """With the errors in L² of the mesh and of the inputs' expansions. The second is a share of the `whole` moment."""
    if not size:
        return criterion
    base = state.base
    unit = criterion.target / allowed_in_l2(state, criterion.rtol * size)
    errors = replace(criterion.errors, projection=unit * base.primal.expansion_error * whole)
    if not errors.cells.any():
        return replace(criterion, errors=errors)

    of_mean, of_random = base.sizes_in_l2.energy_ratios
    if criterion.mode_weights:
        indices = state.primal.indices
        influences = ratios(2 * base.emphasis.mode_shares * size, base.sizes_in_l2.of_modes)[base.indices.find(indices)]
        parts = state.l2_error(primal).of_std(primal, of_random, influences, criterion.mode_weights(indices))
    else:
        parts = state.l2_error(primal).of_mean(primal, of_mean)
    cells = unit * parts.cells[state.primal.discretisation.mesh.topology.position]
    return replace(criterion, errors=replace(errors, cells=cells), mode_factors=unit * parts.mode_factors)


def _goal_criterion(
    state: State, estimates: list[ErrorEstimate], number: int, stopping: Stopping, rounding: float
) -> Criterion:
    dual = estimates[number + 1]
    size = abs(float(state.magnitudes.means[number]))
    if stopping.is_accuracy:
        sizes = state.base.sizes_in_l2
        size = size if state.level.method.goals[number].is_flow else sizes.spread / math.sqrt(sizes.volume)
        size = max(size, float(state.base.goal_stds[number]))
    errors = state.level.estimator.of_goal(estimates[0], dual)
    tolerance = _tolerance(stopping, size, rounding * dual.solved.energy)
    return Criterion(errors, tolerance, number + 1, rtol=stopping.rtol, is_accuracy=stopping.is_accuracy)


def _std_criterion(
    state: State, primal: ErrorEstimate, main: list[Criterion], stopping: Stopping, rounding: float
) -> Criterion:
    base = state.base
    discretisation = state.primal.discretisation
    rtol = _relative_tolerance(stopping, float(base.goal_stds.max()) if state.duals else state.magnitudes.flow_norm)
    errors = primal.random_part()
    tolerance = _random_tolerance(base.primal, rtol, rounding)
    if all(errors.of_all_indices * each.target > each.errors.of_all_indices * tolerance**2 for each in main):
        # The indices are then chosen for the std above all.
        errors = primal.shared_by_size(errors)
    if stopping.is_accuracy:
        std = base.sizes_in_l2.std
        # Before the first index is added, all of the random part is error.
        tolerance = tolerance if std else max(tolerance, math.sqrt(rtol * errors.total))
        criterion = Criterion(errors, tolerance, mode_weights=base.emphasis.of_modes, rtol=rtol, is_accuracy=True)
        return _in_l2(criterion, state, primal, std, std)
    plain = float(errors.cells.sum())
    cells = errors.cells * base.emphasis.of_cells(discretisation) if plain else errors.cells
    weight = _spatial_weight(discretisation.order, rtol)
    return Criterion(
        replace(errors, cells=weight * cells),
        tolerance,
        spatial_weight=weight,
        mode_weights=base.emphasis.of_modes,
        cell_emphasis=float(cells.sum()) / plain if plain else 1.0,
        rtol=rtol,
    )


def _goal_std_criterion(
    state: State, estimates: list[ErrorEstimate], of_mean: Criterion, stopping: Stopping, rounding: float
) -> Criterion:
    """Its parametric part is that of the mean. What that misses, the true solves find."""
    base = state.base
    number = of_mean.dual - 1
    size = max(float(base.goal_stds[number]), _LEAST_GOAL_SPREAD * _greatest_goal_std(base, number))
    rtol = _relative_tolerance(stopping, size)
    floor = max(_FAINTEST * base.primal.scale, rounding) * base.duals[number].energy
    floor = max(floor, _FAINTEST_OF_GOAL * max(abs(float(state.magnitudes.means[number])), stopping.tol))
    cells = goal_std_cells(estimates[0], estimates[of_mean.dual]) / _GOAL_SLACK
    return Criterion(
        replace(of_mean.errors, cells=cells, projection=0.0),
        max(rtol * size, floor),
        of_mean.dual,
        spatial_weight=1 / _GOAL_SLACK,
        mode_weights=partial(_goal_weights, base, number, size),
        rtol=rtol,
        is_accuracy=stopping.is_accuracy,
    )


def _greatest_goal_std(state: State, number: int) -> float:
    """About what Cauchy and Schwarz allow, since the goal is the energy product of u and its dual."""
    primal = state.primal
    dual = state.duals[number]
    return primal.random_flow_norm * dual.flow_norm + primal.flow_norm * dual.random_flow_norm


def _goal_weights(base: State, number: int, size: float, indices: IndexSet) -> Floats:
    """A change of a mode Q_α changes the std by Q_α / std times as much."""
    return np.asarray(np.abs(base.goal_modes[number, base.indices.find(indices)]) / (size or math.inf))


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
    largest_value = comm.max(float(max(solved.block.max(), -solved.block.min())))
    return float(_NOISE * largest_value * np.sqrt(stiffness))
