"""How ranks make sure, before each message, that all of them are well and at the same point.

A rank that has failed cannot send what the others wait for. So every operation begins with a *roll call*, one small
sum over all ranks. A failed rank answers the next one with its failure, and all then raise the same exception.
A rank that ends its program, or drops the communicator, answers the next one in advance, so that none waits for it.
"""

from __future__ import annotations

import atexit
import pickle
import time
import weakref
import zlib
from functools import cache
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import Error, RankError
from ..types import Floats, Ints

T = TypeVar("T")

_TOPICS = 2**14
"""The number of codes for topics. It is so small that the sums of their squares are exact."""
_SPIN_SECONDS = 0.02
"""How long a waiting rank polls without a pause, if it has a processor to itself."""
_NAP_SECONDS = 2e-5
_MESSAGE_BYTES = 2**30
"""Longer arrays travel in pieces. MPI 3, and so Open MPI, counts in 32 bits."""

# The entries of a rank's answer.
_FAILED = 0  # one if it has an exception
_TOLD = 1  # one if all ranks have been told of that exception
_LEFT = 2  # one if it will answer no more
_TOPIC = 3  # the code of the operation that it is about to do
_TOPIC_SQUARE = 4
_NUMBER = 5  # a number to sum, which saves the sum of a scalar a second message

_open: list[RollCall] = []
_dropped: list[RollCall] = []
"""The open ones whose owner has been collected."""


def pieces(array: NDArray[Any]) -> list[NDArray[Any]]:
    """Flat views of a C-contiguous array, each short enough for one message. An empty array has none."""
    entries = np.frombuffer(array, array.dtype)
    step = _MESSAGE_BYTES // array.itemsize
    return [entries[start : start + step] for start in range(0, array.size, step)]


class RollCall:
    """The roll calls on a communicator. It is freed once the `owner` is gone on all ranks, or MPI ends."""

    def __init__(self, comm: Any, owner: object) -> None:
        self._comm = comm
        self._size = int(comm.Get_size())
        self._has_raised = False
        """Whether the last roll call raised an exception, which every rank then has."""
        self._last_told: tuple[int, int] | None = None
        """The id of the last exception that all ranks were told of, and the `count` at that time."""
        self._end: str | None = None
        """Why there can be no more roll calls."""
        self._farewell: tuple[Any, Floats, Floats] | None = None
        self.count = 0
        """The number of roll calls so far. It is the same on all ranks."""
        self.is_crowded = True
        """Whether ranks may have to share a processor."""

        _close_all_at_exit()
        _open.append(self)
        # The garbage collector may run at any moment, so it must not call MPI itself.
        weakref.finalize(owner, _dropped.append, self).atexit = False

    def wait_for(self, *requests: Any) -> None:
        """MPI's own wait would spin for ever, and starve the ranks that it waits for if they share its processor."""
        from mpi4py.MPI import Request

        end_of_spin = time.monotonic() + (_NAP_SECONDS if self.is_crowded else _SPIN_SECONDS)
        while not Request.Testall(requests):
            if time.monotonic() > end_of_spin:
                time.sleep(_NAP_SECONDS)

    def attend(self, topic: str, number: float = 0.0) -> float:
        """Returns the sum of the numbers, if all ranks are well and name the same topic."""
        code = zlib.crc32(topic.encode()) % _TOPICS
        answers = self._answers({_TOPIC: code, _TOPIC_SQUARE: code**2, _NUMBER: number})
        if answers is None:
            raise RankError(self._end)
        # n Σ c² = (Σ c)² holds only if all n codes c are equal.
        topics_differ = self._size * int(answers[_TOPIC_SQUARE]) != int(answers[_TOPIC]) ** 2
        self._has_raised = answers[_FAILED] > 0 or topics_differ
        if answers[_FAILED]:
            raise self._first_failure(None)
        if topics_differ:
            raise RankError(
                "the ranks are not making the same calls. Each must call the same functions and methods of a "
                "solution, in the same order and with the same arguments, also in a callback"
            )
        return answers[_NUMBER]

    def fail(self, error: BaseException) -> NoReturn:
        """Leave a context with the exception of the lowest rank that has one."""
        if not self._has_raised:
            # If every rank comes from an inner context with this exception, it need not be sent again.
            is_told = self._last_told == (id(error), self.count)
            answers = self._answers({_FAILED: 1, _TOLD: is_told})
            if answers is not None and answers[_TOLD] < self._size:
                error = self._first_failure(error)
        self._has_raised = False
        self._last_told = id(error), self.count
        raise error

    def leave(self) -> None:
        """Answer the next roll call, whenever it comes, and so make it the last. This does not wait."""
        if self._end is None:
            self._end = "MPI has been finalized. Use a solution that ranks share before that, or save and load it"
            self._farewell = self._begin({_LEFT: 1})

    def close(self, waits: bool) -> bool:
        """After `leave`, free the communicator if the last roll call is over. Returns whether it is."""
        if self._farewell is not None:
            request = self._farewell[0]
            if waits:
                self.wait_for(request)
            elif not request.Test():
                return False
        self._comm.Free()
        return True

    def each(self, value: T) -> list[T]:
        """The values of all ranks. Call it only after a roll call."""
        data = np.frombuffer(pickle.dumps(value), np.uint8)
        lengths = np.empty(self._size, np.int64)
        self.wait_for(self._comm.Iallgather(np.array([len(data)], np.int64), lengths))
        joined = np.empty(lengths.sum(), np.uint8)
        self.gather(data, joined, lengths)
        return [pickle.loads(piece.data) for piece in np.split(joined, np.cumsum(lengths)[:-1])]

    def gather(self, own: NDArray[Any], joined: NDArray[Any], sizes: Ints) -> None:
        """Fill `joined` with the entries of all ranks in turn, `sizes[r]` from rank r. Call it after a roll call."""
        bounds = np.append(0, np.cumsum(sizes))
        rank = self._comm.Get_rank()
        unsent = own.ravel()
        start = 0
        for piece in pieces(joined):
            # Each rank sends what it has of this piece.
            counts = np.diff(np.clip(bounds, start, start + piece.size)).tolist()
            self.wait_for(self._comm.Iallgatherv(unsent[: counts[rank]], [piece, counts]))
            unsent = unsent[counts[rank] :]
            start += piece.size

    def _begin(self, entries: dict[int, float]) -> tuple[Any, Floats, Floats]:
        """Start a roll call. Returns MPI's request, with the two arrays that must outlive it."""
        answer = np.array([entries.get(place, 0) for place in range(_NUMBER + 1)], float)
        sums = np.empty_like(answer)
        return self._comm.Iallreduce(answer, sums), answer, sums

    def _answers(self, own: dict[int, float]) -> list[float] | None:
        """The sums of all ranks' answers, or None once a rank has left."""
        if self._end is not None:
            return None
        request, _answer, sums = self._begin(own)
        self.wait_for(request)
        self.count += 1
        if sums[_LEFT]:
            self._end = "another rank has ended its program, or dropped this solution. All ranks must make this call"
            return None
        return list(sums.tolist())

    def _first_failure(self, own: BaseException | None) -> BaseException:
        """The exception of the lowest rank that has one. A rank keeps its own if that is alike, for its traceback."""
        reports = self.each(None if own is None else _packed(own))
        rank, report = next((rank, report) for rank, report in enumerate(reports) if report)
        if own is not None and report == reports[self._comm.Get_rank()]:
            return own
        error = _unpacked(*report)
        error.add_note(f"This was raised on rank {rank}.")
        return error


