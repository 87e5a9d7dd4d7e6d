"""A Galerkin solution, together with the discrete problem that it solves."""

import math
from dataclasses import dataclass
from functools import cached_property

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.layout import Layout
from .discretisation import Discretisation
from .forcing import Forcing

_CANCELLATION = 1e-15
"""A difference of two energies is unknown below this share of them."""


@dataclass(frozen=True)
class Solved:
    forcing: Forcing
    indices: IndexSet
    block: Floats
    """All nodes, in the space's numbering."""
    energy: float
    """The energy norm, not its square."""
    iterations: int

    @property
    def discretisation(self) -> Discretisation:
        return self.forcing.discretisation

    @property
    def layout(self) -> Layout:
        return self.discretisation.space.layout(len(self.indices))

    @property
    def mean_mode(self) -> Floats:
        return self.block[:, self.indices.zero_position]

    @cached_property
    def scale(self) -> float:
        """What relative errors refer to: the energy norm, less what the level of the boundary values adds."""
        from_level = self.forcing.level_energy(self.mean_mode - self.forcing.level)
        if from_level <= 0:
            return self.energy
        return math.sqrt(max(self.energy**2 - from_level, _CANCELLATION * self.energy**2))
