"""Masses that switch or radiate, in each draw of a batch. What leaves is c g(u), where

    g = max(u, floor) - max(ambient, floor)    or    g = σ (u⁴ - ambient⁴).

The mass matrix is lumped, so that each node of a place switches by itself, as a cell of MODFLOW does, and a dry node
gives nothing. Its weights ∫ c φ_i form a rule that keeps the elements' order. Negative ones, which quadratic tetrahedra
have, are left out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.schedules import Schedule
from .._base.types import Floats
from .._fem.elements import Elements
from .._fields.data import ZERO, Data
from .._fields.draws import LANES, Batch, Drawn, Reversible, Slopes
from .._galerkin.mass import mass_rule
from .._terms.domains import Outlet
from .._terms.terms import Mass
from .jacobian import Linearised
from .place_nodes import PlaceNodes
from .terms import LaneMass, MassDraws

STEFAN_BOLTZMANN = 5.670374419e-8

LEAST_SLOPE = 1e-12
"""That of a switch that is off, in J alone. It may be all that holds the level of u."""


class ExchangeDraws(NamedTuple):
    weights: Floats
    data: list[list[tuple[int, Floats]]]
    """For the ambient value and any floor, the number of each factor and what it multiplies."""


class Levels(NamedTuple):
    """At one time, as (places, nodes of a place, lanes)."""

    weights: Floats
    ambient: Floats
    floor: Floats | None


class LaneExchange(LaneMass):
    def __init__(
        self,
        term: Mass,
        elements: Elements,
        pattern: _core.SparseMatrix,
        outlets: Sequence[Outlet],
        schedules: Sequence[Schedule],
    ) -> None:
        rule = mass_rule(term, elements)
        super().__init__(term, elements, rule, pattern, outlets, ZERO)
        self._term = term
        self._no_couplings = np.broadcast_to(0.0, (pattern.nonzeros, LANES))
        self._places = PlaceNodes(elements.space, rule)
        self._data = []
        for data in [term.data] if term.floor is None or term.floor is term.data else [term.data, term.floor]:
            parts = [(0, replace(data, timed=())), *((1 + schedules.index(when), part) for when, part in data.timed)]
            self._data.append([(number, self._at_place_nodes(part)) for number, part in parts])

    def _at_place_nodes(self, data: Data) -> Drawn:
        """Where data from another mesh cuts a place, it is its mean under the weight c."""
        drawn = self._places.drawn(data)
        overlay = self._term.overlay(self.rule.mesh)
        if not overlay:
            return drawn
        cut, _ = overlay.find(self.rule.numbers)
        weighted = self.ambient_of(data)

        def at(batch: Batch) -> Floats:
            values = drawn(batch).copy()
            conductances = self.at(batch).conductance.by_place[cut].sum(axis=1, keepdims=True)
            values[cut] = weighted(batch).by_place[cut].sum(axis=1, keepdims=True) / conductances.clip(1e-300)
            return values

        def pull(batch: Batch, weights: Floats, slopes: Slopes) -> None:
            conductances = self.at(batch).conductance.by_place[cut].sum(axis=1, keepdims=True)
            of_integrals = np.zeros_like(weights)
            of_integrals[cut] = weights[cut].sum(axis=1, keepdims=True) / conductances.clip(1e-300)
            weighted.pull(batch, of_integrals, slopes)
            self.pull_matrix(batch, self._no_couplings, -of_integrals * at(batch), slopes)
            whole = weights.copy()
            whole[cut] = 0
            drawn.pull(batch, whole, slopes)

        return Reversible(at, pull)

    def draws(self, batch: Batch) -> ExchangeDraws:
        data = [[(number, drawn(batch)) for number, drawn in parts] for parts in self._data]
        integrals = self.at(batch).conductance.by_place
        weights = integrals.clip(0)
        weights *= integrals.sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True).clip(1e-300)
        return ExchangeDraws(weights, data)

    def levels(self, draws: ExchangeDraws, factors: Floats) -> Levels:
        levels = [np.asarray(sum(factors[number] * values for number, values in parts)) for parts in draws.data]
        if not self._term.radiates:
            return Levels(draws.weights, np.maximum(levels[0], levels[-1]), levels[-1])
        if (coldest := levels[0].min()) < 0:
            raise InputError(f"{self._term.data.name} falls to {coldest:g}, which is below absolute zero")
        return Levels(draws.weights, levels[0], None)

    def _law(self, levels: Levels, u: Floats) -> tuple[Floats, Floats]:
        """g and g'. Radiation rises with u below zero too, so that Newton's method finds such a u, to refuse it."""
        own = u.take(self._places.nodes, axis=0)
        if levels.floor is not None:
            return np.maximum(own, levels.floor) - levels.ambient, np.where(own >= levels.floor, 1, LEAST_SLOPE)
        cubes = STEFAN_BOLTZMANN * np.abs(own) * own * own
        return cubes * own - STEFAN_BOLTZMANN * np.square(np.square(levels.ambient)), 4 * cubes + LEAST_SLOPE

    def outflows_at(self, levels: Levels, u: Floats) -> Floats:
        """As (places, nodes of a place, lanes)."""
        return levels.weights * self._law(levels, u)[0]

    def add_to(self, equations: Linearised, levels: Levels, u: Floats) -> Floats:
        """Returns what leaves each of the `rows`."""
        values, slopes = self._law(levels, u)
        outflows = self.at_nodes(levels.weights * values)
        equations.residual[self.rows] += outflows
        equations.ground[self.rows] += self.at_nodes(levels.weights * slopes)
        return outflows

    def slopes_in_u(self, levels: Levels, u: Floats) -> Floats:
        """Of `outflows_at`."""
        return levels.weights * self._law(levels, u)[1]

    def zero_slopes(self, draws: ExchangeDraws) -> ExchangeDraws:
        data = [[(number, np.zeros_like(draws.weights)) for number, _ in parts] for parts in draws.data]
        return ExchangeDraws(np.zeros_like(draws.weights), data)

    def add_slopes(self, draws: ExchangeDraws, factors: Floats, u: Floats, duals: Floats, sums: ExchangeDraws) -> None:
        """Those of the duals times what enters, in each part of the draws."""
        levels = self.levels(draws, factors)
        sums.weights[...] -= duals * self._law(levels, u)[0]
        weighted = duals * levels.weights
        if levels.floor is None:
            by_level = [4 * STEFAN_BOLTZMANN * levels.ambient**3 * weighted]
        else:
            is_below = u[self.nodes] < levels.floor
            is_dry = (levels.ambient <= levels.floor) & (len(draws.data) > 1)
            by_level = [weighted * ~is_dry, weighted * (1.0 * is_dry - is_below)]
        # A drain's level is its floor too.
        for parts, slopes in zip((sums.data[0], sums.data[-1]), by_level, strict=False):
            for number, total in parts:
                total += factors[number] * slopes

    def pull(self, batch: Batch, sums: ExchangeDraws, slopes: Slopes) -> None:
        for parts, totals in zip(self._data, sums.data, strict=True):
            for (_, drawn), (_, total) in zip(parts, totals, strict=True):
                drawn.pull(batch, total, slopes)
        integrals = self.at(batch).conductance.by_place
        positive = integrals.clip(0).sum(axis=1, keepdims=True).clip(1e-300)
        mean = (sums.weights * integrals.clip(0)).sum(axis=1, keepdims=True) / positive
        scale = integrals.sum(axis=1, keepdims=True) / positive
        self.pull_matrix(batch, self._no_couplings, mean + scale * (integrals > 0) * (sums.weights - mean), slopes)

    def tangent(self, batch: Batch, levels: Levels, u: Floats) -> MassDraws:
        """A linear mass that has the same flows at this u, and on each place the mean of g' as a factor."""
        shapes = self._integration.shapes
        values, slopes = self._law(levels, u)
        weights = self.at(batch).weights * slopes.mean(axis=1, keepdims=True)
        uptake = shapes @ (weights * (shapes.transpose(0, 2, 1) @ u.take(self._places.nodes, axis=0)))
        couplings = self._to_couplings.sums(self._products @ weights)
        ambient = self._summed(uptake - levels.weights * values)
        return MassDraws(couplings, self._summed(shapes @ weights), ambient, weights)
