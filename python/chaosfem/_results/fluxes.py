"""Variational boundary fluxes: the residual, tested with a function that is one on the boundary in question.

The test functions of a partition of the boundary sum to one everywhere, so the fluxes balance the source in
every mode, whatever the solver's tolerance. They are harmonic for t_0, so the fluxes are accurate also on
indices that the solution lacks. They need those: a parameter that scales T as a whole leaves a solution
driven by its boundary values alone, but scales its flux.
"""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.runtime import matrix_product
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._galerkin.flux_sample import FluxSample, coarsened
from .._galerkin.operators import matrix_free, mean_operator
from .._galerkin.system import Solved
from .._mesh.sites import FacetRule, whole_batches

_NEGLIGIBLE = 1e-12  # of the flux's mean square
_WIDENINGS = 4  # each reaches up to two degrees further


@dataclass(frozen=True)
class Fluxes:
    indices: IndexSet
    """The solution's, and then further ones."""
    modes: dict[str, Floats]
    """Of the outflow through every named boundary that has one."""


def flux_indices(solved: Solved) -> IndexSet:
    """P, and the further indices on which T grad u is largest."""
    indices, most = solved.indices | solved.forcing.columns, 2 * len(solved.indices) + 100
    if not solved.discretisation.coefficient.laws:
        return indices
    sample, reached = FluxSample(solved.discretisation), solved.indices
    fluxes = sample.fluxes(solved, reached)
    for _ in range(_WIDENINGS):
        reached = (reached | sample.best_neighbours(reached, fluxes, most)[0])._closure()
        fluxes = sample.fluxes(solved, reached)
    squares = _core.column_dots(fluxes, fluxes)[: len(reached)]
    further = coarsened(squares[len(solved.indices) :])
    least = max(np.sort(further)[-most] if len(further) > most else 0, _NEGLIGIBLE * squares.sum())
    return indices | reached._take(len(solved.indices) + np.flatnonzero(further > least))._graded()


def boundary_fluxes(solved: Solved, indices: IndexSet | None = None) -> Fluxes:
    """`indices` must start with the solution's."""
    made, forcing = solved.discretisation, solved.forcing
    space, facets = made.space, made.mesh._topology.facets
    if not facets.named:
        return Fluxes(solved.indices, {})
    indices = indices or flux_indices(solved)
    require_memory(16 * space.size * len(indices), f"the fluxes on {len(indices)} indices")
    width, residual = _core.padded(len(indices)), _core.empty(space.size, _core.padded(len(indices)))
    matrix_free(made, made.coefficient.multiplier(indices, solved.indices))(solved.block, residual)
    for matrix in made.robin_matrices:
        matrix.add_product(solved.block, residual[:, : solved.block.shape[1]])
    np.negative(residual, out=residual)
    forcing.add_to(residual, indices, forcing.load)

    parts = [
        (rule.facets, -forcing.as_block(indices, density.sum(axis=1))) for rule, density in forcing.boundary_densities
    ]
    for term in made.robin:
        dofs, integrals = term.integrals(space)
        outflow = np.einsum("fi,fik->fk", integrals, solved.block[dofs])
        parts.append((term.rule.facets, np.pad(outflow, ((0, 0), (0, width - outflow.shape[1])))))
    fixed = _FixedFacets(solved) if len(made.dirichlet_facets) else None
    if fixed:
        parts.append((fixed.rule.facets, fixed.outflows(indices, residual)))

    defined = facets.uses[:, 2] == 1
    for numbers, _ in parts:
        defined[numbers] = True
    named = {name: numbers for name, numbers in facets.named.items() if defined[numbers].all()}
    tests = _harmonic_tests(solved, fixed, list(named.values()))
    flows = matrix_product(tests.T, residual[: space.free])
    for flow, chosen in zip(flows, named.values(), strict=False):
        flow += sum(outflow[np.isin(numbers, chosen)].sum(axis=0) for numbers, outflow in parts)
    return Fluxes(indices, {name: flow[: len(indices)].copy() for name, flow in zip(named, flows, strict=False)})


class _FixedFacets:
    """The Dirichlet facets. Each has a share, by area, of each of its nodes."""

    def __init__(self, solved: Solved) -> None:
        made = solved.discretisation
        self._solved, self.rule = solved, FacetRule(made.mesh, made.dirichlet_facets, 2 * made.order)
        self.dofs, self._values = made.space.trace(self.rule)
        self._rows, areas = self.dofs - made.space.free, self.rule.measures.sum(axis=1)
        self.shares = areas[:, None] / np.bincount(self._rows.ravel(), np.repeat(areas, self.dofs.shape[1]))[self._rows]

    def outflows(self, indices: IndexSet, residual: Floats) -> Floats:
        """Split each node's residual among its facets: by their own gradients, and the rest by their shares."""
        made, rule = self._solved.discretisation, self.rule
        sites = whole_batches(made.rule.central_sites(rule.cells))
        gradients = _core.site_gradients(made.basis, self._solved.block, sites)
        fluxes = made.coefficient.subset(sites).multiplier(indices, self._solved.indices).apply(gradients)
        fluxes = fluxes.reshape(made.mesh.dim, len(sites), -1)[:, : len(rule.cells)]
        exterior = made.mesh._topology.facets.uses[rule.facets, 2] == 1
        direct = -np.einsum("fia,afk->fik", np.einsum("fqa,fqi,f->fia", rule.normals, self._values, exterior), fluxes)
        rest = residual[made.space.free :].copy()
        np.subtract.at(rest, self._rows, direct)
        return np.asarray((direct + self.shares[..., None] * rest[self._rows]).sum(axis=1))


def _harmonic_tests(solved: Solved, fixed: _FixedFacets | None, boundaries: list[Ints]) -> Floats:
    """On the free nodes, a column per boundary: the solution for t_0 with the value one there, and else zero."""
    made, count = solved.discretisation, max(len(boundaries), 1)
    space, columns = made.space, IndexSet._units(np.arange(count), count)
    lift, image = (_core.zeros(space.size, _core.padded(count)) for _ in range(2))
    for column, chosen in enumerate(boundaries if fixed else []):
        assert fixed is not None
        inside = np.isin(fixed.rule.facets, chosen)
        np.add.at(lift[:, column], fixed.dofs[inside], fixed.shares[inside])
    mean_operator(made, columns)(lift, image)
    for term in made.robin:
        dofs, integrals = term.integrals(space)
        for column, chosen in enumerate(boundaries):
            inside = np.isin(term.rule.facets, chosen)
            np.subtract.at(image[:, column], dofs[inside], integrals[inside])
    return made.spatial_solver(len(solved.indices)).solve(-image[: space.free], 1e-10)
