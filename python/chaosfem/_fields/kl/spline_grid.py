"""Uniform B-splines on a tensor grid. Coordinates count grid intervals from the lowest corner.

The splines that are not zero on an interval are its taps, numbered from the left. Tap k of interval i is the
spline i + k of the axis.
"""

from collections.abc import Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from ..._base.checks import frozen
from ..._base.types import Floats

# The number of grid intervals along each axis. An axis with n of them carries n + DEGREE splines.
Intervals: TypeAlias = tuple[int, ...]

DEGREE = 3
TAPS = DEGREE + 1
# Along one axis a spline overlaps this many splines, itself included.
BAND_WIDTH = 2 * DEGREE + 1


def spline_shape(intervals: Intervals) -> tuple[int, ...]:
    """The number of cubic splines along each axis."""
    return tuple(count + DEGREE for count in intervals)


def grid_text(intervals: Intervals) -> str:
    """A grid's size for a message, such as "8 by 5 cells"."""
    return " by ".join(str(count) for count in intervals) + " cells"


def spline_taps(places: Floats, degree: int = DEGREE) -> Floats:
    """The values of an interval's taps at `places` in [0, 1], of shape (*places.shape, degree + 1)."""
    column = places[..., None]
    taps = np.ones_like(column)
    # The recurrence of Cox and de Boor: each tap is shared out between two neighbouring taps of the next degree.
    for next_degree in range(1, degree + 1):
        left_shares = taps * (np.arange(1, next_degree + 1) - column) / next_degree
        next_taps = np.zeros((*places.shape, next_degree + 1))
        next_taps[..., :-1] = left_shares
        next_taps[..., 1:] += taps - left_shares
        taps = next_taps
    return taps


def collocation_matrix(places: Floats, count: int) -> Floats:
    """The values of the cubic splines (columns) of an axis with `count` intervals, at `places` (rows)."""
    interval = np.clip(np.floor(places).astype(np.int64), 0, count - 1)
    columns = interval[:, None] + np.arange(TAPS)
    matrix = np.zeros((len(places), count + DEGREE))
    np.put_along_axis(matrix, columns, spline_taps(places - interval), axis=1)
    return matrix


@cache
def unit_gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return frozen((nodes + 1) / 2), frozen(weights / 2)


def along_axes(matrices: Sequence[Floats], rows: Floats) -> Floats:
    """Multiply each row by the Kronecker product of the square `matrices`, one axis at a time."""
    result = rows
    leading_size = len(rows)
    for matrix in matrices[:-1]:
        result = matrix @ result.reshape(leading_size, len(matrix), -1)
        leading_size *= len(matrix)
    result = result.reshape(leading_size, -1) @ matrices[-1].T
    return result.reshape(rows.shape)


def row_products(factors: Sequence[Floats]) -> Floats:
    """Row j of the result is the Kronecker product of the rows j of the `factors`."""
    products = factors[0]
    for factor in factors[1:]:
        outer_products = products[:, :, None] * factor[:, None, :]
        products = outer_products.reshape(len(factor), products.shape[1] * factor.shape[1])
    return products
