"""A symmetric multigrid V-cycle for all modes at once.

A grid with the matrix A and the prolongation P has the Galerkin matrix Pᵀ A P on the grid below. The cycle smooths
once, corrects from the grid below, and smooths once more.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

from .. import _core
from .._base.types import Floats
from .._fem.layout import LinearMap
from .._fem.matrices import squared


class Transfer(Protocol):
    def multiply(self, block: Floats, output: Floats, /) -> None: ...

    def add_product(self, block: Floats, output: Floats, /) -> None: ...


class Smoothing(Protocol):
    """As the core's `Smoother`."""

    def inverse_diagonal(self) -> Floats: ...

    def presmooth(self, right_side: Floats, solution: Floats, residual: Floats, /) -> None: ...

    def postsmooth(self, right_side: Floats, guess: Floats, solution: Floats, /) -> None: ...


class CycleGrid(Protocol):
    """What a cycle needs of a grid, or of one rank's rows of it."""

    rows: int
    coarse_rows: int

    @property
    def smoother(self) -> Smoothing: ...

    @property
    def restriction(self) -> Transfer: ...

    @property
    def prolongation(self) -> Transfer: ...


class Grid:
    """One above the coarsest."""

    def __init__(self, matrix: _core.SparseMatrix, prolongation: _core.SparseMatrix) -> None:
        self.matrix = matrix
        self.prolongation = prolongation
        self.restriction = prolongation.transposed()
        self.rows, self.coarse_rows = prolongation.shape

    @cached_property
    def smoother(self) -> _core.Smoother:
        return _core.Smoother(self.matrix, None)


class Hierarchy:
    """The grids of a symmetric, positive definite matrix, the finest first."""

    def __init__(self, matrix: _core.SparseMatrix) -> None:
        self.grids: list[Grid] = []
        self.coarsest = matrix

    def coarsen(self, prolongation: _core.SparseMatrix) -> None:
        grid = Grid(self.coarsest, prolongation)
        self.grids.append(grid)
        self.coarsest = grid.restriction @ (grid.matrix @ prolongation)

    def depth_for(self, rows: int) -> int:
        """How many grids lie above the first with at most so many rows, or above the coarsest."""
        return sum(grid.rows > rows for grid in self.grids)

    def matrix(self, depth: int) -> _core.SparseMatrix:
        return self.grids[depth].matrix if depth < len(self.grids) else self.coarsest

    def prolongation(self, depth: int) -> _core.SparseMatrix:
        """From this depth to the finest grid."""
        composed = self.grids[depth - 1].prolongation
        for grid in reversed(self.grids[: depth - 1]):
            composed = grid.prolongation @ composed
        return composed


class Cycle:
    """One cycle from zero, with `coarse_solve` below the grids. It has work space, so only one thread may be inside.

    The cycle is a sum of squares, with one term for each node of each grid, and the coarse solve. `weights` put a
    matrix on modes into each node's term, in place of the smoother's diagonal.
    """

    def __init__(self, grids: Sequence[CycleGrid], coarse_solve: LinearMap, weights: Sequence[LinearMap] = ()) -> None:
        self._grids = grids
        self._coarse_solve = coarse_solve
        self._weights = weights
        self._width = 0
        self._work: list[list[Floats]] = []

    def __call__(self, right_side: Floats, solution: Floats) -> None:
        if right_side.shape[1] != self._width:
            self._width = right_side.shape[1]
            self._work.clear()
            for grid in self._grids:
                self._work.append([_core.empty(rows, self._width) for rows in (grid.rows, *[grid.coarse_rows] * 2)])
        self._descend(0, right_side, solution)

    def _descend(self, depth: int, right_side: Floats, solution: Floats) -> None:
        if depth == len(self._grids):
            self._coarse_solve(right_side, solution)
            return
        grid = self._grids[depth]
        guess, coarse_residual, correction = self._work[depth]
        # The solution's memory is free until the last step.
        residual = solution
        grid.smoother.presmooth(right_side, guess, residual)
        grid.restriction.multiply(residual, coarse_residual)
        self._descend(depth + 1, coarse_residual, correction)
        if self._weights:
            self._weights[depth](guess, solution)
            grid.prolongation.multiply(correction, guess)
            grid.smoother.postsmooth(solution, guess, solution)
        else:
            grid.prolongation.add_product(correction, guess)
            grid.smoother.postsmooth(right_side, guess, solution)


class Cycles:
    """`grids` are the rank's own rows of the hierarchy's."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.grids: Sequence[CycleGrid] = hierarchy.grids

    def product(self, block: Floats, output: Floats) -> None:
        """With the finest matrix."""
        self.hierarchy.matrix(0).multiply(block, output)

    def plain(self) -> LinearMap:
        """Down to a factorisation."""
        return Cycle(self.grids, _core.Cholesky(self.hierarchy.coarsest).solve)

    def weighted(self, weights: list[LinearMap], coarse_solve: LinearMap) -> LinearMap:
        """Through one grid for each of the weights, which are as in `Cycle`."""
        return Cycle(self.grids[: len(weights)], coarse_solve, weights)

    def own_rows(self, depth: int) -> slice:
        return slice(None)

    def squared_restriction(self, depth: int) -> Transfer:
        return squared(self.hierarchy.grids[depth].restriction)
