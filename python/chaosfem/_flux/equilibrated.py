"""A Raviart-Thomas flux that balances the loads in every cell and on every facet, made from a weak flux."""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.ranges import Ranges
from .._base.routes import Route, columns_to_rows, rows_to_columns
from .._base.types import Floats, Ints
from .._galerkin.mass import Reaction
from .._mesh.entity_rules import EntityRule
from .._mesh.quadrature_points import Chunk
from .flux_space import FluxSpace, summed_by_place
from .weak_flux import WeakFlux

_REPAIR_RTOL = 1e-3
"""What the repair of the weak balance leaves is balanced too, but by a poorer flux."""
_MODES_PER_THREAD = 8
"""The core equilibrates so many at once."""


@dataclass(frozen=True)
class EquilibratedFlux:
    """σ / s, on the indices of the weak flux."""

    space: FluxSpace
    weak: WeakFlux
    coefficients: Floats
    """A block with the rows (place in the rank's partition, coefficient)."""
    inflows: list[Floats]
    """For each mass, the moments of what it lets in."""

    def at(self, chunk: Chunk) -> Floats:
        """As a block with the rows (axis, point)."""
        space = self.space
        return _core.evaluate_flux(
            space.rule.core, chunk.batches.start, chunk.batches.stop, space.values, self.coefficients
        )

    def normal_flux(self, rule: EntityRule) -> Floats:
        """σ·n times the measure on some facets, from both sides of any that has two, as (facets, points, modes)."""
        return self.space.spread(rule, _facet_moments(self.space, self.coefficients, rule.numbers))


def equilibrate(space: FluxSpace, weak: WeakFlux) -> EquilibratedFlux:
    element = space.element
    cells = space.partition.count
    width = weak.layout.width
    require_memory(8 * cells * element.size * width, f"the balanced flux on {len(weak.indices):,} indices")
    repair = _repair(space, weak)
    coefficients = _projected(space, weak, repair)
    by_cell = coefficients.reshape(cells, element.size, width)

    reactions = weak.reactions()
    inflows = [_drawn_moments(space, reaction, repair) for reaction in reactions]
    on_facets = [(each, moments) for each, moments in zip(reactions, inflows, strict=True) if each.is_on_facets]
    in_cells = [(each, moments) for each, moments in zip(reactions, inflows, strict=True) if not each.is_on_facets]

    # The core takes the sources that the flux fails to balance.
    sources = weak.rhs.cell_load(space.cell_tests)[space.cell_tests.functions.dofs]
    positions = weak.indices.find(weak.rhs.columns.indices)
    source_rows = by_cell[:, element.sources]
    np.negative(source_rows, out=source_rows)
    source_rows[..., positions] += sources
    for reaction, moments in in_cells:
        source_rows[space.partition.local_numbers(reaction.rule.cells)] += moments
    facets, loads = _facet_loads(space, weak, on_facets)
    _balance(space, space.equilibration(reactions), coefficients, facets, loads.reshape(-1, width))

    source_rows[:] = 0
    source_rows[..., positions] = sources
    if on_facets:
        surplus = _facet_moments(space, coefficients, facets) - loads
        _share_out(on_facets, facets, surplus)
    if in_cells:
        _drain_cells(space, in_cells, by_cell)
    return EquilibratedFlux(space, weak, coefficients, inflows)


def _balance(
    space: FluxSpace, equilibration: _core.Equilibration, coefficients: Floats, facets: Ints, loads: Floats
) -> None:
    """It couples all cells, but no modes. So in each round, each rank takes a few modes on all cells."""
    comm = space.partition.comm
    if comm.is_serial:
        equilibration.apply(coefficients, facets, loads, space.sweeps)
        return
    rows = space.row_ranges
    load_rows = Ranges.of_counts(comm, comm.each(len(loads)))
    all_facets = comm.joined(facets)
    width = coefficients.shape[1]
    step = _MODES_PER_THREAD * min(comm.each(_core.thread_count())) * comm.size
    for first in range(0, width, step):
        columns = np.array_split(np.arange(first, min(first + step, width)), comm.size)
        strip = rows_to_columns(coefficients, rows, columns)
        equilibration.apply(strip, all_facets, rows_to_columns(loads, load_rows, columns), space.sweeps)
        columns_to_rows(np.split(strip, rows.bounds[1:-1]), comm, columns, coefficients)


def _drain_cells(space: FluxSpace, inflows: list[tuple[Reaction, Floats]], by_cell: Floats) -> None:
    """Give the masses in cells what has drained into those, evenly within each, and add their flows to the sources."""
    element = space.element
    totals = [moments.sum(axis=1) for _, moments in inflows]
    cells, drawn = summed_by_place([reaction.rule.numbers for reaction, _ in inflows], totals)
    surplus = -by_cell[space.partition.local_numbers(cells), : element.sources.stop].sum(axis=1) - drawn
    _share_out(inflows, cells, element.uniform_source[:, None] * surplus[:, None])
    for reaction, moments in inflows:
        by_cell[space.partition.local_numbers(reaction.rule.cells), element.sources] += moments


