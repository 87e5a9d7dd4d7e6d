"""The coefficients that are a function of one affine field a = a_0 + Σ s_m ξ_m: the field itself, a² and exp(a).

With e_m the index of degree one in ξ_m, their chaos expansions are:

    a        t_0 = a_0,  t_(e_m) = s_m

    a²       t_0 = a_0² + Σ s_m²,  t_(e_m) = 2 a_0 s_m + c_1 s_m²,  t_(2 e_m) = c_2 s_m²,  t_(e_m + e_n) = 2 s_m s_n,
             where ξ_m² = 1 + c_1 p_1 + c_2 p_2

    exp(a)   t_0 = exp(a_0 + Σ log E[exp(s_m ξ_m)]), and the other t_γ are the first column of G = t_0 L D Lᵀ

The first two end, so their G is expanded. That of the exponential is factored, and its t_γ are seldom needed.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from .. import _core
from .._base.arrays import matrix_product
from .._base.errors import InputError, PrecisionError, warn
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._chaos.gram_factors import LARGEST_SLOPE, MULTIPLY, covering_intervals, log_mean_series
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._mesh.functions import logarithm
from .._mesh.quadrature_points import QuadraturePoints
from .affine import Field
from .coefficient import MEAN_RANGE, ChaosTerms, Coefficient, CoefficientValues, OutsideSquares, outside_by_square
from .drawn import drawn_field
from .draws import Drawn, Reversible
from .field_values import FieldValues, InterpolatedValues, ShiftedValues
from .parameters import Parameters

_PAIRED = 10
"""So many of the strongest parameters also couple in pairs."""
_KEPT_SHIFTS = 2
"""A step needs a shifted exponential for the solution and for a goal. Those of earlier steps only hold memory."""


class _FieldCoefficientValues(CoefficientValues):
    transform: ClassVar[np.ufunc]
    """From a to T."""

    def __init__(self, field: FieldValues, mean: Floats | None = None) -> None:
        self.field = field
        self._log_slopes: dict[int, Floats] = {}
        super().__init__(field.q_points, field.laws, self._find_mean() if mean is None else mean)

    @abstractmethod
    def _find_mean(self) -> Floats: ...

    @abstractmethod
    def _derivatives(self) -> tuple[Floats | float, Floats | float | None]:
        """The first and second derivative of T by a at its mean, over t_0."""

    def subset(self, numbers: Ints) -> CoefficientValues:
        return type(self)(FieldValues(self.field.name, self.field.field, self.q_points.sample(numbers)))

    def realised(self, xi: Floats, q_points: Ints) -> Floats:
        varying = matrix_product(self.field.all_slopes()[:, q_points].T, xi)
        return np.asarray(self.transform(self.field.mean[q_points, None] + varying))

    def lowest(self) -> Floats:
        low, high = self.field.extremes()
        return np.asarray(np.minimum(self.transform(low), self.transform(high)))

    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        if missing := [parameter for parameter in parameters if parameter not in self._log_slopes]:
            first, _ = self._derivatives()
            for parameter, row in zip(missing, self.field.slopes(missing), strict=True):
                self._log_slopes[parameter] = _core.steepened(row, np.asarray(first))
        return [self._log_slopes[parameter] for parameter in parameters]

    def couplers(self) -> tuple[IndexSet, Floats]:
        slopes = self.field.all_slopes()
        count = len(self.laws)
        units = IndexSet.units(np.arange(count), count)
        first, second = self._derivatives()
        if second is None:
            return units, slopes * first

        # Single precision makes parameters tie that differ only by rounding.
        strengths = np.einsum("ms,ms->m", slopes, slopes).astype(np.float32)
        strongest = np.argsort(-strengths, kind="stable")[:_PAIRED]
        left, right = strongest[np.array(np.triu_indices(len(strongest)))]
        # In Taylor's series, ξ² / 2 has the share √½ of p_2, if ξ is normal.
        shares = np.where(left == right, math.sqrt(0.5), 1)
        products = slopes[left] * slopes[right] * shares[:, None]
        pairs = units.sums(left, units, right)
        return units | pairs, np.concatenate([slopes * first, products * second])

    def focus(self) -> Floats | None:
        """Σ_m s_m² / (the sum of s_m² over the points), for the user's own modes."""
        density = None
        # A piece has all of these points, but not those of other ranks.
        totals = self._mode_squares() if self.q_points.is_shared else None
        for parameters, _, slopes in self.field.pieces(smooth=False):
            squares = np.square(slopes)
            sums = squares.sum(axis=1) if totals is None else totals[parameters]
            share = np.einsum("m,ms->s", 1 / np.maximum(sums, np.finfo(float).tiny), squares)
            density = share if density is None else density + share
        return density

    def _mode_squares(self) -> Floats:
        """The squares of the slopes of the user's own modes, each summed over the whole mesh."""
        sums = np.zeros(len(self.laws))
        for parameters, _, slopes in self.field.pieces(smooth=False):
            sums[parameters] = np.einsum("ms,ms->m", slopes, slopes)
        return self.q_points.global_sum(sums)


