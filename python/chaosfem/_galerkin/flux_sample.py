"""A solution's flux at a few hundred sites: enough to see which indices outside the solution's it reaches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.ties import coarsened
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.tilt import WHITEN
from .._fields.coefficient import CoefficientValues
from .._fields.scaling import NO_SCALING, Scaling
from .._mesh.sites import CellRule
from .._terms.term import WEIGHT_TOLERANCE
from .discretisation import Discretisation
from .solved import Solved

# More sites rank the indices better, and cost in proportion. Modes of small support each need some of their own.
_USUAL_SITES = 384
_SITES_PER_LOCAL_MODE = 16
_MOST_SITES = 4096

_TABLE_TOLERANCE = 1e-8
_GOLDEN_STEP = 0.6180339887498949
_FIRST_OFFSET = 0.31

_WEAKEST_SCALING = 1e-3
"""A parameter that scales the flux by less than this is left to the polynomials."""


class SiteSample:
    """Sites of a discretisation's rule, with weights that stand for all of it."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.sites, self.weights = _draw(discretisation.rule, discretisation.coefficient)
        self.coefficient = discretisation.coefficient.subset(self.sites)
        self._basis = discretisation.elements.basis

    def gradients(self, block: Floats) -> Floats:
        """As a block with the rows (axis, site)."""
        return _core.site_gradients(self._basis, block, self.sites)


@dataclass(frozen=True)
class Ranking:
    """The squared size of the flux on each candidate, and roughly on all other indices together."""

    candidates: IndexSet
    squares: Floats
    beyond: float

    def outside(self, chosen: IndexSet) -> float:
        return float(self.squares[chosen.find(self.candidates) < 0].sum() + self.beyond)


class FluxSample:
    """The flux T grad u / s, with the scaling s that suits the solution."""

    def __init__(self, solved: Solved, sample: SiteSample) -> None:
        self._indices = solved.indices
        self._sample = sample
        gradients = sample.gradients(solved.block)
        self.scaling = _scaling(solved, sample, gradients)
        self._coefficient = sample.coefficient.scaled(1, self.scaling, -1) if self.scaling else sample.coefficient
        # With these, the squares of the fluxes add up to their energy.
        roots = np.sqrt(sample.weights * sample.coefficient.mean) / self._coefficient.mean
        self._gradients = gradients * np.tile(roots, solved.discretisation.mesh.dim)[:, None]

    def rank(self, reached: IndexSet, count: int) -> Ranking:
        """The flux on the indices of `reached` that the solution lacks, and on `count` of its best neighbours."""
        fluxes = self._whitened_fluxes(reached)
        by_axis = fluxes.reshape(-1, len(self._sample.sites), fluxes.shape[1])
        densities = np.einsum("ask,ask->sk", by_axis, by_axis)
        couplers, strengths = self._couplers
        # The sum α + γ is judged by the size of the flux of α times the strength of γ.
        scores = coarsened(_core.dense_product(np.square(strengths), densities)[:, : len(reached)])
        scores[:, reached.highest_degrees() + couplers.highest_degrees().max(initial=0) > _core.MAX_DEGREE] = 0
        codes, beyond = _core.best_sums(reached.codes, couplers.codes, scores, count)

        candidates = (reached | IndexSet(codes, reached.terms)).closure() - self._indices
        candidates = self._coefficient.supported(candidates).graded()
        if not candidates:
            return Ranking(candidates, np.empty(0), beyond)
        outside = self._whitened_fluxes(candidates)
        return Ranking(candidates, _core.column_dots(outside, outside)[: len(candidates)], beyond)

    @cached_property
    def _couplers(self) -> tuple[IndexSet, Floats]:
        return self._coefficient.couplers()

    def _whitened_fluxes(self, rows: IndexSet) -> Floats:
        coefficient = self._coefficient
        fluxes = coefficient.multiplier(rows, self._indices, _TABLE_TOLERANCE).apply(self._gradients)
        if not coefficient.has_log_form:
            return fluxes
        return coefficient.relative(WHITEN, rows, rows, WEIGHT_TOLERANCE).apply(fluxes)


def _scaling(solved: Solved, sample: SiteSample, gradients: Floats) -> Scaling:
    """The slope of log s in a parameter is that of the logarithm of the flow's energy, at the mean.

    A scaled flux balances no load, so only a flow that levels alone drive gets one.
    """
    coefficient = sample.coefficient
    if not coefficient.factored or solved.forcing.has_supply:
        return NO_SCALING
    mean_mode = solved.indices.zero_position
    squares = np.square(gradients[:, mean_mode]).reshape(-1, len(sample.sites)).sum(axis=0)
    densities = squares * sample.weights * coefficient.mean
    energy = densities.sum() + sum(exchange.energies()[mean_mode] for exchange in solved.exchanges)
    if not energy > 0:
        return NO_SCALING
    laws = coefficient.laws
    slopes = np.einsum("ms,s->m", np.array(coefficient.log_slopes(list(range(len(laws))))), densities / energy)
    has_all_means = np.array([law.bounded or law.gaussian for law in laws])
    return Scaling(laws, coarsened(np.where(has_all_means & (np.abs(slopes) > _WEAKEST_SCALING), slopes, 0)))


def _draw(rule: CellRule, coefficient: CoefficientValues) -> tuple[Ints, Floats]:
    """Sites and their weights."""
    measures = rule.measures
    if len(measures) <= _USUAL_SITES:
        return np.arange(len(measures)), measures
    # Half of the sites are drawn by volume, and half by number, so that small cells are seen too.
    density = rule.volumes * (1 / rule.volumes.sum()) + 1 / len(measures)
    count = _USUAL_SITES
    focus = coefficient.focus()
    if focus is not None and focus.any():
        density += focus * (2 / focus.sum())
        count = min(max(count, _SITES_PER_LOCAL_MODE * len(coefficient.laws)), _MOST_SITES)

    cumulative = np.cumsum(density)
    stratum = cumulative[-1] / count
    # One site from each stratum, at irregular offsets, since the order of the sites is periodic.
    offsets = (np.arange(count) * _GOLDEN_STEP + _FIRST_OFFSET) % 1
    sites = np.searchsorted(cumulative, (np.arange(count) + offsets) * stratum)
    return sites, measures[sites] / density[sites] * stratum
