"""A single number T(y) as a coefficient, with every chaos term that a matrix G needs.

A series that is cut off swings in the tails of a normal parameter. Polynomials of high degree have their weight there,
so G would not stay positive definite. Here the terms are sums t_γ = Σ_q w_q T(y_q) p_γ(y_q) with positive weights, and
none is left out. So G = Σ_q w_q T(y_q) p_α(y_q) p_β(y_q), which is positive definite.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .. import _core
from .._base.ties import largest_first
from .._base.types import ROUNDING, Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import triple_products
from .._mesh.quadrature_points import QuadraturePoints
from .coefficient import ChaosTerms, CoefficientValues, OutsideSquares, outside_by_square

HIGHEST_DEGREE = 24
"""Of an index. Hermite triple products of degree n reach 3ⁿ, and magnify the rounding of the t_γ by as much."""
COUPLERS = 40
"""The search for indices looks along so many of the largest terms."""

# A tensor rule has at most so many nodes on an axis, and in all.
_MOST_ON_AXIS = 48
_MOST_NODES = 700_000
_LONGEST_COUPLER = 8


class Series(ABC):
    """The terms of T. Indices are rows of degrees in its own parameters."""

    mean: float
    least: float
    error = 0.0
    """Relative, in L²."""

    @abstractmethod
    def terms(self, gammas: Ints) -> Floats: ...

    @abstractmethod
    def at(self, xi: Floats) -> Floats:
        """T, for ξ as (parameters, samples)."""

    @property
    @abstractmethod
    def squared(self) -> Series:
        """That of T²."""

    @property
    @abstractmethod
    def couplers(self) -> Ints:
        """The γ of the largest terms but the mean."""


class TensorSeries(Series):
    """By a product of Gauss rules. `function` takes y as (parameters, samples)."""

    def __init__(self, function: Callable[[Floats], Floats], laws: tuple[Law, ...]) -> None:
        self._function = function
        self._laws = laws
        count = self._nodes_on_axis(laws)
        rules = [law.gauss(count) for law in laws]
        xi = np.array(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"))
        values = self.at(xi.reshape(len(laws), -1)).reshape(xi.shape[1:])
        self.least = float(values.min())
        for law, (nodes, weights) in zip(laws, rules, strict=True):
            values = np.tensordot(values, law.polynomials(2 * HIGHEST_DEGREE, nodes) * weights, (0, 1))
        self._table = values
        self.mean = float(values.flat[0])

        # The last quarter of the degrees that the rule resolves stands for all that lie beyond.
        resolved = np.square(values[(slice(count),) * len(laws)] / (self.mean or 1))
        total = resolved.sum()
        resolved[(slice(3 * count // 4),) * len(laws)] = 0
        self.error = math.sqrt(resolved.sum() / (total or 1))

    @staticmethod
    def _nodes_on_axis(laws: tuple[Law, ...]) -> int:
        return min(_MOST_ON_AXIS, int(_MOST_NODES ** (1 / len(laws))))

    @classmethod
    def suits(cls, laws: tuple[Law, ...]) -> bool:
        """It is needed for a normal parameter. It must afford more nodes than an index has degrees."""
        are_light = all(law.gaussian or (law.bounded and law.has_degree(_MOST_ON_AXIS)) for law in laws)
        return any(law.gaussian for law in laws) and are_light and cls._nodes_on_axis(laws) > HIGHEST_DEGREE

    def at(self, xi: Floats) -> Floats:
        """The function is not asked for values that no draw can give."""
        y = [np.clip(law.centre + law.scale * row, *law.drawn_range()) for law, row in zip(self._laws, xi, strict=True)]
        return self._function(np.array(y))

    def terms(self, gammas: Ints) -> Floats:
        terms = np.zeros(len(gammas))
        is_known = (gammas < self._table.shape).all(axis=1)
        terms[is_known] = self._table[tuple(gammas[is_known].T)]
        return terms

    def _square(self, arguments: Floats) -> Floats:
        return np.square(self._function(arguments))

    @cached_property
    def squared(self) -> Series:
        return TensorSeries(self._square, self._laws)

    @cached_property
    def couplers(self) -> Ints:
        gammas = IndexSet.total_degree(len(self._laws), _LONGEST_COUPLER).to_rows()[1:]
        sizes = np.abs(self.terms(gammas))
        largest = largest_first(sizes)[:COUPLERS]
        return gammas[largest[sizes[largest] > ROUNDING * self.mean]]


class SeriesValues(CoefficientValues):
    """`numbers` are those of the series' own parameters among all."""

    def __init__(self, q_points: QuadraturePoints, laws: tuple[Law, ...], numbers: Ints, series: Series) -> None:
        super().__init__(q_points, laws, np.full(q_points.size, series.mean))
        self._numbers = numbers
        self._series = series
        self.error = series.error

    def _local(self, indices: IndexSet) -> Ints:
        """The degrees in the own parameters, as rows."""
        members, parameters, degrees = indices.entries
        entries, columns = np.nonzero(parameters[:, None] == self._numbers)
        rows = np.zeros((len(indices), len(self._numbers)), np.int64)
        rows[members[entries], columns] = degrees[entries]
        return rows

    def _global(self, rows: Ints, terms: int) -> IndexSet:
        rising = np.argsort(self._numbers)
        return IndexSet.from_rows(rows[:, rising]).renumbered(self._numbers[rising], terms)

    def _factors(self, gammas: IndexSet) -> Floats:
        """t_γ / t_0"""
        local = self._local(gammas)
        is_own = local.sum(axis=1) == gammas.total_degrees()
        return np.asarray(is_own * self._series.terms(local) / self._series.mean)

    def terms(self, gammas: IndexSet) -> ChaosTerms:
        return ChaosTerms.of_multiples(self.mean, self._factors(gammas))

    def triple_products(self, rows: IndexSet, columns: IndexSet) -> _core.TripleProducts:
        first, second = (self._global(np.unique(self._local(each), axis=0), each.terms) for each in (rows, columns))
        members = IndexSet.zero(rows.terms) | first.neighbours(second)
        # Half of the terms of a symmetric distribution vanish.
        members = members.take(np.abs(self._factors(members)) > np.finfo(float).eps)
        return triple_products(self.laws, rows, columns, int(members.total_degrees().max()), members)

    def has_degree(self, parameter: int, degree: int) -> bool:
        if parameter in self._numbers:
            return degree <= HIGHEST_DEGREE
        return degree < _core.MAX_DEGREE - 1 and self.laws[parameter].has_degree(degree + 1)

    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        slopes = self._factors(IndexSet.units(np.array(parameters, int), len(self.laws)))
        return [np.full(self.q_points.size, slope) for slope in slopes]

    def couplers(self) -> tuple[IndexSet, Floats]:
        gammas = self._global(self._series.couplers, len(self.laws))
        return gammas, np.outer(self._factors(gammas), np.ones(self.q_points.size))

    def subset(self, numbers: Ints) -> CoefficientValues:
        return SeriesValues(self.q_points.sample(numbers), self.laws, self._numbers, self._series)

    def realised(self, xi: Floats, q_points: Ints) -> Floats:
        return np.tile(self._series.at(xi[self._numbers]), (len(q_points), 1))

    def lowest(self) -> Floats:
        return np.full(self.q_points.size, self._series.least)

    def outside_squares(self, indices: IndexSet) -> OutsideSquares:
        square = SeriesValues(self.q_points, self.laws, self._numbers, self._series.squared)
        return outside_by_square(square.multiplier(indices, indices))
