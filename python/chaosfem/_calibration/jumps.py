"""Inputs in which the measurements jump, as a facies' field, and the moves that need no gradient.

A move turns some scores z to z cos a + w sin a, for fresh normal numbers w. That leaves the prior as it is, so
Metropolis' test takes the likelihood alone. A quarter turn is a fresh draw of the prior.

Source: S. L. Cotter, G. O. Roberts, A. M. Stuart and D. White, MCMC methods for functions, 2013.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._base.types import Floats
from .._fields.draws import LANES
from .hamiltonian import Move, States
from .misfit import Misfit, Unsolvable

QUARTER_TURN = math.pi / 2

_BISECTIONS = 14
_SLOPE_ERRORS = (1e-2, 1e-3)
"""In noises over a whole segment, and relative to the slope. Less than their sum is no jump."""
_BOLD_SHARE = 0.5
"""Of the moves. Their angles are spread evenly in the logarithm, up to a quarter turn."""


@np.errstate(all="ignore")
def jumping_rows(misfit: Misfit, scores: Floats, generator: np.random.Generator) -> tuple[list[slice], int]:
    """Those of each input in which the residuals jump between eight chains, with the number of solves."""
    weights = generator.standard_normal((misfit.count, LANES)) / math.sqrt(misfit.count)
    solves = 0

    def has_jump(rows: slice) -> bool:
        """Bisect towards the rise that the slopes do not explain. Only that of a jump shrinks slower than the piece."""
        step = np.zeros_like(scores)
        step[rows] = np.roll(scores[rows], 1, axis=1) - scores[rows]

        def at(shares: Floats) -> Floats:
            nonlocal solves
            solves += LANES
            trial = misfit.at(scores + shares * step)
            return np.array([shares, (weights * trial.residuals).sum(0), (step * trial.pulled(weights)).sum(0)])

        def unexplained(first: Floats, last: Floats) -> Floats:
            return np.asarray(np.abs((last[1] - first[1]) / (last[0] - first[0]) - (first[2] + last[2]) / 2))

        first, last = at(np.zeros(LANES)), at(np.ones(LANES))
        is_open = np.ones(LANES, bool)
        for _ in range(_BISECTIONS):
            is_open &= unexplained(first, last) > _SLOPE_ERRORS[0] + _SLOPE_ERRORS[1] * (abs(first[2]) + abs(last[2]))
            if not is_open.any():
                return False
            middle = at((first[0] + last[0]) / 2)
            is_early = unexplained(first, middle) > unexplained(middle, last)
            first, last = np.where(is_early, first, middle), np.where(is_early, middle, last)
        # A jump is now far steeper than the slopes. Where those vanish, a kink is not.
        return bool((is_open & (unexplained(first, last) > np.maximum(abs(first[2]), abs(last[2])))).any())

    try:
        return [rows for rows in misfit.scores.rows.values() if has_jump(rows)] if has_jump(slice(None)) else [], solves
    except Unsolvable:
        return [], solves


@np.errstate(all="ignore")
def walked(misfit: Misfit, start: States, rows: Sequence[slice], angle: float, generator: np.random.Generator) -> Move:
    """By a move in each of the `rows`. The acceptances are those near the `angle`, and the slopes stay the start's."""
    states = start
    failures = 0
    accepted, tried = np.zeros((2, LANES))
    for own in rows:
        is_bold = generator.random(LANES) < _BOLD_SHARE
        angles = angle * (QUARTER_TURN / angle) ** (is_bold * generator.random(LANES))
        scores = states.scores.copy()
        scores[own] = np.cos(angles) * scores[own] + np.sin(angles) * generator.standard_normal(scores[own].shape)
        try:
            trial = misfit.at(scores)
        except Unsolvable:
            failures += LANES
            continue
        failures += int((~trial.is_solved).sum())
        chances = np.exp((np.square(states.residuals).sum(axis=0) / 2 - trial.halved_squares).clip(max=0))
        states = States(scores, trial.residuals, start.slopes).where(generator.random(LANES) < chances, states)
        accepted += chances * ~is_bold
        tried += ~is_bold
    return Move(states, np.full(LANES, accepted.sum() / max(tried.sum(), 1)), failures)
