"""What tolerances refer to."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._base.types import Floats


@dataclass(frozen=True)
class Sizes:
    """They add up over the terms of a multilevel solution."""

    energy_square: float
    flow_square: float
    means: Floats
    """Of the goals."""

    def __add__(self, other: Sizes) -> Sizes:
        return Sizes(
            self.energy_square + other.energy_square, self.flow_square + other.flow_square, self.means + other.means
        )

    def __neg__(self) -> Sizes:
        return Sizes(-self.energy_square, -self.flow_square, -self.means)

    @property
    def energy(self) -> float:
        return math.sqrt(max(self.energy_square, 0))

    @property
    def flow(self) -> float:
        return math.sqrt(max(self.flow_square, 0))
