"""The values at a refined mesh's nodes, from those at the nodes of the mesh before."""

import numpy as np

from .. import _core
from .._base.types import Ints
from .._mesh.cell_types import lagrange
from .._mesh.mesh import Mesh
from .matrices import from_rows

_LATTICE = 2.0**12
"""Refinement only halves, so the new nodes' reference coordinates are multiples of one over this."""


def prolongation_between(coarse: Mesh, fine: Mesh, parent_cells: Ints, order: int) -> _core.SparseMatrix:
    """In the meshes' numbering of the nodes. A point that no cell uses has an empty row."""
    nodes = fine.topology.nodes(order)
    coarse_nodes = coarse.topology.nodes(order)
    hints = np.full(nodes.count, -1, np.int32)
    hints[nodes.of_cells] = parent_cells[:, None]
    cells, reference = coarse.topology.locate(fine.topology.node_points(order), hints)
    weights = lagrange(coarse.kind, order).values(np.round(reference * _LATTICE) / _LATTICE)
    weights[hints < 0] = 0
    return from_rows(coarse_nodes.of_cells[cells], weights, coarse_nodes.count)
