"""The algebraic coarse level of a large mesh: for the search for indices, and for the weak modes of a kept mesh.

A search for indices runs on the algebraic level first, with the same solver and the same estimate as on a mesh.

If the mesh is kept, the modes are then assigned to it in groups, the strongest first. Each solve starts from the one
before, plus the algebraic level's own change, so that it needs few iterations. What the solve then gains is what the
algebraic level misses of that group:

    loss = margin · gain / (energy of the group's new modes).

The weak modes stay on the algebraic level, and are taken to miss the same share of their energy:

    η² = parametric error² / (1 - loss) + loss · (energy of the weak modes) + solver's error².

This is no bound. Groups are added until η meets the aim. If the loss is above one half, all modes go to the mesh.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.ties import coarsened
from .._base.types import Bools, Floats
from .._chaos.gram_factors import ROOT, WEIGHT_TOLERANCE
from .._chaos.indices import IndexSet
from .._chaos.polynomials import reindexed
from .._estimators.contributions import Contributions
from .._galerkin.algebraic_rhs import AlgebraicRightHandSide
from .._galerkin.columns import Columns
from .._galerkin.model import GalerkinModel
from .._galerkin.solved import Solved
from .convergence import ConvergenceStatus
from .index_search import NEAR_ENOUGH, Wanted, parametric_status, search_indices
from .level import Level, Magnitudes, State
from .level_assignment import solve_on_subset, with_new_layer
from .marking import TIGHTEST_RTOL
from .method import Stopping
from .refinement import PendingSolve, Refinement, solver_rtol

_FEWEST_NODES = 3000
"""On a smaller mesh, a search is cheap as it is."""
_FIRST_RTOL = 1e-8
_SEEN_SHARE = 0.8
"""The algebraic level is expected to see this share of the parametric error on the mesh."""

_INDEX_SHARE = 0.25
"""The indices' share of a kept mesh's target. The rest is for what the algebraic level misses of the mesh."""
_MOST_SEEDS = 24
"""With at most so many parameters, a search for a kept mesh starts from all first degrees."""
_FEWEST_INDICES = 12
"""With fewer, one level costs as little."""

_STAGE_INDICES = 1000
_STAGE_GROWTH = 4
"""A search ends in a step on the mesh once it has that many indices, and this many times those that it began with."""

_EXPECTED_LOSS = 0.14
"""The share of their energy that modes on an algebraic level are expected to miss, before it is measured."""
_LARGEST_LOSS = 0.5
"""An algebraic level that misses more is not trusted with the parametric error either."""
_MARGIN = 1.3
"""The weakest modes lose more than the group that was measured."""
_PLANNED_SHARE = 0.9
"""A group is planned to leave this share of the room for the weak modes."""
_FLOW_MARGIN = 0.97
"""A margin on the aims, since the first group, which they are scaled by, does not have all of the flow."""
_FIRST_GROUP = 30
"""The first group leaves out so many times the energy that the last one does."""
_SOLVER_SHARE = 0.15
"""The solver's error, as a share of the error that is aimed at. It is counted in the estimate."""
_FIRST_SOLVER_SHARE = 0.25
"""The first solve's tolerance, as a fraction of the later ones'. Its error would pass for the algebraic level's."""
_FEWEST_HIGHER = 3
"""A group has at least so many new members beyond the first degrees, or a third of its size."""
_MOST_GROUPS = 4
"""So many groups may follow the first."""


def _has_algebraic_level(level: Level) -> bool:
    discretisation = level.discretisation
    if not level.method.levels or level.method.goals or not discretisation.coefficient.laws:
        return False
    if discretisation.has_random_mass:
        # An algebraic level knows them only well enough to precondition.
        return False
    return discretisation.space.whole.free >= _FEWEST_NODES and discretisation.algebraic_depth > 0


def _algebraic_rhs(coarse: State) -> AlgebraicRightHandSide:
    rhs = coarse.level.rhs
    assert isinstance(rhs, AlgebraicRightHandSide)
    return rhs


def _searched(
    level: Level, indices: IndexSet, wanted: Wanted, stopping: Stopping
) -> tuple[State, ConvergenceStatus] | None:
    """Search for indices on the algebraic level of a mesh."""
    parametric_only = replace(level.method.estimator, spatial=False)
    coarse = Level(AlgebraicRightHandSide(level.rhs), replace(level.method, estimator=parametric_only))
    state = coarse.solve(indices, _FIRST_RTOL)
    # The limit is on the dofs that the indices will have on the mesh.
    most_indices = stopping.max_dofs // level.discretisation.space.whole.size
    limited = replace(stopping, max_dofs=most_indices * coarse.discretisation.space.whole.size)
    return search_indices(state, parametric_status(state, stopping), wanted, limited)


