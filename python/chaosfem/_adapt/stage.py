"""The aim of a stage of a run with several levels, and how it is shared between indices and meshes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.types import Floats
from .budget import STRETCH, Budget
from .demands import Demand, Verdict
from .freezing import mode_errors
from .level import State
from .method import Stopping
from .search import USUAL_RATE, Wanted

# A stage takes about so many times the work of the one before, and lowers the contributions by a factor within limits.
_STAGE_GROWTH = 12
_STAGE_FALLS = (8, 64)

# A step multiplies the nodes by at most the first number, and divides the contributions by at most the second.
_STEP_GROWTH = 4
_STEP_FALL = 6

_LANDING = {1: 0.95, 2: 0.7}
"""By order, the share of a budget that is planned for. It spares a last step that would add almost nothing.
Quadratic elements gain less than planned at singularities."""
_NEAR_AIM = 1.6
"""A stage before the last is over within this factor of its aim."""
_LEAST_ROOM = 0.1
"""The finest level needs this share of the aim for its own error."""

_SEARCH_WORK = 6
"""An index costs the search about so many times what a mode costs a step on the same mesh."""
_BASE_WORK = 4
"""The same for an estimate on a base, without a search."""
_INDEX_SHARES = np.array([0.03, 0.06, 0.12, 0.2, 0.3, 0.45])
"""Of the aim. The indices get the one that makes the whole stage cheapest."""


@dataclass(frozen=True)
class Stage:
    stopping: Stopping
    slack: float
    """The aims over the targets."""
    rate: float
    """The spatial contributions fall like nodes^-rate."""
    usual_growth: float
    bisects: bool
    landing: float
    error: float
    """The least aim in the energy norm, which the linear solver's error must stay far below."""

    @classmethod
    def next(cls, state: State, verdict: Verdict, stopping: Stopping) -> Stage:
        """The first whose aim the state has not reached."""
        level = state.level
        dim = level.discretisation.mesh.dim
        order = level.discretisation.order
        rate = 2 * order / dim
        fall = float(np.clip(_STAGE_GROWTH**rate, *_STAGE_FALLS))
        distance = max((demand.errors.total / demand.target for demand in verdict.demands if demand.target), default=1)
        slack = fall ** max(math.ceil(math.log(min(max(distance / _NEAR_AIM, 1), 1e100), fall)) - 1, 0)

        theta = level.method.theta
        step_fall = min(1 / (1 - theta), _STEP_FALL) if theta and theta < 1 else _STEP_FALL
        growth = min(_STEP_GROWTH, step_fall ** (1 / rate)) if level.bisects else 2**dim
        error = min((demand.tolerance for demand in verdict.demands if not demand.dual), default=math.inf)
        return cls(stopping, slack, rate, growth, level.bisects, _LANDING[order], error * math.sqrt(slack))

    def aim(self, demand: Demand) -> float:
        """As a sum of contributions."""
        return self.slack * demand.target

    def is_reached(self, verdict: Verdict) -> bool:
        return all(demand.errors.total <= self.aim(demand) for demand in verdict.demands)

    def has_room(self, verdict: Verdict, further: Sequence[float] = ()) -> bool:
        """Whether a finer mesh alone can reach the aim, even with these `further` errors for the demands."""
        extra = further or [0.0] * len(verdict.demands)
        pairs = zip(verdict.demands, extra, strict=True)
        usable = 1 - _LEAST_ROOM
        return all(each.errors.excluding_cells + more <= usable * self.aim(each) for each, more in pairs)

    def budget(self, demand: Demand, errors: Floats, other_errors: float) -> Budget:
        """For modes with these spatial errors, beside the `other_errors`. A base that is too coarse gets half."""
        aim = self.aim(demand)
        left = aim - other_errors if other_errors <= (1 - _LEAST_ROOM) * aim else aim / 2
        return Budget(errors, self.landing * left, self.rate)

    def growth(self, budget: Budget) -> float:
        """Of the nodes in the next step."""
        if not self.bisects or budget.is_met:
            return self.usual_growth
        return max(budget.first_growth(self.usual_growth), 1.1)

    def fall(self, budget: Budget) -> float:
        """The share of the budget's errors that the next mesh should leave, if all of its modes climb."""
        at_once = budget.allowed / (budget.errors.sum() or 1)
        return at_once if at_once >= (STRETCH * self.usual_growth) ** -self.rate else self.growth(budget) ** -self.rate

    def suits_base(self, indices: int, seen: Verdict, whole: Verdict, growth: float | None) -> bool:
        """Whether what the base does not see of the parametric error costs the climb less than a finer base would.

        `growth` is that of the next mesh, if it is known.
        """
        growth = growth or self.usual_growth
        savings = []
        for part, demand in zip(seen.demands, whole.demands, strict=True):
            errors = mode_errors(whole, demand)
            unseen = demand.errors.excluding_cells - part.errors.excluding_cells
            excluding_cells = (demand.errors.excluding_cells, part.errors.excluding_cells + unseen * growth**-self.rate)
            now, finer = (self.budget(demand, errors, each).work for each in excluding_cells)
            savings.append(now - finer)
        return max(savings) <= _BASE_WORK * indices * growth

    def wanted_of_indices(self, verdict: Verdict) -> Wanted:
        """`verdict` has the spatial errors on the base."""
        errors = [mode_errors(verdict, demand) for demand in verdict.demands]

        def wanted(state: State, latest: Verdict) -> list[float]:
            pairs = zip(latest.demands, errors, strict=True)
            return [self._best_share(len(state.indices), demand, own) * self.aim(demand) for demand, own in pairs]

        return wanted

    def _best_share(self, indices: int, demand: Demand, errors: Floats) -> float:
        aim = self.aim(demand)
        shortfalls = np.maximum(demand.errors.parametric / (_INDEX_SHARES * aim), 1)
        of_search = _SEARCH_WORK * indices * shortfalls ** (1 / USUAL_RATE)
        of_climb = [self.budget(demand, errors, share * aim).work for share in _INDEX_SHARES]
        return float(_INDEX_SHARES[np.argmin(of_search + of_climb)])
