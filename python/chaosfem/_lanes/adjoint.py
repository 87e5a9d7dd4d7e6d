"""The slopes of one result in all inputs of a batch, by an adjoint solve for each solve that led to it.

Each solve has the equations  M rate + A u = F  on the free nodes, with the rate s (u - base), and u = g on the others.
For the result's slope ū, the dual λ solves (A + s M)ᵀ λ = ū, and the result changes with an input as

    λ · (F - A u - M rate)  +  (ū - (A + s M)ᵀ λ) · g

does. A flow through a Dirichlet boundary is the same sum, with λ at one on its nodes. These slopes in the entries of
A, M, F and g are summed over time, and are then pulled through each term once.

Source: M. B. Giles and N. A. Pierce, An introduction to the adjoint approach to design, 2000.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Floats
from .._fields.draws import LANES, Slopes
from .._solvers.model import Instant
from .conduction import DependenceSlopes
from .jacobian import Linearised
from .nonlinear import NonlinearBatch
from .normal_flux import NormalFlux
from .terms import Duals, LaneLink, LaneMass
from .transient import BatchInTime, Forcing, TransientLanes

_ITERATIVE_SOLVES = 3
"""Each gains three digits, where the mesh is too large for a factorisation."""


class OutputSlopes(NamedTuple):
    """Of the result at one output."""

    u: Floats
    sinks: Floats | None
    normal_fluxes: list[tuple[NormalFlux, Floats]]
    link_flows: list[tuple[LaneLink, Floats]]


class _MatrixSlopes:
    """In the couplings and the ground of A or M, and in what its masses let out."""

    def __init__(self, model: BatchInTime, masses: list[LaneMass]) -> None:
        self._model = model
        self._masses = masses
        self._has_ground = any(form.has_random_coefficient for form in masses)
        self.couplings = _core.zeros(*model.system.couplings.shape)
        self._ground = _core.zeros(*model.system.ground.shape)
        self._uptakes: list[Floats | float] = [0.0] * len(masses)

    def add(self, dual: Floats, block: Floats) -> None:
        """Those of -dual · the matrix times the block."""
        self._model.lanes.assembly.add_coupling_slopes(dual, block, self.couplings)
        if self._has_ground:
            self._ground -= dual * block

    def add_outflows(self, by_outlet: Floats, block: Floats, conductances: list[Floats], in_block: Floats) -> None:
        for number, (form, conductance) in enumerate(zip(self._masses, conductances, strict=True)):
            weights = form.of_outlets(by_outlet)
            self._uptakes[number] += weights * block[form.nodes]
            in_block[form.rows] += form.at_nodes(weights * conductance)

    def pull(self, slopes: Slopes) -> None:
        for form, uptake in zip(self._masses, self._uptakes, strict=True):
            if form.has_random_coefficient:
                form.pull_matrix(self._model.batch, self.couplings, self._ground[form.nodes] + uptake, slopes)


class LaneAdjoint:
    """`at_output` gives the result's own slopes at an output."""

    def __init__(self, model: BatchInTime, at_output: Callable[[Instant], OutputSlopes]) -> None:
        self._model = model
        self._lanes = lanes = model.lanes
        self._at_output = at_output
        self._slopes = Slopes()
        self._of_stiffness = _MatrixSlopes(model, lanes.masses)
        self._has_random_storage = any(form.has_random_coefficient for form in lanes.storage)
        # These are by the factor that multiplies the data.
        count = 1 + len(lanes.forcings)
        self._duals = np.zeros((count, lanes.space.size, LANES))
        self._outlets = np.zeros((count, len(lanes.outlets), LANES))
        self._fixed = np.zeros((count, lanes.space.size - model.free, LANES))

    @cached_property
    def _of_storage(self) -> _MatrixSlopes:
        return _MatrixSlopes(self._model, self._lanes.storage)

    def of_output(self, instant: Instant) -> tuple[Floats, Floats]:
        in_u, sinks, normal_fluxes, link_flows = self._at_output(instant)
        in_rate = np.zeros_like(in_u)
        for flux, duals in normal_fluxes:
            self._pull_normal_flux(flux, instant.u, duals, in_u)
        for link, duals in link_flows:
            link.pull_flows(self._model.batch, instant.u, duals, in_u, self._slopes)
        if sinks is None:
            return in_u, in_rate

        model = self._model
        outlets, stores = np.split(sinks, [len(self._lanes.outlets)])
        dual = np.zeros_like(in_u)
        fixed = self._lanes.fixed
        if fixed.facets and fixed.borders:
            dual[model.free :], on_borders = fixed.facets.pulled(outlets[: fixed.facets.node_shares.shape[1]])
            if len(on_borders):
                self._pull_normal_flux(fixed.borders, instant.u, on_borders, in_u)
            in_u -= self._transposed_product(instant, dual)
        self._add_balance(Duals(dual, outlets), instant)
        self._add_outflows(outlets, instant, in_u)
        if self._lanes.storage:
            in_rate -= model.mass(dual)
            self._of_storage.add_outflows(
                stores, instant.rate, [each.conductance.by_place for each in model.stored], in_rate
            )
        return in_u, in_rate

    def of_step(self, end: Instant, base: Floats | None, shift: float, in_u: Floats, in_rate: Floats | None) -> Floats:
        in_rise = 0 if in_rate is None else shift * in_rate
        dual = self._dual(end, shift, in_u + in_rise)
        return shift * self._model.mass(dual) - in_rise if shift else dual

    def _dual(self, end: Instant, shift: float, in_u: Floats) -> Floats:
        dual, in_fixed = self._solve(end, shift, in_u)
        self._add_balance(Duals(dual, np.zeros_like(self._outlets[0])), end)
        self._fixed += end.factors[:, None, None] * in_fixed
        return dual

    def _solve(self, end: Instant, shift: float, in_u: Floats) -> tuple[Floats, Floats]:
        """λ, and the slope in g."""
        model = self._model
        dual = np.zeros_like(in_u)
        model.solver(shift)(in_u.copy(), dual)
        return dual, in_u[model.free :] - self._lanes.fixed.image(*model.shifted(shift), dual)

    def of_initial_state(self, start: Instant, shift: float, in_u: Floats) -> None:
        assert self._lanes.problem.storage is not None
        if self._lanes.problem.storage.data.constant is not None:
            return
        batch = self._model.batch
        dual, in_fixed = self._solve(start, shift, in_u)
        self._add_balance(Duals(dual, np.zeros_like(self._outlets[0])), start._replace(rate=shift * start.u))
        self._lanes.initial_values.pull(batch, in_fixed, self._slopes)
        for form in self._lanes.storage:
            form.pull_ambient(batch, shift * dual[form.nodes], self._slopes)

    def _transposed_product(self, instant: Instant, dual: Floats) -> Floats:
        return self._model.stiffness(dual)

    def _add_balance(self, duals: Duals, instant: Instant) -> None:
        self._of_stiffness.add(duals.nodes, instant.u)
        if self._has_random_storage:
            self._of_storage.add(duals.nodes, instant.rate)
        for factor, nodes, outlets in zip(instant.factors.tolist(), self._duals, self._outlets, strict=True):
            _core.combine(factor, duals.nodes, 1, nodes)
            outlets += factor * duals.outlets

    def _add_outflows(self, outlets: Floats, instant: Instant, in_u: Floats) -> None:
        conductances = [each.conductance.by_place for each in self._model.system.masses]
        self._of_stiffness.add_outflows(outlets, instant.u, conductances, in_u)

    def _pull_normal_flux(self, flux: NormalFlux, u: Floats, duals: Floats, in_u: Floats) -> None:
        batch = self._model.batch
        flux.pull(batch, u, self._lanes.factors_on(flux.cells, batch, u), duals, in_u, self._slopes)

    def _coefficient_slopes(self) -> Floats:
        return self._lanes.assembly.coefficient_slopes(self._of_stiffness.couplings)

    def slopes(self) -> Slopes:
        """Call it once, after all steps."""
        lanes, batch, slopes = self._lanes, self._model.batch, self._slopes
        if lanes.problem.stiffness.coefficient.parameters:
            lanes.drawn_coefficient.pull(batch, self._coefficient_slopes(), slopes)
        self._of_stiffness.pull(slopes)
        if self._has_random_storage:
            self._of_storage.pull(slopes)
        for link in lanes.links:
            link.pull(batch, self._of_stiffness.couplings, slopes)

        first, *timed = map(Duals, self._duals, self._outlets)
        by_factor: list[TransientLanes | Forcing] = [lanes, *lanes.forcings]
        for terms, duals, fixed in zip(by_factor, [first, *timed], self._fixed, strict=True):
            terms.fixed_values.pull(batch, fixed, slopes)
            for load in terms.loads:
                load.pull(batch, duals, slopes)
        for form in lanes.masses:
            form.pull_ambient(batch, form.net_duals(first), slopes)
        for forcing, duals in zip(lanes.forcings, timed, strict=True):
            for number, ambient in forcing.ambients.items():
                ambient.pull(batch, lanes.masses[number].net_duals(duals), slopes)
        return slopes


