"""How much memory the process may take, and the refusal of requests that cannot fit.

The process draws on *pools*: the host's memory, and that of each control group with a limit. The ranks on a host
divide each pool between them. `guarded` holds a call to its part, and `require_memory` refuses work beforehand.
"""

import contextlib
import ctypes
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from .. import _core
from .control_groups import memory_groups
from .errors import InputError, TooLargeError
from .threads import fit_address_limit

_SETTING = "CHAOSFEM_MEMORY"
"""The environment variable with which a user sets a lower limit."""
_UNITS = {"k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNLIMITED = 2**46
_SECONDS_PER_READING = 1
"""Reading the system's limits takes longer than a small call does."""

# Python, SciPy and BLAS also allocate, and do not ask the guard. A share of the limit and some bytes are left to them.
_SPARE_SHARE = 0.04
_SPARE_RESIDENT = 24_000_000
_SPARE_ADDRESSES = 48_000_000
"""BLAS maps 32 MiB when it is first called, and ends the process if it cannot."""


class _Pool(NamedTuple):
    """In bytes, when the pool was read."""

    total: int
    free: int
    own: int
    """What this process held."""

    def usable(self, ranks: float) -> float:
        """What a rank holds and its part of what is free, but no more than its part of the whole."""
        return min(self.own + max(self.free, 0) / ranks, self.total / ranks)


class _Call(NamedTuple):
    """The bytes of the running call, read once as it began. An adaptive run asks for them a thousand times."""

    machine: int
    limit: int


_call: ContextVar[_Call | None] = ContextVar("call", default=None)
_ranks_by_pool: dict[str, float] = {}


@contextlib.contextmanager
def guarded() -> Iterator[int]:
    """Make allocations of the core and of NumPy fail before they pass a limit. Yields that limit, in bytes.

    The outermost context sets it. cpp/base/memory_guard.h has the guard itself.
    """
    if outer := _call.get():
        yield outer.limit
        return
    resident = usable_memory()
    addresses = _address_limit()
    fit_address_limit(addresses)
    call = _Call(machine_memory(), min(resident, addresses or _UNLIMITED))

    _core.begin_call(
        _less_spare(resident, _SPARE_RESIDENT), _less_spare(addresses, _SPARE_ADDRESSES) if addresses else 0
    )
    token = _call.set(call)
    allocator = _core.use_allocator(_core.GUARDED_ALLOCATOR)
    try:
        yield call.limit
    finally:
        _core.use_allocator(allocator)
        _call.reset(token)
        _core.end_call()


def require_memory(size: int | float, what: str) -> None:
    """Raise if `what`, which takes `size` bytes, cannot fit."""
    if size > machine_memory():
        # A count of indices may be too large for a float.
        gigabytes = min(size, 10**300) / 1e9
        raise TooLargeError(
            f"{what} needs about {gigabytes:.3g} GB of memory, but this machine has {machine_memory() / 1e9:.3g} GB"
        )


def machine_memory() -> int:
    """This rank's part of the smallest pool, or a lower limit on the process, whatever is in use at the moment."""
    if call := _call.get():
        return call.machine
    parts = [pool.total / _ranks_by_pool.get(name, 1) for name, pool in memory_pools().items()]
    return int(min(*parts, _chosen_limit(), _address_limit() or _UNLIMITED))


def usable_memory() -> int:
    """The bytes that this process may hold, given what other processes hold at the moment."""
    parts = [pool.usable(_ranks_by_pool.get(name, 1)) for name, pool in memory_pools().items()]
    return int(min(*parts, _chosen_limit()))


def memory_pools() -> dict[str, _Pool]:
    """The host's, and those of the control groups by their folders."""
    return _pools_in(int(time.monotonic() / _SECONDS_PER_READING))


def share_memory(ranks_by_pool: Mapping[str, float]) -> None:
    """From now on, at least so many ranks draw on each of these pools."""
    for name, ranks in ranks_by_pool.items():
        _ranks_by_pool[name] = max(ranks, _ranks_by_pool.get(name, 1))


def _address_limit() -> int:
    """The bytes of `ulimit -v`, or zero for none. A program may change them at any time."""
    if sys.platform == "win32":
        return 0
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return limit if 0 < limit < _UNLIMITED else 0


def _less_spare(limit: int, spare: int) -> int:
    """At least one byte, since the guard takes zero for no limit."""
    return max(int(limit * (1 - _SPARE_SHARE)) - spare, 1)


def _chosen_limit() -> int:
    text = os.environ.get(_SETTING, "").strip()
    if not text:
        return _UNLIMITED
    match = re.fullmatch(r"(\d+\.?\d*) *([kmgt])b?", text.lower())
    if not match or not float(match[1]):
        raise InputError(f"the environment variable {_SETTING} must be a size such as 8GB or 500MB, not {text!r}")
    return int(min(float(match[1]) * _UNITS[match[2]], _UNLIMITED))


@lru_cache(maxsize=1)
def _pools_in(interval: int) -> dict[str, _Pool]:
    """The interval only tells the cache when to read again."""
    own = _core.resident_bytes()
    groups = {name: _Pool(group.limit, group.limit - group.used, own) for name, group in memory_groups().items()}
    return {"host": _Pool(_physical_memory(), _free_memory(), own), **groups}


def _physical_memory() -> int:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        is_known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value if is_known and kilobytes.value else _UNLIMITED
    with contextlib.suppress(OSError, ValueError):
        return max(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), 0) or _UNLIMITED
    return _UNLIMITED


def _free_memory() -> int:
    """What Linux can still hand out before it kills a process."""
    try:
        entries = dict(re.findall(r"^(\w+): +(\d+) kB", Path("/proc/meminfo").read_text("ascii"), re.MULTILINE))
        return 1024 * (int(entries["MemAvailable"]) + int(entries["SwapFree"]))
    except (OSError, KeyError):
        return _UNLIMITED
