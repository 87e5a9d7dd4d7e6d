"""The matrix A that takes a gradient to the complementary flux over s, at each point.

Where T is an exponential, A inverts E[s² p_α p_β / T], which gives the least misfit of all fluxes on the indices.
Elsewhere it is G, and there is no scaling.
"""

from contextlib import suppress

import numpy as np

from .._base.errors import PrecisionError
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import EXACT, INVERT, MULTIPLY
from .coefficient import CoefficientValues, Part
from .multipliers import Multiplier, sum_of
from .scaling import NO_SCALING, Scaling

WEIGHT_TOLERANCE = 1e-3
"""The accuracy of the coefficient's tables where they only weight or precondition."""


def reciprocal(part: Part, scaling: Scaling) -> CoefficientValues:
    """s² / T of an exponential part, without its weight."""
    return part.values.scaled(-1, scaling, 2)


def flux_matrix(coefficient: CoefficientValues, indices: IndexSet, scaling: Scaling) -> Multiplier:
    """A, on downward-closed indices."""

    def of_part(part: Part) -> Multiplier:
        if not part.is_exponential:
            return part.values.weighted_matrix(indices, indices, EXACT, part.weight)
        resistivity = reciprocal(part, scaling)
        return resistivity.relative(INVERT, indices, indices, EXACT, part.times(1 / resistivity.mean))

    return sum_of(map(of_part, coefficient.parts))


def inverse_flux_matrix(coefficient: CoefficientValues, indices: IndexSet, scaling: Scaling) -> Multiplier:
    """About t_0² A⁻¹."""

    def of_part(part: Part) -> Multiplier:
        mean = part.values.mean
        if not part.is_exponential:
            return inverse_weighting(part.values, indices, part.times(mean))
        resistivity = reciprocal(part, scaling)
        scale = part.times(mean * (mean * resistivity.mean))
        return resistivity.relative(MULTIPLY, indices, indices, WEIGHT_TOLERANCE, scale)

    return sum_of(map(of_part, coefficient.parts))


def inverse_weighting(coefficient: CoefficientValues, indices: IndexSet, scale: Floats) -> Multiplier:
    """`scale` times about (G / t_0)⁻¹."""
    if not coefficient.has_log_form:
        return coefficient.identity(indices, scale)
    return coefficient.relative(INVERT, indices, indices, WEIGHT_TOLERANCE, scale)


def mean_resistivity(coefficient: CoefficientValues) -> Floats:
    """E[1 / T] where T is an exponential that has it, and elsewhere 1 / t_0."""
    total = np.zeros(coefficient.q_points.size)
    for part in coefficient.parts:
        own = 1 / part.values.mean
        if part.is_exponential:
            with suppress(PrecisionError), coefficient.q_points.comm.agreeing():
                own = reciprocal(part, NO_SCALING).mean
        total += part.over(own)
    return total
