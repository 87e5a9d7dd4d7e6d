"""Refusal of requests that cannot fit in memory, before anything is allocated."""

import contextlib
import os
from functools import cache
from pathlib import Path

from .errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def machine_memory() -> int:
    """Bytes of physical memory, or the container's or the process's limit where that is lower."""
    limits = [2**46]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(size: int | float, what: str) -> None:
    """Raise if `what`, which takes `size` bytes, cannot fit."""
    if size > machine_memory():
        raise TooLargeError(
            f"{what} needs about {min(size, 10**300) / 1e9:.3g} GB of memory, "
            f"but this machine has {machine_memory() / 1e9:.3g} GB"
        )
