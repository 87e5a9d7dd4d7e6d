"""A guess at the grid that resolves a covariance's leading modes, made before any mode is known.

The modes resemble those waves on the bounding box that have the largest spectral density. The guess resolves the
fastest of these waves along each axis.
"""

import math

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import InputError
from ..._base.types import Floats
from .covariance import Exponential, Stationary, correlation_of, is_built_in
from .kriging import Kriging
from .mesh_outline import Outline
from .projected_covariance import relative_lengths
from .spline_grid import Intervals
from .user_covariance import Covariance

# Grids aim at this many radians of the fastest mode per interval. Fewer give more accurate modes on larger grids.
# See `GridSpectrum.phases`.
TARGET_PHASE = 1.0
# Grids are made for at least this many terms, which costs next to nothing.
FEW_TERMS = 16
# The fewest intervals along an axis, however little the modes vary along it.
_MIN_INTERVALS = 4

# A correlation length below this share of the mesh's extent is taken for a mistake in units.
_SHORTEST_RELATIVE_LENGTH = 1e-9
# A domain that covers the share f of its box needs about terms / f waves on the box. A smaller share counts as
# this one, which keeps the first grid of a thin domain small and leaves the rest to refinement.
_SMALLEST_FILL = 0.1
# The true modes bend near the boundary, and have about this share of the waves' frequency.
_MODE_TO_WAVE_FREQUENCY = 0.92

# Rounding errors differ between meshes of one domain, and must not change the grid. These offsets move the
# decisions away from the values that simple domains hit exactly: a half-integer count of waves, equal costs, and
# a whole number of intervals.
_WAVE_COUNT_OFFSET = 0.01
_COST_TOLERANCE = 1e-6
_INTERVAL_OFFSET = 1e-3


def first_grid(outline: Outline, covariance: Covariance, terms: int) -> Intervals:
    """The intervals per axis that are likely to resolve `terms` modes."""
    if isinstance(covariance, Kriging):
        # Each measurement takes away one of the prior's slow modes, so the leading ones that remain are faster.
        return first_grid(outline, covariance.prior, terms + covariance.effective_count())
    model = _model_covariance(covariance, outline)
    lengths = relative_lengths(model, outline.extent)
    if lengths.min() < _SHORTEST_RELATIVE_LENGTH:
        raise InputError(
            f"the length of {model!r} is less than 1e-9 of the mesh's extent, {point_text(outline.extent)}; "
            "are they in the same units?"
        )
    waves_on_box = max(terms, FEW_TERMS) / max(outline.fill, _SMALLEST_FILL)
    fastest = _fastest_wave_numbers(model, lengths, round(waves_on_box + _WAVE_COUNT_OFFSET))
    return whole_intervals(_MODE_TO_WAVE_FREQUENCY * fastest / TARGET_PHASE)


def whole_intervals(counts: Floats) -> Intervals:
    """Round the wanted number of intervals along each axis up to a grid."""
    return tuple(max(math.ceil(count - _INTERVAL_OFFSET), _MIN_INTERVALS) for count in counts)


def _model_covariance(covariance: Covariance, outline: Outline) -> Stationary:
    """The spectral density of a user's function is unknown, so an exponential as long as the box stands in."""
    if is_built_in(covariance):
        return covariance
    return Exponential(std=1.0, length=float(outline.extent.max()))


def _fastest_wave_numbers(model: Stationary, lengths: Floats, count: int) -> Floats:
    """Per axis, the largest wave number among the `count` waves on the unit cube with the most spectral density."""
    correlation = correlation_of(model)
    axis_waves = []
    axis_costs = []
    for length in lengths:
        wave_numbers = _wave_numbers(length, count)
        costs = correlation.frequency_cost(wave_numbers * length)
        axis_waves.append(wave_numbers)
        axis_costs.append(costs - costs[0])

    # The slowest wave on each axis now costs nothing, so an axis can use every wave whose own cost is in the budget.
    budget = _smallest_sums(axis_costs, count)[-1] * (1 + _COST_TOLERANCE)
    fastest = [waves[costs <= budget][-1] for waves, costs in zip(axis_waves, axis_costs, strict=True)]
    return np.array(fastest)


def _smallest_sums(axis_costs: list[Floats], count: int) -> Floats:
    """The `count` smallest sums of one cost from each axis, rising. Each axis has `count` rising costs."""
    sums = axis_costs[0]
    for costs in axis_costs[1:]:
        # sums[i] + costs[j] can be among the smallest only if (i + 1) (j + 1) <= count.
        candidates = [sums[: count // (j + 1)] + costs[j] for j in range(count)]
        sums = np.sort(np.concatenate(candidates))[:count]
    return sums


def _wave_numbers(length: float, count: int) -> Floats:
    """Roughly the first `count` wave numbers of exp(-|x - y| / length) on [0, 1].

    The exact ones solve k = n π + 2 arctan(1 / (k length)) for n = 0, 1, ...
    """
    # This has the right limits: π for short lengths, and √(2 / length) for long ones.
    lowest = (length / 2 + np.pi**-2) ** -0.5
    # The others take one step of the fixed-point iteration.
    multiples_of_pi = np.pi * np.arange(1, count)
    guesses = multiples_of_pi + lowest / 2
    others = multiples_of_pi + 2 * np.arctan(1 / (guesses * length))
    return np.append(lowest, others)
