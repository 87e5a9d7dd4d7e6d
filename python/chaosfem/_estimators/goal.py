"""The error in the mean of a quantity, which is the energy product of the primal and the dual error.

Each cell's and each index's part is the product of the two local errors' norms, times the cosine between
them. Parts of opposite sign cancel, but the estimated signs are not to be trusted too far.
"""

import math
from dataclasses import replace

import numpy as np

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.system import Solved
from .contributions import Contributions
from .estimate import Estimator, on_own_detail
from .local_problems import cell_squares, dirichlet_defects
from .parametric import index_squares

_LEAST_COSINE = 0.1
_UNCANCELLED = 0.35  # the share of the parts' magnitudes that is added to the magnitude of their sum


def _cosines(primal: Floats, dual: Floats, of_sum: Floats, scale: float) -> Floats:
    """From the squared norms of the two, and of primal + scale * dual."""
    norms = 2 * scale * np.sqrt(primal) * np.sqrt(dual)
    cosines = np.divide(of_sum - primal - scale**2 * dual, norms, out=np.ones_like(norms), where=norms > 0)
    return np.asarray(cosines.clip(-1, 1))


def _balance(primal: Floats, dual: Floats) -> float:
    return math.sqrt(primal.sum() / dual.sum()) if primal.any() and dual.any() else 1.0


def _parts(primal: Floats, dual: Floats, cosines: Floats) -> Floats:
    products = np.sqrt(primal) * np.sqrt(dual)
    sizes = products * np.maximum(np.abs(cosines), _LEAST_COSINE)
    return np.asarray(sizes * (_UNCANCELLED + abs((products * cosines).sum()) / (sizes.sum() or 1)))


def _cell_parts(estimator: Estimator, primal: Solved, dual: Solved) -> Floats:
    own, other = (estimator.local.residual(solved, estimator.form) for solved in (primal, dual))
    energies = own.energies(own.block), own.energies(other.block)
    scale = _balance(*energies)
    cosines = _cosines(*energies, own.energies(own.block + scale * other.block), scale)
    parts = _parts(cell_squares(primal, own, energies[0]), cell_squares(dual, other, energies[1]), cosines)
    # An error in the Dirichlet values reaches the goal through the dual flux, not the dual error.
    for defect in dirichlet_defects(primal, own.functions):
        gaps = primal.forcing.as_block(primal.indices, defect.coefficients.reshape(defect.dofs.size, -1))
        products = gaps * other.fixed[defect.dofs.ravel() - own.functions.free]
        np.add.at(parts, defect.cells, np.abs(products.reshape(len(defect.cells), -1).sum(axis=1)))
    return parts[primal.discretisation.mesh._topology.position]


def goal_contributions(estimator: Estimator, primal: Solved, dual: Solved, detail: IndexSet | None) -> Contributions:
    made, both = primal.discretisation, [primal, dual]
    cells = _cell_parts(estimator, primal, dual) if estimator.spatial else np.zeros(len(made.mesh.cells))
    projection, rankings = made.coefficient.error * primal.scale * dual.scale, estimator.rankings(both, detail)

    def on(chosen: IndexSet) -> Contributions:
        own, other = (index_squares(solved, chosen, estimator.form) for solved in both)
        scale = _balance(own, other)
        of_sum = index_squares(replace(primal, block=primal.block + scale * dual.block), chosen, estimator.form)
        tail = math.sqrt(rankings[0].tail(chosen, own)) * math.sqrt(rankings[1].tail(chosen, other))
        parts = _parts(own, other, _cosines(own, other, of_sum, scale))
        return Contributions(cells, chosen, parts, tail, projection, detail is None, 1)

    return on_own_detail(primal, rankings, on) if detail is None else on(detail)
