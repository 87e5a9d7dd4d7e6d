"""The angles of simplices, which tell how well estimators and relaxations will do on a mesh."""

import numpy as np

from .._base.types import Floats
from .mesh import Mesh

_SAMPLED_CELLS = 256


def sampled_angles(mesh: Mesh, weights: Floats) -> Floats:
    """In degrees between each two facets, as (cells, pairs). Cells are drawn by their weights, in the core's order."""
    cumulative = np.cumsum(weights)
    drawn = np.searchsorted(cumulative, (np.arange(_SAMPLED_CELLS) + 0.5) / _SAMPLED_CELLS * cumulative[-1])
    corners = mesh.points[mesh.cells[mesh.topology.order[drawn]]]
    # The gradient of each linear shape function is normal to the facet opposite.
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    normals = np.concatenate([gradients, -gradients.sum(axis=2, keepdims=True)], axis=2)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    first, second = np.triu_indices(mesh.dim + 1, 1)
    cosines = -(normals[..., first] * normals[..., second]).sum(axis=1)
    return np.asarray(np.degrees(np.arccos(cosines.clip(-1, 1))))
