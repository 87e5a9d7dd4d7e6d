"""Lagrange elements, and the ways between a block on them and modes in the mesh's numbering."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _core
from .._base.communicator import SERIAL, Communicator
from .._base.runtime import stack_ragged
from .._base.types import Bools, Floats, Ints
from .._mesh.cell_types import lagrange
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import CellRule
from .cyclic_distribution import CyclicDistribution
from .functions import Functions
from .matrices import from_rows, rows_of, times_block, without_idle_columns


class Space(Functions):
    """Lagrange elements, with the nodes on some facets fixed. Several ranks need a `SharedSpace`."""

    sum_to_one = True

    def __init__(self, mesh: Mesh, order: int, fixed_facets: Ints, comm: Communicator = SERIAL) -> None:
        self.order = order
        self.nodes = mesh.topology.nodes(order)
        self.fixed_facets = fixed_facets
        fixed = nodes_on(mesh, order, fixed_facets)
        super().__init__(mesh, lagrange(mesh.kind, order), self.nodes.of_cells, fixed, comm)

    @property
    def whole(self) -> Space:
        """The same on all cells. What does not grow with the indices may be found there."""
        return self

    def owned(self, block: Floats) -> Floats:
        """The free rows that this rank owns."""
        return block[: self.free]

    def fixed_part(self, values: Floats) -> Floats:
        """From values at the fixed nodes of `whole`, those at this rank's."""
        return values

    def free_part(self, matrix: _core.SparseMatrix) -> _core.SparseMatrix:
        """The same for a matrix with a row for each free node."""
        return matrix

    def summed(self, integrals: Floats) -> Floats:
        """From integrals over this rank's cells, those over the mesh, at the nodes of `whole`."""
        return integrals

    def whole_matrix(self, values: Floats) -> _core.SparseMatrix:
        """The same from the values on `pattern` to a matrix on the free nodes."""
        return self.pattern.leading_block(values, self.free)

    @cached_property
    def pattern(self) -> _core.SparseMatrix:
        """The zero matrix with an entry for every two nodes that share a cell."""
        return _core.sparsity_pattern(self.dof_map)

    @property
    def parents(self) -> Ints:
        """The older nodes that each node lies between, as in `Mesh.parents`."""
        if self.order == 1:
            return self.mesh.parents
        return stack_ragged(self.mesh.parents, *self.mesh.topology.midpoints)

    def to_block(self, modes: Floats) -> Floats:
        """From an array (nodes, modes) in the mesh's numbering."""
        return self.layout(modes.shape[1]).gathered(modes, self.old_of)

    def from_cyclic(self, own_modes: Floats, cyclic: CyclicDistribution) -> Floats:
        """The same from modes that are distributed."""
        return self.to_block(cyclic.gathered(own_modes))

    def to_cyclic(self, block: Floats, cyclic: CyclicDistribution) -> Floats:
        """The way back."""
        return cyclic.kept(self.layout(cyclic.count).unpadded(block, self.new_of))

    def at_nodes(self, block: Floats, nodes: Ints) -> Floats:
        """The rows of a block at any nodes of the mesh."""
        return _core.take_rows(block, self.new_of[nodes], block.shape[1])

    def points(self) -> Floats:
        """Of the nodes, in the space's numbering."""
        return self.mesh.topology.node_points(self.order).take(self.old_of, axis=0)

    def volumes(self, rule: CellRule) -> Floats:
        """Each node's share of this rank's cells."""
        return np.abs(self.integrals(rule, None))

    def prolonged(self, coarse: Space, block: Floats, prolongation: _core.SparseMatrix) -> Floats:
        """Carry a block over from a coarser space. The `prolongation` is in the numbering of the meshes."""
        if self.comm.is_serial:
            return self.to_block(times_block(prolongation, coarse.at_nodes(block, np.arange(coarse.nodes.count))))
        needed, compact = without_idle_columns(rows_of(prolongation, self.old_of))
        return times_block(compact, coarse.at_nodes(block, needed))


def facet_nodes(mesh: Mesh, order: int, facets: Ints) -> tuple[Ints, Ints]:
    """A cell at each facet, and the facet's nodes."""
    entities = mesh.kind.node_entities(order)
    local_nodes = []
    for vertices in mesh.kind.facets:
        local_nodes.append([node for node, entity in enumerate(entities) if set(entity) <= set(vertices)])
    cells, local_facets = mesh.topology.facets.sides(facets)
    return cells, mesh.topology.nodes(order).of_cells[cells[:, None], np.array(local_nodes)[local_facets]]


def nodes_on(mesh: Mesh, order: int, facets: Ints) -> Bools:
    """A mask of the nodes that lie on these facets."""
    mask = np.zeros(mesh.topology.nodes(order).count, bool)
    _, nodes = facet_nodes(mesh, order, facets)
    mask[nodes] = True
    return mask


def combine_rows(rows: Ints, weights: Floats, block: Floats) -> Floats:
    """result[i] = Σ_k weights[i, k] block[rows[i, k]]"""
    return times_block(from_rows(rows, weights, len(block)), block)
