"""The search for indices on one level, without estimates of its spatial error.

    while the parametric error is above what is wanted:
        add the best indices of the detail set
        solve, starting from the last solution
        estimate the parametric error

The parametric contributions are taken to fall like (number of indices)^-rate, with the rate of the last round. The
rounds are planned to grow by equal factors, and to end on what is wanted.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.errors import ConvergenceError, PrecisionError, TooLargeError
from .._base.ties import coarsened
from .._chaos.indices import IndexSet
from .convergence import ConvergenceStatus, Criterion, status_from
from .level import State
from .marking import best_items, index_gains
from .method import LimitReached, Stopping
from .refinement import prepare_solve
from .stop_reasons import reason_to_stop_indices

Wanted = Callable[[State, ConvergenceStatus], list[float]]
"""For each criterion, the parametric contributions that are enough."""

_THETA = 0.96
"""A round takes at most the indices that hold this share of the indicators."""
_ROUND_GROWTH = 3
"""Nor does it multiply their number by more than this, once their rate is known."""
USUAL_RATE = 1.5
"""Until it is measured, the parametric contributions are expected to fall like indices^-this."""
_FEW_INDICES = 8
"""So few follow no rate."""
# What is wanted is no strict limit. A search aims a little below it, and may end a little above it.
_AIM = 0.95
NEAR_ENOUGH = 1.2
# A last round without an estimate is planned to lower the contributions by the first factor, after one that gains at
# least the second. It aims at a share of what is wanted, and takes at most a share of the detail set's indicators.
_LAST_REDUCTION = 3.5
_LEAST_REDUCTION = 1.3
_LAST_AIM = 0.9
_LAST_REACH = 0.97
# A search has stalled if so many rounds lower the contributions by less than a factor.
_STALLED_ROUNDS = 6
_STALLED_REDUCTION = 1.6


class _Round(NamedTuple):
    indices: int
    error: float
    excess: float
    """The error over what is wanted."""


def parametric_status(state: State, stopping: Stopping) -> ConvergenceStatus:
    return status_from(state, state.level.complementary.parametric_estimates([state.primal, *state.duals]), stopping)


def search_indices(
    state: State, status: ConvergenceStatus, wanted: Wanted, stopping: Stopping
) -> tuple[State, ConvergenceStatus] | None:
    """Add indices until each criterion has enough. None if that is out of reach, which a run on one level explains.

    The last estimate would be the dearest, so it follows from the one before where it can.
    """
    # Dual solutions start from zero, so their solves tell nothing of their errors.
    infers = not state.duals
    rounds: list[_Round] = []
    while unmet := _unmet(state, status, wanted):
        furthest = max(unmet, key=lambda criterion: criterion.distance)
        rounds.append(_Round(len(state.indices), furthest.errors.total, furthest.errors.total / furthest.target))
        if _has_stalled(rounds) or any(reason_to_stop_indices(state, criterion) for criterion in unmet):
            return None
        last = _last_indices(state, unmet) if infers else None
        added = last or _best_indices(state, unmet, _planned_count(rounds, infers))
        if not added:
            return None
        error = min((criterion.tolerance for criterion in unmet if not criterion.dual), default=math.inf)
        try:
            with state.level.method.comm.agreeing():
                state = prepare_solve(state, None, state.indices | added, error, stopping).run()
                if last:
                    status = status_from(state, [status.estimates[0].after(state.primal)], stopping)
                if not last or _unmet(state, status, wanted):
                    status = parametric_status(state, stopping)
        except (LimitReached, ConvergenceError, PrecisionError, TooLargeError):
            return None
    return state, status


def _unmet(state: State, status: ConvergenceStatus, wanted: Wanted) -> list[Criterion]:
    criteria = [_of_indices(*pair) for pair in zip(status.criteria, wanted(state, status), strict=True)]
    return [criterion for criterion in criteria if criterion.errors.total > NEAR_ENOUGH * criterion.target]


def _last_indices(state: State, unmet: list[Criterion]) -> IndexSet | None:
    """Those of the detail set that are enough for every criterion, if it has them."""
    errors = min(unmet, key=lambda criterion: criterion.target / criterion.errors.total).errors
    share = min(criterion.target / criterion.errors.total for criterion in unmet)
    needed = (1 - _LAST_AIM * share) * errors.total
    if needed > _LAST_REACH * errors.indices.sum():
        return None
    is_taken = best_items(errors.indices, np.ones(len(errors.indices)), needed)
    return (errors.detail.take(is_taken).closure() - state.indices).graded()


def _has_stalled(rounds: list[_Round]) -> bool:
    if len(rounds) <= _STALLED_ROUNDS:
        return False
    earlier = rounds[-_STALLED_ROUNDS - 1]
    return earlier.excess < _STALLED_REDUCTION * rounds[-1].excess


def _planned_count(rounds: list[_Round], infers: bool) -> float:
    """How many indices to add, so that equal rounds end on what is wanted if the last round's rate holds."""
    last = rounds[-1]
    rate = USUAL_RATE
    if len(rounds) > 1:
        rate = math.log(rounds[-2].error / last.error) / math.log(last.indices / rounds[-2].indices)
    if rate <= 0 or last.indices < _FEW_INDICES:
        return math.inf
    aim = _LAST_REDUCTION if infers and last.excess > _LEAST_REDUCTION * _LAST_REDUCTION else _AIM
    log_growth = math.log(last.excess / aim) / rate
    rounds_left = math.ceil(log_growth / math.log(_ROUND_GROWTH))
    return math.ceil(last.indices * math.expm1(log_growth / rounds_left))


def _best_indices(state: State, unmet: list[Criterion], most: float) -> IndexSet:
    """By Dörfler's rule on the gains for all criteria, each over its target. It takes about `most` at the most."""
    relative_gains = [index_gains(criterion.errors) / criterion.target for criterion in unmet]
    gains = coarsened(sum(relative_gains, np.zeros(1)))
    if not gains.any():
        return state.indices.emptied()
    theta = state.level.method.theta or _THETA
    falling = -np.sort(-gains)
    covering = int(np.searchsorted(np.cumsum(falling), theta * gains.sum())) + 1
    count = int(min(most, covering, int(np.count_nonzero(gains))))
    is_taken = gains >= falling[count - 1]
    return (unmet[0].errors.detail.take(is_taken).closure() - state.indices).graded()


def _of_indices(criterion: Criterion, wanted: float) -> Criterion:
    """The criterion that the parametric contributions alone are at most what is `wanted`."""
    errors = replace(criterion.errors, cells=np.empty(0), coarse=0.0, projection=0.0)
    return replace(criterion, errors=errors, tolerance=wanted**errors.power)
