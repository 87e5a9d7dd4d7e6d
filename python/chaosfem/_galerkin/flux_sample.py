"""The flux T grad u at a few hundred sites: enough to see which indices outside P it reaches."""

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues
from .discretisation import Discretisation
from .system import Solved

_SAMPLE_SITES = 384
_TABLE_TOLERANCE = 1e-8


def coarsened(values: Floats) -> Floats:
    """Drop the last digits, so that values which tie by symmetry tie on every processor."""
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(mantissas * 2**16), exponents - 16))


class FluxSample:
    """Fluxes are blocks with rows (axis, site), scaled so that their squares sum to ∫ |flux|² / t_0."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._sites, weights = _draw(discretisation.rule.measures, discretisation.coefficient)
        self.coefficient = discretisation.coefficient.subset(self._sites)
        self._roots = np.tile(np.sqrt(weights / self.coefficient.mean), discretisation.mesh.dim)[:, None]
        self._couplers, self._strengths = self.coefficient.couplers()

    def fluxes(self, solved: Solved, rows: IndexSet) -> Floats:
        gradients = _core.site_gradients(solved.discretisation.basis, solved.block, self._sites) * self._roots
        return self.coefficient.multiplier(rows, solved.indices, _TABLE_TOLERANCE).apply(gradients)

    def best_neighbours(
        self, indices: IndexSet, fluxes: Floats, count: int, solenoidal: float = 0
    ) -> tuple[IndexSet, float]:
        """The most promising sums α + γ, by the sizes of the two alone, and the squared size of all the others.

        A coupler's constant part only scales a flux. The share `solenoidal` of that is not counted.
        """
        parts = fluxes.reshape(-1, len(self._sites), fluxes.shape[1])
        densities = np.einsum("ask,ask->sk", parts, parts)
        scores = _core.dense_product(np.square(self._strengths), densities)
        if solenoidal:
            constant = _core.dense_product(self._strengths, densities)
            scores -= solenoidal * constant * (constant / densities.sum(axis=0).clip(1e-300))
        scores = coarsened(scores[:, : len(indices)].clip(0))
        codes, beyond = _core.best_sums(indices._codes, self._couplers._codes, scores, count)
        return IndexSet._of(codes, indices.terms), beyond


def _draw(measures: Floats, coefficient: CoefficientValues) -> tuple[Ints, Floats]:
    """Sites and weights. Both large cells and small ones get their share, and so do modes of small support."""
    if len(measures) <= _SAMPLE_SITES:
        return np.arange(len(measures)), measures
    density, count = measures * (1 / measures.sum()) + 1 / len(measures), _SAMPLE_SITES
    if (focus := coefficient.focus()) is not None and (total := focus.sum()) > 0:
        density += focus * (2 / total)
        count = min(max(count, 16 * len(coefficient.laws)), 4096)
    cumulative = np.cumsum(density)
    # One site from each stratum, at irregular offsets, since the order of the sites is periodic.
    offsets = (np.arange(count) * 0.6180339887498949 + 0.31) % 1
    sites = np.searchsorted(cumulative, (np.arange(count) + offsets) * (cumulative[-1] / count))
    return sites, measures[sites] / density[sites] * (cumulative[-1] / count)
