"""Data at the nodes of some cells or facets, for the terms that depend on u. These act node by node."""

import numpy as np

from .._base.types import Floats
from .._fem.space import Space
from .._fields.data import Data
from .._fields.draws import LANES, Drawn, Reversible, in_whole_batches
from .._mesh.entity_rules import EntityRule
from .._mesh.quadrature_points import QuadraturePoints
from .terms import Scatter, drawn_data

_INSIDE = 1e-9
"""Data is read this share of the way from a node to its cell's centre, since it may jump on the facets."""
_BEYOND_ROUNDING = 1e-14
"""But at least this share of the coordinates away."""


class PlaceNodes:
    """Each place of the rule has its own value at each of its nodes."""

    def __init__(self, space: Space, rule: EntityRule) -> None:
        self.nodes, _ = space.trace(rule)
        self._to_nodes = Scatter(self.nodes)
        self.rows = self._to_nodes.rows
        mesh = space.mesh
        points = space.points()[self.nodes]
        arms = mesh.topology.centres(mesh.cells[rule.cells])[:, None] - points
        shares = _INSIDE + _BEYOND_ROUNDING * np.abs(points).max() / np.linalg.norm(arms, axis=2).clip(1e-300)
        inside = (points + shares.clip(max=1)[..., None] * arms).reshape(-1, mesh.dim)
        self.q_points = QuadraturePoints.at(mesh, inside, rule.cells.repeat(self.nodes.shape[1]))

    def drawn(self, data: Data) -> Drawn:
        """As (places, nodes of a place, lanes)."""
        at = drawn_data(data, self.q_points)
        return Reversible(
            lambda batch: at(batch)[: self.nodes.size].reshape(*self.nodes.shape, LANES),
            lambda batch, weights, slopes: at.pull(batch, in_whole_batches(weights.reshape(-1, LANES)), slopes),
        )

    def averaged(self, values: Floats, weights: Floats) -> Floats:
        """At the `rows`. The weights are by place, as (places, lanes)."""
        spread = np.broadcast_to(weights[:, None], values.shape)
        return np.asarray(self._to_nodes.sums(spread * values) / self._to_nodes.sums(spread.copy()).clip(1e-300))

    def pulled(self, slopes: Floats, weights: Floats) -> Floats:
        """From a block of slopes in `averaged`, those in its values."""
        spread = np.broadcast_to(weights[:, None], (*self.nodes.shape, LANES))
        totals = np.ones_like(slopes)
        totals[self.rows] = self._to_nodes.sums(spread.copy()).clip(1e-300)
        return np.asarray(spread * (slopes / totals)[self.nodes])
