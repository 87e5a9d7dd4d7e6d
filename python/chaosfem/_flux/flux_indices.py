"""The choice of the indices beyond a solution's on which its flux is expanded.

The flux T grad u has modes outside the solution's index set P. At a sample of the points, an index β gets the size

    Σ_q weight_q |W_q E[T grad u p_β / s]|² / t_0,

where W whitens the modes, so that the sizes add up to about the energy E ∫ |flux|² / T.

1. `FluxSample.rank` finds candidates. It scores each sum α + γ, of an index α that is reached already and an index γ of
   T, by the flux of α times the strength of γ. It then computes the sizes of the best sums.
2. `enlarged_detail` takes the largest candidates for an estimate or a bound, by Dörfler's rule.
3. `result_indices` repeats the ranking, for a flux that users get.

At a large slope, W inflates the high degrees of that parameter without limit, which would crowd out all other indices.
For an exponential T, the *gain* of an index is known too: by how much it lowers E ∫ |σ - T grad u|² / T for the nearest
σ. That is small at first for a large slope, so it cannot rank alone. But inflated sizes are scaled down to the sum of
the gains, and no index then counts for less than its gain.

The scaling s(y) = exp(Σ slope_m ξ_m) takes out a factor of T that is constant in space. Such a factor scales the flux
and leaves u alone, so that polynomials would need many more indices for the flux than for u.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.arrays import stack_ragged
from .._base.ties import coarsened
from .._base.types import Bools, Floats
from .._chaos.gram_factors import WEIGHT_TOLERANCE, WHITEN
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues
from .._fields.flux_matrix import NO_SCALING, Scaling
from .._galerkin.mass import Reaction
from .._galerkin.preconditioners import EXTREME_LOG_CONTRAST
from .._galerkin.solved import Solved
from .point_samples import PointSample, ReactionSample, Sample

_TABLE_TOLERANCE = 1e-8
_INFLATION = 2
"""Sizes may exceed the gains by this factor, which leaves those of a mild T as they are."""
_INFLATING_SLOPE = 0.7
"""Below this, a run ends long before the degrees at which sizes inflate. That spares computing the gains."""

_WEAKEST_SCALING = 1e-3
"""A parameter that scales the flux by less than this is left to the polynomials."""
_MOST_CURVATURE = 0.5
"""So is one in which log(energy) bends more. Its slope then changes by one within two standard deviations."""

# So many candidates are ranked for each index of the solution, and a fixed number more.
_CANDIDATES_PER_INDEX = 5
_CANDIDATES_IN_ANY_CASE = 100

# Each round of the search for the further indices of a flux that users get reaches up to two degrees on.
_ROUNDS = 4
_NEGLIGIBLE = 1e-14
"""An index with a smaller share of the energy is left out."""


@dataclass(frozen=True)
class Ranking:
    """The squared size of the flux on each candidate, and roughly on all other indices together."""

    candidates: IndexSet
    squares: Floats
    beyond: float

    def outside(self, chosen: IndexSet) -> float:
        return float(self.squares[chosen.find(self.candidates) < 0].sum() + self.beyond)


class FluxSample:
    """The flux T grad u / s and the flows of random mass terms, with the scaling s that suits the solution."""

    def __init__(
        self, solved: Solved, sample: PointSample, emphasis: Floats | None = None, stored: list[Reaction] | None = None
    ) -> None:
        """`emphasis` has a factor on the energy at each point of the sample.

        A field at one time has what is `stored` as a further flow. Its flux is not scaled.
        """
        self._indices = solved.indices
        flows = [_Flow(sample, sample.gradients(solved.block), solved.indices)]
        for reaction in (*solved.reactions, *(stored or ())):
            if reaction.random:
                own = ReactionSample(reaction)
                flows.append(_Flow(own, own.drops, reaction.indices))
        self.scaling = _scaling(solved, flows) if stored is None else NO_SCALING
        if emphasis is not None:
            gradients = flows[0].gradients
            flows[0] = replace(flows[0], gradients=gradients * np.resize(np.sqrt(emphasis), len(gradients))[:, None])
        self._flows = [_WhitenedFlow(flow, self.scaling) for flow in flows]

    def rank(self, reached: IndexSet, count: int) -> Ranking:
        """The flux on the indices of `reached` that the solution lacks, and on `count` of its best neighbours."""
        couplers = IndexSet(stack_ragged(*(flow.couplers.codes for flow in self._flows)), reached.terms)
        scores = coarsened(np.concatenate([flow.scores(reached) for flow in self._flows]))
        highest_sums = reached.highest_degrees() + couplers.highest_degrees().max(initial=0)
        scores[:, highest_sums > _core.MAX_DEGREE] = 0
        codes, beyond = _core.best_sums(reached.codes, couplers.codes, scores, count)

        candidates = (reached | IndexSet(codes, reached.terms)).closure() - self._indices
        for flow in self._flows:
            candidates = flow.coefficient.supported(candidates)
        candidates = candidates.graded()
        if not candidates:
            return Ranking(candidates, np.empty(0), beyond)
        squares = np.sum([flow.squares(candidates) for flow in self._flows], axis=0)
        return Ranking(candidates, squares, beyond)


@dataclass(frozen=True)
class _Flow:
    """A coefficient times gradients or drops, which are a block on `indices` with the rows (component, point)."""

    sample: Sample
    gradients: Floats
    indices: IndexSet

    def mean_energies(self) -> Floats:
        """With T at the parameters' means. Its own mean would overrate a material with a large slope."""
        weights = self.sample.weights
        coefficient = self.sample.coefficient
        central = coefficient.realised(np.zeros((len(coefficient.laws), 1)), np.arange(len(weights)))[:, 0]
        squares = np.square(self.gradients[:, self.indices.zero_position]).reshape(-1, len(weights)).sum(axis=0)
        return np.asarray(squares * weights * central)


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
        self._flow = flow
        self._scaling = scaling

    def scores(self, reached: IndexSet) -> Floats:
        """The sum α + γ is judged by the size of the flux of α times the strength of γ. Returns (γ, α)."""
        fluxes = self._fluxes(reached)
        by_component = fluxes.reshape(-1, len(self._own.mean), fluxes.shape[1])
        densities = np.einsum("ask,ask->sk", by_component, by_component)
        return self._comm.sum(_core.dense_product(self._squared_strengths, densities))[:, : len(reached)]

    def squares(self, rows: IndexSet) -> Floats:
        """The sizes of `rows`, which are downward closed together with the solution's indices."""
        fluxes = self._fluxes(rows)
        sizes = self._comm.sum(_core.column_dots(fluxes, fluxes))[: len(rows)]
        coefficient = self.coefficient
        if not (coefficient.factored and coefficient.has_log_form):
            return sizes
        parameters = [parameter for parameter in rows.degrees if parameter < len(coefficient.laws)]
        if np.abs(coefficient.slope_ranges(parameters)).max(initial=0) < _INFLATING_SLOPE:
            return sizes
        gains = self._gains(rows)
        if sizes.sum() <= _INFLATION * gains.sum():
            return sizes
        return np.asarray(np.maximum(gains, sizes * (gains.sum() / sizes.sum())))

    def _gains(self, rows: IndexSet) -> Floats:
        """By how much each of the rows lowers the gap of a flux. That is exact for an exponential T."""
        flow, scaling = self._flow, self._scaling
        own = flow.sample.own
        closed = (rows | flow.indices).closure()
        resistivity = scaling.applied_to(own.coefficient, -1, 2)
        scaled = scaling.times(flow.sample.own_rows(flow.gradients), closed, flow.indices)
        whitened = resistivity.relative(WHITEN, closed, closed, _TABLE_TOLERANCE).apply(scaled)
        whitened *= np.resize(np.sqrt(own.weights / resistivity.mean), len(whitened))[:, None]
        return self._comm.sum(_core.column_dots(whitened, whitened))[: len(rows)]

    def _fluxes(self, rows: IndexSet) -> Floats:
        fluxes = self._own.multiplier(rows, self._indices, _TABLE_TOLERANCE).apply(self._gradients)
        if not self._own.has_log_form:
            return fluxes
        return self._own.relative(WHITEN, rows, rows, WEIGHT_TOLERANCE).apply(fluxes)


