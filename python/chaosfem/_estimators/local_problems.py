"""What the two spatial estimators share: boundary terms on bubbles, and the way to indicators."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._fem.space import Functions, combine_rows
from .._galerkin.forcing import is_zero
from .._galerkin.system import Solved
from .._mesh.sites import FacetRule

# Fitted at re-entrant corners, slits, changes of boundary condition and corners between materials.
_CORNER_RATIO, _MISSED_AT_CORNERS = 0.09, {"simplex": 1.4, "cube": 0.9}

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
class CellResidual:
    """The right sides of the local problems."""

    block: Floats
    energies: Callable[[Floats], Floats]
    """Of the local solutions for any such block, by cell in the core's order."""
    fixed: Floats
    """The residual on the bubbles that are held, which is the flux through them."""
    functions: Functions
    """The bubbles that live on facets."""
    enclosed: tuple[Ints, Floats] | None = None
    """Cells without a free bubble, and a rough energy of their source."""


def cell_squares(solved: Solved, residual: CellResidual, energies: Floats) -> Floats:
    """The squared indicators: the local energies, what they miss at corners, and the Dirichlet values' error."""
    squares = energies * _unsaturated(solved, energies) if solved.discretisation.order == 2 else energies.copy()
    if residual.enclosed:
        np.add.at(squares, *residual.enclosed)
    for defect in dirichlet_defects(solved, residual.functions):
        np.add.at(squares, defect.cells, defect.energies)
    return squares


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


def _unsaturated(solved: Solved, squares: Floats) -> Floats:
    """Factors for what degrees above three add, judged by how fast each cell's energy falls from two to three.

    Where u is smooth that ratio vanishes with the cell size. At a corner it does not, and there the cubics
    find only a third to a half of the squared error.
    """
    made = solved.discretisation
    space, coefficient, corners = made.space, made.coefficient, len(made.mesh._kind.corners)
    edges = space.nodes.midpoints[0]
    middles = np.arange(len(edges)) + len(made.mesh.points)
    rows = space.new_of[np.column_stack([middles, edges])]
    surplus = combine_rows(rows, np.tile([1, -0.5, -0.5], (len(rows), 1)), solved.block)
    sizes = np.zeros(space.size)
    sizes[rows[:, 0]] = np.einsum("ek,ek->e", surplus, surplus)
    diagonals = _core.element_diagonals(made.basis, coefficient.mean_term())
    quadratic = np.einsum("ci,ci->c", diagonals[:, corners:], sizes[space.dofs[:, corners:]])
    if len(solved.indices) > 1:
        # These are energies with t_0, which can far exceed those with T.
        with_mean = _core.gradient_norms(
            made.basis, coefficient.identity(solved.indices, coefficient.mean), solved.block
        )
        quadratic *= min(1.0, solved.scale**2 / (with_mean.sum() or 1))
    ratios = np.divide(squares, quadratic, out=np.ones_like(squares), where=quadratic > squares)
    missed = _MISSED_AT_CORNERS["simplex" if made.mesh._kind.is_simplex else "cube"]
    return np.asarray(1 + missed * np.minimum(ratios / _CORNER_RATIO, 1) ** 2)
