"""The map between a parameter y and its normal score w = Φ⁻¹(F(y)), where F is its distribution function.

Above the median it works with 1 - F, so that both tails keep their digits. It reads the law from its description, and
so serves a saved one alike.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.types import Floats
from .law import Law

LARGEST_SCORE = 8.2
"""The probability beyond it is 2⁻⁵³. Scores are cut there, since many distributions have no quantiles further out."""
_TABULATED_SCORES = 2**14


class NormalScores:
    def __init__(self, law: Law) -> None:
        self._law = law
        self._distribution = _distribution(law)

    def __reduce__(self) -> tuple[Any, ...]:
        return NormalScores, (self._law,)

    def values(self, scores: Floats) -> Floats:
        from scipy.special import ndtr

        tails = ndtr(-np.minimum(np.abs(scores), LARGEST_SCORE))
        is_upper = scores > 0
        y = np.empty_like(tails)
        for part, quantile in ((is_upper, self._distribution.isf), (~is_upper, self._distribution.ppf)):
            if part.any():
                y[part] = quantile(tails[part])
        return np.asarray(y.clip(self._law.low, self._law.high))

    def scores(self, y: Floats) -> Floats:
        """They are infinite at the ends of the support."""
        from scipy.special import ndtri

        if self._law.gaussian:
            return np.asarray((y - self._law.centre) / self._law.scale)
        below = self._distribution.cdf(y)
        return np.asarray(np.where(below < 0.5, ndtri(below), -ndtri(self._distribution.sf(y))))


class _Table:
    """A distribution without a formula for its quantiles. It is linear between those of a table."""

    def __init__(self, probabilities: ArrayLike, quantiles: ArrayLike) -> None:
        self._probabilities = np.array(probabilities)
        self._quantiles = np.array(quantiles)

    def ppf(self, probabilities: Floats) -> Floats:
        return np.asarray(np.interp(probabilities, self._probabilities, self._quantiles))

    def isf(self, probabilities: Floats) -> Floats:
        return self.ppf(1 - probabilities)

    def cdf(self, y: Floats) -> Floats:
        return np.asarray(np.interp(y, self._quantiles, self._probabilities))

    def sf(self, y: Floats) -> Floats:
        return 1 - self.cdf(y)


def _distribution(law: Law) -> Any:
    """Something with the methods of SciPy's frozen distributions."""
    from scipy import stats

    description = law.describe()
    kind = description["kind"]
    if kind == "tabulated":
        return _Table(description["probabilities"], description["quantiles"])
    if kind == "scipy":
        family = getattr(stats, description["name"])
        if type(family)._ppf is not stats.rv_continuous._ppf:  # noqa: SLF001 (what SciPy's subclasses override)
            return family(*description["shapes"], description["loc"], description["scale"])
        # Without a formula, SciPy would solve an equation for each probability.
        probabilities = np.unique(stats.norm.cdf(np.linspace(-LARGEST_SCORE, LARGEST_SCORE, _TABULATED_SCORES)))
        return _Table(probabilities, law.inverse_cdf(probabilities))
    if kind == "Uniform":
        return stats.uniform(description["low"], description["high"] - description["low"])
    mean = description["mean"]
    std = description["std"]
    if kind == "Normal":
        return stats.norm(mean, std)
    low = -np.inf if description["low"] is None else description["low"]
    high = np.inf if description["high"] is None else description["high"]
    first, last = (low - mean) / std, (high - mean) / std
    truncated = stats.truncnorm(first, last, mean, std)
    # SciPy's upper quantiles lose digits that the lower ones of the mirror image keep.
    mirrored = stats.truncnorm(-last, -first, -mean, std)
    return SimpleNamespace(ppf=truncated.ppf, isf=lambda p: -mirrored.ppf(p), cdf=truncated.cdf, sf=truncated.sf)
