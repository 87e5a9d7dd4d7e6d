"""What the two spatial estimators share: boundary terms on bubble functions, and their result."""

from dataclasses import dataclass

import numpy as np

from .._galerkin.forcing import is_zero
from .._galerkin.space import Functions
from .._galerkin.system import Solved
from .._geometry.sites import FacetRule
from .._types import Floats, Ints

HELD = 1e150
"""A diagonal entry that holds a bubble at zero."""


@dataclass(frozen=True)
class DirichletDefect:
    """The bubbles that best fit g - u on the Dirichlet facets of one condition."""

    cells: Ints
    """In the core's order."""
    dofs: Ints
    """(facets, bubbles on a facet)"""
    coefficients: Floats
    """(facets, bubbles on a facet, columns of the forcing)"""
    energies: Floats
    """Of the extension into the domain, by facet."""


@dataclass(frozen=True)
class CellErrors:
    squares: Floats
    """By cell, in the core's order."""
    defects: list[DirichletDefect]
    fixed_residual: Floats
    """The residual on the bubbles that are held, which is the flux through them."""
    first_fixed: int


def add_boundary_terms(solved: Solved, bubbles: Functions, negated_residual: Floats) -> Floats:
    """Add ∫ h u v - ∫ g v, and return each bubble's ∫ h v²."""
    discretisation, forcing = solved.discretisation, solved.forcing
    robin_diagonal = np.zeros(bubbles.size)
    if forcing.boundary_densities:
        load = np.zeros((bubbles.size, len(forcing.columns)))
        forcing.add_boundary_load(bubbles, load)
        forcing.add_to(negated_residual, solved.indices, -load)
    for term in discretisation.robin:
        term.matrix(bubbles, discretisation.space).add_product(solved.block, negated_residual)
        dofs, values = bubbles.trace(term.rule)
        np.add.at(robin_diagonal, dofs, np.einsum("fq,fqi->fi", term.weights, values**2))
    return robin_diagonal


def dirichlet_defects(solved: Solved, bubbles: Functions) -> list[DirichletDefect]:
    """Only the interpolation error counts: a mode that the index set lacks is a parametric error."""
    discretisation, forcing = solved.discretisation, solved.forcing
    space, defects = discretisation.space, []
    if all(is_zero(condition.value) for condition in forcing.data.dirichlet):
        return []
    for condition in forcing.data.dirichlet:
        rule = FacetRule(discretisation.mesh, condition.facets, discretisation.facet_degree)
        nodes, nodal = space.trace(rule)
        gap = rule.shaped(forcing.values(condition, rule.sites)) - nodal @ forcing.fixed_values[nodes - space.free]
        dofs, values = bubbles.trace(rule)
        weighted = (values * rule.measures[..., None]).transpose(0, 2, 1)
        coefficients = np.linalg.solve(weighted @ values, weighted @ gap).astype(np.float64)
        # A wave of number k on the boundary extends with the energy k T ∫ wave², however thin the cell is.
        present = solved.indices._find(forcing.columns) >= 0
        squares = np.einsum("fq,fqk->f", rule.measures, gap[..., present] ** 2)
        wave_numbers = np.pi * space.order * rule.measures.sum(axis=1) ** (-1 / (discretisation.mesh.dim - 1))
        mean = discretisation.coefficient.mean[discretisation.rule.central_sites(rule.cells)]
        cells = discretisation.mesh._topology.position[rule.cells]
        defects.append(DirichletDefect(cells, dofs, coefficients, wave_numbers * mean * squares))
    return defects
