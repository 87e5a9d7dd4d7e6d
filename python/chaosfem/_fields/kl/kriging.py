"""Simple kriging: the mean and the covariance of a normal field, given measurements of it.

Let k(x) hold the covariances between x and the measurements, and K = L Lᵀ those among the measurements, with their
errors. Let r be the values less the prior mean. The mean shifts by k(x)ᵀ K⁻¹ r, and the covariance loses
w(x)ᵀ w(x'), with w = L⁻¹ k.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import unique
from ..._base.checks import finite_array, point_text
from ..._base.errors import InputError, InputTypeError, warn
from ..._base.memory import require_memory
from ..._base.types import ROUNDING, Floats, Ints
from ..._mesh.functions import SpatialFunction, evaluate
from ..._mesh.quadrature_points import QuadraturePoints
from .covariance import LARGEST_ROOT
from .domain import Domain
from .prior import Prior, covariances, in_frame, variances

# A measurement is near the mesh within this share of its extent along each axis.
_NEAR = 0.1
# The correlation at the practical range of a variogram.
_UNCORRELATED = 0.05
# A measurement adds nothing if the others leave it less than this share of its variance. It is below ROUNDING
# because the mean misses a measurement that is left out by the root of this share.
_REDUNDANT = 1e-13
# A variance below this share of the prior's counts as none. It is above ROUNDING, which K⁻¹ magnifies.
NEGLIGIBLE_VARIANCE = 1e-10
# The mean may miss a measurement by this share of the data's size. Beyond that, rounding has spoilt it.
_LARGEST_MISS = 1e-7
# At most this share of the data sets that are drawn from the prior is reported as implausible.
_FALSE_ALARMS = 1e-4
# A warning names so many measurements.
_MOST_NAMED = 5
# So many covariances are computed at a time. More need fewer calls, and fall out of the cache.
_ENTRIES_PER_BATCH = 2**15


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

    error_variances = np.full(len(values), prior.nugget) + np.minimum(stds, LARGEST_ROOT) ** 2
    _check_repeats(points, values, error_variances)
    prior_mean = evaluate("mean", mean, QuadraturePoints.at(domain.whole, points, cells))[: len(values)]
    return Measurements(points, values, values - prior_mean, error_variances)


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
        if abs(values[number] - values[first]) > ROUNDING * abs(values[first]):
            raise InputError(
                f"the exact measurements {first} and {number} are both at {point_text(points[number])}, but differ: "
                f"{values[first]} and {values[number]}. Keep one of them, or give them a noise above zero"
            )


def _cells_of(points: Floats, prior: Prior, domain: Domain) -> Ints:
    """The cell that gives each measurement its region: the one that holds it, or outside the mesh the nearest."""
    cells = domain.cells_at(points)
    if (cells >= 0).all():
        return cells
    from scipy.spatial import KDTree

    mesh = domain.whole
    cells, _ = mesh.topology.locate(points)
    outside = cells < 0
    _check_near(points, prior, mesh.points[unique(mesh.cells)])
    _, cells[outside] = KDTree(mesh.topology.centres(mesh.cells)).query(points[outside])
    if domain.region is not None:
        is_foreign = ~mesh.region_mask(domain.region)[cells] & (domain.cells_at(points) < 0)
        if is_foreign.any():
            number = np.argmax(is_foreign)
            raise InputError(f"{_name(points, number)} is outside {domain}, in or beside another part of the mesh")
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
                f"{_name(points, number)} is outside {box}, and too far from it to say "
                "anything about the field there. Check the units and the order of the coordinates, or leave it out"
            )
    swapped = points[:, [1, 0, *range(2, len(low))]]
    if is_far.any() and ((swapped >= low) & (swapped <= high)).all():
        number = np.argmax(is_far)
        warn(f"{_name(points, number)} is well outside {box}. Are x and y swapped?")


class Kriging:
    """The conditional covariance, which takes coordinates in the prior's frame.

    Attributes
    ----------
    points, error_variances
        Of all measurements.
    informative_points
        Those to which k and w refer. Repeats, and others that add nothing, are left out.
    shift
        What the measurements add to the prior mean.
    """

    def __init__(self, prior: Prior, measurements: Measurements) -> None:
        from scipy.linalg import cho_solve

        self._covariance = prior.covariance
        self.points = in_frame(prior.frame, measurements.points)
        self.error_variances = measurements.error_variances
        count = len(self.points)
        # K is computed and factorised with about six arrays of its size.
        require_memory(6 * 8 * count**2, f"kriging {count} measurements")

        signal = covariances(self._covariance, self.points, self.points)
        matrix = signal + np.diag(self.error_variances)
        informative, self._factor = pivoted_cholesky(matrix)
        self.informative_points = self.points[informative]

        weights = cho_solve((self._factor, True), measurements.residuals[informative])
        misses = np.abs(matrix[:, informative] @ weights - measurements.residuals)
        size = max(math.sqrt(np.abs(signal).max()), np.abs(measurements.residuals).max())
        if misses.max() > _LARGEST_MISS * size:
            raise InputError(
                f"{_name(measurements.points, misses.argmax())} cannot be honoured: the measurements around it lie "
                "too close together, for how much they differ and how smooth the covariance is. "
                "Raise their noise, or use a rougher or a shorter covariance"
            )
        _warn_if_implausible(measurements, informative, self._factor)
        self.shift = KrigingShift(prior, self.informative_points, weights, measurements.points)

    def __call__(self, first: Floats, second: Floats) -> Floats:
        return covariances(self._covariance, first, second) - self.explained(first).T @ self.explained(second)

    def whitened(self, rows: Floats) -> Floats:
        """L⁻¹ times an array with one row for each of the informative points."""
        from scipy.linalg import solve_triangular

        return np.asarray(solve_triangular(self._factor, rows, lower=True, check_finite=False), np.float64)

    def explained(self, points: Floats) -> Floats:
        """w at the rows of `points`, one column for each."""
        return self.whitened(covariances(self._covariance, points, self.informative_points).T)

    def variances(self, points: Floats) -> Floats:
        """The kriging variance at the rows of `points`."""
        remaining = variances(self._covariance, points)
        for batch in _batches(len(points), len(self.informative_points)):
            explained = self.explained(points[batch])
            remaining[batch] -= np.einsum("ms,ms->s", explained, explained)
        return np.maximum(remaining, 0)

    def own_variances(self) -> Floats:
        """The kriging variance at each measurement. Rounding must not lift it above that of the error."""
        return np.minimum(self.variances(self.points), self.error_variances)

    def effective_count(self) -> int:
        """How many exact measurements these are worth: each counts by the weight that it has in its own estimate."""
        is_noisy = self.error_variances > NEGLIGIBLE_VARIANCE * variances(self._covariance, self.points)
        own_weights = np.ones(len(self.points))
        own_weights[is_noisy] = self.own_variances()[is_noisy] / self.error_variances[is_noisy]
        return min(round(own_weights.sum()), len(self.informative_points))


@dataclass(frozen=True, eq=False)
class KrigingShift:
    """The spatial function k(x)ᵀ weights."""

    prior: Prior
    points: Floats
    weights: Floats
    observed: Floats
    """The points of all measurements, in the mesh's coordinates. Maps show them."""

    def __call__(self, x: ArrayLike) -> Floats:
        given = finite_array("x", x)
        dim = self.points.shape[1]
        if given.shape[:1] not in ((dim,), (3,)):
            raise InputError(f"a field made on a {dim}D mesh needs x of shape ({dim}, n), not {given.shape}")
        points = in_frame(self.prior.frame, given[:dim].reshape(dim, -1).T)
        values = np.empty(len(points))
        for batch in _batches(len(points), len(self.points)):
            matrix = covariances(self.prior.covariance, points[batch], self.points)
            values[batch] = np.einsum("sm,m->s", matrix, self.weights)
        return values.reshape(given.shape[1:])

    def __repr__(self) -> str:
        return f"<mean: kriged from {len(self.points)} measurements>"


