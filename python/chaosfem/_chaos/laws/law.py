"""What the method needs to know of one parameter's distribution."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._base.errors import PrecisionError
from ..._base.types import Floats

_LEAST_PROBABILITY = 2.0**-53


class Law(ABC):
    """A distribution in the standardised variable ξ = (y - centre) / scale, of mean 0 and variance 1.

    Its orthonormal polynomials obey ξ p_k = b_k p_{k+1} + a_k p_k + b_{k-1} p_{k-1}, so p_1 = ξ.
    Laws are hashed by identity: tables are cached per law, and equal distributions share one.
    """

    name: str
    """The distribution as a user would write it, for messages."""
    centre: float
    scale: float
    low: float
    """Lower end of the support, in the user's units; may be infinite, like `high`."""
    high: float
    symmetric: bool = False
    gaussian: bool = False

    @abstractmethod
    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        """Return a_k and b_k for k < count. Raises if the moments of order 2 count do not exist."""

    @abstractmethod
    def inverse_cdf(self, probabilities: Floats) -> Floats:
        """The values of y at probabilities in (0, 1)."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return plain JSON data from which `law_from_description` rebuilds the law."""

    def has_degree(self, degree: int) -> bool:
        try:
            self.recurrence(degree)
        except PrecisionError:
            return False
        return True

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.inverse_cdf(generator.random(count).clip(_LEAST_PROBABILITY))

    def drawn_range(self) -> Floats:
        """The least and the greatest value that `sample` can give."""
        return self.inverse_cdf(np.array([_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY]))

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.low) and np.isfinite(self.high))

    def exponential_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        """Return nodes ξ and the logarithms of weights that integrate exp(s ξ) p_i p_j to rounding.

        That holds for i, j <= degree and lowest <= s <= highest. Laws of unbounded support
        override this, and raise where the integrals diverge.
        """
        reach = max(-lowest, highest) * (self.high - self.low) / (2 * self.scale)
        # To rounding, exp(s ξ) is a polynomial whose degree grows with `reach`, the half-range of its exponent.
        nodes, weights = self.gauss(rule_size(degree + 12 + 6 * np.sqrt(reach) + reach / 4))
        return nodes, np.log(weights)

    def polynomials(self, degree: int, standardised: Floats) -> Floats:
        """Return p_0 .. p_degree at the values of ξ, on a new first axis."""
        a, b = self.recurrence(degree)
        values = np.ones((degree + 1, *standardised.shape))
        for k in range(degree):
            previous = b[k - 1] * values[k - 1] if k else 0.0
            values[k + 1] = ((standardised - a[k]) * values[k] - previous) / b[k]
        return values

    def gauss(self, count: int) -> tuple[Floats, Floats]:
        """Return the Gauss nodes in ξ, and weights that sum to one.

        The nodes are the eigenvalues of the Jacobi matrix (Golub and Welsch, 1969). The weights are 1 / Σ_k p_k(ξ)²,
        which keeps tiny ones accurate where eigenvectors do not.
        """
        a, b = self.recurrence(count)
        nodes = np.linalg.eigvalsh(np.diag(a) + np.diag(b[:-1], -1)).astype(np.float64)
        if self.symmetric:
            nodes = (nodes - nodes[::-1]) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            weights = np.fmax(1 / np.square(self.polynomials(count - 1, nodes)).sum(axis=0), 0.0)
        return nodes, np.maximum(weights / weights.sum(), np.finfo(float).tiny)

    def triple_products(self, rows: int, columns: int, terms: int) -> Floats:
        """Return E[p_i p_j p_k] for i <= rows, j <= columns and k <= terms."""
        nodes, weights = self.gauss(max((rows + columns + terms) // 2 + 1, 1))
        values = self.polynomials(max(rows, columns, terms), nodes) * np.cbrt(weights)
        table: Floats = np.einsum("iq,jq,kq->ijk", values[: rows + 1], values[: columns + 1], values[: terms + 1])
        return table


def rule_size(count: float) -> int:
    """Return the size of an `exponential_rule`. Only an exponent far past overflow needs a huge one."""
    if not count <= 4000:
        raise PrecisionError("the exponent of exp(a) varies too much with a parameter: exp(a) overflows or underflows")
    return int(count)
