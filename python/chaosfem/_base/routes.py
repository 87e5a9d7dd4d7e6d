"""Moves the entries of distributed arrays between ranks: ghost rows, and transposes from rows to columns."""

from collections.abc import Callable, Sequence

import numpy as np

from .. import _core
from .arrays import unique
from .communicator import Communicator
from .ranges import Ranges
from .types import Floats, Ints


class Route:
    """The messages that bring this rank some rows of other ranks. It is set up once for many uses.

    Row i is known by `keys[i]`, and lies on rank `holders[i]`. There, `find_rows` turns keys into local row numbers.
    """

    def __init__(self, comm: Communicator, holders: Ints, keys: Ints, find_rows: Callable[[Ints], Ints]) -> None:
        self._comm = comm
        self._order = np.argsort(holders, kind="stable")
        by_holder = Ranges.of_counts(comm, np.bincount(holders, minlength=comm.size))
        self._sources = {rank: by_holder.of_rank(rank) for rank in unique(holders).tolist()}

        # Each rank tells the holders how many rows it needs, and then their keys.
        counts = {rank: span.stop - span.start for rank, span in self._sources.items()}
        asked = {
            rank: np.empty(theirs[comm.rank], np.int64)
            for rank, theirs in enumerate(comm.each(counts))
            if comm.rank in theirs
        }
        sorted_keys = keys[self._order].astype(np.int64)
        comm.exchange({rank: sorted_keys[span] for rank, span in self._sources.items()}, asked)
        self._targets = {rank: find_rows(wanted) for rank, wanted in asked.items()}

    def fetch(self, own: Floats) -> Floats:
        """The needed rows, in the order of the keys."""
        arrived = np.empty((len(self._order), *own.shape[1:]))
        outgoing = {rank: own.take(rows, axis=0) for rank, rows in self._targets.items()}
        self._comm.exchange(outgoing, {rank: arrived[span] for rank, span in self._sources.items()})
        rows = np.empty_like(arrived)
        rows[self._order] = arrived
        return rows

    def add_back(self, rows: Floats, own: Floats) -> None:
        """The transpose of `fetch`: each holder adds these rows to its own. The keys must be distinct."""
        leaving = rows.take(self._order, axis=0)
        incoming = {rank: np.empty((len(targets), *own.shape[1:])) for rank, targets in self._targets.items()}
        self._comm.exchange({rank: leaving[span] for rank, span in self._sources.items()}, incoming)
        for rank, targets in self._targets.items():
            own[targets] += incoming[rank]


def rows_to_columns(array: Floats, ranges: Ranges, columns: Sequence[Ints], rows: Ints | None = None) -> Floats:
    """Redistribute an array from rows to columns. Rank r gets all rows of the columns `columns[r]`.

    Each rank contributes `array[rows]`, or the whole array, as its range of the rows.
    """
    comm = ranges.comm
    given = slice(None) if rows is None else rows
    own_columns = _core.empty(ranges.total, len(columns[comm.rank]))
    outgoing = {rank: _core.empty(ranges.count, len(columns[rank])) for rank in comm.others}
    for rank, target in {**outgoing, comm.rank: own_columns[ranges.own]}.items():
        target[:] = array[:, _span(columns[rank])][given]
    comm.exchange(outgoing, {rank: own_columns[ranges.of_rank(rank)] for rank in comm.others})
    return own_columns


def columns_to_rows(pieces: Sequence[Floats], comm: Communicator, columns: Sequence[Ints], array: Floats) -> None:
    """Redistribute from columns to rows, into `array`. `pieces[r]` has this rank's columns on the rows of rank r."""
    incoming = {rank: _core.empty(len(array), len(columns[rank])) for rank in comm.others}
    comm.exchange({rank: pieces[rank] for rank in comm.others}, incoming)
    array[:, _span(columns[comm.rank])] = pieces[comm.rank]
    for rank in comm.others:
        array[:, _span(columns[rank])] = incoming.pop(rank)


def _span(numbers: Ints) -> slice | Ints:
    """Evenly spaced numbers as a slice, which NumPy copies several times faster."""
    steps = np.diff(numbers)
    if not len(steps) or (steps != steps[0]).any() or steps[0] <= 0:
        return numbers
    return slice(int(numbers[0]), int(numbers[-1]) + 1, int(steps[0]))
