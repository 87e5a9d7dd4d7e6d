"""The true solves that checked a run. They stay with its solution, and tell the error of whatever is read from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._base.types import Floats
from .._fem.cyclic_distribution import CyclicDistribution
from .._fem.matrices import times_array
from .._fields.draws import LANES, GivenBatch
from .._galerkin.discretisation import Discretisation
from .._lanes.correction import CorrectingModel, Correction
from .._lanes.workers import in_order
from .._mesh.mesh import Mesh
from .._terms.domains import Sink
from .chaos import evaluate
from .layers import Layer, Layers
from .nodal import Layered


@dataclass(frozen=True)
class TrueSolves:
    y: Floats
    """(draws, parameters)"""
    weights: Floats
    errors: Layers
    """The true solutions less the expansion, with a draw in place of each mode."""
    flows: dict[Sink, Floats]
    """(2, draws): the true flow through each outlet, and by how much that may be off."""
    is_coarser: bool = False
    """Whether they took a coarser mesh than the solution's finest. The mean of their flows has that mesh's error."""

    def prolonged(self, prolongations: Sequence[_core.SparseMatrix], mesh: Mesh) -> "TrueSolves":
        """For the solution on the `mesh` that these lead to."""
        errors = self.errors.finest.modes
        for prolongation in prolongations:
            errors = times_array(prolongation, errors)
        layer = Layer(mesh, self.errors.finest.positions, errors)
        return replace(self, errors=Layers([layer], [], self.errors.comm), is_coarser=True)


def solve_truly(
    solution: Layered, discretisation: Discretisation, y: Floats, weights: Floats
) -> tuple[TrueSolves, Floats, Floats]:
    """On the solution's finest mesh, in whole batches.

    It also gives the squared energy error of each draw, and the expansion's values there as (nodes, draws).
    """
    problem = discretisation.problem
    comm = solution.comm
    hierarchy = None if discretisation.prefers_direct(0) else discretisation.hierarchy
    values = evaluate(solution, y).T
    numbers = range(len(y) // LANES)
    with comm.agreeing():
        model = CorrectingModel(discretisation, hierarchy) if comm.rank < len(numbers) else None

    def corrected(number: int) -> Correction:
        assert model is not None
        first = number * LANES
        return model.correction(GivenBatch(problem.numbering, y, first), values[:, first : first + LANES])

    if len(numbers) == 1 and comm.is_serial:
        # A worker would keep the core's loops to one thread.
        found = corrected(0)
    else:
        with in_order(corrected, numbers, model.bytes_per_batch if model else 0, comm) as batches:
            found = Correction(*(np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True)))
    cyclic = CyclicDistribution(comm, np.arange(len(y)))
    errors = Layers([Layer(solution.mesh, cyclic.positions, cyclic.kept(found.errors))], [], comm)
    flows = np.stack([found.flows, found.flow_doubts], axis=1)
    return TrueSolves(y, weights, errors, dict(zip(problem.outlets(), flows, strict=True))), found.energies, values
