"""A fixed number of Chebyshev steps, which make a better preconditioner of a given one and stay linear.

Let the eigenvalues of B A lie in [1, λ], an interval with the centre θ and the radius δ. From x = 0, r = b and
ρ = δ / θ, the first step is d = B r / θ, and each further one is

    r -= A d
    ρ = 1 / (2 θ / δ - old ρ)
    d = ρ (old ρ) d + (2 ρ / δ) B r

x is the sum of the steps. About √λ of them reduce the error by a fixed factor. Lanczos' method estimates λ.

Both algorithms are in Saad, Iterative Methods for Sparse Linear Systems (2003).
"""

import math

import numpy as np

from .. import _core
from .._base.types import Floats
from .._fem.layout import Layout, LinearMap

_MOST_STEPS = 15
_LANCZOS_STEPS = 6
_MARGIN = 1.25
"""Lanczos' method approaches the largest eigenvalue from below."""


def accelerated(operator: LinearMap, preconditioner: LinearMap, layout: Layout) -> LinearMap:
    """For a preconditioner that is no smaller than the inverse, so that the eigenvalues of the product start at one."""
    largest = _MARGIN * _largest_eigenvalue(operator, preconditioner, layout)
    steps = min(round(math.sqrt(largest)), _MOST_STEPS)
    # With an odd number of steps, the result is positive definite even if an eigenvalue lies beyond the interval.
    if steps % 2 == 0:
        steps += 1
    if steps == 1:
        return preconditioner
    centre = (largest + 1) / 2
    radius = (largest - 1) / 2
    residual, direction, work = (layout.empty() for _ in range(3))

    def apply(right_side: Floats, solution: Floats) -> None:
        _core.combine(1, right_side, 0, residual)
        preconditioner(residual, work)
        _core.combine(1 / centre, work, 0, direction)
        _core.combine(1, direction, 0, solution)
        rho = radius / centre
        for _ in range(steps - 1):
            operator(direction, work)
            _core.combine(-1, work, 1, residual)
            preconditioner(residual, work)
            old_rho = rho
            rho = 1 / (2 * centre / radius - old_rho)
            _core.combine(2 * rho / radius, work, rho * old_rho, direction)
            _core.combine(1, direction, 1, solution)

    return apply


def _largest_eigenvalue(operator: LinearMap, preconditioner: LinearMap, layout: Layout) -> float:
    """Of B A. Conjugate gradients on a fixed irregular right-hand side give Lanczos' matrix from their α and β:

    T[k, k] = 1 / α_k + β_k / α_(k-1), and T[k, k - 1] = √β_k / α_(k-1).
    """
    noise = np.random.default_rng(0).standard_normal((layout.rows, layout.modes))
    residual = layout.gathered(noise)
    direction = layout.zeros()
    work = layout.empty()
    tridiagonal = np.zeros((_LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
    # These make β_0 and the terms with α_(-1) vanish.
    old_rz = math.inf
    alpha = math.inf
    for k in range(_LANCZOS_STEPS):
        preconditioner(residual, work)
        rz = layout.dot(residual, work)
        beta = rz / old_rz
        _core.combine(1, work, beta, direction)
        operator(direction, work)
        curvature = layout.dot(direction, work)
        if not (0 < rz < math.inf and 0 < curvature < math.inf):
            break
        tridiagonal[k, k - 1] = math.sqrt(beta) / alpha
        tridiagonal[k, k] = curvature / rz + beta / alpha
        alpha = rz / curvature
        old_rz = rz
        _core.combine(-alpha, work, 1, residual)
    # NumPy reads only the lower triangle.
    return float(np.linalg.eigvalsh(tridiagonal)[-1])
