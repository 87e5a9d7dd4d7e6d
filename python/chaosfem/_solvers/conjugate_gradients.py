"""Preconditioned conjugate gradients on blocks, stopped on the error in the energy norm.

The method is that of Hestenes and Stiefel (1952). With the operator A, the preconditioner B, the residual r, and
d = z = B r at first, an iteration is

    step = r·z / d·A d
    x += step d
    r -= step A d
    z = B r
    d = z + (r·z / old r·z) d

A block (free nodes, padded modes) is one vector, so all modes share their steps.

Each iteration lowers the squared error by exactly step × r·z. What is left is at most r·z / λ, where λ is the least
eigenvalue of B A. No step is longer than 1 / λ, and the longest so far is taken for it. So the iteration ends when

    longest step × r·z ≤ rtol² × (squared norm of x).

B is dear, and its last application would serve only this test. It is left out if the fall of r·r predicts that the
test will pass.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .. import _core
from .._base.errors import ConvergenceError
from .._base.types import Floats
from .._fem.layout import Layout, LinearMap

MAX_ITERATIONS = 5000
_UNDERFLOW = 1e-290
"""A first r·z below this means that there is nothing to solve for."""
_ATTAINABLE_FALL = 1e-32
"""Once r·z has fallen by this factor, rounding allows no more progress. It is about the unit roundoff, squared."""
_MARGIN = 3
"""The last preconditioner call is spared if the fall of r·r predicts success with this factor to spare."""


class IterationLimit(ConvergenceError):
    """The iterations ran out. The solution and its residual are those of the last one."""


@dataclass(frozen=True)
class Start:
    """How the norm of the solution changes, if the iteration does not start from zero."""

    energy: float
    """The squared energy norm at the start."""
    slope: Floats
    """A block. A change d of the solution adds d · slope to the squared norm."""


class Outcome(NamedTuple):
    iterations: int
    energy: float
    """The squared energy norm of the solution."""
    gain: float = 0.0
    """By how much the squared error has fallen. That is exact, however early the iteration ends."""
    leftover: float = 0.0
    """About the squared error that is left."""


def conjugate_gradients(
    operator: LinearMap,
    preconditioner: LinearMap,
    layout: Layout,
    solution: Floats,
    residual: Floats,
    rtol: float,
    start: Start | None = None,
    negligible: float = 0.0,
    longest_step: float = 0.0,
) -> Outcome:
    """Improve `solution` and its `residual` in place, until the error is `rtol` times the solution's norm.

    A squared error below `negligible` is enough in any case. `longest_step` is the inverse of the least eigenvalue,
    if that is known. Otherwise an ill-conditioned system may stall for a while, and pass for solved.
    """
    energy = start.energy if start else 0.0
    direction = layout.empty()
    work = layout.empty()
    preconditioner(residual, direction)
    rz = layout.dot(residual, direction)
    if 0 <= rz < _UNDERFLOW:
        return Outcome(0, max(energy, 0.0))
    rr = layout.residual_square(residual)
    least_rz = _ATTAINABLE_FALL * rz
    gain = 0.0

    for iteration in range(1, MAX_ITERATIONS + 1):
        operator(direction, work)
        curvature = layout.dot(direction, work)
        _require_positive(curvature, rz)
        step = rz / curvature
        energy += step * (layout.dot(direction, start.slope) if start else rz)
        gain += step * rz
        old_rr = rr
        rr = layout.reduce_residual(residual, step, work)

        longest_step = max(longest_step, step)
        allowed_square = max(rtol**2 * energy, negligible)
        allowed_rz = max(allowed_square / longest_step, least_rz)
        old_rz = rz
        rz = _MARGIN * _predicted(rz, old_rr, rr)
        done = iteration > 1 and rz < allowed_rz
        if not done:
            preconditioner(residual, work)
            rz = layout.dot(residual, work)
            done = 0 <= rz <= allowed_rz
        if done:
            _core.combine(step, direction, 1, solution)
            return Outcome(iteration, max(energy, 0.0), gain, rz * longest_step)
        # One pass moves the solution along the old direction, and forms the new one.
        _core.update_direction(step, rz / old_rz, work, direction, solution)

    error = math.sqrt(rz * longest_step / abs(energy))
    raise IterationLimit(
        f"conjugate gradients did not converge to rtol={rtol:g} in {MAX_ITERATIONS} iterations; the relative "
        f"error is about {error:.1e}. Try another preconditioner"
    )


def _predicted(old_rz: float, old_rr: float, rr: float) -> float:
    """The next r·z, if it falls as r·r did. Infinite where r·r has left the range of doubles."""
    return old_rz * (rr / old_rr) if rr > 0 and old_rr < math.inf else math.inf


def _require_positive(curvature: float, rz: float) -> None:
    if not (0 < curvature < math.inf and 0 < rz < math.inf):
        raise ConvergenceError(
            "conjugate gradients broke down: the system is not positive definite in double precision. "
            "The coefficient varies too much, the data is too large, or a Parametric or derived coefficient is "
            "too rough in y for its chaos expansion to stay positive, and needs sample"
        )
