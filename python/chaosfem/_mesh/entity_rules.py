"""Quadrature rules on some facets or some cells, for the terms that NumPy integrates.

These facets or cells are the rule's *entities*, and arrays have the shape (entities, points, ...). The integral of f
over entity e is Σ_q measures[e, q] f(points[e, q]). A rank has the entities at its own cells, which may be none.

The core integrates over all cells with a `CellRule`, which orders its points in batches.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._base.communicator import SERIAL, Communicator
from .._base.ranges import Ranges
from .._base.types import ROUNDING, Floats, Ints
from .cell_types import Shapes, lagrange
from .geometry import corners_of, jacobian_determinants
from .mesh import Mesh
from .quadrature import facet_quadrature, quadrature, tabulate
from .quadrature_points import QuadraturePoints, batched_size

_INSIDE = 1e-7
"""Of the way from a corner to its cell's centre."""


class EntityRule(ABC):
    numbers: Ints
    """Of the entities, among the mesh's facets or cells."""
    cells: Ints
    """One at each entity."""
    points: Floats
    """(entities, points, dim)"""
    measures: Floats
    """Weight times Jacobian, as (entities, points)."""
    reference_weights: Floats

    def __init__(self, mesh: Mesh, numbers: Ints, cells: Ints, degree: int, comm: Communicator) -> None:
        self.mesh = mesh
        self.comm = comm
        self.all_numbers = numbers
        self.all_cells = cells
        """Of the entities of all ranks."""
        self._degree = degree
        self._own = slice(None) if comm.is_serial else mesh.topology.partition(comm).holds(cells)
        self.numbers = numbers[self._own]
        self.cells = cells[self._own]

    @cached_property
    def q_points(self) -> QuadraturePoints:
        """Without an entity of its own, a rank has the points of another's, so that data can be evaluated as usual."""
        rule = self if len(self.cells) else self._on(self.all_numbers[:1])
        _, per_entity, dim = rule.points.shape
        q_points = QuadraturePoints.at(self.mesh, rule.points.reshape(-1, dim), np.repeat(rule.cells, per_entity))
        if not self.comm.is_serial:
            holders = self.mesh.topology.partition(self.comm).holders(self.all_cells)
            counts = per_entity * np.bincount(holders, minlength=self.comm.size).clip(1)
            q_points.ranges = Ranges.of_counts(self.comm, [batched_size(count) for count in counts.tolist()])
        return q_points

    @abstractmethod
    def _on(self, numbers: Ints) -> "EntityRule":
        """The same rule on other entities, for one rank alone."""

    def shaped(self, at_q_points: Floats) -> Floats:
        """From values at `q_points` to (entities, points, ...)."""
        return at_q_points[: self.measures.size].reshape(*self.measures.shape, *at_q_points.shape[1:])

    @abstractmethod
    def trace(self, shapes: Shapes) -> tuple[Ints, Floats]:
        """The cell's functions that do not vanish on each entity: their numbers in the cell, and their values."""

    def numbered_trace(self, shapes: Shapes, of_cells: Callable[[Ints], Ints]) -> tuple[Ints, Floats]:
        """The same, with the numbers that `of_cells` gives to the functions of any cells."""
        local, values = self.trace(shapes)
        return np.take_along_axis(of_cells(self.cells), local, axis=1), values


class CellSetRule(EntityRule):
    """On some cells."""

    def __init__(self, mesh: Mesh, cells: Ints, degree: int, comm: Communicator = SERIAL) -> None:
        super().__init__(mesh, cells, cells, degree, comm)
        cells = self.cells
        self.reference = quadrature(mesh.kind, degree)
        self.reference_weights = self.reference.weights
        corners = mesh.points[mesh.cells[cells]]
        self.points = corners[:, :1] + self.values(lagrange(mesh.kind, 1)) @ (corners - corners[:, :1])
        # The Jacobian of a simplex is constant.
        where = self.reference.points[:1] if mesh.kind.is_simplex else self.reference.points
        determinants = jacobian_determinants(mesh.kind, corners_of(mesh.points, mesh.cells[cells]), where)
        self.measures = np.abs(determinants.T) * self.reference_weights

    def _on(self, numbers: Ints) -> "CellSetRule":
        return CellSetRule(self.mesh, numbers, self._degree)

    def poincare_constants(self) -> Floats:
        """For each cell, C such that ∫ (v - its mean)² there is at most C ∫ |grad v|², if the cell is convex."""
        # (diameter / π)², by Payne and Weinberger (1960).
        return np.square(self.mesh.diameters(self.cells) / np.pi)

    def values(self, shapes: Shapes) -> Floats:
        """Of all of the cell's functions, as (entities, points, functions)."""
        values, _ = tabulate(shapes, self.reference)
        return np.broadcast_to(values, (len(self.cells), *values.shape))

    def trace(self, shapes: Shapes) -> tuple[Ints, Floats]:
        values = self.values(shapes)
        cells, _, functions = values.shape
        return np.broadcast_to(np.arange(functions), (cells, functions)), values


