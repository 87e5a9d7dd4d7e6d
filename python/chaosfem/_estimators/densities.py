"""The energy |flux|² / T at single points, for the cells' coefficient and for a mass term's alike.

Blocks have the rows (component, point) on a range of points, and each function here gives one value for each row.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.gram_factors import EXACT, ROOT, WEIGHT_TOLERANCE
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues, Multiplier, Part
from .._fields.flux_matrix import reciprocal
from .._flux.weak_flux import WeakFlux
from .pointwise import flux_energies, pointwise_solve, ratios

ROUNDING = 1e-14
"""A misfit that is a difference of energies is allowed this share of them for its rounding."""
_POINTWISE_SHARE = 0.1
"""The pointwise solve with G stops once what it leaves adds less than this share to the squared misfit."""

Energy = Callable[[Floats, range], Floats]
"""Of a flux over s."""
Misfit = Callable[[Floats, Floats, Floats | None, range], Floats]
"""Of a flux over s, from the gradient of s u on the flux's indices, and from that of u on its own if `is_exact_on`."""


class NoBound(InputError):
    """The theory gives no finite bound for this problem."""


def energy_density(weak: WeakFlux, coefficient: CoefficientValues, measures: Floats) -> Energy:
    """To a few per cent. The `measures` only tell which points matter."""
    by_part = [(part, _energy(weak, part, part.times(measures))) for part in coefficient.parts]

    def density(flux: Floats, q_points: range) -> Floats:
        total = np.zeros(len(flux))
        for part, energy in by_part:
            weights, own_flux = _unweighted(part, flux, q_points)
            total += weights * energy(own_flux, q_points)
        return total

    return density


def misfit_density(weak: WeakFlux, coefficient: CoefficientValues, measures: Floats, own: IndexSet) -> Misfit:
    """An upper bound. `own` holds the indices of u."""

    def of_part(part: Part) -> Misfit:
        if weak.is_exact_on(part):
            return _exponential_misfit(weak, part, own)
        return _polynomial_misfit(weak, part, measures)

    by_part = [(part, of_part(part)) for part in coefficient.parts]

    def density(flux: Floats, scaled: Floats, gradient: Floats | None, q_points: range) -> Floats:
        total = np.zeros(len(flux))
        for part, misfit in by_part:
            weights, own_flux = _unweighted(part, flux, q_points)
            total += weights * misfit(own_flux, scaled, gradient, q_points)
        return total

    return density


def positive_lowest(part: Part) -> Floats:
    """Without the weight."""
    coefficient = part.values
    if part.is_exponential:
        raise NoBound("1 / T has no finite mean, or none within double precision")
    lowest = coefficient.lowest()
    if not lowest.min() > 0:
        raise NoBound(
            f"no positive lower limit of the coefficient is known at {coefficient.q_points.describe(lowest.argmin())}. "
            "Use exp(field), a field that stays away from zero, or a Parametric of bounded parameters"
        )
    return lowest


def _unweighted(part: Part, flux: Floats, q_points: range) -> tuple[Floats | float, Floats]:
    """The weight w and the flux over w. A density is w times that of this flux for the part without its weight."""
    if part.weight is None:
        return 1.0, flux
    weights = _by_row(part.weight, q_points, flux)
    return weights, flux * ratios(np.ones(len(flux)), weights)[:, None]


def _energy(weak: WeakFlux, part: Part, measures: Floats) -> Energy:
    indices = weak.indices
    if weak.is_exact_on(part):
        resistivity = reciprocal(part, weak.scaling)
        root = resistivity.relative(ROOT, indices, indices, WEIGHT_TOLERANCE, np.sqrt(resistivity.mean))
        return lambda flux, q_points: _squares(_apply(root, flux, q_points))
    multiplier = part.values.multiplier(indices, indices)

    def energy(flux: Floats, q_points: range) -> Floats:
        product = partial(_apply, multiplier, q_points=q_points)
        return flux_energies(
            product, flux, _by_row(measures, q_points, flux), _by_row(part.values.mean, q_points, flux)
        )

    return energy


def _exponential_misfit(weak: WeakFlux, part: Part, own: IndexSet) -> Misfit:
    """E[σ² / T] - 2 E[σ · grad u] + E[T |grad u|²], each of which the factored form gives exactly."""
    resistivity = reciprocal(part, weak.scaling)
    of_flux = resistivity.relative(ROOT, weak.indices, weak.indices, EXACT, np.sqrt(resistivity.mean))
    of_gradient = part.values.relative(ROOT, own.closure(), own, EXACT, np.sqrt(part.values.mean))

    def misfit(flux: Floats, scaled: Floats, gradient: Floats | None, q_points: range) -> Floats:
        assert gradient is not None
        energies = _squares(_apply(of_flux, flux, q_points)) + _squares(_apply(of_gradient, gradient, q_points))
        return (1 + ROUNDING) * energies - 2 * _core.row_dots(flux, scaled)

    return misfit


def _polynomial_misfit(weak: WeakFlux, part: Part, measures: Floats) -> Misfit:
    """For the difference δ and any z, δ² / T = 2 δ z - T z² + (δ - T z)² / T.

    With z near δ / T the last term is small, so little is lost by taking the lowest T in it. There is no scaling.
    """
    lowest = positive_lowest(part)
    measures = part.times(measures)
    multiplier = part.values.multiplier(weak.indices, weak.indices)
    outside = part.values.outside_squares(weak.indices) if part.values.laws else None

    def misfit(flux: Floats, scaled: Floats, _gradient: Floats | None, q_points: range) -> Floats:
        of_u = _apply(multiplier, scaled, q_points)
        difference = flux - of_u
        least = _by_row(lowest, q_points, flux)
        product = partial(_apply, multiplier, q_points=q_points)
        z, rest = pointwise_solve(product, difference, _by_row(measures, q_points, flux), _POINTWISE_SHARE * least)
        left = _squares(rest)
        if outside:
            left += outside(scaled + z, flux - rest, q_points)
        return _core.row_dots(difference + rest, z) + left / least

    return misfit


def _by_row(at_q_points: Floats, q_points: range, block: Floats) -> Floats:
    return np.resize(at_q_points[q_points.start : q_points.stop], len(block))


def _apply(multiplier: Multiplier, block: Floats, q_points: range) -> Floats:
    return multiplier.apply_at(block, q_points.start, len(q_points))


def _squares(block: Floats) -> Floats:
    return _core.row_dots(block, block)
