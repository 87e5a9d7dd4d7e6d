"""Leaving weak modes behind on a level.

The solution on fewer indices goes on to finer meshes. Its difference from the one on all indices stays as it is, and
so does that difference's spatial error.
"""

from dataclasses import replace

import numpy as np

from .._base.types import Bools, Floats
from .._chaos.polynomials import reindexed
from .._estimators.contributions import ErrorEstimate
from .._estimators.spatial import Bubbles
from .._fem.algebraic_level import AlgebraicLevel
from .._fem.cyclic_distribution import CyclicDistribution
from .._galerkin.solved import Solved
from .._results.layers import Layer
from .demands import Demand, Verdict
from .level import Below, State


def mode_errors(verdict: Verdict, demand: Demand) -> Floats:
    """The demand's spatial error on the finest level, by index. The mean has all that is no other's."""
    primal, dual = (_by_mode(verdict.estimates[number]) for number in (0, demand.dual))
    errors = demand.spatial_weight * np.sqrt(primal) * np.sqrt(dual)
    mean_mode = verdict.estimates[0].solved.indices.zero_position
    errors[mean_mode] = 0
    errors[mean_mode] = max(demand.errors.cells.sum() - errors.sum(), 0)
    return errors


def _by_mode(estimate: ErrorEstimate) -> Floats:
    indices = estimate.solved.indices
    return estimate.cells.by_mode(indices.zero_position)[: len(indices)]


def on_fewer(state: State, climbs: Bools, rtol: float) -> State:
    """The solutions on the same level, for the indices that climb."""
    indices = state.primal.indices.take(climbs)
    return state.level.solve(indices, rtol, reindexed(state.primal.block, indices, state.primal.indices))


def frozen(state: State, verdict: Verdict, fewer: State, spatial_errors: list[float]) -> State:
    """`fewer`, with its difference from the state as a new layer below. That has these errors, for each demand."""
    discretisation = state.level.discretisation
    climbs = fewer.primal.indices.find(state.primal.indices) >= 0
    modes = state.modes()
    own_climb = climbs[state.cyclic.own]
    mesh = None if isinstance(discretisation.elements, AlgebraicLevel) else discretisation.mesh
    layer = Layer(mesh, state.indices.find(state.primal.indices.take(~climbs)), modes.compress(~own_climb, axis=1))
    errors = [
        replace(demand.errors, cells=np.empty(0), coarse=demand.errors.coarse + error)
        for demand, error in zip(verdict.demands, spatial_errors, strict=True)
    ]
    sizes = state.sizes + -fewer.sizes
    layers, prolongations = (state.below.layers, state.below.prolongations) if state.below else ((), ())
    climbing = CyclicDistribution(state.level.method.comm, state.indices.find(fewer.primal.indices))
    remainder = modes.compress(own_climb, axis=1) - discretisation.space.to_cyclic(fewer.primal.block, climbing)
    of_base = state.below.estimates if state.below else verdict.estimates
    return replace(fewer, below=Below(state.base, of_base, errors, sizes, (*layers, layer), prolongations, remainder))


def spatial_errors(state: State, verdict: Verdict, fewer: State) -> list[float]:
    """Those of the difference, for each demand.

    Indicators by index are those of polynomials that are orthogonal for the weight T. So the modes that stay keep
    theirs, and the difference adds those that it has on the indices that climb.
    """
    climbs = fewer.primal.indices.find(state.primal.indices) >= 0
    pairs = zip(verdict.estimates, (fewer.primal, *fewer.duals), strict=True)
    changes = [_changes(state, estimate, solved) for estimate, solved in pairs]
    errors = []
    for demand in verdict.demands:
        of_climbing = demand.spatial_weight * changes[0]
        if demand is verdict.random:
            of_climbing[fewer.primal.indices.zero_position] = 0
        if demand.dual:
            # A product of two errors changes with either.
            primal, dual = (np.sqrt(_by_mode(verdict.estimates[k])[climbs]) for k in (0, demand.dual))
            of_primal, of_dual = (np.sqrt(changes[k]) for k in (0, demand.dual))
            of_climbing = of_primal * dual + primal * of_dual + of_primal * of_dual
        errors.append(float(mode_errors(verdict, demand)[~climbs].sum() + of_climbing.sum()))
    return errors


def _changes(state: State, estimate: ErrorEstimate, fewer: Solved) -> Floats:
    estimator = state.level.estimator
    assert isinstance(estimator.local_problems, Bubbles)
    indices = estimate.solved.indices
    difference = estimate.solved.block - reindexed(fewer.block, indices, fewer.indices)
    energies = estimator.local_problems.of_difference(difference, indices, fewer, estimator.norm)
    return estimate.cells.bubble_factor * energies
