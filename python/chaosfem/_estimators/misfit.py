"""The distance of an equilibrated flux σ from the flux of u, in the energy E ∫ |flux|² / T, cell by cell.

All results are squares, with the cells in the core's order.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.tilt import EXACT, MULTIPLY, ROOT
from .._fields.coefficient import CoefficientValues
from .._galerkin.equilibrated import EquilibratedFlux
from .._galerkin.weak_flux import ReciprocalFlux
from .._mesh.sites import Chunk, FacetRule
from .._terms.term import WEIGHT_TOLERANCE, Exchange
from .oscillation import oscillations
from .pointwise import flux_energies, pointwise_solve, ratios

_ROUNDING = 1e-14
"""A misfit that is a difference of energies is allowed this share of them for its rounding."""
_POINTWISE_SHARE = 0.1
"""The pointwise solve with G stops once what it leaves adds less than this share to the squared misfit."""

Density = Callable[[Chunk], Floats]
"""Gives a value for each row (axis, site)."""


class NoBound(InputError):
    """The theory gives no finite bound for this problem."""


def spatial_misfits(flux: EquilibratedFlux) -> Floats:
    """From the weak flux that σ was made of. That is the spatial part."""
    space = flux.space
    weak = flux.weak
    coefficient = space.coefficient
    indices = weak.indices
    multiplier = weak.multiplier(coefficient)
    potential = weak.potential()
    weighting = None
    resistivity = 1 / coefficient.mean
    if isinstance(weak, ReciprocalFlux):
        reciprocal = weak.reciprocal(coefficient)
        weighting = reciprocal.relative(ROOT, indices, indices, WEIGHT_TOLERANCE, np.sqrt(reciprocal.mean))
        resistivity = reciprocal.mean

    def density(chunk: Chunk) -> Floats:
        difference = flux.at(chunk)
        _core.combine(-1, _apply(multiplier, space.gradients(potential, chunk), chunk), 1, difference)
        if weighting is not None:
            return _squares(_apply(weighting, difference, chunk))
        measures, mean = (np.tile(chunk.of(row), space.mesh.dim) for row in (space.rule.measures, coefficient.mean))
        return flux_energies(partial(_apply, multiplier, chunk=chunk), difference, measures, mean)

    squares = _integrals(flux, density, len(indices))
    for exchange in weak.exchanges():
        drops = _drops(flux, exchange.rule, exchange.weights) - exchange.rows()
        _add_facet_values(squares, flux, exchange, _core.row_dots(drops, _times_squared_scaling(flux, drops)))
    return np.square(np.sqrt(squares) + oscillations(space, weak.forcing, resistivity))


def misfits(flux: EquilibratedFlux) -> Floats:
    """From T grad u. They are upper bounds, and include what the flux cannot balance of the loads."""
    weak = flux.weak
    solved = weak.solved
    if isinstance(weak, ReciprocalFlux):
        squares = _integrals(flux, _exponential_density(flux, weak), len(weak.indices))
        resistivity = _largest_resistivity(weak, flux.space.coefficient)
    else:
        lowest = _positive_lowest(flux.space.coefficient)
        squares = _polynomial_misfits(flux, lowest)
        resistivity = 1 / lowest
    for exchange in solved.exchanges:
        drops = _drops(flux, exchange.rule, exchange.weights)
        of_u = weak.scaling.times(exchange.rows(), weak.indices, solved.loaded_indices)
        own = _core.row_dots(drops, _times_squared_scaling(flux, drops)) + _squares(exchange.rows())
        _add_facet_values(squares, flux, exchange, (1 + _ROUNDING) * own - 2 * _core.row_dots(drops, of_u))
    norms: Floats = np.sqrt(squares.clip(0)) + oscillations(flux.space, weak.forcing, resistivity)
    return np.square(norms)


def _exponential_density(flux: EquilibratedFlux, weak: ReciprocalFlux) -> Density:
    """E[σ² / T] - 2 E[σ · grad u] + E[T |grad u|²], each of which the factored form gives exactly."""
    space = flux.space
    coefficient = space.coefficient
    reciprocal = weak.reciprocal(coefficient)
    own = weak.solved.indices.closure()
    of_flux = reciprocal.relative(ROOT, weak.indices, weak.indices, EXACT, np.sqrt(reciprocal.mean))
    of_gradient = coefficient.relative(ROOT, own, weak.solved.indices, EXACT, np.sqrt(coefficient.mean))
    u = weak.solved.without_level()

    def density(chunk: Chunk) -> Floats:
        values = flux.at(chunk)
        energies = _squares(_apply(of_flux, values, chunk)) + _squares(
            _apply(of_gradient, space.gradients(u, chunk), chunk)
        )
        return (1 + _ROUNDING) * energies - 2 * _core.row_dots(values, space.gradients(weak.start, chunk))

    return density


def _polynomial_misfits(flux: EquilibratedFlux, lowest: Floats) -> Floats:
    """For the difference δ and any z, δ² / T = 2 δ z - T z² + (δ - T z)² / T.

    With z near δ / T the last term is small, so little is lost by taking the lowest T in it.
    """
    space = flux.space
    weak = flux.weak
    multiplier = weak.multiplier(space.coefficient)
    outside = space.coefficient.outside_squares(weak.indices) if space.coefficient.laws else None

    def density(chunk: Chunk) -> Floats:
        gradient = space.gradients(weak.start, chunk)
        of_u = _apply(multiplier, gradient, chunk)
        difference = flux.at(chunk) - of_u
        least = np.tile(chunk.of(lowest), space.mesh.dim)
        measures = np.tile(chunk.of(space.rule.measures), space.mesh.dim)
        z, rest = pointwise_solve(
            partial(_apply, multiplier, chunk=chunk), difference, measures, _POINTWISE_SHARE * least
        )
        left = _squares(rest)
        if outside:
            left += outside.of(gradient + z, of_u + difference - rest, chunk.sites)
        return _core.row_dots(difference + rest, z) + left / least

    return _integrals(flux, density, len(weak.indices) + (outside.modes if outside else 0))


def _positive_lowest(coefficient: CoefficientValues) -> Floats:
    if coefficient.factored and coefficient.laws:
        raise NoBound("1 / T has no finite mean, or none within double precision")
    lowest = coefficient.lowest()
    if not lowest.min() > 0:
        raise NoBound(
            f"no positive lower limit of the coefficient is known at {coefficient.sites.describe(lowest.argmin())}. "
            "Use exp(field), a field that stays away from zero, or a Parametric of bounded parameters"
        )
    return lowest


def _largest_resistivity(weak: ReciprocalFlux, coefficient: CoefficientValues) -> Floats:
    """A limit of E[q² / T] / E[q²] for the loads' polynomials q. It is a trace, over the parameters that T shares."""
    reciprocal = weak.reciprocal(coefficient)
    columns = weak.forcing.columns.indices
    shared = [parameter for parameter in columns.degrees if parameter < len(coefficient.laws)]
    trace = np.ones(coefficient.sites.size)
    for parameter in shared:
        unit = columns.take(np.searchsorted(list(columns.degrees), [parameter]) + 1)
        ones = np.ones((len(trace), _core.padded(1))) * (np.arange(_core.padded(1)) == 0)
        trace += reciprocal.relative(MULTIPLY, unit, unit, EXACT).apply(ones)[:, 0]
    return np.asarray(reciprocal.mean * trace)


