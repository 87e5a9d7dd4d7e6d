"""The multigrid cycle of a communicator. Every rank has all matrices, and a range of the rows of each block.

Grids that are too small to share by rows are shared by modes: each rank gets all rows of some.
"""

from __future__ import annotations

from collections.abc import Sequence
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


class SharedMatrix:
    """`inner` has the entries in the rank's own columns. The few others lie in the `outer_rows`."""

    def __init__(self, matrix: _core.SparseMatrix, rows: Ranges, columns: Ranges) -> None:
        self.inner, outer = matrix.split_rows(rows.first, rows.stop, columns.first, columns.stop)
        values, numbers, starts = outer.arrays()
        self.outer_rows = np.flatnonzero(starts[1:] > starts[:-1])
        needed, places = np.unique(numbers, return_inverse=True)
        self._outer = _core.SparseMatrix(len(needed), np.append(starts[self.outer_rows], len(values)), places, values)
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
        return np.asarray(np.bincount(rows, np.abs(self._outer.arrays()[0]), self.inner.shape[0]), float)


_FEWEST_ROWS_PER_RANK = 200
"""On a smaller grid, the four exchanges of a cycle take longer than its work."""
_SAMPLED_ROWS_PER_RANK = 1000


class SharedGrid:
    """One rank's `ranges` of the rows of a grid."""

    def __init__(self, grid: Grid, ranges: Ranges) -> None:
        self._grid = grid
        self.ranges = ranges
        self.coarse_ranges = _coarse_ranges(grid.restriction, ranges)
        self.rows = ranges.count
        self.coarse_rows = self.coarse_ranges.count

    @cached_property
    def matrix(self) -> SharedMatrix:
        return SharedMatrix(self._grid.matrix, self.ranges, self.ranges)

    @cached_property
    def smoother(self) -> _SharedSmoother:
        return _SharedSmoother(self.matrix)

    @cached_property
    def restriction(self) -> SharedMatrix:
        return SharedMatrix(self._grid.restriction, self.coarse_ranges, self.ranges)

    @cached_property
    def prolongation(self) -> SharedMatrix:
        return SharedMatrix(self._grid.prolongation, self.ranges, self.coarse_ranges)


def _coarse_ranges(restriction: _core.SparseMatrix, fine: Ranges) -> Ranges:
    """Coarse nodes keep the order of the fine ones, so each rank gets about those that lie among its own."""
    _, columns, starts = restriction.arrays()
    rows = restriction.shape[0]
    sampled = np.arange(0, rows, max(rows // (_SAMPLED_ROWS_PER_RANK * fine.comm.size), 1))
    middles = np.sort(columns[(starts[sampled] + starts[sampled + 1]) // 2])
    return Ranges(fine.comm, np.searchsorted(middles, fine.bounds) * rows // len(sampled))


class _SharedSmoother:
    """The core's smoother, with Jacobi's method between the ranks as between its runs."""

    def __init__(self, matrix: SharedMatrix) -> None:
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


def shared_grids(grids: Sequence[Grid], space: SharedSpace) -> list[SharedGrid]:
    shared: list[SharedGrid] = []
    for grid in grids:
        shared.append(SharedGrid(grid, shared[-1].coarse_ranges if shared else space.free_ranges))
    return shared


def plain_cycle(grids: Sequence[Grid], shared: list[SharedGrid], solve: LinearMap, space: SharedSpace) -> LinearMap:
    """For a coarse `solve` that takes each mode alone."""
    depth = sum(grid.rows >= _FEWEST_ROWS_PER_RANK * space.comm.size for grid in grids)
    ranges = shared[depth - 1].coarse_ranges if depth else space.free_ranges
    return _on_space(Cycle(shared[:depth], _by_modes(Cycle(grids[depth:], solve), ranges)), space)


def mixing_cycle(shared: list[SharedGrid], solve: LinearMap, weights: list[LinearMap], space: SharedSpace) -> LinearMap:
    """For `weights` on the ranks' own rows, and a coarse `solve` that needs all modes. Every rank repeats that."""
    ranges = shared[-1].coarse_ranges

    def solve_own(right_side: Floats, solution: Floats) -> None:
        whole = space.comm.joined(right_side)
        result = np.empty_like(whole)
        solve(whole, result)
        solution[:] = result[ranges.own]

    return _on_space(Cycle(shared, solve_own, weights), space)


def _on_space(cycle: LinearMap, space: SharedSpace) -> LinearMap:
    """From integrals on the free nodes to values there. The integrals move to their owners, in place."""

    def apply(right_side: Floats, solution: Floats) -> None:
        space.free_ghosts.collect(right_side)
        cycle(space.owned(right_side), space.owned(solution))
        space.free_ghosts.spread(solution)

    return apply


def _by_modes(solve: LinearMap, ranges: Ranges) -> LinearMap:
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


class _SharedCycles(Cycles):
    def __init__(self, hierarchy: Hierarchy, space: SharedSpace) -> None:
        self.hierarchy = hierarchy
        self._space = space
        self.grids = self._shared = shared_grids(hierarchy.grids, space)

    def product(self, block: Floats, output: Floats) -> None:
        space = self._space
        self._finest.multiply(space.owned(block), space.owned(output))
        output[space.free_ranges.count :] = 0

    @cached_property
    def _finest(self) -> SharedMatrix:
        ranges = self._space.free_ranges
        return self._shared[0].matrix if self._shared else SharedMatrix(self.hierarchy.coarsest, ranges, ranges)

    def plain(self) -> LinearMap:
        solve = _core.Cholesky(self.hierarchy.coarsest).solve
        return plain_cycle(self.hierarchy.grids, self._shared, solve, self._space)

    def weighted(self, weights: list[LinearMap], coarse_solve: LinearMap) -> LinearMap:
        return mixing_cycle(self._shared[: len(weights)], coarse_solve, weights, self._space)

    def own_rows(self, depth: int) -> slice:
        return self._shared[depth].ranges.own

    def squared_restriction(self, depth: int) -> Transfer:
        grid = self._shared[depth]
        return SharedMatrix(squared(self.hierarchy.grids[depth].restriction), grid.coarse_ranges, grid.ranges)


def cycles_of(hierarchy: Hierarchy, space: Space) -> Cycles:
    return _SharedCycles(hierarchy, space) if isinstance(space, SharedSpace) else Cycles(hierarchy)
