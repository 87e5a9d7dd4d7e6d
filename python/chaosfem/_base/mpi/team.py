"""A team whose members are the ranks of an mpi4py communicator."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from types import FrameType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InputTypeError
from ..team import ALONE, Array, T, Team, Values
from . import departures
from .hosts import share_host
from .roll_call import RollCall, pieces


def team_of(comm: object) -> Team:
    """Each communicator has one team. Its first use is collective."""
    if comm is None:
        return ALONE
    # Whoever has a communicator has imported this.
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm):
        raise InputTypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {type(comm).__name__}")
    if comm == mpi.COMM_NULL or mpi.Is_finalized() or not mpi.Is_initialized():
        raise InputError("comm cannot be used: it is null or freed, or MPI is not running")
    if comm.Get_size() == 1:
        return ALONE
    if comm.Get_attr(_team_key()) is None:
        comm.Set_attr(_team_key(), MpiTeam(comm))
    team: Team = comm.Get_attr(_team_key())
    return team


@cache
def _team_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


class MpiTeam(Team):
    """All that an operation allocates is allocated before its roll call, so that no rank can fail halfway."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._mpi = MPI
        departures.close_dropped()
        # Our messages cannot meet the user's on a copy of the communicator.
        self._comm = comm.Dup()
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()
        self._roll_call = RollCall(self._comm)
        self._interrupts = _Interrupts()
        departures.watch(self, self._roll_call)
        self._roll_call.is_crowded = share_host(self) < 1

    @property
    def clock(self) -> int:
        return self._roll_call.count

    def sum(self, values: Values) -> Values:
        if isinstance(values, np.ndarray):
            return self._reduced(values, "SUM")
        with self._interrupts:
            return self._roll_call.attend("sum", values)

    def max(self, values: Values) -> Values:
        if isinstance(values, np.ndarray):
            return self._reduced(values, "MAX")
        return float(self._reduced(np.array([values], float), "MAX")[0])

    def each(self, value: T) -> list[T]:
        with self._interrupts:
            self._roll_call.attend("each")
            return self._roll_call.each(value)

    def joined(self, rows: Array) -> Array:
        counts = np.zeros(self.size, np.int64)
        counts[self.rank] = len(rows)
        counts = self.sum(counts)
        own = np.ascontiguousarray(rows)
        result: Any = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        row_size = int(np.prod(rows.shape[1:]))
        with self._interrupts:
            self._roll_call.attend(f"join {rows.dtype} {rows.shape[1:]}")
            self._roll_call.gather(own, result, row_size * counts)
        return result  # type: ignore[no-any-return]

    def exchange(self, outgoing: Mapping[int, NDArray[Any]], incoming: Mapping[int, NDArray[Any]]) -> None:
        if self.rank in incoming:
            np.copyto(incoming[self.rank], outgoing[self.rank])
        arriving, leaving = self._messages(incoming), self._messages(outgoing)
        with self._interrupts:
            self._roll_call.attend("exchange")
            requests = [self._comm.Irecv(piece, rank) for rank, piece in arriving]
            requests += [self._comm.Isend(piece, rank) for rank, piece in leaving]
            self._roll_call.wait_for(*requests)

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        # The first roll call keeps a failure from before the context out of the hands of whoever catches within it.
        with self._interrupts.watching():
            with self._interrupts:
                self._roll_call.attend("enter")
            try:
                yield
                with self._interrupts:
                    self._roll_call.attend("exit")
            except BaseException as error:
                with self._interrupts.holding():
                    self._roll_call.fail(error)

    def _reduced(self, values: NDArray[Any], operation: str) -> NDArray[Any]:
        own = np.ascontiguousarray(values)
        result = np.empty_like(own)
        with self._interrupts:
            self._roll_call.attend(f"{operation} {own.dtype} {own.shape}")
            for given, reduced in zip(pieces(own), pieces(result), strict=True):
                self._roll_call.wait_for(self._comm.Iallreduce(given, reduced, getattr(self._mpi, operation)))
        return result

    def _messages(self, arrays: Mapping[int, NDArray[Any]]) -> list[tuple[int, NDArray[Any]]]:
        """Each with the other rank. MPI delivers the messages between two ranks in order."""
        return [(rank, piece) for rank, array in arrays.items() if rank != self.rank for piece in pieces(array)]

    def __reduce__(self) -> NoReturn:
        raise InputTypeError("a solution that ranks share cannot be pickled or copied: use its `save`, and `load`")


class _Interrupts:
    """Ctrl-C must not part a roll call from its messages. As a context, this puts it off until the next operation."""

    def __init__(self) -> None:
        self._is_held = False
        self._is_pending = False

    def __enter__(self) -> None:
        self.raise_pending()
        self._is_held = True

    def __exit__(self, *_: object) -> None:
        self._is_held = False

    @contextmanager
    def holding(self) -> Iterator[None]:
        """The same, but an earlier interrupt keeps waiting."""
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False

    def raise_pending(self) -> None:
        if self._is_pending:
            self._is_pending = False
            raise KeyboardInterrupt

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Stand in for Python's own handler, if that is the one in use."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        except KeyboardInterrupt:
            self._is_pending = False
            raise
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self.raise_pending()

    def _handle(self, _number: int, _frame: FrameType | None) -> None:
        if not self._is_held:
            raise KeyboardInterrupt
        self._is_pending = True
