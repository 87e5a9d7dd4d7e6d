"""Sparse matrices of integrals over facets."""

import numpy as np

from .. import _core
from .._base.types import Floats, Ints


class FacetMatrix:
    """The sum of one small matrix for each facet, held on just the rows and columns that it touches.

    The arguments have the shapes (facets, tests), (facets, trials) and (facets, tests, trials).
    """

    def __init__(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self.rows = np.broadcast_to(rows[:, :, None], values.shape).ravel()
        self.columns = np.broadcast_to(columns[:, None, :], values.shape).ravel()
        self.values = values.ravel()

        by_row = np.argsort(self.rows, kind="stable")
        self._outputs, starts = np.unique(self.rows[by_row], return_index=True)
        self._inputs, compact_columns = np.unique(self.columns[by_row], return_inverse=True)
        self.row_count = len(self._outputs)
        starts = np.append(starts, len(by_row))
        self._compact = _core.SparseMatrix(len(self._inputs), starts, compact_columns, self.values[by_row])

    def product(self, block: Floats, row_count: int) -> tuple[Ints, Floats]:
        """Those of the first `row_count` rows that the product reaches, and their values.

        The block may stop short of the fixed nodes, which then count as zero.
        """
        present = np.where(self._inputs < len(block), self._inputs, -1)
        inputs = _core.take_rows(block, present, block.shape[1])
        values = _core.empty(len(self._outputs), block.shape[1])
        self._compact.multiply(inputs, values)
        kept = np.searchsorted(self._outputs, row_count)
        return self._outputs[:kept], values[:kept]
