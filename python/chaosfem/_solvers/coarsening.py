"""The levels of a multigrid cycle: from the mesh's history where it has one, and else from the matrix."""

import numpy as np

from .. import _core
from .._fem.space import Space
from .._mesh.mesh import Mesh
from .sparse import to_scipy

_COARSE_SIZE = 300
"""Coarsening stops at about so many rows, where a factorisation is as cheap as a further level."""
_LARGEST_FACTORISED = {2: 12_000, 3: 2_000}
"""By dimension, the rows up to which a factorisation beats the set-up of algebraic levels."""

# A mesh is stretched if more than a share of some sampled cells have edges that differ by more than a ratio.
# The sample's size is prime, so that it does not keep hitting the same place in a grid's rows.
_SAMPLED_CELLS = 211
_STRETCHED_RATIO = 5
_STRETCHED_SHARE = 0.1

_STRONG = 0.25
"""The usual share of a row's largest coupling from which another one counts as strong."""
_STRONG_WHEN_STRETCHED = 0.55
"""At one half or less, the weak diagonals of stretched quadrilaterals would count as strong."""


def add_levels(cycle: _core.Multigrid, space: Space) -> None:
    dim = space.mesh.dim
    # Thin cells need coarsening across their thickness alone, which undoing refinement does not give.
    stretched = _is_stretched(space.mesh)
    if not stretched:
        nested = _core.nested_prolongations(space.parents, space.old_of, space.new_of, space.free, _COARSE_SIZE)
        for prolongation in nested:
            cycle.coarsen(prolongation)
    if stretched or cycle.coarsest.shape[0] > _LARGEST_FACTORISED[dim]:
        for prolongation in _algebraic_prolongations(cycle.coarsest, dim, stretched):
            cycle.coarsen(prolongation)


def _is_stretched(mesh: Mesh) -> bool:
    sample = np.linspace(0, len(mesh.cells) - 1, _SAMPLED_CELLS).astype(int)
    ends = mesh.points[mesh.cells[sample][:, mesh.kind.edges]]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    is_thin = lengths.max(axis=1) > _STRETCHED_RATIO * lengths.min(axis=1)
    return bool(is_thin.mean() > _STRETCHED_SHARE)


def _algebraic_prolongations(matrix: _core.SparseMatrix, dim: int, stretched: bool) -> list[_core.SparseMatrix]:
    """Classical coarsening. Unlike aggregation, it draws no random numbers and follows jumps in the coefficient."""
    from pyamg import ruge_stuben_solver

    scaled = to_scipy(matrix)
    scaled.data /= scaled.data.max()
    strength = ("classical", {"theta": _STRONG_WHEN_STRETCHED if stretched else _STRONG, "norm": "min"})
    # The second pass keeps the cycle count flat on irregular meshes, but triples the work on ordinary 3D ones.
    splitting = ("RS", {"second_pass": dim == 2 or stretched})
    hierarchy = ruge_stuben_solver(
        scaled, strength=strength, CF=splitting, max_coarse=_COARSE_SIZE, presmoother=None, postsmoother=None
    )
    prolongations = [level.P for level in hierarchy.levels[:-1]]
    return [_core.SparseMatrix(p.shape[1], p.indptr, p.indices, p.data) for p in prolongations]
