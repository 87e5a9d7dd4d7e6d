"""The paper's spatial estimator on bilinear quadrilaterals: five hats of the 2 x 2 split, and flux jumps.

On a cell S the right side is (f, v) + w (∇T·∇u, v) - ½ <[T ∂u/∂n], v>, where by parts
(∇T·∇u + T Δu, v) = <T ∂u/∂n, v> - (T ∇u, ∇v). The printed formula has w = 1. The printed numbers need
w = 4, and the hats on Dirichlet edges left free.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats
from .._estimators.forms import MeanForm
from .._estimators.local_problems import HELD, CellResidual, add_boundary_terms
from .._fem.space import Functions
from .._galerkin.discretisation import PAPERS_FINE_CELLS, Discretisation
from .._galerkin.system import Solved
from .._mesh.cell_types import QUAD, Shapes, tensor_products
from .._mesh.mesh import Mesh
from .._mesh.quadrature import Quadrature, facet_quadrature, quadrature, tabulate
from .._mesh.sites import CellRule

_POSITIONS = (2 * QUAD.nodes(2)[4:]).astype(int)


def _hats(x: NDArray[Any]) -> list[NDArray[Any]]:
    left = x.real < 0.5
    return tensor_products(
        {0: left * (1 - 2 * x), 1: np.where(left, 2 * x, 2 - 2 * x), 2: ~left * (2 * x - 1)}, _POSITIONS
    )


_ALL_HATS, _EDGE_HATS = Shapes(_hats), Shapes(lambda x: _hats(x)[:4])


@cache
def _tables(degree: int) -> tuple[Quadrature, Floats, Floats]:
    """A rule over the four quarters and the eight half edges, and the tests of (T ∇u, ∇v) and <T ∂u/∂n, v>."""
    inner, edges = quadrature(QUAD, degree, 2), facet_quadrature(QUAD, degree, 2)
    # Edge points sit just inside, so that each cell sees its own side of a jump in T.
    points = np.concatenate([inner.points, edges.points.clip(1e-9, 1 - 1e-9)])
    rule = Quadrature(points, np.concatenate([inner.weights, np.zeros(len(edges.points))]))
    normals = (QUAD.facet_normals[:, None] * edges.weights[:, None]).reshape(-1, 1, 2)
    on_edges = np.concatenate(
        [np.zeros((len(inner.points), 5, 2)), _ALL_HATS.values(edges.points)[..., None] * normals]
    )
    return rule, tabulate(_ALL_HATS, rule)[1] * rule.weights[:, None, None], on_edges


def require_squares(mesh: Mesh, order: int) -> None:
    if mesh._kind is QUAD and order == 1:
        corners = (mesh.points[:, 0] + 1j * mesh.points[:, 1])[mesh.cells]
        sides = np.roll(corners, -1, axis=1) - corners
        if (np.abs((sides[:, 1:] / sides[:, :-1]) ** 2 + 1) < 1e-6).all():
            return
    raise InputError("as_published=True is defined only for bilinear elements (order=1) on square cells")


class Hats:
    def __init__(self, discretisation: Discretisation, as_published: bool) -> None:
        mesh, facets = discretisation.mesh, discretisation.mesh._topology.facets
        count = len(mesh.cells)
        self._discretisation, self._as_published = discretisation, as_published
        reference, in_cell, on_edges = _tables(3 if count >= PAPERS_FINE_CELLS else 5)
        self._rule = rule = CellRule(mesh, reference)
        self._coefficient = discretisation.problem._coefficient._at(rule.sites)
        self._own = Functions(mesh, _ALL_HATS, np.arange(5 * count).reshape(count, 5), np.zeros(5 * count, bool))
        fixed = np.zeros(len(facets.uses), bool)
        fixed[discretisation.dirichlet_facets] = True
        self._edges = Functions(mesh, _EDGE_HATS, facets.of_cells, fixed)
        self._shares = 1 / facets.uses[self._edges.old_of, 2]

        dofs = _core.DofMap(np.hstack([self._own.dofs, self._edges.dofs + 5 * count]), 5 * count + self._edges.size)
        tests = np.concatenate([(4 if as_published else 1) * (in_cell - on_edges), on_edges[:, :4]], axis=1)
        self._tests = _core.Basis(rule.core, dofs, tests, False)

    def residual(self, solved: Solved, form: MeanForm) -> CellResidual:
        own, edges, rule, coefficient, indices = (
            self._own,
            self._edges,
            self._rule,
            self._coefficient,
            solved.indices,
        )
        width = solved.block.shape[1]
        both = _core.empty(own.size + edges.size, width)
        multiplier = coefficient.multiplier(indices, indices, form.table_tolerance)
        _core.flux_product(self._discretisation.space.basis(rule), self._tests, multiplier, solved.block, both)
        residual, jumps = both[: own.size], both[own.size :]
        solved.forcing.add_to(residual, indices, -solved.forcing.source_load(own, rule))
        on_edges = add_boundary_terms(solved, edges, jumps) * self._shares
        on_edges[edges.free :] = 0 if self._as_published else HELD
        fixed_residual = jumps[edges.free :].copy()
        jumps[edges.free :] = 0
        jumps *= self._shares[:, None]
        rows = np.pad(edges.dofs, ((0, 0), (0, 1)), constant_values=-1)
        _core.combine(1, _core.take_rows(jumps, rows.ravel(), width), 1, residual)

        basis, weighting = own.basis(rule), form.weighting(coefficient, indices)
        shares, extra = np.ones(rows.shape), np.append(on_edges, 0)[rows]

        def energies(block: Floats) -> Floats:
            return _core.bubble_norms(basis, weighting, coefficient.mean, rule.central_point, block, shares, extra)

        return CellResidual(form.transform(residual, indices), energies, -fixed_residual, edges)
