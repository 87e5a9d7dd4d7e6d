"""A problem on its mesh with one element and rule: all that does not depend on the index set."""

from functools import cached_property

import numpy as np

from .. import _core
from .._base.checks import integer, one_of
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._fem.space import Functions, Space
from .._fields.coefficient import CoefficientValues
from .._mesh.functions import evaluate
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.sites import CellRule, FacetRule, Sites, whole_batches
from .._solvers.spatial_solver import SpatialSolver
from .problem import Condition, Diffusion, check_anchored

_COARSE_CELLS = 256
PAPERS_FINE_CELLS = 64**2
"""From here on, two Gauss points along each axis leave the paper's five digits alone."""


def checked_order(order: int) -> int:
    return one_of("order", integer("order", order, 1), (1, 2))


def default_degree(mesh: Mesh, order: int) -> int:
    """Enough for the estimator's bubbles too, and more on a mesh too coarse to resolve the data."""
    return 2 * order + (0 if mesh._kind.is_simplex else 2) + (2 if len(mesh.cells) <= _COARSE_CELLS else 0)


def least_degree(mesh: Mesh, order: int, fine: int = _COARSE_CELLS + 1) -> int:
    """From `fine` cells on, just enough to keep the quadrature error of higher order than the discretisation's."""
    return default_degree(mesh, order) if len(mesh.cells) < fine else 2 * order


def checked_degree(mesh: Mesh, order: int, degree: int | None) -> int:
    if degree is None:
        return default_degree(mesh, order)
    # A weaker rule would leave the stiffness matrix singular.
    return integer("quadrature", degree, 2 * order - (2 if mesh._kind.is_simplex else 0), 40)


def require_room(mesh: Mesh, order: int, modes: int, degree: int, blocks: int = 8) -> None:
    """Refuse a solve whose vectors, sites and matrices cannot fit."""
    per_cell = {"triangle": 0.5, "tetra": 0.2}.get(mesh.cell_type, 1)
    nodes = len(mesh.points) if order == 1 else int(len(mesh.cells) * per_cell * 2**mesh.dim)
    sites = len(mesh.cells) * len(quadrature(mesh._kind, degree).weights)
    size = 8 * blocks * nodes * _core.padded(modes) + 64 * sites + 60 * nodes * (order + 2) ** mesh.dim
    require_memory(size, f"a solve with {nodes:,} nodes and {modes:,} indices")


class RobinTerm:
    """∫ h u v on the facets of one condition."""

    def __init__(self, mesh: Mesh, condition: Condition, degree: int) -> None:
        assert condition.transfer is not None
        self.rule = FacetRule(mesh, condition.facets, degree)
        transfer = evaluate(f"h of {condition.label}", condition.transfer, self.rule.sites)
        if transfer.min() < 0:
            site = np.argmin(transfer)
            raise InputError(
                f"h of {condition.label} must not be negative, but is {transfer[site]:.6g} "
                f"at {self.rule.sites.describe(site)}"
            )
        self.weights: Floats = self.rule.shaped(transfer) * self.rule.measures

    def matrix(self, tests: Functions, trials: Functions) -> "BoundaryMatrix":
        (rows, test_values), (columns, trial_values) = tests.trace(self.rule), trials.trace(self.rule)
        return BoundaryMatrix(rows, columns, test_values.transpose(0, 2, 1) @ (self.weights[..., None] * trial_values))

    def integrals(self, functions: Functions) -> tuple[Ints, Floats]:
        """The numbers of the functions on each facet, and ∫ h φ there."""
        dofs, values = functions.trace(self.rule)
        return dofs, np.einsum("fq,fqi->fi", self.weights, values)


class BoundaryMatrix:
    """The sum of facet matrices, on just the rows and columns that it touches."""

    def __init__(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self.rows, self.columns = (
            np.broadcast_to(a, values.shape).ravel() for a in (rows[:, :, None], columns[:, None])
        )
        self.values = values.ravel()
        order = np.argsort(self.rows, kind="stable")
        self._outputs, starts = np.unique(self.rows[order], return_index=True)
        self._inputs, compact = np.unique(self.columns[order], return_inverse=True)
        self._matrix = _core.SparseMatrix(len(self._inputs), np.append(starts, len(order)), compact, self.values[order])

    def add_product(self, block: Floats, output: Floats) -> None:
        """Blocks may stop short of the fixed nodes."""
        inputs = _core.take_rows(block, np.where(self._inputs < len(block), self._inputs, -1), block.shape[1])
        product = _core.empty(len(self._outputs), block.shape[1])
        self._matrix.multiply(inputs, product)
        kept = np.searchsorted(self._outputs, len(output))
        output[self._outputs[:kept]] += product[:kept]


class Discretisation:
    def __init__(self, problem: Diffusion, order: int, degree: int) -> None:
        mesh, data = problem.mesh, problem._data
        self.problem, self.mesh, self.order, self.degree = problem, mesh, order, degree
        self.facet_degree = max(degree, 2 * order + 2)
        self.dirichlet_facets = np.concatenate([np.empty(0, int), *(condition.facets for condition in data.dirichlet)])
        self.space = Space(mesh, order, self.dirichlet_facets)
        self.rule = CellRule(mesh, quadrature(mesh._kind, degree))
        self.basis, self.tests = self.space.basis(self.rule), self.space.tests(self.rule)
        self.coefficient = problem._coefficient._at(self.rule.sites)
        self.robin = [RobinTerm(mesh, condition, self.facet_degree) for condition in data.robin]
        if not all(term.weights.any(axis=1).all() for term in self.robin):
            check_anchored(mesh, [self.dirichlet_facets, *(t.rule.facets[t.weights.any(axis=1)] for t in self.robin)])
        self.robin_matrices = [term.matrix(self.space, self.space) for term in self.robin]
        self._solvers: dict[bool, SpatialSolver] = {}

    def add_robin(self, values: Floats) -> None:
        """Add the Robin terms to the values of a matrix with the space's pattern."""
        for matrix in self.robin_matrices:
            np.add.at(values, self.space.pattern.positions(matrix.rows, matrix.columns), matrix.values)

    @cached_property
    def mean_stiffness(self) -> _core.SparseMatrix:
        """K_0 on the free nodes."""
        values = _core.stiffness_values(self.basis, self.space.pattern, self.coefficient.mean_term())[:, 0]
        self.add_robin(values)
        return self.space.pattern.leading_block(values, self.space.free)

    @cached_property
    def nodal_coefficient(self) -> CoefficientValues | None:
        """At the free nodes, if it is smooth."""
        space = self.space
        points = self.mesh._topology.node_points(self.order).take(whole_batches(space.old_of[: space.free]), axis=0)

        def find_cells() -> Ints:
            cells = np.empty(space.size, np.int32)
            cells[space.dofs] = self.mesh._topology.order[:, None]
            return whole_batches(cells[: space.free])

        return self.coefficient.elsewhere(Sites(self.mesh, np.ascontiguousarray(points.T), find_cells))

    def spatial_solver(self, modes: int) -> SpatialSolver:
        """An exact or approximate inverse of K_0, whichever pays for about so many modes."""
        direct = SpatialSolver.prefers_direct(self.space, modes)
        if direct not in self._solvers:
            self._solvers[direct] = SpatialSolver(self.mean_stiffness, self.space, direct)
        return self._solvers[direct]
