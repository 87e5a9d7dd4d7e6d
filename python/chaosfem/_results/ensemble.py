"""The draws of a sampler's run, as they are kept."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from .._base.checks import listed
from .._base.errors import InputError
from .._base.types import Floats
from .._fields.draws import Design
from .._mesh.mesh import Mesh
from .._terms.domains import Sink
from .._terms.problem import Problem
from .fit import Fit
from .over_time import SampledOverTime
from .quantities import Outflow, Quantity
from .sampled import NodalSampled, Resampled, Sampled, mean_size
from .values import Places


class Table(NamedTuple):
    """Both have a row for each draw. In time, that holds the first time's entries, and then the next one's."""

    values: Floats
    """Of u at the nodes in the mesh's numbering, or of the outputs."""
    flows: Floats
    """Out of each outlet."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    mesh: Mesh
    order: int
    design: Design
    outputs: Mapping[str, Quantity] | None
    """The only quantities that are kept, by name. With None, all nodes are."""
    outlets: tuple[Sink, ...]
    tables: Mapping[Resampled, Table]
    """The draws themselves have no inputs resampled. Any others serve Sobol indices."""
    origin: Problem | None
    """None after a file was loaded without it."""
    times: Floats | None = None
    fineness: float = 0.0
    """Of the steps in time. An ensemble that has one but no `times` is another one's, at a single time."""
    failures: Mapping[int, str] = field(default_factory=dict)
    """Why some draws have no solution. Their rows hold NaN."""
    fit: Fit | None = None
    """Of a posterior."""

    @property
    def table(self) -> Table:
        return self.tables[frozenset()]

    @property
    def count(self) -> int:
        return len(self.table.values)

    @property
    def is_snapshot(self) -> bool:
        return self.times is None and bool(self.fineness)

    @property
    def _places(self) -> Places | None:
        return None if self.times is None else Places.in_time(self.times)

    def _by_time(self, rows: Floats) -> Floats:
        """A table's array, or a quantity's, with an axis for any times."""
        return (
            rows
            if self.times is None
            else rows.reshape(self.count, len(self.times), rows.size // (self.count * len(self.times)))
        )

    @cached_property
    def samples(self) -> Sampled:
        variants = {inputs: self._by_time(table.values) for inputs, table in self.tables.items()}
        find = variants.__getitem__ if len(variants) > 1 else None
        values = Sampled(variants[frozenset()], self.design, find, places=self._places)
        if self.outputs is not None:
            values.label = "the outputs"
            return values
        if self.times is None:
            return NodalSampled(values, self.mesh, self.order)
        return SampledOverTime(values, self.mesh, self.order, self.times)

    def nodal(self) -> NodalSampled:
        if not isinstance(self.samples, NodalSampled):
            raise self._not_kept("the values at the nodes")
        return self.samples

    def over_time(self) -> SampledOverTime:
        if not isinstance(self.samples, SampledOverTime):
            raise self._not_kept("the values at the nodes")
        return self.samples

    def at_time(self, number: int) -> Ensemble:
        tables = {key: Table(*(self._by_time(part)[:, number] for part in table)) for key, table in self.tables.items()}
        return replace(self, tables=tables, times=None)

    def problem(self) -> Problem:
        if self.origin is None:
            raise InputError("a loaded ensemble needs its problem for this: use load(path, problem)")
        return self.origin

    def has(self, name: str) -> bool:
        return self.outputs is None or name in self.outputs

    def quantity(self, quantity: Quantity, name: str) -> Sampled:
        if not self.has(name):
            raise self._not_kept(name)
        if self.outputs is not None:
            column = list(self.outputs).index(name)
            return self.samples.mapped(lambda draws: draws[..., column].copy(), name, self._places)

        read = quantity.reader(self.mesh, self.order, self.outlets)

        def draws(inputs: Resampled) -> Floats:
            if self.times is None:
                return read(*self.tables[inputs])
            rows = self.count * len(self.times)
            return read(*(part.reshape(rows, -1) for part in self.tables[inputs])).reshape(self.count, -1)

        size = mean_size(self.table.flows) if isinstance(quantity, Outflow) else 0
        return Sampled(
            draws(frozenset()), self.design, draws if len(self.tables) > 1 else None, name, size, self._places
        )

    def _not_kept(self, what: str) -> InputError:
        return InputError(
            f"the ensemble has kept only its outputs, and not {what}. They are {listed(list(self.outputs or ()))}. "
            "Add to `outputs`, or leave it out to keep everything"
        )
