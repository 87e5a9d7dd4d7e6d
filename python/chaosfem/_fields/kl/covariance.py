"""The built-in stationary covariances."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import finite_array, is_number, positive
from ..._base.errors import InputError
from ..._base.memory import require_memory
from ..._base.types import Floats

# Beyond this the Bessel function overflows at distances that matter.
_LARGEST_BESSEL_ORDER = 25.0
# Beyond this the Matérn correlation equals its limit to rounding.
_GAUSSIAN_NU = 1e16
# Every correlation is zero this many lengths away, and the square is still finite.
_FAR = 1e150


@dataclass(frozen=True)
class Stationary(ABC):
    """std² times a correlation that depends only on the lags (x_a - y_a) / length_a."""

    std: float
    length: float | tuple[float, ...]

    def __post_init__(self) -> None:
        std = positive("std", self.std)
        if not 1e-150 <= std <= 1e150:
            raise InputError(f"std must lie between 1e-150 and 1e150 for its square to be usable, not {std}")
        object.__setattr__(self, "std", std)
        object.__setattr__(self, "length", _checked_length(self.length))

    def __call__(self, first: ArrayLike, second: ArrayLike, /) -> Floats:
        """Return the covariances between two sets of points.

        Parameters
        ----------
        first, second : array_like
            Points, one per row, of shapes ``(n, dim)`` and ``(m, dim)``.

        Returns
        -------
        numpy.ndarray
            Of shape ``(n, m)``.
        """
        x, y = finite_array("points", first), finite_array("points", second)
        if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1] or x.shape[1] == 0:
            raise InputError(
                f"points must have shapes (n, dim) and (m, dim), one point per row, not {x.shape} and {y.shape}"
            )
        require_memory(32 * len(x) * len(y), f"a covariance matrix of {len(x)} by {len(y)} points")
        total = np.zeros((len(x), len(y)))
        for axis, length in enumerate(axis_lengths(self, x.shape[1])):
            # Subtracting before scaling keeps the digits of points far from the origin.
            with np.errstate(over="ignore"):
                lag = np.abs(x[:, axis, None] - y[:, axis]) / length
            total += self._axis_term(np.minimum(lag, _FAR, out=lag))
        return self.std**2 * self._correlation(total)

    def _lengths(self, dim: int) -> Floats:
        return axis_lengths(self, dim)

    @abstractmethod
    def _axis_term(self, lag: Floats) -> Floats:
        """One axis's share in the argument of `_correlation`."""

    @abstractmethod
    def _correlation(self, total: Floats) -> Floats: ...

    @abstractmethod
    def _mixture(self, narrowest: float) -> tuple[Floats, Floats]:
        """Weights w and widths b with correlation = Σ_j w_j Π_a profile(lag_a / b_j).

        Terms that are narrower than `narrowest` may be left out.
        """

    @abstractmethod
    def _profile(self, lag: Floats) -> Floats: ...

    @abstractmethod
    def _frequency_cost(self, frequency: Floats) -> Floats:
        """One axis's share in a sum that rises as the spectral density falls."""


@dataclass(frozen=True)
class SeparableExponential(Stationary):
    """The covariance std² exp(-Σ_a |x_a - y_a| / length_a).

    Parameters
    ----------
    std : float
        The standard deviation at every point.
    length : float or sequence of float
        The correlation length, or one per axis.
    """

    def _axis_term(self, lag: Floats) -> Floats:
        return lag

    def _correlation(self, total: Floats) -> Floats:
        return np.exp(-total)

    def _mixture(self, narrowest: float) -> tuple[Floats, Floats]:
        return np.ones(1), np.ones(1)

    def _profile(self, lag: Floats) -> Floats:
        return np.exp(-lag)

    def _frequency_cost(self, frequency: Floats) -> Floats:
        return np.log1p(frequency**2)


