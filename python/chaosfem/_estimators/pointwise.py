"""Solves with G at each point, for a T whose matrix has no inverse in closed form."""

from collections.abc import Callable

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.gram_factors import WEIGHT_TOLERANCE, WHITEN
from .._chaos.indices import IndexSet
from .._flux.point_samples import PointSample

_MOST_STEPS = 50
_LEAST_SHARE = 1e-3
"""An energy is accurate where T stays well above this share of its mean."""
_HARMLESS_RATIO = 1.15
"""Of the two resistances to a flux without randomness. For the flux of an error it can be several times larger."""


def pointwise_solve(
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


def flux_energies(product: Callable[[Floats], Floats], flux: Floats, measures: Floats, mean: Floats) -> Floats:
    """flux · G⁻¹ flux in each row, to a few per cent. `mean` is t_0."""
    z, _ = pointwise_solve(product, flux, measures, _LEAST_SHARE * mean)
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
    true = mean * flux_energies(coefficient.multiplier(indices, indices).apply, flux, mean, mean)
    if coefficient.has_log_form:
        flux = coefficient.relative(WHITEN, indices, indices, WEIGHT_TOLERANCE).apply(flux)
    return bool((true > _HARMLESS_RATIO * _core.row_dots(flux, flux)).any())


def ratios(numerators: Floats, denominators: Floats) -> Floats:
    """Zero where the denominator is."""
    return np.asarray(np.divide(numerators, denominators, out=np.zeros_like(numerators), where=denominators > 0))
