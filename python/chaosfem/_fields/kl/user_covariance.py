"""Calling a user's covariance function, and checking that what it returns is a covariance."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import InputError, InputTypeError
from ..._base.types import Floats

# Takes points of shapes (n, dim) and (m, dim), and should return a matrix of shape (n, m).
Covariance: TypeAlias = Callable[[Floats, Floats], Any]

# Asymmetry and negative eigenvalues up to this relative size are put down to rounding, single precision included.
ROUNDING_TOLERANCE = 1e-6
# The function is asked for about this many entries at a time. More need fewer calls, and larger temporary arrays.
_ENTRIES_PER_CALL = 2**19
# The check uses at most this many points. More would catch subtler faults, at a cost that is cubic in their number.
_CHECKED_POINTS = 600
# The check first pairs this many points with all of them. Sets of different sizes expose a function that pairs
# its arguments row by row, or that transposes its result.
_FIRST_CHECKED_ROWS = 7


def check_is_function(covariance: object) -> None:
    if isinstance(covariance, type) or not callable(covariance):
        raise InputTypeError(
            "covariance must be an object such as Matern(std, length, nu), a GSTools model, or a function "
            f"(points, points) -> matrix, not {covariance!r}"
        )


def check_covariance(covariance: Covariance, points: Floats) -> None:
    """Refuse a function that is not symmetric and positive semi-definite on a fixed random choice of the `points`."""
    chosen = np.random.default_rng(0).permutation(points)[:_CHECKED_POINTS]
    first_rows = evaluate_covariance(covariance, chosen[:_FIRST_CHECKED_ROWS], chosen)
    other_rows = evaluate_covariance(covariance, chosen[_FIRST_CHECKED_ROWS:], chosen)
    matrix = np.vstack([first_rows, other_rows])
    scale = np.abs(matrix).max()
    if scale == 0:
        return
    scaled = matrix / scale

    asymmetry = np.abs(scaled - scaled.T)
    if asymmetry.max() > ROUNDING_TOLERANCE:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"covariance is not symmetric: C(x, y) = {matrix[i, j]:.8g} but C(y, x) = {matrix[j, i]:.8g} "
            f"for x = {point_text(chosen[i])} and y = {point_text(chosen[j])}"
        )
    if not _is_semi_definite(scaled):
        eigenvalues = np.linalg.eigvalsh(matrix)
        raise InputError(
            f"covariance is not positive semi-definite: its matrix at {len(chosen)} points of the mesh's "
            f"bounding box has eigenvalues from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}"
        )


def covariance_matrix(covariance: Covariance, points: Floats) -> Floats:
    """The covariances between all `points`. The blocks below the diagonal are evaluated, and mirrored above it."""
    matrix = np.empty((len(points), len(points)))
    rows_per_call = max(_ENTRIES_PER_CALL // len(points), 1)
    for start in range(0, len(points), rows_per_call):
        stop = start + rows_per_call
        block = evaluate_covariance(covariance, points[start:stop], points[:stop])
        matrix[start:stop, :stop] = block
        matrix[:stop, start:stop] = block.T
    return matrix


def _is_semi_definite(matrix: Floats) -> bool:
    """Whether no eigenvalue is negative beyond rounding. A Cholesky factorisation is the cheapest way to tell."""
    shift = ROUNDING_TOLERANCE * np.linalg.norm(matrix)
    try:
        np.linalg.cholesky(matrix + shift * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def evaluate_covariance(covariance: Covariance, first: Floats, second: Floats) -> Floats:
    """Call the function, and insist on a finite real matrix of the right shape."""
    # It gets copies, since a function may well scale its arguments in place.
    result = covariance(first.copy(), second.copy())
    try:
        matrix = np.asarray(result)
    except ValueError:
        raise InputError("covariance must return a matrix, but its rows differ in length") from None
    if matrix.dtype.kind not in "biuf":
        raise InputTypeError(f"covariance must return real numbers, not {matrix.dtype} ({type(result).__name__})")
    if matrix.shape != (len(first), len(second)):
        raise InputError(
            f"covariance must return shape {(len(first), len(second))} for points of shapes {first.shape} "
            f"and {second.shape}, one per row, but returned shape {matrix.shape}"
        )
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"covariance is {matrix[i, j]} between {point_text(first[i])} and {point_text(second[j])}; "
            "it must be finite throughout the mesh's bounding box"
        )
    return np.asarray(matrix, dtype=np.float64)
