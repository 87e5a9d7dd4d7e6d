"""One rank's part of a Lagrange space that several ranks share. The methods are described in `Space`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .. import _core
from .._base.communicator import Communicator
from .._base.ranges import Ranges
from .._base.routes import Route, columns_to_rows, rows_to_columns
from .._base.types import Floats, Ints
from .._mesh.link_rules import LinkRule
from .._mesh.mesh import Mesh
from .cyclic_distribution import CyclicDistribution
from .ghosts import Ghosts
from .layout import Layout
from .matrices import row_numbers, rows_of
from .space import Space


def lagrange_space(
    mesh: Mesh, order: int, fixed_facets: Ints, comm: Communicator, links: Sequence[LinkRule] = ()
) -> Space:
    assert comm.is_serial or not links
    return (
        Space(mesh, order, fixed_facets, links=links)
        if comm.is_serial
        else SharedSpace(mesh, order, fixed_facets, comm)
    )


class SharedSpace(Space):
    """Its rows are the free nodes that the rank owns, then its free ghost nodes, and then the fixed nodes.

    A node's owner is the first rank to meet it. So the owned free nodes are a range of those of `whole`, in order.
    """

    def __init__(self, mesh: Mesh, order: int, fixed_facets: Ints, comm: Communicator) -> None:
        super().__init__(mesh, order, fixed_facets, comm)
        self._whole = Space(mesh, order, fixed_facets)
        is_ghost = np.zeros(self.size, bool)
        is_ghost[self.border.ghosts] = True
        is_free = np.arange(self.size) < self.free
        is_owned_free = is_free & ~is_ghost
        groups = [is_owned_free, is_free & is_ghost, ~is_free]
        earlier_rows = np.concatenate([np.flatnonzero(group) for group in groups])
        self._reorder(earlier_rows)

        self._owned_rows = np.flatnonzero(~is_ghost[earlier_rows])
        self.free_ranges = Ranges.of_counts(comm, comm.each(int(is_owned_free.sum())))
        """Of the free nodes of `whole`."""
        self.free_ghosts = Ghosts(self.border, self.free)
        self._whole_rows = self._whole.new_of[self.old_of]

    def _reorder(self, earlier_rows: Ints) -> None:
        later_rows = np.empty(self.size, np.int32)
        later_rows[earlier_rows] = np.arange(self.size)
        self.dofs = later_rows.take(self.dofs)
        self.old_of = self.old_of[earlier_rows]
        self.new_of[self.old_of] = np.arange(self.size)
        self.border.renumber(later_rows)

    @property
    def whole(self) -> Space:
        return self._whole

    def layout(self, modes: int) -> Layout:
        return Layout(self.size, self.free, modes, self.comm, self.free_ghosts)

    def owned(self, block: Floats) -> Floats:
        return block[: self.free_ranges.count]

    def fixed_part(self, values: Floats) -> Floats:
        return values[self._whole_rows[self.free :] - self._whole.free]

    def free_part(self, matrix: _core.SparseMatrix) -> _core.SparseMatrix:
        return rows_of(matrix, self._whole_rows[: self.free])

    def summed(self, integrals: Floats) -> Floats:
        sums = np.zeros((self._whole.size, *integrals.shape[1:]))
        sums[self._whole_rows] = integrals
        return self.comm.sum(sums)

    def whole_matrix(self, values: Floats) -> _core.SparseMatrix:
        whole_values = np.zeros(self._whole.pattern.nonzeros)
        whole_values[self._whole_entries] = values
        return self._whole.whole_matrix(self.comm.sum(whole_values))

    @cached_property
    def _whole_entries(self) -> Ints:
        """Where each entry of `pattern` lies in that of `whole`."""
        _, columns, _ = self.pattern.arrays()
        return self._whole.pattern.positions(self._whole_rows[row_numbers(self.pattern)], self._whole_rows[columns])

    def from_cyclic(self, own_modes: Floats, cyclic: CyclicDistribution) -> Floats:
        if cyclic.comm is not self.comm:
            return super().from_cyclic(own_modes, cyclic)
        block = self.layout(cyclic.count).zeros()
        pieces = [own_modes.take(nodes, axis=0) for nodes in self.comm.each(self.old_of)]
        columns_to_rows(pieces, self.comm, cyclic.of_ranks(), block)
        return block

    def to_cyclic(self, block: Floats, cyclic: CyclicDistribution) -> Floats:
        nodes, ranges = self._owned_nodes
        columns = rows_to_columns(block, ranges, cyclic.of_ranks(), self._owned_rows)
        modes = np.zeros((self.nodes.count, len(cyclic.own)))
        modes[nodes] = columns
        return modes

    def at_nodes(self, block: Floats, nodes: Ints) -> Floats:
        owned_nodes, ranges = self._owned_nodes
        positions = np.zeros(self.nodes.count, np.int64)
        positions[owned_nodes] = np.arange(len(owned_nodes))
        owners = ranges.holders(positions[nodes])
        return Route(self.comm, owners, nodes, self.new_of.__getitem__).fetch(block)

    @cached_property
    def _owned_nodes(self) -> tuple[Ints, Ranges]:
        """The mesh's numbers of the nodes that each rank owns, rank by rank, and each rank's range of them."""
        counts = self.comm.each(len(self._owned_rows))
        return self.comm.joined(self.old_of[self._owned_rows]), Ranges.of_counts(self.comm, counts)
