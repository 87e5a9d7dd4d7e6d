"""Smolyak interpolation on a downward-closed set, with one Leja node per multi-index."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._base.types import Floats
from .leja import LejaRule

Index: TypeAlias = tuple[tuple[int, int], ...]
"""A multi-index as (parameter, degree) for its non-zero degrees, by ascending parameter."""


def with_degree(index: Index, position: int, degree: int) -> Index:
    """Return `index` with the degree of its entry at `position` replaced."""
    middle = ((index[position][0], degree),) if degree else ()
    return index[:position] + middle + index[position + 1 :]


def raised(index: Index, parameter: int) -> Index:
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
            columns = np.concatenate([line * len(line) for line in members.values()])
            ends = np.cumsum([0] + [len(line) for line in members.values() for _ in line])
            matrix = csr_array((np.concatenate(entries), columns, ends), shape=(len(touched), len(indices)))
            matrix.eliminate_zeros()
            self._sweeps.append((touched, matrix))

    def apply(self, values: Floats) -> None:
        """Transform in place. `values` has one row per index."""
        for touched, matrix in self._sweeps:
            values[touched] = matrix @ values
