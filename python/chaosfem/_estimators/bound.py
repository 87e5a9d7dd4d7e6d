"""A guaranteed upper bound on the energy error, from an equilibrated flux σ.

    ‖e‖² ≤ Σ_K (m_K + osc_K)² + ‖w‖²

The *misfit* of a cell K is the error in the constitutive relation, with a like term for each mass term in or on it:

    m_K² = E ∫_K |σ - T grad u|² / T + E ∫ (inflow - c (ambient - u))² / c.

The *data oscillation* stands for the part of the loads beyond the element's degree, which σ cannot balance. That part
has no mean on a cell or a facet. So the inequalities of Poincaré and of traces on a convex cell of diameter h_K give

    osc_K = max_K E[1 / T]^½ (h_K / π ‖f + div σ‖_K + Σ_facets C_F ‖g - σ · n‖_F).

The function w extends what u misses of its Dirichlet values (dirichlet_defect.py). The integrands are in densities.py.
Misfits are returned as squares, for all cells in the core's order.

Sources: W. Prager and J. L. Synge, Approximations in elasticity based on the concept of function space, 1947.
L. E. Payne and H. F. Weinberger, An optimal Poincaré inequality for convex domains, 1960.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.checks import point_text
from .._base.types import Floats
from .._chaos.gram_factors import EXACT, MULTIPLY
from .._chaos.indices import IndexSet
from .._fields.coefficient import CoefficientValues
from .._fields.flux_matrix import mean_resistivity, reciprocal
from .._flux.equilibrated import EquilibratedFlux, FluxSpace
from .._flux.weak_flux import WeakFlux
from .._galerkin.loads import CellLoad
from .._galerkin.mass import Reaction
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._mesh.quadrature import tabulate
from .._mesh.quadrature_points import Chunk
from .densities import CANCELLATION_MARGIN, NoBound, energy_density, misfit_density, positive_lowest, ratios
from .dirichlet_defect import extension_energy
from .jumps import Jumps

QUADRATURE_MARGIN = 1.001
"""Where the flux is exact, the misfit is the error itself, and quadrature alone would decide which is larger."""

_WIDER_FOR_POLYNOMIALS = 2
"""The misfit for a polynomial T holds about so many modes for each mode of the flux."""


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

    def times(self, dual: Bound, dual_norm: float) -> float:
        """A bound on the error in the mean of a quantity. `dual_norm` is the norm of its dual solution."""
        return (self.misfit + self.extension) * dual.misfit + self.projection * dual_norm


def bound_of(flux: EquilibratedFlux) -> Bound:
    """For the solution that the flux was made from."""
    solved = flux.weak.solved
    if solved.rhs.jump is not None:
        raise NoBound(f"the boundary values jump at {point_text(solved.rhs.jump)}, which takes infinite energy")
    # What the columns lack of exponential data is a small share of what u lacks of it.
    margin = 1 + math.sqrt(solved.rhs.columns.lacking)
    squares = _misfits(flux)
    extension_square = extension_energy(solved)
    if jumps := Jumps.of(solved.discretisation):
        squares = jumps.widened(squares, solved)
        extension_square *= jumps.contrasts.max()
    misfit = margin * QUADRATURE_MARGIN * math.sqrt(squares.sum())
    extension = margin * math.sqrt(extension_square)
    return Bound(misfit, extension, solved.expansion_error * solved.flow_norm)


def spatial_misfits(flux: EquilibratedFlux, *, guaranteed: bool = False) -> Floats:
    """The squared distance of σ from its weak flux, which is the spatial part."""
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
    norms = _data_oscillations(space, weak.solved, mean_resistivity(space.coefficient), guaranteed=guaranteed)
    return space.partition.comm.joined(np.square(np.sqrt(squares) + norms))


def _misfits(flux: EquilibratedFlux) -> Floats:
    """Upper bounds of the squared distance of σ from T grad u, with the data oscillation."""
    weak = flux.weak
    squares = _cell_misfits(flux)
    for reaction, moments in zip(weak.solved.reactions, flux.inflows, strict=True):
        _add_reaction(squares, flux, reaction, _reaction_misfits(weak, reaction, _flows(flux, reaction, moments)))
    norms: Floats = np.sqrt(squares.clip(0))
    if weak.rhs.loads or weak.solved.oscillations:
        resistivity = _largest_resistivity(weak, flux.space.coefficient)
        norms += _data_oscillations(flux.space, weak.solved, resistivity, guaranteed=True)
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

    widening = 1 if all(are_exact) else _WIDER_FOR_POLYNOMIALS
    return _integrals(flux, density, widening * len(weak.indices))


def _reaction_energies(weak: WeakFlux, reaction: Reaction, flows: Floats) -> Floats:
    if reaction.random:
        energy = energy_density(weak, reaction.random, _q_point_weights(reaction))
        return energy(flows, range(reaction.random.q_points.size))
    if not weak.scaling:
        return _core.row_dots(flows, flows)
    times_s_squared = weak.scaling.matrix(2, MULTIPLY, weak.indices, weak.indices, len(flows))
    return _core.row_dots(flows, times_s_squared(flows))


def _reaction_misfits(weak: WeakFlux, reaction: Reaction, flows: Floats) -> Floats:
    drops = reaction.rows()
    scaled = weak.scaling.times(drops, weak.indices, reaction.indices)
    if reaction.random:
        misfit = misfit_density(weak, reaction.random, _q_point_weights(reaction), reaction.indices)
        return misfit(flows, scaled, drops, range(reaction.random.q_points.size))
    energies = _reaction_energies(weak, reaction, flows) + _core.row_dots(drops, drops)
    return (1 + CANCELLATION_MARGIN) * energies - 2 * _core.row_dots(flows, scaled)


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
    """The trace of E[p_α p_β / T] on the columns, over the parameters that T shares with the data."""
    shared, _ = columns.split(len(resistivity.laws))
    distinct = IndexSet(_core.distinct_indices(shared.codes)[0], columns.terms)
    ones = np.zeros((resistivity.q_points.size, _core.padded(1)))
    ones[:, 0] = 1
    trace = np.zeros(len(ones))
    for position in range(len(distinct)):
        index = distinct.take([position])
        trace += resistivity.relative(MULTIPLY, index, index, EXACT).apply(ones)[:, 0]
    return np.asarray(resistivity.mean * trace)


def _integrals(flux: EquilibratedFlux, density: Callable[[Chunk], Floats], modes: int) -> Floats:
    """The integral over each cell, of a density that gives a value for each row (axis, point)."""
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


def _data_oscillations(space: FluxSpace, solved: Solved, resistivity: Floats, *, guaranteed: bool) -> Floats:
    """The data oscillation of each cell of the partition. `resistivity` is a limit of E[1 / T] at the points.

    The guarantee is far too large for a well in a coarse cell, so an estimate does without it there.
    """
    mesh = space.mesh
    partition = space.partition
    norms = mesh.diameters(partition.cells) / np.pi * np.sqrt(_source_squares(space, solved.rhs))
    for load in solved.rhs.facet_loads:
        rule = load.rule
        unbalanced = load.weighted - space.spread(rule, space.moments(rule, load.weighted))
        squares = (np.square(unbalanced).sum(axis=2) / rule.measures).sum(axis=1)
        np.add.at(norms, partition.local_numbers(rule.cells), np.sqrt(rule.poincare_constants() * squares))
    for cells, largest, likely, _ in solved.oscillations:
        is_own = partition.holds(cells)
        np.add.at(norms, partition.local_numbers(cells[is_own]), (largest if guaranteed else likely)[is_own])
    directions = space.discretisation.problem.stiffness.directions
    if directions:
        along_axes = directions.ratios(space.rule.q_points)
        weakest = np.where(along_axes > 0, along_axes, np.inf).min(axis=1)
        resistivity = resistivity / weakest
    return np.asarray(norms * np.sqrt(space.rule.by_cell(resistivity).max(axis=1)))


def _source_squares(space: FluxSpace, rhs: RightHandSide) -> Floats:
    """∫ (f + div σ)² over each cell, summed over the modes."""
    rule = space.rule
    values, _ = tabulate(space.discretisation.space.shapes, rule.reference)
    weighted = values * rule.reference.weights[:, None]
    projection = weighted @ np.linalg.solve(values.T @ weighted, values.T)
    remainder = np.eye(len(values)) - projection
    measures = rule.by_cell(rule.measures)
    # Two loads may share a column, so it is their norms that add up.
    norms = np.zeros(len(measures))
    for load in rhs.loads:
        if not isinstance(load, CellLoad):
            continue
        squares = np.zeros(len(measures))
        for _column, density in load.densities(rule.q_points):
            unbalanced = np.einsum("pq,cq->cp", remainder, rule.by_cell(density) * measures)
            squares += (np.square(unbalanced) / measures).sum(axis=1)
        norms += np.sqrt(squares)
    return np.square(norms)