class _AffineValues(_FieldCoefficientValues):
    degree = 1
    transform = np.positive

    def _find_mean(self) -> Floats:
        field = self.field
        if field.laws and field.mean.min() <= field.reach_bound():
            lowest, _ = field.extremes()
            q_point = np.argmin(lowest)
            if lowest[q_point] <= 0:
                raise InputError(
                    f"the affine coefficient must be positive, but can reach {lowest[q_point]:.6g} "
                    f"at {field.q_points.describe(q_point)}{self._advice(q_point, lowest[q_point])}"
                )
        return field.mean

    def _advice(self, q_point: np.intp, lowest: float) -> str:
        if lowest == 0:
            return "; add a positive lower bound to the field, or use exp(field)"
        field = self.field
        at_q_point = FieldValues(field.name, field.field, field.q_points.subset(np.array([q_point])))
        for law, slope in zip(field.laws, at_q_point.all_slopes()[:, 0], strict=True):
            harmful_end = law.low if slope > 0 else law.high
            if slope and math.isinf(harmful_end):
                return f"; {law.name} is unbounded, so use exp(field)"
        return ""

    def outside_squares(self, indices: IndexSet) -> OutsideSquares:
        return outside_by_square(_SquareValues(self.field).multiplier(indices, indices))

    def _derivatives(self) -> tuple[Floats, None]:
        return 1 / self.mean, None

    def terms(self, gammas: IndexSet) -> ChaosTerms:
        members, parameters, _ = gammas.entries
        rows = dict(zip(members.tolist(), self.field.slopes(parameters.tolist()), strict=True))
        return ChaosTerms.of_rows([rows.get(member, self.mean) for member in range(len(gammas))])


class _CheckedAffineValues(_AffineValues):
    def _find_mean(self) -> Floats:
        return self.field.mean


class _SquareValues(_FieldCoefficientValues):
    degree = 2
    transform = np.square

    def _find_mean(self) -> Floats:
        with np.errstate(over="ignore"):
            mean = np.square(self.field.mean) + self.field.weak_squares()
            for _, q_points, slopes in self.field.pieces(weak=False):
                mean[q_points] += np.einsum("ms,ms->s", slopes, slopes)
        return mean

    def lowest(self) -> Floats:
        low, high = self.field.extremes()
        return np.asarray(np.square(np.clip(0, low, high)))

    def _derivatives(self) -> tuple[Floats, Floats]:
        return 2 * self.field.mean / self.mean, 2 / self.mean

    def terms(self, gammas: IndexSet) -> ChaosTerms:
        rows = [self.mean, self.field.mean, *self.field.slopes(gammas.degrees)]
        row_of = {parameter: row for row, parameter in enumerate(gammas.degrees, start=2)}
        entries: list[list[tuple[int, int]]] = [[] for _ in range(len(gammas))]
        for member, parameter, degree in zip(*(column.tolist() for column in gammas.entries), strict=True):
            entries[member].append((parameter, degree))
        monomials = []
        for term, entry in enumerate(entries):
            monomials += [(term, *monomial) for monomial in self._monomials(entry, row_of)]
        table = np.array(monomials).reshape(-1, 4)
        return ChaosTerms(len(gammas), rows, table[:, :3].astype(np.int32), table[:, 3])

    def _monomials(self, entry: list[tuple[int, int]], row_of: dict[int, int]) -> Iterator[tuple[int, int, float]]:
        """Two rows and a factor for each monomial of t_γ, where `entry` lists γ's parameters and their degrees.

        Row 0 is t_0, row 1 is a_0, and `row_of` gives those of the slopes.
        """
        if not entry:
            yield 0, -1, 1.0
            return
        parameter, degree = entry[0]
        row = row_of[parameter]
        if len(entry) == 2:
            other_parameter, _ = entry[1]
            yield row, row_of[other_parameter], 2.0
            return
        # The recurrence gives ξ² = b_1 p_2 + a_1 p_1 + 1.
        law = self.laws[parameter]
        if degree == 1:
            yield 1, row, 2.0
        if degree == 2 or not law.symmetric:
            a, b = law.recurrence(2)
            yield row, row, b[1] if degree == 2 else a[1]


