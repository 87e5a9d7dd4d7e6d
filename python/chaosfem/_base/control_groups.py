"""The limits that Linux's control groups set on this process, as containers, Slurm and systemd use them.

A group's limit holds for all below it, so every group from the process's own up to the root counts.
"""

import os
import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")
_NO_LIMIT = 2**62
"""Version 1 writes a number above this for no limit."""


class MemoryGroup(NamedTuple):
    limit: int
    used: int
    """The bytes that all its processes hold, without the cached files that the system can drop."""


def memory_groups() -> dict[str, MemoryGroup]:
    """The groups that have a limit on memory, by their folders."""
    groups = {}
    for folder in _folders("memory"):
        statistics = _statistics(folder / "memory.stat")
        limits = _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
        # Above memory.high a process is not killed, but all but stopped.
        limits += _numbers(folder / "memory.high")
        # Version 1 also reports the limit of the enclosing groups, which a container cannot see.
        limits.append(statistics.get("hierarchical_memory_limit", _NO_LIMIT))
        if min(limits) < _NO_LIMIT:
            groups[str(folder)] = MemoryGroup(min(limits), _used_bytes(statistics))
    return groups


def processor_quotas() -> dict[str, float]:
    """The processors' worth of time that each group may use."""
    quotas = {}
    for folder in _folders("cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        times = _numbers(folder / "cpu.max") or version_1
        if len(times) == 2:
            quota, period = times
            quotas[str(folder)] = quota / period
    return quotas


def _folders(controller: str) -> list[Path]:
    """The folders of the process's group and its ancestors, in either version of control groups."""
    paths = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            paths["cgroup"] = PurePosixPath(path)
        elif not controllers:
            paths["cgroup2"] = PurePosixPath(path)

    folders = []
    for line in _text(_PROCESS / "mountinfo").splitlines():
        place, _, source = line.partition(" - ")
        kind = source.partition(" ")[0]
        options = source.rpartition(" ")[2].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            root, mount = map(_unescaped, place.split(" ")[3:5])
            # A container may see its own group as the root.
            below = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else PurePosixPath()
            folders += [Path(mount, group) for group in (below, *below.parents)]
    return folders


def _statistics(file: Path) -> dict[str, int]:
    return {name: int(value) for name, value in re.findall(r"^(\w+) (\d+)$", _text(file), re.MULTILINE)}


def _used_bytes(statistics: dict[str, int]) -> int:
    names = ("total_rss", "total_shmem") if "total_rss" in statistics else ("anon", "shmem")
    return sum(statistics.get(name, 0) for name in names)


def _unescaped(path: str) -> str:
    """The table of mounts writes spaces and the like in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _numbers(file: Path) -> list[int]:
    """The positive integers in a file. This leaves out "max" and -1, which mean no limit."""
    return [int(word) for word in _text(file).split() if word.isdecimal() and int(word) > 0]


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
