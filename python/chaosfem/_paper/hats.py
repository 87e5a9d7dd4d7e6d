"""The paper's spatial estimator on bilinear quadrilaterals: five hats of the 2 x 2 split, and flux jumps.

On a cell S the right side is (f, v) + w (∇T·∇u, v) - ½ <[T ∂u/∂n], v>, where by parts
(∇T·∇u + T Δu, v) = <T ∂u/∂n, v> - (T ∇u, ∇v). The printed formula has w = 1. The printed numbers need
w = 4, and the hats on Dirichlet edges left free.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._estimators.norms import MeanNorm
from .._estimators.spatial import FIXED_DIAGONAL, CellResidual, local_energies
from .._fem.elements import TestFunctions
from .._fem.layout import Layout
from .._fem.space import FunctionSpace, Space
from .._galerkin.coupling import galerkin
from .._galerkin.discretisation import Discretisation
from .._galerkin.solved import Solved
from .._mesh.cell_types import QUAD, Shapes, tensor_products
from .._mesh.entity_rules import EntityRule
from .._mesh.mesh import Mesh
from .._mesh.quadrature import Quadrature, facet_quadrature, quadrature, tabulate
from .._mesh.quadrature_points import CellRule

FINE_CELLS = 64**2
"""From here on, two Gauss points along each axis leave the paper's five digits alone."""

_PUBLISHED_WEIGHT = 4
_HATS = 5
"""Four on the midpoints of the edges, and then one in the centre."""
_EDGE_HATS = 4
_INSET = 1e-9
"""Points on edges sit so far inside the cell, so that each cell sees its own side of a jump in T."""
_SQUARE_TOLERANCE = 1e-6

_POSITIONS = (2 * QUAD.nodes(2)[4:]).astype(int)
"""Where each hat peaks, in half sides along each axis."""


def _hats(x: NDArray[Any]) -> list[NDArray[Any]]:
    is_left = x.real < 0.5
    along = {0: is_left * (1 - 2 * x), 1: np.where(is_left, 2 * x, 2 - 2 * x), 2: ~is_left * (2 * x - 1)}
    return tensor_products(along, _POSITIONS)


_ALL_SHAPES = Shapes(_hats)
_EDGE_SHAPES = Shapes(lambda x: _hats(x)[:_EDGE_HATS])


class _Tables(NamedTuple):
    """Vectors (points, hats, 2) whose products with T ∇u sum to the two integrals."""

    rule: Quadrature
    """Over the four quarters of the cell, and then the eight halves of its edges."""
    in_cell: Floats
    """(T ∇u, ∇v)"""
    on_edges: Floats
    """<T ∂u/∂n, v>"""


@cache
def _tables(degree: int) -> _Tables:
    inner = quadrature(QUAD, degree, 2)
    edges = facet_quadrature(QUAD, degree, 2)
    points = np.concatenate([inner.points, edges.points.clip(_INSET, 1 - _INSET)])
    rule = Quadrature(points, np.concatenate([inner.weights, np.zeros(len(edges.points))]))
    _, gradients = tabulate(_ALL_SHAPES, rule)
    normals = (QUAD.facet_normals[:, None] * edges.weights[:, None]).reshape(-1, 1, 2)
    on_edges = np.zeros_like(gradients)
    on_edges[len(inner.points) :] = _ALL_SHAPES.values(edges.points)[..., None] * normals
    return _Tables(rule, gradients * rule.weights[:, None, None], on_edges)


def require_squares(mesh: Mesh, order: int) -> None:
    if mesh.kind is not QUAD or order != 1 or not _has_square_cells(mesh):
        raise InputError("as_published=True is defined only for bilinear elements (order=1) on square cells")


def _has_square_cells(mesh: Mesh) -> bool:
    """As complex numbers, successive sides of a square differ by a factor of ±i."""
    corners = (mesh.points[:, 0] + 1j * mesh.points[:, 1])[mesh.cells]
    sides = np.roll(corners, -1, axis=1) - corners
    turns = sides[:, 1:] / sides[:, :-1]
    return bool((np.abs(turns**2 + 1) < _SQUARE_TOLERANCE).all())


