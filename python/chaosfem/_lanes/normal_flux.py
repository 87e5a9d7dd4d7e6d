"""T grad u · n on some facets, as it is, in each draw of a batch."""

import numpy as np

from .._base.types import Floats
from .._fem.space import Space
from .._fields.draws import LANES, Batch, Slopes, in_whole_batches
from .._flux.outlets import conormals
from .._mesh.entity_rules import FacetRule
from .._terms.terms import Stiffness


class NormalFlux:
    """Its values include the measures, as (facets, points, lanes).

    Any `factors` multiply the coefficient. They are given at the nodes of the `cells`.
    """

    def __init__(self, rule: FacetRule, space: Space, stiffness: Stiffness) -> None:
        self.cells = rule.cells
        self.nodes = space.of_cells(rule.cells)
        self._rule = rule
        self._shapes = rule.values(space.shapes)
        summands = conormals(rule, space.shapes, stiffness)
        self._summands = [(stiffness.coefficient.drawn(q_points), weights) for q_points, weights in summands]

    def at(self, batch: Batch, u: Floats, factors: Floats | None) -> Floats:
        flux = np.zeros((*self._rule.measures.shape, LANES))
        for coefficient, weights in self._summands:
            flux += self._rule.shaped(coefficient(batch)) * (weights @ u[self.nodes])
        return flux if factors is None else flux * (self._shapes @ factors)

    def pull(
        self, batch: Batch, u: Floats, factors: Floats | None, duals: Floats, in_u: Floats, slopes: Slopes
    ) -> None:
        """It adds the slopes in u to `in_u`, for factors that stay as they are."""
        if factors is not None:
            duals = duals * (self._shapes @ factors)
        for coefficient, weights in self._summands:
            np.add.at(in_u, self.nodes, weights.swapaxes(1, 2) @ (duals * self._rule.shaped(coefficient(batch))))
            coefficient.pull(batch, in_whole_batches((duals * (weights @ u[self.nodes])).reshape(-1, LANES)), slopes)

    def slopes_in_factors(self, batch: Batch, u: Floats, duals: Floats) -> Floats:
        return np.asarray(self._shapes.swapaxes(1, 2) @ (duals * self.at(batch, u, None)))
