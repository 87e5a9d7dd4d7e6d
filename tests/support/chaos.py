"""Gauss rules and orthonormal polynomials from SciPy's special functions, for brute-force expectations."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special, stats

import chaosfem as cf


@dataclass(frozen=True)
class Measure:
    distribution: object
    roots: Callable
    """count -> nodes t and weights in any scale"""
    basis: Callable
    """(degree, t) -> a polynomial with a positive leading coefficient"""
    shift: float = 0.0
    stretch: float = 1.0

    def rule(self, count, degree):
        """Nodes y, weights, and the orthonormal polynomials there as (nodes, degree + 1)."""
        t, weights = self.roots(count)
        weights = weights / weights.sum()
        values = np.stack([self.basis(k, t) for k in range(degree + 1)], axis=1)
        values = values / np.sqrt(weights @ values**2)
        values = values @ np.linalg.inv(np.linalg.cholesky(values.T * weights @ values)).T
        return self.shift + self.stretch * t, weights, values


def uniform(low=-1.0, high=1.0):
    middle, half = (low + high) / 2, (high - low) / 2
    return Measure(cf.Uniform(low, high), special.roots_legendre, special.eval_legendre, middle, half)


def normal(mean=0.0, std=1.0):
    return Measure(cf.Normal(mean, std), special.roots_hermitenorm, special.eval_hermitenorm, mean, std)


def truncated_normal(mean=0.0, std=1.0, low=-1.0, high=1.0):
    middle, half = (low + high) / 2, (high - low) / 2

    def roots(count):
        t, weights = special.roots_legendre(count)
        return t, weights * np.exp(-(((middle + half * t - mean) / std) ** 2) / 2)

    return Measure(cf.TruncatedNormal(mean, std, low, high), roots, special.eval_legendre, middle, half)


def beta(a, b):
    return Measure(
        stats.beta(a, b),
        lambda count: special.roots_jacobi(count, b - 1, a - 1),
        lambda k, t: special.eval_jacobi(k, b - 1, a - 1, t),
        0.5,
        0.5,
    )


def gamma(shape, scale=1.0):
    return Measure(
        stats.gamma(shape, scale=scale),
        lambda count: special.roots_genlaguerre(count, shape - 1),
        lambda k, t: (-1) ** k * special.eval_genlaguerre(k, shape - 1, t),
        0.0,
        scale,
    )


def distributions(measures):
    return [measure.distribution for measure in measures]


def tensor_rule(measures, counts, indices=None):
    """Samples y (n, parameters), weights (n,) and the chaos basis (n, indices) on a tensor Gauss grid."""
    rows = np.zeros((1, len(measures)), int) if indices is None else np.asarray(indices)
    counts = np.broadcast_to(counts, len(measures))
    rules = [measure.rule(n, top) for measure, n, top in zip(measures, counts, rows.max(axis=0), strict=True)]
    y = np.array(list(itertools.product(*(nodes for nodes, _, _ in rules))))
    weights = reduce(np.kron, (weights for _, weights, _ in rules))
    factors = [values[:, degrees] for (_, _, values), degrees in zip(rules, rows.T, strict=True)]
    return y, weights, reduce(lambda left, right: (left[:, None] * right).reshape(-1, len(rows)), factors)


def relative_error(computed, expected):
    assert np.shape(computed) == np.shape(expected)
    return np.abs(computed - expected).max() / np.abs(expected).max()
