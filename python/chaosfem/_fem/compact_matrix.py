"""Sparse matrices of integrals over some facets or cells."""

from __future__ import annotations

import copy

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .matrices import from_rows, row_numbers, selection, times_block, with_values


class CompactMatrix:
    """The sum of one small matrix for each place, held on just the rows and columns that it touches.

    The arguments have the shapes (places, tests), (places, trials) and (places, tests, trials).
    """

    def __init__(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._outputs, own_rows = np.unique(rows.ravel(), return_inverse=True)
        self._inputs, own_columns = np.unique(columns.ravel(), return_inverse=True)
        self.row_count = len(self._outputs)
        by_row = np.repeat(own_columns.reshape(columns.shape), rows.shape[1], axis=0)
        apart = from_rows(by_row, values.reshape(by_row.shape), len(self._inputs))
        self._compact = selection(own_rows, self.row_count).transposed() @ apart

    @classmethod
    def of(cls, matrix: _core.SparseMatrix) -> CompactMatrix:
        values, columns, _ = matrix.arrays()
        return cls(row_numbers(matrix)[:, None], columns[:, None], values[:, None, None])

    def scaled(self, factor: float) -> CompactMatrix:
        scaled = copy.copy(self)
        scaled._compact = with_values(self._compact, factor * self._compact.arrays()[0])  # noqa: SLF001
        return scaled

    def add_to(self, values: Floats, pattern: _core.SparseMatrix) -> None:
        """To the values of a matrix whose pattern holds this one's."""
        rows, columns, entries = self.entries()
        values[pattern.positions(rows, columns)] += entries

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """Rows, columns and values."""
        values, columns, _ = self._compact.arrays()
        return self._outputs[row_numbers(self._compact)], self._inputs[columns], values

    def product(self, block: Floats, row_count: int) -> tuple[Ints, Floats]:
        """Those of the first `row_count` rows that the product reaches, and their values.

        The block may stop short of the fixed nodes, which then count as zero.
        """
        present = np.where(self._inputs < len(block), self._inputs, -1)
        values = times_block(self._compact, _core.take_rows(block, present, block.shape[1]))
        kept = np.searchsorted(self._outputs, row_count)
        return self._outputs[:kept], values[:kept]
