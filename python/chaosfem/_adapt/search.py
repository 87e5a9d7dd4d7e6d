"""The search for indices on one level, without estimates of its spatial error."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.errors import ConvergenceError, PrecisionError, TooLargeError
from .._base.ties import coarsened
from .._chaos.indices import IndexSet
from .demands import Demand, Verdict, judge
from .level import State
from .marking import best_items, index_gains
from .method import LimitReached, Stopping
from .moves import carried
from .obstacles import index_obstacle

Wanted = Callable[[State, Verdict], list[float]]
"""For each demand, the parametric contributions that are enough."""

_THETA = 0.96
"""A round takes at most the indices that hold this share of the indicators."""
_ROUND_GROWTH = 3
"""Nor does it multiply their number by more than this, once their rate is known."""
USUAL_RATE = 1.5
"""Until it is measured, the parametric contributions are expected to fall like indices^-this."""
_FEW_INDICES = 8
"""So few follow no rate."""
# What is wanted is a plan, not a limit. A search aims a little below it, and may end a little above it.
_LANDING = 0.95
NEAR_ENOUGH = 1.2
# A last round without an estimate is planned to lower the contributions by the first factor, after one that gains at
# least the second. It aims at a share of what is wanted, and takes at most a share of the detail set's indicators.
_INFERRED_FALL = 3.5
_LEAST_FALL = 1.3
_LAST_LANDING = 0.9
_LAST_REACH = 0.97
# A search has stalled if so many rounds lower the contributions by less than a factor.
_STALLED_ROUNDS = 6
_STALLED_FALL = 1.6


class _Round(NamedTuple):
    indices: int
    error: float
    excess: float
    """Over what is wanted."""


def parametric_verdict(state: State, stopping: Stopping) -> Verdict:
    return judge(state, state.level.complementary.parametric_estimates([state.primal, *state.duals]), stopping)


def search(state: State, verdict: Verdict, wanted: Wanted, stopping: Stopping) -> tuple[State, Verdict] | None:
    """Add indices until each demand has enough. None if that is out of reach, which a run on one level explains.

    The last estimate would be the dearest, so it follows from the one before where it can.
    """
    # Dual solutions start from zero, so their solves tell nothing of their errors.
    infers = not state.duals
    rounds: list[_Round] = []
    while unmet := _unmet(state, verdict, wanted):
        furthest = max(unmet, key=lambda demand: demand.distance)
        rounds.append(_Round(len(state.indices), furthest.errors.total, furthest.errors.total / furthest.target))
        if _has_stalled(rounds) or any(index_obstacle(state, demand) for demand in unmet):
            return None
        last = _last_indices(state, unmet) if infers else None
        added = last or _best_indices(state, unmet, _planned_count(rounds, infers))
        if not added:
            return None
        error = min((demand.tolerance for demand in unmet if not demand.dual), default=math.inf)
        try:
            with state.level.method.comm.agreeing():
                state = carried(state, None, state.indices | added, error, stopping)()
                if last:
                    verdict = judge(state, [verdict.estimates[0].after(state.primal)], stopping)
                if not last or _unmet(state, verdict, wanted):
                    verdict = parametric_verdict(state, stopping)
        except (LimitReached, ConvergenceError, PrecisionError, TooLargeError):
            return None
    return state, verdict


def _unmet(state: State, verdict: Verdict, wanted: Wanted) -> list[Demand]:
    demands = [_of_indices(*pair) for pair in zip(verdict.demands, wanted(state, verdict), strict=True)]
    return [demand for demand in demands if demand.errors.total > NEAR_ENOUGH * demand.target]


def _last_indices(state: State, unmet: list[Demand]) -> IndexSet | None:
    """Those of the detail set that are enough for every demand, if it has them."""
    errors = min(unmet, key=lambda demand: demand.target / demand.errors.total).errors
    share = min(demand.target / demand.errors.total for demand in unmet)
    needed = (1 - _LAST_LANDING * share) * errors.total
    if needed > _LAST_REACH * errors.indices.sum():
        return None
    is_taken = best_items(errors.indices, np.ones(len(errors.indices)), needed)
    return (errors.detail.take(is_taken).closure() - state.indices).graded()


def _has_stalled(rounds: list[_Round]) -> bool:
    return len(rounds) > _STALLED_ROUNDS and rounds[-_STALLED_ROUNDS - 1].excess < _STALLED_FALL * rounds[-1].excess


def _planned_count(rounds: list[_Round], infers: bool) -> float:
    """How many indices to add, so that equal rounds end on what is wanted if the last round's rate holds."""
    last = rounds[-1]
    rate = USUAL_RATE
    if len(rounds) > 1:
        rate = math.log(rounds[-2].error / last.error) / math.log(last.indices / rounds[-2].indices)
    if rate <= 0 or last.indices < _FEW_INDICES:
        return math.inf
    aim = _INFERRED_FALL if infers and last.excess > _LEAST_FALL * _INFERRED_FALL else _LANDING
    log_growth = math.log(last.excess / aim) / rate
    count = math.ceil(log_growth / math.log(_ROUND_GROWTH))
    return math.ceil(last.indices * math.expm1(log_growth / count))


def _best_indices(state: State, unmet: list[Demand], most: float) -> IndexSet:
    gains = coarsened(sum((index_gains(demand.errors) / demand.target for demand in unmet), np.zeros(1)))
    if not gains.any():
        return state.indices.emptied()
    falling = -np.sort(-gains)
    covering = int(np.searchsorted(np.cumsum(falling), (state.level.method.theta or _THETA) * gains.sum())) + 1
    is_taken = gains >= falling[int(min(most, covering, int(np.count_nonzero(gains)))) - 1]
    return (unmet[0].errors.detail.take(is_taken).closure() - state.indices).graded()


def _of_indices(demand: Demand, wanted: float) -> Demand:
    errors = replace(demand.errors, cells=0 * demand.errors.cells[:1], coarse=0.0, projection=0.0)
    return replace(demand, errors=errors, tolerance=wanted**errors.power)