def _log_mean_series(law: Law, ranges: Floats) -> list[_core.Series]:
    """For each range of slopes, the series of log E[exp(slope ξ)]."""
    return [log_mean_series(law, (low, high)) for low, high in covering_intervals(law, ranges).tolist()]


class _ExponentialValues(_FieldCoefficientValues):
    factored = True
    assembles = False
    has_log_form = True
    transform = np.exp

    def __init__(self, field: FieldValues, mean: Floats | None = None) -> None:
        super().__init__(field, mean)
        self._shifted: dict[tuple[int, bytes], CoefficientValues] = {}

    @cached_property
    def effective_count(self) -> int:
        return self.field.effective_count

    def shifted(self, power: int, shifts: Floats) -> CoefficientValues:
        key = power, shifts.tobytes()
        if key not in self._shifted:
            if len(self._shifted) >= _KEPT_SHIFTS:
                oldest = next(iter(self._shifted))
                del self._shifted[oldest]
            self._shifted[key] = _ExponentialValues(ShiftedValues(self.field, power, shifts))
        return self._shifted[key]

    def _find_mean(self) -> Floats:
        laws = self.field.laws
        law_numbers = {law: number for number, law in enumerate(dict.fromkeys(laws))}
        law_of_parameter = np.array([law_numbers[law] for law in laws], int)

        exponent = self.field.mean + self.field.weak_squares() / 2
        for parameters, q_points, slopes in self.field.pieces(weak=False):
            ranges = _core.row_ranges(slopes)
            if not np.abs(ranges).max() < LARGEST_SLOPE:
                steepest = q_points.start + np.abs(slopes).max(axis=0).argmax()
                raise self._overflow(steepest, "a mode alone is too large")
            series = np.empty(len(slopes), object)
            for law, number in law_numbers.items():
                rows = np.flatnonzero(law_of_parameter[parameters] == number)
                series[rows] = _log_mean_series(law, ranges[rows])
            _core.add_series(slopes, series.tolist(), exponent[q_points])

        largest = np.abs(_core.row_ranges(exponent[None])).max()
        if not largest < math.log(MEAN_RANGE[1]):
            q_point = np.abs(exponent).argmax()
            raise self._overflow(q_point, f"the logarithm of its mean is {exponent[q_point]:.4g}")
        _core.exponentiate(exponent)
        return exponent

    def _overflow(self, q_point: np.intp, cause: str) -> PrecisionError:
        return PrecisionError(
            f"exp(field) overflows at {self.field.q_points.describe(q_point)}: {cause}. "
            "The field must be the logarithm of the coefficient"
        )

    def _derivatives(self) -> tuple[float, float]:
        return 1.0, 1.0

    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        return self.field.slopes(parameters)

    def weighted_matrix(
        self, rows: IndexSet, columns: IndexSet, tolerance: float, weight: Floats | None
    ) -> _core.Multiplier:
        scale = self.mean if weight is None else weight * self.mean
        return self.relative(MULTIPLY, rows, columns, tolerance, scale)

    def terms(self, gammas: IndexSet) -> ChaosTerms:
        # t_γ is the first column of G.
        require_memory(16 * len(gammas) * self.q_points.size, f"the chaos expansion in {len(gammas)} terms")
        unit = np.zeros((self.q_points.size, _core.padded(1)))
        unit[:, 0] = 1
        columns = self.multiplier(gammas, IndexSet.zero(gammas.terms)).apply(unit)
        return ChaosTerms.of_rows(list(np.ascontiguousarray(columns[:, : len(gammas)].T)))


