"""The Dirichlet defect g - u, and the energy of its extension into the domain.

The error that the defect causes is its extension of least energy. So any other extension w bounds that error by

    E ∫ T |grad w|² + E ∫ c w².

Here w is a polynomial on each cell at the boundary, two degrees above the element's. It interpolates the defect on the
Dirichlet facets, and is zero at its other nodes.
"""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.types import ROUNDING, Bools, Floats, Ints
from .._fem.space import nodes_on
from .._galerkin.dirichlet import are_homogeneous
from .._galerkin.solved import Solved
from .._mesh.cell_types import CellType, Shapes, lagrange
from .._mesh.entity_rules import FacetRule
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature, tabulate
from .._mesh.quadrature_points import QuadraturePoints
from .._terms.terms import Dirichlet

_EXTRA_DEGREES = 2
_CELLS_AT_ONCE = 512
_INTERPOLATION_NOISE = 4e-15
"""A defect below this share of the values is none. It is far less than `ROUNDING`, since the values may hold a large
reference value, and a bound must not drop a true defect."""


@dataclass(frozen=True)
class _Lattice:
    """Equally spaced nodes on a reference cell, and their Lagrange functions."""

    points: Floats
    shapes: Shapes
    on_facets: Bools
    """(nodes, facets)"""
    carriers: Ints
    """The second-order node of the vertex or edge that each node lies on, or -1."""


@cache
def _lattice(kind: CellType, degree: int) -> _Lattice:
    powers = np.array(list(itertools.product(range(degree + 1), repeat=kind.dim)))
    powers = powers[powers.sum(axis=1) <= degree] if kind.is_simplex else powers
    points = powers / degree

    def monomials(x: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.prod((2 * x[..., None, :] - 1) ** powers, axis=-1))

    inverse = np.linalg.inv(monomials(points))
    shapes = Shapes(lambda x: list(np.moveaxis(monomials(np.moveaxis(x, 0, -1)) @ inverse, -1, 0)))
    # The support of a node holds the corners whose hats do not vanish there.
    hats = lagrange(kind, 1).values(points)
    supports = [set(np.flatnonzero(np.abs(row) > ROUNDING).tolist()) for row in hats]
    entities = [set(entity) for entity in kind.node_entities(2)]
    carriers = [entities.index(support) if len(support) <= 2 else -1 for support in supports]
    on_facets = [[support <= set(facet) for facet in kind.facets] for support in supports]
    return _Lattice(points, shapes, np.array(on_facets), np.array(carriers))


def defects_on(solved: Solved, condition: Dirichlet, rule: FacetRule) -> Floats:
    """g - u, as (facets, points, columns)."""
    nodes, values = solved.discretisation.space.trace(rule)
    return np.asarray(solved.rhs.columns.on(condition.data, rule) - values @ _by_columns(solved, nodes))


def extension_energy(solved: Solved) -> float:
    if are_homogeneous(solved.rhs.dirichlet):
        return 0.0
    mesh = solved.discretisation.mesh
    lattice = _lattice(mesh.kind, solved.discretisation.order + _EXTRA_DEGREES)
    is_fixed = nodes_on(mesh, 1, solved.discretisation.space.fixed_facets)
    cells = np.flatnonzero(is_fixed[mesh.cells].any(axis=1))
    comm = solved.discretisation.comm
    cells = cells[solved.discretisation.rule.partition.holds(cells)]
    defects = np.zeros((len(cells), len(lattice.points), len(solved.rhs.columns)))
    for condition in solved.rhs.dirichlet:
        _set_defects(defects, solved, condition, cells, lattice)

    has_defect = defects.any(axis=(1, 2))
    cells = cells[has_defect]
    defects = defects[has_defect]
    energy = 0.0
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        some = slice(first, first + _CELLS_AT_ONCE)
        energy += _cell_energy(solved, cells[some], defects[some], lattice)
    energy = comm.sum(energy)
    if not comm.any(len(cells)):
        return energy

    columns = solved.rhs.columns
    # The cells without a defect share a last row of zeros.
    rows = np.full(len(mesh.cells), len(cells))
    rows[cells] = np.arange(len(cells))
    numbers = np.arange((len(cells) + 1) * len(lattice.points)).reshape(len(cells) + 1, -1)
    by_number = np.pad(defects, ((0, 1), (0, 0), (0, 0))).reshape(numbers.size, -1)
    for reaction in solved.reactions:
        nodes, values = reaction.rule.numbered_trace(lattice.shapes, lambda own: numbers[rows[own]])
        drops = values @ by_number[nodes]
        block = columns.as_block(columns.indices, drops.reshape(reaction.weights.size, len(columns)))
        energy += reaction.with_rows(block, columns.indices).energy()
    return energy


