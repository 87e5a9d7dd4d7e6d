"""The parametric estimator: the residual on each index of the detail set, solved for with K_0."""

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import ROOT
from .._galerkin.preconditioners import EXTREME_LOG_CONTRAST
from .._galerkin.solved import Solved
from .._galerkin.system import System
from .._solvers.conjugate_gradients import conjugate_gradients
from .._solvers.spatial_solver import SpatialSolver
from .._terms.term import WEIGHT_TOLERANCE
from .norms import MeanNorm

_EXTENSION_RTOL = 1e-6
# The solve with T only needs the size of its solution. So it stops early, though its operator is accurate.
_ENRICHED_RTOL = 0.3
_ENRICHED_OPERATOR_RTOL = 1e-5


def index_squares(solved: Solved, detail: IndexSet, norm: MeanNorm) -> Floats:
    """The squared indicator of each index of `detail`."""
    if not detail:
        return np.empty(0)
    residual = _residual(solved, detail, norm)
    if norm.verifies and _has_extreme_contrast(solved, detail):
        squares = _enriched_squares(solved, detail, residual)
    else:
        residual = norm.transform(residual, detail)
        solution = _spatial_solver(solved, detail).solve(residual, norm.solver_rtol)
        squares = np.maximum(norm.index_squares(residual, solution, detail), 0)
    _add_dirichlet_squares(squares, solved, detail)
    return squares


def _spatial_solver(solved: Solved, detail: IndexSet) -> SpatialSolver:
    return solved.discretisation.spatial_solver(len(solved.indices) + len(detail) // 2)


def _residual(solved: Solved, detail: IndexSet, norm: MeanNorm) -> Floats:
    """B(u, v) - F(v) on the free nodes."""
    discretisation = solved.discretisation
    forcing = solved.forcing
    layout = solved.layout.with_modes(len(detail))
    require_memory(56 * layout.rows * layout.width, f"an estimate with {len(detail):,} detail indices")
    residual = layout.unknowns.empty()
    product = discretisation.product(discretisation.elements.tests, detail, solved.indices, norm.table_tolerance)
    product(solved.block, residual)
    if len(forcing.columns) > 1:
        forcing.columns.add_to(residual, detail, -forcing.load)
    return residual


def _has_extreme_contrast(solved: Solved, detail: IndexSet) -> bool:
    """At extreme contrast the pointwise norm gives up to four times the error.

    That begins sooner where Dirichlet values drive the flow, and at once where T has no pointwise norm.
    """
    coefficient = solved.discretisation.coefficient
    if not coefficient.has_log_form:
        return True
    heads = solved.forcing.fixed_values[:, 0]
    heads_differ = (heads != heads[:1]).any()
    limit = EXTREME_LOG_CONTRAST / 2 if heads_differ else EXTREME_LOG_CONTRAST
    return coefficient.log_extent(detail, in_space=True) > limit


def _add_dirichlet_squares(squares: Floats, solved: Solved, detail: IndexSet) -> None:
    """Dirichlet values on the detail indices add the energy of their harmonic extension."""
    forcing = solved.forcing
    positions = detail.find(forcing.columns.indices)
    missing = (positions >= 0) & forcing.fixed_values.any(axis=0)
    if not missing.any():
        return
    indices = forcing.columns.indices.take(missing)
    layout = solved.layout.with_modes(len(indices))
    lift = layout.zeros()
    layout.fixed_rows(lift)[:] = forcing.columns.as_block(indices, forcing.fixed_values)
    image = layout.empty()
    solved.discretisation.mean_operator(indices)(lift, image)
    residual = layout.free_rows(image)
    correction = _spatial_solver(solved, detail).solve(residual, _EXTENSION_RTOL)
    energies = layout.mode_dots(lift, image) - layout.mode_dots(residual, correction)
    squares[positions[missing]] += np.maximum(energies, 0)


def _enriched_squares(solved: Solved, detail: IndexSet, residual: Floats) -> Floats:
    """The energy that solving on both index sets would remove, split among the indices of `detail`."""
    discretisation = solved.discretisation
    coefficient = discretisation.coefficient
    both = solved.indices | detail
    require_memory(64 * solved.layout.rows * len(both), f"an estimate with {len(detail):,} detail indices")
    system = System(discretisation, both, rtol=_ENRICHED_OPERATOR_RTOL)
    layout = system.layout.unknowns
    new_columns = slice(len(solved.indices), len(both))
    right_side = layout.zeros()
    right_side[:, new_columns] = residual[:, : len(detail)]
    correction = layout.zeros()
    outcome = conjugate_gradients(
        system.operator, system.preconditioner, layout, correction, right_side, _ENRICHED_RTOL
    )
    if coefficient.has_log_form:
        root = coefficient.relative(ROOT, detail, both, WEIGHT_TOLERANCE, coefficient.mean)
        shares = _core.gradient_norms(discretisation.elements.basis, root, correction)
    else:
        shares = np.abs(np.einsum("nk,nk->k", correction[:, new_columns], residual[:, : len(detail)]))
    return np.asarray(shares * (outcome.energy / (shares.sum() or 1)))
