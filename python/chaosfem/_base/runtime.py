"""The way into the compiled core: thread counts, its failures, and padded blocks."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .. import _core
from .checks import integer
from .errors import ConvergenceError, TooLargeError
from .memory import machine_memory
from .types import Floats, Ints


@contextmanager
def running(threads: int | None = None) -> Iterator[None]:
    """Run the core on so many threads, for this Python thread alone, and name its failures."""
    previous = None if threads is None else _core.set_thread_budget(integer("threads", threads, 1, 1024))
    _core.begin_reuse()
    try:
        yield
    except _core.LimitExceeded as error:
        raise TooLargeError(f"{error} for this machine's {machine_memory() / 1e9:.3g} GB of memory") from None
    except _core.Breakdown as error:
        raise ConvergenceError(
            f"{error}: the coefficient or the cells vary beyond double precision. "
            "In exp(field), the field and its measurements must be logarithms"
        ) from None
    finally:
        _core.end_reuse()
        if previous is not None:
            _core.set_thread_budget(previous)


def matrix_product(a: Floats, b: Floats) -> Floats:
    """a @ b on our own threads: after a BLAS call, idle BLAS threads would spin on our cores."""
    rows, columns = b.shape
    padded = _core.take_rows(b, np.arange(rows, dtype=np.int32), _core.padded(columns))
    return _core.dense_product(a, padded)[:, :columns]


def stack_ragged(*groups: Ints) -> Ints:
    """Join arrays of rows, padding the shorter rows with -1 as the core expects."""
    joined = np.full((sum(map(len, groups)), max(group.shape[1] for group in groups)), -1, np.int32)
    start = 0
    for group in groups:
        joined[start : start + len(group), : group.shape[1]] = group
        start += len(group)
    return joined