def _solve_on_mesh(level: Level, coarse: State, error: float) -> State:
    """For all indices of a state on the algebraic level, starting from that."""
    level.require_room(len(coarse.indices))
    start = _algebraic_rhs(coarse).start(coarse.primal)
    return level.solve(coarse.indices, solver_rtol(coarse, error), start)


def seeded(
    state: State, status: ConvergenceStatus, wanted: Wanted, stopping: Stopping
) -> tuple[State, ConvergenceStatus]:
    """The start of a search on the state's mesh, with the indices that its algebraic level asks for."""
    enough = wanted(state, status)
    is_met = all(
        criterion.errors.of_all_indices <= limit for criterion, limit in zip(status.criteria, enough, strict=True)
    )
    if is_met or not _has_algebraic_level(state.level):
        return state, status

    def wanted_on_coarse(_state: State, _status: ConvergenceStatus) -> list[float]:
        return [_SEEN_SHARE * limit for limit in enough]

    found = _searched(state.level, state.indices, wanted_on_coarse, stopping)
    if found is None:
        return state, status
    coarse, _ = found
    if len(coarse.indices) == len(state.indices):
        return state, status
    state = _solve_on_mesh(state.level, coarse, math.sqrt(min(enough)))
    return state, parametric_status(state, stopping)


def kept_mesh_refinement(state: State, stopping: Stopping) -> Refinement | None:
    """The next stage on a kept mesh. None if the indices were enough for the algebraic level, but not for the mesh."""
    if not state.coarse_levels:
        return None
    found = _stage_search(state.level, state.indices, stopping)
    if found is None:
        return None
    coarse, status = found
    if len(coarse.indices) == len(state.indices):
        return None
    return _SolveOnKeptMesh(coarse.indices - state.indices, state.level, coarse, status)


@dataclass(frozen=True)
class _SolveOnKeptMesh(Refinement):
    """Take what a search on the algebraic level has found to the mesh."""

    level: Level
    coarse: State
    status: ConvergenceStatus

    def prepare(self) -> PendingSolve:
        return self

    def run(self) -> State:
        return _step(self.level, self.coarse, self.status)


def first_on_algebraic_level(level: Level, indices: IndexSet, stopping: Stopping) -> State | None:
    """The first step on a kept mesh."""
    if not _has_algebraic_level(level):
        return None
    with_units = indices | _units(level)
    most_indices = stopping.max_dofs // level.discretisation.space.whole.size
    is_affordable = len(with_units) <= min(_MOST_SEEDS, most_indices)
    found = _stage_search(level, with_units if is_affordable else indices, stopping)
    return _step(level, *found) if found else None


def _stage_search(level: Level, indices: IndexSet, stopping: Stopping) -> tuple[State, ConvergenceStatus] | None:
    most = max(_STAGE_INDICES, _STAGE_GROWTH * len(indices))

    def wanted(state: State, status: ConvergenceStatus) -> list[float]:
        share = _INDEX_SHARE if len(state.indices) < most else math.inf
        return [share * criterion.target for criterion in status.criteria]

    return _searched(level, indices, wanted, stopping)


def _step(level: Level, coarse: State, status: ConvergenceStatus) -> State:
    """The state on a kept mesh after a search on its algebraic level."""
    aims = [
        max(criterion.target, criterion.errors.of_all_indices / (NEAR_ENOUGH * _INDEX_SHARE))
        for criterion in status.criteria
    ]
    error = math.sqrt(min(aims))
    missing = _units(level) - coarse.indices
    if len(coarse.indices) < max(_FEWEST_INDICES, len(missing)):
        return _solve_on_mesh(level, coarse, error)
    if missing:
        indices = coarse.indices | missing
        coarse = coarse.level.solve(indices, solver_rtol(coarse, error), coarse.primal.block_on(indices))
    return _on_two_levels(level, coarse, status, aims)


def _units(level: Level) -> IndexSet:
    """The first degree in each parameter of the coefficient."""
    discretisation = level.discretisation
    return IndexSet.units(np.arange(len(discretisation.coefficient.laws)), len(discretisation.problem.laws))


class _Group(NamedTuple):
    """The same indices on both levels."""

    is_member: Bools
    on_algebraic_level: State
    on_mesh: Solved
    losses: Floats
    """The energy by which each mode has changed from its start."""


