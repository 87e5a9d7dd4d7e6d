"""Which places belong to an outlet, and how the residual at Dirichlet nodes is shared among the boundaries."""

import numpy as np

from .._base.types import Bools, Floats, Ints
from .._fem.elements import Elements
from .._mesh.cell_types import Shapes
from .._mesh.entity_rules import EntityRule, FacetRule
from .._mesh.quadrature_points import QuadraturePoints
from .._terms.domains import Cells, Outlet, Seepage
from .._terms.terms import Stiffness

_INSIDE = 1e-7
"""T is taken this share of the way from a facet to its cell's centre, since it may jump on the facet itself."""


def belongs_to(outlet: Outlet, rule: EntityRule, *, is_load: bool = False) -> Bools:
    """For each place of a mass's rule, or of a load's."""
    if isinstance(outlet, Cells) == isinstance(rule, FacetRule) or (is_load and isinstance(outlet, Seepage)):
        return np.zeros(len(rule.numbers), bool)
    outlet = outlet.boundary if isinstance(outlet, Seepage) else outlet
    places = outlet.places(rule.mesh) if isinstance(outlet, Cells) else rule.mesh.boundary_facets(outlet)
    return np.isin(rule.numbers, places)


def conormals(rule: FacetRule, shapes: Shapes, stiffness: Stiffness) -> list[tuple[QuadraturePoints, Floats]]:
    """On some facets, T grad u · n times the measure is a sum of the coefficient at some points times a slope.

    Returns the points of each summand, and its slopes as (facets, points, functions of the facet's cell).
    """
    if not len(rule.all_numbers):
        return []
    mesh = rule.mesh
    _, reference = rule.tabulate(shapes)
    gradients = reference @ rule.inverse_jacobians
    centres = mesh.topology.centres(mesh.cells[rule.q_points.cells]).T
    q_points = rule.q_points.moved(rule.q_points.x + _INSIDE * (centres - rule.q_points.x))
    summands = []
    for copy, frames in stiffness.copies_of(q_points):
        directions = np.einsum("fqab,fqcb,fqc->fqa", rule.shaped(frames), rule.shaped(frames), rule.normals)
        summands.append((copy, np.einsum("fqia,fqa->fqi", gradients, directions)))
    return summands


class FixedFacets:
    """The flow through Dirichlet facets. A residual gives it by node, and a node may lie on several boundaries.

    Each facet has a share, by area, of each of its nodes. `boundaries` holds the facets of each name.
    """

    def __init__(self, elements: Elements, boundaries: list[Ints]) -> None:
        self._space = elements.space
        whole = elements.space.whole
        facets = whole.fixed_facets
        rule = FacetRule(whole.mesh, facets, 2 * whole.order)
        nodes, _ = whole.trace(rule)
        rows = nodes - whole.free
        areas = np.repeat(rule.measures.sum(axis=1)[:, None], rows.shape[1], axis=1)
        node_areas = np.bincount(rows.ravel(), areas.ravel())

        shares = np.zeros((len(node_areas), len(boundaries)))
        is_divided = np.zeros(len(node_areas), bool)
        for column, named in enumerate(boundaries):
            is_inside = np.isin(facets, named)
            shares[:, column] = np.bincount(rows[is_inside].ravel(), areas[is_inside].ravel(), len(node_areas))
            is_divided[np.intersect1d(rows[is_inside], rows[~is_inside])] = True
        self.node_shares = elements.space.fixed_part(shares / node_areas[:, None])
        """What each boundary has of each of the rank's fixed nodes."""

        is_exterior = whole.mesh.topology.facets.uses[facets, 2] == 1
        self.borders = elements.facet_rule(facets[is_divided[rows].any(axis=1) & is_exterior])
        """The facets at which two boundaries meet."""
        self._is_named = [np.isin(self.borders.facets, named) for named in boundaries]

    def outflows(self, fixed_residual: Floats, inflows: Floats) -> Floats:
        """The rank's part of the flow through each boundary. `inflows` (facets, points, columns) is σ·n on the borders.

        There each facet first gets its own flux. The rest of a node's residual goes by shares.
        """
        flows = np.zeros((len(self._is_named), fixed_residual.shape[1]))
        rest = fixed_residual.copy()
        if len(inflows):
            nodes, values = self._space.trace(self.borders)
            own = -values.transpose(0, 2, 1) @ inflows
            np.subtract.at(rest, nodes - self._space.free, own)
            for flow, is_named in zip(flows, self._is_named, strict=True):
                flow += own[is_named].sum(axis=(0, 1))
        return np.asarray(flows + np.einsum("nb,nk->bk", self.node_shares, rest))

    def pulled(self, slopes: Floats) -> tuple[Floats, Floats]:
        """From slopes in the `outflows`, those in its two arguments."""
        of_residual = np.einsum("nb,bk->nk", self.node_shares, slopes)
        nodes, values = self._space.trace(self.borders)
        of_facets = np.einsum("bf,bk->fk", np.reshape(self._is_named, (len(slopes), -1)), slopes)
        return of_residual, values @ (of_residual[nodes - self._space.free] - of_facets[:, None])