def _batches(count: int, width: int) -> Iterator[slice]:
    step = max(_ENTRIES_PER_BATCH // width, 1)
    return (slice(first, first + step) for first in range(0, count, step))


def pivoted_cholesky(matrix: Floats) -> tuple[Ints, Floats]:
    """The rows that are independent beyond rounding, and the lower Cholesky factor of the matrix among them."""
    from scipy.linalg.lapack import dpstrf

    # With a unit diagonal, one very noisy measurement does not make the others look redundant.
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    factor, pivots, rank, _ = dpstrf(matrix / scales / scales[:, None], tol=_REDUNDANT, lower=1)
    if rank == 0:
        raise InputError("covariance is zero at every measurement, so they cannot change the field")
    chosen = pivots[:rank] - 1
    return chosen, scales[chosen, None] * np.tril(factor[:rank, :rank])


def _warn_if_implausible(measurements: Measurements, informative: Ints, factor: Floats) -> None:
    """Test the residuals r of the `informative` measurements against their law N(0, K), where `factor` is L.

    Under the prior, each of these 2n + 1 scores is standard normal:

        r_i / √K_ii                 a value against the prior, which finds a code for missing data
        (K⁻¹ r)_i / √(K⁻¹)_ii       a value against its estimate from the others (leave-one-out cross-validation)
        1ᵀ K⁻¹ r / √(1ᵀ K⁻¹ 1)      the offset that all values share, which finds a missing logarithm

    Bonferroni's inequality gives the limit. The first test that fails is reported, since a wild value also spoils
    the later scores of its neighbours.
    """
    from scipy.linalg.lapack import dtrtri
    from scipy.special import ndtri

    residuals = measurements.residuals[informative]
    limit = -ndtri(_FALSE_ALARMS / 2 / (2 * len(residuals) + 1))
    stds = np.linalg.norm(factor, axis=1)
    if (np.abs(residuals) > limit * stds).any():
        named = _outliers_text(measurements, informative, residuals, stds, limit)
        warn(
            f"the prior cannot explain {named} from the prior mean. Is there a code for missing data among the "
            "values, or are they not in the field's units? For exp(field), observe the logarithm"
        )
        return

    inverse_factor, _ = dtrtri(factor, lower=1)
    whitened = inverse_factor @ residuals
    precisions = np.square(inverse_factor).sum(axis=0)
    misses = whitened @ inverse_factor / precisions
    miss_stds = np.sqrt(1 / precisions + NEGLIGIBLE_VARIANCE * stds**2)
    whitened_ones = inverse_factor.sum(axis=1)
    offset_std = 1 / np.linalg.norm(whitened_ones)
    offset = whitened_ones @ whitened * offset_std**2
    if (np.abs(misses) > limit * miss_stds).any():
        named = _outliers_text(measurements, informative, misses, miss_stds, limit)
        warn(
            f"the prior cannot explain {named} from what the other measurements predict. Close values that differ "
            "can throw the kriged mean far out: check them, raise their noise, or use a rougher or a shorter covariance"
        )
    elif abs(offset) > limit * offset_std:
        warn(
            f"the prior cannot explain the measurements: together they lie {offset:.3g} from the prior mean, which is "
            f"{abs(offset) / offset_std:.3g} standard deviations. Check mean, and for exp(field) observe the logarithm"
        )


def _outliers_text(measurements: Measurements, numbers: Ints, misses: Floats, stds: Floats, limit: float) -> str:
    """Name the measurements whose misses are beyond the limit, the worst first."""
    with np.errstate(over="ignore"):
        scores = np.abs(misses) / stds
    count = int((scores > limit).sum())
    worst = numbers[np.argsort(-scores)[: min(count, _MOST_NAMED)]]
    named = ", ".join(f"{n} ({measurements.values[n]:.6g} at {point_text(measurements.points[n])})" for n in worst)
    if count == 1:
        return f"measurement {named}: it lies {scores.max():.3g} standard deviations"
    others = f" and {count - len(worst)} more" if count > len(worst) else ""
    return f"measurements {named}{others}: they lie up to {scores.max():.3g} standard deviations"


def _name(points: Floats, number: int | np.integer[Any]) -> str:
    return f"measurement {number} at {point_text(points[number])}"
