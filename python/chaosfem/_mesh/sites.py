"""Points at which data is evaluated, each known to lie in a cell: on whole cells, and on facets."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.checks import frozen, point_text
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .cell_types import Shapes, lagrange
from .mesh import Mesh
from .quadrature import Quadrature, facet_quadrature, tabulate

_VANISHING = 1e-9
"""A shape function below this on a facet is zero there, but for rounding."""


class Sites:
    """`x` has shape (dim, size), and the size is a whole number of the core's batches."""

    def __init__(self, mesh: Mesh, x: Floats, find_cells: Callable[[], Ints]) -> None:
        self.mesh = mesh
        self.x = frozen(x)
        self.size = x.shape[1]
        self._find_cells = find_cells
        self._located: dict[Mesh, tuple[Ints, Floats]] = {}

    @classmethod
    def at(cls, mesh: Mesh, points: Floats, cells: Ints) -> Sites:
        """Sites at the rows of `points`, followed by copies of the last one."""
        rows = whole_batches(np.arange(len(points)))
        return cls(mesh, np.ascontiguousarray(points[rows].T), lambda: cells[rows])

    @cached_property
    def cells(self) -> Ints:
        return self._find_cells()

    def subset(self, numbers: Ints) -> Sites:
        rows = whole_batches(numbers)
        return Sites(self.mesh, self.x.take(rows, axis=1), lambda: self.cells[rows])

    def describe(self, site: int | np.intp) -> str:
        return f"x = {point_text(self.x[:, site])}"

    def located_in(self, mesh: Mesh) -> tuple[Ints, Floats]:
        """Cells and reference coordinates in any mesh of the domain, on the side of the sites' own cells."""
        if mesh not in self._located:
            if mesh.dim != self.mesh.dim:
                raise InputError(f"data on a {mesh.dim}D mesh cannot be used on a {self.mesh.dim}D mesh")
            hints = self.cells
            if mesh.cells is not self.mesh.cells:
                own_cells, of_sites = np.unique(self.cells, return_inverse=True)
                holders, _ = mesh.topology.locate(self.mesh.topology.centres(self.mesh.cells[own_cells]))
                hints = holders[of_sites]
            cells, reference = mesh.topology.locate(self.x.T, hints)
            if (cells < 0).any():
                raise InputError(f"{self.describe(np.argmin(cells))} is outside the mesh that the data was given on")
            self._located[mesh] = cells, reference
        return self._located[mesh]


def whole_batches(values: NDArray[Any]) -> NDArray[Any]:
    """Filled up with copies of the last."""
    return np.concatenate([values, np.repeat(values[-1:], -len(values) % _core.BATCH_SIZE)])


def probe_sites(mesh: Mesh, most: int) -> Sites:
    """The centres of up to `most` evenly chosen cells."""
    cells = np.arange(0, len(mesh.cells), math.ceil(len(mesh.cells) / most))
    return Sites.at(mesh, mesh.topology.centres(mesh.cells[cells]), cells)


class _RuleSites(Sites):
    """Those of a rule on cells. Their coordinates take memory, and not all data needs them."""

    def __init__(self, mesh: Mesh, rule: _core.Rule, batches: range, points: int) -> None:
        self.mesh = mesh
        self.size = len(batches) * points * _core.BATCH_SIZE
        self._located = {}
        self._rule = rule
        self._batches = batches
        self._points = points

    @cached_property
    def x(self) -> Floats:  # type: ignore[override]
        return frozen(self._rule.coordinates())

    @cached_property
    def cells(self) -> Ints:
        by_batch = whole_batches(self.mesh.topology.order).reshape(-1, 1, _core.BATCH_SIZE)
        return np.repeat(by_batch[self._batches.start : self._batches.stop], self._points, axis=1).ravel()


class Chunk(NamedTuple):
    """Some consecutive batches of a rule, and their sites."""

    batches: range
    sites: range

    def of(self, at_sites: Floats) -> Floats:
        return at_sites[self.sites.start : self.sites.stop]


