"""A fixed number of Chebyshev steps, which make a better preconditioner of a given one and stay linear."""

import math

import numpy as np

from .. import _core
from .._base.types import Floats
from .._fem.layout import Layout, LinearMap

_MOST_STEPS = 15
_LANCZOS_STEPS = 6
_MARGIN = 1.25
"""Lanczos' method approaches the largest eigenvalue from below."""
_HARMLESS_SPREAD = 2
"""Eigenvalues within this factor need no steps."""


def accelerated(operator: LinearMap, preconditioner: LinearMap, layout: Layout) -> LinearMap:
    """For a preconditioner that is no smaller than the inverse, so that the eigenvalues of the product start at one."""
    largest = _MARGIN * _largest_eigenvalue(operator, preconditioner, layout)
    # With an odd number of steps, the result is positive definite even beyond that eigenvalue.
    steps = min(round(math.sqrt(largest)), _MOST_STEPS - 1) // 2 * 2 + 1
    if largest <= _HARMLESS_SPREAD or steps == 1:
        return preconditioner
    centre = (largest + 1) / 2
    radius = (largest - 1) / 2
    residual, direction, work = (layout.empty() for _ in range(3))

    def apply(right_side: Floats, solution: Floats) -> None:
        _core.combine(1, right_side, 0, residual)
        preconditioner(residual, work)
        _core.combine(1 / centre, work, 0, direction)
        _core.combine(1, direction, 0, solution)
        ratio = radius / centre
        for _ in range(steps - 1):
            operator(direction, work)
            _core.combine(-1, work, 1, residual)
            preconditioner(residual, work)
            earlier = ratio
            ratio = 1 / (2 * centre / radius - earlier)
            _core.combine(2 * ratio / radius, work, ratio * earlier, direction)
            _core.combine(1, direction, 1, solution)

    return apply


def _largest_eigenvalue(operator: LinearMap, preconditioner: LinearMap, layout: Layout) -> float:
    """Of the product, from the coefficients of conjugate gradients on a fixed irregular right side."""
    residual = layout.gathered(np.random.default_rng(0).standard_normal((layout.rows, layout.modes)))
    direction = layout.zeros()
    work = layout.empty()
    tridiagonal = np.zeros((_LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
    earlier = math.inf
    step = math.inf
    for k in range(_LANCZOS_STEPS):
        preconditioner(residual, work)
        size = layout.dot(residual, work)
        keep = size / earlier
        _core.combine(1, work, keep, direction)
        operator(direction, work)
        curvature = layout.dot(direction, work)
        if not (0 < size < math.inf and 0 < curvature < math.inf):
            break
        tridiagonal[k, k - 1] = math.sqrt(keep) / step
        tridiagonal[k, k] = curvature / size + keep / step
        step = size / curvature
        earlier = size
        _core.combine(-step, work, 1, residual)
    return float(np.linalg.eigvalsh(tridiagonal)[-1])
