"""Quadrature points, at which all data is evaluated, and the rules with which the core integrates over the cells.

The core works on *batches* of `BATCH_SIZE` cells at once. So the number of points is always a whole number of batches,
and the last point or cell is repeated to fill them. An array "at the points" has the shape (size, ...), and

    ∫ f = Σ_q measures[q] f(x[:, q]).

A `CellRule` orders its points as (batch, point of the reference rule, cell of the batch).

On several ranks, each has the points of its own cells. Code that evaluates data need not know: it asks the points for
sums and extremes over all ranks. Those methods are collective, as are `picked`, `sample` and `confined_to`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.checks import frozen, point_text
from .._base.communicator import SERIAL, Communicator, Values
from .._base.errors import InputError
from .._base.ranges import Ranges
from .._base.types import Bools, Floats, Ints
from .cell_types import CELL_TYPES, lagrange
from .location import locate_near
from .mesh import Mesh
from .partition import Partition
from .quadrature import Quadrature, quadrature, repeated, tabulate

T = TypeVar("T")


class QuadraturePoints:
    """Points that are each known to lie in a cell of the mesh. `x` has the shape (dim, size).

    Where a rule repeats its points for an anisotropic coefficient, `copies` tells which copy each point is.

    They may be one rank's part of all points, as `ranges` tells. A *global* number counts the points of all ranks.
    """

    def __init__(self, mesh: Mesh, x: Floats, find_cells: Callable[[], Ints], copies: Ints | int = 0) -> None:
        self.mesh = mesh
        self.x = frozen(x)
        self.size = x.shape[1]
        self.copies = copies
        self._find_cells = find_cells
        self._located: dict[Mesh, tuple[Ints, Floats]] = {}

    @classmethod
    def at(cls, mesh: Mesh, points: Floats, cells: Ints) -> QuadraturePoints:
        """Points at the rows of `points`, with the last repeated to fill its batch."""
        rows = whole_batches(np.arange(len(points)))
        return cls(mesh, np.ascontiguousarray(points[rows].T), lambda: cells[rows])

    @cached_property
    def cells(self) -> Ints:
        return self._find_cells()

    @cached_property
    def ranges(self) -> Ranges:
        return Ranges.whole(self.size)

    @property
    def comm(self) -> Communicator:
        return self.ranges.comm

    @property
    def is_shared(self) -> bool:
        """Whether other ranks have further points."""
        return not self.comm.is_serial

    def global_sum(self, own: Values) -> Values:
        """From a sum over these points, that over the points of all ranks."""
        return self.comm.sum(own)

    def global_max(self, own: Values) -> Values:
        """From a maximum over these points, that over the points of all ranks."""
        return self.comm.max(own)

    def anywhere(self, values: NDArray[Any]) -> bool:
        """Whether the values are not zero at some point of some rank."""
        return self.comm.any(values.any())

    def from_all_ranks(self, own: T) -> list[T]:
        """What each rank has found at its points."""
        return self.comm.each(own)

    def failing_together(self) -> AbstractContextManager[None]:
        """In this context, an error at any point is raised on all ranks."""
        return self.comm.agreeing()

    def picked(self, values: NDArray[Any], numbers: Ints) -> NDArray[Any]:
        """From a row for each of these points, the rows of the points with these global numbers."""
        return self.ranges.picked(values, numbers)

    def sample(self, numbers: Ints) -> QuadraturePoints:
        """The points with these global numbers, on every rank."""
        if not self.is_shared:
            return self.subset(numbers)
        rows = whole_batches(numbers)
        cells = self.picked(self.cells, rows)
        copies = self.copies if isinstance(self.copies, int) else self.picked(self.copies, rows)
        x = np.ascontiguousarray(self.picked(self.x.T, rows).T)
        return QuadraturePoints(self.mesh, x, lambda: cells, copies)

    def confined_to(self, weight: Floats) -> QuadraturePoints:
        """As many points, all in the support of a weight that is not negative.

        The point of the largest weight replaces those outside. So a function that is defined only in the support can be
        evaluated, and multiplied by the weight.
        """
        if self.comm.all(weight.all()):
            return self
        own_best = weight.max(), self.ranges.first + int(weight.argmax())
        _, number = max(self.from_all_ranks(own_best), key=lambda best: best[0])
        filler = self.sample(np.array([number]))

        is_kept = weight > 0
        copies = self.copies
        if not isinstance(copies, int):
            copies = np.where(is_kept, copies, np.ravel(filler.copies)[0])
        x = np.where(is_kept, self.x, filler.x[:, :1])
        q_points = QuadraturePoints(self.mesh, x, lambda: np.where(is_kept, self.cells, filler.cells[0]), copies)
        q_points.ranges = self.ranges
        return q_points

    def subset(self, numbers: Ints) -> QuadraturePoints:
        """Some of this rank's own points, with the last repeated to fill its batch."""
        rows = whole_batches(numbers)
        copies = self.copies if isinstance(self.copies, int) else self.copies[rows]
        return QuadraturePoints(self.mesh, self.x.take(rows, axis=1), lambda: self.cells[rows], copies)

    def as_copy(self, copy: int) -> QuadraturePoints:
        """The same points, all as this copy."""
        q_points = self.moved(self.x)
        q_points.copies = copy
        return q_points

    def moved(self, x: Floats) -> QuadraturePoints:
        """The points at other coordinates, within the same cells."""
        q_points = QuadraturePoints(self.mesh, x, lambda: self.cells, self.copies)
        q_points.ranges = self.ranges
        return q_points

    def describe(self, q_point: int | np.intp) -> str:
        """A point's position, for messages."""
        return f"x = {point_text(self.x[:, q_point])}"

    def located_in(self, mesh: Mesh) -> tuple[Ints, Floats]:
        """Cells and reference coordinates in any mesh of the domain, on the side of the points' own cells."""
        if mesh not in self._located:
            if mesh.dim != self.mesh.dim:
                raise InputError(f"data on a {mesh.dim}D mesh cannot be used on a {self.mesh.dim}D mesh")
            hints = self.cells
            if mesh.cells is not self.mesh.cells:
                own_cells, of_q_points = np.unique(self.cells, return_inverse=True)
                holders, _ = mesh.topology.locate(self.mesh.topology.centres(self.mesh.cells[own_cells]))
                hints = holders[of_q_points]
            _, cells, reference = locate_near(mesh, self.x.T, hints)
            if (cells < 0).any():
                raise InputError(f"{self.describe(np.argmin(cells))} is outside the mesh that the data was given on")
            self._located[mesh] = cells, reference
        return self._located[mesh]


