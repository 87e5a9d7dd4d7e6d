"""Statistics of draws, and their standard errors from the scatter among independent replicates.

The draws of one replicate are quasi-random, and so not independent: std / √n would be far too large. A statistic θ is
found again without each of the R replicates in turn, and the jackknife gives

    error² = (R - 1) / R Σ_r (θ_r - their mean)².

With so few replicates, (θ - truth) / error has Student's distribution. So the error is widened until two of it cover
as much as two standard deviations of a normal distribution do.

The scatter cannot show a tail that no replicate has reached, and a run that misses it has both a low std and a small
error. With an excess kurtosis κ, the tail beyond one replicate's n / R draws moves its std by the order of κ R / n of
it, and R replicates average that. So κ √R / n of the std is added in quadrature. To the mean's error, √κ / n is.

Source: B. Efron and R. J. Tibshirani, An introduction to the bootstrap, 1993, chapter 11.
"""

import math
from functools import cache

import numpy as np

from .._base.types import Bools, Floats
from .._fields.draws import REPLICATES

_EXPONENTIAL_KURTOSIS = 9
_MOST_TAILS = 128
"""Only so many values have their tails fitted: those of the largest kurtosis, if it exceeds an exponential tail's."""


def failed_draws(draws: Floats) -> Bools:
    """Those that are NaN throughout. If all are, the values have no meaning, as at a point outside the mesh."""
    has_failed = _are_void(draws.reshape(len(draws), math.prod(draws.shape[1:])))
    return np.asarray(has_failed & ~has_failed.all())


def _are_void(rows: Floats) -> Bools:
    are_void = np.asarray(np.isnan(rows[:, :1]).any(axis=1))
    are_void[are_void] = np.isnan(rows[are_void]).all(axis=1)
    return are_void


