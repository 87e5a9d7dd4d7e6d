"""Sources and boundary values in the chaos, where they have few modes."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.arrays import unique
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fem.layout import Layout
from .._fields.data import LACKING, Data, ExponentialModes
from .._fields.field_values import FieldValues
from .._fields.projected_modes import ProjectedModes
from .._mesh.entity_rules import EntityRule
from .._mesh.quadrature_points import QuadraturePoints
from .._terms.problem import Problem
from .._terms.terms import Term

_MODES_AT_ONCE = 32
"""A source may have thousands of modes, too many to hold at all points together."""


class Columns:
    """The modes that some terms' data has: first the mean, then one for each of its parameters, and then any others.

    An exponential has ever more modes. It gets those of the indices `around`, and enough beyond them that the rest
    has the share `aim` of their squared norm. So does a derived input, whose expansion has the relative `error` too.
    """

    def __init__(
        self, problem: Problem, terms: Sequence[Term], around: IndexSet | None = None, aim: float = LACKING
    ) -> None:
        self._numbering = numbering = problem.numbering
        self._parameters = unique(numbering.numbers(owner for term in terms for owner in term.data.parameters))
        zero = IndexSet.zero(len(numbering.laws))
        self.indices = zero | IndexSet.units(self._parameters, zero.terms)
        self.lacking = 0.0
        self.error = 0.0
        self.is_complete = all(term.data.is_affine for term in terms)
        self._others: dict[Data, list[ExponentialModes | ProjectedModes]] = {}
        for term in terms:
            data = term.data
            if data.is_affine:
                continue
            q_points = term.data_q_points(problem.mesh)
            exponentials = [ExponentialModes(data.name, exponential, numbering) for exponential in data.exponentials]
            projected = ProjectedModes.of(data, numbering, q_points)
            self.error = max([self.error, *(modes.error for modes in projected)])
            self._others[data] = [*exponentials, *projected]
            for modes in self._others[data]:
                chosen, lacking = modes.chosen(q_points, around or zero, aim)
                self.indices |= chosen
                self.lacking = max(self.lacking, lacking)

    def __len__(self) -> int:
        return len(self.indices)

    def values(self, data: Data, q_points: QuadraturePoints) -> Floats:
        """One of the data as an array (points, columns)."""
        at_q_points = FieldValues(data.name, data.affine, q_points)
        values = np.zeros((q_points.size, len(self)))
        values[:, 0] = at_q_points.mean
        values[:, self._of_affine(data)] = at_q_points.all_slopes().T
        for column, row in self._of_others(data, q_points):
            values[:, column] += row
        return values

    def on(self, data: Data, rule: EntityRule) -> Floats:
        """The same as (places, points, columns)."""
        return rule.shaped(self.values(data, rule.q_points))

    def rows(self, data: Data, q_points: QuadraturePoints) -> Iterator[tuple[int, Floats]]:
        """Yield the same column by column. Those that are zero may be left out."""
        if not data.is_affine:
            yield from enumerate(self.values(data, q_points).T.copy())
            return
        yield 0, FieldValues(data.name, data.affine, q_points).mean
        columns = self._of_affine(data).tolist()
        for first in range(0, len(columns), _MODES_AT_ONCE):
            chosen = range(first, min(first + _MODES_AT_ONCE, len(columns)))
            slopes = FieldValues(data.name, data.affine, q_points).slopes(chosen)
            yield from zip(columns[first : chosen.stop], slopes, strict=True)

    def _of_affine(self, data: Data) -> Ints:
        """The column of each parameter."""
        return 1 + np.searchsorted(self._parameters, self._numbering.numbers(data.affine.parameters))

    def _of_others(self, data: Data, q_points: QuadraturePoints) -> Iterator[tuple[int, Floats]]:
        for modes in [] if data.is_affine else self._others[data]:
            yield from modes.rows(self.indices, q_points)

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


def data_indices(problem: Problem, terms: Sequence[Term], rtol: float) -> IndexSet:
    """Those that the random part of these terms' data needs for a relative error, term by term."""
    count = len(problem.laws)
    indices = IndexSet.zero(count).emptied()
    for term in terms:
        indices |= IndexSet.units(unique(problem.numbering.numbers(term.data.parameters)), count)
    return indices | Columns(problem, terms, aim=rtol**2).indices.take(slice(1, None))
