"""What the solver and the estimators ask of a coefficient T(x, y)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._chaos.gram_factors import EXACT, WHITEN, GramFactors
from .._chaos.indices import IndexSet, member_limit
from .._chaos.laws.law import Law
from .._chaos.polynomials import triple_products
from .._mesh.quadrature_points import QuadraturePoints
from .parameters import Parameters


class MultiplierSum:
    def __init__(self, terms: list[_core.Multiplier]) -> None:
        self.terms = terms

    def apply(self, block: Floats) -> Floats:
        return _total(term.apply(block) for term in self.terms)

    def apply_at(self, block: Floats, first_q_point: int, count: int) -> Floats:
        return _total(term.apply_at(block, first_q_point, count) for term in self.terms)


Multiplier: TypeAlias = _core.Multiplier | MultiplierSum


def summands(multiplier: Multiplier) -> list[_core.Multiplier]:
    return multiplier.terms if isinstance(multiplier, MultiplierSum) else [multiplier]


def sum_of(multipliers: Iterable[Multiplier]) -> Multiplier:
    terms = [term for multiplier in multipliers for term in summands(multiplier)]
    return terms[0] if len(terms) == 1 else MultiplierSum(terms)


def _total(blocks: Iterable[Floats]) -> Floats:
    first, *others = blocks
    for block in others:
        _core.combine(1, block, 1, first)
    return first


UNLIMITED_DEGREE = 2**20
MEAN_RANGE = (1e-130, 1e130)
"""Where the mean of T must lie, so that its squares and inverses stay finite."""

_LONGEST_COUPLING = 2
"""The search for indices looks so many degrees beyond those that it has."""
_VALUES_AT_ONCE = 2**24
_FEWEST_TERMS_AT_ONCE = 16


class Coefficient(ABC):
    """A kind of coefficient. In a problem, it has all parameters of the left side, which come first."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameters, ...]: ...

    @abstractmethod
    def among(self, owners: tuple[Parameters, ...]) -> Coefficient:
        """The same, with these parameters in this order. They include its own, and the others have no effect."""

    @abstractmethod
    def at(self, q_points: QuadraturePoints) -> CoefficientValues: ...

    @property
    def is_smooth(self) -> bool:
        """Whether T is known to be continuous in x."""
        return False

    def interpolated(
        self, nodes: QuadraturePoints, q_points: QuadraturePoints, interpolate: Callable[[Floats], Floats]
    ) -> CoefficientValues:
        """A smooth T at many points, where `interpolate` leads from values at the fewer nodes."""
        return self.at(q_points)

    def check(self, q_points: QuadraturePoints) -> None:
        """Raise or warn of what a few points show, when a problem is posed."""
        self.at(q_points)

    @abstractmethod
    def probe(self, q_points: QuadraturePoints, standardised: Floats) -> Floats:
        """T for one value of ξ."""

    def outline(self, q_points: QuadraturePoints) -> list[float]:
        """Numbers that tell how it is put together, beyond what `probe` shows."""
        return []


@dataclass(frozen=True)
class ChaosTerms:
    """Chaos coefficients t_γ(x), each a sum of monomials factor * rows[first] * rows[second]."""

    count: int
    rows: list[Floats]
    places: Ints
    """(monomials, 3): the term, and the two rows, of which -1 stands for one."""
    factors: Floats

    @classmethod
    def of_rows(cls, rows: list[Floats]) -> ChaosTerms:
        numbers = np.arange(len(rows))
        return cls(len(rows), rows, np.stack([numbers, numbers, np.full(len(rows), -1)], axis=1), np.ones(len(rows)))

    def core(self, q_points: int) -> _core.ChaosTerms:
        return _core.ChaosTerms(self.count, q_points, self.rows, self.places, self.factors)

    def dense(self, q_points: int) -> Floats:
        """(terms, points)"""
        values = np.zeros((self.count, q_points))
        for (term, first, second), factor in zip(self.places.tolist(), self.factors, strict=True):
            values[term] += factor * self.rows[first] * (1 if second < 0 else self.rows[second])
        return values

    def integrals(self, weights: Floats) -> Floats:
        sums = np.zeros(self.count)
        for (term, first, second), factor in zip(self.places.tolist(), self.factors, strict=True):
            sums[term] += factor * _core.dot(self.rows[first], weights if second < 0 else weights * self.rows[second])
        return sums


OutsideSquares = Callable[[Floats, Floats, range], Floats]
"""The squared size of what T v has outside the indices of v, by row.

It takes v and G v as blocks with the rows (component, point), on a range of points.
"""


class Part(NamedTuple):
    """The materials of one kind in a coefficient. It is `weight` times `values`, and the weight is zero elsewhere."""

    values: CoefficientValues
    weight: Floats | None

    @property
    def is_exponential(self) -> bool:
        return self.values.factored and bool(self.values.laws)

    def times(self, at_q_points: Floats) -> Floats:
        return at_q_points if self.weight is None else at_q_points * self.weight

    def over(self, at_q_points: Floats) -> Floats:
        """Divided by the weight, and zero outside the part."""
        if self.weight is None:
            return at_q_points
        return np.asarray(np.divide(at_q_points, self.weight, out=np.zeros_like(at_q_points), where=self.weight > 0))


