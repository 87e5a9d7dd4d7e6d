"""A user's own coefficient T(x, y), through its chaos expansion Σ_γ t_γ(x) p_γ(y).

_chaos/sparse_grid/projection.py finds the γ that matter, and t_γ = E[T p_γ] at the points, as an array (γ, points)
whose first row is the mean. The expansion is cut off at a relative error, which the error estimates add.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from operator import or_
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import matrix_product
from .._base.checks import point_text
from .._base.errors import InputError, warn
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .._mesh.functions import checked_call
from .._mesh.quadrature_points import QuadraturePoints, whole_batches
from .coefficient import ChaosTerms, Coefficient, CoefficientValues
from .draws import LANES, Batch, Drawn
from .parameters import Numbering, Parameters

if TYPE_CHECKING:
    from .._chaos.sparse_grid.projection import Projection

_WARNED_MISS = 10
"""An expansion that misses its tolerance by more than this factor gives a warning."""
_LOWEST_TRIALS = 256
"""The search for the least T tries so many corners of the parameters' box, and a quarter as many inner points."""


class Parametric(Coefficient):
    """A user's `function(x, y)`, which is expanded in the chaos to the relative error `rtol`."""

    def __init__(
        self,
        function: Callable[[Floats, Floats], ArrayLike],
        parameters: Parameters,
        rtol: float,
        owners: tuple[Parameters, ...] = (),
    ) -> None:
        self._function = function
        self._own = parameters
        self._rtol = rtol
        self._numbering = Numbering(owners or [parameters])

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return self._numbering.owners

    @property
    def laws(self) -> tuple[Law, ...]:
        return self._numbering.laws

    def among(self, owners: tuple[Parameters, ...]) -> Coefficient:
        return Parametric(self._function, self._own, self._rtol, owners)

    def _evaluate(self, q_points: QuadraturePoints, y: Floats) -> Floats:
        def context() -> str:
            return f", y = {point_text(y)}"

        values = checked_call("the coefficient", lambda x: self._function(x, y.copy()), q_points, context)
        if values.min() <= 0:
            q_point = np.argmin(values)
            raise InputError(
                f"the coefficient must be positive, but is {values[q_point]:.6g} "
                f"at {q_points.describe(q_point)}{context()}"
            )
        return values

    def probe(self, q_points: QuadraturePoints, xi: Floats) -> Floats:
        own = self._own
        y = own.centres + own.scales * xi[self._numbering.numbers([own])]
        lows = [law.low for law in own.laws]
        highs = [law.high for law in own.laws]
        return self._evaluate(q_points, np.clip(y, lows, highs))

    def drawn(self, q_points: QuadraturePoints) -> Drawn:
        def at(batch: Batch) -> Floats:
            values = np.ones((q_points.size, LANES))
            for lane, y in enumerate(batch.y(self._own).T[: batch.count]):
                values[:, lane] = self._evaluate(q_points, y)
            return values

        return at

    def check(self, q_points: QuadraturePoints) -> None:
        self._evaluate(q_points, self._own.centres)

    def at(self, q_points: QuadraturePoints) -> CoefficientValues:
        from .._chaos.sparse_grid.projection import project

        # The projection asks for the same subset of the points many times in a row.
        subset_numbers: Ints | None = None
        subset = q_points

        def evaluate(y: Floats, numbers: Ints | None) -> Floats:
            nonlocal subset_numbers, subset
            if numbers is None:
                return self._evaluate(q_points, y)
            if numbers is not subset_numbers:
                subset_numbers = numbers
                subset = q_points.subset(numbers)
            return self._evaluate(subset, y)[: len(numbers)]

        found = project(evaluate, self._own.laws, q_points.size, self._rtol)
        error = q_points.global_max(found.error)
        if error > _WARNED_MISS * self._rtol:
            warn(
                f"the chaos expansion of the coefficient has a relative error of {error:.1e}, not "
                f"rtol={self._rtol:g}: it is not smooth enough in y, or depends on too many parameters"
            )
        members, values = _on_common_indices(found, q_points)
        members = members.renumbered(self._numbering.numbers([self._own]), len(self.laws))
        return _ProjectedValues(self, q_points, members, values, error)

    def lowest(self, q_points: QuadraturePoints) -> Floats:
        """The least of the function at corners of the parameters' box and inside it. Zero if there is no box."""
        laws = self._own.laws
        if not all(law.bounded for law in laws):
            return np.zeros(q_points.size)
        lows = np.array([law.low for law in laws])
        highs = np.array([law.high for law in laws])
        generator = np.random.default_rng(0)
        corners = np.unique(generator.integers(2, size=(_LOWEST_TRIALS, len(laws))), axis=0)
        inner = generator.random((_LOWEST_TRIALS // 4, len(laws)))
        lowest = np.full(q_points.size, np.inf)
        for y in lows + (highs - lows) * np.vstack([corners, inner]):
            np.minimum(lowest, self._evaluate(q_points, y), out=lowest)
        return lowest

    def outline(self, q_points: QuadraturePoints) -> list[float]:
        return [self._rtol]

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "function")
        return f"<Parametric coefficient {name} of {len(self._own.laws)} parameters>"


def _on_common_indices(found: Projection, q_points: QuadraturePoints) -> tuple[IndexSet, Floats]:
    """The γ that any part of the mesh needs, and the t_γ. They are zero for the γ that these points do not need."""
    own = IndexSet.from_rows(found.indices)
    if not q_points.is_shared:
        return own, found.values
    members = reduce(or_, map(IndexSet.from_rows, q_points.from_all_ranks(found.indices)))
    values = np.zeros((len(members), found.values.shape[1]))
    values[members.find(own)] = found.values
    return members, values


class _ProjectedValues(CoefficientValues):
    members: IndexSet

    def __init__(
        self, posed: Parametric, q_points: QuadraturePoints, members: IndexSet, values: Floats, error: float
    ) -> None:
        super().__init__(q_points, posed.laws, values[0])
        self._posed = posed
        self.members = members
        self._values = values
        self.error = error
        self.degree = int(members.total_degrees().max())

    def terms(self, gammas: IndexSet) -> ChaosTerms:
        return ChaosTerms.of_rows([self._values[row] for row in self.members.find(gammas)])

    @cached_property
    def _log_slopes(self) -> list[Floats]:
        rows = self.members.find(IndexSet.units(np.arange(len(self.laws)), len(self.laws)))
        zero = np.zeros(self.q_points.size)
        return [self._values[row] / self.mean if row >= 0 else zero for row in rows]

    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        return [self._log_slopes[parameter] for parameter in parameters]

    def couplers(self) -> tuple[IndexSet, Floats]:
        return self.members.take(slice(1, None)), self._values[1:] / self.mean

    def subset(self, numbers: Ints) -> CoefficientValues:
        values = np.ascontiguousarray(self.q_points.picked(self._values.T, whole_batches(numbers)).T)
        return _ProjectedValues(self._posed, self.q_points.sample(numbers), self.members, values, self.error)

    def realised(self, xi: Floats, q_points: Ints) -> Floats:
        polynomials = basis_values(self.members, self.laws, xi[list(self.members.degrees)])
        values = matrix_product(self._values[:, q_points].T, polynomials)
        # The function is positive, so the expansion says nothing below its own error.
        floor = max(self.error, np.finfo(float).eps) * self.mean[q_points, None]
        return np.asarray(np.maximum(values, floor))

    def lowest(self) -> Floats:
        return self._posed.lowest(self.q_points)

    def focus(self) -> Floats | None:
        variance = np.einsum("ts,ts->s", self._values[1:], self._values[1:])
        return np.asarray(variance / np.square(self.mean))
