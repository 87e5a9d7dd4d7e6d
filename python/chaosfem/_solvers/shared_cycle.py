"""The cycles of multigrid.py on several ranks.

Every rank has all matrices of the hierarchy, and a range of the rows of each block. A product with a matrix fetches
the few rows of other ranks that it needs. The smoother is Gauss-Seidel within a rank, and Jacobi between ranks.

Some grids are too small to share by rows. The plain cycle takes each mode alone, so there each rank gets all rows of
some modes. The coarse solve of the weighted cycle couples the modes, so every rank repeats it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _core
from .._base.ranges import Ranges
from .._base.routes import Route, columns_to_rows, rows_to_columns
from .._base.types import Floats
from .._fem.layout import LinearMap
from .._fem.matrices import row_numbers, squared, times_block
from .._fem.shared_space import SharedSpace
from .._fem.space import Space
from .multigrid import Cycle, Cycles, Grid, Hierarchy, Transfer

_FEWEST_ROWS_PER_RANK = 200
"""On a smaller grid, the four rounds of messages in a cycle take longer than its work."""
_SAMPLED_ROWS_PER_RANK = 1000
"""So many coarse rows are enough to divide a grid among the ranks."""


class _SharedMatrix:
    """One rank's rows of a sparse matrix, for blocks whose rows the ranks share in ranges.

    `inner` has the entries in the rank's own columns. The few other entries lie in the `outer_rows`.
    """

    def __init__(self, matrix: _core.SparseMatrix, rows: Ranges, columns: Ranges) -> None:
        self.inner, outer = matrix.split_rows(rows.first, rows.stop, columns.first, columns.stop)
        values, numbers, starts = outer.arrays()
        self.outer_rows = np.flatnonzero(starts[1:] > starts[:-1])
        needed, among_needed = np.unique(numbers, return_inverse=True)
        outer_starts = np.append(starts[self.outer_rows], len(values))
        self._outer = _core.SparseMatrix(len(needed), outer_starts, among_needed, values)
        self._route = Route(rows.comm, columns.holders(needed), needed, lambda keys: keys - columns.first)

    def multiply(self, block: Floats, output: Floats) -> None:
        self.inner.multiply(block, output)
        output[self.outer_rows] += self.outer_product(block)

    def add_product(self, block: Floats, output: Floats) -> None:
        self.inner.add_product(block, output)
        output[self.outer_rows] += self.outer_product(block)

    def outer_product(self, block: Floats) -> Floats:
        """What the rows of other ranks give, on the `outer_rows`."""
        return times_block(self._outer, self._route.fetch(block))

    def outer_sizes(self) -> Floats:
        """For each row, the sum of the absolute values outside `inner`."""
        rows = self.outer_rows[row_numbers(self._outer)]
        values, _, _ = self._outer.arrays()
        return np.asarray(np.bincount(rows, np.abs(values), self.inner.shape[0]), float)


class _SharedGrid:
    """One rank's rows of a grid. `ranges` tells which they are."""

    def __init__(self, grid: Grid, ranges: Ranges) -> None:
        self._grid = grid
        self._ranges = ranges
        self.coarse_ranges = _coarse_ranges(grid.restriction, ranges)
        self.rows = ranges.count
        self.coarse_rows = self.coarse_ranges.count

    @cached_property
    def matrix(self) -> _SharedMatrix:
        return _SharedMatrix(self._grid.matrix, self._ranges, self._ranges)

    @cached_property
    def smoother(self) -> _SharedSmoother:
        return _SharedSmoother(self.matrix)

    @cached_property
    def restriction(self) -> _SharedMatrix:
        return _SharedMatrix(self._grid.restriction, self.coarse_ranges, self._ranges)

    @cached_property
    def prolongation(self) -> _SharedMatrix:
        return _SharedMatrix(self._grid.prolongation, self._ranges, self.coarse_ranges)


