"""The check of a run's end by a few true solves. They rest on no estimate and on no algebraic level.

They take the finest mesh on which the run can afford them. On a coarser one they check the solution as it was there,
with the same indices. What finer meshes add is a spatial error, which no true solve sees on the finest mesh either.

With the error e_j in draw j, and the draws' weights w_j, they measure

    the squared energy error    Σ w_j e_j · A e_j
    the error of a std σ        √(σ² + Σ w_j e_j²) - σ  +  Σ w_j (u_j - E[u]) e_j / σ.

In the second, e is taken less its mean. Its last term is nothing for a projection, and its scatter is large. So only
what exceeds that scatter counts. For u itself the error of σ is taken in L², and for a goal at its one value.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.errors import ConvergenceError, InputError
from .._base.types import Floats
from .._chaos.importance import weighted_draws
from .._chaos.indices import IndexSet
from .._fields.draws import LANES
from .._galerkin.discretisation import Discretisation, discretise
from .._results.chaos import evaluate
from .._results.solution import Solution
from .._results.true_solves import TrueSolves, solve_truly
from .._results.values import RandomValues
from .convergence import allowed_in_l2, mean_size
from .criteria import ConvergenceStatus, Criterion
from .level import Passed, State

_MOST_BATCHES = 4
_MODES_PER_BATCH = 40
_FREE_NODES = 40_000
"""A run can afford a batch for every so many values that it holds per node, and batches on so many nodes."""

_MARGIN = 1.2
_STD_MARGIN = 1.5
"""The true solves disagree if they put a criterion so many times above its target. Less is mostly their scatter.
The second holds for a std beside an `rtol`, which promises less of it."""
_SIGNIFICANT = 2
"""So many standard errors are taken off a measurement before it overrules an estimate that is made on the mesh."""
_SIGNIFICANT_FOR_ACCURACY = 4
"""The same for an accuracy a. The scatter is then about √a, and far above a, so a chance excess would be large."""
_LARGEST_STEP = 8
"""A disagreement asks the parametric error to fall by at most this factor, in squares, before the next check."""
_STEADY_GOAL_SHARE = 0.05
"""The target of a goal's std has a floor. It holds for true solves too, if they vary by less than this share of it."""


class Verdict(NamedTuple):
    solution: Solution
    """With the true solves."""
    status: ConvergenceStatus
    """Where they disagree, it has their errors in place of the estimated ones."""
    excess: float
    """The greatest ratio of a measured error to its target, as contributions."""


class _Checked(NamedTuple):
    """A solution on the mesh of its true solves, with their errors and its own values as (nodes, draws)."""

    solution: Solution
    volumes: Floats
    errors: Floats
    values: Floats
    weights: Floats


def verify(state: State, status: ConvergenceStatus) -> Verdict:
    """For a state whose estimates meet the tolerances."""
    solution = state.solution
    discretisation = state.level.discretisation
    passed = state.coarse_levels.passed if state.coarse_levels and not _batches(state, state.level.nodes) else ()
    if passed := from_affordable(state, passed):
        solution = passed[0].solution
        discretisation = discretise(solution.problem(), solution.order, solution.record.quadrature)
    true_solves, energies, values = _true_solves(state, status, solution, discretisation)
    volumes = _node_volumes(discretisation)
    checked = _Checked(solution, volumes, true_solves.errors.expanded(), values, true_solves.weights)
    if passed:
        true_solves = true_solves.prolonged([each.prolongation for each in passed], state.solution.mesh)
    solution = state.solution.with_true_solves(true_solves)
    terms = true_solves.weights * energies
    energy = float(terms.sum())
    scatter = 0.0 if state.has_algebraic_level else math.hypot(*(terms - terms.mean()))

    # The mean of a goal is far more accurate than a few draws.
    measured = [0.0 if each.dual else energy - _SIGNIFICANT * scatter for each in status.main]
    if status.main[0].is_accuracy:
        measured[0] = _field_mean_error(state, checked, status.main[0])
    measured.append(_field_std_error(state, checked, energy, status.of_std[0].is_accuracy))
    measured += [_goal_std_error(state, solution, criterion) for criterion in status.of_std[1:]]
    criteria = list(map(_judged, status.criteria, measured))
    excesses = [error / each.target for error, each in zip(measured, criteria, strict=True) if each.target]
    return Verdict(solution, status.with_criteria(criteria), max(excesses, default=0.0))


