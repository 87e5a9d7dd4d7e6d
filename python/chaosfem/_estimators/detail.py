"""The choice of the detail set Q, on which the parametric error is solved for."""

from collections.abc import Callable

import numpy as np

from .._base.ties import coarsened
from .._chaos.indices import IndexSet
from .._galerkin.solved import Solved
from .contributions import Contributions
from .ranking import Ranking

_COVERED = 0.97
"""The share of the candidates' indicators that Q should hold."""
# Q takes at most so many new members for each of the solution's indices, and a fixed number more.
_MEMBERS_PER_INDEX = 2
_MEMBERS_IN_ANY_CASE = 20
# The tail is known less well than the rest. So Q grows, a few times, while the tail has a larger share than this.
_LARGEST_TAIL = 0.3
_MOST_GROWTHS = 2


def on_own_detail(
    solved: Solved, rankings: list[Ranking], contributions_on: Callable[[IndexSet], Contributions]
) -> Contributions:
    """Choose the detail set, and widen it while the tail is large."""
    found = contributions_on(_grown(solved.indices.emptied(), solved, rankings))
    for _ in range(_MOST_GROWTHS):
        if found.tail <= _LARGEST_TAIL * found.total:
            break
        wider = _grown(found.detail, solved, rankings)
        if len(wider) == len(found.detail):
            break
        found = contributions_on(wider)
    return found


def _grown(detail: IndexSet, solved: Solved, rankings: list[Ranking]) -> IndexSet:
    """Add each ranking's best other candidates. Together with the solution's indices, Q stays downward closed."""
    most = len(detail) + _MEMBERS_PER_INDEX * len(solved.indices) + _MEMBERS_IN_ANY_CASE
    grown = detail | solved.forcing.columns.indices
    for ranking in rankings:
        is_new = detail.find(ranking.candidates) < 0
        squares = coarsened(np.where(is_new, ranking.squares, 0))
        if squares.sum() > 0:
            falling = -np.sort(-squares)
            covering = int(np.searchsorted(np.cumsum(falling), _COVERED * squares.sum())) + 1
            threshold = falling[min(covering, most, len(falling)) - 1]
            grown |= ranking.candidates.take(squares >= threshold)
    return (grown.closure() - solved.indices).graded()
