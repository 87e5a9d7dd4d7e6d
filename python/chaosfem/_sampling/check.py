"""The error of an ensemble's mesh, from its first draws solved again with every cell split."""

from collections.abc import Mapping

import numpy as np

from .._fem.degrees import default_degree, require_room
from .._fields.draws import LANES
from .._results.check import Comparison
from .._results.ensemble import Ensemble
from .._results.nodal import between_nodes
from .._results.quantities import Quantity
from .._results.sampled import combined
from .._terms.problem import Problem
from .run import Run


def mesh_errors(ensemble: Ensemble, quantities: Mapping[str, Quantity], count: int) -> Comparison:
    problem = ensemble.problem()
    order = ensemble.order

    def solved(on: Problem) -> Ensemble:
        run = Run(on, order, ensemble.design)
        run.take(count, lambda *_: None)
        return run.ensemble()

    coarse = ensemble if ensemble.outputs is None and ensemble.count >= count else solved(problem)
    own = [coarse.quantity(quantity, name) for name, quantity in quantities.items()]
    finer_mesh, _ = problem.mesh.refine(None)
    require_room(finer_mesh, order, LANES, default_degree(finer_mesh, order), 1)
    fine = solved(problem.on(finer_mesh))

    differences = np.empty((count, len(quantities)))
    deviations = np.empty(len(quantities))
    for number, (name, quantity) in enumerate(quantities.items()):
        differences[:, number] = own[number].draws[:count] - fine.quantity(quantity, name).draws
        best = ensemble.quantity(quantity, name) if ensemble.has(name) else own[number]
        deviations[number] = best.std() * best.varies()

    nodal = coarse.nodal()
    to_coarse = between_nodes(finer_mesh, order, nodal)
    assert to_coarse is not None
    square = np.square(nodal.draws[:count] - combined(to_coarse, fine.table.values)).mean()
    variance = (nodal.variance() * nodal.varies()).mean()
    error = float(np.sqrt(square / variance)) if variance else np.nan
    return Comparison(np.empty((count, 0)), error, differences, deviations)