def _divided(coefficient: CoefficientValues, scaling: Scaling) -> CoefficientValues:
    return scaling.applied_to(coefficient, 1, -1) if scaling else coefficient


def _scaling(solved: Solved, flows: list[_Flow]) -> Scaling:
    """The slope of log s in a parameter is that of the logarithm of the flow's energy, at the mean.

    A scaled flux balances no load, so only a flow that Dirichlet and ambient values alone drive gets one.
    """
    if not solved.discretisation.is_exponential or solved.rhs.loads:
        return NO_SCALING
    densities = [flow.mean_energies() for flow in flows]
    deterministic = [reaction for reaction in solved.reactions if not reaction.random]
    energy = sum(density.sum() for density in densities)
    energy += sum(each.integral(np.square(each.rows()[:, each.indices.zero_position])) for each in deterministic)
    if not energy > 0:
        return NO_SCALING
    laws = solved.discretisation.coefficient.laws
    parameters = list(range(len(laws)))
    at_q_points = np.hstack([np.array(flow.sample.coefficient.log_slopes(parameters)) for flow in flows])
    shares = np.concatenate(densities) / energy
    slopes = np.einsum("ms,s->m", at_q_points, shares)
    has_all_means = np.array([law.bounded or law.gaussian for law in laws])
    is_scaled = has_all_means & (np.abs(slopes) > _WEAKEST_SCALING) & ~_levels_off(at_q_points, shares, slopes)
    return Scaling(laws, coarsened(np.where(is_scaled, slopes, 0)))


