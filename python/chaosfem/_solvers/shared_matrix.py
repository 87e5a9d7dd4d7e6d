"""One rank's rows of a sparse matrix, for blocks whose rows a communicator shares in ranges."""

import numpy as np

from .. import _core
from .._base.ranges import Ranges
from .._base.routes import Route
from .._base.types import Floats
from .._fem.matrices import row_numbers, times_block


class SharedMatrix:
    """`inner` has the entries in the rank's own columns. The few others lie in the `outer_rows`."""

    def __init__(self, matrix: _core.SparseMatrix, rows: Ranges, columns: Ranges) -> None:
        self.inner, outer = matrix.split_rows(rows.first, rows.stop, columns.first, columns.stop)
        values, numbers, starts = outer.arrays()
        self.outer_rows = np.flatnonzero(starts[1:] > starts[:-1])
        needed, places = np.unique(numbers, return_inverse=True)
        self._outer = _core.SparseMatrix(len(needed), np.append(starts[self.outer_rows], len(values)), places, values)
        self._route = Route(rows.comm, columns.holders(needed), needed, lambda keys: keys - columns.first)

    def multiply(self, block: Floats, output: Floats) -> None:
        self.inner.multiply(block, output)
        output[self.outer_rows] += self.outer_product(block)

    def add_product(self, block: Floats, output: Floats) -> None:
        self.inner.add_product(block, output)
        output[self.outer_rows] += self.outer_product(block)

    def outer_product(self, block: Floats) -> Floats:
        """What the rows of other ranks give, on the `outer_rows`."""
        return times_block(self._outer, self._route.fetch(block))

    def outer_sizes(self) -> Floats:
        """For each row, the sum of the absolute values outside `inner`."""
        rows = self.outer_rows[row_numbers(self._outer)]
        return np.asarray(np.bincount(rows, np.abs(self._outer.arrays()[0]), self.inner.shape[0]), float)
