"""The norms in which residuals are measured. They stand in for B, whose inverse would cost a full solve.

The error's energy is r · B⁻¹ r for the residual r. These norms solve with K_0, the stiffness matrix of the mean
coefficient t_0, and differ in how much they undo of the coupling G(x) = E[T p_α p_β] between the modes.
"""

from .. import _core
from .._base.types import Floats
from .._chaos.gram_factors import WEIGHT_TOLERANCE, WHITEN
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues
from .._galerkin.discretisation import Discretisation
from .._galerkin.preconditioners import require_log_form


class MeanNorm:
    """B with every coefficient replaced by its mean, so that each mode is measured alone."""

    table_tolerance = 1e-8
    """The accuracy of the coefficient's tables in residuals."""
    solver_rtol = 3e-4
    """Of the solves with K_0. Indicators are energies, so their error is the square of this."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation

    def transform(self, residual: Floats, indices: IndexSet) -> Floats:
        """Mix the modes of a residual alike at all nodes, before any solve."""
        return residual

    def weighting(self, coefficient: CoefficientValues, indices: IndexSet) -> _core.Multiplier:
        """Mix the modes point by point, such that their squares add up."""
        return coefficient.identity(indices)

    def column(self, coefficient: CoefficientValues, indices: IndexSet) -> _core.Multiplier:
        """The modes of the residual that an error without randomness has."""
        return coefficient.identity(indices, columns=IndexSet.zero(indices.terms))

    def index_squares(self, residual: Floats, solution: Floats, detail: IndexSet) -> Floats:
        """The squared indicators, from a residual and its solve with K_0."""
        return self.discretisation.space.layout(len(detail)).mode_dots(residual, solution)


class CentredNorm(MeanNorm):
    """The part of a residual that a mean error causes is split off first."""

    solver_rtol = 0.1

    def column(self, coefficient: CoefficientValues, indices: IndexSet) -> _core.Multiplier:
        return coefficient.column(indices)


class PointwiseNorm(CentredNorm):
    """The modes are weighted by (G(x) / t_0)⁻¹, which makes the norm robust in the contrast."""

    def __init__(self, discretisation: Discretisation) -> None:
        require_log_form(discretisation, "form='pointwise'")
        super().__init__(discretisation)

    def weighting(self, coefficient: CoefficientValues, indices: IndexSet) -> _core.Multiplier:
        return coefficient.relative(WHITEN, indices, indices, WEIGHT_TOLERANCE)

    def index_squares(self, residual: Floats, solution: Floats, detail: IndexSet) -> Floats:
        of_masses = (form.inverse_squares(solution, detail) for form in self.discretisation.masses)
        return sum(of_masses, self.discretisation.stiffness.inverse_squares(solution, detail))


def automatic_norm(discretisation: Discretisation) -> MeanNorm:
    """The pointwise norm where T allows it."""
    return PointwiseNorm(discretisation) if discretisation.coefficient.has_log_form else CentredNorm(discretisation)