def _levels_off(at_q_points: Floats, shares: Floats, means: Floats) -> Bools:
    """The parameters in which the flow stops growing, as it does behind a wall. Polynomials would have to undo s.

    The covariance of the slopes over the energy's `shares` is about how much the energy's logarithm bends. It must be
    large for the parameter, and in the direction in which s grows: two random layers in series do scale the flow.
    """
    square = np.square(means).sum()
    along = np.einsum("m,ms->s", means, at_q_points)
    if (shares * along**2).sum() - square**2 <= _MOST_CURVATURE * square:
        return np.zeros(len(means), bool)
    return np.asarray(np.einsum("ms,ms,s->m", at_q_points, at_q_points, shares) - means**2 > _MOST_CURVATURE)


class DetailSize(NamedTuple):
    """How far a detail set grows at once."""

    share: float
    """Of the candidates' flux, which it should hold."""
    # It takes at most so many new members for each of the solution's indices, and a fixed number more.
    per_index: float
    in_any_case: int

    def most(self, solved: Solved) -> int:
        return int(self.per_index * len(solved.indices)) + self.in_any_case


FOR_MARKING = DetailSize(0.97, 2, 20)
"""Marking needs candidates."""
FOR_BOUND = DetailSize(0.7, 0.3, 3)
"""A bound pays more for each index."""
FOR_STATISTICS = DetailSize(1, 2, 100)
"""For a flux whose quantiles and tails users ask for."""
FOR_PARTICLES = DetailSize(1, 0.1, 30)
"""Each step of each particle pays for every index."""


def ranking_beyond(solved: Solved, sample: FluxSample, detail: IndexSet) -> Ranking:
    """Rank a detail set and its neighbours."""
    if not solved.discretisation.coefficient.laws:
        return Ranking(solved.indices.emptied(), np.empty(0), 0.0)
    count = _CANDIDATES_PER_INDEX * len(solved.indices) + _CANDIDATES_IN_ANY_CASE
    return sample.rank(solved.indices | detail, count)


def enlarged_detail(solved: Solved, detail: IndexSet, ranking: Ranking, size: DetailSize = FOR_MARKING) -> IndexSet:
    """Add the best other candidates. Together with the solution's indices, the set stays downward closed."""
    most = len(detail) + size.most(solved)
    wider = detail | solved.rhs.columns.indices
    is_new = detail.find(ranking.candidates) < 0
    squares = coarsened(np.where(is_new, ranking.squares, 0))
    if squares.sum() > 0:
        falling = -np.sort(-squares)
        covering = int(np.searchsorted(np.cumsum(falling), size.share * squares.sum())) + 1
        threshold = falling[min(covering, most, len(falling)) - 1]
        wider |= ranking.candidates.take(squares >= threshold)
    return ((solved.indices | wider).closure() - solved.indices).graded()


def result_indices(solved: Solved, sample: FluxSample, size: DetailSize) -> IndexSet:
    """The further indices of a flux that users get."""
    further = solved.indices.emptied()
    if not solved.discretisation.coefficient.laws:
        return further
    most = size.most(solved)
    for _ in range(_ROUNDS):
        ranking = sample.rank(solved.indices | further, FOR_STATISTICS.most(solved))
        squares = coarsened(ranking.squares)
        threshold = _NEGLIGIBLE * solved.flow_norm**2
        if len(squares) > most:
            threshold = max(threshold, np.sort(squares)[-most])
        further = ranking.candidates.take(squares > threshold)
        # At extreme contrast, each further degree multiplies the iterations of the flux's solve.
        if solved.discretisation.coefficient.log_extent(further, in_space=True) > EXTREME_LOG_CONTRAST:
            break
    return further
