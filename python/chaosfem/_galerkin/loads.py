"""Load terms on their elements: ∫ f v, for each of the few chaos modes that the data has.

Where data from another mesh cuts a cell or a facet, f is replaced by its mean there, which keeps the total.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Ints
from .._fem.elements import Elements, TestFunctions
from .._fields.data import Data
from .._mesh.bores import Bore, BoreRule
from .._mesh.entity_rules import CellSetRule, EntityRule, FacetRule
from .._mesh.mesh import Mesh
from .._mesh.overlay import Overlay
from .._mesh.quadrature_points import QuadraturePoints
from .._terms.domains import Boundary, Cells
from .._terms.terms import Load, Point
from .columns import Columns

_EQUIVALENT_RADIUS = 0.14
"""Of a cell's diagonal. A grid gives a point source the head that a well of this radius has (Peaceman, 1978)."""


class Oscillation(NamedTuple):
    """What the polynomials on some cells miss of data that is narrower than they are.

    That is the norm of a flux within each cell which balances it, for a conductivity of one.
    """

    cells: Ints
    largest: Floats
    """It is guaranteed."""
    likely: Floats
    is_lost: bool
    """Whether the load vector lacks that part of the data too."""

    @classmethod
    def of(cls, overlay: Overlay, squares: Floats) -> Oscillation:
        """For the squared L² norms of data without a mean on each cut place."""
        mesh = overlay.q_points.mesh
        rule = FacetRule(mesh, overlay.places, 1) if overlay.are_facets else CellSetRule(mesh, overlay.places, 1)
        norms = np.sqrt(rule.poincare_constants() * squares)
        return cls(overlay.cells, norms, norms, is_lost=True)


class Projection:
    """The means of some data on the places that an overlay cuts, under a weight, as (places, columns)."""

    def __init__(self, overlay: Overlay, data: Data, columns: Columns, weight: Floats | None = None) -> None:
        self.overlay = overlay
        self.means = np.zeros((len(overlay.places), len(columns)))
        squares = np.zeros(len(overlay.places))
        for column, values in columns.rows(data, overlay.q_points):
            self.means[:, column], lost = overlay.project(values, weight)
            squares += lost
        self.oscillation = Oscillation.of(overlay, squares)

    def put_into(self, values: Floats, rule: EntityRule) -> None:
        """An array (places, points, columns) on the rule."""
        cut, positions = self.overlay.find(rule.numbers)
        values[cut] = self.means[positions, None]


class LoadForm(ABC):
    oscillation: Oscillation | None = None

    @abstractmethod
    def add_to(self, vector: Floats, tests: TestFunctions) -> None:
        """Add ∫ f v to an array (test functions, columns)."""


def load_form(term: Load, elements: Elements, columns: Columns) -> LoadForm:
    mesh = elements.mesh
    if isinstance(term.domain, Cells):
        assert not term.domain.regions, "a load on cells holds on all, and its data may differ by region"
        return CellLoad(term.data, term.overlay(mesh), columns)
    if isinstance(term.domain, Boundary):
        return FacetLoad(term.data, elements.facet_rule(term.domain.places(mesh)), term.overlay(mesh), columns)
    totals = columns.values(term.data, term.data_q_points(mesh))[0]
    if isinstance(term.domain, Point):
        return _PointLoad(term.domain, totals)
    return BoreLoad(mesh, term.inlet or term.domain, totals, is_inlet=bool(term.inlet))


class CellLoad(LoadForm):
    """One on all cells. It is integrated on the rule of the test functions."""

    def __init__(self, data: Data, overlay: Overlay | None, columns: Columns) -> None:
        self._data = data
        self._columns = columns
        self._projection = Projection(overlay, data, columns) if overlay else None
        self.oscillation = self._projection.oscillation if self._projection else None

    def add_to(self, vector: Floats, tests: TestFunctions) -> None:
        if self._data.constant is not None:
            vector[:, 0] += self._data.constant * tests.integrals(None)
            return
        for column, values in self.densities(tests.rule.q_points):
            vector[:, column] += tests.integrals(values)

    def densities(self, q_points: QuadraturePoints) -> Iterator[tuple[int, Floats]]:
        """Yield each column of f, with its values."""
        if self._projection is None:
            yield from self._columns.rows(self._data, q_points)
            return
        cut, positions = self._projection.overlay.find(q_points.cells)
        for column, values in self._columns.rows(self._data, q_points):
            values[cut] = self._projection.means[positions, column]
            yield column, values


