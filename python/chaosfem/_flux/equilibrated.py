"""The equilibrated flux: a Raviart-Thomas flux that balances the loads in every cell and on every facet.

With Π the projection on the polynomials of the element's degree, each mode of σ obeys

    -div σ = Π (f + inflow)    in a cell,
     σ · n = Π (g + inflow)    on a facet that is not Dirichlet, summed over its sides.

The inflows stand for c (ambient - u) of the mass terms, and are unknowns too. `equilibrate` makes σ from a weak flux:

1. A solve with K_0 repairs the weak balance, which a bound needs on a stronger rule than the solver's.
2. The flux is projected on the Raviart-Thomas space, cell by cell.
3. The core (cpp/flux/) removes the imbalance on each patch around a vertex. It drains the rest along a tree to the
   Dirichlet facets and the mass terms, and lowers the energy of these corrections by Gauss-Seidel sweeps.
4. What has drained into a place is shared among the mass terms there.

Each step is the same linear map for all modes. What passes through a link is given, as a load is. So step 1 balances
each part of the mesh exactly, and a part that only links hold drains to a cell of its own.

Source: D. Braess and J. Schöberl, Equilibrated residual error estimator for edge elements, 2008.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.ranges import Ranges
from .._base.routes import Route, columns_to_rows, rows_to_columns
from .._base.types import Floats, Ints
from .._fem.degrees import flux_degree
from .._fem.elements import Elements, TestFunctions
from .._fem.matrices import to_scipy
from .._fem.raviart_thomas import RaviartThomas, raviart_thomas
from .._fem.space import FunctionSpace
from .._galerkin.discretisation import Discretisation
from .._galerkin.mass import Reaction
from .._galerkin.stiffness import StiffnessForm
from .._mesh.cell_types import lagrange
from .._mesh.entity_rules import EntityRule
from .._mesh.geometry import sampled_angles
from .._mesh.link_rules import ContactRule, LinkRule
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule, Chunk, QuadraturePoints
from .weak_flux import WeakFlux

# More sweeps of the relaxation make a bound sharper. It is slow on a mesh with many simplices that have a sharp angle.
_SWEEPS = 2
_SWEEPS_ON_THIN_CELLS = 24
_SHARP_ANGLE = 10
_HARMLESS_THIN_SHARE = 0.1
_CHUNK_VALUES = 2**17
"""Fluxes at the points are held in pieces of about so many numbers, which stay in the cache."""

_REPAIR_RTOL = 1e-3
"""What the repair of the weak balance leaves is balanced too, but by a poorer flux."""
_FAINTEST_LEAKANCE = 1e-280
_MODES_PER_THREAD = 8
"""The core equilibrates so many at once."""


class FluxElements:
    """The Raviart-Thomas fluxes on the mesh of some elements.

    A bound needs a rule that is strong enough for their squares. Other fluxes keep the solver's rule, on which the
    solution balances its loads, even if T jumps within cells.
    """

    def __init__(self, elements: Elements, *, for_bound: bool = False) -> None:
        self.mesh = elements.mesh
        self.functions = elements.space
        self.element = raviart_thomas(self.mesh.kind, elements.space.order)
        degree = max(elements.degree, flux_degree(self.mesh, elements.space.order) if for_bound else 0)
        self.rule = elements.rule_of(degree)
        self.projection = self.element.projection(self.rule.reference, degree)
        self.partition = self.rule.partition

    @cached_property
    def sweeps(self) -> int:
        """How many Gauss-Seidel sweeps follow the equilibration."""
        if self.rule.framing:
            return _SWEEPS_ON_THIN_CELLS
        if not self.mesh.kind.is_simplex:
            return _SWEEPS
        is_thin = sampled_angles(self.mesh, np.ones(len(self.mesh.cells))).min(axis=1) < _SHARP_ANGLE
        return _SWEEPS_ON_THIN_CELLS if is_thin.mean() > _HARMLESS_THIN_SHARE else _SWEEPS

    @cached_property
    def cell_tests(self) -> TestFunctions:
        """The space's functions, cut apart at the facets."""
        count = len(self.mesh.cells) * self.element.node_count
        numbers = np.arange(count).reshape(len(self.mesh.cells), -1)
        shapes = self.functions.shapes
        functions = FunctionSpace(self.mesh, shapes, numbers, np.zeros(count, bool), self.partition.comm)
        return TestFunctions(functions, self.rule)

    def moments(self, rule: EntityRule, weighted: Floats) -> Floats:
        """Of a flow (places, points, modes) that includes the rule's measures, as (places, moments, modes)."""
        _, values = rule.trace(self.functions.shapes)
        return np.asarray(values.transpose(0, 2, 1) @ weighted)

    def spread(self, rule: EntityRule, moments: Floats) -> Floats:
        """The polynomial flow that has these moments. It undoes `moments`."""
        _, values = rule.trace(self.functions.shapes)
        weighted = values * rule.reference_weights[:, None]
        return np.asarray(weighted @ np.linalg.solve(values.transpose(0, 2, 1) @ weighted, moments))

    def last_resorts(self) -> Floats:
        """For each cell a leakance, which lets a part of the mesh without an outlet drain to one cell."""
        leakances = np.zeros(self.partition.count)
        if self.functions.links:
            _, cells = np.unique(self.mesh.topology.cell_parts, return_index=True)
            leakances[self.partition.local_numbers(cells)] = _FAINTEST_LEAKANCE
        return leakances

    def link_loads(self, rule: LinkRule, weighted: Floats, sources: Floats) -> list[tuple[Ints, Floats]]:
        """For a flow (links, points, modes) that includes the rule's measures, and enters where the trace is positive.

        A screen's is added to the `sources` (cells, nodes, modes). A contact's is returned, as facets with moments.
        """
        if isinstance(rule, ContactRule):
            beyond = rule.trace_beyond(self.functions.shapes)[1].transpose(0, 2, 1)
            return [(rule.facets, self.moments(rule, weighted)), (rule.beyond.facets, -beyond @ weighted)]
        size = self.element.node_count
        position = self.mesh.topology.position.astype(np.int64)
        rows, values = rule.numbered_trace(
            self.functions.shapes, lambda own: position[own, None] * size + np.arange(size)
        )
        np.add.at(sources, np.divmod(rows, size), values.transpose(0, 2, 1) @ weighted)
        return []

    def core_mesh(self, centres: list[CellRule], conductivity: Floats, open_facets: Ints) -> _core.FluxMesh:
        """Each of the `centres` has one point in every cell, and gives one term of the cells' energies.

        A flow can leave through the Dirichlet facets, and then through the `open_facets`.
        """
        element = self.element
        topology = self.mesh.topology
        ridges = self.mesh.cells if self.mesh.dim == 2 else topology.entities(self.mesh.kind.edges)[0]
        outlets = np.concatenate([self.functions.fixed_facets, open_facets])
        element_tables = (element.facet_nodes, element.uniform, element.hats, element.products, element.ridges)
        mesh_tables = (self.functions.whole.dofs, ridges[topology.order], facet_sides(self.mesh), outlets)
        return _core.FluxMesh(*element_tables, [rule.core for rule in centres], conductivity, *mesh_tables)


