"""A user's covariance as Σ_ij B_i(x) G_ij B_j(y), by interpolation at points of the bounding box.

There is one interpolation point, or point, per spline. With C the covariance matrix of the points and P the matrix
that turns values at the points into spline coefficients, G = P C Pᵀ.
"""

import math

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from .mesh_outline import Outline
from .spline_grid import Intervals, along_axes, collocation_matrix, spline_shape
from .spline_mass import SplineMass
from .user_covariance import Covariance, check_covariance, covariance_matrix

# Points more than this many intervals from the domain are not sampled. A sample's weight in the interpolant decays
# by 0.268 per interval, so to about 1e-7 at this distance.
_MARGIN = 12


def sampled_q_points(mass: SplineMass) -> Ints:
    """The flat indices of the points that are near enough to the domain to matter."""
    if len(mass.active) == mass.size:
        return mass.active
    from scipy.ndimage import maximum_filter

    is_active = mass.extend(np.ones((1, len(mass.active)))).reshape(mass.shape)
    is_near = maximum_filter(is_active, size=2 * _MARGIN + 1)
    return np.flatnonzero(is_near)


class SampledCovariance:
    """Multiplies rows of spline coefficients by G / `scale`, where `scale` is the largest sample in size."""

    def __init__(self, covariance: Covariance, outline: Outline, intervals: Intervals, q_points: Ints) -> None:
        self._q_points = q_points
        # P is the Kronecker product of these.
        self._to_coefficients = [_interpolation_matrix(count) for count in intervals]
        self._spline_count = math.prod(spline_shape(intervals))

        self.points = _q_point_points(outline, intervals, q_points)
        check_covariance(covariance, self.points)
        self._matrix = covariance_matrix(covariance, self.points)
        self.scale = float(max(self._matrix.max(), -self._matrix.min()))
        if self.scale == 0:
            raise InputError("covariance is zero everywhere on the mesh")
        self._matrix /= self.scale

    def __call__(self, rows: Floats) -> Floats:
        transposes = [matrix.T for matrix in self._to_coefficients]
        q_point_weights = along_axes(transposes, rows)[:, self._q_points]
        return self.interpolate(q_point_weights @ self._matrix)

    def variance_integral(self, mass: SplineMass) -> float:
        """The integral of C(x, x) / `scale` over the domain, in grid units."""
        coefficients = self.interpolate(self._matrix.diagonal()[None])
        return float(mass.restrict(coefficients)[0] @ mass.integrals)

    def interpolate(self, samples: Floats) -> Floats:
        """The spline coefficients for each row of `samples`. The points that are not sampled get the value 0."""
        values = np.zeros((len(samples), self._spline_count))
        values[:, self._q_points] = samples
        return along_axes(self._to_coefficients, values)


def _axis_q_points(count: int) -> Floats:
    """The knots of an axis with `count` intervals, and the middles of the two end intervals.

    That makes one point per spline, and asks nothing of the user's function outside the box.
    """
    knots = np.arange(count + 1.0)
    return np.sort(np.append(knots, [0.5, count - 0.5]))


def _interpolation_matrix(count: int) -> Floats:
    """The matrix that turns values at an axis's points into the coefficients of its splines."""
    to_values = collocation_matrix(_axis_q_points(count), count)
    return np.asarray(np.linalg.inv(to_values), dtype=np.float64)


def _q_point_points(outline: Outline, intervals: Intervals, q_points: Ints) -> Floats:
    """The `q_points` in the mesh's coordinates, (points, dim)."""
    unit_axes = [_axis_q_points(count) / count for count in intervals]
    axis_indices = np.unravel_index(q_points, [len(axis) for axis in unit_axes])
    unit_points = np.column_stack([axis[indices] for axis, indices in zip(unit_axes, axis_indices, strict=True)])
    # Rounding must not carry a point out of the box.
    return np.minimum(outline.low + unit_points * outline.extent, outline.high)
