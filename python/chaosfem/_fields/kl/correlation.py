"""The mathematics of the built-in covariances, for unit variance and unit correlation lengths.

A lag is the distance |x_a - y_a| between two points along one axis, over that axis's correlation length.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._base.types import Floats

# Beyond this ν the Bessel function overflows at distances that matter, so the mixture is summed instead.
_LARGEST_BESSEL_ORDER = 25.0
# Beyond this ν the Matérn correlation equals its limit, the squared exponential, to rounding.
_GAUSSIAN_NU = 1e16
# At this z the Matérn correlation has underflowed to zero. Stopping here keeps the powers of z finite.
_LARGEST_BESSEL_ARGUMENT = 1e3
# The Gaussian profile stops falling at this exponent, since an exponential that underflows is several times slower.
_LOWEST_EXPONENT = -200.0

# The mixture is a trapezoidal rule with the step _STEP / √(ν + _STEP_SHIFT). A shorter step is more accurate and
# gives more terms. The step follows the width 1 / √ν of the density, and the shift bounds it for small ν.
_STEP = 0.5
_STEP_SHIFT = 5
# The rule ends where the logarithm of the density has fallen by this much from its peak.
_TAIL_DECAY = 45


class Mixture(NamedTuple):
    """A correlation written as Σ_j weights_j Π_a profile(lag_a / widths_j), so that each term separates by axis."""

    weights: Floats
    widths: Floats


class Correlation(Protocol):
    """A correlation of the form from_total(Σ_a axis_term(lag_a)). Methods on arrays act entry by entry."""

    def axis_term(self, lag: Floats) -> Floats:
        """One axis's share in the total."""

    def from_total(self, total: Floats) -> Floats:
        """The correlation, given the sum of the axes' terms."""

    def mixture(self, narrowest: float) -> Mixture:
        """The correlation as a sum of products. Terms with a width below `narrowest` may be left out."""

    def profile(self, lag: Floats) -> Floats:
        """The one-dimensional factor of the mixture's terms."""

    def frequency_cost(self, frequency: Floats) -> Floats:
        """One axis's share in the cost of a wave. The higher the summed cost, the lower the spectral density."""


class SeparableCorrelation:
    """exp(-Σ_a lag_a), which is a single product."""

    def axis_term(self, lag: Floats) -> Floats:
        return lag

    def from_total(self, total: Floats) -> Floats:
        return np.exp(-total)

    def mixture(self, narrowest: float) -> Mixture:
        return _single_term()

    def profile(self, lag: Floats) -> Floats:
        return np.exp(-lag)

    def frequency_cost(self, frequency: Floats) -> Floats:
        return np.log1p(frequency**2)


@dataclass(frozen=True)
class MaternCorrelation:
    """The Matérn correlation with smoothness ν, a function of r² = Σ_a lag_a².

    It is the mean of exp(-r² / 2S) over a gamma distributed S with mean 1 and shape ν. A quadrature rule for that
    mean turns it into a mixture of Gaussians with the widths √S.
    """

    nu: float

    def axis_term(self, lag: Floats) -> Floats:
        return lag * lag

    def from_total(self, total: Floats) -> Floats:
        if self.nu > _LARGEST_BESSEL_ORDER:
            return self._summed_mixture(total)
        z = np.minimum(math.sqrt(2 * self.nu) * np.sqrt(total), _LARGEST_BESSEL_ARGUMENT)
        if self.nu == 0.5:
            return np.exp(-z)
        if self.nu == 1.5:
            return np.asarray((1 + z) * np.exp(-z))
        if self.nu == 2.5:
            return np.asarray((1 + z + z * z / 3) * np.exp(-z))
        return _bessel_formula(self.nu, z)

    def mixture(self, narrowest: float) -> Mixture:
        nu = self.nu
        if nu > _GAUSSIAN_NU:
            return _single_term()

        # The density of t = log S is proportional to exp(-ν (e^t - 1 - t)). For such a smooth, decaying
        # integrand the trapezoidal rule converges geometrically.
        step = _STEP / math.sqrt(nu + _STEP_SHIFT)
        reach = _TAIL_DECAY / nu
        lowest = -reach - math.sqrt(2 * reach)
        highest = math.log1p(reach + math.sqrt(2 * reach))
        has_long_tail = nu < 1
        if has_long_tail:
            lowest = max(lowest, 2 * math.log(narrowest))
        t = step * np.arange(math.floor(lowest / step), math.ceil(highest / step) + 1)

        weights = np.exp(-nu * (np.expm1(t) - t))
        if has_long_tail:
            # The tail that was cut off holds some of the weight, so the rest must not be scaled to sum to 1.
            peak_density = math.exp(nu * math.log(nu) - nu - math.lgamma(nu))
            weights *= step * peak_density
        else:
            weights /= weights.sum()

        widths = np.exp(t / 2)
        wide_enough = widths >= narrowest
        return Mixture(weights[wide_enough], widths[wide_enough])

    def profile(self, lag: Floats) -> Floats:
        return np.exp(np.maximum(-0.5 * lag * lag, _LOWEST_EXPONENT))

    def frequency_cost(self, frequency: Floats) -> Floats:
        return frequency**2

    def _summed_mixture(self, squared_distance: Floats) -> Floats:
        mixture = self.mixture(narrowest=0.0)
        correlation = np.zeros_like(squared_distance)
        for weight, width in zip(mixture.weights, mixture.widths, strict=True):
            correlation += weight * np.exp(squared_distance * (-0.5 / width**2))
        # The weights sum to 1 only to rounding.
        return np.where(squared_distance == 0, 1.0, np.minimum(correlation, 1.0))


def _single_term() -> Mixture:
    return Mixture(weights=np.ones(1), widths=np.ones(1))


def _bessel_formula(nu: float, z: Floats) -> Floats:
    """2^(1-ν) z^ν K_ν(z) / Γ(ν)."""
    from scipy.special import kv

    factor = 2 * nu / math.gamma(nu + 1)
    with np.errstate(invalid="ignore", over="ignore"):
        correlation = factor * (z / 2) ** nu * kv(nu, z)
    # The Bessel function is infinite only where the correlation rounds to 1.
    return np.where(np.isfinite(correlation), np.minimum(correlation, 1.0), 1.0)
