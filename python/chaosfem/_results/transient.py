"""A stochastic Galerkin solution in time: its solve, its budget, and how it is kept.

The flow through a Dirichlet boundary is the residual F - A u - M du/dt at its nodes, as in a draw. What the linear
solver leaves of that residual at the free nodes counts as stored. So the budget closes in every mode.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import _core
from .._base.communicator import Communicator
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats
from .._fem.cyclic_distribution import CyclicDistribution
from .._flux.outlets import FixedFacets, belongs_to
from .._galerkin.coupling import galerkin
from .._galerkin.transient import TransientModel
from .._solvers.model import Instant
from .._solvers.time_stepping import Stepper
from .._terms.fingerprint import fingerprint, first_difference, steady_twin
from .._terms.problem import Problem
from .draw_by_draw import elementwise
from .fluxes import Fluxes, border_inflows, own_inflows
from .inputs import Inputs
from .labels import of_flux
from .layers import Layer, Layers
from .over_time import OverTime
from .plain_flux import ExpandedFlux
from .quantities import Extreme, Quantity
from .sampled import Sampled
from .solution import NEEDS_PROBLEM, Record, Solution, Stored
from .values import RandomValues, Values

NO_PARTICLES = "particles are not tracked in a flow that changes in time"


class Snapshot(Solution):
    """The field at one time. It solves no steady problem, so it keeps its problem only for the flux."""

    def __init__(self, layers: Layers, like: Solution, record: Record, fluxes: Fluxes, problem: Problem | None) -> None:
        stored = Stored(Inputs.of(problem.numbering) if problem else like.inputs, like.fingerprint)
        super().__init__(layers, like.indices, record, stored, fluxes)
        self._posed = problem

    def problem(self) -> Problem:
        raise InputError(
            f"a field at one time solves no steady problem: it has no bound, and {NO_PARTICLES}. "
            "Give `estimate`, `check` and `start` the whole result"
        )

    def flows(self) -> Floats:
        """The modes of the flow into each sink."""
        return np.array(list(self.fluxes().modes.values()))

    @cached_property
    def flux_field(self) -> ExpandedFlux:
        if not self._posed:
            raise InputError(NEEDS_PROBLEM)
        return ExpandedFlux(self._posed, self)


class Transient(OverTime):
    """`fineness` is that of its steps. It has no problem after a file was loaded without one."""

    def __init__(self, times: Floats, snapshots: Sequence[Snapshot], fineness: float, origin: Problem | None) -> None:
        super().__init__(times, snapshots)
        self.snapshots = list(snapshots)
        self.fineness = fineness
        self.indices = self.basis.indices
        self.inputs = self.basis.inputs
        self._origin = origin

    def problem(self) -> Problem:
        if self._origin is None:
            raise InputError(NEEDS_PROBLEM)
        return self._origin

    def quantity(self, quantity: Quantity, name: str) -> Values | Sampled:
        if isinstance(quantity, Extreme):
            extremes = [quantity.of(snapshot) for snapshot in self.snapshots]
            stacked = elementwise(lambda *draws: np.stack(draws, axis=1), extremes, name)
            return stacked.mapped(lambda draws: draws, name, self.places)
        values = [quantity.of(snapshot) for snapshot in self.snapshots]
        return self.stacked([each for each in values if isinstance(each, RandomValues)], name)

    def flux_at(self, points: Floats) -> Values:
        return self.stacked([snapshot.flux_at(points) for snapshot in self.snapshots], of_flux(points))

    def attached(self, problem: Problem, name: str) -> Transient:
        """With this problem as its own. `name` is the solution's, for the message."""
        first = self.snapshots[0]
        if not problem.storage:
            difference: str | None = "storage"
        elif [law.describe() for law in problem.laws] != [law.describe() for law in first.laws]:
            difference = "parameters"
        elif not self.mesh.refines(problem.mesh):
            difference = "mesh"
        else:
            problem = problem.on(self.mesh)
            difference = first_difference(first.fingerprint, fingerprint(steady_twin(problem, self.instants[-1])))
        if difference:
            difference = difference.replace(
                "Robin conditions or leakage", "storage, initial state, Robin conditions or leakage"
            )
            raise InputError(f"{name} belongs to another problem: they differ in the {difference}")
        snapshots = [Snapshot(each.layers, each, each.record, each.fluxes(), problem) for each in self.snapshots]
        return Transient(self.instants, snapshots, self.fineness, problem)


