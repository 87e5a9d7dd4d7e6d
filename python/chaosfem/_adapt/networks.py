"""A network as the coarse level of a large mesh: for the search for indices, and for the weak modes of a kept mesh."""

import math
from dataclasses import replace

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.ties import coarsened
from .._base.types import Bools, Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import ROOT
from .._estimators.contributions import Assessment
from .._galerkin.network_forcing import NetworkForcing
from .._galerkin.system import System
from .._terms.dirichlet import dirichlet_conditions
from .._terms.term import WEIGHT_TOLERANCE
from .demands import Verdict
from .freezing import frozen, on_fewer
from .level import Level, State
from .method import Stopping
from .moves import Move, solver_rtol
from .search import NEAR_ENOUGH, Wanted, parametric_verdict, search
from .sizes import Sizes

_FEWEST_NODES = 4000
"""On a smaller mesh, a search is cheap as it is."""
_FIRST_RTOL = 1e-8

_INDEX_SHARE = 0.5
"""Of a kept mesh's target. The rest is for what the modes on the network miss of the mesh."""
_EXPECTED_LOSS = 0.2
"""The share of their energy that modes on a network are expected to miss. What they do miss is measured."""
_LARGEST_LOSS = 0.4
"""A network that misses more is not trusted with the parametric error either."""
_MARGIN = 1.3
"""The weakest modes lose more than the average that the first try has measured."""
_RESIDUAL_RTOL = 1e-8
_RESIDUAL_BLOCKS = 5
_FEWEST_INDICES = 12
"""With fewer, one level costs as little."""

_STAGE_INDICES = 1000
_STAGE_GROWTH = 4
"""A search ends in a step on the mesh once it has that many indices, and this many times those that it began with."""


def has_network(level: Level) -> bool:
    discretisation = level.discretisation
    if not level.method.levels or level.method.goals or not discretisation.coefficient.laws:
        return False
    return discretisation.space.free >= _FEWEST_NODES and discretisation.network_depth > 0


def _searched(level: Level, indices: IndexSet, wanted: Wanted, stopping: Stopping) -> tuple[State, Verdict] | None:
    method = level.method
    network = Level(NetworkForcing(level.forcing), replace(method, recipe=replace(method.recipe, spatial=False)))
    state = network.solve(indices, _FIRST_RTOL)
    # The limit is on the dofs that the indices will have on the mesh.
    most = stopping.max_dofs // level.discretisation.space.size * network.discretisation.space.size
    return search(state, parametric_verdict(state, stopping), wanted, replace(stopping, max_dofs=most))


def _on_mesh(level: Level, coarse: State, error: float) -> State:
    forcing = coarse.level.forcing
    assert isinstance(forcing, NetworkForcing)
    level.require_room(len(coarse.primal.indices))
    below = coarse.below and coarse.below.carried(forcing.prolongation())
    return level.solve(coarse.primal.indices, solver_rtol(coarse, error), forcing.start(coarse.primal), below)


def seeded(state: State, verdict: Verdict, wanted: Wanted, stopping: Stopping) -> tuple[State, Verdict]:
    """The start of a search on the state's mesh, with the indices that its network asks for."""
    pairs = list(zip(verdict.demands, wanted(state, verdict), strict=True))
    if all(demand.errors.parametric <= enough for demand, enough in pairs) or not has_network(state.level):
        return state, verdict
    # The mesh sees a little more than the network.
    found = _searched(state.level, state.indices, lambda *_: [0.8 * enough for _, enough in pairs], stopping)
    if found is None or len(found[0].indices) == len(state.indices):
        return state, verdict
    state = _on_mesh(state.level, found[0], math.sqrt(min(enough for _, enough in pairs)))
    return state, parametric_verdict(state, stopping)


def network_move(state: State, verdict: Verdict, stopping: Stopping) -> Move | None:
    """The next stage on a kept mesh. None if the indices were enough for the network, but not for the mesh."""
    if not state.below:
        return None
    found = _stage_search(state.level, state.indices, stopping)
    if found is None or len(found[0].indices) == len(state.indices):
        return None
    level = state.level
    return Move(found[0].indices - state.indices, lambda: lambda: _two_levels(level, *found))


def first_on_network(level: Level, indices: IndexSet, stopping: Stopping) -> State | None:
    """The first step on a kept mesh."""
    found = _stage_search(level, indices, stopping) if has_network(level) else None
    return found and _two_levels(level, *found)


def _stage_search(level: Level, indices: IndexSet, stopping: Stopping) -> tuple[State, Verdict] | None:
    most = max(_STAGE_INDICES, _STAGE_GROWTH * len(indices))

    def wanted(state: State, verdict: Verdict) -> list[float]:
        share = _INDEX_SHARE if len(state.indices) < most else math.inf
        return [share * demand.target for demand in verdict.demands]

    return _searched(level, indices, wanted, stopping)


