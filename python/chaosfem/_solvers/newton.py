"""Newton's method for R(u) = 0, with a draw in each column:

    J(u) δ = -R(u),    u ← limited(u, w δ).

The equations limit each node's step themselves, to the range in which its terms are about linear. A line search would
hold all nodes back for the worst, of which an aquifer that falls dry has thousands. The weight w is one at first.

A draw that takes many iterations is then *damped*. The equations may give up the exact J for a safer one. And w halves
at a node whose step changes sign, which ends a cycle between the two sides of a switch.

A column that has converged stays as it is, so no draw depends on the others.

Source: R. G. Niswonger, S. Panday and M. Ibaraki, MODFLOW-NWT, 2011, for the weights.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._base.types import Bools, Floats

_SMALL_STEP = 1e-4
_IMBALANCE = 1e-7
"""A draw is solved after a step below the first share of the range of u, if the residual is then below the second
share of the flows."""
_LAST_STEP = 1e-10
_NOISE = 1e-13
"""Without any flow, the step must fall to the first share of the range, or to the second share of the values."""

_PLAIN_ITERATIONS = 15
_MOST_ITERATIONS = 200
_SHRINKING = 0.5
_GROWTH = 1.3
_STUCK = 1e-8
"""Of δ."""


class Tangent(NamedTuple):
    imbalance: Floats
    """The sum of the sizes of R, over that of the flows."""
    step: Callable[[], Floats]
    """Solves for δ."""


class Equations(Protocol):
    def tangent(self, u: Floats, is_damped: bool) -> Tangent: ...

    def limited(self, u: Floats, step: Floats) -> Floats:
        """The next u: at most this step further."""


class Outcome(NamedTuple):
    u: Floats
    has_failed: Bools
    step: Floats
    """The last δ of each column that has failed."""


def newton(equations: Equations, u: Floats, is_wanted: Bools) -> Outcome:
    is_active = is_wanted.copy()
    has_failed = np.zeros_like(is_wanted)
    is_near = np.zeros_like(is_wanted)
    weights: Floats | float = 1.0
    previous = last = np.zeros_like(u)
    for iteration in range(_MOST_ITERATIONS):
        is_damped = iteration >= _PLAIN_ITERATIONS
        tangent = equations.tangent(u, is_damped)
        is_active &= ~(is_near & (tangent.imbalance <= _IMBALANCE))
        if not is_active.any():
            break
        step = tangent.step()
        del tangent
        size = _largest(step)
        is_broken = is_active & ~np.isfinite(size)
        if is_damped:
            weights = np.where(step * previous < 0, _SHRINKING * weights, np.minimum(_GROWTH * weights, 1))
        previous = step

        taken = step if is_active.all() and not is_broken.any() else np.where(is_active & ~is_broken, step, 0)
        moved = equations.limited(u, weights * taken)
        spread = _largest(moved - moved[0])
        negligible = _LAST_STEP * spread + _NOISE * np.abs(moved[0])
        is_near = size <= _SMALL_STEP * spread
        is_active &= ~(size <= negligible)
        # The limits hold a draw without a solution at one place.
        is_stuck = is_broken | (is_active & is_damped & (_largest(moved - u) <= _STUCK * size))
        if iteration == _MOST_ITERATIONS - 1:
            is_stuck = is_active
        if is_stuck.any():
            last = np.where(is_stuck, step, last)
            has_failed |= is_stuck
            is_active &= ~is_stuck
        u = moved
        if not is_active.any():
            break
    return Outcome(u, has_failed, last)


def _largest(block: Floats) -> Floats:
    """The greatest size in each column. NumPy is far faster along rows."""
    return np.asarray(np.abs(block.T, order="C").max(axis=1))
