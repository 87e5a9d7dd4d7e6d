"""A user's covariance as Σ_ij B_i(x) G_ij B_j(y), by interpolation at points of the bounding box."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import InputError, InputTypeError
from ..._base.types import Floats, Ints
from .mesh_outline import Outline
from .spline_grid import Intervals, along_axes, collocation_matrix
from .spline_mass import SplineMass

Covariance: TypeAlias = Callable[[Floats, Floats], Any]

# Relative asymmetry, and negative eigenvalues, up to which rounding is to blame, single precision included.
ROUNDING = 1e-6
# A sample's weight in the interpolant decays by 0.268 per interval, so to 1e-7 within this many.
_MARGIN = 12
_ENTRIES_PER_CALL = 2**19
_CHECKED_POINTS = 600


def sampled_sites(mass: SplineMass) -> Ints:
    """The interpolation points, one per spline, that are near enough to the domain to matter."""
    if len(mass.active) == mass.size:
        return mass.active
    from scipy.ndimage import maximum_filter

    active = mass.extend(np.ones((1, len(mass.active)))).reshape(mass.shape)
    return np.flatnonzero(maximum_filter(active, size=2 * _MARGIN + 1))


class SampledCovariance:
    """Multiplies rows by G / `scale`."""

    def __init__(self, covariance: Covariance, outline: Outline, intervals: Intervals, sites: Ints) -> None:
        # The knots and the middles of the two end intervals: nothing outside the box is asked of the user.
        places = [np.sort(np.append(np.arange(count + 1.0), [0.5, count - 0.5])) for count in intervals]
        self._to_coefficients = [
            np.asarray(np.linalg.inv(collocation_matrix(t, count)), dtype=np.float64)
            for t, count in zip(places, intervals, strict=True)
        ]
        self._sites = sites
        indices = np.unravel_index(sites, [len(t) for t in places])
        unit = np.column_stack([t[index] / t[-1] for t, index in zip(places, indices, strict=True)])
        points = np.minimum(outline.low + unit * outline.extent, outline.high)

        _check_covariance(covariance, np.random.default_rng(0).permutation(points)[:_CHECKED_POINTS])
        self._matrix = _symmetric_matrix(covariance, points)
        self.scale = float(max(self._matrix.max(), -self._matrix.min()))
        if self.scale == 0:
            raise InputError("covariance is zero everywhere on the mesh")
        self._matrix /= self.scale

    def __call__(self, rows: Floats) -> Floats:
        loads = along_axes([matrix.T for matrix in self._to_coefficients], rows)
        return self._interpolate(loads[:, self._sites] @ self._matrix, rows.shape[1])

    def variance_integral(self, mass: SplineMass) -> float:
        """The integral of C(x, x) / `scale`, in grid units."""
        variance = self._interpolate(self._matrix.diagonal()[None], mass.size)
        return float(mass.restrict(variance)[0] @ mass.integrals)

    def _interpolate(self, samples: Floats, size: int) -> Floats:
        values = np.zeros((len(samples), size))
        values[:, self._sites] = samples
        return along_axes(self._to_coefficients, values)


def _evaluate(covariance: Covariance, first: Floats, second: Floats) -> Floats:
    # Copies, since a function may well scale its arguments in place.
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


def _check_covariance(covariance: Covariance, points: Floats) -> None:
    # Two sets of different sizes show up a function that pairs its rows or transposes its result.
    matrix = np.vstack([_evaluate(covariance, part, points) for part in (points[:7], points[7:])])
    scale = np.abs(matrix).max()
    if scale == 0:
        return
    unit = matrix / scale
    asymmetry = np.abs(unit - unit.T)
    if asymmetry.max() > ROUNDING:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"covariance is not symmetric: C(x, y) = {matrix[i, j]:.8g} but C(y, x) = {matrix[j, i]:.8g} "
            f"for x = {point_text(points[i])} and y = {point_text(points[j])}"
        )
    try:
        np.linalg.cholesky(unit + ROUNDING * np.linalg.norm(unit) * np.eye(len(unit)))
    except np.linalg.LinAlgError:
        lowest, *_, highest = np.linalg.eigvalsh(matrix)
        raise InputError(
            f"covariance is not positive semi-definite: its matrix at {len(points)} points of the mesh's "
            f"bounding box has eigenvalues from {lowest:.3g} to {highest:.3g}"
        ) from None


def _symmetric_matrix(covariance: Covariance, points: Floats) -> Floats:
    matrix = np.empty((len(points), len(points)))
    step = max(_ENTRIES_PER_CALL // len(points), 1)
    for start in range(0, len(points), step):
        stop = start + step
        block = _evaluate(covariance, points[start:stop], points[:stop])
        matrix[start:stop, :stop] = block
        matrix[:stop, start:stop] = block.T
    return matrix
