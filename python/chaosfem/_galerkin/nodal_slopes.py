"""The coefficient around each node of each grid of a hierarchy, as an exponential of the parameters."""

from collections.abc import Iterable

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.gram_factors import GramFactors
from .._fem.elements import Elements
from .._fem.matrices import diagonal
from .._fields.coefficient import CoefficientValues
from .._mesh.quadrature_points import batched_size, whole_batches
from .._solvers.multigrid import Cycles

_LEAST_SHARE = 1e-12


class NodalSlopes:
    """A node's slopes are averages over its function's support. The weight t_0 favours the material that conducts.

    `of_others` is the part of the finest matrix that the coefficient does not scale. It flattens the slopes.
    """

    def __init__(
        self,
        elements: Elements,
        coefficient: CoefficientValues,
        cycles: Cycles,
        of_others: _core.SparseMatrix | None,
    ) -> None:
        self._elements = elements
        self._coefficient = coefficient
        grids = cycles.hierarchy.grids
        self._restrictions = [(cycles.squared_restriction(k), grid.coarse_rows) for k, grid in enumerate(cycles.grids)]
        self._masses = self._on_all_grids([coefficient.mean])
        if of_others is not None:
            for depth, grid in enumerate(grids):
                share = (1 - diagonal(of_others) / diagonal(grid.matrix))[cycles.own_rows(depth)]
                self._masses[depth] = self._masses[depth] / share.clip(_LEAST_SHARE)[:, None]
                of_others = grid.restriction @ (of_others @ grid.prolongation)
        self._slopes: dict[int, list[Floats]] = {}

    def on_grid(self, depth: int) -> GramFactors:
        return _OnGrid(self, self._coefficient, depth, len(self._masses[depth]))

    def rows(self, depth: int, parameters: list[int]) -> list[Floats]:
        if missing := [parameter for parameter in parameters if parameter not in self._slopes]:
            mean = self._coefficient.mean
            moments = self._on_all_grids(mean * row for row in self._coefficient.log_slopes(missing))
            averages = [(sums / masses).T for sums, masses in zip(moments, self._masses, strict=True)]
            for place, parameter in enumerate(missing):
                self._slopes[parameter] = [in_batches(rows[place]) for rows in averages]
        return [self._slopes[parameter][depth] for parameter in parameters]

    def _on_all_grids(self, densities: Iterable[Floats]) -> list[Floats]:
        """The sums around the free nodes that the rank owns, as (nodes, densities)."""
        space = self._elements.space
        columns = np.column_stack([space.sums_around(self._elements.rule, row) for row in densities])
        layout = space.layout(columns.shape[1]).unknowns
        finest = layout.gathered(columns)
        layout.collect(finest)
        sums = [space.owned(finest)]
        for restriction, rows in self._restrictions:
            sums.append(_core.empty(rows, layout.width))
            restriction.multiply(sums[-2], sums[-1])
        return [block[:, : layout.modes] for block in sums]


def in_batches(values: Floats) -> Floats:
    """As `whole_batches`, but with one batch on a rank that has no row of a grid."""
    return whole_batches(values if len(values) else np.zeros(1))


class _OnGrid(GramFactors):
    def __init__(self, slopes: NodalSlopes, coefficient: CoefficientValues, depth: int, nodes: int) -> None:
        super().__init__(coefficient.laws, batched_size(nodes))
        self._slopes = slopes
        self._depth = depth

    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        return self._slopes.rows(self._depth, parameters)
