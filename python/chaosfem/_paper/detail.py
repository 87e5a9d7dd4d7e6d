"""The paper's detail set: all indices that the residual reaches."""

import numpy as np

from .. import _core
from .._chaos.indices import IndexSet
from .._galerkin.solved import Solved

_LARGEST_AFFORDABLE = 2000


def papers_detail(solved: Solved, limit: int | None = None) -> IndexSet:
    """N(P, J) \\ P if T has finitely many terms J, and else N(P, N(P, P)) \\ P. Random data adds its indices.

    The core raises `LimitExceeded` on passing `limit` members.
    """
    indices = solved.indices
    coefficient = solved.discretisation.coefficient
    # The paper has every first-degree index in P. Where some are missing, they must still be reached.
    linear = IndexSet.zero(indices.terms) | IndexSet.units(np.arange(len(coefficient.laws)), indices.terms)
    degree = max(each.degree for each in solved.discretisation.coefficients)
    if degree <= 1:
        couplers = linear
    else:
        factors = linear if degree == 2 else indices | linear
        couplers = factors.neighbours(factors, limit)
    reached = indices.neighbours(couplers, limit) | solved.rhs.columns.indices
    return (reached - indices).graded()


def affordable_detail(solved: Solved) -> IndexSet | None:
    """The paper's set, unless it has too many members to solve for."""
    try:
        return papers_detail(solved, _LARGEST_AFFORDABLE + len(solved.indices))
    except _core.LimitExceeded:
        return None
