"""A Galerkin solution, together with the discrete problem that it solves."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.layout import Layout
from .._mesh.link_rules import ScreenRule
from .._terms.domains import Screen
from .coupling import Product, galerkin
from .discretisation import Discretisation
from .loads import BoreLoad, Oscillation, bore_oscillation
from .mass import Reaction
from .right_hand_side import RightHandSide

_CANCELLATION = 1e-15
"""A difference of two energies is unknown below this share of them."""


@dataclass(frozen=True)
class Solved:
    rhs: RightHandSide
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
        return self.rhs.discretisation

    @property
    def expansion_error(self) -> float:
        """The relative error of the chaos expansions of the coefficients and of the data."""
        return max(self.discretisation.expansion_error, self.rhs.columns.error)

    @property
    def layout(self) -> Layout:
        return self.discretisation.space.layout(len(self.indices))

    @property
    def mean_mode(self) -> Floats:
        return self.block[:, self.indices.zero_position]

    @cached_property
    def scale(self) -> float:
        """What the linear solver's tolerance refers to: the energy norm, less what the reference value adds."""
        of_reference = self.rhs.reference_energy(self.block, self.indices, self.mean_mode - self.rhs.reference_value)
        if of_reference <= 0:
            return self.energy
        return math.sqrt(max(self.energy**2 - of_reference, _CANCELLATION * self.energy**2))

    @cached_property
    def loaded_indices(self) -> IndexSet:
        """The solution's, and then those that only its data has."""
        return self.indices | self.rhs.columns.indices

    def block_on(self, indices: IndexSet) -> Floats:
        """For indices that start with the solution's."""
        return (
            self.block
            if len(indices) == len(self.indices)
            else self.layout.with_modes(len(indices)).gathered(self.block)
        )

    def without_reference(self) -> Floats:
        if not self.rhs.reference_value:
            return self.block
        block = self.layout.gathered(self.block)
        block[:, self.indices.zero_position] -= self.rhs.reference_value
        return block

    def without_mean(self) -> Floats:
        block = self.layout.gathered(self.block)
        block[:, self.indices.zero_position] = 0
        return block

    @cached_property
    def variances(self) -> Floats:
        """At the nodes."""
        return _core.row_squares(self.block, self.indices.zero_position)

    @cached_property
    def reactions(self) -> list[Reaction]:
        """On `loaded_indices`."""
        return self.rhs.reactions(self.block_on(self.loaded_indices), self.loaded_indices)

    @cached_property
    def oscillations(self) -> list[Oscillation]:
        """Those of the data, and that of c (ambient - u) where c is replaced by its mean on a place."""
        found = list(self.rhs.oscillations)
        for number, form in enumerate(self.discretisation.mass_forms):
            if overlay := form.overlay:
                flows = self.reactions[number].flows()
                cut, positions = overlay.find(form.rule.numbers)
                drop_squares = np.zeros(len(overlay.places))
                drop_squares[positions] = form.rule.shaped(_core.row_dots(flows, flows)).mean(axis=1)[cut]
                _, lost = overlay.project(form.on_pieces)
                found.append(Oscillation.of(overlay, lost * form.rule.comm.sum(drop_squares)))
            if isinstance(form.term.domain, Screen):
                found.append(self._screen_oscillation(form.term.domain, self.reactions[number]))
        return found

    def _screen_oscillation(self, screen: Screen, reaction: Reaction) -> Oscillation:
        """Of what each slice takes, once the links have passed the well's rate on."""
        rule = reaction.rule
        assert isinstance(rule, ScreenRule)
        passed = reaction.flows() * reaction.weights
        rates = np.vstack([-passed.sum(axis=0), passed])
        for load in self.rhs.loads:
            if isinstance(load, BoreLoad) and load.bore is screen.slices[0]:
                rates[:1] += self.rhs.columns.as_block(reaction.indices, load.rates[None])
        return bore_oscillation(rule.mesh, screen.bore, rule.rules, rates)

    @cached_property
    def cell_energy(self) -> float:
        """E ∫ T |grad u|², to rounding."""
        return self._cell_energy(self.without_reference())

    @cached_property
    def flow_norm(self) -> float:
        """What relative errors refer to: the energy norm, with u measured from the masses' ambient values."""
        if not self.reactions:
            return self.energy
        return math.sqrt(self.cell_energy + sum(reaction.energy() for reaction in self.reactions))

    @cached_property
    def random_flow_norm(self) -> float:
        """The same of u - E[u]."""
        if len(self.indices) == 1:
            return 0.0
        of_masses = sum(each.without_mean().energy() for each in self.reactions)
        return math.sqrt(self._cell_energy(self.without_mean()) + of_masses)

    @cached_property
    def _stiffness(self) -> Product:
        discretisation = self.discretisation
        return discretisation.stiffness.product(galerkin(self.indices, self.indices), discretisation.elements.tests)

    def _cell_energy(self, block: Floats) -> float:
        image = self.layout.empty()
        self._stiffness(block, image, False)
        return max(self.layout.dot(block, image), 0.0)
