"""An estimate of the error, as the parts that marking weighs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet


class Errors(NamedTuple):
    total: float
    spatial: float
    parametric: float
    tail: float
    projection: float


@dataclass(frozen=True)
class Contributions:
    """Parts of the error that add up: squares of the energy error, or shares of the error in a goal."""

    cells: Floats
    detail: IndexSet
    indices: Floats
    """One for each index of `detail`."""
    tail: float
    projection: float
    counts_tail: bool
    """Whether the tail is part of the total. It is if the estimator chose `detail` itself."""
    power: float
    """A sum of contributions to this power is an error."""

    @property
    def total(self) -> float:
        tail = self.tail if self.counts_tail else 0.0
        return float(self.cells.sum() + self.indices.sum() + tail + self.projection)

    def errors(self) -> Errors:
        sums = (self.total, self.cells.sum(), self.indices.sum(), self.tail, self.projection)
        errors = Errors(*(float(value**self.power) for value in sums))
        if not math.isfinite(errors.total):
            raise _core.Breakdown("the error estimate overflowed")
        return errors
