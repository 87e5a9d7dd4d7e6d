"""A guaranteed upper bound on the energy error."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._base.checks import point_text
from .._flux.equilibrated import EquilibratedFlux
from .densities import NoBound
from .dirichlet_gap import extension_energy
from .jumps import Jumps
from .misfit import misfits

_QUADRATURE_MARGIN = 1.001
"""Where the flux is exact, the misfit is the error itself, and quadrature alone would decide which is larger."""


@dataclass(frozen=True)
class Bound:
    """The error has two orthogonal parts: one vanishes on the Dirichlet facets, and one is due to values there."""

    misfit: float
    """It bounds the first part."""
    extension: float
    """It bounds the second."""
    projection: float
    """What the chaos expansion of a user's coefficient may add. This one is an estimate."""

    @property
    def total(self) -> float:
        return math.hypot(self.misfit, self.extension, self.projection)

    def times(self, dual: Bound, dual_flow: float) -> float:
        """A bound on the error in the mean of a quantity. `dual_flow` is the norm of its dual solution."""
        return (self.misfit + self.extension) * dual.misfit + self.projection * dual_flow


def bound_of(flux: EquilibratedFlux) -> Bound:
    solved = flux.weak.solved
    if solved.rhs.jump is not None:
        raise NoBound(f"the boundary values jump at {point_text(solved.rhs.jump)}, which takes infinite energy")
    # What the columns lack of exponential data is a small share of what u lacks of it.
    margin = 1 + math.sqrt(solved.rhs.columns.lacking)
    squares = misfits(flux)
    if jumps := Jumps.of(solved.discretisation):
        squares = jumps.widened(squares, solved)
    misfit = margin * _QUADRATURE_MARGIN * math.sqrt(squares.sum())
    extension = margin * math.sqrt(extension_energy(solved))
    return Bound(misfit, extension, solved.discretisation.expansion_error * solved.flow)
