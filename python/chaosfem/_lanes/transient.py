"""The model in time whose columns are draws.

`TransientLanes` is set up once, and gives each batch a `BatchInTime` of its own. Blocks hold u itself. The stepper
solves for changes, and the matrices act on differences, so a large datum costs few digits.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._fem.elements import Elements
from .._fields.draws import LANES, Batch
from .._solvers.model import Instant, Model, Solver
from .._solvers.time_stepping import Stepper
from .._terms.problem import Problem
from .._terms.terms import Dirichlet, Load, Mass, Term, of_kind
from .jacobian import Couplings
from .model import LaneModel
from .terms import Integrals, LaneMass, MassDraws, lane_fixed_values, lane_load

_BLOCKS = 24
"""With a row for each node, which a step holds at once."""


class _Forcing(NamedTuple):
    """What one schedule multiplies, in a batch."""

    loads: list[tuple[Ints, Floats]]
    """Rows of F, and their values."""
    fixed_values: Floats
    given_outflows: Floats
    ambients: dict[int, Integrals]
    """By the number of the mass."""


class Forcing:
    """The terms that one schedule multiplies."""

    def __init__(self, lanes: LaneModel, terms: Sequence[Term]) -> None:
        self._outlets = len(lanes.outlets)
        self._masses = lanes.masses
        self.loads = [lane_load(term, lanes.problem, lanes.elements, lanes.outlets) for term in of_kind(Load, terms)]
        self.fixed_values = lane_fixed_values(of_kind(Dirichlet, terms), lanes.space)
        data = {term.label: term.data for term in of_kind(Mass, terms)}
        self.ambients = {
            k: form.ambient_of(data[form.label]) for k, form in enumerate(lanes.masses) if form.label in data
        }

    def __call__(self, batch: Batch) -> _Forcing:
        drawn = [load(batch) for load in self.loads]
        integrals = {number: ambient(batch) for number, ambient in self.ambients.items()}
        parts = [(load.rows, load.values) for load in drawn]
        parts += [(self._masses[number].rows, each.by_node) for number, each in integrals.items()]
        outflows = sum((load.outflows for load in drawn), np.zeros((self._outlets, LANES)))
        return _Forcing(parts, self.fixed_values(batch), np.asarray(outflows), integrals)


class TransientLanes(LaneModel):
    """By default it has the sampler's own quadrature `degree`."""

    def __init__(self, problem: Problem, order: int, degree: int | None = None) -> None:
        self._degree = degree
        super().__init__(problem, order)
        self.sinks = problem.sinks()
        elements = self.elements
        regions = [store.cells for store in problem.stores()]
        self.storage = [
            LaneMass(term, elements, elements.storage_rule(term.places(problem.mesh)), self.pattern, regions)
            for term in problem.stored
        ]
        self.forcings = [Forcing(self, terms) for terms in problem.timed_terms]
        self.initial_values = lane_fixed_values(problem.initial_values(), self.space)

    def _find_elements(self, order: int, degree: int | None = None) -> Elements:
        return super()._find_elements(order, self._degree)

    def _reference_value(self, fixed_values: Floats, masses: list[MassDraws]) -> Floats:
        return np.zeros(LANES)

    @property
    def bytes_per_batch(self) -> int:
        rows = 3 * self.elements.rule.q_points.size + 2 * self.pattern.nonzeros + _BLOCKS * self.space.size
        return int(self.solver.bytes(is_kept=True) + 8 * LANES * rows)

    def in_time(self, batch: Batch) -> BatchInTime:
        with np.errstate(all="ignore"):
            return BatchInTime(self, batch)

    @cached_property
    def couplings(self) -> Couplings:
        return Couplings(self.pattern)


