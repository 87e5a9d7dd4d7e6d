"""Timing and memory measurement shared by the benchmarks."""

import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]


def best_seconds(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each. They take turns, so that a noisy moment hits all alike."""
    best = [math.inf] * len(works)
    for _ in range(repeats):
        for number, work in enumerate(works):
            start = time.perf_counter()
            work()
            best[number] = min(best[number], time.perf_counter() - start)
    return best


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that the peak of the process's memory is that of this call."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def status_bytes(name: str) -> int:
    """A size that Linux reports of this process, such as VmHWM for the peak of its memory."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """As Markdown, row by row as they arrive."""
    titles = list(header)
    print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
