"""Steps with several levels: find the indices on a coarse mesh, and leave the weak ones behind on the way up.

A run goes in *stages*, each with an aim that is a fixed factor nearer to the tolerance. So a run that is cut short is
still in balance. A stage starts on the *base*, the coarsest level, and climbs through the meshes that there are.
"""

from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from .._base.types import Bools, Floats
from .._estimators.contributions import ErrorEstimate
from .._galerkin.columns import Columns
from .algebraic_levels import algebraic_level_move, seeded
from .bisections import bisections
from .budget import Budget
from .demands import Verdict, check_convergence, judge
from .freezing import frozen, mode_errors, on_fewer, spatial_errors
from .level import State
from .method import Stopping
from .moves import Move, Plan, Stair, carried, refined, solver_rtol
from .search import parametric_verdict, search
from .stage import Stage

_FEWEST_CELLS = 64
_FEWEST_NODES = 25
_LEAST_DOFS = 40_000
"""A run that ends below about so many stays on one level, where its steps are simpler."""
_USUAL_INDICES = 8
"""A run is expected to end with at least so many."""
# Levels raise nodes times indices. A run stays on one level if its limit lies within these factors of its expected end.
_NEAR_LIMIT = (0.5, 16)

_CAUTIONS = (1.5, 6)
"""A mode that stays behind is expected to cost so many times its own error. The second is for a second try."""
_LEAST_FALL = 0.7
"""Even near the aim, a step leaves at most this share of the finest level's error."""
_MOST_UNRESOLVED = 3


class Ladder:
    """Its moves are None where a step on one level is better, and for good once a search for indices has failed."""

    def __init__(self, stopping: Stopping) -> None:
        self._stopping = stopping
        self._has_failed = False

    def move(self, state: State, verdict: Verdict) -> Move | None:
        method = state.level.method
        if self._has_failed or not method.levels or len(state.indices) == 1:
            return None
        if method.keeps_mesh:
            move = algebraic_level_move(state, verdict, self._stopping)
        else:
            stage = Stage.next(state, verdict, self._stopping)
            if not state.below and not self._pays(state, verdict, stage):
                return None
            if state.below and stage.has_room(verdict):
                return Move(state.indices.emptied(), partial(_step_up, state, verdict, stage))
            move = _new_stage(state, verdict, stage)
        self._has_failed = move is None
        return move

    def _pays(self, state: State, verdict: Verdict, stage: Stage) -> bool:
        discretisation = state.level.discretisation
        if len(discretisation.mesh.cells) < _FEWEST_CELLS or discretisation.space.whole.free < _FEWEST_NODES:
            return False
        if not has_mode_errors(verdict):
            return False
        excess = max(demand.errors.cells.sum() / demand.target for demand in verdict.demands if demand.target)
        growth = float(min(2 * excess, 1e100) ** (1 / stage.rate))
        dofs = discretisation.space.whole.size * growth * max(len(state.indices), _USUAL_INDICES)
        is_near_limit = _NEAR_LIMIT[0] * dofs <= self._stopping.max_dofs <= _NEAR_LIMIT[1] * dofs
        return excess > 1 and min(dofs, self._stopping.max_dofs) >= _LEAST_DOFS and not is_near_limit


def has_mode_errors(verdict: Verdict) -> bool:
    return all(estimate.has_mode_errors for estimate in verdict.estimates)


def stairs_of(state: State) -> list[Stair]:
    """From the base to the finest level."""
    if not state.below:
        return []
    meshes = [*(layer.mesh for layer in state.below.layers[1:] if layer.mesh), state.level.discretisation.mesh]
    return [Stair(*pair) for pair in zip(meshes, state.below.prolongations, strict=True)]


def _new_stage(state: State, verdict: Verdict, stage: Stage) -> Move | None:
    """Search on the base, and move that up for as long as it is too coarse for the indices that were found."""
    stopping = stage.stopping
    stairs = stairs_of(state)
    has_stairs = bool(stairs)
    base = state.base
    if state.below:
        verdict = judge(base, state.below.estimates, stopping)
    while True:
        if any(2 * demand.errors.projection > stage.aim(demand) for demand in verdict.demands):
            return None
        wanted = stage.wanted_of_indices(verdict)
        found = search(*seeded(base, verdict, wanted, stopping), wanted, stopping)
        if found is None:
            return None
        base, on_base = found
        verdict = as_base(base, on_base, stopping, verdict)
        growth = len(stairs[0].mesh.cells) / len(base.level.discretisation.mesh.cells) if stairs else None
        is_fine = stage.has_room(verdict) and stage.suits_base(len(base.indices), on_base, verdict, growth)
        if is_fine or not stairs:
            break
        base = carried(base, stairs.pop(0), base.indices, stage.error, stopping)()
        verdict = by_mode(base, stopping)

    added = base.indices - state.indices
    if stairs:
        return Move(added, lambda: partial(_climb, base, verdict, stairs, stage))
    if has_stairs or stage.is_reached(verdict):
        return Move(added, lambda: lambda: base) if added or has_stairs else None
    return Move(added, partial(_step_up, base, verdict, stage, thins=is_fine))


