"""The solution of a nonlinear problem without randomness. The sampler's model solves it, as its only draw."""

import math

import numpy as np

from .._base.communicator import Communicator
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.cyclic_distribution import CyclicDistribution
from .._fields.draws import Design
from .._lanes.nonlinear import NonlinearLanes, refusal
from .._solvers.time_stepping import Stepper
from .._terms.fingerprint import fingerprint, steady_twin
from .fluxes import Fluxes
from .inputs import Inputs
from .layers import Layer, Layers
from .solution import Record, Solution, Stored
from .transient import Snapshot, Transient

_UNSOLVED = "the problem cannot be solved"


def solve_nonlinear(lanes: NonlinearLanes, comm: Communicator) -> Solution:
    batch = Design.of((), 0).batch(0, 1)
    solved = lanes.solve(batch)
    if solved.failures:
        raise refusal(_UNSOLVED, solved.failures[0])
    record = _record(lanes, lanes.conduction_energy(batch, solved.block))
    layers = _layers(lanes, solved.block, comm)
    return Solution(layers, IndexSet.zero(0), record, lanes.problem, _fluxes(lanes, solved.flows))


def solve_nonlinear_in_time(lanes: NonlinearLanes, stepper: Stepper, comm: Communicator) -> Transient:
    problem = lanes.problem
    batch = Design.of((), 0).batch(0, 1)
    model = lanes.in_time(batch)
    times = stepper.plan.times
    stored = Stored(Inputs.of(problem.numbering), fingerprint(steady_twin(problem, times[-1])))
    snapshots = []
    for instant in stepper.outputs(model):
        if model.failures:
            raise refusal(_UNSOLVED, model.failures[0])
        layers = _layers(lanes, instant.u, comm)
        record = _record(lanes, lanes.conduction_energy(batch, instant.u))
        like = Solution(layers, IndexSet.zero(0), record, stored)
        snapshots.append(Snapshot(layers, like, record, _fluxes(lanes, model.flows(instant)), problem))
    return Transient(times, snapshots, stepper.plan.fineness, problem)


def _record(lanes: NonlinearLanes, squares: Floats) -> Record:
    return Record(lanes.problem.mesh, lanes.space.order, lanes.elements.degree, math.sqrt(squares[0]), 0)


def _layers(lanes: NonlinearLanes, block: Floats, comm: Communicator) -> Layers:
    cyclic = CyclicDistribution(comm, np.arange(1))
    modes = lanes.space.at_nodes(block, np.arange(lanes.space.nodes.count))[:, :1].copy()
    return Layers([Layer(lanes.problem.mesh, cyclic.positions, cyclic.kept(modes))], [], comm)


def _fluxes(lanes: NonlinearLanes, flows: Floats) -> Fluxes:
    return Fluxes(IndexSet.zero(0), dict(zip(lanes.sinks, flows[:, :1].copy(), strict=True)))
