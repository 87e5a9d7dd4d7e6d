"""A few weighted draws of the parameters, from which the mean square of an expansion's error can be told.

That error is mostly a sum of the polynomials p_β that the expansion lacks, whose squares lie in the tails. Plain draws
seldom get there, and so mostly see too little. These come from the density

    q(y) = ρ(y) Σ_β share_β p_β(y)²,

where ρ is that of the parameters. Each has the weight ρ / (n q), so the weighted sum of any function has the right
mean. The zero index has a share too, which bounds the weights. The draws are stratified, over the β and along each
parameter. With equal shares this is the Christoffel sampling of weighted least squares.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .._base.types import Floats
from .indices import IndexSet
from .laws.law import Law
from .polynomials import basis_values

_PLAIN_SHARE = 0.4
"""That of the zero index. More suits the errors that nobody expected, and less those that the estimate knows."""

_SCORES = np.linspace(-6, 6, 241)
_LEVELS = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES])
"""The probabilities at which p_k² ρ is tabulated."""
_ORDERS = 1024
"""So many are tried for each parameter of a Latin hypercube."""


def weighted_draws(laws: Sequence[Law], suspects: IndexSet, shares: Floats, count: int) -> tuple[Floats, Floats]:
    """The values y (count, parameters), and their weights. The `shares` of the suspects sum to one, or to zero."""
    generator = np.random.default_rng(0)
    indices = IndexSet.zero(suspects.terms) | suspects
    shares = np.append(_PLAIN_SHARE, (1 - _PLAIN_SHARE) * shares)
    shares /= shares.sum()
    chosen = np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)

    levels = (generator.permuted(np.tile(np.arange(count), (len(laws), 1)), axis=1) + 0.5) / count
    for draw, parameter, degree in zip(*indices.take(chosen).entries, strict=True):
        levels[parameter, draw] = np.interp(levels[parameter, draw], _cumulative(laws[parameter], int(degree)), _LEVELS)
    y = _quantiles(laws, levels)

    xi = np.array([(y[m] - laws[m].centre) / laws[m].scale for m in indices.degrees]).reshape(-1, count)
    weights = 1 / np.einsum("b,bn->n", shares, np.square(basis_values(indices, laws, xi)))
    return y.T, weights / weights.sum()


def even_draws(laws: Sequence[Law], count: int) -> Floats:
    """A small Latin hypercube, as (count, parameters). Each parameter is least correlated with those before."""
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(count), (_ORDERS, 1)), axis=1)
    scores = orders - (count - 1) / 2
    levels = np.empty((len(laws), count))
    gram = np.zeros((count, count))
    for own in levels:
        best = np.einsum("oi,ij,oj->o", scores, gram, scores).argmin()
        gram += np.outer(scores[best], scores[best])
        own[:] = (orders[best] + 0.5) / count
    return _quantiles(laws, levels).T


def _quantiles(laws: Sequence[Law], levels: Floats) -> Floats:
    """With a row for each parameter."""
    y = np.empty_like(levels)
    for law in dict.fromkeys(laws):
        rows = [other is law for other in laws]
        y[rows] = law.inverse_cdf(levels[rows].ravel()).reshape(-1, levels.shape[1])
    return y


@lru_cache(maxsize=256)
def _cumulative(law: Law, degree: int) -> Floats:
    """The distribution function of p_degree² ρ, at the `_LEVELS` of ρ's own."""
    middles = law.inverse_cdf((_LEVELS[1:] + _LEVELS[:-1]) / 2)
    masses = np.diff(_LEVELS) * law.polynomials(degree, (middles - law.centre) / law.scale)[degree] ** 2
    return np.append(0, np.cumsum(masses / masses.sum()))
