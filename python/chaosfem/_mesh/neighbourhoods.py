"""The cells around some of a mesh's points."""

import numpy as np

from .._base.types import Bools, Ints
from .mesh import Mesh


def cells_at(mesh: Mesh, vertices: Ints) -> Bools:
    """Whether each cell has one of these vertices."""
    has_point = np.zeros(len(mesh.points), bool)
    has_point[vertices] = True
    return np.asarray(has_point[mesh.cells].any(axis=1))
