"""The model of a problem whose terms depend on u, steady or in time. Newton's method solves

    M (G(u) - G(u_before)) / h + A u + N(u) = F,

where A and F are the linear terms, and N those of conduction.py and exchanges.py. The steady problem has no first term.
G(u) is u, but no more than the top of an aquifer, above which its pores are full.

A steady draw starts from the median of a first batch. That batch starts from one level, with the aquifer wet and every
switch on, and so does a draw that fails from the median. One that fails from there too is recorded with its cause.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.checks import point_text
from .._base.errors import ConvergenceError, Error, InputError
from .._base.types import Bools, Floats, Ints
from .._fields.draws import LANES, Batch
from .._mesh.bores import Bore
from .._mesh.entity_rules import CellSetRule
from .._mesh.quadrature import Quadrature, quadrature, tabulate
from .._mesh.quadrature_points import CellRule, QuadraturePoints
from .._solvers.model import Instant, NonlinearModel
from .._solvers.newton import Outcome, Tangent, newton
from .._terms.problem import Problem
from .._terms.terms import Load, Mass, of_kind
from .conduction import Conduction, Matrix, Saturation
from .exchanges import LEAST_SLOPE, STEFAN_BOLTZMANN, LaneExchange, Levels
from .jacobian import Linearised
from .model import LaneModel, Solved
from .place_nodes import PlaceNodes
from .terms import MassDraws
from .transient import BatchInTime, TransientLanes

_STEADY = np.ones(1)
_FOUR_POINTS = 3
"""The degree of that rule on a quadrilateral."""
_INSIDE = 1e-9

_LEAST_RELIEF = 1e-3
"""Of the mesh's extent. It sets the scale of u in an aquifer whose data is all at one level."""
_FIRST_THICKNESS = 0.1
"""Of the relief, above the highest bottom."""
_UNDERSHOOT = 1e-3
"""Of the highest temperature. The elements may take one near zero so far below it."""
_LEAST_FACTOR = 1e-12
"""Of the largest. A dry cell has it in the frozen problem."""

_BAD_INPUT = ("the factor of a Nonlinear", "the temperature")
"""How those causes of a failure begin that are no fault of the iteration."""


def lanes_in_time(problem: Problem, order: int, degree: int | None = None) -> TransientLanes:
    return (NonlinearLanes if problem.nonlinear_label else TransientLanes)(problem, order, degree)


def refusal(context: str, cause: str) -> Error:
    """For a call that is left with no solution."""
    return (InputError if cause.startswith(_BAD_INPUT) else ConvergenceError)(f"{context}: {cause}")


