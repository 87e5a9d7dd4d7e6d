"""Uniform B-splines on a tensor grid. Coordinates count grid intervals from the lowest corner."""

from collections.abc import Sequence
from functools import cache, reduce
from typing import TypeAlias

import numpy as np

from ..._base.checks import frozen
from ..._base.types import Floats

# The number of grid intervals along each axis. An axis with c of them carries c + 3 cubic splines.
Intervals: TypeAlias = tuple[int, ...]


def spline_shape(intervals: Intervals) -> tuple[int, ...]:
    return tuple(count + 3 for count in intervals)


def grid_text(intervals: Intervals) -> str:
    return " by ".join(str(count) for count in intervals) + " cells"


def spline_taps(s: Floats, degree: int = 3) -> Floats:
    """The degree + 1 splines that live on an interval, at places s in [0, 1], along a new last axis."""
    s = s[..., None]
    taps = np.ones_like(s)
    for d in range(1, degree + 1):
        falling = taps * (np.arange(1, d + 1) - s) / d
        raised = np.zeros((*s.shape[:-1], d + 1))
        raised[..., :-1] = falling
        raised[..., 1:] += taps - falling
        taps = raised
    return taps


def collocation_matrix(t: Floats, count: int) -> Floats:
    """The cubic splines of an axis with `count` intervals (columns) at the places t (rows)."""
    interval = np.clip(np.floor(t).astype(np.int64), 0, count - 1)
    matrix = np.zeros((len(t), count + 3))
    np.put_along_axis(matrix, interval[:, None] + np.arange(4), spline_taps(t - interval), axis=1)
    return matrix


@cache
def unit_gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return frozen((nodes + 1) / 2), frozen(weights / 2)


def along_axes(matrices: Sequence[Floats], rows: Floats) -> Floats:
    """Multiply each row by the Kronecker product of the square `matrices`."""
    result, before = rows, len(rows)
    for matrix in matrices[:-1]:
        result = matrix @ result.reshape(before, len(matrix), -1)
        before *= len(matrix)
    return (result.reshape(before, -1) @ matrices[-1].T).reshape(rows.shape)


def row_products(factors: Sequence[Floats]) -> Floats:
    """Row j of the result is the Kronecker product of the rows j of the `factors`."""
    return reduce(lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(left), -1), factors)