def _two_levels(level: Level, coarse: State, verdict: Verdict) -> State:
    """Solve for the strong modes on the mesh. A second try counts on the loss that the first has measured."""
    aims = [max(demand.target, demand.errors.parametric / (NEAR_ENOUGH * _INDEX_SHARE)) for demand in verdict.demands]
    error = math.sqrt(min(aims))
    indices = coarse.indices
    units = IndexSet.units(np.arange(len(level.discretisation.coefficient.laws)), indices.terms) - indices
    energies = _mode_energies(coarse)
    loss = _EXPECTED_LOSS
    for _ in range(2 if len(indices) >= max(_FEWEST_INDICES, len(units)) else 0):
        rooms = [aim - each.errors.settled / (1 - loss) for aim, each in zip(aims, verdict.demands, strict=True)]
        climbs = _strong_modes(coarse, energies, min(rooms) / loss)
        if not energies[~climbs].any():
            break
        fewer = frozen(coarse, verdict, on_fewer(coarse, climbs, solver_rtol(coarse, error)), [0.0] * len(aims))
        state = _calibrated(_on_mesh(level, fewer, error), fewer)
        if state is None:
            break
        missed = _missed(state, units, verdict.assessments[0])
        loss = missed / energies[~climbs].sum()
        if loss > _LARGEST_LOSS:
            break
        assert state.below is not None
        # The network misses as much of the parametric error.
        errors = [
            replace(each, indices=each.indices / (1 - loss), tail=each.tail / (1 - loss) + missed)
            for each in state.below.errors
        ]
        if all(each.total <= aim for each, aim in zip(errors, aims, strict=True)):
            return replace(state, below=replace(state.below, errors=errors))
        loss *= _MARGIN
    return _on_mesh(level, coarse, error)


def _calibrated(state: State, fewer: State) -> State | None:
    """A network is too stiff for all modes alike. So the weak ones get the factor that fits the strong ones.

    None if the network is far off even for those.
    """
    if not abs(fewer.primal.flow**2 - state.primal.flow**2) <= _LARGEST_LOSS * state.primal.flow**2:
        return None
    forcing = fewer.level.forcing
    assert isinstance(forcing, NetworkForcing)
    assert state.below is not None
    layout = state.primal.layout
    predicted = layout.free_rows(forcing.start(fewer.primal))
    predicted[:, fewer.primal.indices.zero_position] = 0
    square = layout.dot(predicted, predicted)
    factor = layout.dot(predicted, layout.free_rows(state.primal.block)) / square if square else 1.0
    below = state.below
    (layer,) = below.layers
    sizes = Sizes(factor * below.sizes.energy_square, factor * below.sizes.flow_square, below.sizes.means)
    layers = (replace(layer, modes=factor * layer.modes),)
    return replace(state, below=replace(below, sizes=sizes, layers=layers, remainder=factor * below.remainder))


def _mode_energies(state: State) -> Floats:
    """What each index adds to those below it, roughly."""
    discretisation = state.level.discretisation
    coefficient = discretisation.coefficient
    indices = state.indices
    if coefficient.has_log_form:
        weighting = coefficient.relative(ROOT, indices, indices, WEIGHT_TOLERANCE, coefficient.mean)
    else:
        weighting = coefficient.identity(indices, coefficient.mean)
    return _core.gradient_norms(discretisation.elements.basis, weighting, state.primal.block)


def _strong_modes(state: State, energies: Floats, weak_energy: float) -> Bools:
    """All but the weakest, which together have at most this energy."""
    indices = state.indices
    problem = state.level.discretisation.problem
    rising = np.sort(coarsened(energies))
    threshold = rising[min(int(np.searchsorted(np.cumsum(rising), weak_energy)), len(rising) - 1)]
    is_strong = coarsened(energies) >= threshold
    is_strong |= problem.first_degree_indices(dirichlet_conditions(problem.terms)).find(indices) >= 0
    is_strong[indices.zero_position] = True
    return indices.take(is_strong).closure().find(indices) >= 0


def _missed(state: State, units: IndexSet, on_network: Assessment) -> float:
    """The squared distance of the whole solution from the Galerkin one on the mesh, by its residual there.

    That includes the first degrees `units`, as far as the network did not foresee them: it may not see a parameter.
    """
    level = state.level
    indices = state.indices | units
    require_memory(
        8 * _RESIDUAL_BLOCKS * state.primal.layout.rows * len(indices), f"the residual of {len(indices):,} modes"
    )
    system = System(level.discretisation, indices, rtol=_RESIDUAL_RTOL)
    block = system.layout.gathered(state.solution.layers.expanded(), level.discretisation.space.old_of)
    square = state.primal.longest_step * system.residual_square(level.forcing, block)
    return max(square - float(on_network.indices[units.find(on_network.detail) >= 0].sum()), 0.0)
