"""Small operations on the core's sparse matrices."""

import numpy as np

from .. import _core
from .._base.types import Floats, Ints


def from_rows(columns: Ints, weights: Floats, width: int) -> _core.SparseMatrix:
    """The matrix whose row i has weights[i, k] in the column columns[i, k]. Zeros are left out."""
    is_kept = weights != 0
    starts = np.append(0, np.cumsum(np.count_nonzero(is_kept, axis=1)))
    return _core.SparseMatrix(width, starts, columns[is_kept], weights[is_kept])


def selection(rows: Ints, width: int) -> _core.SparseMatrix:
    """The matrix that takes these rows. For -1 it gives zeros."""
    is_taken = rows >= 0
    return _core.SparseMatrix(width, np.append(0, np.cumsum(is_taken)), rows[is_taken], np.ones(is_taken.sum()))


def with_values(matrix: _core.SparseMatrix, values: Floats) -> _core.SparseMatrix:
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
    """On the first one's pattern. Entries of the `part` outside it must be those that cancelled there."""
    values, columns, _ = matrix.arrays()
    part_values, part_columns, _ = part.arrays()
    positions = matrix.positions(row_numbers(part), part_columns)
    is_shared = columns[positions] == part_columns
    return with_values(matrix, values - np.bincount(positions, part_values * is_shared, len(values)))


def row_numbers(matrix: _core.SparseMatrix) -> Ints:
    """Of each entry."""
    _, _, starts = matrix.arrays()
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(starts))


def times_block(matrix: _core.SparseMatrix, block: Floats) -> Floats:
    product = _core.empty(matrix.shape[0], block.shape[1])
    matrix.multiply(block, product)
    return product


def times_array(matrix: _core.SparseMatrix, array: Floats) -> Floats:
    """For an array (columns of the matrix, any number), which need not be padded."""
    count = array.shape[1]
    if count == _core.padded(count):
        return times_block(matrix, array)
    block = _core.take_rows(array, np.arange(len(array), dtype=np.int32), _core.padded(count))
    return times_block(matrix, block)[:, :count]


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
    return used, _core.SparseMatrix(len(used), starts, (np.cumsum(is_used) - 1)[columns], values)
