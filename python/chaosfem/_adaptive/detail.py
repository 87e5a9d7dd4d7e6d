"""The choice of the detail set Q, and an estimate of what it leaves out.

The flux T grad u has components outside P. Their size at a few hundred sites bounds, and closely follows, the
indicators that a solve would give. So candidates are ranked without any solve, and only the best enter Q.
"""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._galerkin.system import Solved
from .._random.coefficient import CoefficientValues
from .._random.indices import IndexSet, member_limit
from .._runtime import matrix_product
from .._types import Floats, Ints
from .forms import MeanForm

_SAMPLE_SITES = 384
_COVERED = 0.97  # the share of the candidates' error that Q should hold


def papers_detail(solved: Solved, most: int | None = None) -> IndexSet:
    """N(P, J) \\ P if T has finitely many terms J, and else N(P, N(P, P)) \\ P. Random data adds its indices.

    Raises `LimitExceeded` on passing `most` members.
    """
    indices, coefficient = solved.indices, solved.discretisation.coefficient
    limit, count = most or member_limit(), len(coefficient.laws)
    if coefficient.degree <= 2:
        units = IndexSet._zero(count) | IndexSet._units(np.arange(count), count)
        terms = _core.neighbours(units._codes, units._codes, limit) if coefficient.degree == 2 else units._codes
    else:
        terms = _core.neighbours(indices._codes, indices._codes, limit)
    reached = IndexSet._of(_core.neighbours(indices._codes, terms, limit), indices.terms)
    return ((reached | solved.forcing.columns) - indices)._graded()


@dataclass(frozen=True)
class Ranking:
    """Squared flux components outside P: of each candidate, and roughly of all the others together."""

    candidates: IndexSet
    squares: Floats
    beyond: float

    def tail(self, detail: IndexSet, detail_squares: Floats) -> float:
        """The squared error outside P and Q. Q shows what share of a flux component is error."""
        rows = detail._find(self.candidates)
        inside = self.squares[rows >= 0].sum()
        ratio = min(detail_squares[rows[rows >= 0]].sum() / inside, 1.0) if inside > 0 else 1.0
        return float(ratio * (self.squares[rows < 0].sum() + self.beyond))


class FluxSample:
    """The coefficient at sites that are drawn evenly along the core's order, with weights for integrals."""

    def __init__(self, solved: Solved, form: MeanForm) -> None:
        made = solved.discretisation
        self._form = form
        self._sites, weights = _draw(made.rule.measures, made.coefficient)
        self._coefficient = made.coefficient.subset(self._sites)
        self._weights = weights / self._coefficient.mean
        couplers, values = self._coefficient.couplers()
        self._couplers, self._strengths = IndexSet._of(couplers._codes, solved.indices.terms), np.square(values)

    def _densities(self, gradients: Floats, rows: IndexSet, columns: IndexSet) -> Floats:
        """Each row's weighted squared flux at each site."""
        coefficient, form = self._coefficient, self._form
        flux = coefficient.multiplier(rows, columns, form.table_tolerance).apply(gradients)
        flux = form.weighting(coefficient, rows).apply(flux).reshape(-1, len(self._sites), flux.shape[1])
        return np.asarray(np.einsum("ask,ask->sk", flux, flux))

    def rank(self, solved: Solved, also: IndexSet | None = None) -> Ranking:
        """`also` are candidates in any case."""
        indices = solved.indices
        gradients = _core.site_gradients(solved.discretisation.basis, solved.block, self._sites)
        # First a guess for every index α and coupler γ, from the sizes of the two alone.
        densities = self._densities(gradients, indices, indices) * self._weights[:, None]
        scores = matrix_product(self._strengths, densities)[:, : len(indices)].ravel()
        count = min(10 * len(indices) + 200, len(scores))
        # Rounding keeps ties the same on every processor.
        rounded = scores.astype(np.float32) if not count else (scores / (scores.max() or 1)).astype(np.float32)
        chosen = (rounded >= np.partition(rounded, -count)[-count]) & (rounded > 0) if count else rounded > 0
        gammas, alphas = np.divmod(np.flatnonzero(chosen), len(indices))
        candidates = indices._sums(alphas, self._couplers, gammas)[0] | indices
        candidates = ((candidates if also is None else candidates | also)._closure() - indices)._graded()
        if not candidates:
            return Ranking(candidates, np.empty(0), 0.0)

        # A weak pair may lead into P or to a candidate; then it is no part of what lies beyond.
        rest = np.flatnonzero(~chosen & (rounded > 0))
        known = indices | candidates
        active = np.isin(self._couplers._codes >> 8, [-1, *known._degrees]).all(axis=1)
        rest = rest[active[rest // len(indices)]]
        sums = _core.add_indices(indices._codes, rest % len(indices), self._couplers._codes, rest // len(indices))
        chosen[rest[_core.find_indices(known._codes, sums) >= 0]] = True
        squares = np.einsum("s,sk->k", self._weights, self._densities(gradients, candidates, indices))
        return Ranking(candidates, squares[: len(candidates)], float(scores[~chosen].sum()))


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


def chosen_detail(solved: Solved, rankings: list[Ranking]) -> IndexSet:
    """The best candidates of each ranking, as many as are worth a solve, with P ∪ Q downward closed."""
    detail = solved.forcing.columns
    for ranking in rankings:
        if (total := ranking.squares.sum()) > 0:
            shares = (ranking.squares / total).astype(np.float32)
            order = np.argsort(-shares, kind="stable")
            count = min(np.searchsorted(np.cumsum(shares[order]), _COVERED) + 1, 2 * len(solved.indices) + 20, len(order))
            detail |= ranking.candidates._take(shares >= shares[order[count - 1]] * (1 - 1e-5))
    return (detail._closure() - solved.indices)._graded()
