"""Variational boundary fluxes: what each condition takes out, such that all of it balances the source."""

import numpy as np

from .. import _core
from .._errors import InputError
from .._galerkin.operators import matrix_free, with_robin
from .._galerkin.system import Solved
from .._geometry.sites import FacetRule, whole_batches
from .._types import Floats, Ints


def check_flux_is_defined(name: str, defined: bool) -> None:
    if not defined:
        raise InputError(f"the boundary {name!r} lies inside the domain and has no condition, so nothing leaves there")


def boundary_fluxes(solved: Solved) -> dict[str, Floats]:
    """The modes of the outflow through every named boundary that has one."""
    discretisation, forcing, indices = solved.discretisation, solved.forcing, solved.indices
    space, facets = discretisation.space, discretisation.mesh._topology.facets
    residual = _core.empty(*solved.block.shape)
    multiplier = discretisation.coefficient.multiplier(indices, indices)
    with_robin(discretisation, matrix_free(discretisation, multiplier))(solved.block, residual)
    np.negative(residual, out=residual)
    forcing.add_to(residual, indices, forcing.load)

    parts = [
        (rule.facets, -forcing.as_block(indices, density.sum(axis=1))) for rule, density in forcing.boundary_densities
    ]
    open_rules = [(term.rule, term.weights) for term in discretisation.robin]
    for rule, weights in open_rules:
        dofs, values = space.trace(rule)
        parts.append(
            (
                rule.facets,
                np.einsum("fi,fik->fk", np.einsum("fq,fqi->fi", weights, values), solved.block[dofs]),
            )
        )
    if len(discretisation.dirichlet_facets):
        rule = FacetRule(discretisation.mesh, discretisation.dirichlet_facets, 2 * space.order)
        parts.append((rule.facets, _dirichlet_fluxes(solved, rule, residual)))
        open_rules = [(rule, rule.measures)]

    # The residual is tested with functions that sum to one everywhere, not just on the boundary. That adds
    # what the linear solver left over, and so the balance holds at any solver tolerance.
    leftover, total = residual[: space.free].sum(axis=0), sum(weights.sum() for _, weights in open_rules)
    parts += [(rule.facets, np.outer(weights.sum(axis=1) / total, leftover)) for rule, weights in open_rules]

    defined = facets.uses[:, 2] == 1
    for numbers, _ in parts:
        defined[numbers] = True
    return {
        name: np.sum([flux[np.isin(numbers, named)].sum(axis=0) for numbers, flux in parts], axis=0)[: len(indices)]
        for name, named in facets.named.items()
        if defined[named].all()
    }


def _dirichlet_fluxes(solved: Solved, rule: FacetRule, residual: Floats) -> Floats:
    """Split each fixed node's residual among its facets: by their own gradients, and the rest by area."""
    space = solved.discretisation.space
    dofs, values = space.trace(rule)
    rows, areas = dofs - space.free, rule.measures.sum(axis=1)
    shares = areas[:, None] / np.bincount(rows.ravel(), np.repeat(areas, rows.shape[1]))[rows]
    exterior = solved.discretisation.mesh._topology.facets.uses[rule.facets, 2] == 1
    normals = np.einsum("fqa,fqi,f->fia", rule.normals, values, exterior)
    direct = -np.einsum("fia,afk->fik", normals, _cell_fluxes(solved, rule.cells))
    rest = residual[space.free :].copy()
    np.subtract.at(rest, rows, direct)
    return np.asarray((direct + shares[..., None] * rest[rows]).sum(axis=1))


def _cell_fluxes(solved: Solved, cells: Ints) -> Floats:
    """T grad u near the centres of the cells: (dim, cells, modes)."""
    discretisation = solved.discretisation
    indices, sites = solved.indices, whole_batches(discretisation.rule.central_sites(cells))
    gradients = _core.site_gradients(discretisation.basis, solved.block, sites)
    fluxes = discretisation.coefficient.subset(sites).multiplier(indices, indices).apply(gradients)
    return fluxes.reshape(discretisation.mesh.dim, len(sites), -1)[:, : len(cells)]
