"""The residual of a batch's equations and its derivative, and the solve for a step of Newton's method.

The matrix J is held as in cpp/kernels/lanes.h: its two triangles, and the sums of its columns. Flows between nodes
leave those sums zero. Where a factorisation costs too much, the step comes from the generalised conjugate residual
method, with multigrid for the symmetric part of J as its preconditioner.

Source: S. C. Eisenstat, H. C. Elman and M. H. Schultz, Variational iterative methods for nonsymmetric systems of linear
equations, 1983.
"""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._fem.matrices import row_numbers
from .solver import LaneSolver
from .terms import Scatter

_STEP_RTOL = 1e-3
"""Of an iterative solve. A tighter one saves few of Newton's steps."""
_CYCLE_RTOL = 0.03
_MOST_DIRECTIONS = 12


class Couplings:
    """The two nodes of each entry of a strict lower triangle."""

    def __init__(self, pattern: _core.SparseMatrix) -> None:
        _, columns, _ = pattern.arrays()
        rows = row_numbers(pattern)
        self.rows: Ints = rows[columns < rows]
        self.columns: Ints = columns[columns < rows]
        self._to_rows = Scatter(self.rows)
        self._to_columns = Scatter(self.columns)

    def add_to_ends(self, at_rows: Floats, at_columns: Floats, block: Floats) -> None:
        self._to_rows.add(at_rows, block)
        self._to_columns.add(at_columns, block)


@dataclass
class Linearised:
    """Terms add to these blocks. The residual is what leaves each node."""

    residual: Floats
    lower: Floats
    upper: Floats
    ground: Floats

    def add_scaled_columns(self, couplings: Couplings, matrix: Floats, slopes: Floats) -> None:
        """Add a symmetric matrix times the diagonal matrix of the slopes, but for the sums of its columns."""
        self.lower += matrix * slopes.take(couplings.columns, axis=0)
        if self.upper is not self.lower:
            self.upper += matrix * slopes.take(couplings.rows, axis=0)

    def transposed(self, couplings: Couplings) -> "Linearised":
        """The columns of Jᵀ sum to what the rows of J do."""
        if self.upper is self.lower:
            return self
        ground = self.ground.copy()
        couplings.add_to_ends(self.lower - self.upper, self.upper - self.lower, ground)
        return Linearised(self.residual, self.upper, self.lower, ground)

    def product(self, couplings: Couplings, block: Floats) -> Floats:
        """J times a block."""
        flows = self.lower * block.take(couplings.columns, axis=0) - self.upper * block.take(couplings.rows, axis=0)
        image = self.ground * block
        couplings.add_to_ends(flows, -flows, image)
        return image

    def step(self, solver: LaneSolver, couplings: Couplings, free: int) -> Floats:
        """-J⁻¹ R on the free rows, whose ground must hold their couplings to the fixed ones."""
        step = _core.zeros(*self.residual.shape)
        load = -self.residual
        if self.upper is self.lower:
            solver.solve(self.lower, self.ground, load, step, rtol=_STEP_RTOL)
        elif solver.is_direct:
            solver.solve_unsymmetric(self.lower, self.upper, self.ground, load, step)
        else:
            load[free:] = 0
            self._iterate(solver, couplings, free, load, step)
        return step

    def _iterate(self, solver: LaneSolver, couplings: Couplings, free: int, left: Floats, step: Floats) -> None:
        is_inner = (couplings.rows < free)[:, None]
        inner = Linearised(self.residual, self.lower * is_inner, self.upper * is_inner, self.ground)
        symmetric = (inner.lower + inner.upper) / 2
        kept = solver.set_up(symmetric, self.ground)
        goal = _STEP_RTOL**2 * _core.column_dots(left, left)
        earlier: list[tuple[Floats, Floats]] = []
        for _ in range(_MOST_DIRECTIONS):
            is_active = _core.column_dots(left, left) > goal
            if not is_active.any():
                return
            direction = np.zeros_like(step)
            solver.solve(symmetric, self.ground, left, direction, kept, _CYCLE_RTOL)
            image = inner.product(couplings, direction)
            for other, its_image in earlier:
                overlap = _core.column_dots(image, its_image)
                direction -= overlap * other
                image -= overlap * its_image
            scale = np.where(is_active, _core.column_dots(image, image) ** -0.5, 0)
            earlier.append((scale * direction, scale * image))
            length = scale**2 * _core.column_dots(left, image)
            step += length * direction
            left -= length * image
