"""A user's own coefficient, through its projection onto the chaos."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from operator import or_
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import point_text
from .._base.communicator import Communicator
from .._base.errors import InputError, warn
from .._base.runtime import matrix_product
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .._mesh.functions import checked_call
from .._mesh.quadrature_points import QuadraturePoints, whole_batches
from .coefficient import ChaosTerms, Coefficient, CoefficientValues
from .parameters import Numbering, Parameters

if TYPE_CHECKING:
    from .._chaos.sparse_grid.projection import Projection

_WARNED_MISS = 10
"""An expansion that misses its tolerance by more than this factor gives a warning."""
_LOWEST_TRIALS = 256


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

    def probe(self, q_points: QuadraturePoints, standardised: Floats) -> Floats:
        own = self._own
        y = np.clip(
            own.centres + own.scales * standardised[self._numbering.numbers([own])],
            [law.low for law in own.laws],
            [law.high for law in own.laws],
        )
        return self._evaluate(q_points, y)

    def check(self, q_points: QuadraturePoints) -> None:
        self._evaluate(q_points, self._own.centres)

    def at(self, q_points: QuadraturePoints) -> CoefficientValues:
        from .._chaos.sparse_grid.projection import project

        last: tuple[Ints | None, QuadraturePoints] = None, q_points

        def evaluate(y: Floats, numbers: Ints | None) -> Floats:
            nonlocal last
            if numbers is None:
                return self._evaluate(q_points, y)
            if last[0] is not numbers:
                last = numbers, q_points.subset(numbers)
            return self._evaluate(last[1], y)[: len(numbers)]

        found = project(evaluate, self._own.laws, q_points.size, self._rtol)
        error = q_points.comm.max(found.error)
        if error > _WARNED_MISS * self._rtol:
            warn(
                f"the chaos expansion of the coefficient has a relative error of {error:.1e}, not "
                f"rtol={self._rtol:g}: it is not smooth enough in y, or depends on too many parameters"
            )
        members, values = _on_common_indices(found, q_points.comm)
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
        places = np.vstack([corners, generator.random((_LOWEST_TRIALS // 4, len(laws)))])
        lowest = np.full(q_points.size, np.inf)
        for y in lows + (highs - lows) * places:
            np.minimum(lowest, self._evaluate(q_points, y), out=lowest)
        return lowest

    def outline(self, q_points: QuadraturePoints) -> list[float]:
        return [self._rtol]

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "function")
        return f"<Parametric coefficient {name} of {len(self._own.laws)} parameters>"


def _on_common_indices(found: Projection, comm: Communicator) -> tuple[IndexSet, Floats]:
    """Each rank expands on the indices that its own points need, and has zeros on those of the others."""
    members = reduce(or_, map(IndexSet.from_rows, comm.each(found.indices)))
    if comm.is_serial:
        return members, found.values
    values = np.zeros((len(members), found.values.shape[1]))
    values[members.find(IndexSet.from_rows(found.indices))] = found.values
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

    def realised(self, standardised: Floats, q_points: Ints) -> Floats:
        polynomials = basis_values(self.members, self.laws, standardised[list(self.members.degrees)])
        values = matrix_product(self._values[:, q_points].T, polynomials)
        # The function is positive, so the expansion says nothing below its own error.
        return np.asarray(np.maximum(values, max(self.error, np.finfo(float).eps) * self.mean[q_points, None]))

    def lowest(self) -> Floats:
        return self._posed.lowest(self.q_points)

    def focus(self) -> Floats | None:
        return np.asarray(np.einsum("ts,ts->s", self._values[1:], self._values[1:]) / np.square(self.mean))