class NonlinearAdjoint(LaneAdjoint):
    """The Jacobian at each solution stands for A, and the rate is that of G(u)."""

    _model: NonlinearBatch

    def __init__(self, model: NonlinearBatch, at_output: Callable[[Instant], OutputSlopes]) -> None:
        super().__init__(model, at_output)
        nodes = model.system.ground.shape
        self._of_parts = [
            DependenceSlopes(np.zeros_like(matrix.values), np.zeros(nodes), np.zeros(nodes))
            for _, matrix in model.parts
        ]
        self._exchanges = [
            (form, draws, form.zero_slopes(draws))
            for form, draws in zip(model.lanes.exchanges, model.exchanges, strict=True)
        ]

    def of_step(self, end: Instant, base: Floats | None, shift: float, in_u: Floats, in_rate: Floats | None) -> Floats:
        if base is None:
            return self._dual(end, 0, in_u)
        in_rise = np.zeros_like(in_u) if in_rate is None else shift * in_rate
        dual = self._dual(end, shift, in_u + in_rise * (self._model.filled(end.u) == end.u))
        in_rise -= shift * self._model.mass(dual)
        is_full = self._model.filled(base) < base
        if self._model.aquifer:
            self._of_parts[-1].tops[...] += in_rise * (1.0 * (self._model.filled(end.u) < end.u) - is_full)
        return np.asarray(-in_rise * ~is_full)

    def _transposed(self, instant: Instant, shift: float) -> Linearised:
        return self._model.jacobian(instant.u, instant.factors, shift).transposed(self._lanes.couplings)

    def _transposed_product(self, instant: Instant, dual: Floats) -> Floats:
        return self._transposed(instant, 0).product(self._lanes.couplings, dual)

    def _solve(self, end: Instant, shift: float, in_u: Floats) -> tuple[Floats, Floats]:
        lanes = self._lanes
        transposed = self._transposed(end, shift)
        ground = transposed.ground.copy()
        lanes.fixed.add_to_ground(transposed.lower, ground)
        dual = np.zeros_like(in_u)
        left = in_u
        for _ in range(1 if lanes.solver.is_direct else _ITERATIVE_SOLVES):
            dual += Linearised(-left, transposed.lower, transposed.upper, ground).step(
                lanes.solver, lanes.couplings, self._model.free
            )
            left = in_u - transposed.product(lanes.couplings, dual)
        return dual, left[self._model.free :]

    def of_initial_state(self, start: Instant, shift: float, in_u: Floats) -> None:
        model = self._model
        places, drawn = model.lanes.initial_data
        in_values = places.pulled(in_u, model.capacities)
        drawn.pull(model.batch, in_values, self._slopes)
        in_capacities = (in_values * (drawn(model.batch) - start.u[places.nodes])).sum(axis=1) / model.capacities
        for form in model.lanes.storage:
            by_place = np.broadcast_to(in_capacities[form.rule.cells, None], (*form.nodes.shape, LANES))
            form.pull_matrix(model.batch, np.zeros_like(model.system.couplings), by_place, self._slopes)

    def _add_balance(self, duals: Duals, instant: Instant) -> None:
        super()._add_balance(duals, instant)
        for (part, matrix), sums in zip(self._model.parts, self._of_parts, strict=True):
            part.add_slopes(matrix, instant.u, duals.nodes, sums)
        for form, draws, totals in self._exchanges:
            form.add_slopes(draws, instant.factors, instant.u, form.net_duals(duals), totals)

    def _add_outflows(self, outlets: Floats, instant: Instant, in_u: Floats) -> None:
        super()._add_outflows(outlets, instant, in_u)
        for form, levels in self._model.levels(instant.factors):
            in_u[form.rows] += form.at_nodes(form.of_outlets(outlets) * form.slopes_in_u(levels, instant.u))

    def _pull_normal_flux(self, flux: NormalFlux, u: Floats, duals: Floats, in_u: Floats) -> None:
        super()._pull_normal_flux(flux, u, duals, in_u)
        in_factors = flux.slopes_in_factors(self._model.batch, u, duals)
        for (part, _), sums in zip(self._model.parts, self._of_parts, strict=True):
            is_own = part.has_cell[flux.cells]
            weights = np.zeros_like(u)
            np.add.at(weights, flux.nodes[is_own], in_factors[is_own])
            in_u += part.pull_factors(u, weights, sums)

    def _coefficient_slopes(self) -> Floats:
        lanes = self._model.lanes
        slopes = lanes.masked(lanes.is_linear, super()._coefficient_slopes())
        for (part, _), sums in zip(self._model.parts, self._of_parts, strict=True):
            slopes += lanes.masked(part.has_cell, lanes.assembly.coefficient_slopes(sums.couplings))
        return slopes

    def slopes(self) -> Slopes:
        batch = self._model.batch
        for (part, _), sums in zip(self._model.parts, self._of_parts, strict=True):
            part.pull(batch, sums, self._slopes)
        for form, _, totals in self._exchanges:
            form.pull(batch, totals, self._slopes)
        return super().slopes()


def adjoint_of(model: BatchInTime, at_output: Callable[[Instant], OutputSlopes]) -> LaneAdjoint:
    return NonlinearAdjoint(model, at_output) if isinstance(model, NonlinearBatch) else LaneAdjoint(model, at_output)
