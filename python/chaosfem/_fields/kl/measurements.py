"""Measured values of a field, and the checks of them."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import finite_array, point_text
from ..._base.errors import InputError, InputTypeError, warn
from ..._base.types import Floats, Ints
from ..._mesh.functions import SpatialFunction, evaluate
from ..._mesh.quadrature_points import QuadraturePoints
from .domain import Domain
from .fast_covariance import covariances
from .frame import in_frame
from .prior import Prior

# Exact values at one point count as equal if they differ by less than this share of their size.
_ROUNDING = 1e-12
# Beyond this the square of a standard deviation is near to overflow.
_LARGEST_NOISE = 1e150
# A measurement is near the mesh within this share of its extent along each axis.
_NEAR = 0.1
# The correlation at the practical range of a variogram.
_UNCORRELATED = 0.05


class Measurements(NamedTuple):
    points: Floats
    """One for each row."""
    values: Floats
    residuals: Floats
    """The values less the prior mean."""
    error_variances: Floats
    """Zero for an exact measurement."""


def checked_measurements(
    observed: Any, noise: Any, prior: Prior, mean: SpatialFunction, domain: Domain
) -> Measurements | None:
    """None if there are none."""
    stds = finite_array("noise", noise)
    if (stds < 0).any():
        raise InputError(f"noise is a standard deviation and must not be negative, but holds {stds.min():g}")
    if observed is None:
        if stds.any():
            raise InputError("noise is the standard deviation of measurements, so it needs observed=(points, values)")
        return None

    points, values = _points_and_values(observed, domain.whole.dim)
    if stds.shape not in ((), values.shape):
        raise InputError(
            f"noise must be a number or one for each of the {len(values)} measurements, not of shape {stds.shape}"
        )
    if not len(values):
        return None
    points = domain.taken(points)
    cells = _cells_of(points, prior, domain)

    error_variances = np.full(len(values), prior.nugget) + np.minimum(stds, _LARGEST_NOISE) ** 2
    _check_repeats(points, values, error_variances)
    prior_mean = evaluate("mean", mean, QuadraturePoints.at(domain.whole, points, cells))[: len(values)]
    return Measurements(points, values, values - prior_mean, error_variances)


def _cells_of(points: Floats, prior: Prior, domain: Domain) -> Ints:
    """The cell that gives each measurement its region: the one that holds it, or outside the mesh the nearest."""
    cells = domain.cells_at(points)
    if (cells >= 0).all():
        return cells
    from scipy.spatial import KDTree

    mesh = domain.whole
    cells, _ = mesh.topology.locate(points)
    outside = cells < 0
    _check_near(points, prior, mesh.points[np.unique(mesh.cells)])
    _, cells[outside] = KDTree(mesh.topology.centres(mesh.cells)).query(points[outside])
    if domain.region is not None:
        is_foreign = ~mesh.region_mask(domain.region)[cells] & (domain.cells_at(points) < 0)
        if is_foreign.any():
            number = np.argmax(is_foreign)
            raise InputError(
                f"measurement {number} at {point_text(points[number])} is outside {domain}, "
                "in or beside another part of the mesh"
            )
    return cells


def _check_near(points: Floats, prior: Prior, mesh_points: Floats) -> None:
    """Kriging needs no mesh, but a measurement that is far from it and says nothing about it is a mistake."""
    low = mesh_points.min(axis=0)
    high = mesh_points.max(axis=0)
    nearest = np.clip(points, low, high)
    is_far = (np.abs(points - nearest) > _NEAR * (high - low)).any(axis=1)
    box = f"the mesh, which reaches from {point_text(low)} to {point_text(high)}"
    for number in np.flatnonzero(is_far):
        pair = in_frame(prior.frame, np.array([nearest[number], points[number]]))
        matrix = covariances(prior.covariance, pair, pair)
        if abs(matrix[0, 1]) <= _UNCORRELATED * np.sqrt(np.abs(matrix.diagonal())).prod():
            raise InputError(
                f"measurement {number} at {point_text(points[number])} is outside {box}, and too far from it to say "
                "anything about the field there. Check the units and the order of the coordinates, or leave it out"
            )
    swapped = points[:, [1, 0, *range(2, len(low))]]
    if is_far.any() and ((swapped >= low) & (swapped <= high)).all():
        number = np.argmax(is_far)
        warn(f"measurement {number} at {point_text(points[number])} is well outside {box}. Are x and y swapped?")


def _points_and_values(observed: Any, dim: int) -> tuple[Floats, Floats]:
    if not isinstance(observed, tuple | list):
        raise InputTypeError(f"observed must be a pair (points, values), not {type(observed).__name__}")
    if len(observed) != 2:
        raise InputError(f"observed must be a pair (points, values), but has {len(observed)} items")
    points = finite_array("the points of observed", observed[0])
    values = np.atleast_1d(finite_array("the values of observed", observed[1]))
    if points.shape in ((0,), (dim,)):
        points = points.reshape(-1, dim)
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(f"the points of observed must have shape (n, {dim}), one point per row, not {points.shape}")
    if values.shape != (len(points),):
        raise InputError(
            f"the values of observed must have shape ({len(points)},), one for each point, not {values.shape}"
        )
    return points, values


def _check_repeats(points: Floats, values: Floats, error_variances: Floats) -> None:
    first_at: dict[tuple[float, ...], int] = {}
    for number in np.flatnonzero(error_variances == 0).tolist():
        first = first_at.setdefault(tuple(points[number].tolist()), number)
        if abs(values[number] - values[first]) > _ROUNDING * abs(values[first]):
            raise InputError(
                f"the exact measurements {first} and {number} are both at {point_text(points[number])}, but differ: "
                f"{values[first]} and {values[number]}. Keep one of them, or give them a noise above zero"
            )
