"""A coefficient k f(u), in each draw of a batch. K is the stiffness matrix of k alone, on the cells that have f.

For a factor f, the flux is k grad Φ(u) with Kirchhoff's transform Φ = ∫ f du. Φ is interpolated at the nodes:

    R = K Φ(u),    J = K diag(f(u)).

That has the elements' own order, and needs no derivative of f. A water table's f is its thickness, which depends on x
too. Its flows are in cpp/kernels/lane_water_table.h.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.checks import point_text
from .._base.errors import InputError
from .._base.types import Bools, Floats, Ints
from .._fem.space import Space
from .._fields.draws import DIFFERENCE, LANES, Batch, Slopes
from .._mesh.entity_rules import CellSetRule
from .._terms.domains import Cells, cell_mask
from .._terms.terms import Factor, Stiffness, WaterTable
from .jacobian import Couplings, Linearised
from .place_nodes import PlaceNodes
from .terms import once_unless

_PIECE_ERROR = 1e-9
"""Of the range of Φ. A piece of the integral is halved until Simpson's and the trapezoidal rule agree so well."""
_MOST_PIECES = 2**16
"""Beyond those between the nodes' values."""
_STEEPEST_RISE = 4
_SHORT_STEP = 1e-3
"""A step is halved until the factor rises by at most the first, or it is that share of the range of u."""
_MOST_HALVINGS = 60

_KEPT_THICKNESS = 0.1
_THICKNESS_GROWTH = 10
_WETTING = 1e-3
"""A step leaves that share of a node's thickness. It may raise it by that factor, plus this share of the relief."""
_DRY_STIFFNESS = 1e-12
"""Of the relief. A dry node has this thickness in J alone, which would else be singular."""
_DRY = 1e-6
"""Of the relief."""


class Matrix(NamedTuple):
    """K"""

    assembly: _core.LaneAssembly
    couplings: Couplings
    values: Floats


class DependenceSlopes(NamedTuple):
    """Of a result, in the values of K and at the nodes."""

    couplings: Floats
    bottoms: Floats
    tops: Floats


class Dependence(ABC):
    """How T depends on u in some cells. `rows` are their nodes."""

    def __init__(self, domains: tuple[Cells, ...], space: Space) -> None:
        self.has_cell = cell_mask(domains, space.mesh)
        self.rows = np.unique(space.of_cells(np.flatnonzero(self.has_cell)))
        self.space = space

    def in_batch(self, batch: Batch) -> Dependence:
        """The other methods are those of the result."""
        return self

    @abstractmethod
    def factors(self, u: Floats) -> Floats:
        """f on all nodes, of which only the `rows` count."""

    @abstractmethod
    def add_to(self, equations: Linearised, matrix: Matrix, u: Floats) -> None: ...

    @abstractmethod
    def add_slopes(self, matrix: Matrix, u: Floats, dual: Floats, sums: DependenceSlopes) -> None:
        """Those of -dual · R."""

    @abstractmethod
    def pull_factors(self, u: Floats, weights: Floats, sums: DependenceSlopes) -> Floats:
        """From slopes in the `factors`, it returns those in u."""

    def pull(self, batch: Batch, sums: DependenceSlopes, slopes: Slopes) -> None:  # noqa: B027
        """For any inputs of its own."""

    @abstractmethod
    def limit(self, u: Floats, moved: Floats) -> None:
        """Shorten the step from u, in place."""

    @abstractmethod
    def obstacle(self, u: Floats, step: Floats, residual: Floats, lane: int) -> tuple[int, str] | None:
        """A node at which it keeps the draw from taking this step, and why."""


