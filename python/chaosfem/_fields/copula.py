"""Single numbers that are joined by a Gaussian copula.

With independent standard normal z and a factor L Lᵀ of the correlation matrix, number i has the normal score
w = l · z, where l is row i of L. Its parameter is y = F⁻¹(Φ(w)), so it keeps its distribution function F. A normal
number is then affine in z, and a lognormal one is an exponential. of_score.py has all others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.laws.distributions import Normal
from .._chaos.laws.normal_scores import NormalScores
from .affine import Field, Group
from .composite import Composite
from .field_coefficients import Affine, Exp
from .modes import ConstantModes
from .of_score import OfScore
from .parameters import Member, Parameters

DEPENDENT = 1e-9
"""A score with less variance of its own than this is a combination of the earlier ones."""


@dataclass(frozen=True)
class Marginal:
    """A single number as a function of its parameter y: factor × (offset + slope y), or factor × exp of the same."""

    owner: Parameters
    offset: float
    slope: float
    factor: float
    is_exponential: bool

    @classmethod
    def of(cls, name: str, composite: Composite) -> Marginal:
        data = composite.values(name)
        if not data.parameters:
            raise InputError(f"{name} is not random, so it has no correlation")
        if any(owner.members for owner in data.parameters):
            raise InputError(f"{name} is correlated already. Join all the numbers in one call")
        if data.projected:
            raise InputError(
                f"{name} is a function of other inputs, whose own distribution is not known. "
                "Correlate those, and derive it from the results"
            )
        if not data.is_single:
            raise InputError(
                f"{name} varies in space, but only single numbers can be correlated. "
                "Fields are correlated by sharing a part, as a and 0.5 * a + b do"
            )
        (material,) = composite.materials
        assert isinstance(material.random, Affine | Exp)
        field = material.random.field
        owner, *others = field.parameters
        if others or len(owner.laws) > 1:
            raise InputError(f"{name} has several parameters, but a number that is correlated must have one")
        offset, slope, factor = field.at_zero(), field.mode_functions()[0], material.factor
        assert isinstance(offset, float)
        assert isinstance(slope, float)
        assert isinstance(factor, float)
        if not slope * factor:
            raise InputError(f"{name} is not random, so it has no correlation")
        return cls(owner, offset, slope, factor, isinstance(material.random, Exp))

    @property
    def direction(self) -> float:
        """Whether the number rises or falls with y."""
        return math.copysign(1.0, self.slope * self.factor)

    @cached_property
    def closed_form(self) -> tuple[type[Affine | Exp], float, float, float] | None:
        """The kind, the factor, the offset and the slope by the score of y, if the number is normal or lognormal."""
        (law,) = self.owner.laws
        if law.gaussian:
            kind = Exp if self.is_exponential else Affine
            return kind, self.factor, self.offset + self.slope * law.centre, self.slope * law.scale
        described = law.describe()
        is_lognormal = described["kind"] == "scipy" and described["name"] == "lognorm"
        if is_lognormal and not self.is_exponential and self.offset + self.slope * described["loc"] == 0:
            return Exp, self.factor * self.slope, math.log(described["scale"]), described["shapes"][0]
        return None

    @cached_property
    def _scores(self) -> NormalScores:
        return NormalScores(self.owner.laws[0])

    def __call__(self, scores: Floats) -> Floats:
        """The number, at normal scores of y."""
        inner = self.offset + self.slope * self._scores.values(scores)
        return self.factor * (np.exp(inner) if self.is_exponential else inner)


def joined(marginals: Sequence[Marginal], matrix: Floats) -> list[Composite]:
    """The numbers in one set of new parameters. The valid `matrix` has the correlations of their normal scores."""
    # A number early in the factor has few parameters. That shortens an expansion, and a closed form needs none.
    order = sorted(range(len(marginals)), key=lambda number: marginals[number].closed_form is not None)
    factor = _cholesky(matrix[np.ix_(order, order)])[np.argsort(order)]
    loadings = factor * [[marginal.direction] for marginal in marginals]

    names = [marginal.owner.name for marginal in marginals]
    labels = [name or f"inputs[{number}]" for number, name in enumerate(names)]
    members = [Member(marginal.owner, tuple(row.tolist())) for marginal, row in zip(marginals, loadings, strict=True)]
    name = "+".join(labels) if any(names) else None
    owner = Parameters((Normal(),) * factor.shape[1], name=name, members=tuple(members))
    return [_twin(*each, owner) for each in zip(marginals, loadings, labels, strict=True)]


def _cholesky(matrix: Floats) -> Floats:
    """L with rows of unit length, and without the zero columns that a singular matrix has."""
    rest = matrix.copy()
    columns = []
    for number in range(len(matrix)):
        if rest[number, number] > DEPENDENT:
            column = rest[:, number] / math.sqrt(rest[number, number])
            column[:number] = 0
            rest -= np.outer(column, column)
            columns.append(column)
    factor = np.array(columns).T
    return np.asarray(factor / np.linalg.norm(factor, axis=1, keepdims=True))


def _twin(marginal: Marginal, loadings: Floats, label: str, owner: Parameters) -> Composite:
    score = Field(0.0, [Group(owner, ConstantModes(len(loadings), 1.0), loadings)])
    if marginal.closed_form is None:
        return Composite.of(OfScore(marginal, score, f"the correlated number {label!r}"))
    kind, factor, offset, slope = marginal.closed_form
    return Composite.of(kind(score.scaled(slope).plus(Field(offset)))).times(factor)
