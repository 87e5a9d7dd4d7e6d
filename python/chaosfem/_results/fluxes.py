"""Flows through boundaries and by leakage: a flux's residual, tested with a function that is one there.

For a flux σ ≈ T grad u and a test function w that is 1 on the Dirichlet boundary Γ and 0 on the others,

    outflow through Γ = ∫ f w - ∫ σ·grad w + the same weak form's Neumann and mass terms.

The test functions of a partition of the boundary sum to one everywhere. So the flows balance the source in every
mode, whatever the solver's tolerance. The functions are harmonic for t_0, so that the solver's error hardly counts.

The flux is that of the complementary problem. T grad u would multiply the error of u by T, which the energy norm does
not control. Only the mean comes from T grad u, since a goal's estimate is of the error in that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.arrays import matrix_product
from .._base.types import Bools, Floats, Ints
from .._chaos.indices import IndexSet
from .._flux.weak_flux import GalerkinFlux, WeakFlux
from .._galerkin.combination import Signed
from .._galerkin.discretisation import Discretisation
from .._galerkin.mass import Reaction
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._mesh.entity_rules import EntityRule, FacetRule
from .._terms.domains import Cells, Outlet
from .flux_parts import correcting_parts, flux_parts, plain_indices, plain_sum

_HARMONIC_RTOL = 1e-10
_INSIDE = 1e-7
"""T is taken this share of the way from a facet to its cell's centre, since it may jump on the facet itself."""


@dataclass(frozen=True)
class Fluxes:
    indices: IndexSet
    """The solution's, and then further ones."""
    modes: dict[Outlet, Floats]
    """Of the outflow at every outlet."""


class Outlets:
    """Those through which something can leave, with their test functions."""

    def __init__(self, solved: Solved) -> None:
        discretisation = solved.discretisation
        facets = discretisation.mesh.topology.facets
        self.names = discretisation.problem.outlets()
        self._facets: list[Ints] = [facets.named[name] for name in self.names if isinstance(name, str)]
        self._fixed = _FixedFacets(discretisation, self._facets) if len(discretisation.space.fixed_facets) else None
        self._tests = self._harmonic_tests(discretisation, solved)

    def flows(self, flux: WeakFlux) -> Floats:
        """A block with a row for each name."""
        layout = flux.layout
        residual = flux.residual()
        flows = matrix_product(self._tests.T, layout.free_rows(residual))[: len(self.names)]
        flows -= own_inflows(self.names, flux.rhs, flux.reactions(), flux.indices)
        if self._fixed:
            flows[: len(self._facets)] += self._fixed.outflows(flux, layout.fixed_rows(residual))
        return layout.comm.sum(flows)

    def means(self, solved: Solved) -> Floats:
        """Of the flows of T grad u."""
        return self.flows(GalerkinFlux(solved, solved.loaded_indices))[:, solved.indices.zero_position]

    def _harmonic_tests(self, discretisation: Discretisation, solved: Solved) -> Floats:
        """On the free nodes, a column per outlet: the solution for t_0 with the value one there, and else zero."""
        count = max(len(self.names), 1)
        layout = solved.layout.with_modes(count)
        lift = layout.zeros()
        if self._fixed:
            layout.fixed_rows(lift)[:, : len(self._facets)] = self._fixed.node_shares
        image = layout.empty()
        discretisation.mean_operator(IndexSet.units(np.arange(count), count))(lift, image)
        np.negative(image, out=image)

        for column, name in enumerate(self.names):
            for form in discretisation.mass_forms:
                ambient = _belongs_to(name, form.rule)[:, None, None]
                if ambient.any():
                    form.add_load(image[:, column : column + 1], discretisation.elements.tests, ambient.astype(float))
        return discretisation.spatial_solver(len(solved.indices)).solve(layout.free_rows(image), _HARMONIC_RTOL)


def own_inflows(outlets: Sequence[Outlet], rhs: RightHandSide, reactions: list[Reaction], indices: IndexSet) -> Floats:
    """What the data prescribes and the masses let in at each outlet, within the rank's cells, as a block.

    The reactions' drops are their flows over c_0.
    """
    parts: list[tuple[EntityRule, Floats]] = []
    for load in rhs.facet_loads:
        parts.append((load.rule, rhs.columns.as_block(indices, load.weighted.sum(axis=1))))
    for reaction in reactions:
        parts.append((reaction.rule, np.einsum("fq,fqk->fk", reaction.weights, reaction.drops)))
    flows = np.zeros((len(outlets), _core.padded(len(indices))))
    for flow, outlet in zip(flows, outlets, strict=True):
        flow += sum(values[_belongs_to(outlet, place)].sum(axis=0) for place, values in parts)
    return flows


def _belongs_to(outlet: Outlet, rule: EntityRule) -> Bools:
    """For each of the rule's places."""
    if isinstance(outlet, Cells) == isinstance(rule, FacetRule):
        return np.zeros(len(rule.numbers), bool)
    places = outlet.places(rule.mesh) if isinstance(outlet, Cells) else rule.mesh.boundary_facets(outlet)
    return np.isin(rule.numbers, places)


def boundary_fluxes(sources: Iterator[Signed]) -> Fluxes:
    _, solved = next(sources)
    outlets = Outlets(solved)
    if not outlets.names:
        return Fluxes(solved.indices, {})
    parts = flux_parts(solved)
    blocks = [outlets.flows(part) for part in parts]
    indices = plain_indices(parts, blocks)
    flows = plain_sum(parts, blocks, indices)[:, : len(indices)]
    means = outlets.means(solved)
    for sign, solved in sources:
        if sign > 0:
            outlets = Outlets(solved)
        corrections = correcting_parts(solved, parts)
        flows += (
            sign * plain_sum(corrections, [outlets.flows(part) for part in corrections], indices)[:, : len(indices)]
        )
        means += sign * outlets.means(solved)

    # The mean is moved in proportion to the scaling, so that small flows stay as accurate as large ones.
    one = _core.zeros(1, _core.padded(1))
    one[0, 0] = 1
    shape = parts[0].scaling.times(one, indices, IndexSet.zero(indices.terms))[0, : len(indices)]
    mean_mode = indices.zero_position
    flows += np.outer(means - flows[:, mean_mode], shape / shape[mean_mode])
    return Fluxes(indices, {name: flow.copy() for name, flow in zip(outlets.names, flows, strict=True)})


class _FixedFacets:
    """The flow through Dirichlet facets. A residual gives it by node, and a node may lie on several boundaries.

    Each facet has a share, by area, of each of its nodes. `boundaries` holds the facets of each name.
    """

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