class Kirchhoff(Dependence):
    def __init__(self, factor: Factor, space: Space) -> None:
        super().__init__(factor.domains, space)
        self._factor = factor

    def _positive(self, u: Floats) -> Floats:
        """f, or NaN."""
        values = self._factor.at(u)
        return np.where((values > 0) & (values < np.inf), values, np.nan)

    def factors(self, u: Floats) -> Floats:
        factors = _core.zeros(*u.shape)
        factors[self.rows] = self._positive(u[self.rows])
        return factors

    def _transformed(self, u: Floats) -> tuple[Floats, Floats]:
        """Φ and f, on all nodes."""
        by_lane = u[self.rows].T.copy()
        order = by_lane.argsort(axis=1)
        rising = np.take_along_axis(by_lane, order, axis=1)
        factors = self._positive(rising)
        potentials = np.zeros_like(rising)
        np.cumsum(_integrals(self._positive, rising, factors), axis=1, out=potentials[:, 1:])

        def at_nodes(values: Floats) -> Floats:
            block = _core.zeros(*u.shape)
            block[self.rows[order], np.arange(LANES)[:, None]] = values
            return block

        return at_nodes(potentials), at_nodes(factors)

    def add_to(self, equations: Linearised, matrix: Matrix, u: Floats) -> None:
        potentials, factors = self._transformed(u)
        equations.residual += matrix.assembly.product(matrix.values, _core.zeros(*u.shape), potentials)
        equations.add_scaled_columns(matrix.couplings, matrix.values, factors)

    def add_slopes(self, matrix: Matrix, u: Floats, dual: Floats, sums: DependenceSlopes) -> None:
        matrix.assembly.add_coupling_slopes(dual, self._transformed(u)[0], sums.couplings)

    def pull_factors(self, u: Floats, weights: Floats, sums: DependenceSlopes) -> Floats:
        step = DIFFERENCE * np.ptp(u, axis=0).clip(DIFFERENCE)
        return np.asarray(np.nan_to_num(weights * (self.factors(u + step) - self.factors(u - step)) / (2 * step)))

    def limit(self, u: Floats, moved: Floats) -> None:
        own = u[self.rows]
        steps = moved[self.rows] - own
        ceilings = _STEEPEST_RISE * self._positive(own)
        short = np.broadcast_to(_SHORT_STEP * np.ptp(own, axis=0), own.shape)
        pending = np.nonzero(steps)
        for _ in range(_MOST_HALVINGS):
            if not len(pending[0]):
                break
            factors = self._positive(own[pending] + steps[pending])
            is_good = (factors <= ceilings[pending]) | ((factors > 0) & (np.abs(steps[pending]) <= short[pending]))
            pending = pending[0][~is_good], pending[1][~is_good]
            steps[pending] /= 2
        steps[pending] = 0
        moved[self.rows] = own + steps

    def obstacle(self, u: Floats, step: Floats, residual: Floats, lane: int) -> tuple[int, str] | None:
        own = u[self.rows, lane]
        rising = np.sort(own)
        between = np.linspace(rising[0], rising[-1], len(own))
        ahead = own + np.nan_to_num(step[self.rows, lane]).clip(-np.ptp(own) / 100, np.ptp(own) / 100)
        for values in (own, between, ahead):
            if (is_invalid := np.isnan(self._positive(values))).any():
                value = values[is_invalid][:1]
                cause = f"the factor of a Nonlinear must be positive, but is {self._factor.at(value)[0]:.3g}"
                return int(self.rows[np.abs(own - value).argmin()]), f"{cause} for u = {value[0]:.6g}"
        return None


def _integrals(function: Callable[[Floats], Floats], ends: Floats, values: Floats) -> Floats:
    """Between each two neighbours in the rows of `ends`, by Simpson's rule. Pieces with a kink or a jump are halved."""
    shape = ends[:, 1:].shape
    low, high = ends[:, :-1].ravel(), ends[:, 1:].ravel()
    at_low, at_high = values[:, :-1].ravel(), values[:, 1:].ravel()
    allowed = (_PIECE_ERROR * np.einsum("ln,ln->l", np.diff(ends), values[:, 1:])).repeat(shape[1])
    owners = np.arange(len(low))
    totals = np.zeros(len(low))
    while len(owners):
        middle = (low + high) / 2
        at_middle = function(middle)
        lengths = high - low
        surplus = lengths * (2 * at_middle - at_low - at_high) / 3
        is_rough = (np.abs(surplus) > allowed[owners]) & (low < middle) & (middle < high)
        is_rough &= is_rough.sum() <= _MOST_PIECES + len(totals)
        totals += np.bincount(owners, np.where(is_rough, 0, lengths * (at_low + at_high) / 2 + surplus), len(totals))
        halves = (low, middle), (middle, high), (at_low, at_middle), (at_middle, at_high), (owners, owners)
        low, high, at_low, at_high, owners = (np.append(first[is_rough], second[is_rough]) for first, second in halves)
    return totals.reshape(shape)


