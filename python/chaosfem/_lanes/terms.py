"""Loads, masses and Dirichlet values in each draw of a batch.

They use the rules of _galerkin/, so a draw is the solution of its own problem without randomness. Where data from
another mesh cuts a place, it is replaced by its mean there. What does not depend on the draw is computed once.

Each has a `pull`, which is its chain rule for adjoint.py.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.types import Bools, Floats, Ints
from .._fem.elements import Elements
from .._fem.matrices import from_rows, row_numbers, selection, times_block
from .._fem.space import Space, facet_nodes
from .._fields.data import ONE, Data
from .._fields.draws import LANES, Batch, Design, Drawn, Reversible, Slopes, in_whole_batches
from .._flux.outlets import belongs_to
from .._galerkin.columns import Columns
from .._galerkin.loads import load_form
from .._galerkin.mass import mass_rule
from .._mesh.entity_rules import EntityRule, LumpedRule
from .._mesh.link_rules import LinkRule
from .._mesh.mesh import Mesh
from .._mesh.overlay import Overlay
from .._mesh.quadrature_points import QuadraturePoints
from .._terms.domains import Boundary, Cells, Outlet
from .._terms.problem import Problem
from .._terms.terms import Dirichlet, Load, Mass

T = TypeVar("T")
W = TypeVar("W")


def require_valid(
    name: str, need: str, is_valid: Bools, values: Floats, q_points: QuadraturePoints, batch: Batch
) -> None:
    """Raise for the first draw with a value that is not valid. Both arrays are (points, lanes)."""
    if not is_valid[:, : batch.count].all():
        lane = int(is_valid.all(axis=0).argmin())
        point = is_valid[:, lane].argmin()
        raise InputError(
            f"{name} must be {need}, but is {values[point, lane]:.6g} at {q_points.describe(point)} "
            f"in draw {batch.first + lane}"
        )


def drawn_data(data: Data, q_points: QuadraturePoints) -> Drawn:
    drawn = data.drawn(q_points)

    def checked(batch: Batch) -> Floats:
        values = drawn(batch)
        require_valid(data.name, "finite", np.isfinite(values), values, q_points, batch)
        return values

    return reversible(data.parameters, checked, drawn.pull)


def reversible(
    is_random: object, find: Callable[[Batch], T], pull: Callable[[Batch, W, Slopes], None]
) -> Reversible[T, W]:
    return Reversible(once_unless(is_random, find), pull if is_random else lambda *_: None)


def once_unless(is_random: object, find: Callable[[Batch], T]) -> Callable[[Batch], T]:
    """Callers must not change what it gives."""
    if is_random:
        return find
    found = find(Design.of((), 0).batch(0))
    return lambda _: found


class Scatter:
    """Adds rows of values to given rows of a block. Many may go to one."""

    def __init__(self, targets: Ints) -> None:
        self.targets = targets
        self.rows, positions = np.unique(targets.ravel(), return_inverse=True)
        self._matrix = selection(positions, len(self.rows)).transposed()

    def sums(self, values: Floats) -> Floats:
        """What each of the `rows` gets."""
        return times_block(self._matrix, values.reshape(-1, LANES))

    def add(self, values: Floats, block: Floats) -> None:
        block[self.rows] += self.sums(values)


class _Integration:
    """On the places of a rule. It takes values at `q_points`, and its results have the places on their first axis."""

    def __init__(
        self,
        space: Space,
        rule: EntityRule,
        overlay: Overlay | None,
        outlets: Sequence[Outlet],
        *,
        is_load: bool = False,
    ) -> None:
        self.nodes, shapes = space.trace(rule)
        # All cells have the same shape functions, and facets differ in theirs.
        self.shapes = np.ascontiguousarray((shapes if shapes.strides[0] else shapes[:1]).transpose(0, 2, 1))
        self.to_nodes = Scatter(self.nodes)
        self._rule = rule
        self._overlay = overlay
        self.q_points = overlay.after(rule.q_points) if overlay else rule.q_points

        belongs = np.array([belongs_to(outlet, rule, is_load=is_load) for outlet in outlets], bool).reshape(
            -1, len(rule.numbers)
        )
        numbers, self._members = np.nonzero(belongs)
        self._to_outlets = Scatter(numbers)

    def weighted(self, values: Floats) -> Floats:
        """The values times the measures, as (places, points, lanes)."""
        measures = self._rule.measures[..., None]
        weighted = self._rule.shaped(values) * measures
        if overlay := self._overlay:
            means = np.column_stack([overlay.project(lane)[0] for lane in values[self._rule.q_points.size :].T])
            cut, positions = overlay.find(self._rule.numbers)
            weighted[cut] = means[positions, None] * measures[cut]
        return weighted

    def moments(self, values: Floats) -> Floats:
        """∫ values φ_i, as (places, nodes of a place, lanes)."""
        return self.shapes @ self.weighted(values)

    def add_to_outlets(self, by_place: Floats, flows: Floats) -> None:
        self._to_outlets.add(by_place.take(self._members, axis=0), flows)

    def of_outlets(self, by_outlet: Floats) -> Floats:
        """For each place, the sum over its outlets, as (places, 1, lanes)."""
        by_place = np.zeros((len(self.nodes), 1, LANES))
        if by_outlet.any():
            np.add.at(by_place[:, 0], self._members, by_outlet[self._to_outlets.targets])
        return by_place

    def pulled(self, slopes: Floats) -> Floats:
        """The transpose of `weighted`."""
        at_rule = slopes * self._rule.measures[..., None]
        pulled = np.zeros((self.q_points.size, LANES))
        if overlay := self._overlay:
            cut, positions = overlay.find(self._rule.numbers)
            of_means = np.zeros((len(overlay.places), LANES))
            of_means[positions] = at_rule[cut].sum(axis=1)
            at_rule[cut] = 0
            shares = overlay.measures / overlay.integrals(np.ones(len(overlay.owners)))[overlay.owners]
            pulled[self._rule.q_points.size :][: len(shares)] = shares[:, None] * of_means[overlay.owners]
        pulled[: self._rule.measures.size] = at_rule.reshape(-1, LANES)
        return pulled

    def pulled_moments(self, slopes: Floats) -> Floats:
        """The transpose of `moments`."""
        return self.pulled(self.shapes.swapaxes(1, 2) @ slopes)


class Duals(NamedTuple):
    """The slopes of a result in F, and in the flow through each outlet."""

    nodes: Floats
    outlets: Floats


class LoadDraws(NamedTuple):
    rows: Ints
    values: Floats
    """∫ f φ_i for these rows."""
    outflows: Floats | float = 0.0
    """What it lets out of each outlet."""
    by_place: Floats | None = None
    """The same integrals on each of its places. A load that is a fixed vector times a `rate` has none."""
    rate: Floats | float = 1.0


def lane_load(
    term: Load, problem: Problem, elements: Elements, outlets: Sequence[Outlet]
) -> Reversible[LoadDraws, Duals]:
    mesh = elements.mesh
    domain = term.domain
    if isinstance(domain, Boundary):
        return _integrated_load(term, elements, elements.facet_rule(domain.places(mesh)), outlets)
    if isinstance(domain, Cells) and term.data.parameters:
        return _integrated_load(term, elements, elements.solver_rule(domain.places(mesh)), outlets)

    # What is left is a fixed vector, times a well's rate or times one.
    shape = term if isinstance(domain, Cells) else replace(term, data=ONE)
    vector = np.zeros((elements.space.size, 1))
    load_form(shape, elements, Columns(problem, [])).add_to(vector, elements.tests)
    rows = np.flatnonzero(vector)
    if isinstance(domain, Cells):
        fixed = LoadDraws(rows, vector[rows].repeat(LANES, axis=1))
        return reversible(False, lambda _: fixed, lambda *_: None)
    rate = drawn_data(term.data, term.data_q_points(mesh))

    def at(batch: Batch) -> LoadDraws:
        rates = rate(batch)[0]
        return LoadDraws(rows, vector[rows] * rates, rate=rates)

    def pull(batch: Batch, duals: Duals, slopes: Slopes) -> None:
        rate.pull(batch, in_whole_batches((vector[rows] * duals.nodes[rows]).sum(axis=0, keepdims=True)), slopes)

    return reversible(term.data.parameters, at, pull)


def _integrated_load(
    term: Load, elements: Elements, rule: EntityRule, outlets: Sequence[Outlet]
) -> Reversible[LoadDraws, Duals]:
    integration = _Integration(elements.space, rule, term.overlay(elements.mesh), outlets, is_load=True)
    data = drawn_data(term.data, integration.q_points)

    def at(batch: Batch) -> LoadDraws:
        moments = integration.moments(data(batch))
        outflows = np.zeros((len(outlets), LANES))
        if isinstance(term.domain, Boundary):
            integration.add_to_outlets(-moments.sum(axis=1), outflows)
        return LoadDraws(integration.to_nodes.rows, integration.to_nodes.sums(moments), outflows, moments)

    def pull(batch: Batch, duals: Duals, slopes: Slopes) -> None:
        by_place = duals.nodes[integration.nodes]
        if isinstance(term.domain, Boundary):
            by_place -= integration.of_outlets(duals.outlets)
        data.pull(batch, integration.pulled_moments(by_place), slopes)

    return reversible(term.data.parameters, at, pull)


class Integrals(NamedTuple):
    """The integrals of something times φ_i."""

    by_place: Floats
    """(places, nodes of a place, lanes)"""
    by_node: Floats
    """For the rows that the term reaches."""


class MassDraws(NamedTuple):
    couplings: Floats
    """∫ c φ_i φ_j, for the term's `coupling_rows`."""
    conductance: Integrals
    """Of c"""
    ambient: Integrals
    """Of c times the ambient value."""
    weights: Floats
    """c times the measures of the term's `rule`, as (places, points, lanes)."""


