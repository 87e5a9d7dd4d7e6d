"""Which nodes a draw's matrix couples.

In a linear simplex, two nodes whose opposite facets are at a right angle have no stiffness between them, whatever a
scalar T does. Nor have the opposite corners of a rectangle, if its gradients are taken at the corners. So such a grid
couples only along its axes, which halves a factorisation's work.
"""

from collections.abc import Sequence

import numpy as np

from .. import _core
from .._base.types import Bools, Ints
from .._fem.elements import Elements
from .._fem.matrices import row_numbers
from .._mesh.mesh import Mesh

_RIGHT_ANGLE = 1e-14
"""A cosine below this is rounding. `ROUNDING` would also take the true angles of very thin cells."""


def coupled_pattern(elements: Elements, cells_with_mass: Sequence[Ints], has_corner_rule: bool) -> _core.SparseMatrix:
    """The space's pattern, less the entries that are zero in every draw."""
    mesh = elements.mesh
    space = elements.space
    if space.order > 1 or not (mesh.kind.is_simplex or has_corner_rule) or elements.rule.framing:
        return space.pattern

    is_coupled = _in_simplices(mesh) if mesh.kind.is_simplex else _at_corners(mesh)
    for cells in cells_with_mass:
        is_coupled[cells] = True
    if is_coupled.all():
        return space.pattern

    nodes = space.new_of[mesh.cells]
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
    is_kept = np.zeros(space.pattern.nonzeros, bool)
    is_kept[space.pattern.positions(rows[is_coupled], columns[is_coupled])] = True
    if space.links:
        is_kept[space.pattern.positions(row_numbers(space.link_pattern), space.link_pattern.arrays()[1])] = True
    values, indices, starts = space.pattern.arrays()
    return _core.SparseMatrix(space.size, np.append(0, np.cumsum(is_kept))[starts], indices[is_kept], values[is_kept])


def _in_simplices(mesh: Mesh) -> Bools:
    """As (cells, corners, corners)."""
    corners = mesh.points[mesh.cells]
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    normals = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return np.asarray(np.abs(normals @ normals.transpose(0, 2, 1)) > _RIGHT_ANGLE)


def _at_corners(mesh: Mesh) -> Bools:
    """The same for quadrilaterals."""
    corners = mesh.points[mesh.cells]
    edges = np.roll(corners, 1, axis=1) - corners
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    is_skew = (np.abs(np.vecdot(edges, np.roll(edges, 1, axis=1))) > _RIGHT_ANGLE).any(axis=1)
    return np.asarray(is_skew[:, None, None] | (np.roll(np.eye(4), 2, axis=1) == 0))
