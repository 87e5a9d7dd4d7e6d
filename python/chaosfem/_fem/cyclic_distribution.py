"""How the ranks share the modes of a result: each holds some of them, at all nodes.

A solve shares the rows of a block. A result shares the columns, so that a rank can evaluate its modes anywhere.
"""

import numpy as np

from .._base.communicator import Communicator
from .._base.types import Floats, Ints


class CyclicDistribution:
    """The mode at position k among a solution's indices belongs to rank k mod size, on every level.

    `positions` has one for each column of an array (rows, modes).
    """

    def __init__(self, comm: Communicator, positions: Ints) -> None:
        self.comm = comm
        self.positions = positions
        self.count = len(positions)
        self._holders = positions % comm.size
        self.own = self.columns_of(comm.rank)
        """The columns that this rank holds."""
        self.own_positions = positions[self.own]

    def columns_of(self, rank: int) -> Ints:
        return np.flatnonzero(self._holders == rank)

    def of_ranks(self) -> list[Ints]:
        """The columns of each rank."""
        return [self.columns_of(rank) for rank in range(self.comm.size)]

    def kept(self, modes: Floats) -> Floats:
        """This rank's columns of an array that has all."""
        return modes if self.comm.is_serial else modes.take(self.own, axis=1)

    def gathered(self, own_modes: Floats) -> Floats:
        """All columns, on every rank."""
        if self.comm.is_serial:
            return own_modes
        modes = np.zeros((len(own_modes), self.count))
        modes[:, self.own] = own_modes
        return self.comm.sum(modes)

    def at_root(self, own_modes: Floats) -> Floats:
        """All columns on the root rank, and none on the others."""
        if self.comm.is_serial:
            return own_modes
        senders = range(self.comm.size if self.comm.is_root else 0)
        incoming = {rank: np.empty((len(own_modes), len(self.columns_of(rank)))) for rank in senders}
        self.comm.exchange({0: np.ascontiguousarray(own_modes)}, incoming)
        modes = np.empty((len(own_modes), self.count if self.comm.is_root else 0))
        for rank, columns in incoming.items():
            modes[:, self.columns_of(rank)] = columns
        return modes