class NonlinearLanes(TransientLanes):
    def __init__(self, problem: Problem, order: int, degree: int | None = None) -> None:
        self._has_corner_rule = bool(problem.stiffness.water_table) and order == 1 and not problem.mesh.kind.is_simplex
        super().__init__(problem, order, degree)
        self.conduction = Conduction(problem.stiffness, self.space)
        self.exchanges = [
            LaneExchange(term, self.elements, self.pattern, self.outlets, problem.schedules)
            for term in problem.masses
            if term.is_nonlinear
        ]
        self.is_symmetric = not self.conduction.parts
        self._q_point_cells = self.stiffness_points.cells
        self._is_linear = np.ones(len(problem.mesh.cells), bool)
        for part in self.conduction.parts:
            self._is_linear &= ~part.has_cell
        self.start: Floats | None = None

    def _find_stiffness_rule(self) -> tuple[QuadraturePoints, _core.Basis]:
        """An aquifer on quadrilaterals takes the gradients at the corners, each with k from its own Gauss point.

        That gives any rectangle the five-point stencil, none of whose flows goes uphill.
        """
        mesh = self.problem.mesh
        if not self._has_corner_rule:
            return super()._find_stiffness_rule()
        gauss = quadrature(mesh.kind, _FOUR_POINTS)
        corners = Quadrature(np.where(gauss.points < 0.5, _INSIDE, 1 - _INSIDE), gauss.weights)
        framing = self.elements.rule.framing
        return CellRule(mesh, gauss, framing).q_points, self.space.basis(CellRule(mesh, corners, framing))

    def _linear_masses(self) -> list[Mass]:
        return [term for term in self.problem.exchanges if not term.is_nonlinear]

    def _find_factors(self, cells: Ints, batch: Batch, block: Floats) -> Floats:
        return self.conduction.factors_on(cells, batch, block)

    def _stiffness(self, batch: Batch, coefficient: Floats) -> Floats:
        if not 0 < coefficient.min() <= coefficient.max() < np.inf:
            self._require_positive(coefficient, batch)
        return self.stiffness_on(self._is_linear, coefficient)

    def stiffness_on(self, has_cell: Bools, coefficient: Floats) -> Floats:
        if not has_cell.any():
            return _core.zeros(len(self.couplings.rows), LANES)
        return self.assembly.stiffness(
            coefficient if has_cell.all() else coefficient * has_cell[self._q_point_cells, None]
        )[0]

    @property
    def bytes_per_batch(self) -> int:
        matrices = 8 * LANES * (2 + len(self.conduction.parts)) * self.pattern.nonzeros
        return super().bytes_per_batch + self.solver.bytes() + matrices

    def in_time(self, batch: Batch) -> NonlinearBatch:
        with np.errstate(all="ignore"):
            return NonlinearBatch(self, batch)

    def learn_start(self, batch: Batch) -> None:
        """For the steady solves. Call it before any threads do."""
        solved = self.solve(batch)
        if good := [lane for lane in range(batch.count) if lane not in solved.failures]:
            self.start = np.median(solved.block[:, good], axis=1, keepdims=True).repeat(LANES, axis=1)

    def solve(self, batch: Batch) -> Solved:
        model = self.in_time(batch)
        u = model.steady(_STEADY, self.start)
        flows = model.flows(Instant(0.0, u, np.zeros_like(u), _STEADY))
        failed = list(model.failures)
        u[:, failed] = flows[:, failed] = np.nan
        return Solved(model.system, u, flows, model.failures)

    def conduction_energy(self, batch: Batch, u: Floats) -> Floats:
        """∫ T |grad u|², and ∫ c u² of the linear masses."""
        with np.errstate(all="ignore"):
            return _core.column_dots(u, self.in_time(batch).linearised(u).residual).clip(0)

    def frozen(self, linear: LaneModel, batch: Batch, u: Floats) -> tuple[Floats, list[MassDraws]]:
        """T at the points of the rule and all masses, for which the `linear` model's solution is about this u."""
        rule = linear.elements.rule
        shapes, _ = tabulate(self.space.shapes, rule.reference)
        cells = rule.q_points.cells.reshape(-1, len(shapes), _core.BATCH_SIZE)[:, 0]
        at_nodes = self.conduction.factors_on(cells.ravel(), batch, u)
        # A quadratic may dip below its nodes' values.
        at_points = np.maximum(shapes @ at_nodes, at_nodes.min(axis=1, keepdims=True))
        factors = at_points.reshape(*cells.shape, -1, LANES).swapaxes(1, 2).reshape(-1, LANES)
        coefficient = linear.drawn_coefficient(batch) * np.maximum(
            factors, _LEAST_FACTOR * (factors.max(axis=0) + 1e-200)
        )
        masses = {form.label: form.at(batch) for form in self.masses}
        masses |= {
            form.label: form.tangent(batch, form.levels(form.draws(batch), _STEADY), u) for form in self.exchanges
        }
        return coefficient, [masses[term.label] for term in self.problem.exchanges]


