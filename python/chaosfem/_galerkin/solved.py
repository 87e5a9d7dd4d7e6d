"""A Galerkin solution, together with the discrete problem that it solves."""

import math
from dataclasses import dataclass
from functools import cached_property

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import EXACT
from .._fem.layout import Layout
from .._terms.term import Exchange, Product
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
    gain: float = 0.0
    """By how much the squared error is below that of the solve's start."""
    leftover: float = 0.0
    """About the square of the linear solver's error."""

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
        """What the linear solver's tolerance refers to: the energy norm, less what the boundary level adds."""
        from_level = self.forcing.level_energy(self.block, self.indices, self.mean_mode - self.forcing.level)
        if from_level <= 0:
            return self.energy
        return math.sqrt(max(self.energy**2 - from_level, _CANCELLATION * self.energy**2))

    @cached_property
    def loaded_indices(self) -> IndexSet:
        """The solution's, and then those that only its data has."""
        return self.indices | self.forcing.columns.indices

    def block_on(self, indices: IndexSet) -> Floats:
        """For indices that start with the solution's."""
        return (
            self.block
            if len(indices) == len(self.indices)
            else self.layout.with_modes(len(indices)).gathered(self.block)
        )

    def without_level(self) -> Floats:
        if not self.forcing.level:
            return self.block
        block = self.block.copy()
        block[:, self.indices.zero_position] -= self.forcing.level
        return block

    @cached_property
    def exchanges(self) -> list[Exchange]:
        """On `loaded_indices`."""
        indices = self.loaded_indices
        arguments = (self.block_on(indices), indices, self.forcing.loads, self.forcing.columns)
        return [exchange for form in self.discretisation.forms for exchange in form.exchanges(*arguments)]

    @cached_property
    def cell_energy(self) -> float:
        """E ∫ T |grad u|², to rounding."""
        return self._cell_energy(self.without_level())

    @cached_property
    def flow(self) -> float:
        """What relative errors refer to: the energy norm, with u measured from the levels that exchanges have."""
        if not self.exchanges:
            return self.energy
        return math.sqrt(self.cell_energy + sum(exchange.energy() for exchange in self.exchanges))

    @cached_property
    def random_flow(self) -> float:
        """The same of u - E[u]."""
        if len(self.indices) == 1:
            return 0.0
        mean_mode = self.indices.zero_position
        block = self.block.copy()
        block[:, mean_mode] = 0
        return math.sqrt(self._cell_energy(block) + sum(each.without_mean().energy() for each in self.exchanges))

    @cached_property
    def _diffusion(self) -> Product:
        discretisation = self.discretisation
        return discretisation.diffusion.product(discretisation.elements.tests, self.indices, self.indices, EXACT)

    def _cell_energy(self, block: Floats) -> float:
        image = self.layout.empty()
        self._diffusion(block, image, False)
        return max(self.layout.dot(block, image), 0.0)
