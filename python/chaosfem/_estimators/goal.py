"""The error in the mean of a quantity, which is the energy product of the primal and the dual error.

Each cell's part is at most the product of the two errors' norms there, and so is the parametric part. Errors of
opposite sign may cancel, but an estimate cannot tell how far, so none is counted on.
"""

import math

import numpy as np

from .._base.types import Floats
from .contributions import Assessment, Contributions


def goal_contributions(primal: Assessment, dual: Assessment) -> Contributions:
    first = primal.contributions()
    second = dual.contributions()
    position = primal.solved.discretisation.mesh.topology.position
    cells = np.sqrt(first.cells) * np.sqrt(second.cells) + _from_dirichlet_values(primal, dual)[position]

    # The parametric product is shared out by the mean of an index's shares of the two errors.
    of_primal = first.indices.sum() + first.counted_tail
    of_dual = second.indices.sum() + second.counted_tail
    balance = math.sqrt(of_dual) / math.sqrt(of_primal) if of_primal and of_dual else 0.0
    inverse = 1 / balance if balance else 0.0
    indices = (balance * first.indices + inverse * second.indices) / 2
    tail = (balance * first.tail + inverse * second.tail) / 2

    projection = primal.solved.discretisation.expansion_error * primal.solved.flow * dual.solved.flow
    return Contributions(cells, first.detail, indices, tail, projection, first.counts_tail, power=1)


def _from_dirichlet_values(primal: Assessment, dual: Assessment) -> Floats:
    """An error in the Dirichlet values reaches the goal through the dual flux, not the dual error."""
    parts = np.zeros(len(primal.cells.squares))
    held = dual.cells.held
    if held is None:
        return parts
    columns = primal.solved.rhs.columns
    for defect in primal.cells.defects:
        gaps = columns.as_block(held.indices, defect.coefficients.reshape(defect.dofs.size, len(columns)))
        products = gaps * held.residual[defect.dofs.ravel() - held.first]
        np.add.at(parts, defect.own_cells, np.abs(products.sum(axis=1).reshape(defect.dofs.shape).sum(axis=1)))
    return primal.solved.discretisation.comm.sum(parts) if primal.cells.defects else parts