class LumpedRule(CellSetRule):
    """For linear elements: a point at each corner, which carries ∫ φ of its node. Its mass matrices are diagonal.

    The points lie just inside their cells, since data may jump on the facets.
    """

    def __init__(self, mesh: Mesh, cells: Ints, comm: Communicator = SERIAL) -> None:
        super().__init__(mesh, cells, 1 if mesh.kind.is_simplex else mesh.dim, comm)
        values, _ = tabulate(lagrange(mesh.kind, 1), self.reference)
        self.measures = np.einsum("cq,qi->ci", self.measures, values)
        self.reference_weights = self.reference_weights @ values
        corners = mesh.points[mesh.cells[self.cells]]
        self.points = corners + _INSIDE * (corners.mean(axis=1, keepdims=True) - corners)

    def _on(self, numbers: Ints) -> "LumpedRule":
        return LumpedRule(self.mesh, numbers)

    def trace(self, shapes: Shapes) -> tuple[Ints, Floats]:
        cells, corners = self.measures.shape
        return np.broadcast_to(np.arange(corners), (cells, corners)), np.broadcast_to(
            np.eye(corners), (cells, corners, corners)
        )


class FacetRule(EntityRule):
    """On some facets, each seen from the cell on one `side`. `local` is the facet's number in that cell."""

    def __init__(self, mesh: Mesh, facets: Ints, degree: int, side: int = 0, comm: Communicator = SERIAL) -> None:
        kind = mesh.kind
        cells, local = mesh.topology.facets.sides(facets, side)
        super().__init__(mesh, facets, cells, degree, comm)
        self.facets = self.numbers
        self.local = local[self._own]
        # The edges of quadrilaterals are taken in halves, on which the paper's hat functions are smooth.
        pieces = 2 if kind.name == "quad" else 1
        self._reference = facet_quadrature(kind, degree, pieces)
        self.reference_weights = self._reference.weights
        corners = mesh.points[mesh.cells[self.cells]]
        relative = corners - corners[:, :1]
        values, gradients = self.tabulate(lagrange(kind, 1))
        self.points = corners[:, :1] + values @ relative
        jacobians = relative.transpose(0, 2, 1)[:, None] @ gradients
        self.inverse_jacobians: Floats = np.linalg.inv(jacobians).astype(np.float64)
        scale = np.abs(np.linalg.det(jacobians)) * self._reference.weights
        reference_normals = kind.facet_normals[self.local]
        # Outward, and as long as the point's share of the facet's measure.
        self.normals: Floats = np.einsum("fqra,fr,fq->fqa", self.inverse_jacobians, reference_normals, scale)
        self.measures = np.linalg.norm(self.normals, axis=2)

    def _on(self, numbers: Ints) -> "FacetRule":
        return FacetRule(self.mesh, numbers, self._degree)

    def poincare_constants(self) -> Floats:
        """For each facet, C such that ∫ (v - its mean)² there is at most C ∫ |grad v|² over its convex cell."""
        # The trace inequality with the cell's Poincaré constant gives (diameter² / height) (dim / π² + 2 / π). The
        # height is that of the vertex farthest from the facet.
        mesh = self.mesh
        arms = self.points[:, :, None] - mesh.points[mesh.cells[self.cells]][:, None]
        unit_normals = self.normals / self.measures[..., None]
        heights = np.einsum("fqva,fqa->fqv", arms, unit_normals).min(axis=1).max(axis=1)
        return np.asarray(mesh.diameters(self.cells) ** 2 / heights * (mesh.dim / np.pi**2 + 2 / np.pi))

    def tabulate(self, shapes: Shapes) -> tuple[Floats, Floats]:
        """Values and reference gradients of all of the cell's functions."""
        values, gradients = (self._by_facet(table)[self.local] for table in tabulate(shapes, self._reference))
        return values, gradients

    def values(self, shapes: Shapes) -> Floats:
        return self._by_facet(tabulate(shapes, self._reference)[0])[self.local]

    def trace(self, shapes: Shapes) -> tuple[Ints, Floats]:
        values = self._by_facet(tabulate(shapes, self._reference)[0])
        largest = np.abs(values).max(axis=1)
        present = np.array([np.flatnonzero(on_facet > ROUNDING) for on_facet in largest])
        traces = np.take_along_axis(values, present[:, None], axis=2)
        return present[self.local], traces[self.local]

    def _by_facet(self, table: Floats) -> Floats:
        """From a row for each point of each facet of the reference cell to (facets, points, ...)."""
        return table.reshape(-1, len(self._reference.weights), *table.shape[1:])
