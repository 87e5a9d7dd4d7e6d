"""Inputs that are known only by their values T(x, y), through their chaos expansions Σ_γ t_γ(x) p_γ(y).

_chaos/sparse_grid/projection.py finds the γ that matter, and t_γ = E[T p_γ] at the points, as an array (γ, points)
whose first row is the mean. The expansion is cut off at a relative error, which the error estimates add.
"""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from operator import or_
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import matrix_product
from .._base.checks import point_text
from .._base.errors import InputError, warn
from .._base.types import Bools, Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .._mesh.functions import checked_call
from .._mesh.quadrature_points import LoosePoints, QuadraturePoints, whole_batches
from .coefficient import ChaosTerms, Coefficient, CoefficientValues
from .draws import DIFFERENCE, LANES, Batch, Drawn, Reversible, Slopes
from .parameters import Numbering, Parameters

if TYPE_CHECKING:
    from .._chaos.sparse_grid.projection import Evaluate, Projection

Response: TypeAlias = Callable[[Floats], Floats]
"""From y, in the units of the distributions, to a fresh array of one value per point."""

_WARNED_MISS = 10
"""An expansion that misses its tolerance by more than this factor gives a warning."""
_LOWEST_TRIALS = 256
"""The search for the least T tries so many corners of the parameters' box, and a quarter as many inner points."""


def anywhere() -> QuadraturePoints:
    """Points at which to evaluate a single number."""
    return LoosePoints(np.zeros((1, 2)))


