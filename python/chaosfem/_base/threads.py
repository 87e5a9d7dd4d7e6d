"""The core's threads: how long they wait for work, and how many a call gets that does not ask for a number.

This module loads the core, so the package imports it first.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager

from .control_groups import processor_quotas
from .errors import warn

MOST_THREADS = 1024
_ADDRESSES_PER_THREAD = 300_000_000
"""A thread maps some 72 MB for its stack and its heap. Under `ulimit -v`, threads get a quarter of the limit."""
_SHORT_WAITS = {"GOMP_SPINCOUNT": "3000", "KMP_BLOCKTIME": "1"}
"""Long enough to bridge the gap between two loops of a solve: GNU's count of spins, and LLVM's milliseconds.

LLVM 14 and 16 accept only a whole number, without a unit.
"""

_IS_COUNT_CHOSEN = "OMP_NUM_THREADS" in os.environ
_limits: dict[str, int] = {}
"""The limits on the default number of threads, by their cause."""


@contextmanager
def _short_waits() -> Iterator[None]:
    """OpenMP's idle threads spin for long, and on a busy machine take the processors of those that they wait for.

    An OpenMP library reads its settings once, and only from the environment. The user's own settings hold.
    """
    has_policy = "OMP_WAIT_POLICY" in os.environ
    ours = {} if has_policy else {name: value for name, value in _SHORT_WAITS.items() if name not in os.environ}
    os.environ.update(ours)
    try:
        yield
    finally:
        for name in ours:
            del os.environ[name]


with _short_waits():
    from .. import _core

    # GNU's library has read the settings as it loaded. LLVM's reads them on the first call.
    _core.thread_count()


def usable_processors() -> frozenset[int]:
    """Those on which the core's threads may run. Under OMP_PROC_BIND, the calling thread has only the first place."""
    return frozenset(_core.bound_processors()) or affinity()


def affinity(process: int = 0) -> frozenset[int]:
    """The processors on which a process's first thread may run. Zero means the calling thread."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(process))
    return frozenset(range(os.cpu_count() or 1))


def share_processors(threads: int) -> None:
    """Use at most so many threads, since other ranks on the host need the rest."""
    _limit("neighbours", threads)


def fit_address_limit(addresses: int) -> None:
    """Use no more threads than fit in so many bytes of address space. Zero means no limit."""
    _limit("addresses", addresses // _ADDRESSES_PER_THREAD if addresses else MOST_THREADS)


def _limit(cause: str, threads: int) -> None:
    """OMP_NUM_THREADS overrides all of these limits."""
    _limits[cause] = threads
    _core.limit_default_threads(MOST_THREADS if _IS_COUNT_CHOSEN else min(_limits.values()))


def _warn_of_open_mpi_binding() -> None:
    """Unless told otherwise, Open MPI binds each rank to a core or a socket, however many that leaves idle."""
    ranks = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", "")
    if not ranks.isdecimal() or not _core.has_openmp():
        return
    # The parent is the launcher, which may use all of the job's processors on this host.
    wanted = min(len(affinity(os.getppid())) // int(ranks), *_limits.values())
    chosen = os.environ.get("OMP_NUM_THREADS", "")
    if chosen.isdecimal():
        wanted = min(wanted, int(chosen))
    own = len(usable_processors())
    if own < wanted:
        warn(
            f"this rank is bound to {own} of the {wanted} processors that its threads could use. "
            f"Give Open MPI's mpiexec the option `--bind-to none`, or set OMP_NUM_THREADS={own} if that is meant"
        )


# Threads beyond a container's quota would be stopped in turn, and keep the others waiting.
_limit("quota", math.ceil(min(processor_quotas().values(), default=MOST_THREADS)))
_warn_of_open_mpi_binding()
