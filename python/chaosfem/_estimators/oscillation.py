"""What a polynomial flux cannot balance of the loads: their parts beyond the element's degree.

Those parts have no mean on a cell or a facet. So some flux within one cell balances each, and the inequalities of
Poincaré and of traces on a convex cell bound its size (Payne and Weinberger).
"""

import numpy as np

from .._base.types import Floats
from .._flux.flux_space import FluxSpace
from .._galerkin.loads import CellLoad
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._mesh.quadrature import tabulate


def oscillations(space: FluxSpace, solved: Solved, resistivity: Floats, *, guaranteed: bool) -> Floats:
    """The norm of that flux in each cell of the partition. `resistivity` is a limit of E[1 / T] at the points.

    The guarantee is far too large for a well in a coarse cell, so an estimate does without it there.
    """
    mesh = space.mesh
    partition = space.partition
    norms = mesh.diameters(partition.cells) / np.pi * np.sqrt(_source_squares(space, solved.rhs))
    for load in solved.rhs.facet_loads:
        rule = load.rule
        unbalanced = load.weighted - space.spread(rule, space.moments(rule, load.weighted))
        squares = (np.square(unbalanced).sum(axis=2) / rule.measures).sum(axis=1)
        np.add.at(norms, partition.local_numbers(rule.cells), np.sqrt(rule.poincare_constants() * squares))
    for cells, largest, likely in solved.oscillations:
        is_own = partition.holds(cells)
        np.add.at(norms, partition.local_numbers(cells[is_own]), (largest if guaranteed else likely)[is_own])
    directions = space.discretisation.problem.stiffness.directions
    if directions:
        ratios = directions.ratios(space.rule.q_points)
        resistivity = resistivity / np.where(ratios > 0, ratios, np.inf).min(axis=1)
    return np.asarray(norms * np.sqrt(space.rule.by_cell(resistivity).max(axis=1)))


def _source_squares(space: FluxSpace, rhs: RightHandSide) -> Floats:
    """∫ (f + div σ)² over each cell, summed over the modes."""
    rule = space.rule
    values, _ = tabulate(space.discretisation.space.shapes, rule.reference)
    weighted = values * rule.reference.weights[:, None]
    remainder = np.eye(len(values)) - weighted @ np.linalg.solve(values.T @ weighted, values.T)
    measures = rule.by_cell(rule.measures)
    # Two loads may share a column, so it is their norms that add up.
    norms = np.zeros(len(measures))
    for load in rhs.loads:
        if not isinstance(load, CellLoad):
            continue
        squares = np.zeros(len(measures))
        for _column, density in load.densities(rule.q_points):
            unbalanced = np.einsum("pq,cq->cp", remainder, rule.by_cell(density) * measures)
            squares += (np.square(unbalanced) / measures).sum(axis=1)
        norms += np.sqrt(squares)
    return np.square(norms)
