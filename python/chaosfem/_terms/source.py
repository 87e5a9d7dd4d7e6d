"""The term ∫ f v, and the point source that drives the dual problem of a point value."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._base.types import Floats
from .._fem.elements import Elements, Tests
from .._fields.affine import Field
from .._fields.field_values import FieldValues
from .._fields.realisation import Realisation
from .._mesh.sites import Sites
from .centres import UNRESOLVED, CellSample, CentreError
from .columns import Columns
from .probe import Probe
from .term import Load, Term

_MODES_AT_ONCE = 32
"""A source may have thousands of modes, too many to hold at all sites together."""


@dataclass(frozen=True)
class Source(Term):
    title = "source"
    label = "source"

    density: Field

    def data(self) -> list[Field]:
        return [self.density]

    def check(self, sites: Sites) -> None:
        _ = FieldValues(self.label, self.density, sites).mean

    def centre_error(self, cells: CellSample) -> CentreError:
        return UNRESOLVED if self.density.constant is None else super().centre_error(cells)

    def load(self, elements: Elements, columns: Columns) -> Load | None:
        return None if self.density.constant == 0 else _SourceLoad(self, columns)

    def at(self, realisation: Realisation) -> Term:
        return Source(realisation.of_field(self.density))

    def digest(self, probe: Probe) -> Floats:
        return probe.cell_digest(probe.values(self.label, self.density, probe.cell_sites()))


@dataclass(frozen=True)
class _SourceLoad(Load):
    source: Source
    columns: Columns

    def add_to(self, vector: Floats, tests: Tests) -> None:
        density = self.source.density
        if density.constant is not None:
            vector[:, 0] += density.constant * tests.integrals(None)
            return
        for column, values in self.densities(tests.rule.sites):
            vector[:, column] += tests.integrals(values)

    def densities(self, sites: Sites) -> Iterator[tuple[int, Floats]]:
        yield 0, self._on(sites).mean
        columns = self.columns.of(self.source.density).tolist()
        for first in range(0, len(columns), _MODES_AT_ONCE):
            chosen = range(first, min(first + _MODES_AT_ONCE, len(columns)))
            yield from zip(columns[first : chosen.stop], self._on(sites).slopes(chosen), strict=True)

    def _on(self, sites: Sites) -> FieldValues:
        return FieldValues(self.source.label, self.source.density, sites)


@dataclass(frozen=True)
class PointSource(Term, Load):
    """F(v) = v(point). It needs no elements, so it is its own load."""

    title = "source"
    label = "the point source"

    point: Floats

    def load(self, elements: Elements, columns: Columns) -> Load:
        return self

    def at(self, realisation: Realisation) -> Term:
        return self

    def add_to(self, vector: Floats, tests: Tests) -> None:
        numbers, values = tests.at_point(self.point)
        vector[numbers, 0] += values

    def digest(self, probe: Probe) -> Floats:
        return np.array([self.point.sum(), np.abs(self.point).sum()])
