"""A field's covariance before any measurement: a built-in one, a user's function, or a GSTools model."""

import copy
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import InputError, InputTypeError
from ..._base.types import ROUNDING, Floats
from ..._mesh.mesh import Mesh
from .covariance import Exponential, Matern, SquaredExponential, Stationary, fast_covariances, is_built_in

# Takes points of shapes (n, dim) and (m, dim), and should return a matrix of shape (n, m).
Covariance: TypeAlias = Callable[[Floats, Floats], Any]

# A user's function may work in single precision, so its rounding is taken to be this in place of ROUNDING.
SINGLE_ROUNDING = 1e-6
# A function is checked at so many points. More would catch subtler faults, at a cost that is cubic in their number.
_CHECKED_POINTS = 600
# Variances are the diagonals of blocks of this many points. Larger blocks need fewer calls, and waste more entries.
_DIAGONAL_BLOCK = 48


class Frame(NamedTuple):
    """Coordinates along the principal axes of a covariance, which are the orthonormal rows of `axes`."""

    origin: Floats
    axes: Floats


def in_frame(frame: Frame | None, points: Floats) -> Floats:
    """The coordinates of the rows of `points`. No frame stands for the mesh's own."""
    if frame is None:
        return points
    return np.asarray(np.einsum("sa,ba->sb", points - frame.origin, frame.axes))


class Prior(NamedTuple):
    covariance: Covariance
    """It takes coordinates in the frame."""
    frame: Frame | None = None
    nugget: float = 0.0
    """The variance that is uncorrelated in space. It is no part of the field, and adds to a measurement's noise."""


def prior_of(covariance: Any, mesh: Mesh) -> Prior:
    # GSTools is never imported: whoever has one of its models has loaded it.
    if isinstance(covariance, getattr(sys.modules.get("gstools"), "CovModel", ())):
        return _gstools_prior(covariance, mesh)
    if isinstance(covariance, type) or not callable(covariance):
        raise InputTypeError(
            "covariance must be an object such as Matern(std, length, nu), a GSTools model, or a function "
            f"(points, points) -> matrix, not {covariance!r}"
        )
    return Prior(covariance)


def covariances(covariance: Covariance, first: Floats, second: Floats) -> Floats:
    """The matrix between two sets of points, one point per row. A function must return one that is real and finite."""
    if is_built_in(covariance):
        return fast_covariances(covariance, first, second)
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


def variances(covariance: Covariance, points: Floats) -> Floats:
    """The covariance of each row of `points` with itself."""
    if is_built_in(covariance):
        return np.full(len(points), covariance.std**2)
    blocks = (points[first : first + _DIAGONAL_BLOCK] for first in range(0, len(points), _DIAGONAL_BLOCK))
    return np.concatenate([covariances(covariance, block, block).diagonal() for block in blocks])


def check_covariance(covariance: Covariance, points: Floats) -> None:
    """Refuse a function that is not symmetric and positive semi-definite on a fixed random choice of the `points`."""
    chosen = np.random.default_rng(0).permutation(points)[:_CHECKED_POINTS]
    # Sets of different sizes expose a function that pairs its arguments row by row, or that transposes its result.
    matrix = np.vstack([covariances(covariance, rows, chosen) for rows in np.split(chosen, [7])])
    scale = np.abs(matrix).max()
    if scale == 0:
        return
    scaled = matrix / scale

    asymmetry = np.abs(scaled - scaled.T)
    if asymmetry.max() > SINGLE_ROUNDING:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"covariance is not symmetric: C(x, y) = {matrix[i, j]:.8g} but C(y, x) = {matrix[j, i]:.8g} "
            f"for x = {point_text(chosen[i])} and y = {point_text(chosen[j])}"
        )
    try:
        np.linalg.cholesky(scaled + SINGLE_ROUNDING * np.linalg.norm(scaled) * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        eigenvalues = np.linalg.eigvalsh(matrix)
        raise InputError(
            f"covariance is not positive semi-definite: its matrix at {len(chosen)} points of the mesh's "
            f"bounding box has eigenvalues from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}"
        ) from None


def _gstools_prior(model: Any, mesh: Mesh) -> Prior:
    if model.latlon or model.temporal:
        raise InputError("a GSTools model must be one of Cartesian space, with latlon=False and temporal=False")
    if model.var <= 0:
        raise InputError("the GSTools model has no variance but its nugget, and a nugget is no part of a field")
    axes, ratios = _principal_axes(model, mesh.dim)
    frame = None if np.array_equal(axes, np.eye(mesh.dim)) else Frame(mesh.points.min(axis=0), axes)
    # The copy keeps the field as it is if the user fits the model again.
    covariance = _built_in(model, ratios) or _ModelCovariance(copy.deepcopy(model), ratios)
    return Prior(covariance, frame, float(model.nugget))


@dataclass(frozen=True, eq=False)
class _ModelCovariance:
    """A model without its nugget, in coordinates along its principal axes."""

    model: Any
    ratios: Floats

    def __call__(self, first: Floats, second: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        # Subtracting before scaling keeps the digits of points far from the origin.
        distances = cdist((first - second[0]) / self.ratios, (second - second[0]) / self.ratios)
        return np.reshape(self.model.covariance(distances.ravel()), distances.shape)


def _principal_axes(model: Any, dim: int) -> tuple[Floats, Floats]:
    """The axes as rows, and the correlation length along each over that along the first."""
    # GSTools' default is 3D, and an isotropic model is the same in any plane.
    if model.dim >= dim and (np.asarray(model.anis) == 1).all():
        return np.eye(dim), np.ones(dim)
    if model.dim != dim:
        raise InputError(f"the GSTools model has dim={model.dim}, but the mesh is {dim}D; make it with dim={dim}")
    ratios = np.append(1.0, model.anis)
    if not np.any(model.angles):
        return np.eye(dim), ratios
    return ratios[:, None] * model.isometrize(np.eye(dim)), ratios


def _built_in(model: Any, ratios: Floats) -> Stationary | None:
    """The same covariance as one of ours, which is faster and needs no samples."""
    name = type(model).__name__
    if name not in ("Exponential", "Gaussian", "Matern"):
        return None
    std = math.sqrt(model.var)
    lengths = model.len_rescaled * ratios
    candidates: list[Stationary] = [Exponential(std, tuple(lengths)), SquaredExponential(std, tuple(lengths / 2**0.5))]
    if name == "Matern":
        # GSTools takes the limit for a large ν.
        candidates = [Matern(std, tuple(lengths * 2**0.5), nu) for nu in (model.nu, math.inf)]

    distances = lengths[0] * np.array([0, 0.03, 0.3, 1, 3])
    along_first_axis = np.outer(distances, np.eye(len(ratios))[0])
    for candidate in candidates:
        values = candidate(along_first_axis[:1], along_first_axis)[0]
        if np.abs(values - model.covariance(distances)).max() <= ROUNDING * model.var:
            return candidate
    return None