def by_mode(state: State, stopping: Stopping) -> Verdict:
    """An estimate by which modes can be left behind."""
    return (
        check_convergence(state, stopping)
        if state.below
        else as_base(state, parametric_verdict(state, stopping), stopping)
    )


def as_base(state: State, verdict: Verdict, stopping: Stopping, earlier: Verdict | None = None) -> Verdict:
    """With the spatial errors by index, and with what this mesh does not see of the parametric error."""
    estimator = state.level.complementary
    pairs = zip_longest(verdict.estimates, earlier.estimates if earlier else [])
    estimates = [_with_unseen(estimator.with_cells(each, each.detail, before)) for each, before in pairs]
    return judge(state, estimates, stopping)


def _with_unseen(estimate: ErrorEstimate) -> ErrorEstimate:
    """The bubbles on the detail indices join the tail.

    If they add some share to what the mesh sees there, so do those on the indices beyond, and the bubbles beyond them
    add about that share again.
    """
    cells = estimate.cells
    indices = estimate.solved.indices
    unseen = float(cells.by_mode(indices.zero_position)[len(indices) :].sum())
    if not unseen:
        return estimate
    share = unseen / max(estimate.indices.sum(), unseen / _MOST_UNRESOLVED)
    tail = estimate.tail + (unseen + share * estimate.tail) * (1 + share)
    return replace(estimate, cells=cells.without(unseen, len(indices)), tail=float(tail))


def _climb(state: State, verdict: Verdict, stairs: list[Stair], stage: Stage) -> State:
    """Through the meshes of the stage before."""
    stopping = stage.stopping
    for number, stair in enumerate(stairs):
        if number:
            verdict = by_mode(state, stopping)
        state = _thinned(state, verdict, stage, len(stair.mesh.cells) / len(state.level.discretisation.mesh.cells))
        state = carried(state, stair, state.primal.indices, stage.error, stopping)()
    return state


def _step_up(state: State, verdict: Verdict, stage: Stage, thins: bool = True) -> Plan:
    """Leave modes behind, and refine the mesh for the others."""
    fewer = _thinned(state, verdict, stage, None) if thins else state
    climbs = fewer.primal.indices.find(state.primal.indices) >= 0
    times = None
    if state.level.bisects:
        discretisation = state.level.discretisation
        times = np.zeros(len(discretisation.mesh.cells), int)
        for number, demand in enumerate(verdict.demands):
            excluding_cells = (fewer.below.errors[number] if fewer.below else demand.errors).excluding_cells
            budget = stage.budget(demand, mode_errors(verdict, demand)[climbs], excluding_cells)
            if not budget.is_met or demand is verdict.unmet[0]:
                remaining = min(stage.fall(budget), _LEAST_FALL)
                own = bisections(demand.errors.cells, discretisation.mesh.dim, discretisation.order, remaining)
                times = np.maximum(times, own)
    return carried(fewer, refined(state, times), fewer.primal.indices, stage.error, stage.stopping)


def _thinned(state: State, verdict: Verdict, stage: Stage, growth: float | None) -> State:
    """With the modes that need no finer mesh left behind. `growth` is that of the next mesh, if it is known."""
    if not stage.has_room(verdict) or not has_mode_errors(verdict):
        return state
    for caution in _CAUTIONS:
        climbs = _climbers(state, verdict, stage, growth, caution)
        if climbs.all():
            break
        fewer = on_fewer(state, climbs, solver_rtol(state, stage.error))
        errors = spatial_errors(state, verdict, fewer)
        if stage.has_room(verdict, errors):
            return frozen(state, verdict, fewer, errors)
    return state


def _climbers(state: State, verdict: Verdict, stage: Stage, growth: float | None, caution: float) -> Bools:
    indices = state.primal.indices
    problem = state.level.discretisation.problem
    # Every level has the Dirichlet values, so that the differences have none.
    climbs = Columns(problem, problem.dirichlet, indices).indices.find(indices) >= 0
    for demand in verdict.demands:
        errors = _cautious(mode_errors(verdict, demand), caution)
        budget: Budget = stage.budget(demand, errors, demand.errors.excluding_cells)
        climbs |= budget.climbers(growth or stage.growth(budget), stage.usual_growth)
    return indices.take(climbs).closure().find(indices) >= 0


def _cautious(errors: Floats, caution: float) -> Floats:
    """All but the largest stay behind sooner or later."""
    return np.asarray(errors * np.where(np.arange(len(errors)) == errors.argmax(), 1, caution))
