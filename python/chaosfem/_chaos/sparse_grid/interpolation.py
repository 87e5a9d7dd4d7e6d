"""Smolyak interpolation at weighted Leja nodes, on a downward-closed set of multi-indices.

A parameter of density w has nested nodes ξ_k, each of which maximises √w(ξ) Π_{j<k} |ξ - ξ_j| (Narayan and Jakeman,
2014). Its Newton polynomial h_k is a multiple of Π_{j<k} (ξ - ξ_j), of unit norm. On a set Λ, the interpolant is

    I f = Σ_{α in Λ} s_α Π_m h_{α_m}(ξ_m),

with one node for each index α. Its *surplus* s_α is a divided difference of f along each parameter, and does not change
when Λ grows (Chkifa, Cohen and Schwab, 2014). The maps from values to surpluses, and on to chaos coefficients, are
Kronecker products of triangular matrices.
"""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from ..._base.types import Floats
from ..laws.law import Law

MAX_DEGREE = 64

# The first node lies a little off the mean. On the mean, y0 y1 would vanish along both axes, and the
# symmetric nodes that follow would give every odd function a zero surplus at every other degree.
_ANCHOR = 0.17

Index: TypeAlias = tuple[tuple[int, int], ...]
"""A multi-index as (parameter, degree) for its non-zero degrees, by ascending parameter."""


@dataclass(frozen=True, eq=False)
class LejaRule:
    """The nodes and the Newton polynomials of one parameter."""

    y: Floats
    """The nodes in the user's units."""
    nodes: Floats
    """The nodes in ξ."""
    growth: Floats
    """h_{k+1} = (ξ - nodes[k]) h_k / growth[k]."""
    to_newton: Floats
    """Lower triangular: from values at the nodes to coefficients of the h_k, the surpluses."""
    to_chaos: Floats
    """Upper triangular: from surpluses to coefficients of the orthonormal polynomials."""

    @property
    def degree(self) -> int:
        return len(self.growth)

    def newton(self, standardised: Floats) -> Floats:
        """Return every h_k at a vector of values of ξ, one row per k."""
        factors = (standardised - self.nodes[:-1, None]) / self.growth[:, None]
        return np.vstack([np.ones_like(standardised), np.cumprod(factors, axis=0)])


@lru_cache(maxsize=1024)
def leja_rule(law: Law) -> LejaRule:
    """Return the rule up to `MAX_DEGREE`, or as far as the law has moments."""
    count = _most_gauss_nodes(law, 2 * MAX_DEGREE)
    nodes = _leja_nodes(law, count)
    size = len(nodes)
    a, b = law.recurrence(size - 1)
    growth = np.ones(size - 1)
    to_chaos = np.eye(size)
    to_newton = np.eye(size)
    for k in range(size - 1):
        # Multiplying by ξ is the recurrence, applied to the coefficients.
        before = to_chaos[: k + 1, k]
        after = np.zeros(k + 2)
        after[:-1] = (a[: k + 1] - nodes[k]) * before
        after[1:] += b[: k + 1] * before
        after[:k] += b[:k] * before[1:]
        growth[k] = np.sqrt(np.square(after).sum())
        to_chaos[: k + 2, k + 1] = after / growth[k]
        # Divided differences as plain products, in which nothing cancels.
        gaps = nodes[: k + 1] - nodes[k + 1]
        to_newton[k + 1, : k + 1] = to_newton[k, : k + 1] * (growth[k] / gaps)
        to_newton[k + 1, k + 1] = np.prod(growth[: k + 1] / -gaps)
    y = np.clip(law.centre + law.scale * nodes, law.low, law.high)
    return LejaRule(y, nodes, growth, to_newton, to_chaos)


