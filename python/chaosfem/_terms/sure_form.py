"""Forms without randomness, which are one sparse matrix that acts on each mode alone."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.tilt import INVERT, MULTIPLY, Action
from .._fem.compact_matrix import CompactMatrix
from .._fem.elements import Tests
from .._fem.matrices import row_numbers
from .._fem.space import Space
from .._fields.scaling import NO_SCALING, Scaling
from .columns import Columns
from .term import Exchange, Form, Load, Product


class SureForm(Form):
    """Its products are all the same."""

    def __init__(self, space: Space, matrix: CompactMatrix) -> None:
        self._space = space
        self._matrix = matrix

    def _matrix_on(self, tests: Tests) -> CompactMatrix:
        assert tests.functions is self._space
        return self._matrix

    def product(self, tests: Tests, rows: IndexSet, columns: IndexSet, tolerance: float) -> Product:
        return partial(_multiply, self._matrix_on(tests), None if rows is columns else rows.find(columns))

    def operator(self, indices: IndexSet, tolerance: float) -> Product:
        return self.mean_product(indices)

    def mean_product(self, indices: IndexSet) -> Product:
        return partial(_multiply, self._matrix, None)

    def flux_product(self, tests: Tests, indices: IndexSet, scaling: Scaling) -> Product:
        return self._mixed(self._matrix_on(tests), INVERT, indices, scaling)

    def inverse_flux_product(self, indices: IndexSet, scaling: Scaling) -> Product:
        return self._mixed(self._matrix, MULTIPLY, indices, scaling)

    def _mixed(self, matrix: CompactMatrix, action: Action, indices: IndexSet, scaling: Scaling) -> Product:
        """The product, with the modes mixed by an action of E[s² p_α p_β]."""
        mixing = scaling.matrix(2, action, indices, indices, matrix.row_count) if scaling else None
        return partial(_multiply, matrix, None, mixing=mixing)

    def complementary_product(self, indices: IndexSet) -> Product:
        return self.mean_product(indices)

    def complementary_squares(self, block: Floats, indices: IndexSet) -> Floats:
        rows, image = self._matrix.product(block, len(block))
        return self._space.layout(len(indices)).mode_dots(block[rows], image)

    def add_mean_matrix(self, values: Floats) -> None:
        add_entries(values, self._space, self._matrix)

    def image_of_one(self) -> Floats:
        rows, _, values = self._matrix.entries()
        return np.asarray(np.bincount(rows, values, self._space.size), float)


def add_entries(values: Floats, space: Space, matrix: CompactMatrix) -> None:
    """To the values of a matrix with the space's pattern."""
    rows, columns, entries = matrix.entries()
    values[space.pattern.positions(rows, columns)] += entries


class NodalForm(SureForm):
    """One that is known by its matrix on the free nodes alone, as on a network.

    A preconditioner may give it the `tilt` of a random coefficient, as if that were the same everywhere.
    """

    def __init__(self, space: Space, matrix: _core.SparseMatrix, tilt: Scaling = NO_SCALING) -> None:
        self._tilt = tilt
        values, columns, _ = matrix.arrays()
        super().__init__(space, CompactMatrix(row_numbers(matrix)[:, None], columns[:, None], values[:, None, None]))

    def operator(self, indices: IndexSet, tolerance: float) -> Product:
        return self._tilted(MULTIPLY, indices)

    def complementary_product(self, indices: IndexSet) -> Product:
        return self._tilted(INVERT, indices)

    def _tilted(self, action: Action, indices: IndexSet) -> Product:
        mixing = self._tilt.relative(action, indices, self._matrix.row_count) if self._tilt else None
        return partial(_multiply, self._matrix, None, mixing=mixing)

    def exchanges(self, block: Floats, indices: IndexSet, loads: Sequence[Load], columns: Columns) -> list[Exchange]:
        rows, image = self._matrix.product(block, len(block))
        of_entries, _, values = self._matrix.entries()
        weights = np.bincount(of_entries, np.abs(values), len(block))[rows].astype(float)
        pulls = np.zeros((len(block), len(columns)))
        for load in loads:
            if isinstance(load, NodalLoad) and not load.is_supply:
                pulls += load.vector
        drops = (columns.as_block(indices, pulls[rows]) - image) / np.maximum(weights, np.finfo(float).tiny)[:, None]
        return [Exchange(None, weights[:, None], drops[:, None], indices)]


class NodalLoad(Load):
    """One that is known by its values on the space's own functions, as (nodes, columns)."""

    def __init__(self, vector: Floats, is_supply: bool) -> None:
        self.vector = vector
        self.is_supply = is_supply

    def add_to(self, vector: Floats, tests: Tests) -> None:
        vector += self.vector


def _multiply(
    matrix: CompactMatrix,
    targets: Ints | None,
    block: Floats,
    output: Floats,
    add: bool,
    mixing: Callable[[Floats], Floats] | None = None,
) -> None:
    """`targets` holds the output's column for each mode of the block, or -1. None means the same column."""
    if not add:
        output.fill(0)
    rows, image = matrix.product(block, len(output))
    if mixing and len(rows):
        image = mixing(image)
    if targets is None:
        output[rows] += image
    else:
        shared = np.flatnonzero(targets >= 0)
        output[np.ix_(rows, targets[shared])] += image[:, shared]
