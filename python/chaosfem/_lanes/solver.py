"""The solver for the draws of one problem: a factorisation, or multigrid where that costs too much.

Multigrid's transfers are those of the median coefficient, so facies of a high contrast slow it down without limit.
Once it has taken as long as a factorisation would, the draws that are left get one. These choices rest on the mesh and
the draw alone, so that results do not depend on the machine or on the number of threads.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._fem.matrices import row_numbers
from .._solvers.multigrid import Hierarchy

_DIRECT_WORK = 1000
_ITERATION_WORK = 60
"""The multiplications of a factorisation, for each entry of the matrix, that take as long as multigrid does on a rough
field, and as one of its iterations."""

_COARSEST_ROWS = 2500
_ROUGH_COARSEST_ROWS = 600
"""A larger coarsest grid sees more of each draw, and costs more in each cycle."""

_RTOL = 1e-10
_FEWEST_ITERATIONS = 40
_MOST_ITERATIONS = 5000
_ROUGH_ITERATIONS = 200


class LaneSolver:
    """For the free nodes. `find_hierarchy` gives the grids of a typical draw, whose prolongations all draws share.

    With a `rough_rtol` it serves only a few draws, and takes multigrid to that tolerance without weighing the costs.
    Threads can then share a batch.
    """

    def __init__(
        self, pattern: _core.SparseMatrix, find_hierarchy: Callable[[], Hierarchy], rough_rtol: float | None = None
    ) -> None:
        self._pattern = pattern
        self._is_rough = bool(rough_rtol)
        self._rtol = rough_rtol or _RTOL
        self.is_direct = False
        if rough_rtol:
            self._first = self._multigrid(find_hierarchy(), _ROUGH_ITERATIONS)
            return
        work = _core.factorisation_work(pattern, self._order, _MOST_ITERATIONS * _ITERATION_WORK * pattern.nonzeros)
        self.is_direct = work <= _DIRECT_WORK * pattern.nonzeros
        if self.is_direct:
            self._first = self._direct
        else:
            iterations = max(int(work / (_ITERATION_WORK * pattern.nonzeros)), _FEWEST_ITERATIONS)
            self._first = self._multigrid(find_hierarchy(), iterations)

    def _multigrid(self, hierarchy: Hierarchy, iterations: int) -> _core.LaneSolver:
        grids = hierarchy.grids[: hierarchy.depth_for(_ROUGH_COARSEST_ROWS if self._is_rough else _COARSEST_ROWS)]
        patterns = [self._pattern]
        # The hierarchy's matrices serve, unless they leave out entries that are zero only in their own sum.
        is_whole = self._is_rough and hierarchy.matrix(0).nonzeros == self._pattern.nonzeros
        for depth, grid in enumerate(grids, start=1):
            patterns.append(
                hierarchy.matrix(depth) if is_whole else grid.restriction @ (patterns[-1] @ grid.prolongation)
            )
        prolongations = [grid.prolongation for grid in grids]
        return _core.LaneSolver(patterns, prolongations, nested_dissection(patterns[-1]), iterations, self._is_rough)

    @cached_property
    def _order(self) -> Ints:
        return nested_dissection(self._pattern)

    @cached_property
    def _direct(self) -> _core.LaneSolver:
        return _core.LaneSolver([self._pattern], [], self._order, 0, False)

    def bytes(self, *, is_kept: bool = False) -> int:
        return self._first.bytes(is_kept)

    def set_up(self, couplings: Floats, ground: Floats) -> _core.LaneSetUp:
        """For many solves with one matrix."""
        return self._first.set_up(couplings, ground)

    def solve(
        self,
        couplings: Floats,
        ground: Floats,
        load: Floats,
        block: Floats,
        kept: _core.LaneSetUp | None = None,
        rtol: float = 0,
    ) -> None:
        """Into the free rows of the block. A draw that has no solution gets values that are not finite."""
        is_left = self._first.solve(couplings, ground, load, block, rtol or self._rtol, kept) < 0
        if is_left.any():
            require_memory(
                self._direct.bytes(False), "factorising a draw whose contrast in T is too high for multigrid"
            )
            factorised = block.copy()
            self._direct.solve(couplings, ground, load, factorised, 0, None)
            block[:, is_left] = factorised[:, is_left]

    def solve_unsymmetric(self, lower: Floats, upper: Floats, ground: Floats, load: Floats, block: Floats) -> None:
        """By a factorisation."""
        self._direct.solve_unsymmetric(lower, upper, ground, load, block)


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
