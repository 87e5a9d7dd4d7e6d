"""A coefficient whose materials differ in kind, or that may vanish: T(x, y) = Σ_k w_k(x) T_k(x, y).

Each part T_k is of one kind, and the supports of the weights w_k do not overlap. So G = Σ_k w_k G_k, with each G_k in
its own form. A part need not be defined outside its support. It is evaluated at points that are confined to that
support, so that all parts have arrays of one size.

The coefficient of a mass term is always a mixture, since it may be zero in places.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .. import _core
from .._base.arrays import stack_ragged
from .._base.errors import InputError
from .._base.types import Bools, Floats, Ints
from .._chaos.gram_factors import EXACT, MULTIPLY
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.quadrature_points import QuadraturePoints, whole_batches
from .coefficient import ChaosTerms, Coefficient, CoefficientValues, Part
from .derived import Derived
from .draws import LANES, Batch, Drawn, Reversible, Slopes
from .field_coefficients import CheckedAffine, Exp
from .field_values import FieldValues
from .parameters import Numbering, Parameters


class Mixture(Coefficient):
    """`parts` has a weight and a coefficient for each. `name` is for messages."""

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
        self._parts = [(weight, self._placed(part)) for weight, part in parts]

    def _placed(self, part: Coefficient) -> Coefficient:
        placed = part.among(self.parameters)
        return placed.as_mass(self.name) if self._may_vanish and isinstance(placed, Derived) else placed

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return self._numbering.owners

    def among(self, owners: tuple[Parameters, ...]) -> Mixture:
        return Mixture(self.name, self._given, self._may_vanish, owners)

    def at(self, q_points: QuadraturePoints) -> MixtureValues:
        parts = []
        for weight, part, own in self._parts_at(q_points):
            if self._may_vanish and isinstance(part, Derived):
                # Its relative error means nothing where it is always zero.
                present = weight * part.support(own)
                if q_points.anywhere(present):
                    parts.append(Part(part.at(q_points.confined_to(present)), present))
            else:
                parts.append(Part(part.at(own), weight))
        is_factored = all(isinstance(part, Exp) for _, part in self._parts)
        values = MixtureValues(q_points, self._numbering.laws, parts, is_factored)
        if not self._may_vanish:
            values.require_positive()
        return values

    def check(self, q_points: QuadraturePoints) -> None:
        for _, part, own in self._parts_at(q_points):
            part.check(own)

    def probe(self, q_points: QuadraturePoints, xi: Floats) -> Floats:
        values = np.zeros(q_points.size)
        for weight, part, own in self._parts_at(q_points):
            values += weight * part.probe(own, xi)
        return values

    def drawn(self, q_points: QuadraturePoints) -> Drawn:
        parts = [(weight[:, None], part.drawn(own)) for weight, part, own in self._parts_at(q_points)]

        def at(batch: Batch) -> Floats:
            values = np.zeros((q_points.size, LANES))
            for weight, part in parts:
                np.add(values, weight * part(batch), out=values, where=weight != 0)
            return values

        def pull(batch: Batch, weights: Floats, slopes: Slopes) -> None:
            for weight, part in parts:
                part.pull(batch, weight * weights, slopes)

        return Reversible(at, pull)

    def outline(self, q_points: QuadraturePoints) -> list[float]:
        sizes = []
        for weight, part, own in self._parts_at(q_points):
            # The rising factors make it count where the weight lies.
            moment = (weight * np.arange(1, q_points.size + 1)).sum()
            sizes += [float(moment), *part.outline(own)]
        return sizes

    def support(self, q_points: QuadraturePoints) -> Floats:
        """Positive where the coefficient is not zero. A derived input counts everywhere, since a rare draw may."""
        return sum((weight for weight, _, _ in self._parts_at(q_points)), np.zeros(q_points.size))

    def _parts_at(self, q_points: QuadraturePoints) -> Iterator[tuple[Floats, Coefficient, QuadraturePoints]]:
        """Yield the weight of each part that is present, the part, and the points confined to its support."""
        for function, part in self._parts:
            weight = evaluate(self.name, function, q_points)
            self._check_sign(weight, q_points, "is")
            if isinstance(part, CheckedAffine) and q_points.anywhere(weight):
                weight *= self._affine_support(part, q_points.confined_to(weight))
            if q_points.anywhere(weight):
                yield weight, part, q_points.confined_to(weight)

    def _affine_support(self, part: CheckedAffine, q_points: QuadraturePoints) -> Bools:
        """Check the part's sign, and return where it is not zero."""
        field = FieldValues(self.name, part.field, q_points)
        lowest, _ = field.extremes()
        if not self._may_vanish and lowest.min() == 0:
            raise InputError(f"{self.name} must be positive, but can reach 0 at {q_points.describe(lowest.argmin())}")
        self._check_sign(lowest, q_points, "can reach")
        return field.mean > 0

    def _check_sign(self, values: Floats, q_points: QuadraturePoints, verb: str) -> None:
        q_point = values.argmin()
        least = values[q_point]
        if least < 0:
            need = "not be negative" if self._may_vanish else "be positive"
            advice = ". Its distribution is unbounded, so use lognormal or exp(field)" if math.isinf(least) else ""
            raise InputError(f"{self.name} must {need}, but {verb} {least:.6g} at {q_points.describe(q_point)}{advice}")

    def __repr__(self) -> str:
        return f"<mixture of {', '.join(repr(part) for _, part in self._given)}>"


