"""From one step to the next: more indices and a finer mesh, with the solution carried over as the next start."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

from .. import _core
from .._base.errors import InputError
from .._base.types import Ints
from .._chaos.indices import IndexSet
from .._fem.space import prolongation_between
from .._mesh.mesh import Mesh
from .demands import Verdict
from .level import Level, State
from .marking import Marks
from .method import LimitReached, Stopping

Plan = Callable[[], State]
"""A solve that is ready to run. It holds nothing of the finest level before, whose memory is thus free."""


class Move(NamedTuple):
    added: IndexSet
    prepare: Callable[[], Plan]


class Stair(NamedTuple):
    """A finer mesh, and the prolongation to it."""

    mesh: Mesh
    prolongation: _core.SparseMatrix


def balanced_move(state: State, verdict: Verdict, stopping: Stopping) -> Move:
    """Mark cells and indices for a step on one level."""
    level = state.level
    if state.below:
        return Move(state.indices.emptied(), partial(_collapsed, state, verdict))
    marking = level.method.marking
    marks = reduce(
        or_, [marking.mark(state.primal, each.errors, level.bisects, each.target) for each in verdict.urgent]
    )
    return Move(marks.added, partial(_marked, state, verdict, marks, stopping))


def _marked(state: State, verdict: Verdict, marks: Marks, stopping: Stopping) -> Plan:
    if not marks.refine and not marks.added:
        raise LimitReached("neither the mesh nor the index set can reduce it further")
    stair = refined(state, marks.times) if marks.refine else None
    return carried(state, stair, state.indices | marks.added, expected_error(verdict, marks.remaining), stopping)


def _collapsed(state: State, verdict: Verdict) -> Plan:
    """All indices move up to the finest level."""
    level = state.level.for_modes(len(state.indices))
    start = state.solution.layers.as_block(level.discretisation.space)
    return partial(level.solve, state.indices, solver_rtol(state, expected_error(verdict, 1.0)), start)


def refined(state: State, times: Ints | None) -> Stair:
    """Bisect each cell of the finest mesh so many times, or with None split all."""
    old = state.level.discretisation
    try:
        mesh, parent_cells = old.mesh.refine(times)
    except InputError as error:
        raise LimitReached(str(error)) from None
    return Stair(mesh, prolongation_between(old.mesh, mesh, parent_cells, old.order))


def carried(state: State, stair: Stair | None, indices: IndexSet, error: float, stopping: Stopping) -> Plan:
    """A solve on the next mesh, or on the same, for indices that start with those of the state's finest level.

    `error` is the least in the energy norm that the next estimate must tell from the linear solver's.
    """
    old = state.level.discretisation
    mesh = stair.mesh if stair else old.mesh
    dofs = mesh.topology.nodes(old.order).count * max(len(indices), len(state.indices))
    if dofs > stopping.max_dofs:
        raise LimitReached(f"the next step has {dofs:,} nodes times indices, above max_dofs={stopping.max_dofs:,}")

    level = state.level
    block = state.primal.block
    below = state.below
    if stair:
        level = Level.on(
            old.problem.on(mesh), old.order, len(indices), level.method, stopping.relative(state.sizes.flow)
        )
        block = level.discretisation.space.prolonged(old.space, block, stair.prolongation)
        below = below and below.carried(stair.prolongation)
    else:
        level = level.for_modes(len(indices))
        if level is not state.level:
            block = old.space.at_nodes(block, level.discretisation.space.old_of)
    start = level.discretisation.space.layout(len(indices)).gathered(block)
    return partial(level.solve, indices, solver_rtol(state, error), start, below)


def solver_rtol(state: State, error: float) -> float:
    """For a solve like the state's, with an `error` as in `carried`."""
    return state.level.solver_rtol(error / (state.primal.scale or 1))


def expected_error(verdict: Verdict, remaining: float) -> float:
    """As `carried` takes it, if this share of the contributions is left."""
    expected = [demand.error * remaining**0.5 for demand in verdict.main if not demand.dual]
    if verdict.random:
        expected.append(max(verdict.random.error * remaining**0.5, verdict.random.tolerance))
    return min(expected, default=math.inf)