def _leja_nodes(law: Law, count: int) -> Floats:
    """Choose each node among `count` Gauss nodes, where the weighted product of distances is largest."""
    candidates, weights = law.gauss(count)
    low, high = ((end - law.centre) / law.scale for end in (law.low, law.high))
    # A law with few moments has too few Gauss nodes. With variance one, its support holds one of ±1.
    spare = np.array([node for node in (-1.0, 1.0) if low <= node <= high and count < 8])
    candidates = np.append(candidates, spare)
    scores = np.log(np.append(weights, np.full(len(spare), 0.01))) / 2
    # Rounding would settle ties differently from one machine to the next.
    tie_breaks = 1e-9 * np.arange(len(scores))
    nodes = [min(_ANCHOR, high / 2)]
    for _ in range(min(count, MAX_DEGREE)):
        with np.errstate(divide="ignore"):
            scores += np.log(np.abs(candidates - nodes[-1]))
        nodes.append(candidates[np.argmax(scores + tie_breaks)])
    return np.array(nodes)


def _most_gauss_nodes(law: Law, limit: int) -> int:
    if law.has_degree(limit):
        return limit
    return bisect.bisect(range(1, limit), False, lo=1, key=lambda count: not law.has_degree(count))


def with_degree(index: Index, position: int, degree: int) -> Index:
    """Return `index` with the degree of its entry at `position` replaced."""
    middle = ((index[position][0], degree),) if degree else ()
    return index[:position] + middle + index[position + 1 :]


def raised(index: Index, parameter: int) -> Index:
    """Return `index` with one more degree in `parameter`."""
    for position, (other, degree) in enumerate(index):
        if other == parameter:
            return with_degree(index, position, degree + 1)
        if other > parameter:
            return (*index[:position], (parameter, 1), *index[position:])
    return (*index, (parameter, 1))


def parents(index: Index) -> Iterator[Index]:
    return (with_degree(index, position, degree - 1) for position, (_, degree) in enumerate(index))


def node(index: Index, rules: Sequence[LejaRule], anchor: Floats) -> Floats:
    """Return the parameters at the node of `index`. `anchor` is the node of the zero index."""
    y = anchor.copy()
    for parameter, degree in index:
        y[parameter] = rules[parameter].y[degree]
    return y


def basis_values(indices: Sequence[Index], tables: Sequence[Floats], count: int) -> Floats:
    """Return the product polynomials at `count` points, given each parameter's by degree and point."""
    values = np.ones((len(indices), count))
    for row, index in zip(values, indices, strict=True):
        for parameter, degree in index:
            row *= tables[parameter][degree]
    return values


class Sweeps:
    """A Kronecker product of triangular matrices, restricted to a downward-closed set.

    The restriction of the product is the product of the restrictions, so it is one sweep per parameter.
    Each matrix must have 1 as its first entry.
    """

    def __init__(self, indices: Sequence[Index], matrix_of: Callable[[int], Floats]) -> None:
        from scipy.sparse import csr_array

        rows = {index: row for row, index in enumerate(indices)}
        # By parameter, the rows of each line of indices that differ in it alone. A line's foot has degree zero.
        lines: dict[int, dict[Index, list[int]]] = {}
        for row, index in enumerate(indices):
            for position, (parameter, _) in enumerate(index):
                foot = with_degree(index, position, 0)
                # Parents come first, so each line fills by ascending degree.
                lines.setdefault(parameter, {}).setdefault(foot, [rows[foot]]).append(row)
        self._sweeps: list[tuple[Any, Any]] = []
        for parameter, members in sorted(lines.items()):
            touched = np.concatenate(list(members.values()))
            entries = [matrix_of(parameter)[: len(line), : len(line)].ravel() for line in members.values()]
            # Each member of a line has a row with an entry for every member.
            row_columns = [line for line in members.values() for _ in line]
            columns = list(itertools.chain.from_iterable(row_columns))
            ends = np.cumsum([0, *map(len, row_columns)])
            matrix = csr_array((np.concatenate(entries), columns, ends), shape=(len(touched), len(indices)))
            matrix.eliminate_zeros()
            self._sweeps.append((touched, matrix))

    def apply(self, values: Floats) -> None:
        """Transform in place. `values` has one row per index."""
        for touched, matrix in self._sweeps:
            values[touched] = matrix @ values
