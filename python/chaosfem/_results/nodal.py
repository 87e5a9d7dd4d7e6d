"""Random values at the nodes of a mesh, which have values between the nodes too."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.checks import point_text
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._fem.matrices import from_rows, selection
from .._mesh.cell_types import lagrange
from .._mesh.location import Located, locate_near
from .._mesh.mesh import Mesh
from .basis import ChaosBasis
from .labels import as_factor
from .layers import Layers
from .misses import Draws, Misses, spread
from .values import Places, RandomValues, Uncertain, Values


class Summand(NamedTuple):
    """The function on a mesh whose modes at the nodes are `weights` times those of the layers."""

    mesh: Mesh
    order: int
    weights: _core.SparseMatrix
    layers: Layers
    basis: ChaosBasis
    errors: Mapping[Draws, Layers]
    """What the layers miss of true solves."""


_INSIDE = 1e-6
"""Of the way from a node to its cell's centre."""


class OnMesh(Uncertain):
    """One value for each node, in the mesh's numbering."""

    mesh: Mesh
    order: int

    @abstractmethod
    def modes_at(self, located: Located) -> Floats: ...

    @abstractmethod
    def located_values(self, located: Located, shape: tuple[int, ...], label: str, places: Places | None) -> Uncertain:
        """The values at the points, in this shape."""

    @property
    def nodes(self) -> Floats:
        return self.mesh.topology.node_points(self.order)

    def at(self, points: Floats, allows_outside: bool = False) -> Uncertain:
        """The values at one point, or at rows of points."""
        located = Located(np.atleast_2d(points), *locate(self.mesh, "points", points, allows_outside))
        places = Places(points) if points.ndim == 2 else None
        values = self.located_values(located, points.shape[:-1], label_at(self.label, points), places)
        values.sites = points
        return values


class Nodal(RandomValues, OnMesh):
    """An expansion on a mesh."""

    def __init__(self, mesh: Mesh, order: int, node_count: int, basis: ChaosBasis, label: str, size: float) -> None:
        super().__init__((node_count,), basis, label, size)
        self.mesh = mesh
        self.order = order

    @abstractmethod
    def summands(self) -> list[Summand]:
        """Functions that add up to this one."""

    @property
    def places(self) -> Places:
        return Places(self.nodes)

    def located_values(self, located: Located, shape: tuple[int, ...], label: str, places: Places | None) -> Values:
        is_inside = located.cells >= 0
        inside = Located._make(part[is_inside] for part in located)
        modes = spread(self.modes_at(inside), is_inside, np.nan).reshape(*shape, self.columns)
        return self.derived(modes, label, places, self.misses_at(inside).spread(is_inside).at(located.points))

    @abstractmethod
    def misses_at(self, located: Located) -> Misses: ...


class Layered(Nodal):
    """Those whose modes are stored in layers."""

    def __init__(
        self, mesh: Mesh, order: int, layers: Layers, basis: ChaosBasis, errors: Mapping[Draws, Layers]
    ) -> None:
        super().__init__(mesh, order, layers.nodes, basis, "u", 0)
        self.layers = layers
        self.errors = errors
        self.comm = layers.comm
        self.birth = self.comm.clock

    @cached_property
    def modes(self) -> Floats:
        """All on the finest mesh. Nothing but a user's call needs them so."""
        return self.layers.expanded()

    def mean(self) -> Floats:
        return self.layers.mode(self.basis.mean_position)

    def variance(self) -> Floats:
        return self._variance.copy()

    @cached_property
    def _variance(self) -> Floats:
        """The check of a run needs it, and so does nearly every user."""
        return np.asarray(super().variance())

    def squares(self, groups: Sequence[Ints]) -> Iterator[Floats]:
        return map(self.layers.squares, groups)

    def rows(self, numbers: Ints) -> Floats:
        return self.layers.rows(numbers)

    def times(self, factors: Floats) -> Floats:
        return self.layers.times(factors)

    def modes_at(self, located: Located) -> Floats:
        return self.layers.combined(interpolation(self.mesh, self.order, located.cells, located.reference))

    def misses(self, numbers: Ints) -> Misses:
        return combined_misses(self.errors, selection(numbers, self.layers.nodes)).at(self.nodes[numbers])

    def misses_at(self, located: Located) -> Misses:
        return combined_misses(self.errors, interpolation(self.mesh, self.order, located.cells, located.reference))

    def summands(self) -> list[Summand]:
        identity = selection(np.arange(self.layers.nodes), self.layers.nodes)
        return [Summand(self.mesh, self.order, identity, self.layers, self.basis, self.errors)]


