"""How many threads a call gets that does not ask for a number."""

import math
import os

from .. import _core
from .control_groups import processor_quotas
from .errors import warn

MOST_THREADS = 1024
_ADDRESSES_PER_THREAD = 300_000_000
"""A thread maps some 72 MB for its stack and its heap. Under `ulimit -v`, threads get a quarter of the limit."""

_limits = {"none": MOST_THREADS}
"""By cause."""


def usable_processors() -> frozenset[int]:
    """Those on which the core's threads may run. Under OMP_PROC_BIND, the calling thread has only the first place."""
    return frozenset(_core.bound_processors()) or affinity()


def affinity(process: int = 0) -> frozenset[int]:
    """The processors on which a process's first thread may run. Zero means the calling thread."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(process))
    return frozenset(range(os.cpu_count() or 1))


def share_processors(threads: int) -> None:
    """Other processes need the rest."""
    _limit("neighbours", threads)


def fit_address_limit(addresses: int) -> None:
    """A program may set that limit at any time. Zero means none."""
    _limit("addresses", addresses // _ADDRESSES_PER_THREAD if addresses else MOST_THREADS)


def _limit(cause: str, threads: int) -> None:
    """The user's own setting holds."""
    _limits[cause] = threads
    _core.limit_default_threads(MOST_THREADS if _IS_CHOSEN else min(_limits.values()))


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


_IS_CHOSEN = "OMP_NUM_THREADS" in os.environ
# Threads beyond a container's quota would be stopped in turn, and keep the others waiting.
_limit("quota", math.ceil(min(processor_quotas().values(), default=MOST_THREADS)))
_warn_of_open_mpi_binding()
