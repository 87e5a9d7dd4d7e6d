"""The flow through Dirichlet facets. A residual gives it by node, and a node may lie on several boundaries."""

import numpy as np

from .._base.types import Floats, Ints
from .._flux.weak_flux import WeakFlux
from .._galerkin.discretisation import Discretisation
from .._mesh.entity_rules import FacetRule

_INSIDE = 1e-7
"""T is taken this share of the way from a facet to its cell's centre, since it may jump on the facet itself."""


class FixedFacets:
    """Each facet has a share, by area, of each of its nodes. `boundaries` holds the facets of each name."""

    def __init__(self, discretisation: Discretisation, boundaries: list[Ints]) -> None:
        self._discretisation = discretisation
        whole = discretisation.space.whole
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
        self.node_shares = discretisation.space.fixed_part(shares / node_areas[:, None])
        """What each boundary has of each of the rank's fixed nodes."""

        is_exterior = whole.mesh.topology.facets.uses[facets, 2] == 1
        self._borders = discretisation.elements.facet_rule(facets[is_divided[rows].any(axis=1) & is_exterior])
        self._is_named = [np.isin(self._borders.facets, named) for named in boundaries]

    def outflows(self, flux: WeakFlux, fixed_residual: Floats) -> Floats:
        """The rank's part of the flow through each boundary.

        Where boundaries meet, each facet first gets its own flux. The rest of a node's residual goes by shares.
        """
        flows = np.zeros((len(self._is_named), fixed_residual.shape[1]))
        rest = fixed_residual.copy()
        if len(self._borders.all_numbers):
            space = self._discretisation.space
            own = self._own_outflows(flux)
            nodes, _ = space.trace(self._borders)
            np.subtract.at(rest, nodes - space.free, own)
            for flow, is_named in zip(flows, self._is_named, strict=True):
                flow += own[is_named].sum(axis=(0, 1))
        return np.asarray(flows + np.einsum("nb,nk->bk", self.node_shares, rest))

    def _own_outflows(self, flux: WeakFlux) -> Floats:
        """-∫ σ·n φ_i on the facets at borders, as (facets, nodes, modes)."""
        discretisation = self._discretisation
        space = discretisation.space
        mesh = space.mesh
        rule = self._borders
        _, reference = rule.tabulate(space.shapes)
        gradients = reference @ rule.inverse_jacobians
        potentials = flux.potential()[space.of_cells(rule.cells)]

        centres = mesh.topology.centres(mesh.cells[rule.q_points.cells]).T
        q_points = rule.q_points.moved(rule.q_points.x + _INSIDE * (centres - rule.q_points.x))
        stiffness = discretisation.problem.stiffness
        inflows = np.zeros((*rule.measures.shape, potentials.shape[2]))
        for copy, frames in stiffness.copies_of(q_points):
            conormals = np.einsum("fqab,fqcb,fqc->fqa", rule.shaped(frames), rule.shaped(frames), rule.normals)
            slopes = np.einsum("fqia,fqa->fqi", gradients, conormals) @ potentials
            multiplier = flux.multiplier(stiffness.coefficient.at(copy))
            inflows += multiplier.apply(slopes.reshape(-1, potentials.shape[2])).reshape(slopes.shape)
        _, values = space.trace(rule)
        return np.asarray(-values.transpose(0, 2, 1) @ inflows)
