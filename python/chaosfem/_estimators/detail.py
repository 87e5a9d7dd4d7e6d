"""The choice of the detail set Q: the paper's, or the best candidates of a ranking."""

import numpy as np

from .. import _core
from .._chaos.indices import IndexSet, member_limit
from .._galerkin.flux_sample import coarsened
from .._galerkin.system import Solved
from .ranking import Ranking

_COVERED = 0.97  # the share of the candidates' indicators that Q should hold


def papers_detail(solved: Solved, most: int | None = None) -> IndexSet:
    """N(P, J) \\ P if T has finitely many terms J, and else N(P, N(P, P)) \\ P. Random data adds its indices.

    Raises `LimitExceeded` on passing `most` members.
    """
    indices, coefficient = solved.indices, solved.discretisation.coefficient
    limit, count = most or member_limit(), len(coefficient.laws)
    # The paper has every first-degree index in P. Where some are missing, they must still be reached.
    units = IndexSet._zero(indices.terms) | IndexSet._units(np.arange(count), indices.terms)
    terms = units._codes
    if coefficient.degree > 1:
        base = terms if coefficient.degree == 2 else (indices | units)._codes
        terms = _core.neighbours(base, base, limit)
    reached = IndexSet._of(_core.neighbours(indices._codes, terms, limit), indices.terms)
    return ((reached | solved.forcing.columns) - indices)._graded()


def grown_detail(solved: Solved, detail: IndexSet, rankings: list[Ranking]) -> IndexSet:
    """Add each ranking's best other candidates, as many as are worth a solve, with P ∪ Q downward closed."""
    most = len(detail) + 2 * len(solved.indices) + 20
    grown = detail | solved.forcing.columns
    for ranking in rankings:
        squares = coarsened(np.where(detail._find(ranking.candidates) < 0, ranking.squares, 0))
        if (total := squares.sum()) > 0:
            falling = -np.sort(-squares)
            count = min(np.searchsorted(np.cumsum(falling), _COVERED * total) + 1, most, len(falling))
            grown |= ranking.candidates._take(squares >= falling[count - 1])
    return (grown._closure() - solved.indices)._graded()
