"""The choice of a solver for the draws of one problem: a factorisation, or multigrid where that costs too much.

It rests on the mesh alone, so that results do not depend on the machine or on the number of threads.
"""

from collections.abc import Callable

import numpy as np

from .. import _core
from .._base.types import Ints
from .._fem.matrices import row_numbers
from .._fem.space import Space
from .._solvers.multigrid import Hierarchy

_DIRECT_WORK = 1000
"""Multiplications for each entry of the matrix. Multigrid takes about as long on a rough field, and a factorisation
is indifferent to roughness."""

_COARSEST_ROWS = 2500
"""A larger coarsest grid sees more of each draw, and costs more in each cycle."""

_RTOL = 1e-10
MOST_ITERATIONS = 2000


def lane_solver(space: Space, find_hierarchy: Callable[[], Hierarchy]) -> _core.LaneSolver:
    """For the free nodes. `find_hierarchy` gives the grids of a typical draw, whose prolongations all draws share."""
    pattern = space.pattern.leading_block(np.ones(space.pattern.nonzeros), space.free)
    order = nested_dissection(pattern)
    affordable = _DIRECT_WORK * pattern.nonzeros
    if _core.factorisation_work(pattern, order, affordable) <= affordable:
        return _core.LaneSolver([pattern], [], order, _RTOL, MOST_ITERATIONS)

    hierarchy = find_hierarchy()
    grids = hierarchy.grids[: hierarchy.depth_for(_COARSEST_ROWS)]
    patterns = [pattern]
    for grid in grids:
        patterns.append(grid.restriction @ (patterns[-1] @ grid.prolongation))
    prolongations = [grid.prolongation for grid in grids]
    return _core.LaneSolver(patterns, prolongations, nested_dissection(patterns[-1]), _RTOL, MOST_ITERATIONS)


def nested_dissection(pattern: _core.SparseMatrix) -> Ints:
    """METIS's order of elimination for a symmetric pattern."""
    import pymetis

    _, columns, _ = pattern.arrays()
    rows = row_numbers(pattern)
    is_edge = rows != columns
    if not is_edge.any():
        return np.arange(pattern.shape[0])
    index_type = pymetis.zero_copy_dtype()
    starts = np.searchsorted(rows[is_edge], np.arange(pattern.shape[0] + 1))
    graph = pymetis.CSRAdjacency(starts.astype(index_type), columns[is_edge].astype(index_type))
    order, _ = pymetis.nested_dissection(graph)
    return np.asarray(order)
