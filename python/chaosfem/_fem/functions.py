"""Shape functions on the cells, numbered for the core."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _core
from .._base.communicator import SERIAL, Communicator
from .._base.types import Bools, Floats, Ints
from .._mesh.cell_types import Shapes
from .._mesh.mesh import Mesh
from .._mesh.places import PlaceRule
from .._mesh.quadrature import tabulate
from .._mesh.quadrature_points import CellRule
from .ghosts import Border, Ghosts
from .layout import Layout


class Functions:
    """Those on a rank's partition of the cells, numbered as the core meets them, with the `fixed` ones last.

    `numbers` has shape (cells of the mesh, functions on a cell). `old_of` and `new_of` lead to and from those numbers,
    and `dofs` holds the new ones, by place in the partition. `new_of` is -1 for the functions of other ranks.
    """

    sum_to_one = False
    """Whether the functions of a cell sum to one, which spares the kernels one of them."""

    def __init__(self, mesh: Mesh, shapes: Shapes, numbers: Ints, fixed: Bools, comm: Communicator = SERIAL) -> None:
        self.mesh = mesh
        self.shapes = shapes
        self.comm = comm
        self.partition = mesh.topology.partition(comm)
        self.dofs, self.new_of, self.old_of, self.free = self._renumbered(numbers, fixed)
        self.size = len(self.old_of)

    def _renumbered(self, numbers: Ints, fixed: Bools) -> tuple[Ints, Ints, Ints, int]:
        if self.comm.is_serial:
            return _core.renumber_nodes(numbers, self.partition.cells, fixed)
        own = numbers.take(self.partition.cells, axis=0)
        return _core.renumber_nodes(own, np.arange(len(own), dtype=np.int32), fixed)

    @cached_property
    def dof_map(self) -> _core.DofMap:
        return _core.DofMap(self.dofs, self.size)

    @cached_property
    def border(self) -> Border:
        rows = np.unique(self.dofs[self.partition.border])
        return Border(self.comm, rows, self.keys(rows))

    def keys(self, rows: Ints) -> Ints:
        """What all ranks call these functions."""
        return self.old_of[rows]

    @cached_property
    def _ghosts(self) -> Ghosts:
        return Ghosts(self.border, self.size)

    def total(self, integrals: Floats) -> None:
        """Add to the integrals over this rank's cells those over all others, in place."""
        if not self.comm.is_serial:
            self._ghosts.total(integrals)

    def layout(self, modes: int) -> Layout:
        return Layout(self.size, self.free, modes, self.comm)

    def basis(self, rule: CellRule) -> _core.Basis:
        """The gradients on a rule."""
        _, gradients = tabulate(self.shapes, rule.reference)
        return _core.Basis(rule.core, self.dof_map, gradients, self.sum_to_one)

    def integrals(self, rule: CellRule, density: Floats | None) -> Floats:
        """∫ density φ_i, with the density given at the points. None stands for one."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.load_vector(self.basis(rule), values, density)

    def q_point_values(self, rule: CellRule, nodal: Floats) -> Floats:
        """Of the function with these coefficients. Any beyond the last function's are left out."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.site_values(self.basis(rule), values, nodal[: self.size])

    def sums_around(self, rule: CellRule, density: Floats | None) -> Floats:
        """∫ density φ_i², whose weights are positive for every element."""
        values, _ = tabulate(self.shapes, rule.reference)
        return _core.load_vector(self.basis(rule), np.square(values), density)

    def of_cells(self, cells: Ints) -> Ints:
        """The numbers of the functions on these cells of the mesh, which the partition must hold."""
        return self.dofs[self.partition.places(cells)]

    def trace(self, rule: PlaceRule) -> tuple[Ints, Floats]:
        """The numbers (places, functions) and values (places, points, functions) of those that live on the places."""
        local, values = rule.trace(self.shapes)
        return np.take_along_axis(self.of_cells(rule.cells), local, axis=1), values
