"""Cheap indicators for indices outside P, which need no solve.

The flux T grad u has components outside P. The error on an index is that component less its divergence-free
part. Both can be judged from a few hundred sites, since the components inside P are themselves
divergence-free fields to subtract.
"""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._galerkin.system import Solved
from .._random.coefficient import CoefficientValues
from .._random.indices import IndexSet
from .._runtime import matrix_product
from .._types import Floats, Ints
from .forms import MeanForm

_SAMPLE_SITES = 384
_SOLENOIDAL_FIELDS = 24


def coarsened(values: Floats) -> Floats:
    """Drop the last digits, so that values which tie by symmetry tie on every processor."""
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(mantissas * 2**16), exponents - 16))


@dataclass(frozen=True)
class Ranking:
    """Squared indicators: of each candidate, and roughly of all other indices together."""

    candidates: IndexSet
    squares: Floats
    beyond: float

    def tail(self, detail: IndexSet, detail_squares: Floats) -> float:
        """The squared error outside P and Q. The solves on Q show what share of an indicator is error."""
        rows = detail._find(self.candidates)
        inside = (rows >= 0) & (self.squares > 0)
        cheap, solved = self.squares[inside], detail_squares[rows[inside]]
        # The strongest indicators may be false alarms, so the weaker half, which is most like the tail, has a say.
        weaker = np.argsort(cheap)[: (len(cheap) + 1) // 2]
        ratio = max(solved.sum() / cheap.sum(), solved[weaker].sum() / cheap[weaker].sum()) if len(cheap) else 1.0
        return float(min(ratio, 1.0) * (self.squares[rows < 0].sum() + self.beyond))


class FluxSample:
    """The coefficient at sites drawn evenly along the core's order. Fluxes are blocks with rows (axis, site)."""

    def __init__(self, solved: Solved, form: MeanForm) -> None:
        made = solved.discretisation
        self._form = form
        self._sites, weights = _draw(made.rule.measures, made.coefficient)
        self._coefficient = made.coefficient.subset(self._sites)
        self._roots = np.tile(np.sqrt(weights / self._coefficient.mean), made.mesh.dim)[:, None]
        couplers, self._strengths = self._coefficient.couplers()
        self._couplers = IndexSet._of(couplers._codes, solved.indices.terms)

    def rank(self, solved: Solved, also: IndexSet | None = None) -> Ranking:
        """`also` are candidates in any case."""
        indices, form, coefficient = solved.indices, self._form, self._coefficient
        gradients = _core.site_gradients(solved.discretisation.basis, solved.block, self._sites) * self._roots
        inside = coefficient.multiplier(indices, indices, form.table_tolerance).apply(gradients)
        candidates, beyond = self._candidates(solved, form.weighting(coefficient, indices).apply(inside))
        candidates = ((candidates if also is None else candidates | also)._closure() - indices)._graded()
        if not candidates:
            return Ranking(candidates, np.empty(0), 0.0)
        outside = coefficient.multiplier(candidates, indices, form.table_tolerance).apply(gradients)
        _remove_solenoidal(solved, inside, outside)
        weighted = form.weighting(coefficient, candidates).apply(outside)
        return Ranking(candidates, _core.column_dots(weighted, weighted)[: len(candidates)], beyond)

    def _candidates(self, solved: Solved, inside: Floats) -> tuple[IndexSet, float]:
        """The most promising sums α + γ, by the sizes of the two alone, and the squared size of all the others."""
        indices, count = solved.indices, len(solved.indices)
        parts = inside.reshape(-1, len(self._sites), inside.shape[1])
        densities = np.einsum("ask,ask->sk", parts, parts)
        scores = _core.dense_product(np.square(self._strengths), densities)
        if solenoidal := 1 - _driven_share(solved):
            # A coupler's constant part only scales a flux, which is no error as far as that has no divergence.
            scores -= (
                solenoidal * _core.dense_product(self._strengths, densities) ** 2 / densities.sum(axis=0).clip(1e-300)
            )
        scores = coarsened(scores[:, :count].clip(0))
        codes, beyond = _core.best_sums(indices._codes, self._couplers._codes, scores, 5 * count + 100)
        return IndexSet._of(codes, indices.terms), beyond


def _driven_share(solved: Solved) -> float:
    """The share of the energy that loads drive, as against Dirichlet values."""
    made, forcing = solved.discretisation, solved.forcing
    if made.robin or not forcing.fixed_values.any():
        return 1.0
    load = forcing.as_block(forcing.columns, forcing.load[: made.space.free])
    if not load.any():
        return 0.0
    response = _core.empty(*load.shape)
    made.spatial_solver(len(solved.indices)).apply(load, response)
    return min(1.0, 2 * _core.dot(load, response) / (solved.energy**2 or 1))


def _remove_solenoidal(solved: Solved, inside: Floats, outside: Floats) -> None:
    """Project out the strongest fluxes of the modes that carry no load."""
    made, forcing = solved.discretisation, solved.forcing
    if made.robin:
        return
    sizes = _core.column_dots(inside, inside)
    loaded = solved.indices._find(forcing.columns)[forcing.load[: made.space.free].any(axis=0)]
    sizes[loaded[loaded >= 0]] = 0
    fields = inside[:, np.argsort(-coarsened(sizes), kind="stable")[: min(_SOLENOIDAL_FIELDS, np.count_nonzero(sizes))]]
    if fields.size:
        strengths, mixtures = np.linalg.eigh(matrix_product(fields.T, fields))
        # Weak combinations hold the linear solver's error, so they fade out.
        damped = mixtures / (strengths.clip(0) + 1e-3 * _core.dot(outside, outside) + 1e-12 * strengths[-1])
        dual_fields = matrix_product(fields, np.einsum("ik,jk->ij", damped, mixtures))
        _core.combine(-1, _core.dense_product(fields, _core.dense_product(dual_fields.T, outside)), 1, outside)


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
