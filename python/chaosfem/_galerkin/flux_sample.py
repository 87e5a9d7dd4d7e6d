"""The flux T grad u at a few hundred sites: enough to see which indices outside the solution's it reaches."""

import numpy as np

from .. import _core
from .._base.ties import coarsened
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues
from .discretisation import Discretisation
from .solved import Solved

# More sites rank the indices better, and cost in proportion. Modes of small support each need some of their own.
_USUAL_SITES = 384
_SITES_PER_LOCAL_MODE = 16
_MOST_SITES = 4096

_TABLE_TOLERANCE = 1e-8
_GOLDEN_STEP = 0.6180339887498949
_FIRST_OFFSET = 0.31


class FluxSample:
    """Fluxes are blocks with rows (axis, site), scaled so that their squares sum to ∫ |flux|² / t_0."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._sites, weights = _draw(discretisation.rule.measures, discretisation.coefficient)
        self.coefficient = discretisation.coefficient.subset(self._sites)
        self._roots = np.tile(np.sqrt(weights / self.coefficient.mean), discretisation.mesh.dim)[:, None]
        self._couplers, self._strengths = self.coefficient.couplers()

    def fluxes(self, solved: Solved, rows: IndexSet) -> Floats:
        gradients = _core.site_gradients(solved.discretisation.elements.basis, solved.block, self._sites)
        return self.coefficient.multiplier(rows, solved.indices, _TABLE_TOLERANCE).apply(gradients * self._roots)

    def best_neighbours(
        self, indices: IndexSet, fluxes: Floats, count: int, solenoidal: float = 0
    ) -> tuple[IndexSet, float]:
        """The `count` most promising sums α + γ of an index and a coupler, and the squared size of all others.

        A sum is judged by the size of the flux of α times the strength of γ. The part of γ that is constant in
        space only scales a flux, so the share `solenoidal` of that part does not count.
        """
        by_axis = fluxes.reshape(-1, len(self._sites), fluxes.shape[1])
        densities = np.einsum("ask,ask->sk", by_axis, by_axis)
        scores = _core.dense_product(np.square(self._strengths), densities)
        if solenoidal:
            constant = _core.dense_product(self._strengths, densities)
            totals = densities.sum(axis=0).clip(np.finfo(float).tiny)
            scores -= solenoidal * constant * (constant / totals)
        scores = coarsened(scores[:, : len(indices)].clip(0))
        codes, beyond = _core.best_sums(indices.codes, self._couplers.codes, scores, count)
        return IndexSet(codes, indices.terms), beyond


def _draw(measures: Floats, coefficient: CoefficientValues) -> tuple[Ints, Floats]:
    """Sites and their weights."""
    if len(measures) <= _USUAL_SITES:
        return np.arange(len(measures)), measures
    # Half of the sites are drawn by volume, and half by number, so that small cells are seen too.
    density = measures * (1 / measures.sum()) + 1 / len(measures)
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
