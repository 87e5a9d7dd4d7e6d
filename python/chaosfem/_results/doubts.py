"""Warnings on what users read, where a run's true solves show that it cannot be trusted.

A tolerance holds in the mean over the domain. So a value in a small part may be far off in a converged run, and so may
the tail of any value. These tests see the error of the expansion on its mesh, and not that of the mesh.
"""

import math

import numpy as np

from .._base.checks import point_text
from .._base.errors import warn
from .._base.types import Bools, Floats, Ints
from .chaos import evaluate
from .misses import Draws, Misses
from .nodal import Nodal
from .values import RandomValues, Uncertain, Values

_FAR_OFF = 0.15
"""An error over the std. A tenth should pass and no half may, but the draws can see as little as a third of either."""
_DOUBTFUL_PROBABILITY = 0.2
"""A change of a probability or of its complement, as a share of it."""
_RAREST = 1e-4
"""A smaller change of a probability is at the limit of what its sample resolves."""
_NOISE = 1e-10
"""An error below this share of the values is that of the linear solvers."""
_STEADY_SHARE = 0.1
"""An error that varies by less than this share of its mean is the same in all draws."""

_NEAREST_DRAWS = 4
"""The error at a level of a value is told from so many draws."""
_FURTHEST = 4.5
"""In stds from the mean. No sample of the expansion gets much further."""
_JUDGED_NODES = 64
"""A map of probabilities or quantiles is judged at so many nodes, where it is most uncertain."""


def warn_of_spread(values: RandomValues) -> None:
    """For the std, and for all else that rests on how the values vary."""
    if isinstance(values, Values) and (misses := values.misses(np.arange(math.prod(values.shape)))):
        _warn_if_far_off(values, misses, misses.sizes())


def warn_of_mean(values: RandomValues) -> None:
    if isinstance(values, Values) and (misses := values.misses(np.arange(math.prod(values.shape)))):
        # A mean of a few draws scatters by a share of their spread.
        _warn_if_far_off(values, misses, np.abs(misses.mean()) - np.sqrt(misses.variance()))


def warn_of_draws(values: Uncertain, misses: Misses) -> None:
    """For draws of an expansion, which do not carry their misses along."""
    if misses:
        _warn_if_far_off(values, misses, misses.sizes())


def _warn_if_far_off(values: Uncertain, misses: Misses, errors: Floats) -> None:
    std = np.ravel(values.std())
    is_off = _is_uncertain(values, misses) & (errors > _FAR_OFF * std)
    if is_off.any():
        worst = _worst(is_off, errors / np.maximum(std, errors * _NOISE + np.finfo(float).tiny))
        warn(
            f"{_name(values, is_off)} is off by about {errors[worst]:.2g} in the run's true solves, beside a std of "
            f"{std[worst]:.2g}. {_cure(misses, worst)}"
        )


def warn_of_quantiles(values: RandomValues, quantiles: Floats) -> None:
    """`quantiles` has the shape of the values on its last axes."""
    if not values.is_checked or not quantiles.size:
        return
    chosen, numbers = _judged(values, np.ravel(values.std()))
    if len(numbers):
        _warn_of_levels(values, chosen, quantiles.reshape(-1, math.prod(values.shape))[:, numbers])


def warn_of_map(values: Nodal, probabilities: Floats, samples: int) -> None:
    """For quantiles that are taken between the nodes."""
    if values.is_checked and probabilities.size:
        chosen, _ = _judged(values, values.std())
        _warn_of_levels(values, chosen, chosen.quantile(probabilities, samples))


def _warn_of_levels(values: RandomValues, chosen: Values, levels: Floats) -> None:
    """The quantiles of the values that are judged, as (probabilities, chosen)."""
    misses = chosen.all_misses
    shifts = _shifts(chosen, misses, levels)
    sizes = np.maximum(np.abs(levels - chosen.mean()), chosen.std())
    is_off = _is_uncertain(chosen, misses) & (shifts > _FAR_OFF * sizes)
    if is_off.any():
        row, worst = np.unravel_index(_worst(is_off, shifts), shifts.shape)
        warn(
            f"the quantile {levels[row, worst]:.6g} of {_name(values, is_off.any(axis=0))} may be off by "
            f"{shifts[row, worst]:.2g}, as the run's true solves show. {_cure(misses, int(worst))}"
        )


