"""What a file keeps of a user's own distribution: its recurrence and its quantiles."""

import copy
import math
from typing import Any

import numpy as np

from ..._base.checks import finite, finite_array, frozen, positive
from ..._base.errors import InputError, PrecisionError
from ..._base.types import Floats
from .law import Law


class TabulatedLaw(Law):
    def __init__(self, description: dict[str, Any]) -> None:
        self._description = copy.deepcopy(description)
        self.name = str(description["name"])
        self.symmetric = description["symmetric"] is True
        self.centre = finite("centre", description["centre"])
        self.scale = positive("scale", description["scale"])
        self.low = -math.inf if description["low"] is None else finite("low", description["low"])
        self.high = math.inf if description["high"] is None else finite("high", description["high"])
        self._a, self._b, self._probabilities, self._quantiles = (
            frozen(finite_array(name, description[name])) for name in ("a", "b", "probabilities", "quantiles")
        )
        for one, other in ((self._a, self._b), (self._probabilities, self._quantiles)):
            if one.ndim != 1 or one.size == 0 or one.shape != other.shape:
                raise InputError("its tables are empty or differ in length")
        if not (self.low < self.high and (self._b > 0).all() and (np.diff(self._probabilities) >= 0).all()):
            raise InputError("its tables are not those of a distribution")

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        if count > len(self._a):
            raise PrecisionError(
                f"degree {count} is needed, but the highest degree saved for {self.name} is {len(self._a)}"
            )
        return self._a[:count], self._b[:count]

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        if not self.bounded:
            raise InputError(f"exp(a) needs the density of {self.name}, which is not saved: pass the problem")
        return super().tilted_rule(degree, lowest, highest)

    def inverse_cdf(self, levels: Floats) -> Floats:
        return np.interp(levels, self._probabilities, self._quantiles)

    def describe(self) -> dict[str, Any]:
        return copy.deepcopy(self._description)
