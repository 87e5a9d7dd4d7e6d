"""Distributions of mean 0 and variance 1, with quadrature rules that do not come from chaosfem."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import chaosfem as cf

from ..measure import Floats

_SPARE_POINTS = 20
_CUT = 2.0
_CUT_SCALE = 1 / float(stats.truncnorm(-_CUT, _CUT).std())
_BETA = stats.beta(2, 5)


@dataclass(frozen=True)
class Law:
    name: str
    distribution: Any
    frozen: Any
    """The same, as SciPy's."""

    @property
    def reach(self) -> float:
        return float(np.abs(self.frozen.support()).max())

    def rule(self, count: int) -> tuple[Floats, Floats]:
        low, high = self.frozen.support()
        if self.name == "normal":
            nodes, weights = special.roots_hermitenorm(count)
        elif self.name == "beta":
            nodes, weights = special.roots_jacobi(count, 4, 1)
            nodes = low + (high - low) * (nodes + 1) / 2
        else:
            nodes, weights = special.roots_legendre(count + _SPARE_POINTS)
            nodes, weights = _gauss_rule(high * nodes, weights * self.frozen.pdf(high * nodes), count)
        return nodes, weights / weights.sum()


def _gauss_rule(nodes: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """That of a finer rule, by Golub and Welsch's method."""
    legendre = np.polynomial.legendre.legvander(nodes / np.abs(nodes).max(), count - 1)
    orthonormal, _ = np.linalg.qr(np.sqrt(weights)[:, None] * legendre)
    values, vectors = np.linalg.eigh(orthonormal.T @ (nodes[:, None] * orthonormal))
    return values, np.square(vectors[0])


_SKEWED = stats.beta(2, 5, loc=-_BETA.mean() / _BETA.std(), scale=1 / _BETA.std())
NORMAL = Law("normal", cf.Normal(), stats.norm())
UNIFORM = Law("uniform", cf.Uniform(-math.sqrt(3), math.sqrt(3)), stats.uniform(-math.sqrt(3), math.sqrt(12)))
BOUNDED = [
    UNIFORM,
    Law("beta", _SKEWED, _SKEWED),
    Law(
        "truncated",
        cf.TruncatedNormal(0, _CUT_SCALE, -_CUT * _CUT_SCALE, _CUT * _CUT_SCALE),
        stats.truncnorm(-_CUT, _CUT, scale=_CUT_SCALE),
    ),
]


def tensor_rule(laws: Sequence[Law], counts: Sequence[int]) -> tuple[Floats, Floats]:
    """Nodes (n, parameters) and weights."""
    rules = [law.rule(count) for law, count in zip(laws, counts, strict=True)]
    nodes = np.array(list(itertools.product(*(nodes for nodes, _ in rules))))
    weights = np.prod(list(itertools.product(*(weights for _, weights in rules))), axis=1)
    return nodes, weights


def sobol_rule(laws: Sequence[Law], count: int) -> tuple[Floats, Floats]:
    levels = stats.qmc.Sobol(len(laws), seed=0).random(count)
    nodes = np.column_stack([law.frozen.ppf(column) for law, column in zip(laws, levels.T, strict=True)])
    return nodes, np.full(count, 1 / count)
