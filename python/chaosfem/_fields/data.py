"""Sources and boundary values, and their chaos modes.

Such *data* is an affine field, plus exponentials with weights of any sign: f = a + Σ_k w_k(x) exp(a_k(x, y)).
It may also have derived inputs with weights, whose modes are in projected_modes.py.

The affine field has a mode for each parameter. An exponential has infinitely many, and `ExponentialModes` chooses
among them. It takes those on a solution's indices, and adds the largest others, until the rest is negligible beside
those added. The size of the rest is known from Parseval's identity, Σ_γ t_γ² = E[exp(2 a)], at a sample of the points.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.schedules import Schedule
from .._base.ties import coarsened
from .._base.types import ROUNDING, Bools, Floats, Ints
from .._chaos.indices import IndexSet
from .._mesh.functions import SpatialFunction, combination, evaluate
from .._mesh.quadrature_points import QuadraturePoints
from .affine import Field
from .coefficient import CoefficientValues
from .drawn import drawn_field
from .draws import Batch, Drawn, Reversible, Slopes, in_whole_batches
from .field_coefficients import Exp
from .field_values import FieldValues
from .parameters import Numbering, Parameters, distinct
from .parametric import Projected, Response

LACKING = 1e-4
"""The modes that are left out should have this share of the squared norm of those added beyond a solution's."""

_SAMPLED_Q_POINTS = 64
# The added modes are at most so many for each index of the solution, and a fixed number more.
_MODES_PER_INDEX = 2
_MODES_IN_ANY_CASE = 100
_COVERED = 0.99
"""A round takes the largest candidates that hold this share of the squares of all."""
_NEGLIGIBLE = 1e-30
"""A share of the mean square that is lost in double precision. It is far below `ROUNDING`, since it is a square."""


class Exponential(NamedTuple):
    """weight times exp(field)"""

    weight: SpatialFunction
    field: Field

    def support(self, name: str, q_points: QuadraturePoints) -> tuple[Ints, Floats]:
        return _support(name, self.weight, q_points)


class Weighted(NamedTuple):
    """weight times an input that is known only by its values"""

    weight: SpatialFunction
    function: Projected

    def support(self, name: str, q_points: QuadraturePoints) -> tuple[Ints, Floats]:
        return _support(name, self.weight, q_points)


def _support(name: str, weight: SpatialFunction, q_points: QuadraturePoints) -> tuple[Ints, Floats]:
    """The points at which the weight is not zero, and the weight there."""
    values = evaluate(name, weight, q_points)
    present = np.flatnonzero(values)
    return present, values[present]


