"""A mass term on its elements: E ∫ c (u - ambient) v, over some cells or facets.

With c_0 the mean of c, the matrix of ∫ c_0 u v is assembled, and serves if c is deterministic. A random c goes through
the quadrature points: interpolate, multiply by E[c p_α p_β] / c_0, and integrate with the weight c_0.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _core
from .._base.communicator import SERIAL
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .._chaos.gram_factors import EXACT, INVERT, MULTIPLY, WEIGHT_TOLERANCE, WHITEN
from .._chaos.indices import IndexSet
from .._fem.elements import Elements, TestFunctions
from .._fem.matrices import CompactMatrix
from .._fem.space import Space
from .._fields.coefficient import CoefficientValues
from .._fields.flux_matrix import NO_SCALING, Scaling
from .._mesh.entity_rules import EntityRule, FacetRule
from .._mesh.link_rules import LinkRule
from .._terms.domains import Boundary, Link
from .._terms.terms import Mass
from .columns import Columns
from .coupling import Coupling, Product

_Q_POINT_BLOCKS = 6
"""About so many blocks with a row for each point are held at once."""


@dataclass(frozen=True)
class Reaction:
    """A Robin or reaction term at a solution: the inflow c (ambient - u) at the points of a mass term."""

    place: EntityRule | None
    """None on an algebraic level, where each node stands for a facet with one point."""
    weights: Floats
    """c_0 times the measure, as (places, points)."""
    drops: Floats
    """ambient - u, as (places, points, padded modes)."""
    indices: IndexSet
    random: CoefficientValues | None = None
    """c / c_0, unless c is deterministic."""

    @property
    def rule(self) -> EntityRule:
        assert self.place is not None
        return self.place

    @property
    def is_on_facets(self) -> bool:
        return isinstance(self.place, FacetRule)

    @property
    def is_link(self) -> bool:
        return isinstance(self.place, LinkRule)

    @property
    def is_open(self) -> Bools:
        """The places that let a flow through at all of their points."""
        return np.asarray((self.weights > 0).all(axis=1))

    @property
    def conductances(self) -> Floats:
        """∫ c_0 over each open place, and zero on the others."""
        return np.asarray(self.weights.sum(axis=1) * self.is_open)

    def rows(self) -> Floats:
        """The drops as a block."""
        return self.drops.reshape(self.weights.size, self.drops.shape[2])

    def with_rows(self, rows: Floats, indices: IndexSet) -> Reaction:
        return replace(self, drops=rows.reshape(*self.weights.shape, rows.shape[1]), indices=indices)

    def flows(self) -> Floats:
        """The flow over c_0, as a block."""
        if self.random is None:
            return self.rows()
        return self.random.multiplier(self.indices, self.indices).apply(self.rows())

    def integral(self, at_q_points: Floats) -> float:
        comm = self.place.comm if self.place else SERIAL
        return comm.sum(float(np.einsum("s,s->", self.weights.ravel(), at_q_points)))

    def energy(self) -> float:
        return self.integral(_core.row_dots(self.rows(), self.flows()))

    def without_mean(self) -> Reaction:
        drops = self.drops.copy()
        drops[..., self.indices.zero_position] = 0
        return replace(self, drops=drops)


class MassMatrix:
    """A mass term that is known by its mean matrix on a space."""

    random: CoefficientValues | None = None

    def __init__(self, space: Space, matrix: CompactMatrix) -> None:
        self._space = space
        self._matrix = matrix

    def product(self, coupling: Coupling, tests: TestFunctions) -> Product:
        return self._assembled_product(self._matrix, coupling)

    def mean_product(self) -> Product:
        """With c_0 in place of c."""
        return _product_of(self._matrix.product)

    def inverse_squares(self, block: Floats, indices: IndexSet) -> Floats:
        """The energy of a block under the `inverse` coupling, split among its modes."""
        rows, image = self._matrix.product(block, len(block))
        return self._space.layout(len(indices)).mode_dots(block[rows], image)

    def add_mean_matrix(self, values: Floats) -> None:
        """To the values of a matrix with the space's pattern."""
        self._matrix.add_to(values, self._space.pattern)

    def image_of_one(self) -> Floats:
        """∫ c_0 φ_i for every node."""
        rows, _, values = self._matrix.entries()
        return np.asarray(np.bincount(rows, values, self._space.size), float)

    def add_load(self, vector: Floats, tests: TestFunctions, ambient: Floats) -> None:
        """Add ∫ c_0 ambient v to an array (test functions, columns). Here `ambient` holds these integrals already."""
        vector += ambient

    def reaction(self, block: Floats, indices: IndexSet, ambient: Floats | None, columns: Columns) -> Reaction:
        """That of u, with the matrix lumped. `ambient` is as in `add_load`, and None stands for zero."""
        rows, image = self._matrix.product(block, len(block))
        of_entries, _, values = self._matrix.entries()
        weights = np.bincount(of_entries, np.abs(values), len(block))[rows].astype(float)
        inflows = -image if ambient is None else columns.as_block(indices, ambient[rows]) - image
        drops = inflows / np.maximum(weights, np.finfo(float).tiny)[:, None]
        return Reaction(None, weights[:, None], drops[:, None], indices)

    def _mixing(self, coupling: Coupling, count: int) -> Callable[[Floats], Floats] | None:
        """The coupling's matrix for c = 1, on so many rows, unless it is the identity."""
        if not coupling.scaling:
            return None
        # A is the inverse of E[s² p_α p_β / c].
        action = INVERT if coupling.action is MULTIPLY else MULTIPLY
        return coupling.scaling.matrix(2, action, coupling.rows, coupling.columns, count)

    def _assembled_product(self, matrix: CompactMatrix, coupling: Coupling) -> Product:
        mixing = self._mixing(coupling, matrix.row_count)
        sources = None if coupling.rows is coupling.columns else coupling.columns.find(coupling.rows)

        def image_of(block: Floats, row_count: int) -> tuple[Ints, Floats]:
            rows, image = matrix.product(block, row_count)
            if mixing and len(rows):
                image = mixing(image)
            if sources is not None:
                image = np.pad(image[:, sources] * (sources >= 0), ((0, 0), (0, _padding(len(sources)))))
            return rows, image

        return _product_of(image_of)