def _on_two_levels(level: Level, coarse: State, status: ConvergenceStatus, aims: list[float]) -> State:
    """`coarse` has every first degree. Where the algebraic level proves too far off, all modes go to the mesh."""
    error = math.sqrt(min(aims))
    energies = _mode_energies(coarse.primal)
    loss = _EXPECTED_LOSS
    weak_energy = _FIRST_GROUP * _weak_energy(status, aims, loss)
    # Every level has the Dirichlet values, so that the differences have none.
    problem = level.discretisation.problem
    of_values = Columns(problem, problem.dirichlet, coarse.indices).indices
    group = _solve_group(level, coarse, _strongest(coarse, energies, weak_energy, of_values), None, error)

    # The tolerances will refer to the flow on the mesh.
    flow_ratio = (group.on_mesh.flow_norm / (group.on_algebraic_level.primal.flow_norm or 1)) ** 2
    aims = [_FLOW_MARGIN * min(flow_ratio, 1) * aim for aim in aims]
    coarse_is_accurate = 1 - _LARGEST_LOSS <= flow_ratio <= 1 / (1 - _LARGEST_LOSS)
    if not coarse_is_accurate:
        return _solve_all_after(group, level, coarse, error)

    for _ in range(_MOST_GROUPS):
        is_member = _next_members(coarse, energies, _weak_energy(status, aims, loss), group.is_member)
        if not energies[~is_member].any():
            break
        earlier = group
        group = _solve_group(level, coarse, is_member, earlier, error)
        loss = _MARGIN * _loss(group, earlier, energies)
        if not loss <= _LARGEST_LOSS:
            break
        missed = loss * energies[~is_member].sum() + _unseen(group, energies) + group.on_mesh.leftover
        errors = [_errors_on_mesh(criterion.errors, loss, missed) for criterion in status.criteria]
        if all(each.total <= aim for each, aim in zip(errors, aims, strict=True)):
            return _joined(level, coarse, status, group, errors)
        loss = min(_MARGIN * loss, _LARGEST_LOSS)
    return _solve_all_after(group, level, coarse, error)


def _solve_all_after(group: _Group, level: Level, coarse: State, error: float) -> State:
    """Solve for all modes on the mesh, starting from the last group."""
    level.require_room(len(coarse.indices))
    return level.solve(coarse.indices, solver_rtol(coarse, error), _start(coarse, group))


def _weak_energy(status: ConvergenceStatus, aims: list[float], loss: float) -> float:
    """How much energy may stay on the algebraic level."""
    rooms = [aim - each.errors.excluding_cells / (1 - loss) for aim, each in zip(aims, status.criteria, strict=True)]
    return _PLANNED_SHARE * (min(rooms) - _SOLVER_SHARE**2 * min(aims)) / loss


def _errors_on_mesh(errors: Contributions, loss: float, missed: float) -> Contributions:
    """The algebraic level misses as much of the parametric error as of the weak modes."""
    seen = 1 - loss
    return replace(errors, cells=np.empty(0), indices=errors.indices / seen, tail=errors.tail / seen + missed)


def _solve_group(level: Level, coarse: State, is_member: Bools, earlier: _Group | None, error: float) -> _Group:
    """Solve for the members on both levels."""
    level.require_room(int(is_member.sum()))
    on_algebraic_level = solve_on_subset(coarse, is_member, solver_rtol(coarse, error))
    rtol = _SOLVER_SHARE * error / (coarse.primal.scale or 1)
    if earlier is None:
        rtol *= _FIRST_SOLVER_SHARE
    rtol = min(max(rtol, TIGHTEST_RTOL), _SOLVER_SHARE)
    model = GalerkinModel(level.rhs, on_algebraic_level.primal.indices, rtol)
    start = _start(on_algebraic_level, earlier)
    model.set_fixed_rows(start)
    solved = model.solve(start.copy() if earlier else start)
    losses = np.zeros(len(is_member))
    if earlier:
        _core.combine(1, solved.block, -1, start)
        losses[is_member] = _mode_energies(replace(solved, block=start))
    return _Group(is_member, on_algebraic_level, solved, losses)


def _start(on_algebraic_level: State, earlier: _Group | None) -> Floats:
    """For a solve on the mesh: the earlier group's solution there, plus the algebraic level's change since."""
    solved = on_algebraic_level.primal
    rhs = _algebraic_rhs(on_algebraic_level)
    if earlier is None:
        return rhs.start(solved)
    fewer = earlier.on_mesh.indices
    before = reindexed(earlier.on_algebraic_level.primal.block, solved.indices, fewer)
    change = _stiffness_factor(earlier) * (solved.block - before)
    start = rhs.prolonged(change, len(solved.indices))
    start[:, solved.indices.find(fewer)] += earlier.on_mesh.block[:, : len(fewer)]
    return start