def _by_columns(solved: Solved, nodes: Ints) -> Floats:
    """The modes of u at some nodes that the data has, with zeros for those that u lacks."""
    positions = solved.indices.find(solved.rhs.columns.indices)
    return np.asarray(solved.block[nodes[..., None], positions] * (positions >= 0))


def _set_defects(defects: Floats, solved: Solved, condition: Dirichlet, cells: Ints, lattice: _Lattice) -> None:
    space = solved.discretisation.space
    mesh = space.mesh
    rows, nodes = np.nonzero(_lies_on(mesh, condition.domain.places(mesh), cells, lattice))
    if not len(rows):
        return
    hats = lagrange(mesh.kind, 1).values(lattice.points)[nodes]
    points = np.einsum("nv,nva->na", hats, mesh.points[mesh.cells[cells[rows]]])
    q_points = QuadraturePoints.at(mesh, points, cells[rows])
    given = solved.rhs.columns.values(condition.data, q_points)[: len(rows)]
    weights = space.shapes.values(lattice.points)[nodes]
    nodal_values = _by_columns(solved, space.of_cells(cells[rows]))
    differences = given - np.einsum("ni,nik->nk", weights, nodal_values)
    is_rounding = np.abs(differences) <= _INTERPOLATION_NOISE * np.abs(given).max()
    defects[rows, nodes] = np.where(is_rounding, 0, differences)


def _lies_on(mesh: Mesh, facets: Ints, cells: Ints, lattice: _Lattice) -> Bools:
    """Which nodes of each cell lie on these facets. A cell may touch them with an edge or a vertex alone."""
    has_facet = np.isin(mesh.topology.facets.of_cells[cells], facets)
    on_own_facet = (has_facet[:, None] & lattice.on_facets).any(axis=2)
    has_carrier = nodes_on(mesh, 2, facets)[mesh.topology.nodes(2).of_cells[cells]]
    return np.asarray(on_own_facet | (has_carrier[:, lattice.carriers] & (lattice.carriers >= 0)))


def _cell_energy(solved: Solved, cells: Ints, defects: Floats, lattice: _Lattice) -> float:
    """E ∫ T |grad w|² over these cells."""
    discretisation = solved.discretisation
    mesh = discretisation.mesh
    rule = quadrature(mesh.kind, 2 * (discretisation.order + _EXTRA_DEGREES))
    hats, hat_gradients = tabulate(lagrange(mesh.kind, 1), rule)
    corners = mesh.points[mesh.cells[cells]]
    jacobians = (corners - corners[:, :1]).transpose(0, 2, 1)[:, None] @ hat_gradients
    _, shape_gradients = tabulate(lattice.shapes, rule)
    reference = shape_gradients.transpose(0, 2, 1) @ defects[:, None]
    gradients = np.linalg.solve(jacobians.swapaxes(2, 3), reference).astype(np.float64)
    measures = (np.abs(np.linalg.det(jacobians)) * rule.weights).ravel()

    points = (hats @ corners).reshape(len(measures), -1)
    q_points = QuadraturePoints.at(mesh, points, np.repeat(cells, len(rule.weights)))
    columns = solved.rhs.columns
    stiffness = discretisation.problem.stiffness
    energy = 0.0
    for copy, frames in stiffness.copies_of(q_points):
        multiplier = stiffness.coefficient.at(copy).multiplier(columns.indices, columns.indices)
        turned = frames[: len(measures)].swapaxes(1, 2) @ gradients.reshape(len(measures), mesh.dim, -1)
        for axis in range(mesh.dim):
            block = columns.as_block(columns.indices, turned[:, axis])
            energy += float(np.einsum("s,s->", measures, _core.row_dots(block, multiplier.apply(block))))
    return energy
