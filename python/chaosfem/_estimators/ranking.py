"""Cheap indicators for indices outside the solution's set P, which need no solve.

The flux T grad u has components outside P. The error on an index is that component less its divergence-free
part. Both can be judged from a few hundred sites, since the components inside P are themselves
divergence-free fields to subtract.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.runtime import matrix_product
from .._base.ties import coarsened, largest_first
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.flux_sample import FluxSample
from .._galerkin.solved import Solved
from .norms import MeanNorm

# So many candidates are ranked for each index of P, and a fixed number more.
_CANDIDATES_PER_INDEX = 5
_CANDIDATES_IN_ANY_CASE = 100
_SOLENOIDAL_FIELDS = 24
"""More fields take more of the divergence-free part away, at a cost that grows with their square."""

# Weak combinations of those fields hold mostly the linear solver's error. They fade out below a share of the
# fluxes that they are taken from, and below a share of the strongest combination, which is rounding.
_FADING_SHARE = 1e-3
_ROUNDING_SHARE = 1e-12


@dataclass(frozen=True)
class Ranking:
    """Squared indicators: of each candidate, and roughly of all other indices together."""

    candidates: IndexSet
    squares: Floats
    beyond: float

    @classmethod
    def empty(cls, like: IndexSet) -> Ranking:
        return cls(like.emptied(), np.empty(0), 0.0)

    def tail(self, detail: IndexSet, detail_squares: Floats) -> float:
        """The squared error outside P and `detail`. The solves on `detail` show what share of an indicator is error."""
        rows = detail.find(self.candidates)
        inside = (rows >= 0) & (self.squares > 0)
        share = _true_share(self.squares[inside], detail_squares[rows[inside]])
        return float(share * (self.squares[rows < 0].sum() + self.beyond))


def _true_share(cheap: Floats, solved: Floats) -> float:
    if not len(cheap):
        return 1.0
    # The strongest indicators may be false alarms, so the weaker half, which is most like the tail, has a say.
    weaker = np.argsort(coarsened(cheap), kind="stable")[: (len(cheap) + 1) // 2]
    of_all = solved.sum() / cheap.sum()
    of_weaker = solved[weaker].sum() / cheap[weaker].sum()
    return float(min(max(of_all, of_weaker), 1.0))


def rank(solved: Solved, sample: FluxSample, norm: MeanNorm, also: IndexSet | None = None) -> Ranking:
    """The indices of `also` are candidates in any case."""
    indices = solved.indices
    inside = sample.fluxes(solved, indices)
    weighted = norm.weighting(sample.coefficient, indices).apply(inside)
    count = _CANDIDATES_PER_INDEX * len(indices) + _CANDIDATES_IN_ANY_CASE
    candidates, beyond = sample.best_neighbours(indices, weighted, count, solenoidal=1 - _driven_share(solved))
    if also is not None:
        candidates |= also
    candidates = (candidates.closure() - indices).graded()
    if not candidates:
        return Ranking.empty(indices)
    outside = sample.fluxes(solved, candidates)
    if _is_pure_diffusion(solved):
        _remove_solenoidal(solved, inside, outside)
    weighted = norm.weighting(sample.coefficient, candidates).apply(outside)
    return Ranking(candidates, _core.column_dots(weighted, weighted)[: len(candidates)], beyond)


def _is_pure_diffusion(solved: Solved) -> bool:
    """Only then is the flux of a mode without a load free of divergence."""
    return len(solved.discretisation.forms) == 1


def _driven_share(solved: Solved) -> float:
    """The share of the energy that loads drive, as against Dirichlet values."""
    forcing = solved.forcing
    if not _is_pure_diffusion(solved) or not forcing.fixed_values.any():
        return 1.0
    layout = solved.layout.with_modes(len(forcing.columns)).unknowns
    load = layout.gathered(forcing.load)
    if not load.any():
        return 0.0
    response = layout.empty()
    solved.discretisation.spatial_solver(len(solved.indices)).apply(load, response)
    return min(1.0, 2 * layout.dot(load, response) / (solved.energy**2 or 1))


def _remove_solenoidal(solved: Solved, inside: Floats, outside: Floats) -> None:
    """Project the strongest fluxes of the modes that carry no load out of `outside`."""
    forcing = solved.forcing
    sizes = _core.column_dots(inside, inside)
    has_load = solved.layout.free_rows(forcing.load).any(axis=0)
    loaded = solved.indices.find(forcing.columns.indices)[has_load]
    sizes[loaded[loaded >= 0]] = 0
    count = min(_SOLENOIDAL_FIELDS, np.count_nonzero(sizes))
    if not count:
        return
    fields = inside[:, largest_first(sizes)[:count]]
    strengths, mixtures = np.linalg.eigh(matrix_product(fields.T, fields))
    damping = _FADING_SHARE * _core.dot(outside, outside) + _ROUNDING_SHARE * strengths[-1]
    damped = mixtures / (strengths.clip(0) + damping + np.finfo(float).tiny)
    dual_fields = matrix_product(fields, np.einsum("ik,jk->ij", damped, mixtures))
    projection = _core.dense_product(fields, _core.dense_product(dual_fields.T, outside))
    _core.combine(-1, projection, 1, outside)
