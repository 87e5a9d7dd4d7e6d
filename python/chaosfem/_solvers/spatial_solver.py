"""Solves K x = b with one deterministic stiffness matrix, for all modes of a block (free nodes, padded modes).

A small K is factorised. A large one gets conjugate gradients, with a multigrid cycle as the preconditioner.
"""

import math
from typing import NamedTuple

from .. import _core
from .._base.types import Floats
from .._fem.layout import Layout
from .._fem.space import Space
from .conjugate_gradients import conjugate_gradients
from .multigrid import Cycles

_STRIP_MODES = 32
"""An iteration takes at most so many modes at a time, which keeps its vectors small."""


class _DirectLimit(NamedTuple):
    """A factorisation costs more to set up than multigrid, and less to apply. So more modes favour it."""

    rows: int
    rows_per_mode: int
    most_rows: int


_DIRECT_LIMITS = {2: _DirectLimit(1000, 60, 20_000), 3: _DirectLimit(400, 5, 1500)}
"""By dimension. An algebraic level, whose cells are lines, is always factorised."""
_MOST_ANISOTROPIC_ROWS = 300_000
"""The limit in 2D. Multigrid needs several times its usual iterations where the mesh does not follow the axes."""


def prefers_direct(space: Space, modes: int, is_anisotropic: bool) -> bool:
    """Whether a Cholesky factorisation is cheaper than multigrid."""
    if is_anisotropic and space.mesh.dim == 2:
        return space.free <= _MOST_ANISOTROPIC_ROWS
    if space.mesh.dim not in _DIRECT_LIMITS:
        return True
    limit = _DIRECT_LIMITS[space.mesh.dim]
    return space.free <= min(limit.rows + limit.rows_per_mode * modes, limit.most_rows)


class SpatialSolver:
    """`apply` is a sparse Cholesky solve, or one multigrid V-cycle."""

    def __init__(self, cycles: Cycles, space: Space) -> None:
        self._cycles = cycles
        self._unknowns = space.layout(0).unknowns
        self.apply = cycles.plain()
        self.is_exact = not cycles.grids

    def solve(self, right_side: Floats, rtol: float) -> Floats:
        """To a relative error of `rtol` in the energy norm."""
        width = right_side.shape[1]
        solution = self._unknowns.with_modes(width).empty()
        if self.is_exact:
            self.apply(right_side, solution)
            return solution
        strips = math.ceil(width / _STRIP_MODES)
        strip_width = self._unknowns.with_modes(math.ceil(width / strips)).width
        for first in range(0, width, strip_width):
            strip = self._unknowns.with_modes(min(strip_width, width - first))
            solved = self._solve_strip(right_side, first, strip, rtol)
            _core.copy_columns(solved, 0, solution, first)
        return solution

    def _solve_strip(self, right_side: Floats, first: int, strip: Layout, rtol: float) -> Floats:
        residual = strip.empty()
        _core.copy_columns(right_side, first, residual, 0)
        solution = strip.zeros()
        conjugate_gradients(self._cycles.product, self.apply, strip, solution, residual, rtol)
        return solution
