"""Indicators for the indices of a detail set: the residual on each, solved for with K_0."""

import numpy as np

from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.coupling import galerkin
from .._galerkin.solved import Solved
from .._solvers.spatial_solver import SpatialSolver
from .norms import MeanNorm

_EXTENSION_RTOL = 1e-6


def index_squares(solved: Solved, detail: IndexSet, norm: MeanNorm) -> Floats:
    """The squared indicator of each index of `detail`."""
    if not detail:
        return np.empty(0)
    residual = norm.transform(_residual(solved, detail, norm), detail)
    solution = _spatial_solver(solved, detail).solve(residual, norm.solver_rtol)
    squares = np.maximum(norm.index_squares(residual, solution, detail), 0)
    _add_dirichlet_squares(squares, solved, detail)
    return squares


def _spatial_solver(solved: Solved, detail: IndexSet) -> SpatialSolver:
    return solved.discretisation.spatial_solver(len(solved.indices) + len(detail) // 2)


def _residual(solved: Solved, detail: IndexSet, norm: MeanNorm) -> Floats:
    """B(u, v) - F(v) on the free nodes."""
    discretisation = solved.discretisation
    rhs = solved.rhs
    layout = solved.layout.with_modes(len(detail))
    require_memory(56 * layout.rows * layout.width, f"an estimate with {len(detail):,} detail indices")
    residual = layout.unknowns.empty()
    product = discretisation.product(galerkin(detail, solved.indices, norm.table_tolerance))
    product(solved.block, residual)
    if len(rhs.columns) > 1:
        rhs.columns.add_to(residual, detail, -rhs.load)
    rhs.add_random_load(residual, detail, discretisation.elements.tests, factor=-1)
    return residual


def _add_dirichlet_squares(squares: Floats, solved: Solved, detail: IndexSet) -> None:
    """Dirichlet values on the detail indices add the energy of their harmonic extension."""
    rhs = solved.rhs
    positions = detail.find(rhs.columns.indices)
    missing = (positions >= 0) & rhs.all_fixed_values.any(axis=0)
    if not missing.any():
        return
    indices = rhs.columns.indices.take(missing)
    layout = solved.layout.with_modes(len(indices))
    lift = layout.zeros()
    layout.fixed_rows(lift)[:] = rhs.columns.as_block(indices, rhs.fixed_values)
    image = layout.empty()
    solved.discretisation.mean_operator(indices)(lift, image)
    residual = layout.free_rows(image)
    correction = _spatial_solver(solved, detail).solve(residual, _EXTENSION_RTOL)
    energies = layout.mode_dots(lift, image) - layout.mode_dots(residual, correction)
    squares[positions[missing]] += np.maximum(energies, 0)
