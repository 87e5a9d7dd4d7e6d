"""Solves with the mean stiffness matrix, for all modes at once."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .. import _core
from .._base.types import Floats
from .._fem.space import Space
from .._mesh.mesh import Mesh
from .conjugate_gradients import conjugate_gradients

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COARSE_SIZE = 300
_STRIP = 32
# A mesh without a hierarchy is factorised up to this size, by dimension, and coarsened by PyAMG beyond.
_LARGEST_FACTORISED = {2: 12_000, 3: 2_000}


class SpatialSolver:
    """Sparse Cholesky, or one multigrid V-cycle."""

    def __init__(self, matrix: _core.SparseMatrix, space: Space, direct: bool) -> None:
        self._matrix, self._cycle = matrix, _core.Multigrid(matrix)
        if not direct:
            if not (stretched := _is_stretched(space.mesh)):
                ancestry = (space.parents, space.old_of, space.new_of)
                for prolongation in _core.nested_prolongations(*ancestry, space.free, _COARSE_SIZE):
                    self._cycle.coarsen(prolongation)
            if stretched or self._cycle.coarsest.shape[0] > _LARGEST_FACTORISED[space.mesh.dim]:
                for prolongation in _algebraic_prolongations(self._cycle.coarsest, space.mesh.dim, stretched):
                    self._cycle.coarsen(prolongation)
        self._cycle.factorise()
        self.apply = self._cycle.apply

    @staticmethod
    def prefers_direct(space: Space, modes: int) -> bool:
        """A factorisation costs more to set up than a hierarchy, and pays off with enough modes."""
        return space.free <= (min(1000 + 60 * modes, 20_000) if space.mesh.dim == 2 else min(400 + 5 * modes, 1500))

    @property
    def levels(self) -> int:
        return self._cycle.levels

    def solve(self, right_side: Floats, rtol: float) -> Floats:
        """To a relative error of `rtol` in the energy norm."""
        solution, (rows, width) = _core.empty(*right_side.shape), right_side.shape
        if self.levels == 1:
            self.apply(right_side, solution)
            return solution
        # Strips of modes keep the iteration's vectors small.
        strip = _core.padded(math.ceil(width / math.ceil(width / _STRIP)))
        for first in range(0, width, strip):
            residual, part = _core.empty(rows, min(strip, width - first)), _core.zeros(rows, min(strip, width - first))
            _core.copy_columns(right_side, first, residual, 0)
            conjugate_gradients(self._matrix.multiply, self.apply, part, residual, rtol)
            _core.copy_columns(part, 0, solution, first)
        return solution


def _is_stretched(mesh: Mesh) -> bool:
    """Thin cells need coarsening across their thickness alone, which refinement does not provide."""
    ends = mesh.points[mesh.cells[np.linspace(0, len(mesh.cells) - 1, 211).astype(int)][:, mesh._kind.edges]]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    return bool(np.mean(lengths.max(axis=1) > 5 * lengths.min(axis=1)) > 0.1)


def to_scipy(matrix: _core.SparseMatrix, values: Floats | None = None) -> csr_array:
    """A copy, with other values if they are given."""
    from scipy.sparse import csr_array

    own, indices, starts = matrix.arrays()
    narrow = starts.astype(np.int32) if matrix.nonzeros < 2**31 else starts
    return csr_array((own if values is None else values, indices, narrow), shape=matrix.shape, copy=True)


def _algebraic_prolongations(matrix: _core.SparseMatrix, dim: int, stretched: bool) -> list[_core.SparseMatrix]:
    from pyamg import ruge_stuben_solver

    # Classical coarsening, unlike aggregation, draws no random numbers and follows jumps in the coefficient.
    scaled = to_scipy(matrix)
    scaled.data /= scaled.data.max()
    # Below one half, the threshold would take the weak diagonals of stretched quadrilaterals for strong.
    strength = ("classical", {"theta": 0.55 if stretched else 0.25, "norm": "min"})
    # The second pass keeps the cycle count flat on irregular meshes, but triples the work on ordinary 3D ones.
    splitting = ("RS", {"second_pass": dim == 2 or stretched})
    levels = ruge_stuben_solver(
        scaled, strength=strength, CF=splitting, max_coarse=_COARSE_SIZE, presmoother=None, postsmoother=None
    ).levels
    return [
        _core.SparseMatrix(level.P.shape[1], level.P.indptr, level.P.indices, level.P.data) for level in levels[:-1]
    ]