class _MaternFamily(Stationary):
    """Correlations E exp(-r² / 2S), where S is gamma distributed with mean 1 and shape ν."""

    @abstractmethod
    def _smoothness(self) -> float: ...

    def _axis_term(self, lag: Floats) -> Floats:
        return lag * lag

    def _correlation(self, total: Floats) -> Floats:
        nu = self._smoothness()
        if nu > _LARGEST_BESSEL_ORDER:
            correlation = np.zeros_like(total)
            for weight, width in zip(*self._mixture(0.0), strict=True):
                correlation += weight * np.exp(total * (-0.5 / width**2))
            return np.where(total == 0, 1.0, np.minimum(correlation, 1.0))
        z = np.minimum(math.sqrt(2 * nu) * np.sqrt(total), 1e3)
        if nu == 0.5:
            return np.exp(-z)
        if nu == 1.5:
            return np.asarray((1 + z) * np.exp(-z))
        if nu == 2.5:
            return np.asarray((1 + z + z * z / 3) * np.exp(-z))
        from scipy.special import kv

        with np.errstate(invalid="ignore", over="ignore"):
            correlation = 2 * nu / math.gamma(nu + 1) * (z / 2) ** nu * kv(nu, z)
        # The Bessel function is infinite only where the correlation rounds to 1.
        return np.where(np.isfinite(correlation), np.minimum(correlation, 1.0), 1.0)

    def _mixture(self, narrowest: float) -> tuple[Floats, Floats]:
        nu = self._smoothness()
        if nu > _GAUSSIAN_NU:
            return np.ones(1), np.ones(1)
        # The trapezoidal rule in t = log S, whose density is proportional to exp(-ν (e^t - 1 - t)),
        # converges geometrically. The ends are where that density has fallen by e^-45.
        step, reach = 0.5 / math.sqrt(nu + 5), 45 / nu
        low = -reach - math.sqrt(2 * reach)
        high = math.log1p(reach + math.sqrt(2 * reach))
        if nu < 1:
            low = max(low, 2 * math.log(narrowest))
        t = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
        weights = np.exp(-nu * (np.expm1(t) - t))
        if nu < 1:
            weights *= step * math.exp(nu * math.log(nu) - nu - math.lgamma(nu))
        else:
            weights /= weights.sum()
        widths = np.exp(t / 2)
        return weights[widths >= narrowest], widths[widths >= narrowest]

    def _profile(self, lag: Floats) -> Floats:
        # An exponential that underflows is several times slower.
        return np.exp(np.maximum(-0.5 * lag * lag, -200.0))

    def _frequency_cost(self, frequency: Floats) -> Floats:
        return frequency**2


@dataclass(frozen=True)
class Exponential(_MaternFamily):
    """The covariance std² exp(-r), with r the Euclidean norm of (x - y) / length.

    Parameters
    ----------
    std : float
        The standard deviation at every point.
    length : float or sequence of float
        The correlation length, or one per axis.
    """

    def _smoothness(self) -> float:
        return 0.5


@dataclass(frozen=True)
class SquaredExponential(_MaternFamily):
    """The covariance std² exp(-r² / 2), with r the Euclidean norm of (x - y) / length.

    Parameters
    ----------
    std : float
        The standard deviation at every point.
    length : float or sequence of float
        The correlation length, or one per axis.
    """

    def _smoothness(self) -> float:
        return math.inf


@dataclass(frozen=True)
class Matern(_MaternFamily):
    """The covariance std² 2^(1-ν) z^ν K_ν(z) / Γ(ν), with z = √(2ν) |(x - y) / length|.

    Parameters
    ----------
    std : float
        The standard deviation at every point.
    length : float or sequence of float
        The correlation length, or one per axis.
    nu : float
        The smoothness ν > 0. One half gives `Exponential`, and infinity `SquaredExponential`.
    """

    nu: float

    def __post_init__(self) -> None:
        super().__post_init__()
        nu = math.inf if is_number(self.nu) and self.nu == math.inf else positive("nu", self.nu)
        if nu < 1e-100:
            raise InputError(f"nu must be at least 1e-100, not {nu}")
        object.__setattr__(self, "nu", nu)

    def _smoothness(self) -> float:
        return self.nu


def axis_lengths(covariance: Stationary, dim: int) -> Floats:
    """The correlation length along each of `dim` axes, of shape (dim,)."""
    length = covariance.length
    if isinstance(length, tuple) and len(length) != dim:
        raise InputError(
            f"length must be a number or one per axis, but {covariance!r} has {len(length)} "
            f"and the points have {dim} coordinates"
        )
    return np.full(dim, length)


def _checked_length(length: Any) -> float | tuple[float, ...]:
    if not isinstance(length, list | tuple | np.ndarray) or is_number(length):
        return positive("length", length)
    lengths = finite_array("length", length)
    if lengths.ndim != 1 or lengths.size == 0:
        raise InputError(f"length must be a number or one per axis, not of shape {lengths.shape}")
    return tuple(positive("length", entry) for entry in length)