class NonlinearBatch(BatchInTime, NonlinearModel):
    lanes: NonlinearLanes

    def __init__(self, lanes: NonlinearLanes, batch: Batch) -> None:
        super().__init__(lanes, batch)
        self.system = self._system
        self._exchanges = [form.draws(batch) for form in lanes.exchanges]
        self._parts = []
        for part in lanes.conduction.parts:
            values = lanes.stiffness_on(part.has_cell, self.system.coefficient)
            self._parts.append((part.in_batch(batch), Matrix(lanes.assembly, lanes.couplings, values)))
        self._aquifer = next((part for part, _ in self._parts if isinstance(part, Saturation)), None)
        self._ground = self.system.ground
        self._first_factors = np.append(1, [schedule.before for schedule in lanes.problem.schedules])
        if self._aquifer:
            low, high = self._range_of_data(self._first_factors)
            self._aquifer.relief = np.maximum(high - low, _LEAST_RELIEF * np.ptp(lanes.space.mesh.points, axis=0).max())
            self._ground = self._ground + self._aquifer.dry_ground(self._parts[-1][1])

    def _levels(self, factors: Floats) -> list[tuple[LaneExchange, Levels]]:
        pairs = zip(self.lanes.exchanges, self._exchanges, strict=True)
        return [(form, form.levels(draws, factors)) for form, draws in pairs]

    def _range_of_data(self, factors: Floats) -> tuple[Floats, Floats]:
        """Of the fixed and the ambient values, and the bottom."""
        levels = [self.fixed_values(factors)]
        for number, draws in enumerate(self.system.masses):
            timed = (
                factor * own.ambients[number].by_node
                for factor, own in self._weighted(factors)
                if number in own.ambients
            )
            total = sum(timed, draws.ambient.by_node).sum(axis=0, keepdims=True)
            levels.append(total / draws.conductance.by_node.sum(axis=0))
        for _, own in self._levels(factors):
            levels.append(np.where(own.weights > 0, own.ambient, np.nan).reshape(-1, LANES))
        if self._aquifer:
            levels.append(self._aquifer.bottoms[self._aquifer.rows])
        by_lane = np.vstack(levels).T.copy()
        return np.nan_to_num(np.fmin.reduce(by_lane, axis=1)), np.nan_to_num(np.fmax.reduce(by_lane, axis=1))

    def _level_start(self, factors: Floats) -> Floats:
        low, high = self._range_of_data(factors)
        exchanges = self._levels(factors)
        has_switch = self._aquifer or any(own.floor is not None for _, own in exchanges)
        level = high if has_switch else (low + high) / 2
        if self._aquifer:
            highest = self._aquifer.bottoms[self._aquifer.rows].max(axis=0)
            level = np.maximum(level, highest + _FIRST_THICKNESS * self._aquifer.relief)
        areas = [own.weights.sum(axis=(0, 1)) for _, own in exchanges if own.floor is None]
        if areas and not len(self.system.fixed_values) and not self.system.masses:
            # This much would radiate all of the heat.
            level = (level**4 + self.load(factors).sum(axis=0).clip(0) / (STEFAN_BOLTZMANN * sum(areas))) ** 0.25
        return np.tile(level, (self.lanes.space.size, 1))

    def steady(self, factors: Floats, start: Floats | None = None) -> Floats:
        with np.errstate(all="ignore"):
            equations = _Equations(self, self.load(factors), self._levels(factors))
            is_wanted = np.arange(LANES) < self._batch.count
            if start is not None:
                warm = newton(equations, self._started(start.copy(), factors), is_wanted)
                is_wanted = warm.has_failed
                if not is_wanted.any():
                    return self._checked(equations, warm)
            cold = newton(equations, self._started(self._level_start(factors), factors), is_wanted)
            return self._checked(
                equations, cold if start is None else cold._replace(u=np.where(is_wanted, cold.u, warm.u))
            )

    def steady_state(self, factors: Floats) -> Floats | None:
        return self.steady(factors) if self.lanes.problem.starts_steady else None

    def initial_state(self, factors: Floats, shift: float) -> Floats:
        """u_0 at the nodes. Where materials meet, it is averaged by their storage."""
        lanes = self.lanes
        mesh = lanes.space.mesh
        assert lanes.problem.storage is not None
        places = PlaceNodes(lanes.space, CellSetRule(mesh, np.arange(len(mesh.cells)), 1))
        capacities = np.zeros((len(mesh.cells), LANES))
        for form, draws in zip(lanes.storage, self._stored, strict=True):
            capacities[form.rule.cells] = draws.weights.sum(axis=1)
        weights = capacities + LEAST_SLOPE * (capacities.max() or 1)
        return self._lifted(places.averaged(places.drawn(lanes.problem.storage.data)(self._batch), weights))

    def euler_step(self, u: Floats, guess: Floats, size: float, factors: Floats, time: float) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            before = self.filled(u)
            equations = _Equations(self, self.load(factors), self._levels(factors), before, 1 / size)
            start = self._started(self.limited(u, guess), factors) if time else u
            is_wanted = ~np.isin(np.arange(LANES), list(self.failures))
            outcome = newton(equations, start, is_wanted)
            end = np.where(
                is_wanted & ~outcome.has_failed, self._checked(equations, outcome, f" at time {time:.6g}"), u
            )
            return end, (self.filled(end) - before) / size

    def _started(self, u: Floats, factors: Floats) -> Floats:
        u[self.free :] = self.fixed_values(factors)
        return self._lifted(u)

    def _lifted(self, u: Floats) -> Floats:
        """A head below the bottom is a dry node."""
        return np.maximum(u, self._aquifer.floors) if self._aquifer else u

    def filled(self, u: Floats) -> Floats:
        """G(u)"""
        return np.minimum(u, self._aquifer.tops) if self._aquifer else u

    def limited(self, u: Floats, step: Floats) -> Floats:
        moved = u + step
        with np.errstate(all="ignore"):
            for part, _ in self._parts:
                part.limit(u, moved)
        return moved

    def linearised(self, u: Floats) -> Linearised:
        """A u, and the conduction's part of N."""
        lower = self.system.couplings.copy()
        upper = lower if self.lanes.is_symmetric else lower.copy()
        equations = Linearised(self.stiffness(u), lower, upper, self._ground.copy())
        for part, matrix in self._parts:
            part.add_to(equations, matrix, u)
        return equations

    def damp(self, equations: Linearised, u: Floats) -> None:
        if self._aquifer:
            self._aquifer.damp(equations, u)

    def add_storage(self, equations: Linearised, u: Floats, before: Floats, shift: float) -> Floats:
        """Returns what it adds to the residual."""
        filled = self.filled(u)
        stored = shift * self.mass(filled - before)
        slopes = np.where(filled < u, LEAST_SLOPE * shift, shift)
        equations.residual += stored
        equations.ground += slopes * self._mass_ground
        if self._mass_couplings is not None:
            equations.add_scaled_columns(self.lanes.couplings, self._mass_couplings, slopes)
        return stored

    def _reactions(self, u: Floats, factors: Floats) -> Floats:
        equations = self.linearised(u)
        for form, levels in self._levels(factors):
            form.add_to(equations, levels, u)
        return (self.load(factors) - equations.residual)[self.free :]

    def flows(self, instant: Instant) -> Floats:
        with np.errstate(all="ignore"):
            flows = super().flows(instant)
            for form, levels in self._levels(instant.factors):
                form.add_to_outlets(form.outflows_at(levels, instant.u).sum(axis=1), flows)
        return flows

    def _checked(self, equations: _Equations, outcome: Outcome, when: str = "") -> Floats:
        """Record the failures."""
        u = outcome.u
        causes = {}
        if outcome.has_failed.any():
            residual = equations.at(u)[0].residual
            residual[self.free :] = 0
            causes = {k: self._cause(u, outcome.step, residual, k) for k in np.flatnonzero(outcome.has_failed).tolist()}
        if any(term.radiates for term in self.lanes.problem.masses):
            for lane in np.flatnonzero(u.min(axis=0) < -_UNDERSHOOT * u.max(axis=0).clip(0)).tolist():
                cause = f"the temperature falls below absolute zero, to {u[:, lane].min():.4g} K,"
                causes[lane] = int(u[:, lane].argmin()), cause
        for lane, (node, cause) in causes.items():
            if lane < self._batch.count:
                self.failures.setdefault(lane, f"{cause} at {self._place_of(node)}{when}")
        return u

    def _cause(self, u: Floats, step: Floats, residual: Floats, lane: int) -> tuple[int, str]:
        for part, _ in self._parts:
            if obstacle := part.obstacle(u, step, residual, lane):
                return obstacle
        if self._is_perched(u, lane):
            return int(
                u[:, lane].argmin()
            ), "more is taken than the rivers and drains can give, and u falls without end"
        node = int(np.nan_to_num(np.abs(residual[:, lane]), nan=np.inf).argmax())
        advice = ", which order 1 and cells without obtuse angles may mend," if self._aquifer else ""
        return node, f"Newton's method does not converge{advice}"

    def _is_perched(self, u: Floats, lane: int) -> bool:
        """Whether only switches could hold u, and it is below them all."""
        if len(self.system.fixed_values) or self.system.masses:
            return False
        floors = [own.floor for _, own in self._levels(self._first_factors)]
        return bool(floors) and all(floor is not None and u[:, lane].max() < floor[..., lane].min() for floor in floors)

    def _place_of(self, node: int) -> str:
        space = self.lanes.space
        where = point_text(space.points()[node])
        for term in of_kind(Load, self.lanes.problem.terms):
            if isinstance(term.domain, Bore) and node in space.of_cells(np.unique(term.domain.rule(space.mesh).cells)):
                return f"{term.label}, near {where}"
        return where


