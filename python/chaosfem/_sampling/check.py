"""Checks by solves in lanes: of an ensemble's mesh, and of an expansion in time. In time, each step is halved too."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.errors import InputError, warn
from .._base.types import Floats
from .._fem.degrees import default_degree, require_room
from .._fields.draws import LANES, GivenBatch
from .._lanes.nonlinear import refusal
from .._lanes.transient import TransientLanes
from .._lanes.workers import in_order
from .._results.chaos import evaluate
from .._results.check import Comparison, plain_draws, relative_error
from .._results.ensemble import Ensemble
from .._results.nodal import between_nodes
from .._results.quantities import Quantity
from .._results.sampled import combined
from .._results.transient import Transient
from .._solvers.time_stepping import Stepper
from .._solvers.time_steps import Plan, Timetable
from .._terms.problem import Problem
from .run import Run, stepper_of


def mesh_errors(ensemble: Ensemble, quantities: Mapping[str, Quantity], count: int) -> Comparison:
    """From its first draws, solved again with every cell split."""
    if ensemble.is_snapshot:
        raise InputError("give check the whole ensemble, and not its field at one time")
    problem = ensemble.problem()
    order = ensemble.order

    def solved(on: Problem, *, is_halved: bool = False) -> Ensemble:
        run = Run(on, order, ensemble.design, stepper=stepper_of(ensemble, on, is_halved=is_halved))
        run.take(count, lambda *_: None)
        return run.ensemble()

    coarse = ensemble if ensemble.outputs is None and ensemble.count >= count else solved(problem)
    own = [coarse.quantity(quantity, name) for name, quantity in quantities.items()]
    finer_mesh, _ = problem.mesh.refine(None)
    require_room(finer_mesh, order, LANES, default_degree(finer_mesh, order), 1)
    fine = solved(problem.on(finer_mesh), is_halved=True)

    is_solved = ~np.isin(np.arange(count), [*coarse.failures, *fine.failures])
    if not is_solved.all():
        cause = next(iter({**coarse.failures, **fine.failures}.values()))
        if not is_solved.any():
            raise refusal("no draw of the check can be solved on both meshes", cause)
        warn(f"the check leaves out {count - is_solved.sum()} of its {count} draws, which fail on a mesh: {cause}")

    differences = np.empty((is_solved.sum() * (1 if ensemble.times is None else len(ensemble.times)), len(quantities)))
    deviations = np.empty(len(quantities))
    for number, (name, quantity) in enumerate(quantities.items()):
        differences[:, number] = (own[number].draws[:count] - fine.quantity(quantity, name).draws)[is_solved].ravel()
        best = ensemble.quantity(quantity, name) if ensemble.has(name) else own[number]
        deviations[number] = _rms(best.std() * best.varies())

    nodal = coarse.samples
    to_coarse = between_nodes(
        finer_mesh, order, coarse.nodal() if coarse.times is None else coarse.over_time().field(0)
    )
    assert to_coarse is not None
    of_fine = combined(to_coarse, fine.table.values[is_solved].reshape(-1, to_coarse.shape[1]))
    square = np.square(nodal.draws[:count][is_solved].reshape(of_fine.shape) - of_fine).mean()
    variance = (nodal.variance() * nodal.varies()).mean()
    error = float(np.sqrt(square / variance)) if variance else np.nan
    return Comparison(np.empty((is_solved.sum(), 0)), error, differences, deviations)


def compare_in_time(solution: Transient, quantities: Mapping[str, Quantity], count: int, seed: Any) -> Comparison:
    """With true solves at random parameters, on the solution's mesh."""
    problem = solution.problem()
    problem.require_linear("check of a solution")
    y = plain_draws(problem, count, solution.comm.common_seed(seed))
    lanes = TransientLanes(problem, solution.order, solution.snapshots[0].record.quadrature)
    stepper = Stepper(Plan(Timetable(problem.schedules, solution.instants), solution.fineness, is_halved=True))
    readers = [quantity.reader(problem.mesh, solution.order, lanes.sinks) for quantity in quantities.values()]

    def solved(number: int) -> list[tuple[Floats, Floats]]:
        return list(lanes.in_time(GivenBatch(problem.numbering, y, number * LANES)).outputs(stepper))

    square = 0.0
    differences = []
    with in_order(solved, range(math.ceil(count / LANES)), lanes.bytes_per_batch, solution.comm) as batches:
        for number, batch in enumerate(batches):
            own_y = y[number * LANES : (number + 1) * LANES]
            for snapshot, true in zip(solution.snapshots, batch, strict=True):
                expanded = evaluate(snapshot, own_y), evaluate(snapshot.derived(snapshot.flows()), own_y)
                square += np.square(expanded[0] - true[0]).mean(axis=1).sum()
                differences.append(np.reshape([read(*expanded) - read(*true) for read in readers], (-1, len(own_y))).T)

    error = math.sqrt(square / (count * len(solution.snapshots)))
    results = [solution.quantity(quantity, name) for name, quantity in quantities.items()]
    deviations = np.array([_rms(result.std() * result.varies()) for result in results])
    return Comparison(y, relative_error(error, _rms(solution.std()), solution), np.vstack(differences), deviations)


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(np.square(values)))
