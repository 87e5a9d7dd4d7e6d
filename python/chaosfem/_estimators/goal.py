"""The error in the mean of a quantity, which is the energy product of the primal and the dual error.

The part of a cell or an index is the product of the two local errors' norms and of the cosine between them.
Parts of opposite sign cancel, but their estimated signs cannot be trusted fully.
"""

import math
from dataclasses import replace

import numpy as np

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.solved import Solved
from .contributions import Contributions
from .detail import on_own_detail
from .estimator import Estimator
from .local_problems import cell_squares, dirichlet_defects
from .parametric import index_squares

_LEAST_COSINE = 0.1
"""Local errors that seem orthogonal still count with this, so that marking does not pass them over."""
_UNCANCELLED = 0.35
"""The share of the parts' magnitudes that is added to the magnitude of their sum."""


def goal_contributions(estimator: Estimator, primal: Solved, dual: Solved, detail: IndexSet | None) -> Contributions:
    discretisation = primal.discretisation
    cells = _cell_parts(estimator, primal, dual) if estimator.spatial else np.zeros(len(discretisation.mesh.cells))
    projection = discretisation.coefficient.error * primal.scale * dual.scale
    primal_ranking, dual_ranking = estimator.rankings([primal, dual], detail)

    def contributions_on(chosen: IndexSet) -> Contributions:
        primal_squares = index_squares(primal, chosen, estimator.norm)
        dual_squares = index_squares(dual, chosen, estimator.norm)
        scale = _balance(primal_squares, dual_squares)
        both = replace(primal, block=primal.block + scale * dual.block)
        cosines = _cosines(primal_squares, dual_squares, index_squares(both, chosen, estimator.norm), scale)
        parts = _parts(primal_squares, dual_squares, cosines)
        primal_tail = math.sqrt(primal_ranking.tail(chosen, primal_squares))
        dual_tail = math.sqrt(dual_ranking.tail(chosen, dual_squares))
        tail = primal_tail * dual_tail
        return Contributions(cells, chosen, parts, tail, projection, counts_tail=detail is None, power=1)

    if detail is not None:
        return contributions_on(detail)
    return on_own_detail(primal, [primal_ranking, dual_ranking], contributions_on)


def _cell_parts(estimator: Estimator, primal: Solved, dual: Solved) -> Floats:
    primal_residual = estimator.local_problems.residual(primal, estimator.norm)
    dual_residual = estimator.local_problems.residual(dual, estimator.norm)
    energies = primal_residual.energies
    primal_energies = energies(primal_residual.block)
    dual_energies = energies(dual_residual.block)
    scale = _balance(primal_energies, dual_energies)
    of_sum = energies(primal_residual.block + scale * dual_residual.block)
    cosines = _cosines(primal_energies, dual_energies, of_sum, scale)
    primal_squares = cell_squares(primal, primal_residual, primal_energies)
    dual_squares = cell_squares(dual, dual_residual, dual_energies)
    parts = _parts(primal_squares, dual_squares, cosines)

    # An error in the Dirichlet values reaches the goal through the dual flux, not the dual error.
    bubbles = primal_residual.functions
    for defect in dirichlet_defects(primal, bubbles):
        gaps = primal.forcing.columns.as_block(primal.indices, defect.coefficients.reshape(defect.dofs.size, -1))
        products = gaps * dual_residual.fixed[defect.dofs.ravel() - bubbles.free]
        np.add.at(parts, defect.cells, np.abs(products.reshape(len(defect.cells), -1).sum(axis=1)))
    return parts[primal.discretisation.mesh.topology.position]


def _balance(primal: Floats, dual: Floats) -> float:
    """The factor that makes the dual error as large as the primal one, so that their sum loses neither."""
    return math.sqrt(primal.sum() / dual.sum()) if primal.any() and dual.any() else 1.0


def _cosines(primal: Floats, dual: Floats, of_sum: Floats, scale: float) -> Floats:
    """From the squared norms of the two errors, and of primal + scale * dual."""
    norms = 2 * scale * np.sqrt(primal) * np.sqrt(dual)
    cosines = np.divide(of_sum - primal - scale**2 * dual, norms, out=np.ones_like(norms), where=norms > 0)
    return np.asarray(cosines.clip(-1, 1))


def _parts(primal: Floats, dual: Floats, cosines: Floats) -> Floats:
    """Positive parts, in proportion to their magnitudes, that add up to the estimate of their signed sum."""
    products = np.sqrt(primal) * np.sqrt(dual)
    magnitudes = products * np.maximum(np.abs(cosines), _LEAST_COSINE)
    left_after_cancelling = abs((products * cosines).sum()) / (magnitudes.sum() or 1)
    return np.asarray(magnitudes * (_UNCANCELLED + left_after_cancelling))
