"""A single number g(w) of one normal score w = l · z, with independent standard normal z and |l| = 1.

Let g = Σ_k c_k h_k(w), with the orthonormal Hermite polynomials h_k. Their addition theorem gives every term of the
chaos expansion in z, without any grid:

    t_γ = c_k √(k! / γ!) l^γ,   with k = |γ|.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._base.errors import InputError
from .._base.ties import largest_first
from .._base.types import Floats, Ints
from .._chaos.laws.distributions import Normal
from .._chaos.laws.lookup import law_of
from .._mesh.quadrature_points import QuadraturePoints
from .affine import Field
from .coefficient import CoefficientValues
from .data import Data
from .derived import RTOL, Derived
from .series import COUPLERS, HIGHEST_DEGREE, Series, SeriesValues

if TYPE_CHECKING:
    from .._chaos.sparse_grid.projection import Projection

_SERIES_DEGREE = 128
_SCORES = np.linspace(-16, 16, 1281)
"""The trapezoidal rule on these gives the c_k. Its weights are positive, so G is positive definite for any g > 0."""
_LOG_FACTORIALS = np.array([math.lgamma(degree + 1) for degree in range(_SERIES_DEGREE + 1)])
_MOST_TERMS = 4000
"""Of data. More of them would lower the error for many correlated numbers, and take longer to list."""
_TOLERATED = 1e-3
"""Data aims at `RTOL`. A density with a corner misses that at the highest degree, which should bring no warning."""


class _Series(Series):
    def __init__(self, function: Callable[[Floats], Floats], loadings: Floats) -> None:
        self._function = function
        values = function(_SCORES)
        self.least = float(values.min())
        self.loadings = loadings
        weights = np.exp(-np.square(_SCORES) / 2)
        weights /= weights.sum()
        self.mean = float((weights * values).sum())
        self.variance = float((weights * np.square(values - self.mean)).sum())
        polynomials = law_of(Normal()).polynomials(_SERIES_DEGREE, _SCORES)
        self._by_degree = np.einsum("kq,q->k", polynomials, weights * (values - self.mean))
        self._by_degree[0] = self.mean

    def _square(self, arguments: Floats) -> Floats:
        return np.square(self._function(arguments))

    @cached_property
    def squared(self) -> _Series:
        return _Series(self._square, self.loadings)

    def at(self, xi: Floats) -> Floats:
        return self._function(np.einsum("m,ms->s", self.loadings, xi))

    def terms(self, gammas: Ints) -> Floats:
        degrees = gammas.sum(axis=1)
        terms = np.zeros(len(gammas))
        known = degrees <= _SERIES_DEGREE
        terms[known] = self._by_degree[degrees[known]] * self._shares(gammas[known])
        return terms

    def _shares(self, gammas: Ints) -> Floats:
        """√(k! / γ!) l^γ. Their squares add up to one for each k."""
        log_multinomials = _LOG_FACTORIALS[gammas.sum(axis=1)] - _LOG_FACTORIALS[gammas].sum(axis=1)
        return np.asarray(np.exp(log_multinomials / 2) * np.prod(self.loadings**gammas, axis=1))

    def largest(self, rtol: float, most: int) -> Ints:
        """Zero, and the fewest other γ whose terms miss the deviation from the mean by `rtol`. At `most` so many."""
        aim = (1 - rtol**2) * self.variance
        steps = np.eye(len(self.loadings), dtype=np.int64)[self.loadings != 0]
        layers = [np.zeros((1, len(self.loadings)), np.int64)]
        held = 0.0
        while held < aim and len(layers) <= HIGHEST_DEGREE:
            layer = np.unique((layers[-1][:, None] + steps).reshape(-1, len(self.loadings)), axis=0)
            layers.append(layer[largest_first(np.abs(self._shares(layer)))[:most]])
            held += np.square(self.terms(layers[-1])).sum()
        gammas = np.concatenate(layers[1:])
        squares = np.square(self.terms(gammas))
        falling = largest_first(squares)
        count = min(int(np.searchsorted(np.cumsum(squares[falling]), aim)) + 1, most)
        return np.concatenate([layers[0], gammas[np.sort(falling[:count])]])

    @cached_property
    def couplers(self) -> Ints:
        return self.largest(1e-2, COUPLERS)[1:]


class OfScore(Derived):
    """`function` is monotonic, and `score` is l · z."""

    def __init__(self, function: Callable[[Floats], Floats], score: Field, label: str) -> None:
        super().__init__(function, [Data(score, name=label)], label, _TOLERATED)
        with np.errstate(all="ignore"):
            self._series = _Series(function, score.groups[0].weights)
        if not math.isfinite(self._series.variance):
            raise InputError(f"{label} overflows, or its distribution gives no finite quantiles in a tail")
        self._of_data: list[Projection] = []

    def check(self, q_points: QuadraturePoints) -> None:
        least = self._series.least
        if least < 0 or (least == 0 and not self._may_vanish):
            need = "not be negative" if self._may_vanish else "be positive"
            raise InputError(f"{self._role} must {need}, but {self.label} can reach {least:.6g}")

    def at(self, q_points: QuadraturePoints) -> CoefficientValues:
        self.check(q_points)
        return SeriesValues(q_points, self.laws, self._numbering.numbers(self.own.owners), self._series)

    def data_projection(self, q_points: QuadraturePoints, spread: float, earlier: Projection | None) -> Projection:
        from .._chaos.sparse_grid.projection import Projection

        if not self._of_data:
            series = self._series
            gammas = series.largest(RTOL, _MOST_TERMS)
            terms = series.terms(gammas)
            lacking = max(1 - np.square(terms[1:]).sum() / series.variance, 0.0)
            self._of_data.append(Projection(gammas, terms[:, None], math.sqrt(lacking)))
        return self._of_data[0]
