"""The distance of an equilibrated flux σ from the flux of u, in the energy E ∫ |flux|² / T, cell by cell.

All results are squares, with the cells of all ranks in the core's order.
"""

from collections.abc import Callable

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.gram_factors import EXACT, MULTIPLY
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues
from .._fields.flux_matrix import mean_resistivity, reciprocal
from .._flux.equilibrated import EquilibratedFlux
from .._flux.weak_flux import WeakFlux
from .._galerkin.mass import Reaction
from .._mesh.quadrature_points import Chunk
from .densities import ROUNDING, energy_density, misfit_density, positive_lowest
from .oscillation import oscillations
from .pointwise import ratios

_WIDER_FOR_POLYNOMIALS = 2
"""Their misfit holds about so many modes for each of the flux."""


def spatial_misfits(flux: EquilibratedFlux, *, guaranteed: bool = False) -> Floats:
    """From the weak flux that σ was made of. That is the spatial part. `guaranteed` is as in `oscillations`."""
    space = flux.space
    weak = flux.weak
    multiplier = weak.multiplier(space.coefficient)
    potential = weak.potential()
    energy = energy_density(weak, space.coefficient, space.rule.measures)

    def density(chunk: Chunk) -> Floats:
        difference = flux.at(chunk)
        of_weak = multiplier.apply_at(space.gradients(potential, chunk), chunk.q_points.start, len(chunk.q_points))
        _core.combine(-1, of_weak, 1, difference)
        return energy(difference, chunk.q_points)

    squares = _integrals(flux, density, len(weak.indices))
    for reaction, moments in zip(weak.reactions(), flux.inflows, strict=True):
        difference = _flows(flux, reaction, moments) - reaction.rows()
        _add_reaction(squares, flux, reaction, _reaction_energies(weak, reaction, difference))
    if not weak.rhs.loads and not weak.solved.oscillations:
        return space.partition.comm.joined(squares)
    norms = oscillations(space, weak.solved, mean_resistivity(space.coefficient), guaranteed=guaranteed)
    return space.partition.comm.joined(np.square(np.sqrt(squares) + norms))


def misfits(flux: EquilibratedFlux) -> Floats:
    """From T grad u. They are upper bounds, and include what the flux cannot balance of the loads."""
    weak = flux.weak
    squares = _cell_misfits(flux)
    for reaction, moments in zip(weak.solved.reactions, flux.inflows, strict=True):
        _add_reaction(squares, flux, reaction, _reaction_misfits(weak, reaction, _flows(flux, reaction, moments)))
    norms: Floats = np.sqrt(squares.clip(0))
    if weak.rhs.loads or weak.solved.oscillations:
        resistivity = _largest_resistivity(weak, flux.space.coefficient)
        norms += oscillations(flux.space, weak.solved, resistivity, guaranteed=True)
    return flux.space.partition.comm.joined(np.square(norms))


def _cell_misfits(flux: EquilibratedFlux) -> Floats:
    space = flux.space
    weak = flux.weak
    misfit = misfit_density(weak, space.coefficient, space.rule.measures, weak.solved.indices)
    are_exact = [weak.is_exact_on(part) for part in space.coefficient.parts]
    u = weak.solved.without_reference() if any(are_exact) else None

    def density(chunk: Chunk) -> Floats:
        gradient = None if u is None else space.gradients(u, chunk)
        return misfit(flux.at(chunk), space.gradients(weak.start, chunk), gradient, chunk.q_points)

    return _integrals(flux, density, len(weak.indices) * (1 if all(are_exact) else _WIDER_FOR_POLYNOMIALS))


def _reaction_energies(weak: WeakFlux, reaction: Reaction, flows: Floats) -> Floats:
    if reaction.random:
        energy = energy_density(weak, reaction.random, _q_point_weights(reaction))
        return energy(flows, range(reaction.random.q_points.size))
    if not weak.scaling:
        return _core.row_dots(flows, flows)
    return _core.row_dots(flows, weak.scaling.matrix(2, MULTIPLY, weak.indices, weak.indices, len(flows))(flows))


def _reaction_misfits(weak: WeakFlux, reaction: Reaction, flows: Floats) -> Floats:
    drops = reaction.rows()
    scaled = weak.scaling.times(drops, weak.indices, reaction.indices)
    if reaction.random:
        misfit = misfit_density(weak, reaction.random, _q_point_weights(reaction), reaction.indices)
        return misfit(flows, scaled, drops, range(reaction.random.q_points.size))
    energies = _reaction_energies(weak, reaction, flows) + _core.row_dots(drops, drops)
    return (1 + ROUNDING) * energies - 2 * _core.row_dots(flows, scaled)


def _q_point_weights(reaction: Reaction) -> Floats:
    assert reaction.random is not None
    return np.pad(reaction.weights.ravel(), (0, reaction.random.q_points.size - reaction.weights.size))


def _largest_resistivity(weak: WeakFlux, coefficient: CoefficientValues) -> Floats:
    """A limit of E[q² / T] / E[q²] for the loads' polynomials q."""
    total = np.zeros(coefficient.q_points.size)
    for part in coefficient.parts:
        if weak.is_exact_on(part):
            total += part.over(_trace(reciprocal(part, weak.scaling), weak.rhs.columns.indices))
        else:
            total += part.over(1 / positive_lowest(part))
    return total


def _trace(resistivity: CoefficientValues, columns: IndexSet) -> Floats:
    """Of its matrix on the columns, over the parameters that T shares with the data."""
    shared, _ = columns.split(len(resistivity.laws))
    distinct = IndexSet(_core.distinct_indices(shared.codes)[0], columns.terms)
    ones = np.ones((resistivity.q_points.size, _core.padded(1))) * (np.arange(_core.padded(1)) == 0)
    trace = np.zeros(len(ones))
    for position in range(len(distinct)):
        index = distinct.take([position])
        trace += resistivity.relative(MULTIPLY, index, index, EXACT).apply(ones)[:, 0]
    return np.asarray(resistivity.mean * trace)


def _integrals(flux: EquilibratedFlux, density: Callable[[Chunk], Floats], modes: int) -> Floats:
    """The density gives a value for each row (axis, point)."""
    space = flux.space
    at_q_points = [density(chunk).reshape(space.mesh.dim, -1).sum(axis=0) for chunk in space.chunks(modes)]
    return space.rule.cell_sums(np.concatenate(at_q_points) * space.rule.measures)


def _flows(flux: EquilibratedFlux, reaction: Reaction, moments: Floats) -> Floats:
    """An inflow with these moments over the weights, as a block."""
    weights = reaction.weights.ravel()
    inflows = flux.space.spread(reaction.rule, moments)
    return inflows.reshape(len(weights), inflows.shape[2]) * ratios(np.ones(len(weights)), weights)[:, None]


def _add_reaction(squares: Floats, flux: EquilibratedFlux, reaction: Reaction, densities: Floats) -> None:
    integrals = (densities.reshape(reaction.weights.shape) * reaction.weights).sum(axis=1)
    np.add.at(squares, flux.space.partition.local_numbers(reaction.rule.cells), integrals)
