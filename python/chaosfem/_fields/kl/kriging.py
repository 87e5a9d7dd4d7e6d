"""Simple kriging: the mean and the covariance of a normal field, given measurements of it.

Let k(x) hold the covariances between x and the measurements, and K = L Lᵀ those among the measurements, with their
errors. The mean shifts by k(x)ᵀ K⁻¹ (values - prior mean). The covariance loses w(x)ᵀ w(x'), with w = L⁻¹ k.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import finite_array, point_text
from ..._base.errors import InputError, warn
from ..._base.memory import require_memory
from ..._base.types import Floats, Ints
from .fast_covariance import covariances, variances
from .frame import Frame, in_frame
from .measurements import Measurements
from .prior import Prior
from .user_covariance import Covariance

# A measurement adds nothing if the others leave it less than this share of its variance. A smaller share would
# let rounding into the weights.
_REDUNDANT = 1e-13
# The weight of a measurement whose error has less than this share of the variance is 1, but for rounding.
_NEARLY_EXACT = 1e-10
# The mean may miss a measurement by this share of the data's size. Beyond that, rounding has spoilt it.
_LARGEST_MISS = 1e-7
# So many covariances are computed at a time. More need fewer calls, and fall out of the cache.
_ENTRIES_PER_BATCH = 2**15
# K is computed and factorised with about six arrays of its size, of 8 bytes per entry.
_BYTES_PER_ENTRY = 48
# At most this share of the data sets that are drawn from the prior is reported as implausible.
_FALSE_ALARMS = 1e-4
# A warning names so many measurements.
_MOST_NAMED = 5


class Kriging:
    """The conditional covariance, which takes coordinates in the prior's frame.

    Attributes
    ----------
    prior
        The covariance without the measurements.
    points, error_variances
        Of all measurements.
    informative_points
        Those to which k and w refer. Repeats, and others that add nothing, are left out.
    shift
        What the measurements add to the prior mean.
    """

    def __init__(self, prior: Prior, measurements: Measurements) -> None:
        from scipy.linalg import cho_solve

        self.prior = prior.covariance
        self.points = in_frame(prior.frame, measurements.points)
        self.error_variances = measurements.error_variances
        count = len(self.points)
        require_memory(_BYTES_PER_ENTRY * count**2, f"kriging {count} measurements")

        signal = covariances(self.prior, self.points, self.points)
        matrix = signal + np.diag(self.error_variances)
        informative, self._factor = _pivoted_cholesky(matrix)
        self.informative_points = self.points[informative]

        weights = cho_solve((self._factor, True), measurements.residuals[informative])
        misses = np.abs(matrix[:, informative] @ weights - measurements.residuals)
        size = max(math.sqrt(np.abs(signal).max()), np.abs(measurements.residuals).max())
        if misses.max() > _LARGEST_MISS * size:
            raise InputError(_contradiction_text(measurements, int(misses.argmax())))
        _warn_if_implausible(measurements, informative, self._factor)
        self.shift = KrigingShift(self.prior, prior.frame, self.informative_points, weights)

    def __call__(self, first: Floats, second: Floats) -> Floats:
        return covariances(self.prior, first, second) - self.explained(first).T @ self.explained(second)

    def whitened(self, rows: Floats) -> Floats:
        """L⁻¹ times an array with one row for each of the informative points."""
        from scipy.linalg import solve_triangular

        return np.asarray(solve_triangular(self._factor, rows, lower=True, check_finite=False), np.float64)

    def explained(self, points: Floats) -> Floats:
        """w at the rows of `points`, one column for each."""
        return self.whitened(covariances(self.prior, points, self.informative_points).T)

    def variances(self, points: Floats) -> Floats:
        """The kriging variance at the rows of `points`."""
        remaining = variances(self.prior, points)
        for batch in _batches(len(points), len(self.informative_points)):
            explained = self.explained(points[batch])
            remaining[batch] -= np.einsum("ms,ms->s", explained, explained)
        return np.maximum(remaining, 0)

    def own_variances(self) -> Floats:
        """The kriging variance at each measurement. Rounding must not lift it above that of the error."""
        return np.minimum(self.variances(self.points), self.error_variances)

    def effective_count(self) -> int:
        """How many exact measurements these are worth: each counts by the weight that it has in its own estimate."""
        is_noisy = self.error_variances > _NEARLY_EXACT * variances(self.prior, self.points)
        own_weights = np.ones(len(self.points))
        own_weights[is_noisy] = self.own_variances()[is_noisy] / self.error_variances[is_noisy]
        return min(round(own_weights.sum()), len(self.informative_points))


@dataclass(frozen=True, eq=False)
class KrigingShift:
    """The spatial function k(x)ᵀ weights."""

    covariance: Covariance
    frame: Frame | None
    points: Floats
    weights: Floats

    def __call__(self, x: ArrayLike) -> Floats:
        given = finite_array("x", x)
        dim = self.points.shape[1]
        if given.shape[:1] != (dim,):
            raise InputError(f"a field made on a {dim}D mesh needs x of shape ({dim}, n), not {given.shape}")
        points = in_frame(self.frame, given.reshape(dim, -1).T)
        values = np.empty(len(points))
        for batch in _batches(len(points), len(self.points)):
            values[batch] = np.einsum("sm,m->s", covariances(self.covariance, points[batch], self.points), self.weights)
        return values.reshape(given.shape[1:])

    def __repr__(self) -> str:
        return f"<mean: kriged from {len(self.points)} measurements>"


def _batches(count: int, width: int) -> Iterator[slice]:
    step = max(_ENTRIES_PER_BATCH // width, 1)
    return (slice(first, first + step) for first in range(0, count, step))


def _pivoted_cholesky(matrix: Floats) -> tuple[Ints, Floats]:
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
    from scipy.linalg import solve_triangular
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

    inverse_factor = solve_triangular(factor, np.eye(len(factor)), lower=True)
    whitened = inverse_factor @ residuals
    precisions = np.square(inverse_factor).sum(axis=0)
    misses = whitened @ inverse_factor / precisions
    miss_stds = np.sqrt(1 / precisions + _NEARLY_EXACT * stds**2)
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


def _contradiction_text(measurements: Measurements, number: int) -> str:
    return (
        f"measurement {number} at {point_text(measurements.points[number])} cannot be honoured: the measurements "
        "around it lie too close together, for how much they differ and how smooth the covariance is. "
        "Raise their noise, or use a rougher or a shorter covariance"
    )