class Saturation(Dependence):
    """The bottom and the top are averaged over the cells at each node. A dry node has u at the bottom."""

    def __init__(self, table: WaterTable, space: Space) -> None:
        super().__init__(table.domains, space)
        mesh = space.mesh
        rule = CellSetRule(mesh, np.flatnonzero(self.has_cell), 1)
        self._places = PlaceNodes(space, rule)
        self._areas = rule.measures.sum(axis=1, keepdims=True)
        self._surfaces = self._places.drawn(table.bottom), self._places.drawn(table.top)
        self._is_capped = self._is_within(cell_mask(table.capped, mesh))
        self._is_bounded = self._is_within(self.has_cell)
        """Another material may take u below the bottom."""
        self._in_batch = once_unless(table.bottom.parameters or table.top.parameters, self._with_surfaces)
        self.bottoms = self.tops = self.floors = np.empty(0)
        self.relief = np.ones(LANES)
        """The size of the differences in u."""

    def _is_within(self, has_cell: Bools) -> Bools:
        """Whether all cells at each node are among these."""
        is_within = np.ones(self.space.size, bool)
        is_within[self.space.of_cells(np.flatnonzero(~has_cell))] = False
        return is_within

    def _with_surfaces(self, batch: Batch) -> tuple[Floats, Floats, Floats]:
        bottoms, tops = np.zeros((2, self.space.size, LANES))
        for block, drawn in zip((bottoms, tops), self._surfaces, strict=True):
            block[self.rows] = self._places.averaged(drawn(batch), self._areas)
        tops[~self._is_capped] = np.inf
        if (is_thin := (tops <= bottoms)[:, : batch.count]).any():
            node, lane = np.argwhere(is_thin)[0]
            raise InputError(
                f"the top of Unconfined must be above its bottom, but is {tops[node, lane]:g} against "
                f"{bottoms[node, lane]:g} at {point_text(self.space.points()[node])}"
            )
        return bottoms, tops, np.where(self._is_bounded[:, None], bottoms, -np.inf)

    def in_batch(self, batch: Batch) -> Saturation:
        own = copy(self)
        own.bottoms, own.tops, own.floors = self._in_batch(batch)
        return own

    def factors(self, u: Floats) -> Floats:
        return np.asarray((np.minimum(u, self.tops) - self.bottoms).clip(0))

    def dry_ground(self, matrix: Matrix) -> Floats:
        """What J needs on its diagonal."""
        ground = _core.zeros(self.space.size, LANES)
        scaled = -_DRY_STIFFNESS * self.relief * matrix.values
        matrix.couplings.add_to_ends(scaled, scaled, ground)
        return ground

    def add_to(self, equations: Linearised, matrix: Matrix, u: Floats) -> None:
        sums = equations.residual, equations.lower, equations.upper
        matrix.assembly.add_water_table(matrix.values, u, self.bottoms, self.tops, self.space.free, *sums)

    def add_slopes(self, matrix: Matrix, u: Floats, dual: Floats, sums: DependenceSlopes) -> None:
        matrix.assembly.add_water_table_slopes(matrix.values, u, self.bottoms, self.tops, self.space.free, dual, *sums)

    def pull_factors(self, u: Floats, weights: Floats, sums: DependenceSlopes) -> Floats:
        of_wet = weights * (u > self.bottoms)
        sums.bottoms[...] -= of_wet
        sums.tops[...] += of_wet * (u > self.tops)
        return np.asarray(of_wet * (u <= self.tops))

    def pull(self, batch: Batch, sums: DependenceSlopes, slopes: Slopes) -> None:
        for block, drawn in zip((sums.bottoms, sums.tops), self._surfaces, strict=True):
            drawn.pull(batch, self._places.pulled(block, self._areas), slopes)

    def damp(self, equations: Linearised, u: Floats) -> None:
        """Make J an M-matrix, whose diagonal lets no residual ask for much more than the node's thickness."""
        equations.ground += np.abs(equations.residual) / (u - self.floors + _DRY * self.relief)
        for triangle in (equations.lower, equations.upper):
            np.minimum(triangle, 0, out=triangle)

    def limit(self, u: Floats, moved: Floats) -> None:
        depths = u - self.floors
        np.maximum(moved, u - (1 - _KEPT_THICKNESS) * depths, out=moved)
        depths *= _THICKNESS_GROWTH - 1
        depths += _WETTING * self.relief
        np.minimum(moved, u + depths, out=moved)

    def obstacle(self, u: Floats, step: Floats, residual: Floats, lane: int) -> tuple[int, str] | None:
        is_dry = u[:, lane] - self.floors[:, lane] <= _DRY * self.relief[lane]
        lacking = np.where(is_dry, residual[:, lane], 0).clip(0)
        if lacking.sum() > np.abs(residual[:, lane]).sum() / 2:
            return int(lacking.argmax()), "more is taken than the aquifer can give, and it falls dry"
        return None


class Conduction:
    """All the dependences of a stiffness."""

    def __init__(self, stiffness: Stiffness, space: Space) -> None:
        self._space = space
        parts: list[Dependence] = [Kirchhoff(factor, space) for factor in stiffness.factors]
        if stiffness.water_table and cell_mask(stiffness.water_table.domains, space.mesh).any():
            parts.append(Saturation(stiffness.water_table, space))
        self.parts = [part for part in parts if len(part.rows)]

    def factors_on(self, cells: Ints, batch: Batch, u: Floats) -> Floats:
        """f at the nodes of these cells, as (cells, nodes of a cell, lanes)."""
        nodes = self._space.of_cells(cells)
        factors = np.ones((*nodes.shape, LANES))
        for part in self.parts:
            is_own = part.has_cell[cells]
            factors[is_own] = part.in_batch(batch).factors(u)[nodes[is_own]]
        return factors
