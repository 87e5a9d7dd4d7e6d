"""Preconditioners for the Galerkin operator, all built on solves with the mean stiffness matrix K_0."""

from collections.abc import Callable

import numpy as np

from .. import _core
from .._base.checks import one_of
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import INVERT, WHITEN, WHITEN_TRANSPOSED
from .._fields.coefficient import CoefficientValues
from .._solvers.conjugate_gradients import LinearMap
from .discretisation import Discretisation
from .operators import matrix_free, with_robin

WEIGHT_TOLERANCE = 1e-3
"""Of tables that only weight or precondition."""
EXTREME_LOG_CONTRAST = 11
"""From about here on, K_0⁻¹ A[t_0² G⁻¹] K_0⁻¹ is far from the inverse."""


def mean_based(discretisation: Discretisation, indices: IndexSet) -> LinearMap:
    """I ⊗ K_0⁻¹"""
    return discretisation.spatial_solver(len(indices)).apply


def kronecker_whitening(discretisation: Discretisation, indices: IndexSet) -> Floats:
    """W, padded for blocks, such that W Wᵀ inverts the Kronecker factor C."""
    size = len(indices)
    require_memory(48 * size * size, f"the Kronecker factor of {size} indices")
    factor = discretisation.coefficient.kronecker_factor(indices, discretisation.rule.measures)
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(factor)).T
    except np.linalg.LinAlgError:
        raise _core.Breakdown("the Kronecker factor is not positive definite") from None
    return np.pad(whitening, (0, _core.padded(size) - size)).astype(np.float64)


def kronecker_product(discretisation: Discretisation, indices: IndexSet) -> LinearMap:
    """C⁻¹ ⊗ K_0⁻¹ (Ullmann), which is the paper's form B1."""
    whitening, solve = kronecker_whitening(discretisation, indices), mean_based(discretisation, indices)
    inverse = _core.dense_product(whitening, whitening.T)
    return lambda block, output: solve(_core.dense_product(block, inverse), output)


def require_log_form(discretisation: Discretisation, choice: str) -> None:
    if not discretisation.coefficient.has_log_form:
        raise InputError(f"{choice} needs exp(field), or parameters that are bounded or normal")


def inverse_coefficient(discretisation: Discretisation, indices: IndexSet) -> LinearMap:
    """K_0⁻¹ A[t_0² G⁻¹] K_0⁻¹, with A[H] the operator whose pointwise matrix is H."""
    require_log_form(discretisation, "preconditioner='inverse'")
    coefficient, solve = discretisation.coefficient, mean_based(discretisation, indices)
    multiplier = coefficient.relative(INVERT, indices, indices, WEIGHT_TOLERANCE, coefficient.mean)
    middle = with_robin(discretisation, matrix_free(discretisation, multiplier))
    work = _core.empty(discretisation.space.free, _core.padded(len(indices)))

    def apply(block: Floats, output: Floats) -> None:
        solve(block, output)
        middle(output, work)
        solve(work, output)

    return apply


def nodal(discretisation: Discretisation, indices: IndexSet, at_nodes: CoefficientValues) -> LinearMap:
    """C⁻ᵀ K_0⁻¹ C⁻¹, with C Cᵀ = G / t_0 at each node. It needs a coefficient that varies little within a cell."""
    before, after = (
        at_nodes.relative(action, indices, indices, WEIGHT_TOLERANCE) for action in (WHITEN, WHITEN_TRANSPOSED)
    )
    solve, work = (
        mean_based(discretisation, indices),
        _core.empty(discretisation.space.free, _core.padded(len(indices))),
    )

    def apply(block: Floats, output: Floats) -> None:
        before.apply_into(block, output)
        solve(output, work)
        after.apply_into(work, output)

    return apply


def automatic(discretisation: Discretisation, indices: IndexSet, rtol: float) -> LinearMap:
    coefficient = discretisation.coefficient
    active = [parameter for parameter in indices._degrees if parameter < len(coefficient.laws)]
    if not active or not coefficient.has_log_form:
        return mean_based(discretisation, indices)
    # With assembled matrices a product is so cheap that only strong modes are worth more than K_0.
    cheap = coefficient.degree <= 2
    if cheap and max(np.abs(coefficient.slope_range(parameter)).max() for parameter in active[:4]) < 0.4:
        return mean_based(discretisation, indices)
    # The nodal form costs half as much as the inverse one. It converges as fast at first, and suffers less
    # from an inexact K_0 and from extreme contrast.
    exact = discretisation.spatial_solver(len(indices)).levels == 1
    extreme = coefficient.log_extent(indices, in_space=True) > EXTREME_LOG_CONTRAST
    suits = discretisation.space.free > 200 and (cheap or rtol > 1e-6 or not exact or extreme)
    if suits and (at_nodes := discretisation.nodal_coefficient):
        return nodal(discretisation, indices, at_nodes)
    return (mean_based if cheap else inverse_coefficient)(discretisation, indices)


_NAMED: dict[str, Callable[[Discretisation, IndexSet], LinearMap]] = {
    "mean": mean_based,
    "kronecker": kronecker_product,
    "inverse": inverse_coefficient,
}


def checked_preconditioner(name: str) -> str:
    return one_of("preconditioner", name, ["auto", *_NAMED])


def make_preconditioner(name: str, discretisation: Discretisation, indices: IndexSet, rtol: float) -> LinearMap:
    return automatic(discretisation, indices, rtol) if name == "auto" else _NAMED[name](discretisation, indices)
