"""Variational boundary fluxes: the residual, tested with a function that is one on the boundary in question.

The test functions of a partition of the boundary sum to one everywhere. So the fluxes balance the source in
every mode, whatever the solver's tolerance. The functions are harmonic for t_0, which makes the fluxes accurate
also on indices that the solution lacks. Fluxes need those: a parameter that scales T as a whole leaves a
solution that its boundary values drive alone, but scales its flux.
"""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.runtime import matrix_product
from .._base.ties import coarsened
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._galerkin.discretisation import Discretisation
from .._galerkin.flux_sample import FluxSample
from .._galerkin.solved import Solved
from .._mesh.sites import FacetRule, whole_batches
from .._terms.term import FacetFlows

_NEGLIGIBLE = 1e-12
"""An index with a smaller share of the flux's mean square is left out."""
_WIDENINGS = 4
"""Rounds of the search for further indices. Each reaches up to two degrees further."""
# The fluxes have at most so many further indices for each of the solution's, and a fixed number more.
_FURTHER_PER_INDEX = 2
_FURTHER_IN_ANY_CASE = 100
_HARMONIC_RTOL = 1e-10


@dataclass(frozen=True)
class Fluxes:
    indices: IndexSet
    """The solution's, and then further ones."""
    modes: dict[str, Floats]
    """Of the outflow through every named boundary that has one."""


def flux_indices(solved: Solved) -> IndexSet:
    """The solution's indices, and the further ones on which T grad u is largest."""
    indices = solved.indices | solved.forcing.columns.indices
    if not solved.discretisation.coefficient.laws:
        return indices
    own = len(solved.indices)
    most = _FURTHER_PER_INDEX * own + _FURTHER_IN_ANY_CASE
    sample = FluxSample(solved.discretisation)
    reached = solved.indices
    fluxes = sample.fluxes(solved, reached)
    for _ in range(_WIDENINGS):
        neighbours, _beyond = sample.best_neighbours(reached, fluxes, most)
        reached = (reached | neighbours).closure()
        fluxes = sample.fluxes(solved, reached)

    squares = _core.column_dots(fluxes, fluxes)[: len(reached)]
    further = coarsened(squares[own:])
    threshold = _NEGLIGIBLE * squares.sum()
    if len(further) > most:
        threshold = max(threshold, np.sort(further)[-most])
    return indices | reached.take(own + np.flatnonzero(further > threshold)).graded()


def boundary_fluxes(solved: Solved, indices: IndexSet | None = None) -> Fluxes:
    """`indices` must start with the solution's."""
    discretisation = solved.discretisation
    facets = discretisation.mesh.topology.facets
    if not facets.named:
        return Fluxes(solved.indices, {})
    indices = indices or flux_indices(solved)
    layout = solved.layout.with_modes(len(indices))
    residual = _residual(solved, indices)

    parts = _outflows_of_terms(solved, indices)
    fixed = _FixedFacets(discretisation) if len(discretisation.space.fixed_facets) else None
    if fixed:
        parts.append(fixed.outflows(solved, indices, layout.fixed_rows(residual)))

    # Inside the domain, only facets with a condition let anything out.
    has_outflow = facets.uses[:, 2] == 1
    for part in parts:
        has_outflow[part.facets] = True
    names = [name for name, numbers in facets.named.items() if has_outflow[numbers].all()]
    tests = _harmonic_tests(solved, fixed, names)
    flows = matrix_product(tests.T, layout.free_rows(residual))
    for flow, name in zip(flows, names, strict=False):
        flow += sum(part.flows[np.isin(part.facets, facets.named[name])].sum(axis=0) for part in parts)
    return Fluxes(indices, {name: flow[: len(indices)].copy() for name, flow in zip(names, flows, strict=False)})


