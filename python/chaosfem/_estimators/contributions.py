"""An estimate of the error, as the parts that marking weighs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.solved import Solved
from .bound import Bound
from .complementary import Complement
from .local_problems import CellErrors

_SHORTFALL = 0.02
"""The complementary solve is inexact, and may miss this share of what more indices gain."""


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
    known_factor: float = 1.0
    """The `deviation_factor`, where there is no complement to find it from."""

    def contributions(self) -> Contributions:
        discretisation = self.solved.discretisation
        cells = self.cells.squares[discretisation.mesh.topology.position]
        projection = (discretisation.expansion_error * self.solved.flow) ** 2
        return Contributions(cells, self.detail, self.indices, self.tail, projection, self.counts_tail, power=0.5)

    @cached_property
    def deviation_factor(self) -> float:
        """The parametric error's square with its effect of first order on the deviation, over that square."""
        parametric = self.indices.sum() + self.tail
        if not self.complement or not parametric:
            return self.known_factor
        return float(1 + self.complement.deviation_error() * self.solved.random_flow**2 / parametric)

    def after(self, solved: Solved) -> Assessment:
        """The parametric part for a solution on more indices, whose solve started from this one.

        The squared error has fallen by the solver's gain, so no new estimate is needed.
        """
        is_left = solved.indices.find(self.detail) < 0
        squares = self.indices[is_left]
        tail = self.tail + max(self.indices[~is_left].sum() - solved.gain, 0) + _SHORTFALL * solved.gain
        detail = self.detail.take(is_left)
        return Assessment(solved, self.cells, detail, squares, float(tail), True, known_factor=self.deviation_factor)

    def random_part(self) -> Contributions:
        """The same for u - E[u]. Over that function's energy, it is about the relative error of the deviation.

        All of the parametric error counts, and so does its effect of first order on the deviation.
        """
        cells = self.cells.random[self.solved.discretisation.mesh.topology.position]
        factor = self.deviation_factor
        parts = self.contributions()
        return replace(parts, cells=cells, indices=factor * parts.indices, tail=factor * parts.tail, projection=0.0)