class CoefficientValues(GramFactors):
    """A coefficient at some points, where it acts on chaos coefficients as G(x) = E[T p_α p_β]."""

    factored = False
    """Whether T is an exponential, whose matrix is a product over the parameters."""
    assembles = True
    """Whether a product with assembled matrices is cheaper than one with `multiplier`."""
    degree = UNLIMITED_DEGREE
    """The largest total degree in the chaos expansion."""
    members: IndexSet | None = None
    """The expansion's indices, if the degree does not tell them."""
    error = 0.0
    """The relative error of the expansion."""

    def __init__(self, q_points: QuadraturePoints, laws: tuple[Law, ...], mean: Floats) -> None:
        super().__init__(laws, q_points.size)
        self.q_points = q_points
        self.mean = mean
        """t_0"""
        self._check_mean(mean, q_points)

    def _check_mean(self, mean: Floats, q_points: QuadraturePoints) -> None:
        low, high = _core.row_ranges(mean[None])[0]
        if not MEAN_RANGE[0] <= low <= high <= MEAN_RANGE[1]:
            q_point = np.argmin((mean >= MEAN_RANGE[0]) & (mean <= MEAN_RANGE[1]))
            need = "be positive" if mean[q_point] <= 0 else "lie between {:g} and {:g}".format(*MEAN_RANGE)
            raise InputError(
                f"the coefficient must {need}, but its mean is {mean[q_point]:.6g} at {q_points.describe(q_point)}"
            )

    @property
    def parts(self) -> list[Part]:
        return [Part(self, None)]

    @abstractmethod
    def terms(self, gammas: IndexSet) -> ChaosTerms:
        """For members of the expansion."""

    def any_terms(self, gammas: IndexSet) -> Floats:
        """As (γ, points), with zeros for the γ that the expansion lacks."""
        is_member = gammas.total_degrees() <= self.degree
        if self.members is not None:
            is_member &= self.members.find(gammas) >= 0
        values = np.zeros((len(gammas), self.q_points.size))
        if is_member.any():
            values[is_member] = self.terms(gammas.take(is_member)).dense(self.q_points.size)
        return values

    @abstractmethod
    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        """Rows s_m such that T is like exp(Σ s_m ξ_m) up to a factor; exact for exp(a)."""

    @abstractmethod
    def couplers(self) -> tuple[IndexSet, Floats]:
        """The γ that couple indices most, with t_γ / t_0 roughly, as (γ, points). For a few points only."""

    @abstractmethod
    def subset(self, numbers: Ints) -> CoefficientValues:
        """The same at some of the points of any rank."""

    @abstractmethod
    def realised(self, standardised: Floats, q_points: Ints) -> Floats:
        """T as (points, samples), for ξ as (parameters, samples). For a few points only."""

    @abstractmethod
    def lowest(self) -> Floats:
        """A lower limit of T at each point, over all values of the parameters."""

    def shifted(self, power: int, shifts: Floats) -> CoefficientValues:
        """T^power exp(Σ shifts[m] ξ_m), for a `power` of 1 or -1. Only a `factored` coefficient has it."""
        raise NotImplementedError

    def outside_squares(self, indices: IndexSet) -> OutsideSquares:
        """For a T with a finite expansion."""
        linear = IndexSet.zero(indices.terms) | IndexSet.units(np.arange(len(self.laws)), indices.terms)
        if self.members is not None:
            reach = IndexSet(self.members.codes, indices.terms)
        else:
            reach = linear if self.degree == 1 else linear.neighbours(linear)
        outside = indices.neighbours(reach) - indices
        multiplier = self.multiplier(outside, indices) if outside else None

        def squares(block: Floats, _product: Floats, q_points: range) -> Floats:
            if multiplier is None:
                return np.zeros(len(block))
            values = multiplier.apply_at(block, q_points.start, len(q_points))
            return _core.row_dots(values, values)

        return squares

    def focus(self) -> Floats | None:
        """A density over the points that finds modes of small support, if there may be any."""
        return None

    @cached_property
    def has_log_form(self) -> bool:
        """Whether exp(Σ s_m ξ_m) has a mean for any slopes, so that `relative` can stand in for G / t_0."""
        return all(law.bounded or law.gaussian for law in set(self.laws))

    def log_extent(self, indices: IndexSet, *, in_space: bool) -> float:
        """How far log T strays, from its mean or across the domain, at the parameters that an index reaches."""
        members, parameters, degrees = indices.entries
        widths = np.zeros(indices.terms)
        half_supports = np.zeros(indices.terms)
        own = self._own(indices.degrees)
        for parameter, (low, high) in zip(own, self.slope_ranges(own).tolist(), strict=True):
            law = self.laws[parameter]
            widths[parameter] = high - low if in_space else max(high, -low)
            half_supports[parameter] = (law.high - law.low) / (2 * law.scale)
        # The outermost zero of a Hermite polynomial lies near 2 √degree - 1.
        reaches = np.minimum(2 * np.sqrt(degrees) - 1, half_supports[parameters])
        return float(np.bincount(members, widths[parameters] * reaches).max(initial=0))

    def slope_ranges(self, parameters: list[int]) -> Floats:
        """The least and the greatest slope of each, over the points of all ranks."""
        signs = np.array([-1.0, 1.0])
        own = np.array([self.slope_range(parameter) for parameter in parameters]).reshape(-1, 2)
        return np.asarray(signs * self.q_points.comm.max(signs * own))

    def _own(self, parameters: Iterable[int]) -> list[int]:
        """Those of a problem's parameters that the coefficient has."""
        return [parameter for parameter in parameters if parameter < len(self.laws)]

    def triple_products(self, rows: IndexSet, columns: IndexSet) -> _core.TripleProducts:
        """E[p_α p_β p_γ] for every γ of the coefficient's expansion."""
        return triple_products(self.laws, rows, columns, self.degree, self.members)

    def mean_term(self) -> _core.ChaosTerms:
        return ChaosTerms.of_rows([self.mean]).core(self.q_points.size)

    def core_terms(self, products: _core.TripleProducts, terms: int) -> _core.ChaosTerms:
        return self.terms(IndexSet(products.gammas(), terms)).core(self.q_points.size)

    def multiplier(self, rows: IndexSet, columns: IndexSet, tolerance: float = EXACT) -> Multiplier:
        """G, from the columns to the rows."""
        return sum_of(part.values.weighted_matrix(rows, columns, tolerance, part.weight) for part in self.parts)

    def weighted_matrix(
        self, rows: IndexSet, columns: IndexSet, tolerance: float, weight: Floats | None
    ) -> _core.Multiplier:
        """`weight` times G, as one multiplier. For a coefficient of several parts, that is dear."""
        products = self.triple_products(rows, columns)
        return _core.Multiplier.expanded(products, self.core_terms(products, rows.terms), weight)

    def column(self, indices: IndexSet) -> _core.Multiplier:
        """The first column of G, or near enough for an estimator."""
        return self.weighted_matrix(indices, IndexSet.zero(indices.terms), EXACT, None)

    def supported(self, indices: IndexSet) -> IndexSet:
        """Those indices for which the laws have the moments that G needs."""
        members, parameters, degrees = indices.entries
        is_supported = np.ones(len(indices), bool)
        for parameter in self._own(indices.degrees):
            degree = indices.degrees[parameter]
            while degree and not self.has_degree(parameter, degree):
                is_supported[members[(parameters == parameter) & (degrees == degree)]] = False
                degree -= 1
        return indices.take(is_supported)

    def has_degree(self, parameter: int, degree: int) -> bool:
        """Whether indices may have this degree. G needs a Gauss rule that is exact for T times their squares."""
        if degree + _LONGEST_COUPLING > _core.MAX_DEGREE:
            return False
        if self.factored:
            return self.laws[parameter].has_degree(degree)
        own = self.degree if self.members is None else self.members.degrees.get(parameter, 0)
        return self.laws[parameter].has_degree(degree + min(own // 2, degree) + 1)

    def identity(
        self, indices: IndexSet, scale: Floats | None = None, columns: IndexSet | None = None
    ) -> _core.Multiplier:
        """`scale` times the identity, or some columns of it."""
        plan = _core.SweepPlan(indices.codes, (columns or indices).codes, 0, WHITEN.sweeps, member_limit())
        return _core.Multiplier.factored(plan, [], [], scale, self.q_points.size)

    def kronecker_factor(self, indices: IndexSet, measures: Floats) -> Floats:
        """The paper's Σ C_γ G_γ: the matrix C for which C t_0(x) is nearest to G(x) in L²."""
        products = self.triple_products(indices, indices)
        gammas = IndexSet(products.gammas(), indices.terms)
        comm = self.q_points.comm
        weights = measures * self.mean / comm.max(float(self.mean.max()))
        step = max(_FEWEST_TERMS_AT_ONCE, _VALUES_AT_ONCE // self.q_points.size)
        pieces = [gammas.take(slice(first, first + step)) for first in range(0, len(gammas), step)]
        integrals = comm.sum(np.concatenate([self.terms(piece).integrals(weights) for piece in pieces]))
        (rows, columns, terms), values = products.entries()
        size = len(indices)
        sums = np.bincount(rows.astype(np.int64) * size + columns, values * integrals[terms], size * size)
        return np.asarray(sums.reshape(size, size) / comm.sum(_core.dot(weights, self.mean)), dtype=np.float64)