def batched_size(count: int) -> int:
    """Rounded up to whole batches, and to one at least."""
    return _core.BATCH_SIZE * max(math.ceil(count / _core.BATCH_SIZE), 1)


def whole_batches(values: NDArray[Any]) -> NDArray[Any]:
    """The values, with the last repeated to fill its batch."""
    return np.concatenate([values, np.repeat(values[-1:], -len(values) % _core.BATCH_SIZE)])


def centre_q_points(mesh: Mesh, cells: Ints) -> QuadraturePoints:
    return QuadraturePoints.at(mesh, mesh.topology.centres(mesh.cells[cells]), cells)


def probe_q_points(mesh: Mesh, most: int) -> QuadraturePoints:
    """The centres of up to `most` evenly chosen cells."""
    stride = math.ceil(len(mesh.cells) / most)
    return centre_q_points(mesh, np.arange(0, len(mesh.cells), stride))


class _RulePoints(QuadraturePoints):
    """The points of a `CellRule`. Their coordinates take memory and not all data needs them, so they are found late."""

    def __init__(self, mesh: Mesh, partition: Partition, rule: _core.Rule, points: int, copies: int) -> None:
        self.mesh = mesh
        first_batches = (partition.ranges.bounds + _core.BATCH_SIZE - 1) // _core.BATCH_SIZE
        self.ranges = Ranges(partition.comm, first_batches * _core.BATCH_SIZE * points)
        self.size = self.ranges.count
        self.copies = 0
        if copies > 1:
            # The copies of a reference point follow each other.
            reference_points = np.arange(self.size) // _core.BATCH_SIZE
            self.copies = (reference_points % copies).astype(np.int8)
        self._located = {}
        self._rule = rule
        self._partition = partition
        self._points = points

    @cached_property
    def x(self) -> Floats:  # type: ignore[override]
        return frozen(self._rule.coordinates())

    @cached_property
    def cells(self) -> Ints:
        by_batch = whole_batches(self._partition.cells).reshape(-1, 1, _core.BATCH_SIZE)
        return np.repeat(by_batch, self._points, axis=1).ravel()


class Chunk(NamedTuple):
    """Some consecutive batches of a rule, and their points."""

    batches: range
    q_points: range

    def of(self, at_q_points: Floats) -> Floats:
        return at_q_points[self.q_points.start : self.q_points.stop]


class Framing(Protocol):
    """The directions along which a rule takes gradients, as in the core's `Frames`."""

    @property
    def copies(self) -> int: ...

    @property
    def is_constant(self) -> bool: ...

    def frames(self, q_points: QuadraturePoints) -> Floats:
        """(points, dim, dim)"""


