"""Batches on several threads and ranks. Each batch is solved by one thread, and results come back in their order."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import TypeVar

from .. import _core
from .._base.communicator import SERIAL, Communicator
from .._base.memory import machine_memory, require_memory
from .._base.runtime import running

T = TypeVar("T")

_QUEUED_PER_THREAD = 3
"""More batches in hand keep the threads busy while results are stored, and hold more of those results."""

_WORK_SHARE = 0.5
"""Of the machine's memory. Fewer threads are used if their batches would take more."""


@contextmanager
def in_order(
    work: Callable[[int], T], numbers: range, bytes_per_batch: int, comm: Communicator = SERIAL
) -> Iterator[Iterator[T]]:
    """Gives every rank work(number) for each number in turn. Whatever has not been taken at the end is dropped."""
    require_memory(bytes_per_batch, "solving eight draws at once on this mesh")
    affordable = int(_WORK_SHARE * machine_memory() // max(bytes_per_batch, 1))
    own_numbers = numbers[comm.rank :: comm.size]
    threads = max(min(_core.thread_count(), affordable, len(own_numbers)), 1)

    def alone(number: int) -> T:
        was_repeating = _core.set_repeating(True)
        try:
            with running(threads=1):
                return work(number)
        finally:
            _core.set_repeating(was_repeating)

    if threads == 1:
        yield _of_all_ranks(map(alone, own_numbers), comm)
        return
    with _pool(alone, threads) as submit:
        yield _of_all_ranks(_looking_ahead(submit, own_numbers, _QUEUED_PER_THREAD * threads), comm)


@contextmanager
def _pool(work: Callable[[int], T], threads: int) -> Iterator[Callable[[int], Future[T]]]:
    """Unlike an executor's, these threads stay within one call of the core, which then reuses their large buffers."""
    tasks: SimpleQueue[tuple[int, Future[T]] | None] = SimpleQueue()
    is_over = threading.Event()

    def serve() -> None:
        with running():
            while (task := tasks.get()) and not is_over.is_set():
                number, future = task
                try:
                    future.set_result(work(number))
                except BaseException as error:
                    future.set_exception(error)

    def submit(number: int) -> Future[T]:
        future: Future[T] = Future()
        tasks.put((number, future))
        return future

    started = []
    try:
        for _ in range(threads):
            thread = threading.Thread(target=serve, name="chaosfem sampler", daemon=True)
            thread.start()
            started.append(thread)
        yield submit
    finally:
        is_over.set()
        for _ in range(threads):
            tasks.put(None)
        for thread in started:
            thread.join()


def _looking_ahead(submit: Callable[[int], Future[T]], numbers: Iterable[int], count: int) -> Iterator[T]:
    pending: deque[Future[T]] = deque()
    for number in numbers:
        pending.append(submit(number))
        if len(pending) > count:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _of_all_ranks(own: Iterator[T], comm: Communicator) -> Iterator[T]:
    while any(results := comm.each(list(itertools.islice(own, 1)))):
        yield from itertools.chain.from_iterable(results)