class MassForm(MassMatrix):
    """`weights` is c_0 times the measures of the `rule`, and `random` is c / c_0 unless c is deterministic.

    Where data from another mesh cuts a place, c_0 and the ambient value are their means there, which keeps the totals.
    """

    def __init__(self, term: Mass, elements: Elements, rule: EntityRule) -> None:
        self.term = term
        self.rule = rule
        self.overlay = overlay = term.overlay(elements.mesh)
        q_points = rule.q_points
        if overlay:
            self.on_pieces = term.coefficient.at(overlay.q_points).mean
            """c_0 at the points of the overlay."""
            q_points = overlay.representatives(rule, self.on_pieces)
        values = term.coefficient.at(q_points)
        means = rule.shaped(values.mean).copy()
        if overlay:
            cut, positions = overlay.find(rule.numbers)
            means[cut] = overlay.project(self.on_pieces)[0][positions, None]
        self.weights = means * rule.measures
        if term.coefficient.parameters and rule.comm.any(self.weights.any()):
            self.random = values.over_mean()
        self._space = elements.space
        super().__init__(elements.space, self._weighted_matrix(self._space.trace(rule), self.weights))

    def scaled(self, factor: float) -> MassForm:
        """With the same patterns."""
        scaled = copy.copy(self)
        scaled.weights = factor * self.weights
        scaled._matrix = self._matrix.scaled(factor)  # noqa: SLF001
        if self.random:
            scaled._evaluation = self._evaluation  # noqa: SLF001
            scaled._integration = self._integration.scaled(factor)  # noqa: SLF001
        return scaled

    def product(self, coupling: Coupling, tests: TestFunctions) -> Product:
        if self.random is None:
            is_own = tests.functions is self._space
            matrix = self._matrix if is_own else self._weighted_matrix(tests.trace(self.rule), self.weights)
            return self._assembled_product(matrix, coupling)
        multiplier = coupling.of(self.random)
        integration = self._integration_with(tests)
        return _product_of(lambda block, rows: integration.product(multiplier.apply(self._at_q_points(block)), rows))

    def inverse_squares(self, block: Floats, indices: IndexSet) -> Floats:
        if self.random is None or not self.random.has_log_form:
            return super().inverse_squares(block, indices)
        whitened = self.random.relative(WHITEN, indices, indices, WEIGHT_TOLERANCE).apply(self._at_q_points(block))
        squares: Floats = np.einsum("s,sk,sk->k", self.weights.ravel(), whitened, whitened)
        return self.rule.comm.sum(squares[: len(indices)])

    def image_of_one(self) -> Floats:
        return np.zeros(self._space.size) if self.term.is_link else super().image_of_one()

    def add_diagonal(self, diagonal: Floats, tests: TestFunctions) -> None:
        """Add ∫ c_0 v² for each test function."""
        numbers, values = tests.trace(self.rule)
        np.add.at(diagonal, numbers, np.einsum("fq,fqi,fqi->fi", self.weights, values, values))

    def add_load(self, vector: Floats, tests: TestFunctions, ambient: Floats) -> None:
        """Add ∫ c_0 ambient v, for ambient values as (places, points, columns)."""
        tests.add_integrals(vector, self.rule, ambient * self.weights[..., None])

    def add_flows(self, block: Floats, tests: TestFunctions, flows: Floats) -> None:
        """Add ∫ c_0 flows v, for a block with a row for each point."""
        rows, image = self._integration_with(tests).product(flows, len(block))
        block[rows] += image

    def reaction(self, block: Floats, indices: IndexSet, ambient: Floats | None, columns: Columns) -> Reaction:
        self._require_room(block)
        nodes, values = self._space.trace(self.rule)
        if ambient is None:
            drops = np.zeros((*self.weights.shape, block.shape[1]))
        else:
            drops = self.rule.shaped(columns.as_block(indices, ambient.reshape(self.weights.size, len(columns))))
        # Differences from one node's value come first, so that a large reference value costs no digits.
        first = block[nodes[:, :1]]
        if not self.term.is_link:
            drops -= first
        drops -= values @ (block[nodes] - first)
        return Reaction(self.rule, self.weights, drops, indices, self.random)

    def totals(self, block: Floats, indices: IndexSet, members: Floats) -> Floats:
        """∫ c u over some groups of the rank's places, as a block. `members` is (groups, places)."""
        values = self._at_q_points(block)
        if self.random:
            values = self.random.multiplier(indices, indices).apply(values)
        weights = (members[..., None] * self.weights).reshape(len(members), -1)
        return _core.dense_product(weights, values) if len(values) else np.zeros((len(members), block.shape[1]))

    def is_anchoring(self) -> Bools:
        """Whether c_0 is positive anywhere, for each of the rank's places."""
        return np.asarray(self.weights.any(axis=1))

    def covariance(self, block: Floats, indices: IndexSet) -> float:
        """E ∫ (c - c_0) u, which a constant adds to the energy."""
        if self.random is None or self.term.is_link:
            return 0.0
        values = self._at_q_points(block)
        means = self.random.multiplier(IndexSet.zero(indices.terms), indices, EXACT).apply(values)[:, 0]
        own = np.einsum("s,s->", self.weights.ravel(), means - values[:, indices.zero_position])
        return self.rule.comm.sum(float(own))

    def average_factor(self) -> Scaling:
        """One exponential of the parameters for all points, as near to c / c_0 as may be."""
        if self.random is None or not self.random.has_log_form:
            return NO_SCALING
        laws = self.random.laws
        slopes = np.array(self.random.log_slopes(list(range(len(laws)))))[:, : self.weights.size]
        comm = self.rule.comm
        shares = self.weights.ravel() / comm.sum(float(self.weights.sum()))
        return Scaling(laws, comm.sum(np.einsum("ms,s->m", slopes, shares)))

    def add_matrix(self, values: Floats, factor: Floats) -> None:
        """As `add_mean_matrix`, with a further factor at each point."""
        matrix = self._weighted_matrix(self._space.trace(self.rule), self.weights * self.rule.shaped(factor))
        matrix.add_to(values, self._space.pattern)

    def _weighted_matrix(self, test_trace: tuple[Ints, Floats], weights: Floats) -> CompactMatrix:
        rows, test_values = test_trace
        columns, trial_values = self._space.trace(self.rule)
        return CompactMatrix(rows, columns, test_values.transpose(0, 2, 1) @ (weights[..., None] * trial_values))

    def _at_q_points(self, block: Floats) -> Floats:
        self._require_room(block)
        _, values = self._evaluation.product(block, self.weights.size)
        return values

    def _require_room(self, block: Floats) -> None:
        require_memory(8 * _Q_POINT_BLOCKS * self.weights.size * block.shape[1], f"{self.term.label} in all modes")

    @property
    def _q_point_numbers(self) -> Ints:
        return np.arange(self.weights.size).reshape(self.weights.shape)

    @cached_property
    def _evaluation(self) -> CompactMatrix:
        return CompactMatrix(self._q_point_numbers, *self._space.trace(self.rule))

    @cached_property
    def _integration(self) -> CompactMatrix:
        return self._integration_of(*self._space.trace(self.rule))

    def _integration_with(self, tests: TestFunctions) -> CompactMatrix:
        return self._integration if tests.functions is self._space else self._integration_of(*tests.trace(self.rule))

    def _integration_of(self, numbers: Ints, values: Floats) -> CompactMatrix:
        return CompactMatrix(numbers, self._q_point_numbers, (values * self.weights[..., None]).transpose(0, 2, 1))


