"""A coefficient whose materials differ in kind, or that may vanish: a sum of parts, each with a weight in space."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.runtime import stack_ragged
from .._base.types import Floats, Ints
from .._chaos.gram_factors import EXACT, MULTIPLY
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.quadrature_points import QuadraturePoints, whole_batches
from .coefficient import ChaosTerms, Coefficient, CoefficientValues, Part
from .field_coefficients import CheckedAffine, Exp
from .field_values import FieldValues
from .parameters import Numbering, Parameters


class Mixture(Coefficient):
    """The weights of the `parts` do not overlap. `name` is for messages."""

    def __init__(
        self,
        name: str,
        parts: Sequence[tuple[SpatialFunction, Coefficient]],
        may_vanish: bool,
        owners: tuple[Parameters, ...] | None = None,
    ) -> None:
        self.name = name
        self._given = tuple(parts)
        self._may_vanish = may_vanish
        self._numbering = Numbering(owners or [owner for _, part in parts for owner in part.parameters])
        self._parts = [(weight, part.among(self.parameters)) for weight, part in parts]

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return self._numbering.owners

    def among(self, owners: tuple[Parameters, ...]) -> Mixture:
        return Mixture(self.name, self._given, self._may_vanish, owners)

    def at(self, q_points: QuadraturePoints) -> MixtureValues:
        parts = [Part(part.at(own), weight) for weight, part, own in self._placed(q_points)]
        is_factored = all(isinstance(part, Exp) for _, part in self._parts)
        values = MixtureValues(q_points, self._numbering.laws, parts, is_factored)
        if not self._may_vanish:
            values.require_positive()
        return values

    def check(self, q_points: QuadraturePoints) -> None:
        for _, part, own in self._placed(q_points):
            part.check(own)

    def probe(self, q_points: QuadraturePoints, standardised: Floats) -> Floats:
        values = np.zeros(q_points.size)
        for weight, part, own in self._placed(q_points):
            values += weight * part.probe(own, standardised)
        return values

    def outline(self, q_points: QuadraturePoints) -> list[float]:
        sizes = []
        for weight, part, own in self._placed(q_points):
            sizes += [float((weight * np.arange(1, q_points.size + 1)).sum()), *part.outline(own)]
        return sizes

    def support(self, q_points: QuadraturePoints) -> Floats:
        """Positive where the coefficient is not zero."""
        return sum((weight for weight, _, _ in self._placed(q_points)), np.zeros(q_points.size))

    def _placed(self, q_points: QuadraturePoints) -> Iterator[tuple[Floats, Coefficient, QuadraturePoints]]:
        """A part need not be defined outside its region, so one of its own points stands in for the others."""
        for function, part in self._parts:
            weight = evaluate(self.name, function, q_points)
            self._check_sign(weight, q_points, "is")
            if isinstance(part, CheckedAffine) and q_points.comm.any(weight.any()):
                weight *= self._is_present(FieldValues(self.name, part.field, _standing_in(weight, q_points)))
            if q_points.comm.any(weight.any()):
                yield weight, part, _standing_in(weight, q_points)

    def _is_present(self, field: FieldValues) -> Floats:
        lowest, _ = field.extremes()
        if not self._may_vanish and lowest.min() == 0:
            raise InputError(
                f"{self.name} must be positive, but can reach 0 at {field.q_points.describe(lowest.argmin())}"
            )
        self._check_sign(lowest, field.q_points, "can reach")
        return (field.mean > 0).astype(float)

    def _check_sign(self, values: Floats, q_points: QuadraturePoints, verb: str) -> None:
        q_point = values.argmin()
        if values[q_point] < 0:
            need = "not be negative" if self._may_vanish else "be positive"
            advice = (
                ". Its distribution is unbounded, so use lognormal or exp(field)" if math.isinf(values[q_point]) else ""
            )
            raise InputError(
                f"{self.name} must {need}, but {verb} {values[q_point]:.6g} at {q_points.describe(q_point)}{advice}"
            )

    def __repr__(self) -> str:
        return f"<mixture of {', '.join(repr(part) for _, part in self._given)}>"


def _standing_in(weight: Floats, q_points: QuadraturePoints) -> QuadraturePoints:
    if q_points.comm.all(weight.all()):
        return q_points
    heaviest = q_points.comm.each((weight.max(), q_points.ranges.first + int(weight.argmax())))
    _, q_point = max(heaviest, key=lambda pair: pair[0])
    return q_points.filled(weight > 0, q_point)


class MixtureValues(CoefficientValues):
    assembles = False

    def __init__(self, q_points: QuadraturePoints, laws: tuple[Law, ...], parts: list[Part], factored: bool) -> None:
        super().__init__(q_points, laws, sum((part.times(part.values.mean) for part in parts), np.zeros(q_points.size)))
        self._parts = parts
        self.factored = factored
        self.degree = max((part.values.degree for part in parts), default=0)
        self.error = max((part.values.error for part in parts), default=0.0)
        self._log_slopes: dict[int, Floats] = {}

    def _check_mean(self, mean: Floats, q_points: QuadraturePoints) -> None:
        """It may be zero, unless `require_positive` is called."""

    def require_positive(self) -> None:
        super()._check_mean(self.mean, self.q_points)

    @property
    def parts(self) -> list[Part]:
        return self._parts

    @cached_property
    def _masks(self) -> list[Floats]:
        return [(part.times(part.values.mean) > 0).astype(float) for part in self._parts]

    def over_mean(self) -> MixtureValues:
        """T / t_0, and zero where T is."""
        parts = [
            Part(part.values, mask / part.values.mean) for part, mask in zip(self._parts, self._masks, strict=True)
        ]
        return MixtureValues(self.q_points, self.laws, parts, self.factored)

    def terms(self, gammas: IndexSet) -> ChaosTerms:
        first, *others = (part.times(part.values.any_terms(gammas)) for part in self._parts)
        return ChaosTerms.of_rows(list(sum(others, first)))

    def column(self, indices: IndexSet) -> _core.Multiplier:
        zero = IndexSet.zero(indices.terms)
        return self.relative(MULTIPLY, indices, zero, EXACT) if self.has_log_form else super().column(indices)

    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        missing = [parameter for parameter in parameters if parameter not in self._log_slopes]
        self._log_slopes.update({parameter: np.zeros(self.q_points.size) for parameter in missing})
        for part, mask in zip(self._parts, self._masks, strict=True):
            for parameter, row in zip(missing, part.values.log_slopes(missing), strict=True):
                self._log_slopes[parameter] += mask * row
        return [self._log_slopes[parameter] for parameter in parameters]

    def couplers(self) -> tuple[IndexSet, Floats]:
        sets, strengths = zip(*(part.values.couplers() for part in self._parts), strict=True)
        masked = [rows * mask for rows, mask in zip(strengths, self._masks, strict=True)]
        return IndexSet(stack_ragged(*(each.codes for each in sets)), len(self.laws)), np.concatenate(masked)

    def subset(self, numbers: Ints) -> MixtureValues:
        rows = whole_batches(numbers)
        ones = np.ones(self.q_points.size)
        parts = [
            Part(part.values.subset(numbers), self.q_points.picked(part.times(ones), rows)) for part in self._parts
        ]
        return MixtureValues(self.q_points.sample(numbers), self.laws, parts, self.factored)

    def realised(self, standardised: Floats, q_points: Ints) -> Floats:
        values = np.zeros((len(q_points), standardised.shape[1]))
        for part in self._parts:
            values += part.times(np.ones(self.q_points.size))[q_points, None] * part.values.realised(
                standardised, q_points
            )
        return values

    def lowest(self) -> Floats:
        return sum((part.times(part.values.lowest()) for part in self._parts), np.zeros(self.q_points.size))

    def shifted(self, power: int, shifts: Floats) -> CoefficientValues:
        ones = np.ones(self.q_points.size)
        parts = [
            Part(part.values.shifted(power, shifts), part.times(ones) if power > 0 else part.over(ones))
            for part in self._parts
        ]
        return MixtureValues(self.q_points, self.laws, parts, self.factored)

    def focus(self) -> Floats | None:
        density = np.zeros(self.q_points.size)
        for part, mask in zip(self._parts, self._masks, strict=True):
            own = part.values.focus()
            for shares in (mask, 0 if own is None else mask * own):
                density += shares / (self.q_points.comm.sum(float(np.sum(shares))) or 1)
        return density

    def has_degree(self, parameter: int, degree: int) -> bool:
        return all(part.values.has_degree(parameter, degree) for part in self._parts)
