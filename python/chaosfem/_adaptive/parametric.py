"""The parametric estimator: the residual on each index of the detail set, solved for with K_0."""

import numpy as np

from .. import _core
from .._galerkin.operators import matrix_free, with_robin
from .._galerkin.system import Solved
from .._memory import require_memory
from .._random.indices import IndexSet
from .._types import Floats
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
    residual = form.transform(residual, detail)
    solver = made.spatial_solver(len(solved.indices) + len(detail) // 2)
    squares = np.maximum(form.index_squares(residual, solver.solve(residual, form.solver_rtol), detail), 0)

    # Dirichlet values on the detail indices add the energy of their harmonic extension.
    positions = detail._find(forcing.columns)
    if (missing := (positions >= 0) & forcing.fixed_values.any(axis=0)).any():
        columns, free = forcing.columns._take(missing), made.space.free
        lift, image = (_core.zeros(made.space.size, _core.padded(len(columns))) for _ in range(2))
        lift[free:] = forcing.as_block(columns, forcing.fixed_values)
        with_robin(made, matrix_free(made, made.coefficient.identity(columns, made.coefficient.mean)))(lift, image)
        energies = _core.column_dots(lift, image) - _core.column_dots(image[:free], solver.solve(image[:free], 1e-6))
        squares[positions[missing]] += np.maximum(energies[: len(columns)], 0)
    return squares
