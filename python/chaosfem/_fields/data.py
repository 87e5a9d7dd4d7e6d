"""Sources and boundary values: an affine field, plus exponentials with weights of any sign."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.quadrature_points import QuadraturePoints
from .affine import Field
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
