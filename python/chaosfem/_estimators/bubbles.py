"""The default spatial estimator: local solves with the polynomial bubbles of the next order.

The residual on the bubbles is assembled, so it needs neither facet integrals nor derivatives of T. Each cell
gets a share of it in proportion to its stiffness, which keeps the estimate robust where T jumps.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.types import Floats, Ints
from .._fem.space import Functions, facet_nodes
from .._galerkin.discretisation import Discretisation, default_degree
from .._galerkin.system import Solved
from .._mesh.cell_types import CellType, Shapes, lagrange
from .._mesh.quadrature import quadrature
from .._mesh.sites import CellRule
from .forms import MeanForm
from .local_problems import HELD, CellResidual, add_boundary_terms

# Local solves overshoot the global one most on tetrahedra, whose edges each have many cells. Unscaled, we
# measured effectivities of 1.03 to 1.5 there, and 1.0 to 1.15 on the other cells.
_TETRA_SCALE = 0.9


@cache
def _shapes(kind: CellType, order: int) -> Shapes:
    """Order 1: the quadratics of the midpoints. Order 2: a cubic per edge, which is odd, and even ones after."""
    corners = len(kind.corners)

    def quadratic(x: NDArray[Any]) -> list[NDArray[Any]]:
        return lagrange(kind, 2).formula(x)[corners:]

    def on_simplex(x: NDArray[Any]) -> list[NDArray[Any]]:
        b = lagrange(kind, 1).formula(x)
        faces = kind.facets if kind.dim == 3 else [(0, 1, 2)]
        return [b[i] * b[j] * (b[i] - b[j]) for i, j in kind.edges] + [b[i] * b[j] * b[k] for i, j, k in faces]

    def on_cube(x: NDArray[Any]) -> list[NDArray[Any]]:
        hats, along = lagrange(kind, 1).formula(x), []
        for i, j in kind.edges:
            axis = int(np.abs(kind.vertices[j] - kind.vertices[i]).argmax())
            s = 1 - x[axis] if kind.corners[i][axis] else x[axis]
            along.append((hats[i] + hats[j]) * s * (1 - s) * (1 - 2 * s))
        inside = np.prod(x * (1 - x), axis=0)
        return along + [inside * (1 - 2 * coordinate) for coordinate in x]

    return Shapes(quadratic if order == 1 else on_simplex if kind.is_simplex else on_cube)


def _numbered(discretisation: Discretisation) -> tuple[Functions, Ints | None]:
    """An odd bubble has a number for each direction of its edge. Also returns each one's opposite, or -1."""
    mesh, kind, order = discretisation.mesh, discretisation.mesh._kind, discretisation.order
    topology, corners, first = mesh._topology, len(kind.corners), len(mesh.points)
    nodes = topology.nodes(2)
    held = np.zeros(nodes.count, bool)
    held[facet_nodes(mesh, 2, discretisation.dirichlet_facets)[1]] = True
    if order == 1:
        return Functions(mesh, _shapes(kind, 1), nodes.of_cells[:, corners:] - first, held[first:]), None

    ends, edge_count = np.array(kind.edges), len(nodes.midpoints[0])
    reversed_ = mesh.cells[:, ends[:, 0]] > mesh.cells[:, ends[:, 1]]
    odd = 2 * (nodes.of_cells[:, corners : corners + len(ends)] - first) + reversed_
    if kind.name == "tetra":
        even, even_held = topology.facets.of_cells, np.zeros(len(topology.facets.uses), bool)
        even_held[discretisation.dirichlet_facets] = True
    else:
        even = np.arange(len(mesh.cells) * (1 if kind.is_simplex else kind.dim)).reshape(len(mesh.cells), -1)
        even_held = np.zeros(even.size, bool)
    fixed = np.concatenate([np.repeat(held[first : first + edge_count], 2), even_held])
    functions = Functions(mesh, _shapes(kind, 2), np.hstack([odd, even + 2 * edge_count]), fixed)
    is_odd = functions.old_of < 2 * edge_count
    return functions, np.where(is_odd, functions.new_of[functions.old_of ^ is_odd], -1)


class Bubbles:
    def __init__(self, discretisation: Discretisation) -> None:
        mesh, rule, coefficient = discretisation.mesh, discretisation.rule, discretisation.coefficient
        if discretisation.degree < (degree := default_degree(mesh, discretisation.order)):
            rule = CellRule(mesh, quadrature(mesh._kind, degree))
            coefficient = discretisation.problem._coefficient._at(rule.sites)
        self._discretisation, self._rule, self._coefficient = discretisation, rule, coefficient
        self._functions, self._opposite = functions, _ = _numbered(discretisation)
        self._tests, self._basis = functions.tests(rule), functions.basis(rule)
        diagonals = _core.element_diagonals(self._basis, coefficient.mean_term())
        totals = np.bincount(functions.dofs.ravel(), diagonals.ravel()).astype(np.float64)
        # A simplex with all its edges on the Dirichlet boundary has no bubble to feel its source.
        self._enclosed = np.flatnonzero(functions.dofs.min(axis=1) >= functions.free)
        self._enclosed_weights = diagonals[self._enclosed] / (2 * totals[functions.dofs[self._enclosed]]) ** 2
        self._shares = diagonals / self._both_directions(totals)[functions.dofs]

    def _both_directions(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return values if self._opposite is None else values + np.append(values, 0)[self._opposite]

    def residual(self, solved: Solved, form: MeanForm) -> CellResidual:
        made, functions, indices = self._discretisation, self._functions, solved.indices
        rule, coefficient = self._rule, self._coefficient
        residual = _core.empty(functions.size, solved.block.shape[1])
        multiplier = coefficient.multiplier(indices, indices, form.table_tolerance)
        _core.flux_product(made.space.basis(rule), self._tests, multiplier, solved.block, residual)
        load = solved.forcing.source_load(functions, rule)
        solved.forcing.add_to(residual, indices, -load)
        extra = self._both_directions(add_boundary_terms(solved, functions, residual))
        extra[functions.free :] = HELD
        if self._opposite is not None:
            _core.combine(-1, _core.take_rows(residual, self._opposite, residual.shape[1]), 1, residual)

        weighting, extra = form.weighting(coefficient, indices), extra[functions.dofs] * self._shares
        shares = self._shares * (_TETRA_SCALE if made.mesh.cell_type == "tetra" else 1)

        def energies(block: Floats) -> Floats:
            return _core.bubble_norms(
                self._basis, weighting, coefficient.mean, rule.central_point, block, shares, extra
            )

        unfelt = np.einsum("cb,cbk->c", self._enclosed_weights, load[functions.dofs[self._enclosed]] ** 2)
        block, fixed = form.transform(residual[: functions.free], indices), residual[functions.free :]
        return CellResidual(block, energies, fixed, functions, (self._enclosed, unfelt))
