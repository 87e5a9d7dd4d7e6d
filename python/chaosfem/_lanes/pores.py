"""The pore space of each cell in each draw of a batch, as a share of its volume. Cells are in the core's order."""

import numpy as np

from .._base.types import Floats
from .._fem.space import Space
from .._fields.data import Data
from .._fields.draws import LANES, Batch
from .._mesh.functions import evaluate_positive
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule
from .._terms.terms import WaterTable
from .conduction import Saturation
from .terms import require_valid

_DEGREES = {True: 2, False: 4}
"""Of the rule that averages on a simplex, and on a cube. A higher one sees more of what varies within a cell."""
_DRY = 1e-6
"""A dry cell keeps this share of the largest thickness, so that a particle takes some time to cross it."""


class Porosity:
    """A user's porosity, averaged over each cell."""

    def __init__(self, data: Data, mesh: Mesh) -> None:
        self.parameters = data.parameters
        self._is_single = data.is_single
        self._rule = rule = CellRule(mesh, quadrature(mesh.kind, _DEGREES[mesh.kind.is_simplex]))
        self._q_points = rule.q_points.subset(np.arange(1)) if self._is_single else rule.q_points
        self._fixed: Floats | None = None
        if self.parameters or not data.is_affine:
            self._drawn = data.drawn(self._q_points)
        else:
            self._fixed = self._means(evaluate_positive(data.name, data.affine.base, self._q_points)[:, None])

    def at(self, batch: Batch) -> Floats:
        """As (cells or 1, draws or 1)."""
        if self._fixed is not None:
            return self._fixed
        with np.errstate(all="ignore"):
            values = self._drawn(batch)
        require_valid("porosity", "positive", np.isfinite(values) & (values > 0), values, self._q_points, batch)
        return self._means(values[:, : batch.count])

    def _means(self, values: Floats) -> Floats:
        if self._is_single:
            return values[:1]
        measures = self._rule.by_cell(self._rule.measures)
        return np.asarray(np.einsum("cq,cql->cl", measures, self._rule.by_cell(values)) / measures.sum(axis=1)[:, None])


class Thickness:
    """The mean saturated thickness of the cells with a water table, and one for the others."""

    def __init__(self, table: WaterTable, mesh: Mesh, order: int) -> None:
        self._space = Space(mesh, order, np.empty(0, int))
        self._saturation = Saturation(table, self._space)
        self._is_unconfined = self._saturation.has_cell[mesh.topology.order]
        rule = quadrature(mesh.kind, 2 * order)
        self._weights = rule.weights @ self._space.shapes.values(rule.points) / rule.weights.sum()

    def at(self, batch: Batch, values: Floats) -> Floats:
        """As (cells, draws), for the solutions' `values` (draws, nodes)."""
        u = np.pad(values.take(self._space.old_of, axis=1).T, ((0, 0), (0, LANES - len(values))), mode="edge")
        at_nodes = self._saturation.in_batch(batch).factors(u)[self._space.dofs[self._is_unconfined], : len(values)]
        means = np.einsum("n,cnl->cl", self._weights, at_nodes)
        thickness = np.ones((len(self._is_unconfined), len(values)))
        thickness[self._is_unconfined] = np.maximum(means, _DRY * means.max(axis=0, initial=0))
        return thickness