def _residual(solved: Solved, indices: IndexSet) -> Floats:
    """F(v) - B(u, v) on all nodes."""
    discretisation = solved.discretisation
    layout = solved.layout.with_modes(len(indices))
    require_memory(16 * layout.rows * len(indices), f"the fluxes on {len(indices)} indices")
    residual = layout.empty()
    discretisation.product(discretisation.elements.tests, indices, solved.indices)(solved.block, residual)
    np.negative(residual, out=residual)
    solved.forcing.columns.add_to(residual, indices, solved.forcing.load)
    return residual


def _outflows_of_terms(solved: Solved, indices: IndexSet) -> list[FacetFlows]:
    """What the loads prescribe and the forms draw, as blocks on these indices."""
    parts = []
    for load in solved.forcing.loads:
        for facets, flows in load.outflows():
            parts.append(FacetFlows(facets, solved.forcing.columns.as_block(indices, flows)))
    wider = solved.layout.with_modes(len(indices))
    for form in solved.discretisation.forms:
        for facets, flows in form.outflows(solved.block):
            parts.append(FacetFlows(facets, wider.gathered(flows, np.arange(len(facets)))))
    return parts


class _FixedFacets:
    """The Dirichlet facets. Each has a share, by area, of each of its nodes."""

    def __init__(self, discretisation: Discretisation) -> None:
        space = discretisation.space
        self._rule = FacetRule(space.mesh, space.fixed_facets, 2 * space.order)
        self._nodes, self._values = space.trace(self._rule)
        self._rows = self._nodes - space.free
        areas = self._rule.measures.sum(axis=1)
        node_areas = np.bincount(self._rows.ravel(), np.repeat(areas, self._nodes.shape[1]))
        self._shares = areas[:, None] / node_areas[self._rows]

    def outflows(self, solved: Solved, indices: IndexSet, fixed_residual: Floats) -> FacetFlows:
        """Split each node's residual among its facets: by their own gradients, and the rest by their shares."""
        discretisation = solved.discretisation
        rule = self._rule
        sites = whole_batches(discretisation.rule.central_sites(rule.cells))
        gradients = _core.site_gradients(discretisation.elements.basis, solved.block, sites)
        fluxes = discretisation.coefficient.subset(sites).multiplier(indices, solved.indices).apply(gradients)
        fluxes = fluxes.reshape(rule.mesh.dim, len(sites), -1)[:, : len(rule.cells)]
        is_exterior = rule.mesh.topology.facets.uses[rule.facets, 2] == 1
        normals = np.einsum("fqa,fqi,f->fia", rule.normals, self._values, is_exterior)
        direct = -np.einsum("fia,afk->fik", normals, fluxes)
        rest = fixed_residual.copy()
        np.subtract.at(rest, self._rows, direct)
        return FacetFlows(rule.facets, (direct + self._shares[..., None] * rest[self._rows]).sum(axis=1))

    def add_shares(self, values: Floats, facets: Ints) -> None:
        """Add to each node the shares that these facets have of it."""
        chosen = np.isin(self._rule.facets, facets)
        np.add.at(values, self._nodes[chosen], self._shares[chosen])


def _harmonic_tests(solved: Solved, fixed: _FixedFacets | None, names: list[str]) -> Floats:
    """On the free nodes, a column per boundary: the solution for t_0 with the value one there, and else zero."""
    discretisation = solved.discretisation
    count = max(len(names), 1)
    layout = solved.layout.with_modes(count)
    lift = layout.zeros()
    if fixed:
        for column, name in enumerate(names):
            fixed.add_shares(lift[:, column], discretisation.mesh.boundary_facets(name))
    image = layout.empty()
    discretisation.mean_operator(IndexSet.units(np.arange(count), count))(lift, image)
    np.negative(image, out=image)

    columns = solved.forcing.columns
    for column, name in enumerate(names):
        for term in discretisation.problem.dual_data(name):
            load = term.load(discretisation.elements, columns)
            if load is not None:
                vector = np.zeros((layout.rows, len(columns)))
                load.add_to(vector, discretisation.elements.tests)
                image[:, column] += vector[:, 0]
    return discretisation.spatial_solver(len(solved.indices)).solve(layout.free_rows(image), _HARMONIC_RTOL)
