"""Finite element functions numbered for the core, and their tables on a quadrature rule."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _core
from .._base.runtime import stack_ragged
from .._base.types import Bools, Floats, Ints
from .._mesh.cell_types import Shapes, lagrange
from .._mesh.mesh import Mesh
from .._mesh.quadrature import tabulate
from .._mesh.sites import CellRule, FacetRule


class Functions:
    """Shape functions on every cell, numbered as the core meets them, and the `fixed` ones last.

    `numbers` has shape (cells, functions); `old_of` and `new_of` lead from and to those numbers.
    """

    def __init__(self, mesh: Mesh, shapes: Shapes, numbers: Ints, fixed: Bools) -> None:
        self.mesh, self.shapes = mesh, shapes
        self.dofs, self.new_of, self.old_of, self.free = _core.renumber_nodes(numbers, mesh._topology.order, fixed)
        self.size = len(self.old_of)
        self.dof_map = _core.DofMap(self.dofs, self.size)

    def basis(self, rule: CellRule) -> _core.Basis:
        return _core.Basis(rule.core, self.dof_map, tabulate(self.shapes, rule.reference)[1], isinstance(self, Space))

    def tests(self, rule: CellRule) -> _core.Basis:
        """The gradients with the quadrature weights, for `flux_product`."""
        weighted = tabulate(self.shapes, rule.reference)[1] * rule.reference.weights[:, None, None]
        return _core.Basis(rule.core, self.dof_map, weighted, isinstance(self, Space))

    def integrals(self, rule: CellRule, density: Floats | None) -> Floats:
        """∫ density φ_i, with the density given at the sites."""
        return _core.load_vector(self.basis(rule), tabulate(self.shapes, rule.reference)[0], density)

    def of_cells(self, cells: Ints) -> Ints:
        return self.dofs[self.mesh._topology.position[cells]]

    def trace(self, rule: FacetRule) -> tuple[Ints, Floats]:
        """The numbers (facets, functions) and values (facets, points, functions) of those that live on facets."""
        local, values = rule.trace(self.shapes)
        return np.take_along_axis(self.of_cells(rule.cells), local, axis=1), values


class Space(Functions):
    """Lagrange elements, with the nodes on some facets fixed."""

    def __init__(self, mesh: Mesh, order: int, fixed_facets: Ints) -> None:
        self.order, self.nodes = order, mesh._topology.nodes(order)
        fixed = np.zeros(self.nodes.count, bool)
        fixed[facet_nodes(mesh, order, fixed_facets)[1]] = True
        super().__init__(mesh, lagrange(mesh._kind, order), self.nodes.of_cells, fixed)

    @cached_property
    def pattern(self) -> _core.SparseMatrix:
        return _core.sparsity_pattern(self.dof_map)

    @property
    def parents(self) -> Ints:
        return stack_ragged(self.mesh._parents, *self.nodes.midpoints) if self.order == 2 else self.mesh._parents

    def to_block(self, modes: Floats) -> Floats:
        return _core.take_rows(modes, self.old_of, _core.padded(modes.shape[1]))

    def to_modes(self, block: Floats, count: int) -> Floats:
        return _core.take_rows(block, self.new_of, count)

    def interpolate(self, coarse: Space, block: Floats, parent_cells: Ints) -> Floats:
        """Carry a block over from the space of the mesh that this one refines."""
        parents = np.empty(self.nodes.count, np.int32)
        parents[self.nodes.of_cells] = parent_cells[:, None]
        points = self.mesh._topology.node_points(self.order).take(self.old_of, axis=0)
        cells, reference = coarse.mesh._topology.locate(points, parents[self.old_of])
        return combine_rows(coarse.of_cells(cells), coarse.shapes.values(reference), block)


def facet_nodes(mesh: Mesh, order: int, facets: Ints) -> tuple[Ints, Ints]:
    """A cell at each facet, and the facet's nodes."""
    entities = mesh._kind.node_entities(order)
    on_facet = np.array([[n for n, entity in enumerate(entities) if set(entity) <= set(f)] for f in mesh._kind.facets])
    cells, local = mesh._topology.facets.sides(facets)
    return cells, mesh._topology.nodes(order).of_cells[cells[:, None], on_facet[local]]


def combine_rows(rows: Ints, weights: Floats, block: Floats) -> Floats:
    """result[i] = Σ_k weights[i, k] block[rows[i, k]]"""
    starts = np.arange(len(rows) + 1) * rows.shape[1]
    result = _core.empty(len(rows), block.shape[1])
    _core.SparseMatrix(len(block), starts, rows.ravel(), weights.ravel()).multiply(block, result)
    return result
