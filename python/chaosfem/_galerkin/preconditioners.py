"""Preconditioners for the Galerkin operator, all built on solves with the mean stiffness matrix K_0."""

from collections.abc import Callable

import numpy as np

from .. import _core
from .._base.checks import one_of
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import WHITEN, WHITEN_TRANSPOSED
from .._fem.layout import LinearMap
from .._fields.coefficient import CoefficientValues
from .._terms.term import WEIGHT_TOLERANCE
from .discretisation import Discretisation

EXTREME_LOG_CONTRAST = 11
"""From about here on, the inverse preconditioner is far from the inverse."""

# Up to this degree in the parameters, T has so few matrices that a product is cheap beside a preconditioner.
# It is then only worth more than K_0 if one of the first few modes moves T by a large share.
_CHEAP_DEGREE = 2
_LEADING_MODES = 4
_STRONG_SLOPE = 0.4

_FEWEST_NODES = 200
"""On a coarser mesh, T varies too much within a cell for the nodal preconditioner."""
_TIGHT_RTOL = 1e-6
"""Below this, the inverse preconditioner's faster convergence makes up for its cost."""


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
    padding = discretisation.space.layout(size).width - size
    return np.pad(whitening, (0, padding)).astype(np.float64)


def kronecker_product(discretisation: Discretisation, indices: IndexSet) -> LinearMap:
    """C⁻¹ ⊗ K_0⁻¹ (Ullmann), where C t_0 is nearest to G."""
    whitening = kronecker_whitening(discretisation, indices)
    inverse = _core.dense_product(whitening, whitening.T)
    solve = mean_based(discretisation, indices)
    return lambda block, output: solve(_core.dense_product(block, inverse), output)


def require_log_form(discretisation: Discretisation, choice: str) -> None:
    if not discretisation.coefficient.has_log_form:
        raise InputError(f"{choice} needs exp(field), or parameters that are bounded or normal")


def inverse_coefficient(discretisation: Discretisation, indices: IndexSet) -> LinearMap:
    """K_0⁻¹ A[t_0² G⁻¹] K_0⁻¹, with A[H] the operator whose pointwise matrix is H."""
    require_log_form(discretisation, "preconditioner='inverse'")
    return around_mean(discretisation.complementary_operator(indices), discretisation, indices)


def around_mean(middle: LinearMap, discretisation: Discretisation, indices: IndexSet) -> LinearMap:
    """K_0⁻¹ middle K_0⁻¹"""
    solve = mean_based(discretisation, indices)
    return _chained(solve, middle, solve, discretisation, indices)


def nodal(discretisation: Discretisation, indices: IndexSet, at_nodes: CoefficientValues) -> LinearMap:
    """C⁻ᵀ K_0⁻¹ C⁻¹, with C Cᵀ = G / t_0 at each node. It needs a coefficient that varies little within a cell."""
    before = at_nodes.relative(WHITEN, indices, indices, WEIGHT_TOLERANCE)
    after = at_nodes.relative(WHITEN_TRANSPOSED, indices, indices, WEIGHT_TOLERANCE)
    return _chained(before.apply_into, mean_based(discretisation, indices), after.apply_into, discretisation, indices)


def _chained(
    first: LinearMap, second: LinearMap, third: LinearMap, discretisation: Discretisation, indices: IndexSet
) -> LinearMap:
    work = discretisation.space.layout(len(indices)).unknowns.empty()

    def apply(block: Floats, output: Floats) -> None:
        first(block, output)
        second(output, work)
        third(work, output)

    return apply


def automatic(discretisation: Discretisation, indices: IndexSet, rtol: float) -> LinearMap:
    coefficient = discretisation.coefficient
    if not _needs_more_than_mean(coefficient, indices):
        return mean_based(discretisation, indices)
    if _prefers_nodal(discretisation, indices, rtol) and discretisation.nodal_coefficient:
        return nodal(discretisation, indices, discretisation.nodal_coefficient)
    if coefficient.degree <= _CHEAP_DEGREE:
        return mean_based(discretisation, indices)
    return inverse_coefficient(discretisation, indices)


def _needs_more_than_mean(coefficient: CoefficientValues, indices: IndexSet) -> bool:
    active = [parameter for parameter in indices.degrees if parameter < len(coefficient.laws)]
    if not active or not coefficient.has_log_form:
        return False
    if coefficient.degree > _CHEAP_DEGREE:
        return True
    steepest = max(np.abs(coefficient.slope_range(parameter)).max() for parameter in active[:_LEADING_MODES])
    return bool(steepest >= _STRONG_SLOPE)


def _prefers_nodal(discretisation: Discretisation, indices: IndexSet, rtol: float) -> bool:
    """The nodal form costs half as much as the inverse one, and converges as fast at first."""
    coefficient = discretisation.coefficient
    if discretisation.space.free <= _FEWEST_NODES:
        return False
    if coefficient.degree <= _CHEAP_DEGREE or rtol > _TIGHT_RTOL:
        return True
    # It also suffers less from an inexact K_0, and from extreme contrast.
    if not discretisation.spatial_solver(len(indices)).is_exact:
        return True
    return coefficient.log_extent(indices, in_space=True) > EXTREME_LOG_CONTRAST


_NAMED: dict[str, Callable[[Discretisation, IndexSet], LinearMap]] = {
    "mean": mean_based,
    "kronecker": kronecker_product,
    "inverse": inverse_coefficient,
}


def checked_preconditioner(name: str) -> str:
    return one_of("preconditioner", name, ["auto", *_NAMED])


def make_preconditioner(name: str, discretisation: Discretisation, indices: IndexSet, rtol: float) -> LinearMap:
    if name == "auto":
        return automatic(discretisation, indices, rtol)
    return _NAMED[name](discretisation, indices)
