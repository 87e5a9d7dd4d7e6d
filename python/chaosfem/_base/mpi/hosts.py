"""Divides the processors and the memory of a host among the ranks that run on it."""

import os
import socket
from collections import Counter
from typing import NamedTuple

from ... import _core
from ..communicator import Communicator
from ..control_groups import processor_quotas
from ..errors import warn
from ..memory import memory_pools, share_memory
from ..threads import affinity, share_processors, usable_processors

_LOCAL_SIZES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
"""Where launchers tell how many ranks the host has, including those of other communicators."""


class _Placement(NamedTuple):
    """Where a rank runs."""

    host: str
    processors: frozenset[int]
    main_thread: frozenset[int]
    """The processors of the main thread, which are fewer if OpenMP binds threads."""
    groups: frozenset[str]
    """The pools of memory and the quotas of processor time that the rank draws on."""


def share_host(comm: Communicator) -> float:
    """Limit this rank's memory and threads for the rest of the process. Returns how many processors it has."""
    quotas = processor_quotas()
    own = _Placement(socket.gethostname(), usable_processors(), affinity(), frozenset([*memory_pools(), *quotas]))
    local = [placement for placement in comm.each(own) if placement.host == own.host]

    # The host may also run ranks of other communicators. They are taken to be placed like ours.
    communicators = max(_ranks_on_host() / len(local), 1)
    ranks_in = {group: communicators * sum(group in other.groups for other in local) for group in own.groups}
    share_memory({pool: ranks_in[pool] for pool in memory_pools()})

    parts_of_quotas = [quota / ranks_in[group] for group, quota in quotas.items()]
    # Rounded, so that three thirds make a processor.
    processors = round(min([_own_processors(own, local, communicators), *parts_of_quotas]), 6)
    threads = max(int(processors), 1)
    share_processors(threads)

    # Work that all ranks repeat must round alike, so they use the same BLAS threads and vector instructions.
    _limit_blas(min(comm.each(threads)))
    levels = _core.vector_levels()
    common = min(comm.each(len(levels)))
    if common < len(levels):
        _core.set_vector_level(levels[common - 1])

    is_bound = own.main_thread != own.processors
    if comm.any(is_bound and sum(other.main_thread == own.main_thread for other in local) > 1):
        warn(
            "OMP_PROC_BIND or OMP_PLACES binds the threads of several ranks to the same processors. "
            "Unset them, or let the launcher bind each rank to processors of its own"
        )
    return processors


def _own_processors(own: _Placement, local: list[_Placement], communicators: float) -> float:
    """Each processor is divided among the ranks that may run on it."""
    ranks_on = Counter(processor for placement in local for processor in placement.processors)
    part = sum(1 / ranks_on[processor] for processor in own.processors)
    # A launcher that gave this rank processors of its own has kept other communicators off them too.
    is_exclusive = all(ranks_on[processor] == 1 for processor in own.processors)
    is_pinned = is_exclusive and len(own.processors) < (os.cpu_count() or 1)
    return part if is_pinned else part / communicators


def _ranks_on_host() -> int:
    """Zero if the launcher does not tell."""
    texts = [os.environ.get(name, "") for name in _LOCAL_SIZES]
    return max((int(text) for text in texts if text.isdecimal()), default=0)


def _limit_blas(threads: int) -> None:
    """Each rank's BLAS would start a thread for every processor."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return
    # SciPy loads a BLAS of its own.
    import scipy.linalg  # noqa: F401

    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        library.set_num_threads(min(threads, library.num_threads))
