"""The term ∫ f v, and the point source that drives the dual problem of a point value."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Floats
from .._fem.elements import Elements, Tests
from .._fields.affine import Field
from .._fields.field_values import FieldValues
from .._mesh.sites import Sites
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

    def load(self, elements: Elements, columns: Columns) -> Load | None:
        return None if self.density.constant == 0 else _SourceLoad(self, columns)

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
        vector[:, 0] += tests.integrals(self._on(tests).mean)
        columns = self.columns.of(density)
        for first in range(0, len(columns), _MODES_AT_ONCE):
            chosen = range(first, min(first + _MODES_AT_ONCE, len(columns)))
            for parameter, slope in zip(chosen, self._on(tests).slopes(chosen), strict=True):
                vector[:, columns[parameter]] += tests.integrals(slope)

    def _on(self, tests: Tests) -> FieldValues:
        return FieldValues(self.source.label, self.source.density, tests.rule.sites)


@dataclass(frozen=True)
class PointSource(Term, Load):
    """F(v) = v(point). It needs no elements, so it is its own load."""

    title = "source"
    label = "the point source"

    point: Floats

    def load(self, elements: Elements, columns: Columns) -> Load:
        return self

    def add_to(self, vector: Floats, tests: Tests) -> None:
        numbers, values = tests.at_point(self.point)
        vector[numbers, 0] += values

    def digest(self, probe: Probe) -> Floats:
        return np.array([self.point.sum(), np.abs(self.point).sum()])