def _integrals(flux: EquilibratedFlux, density: Density, modes: int) -> Floats:
    space = flux.space
    at_sites = [density(chunk).reshape(space.mesh.dim, -1).sum(axis=0) for chunk in space.chunks(modes)]
    return space.rule.cell_sums(np.concatenate(at_sites) * space.rule.measures)


def _drops(flux: EquilibratedFlux, rule: FacetRule, weights: Floats) -> Floats:
    """The drops that would draw the flux's inflow, as a block."""
    inflows = flux.inflows(rule).reshape(weights.size, -1)
    return inflows * ratios(np.ones(weights.size), weights.ravel())[:, None]


def _add_facet_values(squares: Floats, flux: EquilibratedFlux, exchange: Exchange, densities: Floats) -> None:
    integrals = (densities.reshape(exchange.weights.shape) * exchange.weights).sum(axis=1)
    np.add.at(squares, flux.space.mesh.topology.position[exchange.rule.cells], integrals)


def _times_squared_scaling(flux: EquilibratedFlux, block: Floats) -> Floats:
    weak = flux.weak
    return weak.scaling.matrix(2, MULTIPLY, weak.indices, weak.indices, len(block))(block) if weak.scaling else block


def _apply(multiplier: _core.Multiplier, block: Floats, chunk: Chunk) -> Floats:
    return multiplier.apply_at(block, chunk.sites.start, len(chunk.sites))


def _squares(block: Floats) -> Floats:
    return _core.row_dots(block, block)
