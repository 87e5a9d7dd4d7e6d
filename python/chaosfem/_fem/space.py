"""Finite element functions, numbered for the core."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _core
from .._base.runtime import stack_ragged
from .._base.types import Bools, Floats, Ints
from .._mesh.cell_types import Shapes, lagrange
from .._mesh.mesh import Mesh
from .._mesh.places import PlaceRule
from .._mesh.quadrature import tabulate
from .._mesh.sites import CellRule
from .layout import Layout
from .matrices import from_rows, times_block


class Functions:
    """Shape functions on every cell, numbered as the core meets them, with the `fixed` ones last.

    `numbers` has shape (cells, functions on a cell). `old_of` and `new_of` lead to and from those numbers, and
    `dofs` holds the new ones, with the cells in the core's order.
    """

    sum_to_one = False
    """Whether the functions of a cell sum to one, which spares the kernels one of them."""

    def __init__(self, mesh: Mesh, shapes: Shapes, numbers: Ints, fixed: Bools) -> None:
        self.mesh = mesh
        self.shapes = shapes
        self.dofs, self.new_of, self.old_of, self.free = self._renumbered(numbers, fixed)
        self.size = len(self.old_of)
        self.dof_map = _core.DofMap(self.dofs, self.size)

    def _renumbered(self, numbers: Ints, fixed: Bools) -> tuple[Ints, Ints, Ints, int]:
        return _core.renumber_nodes(numbers, self.mesh.topology.order, fixed)

    def layout(self, modes: int) -> Layout:
        return Layout(self.size, self.free, modes)

    def basis(self, rule: CellRule) -> _core.Basis:
        """The gradients on a rule."""
        _, gradients = tabulate(self.shapes, rule.reference)
        return _core.Basis(rule.core, self.dof_map, gradients, self.sum_to_one)

    def integrals(self, rule: CellRule, density: Floats | None) -> Floats:
        """∫ density φ_i, with the density given at the sites. None stands for one."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.load_vector(self.basis(rule), values, density)

    def site_values(self, rule: CellRule, nodal: Floats) -> Floats:
        """Of the function with these coefficients. Any beyond the last function's are left out."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.site_values(self.basis(rule), values, nodal[: self.size])

    def sums_around(self, rule: CellRule, density: Floats | None) -> Floats:
        """∫ density φ_i², whose weights are positive for every element."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.load_vector(self.basis(rule), np.square(values), density)

    def of_cells(self, cells: Ints) -> Ints:
        """The numbers of the functions on these cells of the mesh."""
        return self.dofs[self.mesh.topology.position[cells]]

    def trace(self, rule: PlaceRule) -> tuple[Ints, Floats]:
        """The numbers (places, functions) and values (places, points, functions) of those that live on the places."""
        local, values = rule.trace(self.shapes)
        return np.take_along_axis(self.of_cells(rule.cells), local, axis=1), values


class Space(Functions):
    """Lagrange elements, with the nodes on some facets fixed."""

    sum_to_one = True

    def __init__(self, mesh: Mesh, order: int, fixed_facets: Ints) -> None:
        self.order = order
        self.nodes = mesh.topology.nodes(order)
        self.fixed_facets = fixed_facets
        fixed = nodes_on(mesh, order, fixed_facets)
        super().__init__(mesh, lagrange(mesh.kind, order), self.nodes.of_cells, fixed)

    @cached_property
    def pattern(self) -> _core.SparseMatrix:
        """The zero matrix with an entry for every two nodes that share a cell."""
        return _core.sparsity_pattern(self.dof_map)

    @property
    def parents(self) -> Ints:
        """The older nodes that each node lies between, as in `Mesh.parents`."""
        if self.order == 1:
            return self.mesh.parents
        return stack_ragged(self.mesh.parents, *self.nodes.midpoints)

    def to_block(self, modes: Floats) -> Floats:
        """From an array (nodes, modes) in the mesh's numbering."""
        return self.layout(modes.shape[1]).gathered(modes, self.old_of)

    def to_modes(self, block: Floats, count: int) -> Floats:
        return self.layout(count).unpadded(block, self.new_of)

    def points(self) -> Floats:
        """Of the nodes, in the space's numbering."""
        return self.mesh.topology.node_points(self.order).take(self.old_of, axis=0)

    def volumes(self, rule: CellRule) -> Floats:
        """Each node's share of the domain."""
        return np.abs(self.integrals(rule, None))

    def prolonged(self, coarse: Space, block: Floats, prolongation: _core.SparseMatrix) -> Floats:
        """Carry a block over from a coarser space. The `prolongation` is in the numbering of the meshes."""
        return self.to_block(times_block(prolongation, _core.take_rows(block, coarse.new_of, block.shape[1])))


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