def combined_misses(errors: Mapping[Draws, Layers], weights: _core.SparseMatrix) -> Misses:
    """Of `weights` times the nodal values that have these errors."""
    return Misses({draws: layers.combined(weights) for draws, layers in errors.items()})


def label_at(label: str, points: Floats) -> str:
    return as_factor(label) + point_text(points) if points.ndim == 1 else label


def locate(mesh: Mesh, name: str, points: Floats, allows_outside: bool = False) -> tuple[Ints, Floats]:
    """Cells and reference coordinates of one point or of rows of points.

    Where a point may be outside the mesh, its cell is -1. Its coordinates are NaN, and so is all that is interpolated.
    """
    if points.ndim not in (1, 2) or points.shape[-1] != mesh.dim:
        raise InputError(f"{name} must have shape ({mesh.dim},) or (n, {mesh.dim}), not {points.shape}")
    rows = np.atleast_2d(points)
    _, cells, reference = locate_near(mesh, rows)
    if allows_outside:
        reference[cells < 0] = np.nan
    elif (cells < 0).any():
        outside = np.argmin(cells)
        number = f" (row {outside})" if points.ndim == 2 else ""
        raise InputError(f"the point {point_text(rows[outside])}{number} is outside the mesh")
    return cells, reference


def interpolation(mesh: Mesh, order: int, cells: Ints, reference: Floats) -> _core.SparseMatrix:
    """The matrix from the values at the nodes to those at these points."""
    nodes = mesh.topology.nodes(order)
    return from_rows(nodes.of_cells[cells], lagrange(mesh.kind, order).values(reference), nodes.count)


def between_nodes(mesh: Mesh, order: int, like: OnMesh) -> _core.SparseMatrix | None:
    """From the nodes of a mesh to those of `like`. None if they are the same."""
    if order == like.order and _have_same_cells(mesh, like.mesh):
        return None
    if mesh.dim != like.mesh.dim:
        raise InputError("a solution in 2D and one in 3D have no points in common")
    nodes = like.nodes
    # Points in no cell have no values, and may lie anywhere.
    is_used = np.zeros(len(nodes), bool)
    is_used[like.mesh.topology.nodes(like.order).of_cells] = True
    cells, reference = mesh.topology.locate(nodes, _holders(mesh, like))
    if (is_used & (cells < 0)).any():
        raise InputError("the meshes of the two solutions cover different domains: combine their values `at` points")
    reference[~is_used] = 0
    to_nodes = interpolation(mesh, order, cells, reference)
    return selection(np.where(is_used, np.arange(len(nodes)), -1), len(nodes)) @ to_nodes


def _holders(mesh: Mesh, like: OnMesh) -> Ints:
    """For each node of `like`, a cell of `mesh` on its own side of any slit."""
    topology = like.mesh.topology
    inner = np.zeros((*like.shape, mesh.dim))
    inner[topology.nodes(like.order).of_cells] = topology.centres(like.mesh.cells)[:, None]
    return mesh.topology.locate(like.nodes + _INSIDE * (inner - like.nodes))[0]


def _have_same_cells(first: Mesh, second: Mesh) -> bool:
    return first is second or (
        np.array_equal(first.points, second.points) and np.array_equal(first.cells, second.cells)
    )
