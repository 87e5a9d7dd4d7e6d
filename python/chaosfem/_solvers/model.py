"""What a driver, such as a time stepper, may know of a problem on its mesh: the equation M du/dt + A u = F.

It acts on *blocks*, which have a row for each node. Their columns may be the modes of a chaos expansion, or draws.
"""

from typing import Protocol

from .._base.types import Floats
from .._fem.layout import Layout


class Solver(Protocol):
    def __call__(self, load: Floats, start: Floats | None = None) -> Floats:
        """The block that has the Dirichlet values on its fixed rows, and balances the `load` on its free ones."""


class Model(Protocol):
    """Each method returns a new block. Those of A, M and F hold integrals against the nodes' functions."""

    layout: Layout

    def stiffness(self, block: Floats) -> Floats:
        """A u, from the stiffness and the masses."""

    def mass(self, block: Floats) -> Floats:
        """M u, from the storage."""

    def load(self) -> Floats:
        """F, from the loads and the masses' ambient values."""

    def solver(self, shift: float) -> Solver:
        """For A + shift M. Those of all shifts share their sparsity patterns and their multigrid transfers."""