class BatchInTime(Model):
    takes_guesses = False

    def __init__(self, lanes: TransientLanes, batch: Batch) -> None:
        self.lanes = lanes
        self.free = lanes.space.free
        self.failures: dict[int, str] = {}
        """As in `Solved`, but those lanes keep their last values."""
        self.batch = batch
        self._latest_solver: dict[float, Solver] = {}
        self.system = lanes.assemble(batch, lanes.drawn_coefficient(batch))
        self._forcings = [forcing(batch) for forcing in lanes.forcings]
        self.stored = [form.at(batch) for form in lanes.storage]
        self._mass_ground = _core.zeros(lanes.space.size, LANES)
        self._mass_couplings: Floats | None = None
        for form, draws in zip(lanes.storage, self.stored, strict=True):
            self._mass_ground[form.rows] = draws.conductance.by_node
            if len(form.coupling_rows):
                self._mass_couplings = np.zeros_like(self.system.couplings)
                self._mass_couplings[form.coupling_rows] = draws.couplings

    def outputs(self, stepper: Stepper) -> Iterator[tuple[Floats, Floats]]:
        """At each time, u as (draws, nodes) in the mesh's numbering, and the flows as (draws, sinks)."""
        count = self.batch.count
        for instant in stepper.outputs(self):
            values = _core.by_draw(instant.u, self.lanes.space.new_of, np.zeros(LANES))
            yield values[:count], self.flows(instant).T[:count]

    def stiffness(self, block: Floats) -> Floats:
        return self.lanes.product(self.system, block)

    def mass(self, block: Floats) -> Floats:
        if self._mass_couplings is None:
            return self._mass_ground * block
        return self.lanes.assembly.product(self._mass_couplings, self._mass_ground, block)

    def _weighted(self, factors: Floats) -> Iterable[tuple[float, _Forcing]]:
        return (pair for pair in zip(factors[1:].tolist(), self._forcings, strict=True) if pair[0])

    def load(self, factors: Floats) -> Floats:
        load = factors[0] * self.system.load
        for factor, forcing in self._weighted(factors):
            for rows, values in forcing.loads:
                load[slice(None) if len(rows) == len(load) else rows] += factor * values
        return np.asarray(load)

    def fixed_values(self, factors: Floats) -> Floats:
        parts = (factor * forcing.fixed_values for factor, forcing in self._weighted(factors))
        return np.asarray(sum(parts, factors[0] * self.system.fixed_values))

    def shifted(self, shift: float) -> tuple[Floats, Floats]:
        """The couplings and the ground of A + shift M."""
        couplings = self.system.couplings
        if self._mass_couplings is not None:
            couplings = couplings + shift * self._mass_couplings
        return couplings, self.system.ground + shift * self._mass_ground

    def solver(self, shift: float) -> Solver:
        """The latest is kept, for an adjoint."""
        if shift not in self._latest_solver:
            self._latest_solver.clear()
            self._latest_solver[shift] = self._new_solver(shift)
        return self._latest_solver[shift]

    def _new_solver(self, shift: float) -> Solver:
        lanes, system, batch = self.lanes, self.system, self.batch
        couplings, ground = self.shifted(shift)
        lanes.fixed.add_to_ground(couplings, ground)
        kept = lanes.solver.set_up(couplings, ground)

        def solve(load: Floats, block: Floats) -> None:
            lanes.fixed.add_to_load(couplings, block, load)
            lanes.solver.solve(couplings, ground, load, block, kept)
            lanes.require_solved(system, block, batch)

        return solve

    def steady(self, factors: Floats, start: Floats | None = None) -> Floats:
        """Only a nonlinear model has use for a `start`."""
        return self._solved(0, self.load(factors), self.fixed_values(factors))

    def steady_state(self, factors: Floats) -> Floats | None:
        return self.steady(factors) if self.lanes.problem.starts_steady else None

    def initial_state(self, factors: Floats, shift: float) -> Floats:
        lanes = self.lanes
        assert lanes.problem.storage is not None
        if (value := lanes.problem.storage.data.constant) is not None:
            return np.full((lanes.space.size, LANES), value)
        load = self.load(factors)
        for form, draws in zip(lanes.storage, self.stored, strict=True):
            load[form.rows] += shift * draws.ambient.by_node
        return self._solved(shift, load, lanes.initial_values(self.batch))

    def _solved(self, shift: float, load: Floats, fixed_values: Floats) -> Floats:
        block = _core.empty(*load.shape)
        block[self.free :] = fixed_values
        self.solver(shift)(load, block)
        return block

    def flows(self, instant: Instant) -> Floats:
        """Into each of the `sinks`. They balance the sources."""
        lanes = self.lanes
        system = self.system
        _, u, rate, factors, _ = instant
        reactions = self._reactions(u, factors) - self.mass(rate)[self.free :]
        uptakes = [
            form.outflows(draws, u, system.reference).sum(axis=1)
            for form, draws in zip(lanes.masses, system.masses, strict=True)
        ]
        given = system.given_outflows.copy()
        for factor, forcing in self._weighted(factors):
            given += factor * forcing.given_outflows
            for number, integrals in forcing.ambients.items():
                uptakes[number] -= factor * integrals.by_place.sum(axis=1)
        outflows = lanes.flows(replace(system, given_outflows=given), u, reactions, uptakes, self.batch)

        stored = np.zeros((len(lanes.sinks) - len(outflows), LANES))
        for form, draws in zip(lanes.storage, self.stored, strict=True):
            form.add_to_outlets(form.uptake(draws, rate), stored)
        return np.vstack([outflows, stored])

    def _reactions(self, u: Floats, factors: Floats) -> Floats:
        """F - A u at the fixed nodes."""
        system = self.system
        return self.load(factors)[self.free :] - self.lanes.fixed.image(system.couplings, system.ground, u)

    def energies(self, block: Floats, change: Floats, time: float) -> Floats:
        """∫ T |grad block|² + ∫ S change² / time, in each draw."""
        image = self.lanes.assembly.product(self._conduction, np.zeros_like(block), block)
        # The columns of the matrix sum to zero, so any one value of the block may be taken out.
        energies = _core.column_dots(block - block[0], image)
        return np.asarray(energies + (_core.column_dots(change, self.mass(change)) / time if time else 0)).clip(0)

    @cached_property
    def _conduction(self) -> Floats:
        """The couplings of the stiffness alone."""
        return self.lanes.assembly.stiffness(self.system.coefficient)[0]

    def diagonal(self, shift: float) -> Floats:
        """Of A + shift M."""
        couplings, diagonal = self.shifted(shift)
        self.lanes.couplings.add_to_ends(-couplings, -couplings, diagonal)
        return diagonal