def _stiffness_factor(group: _Group) -> float:
    """An algebraic level is too stiff for all modes alike. This factor fits its random modes to those on the mesh."""
    solved = group.on_algebraic_level.primal
    rhs = _algebraic_rhs(group.on_algebraic_level)
    layout = group.on_mesh.layout
    random = solved.block.copy()
    random[:, solved.indices.zero_position] = 0
    space = group.on_mesh.discretisation.space
    predicted = space.owned(rhs.prolonged(random, len(solved.indices)))
    square = layout.dot(predicted, predicted)
    return layout.dot(predicted, space.owned(group.on_mesh.block)) / square if square else 1.0


def _loss(group: _Group, earlier: _Group, energies: Floats) -> float:
    """The loss of the new members, or that of their weaker half if it is more. Those are most like the weak modes."""
    is_new = group.is_member & ~earlier.is_member
    is_weak = is_new & (energies <= np.median(energies[is_new]))
    whole = group.on_mesh.gain / energies[is_new].sum()
    return float(max(whole, group.losses[is_weak].sum() / (energies[is_weak].sum() or math.inf)))


def _unseen(group: _Group, energies: Floats) -> float:
    """What single modes lose beyond the largest loss. Their neighbours, which the search missed, may have as much."""
    return float((group.losses - _LARGEST_LOSS * energies).clip(0).sum())


def _joined(
    level: Level, coarse: State, status: ConvergenceStatus, group: _Group, errors: list[Contributions]
) -> State:
    """The group on the mesh, with the other modes as a layer on the algebraic level."""
    rhs = _algebraic_rhs(coarse)
    coarse_levels = with_new_layer(coarse, status, group.on_algebraic_level, [0.0] * len(status.criteria)).coarse_levels
    assert coarse_levels is not None
    (layer,) = coarse_levels.layers
    factor = _stiffness_factor(group)
    magnitudes = Magnitudes(
        factor * coarse_levels.magnitudes.energy_square,
        factor * coarse_levels.magnitudes.flow_square,
        coarse_levels.magnitudes.means,
    )
    layers = (replace(layer, modes=factor * layer.modes),)
    coarse_levels = replace(
        coarse_levels, errors=errors, magnitudes=magnitudes, layers=layers, remainder=factor * coarse_levels.remainder
    )
    return State(level, group.on_mesh, [], coarse_levels.under(rhs.prolongation()))


def _mode_energies(solved: Solved) -> Floats:
    """What each index adds to those below it, roughly."""
    discretisation = solved.discretisation
    coefficient = discretisation.coefficient
    indices = solved.indices
    if coefficient.has_log_form:
        weighting = coefficient.relative(ROOT, indices, indices, WEIGHT_TOLERANCE, coefficient.mean)
    else:
        weighting = coefficient.identity(indices, coefficient.mean)
    return discretisation.elements.gradient_norms(weighting, solved.block)


def _strongest(state: State, energies: Floats, weak_energy: float, also: IndexSet) -> Bools:
    """All but the weakest, which together have at most this energy."""
    indices = state.indices
    rising = np.sort(coarsened(energies))
    weak_count = min(int(np.searchsorted(np.cumsum(rising), weak_energy)), len(rising) - 1)
    is_strong = (coarsened(energies) >= rising[weak_count]) | (also.find(indices) >= 0)
    is_strong[indices.zero_position] = True
    return indices.take(is_strong).closure().find(indices) >= 0


def _next_members(state: State, energies: Floats, weak_energy: float, was_member: Bools) -> Bools:
    """The new ones must be a fair sample: with half of the energy that was outside, and with some higher degrees.

    All first degrees join too, since the algebraic level may not see a parameter at all.
    """
    indices = state.indices
    degrees = indices.total_degrees()
    weak_energy = min(weak_energy, energies[~was_member].sum() / 2)
    is_member = _strongest(state, energies, weak_energy, indices.take(was_member | (degrees == 1)))

    higher = np.where(~was_member & (degrees > 1), coarsened(energies), 0)
    count = max(_FEWEST_HIGHER, int(is_member.sum()) // 3)
    is_member |= (higher > 0) & (higher >= np.sort(higher)[-count:].min())
    return indices.take(is_member).closure().find(indices) >= 0