class Moments:
    """For each replicate, the sums of some draws and of their squares. The draws are (n, values).

    A draw that has failed is NaN. It keeps its place in its replicate, and adds nothing.
    """

    def __init__(self, draws: Floats) -> None:
        self._dealt = 0
        # Sums are taken from the first draw, so that a large mean costs no digits.
        self._origin = draws[_are_void(draws).argmin()].copy()
        self._counts = np.zeros(REPLICATES, int)
        self._sums = np.zeros((REPLICATES, draws.shape[1]))
        self._squares = np.zeros_like(self._sums)
        self.extend(draws)

    @property
    def count(self) -> float:
        """Of the draws that were solved. Without any it is NaN, and so is every statistic."""
        return float(self._counts.sum() or np.nan)

    def extend(self, draws: Floats) -> None:
        """Take in those after the draws so far, whose number must be a multiple of the replicates."""
        step = REPLICATES * max(2**16 // max(self._sums.size, 1), 1)
        whole = len(draws) - len(draws) % REPLICATES
        for first in range(self._dealt, whole, step):
            differences = draws[first : min(first + step, whole)] - self._origin
            has_failed = _are_void(differences)
            differences[has_failed] = 0
            by_replicate = differences.reshape(len(differences) // REPLICATES, *self._sums.shape)
            self._counts += (~has_failed).reshape(-1, REPLICATES).sum(axis=0)
            self._sums += np.einsum("krv->rv", by_replicate)
            self._squares += np.einsum("krv,krv->rv", by_replicate, by_replicate)
        self._dealt = whole
        self.append(draws[whole:])

    def append(self, draws: Floats) -> None:
        """Take in draws that follow those so far, which so need not be kept."""
        for number in np.flatnonzero(~_are_void(draws)):
            if not self._counts.any():
                self._origin = draws[number].copy()
            difference = draws[number] - self._origin
            replicate = (self._dealt + number) % REPLICATES
            self._counts[replicate] += 1
            self._sums[replicate] += difference
            self._squares[replicate] += difference * difference
        self._dealt += len(draws)

    def mean(self) -> Floats:
        return np.asarray(self._origin + self._sums.sum(axis=0) / self.count)

    def variance(self) -> Floats:
        """The scatter about the draws' own mean lacks the variance of that mean, which is added.

        For independent draws that is the usual division by n - 1, which would overcorrect quasi-random ones.
        """
        scatter = self._squares.sum(axis=0) / self.count - np.square(self._sums.sum(axis=0) / self.count)
        has_scatter = np.count_nonzero(self._counts) > 1
        return np.asarray(scatter.clip(0) + (_jackknife(self._without_each(self._sums)) if has_scatter else 0))

    def error_of_mean(self) -> Floats:
        """From the scatter alone, as is the next."""
        return _error(self._without_each(self._sums))

    def error_of_std(self) -> Floats:
        scatters = self._without_each(self._squares) - np.square(self._without_each(self._sums))
        return _error(np.sqrt(scatters.clip(0)))

    def kurtosis(self, draws: Floats) -> Floats:
        """Of all the draws so far, which it passes over again. It is zero for a value that does not vary."""
        mean = self.mean()
        std = np.sqrt(self.variance())
        scale = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
        total = np.zeros_like(std)
        step = max(2**16 // max(len(std), 1), 1)
        for first in range(0, len(draws), step):
            squares = np.square((draws[first : first + step] - mean) * scale)
            squares[_are_void(squares)] = 0
            total += np.einsum("kv,kv->v", squares, squares)
        return total / self.count

    def errors(self, kurtosis: Floats | float) -> Floats:
        """Of the mean and of the std, as (2, values)."""
        excess = np.maximum(kurtosis - 3, 0)
        unit = np.sqrt(self.variance()) / self.count
        of_mean = np.hypot(self.error_of_mean(), unit * np.sqrt(excess))
        return np.array([of_mean, np.hypot(self.error_of_std(), unit * excess * np.sqrt(REPLICATES))])

    def _without_each(self, sums: Floats) -> Floats:
        """The mean over all draws but those of one replicate, for each that has any."""
        is_used = self._counts >= min(self._counts.max(), 1)
        return np.asarray((sums.sum(axis=0) - sums[is_used]) / (self.count - self._counts[is_used, None]).clip(1))


def _jackknife(estimates: Floats) -> Floats:
    """The variance of a statistic, from its values without each replicate."""
    return np.asarray((len(estimates) - 1) * estimates.var(axis=0))


def _error(estimates: Floats) -> Floats:
    return np.asarray(_widening(len(estimates)) * np.sqrt(_jackknife(estimates)))


@cache
def _widening(replicates: int) -> float:
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(replicates - 1, ndtr(2)) / 2)


def with_heavy_tails(draws: Floats, kurtosis: Floats) -> list[int]:
    """The columns whose tail may be Pareto's with a shape k above 1/2. That has no variance, and its mean no error.

    The fit to the 3 √n largest draws has an error of (1 + k) over the root of their number, which is allowed for.

    Source: A. Vehtari, D. Simpson, A. Gelman, Y. Yao and J. Gabry, Pareto smoothed importance sampling, 2024.
    """
    from arviz_stats.base import array_stats

    lightest = 0.5 - 1.5 / math.sqrt(3 * math.sqrt(len(draws)))

    def is_heavy(column: Floats) -> bool:
        # The tails of an indicator or of a clipped value are tied, and have no such shape.
        is_tied = len(np.unique(column)) < len(column) / 10
        return not is_tied and lightest < array_stats.pareto_khat(column[None], r_eff=1) < np.inf

    suspects = np.sort(np.argsort(-kurtosis)[:_MOST_TAILS])
    with np.errstate(all="ignore"):
        return [int(each) for each in suspects if kurtosis[each] > _EXPONENTIAL_KURTOSIS and is_heavy(draws[:, each])]


def error_of_share(is_counted: Bools, has_failed: Bools, least_draws: float = 1) -> Floats:
    """Of the share of the draws (n, values) that count. Even if all replicates agree, it is so many draws in n."""
    moments = Moments(np.where(has_failed[:, None], np.nan, is_counted))
    return np.asarray(np.hypot(moments.error_of_mean(), least_draws / moments.count))


def error_of_quantile(draws: Floats, probability: float) -> Floats:
    """A quarter of the distance between the quantiles at two errors of the share to either side (Woodruff, 1952)."""
    has_failed = failed_draws(draws)
    ordered = np.sort(draws[~has_failed], axis=0)
    # A quantile lies between two draws, so half a draw is its least error.
    reach = 2 * error_of_share(draws <= _quantiles(ordered, np.full(draws.shape[1], probability)), has_failed, 0.5)
    low = np.maximum(probability - reach, 0)
    high = np.minimum(probability + reach, 1)
    slope = (_quantiles(ordered, high) - _quantiles(ordered, low)) / (high - low)
    return np.asarray(slope * reach / 2)


def _quantiles(ordered: Floats, probabilities: Floats) -> Floats:
    """One for each sorted column."""
    ranks = probabilities * (len(ordered) - 1)
    below = np.minimum(ranks.astype(int), len(ordered) - 2)
    low, high = np.take_along_axis(ordered, np.stack([below, below + 1]), axis=0)
    return np.asarray(low + (ranks - below) * (high - low))
