"""Operations on the core's sparse matrices, and the matrices of integrals over some facets or cells.

A `SparseMatrix` is in compressed rows, and its `arrays()` are SciPy's data, indices and indptr. It multiplies blocks,
whose columns are padded to whole vectors. `to_scipy` and `from_scipy` convert for PyAMG and for users.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np

from .. import _core
from .._base.types import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_TRANSPOSED_ROWS = 200
"""So many rows of a block stay in the cache while they are transposed."""


def from_rows(columns: Ints, weights: Floats, width: int) -> _core.SparseMatrix:
    """The matrix whose row i has weights[i, k] in the column columns[i, k]. Zeros are left out."""
    is_kept = weights != 0
    starts = np.append(0, np.cumsum(np.count_nonzero(is_kept, axis=1)))
    return _core.SparseMatrix(width, starts, columns[is_kept], weights[is_kept])


def selection(rows: Ints, width: int) -> _core.SparseMatrix:
    """The matrix that takes these rows. For -1 it gives zeros."""
    is_taken = rows >= 0
    starts = np.append(0, np.cumsum(is_taken))
    return _core.SparseMatrix(width, starts, rows[is_taken], np.ones(is_taken.sum()))


def with_values(matrix: _core.SparseMatrix, values: Floats) -> _core.SparseMatrix:
    """The same pattern with other values."""
    _, columns, starts = matrix.arrays()
    return _core.SparseMatrix(matrix.shape[1], starts, columns, values)


def diagonal(matrix: _core.SparseMatrix) -> Floats:
    values, columns, _ = matrix.arrays()
    rows = row_numbers(matrix)
    return np.asarray(np.bincount(rows, values * (rows == columns), matrix.shape[0]), float)


def squared(matrix: _core.SparseMatrix) -> _core.SparseMatrix:
    """Entry by entry."""
    return with_values(matrix, np.square(matrix.arrays()[0]))


def difference(matrix: _core.SparseMatrix, part: _core.SparseMatrix) -> _core.SparseMatrix:
    """matrix - part, on the matrix's pattern. Entries of the part outside it must be those that cancelled there."""
    values, columns, _ = matrix.arrays()
    part_values, part_columns, _ = part.arrays()
    positions = matrix.positions(row_numbers(part), part_columns)
    is_shared = columns[positions] == part_columns
    return with_values(matrix, values - np.bincount(positions, part_values * is_shared, len(values)))


def union(*matrices: _core.SparseMatrix) -> _core.SparseMatrix:
    """The zero matrix with the entries that any of these has."""
    first, *others = (to_scipy(each, np.ones(each.nonzeros)) for each in matrices)
    total = from_scipy(sum(others, first))
    return with_values(total, np.zeros(total.nonzeros))


def row_numbers(matrix: _core.SparseMatrix) -> Ints:
    """The row of each entry."""
    _, _, starts = matrix.arrays()
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(starts))


def times_block(matrix: _core.SparseMatrix, block: Floats) -> Floats:
    product = _core.empty(matrix.shape[0], block.shape[1])
    matrix.multiply(block, product)
    return product


def times_array(matrix: _core.SparseMatrix, array: Floats) -> Floats:
    """The product with an array (columns of the matrix, any number), which need not be padded."""
    count = array.shape[1]
    if count == _core.padded(count):
        return times_block(matrix, array)
    block = _core.take_rows(array, np.arange(len(array), dtype=np.int32), _core.padded(count))
    return times_block(matrix, block)[:, :count]


def mixed_columns(matrix: _core.SparseMatrix, block: Floats) -> Floats:
    """The block times the transpose of the matrix, which thus acts on each row."""
    result = _core.empty(len(block), matrix.shape[0])
    for first in range(0, len(block), _TRANSPOSED_ROWS):
        rows = slice(first, first + _TRANSPOSED_ROWS)
        result[rows] = times_array(matrix, np.ascontiguousarray(block[rows].T)).T
    return result


def times_vector(matrix: _core.SparseMatrix, vector: Floats) -> Floats:
    return times_array(matrix, vector[:, None])[:, 0]


def rows_of(matrix: _core.SparseMatrix, rows: Ints) -> _core.SparseMatrix:
    return selection(rows, matrix.shape[0]) @ matrix


def without_idle_columns(matrix: _core.SparseMatrix) -> tuple[Ints, _core.SparseMatrix]:
    """The columns that have entries, and the matrix of these alone."""
    values, columns, starts = matrix.arrays()
    is_used = np.zeros(matrix.shape[1], bool)
    is_used[columns] = True
    used = np.flatnonzero(is_used)
    new_numbers = np.cumsum(is_used) - 1
    return used, _core.SparseMatrix(len(used), starts, new_numbers[columns], values)


class CompactMatrix:
    """The sum of the element matrices of some facets or cells, held on just the rows and columns that it touches.

    The arguments have the shapes (entities, tests), (entities, trials) and (entities, tests, trials).
    """

    def __init__(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._outputs, own_rows = np.unique(rows.ravel(), return_inverse=True)
        self._inputs, own_columns = np.unique(columns.ravel(), return_inverse=True)
        self.row_count = len(self._outputs)
        # Each row of each element matrix is first a row of its own. The product then adds those of one function.
        by_row = np.repeat(own_columns.reshape(columns.shape), rows.shape[1], axis=0)
        unassembled = from_rows(by_row, values.reshape(by_row.shape), len(self._inputs))
        self._compact = selection(own_rows, self.row_count).transposed() @ unassembled

    @classmethod
    def of(cls, matrix: _core.SparseMatrix) -> CompactMatrix:
        values, columns, _ = matrix.arrays()
        return cls(row_numbers(matrix)[:, None], columns[:, None], values[:, None, None])

    def scaled(self, factor: float) -> CompactMatrix:
        scaled = copy.copy(self)
        values, _, _ = self._compact.arrays()
        scaled._compact = with_values(self._compact, factor * values)  # noqa: SLF001
        return scaled

    def add_to(self, values: Floats, pattern: _core.SparseMatrix) -> None:
        """Add it to the values of a matrix whose pattern holds this one's."""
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


def to_scipy(matrix: _core.SparseMatrix, values: Floats | None = None) -> csr_array:
    """A copy, with other values if they are given."""
    from scipy.sparse import csr_array

    own_values, columns, starts = matrix.arrays()
    # PyAMG takes 32-bit indices only.
    narrow_starts = starts.astype(np.int32) if matrix.nonzeros < 2**31 else starts
    chosen_values = own_values if values is None else values
    return csr_array((chosen_values, columns, narrow_starts), shape=matrix.shape, copy=True)


def from_scipy(matrix: csr_array) -> _core.SparseMatrix:
    matrix.sort_indices()
    return _core.SparseMatrix(matrix.shape[1], matrix.indptr, matrix.indices, matrix.data)