class CoarseMass(MassMatrix):
    """One on an algebraic level. To precondition, it may have a random `factor` that is the same everywhere."""

    def __init__(self, space: Space, matrix: _core.SparseMatrix, factor: Scaling) -> None:
        super().__init__(space, CompactMatrix.of(matrix))
        self._factor = factor

    def _mixing(self, coupling: Coupling, count: int) -> Callable[[Floats], Floats] | None:
        if self._factor:
            return self._factor.relative(coupling.action, coupling.rows, count)
        return super()._mixing(coupling, count)


def mass_rule(term: Mass, elements: Elements) -> EntityRule:
    if isinstance(term.domain, Link):
        return term.domain.rule(elements.mesh, elements.entity_degree)
    places = term.places(elements.mesh)
    return elements.facet_rule(places) if isinstance(term.domain, Boundary) else elements.cell_set_rule(places)


def _padding(modes: int) -> int:
    return _core.padded(modes) - modes


def _product_of(image_of: Callable[[Floats, int], tuple[Ints, Floats]]) -> Product:
    """`image_of` takes a block and the output's number of rows, and gives the rows it reaches and their values."""

    def apply(block: Floats, output: Floats, add: bool) -> None:
        if not add:
            output.fill(0)
        rows, image = image_of(block, len(output))
        if len(rows) == len(output):
            _core.combine(1, image, 1, output)
        else:
            output[rows] += image

    return apply