@dataclass(frozen=True, eq=False)
class Data:
    affine: Field
    exponentials: tuple[Exponential, ...] = ()
    owners: tuple[Parameters, ...] = ()
    """The order of the parameters, if it is not that of the parts."""
    name: str = "the data"
    """For messages."""
    projected: tuple[Weighted, ...] = ()
    timed: tuple[tuple[Schedule, Data], ...] = ()
    """Further data, each times a number that changes in time. No method below counts it among the values."""

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        parts = [part for _, part in (*self._parts, *self.timed)]
        return distinct([*self.owners, *(owner for part in parts for owner in part.parameters)])

    def plus(self, other: Data, factor: float = 1.0) -> Data:
        """The sum with a multiple of data that does not change in time."""
        exponentials = [Exponential(combination(self.name, [(factor, weight)]), a) for weight, a in other.exponentials]
        projected = [Weighted(combination(self.name, [(factor, weight)]), f) for weight, f in other.projected]
        return replace(
            self,
            affine=self.affine.plus(other.affine.scaled(factor)),
            exponentials=(*self.exponentials, *exponentials),
            owners=distinct([*self.parameters, *other.parameters]),
            projected=(*self.projected, *projected),
        )

    def frozen(self, values: Mapping[Schedule, float]) -> Data:
        """With these values of the schedules."""
        total = replace(self, owners=self.parameters, timed=())
        for schedule, part in self.timed:
            if values[schedule]:
                total = total.plus(part, values[schedule])
        return total

    @property
    def _parts(self) -> list[tuple[SpatialFunction, Field | Projected]]:
        return [(1.0, self.affine), *self.exponentials, *self.projected]

    @property
    def is_affine(self) -> bool:
        return not self.exponentials and not self.projected

    @property
    def is_single(self) -> bool:
        """Whether it is known to be one number for all x. It may be random."""
        return all(isinstance(weight, float) and part.is_single for weight, part in self._parts)

    @property
    def constant(self) -> float | None:
        """The value, if it is the same for all x and y."""
        return self.affine.constant if self.is_affine else None

    def check(self, q_points: QuadraturePoints) -> None:
        """Raise if the data overflows at the points, for ξ = 0."""
        for _, part in self.timed:
            part.check(q_points)
        numbering = Numbering(self.parameters)
        with np.errstate(over="ignore"):
            values = self.at(q_points, numbering, np.zeros(len(numbering.laws)))
        if not np.isfinite(values).all():
            where = q_points.describe(np.argmin(np.isfinite(values)))
            raise InputError(f"{self.name} overflows at {where}: the field in exp(field) must be its logarithm")

    def at(self, q_points: QuadraturePoints, numbering: Numbering, xi: Floats) -> Floats:
        """The values at the points for one value of ξ, which holds all parameters of the numbering."""

        def value(field: Field, where: QuadraturePoints) -> Floats:
            return FieldValues(self.name, field, where).at(xi[numbering.numbers(field.parameters)])

        values = value(self.affine, q_points)
        for exponential in self.exponentials:
            present, weight = exponential.support(self.name, q_points)
            if present.size:
                exponent = value(exponential.field, q_points.subset(present))[: present.size]
                values[present] += weight * np.exp(exponent)
        for term in self.projected:
            present, weight = term.support(self.name, q_points)
            if present.size:
                y = term.function.own_y(numbering, xi)
                values[present] += weight * term.function.value(q_points.subset(present), y)[: present.size]
        return values

    def drawn(self, q_points: QuadraturePoints) -> Drawn:
        affine = drawn_field(self.name, self.affine, q_points)
        parts = []
        for exponential in self.exponentials:
            present, weight = exponential.support(self.name, q_points)
            if present.size:
                factor = drawn_field(self.name, exponential.field, q_points.subset(present), exponentiate=True)
                parts.append((present, weight[:, None], factor))
        for term in self.projected:
            present, weight = term.support(self.name, q_points)
            if present.size:
                parts.append((present, weight[:, None], term.function.drawn(q_points.subset(present))))

        def at(batch: Batch) -> Floats:
            values = affine(batch)
            for present, weight, factor in parts:
                values[present] += weight * factor(batch)[: present.size]
            return values

        def pull(batch: Batch, weights: Floats, slopes: Slopes) -> None:
            affine.pull(batch, weights, slopes)
            for present, weight, factor in parts:
                factor.pull(batch, in_whole_batches(weight * weights[present]), slopes)

        return Reversible(at, pull)

    def response(self, q_points: QuadraturePoints, numbering: Numbering) -> Response:
        """The same for many y, in the units of their distributions. The modes are evaluated only once.

        A single number also takes y as (parameters, points).
        """
        affine = _field_response(self.name, self.affine, q_points, numbering)
        others = []
        terms: list[Exponential | Weighted] = [*self.exponentials, *self.projected]
        for term in terms:
            present, weight = term.support(self.name, q_points)
            if present.size:
                others.append((present, weight, _term_response(self.name, term, q_points.subset(present), numbering)))

        def at(y: Floats) -> Floats:
            values = affine(y)
            for present, weight, response in others:
                where = slice(None) if present.size == values.size else present
                values[where] += weight * response(y)[: present.size]
            return values

        return at


def _field_response(name: str, field: Field, q_points: QuadraturePoints, numbering: Numbering) -> Response:
    numbers = numbering.numbers(field.parameters)
    require_memory(8 * len(numbers) * q_points.size, f"the modes of {name} on this mesh")
    values = FieldValues(name, field, q_points)
    slopes = values.all_slopes()
    centres = numbering.centres[numbers]
    scales = numbering.scales[numbers]

    def at(y: Floats) -> Floats:
        xi = (y[numbers].T - centres) / scales
        return np.asarray(values.mean + np.einsum("m,ms->s" if y.ndim == 1 else "sm,ms->s", xi, slopes))

    return at


def _term_response(
    name: str, term: Exponential | Weighted, q_points: QuadraturePoints, numbering: Numbering
) -> Response:
    """Without its weight."""
    if isinstance(term, Exponential):
        exponent = _field_response(name, term.field, q_points, numbering)
        return lambda y: np.exp(exponent(y))
    numbers = numbering.numbers(term.function.own.owners)
    response = term.function.response(q_points)
    return lambda y: response(y[numbers])


ZERO = Data(Field(0.0))
ONE = Data(Field(1.0))


def most_added(around: IndexSet) -> int:
    """How many modes data may have beyond these indices of a solution."""
    return _MODES_PER_INDEX * len(around) + _MODES_IN_ANY_CASE


