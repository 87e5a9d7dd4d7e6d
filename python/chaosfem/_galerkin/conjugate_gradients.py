"""Preconditioned conjugate gradients on blocks, stopped on the error in the energy norm."""

import math
from collections.abc import Callable

from .. import _core
from .._errors import ConvergenceError
from .._types import Floats

LinearMap = Callable[[Floats, Floats], None]
"""Writes the image of its first argument into its second."""

MAX_ITERATIONS = 5000


def conjugate_gradients(
    operator: LinearMap,
    preconditioner: LinearMap,
    solution: Floats,
    residual: Floats,
    rtol: float,
    energy: float = 0.0,
    energy_slope: Floats | None = None,
) -> tuple[int, float]:
    """Improve `solution` and its `residual` in place. Returns the iterations and the squared energy norm.

    The norm that `rtol` refers to is tracked on the way: it starts as `energy`, and a step d adds
    d · energy_slope. Without a slope, the start is taken to be zero.
    """
    direction, work = _core.empty(*residual.shape), _core.empty(*residual.shape)
    preconditioner(residual, direction)
    product = first_product = _core.dot(residual, direction)
    if product < 1e-270 and residual.any():
        raise ConvergenceError("the data is too small for double precision: rescale its units")
    stretch = 0.0
    for iteration in range(MAX_ITERATIONS):
        if not 0 <= product < math.inf:
            break
        # The squared error is at most r·z over the least eigenvalue, whose inverse the longest step nears.
        error = product * stretch
        if product == 0 or (iteration and error <= max(rtol**2 * energy, 1e-32 * first_product * stretch)):
            return iteration, max(energy, 0.0)
        operator(direction, work)
        curvature = _core.dot(direction, work)
        if not 0 < curvature < math.inf:
            break
        step = product / curvature
        stretch = max(stretch, step)
        energy += step * (product if energy_slope is None else _core.dot(direction, energy_slope))
        _core.combine(step, direction, 1, solution)
        _core.combine(-step, work, 1, residual)
        preconditioner(residual, work)
        product, previous = _core.dot(residual, work), product
        _core.combine(1, work, product / previous, direction)
    else:
        raise ConvergenceError(
            f"conjugate gradients did not converge to rtol={rtol:g} in {MAX_ITERATIONS} iterations; the relative "
            f"error is about {math.sqrt(product * stretch / abs(energy)):.1e}. Try another preconditioner"
        )
    raise ConvergenceError(
        "conjugate gradients broke down: the system is not positive definite in double precision. "
        "The coefficient varies too much, or the data is too large"
    )
