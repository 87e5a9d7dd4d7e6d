"""The cells that one rank works on."""

from functools import cached_property

import numpy as np

from .. import _core
from .._base.arrays import unique
from .._base.communicator import Communicator
from .._base.ranges import Ranges
from .._base.types import Bools, Floats, Ints


class Partition:
    """A range of whole batches in the core's order, which follows a space-filling curve. One process has all cells.

    A cell's *local number* counts within the partition. `order` lists the mesh's cells in the core's order, and
    `position` is its inverse.
    """

    def __init__(self, comm: Communicator, points: Floats, cells: Ints, order: Ints, position: Ints) -> None:
        self.comm = comm
        self.ranges = Ranges.even(comm, len(cells), _core.BATCH_SIZE)
        self.count = self.ranges.count
        self.cells = order[self.ranges.own]
        """The mesh's number for each local one."""
        self._points = points
        self._corners = cells
        self._position = position

    @cached_property
    def core_cells(self) -> _core.Cells:
        return _core.Cells(self._points, self._corners.take(self.cells, axis=0))

    def holds(self, cells: Ints) -> Bools:
        return self.ranges.holds(self._position[cells])

    def holders(self, cells: Ints) -> Ints:
        """The rank that has each of these cells of the mesh."""
        return self.ranges.holders(self._position[cells])

    def local_numbers(self, cells: Ints) -> Ints:
        """Of cells of the mesh that the partition holds."""
        return np.asarray(self._position[cells] - self.ranges.first)

    @cached_property
    def border(self) -> Ints:
        """The local numbers of the cells that touch those of another rank."""
        corners = self._corners.take(self.cells, axis=0)
        is_used = np.zeros(len(self._points), np.int32)
        is_used[corners] = 1
        is_shared = self.comm.sum(is_used) > 1
        shared_corners = np.flatnonzero(is_shared[corners.ravel()])
        return unique(shared_corners // corners.shape[1])
