"""A random number s(y) = exp(Σ c_m ξ_m), by which a flux scales as a whole.

Where levels drive the flow, a factor of T that is constant in space scales the flux and leaves u alone. A flux is
then far nearer to s times a polynomial than to a polynomial.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import reindexed
from .._chaos.tilt import EXACT, INVERT, MULTIPLY, Action
from .._mesh.quadrature_points import batched_size
from .tilted import Tilted


@dataclass(frozen=True, eq=False)
class Scaling:
    laws: tuple[Law, ...]
    slopes: Floats
    """c_m for each of the laws."""

    def __bool__(self) -> bool:
        return bool(self.slopes.any())

    def mean(self, power: int) -> float:
        """E[s^power]"""
        logarithm = 0.0
        for parameter in np.flatnonzero(self.slopes).tolist():
            slope = power * float(self.slopes[parameter])
            logarithm += _log_mean(self.laws[parameter], slope)
        return math.exp(logarithm)

    def matrix(
        self, power: int, action: Action, rows: IndexSet, columns: IndexSet, count: int
    ) -> Callable[[Floats], Floats]:
        """An action of E[s^power p_α p_β], for blocks of up to `count` rows."""
        size = batched_size(count)
        factor = np.full(size, self.mean(power) ** action.power)
        return _Constant(self.laws, power * self.slopes, size).relative(action, rows, columns, EXACT, factor).apply

    def relative(self, action: Action, indices: IndexSet, count: int) -> Callable[[Floats], Floats]:
        """The same for s over its mean."""
        return _Constant(self.laws, self.slopes, batched_size(count)).relative(action, indices, indices, EXACT).apply

    def times(self, block: Floats, rows: IndexSet, columns: IndexSet) -> Floats:
        """The coefficients on `rows` of s times the polynomials that a block holds on `columns`."""
        if self:
            return self.matrix(1, MULTIPLY, rows, columns, len(block))(block)
        return reindexed(block, rows, columns)

    def divided(self, block: Floats, indices: IndexSet) -> Floats:
        """It undoes `times` on downward-closed indices."""
        return self.matrix(1, INVERT, indices, indices, len(block))(block) if self else block


NO_SCALING = Scaling((), np.empty(0))


def _log_mean(law: Law, slope: float) -> float:
    if law.gaussian:
        return slope**2 / 2
    nodes, log_weights = law.tilted_rule(0, min(slope, 0), max(slope, 0))
    return float(np.logaddexp.reduce(log_weights + slope * nodes))


class _Constant(Tilted):
    def __init__(self, laws: tuple[Law, ...], slopes: Floats, size: int) -> None:
        super().__init__(laws, size)
        self._slopes = slopes

    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        rows = {slope: np.full(self._size, slope) for slope in set(self._slopes[parameters].tolist())}
        return [rows[slope] for slope in self._slopes[parameters].tolist()]
