"""Closed forms for the `scipy.stats` families whose orthogonal polynomials are classical.

Each has the mean and the standard deviation of SciPy's variable, and the a_k and b_k of `Law` for the standardised
one. A recurrence is cut short where the moments end.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._base.types import Floats


class Gamma:
    """Laguerre polynomials, for `stretch` times a gamma variable."""

    symmetric = False

    def __init__(self, shape: float, stretch: float = 1.0) -> None:
        self._shape = shape
        self.mean = stretch * shape
        self.std = stretch * math.sqrt(shape)

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        k = np.arange(float(count))
        return 2 * k / math.sqrt(self._shape), np.sqrt((k + 1) * (1 + k / self._shape))


class Beta:
    """Jacobi polynomials, for a beta variable stretched to [low, 1]."""

    def __init__(self, p: float, q: float, low: float = 0.0) -> None:
        self._arguments = p, q, low
        self.symmetric = p == q
        total = p + q
        self.mean = (p + low * q) / total
        self.std = (1 - low) * math.sqrt(p / total) * math.sqrt(q / total / (total + 1))

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        # Written as ratios without differences of near equals, so that any shapes keep their digits.
        p, q, low = self._arguments
        total = p + q
        k = np.arange(1.0, count)
        below = 2 * k - 2 + total
        at = 2 * k + total
        a = 2 * k * (q - p) / total * (k - 1 + total) / below / at * (1 - low) / self.std
        squares = (k + 1) * (1 + k / p) * (1 + k / q) * (total / at) ** 2
        squares *= (k - 1 + total) / (2 * k - 1 + total) * (total + 1) / (at + 1)
        return np.append(0.0, a)[:count], np.append(1.0, np.sqrt(squares))[:count]


class Lognormal:
    """Stieltjes-Wigert polynomials, for exp(sigma y) with y standard normal."""

    symmetric = False

    def __init__(self, sigma: float) -> None:
        self._sigma = sigma
        self.mean = math.exp(sigma**2 / 2)
        self.std = self.mean * math.sqrt(math.expm1(sigma**2))

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        # Gauss weights underflow once the last node, near a + 2 b, lies 37 deviations out in the logarithm.
        # That of degree k lies about 2 k sigma out.
        k = np.arange(float(min(count, int(19 / self._sigma) + 1)))
        v = self._sigma**2
        a = (np.expm1(2 * k * v) + np.exp((k - 1) * v) * np.expm1(k * v)) / math.sqrt(math.expm1(v))
        b = np.exp(1.5 * k * v) * np.sqrt(np.expm1((k + 1) * v) / math.expm1(v))
        with np.errstate(over="ignore"):
            deviations = (np.log1p((a + 2 * b) * math.sqrt(math.expm1(v))) + v / 2) / self._sigma
        usable = max(int((deviations < 37).sum()), 1)
        return a[:usable], b[:usable]


class Student:
    """Romanovski polynomials, for Student's t. Those of degree below freedom / 2 exist."""

    symmetric = True
    mean = 0.0

    def __init__(self, freedom: float) -> None:
        self._freedom = freedom
        self.std = math.sqrt(freedom / (freedom - 2)) if freedom > 2 else math.inf

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        n = self._freedom
        k = np.arange(1.0, min(count + 1, math.ceil(n / 2)))
        return np.zeros(len(k)), np.sqrt(k * ((n - 2) / (n - 2 * k)) * ((n - k + 1) / (n - 2 * k + 2)))


Classical = Gamma | Beta | Lognormal | Student

CLASSICAL: dict[str, Callable[..., Classical]] = {
    "gamma": Gamma,
    "erlang": Gamma,
    "expon": lambda: Gamma(1.0),
    "chi2": lambda freedom: Gamma(freedom / 2, 2.0),
    "beta": Beta,
    "arcsine": lambda: Beta(0.5, 0.5),
    "powerlaw": lambda power: Beta(power, 1.0),
    "semicircular": lambda: Beta(1.5, 1.5, -1.0),
    "rdist": lambda c: Beta(c / 2, c / 2, -1.0),
    "lognorm": Lognormal,
    "gibrat": lambda: Lognormal(1.0),
    "t": Student,
}
"""By SciPy's name, a function of SciPy's shape parameters."""
