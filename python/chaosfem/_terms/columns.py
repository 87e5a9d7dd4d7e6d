"""Sources and boundary values in the chaos. They are affine in their parameters, so they have few modes."""

from collections.abc import Iterable

import numpy as np

from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fem.layout import Layout
from .._fields.affine import Field
from .._fields.field_values import FieldValues
from .._fields.parameters import Numbering
from .._mesh.sites import Sites


class Columns:
    """The modes that some fields have: first the mean, and then one for each of their parameters."""

    def __init__(self, numbering: Numbering, fields: Iterable[Field]) -> None:
        self._numbering = numbering
        owners = [owner for field in fields for owner in field.parameters]
        self._parameters = np.unique(numbering.numbers(owners))
        terms = len(numbering.laws)
        self.indices = IndexSet.zero(terms) | IndexSet.units(self._parameters, terms)

    def __len__(self) -> int:
        return len(self.indices)

    def of(self, field: Field) -> Ints:
        """The column of each parameter of one of the fields."""
        return 1 + np.searchsorted(self._parameters, self._numbering.numbers(field.parameters))

    def values(self, label: str, field: Field, sites: Sites) -> Floats:
        """One of the fields as an array (sites, columns)."""
        at_sites = FieldValues(label, field, sites)
        values = np.zeros((sites.size, len(self)))
        values[:, 0] = at_sites.mean
        values[:, self.of(field)] = at_sites.all_slopes().T
        return values

    def add_to(self, block: Floats, indices: IndexSet, values: Floats) -> None:
        """Add the columns of `values` that the block's indices include. Rows beyond the block are left out."""
        positions = indices.find(self.indices)
        for column in np.flatnonzero(positions >= 0):
            block[:, positions[column]] += values[: len(block), column]

    def as_block(self, indices: IndexSet, values: Floats) -> Floats:
        """A new block with the columns of `values` that the indices include."""
        block = Layout(len(values), len(values), len(indices)).zeros()
        self.add_to(block, indices, values)
        return block