def _batches(state: State, nodes: int) -> int:
    """How many the run can afford on a mesh with so many nodes."""
    return min(max(state.unknowns // _MODES_PER_BATCH, _FREE_NODES) // nodes, _MOST_BATCHES)


def from_affordable(state: State, passed: tuple[Passed, ...]) -> tuple[Passed, ...]:
    """Those from the last one on whose mesh the run can afford a batch, or else all."""
    affordable = [number for number, each in enumerate(passed) if _batches(state, each.solution.layers.nodes)]
    return passed[max(affordable, default=0) :]


def _true_solves(
    state: State, status: ConvergenceStatus, solution: Solution, discretisation: Discretisation
) -> tuple[TrueSolves, Floats, Floats]:
    count = LANES * max(_batches(state, state.level.nodes), 1)

    def solved(suspects: IndexSet, shares: Floats) -> tuple[TrueSolves, Floats, Floats]:
        y, weights = weighted_draws(discretisation.problem.laws, suspects, shares, count)
        return solve_truly(solution, discretisation, y, weights)

    # A user's function need not be valid far out in a tail, where no plain draw gets.
    with suppress(InputError, ConvergenceError), state.level.method.comm.agreeing():
        return solved(*_suspects(state, status))
    return solved(state.indices.emptied(), np.empty(0))


def _suspects(state: State, status: ConvergenceStatus) -> tuple[IndexSet, Floats]:
    """The indices that the estimate blames, and the next degree of every parameter. Each kind has half the shares."""
    laws = state.primal.discretisation.problem.laws
    degrees = np.ones(len(laws), int)
    for parameter, degree in state.indices.degrees.items():
        has_next = degree < _core.MAX_DEGREE and laws[parameter].has_degree(degree + 1)
        degrees[parameter] = degree + has_next
    parameters = np.arange(len(laws))
    following = IndexSet.from_entries(len(laws), len(laws), parameters, parameters, degrees)
    errors = status.furthest.errors
    suspects = following | errors.detail
    shares = np.zeros(len(suspects))
    shares[: len(laws)] = 1 / len(laws)
    shares[suspects.find(errors.detail)] += errors.indices / (errors.indices.sum() or math.inf)
    return suspects, shares / shares.sum()


def _judged(criterion: Criterion, measured: float) -> Criterion:
    errors = criterion.errors
    margin = _STD_MARGIN if criterion.mode_weights and not criterion.is_accuracy else _MARGIN
    if measured + errors.cells.sum() <= margin * criterion.target:
        return criterion
    parametric = min(measured, _LARGEST_STEP * criterion.target) - errors.coarse - errors.projection
    if not errors.of_all_indices:
        return replace(criterion, errors=replace(errors, tail=parametric, counts_tail=True))
    return criterion.corrected(parametric / errors.of_all_indices)


def _node_volumes(discretisation: Discretisation) -> Floats:
    """In the mesh's numbering."""
    space = discretisation.space
    return np.asarray(np.append(space.summed(space.volumes(discretisation.rule)), 0)[space.whole.new_of])


def _field_mean_error(state: State, checked: _Checked, criterion: Criterion) -> float:
    """As contributions, and less its scatter."""
    _, volumes, errors, _, weights = checked
    mean = np.einsum("vn,n->v", errors, weights)
    errors = errors - mean[:, None]
    scatter = np.einsum("vn,vn,v->n", errors, errors, volumes) @ weights**2
    error = math.sqrt(max(np.einsum("v,v,v->", volumes, mean, mean) - _SIGNIFICANT_FOR_ACCURACY**2 * scatter, 0))
    return error * criterion.target / (allowed_in_l2(state, criterion.rtol * mean_size(state)) or math.inf)


def _field_std_error(state: State, checked: _Checked, energy: float, is_accuracy: bool) -> float:
    """As contributions: the relative error, times the squared energy of u - E[u]."""
    solution, volumes, errors, values, weights = checked
    deviations = values - solution.mean()[:, None]
    # One scatter leaves the square without a bias.
    significant = _SIGNIFICANT_FOR_ACCURACY if is_accuracy else 1 if state.has_algebraic_level else _SIGNIFICANT
    error, size = std_error(errors, deviations, solution.variance(), weights, volumes, significant)
    base = state.base.primal
    # No index lowers what the expansion of a Parametric input lacks.
    of_inputs = base.expansion_error * base.flow_norm * base.random_flow_norm
    return error / (size or 1) * max(base.random_flow_norm**2, energy) - of_inputs


def _goal_std_error(state: State, solution: Solution, criterion: Criterion) -> float:
    """As contributions: in the same ratio to the criterion's target as the error has to rtol times the std."""
    number = criterion.dual - 1
    goal = state.level.method.goals[number].of(solution)
    assert isinstance(goal, RandomValues)
    misses = goal.misses(np.zeros(1, int))
    if not misses.sizes().any():
        return 0.0
    ((draws, errors),) = misses.by_draws.items()
    deviations = evaluate(goal, draws.y)[None] - goal.mean()
    significant = _SIGNIFICANT_FOR_ACCURACY if criterion.is_accuracy else _SIGNIFICANT
    error, size = std_error(errors, deviations, np.ravel(goal.variance()), draws.weights, np.ones(1), significant)
    base = state.base
    of_inputs = base.primal.expansion_error * base.primal.flow_norm * base.duals[number].flow_norm
    true_std = math.sqrt(np.cov(deviations + errors, aweights=draws.weights, bias=True))
    is_steady = criterion.rtol * true_std < _STEADY_GOAL_SHARE * criterion.target
    allowed = criterion.target if is_steady else criterion.rtol * size
    return (error - of_inputs) * criterion.target / (allowed or 1)


def std_error(
    errors: Floats, deviations: Floats, variances: Floats, weights: Floats, volumes: Floats, scatters: float
) -> tuple[float, float]:
    """The norms of the error of σ, and of σ with that error. The first two arguments are (values, draws).

    The part of first order counts only beyond so many `scatters`.
    """

    def norm(values: Floats) -> float:
        return math.sqrt(np.einsum("v,v,v->", volumes, values, values))

    errors = errors - np.einsum("vn,n->v", errors, weights)[:, None]
    squares = np.einsum("vn,vn,n->v", errors, errors, weights)
    widened = np.sqrt(variances + squares) + np.finfo(float).tiny
    second_order = squares / (widened + np.sqrt(variances))

    errors /= widened[:, None]
    errors *= deviations
    first_order = np.einsum("vn,n->v", errors, weights)
    errors -= first_order[:, None]
    scatter = np.sqrt(np.einsum("vn,vn,n->v", errors, errors, weights**2))
    significant = math.sqrt(max(norm(first_order) ** 2 - (scatters * norm(scatter)) ** 2, 0))
    return norm(second_order) + significant, norm(widened)
