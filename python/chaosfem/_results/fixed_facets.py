"""The flow through Dirichlet facets. A residual gives it by node, and a node may lie on several boundaries."""

from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Ints
from .._galerkin.discretisation import Discretisation
from .._galerkin.weak_flux import WeakFlux
from .._mesh.places import FacetRule
from .._mesh.sites import Sites

_INSIDE = 1e-7
"""T is taken this share of the way from a facet to its cell's centre, since it may jump on the facet itself."""


class FacetFlows(NamedTuple):
    """What leaves the domain through some facets: an array (facets, modes)."""

    facets: Ints
    flows: Floats


class FixedFacets:
    """Each facet has a share, by area, of each of its nodes. `boundaries` holds the facets of each name."""

    def __init__(self, discretisation: Discretisation, boundaries: list[Ints]) -> None:
        self._discretisation = discretisation
        space = discretisation.space
        self._facets = space.fixed_facets
        rule = FacetRule(space.mesh, self._facets, 2 * space.order)
        self._nodes, _ = space.trace(rule)
        self._rows = self._nodes - space.free
        areas = rule.measures.sum(axis=1)
        node_areas = np.bincount(self._rows.ravel(), np.repeat(areas, self._nodes.shape[1]))
        self._shares = areas[:, None] / node_areas[self._rows]

        is_divided = np.zeros(space.size, bool)
        for facets in boundaries:
            is_inside = np.isin(self._facets, facets)
            is_divided[np.intersect1d(self._nodes[is_inside], self._nodes[~is_inside])] = True
        is_exterior = space.mesh.topology.facets.uses[self._facets, 2] == 1
        self._at_borders = np.flatnonzero(is_divided[self._nodes].any(axis=1) & is_exterior)

    def outflows(self, flux: WeakFlux, fixed_residual: Floats) -> FacetFlows:
        """Where boundaries meet, each facet first gets its own flux. The rest of a node's residual goes by shares."""
        own = np.zeros((*self._rows.shape, fixed_residual.shape[1]))
        if len(self._at_borders):
            own[self._at_borders] = self._own_outflows(flux)
        rest = fixed_residual.copy()
        np.subtract.at(rest, self._rows[self._at_borders], own[self._at_borders])
        return FacetFlows(self._facets, (own + self._shares[..., None] * rest[self._rows]).sum(axis=1))

    def add_shares(self, values: Floats, facets: Ints) -> None:
        """Add to each node the shares that these facets have of it."""
        chosen = np.isin(self._facets, facets)
        np.add.at(values, self._nodes[chosen], self._shares[chosen])

    def _own_outflows(self, flux: WeakFlux) -> Floats:
        """-∫ σ·n φ_i on the facets at borders, as (facets, nodes, modes)."""
        discretisation = self._discretisation
        space = discretisation.space
        mesh = space.mesh
        rule = discretisation.elements.facet_rule(self._facets[self._at_borders])
        _, reference = rule.tabulate(space.shapes)
        gradients = reference @ rule.inverse_jacobians
        potentials = flux.potential()[space.of_cells(rule.cells)]

        centres = mesh.topology.centres(mesh.cells[rule.cells])[:, None]
        points = (rule.points + _INSIDE * (centres - rule.points)).reshape(-1, mesh.dim)
        sites = Sites.at(mesh, points, np.repeat(rule.cells, rule.points.shape[1]))
        diffusion = discretisation.problem.diffusion
        inflows = np.zeros((*rule.measures.shape, potentials.shape[2]))
        for copy, frames in diffusion.copies_of(sites):
            conormals = np.einsum("fqab,fqcb,fqc->fqa", rule.shaped(frames), rule.shaped(frames), rule.normals)
            slopes = np.einsum("fqia,fqa->fqi", gradients, conormals) @ potentials
            multiplier = flux.multiplier(diffusion.coefficient.at(copy))
            inflows += multiplier.apply(slopes.reshape(len(points), -1)).reshape(slopes.shape)
        _, values = space.trace(rule)
        return np.asarray(-values.transpose(0, 2, 1) @ inflows)
