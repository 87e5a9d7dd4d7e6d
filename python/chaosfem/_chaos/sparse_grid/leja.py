"""Nested interpolation nodes for one parameter, and the way from values there to chaos coefficients."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..._base.types import Floats
from ..laws.law import Law

MAX_DEGREE = 64

# The first node lies a little off the mean. On the mean, y0 y1 would vanish along both axes, and the
# symmetric nodes that follow would give every odd function a zero surplus at every other degree.
_ANCHOR = 0.17


@dataclass(frozen=True, eq=False)
class LejaRule:
    """Weighted Leja nodes, and their Newton polynomials h_k, of unit norm and zero at the nodes before k."""

    y: Floats
    """The nodes in the user's units."""
    nodes: Floats
    """The nodes in ξ."""
    growth: Floats
    """h_{k+1} = (ξ - nodes[k]) h_k / growth[k]."""
    to_newton: Floats
    """Lower triangular: from values at the nodes to coefficients of the h_k, the surpluses."""
    to_chaos: Floats
    """Upper triangular: from surpluses to coefficients of the orthonormal polynomials."""

    @property
    def degree(self) -> int:
        return len(self.growth)

    def newton(self, standardised: Floats) -> Floats:
        """Return every h_k at a vector of values of ξ, one row per k."""
        factors = (standardised - self.nodes[:-1, None]) / self.growth[:, None]
        return np.vstack([np.ones_like(standardised), np.cumprod(factors, axis=0)])


@lru_cache(maxsize=1024)
def leja_rule(law: Law) -> LejaRule:
    """Return the rule up to `MAX_DEGREE`, or as far as the law has moments."""
    count = _most_gauss_nodes(law, 2 * MAX_DEGREE)
    nodes = _leja_nodes(law, count)
    size = len(nodes)
    a, b = law.recurrence(size - 1)
    growth = np.ones(size - 1)
    to_chaos = np.eye(size)
    to_newton = np.eye(size)
    for k in range(size - 1):
        # Multiplying by ξ is the recurrence, applied to the coefficients.
        before = to_chaos[: k + 1, k]
        after = np.zeros(k + 2)
        after[:-1] = (a[: k + 1] - nodes[k]) * before
        after[1:] += b[: k + 1] * before
        after[:k] += b[:k] * before[1:]
        growth[k] = np.sqrt(np.square(after).sum())
        to_chaos[: k + 2, k + 1] = after / growth[k]
        # Divided differences as plain products, in which nothing cancels.
        gaps = nodes[: k + 1] - nodes[k + 1]
        to_newton[k + 1, : k + 1] = to_newton[k, : k + 1] * (growth[k] / gaps)
        to_newton[k + 1, k + 1] = np.prod(growth[: k + 1] / -gaps)
    y = np.clip(law.centre + law.scale * nodes, law.low, law.high)
    return LejaRule(y, nodes, growth, to_newton, to_chaos)


def _leja_nodes(law: Law, count: int) -> Floats:
    """Choose each node among `count` Gauss nodes, where the weighted product of distances is largest."""
    candidates, weights = law.gauss(count)
    low, high = ((end - law.centre) / law.scale for end in (law.low, law.high))
    # A law with few moments has too few Gauss nodes. With variance one, its support holds one of ±1.
    spare = np.array([node for node in (-1.0, 1.0) if low <= node <= high and count < 8])
    candidates = np.append(candidates, spare)
    scores = np.log(np.append(weights, np.full(len(spare), 0.01))) / 2
    nodes = [min(_ANCHOR, high / 2)]
    for _ in range(min(count, MAX_DEGREE)):
        with np.errstate(divide="ignore"):
            scores += np.log(np.abs(candidates - nodes[-1]))
        # The tilt settles ties, which rounding would settle differently from one machine to the next.
        nodes.append(candidates[np.argmax(scores + 1e-9 * np.arange(len(scores)))])
    return np.array(nodes)


def _most_gauss_nodes(law: Law, limit: int) -> int:
    works = 1
    fails = limit + 1
    count = limit
    while fails - works > 1:
        if law.has_degree(count):
            works = count
        else:
            fails = count
        count = (works + fails) // 2
    return works
