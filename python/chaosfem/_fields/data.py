"""Sources and boundary values: an affine field, plus exponentials with weights of any sign."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.ties import coarsened
from .._base.types import Bools, Floats, Ints
from .._chaos.indices import IndexSet
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.quadrature_points import QuadraturePoints
from .affine import Field
from .coefficient import CoefficientValues
from .field_coefficients import Exp
from .field_values import FieldValues
from .parameters import Numbering, Parameters, distinct


class Exponential(NamedTuple):
    """weight times exp(field)"""

    weight: SpatialFunction
    field: Field

    def support(self, name: str, q_points: QuadraturePoints) -> tuple[Ints, Floats]:
        """The points at which the weight is not zero, and the weight there."""
        weight = evaluate(name, self.weight, q_points)
        present = np.flatnonzero(weight)
        return present, weight[present]


@dataclass(frozen=True, eq=False)
class Data:
    affine: Field
    exponentials: tuple[Exponential, ...] = ()
    owners: tuple[Parameters, ...] = ()
    """The order of the parameters, if it is not that of the parts."""
    name: str = "the data"
    """For messages."""

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        fields = [self.affine, *(exponential.field for exponential in self.exponentials)]
        return distinct([*self.owners, *(owner for field in fields for owner in field.parameters)])

    @property
    def constant(self) -> float | None:
        """The value, if it is the same for all x and y."""
        return None if self.exponentials else self.affine.constant

    def check(self, q_points: QuadraturePoints) -> None:
        """Raise of what the points show."""
        numbering = Numbering(self.parameters)
        with np.errstate(over="ignore"):
            values = self.at(q_points, numbering, np.zeros(len(numbering.laws)))
        if not np.isfinite(values).all():
            where = q_points.describe(np.argmin(np.isfinite(values)))
            raise InputError(f"{self.name} overflows at {where}: the field in exp(field) must be its logarithm")

    def at(self, q_points: QuadraturePoints, numbering: Numbering, standardised: Floats) -> Floats:
        """For one value of ξ, which holds all parameters of the numbering."""

        def value(field: Field, where: QuadraturePoints) -> Floats:
            return FieldValues(self.name, field, where).at(standardised[numbering.numbers(field.parameters)])

        values = value(self.affine, q_points)
        for exponential in self.exponentials:
            present, weight = exponential.support(self.name, q_points)
            if present.size:
                values[present] += weight * np.exp(value(exponential.field, q_points.subset(present))[: present.size])
        return values


ZERO = Data(Field(0.0))
ONE = Data(Field(1.0))


LACKING = 1e-4
"""What is left out should have this share of the squared norm of the modes beyond a solution's."""

_SAMPLED_Q_POINTS = 64
# The modes beyond a solution's are at most so many for each of its own, and a fixed number more.
_MODES_PER_INDEX = 2
_MODES_IN_ANY_CASE = 100
_COVERED = 0.99
"""A round takes the candidates that hold this share."""
_CANCELLATION = 1e-12
"""What some modes lack of the whole mean square is unknown below this share of it."""
_NEGLIGIBLE = 1e-30


class ExponentialModes:
    """Inside, the parameters are numbered within the exponential's field."""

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
        """Its members of `around` and the largest others, with what these lack, as a share of the others' square."""
        present, _ = self._exponential.support(self._name, q_points)
        if not present.size or not len(self._numbers):
            return around.emptied(), 0.0
        sample = q_points.subset(
            present[np.linspace(0, len(present) - 1, min(len(present), _SAMPLED_Q_POINTS)).astype(int)]
        )
        values = self._at(sample)
        doubled = Exp.values_of(FieldValues(self._name, self._field.scaled(2.0), sample))
        whole = float((doubled.mean / values.mean**2).sum())
        own = self._local(around.take(self._is_own(around)))
        chosen, lacking = _grown(values, own, whole, aim, _MODES_PER_INDEX * len(around) + _MODES_IN_ANY_CASE)
        return chosen.renumbered(self._numbers, around.terms), lacking

    def _at(self, q_points: QuadraturePoints) -> CoefficientValues:
        return Exp.values_of(FieldValues(self._name, self._field, q_points))

    def _is_own(self, indices: IndexSet) -> Bools:
        members, parameters, _ = indices.entries
        foreign = members[~np.isin(parameters, self._numbers)]
        return np.asarray(np.bincount(foreign, minlength=len(indices)) == 0)

    def _local(self, indices: IndexSet) -> IndexSet:
        return indices.renumbered(np.searchsorted(self._numbers, np.arange(indices.terms)), len(self._numbers))


def _grown(values: CoefficientValues, own: IndexSet, whole: float, aim: float, most: int) -> tuple[IndexSet, float]:
    """Each round reaches one degree further. `whole` is the sum of the squares of all modes."""
    units = IndexSet.units(np.arange(own.terms), own.terms)
    strengths = _squares(values, units)
    chosen = (own | units).closure()
    limit = len(chosen) + most
    while True:
        squares = _squares(values, chosen)
        scores = coarsened(np.outer(strengths, squares))
        scores[:, chosen.highest_degrees() >= _core.MAX_DEGREE] = 0
        codes, _ = _core.best_sums(chosen.codes, units.codes, scores, most)
        candidates = values.supported(IndexSet(codes, own.terms))
        offers = coarsened(_squares(values, candidates))
        rest = max(offers.sum(), (1 - _CANCELLATION) * whole - squares.sum())
        if rest <= _NEGLIGIBLE * whole:
            return chosen, 0.0
        beyond = squares[len(own) :].sum()
        if beyond and (rest <= aim * beyond or len(chosen) >= limit or not offers.any()):
            return chosen, float(rest / beyond)
        if not offers.any():
            return chosen, 1.0
        falling = -np.sort(-offers)
        covering = int(np.searchsorted(np.cumsum(falling), _COVERED * offers.sum()))
        threshold = falling[min(covering, max(limit - len(chosen), 0), len(falling) - 1)]
        chosen = (chosen | candidates.take(offers >= threshold)).closure()


def _squares(values: CoefficientValues, indices: IndexSet) -> Floats:
    """Relative to the mean, and summed over the points."""
    if not indices:
        return np.empty(0)
    return np.asarray(np.square(np.array(values.terms(indices).rows) / values.mean).sum(axis=1))
