"""The integrands of the bound: E[|σ|² / T] and E[|σ - T grad u|² / T] at single points.

Where T is an exponential, so is 1 / T, and the factored form gives both exactly. For any other T, the energy of a
flux δ is δ · G⁻¹ δ to a few per cent, with G = E[T p_α p_β]. Conjugate gradients find z ≈ G⁻¹ δ at all points at once.
An upper bound follows from the identity

    δ² / T = 2 δ z - T z² + (δ - T z)² / T,

with the lowest value of T in the last term, which is small. The coefficient of a mass term is treated like T.

Blocks have the rows (component, point) on a range of points, and each function here gives one value for each row.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.gram_factors import EXACT, ROOT, WEIGHT_TOLERANCE, WHITEN
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues, Multiplier, Part
from .._fields.flux_matrix import reciprocal
from .._flux.point_samples import PointSample
from .._flux.weak_flux import WeakFlux

CANCELLATION_MARGIN = 1e-14
"""A squared misfit that is a difference of energies is raised by this share of them. It is less than `ROUNDING`, since
its root is the least relative error that a bound can show."""
_POINTWISE_SHARE = 0.1
"""The pointwise solve with G stops once what it leaves adds less than this share to the squared misfit."""

Energy = Callable[[Floats, range], Floats]
"""From a flux over s and its range of points, E[|σ|² / T]."""
Misfit = Callable[[Floats, Floats, Floats | None, range], Floats]
"""E[|σ - T grad u|² / T]. It takes the flux over s, the gradient of s u on the flux's indices, the gradient of u on its
own indices where `is_exact_on` holds, and the range of points."""

_MOST_STEPS = 50
_LEAST_SHARE = 1e-3
"""An energy is accurate where T stays well above this share of its mean."""
_HARMLESS_RATIO = 1.15
"""The resistance of T over that of the fitted exponential, for a deterministic flux. For the flux of an error the ratio
can be several times larger."""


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
    """A lower limit of the part at each point, without its weight."""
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
        means = _by_row(part.values.mean, q_points, flux)
        return _flux_energies(product, flux, _by_row(measures, q_points, flux), means)

    return energy


def _exponential_misfit(weak: WeakFlux, part: Part, own: IndexSet) -> Misfit:
    """E[σ² / T] - 2 E[σ · grad u] + E[T |grad u|²], each of which the factored form gives exactly."""
    resistivity = reciprocal(part, weak.scaling)
    of_flux = resistivity.relative(ROOT, weak.indices, weak.indices, EXACT, np.sqrt(resistivity.mean))
    of_gradient = part.values.relative(ROOT, own.closure(), own, EXACT, np.sqrt(part.values.mean))

    def misfit(flux: Floats, scaled: Floats, gradient: Floats | None, q_points: range) -> Floats:
        assert gradient is not None
        energies = _squares(_apply(of_flux, flux, q_points)) + _squares(_apply(of_gradient, gradient, q_points))
        return (1 + CANCELLATION_MARGIN) * energies - 2 * _core.row_dots(flux, scaled)

    return misfit


def _polynomial_misfit(weak: WeakFlux, part: Part, measures: Floats) -> Misfit:
    """The module's identity, for δ = σ - T grad u. There is no scaling."""
    lowest = positive_lowest(part)
    measures = part.times(measures)
    multiplier = part.values.multiplier(weak.indices, weak.indices)
    outside = part.values.outside_squares(weak.indices) if part.values.laws else None

    def misfit(flux: Floats, scaled: Floats, _gradient: Floats | None, q_points: range) -> Floats:
        of_u = _apply(multiplier, scaled, q_points)
        difference = flux - of_u
        least = _by_row(lowest, q_points, flux)
        product = partial(_apply, multiplier, q_points=q_points)
        z, rest = _pointwise_solve(product, difference, _by_row(measures, q_points, flux), _POINTWISE_SHARE * least)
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


def _pointwise_solve(
    product: Callable[[Floats], Floats], right_side: Floats, measures: Floats, limits: Floats
) -> tuple[Floats, Floats]:
    """Conjugate gradients for G z = right_side in every row at once. Returns z and the residual.

    It stops once the residual's squares over `limits` are below the energy of z, both summed with the `measures`.
    """
    z = np.zeros_like(right_side)
    residual = right_side.copy()
    direction = right_side
    squares = _core.row_dots(residual, residual)
    energies = np.zeros_like(squares)
    for _ in range(_MOST_STEPS):
        image = product(direction)
        steps = ratios(squares, _core.row_dots(direction, image))
        energies += steps * squares
        _core.add_scaled_rows(steps, direction, z)
        _core.add_scaled_rows(-steps, image, residual)
        earlier = squares
        squares = _core.row_dots(residual, residual)
        if (measures * (squares / limits - energies)).sum() <= 0:
            break
        old_direction = direction
        direction = residual.copy()
        _core.add_scaled_rows(ratios(squares, earlier), old_direction, direction)
    return z, residual


def _flux_energies(product: Callable[[Floats], Floats], flux: Floats, measures: Floats, mean: Floats) -> Floats:
    """flux · G⁻¹ flux in each row, to a few per cent. `mean` is t_0."""
    z, _ = _pointwise_solve(product, flux, measures, _LEAST_SHARE * mean)
    return _core.row_dots(flux, z)


def is_unlike_exponential(sample: PointSample, indices: IndexSet) -> bool:
    """Whether T resists a flux much more than the exponential fitted to it, as one that comes near zero does."""
    coefficient = sample.coefficient
    if coefficient.factored or not coefficient.laws or len(indices) == 1:
        return False
    indices = indices.closure()
    flux = _core.zeros(len(sample.q_points), _core.padded(len(indices)))
    flux[:, indices.zero_position] = 1
    mean = coefficient.mean[: len(flux)]
    true = mean * _flux_energies(coefficient.multiplier(indices, indices).apply, flux, mean, mean)
    if coefficient.has_log_form:
        flux = coefficient.relative(WHITEN, indices, indices, WEIGHT_TOLERANCE).apply(flux)
    return bool((true > _HARMLESS_RATIO * _core.row_dots(flux, flux)).any())


def ratios(numerators: Floats, denominators: Floats) -> Floats:
    """Zero where the denominator is."""
    return np.asarray(np.divide(numerators, denominators, out=np.zeros_like(numerators), where=denominators > 0))
