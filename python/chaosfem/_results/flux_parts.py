"""The flux that users get, as a sum of weak fluxes, and its expansion in the plain chaos.

A flux that loads drive is near a polynomial, and one that boundary values drive is near a scaled polynomial. A flow
with both is split in two, so that each has the form that suits it.
"""

import numpy as np

from .. import _core
from .._base.errors import warn
from .._base.ties import coarsened
from .._base.types import Floats
from .._chaos.gram_factors import MULTIPLY
from .._chaos.indices import IndexSet
from .._flux.flux_indices import FOR_STATISTICS, DetailSize, FluxSample, result_indices
from .._flux.point_samples import PointSample
from .._flux.weak_flux import WeakFlux, balanced_flux
from .._galerkin.model import GalerkinModel
from .._galerkin.solved import Solved

_RTOL = 5e-2
"""Of the complementary solves. It is relative to what they change, which is about the solution's own error."""
_CANCELLING_RTOL = 1e-5
"""The same where the solution has so few indices that they change much."""
_DOUBTFUL = 1e-2
"""A solve that gave up is warned of if it may be off by this share of the flow."""
_SPLIT_RTOL = 1e-6
"""The two solutions are only starts for those solves."""

# A scaled flux is expanded until it lacks a share of its mean square, but on no more than so many indices for each
# of its own, and a fixed number more.
_LACKING = 1e-13
_INDICES_PER_INDEX = 3
_INDICES_IN_ANY_CASE = 400
_MOST_ROUNDS = 60


def flux_parts(solved: Solved, size: DetailSize = FOR_STATISTICS) -> list[WeakFlux]:
    q_points = PointSample(solved.discretisation)
    parts = []
    for part in _split(solved, _has_two_parts(solved)):
        sample = FluxSample(part, q_points)
        parts.append(balanced_flux(part, result_indices(part, sample, size), sample.scaling, _RTOL))
    return _checked(parts, solved)


def correcting_parts(solved: Solved, first_parts: list[WeakFlux]) -> list[WeakFlux]:
    """For a later term of a multilevel solution. What its few indices miss cancels against its counterpart."""
    nothing = solved.indices.emptied()
    pairs = zip(_split(solved, len(first_parts) > 1), first_parts, strict=True)
    return _checked([balanced_flux(part, nothing, first.scaling, _CANCELLING_RTOL) for part, first in pairs], solved)


def _checked(parts: list[WeakFlux], solved: Solved) -> list[WeakFlux]:
    if any(part.imbalance > (_DOUBTFUL * solved.flow_norm) ** 2 for part in parts):
        warn("T varies too much for the solver of the fluxes, so only their means can be trusted")
    return parts


def _has_two_parts(solved: Solved) -> bool:
    if not (solved.discretisation.is_exponential and solved.rhs.loads):
        return False
    values, _ = solved.rhs.split()
    return not values.is_at_rest


def _split(solved: Solved, in_two: bool) -> list[Solved]:
    if not in_two:
        return [solved]
    values, loads = solved.rhs.split()
    model = GalerkinModel(values, solved.indices, _SPLIT_RTOL)
    of_values = model.solve()
    rest = solved.block - of_values.block
    return [of_values, Solved(loads, solved.indices, rest, model.energy(rest, loads), 0)]


def plain_indices(parts: list[WeakFlux], samples: list[Floats]) -> IndexSet:
    """The solution's indices, and then the others that the flux needs. `samples` holds some values of each part."""
    indices = parts[0].solved.indices
    for part, values in zip(parts, samples, strict=True):
        indices |= _scaled_indices(part, values) if part.scaling else part.indices
    return indices


def plain_sum(parts: list[WeakFlux], blocks: list[Floats], indices: IndexSet) -> Floats:
    """From a block of values of each part, their sum on the indices."""
    first, *others = (
        part.scaling.times(block, indices, part.indices) for part, block in zip(parts, blocks, strict=True)
    )
    return sum(others, first)


def _scaled_indices(part: WeakFlux, values: Floats) -> IndexSet:
    """Those on which s times the values is largest. Each round reaches one degree further."""
    scaling = part.scaling
    whole = _core.dot(values, scaling.matrix(2, MULTIPLY, part.indices, part.indices, len(values))(values))
    parameters = np.flatnonzero(scaling.slopes)
    units = IndexSet.units(parameters, part.indices.terms)
    most = _INDICES_PER_INDEX * len(part.indices) + _INDICES_IN_ANY_CASE
    chosen = part.indices
    squares = _squares(part, values, chosen)
    for _ in range(_MOST_ROUNDS):
        captured = squares.sum()
        if whole - captured <= _LACKING * whole:
            break
        scores = coarsened(np.outer(scaling.slopes[parameters] ** 2, squares))
        scores[:, chosen.highest_degrees() >= _core.MAX_DEGREE] = 0
        codes, _beyond = _core.best_sums(chosen.codes, units.codes, scores, most)
        candidates = chosen | IndexSet(codes, chosen.terms)
        squares = _squares(part, values, candidates)
        threshold = _LACKING * whole / most
        if len(squares) > most:
            threshold = max(threshold, np.sort(coarsened(squares))[-most])
        is_kept = (coarsened(squares) > threshold) | (np.arange(len(squares)) < len(part.indices))
        chosen = candidates.take(is_kept)
        squares = squares[is_kept]
        if squares.sum() - captured <= (whole - captured) / _MOST_ROUNDS:
            break
    return chosen


def _squares(part: WeakFlux, values: Floats, indices: IndexSet) -> Floats:
    scaled = part.scaling.times(values, indices, part.indices)
    return _core.column_dots(scaled, scaled)[: len(indices)]
