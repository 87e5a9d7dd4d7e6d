"""The algebraic coarse level of a large mesh: for the search for indices, and for the weak modes of a kept mesh."""

import math
from dataclasses import replace

import numpy as np

from .._chaos.indices import IndexSet
from .._galerkin.algebraic_rhs import AlgebraicRightHandSide
from .demands import Verdict
from .level import Level, State
from .method import Stopping
from .moves import Move, solver_rtol
from .search import NEAR_ENOUGH, Wanted, parametric_verdict, search
from .two_levels import two_levels

_FEWEST_NODES = 3000
"""On a smaller mesh, a search is cheap as it is."""
_FIRST_RTOL = 1e-8

_INDEX_SHARE = 0.25
"""Of a kept mesh's target. The rest is for what the modes on the algebraic level miss of the mesh."""
_MOST_SEEDS = 24
"""With at most so many parameters, a search for a kept mesh starts from all first degrees."""
_FEWEST_INDICES = 12
"""With fewer, one level costs as little."""

_STAGE_INDICES = 1000
_STAGE_GROWTH = 4
"""A search ends in a step on the mesh once it has that many indices, and this many times those that it began with."""


def has_algebraic_level(level: Level) -> bool:
    discretisation = level.discretisation
    if not level.method.levels or level.method.goals or not discretisation.coefficient.laws:
        return False
    if discretisation.has_random_mass:
        # An algebraic level knows them only well enough to precondition.
        return False
    return discretisation.space.whole.free >= _FEWEST_NODES and discretisation.algebraic_depth > 0


def _searched(level: Level, indices: IndexSet, wanted: Wanted, stopping: Stopping) -> tuple[State, Verdict] | None:
    method = level.method
    algebraic_level = Level(
        AlgebraicRightHandSide(level.rhs), replace(method, estimator=replace(method.estimator, spatial=False))
    )
    state = algebraic_level.solve(indices, _FIRST_RTOL)
    # The limit is on the dofs that the indices will have on the mesh.
    most = stopping.max_dofs // level.discretisation.space.whole.size * algebraic_level.discretisation.space.whole.size
    return search(state, parametric_verdict(state, stopping), wanted, replace(stopping, max_dofs=most))


def _on_mesh(level: Level, coarse: State, error: float) -> State:
    rhs = coarse.level.rhs
    assert isinstance(rhs, AlgebraicRightHandSide)
    level.require_room(len(coarse.primal.indices))
    return level.solve(coarse.primal.indices, solver_rtol(coarse, error), rhs.start(coarse.primal))


def seeded(state: State, verdict: Verdict, wanted: Wanted, stopping: Stopping) -> tuple[State, Verdict]:
    """The start of a search on the state's mesh, with the indices that its algebraic level asks for."""
    pairs = list(zip(verdict.demands, wanted(state, verdict), strict=True))
    if all(demand.errors.parametric <= enough for demand, enough in pairs) or not has_algebraic_level(state.level):
        return state, verdict
    # The mesh sees a little more than the algebraic level.
    found = _searched(state.level, state.indices, lambda *_: [0.8 * enough for _, enough in pairs], stopping)
    if found is None or len(found[0].indices) == len(state.indices):
        return state, verdict
    state = _on_mesh(state.level, found[0], math.sqrt(min(enough for _, enough in pairs)))
    return state, parametric_verdict(state, stopping)


def algebraic_level_move(state: State, verdict: Verdict, stopping: Stopping) -> Move | None:
    """The next stage on a kept mesh. None if the indices were enough for the algebraic level, but not for the mesh."""
    if not state.below:
        return None
    found = _stage_search(state.level, state.indices, stopping)
    if found is None or len(found[0].indices) == len(state.indices):
        return None
    level = state.level
    return Move(found[0].indices - state.indices, lambda: lambda: _step(level, *found))


def first_on_algebraic_level(level: Level, indices: IndexSet, stopping: Stopping) -> State | None:
    """The first step on a kept mesh."""
    if not has_algebraic_level(level):
        return None
    seeded = indices | _units(level)
    is_affordable = len(seeded) <= min(_MOST_SEEDS, stopping.max_dofs // level.discretisation.space.whole.size)
    found = _stage_search(level, seeded if is_affordable else indices, stopping)
    return found and _step(level, *found)


def _stage_search(level: Level, indices: IndexSet, stopping: Stopping) -> tuple[State, Verdict] | None:
    most = max(_STAGE_INDICES, _STAGE_GROWTH * len(indices))

    def wanted(state: State, verdict: Verdict) -> list[float]:
        share = _INDEX_SHARE if len(state.indices) < most else math.inf
        return [share * demand.target for demand in verdict.demands]

    return _searched(level, indices, wanted, stopping)


def _step(level: Level, coarse: State, verdict: Verdict) -> State:
    aims = [max(demand.target, demand.errors.parametric / (NEAR_ENOUGH * _INDEX_SHARE)) for demand in verdict.demands]
    error = math.sqrt(min(aims))
    missing = _units(level) - coarse.indices
    if len(coarse.indices) < max(_FEWEST_INDICES, len(missing)):
        return _on_mesh(level, coarse, error)
    if missing:
        indices = coarse.indices | missing
        coarse = coarse.level.solve(indices, solver_rtol(coarse, error), coarse.primal.block_on(indices))
    return two_levels(level, coarse, verdict, aims)


def _units(level: Level) -> IndexSet:
    """The first degree in each parameter of the coefficient."""
    discretisation = level.discretisation
    return IndexSet.units(np.arange(len(discretisation.coefficient.laws)), len(discretisation.problem.laws))
