"""The draws of a sampler's run, as they are kept."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.checks import listed
from .._base.errors import InputError
from .._base.types import Floats
from .._fields.draws import Design
from .._mesh.mesh import Mesh
from .._terms.domains import Outlet
from .._terms.problem import Problem
from .quantities import Outflow, Quantity
from .sampled import NodalSampled, Resampled, Sampled


class Table(NamedTuple):
    """Both have a row for each draw."""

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
    outlets: tuple[Outlet, ...]
    tables: Mapping[Resampled, Table]
    """The draws themselves have no inputs resampled. Any others serve Sobol indices."""
    origin: Problem | None
    """None after a file was loaded without it."""

    @property
    def table(self) -> Table:
        return self.tables[frozenset()]

    @property
    def count(self) -> int:
        return len(self.table.values)

    @cached_property
    def samples(self) -> Sampled:
        variants = {inputs: table.values for inputs, table in self.tables.items()}
        values = Sampled(self.table.values, self.design, variants.__getitem__ if len(variants) > 1 else None)
        if self.outputs is None:
            return NodalSampled(values, self.mesh, self.order)
        values.label = "the outputs"
        return values

    def nodal(self) -> NodalSampled:
        if not isinstance(self.samples, NodalSampled):
            raise self._not_kept("the values at the nodes")
        return self.samples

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
            return self.samples.mapped(lambda draws: draws[:, column].copy(), name)

        read = quantity.reader(self.mesh, self.order, self.outlets)
        variants = (lambda inputs: read(*self.tables[inputs])) if len(self.tables) > 1 else None
        size = float(np.abs(self.table.flows).mean(axis=0).max()) if isinstance(quantity, Outflow) else 0
        return Sampled(read(*self.table), self.design, variants, name, size)

    def _not_kept(self, what: str) -> InputError:
        return InputError(
            f"the ensemble has kept only its outputs, and not {what}. They are {listed(list(self.outputs or ()))}. "
            "Add to `outputs`, or leave it out to keep everything"
        )
