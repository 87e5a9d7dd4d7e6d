"""The choice of the indices beyond a solution's on which its flux is expanded."""

from typing import NamedTuple

import numpy as np

from .._base.ties import coarsened
from .._chaos.indices import IndexSet
from .._galerkin.preconditioners import EXTREME_LOG_CONTRAST
from .._galerkin.solved import Solved
from .flux_sample import FluxSample, Ranking

# So many candidates are ranked for each index of the solution, and a fixed number more.
_CANDIDATES_PER_INDEX = 5
_CANDIDATES_IN_ANY_CASE = 100

# Each round of the search for the further indices of a flux that users get reaches up to two degrees on.
_ROUNDS = 4
_NEGLIGIBLE = 1e-14
"""An index with a smaller share of the energy is left out."""


class Breadth(NamedTuple):
    """How far a detail set grows."""

    covered: float
    """The share of the candidates' flux that it should hold."""
    # It takes at most so many new members for each of the solution's indices, and a fixed number more.
    per_index: float
    in_any_case: int

    def most(self, solved: Solved) -> int:
        return int(self.per_index * len(solved.indices)) + self.in_any_case


WIDE = Breadth(0.97, 2, 20)
"""For marking, which needs candidates."""
NARROW = Breadth(0.7, 0.3, 3)
"""For a bound, which pays more for each index."""
FOR_STATISTICS = Breadth(1, 2, 100)
"""For a flux whose quantiles and tails users ask for."""
FOR_PARTICLES = Breadth(1, 0.1, 30)
"""Each step of each particle pays for every index."""


def ranking_beyond(solved: Solved, sample: FluxSample, detail: IndexSet) -> Ranking:
    """Of a detail set and its neighbours."""
    if not solved.discretisation.coefficient.laws:
        return Ranking(solved.indices.emptied(), np.empty(0), 0.0)
    return sample.rank(solved.indices | detail, _CANDIDATES_PER_INDEX * len(solved.indices) + _CANDIDATES_IN_ANY_CASE)


def grown(solved: Solved, detail: IndexSet, ranking: Ranking, breadth: Breadth = WIDE) -> IndexSet:
    """Add the best other candidates. Together with the solution's indices, the set stays downward closed."""
    most = len(detail) + breadth.most(solved)
    wider = detail | solved.rhs.columns.indices
    squares = coarsened(np.where(detail.find(ranking.candidates) < 0, ranking.squares, 0))
    if squares.sum() > 0:
        falling = -np.sort(-squares)
        covering = int(np.searchsorted(np.cumsum(falling), breadth.covered * squares.sum())) + 1
        threshold = falling[min(covering, most, len(falling)) - 1]
        wider |= ranking.candidates.take(squares >= threshold)
    return ((solved.indices | wider).closure() - solved.indices).graded()


def result_indices(solved: Solved, sample: FluxSample, breadth: Breadth) -> IndexSet:
    """The further indices of a flux that users get."""
    further = solved.indices.emptied()
    if not solved.discretisation.coefficient.laws:
        return further
    most = breadth.most(solved)
    for _ in range(_ROUNDS):
        ranking = sample.rank(solved.indices | further, FOR_STATISTICS.most(solved))
        squares = coarsened(ranking.squares)
        threshold = _NEGLIGIBLE * solved.flow**2
        if len(squares) > most:
            threshold = max(threshold, np.sort(squares)[-most])
        further = ranking.candidates.take(squares > threshold)
        # At extreme contrast, each further degree multiplies the iterations of the flux's solve.
        if solved.discretisation.coefficient.log_extent(further, in_space=True) > EXTREME_LOG_CONTRAST:
            break
    return further
