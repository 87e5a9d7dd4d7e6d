"""The block distribution: each rank has a consecutive range of numbered items."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .communicator import SERIAL, Communicator
from .types import Bools, Ints


class Ranges:
    """Rank r has the items from `bounds[r]` up to `bounds[r + 1]`, and numbers its own from zero."""

    def __init__(self, comm: Communicator, bounds: Ints | list[int]) -> None:
        self.comm = comm
        self.bounds = np.asarray(bounds, np.int64)
        self.first = int(bounds[comm.rank])
        self.stop = int(bounds[comm.rank + 1])
        self.count = self.stop - self.first
        self.total = int(bounds[-1])

    @classmethod
    def whole(cls, total: int) -> Ranges:
        """One process has all items."""
        return cls(SERIAL, [0, total])

    @classmethod
    def even(cls, comm: Communicator, total: int, multiple: int = 1) -> Ranges:
        """Ranges of nearly equal length. Each starts at a multiple of `multiple`, or at the end."""
        groups = (total + multiple - 1) // multiple
        first_groups = groups * np.arange(comm.size + 1) // comm.size
        return cls(comm, np.minimum(first_groups * multiple, total))

    @classmethod
    def of_counts(cls, comm: Communicator, counts: Ints | list[int]) -> Ranges:
        return cls(comm, np.append(0, np.cumsum(counts)))

    @property
    def own(self) -> slice:
        return slice(self.first, self.stop)

    def of_rank(self, rank: int) -> slice:
        return slice(*self.bounds[rank : rank + 2].tolist())

    def holds(self, numbers: Ints) -> Bools:
        return np.asarray((numbers >= self.first) & (numbers < self.stop))

    def holders(self, numbers: Ints) -> Ints:
        """The rank that has each of these items."""
        return np.asarray(np.searchsorted(self.bounds, numbers, side="right") - 1)

    def gathered(self, numbers: Ints, find: Callable[[Ints], NDArray[Any]]) -> NDArray[Any]:
        """A row for each of these items, on all ranks. `find` gives the rows of own items, by their own numbers."""
        if self.comm.is_serial:
            return find(numbers)
        is_own = self.holds(numbers)
        own_rows = find(numbers[is_own] - self.first)
        rows = np.zeros((len(numbers), *own_rows.shape[1:]), own_rows.dtype)
        rows[is_own] = own_rows
        return self.comm.sum(rows)

    def picked(self, rows: NDArray[Any], numbers: Ints) -> NDArray[Any]:
        """A row for each of these items, on all ranks. `rows` has one for each own item."""
        return self.gathered(numbers, rows.__getitem__)