@dataclass(frozen=True)
class _Equations:
    """Those of a steady state, or with a `shift` of 1 / h those of a step."""

    model: NonlinearBatch
    load: Floats
    exchanges: list[tuple[LaneExchange, Levels]]
    before: Floats | None = None
    shift: float = 0.0

    def at(self, u: Floats) -> tuple[Linearised, Floats]:
        """Also the sum of the sizes of what enters and leaves."""
        model = self.model
        equations = model.linearised(u)
        flows = [equations.residual - self.load]
        equations.residual -= self.load
        flows += [form.add_to(equations, levels, u) for form, levels in self.exchanges]
        if self.before is not None:
            flows.append(model.add_storage(equations, u, self.before, self.shift))
        return equations, sum(map(_total_size, flows), _total_size(self.load - model.system.ground * u))

    def tangent(self, u: Floats, is_damped: bool) -> Tangent:
        model = self.model
        lanes = model.lanes
        equations, gross = self.at(u)
        if is_damped:
            model.damp(equations, u)
        lanes.fixed.add_to_ground(equations.lower, equations.ground)
        imbalance = _total_size(equations.residual[: model.free]) / gross
        return Tangent(imbalance, lambda: equations.step(lanes.solver, lanes.couplings, model.free))

    @property
    def limited(self) -> Callable[[Floats, Floats], Floats]:
        return self.model.limited


def _total_size(block: Floats) -> Floats:
    return np.asarray(np.einsum("nl->l", np.abs(block)))
