"""The processors and the memory of a host, shared among the ranks that run on it."""

import os
import socket
from collections import Counter
from typing import NamedTuple

from ... import _core
from ..control_groups import processor_quotas
from ..errors import warn
from ..memory import memory_pools, share_memory
from ..team import Team
from ..threads import affinity, share_processors, usable_processors

_LOCAL_SIZES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
"""Where launchers tell how many ranks the host has, including those of other communicators."""


class _Place(NamedTuple):
    host: str
    processors: frozenset[int]
    main_thread: frozenset[int]
    """Its processors, which are fewer if OpenMP binds threads."""
    groups: list[str]
    """The pools of memory and the quotas of processor time that the rank draws on."""
    vector_levels: int


def share_host(team: Team) -> float:
    """It lasts for the rest of the process, as the other ranks do. Returns the rank's share of the processors."""
    quotas = processor_quotas()
    own = _Place(
        socket.gethostname(), usable_processors(), affinity(), [*memory_pools(), *quotas], len(_core.vector_levels())
    )
    places = team.each(own)
    local = [place for place in places if place.host == own.host]
    # Ranks of other communicators are taken to be placed like ours.
    crowding = max(_launched_here() / len(local), 1)

    users = Counter(group for place in local for group in set(place.groups))
    share_memory({pool: crowding * users[pool] for pool in memory_pools()})

    rivals = Counter(processor for place in local for processor in place.processors)
    is_pinned = len(own.processors) < (os.cpu_count() or 1) and max(map(rivals.__getitem__, own.processors)) == 1
    shares = [sum(1 / rivals[processor] for processor in own.processors) / (1 if is_pinned else crowding)]
    shares += [quota / (crowding * users[group]) for group, quota in quotas.items()]
    share = round(min(shares), 6)
    threads = max(int(share), 1)
    share_processors(threads)
    # Work that all ranks repeat must round alike on all of them.
    _limit_blas(min(team.each(threads)))
    common = min(place.vector_levels for place in places)
    if common < own.vector_levels:
        _core.set_vector_level(_core.vector_levels()[common - 1])
    is_stacked = own.main_thread != own.processors and sum(place.main_thread == own.main_thread for place in local) > 1
    if team.any(is_stacked):
        warn(
            "OMP_PROC_BIND or OMP_PLACES binds the threads of several ranks to the same processors. "
            "Unset them, or let the launcher bind each rank to processors of its own"
        )
    return share


def _launched_here() -> int:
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
