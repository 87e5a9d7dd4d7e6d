"""A solution's flux at a few hundred points: enough to see which indices outside the solution's it reaches."""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.runtime import stack_ragged
from .._base.ties import coarsened
from .._base.types import Floats
from .._chaos.gram_factors import WEIGHT_TOLERANCE, WHITEN
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues
from .._fields.flux_matrix import NO_SCALING, Scaling
from .._galerkin.solved import Solved
from .point_samples import PointSample, ReactionSample, Sample

_TABLE_TOLERANCE = 1e-8

_WEAKEST_SCALING = 1e-3
"""A parameter that scales the flux by less than this is left to the polynomials."""


@dataclass(frozen=True)
class Ranking:
    """The squared size of the flux on each candidate, and roughly on all other indices together."""

    candidates: IndexSet
    squares: Floats
    beyond: float

    def outside(self, chosen: IndexSet) -> float:
        return float(self.squares[chosen.find(self.candidates) < 0].sum() + self.beyond)


class FluxSample:
    """The flux T grad u / s and the flows of random reactions, with the scaling s that suits the solution."""

    def __init__(self, solved: Solved, sample: PointSample) -> None:
        self._indices = solved.indices
        flows = [_Flow(sample, sample.gradients(solved.block), solved.indices)]
        for reaction in solved.reactions:
            if reaction.random:
                own = ReactionSample(reaction)
                flows.append(_Flow(own, own.drops, reaction.indices))
        self.scaling = _scaling(solved, flows)
        self._flows = [_WhitenedFlow(flow, self.scaling) for flow in flows]

    def rank(self, reached: IndexSet, count: int) -> Ranking:
        """The flux on the indices of `reached` that the solution lacks, and on `count` of its best neighbours."""
        couplers = IndexSet(stack_ragged(*(flow.couplers.codes for flow in self._flows)), reached.terms)
        scores = coarsened(np.concatenate([flow.scores(reached) for flow in self._flows]))
        scores[:, reached.highest_degrees() + couplers.highest_degrees().max(initial=0) > _core.MAX_DEGREE] = 0
        codes, beyond = _core.best_sums(reached.codes, couplers.codes, scores, count)

        candidates = (reached | IndexSet(codes, reached.terms)).closure() - self._indices
        for flow in self._flows:
            candidates = flow.coefficient.supported(candidates)
        candidates = candidates.graded()
        if not candidates:
            return Ranking(candidates, np.empty(0), beyond)
        squares = np.sum([flow.squares(candidates) for flow in self._flows], axis=0)
        return Ranking(candidates, squares[: len(candidates)], beyond)


@dataclass(frozen=True)
class _Flow:
    """A coefficient times gradients or drops, which are a block on `indices` with the rows (component, point)."""

    sample: Sample
    gradients: Floats
    indices: IndexSet

    def mean_energies(self) -> Floats:
        weights = self.sample.weights
        squares = np.square(self.gradients[:, self.indices.zero_position]).reshape(-1, len(weights)).sum(axis=0)
        return np.asarray(squares * weights * self.sample.coefficient.mean)


class _WhitenedFlow:
    """A flow over s, such that the squares of its fluxes add up to their energy. Each rank works on its own points."""

    def __init__(self, flow: _Flow, scaling: Scaling) -> None:
        sample = flow.sample
        self.coefficient = _divided(sample.coefficient, scaling)
        self._own = self.coefficient if sample.own is sample else _divided(sample.own.coefficient, scaling)
        self.couplers, strengths = self.coefficient.couplers()
        self._squared_strengths = np.square(strengths[:, sample.own_q_points])
        roots = np.sqrt(sample.own.weights * self._own.mean) / self._own.mean
        gradients = sample.own_rows(flow.gradients)
        self._gradients = gradients * np.resize(roots, len(gradients))[:, None]
        self._indices = flow.indices
        self._comm = sample.comm

    def scores(self, reached: IndexSet) -> Floats:
        """The sum α + γ is judged by the size of the flux of α times the strength of γ. Returns (γ, α)."""
        fluxes = self._fluxes(reached)
        by_component = fluxes.reshape(-1, len(self._own.mean), fluxes.shape[1])
        densities = np.einsum("ask,ask->sk", by_component, by_component)
        return self._comm.sum(_core.dense_product(self._squared_strengths, densities))[:, : len(reached)]

    def squares(self, rows: IndexSet) -> Floats:
        fluxes = self._fluxes(rows)
        return self._comm.sum(_core.column_dots(fluxes, fluxes))

    def _fluxes(self, rows: IndexSet) -> Floats:
        fluxes = self._own.multiplier(rows, self._indices, _TABLE_TOLERANCE).apply(self._gradients)
        if not self._own.has_log_form:
            return fluxes
        return self._own.relative(WHITEN, rows, rows, WEIGHT_TOLERANCE).apply(fluxes)


def _divided(coefficient: CoefficientValues, scaling: Scaling) -> CoefficientValues:
    return scaling.applied_to(coefficient, 1, -1) if scaling else coefficient


def _scaling(solved: Solved, flows: list[_Flow]) -> Scaling:
    """The slope of log s in a parameter is that of the logarithm of the flow's energy, at the mean.

    A scaled flux balances no load, so only a flow that levels alone drive gets one.
    """
    if not solved.discretisation.is_exponential or solved.rhs.loads:
        return NO_SCALING
    densities = [flow.mean_energies() for flow in flows]
    deterministic = [reaction for reaction in solved.reactions if not reaction.random]
    energy = sum(own.sum() for own in densities)
    energy += sum(each.integral(np.square(each.rows()[:, each.indices.zero_position])) for each in deterministic)
    if not energy > 0:
        return NO_SCALING
    laws = solved.discretisation.coefficient.laws
    slopes = np.zeros(len(laws))
    for flow, own in zip(flows, densities, strict=True):
        slopes += np.einsum(
            "ms,s->m", np.array(flow.sample.coefficient.log_slopes(list(range(len(laws))))), own / energy
        )
    has_all_means = np.array([law.bounded or law.gaussian for law in laws])
    return Scaling(laws, coarsened(np.where(has_all_means & (np.abs(slopes) > _WEAKEST_SCALING), slopes, 0)))
