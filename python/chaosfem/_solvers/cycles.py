"""The cycles of one hierarchy on one space, whether a rank works alone or in a communicator."""

from collections.abc import Sequence
from functools import cached_property

from .. import _core
from .._base.types import Floats
from .._fem.layout import LinearMap
from .._fem.matrices import squared
from .._fem.shared_space import SharedSpace
from .._fem.space import Space
from .multigrid import Cycle, CycleGrid, Hierarchy, Transfer
from .shared_cycle import mixing_cycle, plain_cycle, shared_grids
from .shared_matrix import SharedMatrix


def cycles_of(hierarchy: Hierarchy, space: Space) -> "Cycles":
    return _SharedCycles(hierarchy, space) if isinstance(space, SharedSpace) else Cycles(hierarchy)


class Cycles:
    """`grids` are the rank's own rows of the hierarchy's."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.grids: Sequence[CycleGrid] = hierarchy.grids

    def product(self, block: Floats, output: Floats) -> None:
        """With the finest matrix."""
        self.hierarchy.matrix(0).multiply(block, output)

    def plain(self) -> LinearMap:
        """Down to a factorisation."""
        return Cycle(self.grids, _core.Cholesky(self.hierarchy.coarsest).solve)

    def weighted(self, weights: list[LinearMap], coarse_solve: LinearMap) -> LinearMap:
        """Through one grid for each of the weights, which are as in `Cycle`."""
        return Cycle(self.grids[: len(weights)], coarse_solve, weights)

    def own_rows(self, depth: int) -> slice:
        return slice(None)

    def squared_restriction(self, depth: int) -> Transfer:
        return squared(self.hierarchy.grids[depth].restriction)


class _SharedCycles(Cycles):
    def __init__(self, hierarchy: Hierarchy, space: SharedSpace) -> None:
        self.hierarchy = hierarchy
        self._space = space
        self.grids = self._shared = shared_grids(hierarchy.grids, space)

    def product(self, block: Floats, output: Floats) -> None:
        space = self._space
        self._finest.multiply(space.owned(block), space.owned(output))
        output[space.free_ranges.count :] = 0

    @cached_property
    def _finest(self) -> SharedMatrix:
        ranges = self._space.free_ranges
        return self._shared[0].matrix if self._shared else SharedMatrix(self.hierarchy.coarsest, ranges, ranges)

    def plain(self) -> LinearMap:
        solve = _core.Cholesky(self.hierarchy.coarsest).solve
        return plain_cycle(self.hierarchy.grids, self._shared, solve, self._space)

    def weighted(self, weights: list[LinearMap], coarse_solve: LinearMap) -> LinearMap:
        return mixing_cycle(self._shared[: len(weights)], coarse_solve, weights, self._space)

    def own_rows(self, depth: int) -> slice:
        return self._shared[depth].ranges.own

    def squared_restriction(self, depth: int) -> Transfer:
        grid = self._shared[depth]
        return SharedMatrix(squared(self.hierarchy.grids[depth].restriction), grid.coarse_ranges, grid.ranges)
