"""Our operations on an mpi4py communicator."""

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

from ..communicator import SERIAL, Array, Communicator, T, Values
from ..errors import InputError, InputTypeError
from .hosts import share_host
from .roll_call import RollCall, close_dropped, pieces


def communicator_of(comm: object) -> Communicator:
    """Each of mpi4py's has one of ours. Its first use is collective."""
    if comm is None:
        return SERIAL
    # Whoever has a communicator has imported this.
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm):
        raise InputTypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {type(comm).__name__}")
    if comm == mpi.COMM_NULL or mpi.Is_finalized() or not mpi.Is_initialized():
        raise InputError("comm cannot be used: it is null or freed, or MPI is not running")
    if comm.Get_size() == 1:
        return SERIAL
    if comm.Get_attr(_comm_key()) is None:
        comm.Set_attr(_comm_key(), MpiCommunicator(comm))
    communicator: Communicator = comm.Get_attr(_comm_key())
    return communicator


@cache
def _comm_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


class MpiCommunicator(Communicator):
    """Each operation allocates its arrays before its roll call, so that no rank can fail halfway through it."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._mpi = MPI
        close_dropped()
        # Our messages cannot meet the user's on a copy of the communicator.
        self._comm = comm.Dup()
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()
        self._roll_call = RollCall(self._comm, owner=self)
        self._interrupts = _Interrupts()
        self._roll_call.is_crowded = share_host(self) < 1

    @property
    def clock(self) -> int:
        return self._roll_call.count

    def sum(self, values: Values) -> Values:
        if isinstance(values, np.ndarray):
            return self._reduced(values, "SUM")
        return self._attend("sum", values)

    def max(self, values: Values) -> Values:
        if isinstance(values, np.ndarray):
            return self._reduced(values, "MAX")
        return float(self._reduced(np.array([values], float), "MAX")[0])

    def each(self, value: T) -> list[T]:
        with self._operation("each"):
            return self._roll_call.each(value)

    def joined(self, rows: Array) -> Array:
        counts = np.zeros(self.size, np.int64)
        counts[self.rank] = len(rows)
        counts = self.sum(counts)
        own = np.ascontiguousarray(rows)
        result: Any = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        row_size = int(np.prod(rows.shape[1:]))
        with self._operation(f"join {rows.dtype} {rows.shape[1:]}"):
            self._roll_call.gather(own, result, row_size * counts)
        return result  # type: ignore[no-any-return]

    def exchange(self, outgoing: Mapping[int, NDArray[Any]], incoming: Mapping[int, NDArray[Any]]) -> None:
        if self.rank in incoming:
            np.copyto(incoming[self.rank], outgoing[self.rank])
        arriving, leaving = self._messages(incoming), self._messages(outgoing)
        with self._operation("exchange"):
            requests = [self._comm.Irecv(piece, rank) for rank, piece in arriving]
            requests += [self._comm.Isend(piece, rank) for rank, piece in leaving]
            self._roll_call.wait_for(*requests)

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        with self._interrupts.watching():
            # An earlier failure of another rank is raised here, before code in the context could catch it.
            self._attend("enter")
            try:
                yield
                self._attend("exit")
            except BaseException as error:
                with self._interrupts.postponed():
                    self._roll_call.fail(error)

    @contextmanager
    def _operation(self, topic: str, number: float = 0.0) -> Iterator[float]:
        """A roll call, and then the messages in the context. Yields the sum of the ranks' numbers."""
        self._interrupts.raise_pending()
        with self._interrupts.postponed():
            yield self._roll_call.attend(topic, number)

    def _attend(self, topic: str, number: float = 0.0) -> float:
        """A roll call without further messages."""
        with self._operation(topic, number) as total:
            return total

    def _reduced(self, values: NDArray[Any], operation: str) -> NDArray[Any]:
        own = np.ascontiguousarray(values)
        result = np.empty_like(own)
        with self._operation(f"{operation} {own.dtype} {own.shape}"):
            for given, reduced in zip(pieces(own), pieces(result), strict=True):
                self._roll_call.wait_for(self._comm.Iallreduce(given, reduced, getattr(self._mpi, operation)))
        return result

    def _messages(self, arrays: Mapping[int, NDArray[Any]]) -> list[tuple[int, NDArray[Any]]]:
        """The pieces to send or receive, each with the other rank. MPI keeps their order."""
        return [(rank, piece) for rank, array in arrays.items() if rank != self.rank for piece in pieces(array)]

    def __reduce__(self) -> NoReturn:
        raise InputTypeError("a solution that ranks share cannot be pickled or copied: use its `save`, and `load`")


class _Interrupts:
    """Ctrl-C must not come between a roll call and its messages, or the other ranks would wait for them."""

    def __init__(self) -> None:
        self._is_held = False
        self._is_pending = False

    @contextmanager
    def postponed(self) -> Iterator[None]:
        """An interrupt within this context waits for `raise_pending`."""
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
        """Handle Ctrl-C within this context, unless the user has installed a handler."""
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