class _FieldCoefficient(Coefficient):
    _values: ClassVar[type[_FieldCoefficientValues]]
    _pattern: ClassVar[str]
    """For `repr`."""

    def __init__(self, field: Field) -> None:
        self.field = field

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return self.field.parameters

    def among(self, owners: tuple[Parameters, ...]) -> Coefficient:
        return type(self)(self.field.among(owners))

    @property
    def is_smooth(self) -> bool:
        return isinstance(self.field.base, float) and all(group.modes.smooth for group in self.field.groups)

    @classmethod
    def values_of(cls, field: FieldValues) -> CoefficientValues:
        return cls._values(field)

    def at(self, q_points: QuadraturePoints) -> CoefficientValues:
        return self._values(FieldValues("the coefficient", self.field, q_points))

    def interpolated(
        self, nodes: QuadraturePoints, q_points: QuadraturePoints, interpolate: Callable[[Floats], Floats]
    ) -> CoefficientValues:
        try:
            at_nodes = self._values(FieldValues("the coefficient", self.field, nodes))
        except InputError:
            # What is valid inside the cells need not be on their sides.
            return self.at(q_points)
        field = InterpolatedValues(at_nodes.field, q_points, interpolate)
        return self._values(field, interpolate(at_nodes.mean))

    def probe(self, q_points: QuadraturePoints, xi: Floats) -> Floats:
        field = FieldValues("the coefficient", self.field, q_points).at(xi)
        return np.asarray(self._values.transform(field))

    def drawn(self, q_points: QuadraturePoints) -> Drawn:
        return self._drawn(q_points, None)

    def drawn_like(self, values: CoefficientValues) -> Drawn:
        return self._drawn(values.q_points, values.field if isinstance(values, _FieldCoefficientValues) else None)

    def _drawn(self, q_points: QuadraturePoints, known: FieldValues | None) -> Drawn:
        transform = self._values.transform
        field = drawn_field("the coefficient", self.field, q_points, known, exponentiate=transform is np.exp)
        if transform is not np.square:
            return field
        return Reversible(
            lambda batch: np.square(field(batch)),
            lambda batch, weights, slopes: field.pull(batch, 2 * field(batch) * weights, slopes),
        )

    def __repr__(self) -> str:
        return self._pattern.format(self.field)


class Affine(_FieldCoefficient):
    _values = _AffineValues
    _pattern = "{!r}"

    def among(self, owners: tuple[Parameters, ...]) -> Coefficient:
        if self.parameters or not owners:
            return super().among(owners)
        # A deterministic coefficient is best an exponential, whose flux may then scale with the others.
        return Exp(Field(logarithm("the coefficient", self.field.base)).among(owners))


class CheckedAffine(_FieldCoefficient):
    """An affine coefficient whose sign the caller checks, and which may touch zero."""

    _values = _CheckedAffineValues
    _pattern = "{!r}"


class Square(_FieldCoefficient):
    _values = _SquareValues
    _pattern = "square({!r})"

    def check(self, q_points: QuadraturePoints) -> None:
        super().check(q_points)
        low, high = FieldValues("the coefficient", self.field, q_points).extremes()
        vanishes = (low <= 0) & (high >= 0)
        if vanishes.any() or low.min() < 0 < high.max():
            where = f" at {q_points.describe(np.argmax(vanishes))}" if vanishes.any() else ""
            warn(
                f"the field changes sign{where}, so its square can touch zero. The discrete problem is "
                "solved, but the error estimate assumes a coefficient that stays away from zero"
            )


class Exp(_FieldCoefficient):
    _values = _ExponentialValues
    _pattern = "exp({!r})"