class ExponentialModes:
    """The chaos modes of one exponential. The arguments number parameters as the problem does.

    Inside, *local* indices have only the parameters of the exponential's field.
    """

    def __init__(self, name: str, exponential: Exponential, numbering: Numbering) -> None:
        self._name = name
        self._exponential = exponential
        tokens = {owner.token for owner in exponential.field.parameters}
        self._field = exponential.field.among(owner for owner in numbering.owners if owner.token in tokens)
        self._numbers = numbering.numbers(self._field.parameters)

    def rows(self, indices: IndexSet, q_points: QuadraturePoints) -> Iterator[tuple[int, Floats]]:
        """Yield the position of each index in which it has a mode, and that mode."""
        present, weight = self._exponential.support(self._name, q_points)
        if not present.size:
            return
        positions = np.flatnonzero(self._is_own(indices))
        terms = self._at(q_points.subset(present)).terms(self._local(indices.take(positions)))
        for position, mode in zip(positions.tolist(), terms.rows, strict=True):
            row = np.zeros(q_points.size)
            row[present] = weight * mode[: present.size]
            yield position, row

    def chosen(self, q_points: QuadraturePoints, around: IndexSet, aim: float) -> tuple[IndexSet, float]:
        """The indices of its modes in `around`, and of the largest others.

        Also return the squared norm of those left out, over that of the others. It should be below `aim`.
        """
        present, _ = self._exponential.support(self._name, q_points)
        if not present.size or not len(self._numbers):
            return around.emptied(), 0.0
        count = min(len(present), _SAMPLED_Q_POINTS)
        evenly = np.linspace(0, len(present) - 1, count).astype(int)
        sample = q_points.subset(present[evenly])
        values = self._at(sample)
        square = Exp.values_of(FieldValues(self._name, self._field.scaled(2.0), sample))
        total = float((square.mean / values.mean**2).sum())

        given = self._local(around.take(self._is_own(around)))
        chosen, lacking = _add_largest_modes(values, given, total, aim, most_added(around))
        return chosen.renumbered(self._numbers, around.terms), lacking

    def _at(self, q_points: QuadraturePoints) -> CoefficientValues:
        return Exp.values_of(FieldValues(self._name, self._field, q_points))

    def _is_own(self, indices: IndexSet) -> Bools:
        """Whether each index involves only the exponential's parameters."""
        members, parameters, _ = indices.entries
        foreign = members[~np.isin(parameters, self._numbers)]
        return np.asarray(np.bincount(foreign, minlength=len(indices)) == 0)

    def _local(self, indices: IndexSet) -> IndexSet:
        local_numbers = np.searchsorted(self._numbers, np.arange(indices.terms))
        return indices.renumbered(local_numbers, len(self._numbers))


def _add_largest_modes(
    values: CoefficientValues, given: IndexSet, total: float, aim: float, most: int
) -> tuple[IndexSet, float]:
    """Add about `most` indices at most, one degree further in each round. `total` is `_squares` of all modes."""
    units = IndexSet.units(np.arange(given.terms), given.terms)
    unit_squares = _squares(values, units)
    chosen = (given | units).closure()
    limit = len(chosen) + most
    while True:
        # The mode of γ + e_m is about the product of those of γ and of e_m. That ranks the candidates.
        squares = _squares(values, chosen)
        scores = coarsened(np.outer(unit_squares, squares))
        scores[:, chosen.highest_degrees() >= _core.MAX_DEGREE] = 0
        codes, _ = _core.best_sums(chosen.codes, units.codes, scores, most)
        candidates = values.supported(IndexSet(codes, given.terms))
        gains = coarsened(_squares(values, candidates))

        # Where Parseval's difference is lost in rounding, the candidates still show what is left.
        rest = max(gains.sum(), (1 - ROUNDING) * total - squares.sum())
        if rest <= _NEGLIGIBLE * total:
            return chosen, 0.0
        added = squares[len(given) :].sum()
        if added and (rest <= aim * added or len(chosen) >= limit or not gains.any()):
            return chosen, float(rest / added)
        if not gains.any():
            return chosen, 1.0

        falling = -np.sort(-gains)
        covering = int(np.searchsorted(np.cumsum(falling), _COVERED * gains.sum()))
        room = max(limit - len(chosen), 0)
        threshold = falling[min(covering, room, len(falling) - 1)]
        chosen = (chosen | candidates.take(gains >= threshold)).closure()


def _squares(values: CoefficientValues, indices: IndexSet) -> Floats:
    """(t_γ / t_0)² for each index, summed over the points."""
    if not indices:
        return np.empty(0)
    relative = np.array(values.terms(indices).rows) / values.mean
    return np.asarray(np.square(relative).sum(axis=1))
