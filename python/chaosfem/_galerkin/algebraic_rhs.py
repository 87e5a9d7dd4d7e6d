"""What drives a solution on an algebraic level, and the way from there back to the mesh."""

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.algebraic_level import AlgebraicLevel
from .._fem.elements import TestFunctions
from .._fem.matrices import selection, squared, times_array, with_values
from .loads import LoadForm
from .right_hand_side import RightHandSide
from .solved import Solved


class _RestrictedLoad(LoadForm):
    def __init__(self, vector: Floats) -> None:
        self._vector = vector

    def add_to(self, vector: Floats, tests: TestFunctions) -> None:
        vector += self._vector


class AlgebraicRightHandSide(RightHandSide):
    """The mesh's, for u less its reference value. A fixed node takes the mean of the nearby Dirichlet values."""

    def __init__(self, fine: RightHandSide) -> None:
        self.discretisation = fine.discretisation.algebraic_level
        level = self.discretisation.elements
        assert isinstance(level, AlgebraicLevel)
        self._fine = fine
        self._level = level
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
        return self if fine is self._fine else AlgebraicRightHandSide(fine)

    def _restricted(self, vector: Floats) -> Floats:
        space = self._fine.discretisation.space
        on_free = times_array(self._level.restriction, space.summed(vector)[: space.whole.free])
        return np.pad(on_free, ((0, len(self._level.grounded)), (0, 0)))

    def _averaged_values(self) -> Floats:
        fine = self._fine
        space = fine.discretisation.space.whole
        values = np.zeros((space.size, len(self.columns) + 1))
        values[space.free :, :-1] = fine.all_fixed_values
        values[space.free :, 0] -= fine.reference_value
        if not values.any():
            return np.zeros((len(self._level.grounded), len(self.columns)))
        values[space.free :, -1] = 1
        neighbours = with_values(space.pattern, np.ones(space.pattern.nonzeros))
        sums = times_array(squared(self._level.restriction), times_array(neighbours, values)[: space.free])
        # A node may feel the boundary only through the functions of its neighbours.
        coarse = fine.discretisation.hierarchy.matrix(fine.discretisation.algebraic_depth)
        sums = np.where(sums[:, -1:] > 0, sums, times_array(squared(coarse), sums))[self._level.grounded]
        return np.asarray(sums[:, :-1] / np.maximum(sums[:, -1:], np.finfo(float).tiny))

    def prolongation(self) -> _core.SparseMatrix:
        """From all coarse nodes to those of the mesh, in the mesh's numbering. Fixed ones have no part."""
        space = self._fine.discretisation.space.whole
        values, columns, starts = self._level.prolongation.arrays()
        all_starts = np.pad(starts, (0, space.size - space.free), mode="edge")
        on_all = _core.SparseMatrix(self.discretisation.space.size, all_starts, columns, values)
        return selection(space.new_of, space.size) @ on_all

    def prolonged(self, block: Floats, modes: int) -> Floats:
        """A block on the algebraic level as one on the mesh, with zeros at the fixed nodes."""
        space = self._fine.discretisation.space
        layout = space.layout(modes)
        result = layout.empty()
        layout.fixed_rows(result)[:] = 0
        self._level.own_prolongation.multiply(block[: self.discretisation.space.free], layout.free_rows(result))
        return result

    def start(self, solved: Solved) -> Floats:
        """A solution on the algebraic level as a block on the mesh, but for the Dirichlet values."""
        block = self.prolonged(solved.block, len(solved.indices))
        block[:, solved.indices.zero_position] += self._fine.reference_value
        return block
