"""Finite element spaces: shape functions on the cells, their numbering, and the prolongation to a refined mesh.

There are two numberings of the functions. Users and results see the *mesh's*, in arrays (nodes, modes). The core works
in the *space's*, on blocks (functions, padded modes). That one follows the core's order of the cells, so that
neighbours lie close in memory. It has the free functions first, and last those that Dirichlet conditions fix.

`old_of` leads from the space's numbers to the mesh's, and `new_of` back.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .. import _core
from .._base.arrays import stack_ragged, unique
from .._base.communicator import SERIAL, Communicator
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .._mesh.cell_types import CellType, Shapes, lagrange
from .._mesh.entity_rules import EntityRule
from .._mesh.link_rules import LinkRule
from .._mesh.mesh import Mesh
from .._mesh.quadrature import tabulate
from .._mesh.quadrature_points import CellRule
from .cyclic_distribution import CyclicDistribution
from .ghosts import Border, Ghosts
from .layout import Layout
from .matrices import from_rows, rows_of, times_block, union, without_idle_columns

_LATTICE = 2.0**12
"""Refinement only halves, so the reference coordinates of new nodes are multiples of one over this."""
_BYTES_PER_PAIR = 48
"""Of linked nodes, while their matrix is assembled."""


class FunctionSpace:
    """Any shape functions on a rank's partition of the cells, such as Lagrange elements or an estimator's bubbles.

    `numbers` has the shape (cells of the mesh, functions on a cell), and `fixed` has a flag for each function. Both
    are in the mesh's numbering. `dofs` has the space's numbers, as (cells of the partition, functions on a cell).
    `new_of` is -1 for the functions of other ranks.
    """

    sum_to_one = False
    """Whether the functions of a cell sum to one, which spares the kernels one of them."""

    def __init__(self, mesh: Mesh, shapes: Shapes, numbers: Ints, fixed: Bools, comm: Communicator = SERIAL) -> None:
        self.mesh = mesh
        self.shapes = shapes
        self.comm = comm
        self.partition = mesh.topology.partition(comm)
        self.dofs, self.new_of, self.old_of, self.free = self._renumbered(numbers, fixed)
        self.size = len(self.old_of)

    def _renumbered(self, numbers: Ints, fixed: Bools) -> tuple[Ints, Ints, Ints, int]:
        """Return `dofs`, `new_of`, `old_of`, and the number of free functions."""
        if self.comm.is_serial:
            return _core.renumber_nodes(numbers, self.partition.cells, fixed)
        own = numbers.take(self.partition.cells, axis=0)
        return _core.renumber_nodes(own, np.arange(len(own), dtype=np.int32), fixed)

    @cached_property
    def dof_map(self) -> _core.DofMap:
        return _core.DofMap(self.dofs, self.size)

    @cached_property
    def border(self) -> Border:
        rows = unique(self.dofs[self.partition.border])
        return Border(self.comm, rows, self.keys(rows))

    def keys(self, rows: Ints) -> Ints:
        """The numbers by which all ranks know the functions of these rows."""
        return self.old_of[rows]

    @cached_property
    def _ghosts(self) -> Ghosts:
        return Ghosts(self.border, self.size)

    def total(self, integrals: Floats) -> None:
        """Add to the integrals over this rank's cells those over all others, in place."""
        if not self.comm.is_serial:
            self._ghosts.total(integrals)

    def layout(self, modes: int) -> Layout:
        return Layout(self.size, self.free, modes, self.comm)

    def basis(self, rule: CellRule) -> _core.Basis:
        """The gradients on a rule."""
        _, gradients = tabulate(self.shapes, rule.reference)
        return _core.Basis(rule.core, self.dof_map, gradients, self.sum_to_one)

    def integrals(self, rule: CellRule, density: Floats | None) -> Floats:
        """∫ density φ_i, with the density given at the points. None stands for one."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.load_vector(self.basis(rule), values, density)

    def q_point_values(self, rule: CellRule, nodal: Floats) -> Floats:
        """Σ nodal[i] φ_i at the rule's points. Entries beyond the last function's are left out."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.q_point_values(self.basis(rule), values, nodal[: self.size])

    def sums_around(self, rule: CellRule, density: Floats | None) -> Floats:
        """∫ density φ_i², whose weights are positive for every element."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.load_vector(self.basis(rule), np.square(values), density)

    def of_cells(self, cells: Ints) -> Ints:
        """The numbers of the functions on these cells of the mesh, which the partition must hold."""
        return self.dofs[self.partition.local_numbers(cells)]

    def trace(self, rule: EntityRule) -> tuple[Ints, Floats]:
        """The functions that live on the entities: numbers (entities, functions) and values (entities, points, ...)."""
        return rule.numbered_trace(self.shapes, self.of_cells)


class Space(FunctionSpace):
    """Lagrange elements, with the nodes on some facets fixed.

    This class is for one process, where several methods have nothing to do. `SharedSpace` overrides them.
    """

    sum_to_one = True
    links: Sequence[LinkRule] = ()

    def __init__(
        self, mesh: Mesh, order: int, fixed_facets: Ints, comm: Communicator = SERIAL, links: Sequence[LinkRule] = ()
    ) -> None:
        self.order = order
        self.links = links
        self.nodes = mesh.topology.nodes(order)
        self.fixed_facets = fixed_facets
        fixed = nodes_on(mesh, order, fixed_facets)
        super().__init__(mesh, lagrange(mesh.kind, order), self.nodes.of_cells, fixed, comm)

    @property
    def whole(self) -> Space:
        """The same space on all cells. Every rank has it, for work that does not grow with the number of indices."""
        return self

    def owned(self, block: Floats) -> Floats:
        """The free rows that this rank owns."""
        return block[: self.free]

    def fixed_part(self, values: Floats) -> Floats:
        """From values at the fixed nodes of `whole`, those at this rank's."""
        return values

    def free_part(self, matrix: _core.SparseMatrix) -> _core.SparseMatrix:
        """From a matrix with a row for each free node of `whole`, the rows of this rank's."""
        return matrix

    def summed(self, integrals: Floats) -> Floats:
        """From integrals over this rank's cells, those over the mesh, at the nodes of `whole`."""
        return integrals

    def whole_matrix(self, values: Floats) -> _core.SparseMatrix:
        """From integrals over this rank's cells, on `pattern`, the matrix on the free nodes of `whole`."""
        return self.pattern.leading_block(values, self.free)

    @cached_property
    def pattern(self) -> _core.SparseMatrix:
        """The zero matrix with an entry for every two nodes that share a cell or a link."""
        of_cells = _core.sparsity_pattern(self.dof_map)
        return union(of_cells, self.link_pattern) if self.links else of_cells

    @cached_property
    def link_pattern(self) -> _core.SparseMatrix:
        linked = [self.trace(rule)[0] for rule in self.links]
        pairs = sum(nodes.size * nodes.shape[1] for nodes in linked)
        require_memory(_BYTES_PER_PAIR * pairs, "linking the nodes of contacts and of screens")
        members = [from_rows(nodes, np.ones(nodes.shape), self.size) for nodes in linked]
        return union(*(each.transposed() @ each for each in members))

    @property
    def parents(self) -> Ints:
        """The older nodes that each node lies between, as in `Mesh.parents`."""
        if self.order == 1:
            return self.mesh.parents
        return stack_ragged(self.mesh.parents, *self.mesh.topology.midpoints)

    def to_block(self, modes: Floats) -> Floats:
        """The block for an array (nodes, modes) in the mesh's numbering."""
        return self.layout(modes.shape[1]).gathered(modes, self.old_of)

    def from_cyclic(self, own_modes: Floats, cyclic: CyclicDistribution) -> Floats:
        """The block for modes in the mesh's numbering, of which each rank has some."""
        return self.to_block(cyclic.gathered(own_modes))

    def to_cyclic(self, block: Floats, cyclic: CyclicDistribution) -> Floats:
        """This rank's modes of a block, as (nodes, modes) in the mesh's numbering."""
        return cyclic.kept(self.layout(cyclic.count).unpadded(block, self.new_of))

    def at_nodes(self, block: Floats, nodes: Ints) -> Floats:
        """The rows of a block at any nodes of the mesh."""
        return _core.take_rows(block, self.new_of[nodes], block.shape[1])

    def points(self) -> Floats:
        """The coordinates (nodes, dim), in the space's numbering."""
        return self.mesh.topology.node_points(self.order).take(self.old_of, axis=0)

    def volumes(self, rule: CellRule) -> Floats:
        """Each node's share of this rank's cells."""
        return np.abs(self.integrals(rule, None))

    def prolonged(self, coarse: Space, block: Floats, prolongation: _core.SparseMatrix) -> Floats:
        """Carry a block over from a coarser space. The `prolongation` is in the numbering of the meshes."""
        if self.comm.is_serial:
            coarse_values = coarse.at_nodes(block, np.arange(coarse.nodes.count))
            return self.to_block(times_block(prolongation, coarse_values))
        needed, compact = without_idle_columns(rows_of(prolongation, self.old_of))
        return times_block(compact, coarse.at_nodes(block, needed))


