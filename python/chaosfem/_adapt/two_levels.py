"""The strong modes on a kept mesh, above the weak ones on its algebraic level.

The modes move up to the mesh in groups, the strongest first. Each solve starts from the one before, plus the algebraic
level's own change, so that it needs few iterations. What it then gains is what the algebraic level misses of that
group. The weak modes are taken to miss as much of their energy, with a margin.
"""

import math
from dataclasses import replace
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
from .demands import Verdict
from .freezing import frozen, on_fewer
from .level import Level, State
from .marking import TIGHTEST_RTOL
from .moves import solver_rtol
from .sizes import Sizes

_EXPECTED_LOSS = 0.14
"""The share of their energy that modes on an algebraic level are expected to miss, before it is measured."""
_LARGEST_LOSS = 0.5
"""An algebraic level that misses more is not trusted with the parametric error either."""
_MARGIN = 1.3
"""The weakest modes lose more than the group that was measured."""
_LANDING = 0.9
"""A group is planned to leave this share of the room for the weak modes."""
_FLOW_DOUBT = 0.97
"""The first group does not have all of the flow."""
_FIRST_GROUP = 30
"""The first group leaves out so many times the energy that the last one does."""
_SOLVER_SHARE = 0.15
"""Of the error that is aimed at. The solver's error is counted."""
_FIRST_SOLVER_SHARE = 0.25
"""Of that again. The error of the first solve would pass for the algebraic level's."""
_FEWEST_HIGHER = 3
"""A group has at least so many new members beyond the first degrees, or a third of its size."""
_TRIES = 4


class _Group(NamedTuple):
    """The same indices on both levels."""

    is_member: Bools
    on_algebraic_level: State
    on_mesh: Solved
    losses: Floats
    """The energy by which each mode has changed from its start."""


def two_levels(level: Level, coarse: State, verdict: Verdict, aims: list[float]) -> State:
    """`coarse` has every first degree. Where the algebraic level proves too far off, all modes move up."""
    error = math.sqrt(min(aims))
    energies = _mode_energies(coarse.primal)
    loss = _EXPECTED_LOSS
    weak_energy = _FIRST_GROUP * _weak_energy(verdict, aims, loss)
    # Every level has the Dirichlet values, so that the differences have none.
    problem = level.discretisation.problem
    of_values = Columns(problem, problem.dirichlet, coarse.indices).indices
    group = _moved_up(level, coarse, _strongest(coarse, energies, weak_energy, of_values), None, error)

    # The tolerances will refer to the flow on the mesh.
    flow_ratio = (group.on_mesh.flow / (group.on_algebraic_level.primal.flow or 1)) ** 2
    aims = [_FLOW_DOUBT * min(flow_ratio, 1) * aim for aim in aims]
    for _ in range(_TRIES if 1 - _LARGEST_LOSS <= flow_ratio <= 1 / (1 - _LARGEST_LOSS) else 0):
        is_member = _next_members(coarse, energies, _weak_energy(verdict, aims, loss), group.is_member)
        if not energies[~is_member].any():
            break
        earlier = group
        group = _moved_up(level, coarse, is_member, earlier, error)
        loss = _MARGIN * _loss(group, earlier, energies)
        if not loss <= _LARGEST_LOSS:
            break
        missed = loss * energies[~is_member].sum() + _unseen(group, energies) + group.on_mesh.leftover
        errors = [_on_mesh(demand.errors, loss, missed) for demand in verdict.demands]
        if all(each.total <= aim for each, aim in zip(errors, aims, strict=True)):
            return _joined(level, coarse, verdict, group, errors)
        loss = min(_MARGIN * loss, _LARGEST_LOSS)
    level.require_room(len(coarse.indices))
    return level.solve(coarse.indices, solver_rtol(coarse, error), _start(coarse, group))


def _weak_energy(verdict: Verdict, aims: list[float], loss: float) -> float:
    """How much may stay on the algebraic level."""
    rooms = [aim - each.errors.excluding_cells / (1 - loss) for aim, each in zip(aims, verdict.demands, strict=True)]
    return _LANDING * (min(rooms) - _SOLVER_SHARE**2 * min(aims)) / loss


def _on_mesh(errors: Contributions, loss: float, missed: float) -> Contributions:
    """The algebraic level misses as much of the parametric error as of the weak modes."""
    return replace(
        errors, cells=np.empty(0), indices=errors.indices / (1 - loss), tail=errors.tail / (1 - loss) + missed
    )


def _moved_up(level: Level, coarse: State, is_member: Bools, earlier: _Group | None, error: float) -> _Group:
    level.require_room(int(is_member.sum()))
    on_algebraic_level = on_fewer(coarse, is_member, solver_rtol(coarse, error))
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
    solved = on_algebraic_level.primal
    rhs = on_algebraic_level.level.rhs
    assert isinstance(rhs, AlgebraicRightHandSide)
    if earlier is None:
        return rhs.start(solved)
    fewer = earlier.on_mesh.indices
    change = _factor(earlier) * (
        solved.block - reindexed(earlier.on_algebraic_level.primal.block, solved.indices, fewer)
    )
    start = rhs.prolonged(change, len(solved.indices))
    start[:, solved.indices.find(fewer)] += earlier.on_mesh.block[:, : len(fewer)]
    return start


def _factor(group: _Group) -> float:
    """An algebraic level is too stiff for all modes alike. This factor fits its random modes to those on the mesh."""
    solved = group.on_algebraic_level.primal
    rhs = group.on_algebraic_level.level.rhs
    assert isinstance(rhs, AlgebraicRightHandSide)
    layout = group.on_mesh.layout
    random = solved.block.copy()
    random[:, solved.indices.zero_position] = 0
    space = group.on_mesh.discretisation.space
    predicted = space.owned(rhs.prolonged(random, len(solved.indices)))
    square = layout.dot(predicted, predicted)
    return layout.dot(predicted, space.owned(group.on_mesh.block)) / square if square else 1.0


def _loss(group: _Group, earlier: _Group, energies: Floats) -> float:
    """Of the new members, or of their weaker half if that is more. Those are most like the modes that stay."""
    is_new = group.is_member & ~earlier.is_member
    is_weak = is_new & (energies <= np.median(energies[is_new]))
    whole = group.on_mesh.gain / energies[is_new].sum()
    return float(max(whole, group.losses[is_weak].sum() / (energies[is_weak].sum() or math.inf)))


def _unseen(group: _Group, energies: Floats) -> float:
    """What single modes lose beyond the largest loss. Their neighbours, which the search missed, may have as much."""
    return float((group.losses - _LARGEST_LOSS * energies).clip(0).sum())


def _joined(level: Level, coarse: State, verdict: Verdict, group: _Group, errors: list[Contributions]) -> State:
    rhs = coarse.level.rhs
    assert isinstance(rhs, AlgebraicRightHandSide)
    below = frozen(coarse, verdict, group.on_algebraic_level, [0.0] * len(verdict.demands)).below
    assert below is not None
    (layer,) = below.layers
    factor = _factor(group)
    sizes = Sizes(factor * below.sizes.energy_square, factor * below.sizes.flow_square, below.sizes.means)
    layers = (replace(layer, modes=factor * layer.modes),)
    below = replace(below, errors=errors, sizes=sizes, layers=layers, remainder=factor * below.remainder)
    return State(level, group.on_mesh, [], below.carried(rhs.prolongation()))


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