def close_dropped() -> None:
    """Free the communicators that all ranks have dropped, since MPI has only some thousand."""
    for roll_call in list(_dropped):
        roll_call.leave()
        if roll_call.close(waits=False):
            _dropped.remove(roll_call)
            _open.remove(roll_call)


def _close_all(*_: object) -> None:
    # All are left before any is waited for, since other ranks may be waiting in any of them.
    for roll_call in _open:
        roll_call.leave()
    while _open:
        _open.pop().close(waits=True)
    _dropped.clear()


@cache
def _close_all_at_exit() -> None:
    from mpi4py import MPI

    # `MPI.Finalize` begins by deleting the attributes of COMM_SELF.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_close_all), True)
    atexit.register(_close_all)

    # When a rank fails, `python -m mpi4py` calls this hook and aborts the job, but only after the exit handlers.
    # Ours must not wait for the other ranks then.
    set_abort_status = getattr(MPI, "_set_abort_status", None)
    if set_abort_status is not None:

        def abort_without_waiting(status: int) -> None:
            atexit.unregister(_close_all)
            set_abort_status(status)

        vars(MPI)["_set_abort_status"] = abort_without_waiting


def _packed(error: BaseException) -> tuple[list[bytes], str]:
    """The pickles of what may stand for an exception, the best first, and its text."""
    candidates = [(type(error), error.args), *((kind, (str(error),)) for kind in type(error).__mro__[:-1])]
    if isinstance(error, OSError):
        candidates.insert(0, error.__reduce__()[:2])  # type: ignore[arg-type]
    pickles = []
    for candidate in candidates:
        try:
            pickles.append(pickle.dumps(candidate))
        except Exception:
            continue
    return pickles, f"{type(error).__name__}: {error}"


def _unpacked(pickles: list[bytes], text: str) -> BaseException:
    """A user's own exception may have a class that cannot be rebuilt here. Then one of its bases stands in."""
    for data in pickles:
        try:
            kind, arguments = pickle.loads(data)
            return kind(*arguments)  # type: ignore[no-any-return]
        except Exception:
            continue
    return Error(text)
