"""Forms without randomness, which are one sparse matrix that acts on each mode alone."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.tilt import INVERT, MULTIPLY, Action
from .._fem.elements import Tests
from .._fem.facet_matrix import FacetMatrix
from .._fem.matrices import row_numbers
from .._fem.space import Space
from .._fields.scaling import Scaling
from .columns import Columns
from .term import Exchange, Form, Load, Product


class SureForm(Form):
    """Its products are all the same."""

    def __init__(self, space: Space, matrix: FacetMatrix) -> None:
        self._space = space
        self._matrix = matrix

    def _matrix_on(self, tests: Tests) -> FacetMatrix:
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

    def _mixed(self, matrix: FacetMatrix, action: Action, indices: IndexSet, scaling: Scaling) -> Product:
        """The product, with the modes mixed by an action of E[s² p_α p_β]."""
        mixing = scaling.matrix(2, action, indices, indices, matrix.row_count) if scaling else None
        return partial(_multiply, matrix, None, mixing=mixing)

    def complementary_product(self, indices: IndexSet) -> Product:
        return self.mean_product(indices)

    def complementary_squares(self, block: Floats, indices: IndexSet) -> Floats:
        rows, image = self._matrix.product(block, len(block))
        return self._space.layout(len(indices)).mode_dots(block[rows], image)

    def add_mean_matrix(self, values: Floats) -> None:
        positions = self._space.pattern.positions(self._matrix.rows, self._matrix.columns)
        np.add.at(values, positions, self._matrix.values)

    def image_of_one(self) -> Floats:
        return np.asarray(np.bincount(self._matrix.rows, self._matrix.values, self._space.size), float)


class NodalForm(SureForm):
    """One that is known by its matrix on the free nodes alone, as on a network."""

    def __init__(self, space: Space, matrix: _core.SparseMatrix) -> None:
        values, columns, _ = matrix.arrays()
        super().__init__(space, FacetMatrix(row_numbers(matrix)[:, None], columns[:, None], values[:, None, None]))

    def exchanges(self, block: Floats, indices: IndexSet, loads: Sequence[Load], columns: Columns) -> list[Exchange]:
        rows, image = self._matrix.product(block, len(block))
        weights = np.bincount(self._matrix.rows, np.abs(self._matrix.values))[rows].astype(float)
        pulls = np.zeros((len(block), len(columns)))
        for load in loads:
            if isinstance(load, NodalLoad) and not load.is_supply:
                pulls += load.vector
        drops = (columns.as_block(indices, pulls[rows]) - image) / np.maximum(weights, np.finfo(float).tiny)[:, None]
        return [Exchange(None, weights[:, None], drops[:, None])]


class NodalLoad(Load):
    """One that is known by its values on the space's own functions, as (nodes, columns)."""

    def __init__(self, vector: Floats, is_supply: bool) -> None:
        self.vector = vector
        self.is_supply = is_supply

    def add_to(self, vector: Floats, tests: Tests) -> None:
        vector += self.vector


def _multiply(
    matrix: FacetMatrix,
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
