"""The search for indices on one level, without estimates of its spatial error."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import or_

from .._base.errors import ConvergenceError, PrecisionError, TooLargeError
from .demands import Demand, Verdict, judge
from .level import State
from .marking import BalancedMarking
from .method import LimitReached, Stopping
from .moves import carried
from .obstacles import index_obstacle

Wanted = Callable[[State, Verdict], list[float]]
"""For each demand, the parametric contributions that are enough."""

_THETA = 0.9
# A search has stalled if so many rounds lower the contributions by less than a factor.
_STALLED_ROUNDS = 6
_STALLED_FALL = 1.6


def parametric_verdict(state: State, stopping: Stopping) -> Verdict:
    return judge(state, state.level.complementary.assess_indices([state.primal, *state.duals]), stopping)


def search(state: State, verdict: Verdict, wanted: Wanted, stopping: Stopping) -> tuple[State, Verdict] | None:
    """Add indices until each demand has enough. None if that is out of reach, which a run on one level explains."""
    marking = BalancedMarking(state.level.method.theta or _THETA, keeps_mesh=True)
    distances: list[float] = []
    while True:
        demands = [_of_indices(*pair) for pair in zip(verdict.demands, wanted(state, verdict), strict=True)]
        unmet = [demand for demand in demands if not demand.is_met]
        if not unmet:
            return state, verdict
        distances.append(max(demand.errors.total / demand.target for demand in unmet))
        has_stalled = (
            len(distances) > _STALLED_ROUNDS and distances[-_STALLED_ROUNDS - 1] < _STALLED_FALL * distances[-1]
        )
        if has_stalled or any(index_obstacle(state, demand) for demand in unmet):
            return None
        marks = reduce(or_, [marking.mark(state.primal, demand.errors, False, demand.target) for demand in unmet])
        if not marks.added:
            return None
        error = min((demand.tolerance for demand in demands if not demand.dual), default=float("inf"))
        try:
            state = carried(state, None, state.indices | marks.added, error, stopping)()
            verdict = parametric_verdict(state, stopping)
        except (LimitReached, ConvergenceError, PrecisionError, TooLargeError):
            return None


def _of_indices(demand: Demand, wanted: float) -> Demand:
    errors = replace(demand.errors, cells=0 * demand.errors.cells[:1], coarse=0.0, projection=0.0)
    return replace(demand, errors=errors, tolerance=wanted**errors.power)