def local_facet_nodes(kind: CellType, order: int) -> Ints:
    """The nodes of a reference cell that lie on each of its facets, as (facets, nodes of a facet)."""
    entities = kind.node_entities(order)
    nodes = []
    for vertices in kind.facets:
        nodes.append([node for node, entity in enumerate(entities) if set(entity) <= set(vertices)])
    return np.array(nodes)


def facet_nodes(mesh: Mesh, order: int, facets: Ints) -> tuple[Ints, Ints]:
    """A cell at each facet, and the facet's nodes in the mesh's numbering."""
    cells, local_facets = mesh.topology.facets.sides(facets)
    local_nodes = local_facet_nodes(mesh.kind, order)[local_facets]
    return cells, mesh.topology.nodes(order).of_cells[cells[:, None], local_nodes]


def nodes_on(mesh: Mesh, order: int, facets: Ints) -> Bools:
    """A mask of the nodes that lie on these facets."""
    mask = np.zeros(mesh.topology.nodes(order).count, bool)
    _, nodes = facet_nodes(mesh, order, facets)
    mask[nodes] = True
    return mask


def combine_rows(rows: Ints, weights: Floats, block: Floats) -> Floats:
    """result[i] = Σ_k weights[i, k] block[rows[i, k]]"""
    return times_block(from_rows(rows, weights, len(block)), block)


def prolongation_between(coarse: Mesh, fine: Mesh, parent_cells: Ints, order: int) -> _core.SparseMatrix:
    """P[i, j] is the coarse function j at the fine node i, in the meshes' numberings.

    `parent_cells` has the coarse cell of each fine one. A point that no cell uses has an empty row.
    """
    nodes = fine.topology.nodes(order)
    coarse_nodes = coarse.topology.nodes(order)
    hints = np.full(nodes.count, -1, np.int32)
    hints[nodes.of_cells] = parent_cells[:, None]
    cells, reference = coarse.topology.locate(fine.topology.node_points(order), hints)
    exact_reference = np.round(reference * _LATTICE) / _LATTICE
    weights = lagrange(coarse.kind, order).values(exact_reference)
    weights[hints < 0] = 0
    return from_rows(coarse_nodes.of_cells[cells], weights, coarse_nodes.count)
