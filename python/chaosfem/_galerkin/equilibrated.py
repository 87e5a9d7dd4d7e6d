"""A Raviart-Thomas flux that balances the loads in every cell and on every facet, made from a weak flux."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._fem.degrees import flux_degree
from .._fem.elements import Tests
from .._fem.raviart_thomas import raviart_thomas
from .._fem.space import Functions
from .._mesh.angles import sampled_angles
from .._mesh.quadrature import quadrature
from .._mesh.sites import CellRule, Chunk, FacetRule
from .._terms.term import Exchange
from .discretisation import Discretisation
from .weak_flux import WeakFlux

# More sweeps of the relaxation make a bound sharper. It is slow on a mesh with many simplices that have a sharp angle.
_SWEEPS = 2
_SWEEPS_ON_THIN_CELLS = 24
_SHARP_ANGLE = 10
_HARMLESS_THIN_SHARE = 0.1
_REPAIR_RTOL = 1e-3
"""What the repair of the weak balance leaves is balanced too, but by a poorer flux."""
_CHUNK_VALUES = 2**17
"""Fluxes at the sites are held in pieces of about so many numbers, which stay in the cache."""


class FluxSpace:
    """The Raviart-Thomas fluxes on a discretisation's mesh, with a rule that is strong enough for their squares."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        self.mesh = discretisation.mesh
        self.element = raviart_thomas(self.mesh.kind, discretisation.order)
        degree = flux_degree(self.mesh, discretisation.order)
        is_enough = discretisation.degree >= degree
        self.rule = discretisation.rule if is_enough else CellRule(self.mesh, quadrature(self.mesh.kind, degree))
        self.coefficient = discretisation.diffusion.coefficient_on(self.rule)
        self.basis = discretisation.space.basis(self.rule)
        self.tests = Tests(discretisation.space, self.rule)
        self.values = self.element.values(self.rule.reference.points).reshape(-1, self.element.size)
        self._equilibration: _core.Equilibration | None = None

    def chunks(self, modes: int) -> Iterator[Chunk]:
        return self.rule.chunks(_CHUNK_VALUES // (self.mesh.dim * _core.padded(modes)))

    def gradients(self, block: Floats, chunk: Chunk) -> Floats:
        """As a block with the rows (axis, site)."""
        return _core.evaluate_gradient(self.basis, chunk.batches.start, chunk.batches.stop, block)

    @cached_property
    def sweeps(self) -> int:
        if not self.mesh.kind.is_simplex:
            return _SWEEPS
        is_thin = sampled_angles(self.mesh, np.ones(len(self.mesh.cells))).min(axis=1) < _SHARP_ANGLE
        return _SWEEPS_ON_THIN_CELLS if is_thin.mean() > _HARMLESS_THIN_SHARE else _SWEEPS

    @cached_property
    def cell_tests(self) -> Tests:
        """The space's functions, cut apart at the facets."""
        count = len(self.mesh.cells) * self.element.node_count
        numbers = np.arange(count).reshape(len(self.mesh.cells), -1)
        return Tests(Functions(self.mesh, self.discretisation.space.shapes, numbers, np.zeros(count, bool)), self.rule)

    def moments(self, rule: FacetRule, weighted: Floats) -> Floats:
        """Of a flow (facets, points, modes) that includes the rule's measures, as (facets, moments, modes)."""
        _, values = rule.trace(self.discretisation.space.shapes)
        return np.asarray(values.transpose(0, 2, 1) @ weighted)

    def spread(self, rule: FacetRule, moments: Floats) -> Floats:
        """The polynomial flow that has these moments. It undoes `moments`."""
        _, values = rule.trace(self.discretisation.space.shapes)
        weighted = values * rule.reference_weights[:, None]
        return np.asarray(weighted @ np.linalg.solve(values.transpose(0, 2, 1) @ weighted, moments))

    def equilibration(self, exchanges: list[Exchange]) -> _core.Equilibration:
        """It depends only on the exchanges' weights, which all fluxes of a discretisation share."""
        if self._equilibration is None:
            self._equilibration = self._new_equilibration(exchanges)
        return self._equilibration

    def _new_equilibration(self, exchanges: list[Exchange]) -> _core.Equilibration:
        element = self.element
        topology = self.mesh.topology
        space = self.discretisation.space
        size = element.facet_nodes.shape[1]
        open_facets = [space.fixed_facets]
        resistances = [np.zeros((len(space.fixed_facets), size, size))]
        for exchange in exchanges:
            _, values = exchange.rule.trace(space.shapes)
            masses = self.moments(exchange.rule, values * exchange.weights[..., None])
            open_facets.append(exchange.rule.facets[exchange.is_open])
            resistances.append(np.linalg.inv(masses[exchange.is_open]).astype(np.float64))

        centres = CellRule(self.mesh, quadrature(self.mesh.kind, 1))
        conductivity = self.rule.cell_sums(self.rule.measures * self.coefficient.mean) / self.rule.cell_sums(
            self.rule.measures
        )
        ridges = self.mesh.cells if self.mesh.dim == 2 else topology.entities(self.mesh.kind.edges)[0]
        return _core.Equilibration(
            *(element.facet_nodes, element.uniform, element.hats, element.products, element.ridges),
            *(centres.core, conductivity, space.dofs, ridges[topology.order], self._sides()),
            np.concatenate(open_facets),
            np.concatenate(resistances),
        )

    def _sides(self) -> Ints:
        """Each facet's two sides, numbered in the core's order of the cells."""
        topology = self.mesh.topology
        uses = topology.facets.uses
        cells, local = np.divmod(uses[:, :2], len(self.mesh.kind.facets))
        sides = topology.position[cells] * len(self.mesh.kind.facets) + local
        sides[uses[:, 2] == 1, 1] = -1
        return np.asarray(sides)


@dataclass(frozen=True)
class EquilibratedFlux:
    """σ / s, on the indices of the weak flux."""

    space: FluxSpace
    weak: WeakFlux
    coefficients: Floats
    """A block with the rows (cell in the core's order, coefficient)."""

    def at(self, chunk: Chunk) -> Floats:
        """As a block with the rows (axis, site)."""
        space = self.space
        return _core.evaluate_flux(
            space.rule.core, chunk.batches.start, chunk.batches.stop, space.values, self.coefficients
        )

    def inflows(self, rule: FacetRule) -> Floats:
        """σ·n times the measure, from both sides of an interior facet, as (facets, points, modes)."""
        facets = self.space.mesh.topology.facets
        moments, nodes = self._side_moments(rule.facets, 0)
        inner = np.flatnonzero(facets.uses[rule.facets, 2] == 2)
        other_moments, other_nodes = self._side_moments(rule.facets[inner], 1)
        is_same_node = nodes[inner, :, None] == other_nodes[:, None]
        moments[inner] += is_same_node @ other_moments
        return self.space.spread(rule, moments)

    def _side_moments(self, facets: Ints, side: int) -> tuple[Floats, Ints]:
        element = self.space.element
        topology = self.space.mesh.topology
        cells, local = topology.facets.sides(facets, side)
        size = element.facet_nodes.shape[1]
        first_rows = topology.position[cells].astype(np.int64) * element.size + local * size
        nodes = np.take_along_axis(self.space.discretisation.space.of_cells(cells), element.facet_nodes[local], axis=1)
        return self.coefficients[first_rows[:, None] + np.arange(size)], nodes


def equilibrate(space: FluxSpace, weak: WeakFlux) -> EquilibratedFlux:
    element = space.element
    cells = len(space.mesh.cells)
    width = weak.layout.width
    require_memory(8 * cells * element.size * width, f"the balanced flux on {len(weak.indices):,} indices")
    repair = _repair(space, weak)
    coefficients = _projected(space, weak, repair)

    sources = weak.forcing.cell_load(space.cell_tests)[space.cell_tests.functions.dofs]
    positions = weak.indices.find(weak.forcing.columns.indices)
    source_rows = coefficients.reshape(cells, element.size, width)[:, element.sources]
    np.negative(source_rows, out=source_rows)
    source_rows[..., positions] += sources

    exchanges = weak.exchanges()
    facets, loads = _facet_loads(space, weak, exchanges, repair)
    space.equilibration(exchanges).apply(coefficients, facets, loads.reshape(-1, width), space.sweeps)
    source_rows[:] = 0
    source_rows[..., positions] = sources
    return EquilibratedFlux(space, weak, coefficients)


def _repair(space: FluxSpace, weak: WeakFlux) -> Floats:
    """The function whose flux for the mean coefficient restores the weak balance, on the stronger rule."""
    layout = weak.layout
    repair = layout.zeros()
    if layout.free:
        solver = weak.discretisation.spatial_solver(layout.modes)
        layout.free_rows(repair)[:] = solver.solve(layout.free_rows(weak.residual(space.tests)), _REPAIR_RTOL)
    return repair


def _projected(space: FluxSpace, weak: WeakFlux, repair: Floats) -> Floats:
    """The coefficients of the repaired weak flux, cell by cell."""
    rule = space.rule
    multiplier = weak.multiplier(space.coefficient)
    projection = space.element.projection(rule.reference)
    potential = weak.potential()
    coefficients = _core.empty(len(space.mesh.cells) * space.element.size, weak.layout.width)
    for chunk in space.chunks(len(weak.indices)):
        flux = multiplier.apply_at(space.gradients(potential, chunk), chunk.sites.start, len(chunk.sites))
        of_repair = space.gradients(repair, chunk)
        _core.add_scaled_rows(np.tile(chunk.of(space.coefficient.mean), space.mesh.dim), of_repair, flux)
        _core.project_flux(rule.core, chunk.batches.start, chunk.batches.stop, projection, flux, coefficients)
    return coefficients


def _facet_loads(space: FluxSpace, weak: WeakFlux, exchanges: list[Exchange], repair: Floats) -> tuple[Ints, Floats]:
    """The facets through which something enters, and the moments of that."""
    forcing = weak.forcing
    size = space.element.facet_nodes.shape[1]
    facets = [np.empty(0, int)]
    loads = [np.empty((0, size, weak.layout.width))]
    for rule, weighted in forcing.inflows():
        moments = space.moments(rule, weighted).reshape(-1, len(forcing.columns))
        facets.append(rule.facets)
        loads.append(forcing.columns.as_block(weak.indices, moments).reshape(len(rule.facets), size, -1))
    for exchange in exchanges:
        nodes, values = weak.discretisation.space.trace(exchange.rule)
        drops = exchange.drops - values @ repair[nodes]
        facets.append(exchange.rule.facets)
        loads.append(space.moments(exchange.rule, drops * exchange.weights[..., None]))
    return np.concatenate(facets), np.concatenate(loads)
