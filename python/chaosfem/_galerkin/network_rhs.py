"""What drives a solution on a network, and the way from there back to the mesh."""

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.elements import Tests
from .._fem.matrices import selection, squared, times_array, with_values
from .._fem.network import Network
from .loads import LoadForm
from .right_hand_side import RightHandSide
from .solved import Solved


class _RestrictedLoad(LoadForm):
    def __init__(self, vector: Floats) -> None:
        self._vector = vector

    def add_to(self, vector: Floats, tests: Tests) -> None:
        vector += self._vector


class NetworkRightHandSide(RightHandSide):
    """That of a mesh, for u less its reference value. A fixed node takes the mean of the nearby Dirichlet values."""

    def __init__(self, fine: RightHandSide) -> None:
        self.discretisation = fine.discretisation.network
        network = self.discretisation.elements
        assert isinstance(network, Network)
        self._fine = fine
        self._network = network
        self.dirichlet = []
        self.columns = fine.columns
        self.jump = None
        self.reference_value = 0.0

        of_loads = np.zeros_like(fine.load)
        for load in fine.loads:
            load.add_to(of_loads, fine.discretisation.elements.tests)
        self.loads = [_RestrictedLoad(self._restricted(of_loads))] if fine.loads else []
        self.oscillations = []
        # All masses are deterministic, and so there is at most one.
        self.ambients = [self._restricted(fine.load_without_reference() - of_loads) for _ in self.discretisation.masses]
        self.all_fixed_values = self._averaged_values()

    def around(self, indices: IndexSet) -> RightHandSide:
        fine = self._fine.around(indices)
        return self if fine is self._fine else NetworkRightHandSide(fine)

    def _restricted(self, vector: Floats) -> Floats:
        network = self._network
        space = self._fine.discretisation.space
        on_free = times_array(network.restriction, space.summed(vector)[: space.whole.free])
        return np.pad(on_free, ((0, len(network.grounded)), (0, 0)))

    def _averaged_values(self) -> Floats:
        fine = self._fine
        space = fine.discretisation.space.whole
        values = np.zeros((space.size, len(self.columns) + 1))
        values[space.free :, :-1] = fine.all_fixed_values
        values[space.free :, 0] -= fine.reference_value
        if not values.any():
            return np.zeros((len(self._network.grounded), len(self.columns)))
        values[space.free :, -1] = 1
        neighbours = with_values(space.pattern, np.ones(space.pattern.nonzeros))
        sums = times_array(squared(self._network.restriction), times_array(neighbours, values)[: space.free])
        # A node may feel the boundary only through the functions of its neighbours.
        coarse = fine.discretisation.hierarchy.matrix(fine.discretisation.network_depth)
        sums = np.where(sums[:, -1:] > 0, sums, times_array(squared(coarse), sums))[self._network.grounded]
        return np.asarray(sums[:, :-1] / np.maximum(sums[:, -1:], np.finfo(float).tiny))

    def prolongation(self) -> _core.SparseMatrix:
        """From all nodes of the network to those of the mesh, in the mesh's numbering. Fixed ones have no part."""
        space = self._fine.discretisation.space.whole
        values, columns, starts = self._network.prolongation.arrays()
        all_starts = np.pad(starts, (0, space.size - space.free), mode="edge")
        on_all = _core.SparseMatrix(self.discretisation.space.size, all_starts, columns, values)
        return selection(space.new_of, space.size) @ on_all

    def prolonged(self, block: Floats, modes: int) -> Floats:
        """A block on the network as one on the mesh, with zeros at the fixed nodes."""
        space = self._fine.discretisation.space
        layout = space.layout(modes)
        result = layout.empty()
        layout.fixed_rows(result)[:] = 0
        self._network.own_prolongation.multiply(block[: self.discretisation.space.free], layout.free_rows(result))
        return result

    def start(self, solved: Solved) -> Floats:
        """A solution on the network as a block on the mesh, but for the Dirichlet values."""
        block = self.prolonged(solved.block, len(solved.indices))
        block[:, solved.indices.zero_position] += self._fine.reference_value
        return block