def mass_cells(term: Mass, mesh: Mesh) -> Ints:
    """Its cells, or one at each of its facets."""
    places = term.places(mesh)
    return mesh.topology.facets.sides(places)[0] if isinstance(term.domain, Boundary) else places


class LaneMass:
    """It may take another `ambient` value than the term's."""

    def __init__(
        self,
        term: Mass,
        elements: Elements,
        rule: EntityRule,
        pattern: _core.SparseMatrix,
        outlets: Sequence[Outlet],
        ambient: Data | None = None,
    ) -> None:
        ambient = ambient or term.data
        self.label = term.label
        self.rule = rule
        self._integration = integration = _Integration(elements.space, rule, term.overlay(elements.mesh), outlets)
        self._name = term.coefficient.name
        self._coefficient = term.coefficient.drawn(integration.q_points)
        self._ambient = drawn_data(ambient, integration.q_points)

        first, second = np.tril_indices(0 if isinstance(rule, LumpedRule) else integration.nodes.shape[1], -1)
        self._products = integration.shapes[:, first] * integration.shapes[:, second]
        self.nodes = nodes = integration.nodes
        self._to_couplings = Scatter(_coupling_numbers(pattern, nodes[:, first], nodes[:, second]))
        self.rows = integration.to_nodes.rows
        self.coupling_rows = self._to_couplings.rows

        self.has_random_coefficient = bool(term.coefficient.parameters)
        self._matrix = once_unless(term.coefficient.parameters, self._matrix_in)
        self.pull_ambient = self._times_coefficient(self._ambient, bool(ambient.parameters)).pull
        self.at = once_unless(term.coefficient.parameters or ambient.parameters, self._draws_in)

    def _matrix_in(self, batch: Batch) -> tuple[Floats, Floats, Integrals, Floats]:
        integration = self._integration
        values = _not_negative(self._name, self._coefficient, integration, batch)
        weighted = integration.weighted(values)
        couplings = self._to_couplings.sums(self._products @ weighted)
        return values, couplings, self._summed(integration.shapes @ weighted), weighted

    def _draws_in(self, batch: Batch) -> MassDraws:
        values, couplings, conductance, weights = self._matrix(batch)
        ambient = self._integration.moments(values * self._ambient(batch))
        return MassDraws(couplings, conductance, self._summed(ambient), weights)

    def ambient_of(self, data: Data) -> Reversible[Integrals, Floats]:
        """Those of c times other ambient values. Slopes are by place."""
        return self._times_coefficient(drawn_data(data, self._integration.q_points), bool(data.parameters))

    def _times_coefficient(self, drawn: Drawn, is_random: bool) -> Reversible[Integrals, Floats]:
        def pull(batch: Batch, by_place: Floats, slopes: Slopes) -> None:
            pulled = self._integration.pulled_moments(by_place)
            drawn.pull(batch, pulled * self._matrix(batch)[0], slopes)
            if self.has_random_coefficient:
                self._coefficient.pull(batch, pulled * drawn(batch), slopes)

        def at(batch: Batch) -> Integrals:
            return self._summed(self._integration.moments(self._matrix(batch)[0] * drawn(batch)))

        return Reversible(at, pull if is_random or self.has_random_coefficient else lambda *_: None)

    def pull_matrix(self, batch: Batch, couplings: Floats, conductance: Floats, slopes: Slopes) -> None:
        """From the slopes in all couplings of the pattern, and in its conductance by place."""
        if self.has_random_coefficient:
            weights = self._integration.shapes.swapaxes(1, 2) @ conductance
            weights += self._products.swapaxes(1, 2) @ couplings[self._to_couplings.targets.reshape(len(weights), -1)]
            self._coefficient.pull(batch, self._integration.pulled(weights), slopes)

    def net_duals(self, duals: Duals) -> Floats:
        """The slopes in what enters at each node of each place, which leaves the outlets so much less."""
        return duals.nodes[self.nodes] - self._integration.of_outlets(duals.outlets)

    def of_outlets(self, by_outlet: Floats) -> Floats:
        return self._integration.of_outlets(by_outlet)

    def _summed(self, by_place: Floats) -> Integrals:
        return Integrals(by_place, self._integration.to_nodes.sums(by_place))

    def uptake(self, draws: MassDraws, block: Floats) -> Floats:
        """∫ c u over each place, for the u in this block."""
        at_places = block.take(self._integration.nodes, axis=0)
        return np.asarray(np.einsum("pnl,pnl->pl", draws.conductance.by_place, at_places))

    def outflows(self, draws: MassDraws, block: Floats, reference: Floats) -> Floats:
        """As (places, nodes of a place, lanes). Over a place, they add up to ∫ c (u - ambient)."""
        ambient = draws.ambient.by_place - reference * draws.conductance.by_place
        return np.asarray(draws.conductance.by_place * block.take(self._integration.nodes, axis=0) - ambient)

    def at_nodes(self, by_place: Floats) -> Floats:
        """The sums for the `rows`."""
        return self._integration.to_nodes.sums(by_place)

    def add_to_outlets(self, by_place: Floats, flows: Floats) -> None:
        self._integration.add_to_outlets(by_place, flows)


