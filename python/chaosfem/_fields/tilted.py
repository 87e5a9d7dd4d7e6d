"""An exponential of the parameters, exp(Σ s_m ξ_m), as a factored matrix on modes at each of some points."""

from abc import ABC, abstractmethod

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet, member_limit
from .._chaos.laws.law import Law
from .._chaos.tilt import Action, Interval, covering_intervals, factor_table


class Tilted(ABC):
    def __init__(self, laws: tuple[Law, ...], size: int) -> None:
        self.laws = laws
        self._size = size
        self._ranges: dict[int, Interval] = {}
        self._intervals: dict[int, Interval] = {}

    @abstractmethod
    def log_slopes(self, parameters: list[int]) -> list[Floats]:
        """The rows s_m."""

    @property
    def swept(self) -> int:
        """The slopes of the parameters from this one on are zero."""
        return len(self.laws)

    def slope_range(self, parameter: int) -> Interval:
        if parameter not in self._ranges:
            low, high = _core.row_ranges(self.log_slopes([parameter])[0][None])[0].tolist()
            self._ranges[parameter] = low, high
        return self._ranges[parameter]

    def relative(
        self, action: Action, rows: IndexSet, columns: IndexSet, tolerance: float, scale: Floats | None = None
    ) -> _core.Multiplier:
        """`scale` times an action of L D Lᵀ, which is the exponential's matrix divided by its mean."""
        plan = _core.SweepPlan(rows.codes, columns.codes, self.swept, action.sweeps, member_limit())
        degrees = plan.degrees()
        slopes = self.log_slopes(list(degrees))
        self._find_intervals(degrees.keys() - self._intervals.keys())
        tables = [
            factor_table(self.laws[parameter], degree, self._intervals[parameter], action.power, tolerance)
            for parameter, degree in degrees.items()
        ]
        return _core.Multiplier.factored(plan, slopes, tables, scale, self._size)

    def _find_intervals(self, parameters: set[int]) -> None:
        """The ranges of slopes that these parameters' tables must cover. A normal one has closed forms."""
        by_law: dict[Law, list[int]] = {}
        for parameter in parameters:
            by_law.setdefault(self.laws[parameter], []).append(parameter)
        for law, group in by_law.items():
            ranges = np.array([(0, 0) if law.gaussian else self.slope_range(parameter) for parameter in group], float)
            for parameter, (low, high) in zip(group, covering_intervals(law, ranges).tolist(), strict=True):
                self._intervals[parameter] = low, high
