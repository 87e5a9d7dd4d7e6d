"""Flows through boundaries and by leakage: a flux's residual, tested with a function that is one there.

For a flux σ ≈ T grad u and a test function w that is 1 on the Dirichlet boundary Γ and 0 on the others,

    outflow through Γ = ∫ f w - ∫ σ·grad w + the same weak form's Neumann and mass terms.

The test functions of a partition of the boundary sum to one everywhere. So the flows balance the source in every
mode, whatever the solver's tolerance. The functions are harmonic for t_0, so that the solver's error hardly counts.

The flux is that of the complementary problem. T grad u would multiply the error of u by T, which the energy norm does
not control. Only the mean comes from T grad u, since a goal's estimate is of the error in that.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.arrays import matrix_product
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._flux.outlets import FixedFacets, belongs_to, conormals
from .._flux.weak_flux import GalerkinFlux, WeakFlux
from .._galerkin.combination import Signed
from .._galerkin.coupling import Coupling
from .._galerkin.discretisation import Discretisation
from .._galerkin.mass import Reaction
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._mesh.entity_rules import EntityRule
from .._terms.domains import Outlet, Sink
from .flux_parts import correcting_parts, flux_parts, plain_indices, plain_sum

_HARMONIC_RTOL = 1e-10


@dataclass(frozen=True)
class Fluxes:
    indices: IndexSet
    """The solution's, and then further ones."""
    modes: dict[Sink, Floats]
    """Of the outflow at every outlet, and at a time of the storage too."""


class Outlets:
    """Those through which something can leave, with their test functions."""

    def __init__(self, solved: Solved) -> None:
        discretisation = solved.discretisation
        facets = discretisation.mesh.topology.facets
        self.names = discretisation.problem.outlets()
        self._facets: list[Ints] = [facets.named[name] for name in self.names if isinstance(name, str)]
        self._fixed = (
            FixedFacets(discretisation.elements, self._facets) if len(discretisation.space.fixed_facets) else None
        )
        self._tests = self._harmonic_tests(discretisation, solved)

    def flows(self, flux: WeakFlux) -> Floats:
        """A block with a row for each name."""
        layout = flux.layout
        residual = flux.residual()
        flows = matrix_product(self._tests.T, layout.free_rows(residual))[: len(self.names)]
        flows -= own_inflows(self.names, flux.rhs, flux.reactions(), flux.indices)
        if self._fixed:
            flows[: len(self._facets)] += self._fixed.outflows(
                layout.fixed_rows(residual),
                border_inflows(self._fixed, flux.discretisation, flux.coupling, flux.potential),
            )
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
            for form in discretisation.exchanges:
                ambient = belongs_to(name, form.rule)[:, None, None]
                if ambient.any():
                    form.add_load(image[:, column : column + 1], discretisation.elements.tests, ambient.astype(float))
        return discretisation.spatial_solver(len(solved.indices)).solve(layout.free_rows(image), _HARMONIC_RTOL)


def own_inflows(outlets: Sequence[Outlet], rhs: RightHandSide, reactions: list[Reaction], indices: IndexSet) -> Floats:
    """What the data prescribes and the masses let in at each outlet, within the rank's cells, as a block.

    The reactions' drops are their flows over c_0.
    """
    parts: list[tuple[EntityRule, Floats, bool]] = []
    for load in rhs.facet_loads:
        parts.append((load.rule, rhs.columns.as_block(indices, load.weighted.sum(axis=1)), True))
    for reaction in reactions:
        if not reaction.is_link:
            parts.append((reaction.rule, np.einsum("fq,fqk->fk", reaction.weights, reaction.drops), False))
    flows = np.zeros((len(outlets), _core.padded(len(indices))))
    for flow, outlet in zip(flows, outlets, strict=True):
        flow += sum(values[belongs_to(outlet, place, is_load=is_load)].sum(axis=0) for place, values, is_load in parts)
    return flows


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


def border_inflows(
    fixed: FixedFacets, discretisation: Discretisation, coupling: Coupling, potential: Callable[[], Floats]
) -> Floats:
    """σ·n times the measure, as `FixedFacets.outflows` takes it. σ is the coupling's matrix times a gradient."""
    stiffness = discretisation.problem.stiffness
    width = _core.padded(len(coupling.rows))
    inflows = np.zeros((*fixed.borders.measures.shape, width))
    for q_points, weights in conormals(fixed.borders, discretisation.space.shapes, stiffness):
        slopes = weights @ potential()[discretisation.space.of_cells(fixed.borders.cells)]
        multiplier = coupling.of(stiffness.coefficient.at(q_points))
        inflows += multiplier.apply(slopes.reshape(-1, width)).reshape(slopes.shape)
    return inflows