class MixtureValues(CoefficientValues):
    assembles = False

    def __init__(self, q_points: QuadraturePoints, laws: tuple[Law, ...], parts: list[Part], factored: bool) -> None:
        mean = np.zeros(q_points.size)
        for part in parts:
            mean += part.times(part.values.mean)
        super().__init__(q_points, laws, mean)
        self._parts = parts
        self.factored = factored
        self.degree = max((part.values.degree for part in parts), default=0)
        self.error = max((part.values.error for part in parts), default=0.0)
        self._log_slopes: dict[int, Floats] = {}

    def _check_mean(self, mean: Floats, q_points: QuadraturePoints) -> None:
        """The mean may be zero, unless `require_positive` is called."""

    def require_positive(self) -> None:
        super()._check_mean(self.mean, self.q_points)

    @property
    def parts(self) -> list[Part]:
        return self._parts

    @cached_property
    def _masks(self) -> list[Floats]:
        """For each part, one in its support and zero elsewhere."""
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
        if not self.has_log_form:
            return super().column(indices)
        return self.relative(MULTIPLY, indices, IndexSet.zero(indices.terms), EXACT)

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
        codes = stack_ragged(*(gammas.codes for gammas in sets))
        return IndexSet(codes, len(self.laws)), np.concatenate(masked)

    def subset(self, numbers: Ints) -> MixtureValues:
        rows = whole_batches(numbers)
        ones = np.ones(self.q_points.size)
        parts = []
        for part in self._parts:
            values = part.values.subset(numbers)
            weight = self.q_points.picked(part.times(ones), rows)
            parts.append(Part(values, weight))
        return MixtureValues(self.q_points.sample(numbers), self.laws, parts, self.factored)

    def realised(self, xi: Floats, q_points: Ints) -> Floats:
        ones = np.ones(self.q_points.size)
        values = np.zeros((len(q_points), xi.shape[1]))
        for part in self._parts:
            weight = part.times(ones)[q_points, None]
            values += weight * part.values.realised(xi, q_points)
        return values

    def lowest(self) -> Floats:
        return sum((part.times(part.values.lowest()) for part in self._parts), np.zeros(self.q_points.size))

    def shifted(self, power: int, shifts: Floats) -> CoefficientValues:
        ones = np.ones(self.q_points.size)
        parts = []
        for part in self._parts:
            weight = part.times(ones) if power > 0 else part.over(ones)
            parts.append(Part(part.values.shifted(power, shifts), weight))
        return MixtureValues(self.q_points, self.laws, parts, self.factored)

    def focus(self) -> Floats | None:
        """Each part counts alike, however small its region, and its own focus as much again."""
        density = np.zeros(self.q_points.size)
        for part, mask in zip(self._parts, self._masks, strict=True):
            own = part.values.focus()
            for shares in (mask, 0 if own is None else mask * own):
                total = self.q_points.global_sum(float(np.sum(shares)))
                if total:
                    density += shares / total
        return density

    def has_degree(self, parameter: int, degree: int) -> bool:
        return all(part.values.has_degree(parameter, degree) for part in self._parts)