class Projected(Coefficient):
    """A function of x and of the parameters of `own`, which is expanded in the chaos to the relative error `rtol`.

    Its values may have any sign. The methods of a `Coefficient` check them for that role.
    """

    label = "the coefficient"
    """For messages."""
    is_single = False
    """Whether it is known to be one number for all x."""
    hopeless: ClassVar[float] = math.inf
    """An expansion with a larger relative error is refused."""
    magnified_error: ClassVar[float] = math.inf
    """Hermite polynomials of degree n magnify the expansion's error in G by nearly 3ⁿ. This limits the product."""

    def __init__(self, own: Numbering, rtol: float) -> None:
        self.own = own
        self.rtol = rtol
        self._numbering = own
        self._role = "the coefficient"
        self._may_vanish = False
        # The copies that `among` makes share it.
        self._of_single: dict[bool, Projection] = {}

    @abstractmethod
    def response(self, q_points: QuadraturePoints) -> Response:
        """The finite values at the points, prepared for many y."""

    def value(self, q_points: QuadraturePoints, y: Floats) -> Floats:
        """The same for one y."""
        return self.response(q_points)(y)

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return self._numbering.owners

    @property
    def laws(self) -> tuple[Law, ...]:
        return self._numbering.laws

    def among(self, owners: tuple[Parameters, ...]) -> Self:
        placed = copy.copy(self)
        placed._numbering = Numbering(owners)  # noqa: SLF001
        return placed

    def own_y(self, numbering: Numbering, xi: Floats) -> Floats:
        """From ξ for all parameters of a numbering."""
        own = self.own
        y = own.centres + own.scales * xi[numbering.numbers(own.owners)]
        return np.asarray(np.clip(y, [law.low for law in own.laws], [law.high for law in own.laws]))

    def _checked(self, values: Floats, q_points: QuadraturePoints, y: Floats) -> Floats:
        q_point = np.argmin(values)
        least = values[q_point]
        if least < 0 or (least == 0 and not self._may_vanish):
            need = "not be negative" if self._may_vanish else "be positive"
            raise InputError(
                f"{self._role} must {need}, but is {least:.6g} at {self._place(q_points, q_point)}, y = {point_text(y)}"
            )
        return values

    def _place(self, q_points: QuadraturePoints, q_point: np.intp) -> str:
        return "every x" if self.is_single else q_points.describe(q_point)

    def _checked_response(self, q_points: QuadraturePoints) -> Response:
        response = self.response(q_points)
        return lambda y: self._checked(response(y), q_points, y)

    def probe(self, q_points: QuadraturePoints, xi: Floats) -> Floats:
        y = self.own_y(self._numbering, xi)
        return self._checked(self.value(q_points, y), q_points, y)

    def check(self, q_points: QuadraturePoints) -> None:
        self.probe(q_points, np.zeros(len(self.laws)))

    def support(self, q_points: QuadraturePoints) -> Bools:
        """Where it is not zero, for the y that a projection tries."""
        from .._chaos.sparse_grid.projection import trial_parameters

        response = self._checked_response(q_points)
        is_present = np.zeros(q_points.size, bool)
        for y in trial_parameters(self.own.laws):
            is_present |= response(y) > 0
            if is_present.all():
                break
        return is_present

    def at(self, q_points: QuadraturePoints) -> CoefficientValues:
        if self.is_single and self._may_vanish not in self._of_single:
            self._of_single[self._may_vanish] = self._projection(anywhere())
        found = self._of_single[self._may_vanish] if self.is_single else self._projection(q_points)
        error = q_points.global_max(found.error)
        self.judge(error)
        members, values = _on_common_indices(self.members(found, self._numbering), found.values, q_points)
        return (_SingleValues if self.is_single else _ProjectedValues)(self, q_points, members, values, error)

    def _projection(self, q_points: QuadraturePoints) -> Projection:
        from .._chaos.sparse_grid.projection import project

        evaluate = _on_subsets(self._checked_response, q_points)
        return project(evaluate, self.own.laws, q_points.size, self.rtol, hopeless=self.hopeless)

    def data_projection(self, q_points: QuadraturePoints, spread: float, earlier: Projection | None) -> Projection:
        """The expansion of values of any sign, with an error that is relative to about `spread` at every point.

        It is that of T - T(x, mean of y) + spread, whose norm neither vanishes nor grows with an offset such as 273 K.
        """
        from .._chaos.sparse_grid.projection import Projection, project

        offset = spread - self.value(q_points, self.own.centres)
        evaluate = _on_subsets(self.response, q_points)

        def shifted(y: Floats, numbers: Ints | None) -> Floats:
            return evaluate(y, numbers) + (offset if numbers is None else offset[numbers])

        known = earlier.grids if earlier else ()
        found = project(shifted, self.own.laws, q_points.size, self.rtol, known=known, hopeless=self.hopeless)
        self.require_hope(found.error)
        values = found.values.copy()
        values[0] -= offset
        return Projection(found.indices, values, found.error, found.grids)

    def judge(self, error: float) -> None:
        """Refuse an expansion with this error, or warn of it, if need be."""
        self.require_hope(error)
        if error > _WARNED_MISS * self.rtol:
            warn(f"{self._miss(error)}. The error counts in the estimate. With sample there is none")

    def require_hope(self, error: float) -> None:
        if error > self.hopeless:
            raise InputError(f"{self._miss(error)}. Use sample, which needs no expansion")

    def _miss(self, error: float) -> str:
        return (
            f"the chaos expansion of {self.label} has a relative error of {error:.1e}, not rtol={self.rtol:g}: "
            "it is not smooth enough in y, or depends on too many parameters"
        )

    def members(self, found: Projection, numbering: Numbering) -> IndexSet:
        """The indices of a projection, in the parameters of a numbering."""
        numbers = numbering.numbers(self.own.owners)
        rising = np.argsort(numbers)
        return IndexSet.from_rows(found.indices[:, rising]).renumbered(numbers[rising], len(numbering.laws))

    def lowest(self, q_points: QuadraturePoints) -> Floats:
        """The least of the function at corners of the parameters' box and inside it. Zero if there is no box."""
        laws = self.own.laws
        if not all(law.bounded for law in laws):
            return np.zeros(q_points.size)
        lows = np.array([law.low for law in laws])
        highs = np.array([law.high for law in laws])
        generator = np.random.default_rng(0)
        corners = np.unique(generator.integers(2, size=(_LOWEST_TRIALS, len(laws))), axis=0)
        inner = generator.random((_LOWEST_TRIALS // 4, len(laws)))
        response = self._checked_response(q_points)
        lowest = np.full(q_points.size, np.inf)
        for y in lows + (highs - lows) * np.vstack([corners, inner]):
            np.minimum(lowest, response(y), out=lowest)
        return lowest

    def outline(self, q_points: QuadraturePoints) -> list[float]:
        return [self.rtol]


class Parametric(Projected):
    """A user's `function(x, y)`."""

    def __init__(self, function: Callable[[Floats, Floats], ArrayLike], parameters: Parameters, rtol: float) -> None:
        super().__init__(Numbering([parameters]), rtol)
        self._function = function

    def response(self, q_points: QuadraturePoints) -> Response:
        def values(y: Floats) -> Floats:
            return checked_call(
                self.label, lambda x: self._function(x, y.copy()), q_points, lambda: f", y = {point_text(y)}"
            )

        return values

    def drawn(self, q_points: QuadraturePoints) -> Drawn:
        response = self.response(q_points)

        def at(batch: Batch) -> Floats:
            values = np.ones((q_points.size, LANES))
            for lane, y in enumerate(batch.y(self.own.owners[0]).T[: batch.count]):
                values[:, lane] = response(y)
            return values

        def pull(batch: Batch, weights: Floats, slopes: Slopes) -> None:
            """By central differences, within the supports."""
            (owner,) = self.own.owners
            found = np.zeros((len(owner.laws), LANES))
            for lane, y in enumerate(batch.y(owner).T[: batch.count]):
                for number, law in enumerate(owner.laws):
                    ends = np.clip(y[number] + DIFFERENCE * law.scale * np.array([-1, 1]), law.low, law.high)
                    low, high = (response(np.where(np.arange(len(y)) == number, end, y)) for end in ends)
                    found[number, lane] = (weights[:, lane] * (high - low)).sum() / (ends[1] - ends[0])
            slopes.add(owner, found)

        return Reversible(at, pull)

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "function")
        return f"<Parametric coefficient {name} of {len(self.own.laws)} parameters>"


def _on_subsets(response_at: Callable[[QuadraturePoints], Response], q_points: QuadraturePoints) -> Evaluate:
    """A projection asks for the same subset of the points many times in a row."""
    whole = response_at(q_points)
    subset_numbers: Ints | None = None
    of_subset = whole

    def evaluate(y: Floats, numbers: Ints | None) -> Floats:
        nonlocal subset_numbers, of_subset
        if numbers is None:
            return whole(y)
        if numbers is not subset_numbers:
            subset_numbers = numbers
            of_subset = response_at(q_points.subset(numbers))
        return of_subset(y)[: len(numbers)]

    return evaluate


def _on_common_indices(own: IndexSet, own_values: Floats, q_points: QuadraturePoints) -> tuple[IndexSet, Floats]:
    """The γ that any part of the mesh needs, and the t_γ. They are zero for the γ that these points do not need."""
    if not q_points.is_shared:
        return own, own_values
    members = reduce(or_, (IndexSet(codes, own.terms) for codes in q_points.from_all_ranks(own.codes)))
    values = np.zeros((len(members), own_values.shape[1]))
    values[members.find(own)] = own_values
    return members, values


class _ProjectedValues(CoefficientValues):
    members: IndexSet

    def __init__(
        self, posed: Projected, q_points: QuadraturePoints, members: IndexSet, values: Floats, error: float
    ) -> None:
        super().__init__(q_points, posed.laws, np.ascontiguousarray(values[0]))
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

    def has_degree(self, parameter: int, degree: int) -> bool:
        is_magnified = self.laws[parameter].gaussian and parameter in self.members.degrees
        if is_magnified and self.error * 3.0**degree > self._posed.magnified_error:
            return False
        return super().has_degree(parameter, degree)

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


class _SingleValues(_ProjectedValues):
    """Of a single number. Each t_γ is a factor of one row, so that thousands of them take no memory."""

    def __init__(
        self, posed: Projected, q_points: QuadraturePoints, members: IndexSet, values: Floats, error: float
    ) -> None:
        self._column = values[:, :1]
        super().__init__(posed, q_points, members, np.broadcast_to(self._column, (len(members), q_points.size)), error)

    def terms(self, gammas: IndexSet) -> ChaosTerms:
        return ChaosTerms.of_multiples(self.mean, self._column[self.members.find(gammas), 0] / self._column[0])

    def subset(self, numbers: Ints) -> CoefficientValues:
        return _SingleValues(self._posed, self.q_points.sample(numbers), self.members, self._column, self.error)

    def focus(self) -> Floats | None:
        return None
