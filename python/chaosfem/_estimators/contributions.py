"""An error estimate: as users see it, and as the parts that marking weighs."""

import math
from dataclasses import dataclass

from .. import _core
from .._base.checks import frozen
from .._base.types import Floats
from .._chaos.indices import IndexSet


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate of the error and its parts.

    In the energy norm, `total` is the root of the sum of the squares of `spatial`, `parametric`, `tail` and
    `projection`, and the indicators add in squares too. For a goal they all add as they are.
    """

    total: float
    spatial: float
    """What a finer mesh would remove."""
    parametric: float
    """What the indices of `detail` would remove."""
    tail: float
    """What lies beyond `detail`, inactive parameters included. It is part of `total` only if the library
    chose `detail` itself, since with a given set or the paper's, `total` is the paper's η."""
    projection: float
    """What the chaos expansion of a `Parametric` coefficient may add."""
    detail: IndexSet
    cell_indicators: Floats
    index_indicators: Floats
    """One for each index of `detail`."""

    def __repr__(self) -> str:
        projection = f", projection {self.projection:.2e}" if self.projection else ""
        return (
            f"<Estimate {self.total:.4e}: spatial {self.spatial:.2e}, parametric {self.parametric:.2e} "
            f"on {len(self.detail)} indices, tail {self.tail:.2e}{projection}>"
        )


@dataclass(frozen=True)
class Contributions:
    """Parts of the error that add up: squares of the energy error, or shares of the error in a goal."""

    cells: Floats
    detail: IndexSet
    indices: Floats
    tail: float
    projection: float
    counts_tail: bool
    power: float
    """That turns a sum of contributions into an error."""

    @property
    def total(self) -> float:
        return float(self.cells.sum() + self.indices.sum() + self.counts_tail * self.tail + self.projection)

    def as_estimate(self) -> Estimate:
        sums = (self.total, self.cells.sum(), self.indices.sum(), self.tail, self.projection)
        total, spatial, parametric, tail, projection = (float(value**self.power) for value in sums)
        if not math.isfinite(total):
            raise _core.Breakdown("the error estimate overflowed")
        indicators = (frozen(values**self.power) for values in (self.cells, self.indices))
        return Estimate(total, spatial, parametric, tail, projection, self.detail, *indicators)