class _HatTests(TestFunctions):
    """Each cell's own five hats take the interior residual. After them, one hat per edge collects its jump."""

    def __init__(self, space: Space, interior_weight: float) -> None:
        mesh = space.mesh
        count = len(mesh.cells)
        tables = _tables(3 if count >= FINE_CELLS else 5)
        numbers = np.arange(_HATS * count).reshape(count, _HATS)
        functions = FunctionSpace(mesh, _ALL_SHAPES, numbers, np.zeros(numbers.size, bool), space.comm)
        super().__init__(functions, CellRule(mesh, tables.rule, comm=space.comm))

        facets = mesh.topology.facets
        is_fixed = np.zeros(len(facets.uses), bool)
        is_fixed[space.fixed_facets] = True
        self.edges = FunctionSpace(mesh, _EDGE_SHAPES, facets.of_cells, is_fixed, space.comm)
        self.first_edge = self.functions.size

        dof_map = _core.DofMap(np.hstack([self.functions.dofs, self.edges.dofs + self.first_edge]), self.size)
        interior = interior_weight * (tables.in_cell - tables.on_edges)
        vectors = np.concatenate([interior, tables.on_edges[:, :_EDGE_HATS]], axis=1)
        self._gradients = _core.Basis(self.rule.core, dof_map, vectors, False)

    @property
    def size(self) -> int:
        return self.first_edge + self.edges.size

    def layout(self, modes: int) -> Layout:
        return Layout(self.size, self.first_edge + self.edges.free, modes, self.edges.comm)

    def weighted_gradients(self) -> _core.Basis:
        return self._gradients

    def integrals(self, density: Floats | None) -> Floats:
        return np.pad(super().integrals(density), (0, self.edges.size))

    def trace(self, rule: EntityRule) -> tuple[Ints, Floats]:
        numbers, values = self.edges.trace(rule)
        return numbers + self.first_edge, values


class Hats:
    """The paper's local problems, in the place of the bubbles."""

    def __init__(self, discretisation: Discretisation, as_published: bool) -> None:
        self._discretisation = discretisation
        self._tests = _HatTests(discretisation.space, _PUBLISHED_WEIGHT if as_published else 1)
        self._fixed_diagonal = 0 if as_published else FIXED_DIAGONAL
        edges = self._tests.edges
        cells_per_edge = discretisation.mesh.topology.facets.uses[edges.old_of, 2]
        self._edge_shares = 1 / cells_per_edge
        # The edge of each hat of each cell. The hat in the centre has none.
        self._edge_of_hat = np.pad(edges.dofs, ((0, 0), (0, _HATS - _EDGE_HATS)), constant_values=-1)

    def residual(self, solved: Solved, norm: MeanNorm) -> CellResidual:
        tests = self._tests
        indices = solved.indices
        layout = tests.layout(len(indices))
        both = layout.empty()
        self._discretisation.product(galerkin(indices, indices, norm.table_tolerance), tests)(solved.block, both)
        solved.rhs.columns.add_to(both, indices, -solved.rhs.load_on(tests))

        tests.edges.total(both[tests.first_edge :])
        fixed_residual = -layout.fixed_rows(both)
        layout.fixed_rows(both)[:] = 0
        residual, jumps = np.split(both, [tests.first_edge])
        jumps *= self._edge_shares[:, None]
        _core.combine(1, layout.gathered(jumps, self._edge_of_hat.ravel()), 1, residual)

        basis = tests.functions.basis(tests.rule)
        shares = np.ones(self._edge_of_hat.shape)
        energies = local_energies(basis, tests.rule, solved, norm, residual, shares, self._extra_diagonal())
        return CellResidual(energies, fixed_residual, tests.edges)

    def _extra_diagonal(self) -> Floats:
        """What the boundary conditions add to the local matrices, as an array (cells, hats)."""
        tests = self._tests
        on_edges = self._discretisation.mass_diagonal(tests)[tests.first_edge :]
        tests.edges.total(on_edges)
        on_edges *= self._edge_shares
        on_edges[tests.edges.free :] = self._fixed_diagonal
        return np.where(self._edge_of_hat >= 0, on_edges[self._edge_of_hat], 0)
