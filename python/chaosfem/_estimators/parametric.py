"""The parametric estimator: the residual on each index of the detail set, solved for with K_0."""

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import ROOT
from .._galerkin.operators import matrix_free, mean_operator
from .._galerkin.preconditioners import EXTREME_LOG_CONTRAST, WEIGHT_TOLERANCE
from .._galerkin.system import Solved, System
from .._solvers.conjugate_gradients import conjugate_gradients
from .forms import MeanForm


def index_squares(solved: Solved, detail: IndexSet, form: MeanForm) -> Floats:
    made, forcing = solved.discretisation, solved.forcing
    if not detail:
        return np.empty(0)
    width = _core.padded(len(detail))
    require_memory(56 * made.space.size * width, f"an estimate with {len(detail):,} detail indices")
    residual = _core.empty(made.space.free, width)
    matrix_free(made, made.coefficient.multiplier(detail, solved.indices, form.table_tolerance))(solved.block, residual)
    if len(forcing.columns) > 1:
        forcing.add_to(residual, detail, -forcing.load)

    def solve(right_side: Floats, rtol: float) -> Floats:
        return made.spatial_solver(len(solved.indices) + len(detail) // 2).solve(right_side, rtol)

    # The pointwise form is an upper estimate. At extreme contrast we measured it up to four times too large.
    # That begins sooner where Dirichlet values drive the flow, and at once for B0 with an unbounded T.
    extreme = EXTREME_LOG_CONTRAST / (2 if (forcing.fixed_values[:, 0] != forcing.fixed_values[:1, 0]).any() else 1)
    if form.verifies and (
        not made.coefficient.has_log_form or made.coefficient.log_extent(detail, in_space=True) > extreme
    ):
        squares = _enriched_squares(solved, detail, residual)
    else:
        residual = form.transform(residual, detail)
        squares = np.maximum(form.index_squares(residual, solve(residual, form.solver_rtol), detail), 0)

    # Dirichlet values on the detail indices add the energy of their harmonic extension.
    positions = detail._find(forcing.columns)
    if (missing := (positions >= 0) & forcing.fixed_values.any(axis=0)).any():
        columns, free = forcing.columns._take(missing), made.space.free
        lift, image = (_core.zeros(made.space.size, _core.padded(len(columns))) for _ in range(2))
        lift[free:] = forcing.as_block(columns, forcing.fixed_values)
        mean_operator(made, columns)(lift, image)
        energies = _core.column_dots(lift, image) - _core.column_dots(image[:free], solve(image[:free], 1e-6))
        squares[positions[missing]] += np.maximum(energies[: len(columns)], 0)
    return squares


def _enriched_squares(solved: Solved, detail: IndexSet, residual: Floats) -> Floats:
    """The energy that solving on P ∪ Q would remove, split among the indices of Q."""
    made, count, both = solved.discretisation, len(solved.indices), solved.indices | detail
    require_memory(64 * made.space.size * len(both), f"an estimate with {len(detail):,} detail indices")
    right_side, correction = (_core.zeros(made.space.free, _core.padded(len(both))) for _ in range(2))
    right_side[:, count : len(both)] = residual[:, : len(detail)]
    system = System(made, both, rtol=1e-5)
    _, energy = conjugate_gradients(system.operator, system.preconditioner, correction, right_side, 0.3)
    if made.coefficient.has_log_form:
        root = made.coefficient.relative(ROOT, detail, both, WEIGHT_TOLERANCE, made.coefficient.mean)
        shares = _core.gradient_norms(made.basis, root, correction)
    else:
        shares = np.abs(np.einsum("nk,nk->k", correction[:, count : len(both)], residual[:, : len(detail)]))
    return np.asarray(shares * (energy / (shares.sum() or 1)))
