"""Cheap indicators for indices outside P, which need no solve.

The flux T grad u has components outside P. The error on an index is that component less its divergence-free
part. Both can be judged from a few hundred sites, since the components inside P are themselves
divergence-free fields to subtract.
"""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.runtime import matrix_product
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.flux_sample import FluxSample, coarsened
from .._galerkin.system import Solved
from .forms import MeanForm

_SOLENOIDAL_FIELDS = 24


@dataclass(frozen=True)
class Ranking:
    """Squared indicators: of each candidate, and roughly of all other indices together."""

    candidates: IndexSet
    squares: Floats
    beyond: float

    @classmethod
    def empty(cls, like: IndexSet) -> "Ranking":
        return cls(like._emptied(), np.empty(0), 0.0)

    def tail(self, detail: IndexSet, detail_squares: Floats) -> float:
        """The squared error outside P and Q. The solves on Q show what share of an indicator is error."""
        rows = detail._find(self.candidates)
        inside = (rows >= 0) & (self.squares > 0)
        cheap, solved = self.squares[inside], detail_squares[rows[inside]]
        # The strongest indicators may be false alarms, so the weaker half, which is most like the tail, has a say.
        weaker = np.argsort(coarsened(cheap), kind="stable")[: (len(cheap) + 1) // 2]
        ratio = max(solved.sum() / cheap.sum(), solved[weaker].sum() / cheap[weaker].sum()) if len(cheap) else 1.0
        return float(min(ratio, 1.0) * (self.squares[rows < 0].sum() + self.beyond))


def rank(solved: Solved, sample: FluxSample, form: MeanForm, also: IndexSet | None = None) -> Ranking:
    """`also` are candidates in any case."""
    indices, inside = solved.indices, sample.fluxes(solved, solved.indices)
    weighted = form.weighting(sample.coefficient, indices).apply(inside)
    candidates, beyond = sample.best_neighbours(indices, weighted, 5 * len(indices) + 100, 1 - _driven_share(solved))
    candidates = ((candidates if also is None else candidates | also)._closure() - indices)._graded()
    if not candidates:
        return Ranking.empty(indices)
    outside = sample.fluxes(solved, candidates)
    _remove_solenoidal(solved, inside, outside)
    weighted = form.weighting(sample.coefficient, candidates).apply(outside)
    return Ranking(candidates, _core.column_dots(weighted, weighted)[: len(candidates)], beyond)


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
        damped = mixtures / (strengths.clip(0) + 1e-3 * _core.dot(outside, outside) + 1e-12 * strengths[-1] + 1e-300)
        dual_fields = matrix_product(fields, np.einsum("ik,jk->ij", damped, mixtures))
        _core.combine(-1, _core.dense_product(fields, _core.dense_product(dual_fields.T, outside)), 1, outside)