class CellRule:
    """A quadrature rule on some batches of cells, or on all. Sites are ordered (batch, point, cell of the batch)."""

    def __init__(self, mesh: Mesh, reference: Quadrature, batches: range | None = None) -> None:
        self.mesh = mesh
        self.reference = reference
        self.batches = range(math.ceil(len(mesh.cells) / _core.BATCH_SIZE)) if batches is None else batches
        topology = mesh.topology
        first = self.batches.start
        last = self.batches.stop
        values, gradients = tabulate(lagrange(mesh.kind, 1), reference)
        self.core = _core.Rule(topology.core_cells, first, last, values, gradients, reference.weights)

        self.sites: Sites = _RuleSites(mesh, self.core, self.batches, len(reference.weights))

    @cached_property
    def measures(self) -> Floats:
        """Weight times Jacobian at each site; zero at the copies that fill the last batch."""
        return self.core.measures()

    @cached_property
    def volumes(self) -> Floats:
        """The part of the domain that each site stands for. Only on a network is that not its measure."""
        return self.measures

    def chunks(self, sites: int) -> Iterator[Chunk]:
        """Pieces of about so many sites."""
        per_batch = len(self.reference.weights) * _core.BATCH_SIZE
        step = max(sites // per_batch, 1)
        for first in range(0, len(self.batches), step):
            batches = self.batches[first : first + step]
            yield Chunk(batches, range(first * per_batch, (first + len(batches)) * per_batch))

    def by_cell(self, at_sites: Floats) -> Floats:
        """(sites, ...) -> (cells in the core's order, points, ...), for a rule on all cells."""
        rest = at_sites.shape[1:]
        batched = at_sites.reshape(-1, len(self.reference.weights), _core.BATCH_SIZE, *rest)
        return batched.swapaxes(1, 2).reshape(-1, len(self.reference.weights), *rest)[: len(self.mesh.cells)]

    def cell_sums(self, at_sites: Floats) -> Floats:
        """By cell in the core's order, for a rule on all cells."""
        batched = at_sites.reshape(-1, len(self.reference.weights), _core.BATCH_SIZE)
        return np.asarray(batched.sum(axis=1).ravel()[: len(self.mesh.cells)])

    @cached_property
    def central_point(self) -> int:
        offsets = self.reference.points - self.mesh.kind.vertices.mean(axis=0)
        return int(np.square(offsets).sum(axis=1).argmin())

    def central_sites(self, cells: Ints) -> Ints:
        batch, lane = np.divmod(self.mesh.topology.position[cells].astype(np.int64), _core.BATCH_SIZE)
        batch -= self.batches.start
        return np.asarray((batch * len(self.reference.weights) + self.central_point) * _core.BATCH_SIZE + lane)


class FacetRule:
    """A quadrature rule on some facets, each seen from one of its cells. Arrays are (facets, points, ...)."""

    def __init__(self, mesh: Mesh, facets: Ints, degree: int, side: int = 0) -> None:
        kind = mesh.kind
        self.mesh = mesh
        self.facets = facets
        self.cells, self.local = mesh.topology.facets.sides(facets, side)
        # Edges are taken in halves, on which the estimator's hats are smooth.
        self._reference = facet_quadrature(kind, degree, 2 if kind.name == "quad" else 1)
        self.reference_weights = self._reference.weights
        corners = mesh.points[mesh.cells[self.cells]]
        relative = corners - corners[:, :1]
        values, gradients = self.tabulate(lagrange(kind, 1))
        self.points: Floats = corners[:, :1] + values @ relative
        jacobians = relative.transpose(0, 2, 1)[:, None] @ gradients
        self.inverse_jacobians: Floats = np.linalg.inv(jacobians).astype(np.float64)
        scale = np.abs(np.linalg.det(jacobians)) * self._reference.weights
        reference_normals = kind.facet_normals[self.local]
        # Outward, and as long as the point's share of the facet's measure.
        self.normals: Floats = np.einsum("fqra,fr,fq->fqa", self.inverse_jacobians, reference_normals, scale)
        self.measures: Floats = np.linalg.norm(self.normals, axis=2)

    @cached_property
    def sites(self) -> Sites:
        cells = np.repeat(self.cells, self.points.shape[1])
        return Sites.at(self.mesh, self.points.reshape(len(cells), -1), cells)

    def shaped(self, at_sites: Floats) -> Floats:
        """(sites, ...) -> (facets, points, ...)"""
        return at_sites[: self.measures.size].reshape(*self.measures.shape, *at_sites.shape[1:])

    def tabulate(self, shapes: Shapes) -> tuple[Floats, Floats]:
        """Values and reference gradients of all of the cell's functions."""
        values, gradients = (self._by_facet(table)[self.local] for table in tabulate(shapes, self._reference))
        return values, gradients

    def values(self, shapes: Shapes) -> Floats:
        """The values alone."""
        return self._by_facet(tabulate(shapes, self._reference)[0])[self.local]

    def trace(self, shapes: Shapes) -> tuple[Ints, Floats]:
        """The cell's functions that do not vanish on each facet, and their values."""
        values = self._by_facet(tabulate(shapes, self._reference)[0])
        present = np.array([np.flatnonzero(np.abs(table).max(axis=0) > _VANISHING) for table in values])
        return present[self.local], np.take_along_axis(values, present[:, None], axis=2)[self.local]

    def _by_facet(self, table: Floats) -> Floats:
        return table.reshape(-1, len(self._reference.weights), *table.shape[1:])
