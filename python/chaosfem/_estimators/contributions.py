"""An estimate of the error, as the parts that marking weighs."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.solved import Solved
from .bound import Bound
from .complementary import Complement
from .local_problems import CellErrors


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
    """In the mesh's order."""
    detail: IndexSet
    indices: Floats
    """One for each index of `detail`."""
    tail: float
    projection: float
    counts_tail: bool
    """Whether the tail is part of the total. It is if the estimator chose `detail` itself."""
    power: float
    """A sum of contributions to this power is an error."""
    coarse: float = 0.0
    """The spatial part of the modes that live on coarser levels."""

    @property
    def counted_tail(self) -> float:
        return self.tail if self.counts_tail else 0.0

    @property
    def parametric(self) -> float:
        """All that more indices would lower."""
        return float(self.indices.sum() + self.counted_tail)

    @property
    def settled(self) -> float:
        """All that refining the finest mesh would leave."""
        return self.parametric + self.coarse + self.projection

    @property
    def total(self) -> float:
        return float(self.cells.sum() + self.settled)

    def errors(self) -> Errors:
        sums = (self.total, self.cells.sum() + self.coarse, self.indices.sum(), self.tail, self.projection)
        errors = Errors(*(float(value**self.power) for value in sums))
        if not math.isfinite(errors.total):
            raise _core.Breakdown("the error estimate overflowed")
        return errors


@dataclass(frozen=True)
class Assessment:
    """The squared energy error of one solution, in its parts."""

    solved: Solved
    cells: CellErrors
    detail: IndexSet
    indices: Floats
    tail: float
    counts_tail: bool
    cross_point: Floats | None = None
    """Where materials meet crosswise, if most of the spatial error lies at such points."""
    bound: Bound | None = None
    complement: Complement | None = None
    tells_modes_apart: bool = False
    """Whether the bubbles can be trusted to share the spatial error out among the modes."""

    def contributions(self) -> Contributions:
        discretisation = self.solved.discretisation
        cells = self.cells.squares[discretisation.mesh.topology.position]
        projection = (discretisation.coefficient.error * self.solved.flow) ** 2
        return Contributions(cells, self.detail, self.indices, self.tail, projection, self.counts_tail, power=0.5)

    def random_part(self) -> Contributions:
        """The same for u - E[u]. Over that function's energy, it is about the relative error of the deviation.

        All of the parametric error counts, and so does its effect of first order on the deviation.
        """
        cells = self.cells.random[self.solved.discretisation.mesh.topology.position]
        parametric = self.indices.sum() + self.tail
        factor = 1.0
        if self.complement and parametric:
            factor += self.complement.deviation_error() * self.solved.random_flow**2 / parametric
        parts = self.contributions()
        return replace(parts, cells=cells, indices=factor * parts.indices, tail=factor * parts.tail, projection=0.0)
