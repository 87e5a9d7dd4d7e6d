"""The results of an estimate: the error of one solution, and the contributions that marking weighs.

In the energy norm, the contributions are squares:

    η² = Σ_K η_K² + Σ_β η_β² + tail + projection,

over the cells K and the indices β of the detail set. The tail lies beyond that set, and the projection is the error of
a `Parametric` or derived input's own expansion.

The error in the mean of a goal is the energy product of the primal error e and the dual error e*:

    |B(e, e*)| ≤ Σ_K ‖e‖_K ‖e*‖_K + ‖e‖_parametric ‖e*‖_parametric.

Its contributions are these products. Errors of opposite sign may cancel, but an estimate cannot tell how far, so none
is counted on.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.solved import Solved
from .bound import Bound
from .jumps import inconsistency
from .parametric import ComplementarySolution
from .spatial import CellErrors

_SHORTFALL = 0.02
"""The complementary solve is inexact, and may miss this share of what more indices gain."""


class Errors(NamedTuple):
    """The estimate and its parts, as users get them. Unlike contributions, they are no squares."""

    total: float
    spatial: float
    parametric: float
    tail: float
    projection: float
    temporal: float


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
    temporal: float = 0.0

    @property
    def counted_tail(self) -> float:
        return self.tail if self.counts_tail else 0.0

    @property
    def of_all_indices(self) -> float:
        """All that more indices would lower: the detail set's part and the tail."""
        return float(self.indices.sum() + self.counted_tail)

    @property
    def excluding_cells(self) -> float:
        """All that refining the finest mesh would leave."""
        return self.of_all_indices + self.coarse + self.projection + self.temporal

    @property
    def total(self) -> float:
        return float(self.cells.sum() + self.excluding_cells)

    def with_indices_times(self, factor: float) -> Contributions:
        return replace(self, indices=factor * self.indices, tail=factor * self.tail)

    def as_parts(self, factor: float) -> Contributions:
        """Times a factor, as parts that add up to an error."""
        rest = {name: factor * getattr(self, name) for name in ("cells", "projection", "coarse")}
        return replace(self.with_indices_times(factor), power=1, **rest)

    def errors(self) -> Errors:
        spatial = self.cells.sum() + self.coarse
        sums = (self.total, spatial, self.indices.sum(), self.tail, self.projection, self.temporal)
        errors = Errors(*(float(value**self.power) for value in sums))
        if not math.isfinite(errors.total):
            raise _core.Breakdown("the error estimate overflowed")
        return errors


@dataclass(frozen=True)
class ErrorEstimate:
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
    complement: ComplementarySolution | None = None
    has_mode_errors: bool = False
    """Whether the bubbles can be trusted to share the spatial error out among the modes."""
    known_factor: float = 1.0
    """The `deviation_factor`, where there is no complement to find it from."""

    def contributions(self) -> Contributions:
        discretisation = self.solved.discretisation
        cells = self.cells.squares[discretisation.mesh.topology.position]
        projection = (self.solved.expansion_error * self.solved.flow_norm) ** 2
        return Contributions(cells, self.detail, self.indices, self.tail, projection, self.counts_tail, power=0.5)

    @property
    def mode_squares(self) -> Floats:
        """The spatial part, by index of the solution."""
        indices = self.solved.indices
        return self.cells.by_mode(indices.zero_position)[: len(indices)]

    @cached_property
    def deviation_factor(self) -> float:
        """The parametric error's square with its effect of first order on the deviation, over that square."""
        parametric = self.indices.sum() + self.tail
        if not self.complement or not parametric:
            return self.known_factor
        return float(1 + self.complement.deviation_error() * self.solved.random_flow_norm**2 / parametric)

    def after(self, solved: Solved) -> ErrorEstimate:
        """The parametric part for a solution on more indices, whose solve started from this one.

        The squared error has fallen by the solver's gain, so no new estimate is needed.
        """
        is_left = solved.indices.find(self.detail) < 0
        squares = self.indices[is_left]
        not_gained = max(self.indices[~is_left].sum() - solved.gain, 0)
        tail = self.tail + not_gained + _SHORTFALL * solved.gain
        detail = self.detail.take(is_left)
        factor = self.deviation_factor
        cells = CellErrors.none(len(self.cells.squares))
        return ErrorEstimate(solved, cells, detail, squares, float(tail), counts_tail=True, known_factor=factor)

    def random_part(self) -> Contributions:
        """The same for u - E[u]. Over that function's energy, it is about the relative error of the deviation.

        All of the parametric error counts, and so does its effect of first order on the deviation.
        """
        cells = self.cells.random[self.solved.discretisation.mesh.topology.position]
        return replace(self.contributions().with_indices_times(self.deviation_factor), cells=cells, projection=0.0)

    def shared_by_size(self, random_part: Contributions) -> Contributions:
        """With that effect shared out by each index's size in L², since the energy hardly sees a poor conductor."""
        sizes = np.sqrt(self.complement.variances(self.detail)) if self.complement else np.zeros(1)
        if not sizes.any():
            return random_part
        effect = random_part.indices.sum() - self.indices.sum()
        return replace(random_part, indices=self.indices + sizes * (effect / sizes.sum()))


def goal_contributions(primal: ErrorEstimate, dual: ErrorEstimate) -> Contributions:
    """The parts of the error in the mean of the quantity that drives the dual solution."""
    first = primal.contributions()
    second = dual.contributions()
    position = primal.solved.discretisation.mesh.topology.position
    of_data = _from_dirichlet_values(primal, dual) + inconsistency(primal.solved, dual.solved, guaranteed=False)
    cells = np.sqrt(first.cells) * np.sqrt(second.cells) + of_data[position]

    # The parametric product is shared out by the mean of an index's shares of the two errors.
    of_primal = first.indices.sum() + first.counted_tail
    of_dual = second.indices.sum() + second.counted_tail
    balance = math.sqrt(of_dual) / math.sqrt(of_primal) if of_primal and of_dual else 0.0
    inverse = 1 / balance if balance else 0.0
    indices = (balance * first.indices + inverse * second.indices) / 2
    tail = (balance * first.tail + inverse * second.tail) / 2

    projection = primal.solved.expansion_error * primal.solved.flow_norm * dual.solved.flow_norm
    return Contributions(cells, first.detail, indices, tail, projection, first.counts_tail, power=1)


def goal_std_cells(primal: ErrorEstimate, dual: ErrorEstimate) -> Floats:
    """The spatial parts of the error in that quantity's std: the products in which one error is of a random part."""
    first = primal.cells
    second = dual.cells
    cells = np.sqrt(first.random) * np.sqrt(second.squares) + np.sqrt(first.squares) * np.sqrt(second.random)
    return np.asarray(cells[primal.solved.discretisation.mesh.topology.position])


def _from_dirichlet_values(primal: ErrorEstimate, dual: ErrorEstimate) -> Floats:
    """An error in the Dirichlet values reaches the goal through the dual flux, not the dual error."""
    parts = np.zeros(len(primal.cells.squares))
    fixed = dual.cells.fixed
    if fixed is None:
        return parts
    columns = primal.solved.rhs.columns
    for defect in primal.cells.defects:
        defects = columns.as_block(fixed.indices, defect.coefficients.reshape(defect.dofs.size, len(columns)))
        products = defects * fixed.residual[defect.dofs.ravel() - fixed.first]
        np.add.at(parts, defect.own_cells, np.abs(products.sum(axis=1).reshape(defect.dofs.shape).sum(axis=1)))
    return primal.solved.discretisation.comm.sum(parts) if primal.cells.defects else parts