def solve_in_time(model: TransientModel, stepper: Stepper, comm: Communicator) -> tuple[Transient, Floats]:
    """The solution, whose modes are distributed among the ranks of `comm`, and its initial block."""
    discretisation = model.discretisation
    problem = model.problem
    times = stepper.plan.times
    cyclic = CyclicDistribution(comm, np.arange(len(model.indices)))
    size = 8 * len(times) * discretisation.space.nodes.count * len(cyclic.own)
    require_memory(size, f"keeping {len(model.indices):,} indices at {len(times):,} times")

    budget = _Budget(model)
    kept = []
    initial = np.empty(0)
    for instant in stepper.instants(model):
        if not instant.time:
            initial = instant.u
        if instant.is_output:
            layer = Layer(problem.mesh, cyclic.positions, discretisation.space.to_cyclic(instant.u, cyclic))
            kept.append((Layers([layer], [], comm), budget.energy(instant, initial), budget.fluxes(instant)))

    record = Record(problem.mesh, discretisation.order, discretisation.degree, 0.0, model.iterations)
    stored = Stored(Inputs.of(problem.numbering), fingerprint(steady_twin(problem, times[-1])))
    like = Solution(kept[0][0], model.indices, record, stored)
    snapshots = [
        Snapshot(layers, like, replace(record, energy=energy), fluxes, problem) for layers, energy, fluxes in kept
    ]
    return Transient(times, snapshots, stepper.plan.fineness, problem), initial


class _Budget:
    def __init__(self, model: TransientModel) -> None:
        self._model = model
        discretisation = model.discretisation
        self._outlets = model.problem.outlets()
        self._stores = model.problem.stores()
        facets = [discretisation.mesh.boundary_facets(name) for name in self._outlets if isinstance(name, str)]
        has_fixed = facets and len(discretisation.space.fixed_facets)
        self._fixed = FixedFacets(discretisation.elements, facets) if has_fixed else None
        self._coupling = galerkin(model.indices, model.indices)
        self._conduction = discretisation.stiffness.product(self._coupling, discretisation.elements.tests)
        self._members = [
            np.array([belongs_to(store.cells, form.rule) for store in self._stores], float)
            for form in discretisation.storage
        ]

    def energy(self, instant: Instant, initial: Floats) -> float:
        """The root of E ∫ T |grad u|² + E ∫ S (u - u_0)² / t."""
        model = self._model
        image = model.layout.empty()
        self._conduction(instant.u, image, False)
        # The image of each mode sums to zero. So a constant may be taken out, and a large one would cost digits.
        square = model.layout.dot(instant.u - model.layout.comm.each(instant.u[0])[0], image)
        if instant.time:
            change = instant.u - initial
            square += model.layout.dot(change, model.mass(change)) / instant.time
        return float(np.sqrt(max(square, 0)))

    def fluxes(self, instant: Instant) -> Fluxes:
        model = self._model
        layout = model.layout
        _, u, rate, factors, _ = instant
        residual = model.load(factors)
        _core.combine(-1, model.stiffness(u), 1, residual)
        _core.combine(-1, model.mass(rate), 1, residual)

        flows = -self._inflows(instant)
        if self._fixed:
            inflows = border_inflows(self._fixed, model.discretisation, self._coupling, lambda: u)
            through_fixed = self._fixed.outflows(layout.fixed_rows(residual), inflows)
            flows[: len(through_fixed)] += through_fixed
        left = layout.comm.sum(np.einsum("nk->k", layout.free_rows(residual)))
        rows = np.vstack([layout.comm.sum(flows), self._stored(rate, left)])[:, : len(model.indices)]
        return Fluxes(model.indices, dict(zip(model.problem.sinks(), rows, strict=True)))

    def _inflows(self, instant: Instant) -> Floats:
        """By Neumann conditions and masses. The data's further modes count, as they do in the load."""
        model = self._model
        rhs = model.right_hand_side(instant.factors)
        indices = model.indices | rhs.columns.indices
        block = model.layout.with_modes(len(indices)).gathered(instant.u)
        reactions = [each.with_rows(each.flows(), indices) for each in rhs.reactions(block, indices)]
        return own_inflows(self._outlets, rhs, reactions, indices)[:, : model.layout.width]

    def _stored(self, rate: Floats, left: Floats) -> Floats:
        """∫ S du/dt for each store, and its share by capacity of what the solver has `left`."""
        model = self._model
        comm = model.layout.comm
        stored = np.zeros((len(self._stores), model.layout.width))
        for form, members in zip(model.discretisation.storage, self._members, strict=True):
            capacities = comm.sum(np.einsum("rp,pq->r", members, form.weights))
            stored += comm.sum(form.totals(rate, model.indices, members)) + np.outer(capacities / capacities[0], left)
        return stored
