"""The samplers' solver for large meshes: chaosfem's own multigrid cycle, with samples in the place of modes.

The grids are those of the system at y = 0, so a batch shares their matrices. Each sample weights the cycle's terms by
its coefficient near each node, and has a coarsest matrix of its own.
"""

from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from chaosfem import _core
from chaosfem._fem.layout import Layout
from chaosfem._fem.matrices import from_scipy, squared, times_block, to_scipy
from chaosfem._solvers.coarsening import hierarchy_of
from chaosfem._solvers.multigrid import Cycle

from ..measure import Floats
from .solvers import ConjugateGradients


class MultigridCG(ConjugateGradients):
    """It needs the nodes in chaosfem's order."""

    def _factorise(self) -> None:
        space = self._assembler.space
        hierarchy = hierarchy_of(from_scipy(self._matrix.copy()), space, partial(np.zeros, space.size))
        self._grids = hierarchy.grids
        self._averages = [squared(grid.restriction) for grid in self._grids]
        self._central_sums = [sums[:, :1].copy() for sums in self._diagonal_sums(self._central_diagonal[None])]
        self._numerators = [
            sums / grid.smoother.inverse_diagonal()[:, None]
            for sums, grid in zip(self._central_sums, self._grids, strict=False)
        ]
        self._coarsest = to_scipy(hierarchy.coarsest).toarray()
        self._row_sums = self._coarsest.sum(axis=1).clip(0)
        self._weights: list[Floats] = []
        self._factors: list[Floats] = []
        weightings = [partial(self._weigh, depth) for depth in range(len(self._grids))]
        self._cycle = Cycle(self._grids, self._solve_coarsest, weightings)

    def _diagonal_sums(self, diagonals: Floats) -> list[Floats]:
        """Of the fine diagonal near each node of each grid, as blocks."""
        sums = [_as_block(diagonals)]
        sums[0][:, len(diagonals) :] = 1
        for average in self._averages:
            sums.append(times_block(average, sums[-1]))
        return sums

    def _scales(self, diagonals: Floats) -> None:
        *sums, coarsest = self._diagonal_sums(diagonals)
        self._weights = [
            np.divide(numerator, own, out=own) for numerator, own in zip(self._numerators, sums, strict=True)
        ]
        ratios = (coarsest / self._central_sums[-1]).T[: len(diagonals)]
        self._factors = [self._coarsest_factor(own) for own in ratios]

    def _coarsest_factor(self, ratios: Floats) -> Floats:
        """Each coupling is scaled by the coefficient at its ends. The diagonal restores the row sums, if it can."""
        roots = np.sqrt(ratios)
        scaled = roots[:, None] * self._coarsest * roots
        balanced = scaled + np.diag(ratios * self._row_sums - scaled.sum(axis=1))
        factor, failure = dpotrf(balanced.T, overwrite_a=True)
        return np.asarray(dpotrf(scaled)[0] if failure else factor)

    def _weigh(self, depth: int, block: Floats, output: Floats) -> None:
        np.multiply(self._weights[depth], block, out=output)

    def _solve_coarsest(self, block: Floats, output: Floats) -> None:
        output[:] = 0
        for column, factor in enumerate(self._factors):
            output[:, column] = dpotrs(factor, block[:, column])[0]

    def _precondition(self, residuals: Floats, scales: None) -> Floats:
        block = _as_block(residuals)
        output = _core.empty(*block.shape)
        self._cycle(block, output)
        return _transposed(output[:, : len(residuals)])


_STRIP = 1024
"""A transposition in strips of so many nodes stays in cache."""


def _as_block(rows: Floats) -> Floats:
    samples, size = rows.shape
    block = Layout(size, size, samples).empty()
    block[:, samples:] = 0
    for start in range(0, size, _STRIP):
        block[start : start + _STRIP, :samples] = rows[:, start : start + _STRIP].T
    return block


def _transposed(block: Floats) -> Floats:
    rows = np.empty(block.shape[::-1])
    for start in range(0, len(block), _STRIP):
        rows[:, start : start + _STRIP] = block[start : start + _STRIP].T
    return rows
