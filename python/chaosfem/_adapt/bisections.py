"""Marking for a large step: how often to bisect each cell, so that all end with about the same error."""

import math
from bisect import bisect_left

import numpy as np

from .._base.types import Floats, Ints

_FURTHER_ROUNDS = 4
"""Beyond halving all edges. More would spread over a whole cell what only its singular corner needs."""
_BINS = 64
"""Cells are sorted into so many classes for each further bisection."""
_DEEPEST = 64
"""Cells that lag by more bisections than this share the last class."""
_OFFSET = 0.37
"""Keeps the largest errors, which often tie by symmetry, off the border between two classes."""


def bisections(cells: Floats, dim: int, order: int, remaining: float) -> Ints:
    """The fewest that are expected to leave this share of the sum of the `cells`' contributions."""
    if not cells.any():
        return np.zeros(len(cells), int)
    # Halving all edges takes dim bisections, and leaves 4^-order of the squared error.
    left = 4.0 ** (-order / dim)
    most = dim + _FURTHER_ROUNDS
    # A bisection doubles the cost of the next one, so a cell needs 2 / left times the error for one more.
    with np.errstate(divide="ignore"):
        depths = np.log(cells.max() / cells) * (_BINS / math.log(2 / left))
    classes = np.minimum(depths + _OFFSET, _BINS * _DEEPEST).astype(np.int32)
    sums = np.bincount(classes, cells)

    def times(reach: int) -> Ints:
        return np.asarray(((reach - np.arange(len(sums))) // _BINS + 1).clip(0, most))

    def is_enough(reach: int) -> bool:
        return bool((sums * left ** times(reach)).sum() <= remaining * sums.sum())

    reach = bisect_left(range(len(sums) + _BINS * most), True, key=is_enough)
    return np.asarray(times(reach)[classes])
