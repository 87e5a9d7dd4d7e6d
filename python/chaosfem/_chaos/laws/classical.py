"""Closed forms for the `scipy.stats` families whose orthogonal polynomials are classical."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.types import Floats


@dataclass(frozen=True)
class Gamma:
    """Laguerre polynomials, for `stretch` times a gamma variable."""

    shape: float
    stretch: float = 1.0
    symmetric = False

    @property
    def mean(self) -> float:
        return self.stretch * self.shape

    @property
    def std(self) -> float:
        return self.stretch * math.sqrt(self.shape)

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        k = np.arange(float(count))
        return 2 * k / math.sqrt(self.shape), np.sqrt((k + 1) * (1 + k / self.shape))


@dataclass(frozen=True)
class Beta:
    """Jacobi polynomials, for a beta variable stretched to [low, 1]."""

    p: float
    q: float
    low: float = 0.0

    @property
    def symmetric(self) -> bool:
        return self.p == self.q

    @property
    def mean(self) -> float:
        return (self.p + self.low * self.q) / (self.p + self.q)

    @property
    def std(self) -> float:
        total = self.p + self.q
        return (1 - self.low) * math.sqrt(self.p / total) * math.sqrt(self.q / total / (total + 1))

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        # Written as ratios without differences of near equals, so that any shapes keep their digits.
        p = self.p
        q = self.q
        total = self.p + self.q
        k = np.arange(1.0, count)
        below = 2 * k - 2 + total
        at = 2 * k + total
        a = 2 * k * (q - p) / total * (k - 1 + total) / below / at * (1 - self.low) / self.std
        squares = (k + 1) * (1 + k / p) * (1 + k / q) * (total / at) ** 2
        squares *= (k - 1 + total) / (2 * k - 1 + total) * (total + 1) / (at + 1)
        return np.append(0.0, a)[:count], np.append(1.0, np.sqrt(squares))[:count]


@dataclass(frozen=True)
class Lognormal:
    """Stieltjes-Wigert polynomials, for exp(sigma y) with y standard normal."""

    sigma: float
    symmetric = False

    @property
    def mean(self) -> float:
        return math.exp(self.sigma**2 / 2)

    @property
    def std(self) -> float:
        return self.mean * math.sqrt(math.expm1(self.sigma**2))

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        k = np.arange(float(min(count, int(19 / self.sigma) + 1)))
        v = self.sigma**2
        a = (np.expm1(2 * k * v) + np.exp((k - 1) * v) * np.expm1(k * v)) / math.sqrt(math.expm1(v))
        b = np.exp(1.5 * k * v) * np.sqrt(np.expm1((k + 1) * v) / math.expm1(v))
        # Gauss weights underflow once the last node, near a + 2 b, lies 37 deviations out in the logarithm.
        with np.errstate(over="ignore"):
            deviations = (np.log1p((a + 2 * b) * math.sqrt(math.expm1(v))) + v / 2) / self.sigma
        usable = max(int((deviations < 37).sum()), 1)
        return a[:usable], b[:usable]


@dataclass(frozen=True)
class Student:
    """Romanovski polynomials, for Student's t. Those of degree below freedom / 2 exist."""

    freedom: float
    symmetric = True
    mean = 0.0

    @property
    def std(self) -> float:
        return math.sqrt(self.freedom / (self.freedom - 2)) if self.freedom > 2 else math.inf

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        n = self.freedom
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