class CellRule:
    """A quadrature rule on a rank's partition of the cells. With a `framing`, gradients are taken along its frames."""

    def __init__(
        self, mesh: Mesh, reference: Quadrature, framing: Framing | None = None, comm: Communicator = SERIAL
    ) -> None:
        self.mesh = mesh
        self.partition = mesh.topology.partition(comm)
        self.framing = framing
        self.copies = framing.copies if framing else 1
        self.reference = reference if self.copies == 1 else repeated(reference, self.copies)
        self.batches = range(math.ceil(self.partition.count / _core.BATCH_SIZE))
        self.core = self._core_rule(np.empty(0))
        self.q_points: QuadraturePoints = _RulePoints(
            mesh, self.partition, self.core, len(self.reference.weights), self.copies
        )
        if framing:
            self.core = self._core_rule(self._frames_by_batch(framing))

    def _core_rule(self, frames: Floats) -> _core.Rule:
        cells = self.partition.core_cells
        values, gradients = tabulate(lagrange(self.mesh.kind, 1), self.reference)
        weights = self.reference.weights
        return _core.Rule(cells, self.batches.start, self.batches.stop, values, gradients, weights, frames, self.copies)

    def _frames_by_batch(self, framing: Framing) -> Floats:
        """As (batches, points, dim², cells of a batch). Constant frames need only one batch."""
        points = len(self.reference.weights)
        q_points = self.q_points.subset(np.arange(points * _core.BATCH_SIZE)) if framing.is_constant else self.q_points
        return framing.frames(q_points).reshape(-1, points, _core.BATCH_SIZE, self.mesh.dim**2).swapaxes(2, 3)

    def of_degree(self, degree: int) -> CellRule:
        """Another rule on the same cells, with the same frames."""
        return CellRule(self.mesh, quadrature(self.mesh.kind, degree), self.framing, self.partition.comm)

    @cached_property
    def measures(self) -> Floats:
        """Weight times Jacobian at each point; zero at the repeated cells that fill the last batch."""
        return self.core.measures()

    @cached_property
    def volumes(self) -> Floats:
        """The part of the domain that each point stands for. Only on an algebraic level is that not its measure."""
        return self.measures

    def chunks(self, q_points: int) -> Iterator[Chunk]:
        """Pieces of about so many points."""
        per_batch = len(self.reference.weights) * _core.BATCH_SIZE
        step = max(q_points // per_batch, 1)
        for first in range(0, len(self.batches), step):
            batches = self.batches[first : first + step]
            yield Chunk(batches, range(first * per_batch, (first + len(batches)) * per_batch))

    def by_cell(self, at_q_points: Floats) -> Floats:
        """From values at the points to (cells of the partition, points of the reference rule, ...)."""
        rest = at_q_points.shape[1:]
        batched = at_q_points.reshape(-1, len(self.reference.weights), _core.BATCH_SIZE, *rest)
        return batched.swapaxes(1, 2).reshape(-1, len(self.reference.weights), *rest)[: self.partition.count]

    def cell_sums(self, at_q_points: Floats) -> Floats:
        """The sum over the points of each cell of the partition."""
        batched = at_q_points.reshape(-1, len(self.reference.weights), _core.BATCH_SIZE)
        return np.asarray(batched.sum(axis=1).ravel()[: self.partition.count])

    @cached_property
    def central_point(self) -> int:
        """The point of the reference rule that is nearest to the cell's centre."""
        offsets = self.reference.points - self.mesh.kind.vertices.mean(axis=0)
        return int(np.square(offsets).sum(axis=1).argmin())

    def central_q_points(self, cells: Ints) -> Ints:
        """The global numbers of the central points of any cells of the mesh."""
        batch, lane = np.divmod(self.mesh.topology.position[cells].astype(np.int64), _core.BATCH_SIZE)
        return np.asarray((batch * len(self.reference.weights) + self.central_point) * _core.BATCH_SIZE + lane)


class _NoMesh(Mesh):
    """A mesh without cells or regions. Data by cell or by node then locates the points in its own mesh."""

    def __init__(self, dim: int) -> None:
        kind = next(kind for kind in CELL_TYPES.values() if kind.dim == dim)
        nothing = np.empty((0, len(kind.vertices)), np.int32)
        super().__init__(kind, np.empty((0, dim)), nothing, {}, {}, nothing)

    def region_mask(self, name: str) -> Bools:
        raise InputError(f"the field depends on the region {name!r}, so it needs a mesh: at(points, mesh=mesh)")


class LoosePoints(QuadraturePoints):
    """Points (count, dim) that a user gives without a mesh. The last is repeated to fill its batch."""

    def __init__(self, points: Floats) -> None:
        x = np.ascontiguousarray(points[whole_batches(np.arange(len(points)))].T)
        super().__init__(_NoMesh(len(x)), x, lambda: np.full(x.shape[1], -1))

    def subset(self, numbers: Ints) -> QuadraturePoints:
        return LoosePoints(self.x.T[numbers])

    def located_in(self, mesh: Mesh) -> tuple[Ints, Floats]:
        if mesh.dim != self.mesh.dim:
            raise InputError(f"data on a {mesh.dim}D mesh cannot be used at points in {self.mesh.dim}D")
        _, cells, reference = locate_near(mesh, self.x.T)
        if (cells < 0).any():
            raise InputError(f"{self.describe(np.argmin(cells))} is outside the mesh that the data was given on")
        return cells, reference
