"""Operations on arrays for which NumPy's own would not do."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .types import Floats, Ints


def unique(values: ArrayLike) -> NDArray[Any]:
    """By sorting. NumPy 2.3 and later hash instead, which aborts a process that exits meanwhile."""
    ordered = np.sort(values, axis=None)
    is_first = np.ones(len(ordered), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]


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