def _coarse_ranges(restriction: _core.SparseMatrix, fine: Ranges) -> Ranges:
    """Coarse nodes keep the order of the fine ones, so each rank gets about those that lie among its own."""
    _, columns, starts = restriction.arrays()
    rows = restriction.shape[0]
    stride = max(rows // (_SAMPLED_ROWS_PER_RANK * fine.comm.size), 1)
    sampled = np.arange(0, rows, stride)
    middle_entries = (starts[sampled] + starts[sampled + 1]) // 2
    fine_nodes = np.sort(columns[middle_entries])
    samples_before_rank = np.searchsorted(fine_nodes, fine.bounds)
    return Ranges(fine.comm, samples_before_rank * rows // len(sampled))


class _SharedSmoother:
    """The core's smoother on a rank's own rows. The entries that lead to other ranks belong to N in A = M + N."""

    def __init__(self, matrix: _SharedMatrix) -> None:
        self._matrix = matrix
        self._own = _core.Smoother(matrix.inner, matrix.outer_sizes())

    def inverse_diagonal(self) -> Floats:
        return self._own.inverse_diagonal()

    def presmooth(self, right_side: Floats, solution: Floats, residual: Floats) -> None:
        self._own.presmooth(right_side, solution, residual)
        residual[self._matrix.outer_rows] -= self._matrix.outer_product(solution)

    def postsmooth(self, right_side: Floats, guess: Floats, solution: Floats) -> None:
        rows = self._matrix.outer_rows
        given = right_side[rows]
        right_side[rows] = given - self._matrix.outer_product(guess)
        self._own.postsmooth(right_side, guess, solution)
        if right_side is not solution:
            right_side[rows] = given


def _by_modes(solve: LinearMap, ranges: Ranges) -> LinearMap:
    """Each rank gets all rows of a strip of modes, solves for them, and sends the rows back."""
    comm = ranges.comm

    def apply(right_side: Floats, solution: Floats) -> None:
        strips = Ranges.even(comm, right_side.shape[1], _core.padded(1))
        columns = np.split(np.arange(strips.total), strips.bounds[1:-1])
        strip = rows_to_columns(right_side, ranges, columns)
        result = _core.empty(*strip.shape)
        if strips.count:
            solve(strip, result)
        columns_to_rows(np.split(result, ranges.bounds[1:-1]), comm, columns, solution)

    return apply


def _repeated(solve: LinearMap, ranges: Ranges) -> LinearMap:
    """Each rank gets the whole block, solves, and keeps its own rows."""

    def apply(right_side: Floats, solution: Floats) -> None:
        whole = ranges.comm.joined(right_side)
        result = np.empty_like(whole)
        solve(whole, result)
        solution[:] = result[ranges.own]

    return apply


class _SharedCycles(Cycles):
    def __init__(self, hierarchy: Hierarchy, space: SharedSpace) -> None:
        self.hierarchy = hierarchy
        self._space = space
        self._shared: list[_SharedGrid] = []
        self._ranges = [space.free_ranges]
        """Of the rows at each depth, down to the coarsest."""
        for grid in hierarchy.grids:
            shared = _SharedGrid(grid, self._ranges[-1])
            self._shared.append(shared)
            self._ranges.append(shared.coarse_ranges)
        self.grids = self._shared

    def product(self, block: Floats, output: Floats) -> None:
        space = self._space
        self._finest.multiply(space.owned(block), space.owned(output))
        # The owners have the whole of each integral, so the ghost nodes have none.
        output[space.free_ranges.count :] = 0

    @cached_property
    def _finest(self) -> _SharedMatrix:
        if self._shared:
            return self._shared[0].matrix
        return _SharedMatrix(self.hierarchy.coarsest, self._ranges[0], self._ranges[0])

    def plain(self) -> LinearMap:
        grids = self.hierarchy.grids
        fewest_rows = _FEWEST_ROWS_PER_RANK * self._space.comm.size
        depth = sum(grid.rows >= fewest_rows for grid in grids)
        small_grids = Cycle(grids[depth:], _core.Cholesky(self.hierarchy.coarsest).solve)
        coarse_solve = _by_modes(small_grids, self._ranges[depth])
        return self._with_ghosts(Cycle(self._shared[:depth], coarse_solve))

    def weighted(self, weights: list[LinearMap], coarse_solve: LinearMap) -> LinearMap:
        depth = len(weights)
        repeated_solve = _repeated(coarse_solve, self._ranges[depth])
        return self._with_ghosts(Cycle(self._shared[:depth], repeated_solve, weights))

    def _with_ghosts(self, cycle: LinearMap) -> LinearMap:
        """From integrals on the free nodes to values there. The integrals move to their owners, in place."""
        space = self._space

        def apply(right_side: Floats, solution: Floats) -> None:
            space.free_ghosts.collect(right_side)
            cycle(space.owned(right_side), space.owned(solution))
            space.free_ghosts.spread(solution)

        return apply

    def own_rows(self, depth: int) -> slice:
        return self._ranges[depth].own

    def squared_restriction(self, depth: int) -> Transfer:
        restriction = squared(self.hierarchy.grids[depth].restriction)
        return _SharedMatrix(restriction, self._ranges[depth + 1], self._ranges[depth])


def cycles_of(hierarchy: Hierarchy, space: Space) -> Cycles:
    """For one process or for several, as the space requires."""
    return _SharedCycles(hierarchy, space) if isinstance(space, SharedSpace) else Cycles(hierarchy)
