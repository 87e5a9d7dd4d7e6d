"""The core's sparse matrices as SciPy's, and back."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import _core
from .._base.types import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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
