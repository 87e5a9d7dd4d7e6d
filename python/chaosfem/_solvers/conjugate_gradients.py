"""Preconditioned conjugate gradients on blocks, stopped on the error in the energy norm."""

import math
from collections.abc import Callable

from .. import _core
from .._base.errors import ConvergenceError
from .._base.types import Floats

LinearMap = Callable[[Floats, Floats], None]
"""Writes the image of its first argument into its second."""

MAX_ITERATIONS = 5000
_MARGIN = 3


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
    if 0 <= product < 1e-290:
        return 0, max(energy, 0.0)
    stretch, square = 0.0, _core.dot(residual, residual)
    for iteration in range(1, MAX_ITERATIONS + 1):
        operator(direction, work)
        curvature = _core.dot(direction, work)
        if not (0 < curvature < math.inf and 0 < product < math.inf):
            break
        step = product / curvature
        energy += step * (product if energy_slope is None else _core.dot(direction, energy_slope))
        square, old_square = _core.update_residual(step, work, residual), square
        # The squared error is at most r·z over the least eigenvalue, whose inverse the longest step nears.
        stretch = max(stretch, step)
        allowed = max(rtol**2 * energy / stretch, 1e-32 * first_product)
        # Where r·r shows with a wide margin that r·z is small enough, the preconditioner is spared.
        done = (
            iteration > 1
            and square > 0
            and old_square < math.inf
            and product * (square / old_square) < allowed / _MARGIN
        )
        if not done:
            preconditioner(residual, work)
            product, previous = _core.dot(residual, work), product
            done = 0 <= product <= allowed
        if done:
            _core.combine(step, direction, 1, solution)
            return iteration, max(energy, 0.0)
        _core.update_direction(step, product / previous, work, direction, solution)
    else:
        raise ConvergenceError(
            f"conjugate gradients did not converge to rtol={rtol:g} in {MAX_ITERATIONS} iterations; the relative "
            f"error is about {math.sqrt(product * stretch / abs(energy)):.1e}. Try another preconditioner"
        )
    raise ConvergenceError(
        "conjugate gradients broke down: the system is not positive definite in double precision. "
        "The coefficient varies too much, the data is too large, or a Parametric coefficient is too rough in y for "
        "its chaos expansion to stay positive"
    )