def warn_of_probabilities(values: RandomValues, limits: Floats, probabilities: Floats, samples: int) -> None:
    """The arguments and the result of `probability_above`."""
    if not values.is_checked or not probabilities.size:
        return
    count = math.prod(values.shape)
    found = probabilities.reshape(-1, count)
    rarities = np.minimum(found, 1 - found)
    chosen, numbers = _judged(values, rarities[0])
    if not len(numbers):
        return
    misses = chosen.all_misses
    levels = np.broadcast_to(limits, probabilities.shape).reshape(-1, count)[:, numbers]
    shifts = _shifts(chosen, misses, levels)

    ends = np.stack([levels + shifts, levels - shifts])
    if len(numbers) == 1:
        lowest, highest = chosen.chosen(np.array(0)).probability_above(ends, samples)
    else:
        lowest, highest = (chosen.probability_above(end[0], samples)[None] for end in ends)
    changes = np.maximum(highest - found[:, numbers], found[:, numbers] - lowest)
    # A map is read on one scale, on which its rarest events do not show.
    sizes = rarities.max() if isinstance(values, Nodal) else rarities[:, numbers]
    excess = changes / (_DOUBTFUL_PROBABILITY * sizes + _RAREST)
    is_off = _is_uncertain(chosen, misses) & (excess > 1)
    if is_off.any():
        place = np.unravel_index(_worst(is_off, excess), excess.shape)
        warn(
            f"the probability that {_name(values, is_off.any(axis=0))} is above {levels[place]:.6g} is in doubt: the "
            f"run's true solves allow about {lowest[place]:.2%} to {highest[place]:.2%}. {_cure(misses, int(place[1]))}"
        )


def _judged(values: RandomValues, importance: Floats) -> tuple[Values, Ints]:
    """The values to test in a row, and their numbers. Those outside the mesh are left out."""
    numbers = np.flatnonzero(~np.isnan(importance))
    if isinstance(values, Nodal):
        numbers = np.argsort(-importance, kind="stable")[:_JUDGED_NODES]
    return values.chosen(numbers), numbers


def _shifts(values: Values, misses: Misses, levels: Floats) -> Floats:
    """By how much the errors may move the distribution of each value at some levels, as (levels, values).

    A bias b of the draws near a level moves it by b. A scatter s widens the distribution, which moves a level that is
    t stds from the mean by about t s² / (2 std), and by no more than t s.
    """
    std = np.maximum(values.std(), np.sqrt(misses.variance())) + np.finfo(float).tiny
    scores = (levels - values.mean()).clip(-_FURTHEST * std, _FURTHEST * std) / std
    bias = np.zeros_like(levels)
    square = np.zeros_like(levels)
    for draws, errors in misses.by_draws.items():
        weights, growth = _weights_near(values, draws, scores, std)
        own_bias = np.einsum("lvn,vn->lv", weights, errors)
        bias += growth * own_bias
        square += growth**2 * (np.einsum("lvn,vn,vn->lv", weights, errors, errors) - own_bias**2).clip(0)
    return np.asarray(np.abs(bias) + np.maximum(np.abs(scores), 1) * np.minimum(square / (2 * std), np.sqrt(square)))


def _weights_near(values: Values, draws: Draws, scores: Floats, std: Floats) -> tuple[Floats, Floats]:
    """Of the draws nearest to each level. Beyond them, the error is taken to grow like the square of the score."""
    weights = np.broadcast_to(draws.weights, (*scores.shape, len(draws.weights)))
    if not draws.inputs.includes(values.basis.inputs):
        return weights, np.ones_like(scores)
    expansion = Values(values.modes, values.basis.among(draws.inputs))
    drawn = ((evaluate(expansion, draws.y) - values.mean()) / std).T
    distances = np.abs(drawn - scores[..., None])
    reach = np.partition(distances, _NEAREST_DRAWS - 1, axis=2)[..., _NEAREST_DRAWS - 1, None]
    weights = weights * (distances <= reach)
    weights /= weights.sum(axis=2, keepdims=True)
    seen = np.einsum("lvn,vn->lv", weights, drawn**2)
    return weights, np.maximum(scores**2 / np.maximum(seen, 1), 1)


def _is_uncertain(values: Uncertain, misses: Misses) -> Bools:
    """False where the error is noise, and where a value without randomness is off alike in all draws."""
    spread = np.sqrt(misses.variance())
    shift = np.abs(misses.mean())
    noise = _NOISE * values.magnitude
    is_steady = (np.ravel(values.std()) <= noise) & (spread <= _STEADY_SHARE * shift)
    return np.asarray((misses.sizes() > noise) & ~is_steady)


def _worst(is_off: Bools, sizes: Floats) -> int:
    return int(np.where(is_off, sizes, -1).argmax())


def _name(values: Uncertain, is_off: Bools) -> str:
    if not values.shape:
        return values.label
    if isinstance(values, Nodal):
        return f"{values.label} at some nodes"
    return f"{values.label}, in {is_off.sum()} of its {is_off.size} values,"


def _cure(misses: Misses, number: int) -> str:
    goals = list(
        dict.fromkeys([*misses.quantities, *(f"PointValue({point_text(rows[number])})" for rows in misses.points)])
    )
    if not goals:
        return "Use a smaller accuracy or rtol, or sample"
    goal = goals[0] if len(goals) == 1 else f"[{', '.join(goals)}]"
    return f"Use adapt(..., goal={goal}) or a smaller accuracy or rtol, or sample"