class FluxSpace(FluxElements):
    """Those of a discretisation, for blocks of chaos modes."""

    def __init__(self, discretisation: Discretisation, *, for_bound: bool = False) -> None:
        super().__init__(discretisation.elements, for_bound=for_bound)
        self.discretisation = discretisation
        self.coefficient = discretisation.stiffness.coefficient_on(self.rule)
        self.basis = discretisation.space.basis(self.rule)
        self.tests = TestFunctions(discretisation.space, self.rule)
        self.values = self.element.values(self.rule.reference.points).reshape(-1, self.element.size)
        self._equilibration: _core.Equilibration | None = None

    @property
    def row_ranges(self) -> Ranges:
        """Which rank holds which rows of a flux's coefficients."""
        return Ranges(self.partition.comm, self.partition.ranges.bounds * self.element.size)

    def chunks(self, modes: int) -> Iterator[Chunk]:
        return self.rule.chunks(_CHUNK_VALUES // (self.mesh.dim * _core.padded(modes)))

    def gradients(self, block: Floats, chunk: Chunk) -> Floats:
        """As a block with the rows (axis, point)."""
        return _core.evaluate_gradient(self.basis, chunk.batches.start, chunk.batches.stop, block)

    def equilibration(self, reactions: list[Reaction]) -> _core.Equilibration:
        """The core's solver. It depends only on the mass terms' weights, which all fluxes here share.

        Every rank has that of the whole mesh.
        """
        if self._equilibration is None:
            self._equilibration = self._new_equilibration(reactions)
        return self._equilibration

    def _new_equilibration(self, reactions: list[Reaction]) -> _core.Equilibration:
        element = self.element
        space = self.discretisation.space
        comm = space.comm
        size = element.facet_nodes.shape[1]
        leakances = self.last_resorts()
        facets = [np.empty(0, int)]
        matrices = [np.empty((0, size, size))]
        for reaction in reactions:
            rule = reaction.rule
            if reaction.is_link:
                continue
            if reaction.is_on_facets:
                _, values = rule.trace(space.shapes)
                facets.append(rule.numbers[reaction.is_open])
                matrices.append(self.moments(rule, values * reaction.weights[..., None])[reaction.is_open])
            else:
                leakances[self.partition.local_numbers(rule.cells)] += reaction.conductances
        open_facets, masses = summed_by_place(facets, matrices)
        resistances = np.linalg.inv(masses).astype(np.float64)

        centres, conductivity = self._cell_materials()
        mesh = self.core_mesh([centres], conductivity, comm.joined(open_facets))
        of_dirichlet = np.zeros((len(space.fixed_facets), size, size))
        outlet_resistances = np.concatenate([of_dirichlet, comm.joined(resistances)])
        return _core.Equilibration(mesh, outlet_resistances, comm.joined(leakances))

    def _cell_materials(self) -> tuple[CellRule, Floats]:
        """A rule with one point in each cell, and a conductivity for each. With its frames, they stand for t_0."""
        rule = self.rule
        centre = quadrature(self.mesh.kind, 1)
        if rule.framing:
            framing = _CentralFrames(self.discretisation.stiffness)
            return CellRule(self.mesh, centre, framing=framing), np.ones(len(self.mesh.cells))
        means = rule.cell_sums(rule.measures * self.coefficient.mean) / rule.cell_sums(rule.measures)
        return CellRule(self.mesh, centre), self.partition.comm.joined(means)


@dataclass(frozen=True)
class _CentralFrames:
    stiffness: StiffnessForm
    copies = 1
    is_constant = False

    def frames(self, q_points: QuadraturePoints) -> Floats:
        return self.stiffness.central_frames(q_points.cells)


def functions_at(mesh: Mesh, element: RaviartThomas, cells: Ints, reference: Floats) -> Floats:
    """The function of each coefficient at points in cells, by Piola's transform, as (points, dim, coefficients)."""
    distinct, which = np.unique(reference, axis=0, return_inverse=True)
    which = which.ravel()  # NumPy 2.0.0 gives a column
    corners = mesh.points[mesh.cells[cells]]
    gradients = lagrange(mesh.kind, 1).gradients(distinct)[which]
    jacobians = (corners - corners[:, :1]).transpose(0, 2, 1) @ gradients
    functions: Floats = jacobians @ element.values(distinct)[which]
    functions /= np.abs(np.linalg.det(jacobians))[:, None, None]
    return functions


def facet_sides(mesh: Mesh) -> Ints:
    """Each facet's two sides, numbered in the core's order of the cells. An exterior one has -1 as its second."""
    topology = mesh.topology
    uses = topology.facets.uses
    cells, local = np.divmod(uses[:, :2], len(mesh.kind.facets))
    sides = topology.position[cells] * len(mesh.kind.facets) + local
    sides[uses[:, 2] == 1, 1] = -1
    return np.asarray(sides)


def summed_by_place(places: list[Ints], values: list[Floats]) -> tuple[Ints, Floats]:
    """Several terms may hold in one place. Returns the distinct places, sorted, and the sum of the rows of each."""
    distinct, positions = np.unique(np.concatenate(places), return_inverse=True)
    sums = np.zeros((len(distinct), *values[0].shape[1:]))
    np.add.at(sums, positions, np.concatenate(values))
    return distinct, sums


@dataclass(frozen=True)
class EquilibratedFlux:
    """σ / s, on the indices of the weak flux."""

    space: FluxSpace
    weak: WeakFlux
    coefficients: Floats
    """A block with the rows (place in the rank's partition, coefficient)."""
    inflows: list[Floats]
    """For each mass term, the moments of what it lets in."""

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
    flows = [_repaired_flow(space, reaction, repair) for reaction in reactions]
    inflows = [space.moments(reaction.rule, flow) for reaction, flow in zip(reactions, flows, strict=True)]
    exchanges = [(each, moments) for each, moments in zip(reactions, inflows, strict=True) if not each.is_link]
    on_facets = [(each, moments) for each, moments in exchanges if each.is_on_facets]
    in_cells = [(each, moments) for each, moments in exchanges if not each.is_on_facets]
    links = [(each.rule, flow) for each, flow in zip(reactions, flows, strict=True) if isinstance(each.rule, LinkRule)]

    # The core takes the sources that the flux fails to balance.
    sources = weak.rhs.cell_load(space.cell_tests)[space.cell_tests.functions.dofs]
    positions = weak.indices.find(weak.rhs.columns.indices)
    source_rows = by_cell[:, element.sources]
    np.negative(source_rows, out=source_rows)
    source_rows[..., positions] += sources
    for reaction, moments in in_cells:
        source_rows[space.partition.local_numbers(reaction.rule.cells)] += moments
    entering = [(reaction.rule.numbers, moments) for reaction, moments in on_facets]
    entering += [load for link in links for load in space.link_loads(*link, source_rows)]
    facets, loads = _facet_loads(space, weak, entering)
    _balance(space, space.equilibration(reactions), coefficients, facets, loads.reshape(-1, width))

    source_rows[:] = 0
    source_rows[..., positions] = sources
    for link in links:
        space.link_loads(*link, source_rows)
    # The mass terms take what the core has let out through their places.
    if on_facets:
        surplus = _facet_moments(space, coefficients, facets) - loads
        _share_out(on_facets, facets, surplus)
    if in_cells:
        _drain_cells(space, in_cells, by_cell)
    return EquilibratedFlux(space, weak, coefficients, inflows)


def _balance(
    space: FluxSpace, equilibration: _core.Equilibration, coefficients: Floats, facets: Ints, loads: Floats
) -> None:
    """Equilibration couples all cells, but no modes. So in each round, each rank takes a few modes on all cells."""
    comm = space.partition.comm
    if comm.is_serial:
        equilibration.apply(coefficients, facets, loads, space.sweeps)
        return
    rows = space.row_ranges
    load_rows = Ranges.of_counts(comm, comm.each(len(loads)))
    all_facets = comm.joined(facets)
    width = coefficients.shape[1]
    threads = min(comm.each(_core.thread_count()))
    step = _MODES_PER_THREAD * threads * comm.size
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
    outflows = -by_cell[space.partition.local_numbers(cells), : element.sources.stop].sum(axis=1)
    surplus = outflows - drawn
    _share_out(inflows, cells, element.uniform_source[:, None] * surplus[:, None])
    for reaction, moments in inflows:
        by_cell[space.partition.local_numbers(reaction.rule.cells), element.sources] += moments


def _share_out(inflows: list[tuple[Reaction, Floats]], places: Ints, surplus: Floats) -> None:
    """Add the moments of a surplus to the mass terms, in proportion to their conductances. `places` are sorted."""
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
    is_same_node = nodes[inner, :, None] == other_nodes[:, None]
    moments[inner] += is_same_node @ of_others
    return moments


def _repair(space: FluxSpace, weak: WeakFlux) -> Floats:
    """The function whose flux for the mean coefficient restores the weak balance, on the space's rule."""
    layout = weak.layout
    repair = layout.zeros()
    if weak.discretisation.space.whole.free:
        solver = weak.discretisation.spatial_solver(layout.modes)
        residual = weak.residual(space.tests)
        layout.free_rows(repair)[:] = solver.solve(layout.free_rows(residual).copy(), _REPAIR_RTOL)
        if weak.discretisation.links:
            _level_floating_parts(weak.discretisation, residual, repair)
    return repair


def _level_floating_parts(discretisation: Discretisation, residual: Floats, repair: Floats) -> None:
    """Add a constant to the repair on each part without a fixed node, so that its residual sums to zero."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    space = discretisation.space
    parts = np.empty(space.size, int)
    parts[space.dofs] = space.mesh.topology.cell_parts[space.partition.cells, None]
    nodes = np.flatnonzero(~np.isin(parts, parts[space.free :]))
    if not len(nodes):
        return
    _, numbers = np.unique(parts[nodes], return_inverse=True)
    sums = csr_array((np.ones(len(nodes)), (numbers, nodes)), (numbers.max() + 1, space.size))
    # The stiffness has no part in such a sum.
    images = sums @ to_scipy(space.pattern, discretisation.mean_values(discretisation.masses))
    repair[nodes] += splu((images @ sums.T).tocsc()).solve(sums @ residual - images @ repair)[numbers]


def _projected(space: FluxSpace, weak: WeakFlux, repair: Floats) -> Floats:
    """The coefficients of the repaired weak flux, cell by cell."""
    rule = space.rule
    multiplier = weak.multiplier(space.coefficient)
    potential = weak.potential()
    coefficients = _core.empty(space.partition.count * space.element.size, weak.layout.width)
    for chunk in space.chunks(len(weak.indices)):
        flux = multiplier.apply_at(space.gradients(potential, chunk), chunk.q_points.start, len(chunk.q_points))
        of_repair = space.gradients(repair, chunk)
        _core.add_scaled_rows(np.tile(chunk.of(space.coefficient.mean), space.mesh.dim), of_repair, flux)
        _core.project_flux(rule.core, chunk.batches.start, chunk.batches.stop, space.projection, flux, coefficients)
    return coefficients


def _facet_loads(space: FluxSpace, weak: WeakFlux, inflows: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """The sorted facets through which something enters, and the moments of that inflow."""
    columns = weak.rhs.columns
    shape = (space.element.facet_nodes.shape[1], weak.layout.width)
    facets = [np.empty(0, int), *(numbers for numbers, _ in inflows)]
    loads = [np.empty((0, *shape)), *(moments for _, moments in inflows)]
    for load in weak.rhs.facet_loads:
        moments = space.moments(load.rule, load.weighted).reshape(-1, len(columns))
        facets.append(load.rule.facets)
        loads.append(columns.as_block(weak.indices, moments).reshape(-1, *shape))
    return summed_by_place(facets, loads)


def _repaired_flow(space: FluxSpace, reaction: Reaction, repair: Floats) -> Floats:
    """What a mass term lets in at its points, times their measures."""
    nodes, values = space.discretisation.space.trace(reaction.rule)
    drops = reaction.drops - values @ repair[nodes]
    return np.asarray(drops * reaction.weights[..., None])
