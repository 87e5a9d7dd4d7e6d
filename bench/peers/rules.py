"""Nodes for one parameter, which is symmetric about zero in all of the problems."""

from typing import Any

import numpy as np
from scipy import stats

import chaosfem as cf

from ..measure import Floats

_MOST_NODES = 100


def scipy_distribution(distribution: object) -> Any:
    match distribution:
        case cf.Uniform(low, high) if low == -high:
            return stats.uniform(low, high - low)
        case cf.Normal(0, std):
            return stats.norm(0, std)
        case cf.TruncatedNormal(0, std, low, high) if low == -high:
            return stats.truncnorm(low / std, high / std, 0, std)
    raise ValueError(f"the peers have no rules for {distribution}")


class Rules:
    """Built from the density alone, so that they share no mistake with chaosfem."""

    def __init__(self, distribution: object) -> None:
        law = scipy_distribution(distribution)
        reach = min(law.support()[1], 16 * law.std())
        nodes, weights = np.polynomial.legendre.leggauss(400)
        self._candidates, self._density = reach * nodes, law.pdf(reach * nodes)
        # Lanczos steps give the recurrence y p_k = b_k p_{k+1} + b_{k-1} p_{k-1}.
        current, previous = np.sqrt(weights * self._density / (weights @ self._density)), np.zeros(len(nodes))
        self._b = np.zeros(_MOST_NODES)
        for k in range(_MOST_NODES):
            following = self._candidates * current - self._b[k - 1] * previous
            self._b[k] = np.linalg.norm(following)
            current, previous = following / self._b[k], current

    def gauss(self, count: int) -> Floats:
        nodes = np.linalg.eigvalsh(np.diag(self._b[: count - 1], -1))
        return np.asarray((nodes - nodes[::-1]) / 2, float)

    def leja(self, count: int) -> Floats:
        """Nested: the three Gauss nodes, and then weighted Leja nodes in symmetric pairs."""
        nodes = list(self.gauss(3)[[1, 2, 0]])
        while len(nodes) < count:
            scores = np.sqrt(self._density) * np.abs(self._candidates[:, None] - nodes).prod(axis=1)
            best = abs(self._candidates[scores.argmax()])
            nodes += [best, -best]
        return np.array(nodes[:count])

    def to_chaos(self, nodes: Floats) -> Floats:
        """From values at the nodes to their interpolant's orthonormal coefficients. Row 0 holds the weights."""
        values = [np.zeros(len(nodes)), np.ones(len(nodes))]
        for k in range(len(nodes) - 1):
            values.append((nodes * values[-1] - self._b[k - 1] * values[-2]) / self._b[k])
        return np.asarray(np.linalg.inv(np.array(values[1:]).T), float)
