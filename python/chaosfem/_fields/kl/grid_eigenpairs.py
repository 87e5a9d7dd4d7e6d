"""Two ways to solve G M c = λ c on a spline grid: by iteration on any domain, and axis by axis on a box.

Both return the eigenvalues in falling order, (count,), and M-orthonormal modes as rows of spline coefficients,
(count, splines).
"""

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats
from .clusters import NEGLIGIBLE_EIGENVALUE, count_to_keep
from .lanczos import Announce, Operator, leading_eigenpairs
from .memory_limits import row_batches
from .projected_covariance import ProjectedCovariance
from .spline_grid import DEGREE, row_products
from .spline_mass import SplineMass, axis_mass
from .user_covariance import ROUNDING_TOLERANCE


def iterated_eigenpairs(
    kernel: Operator, mass: SplineMass, terms: int, restarts: int, announce: Announce, noise: float = 0.0
) -> tuple[Floats, Floats]:
    """Solve by the Lanczos iteration, where `kernel` multiplies rows over all of the grid's splines by G.

    Eigenvalues within `noise` of zero are known to be rounding, however small the largest is.
    """
    from scipy.linalg.blas import dtrsm

    def onto_whole_grid(loads: Floats) -> Floats:
        return np.concatenate([kernel(mass.extend(loads[batch])) for batch in row_batches(loads)])

    def onto_active_splines(loads: Floats) -> Floats:
        return mass.restrict(onto_whole_grid(loads))

    values, loads, most_negative = leading_eigenpairs(
        onto_active_splines, mass, len(mass.active), terms, restarts, announce
    )
    if most_negative < -ROUNDING_TOLERANCE and not noise:
        raise InputError(
            "covariance is not positive semi-definite: "
            f"on the mesh it has an eigenvalue of {most_negative:.3g} times the largest in size"
        )
    if len(values) == 0:
        raise InputError("covariance is zero everywhere on the mesh")

    count = max(int((values > noise).sum()), 1)
    values = values[:count]
    loads = loads[:count]

    # c = G (M c) / λ gives the coefficients of all splines, and so continues the modes smoothly beyond the domain.
    modes = np.empty((len(values), mass.size))
    for batch in row_batches(modes):
        modes[batch] = onto_whole_grid(loads[batch]) / values[batch, None]
        loads[batch] = mass(mass.restrict(modes[batch]))

    # Dividing by a tiny λ magnifies what rounding has left of the leading modes. Orthonormalising the modes in
    # order, by the Cholesky factor of their Gram matrix, removes it.
    gram = mass.restrict(modes) @ loads.T
    factor = np.linalg.cholesky(gram)
    return values, dtrsm(1.0, factor, modes.T, side=1, lower=1, trans_a=1, overwrite_b=1).T


def separated_eigenpairs(kernel: ProjectedCovariance, terms: int) -> tuple[Floats, Floats]:
    """Solve for a separable covariance on a box, where the eigenpairs are products of one-dimensional ones."""
    products = np.ones(1)
    axis_modes = []
    for first_rows in kernel.first_rows:
        # The mixture of a separable covariance has one term.
        values, modes = _axis_eigenpairs(first_rows[0])
        products = np.outer(products, values).ravel()
        axis_modes.append(modes)

    falling = np.argsort(-products, kind="stable")
    count = count_to_keep(products[falling], terms, floor=NEGLIGIBLE_EIGENVALUE * products.max())
    chosen = falling[:count]
    axis_indices = np.unravel_index(chosen, kernel.shape)
    factors = [modes[indices] for modes, indices in zip(axis_modes, axis_indices, strict=True)]
    return products[chosen], row_products(factors)


def _axis_eigenpairs(first_row: Floats) -> tuple[Floats, Floats]:
    """All eigenvalues and modes (rows) on one whole axis, where G is the symmetric Toeplitz matrix of `first_row`."""
    splines = np.arange(len(first_row))
    toeplitz = first_row[np.abs(splines[:, None] - splines)]
    # With M = L Lᵀ and v = Lᵀ c, the problem is the symmetric one Lᵀ G L v = λ v.
    factor = np.linalg.cholesky(axis_mass(len(splines) - DEGREE))
    values, vectors = np.linalg.eigh(factor.T @ toeplitz @ factor)
    return values, np.linalg.solve(factor.T, vectors).T
