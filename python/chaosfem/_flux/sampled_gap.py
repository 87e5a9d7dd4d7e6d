"""E ∫ |σ - T grad w|² / T by importance sampling, for a T whose reciprocal has no closed form in the chaos.

The difference is a polynomial of high degree, which is largest where the parameters are extreme. That is also where T
may be small. So each sample of y draws the parameters of one index from wider distributions, and is weighted back.
"""

import math
from functools import cache, lru_cache
from statistics import NormalDist

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .._fields.coefficient import Part

_SAMPLES = 512
_GROUPS = 8
"""The points and the samples are each divided into so many groups, and meet only within their group."""

# A wide draw is the law's quantile at a normal variable that is stretched by a factor. Polynomials of a bounded law
# spread like the arcsine law, for which the first factor stands. Those of others reach further with their degree.
_BOUNDED_STRETCH = 1.7
_LARGEST_STRETCH = 3.0
_FARTHEST_SCORE = 8.0
"""Beyond this, the probability of a normal variable rounds to one."""


def sampled_gap(part: Part, measures: Floats, indices: IndexSet, gradients: Floats) -> float:
    """For σ = G grad w. `gradients` is a block on the indices, with the rows (axis, point)."""
    coefficient = part.values
    measures = part.times(measures)
    if not coefficient.laws or not measures.any():
        return 0.0
    fluxes = coefficient.multiplier(indices, indices).apply(gradients)
    standardised, weights = _draw(coefficient.laws, indices)
    # Polynomials in the parameters of the data alone are orthonormal whatever T is, and are not sampled.
    own, others = indices.split(len(coefficient.laws))
    polynomials = basis_values(own, coefficient.laws, standardised[list(own.degrees)])
    _, families = _core.distinct_indices(others.codes)

    q_point_count = len(measures)
    by_axis = np.stack([gradients, fluxes]).reshape(2, -1, q_point_count, gradients.shape[1])
    total = 0.0
    for group in range(_GROUPS):
        q_points = np.arange(group, q_point_count, _GROUPS)
        samples = slice(group, None, _GROUPS)
        values = coefficient.realised(standardised[:, samples], q_points)
        for family in range(families.max() + 1):
            members = np.flatnonzero(families == family)
            modes = by_axis[:, :, q_points][..., members]
            at_samples = _core.dense_product(modes.reshape(-1, len(members)), polynomials[members, samples])
            gradient, flux = at_samples.reshape(*modes.shape[:3], -1)
            densities = np.square(flux - values * gradient).sum(axis=0) / values
            total += float(np.einsum("s,sn,n->", measures[q_points], densities, weights[samples]))
    return total * _GROUPS / _SAMPLES


def _draw(laws: tuple[Law, ...], indices: IndexSet) -> tuple[Floats, Floats]:
    """A Latin hypercube of ξ, as (parameters, samples), and the weight of each sample."""
    # Rounding up to a power of two lets similar counts share a cached table.
    table_rows = 1 << (len(laws) - 1).bit_length()
    strata = _strata(table_rows)[: len(laws)]
    distinct = {law: number for number, law in enumerate(dict.fromkeys(laws))}
    quantiles = np.array([_quantiles(law, 1.0) for law in distinct])
    standardised = quantiles[np.array([distinct[law] for law in laws])[:, None], strata]

    # Every other sample of a group is plain. The rest go through the indices, and widen the parameters of theirs.
    active = [parameter for parameter in indices.degrees if parameter < len(laws)]
    wide_samples = np.flatnonzero(np.arange(_SAMPLES) // _GROUPS % 2)
    positions = np.linspace(len(indices) - 1, 0, len(wide_samples), endpoint=False)
    chosen = indices.take(positions.round().astype(int))
    members, parameters, _ = chosen.entries
    is_own = parameters < len(laws)
    is_wide = np.zeros((len(active), len(wide_samples)), bool)
    is_wide[np.searchsorted(active, parameters[is_own]), members[is_own]] = True

    log_ratios = np.empty((len(active), _SAMPLES))
    for row, parameter in enumerate(active):
        law = laws[parameter]
        stretch = _BOUNDED_STRETCH if law.bounded else min(math.sqrt(2 + indices.degrees[parameter]), _LARGEST_STRETCH)
        widened = wide_samples[is_wide[row]]
        standardised[parameter, widened] = _quantiles(law, stretch)[strata[parameter, widened]]
        scores = _scores()[strata[parameter]]
        scores[widened] *= stretch
        log_ratios[row] = scores**2 * (1 - stretch**-2) / 2 - math.log(stretch)
    # The density of the whole mixture, over that of the laws.
    of_wide = np.exp(_core.dense_product(is_wide.T.astype(float), log_ratios)).mean(axis=0)
    return standardised, 2 / (1 + of_wide)


@cache
def _scores() -> Floats:
    """The normal quantiles at the middles of the strata."""
    return np.array([NormalDist().inv_cdf((stratum + 0.5) / _SAMPLES) for stratum in range(_SAMPLES)])


@lru_cache(maxsize=256)
def _quantiles(law: Law, stretch: float) -> Floats:
    scores = (stretch * _scores()).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
    probabilities = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in scores.tolist()])
    return (law.inverse_cdf(probabilities) - law.centre) / law.scale


@lru_cache(maxsize=4)
def _strata(count: int) -> Ints:
    """The stratum of each sample, for each parameter. It does not depend on how many parameters follow."""
    return np.random.default_rng(0).random((count, _SAMPLES)).argsort(axis=1, kind="stable").astype(np.int16)