class LaneLink:
    """A contact or a screen. It has couplings alone, since a constant passes nothing through it."""

    def __init__(self, term: Mass, elements: Elements, pattern: _core.SparseMatrix) -> None:
        rule = mass_rule(term, elements)
        assert isinstance(rule, LinkRule)
        self.rule = rule
        self._integration = integration = _Integration(elements.space, rule, term.overlay(elements.mesh), [])
        self._name = term.coefficient.name
        self._coefficient = term.coefficient.drawn(integration.q_points)

        # A node may stand twice in a link, as on the rim of a fault.
        nodes = integration.nodes
        places, first, second = np.nonzero(nodes[:, :, None] > nodes[:, None])
        points = integration.shapes.shape[2]
        products = integration.shapes[places, first] * integration.shapes[places, second]
        self.coupling_rows, rows = np.unique(
            _coupling_numbers(pattern, nodes[places, first], nodes[places, second]), return_inverse=True
        )
        by_pair = from_rows(places[:, None] * points + np.arange(points), products, rule.measures.size)
        self._to_couplings = selection(rows, len(self.coupling_rows)).transposed() @ by_pair
        self._is_random = bool(term.coefficient.parameters)
        self.weights = once_unless(term.coefficient.parameters, self._weights_in)
        self.couplings = once_unless(term.coefficient.parameters, self._couplings_in)

    def _weights_in(self, batch: Batch) -> Floats:
        return self._integration.weighted(_not_negative(self._name, self._coefficient, self._integration, batch))

    def _couplings_in(self, batch: Batch) -> Floats:
        return times_block(self._to_couplings, self.weights(batch).reshape(-1, LANES))

    def pull(self, batch: Batch, couplings: Floats, slopes: Slopes) -> None:
        """From the slopes in all couplings of the pattern."""
        if self._is_random:
            weights = times_block(self._to_couplings.transposed(), couplings[self.coupling_rows])
            self._coefficient.pull(
                batch, self._integration.pulled(weights.reshape(*self.rule.measures.shape, LANES)), slopes
            )

    def _jumps(self, block: Floats) -> Floats:
        at_nodes = block[self._integration.nodes]
        return np.asarray(self._integration.shapes.swapaxes(1, 2) @ (at_nodes - at_nodes[:, :1]))

    def flows(self, batch: Batch, block: Floats) -> Floats:
        """-c [u] times the measures, as (places, points, lanes)."""
        return -self.weights(batch) * self._jumps(block)

    def pull_flows(self, batch: Batch, block: Floats, duals: Floats, in_block: Floats, slopes: Slopes) -> None:
        """It adds the slopes in u to `in_block`."""
        self._integration.to_nodes.add(-self._integration.shapes @ (duals * self.weights(batch)), in_block)
        self._coefficient.pull(batch, self._integration.pulled(-duals * self._jumps(block)), slopes)


