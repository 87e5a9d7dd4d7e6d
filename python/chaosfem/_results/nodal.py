"""Random values at the nodes of a mesh, which have values between the nodes too."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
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
from .basis import Basis
from .labels import as_factor
from .layers import Layers
from .values import Places, RandomValues, Values


class Summand(NamedTuple):
    """The function on a mesh whose modes at the nodes are `weights` times those of the layers."""

    mesh: Mesh
    order: int
    weights: _core.SparseMatrix
    layers: Layers
    basis: Basis


class Nodal(RandomValues):
    """One value for each node, in the mesh's numbering."""

    def __init__(self, mesh: Mesh, order: int, node_count: int, basis: Basis, label: str, size: float) -> None:
        super().__init__((node_count,), basis, label, size)
        self.mesh = mesh
        self.order = order

    @abstractmethod
    def modes_at(self, located: Located) -> Floats: ...

    @abstractmethod
    def summands(self) -> list[Summand]:
        """Functions that add up to this one."""

    @property
    def nodes(self) -> Floats:
        return self.mesh.topology.node_points(self.order)

    @property
    def places(self) -> Places:
        return Places(self.nodes)

    def at(self, points: Floats) -> Values:
        """The values at one point, or at rows of points."""
        cells, reference = locate(self.mesh, "points", points)
        modes = self.modes_at(Located(np.atleast_2d(points), cells, reference))
        if points.ndim == 1:
            return self.derived(modes[0], as_factor(self.label) + point_text(points))
        return self.derived(modes, self.label, Places(points))


class Layered(Nodal):
    """Those whose modes are stored in layers."""

    def __init__(self, mesh: Mesh, order: int, layers: Layers, basis: Basis) -> None:
        super().__init__(mesh, order, layers.nodes, basis, "u", 0)
        self.layers = layers
        self.comm = layers.comm
        self.birth = self.comm.clock

    @cached_property
    def modes(self) -> Floats:
        """All on the finest mesh. Nothing but a user's call needs them so."""
        return self.layers.expanded()

    def mean(self) -> Floats:
        return self.layers.mode(self.basis.mean_position)

    def squares(self, groups: Sequence[Ints]) -> Iterator[Floats]:
        return map(self.layers.squares, groups)

    def rows(self, numbers: Ints) -> Floats:
        return self.layers.rows(numbers)

    def times(self, factors: Floats) -> Floats:
        return self.layers.times(factors)

    def modes_at(self, located: Located) -> Floats:
        return self.layers.combined(interpolation(self.mesh, self.order, located.cells, located.reference))

    def summands(self) -> list[Summand]:
        identity = selection(np.arange(self.layers.nodes), self.layers.nodes)
        return [Summand(self.mesh, self.order, identity, self.layers, self.basis)]


def locate(mesh: Mesh, name: str, points: Floats) -> tuple[Ints, Floats]:
    """Cells and reference coordinates of one point or of rows of points, all of which must be in the mesh."""
    if points.ndim not in (1, 2) or points.shape[-1] != mesh.dim:
        raise InputError(f"{name} must have shape ({mesh.dim},) or (n, {mesh.dim}), not {points.shape}")
    rows = np.atleast_2d(points)
    _, cells, reference = locate_near(mesh, rows)
    if (cells < 0).any():
        outside = np.argmin(cells)
        number = f" (row {outside})" if points.ndim == 2 else ""
        raise InputError(f"the point {point_text(rows[outside])}{number} is outside the mesh")
    return cells, reference


def interpolation(mesh: Mesh, order: int, cells: Ints, reference: Floats) -> _core.SparseMatrix:
    """The matrix from the values at the nodes to those at these points."""
    nodes = mesh.topology.nodes(order)
    return from_rows(nodes.of_cells[cells], lagrange(mesh.kind, order).values(reference), nodes.count)