class FacetLoad(LoadForm):
    """`weighted` is f times the measures of the `rule`, as (facets, points, columns)."""

    def __init__(self, data: Data, rule: FacetRule, overlay: Overlay | None, columns: Columns) -> None:
        self.rule = rule
        values = columns.on(data, rule)
        if overlay:
            projection = Projection(overlay, data, columns)
            projection.put_into(values, rule)
            self.oscillation = projection.oscillation
        self.weighted = values * rule.measures[..., None]

    def add_to(self, vector: Floats, tests: TestFunctions) -> None:
        tests.add_integrals(vector, self.rule, self.weighted)


class _PointLoad(LoadForm):
    """It drives the dual problem of a point value."""

    def __init__(self, point: Point, totals: Floats) -> None:
        self._point = point
        self._totals = totals

    def add_to(self, vector: Floats, tests: TestFunctions) -> None:
        numbers, values = tests.at_point(self._point.x)
        vector[numbers] += np.outer(values, self._totals)


class BoreLoad(LoadForm):
    """A well's rates, spread evenly over the part of its bore that lies in the domain, however small that is."""

    def __init__(self, mesh: Mesh, bore: Bore, rates: Floats, *, is_inlet: bool) -> None:
        self.bore = bore
        self.rates = rates
        self._rule = bore.rule(mesh)
        self._volume = float(self._rule.weights.sum())
        # The oscillation at a screen depends on the solution.
        self.oscillation = None if is_inlet else bore_oscillation(mesh, bore, [self._rule], rates[None])

    def add_to(self, vector: Floats, tests: TestFunctions) -> None:
        functions = tests.functions
        is_own = functions.partition.holds(self._rule.cells)
        weights = self._rule.weights[is_own] / self._volume
        shares = functions.shapes.values(self._rule.reference)[is_own] * weights[:, None]
        sums = np.bincount(functions.of_cells(self._rule.cells[is_own]).ravel(), shares.ravel())
        reached = np.flatnonzero(sums)
        vector[reached] += np.outer(sums[reached], self.rates)


def bore_oscillation(mesh: Mesh, bore: Bore, parts: Sequence[BoreRule], rates: Floats) -> Oscillation:
    """Each part of the bore has a row of `rates` with any modes, and these are even within it."""
    cells = np.unique(np.concatenate([part.cells for part in parts]))
    squares = np.zeros(len(cells))
    totals = np.zeros((len(cells), rates.shape[1]))
    size = np.abs(rates).max() or 1
    for part, rate in zip(parts, rates / size, strict=True):
        rows, positions = np.unique(np.searchsorted(cells, part.cells), return_inverse=True)
        shares = np.bincount(positions, part.weights) / part.weights.sum()
        squares[rows] += shares * np.square(rate).sum() / part.weights.sum()
        totals[rows] += np.outer(shares, rate)
    diameters = mesh.diameters(cells)
    # The density less its mean on a cell is balanced within that cell (Payne and Weinberger).
    of_means = np.square(totals).sum(axis=1) / CellSetRule(mesh, cells, mesh.dim).measures.sum(axis=1)
    largest = diameters / math.pi * np.sqrt((squares - of_means).clip(0))
    # A bore on the boundary sends its flow into a part of the space around it only, so its whole volume counts.
    likely = np.sqrt(squares * bore.volume * bore.near_energies(_EQUIVALENT_RADIUS * diameters))
    return Oscillation(cells, size * largest, size * np.minimum(likely, largest), is_lost=False)