def _not_negative(name: str, coefficient: Drawn, integration: _Integration, batch: Batch) -> Floats:
    values = coefficient(batch)
    require_valid(
        name, "finite and not negative", np.isfinite(values) & (values >= 0), values, integration.q_points, batch
    )
    return values


def _coupling_numbers(pattern: _core.SparseMatrix, first: Ints, second: Ints) -> Ints:
    """Where the entries (first, second) stand in the strict lower triangle."""
    _, columns, _ = pattern.arrays()
    numbers = np.cumsum(columns < row_numbers(pattern)) - 1
    return numbers[pattern.positions(np.maximum(first, second).ravel(), np.minimum(first, second).ravel())]


def lane_fixed_values(conditions: Sequence[Dirichlet], space: Space) -> Drawn:
    """As (fixed nodes, lanes). A node that two conditions share gets their average."""
    points = space.mesh.topology.node_points(space.order)
    counts = np.zeros((space.size - space.free, 1))
    given = []
    for condition in conditions:
        cells, nodes = facet_nodes(space.mesh, space.order, condition.domain.places(space.mesh))
        distinct, first_uses = np.unique(nodes, return_index=True)
        q_points = QuadraturePoints.at(space.mesh, points[distinct], cells[first_uses // nodes.shape[1]])
        rows = space.new_of[distinct] - space.free
        counts[rows] += 1
        given.append((rows, drawn_data(condition.data, q_points)))

    def at(batch: Batch) -> Floats:
        values = np.zeros((len(counts), LANES))
        for rows, data in given:
            values[rows] += data(batch)[: len(rows)]
        return values / counts

    def pull(batch: Batch, weights: Floats, slopes: Slopes) -> None:
        for rows, data in given:
            data.pull(batch, in_whole_batches(weights[rows] / counts[rows]), slopes)

    return reversible(any(condition.data.parameters for condition in conditions), at, pull)