def _share_out(inflows: list[tuple[Reaction, Floats]], places: Ints, surplus: Floats) -> None:
    """Add the moments of a surplus on some places, rising, to the masses there, in proportion to their conductances."""
    rows = [np.searchsorted(places, reaction.rule.numbers) for reaction, _ in inflows]
    totals = np.zeros(len(places))
    for own, (reaction, _) in zip(rows, inflows, strict=True):
        totals[own] += reaction.conductances
    totals[totals == 0] = 1
    for own, (reaction, moments) in zip(rows, inflows, strict=True):
        moments += (reaction.conductances / totals[own])[:, None, None] * surplus[own]


def _facet_moments(space: FluxSpace, coefficients: Floats, facets: Ints) -> Floats:
    """Of σ·n on facets whose first side is the rank's own, summed over their sides, as (facets, moments, modes)."""
    element = space.element
    topology = space.mesh.topology
    size = element.facet_nodes.shape[1]

    def side(chosen: Ints, number: int) -> tuple[Ints, Ints]:
        """Its rows among those of all ranks, and its nodes."""
        cells, local = topology.facets.sides(chosen, number)
        rows = (topology.position[cells].astype(np.int64) * element.size + local * size)[:, None] + np.arange(size)
        nodes = space.discretisation.space.nodes.of_cells[cells]
        return rows, np.take_along_axis(nodes, element.facet_nodes[local], axis=1)

    ranges = space.row_ranges
    rows, nodes = side(facets, 0)
    moments = coefficients[rows - ranges.first]
    inner = np.flatnonzero(topology.facets.uses[facets, 2] == 2)
    other_rows, other_nodes = side(facets[inner], 1)
    keys = other_rows.ravel()
    route = Route(ranges.comm, ranges.holders(keys), keys, lambda wanted: wanted - ranges.first)
    of_others = route.fetch(coefficients).reshape(len(inner), size, coefficients.shape[1])
    moments[inner] += (nodes[inner, :, None] == other_nodes[:, None]) @ of_others
    return moments


def _repair(space: FluxSpace, weak: WeakFlux) -> Floats:
    """The function whose flux for the mean coefficient restores the weak balance, on the stronger rule."""
    layout = weak.layout
    repair = layout.zeros()
    if weak.discretisation.space.whole.free:
        solver = weak.discretisation.spatial_solver(layout.modes)
        layout.free_rows(repair)[:] = solver.solve(layout.free_rows(weak.residual(space.tests)), _REPAIR_RTOL)
    return repair


def _projected(space: FluxSpace, weak: WeakFlux, repair: Floats) -> Floats:
    """The coefficients of the repaired weak flux, cell by cell."""
    rule = space.rule
    multiplier = weak.multiplier(space.coefficient)
    projection = space.element.projection(rule.reference)
    potential = weak.potential()
    coefficients = _core.empty(space.partition.count * space.element.size, weak.layout.width)
    for chunk in space.chunks(len(weak.indices)):
        flux = multiplier.apply_at(space.gradients(potential, chunk), chunk.q_points.start, len(chunk.q_points))
        of_repair = space.gradients(repair, chunk)
        _core.add_scaled_rows(np.tile(chunk.of(space.coefficient.mean), space.mesh.dim), of_repair, flux)
        _core.project_flux(rule.core, chunk.batches.start, chunk.batches.stop, projection, flux, coefficients)
    return coefficients


def _facet_loads(space: FluxSpace, weak: WeakFlux, inflows: list[tuple[Reaction, Floats]]) -> tuple[Ints, Floats]:
    """The facets through which something enters, rising, and the moments of that."""
    columns = weak.rhs.columns
    shape = (space.element.facet_nodes.shape[1], weak.layout.width)
    facets = [np.empty(0, int), *(reaction.rule.numbers for reaction, _ in inflows)]
    loads = [np.empty((0, *shape)), *(moments for _, moments in inflows)]
    for load in weak.rhs.facet_loads:
        moments = space.moments(load.rule, load.weighted).reshape(-1, len(columns))
        facets.append(load.rule.facets)
        loads.append(columns.as_block(weak.indices, moments).reshape(-1, *shape))
    return summed_by_place(facets, loads)


def _drawn_moments(space: FluxSpace, reaction: Reaction, repair: Floats) -> Floats:
    nodes, values = space.discretisation.space.trace(reaction.rule)
    drops = reaction.drops - values @ repair[nodes]
    return space.moments(reaction.rule, drops * reaction.weights[..., None])
