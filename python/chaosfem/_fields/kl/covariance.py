"""The built-in stationary covariances and their formulas.

Each is std² times a correlation of the lags |x_a - y_a| / length_a along the axes a.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import finite_array, is_array, is_number, positive
from ..._base.errors import InputError
from ..._base.memory import require_memory
from ..._base.types import Floats

# Between these a square neither underflows nor overflows.
_SMALLEST_ROOT = 1e-150
LARGEST_ROOT = 1e150
# The Matérn mixture divides by ν, and this bound keeps the quotients far from overflow.
_SMALLEST_NU = 1e-100
# Beyond this ν the Bessel function overflows at distances that matter, so the mixture is summed instead.
_LARGEST_BESSEL_ORDER = 25.0
# Beyond this ν the Matérn correlation equals its limit, the squared exponential, to rounding.
_GAUSSIAN_NU = 1e16
# At this z the Matérn correlation has underflowed to zero. Stopping here keeps the powers of z finite.
_LARGEST_BESSEL_ARGUMENT = 1e3
# A Gaussian stops falling at this exponent, since an exponential that underflows is several times slower.
_LOWEST_EXPONENT = -200.0
# The mixture ends where the logarithm of its density has fallen by this much from the peak.
_TAIL_DECAY = 45
# The table of a Matérn correlation starts at this log r², and has this step. Its error is then rounding.
_TABLE_START = -80.0
_TABLE_STEP = 1e-3


@dataclass(frozen=True)
class Stationary:
    """The base of the built-in covariances."""

    std: float
    length: float | tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "std", _checked_std(self.std))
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
        x = finite_array("points", first)
        y = finite_array("points", second)
        if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1] or x.shape[1] == 0:
            raise InputError(
                f"points must have shapes (n, dim) and (m, dim), one point per row, not {x.shape} and {y.shape}"
            )
        # The formulas hold about four arrays of the matrix's size.
        require_memory(4 * 8 * len(x) * len(y), f"a covariance matrix of {len(x)} by {len(y)} points")
        return self.std**2 * correlation_of(self).at(_distances(self, x, y))


@dataclass(frozen=True)
class SeparableExponential(Stationary):
    """The covariance std² exp(-Σ_a |x_a - y_a| / length_a).

    It is a product over the axes, so on a box its Karhunen-Loève modes are known exactly.

    Parameters
    ----------
    std : float
        The standard deviation at every point.
    length : float or sequence of float
        The correlation length, or one per axis.

    Examples
    --------
    The covariances of the origin with itself and with a point that is one length away along each axis:

    >>> import chaosfem as cf
    >>> covariance = cf.SeparableExponential(std=1.0, length=(2.0, 0.5))
    >>> covariance([[0, 0]], [[0, 0], [2, 0.5]]).round(4)
    array([[1.    , 0.1353]])
    """


@dataclass(frozen=True)
class Exponential(Stationary):
    """The covariance std² exp(-r), with r the Euclidean norm of (x - y) / length.

    Its fields are continuous but rough, so an expansion needs many terms to keep most of the variance.

    Parameters
    ----------
    std : float
        The standard deviation at every point.
    length : float or sequence of float
        The correlation length, or one per axis.

    Examples
    --------
    The covariances of the origin with itself and with a point that is one length away:

    >>> import chaosfem as cf
    >>> covariance = cf.Exponential(std=2.0, length=0.5)
    >>> covariance([[0, 0]], [[0, 0], [0.3, 0.4]]).round(4)
    array([[4.    , 1.4715]])
    """


@dataclass(frozen=True)
class SquaredExponential(Stationary):
    """The covariance std² exp(-r² / 2), with r the Euclidean norm of (x - y) / length.

    Its fields are infinitely smooth, so the eigenvalues of an expansion fall quickly.

    Parameters
    ----------
    std : float
        The standard deviation at every point.
    length : float or sequence of float
        The correlation length, or one per axis.

    Examples
    --------
    The covariances of the origin with itself and with a point that is one length away:

    >>> import chaosfem as cf
    >>> covariance = cf.SquaredExponential(std=1.0, length=0.5)
    >>> covariance([[0, 0]], [[0, 0], [0.3, 0.4]]).round(4)
    array([[1.    , 0.6065]])
    """


@dataclass(frozen=True)
class Matern(Stationary):
    """The covariance std² 2^(1-ν) z^ν K_ν(z) / Γ(ν), with z = √(2ν) |(x - y) / length|.

    K_ν is the modified Bessel function of the second kind. The larger ν is, the smoother are the fields.

    Parameters
    ----------
    std : float
        The standard deviation at every point.
    length : float or sequence of float
        The correlation length, or one per axis.
    nu : float
        The smoothness ν > 0. One half gives `Exponential`, and infinity `SquaredExponential`.

    Examples
    --------
    The covariances of the origin with itself and with a point that is one length away:

    >>> import chaosfem as cf
    >>> covariance = cf.Matern(std=1.0, length=0.5, nu=1.5)
    >>> covariance([[0, 0]], [[0, 0], [0.3, 0.4]]).round(4)
    array([[1.    , 0.4834]])
    """

    nu: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "nu", _checked_nu(self.nu))


def _checked_std(value: Any) -> float:
    std = positive("std", value)
    if not _SMALLEST_ROOT <= std <= LARGEST_ROOT:
        raise InputError(f"std must lie between 1e-150 and 1e150 for its square to be usable, not {std}")
    return std


def _checked_length(length: Any) -> float | tuple[float, ...]:
    if not is_array(length):
        return positive("length", length)
    lengths = finite_array("length", length)
    if lengths.ndim != 1 or lengths.size == 0:
        raise InputError(f"length must be a number or one per axis, not of shape {lengths.shape}")
    return tuple(positive("length", entry) for entry in length)


def _checked_nu(value: Any) -> float:
    if is_number(value) and value == math.inf:
        return math.inf
    nu = positive("nu", value)
    if nu < _SMALLEST_NU:
        raise InputError(f"nu must be at least {_SMALLEST_NU}, not {nu}")
    return nu


def is_built_in(covariance: object) -> TypeGuard[Stationary]:
    """Whether `correlation_of` describes the covariance. It does not for a subclass that computes its own values."""
    return isinstance(covariance, Stationary) and type(covariance).__call__ is Stationary.__call__


def axis_lengths(covariance: Stationary, dim: int) -> Floats:
    """The correlation length along each of `dim` axes, of shape (dim,)."""
    length = covariance.length
    if isinstance(length, tuple) and len(length) != dim:
        raise InputError(
            f"length must be a number or one per axis, but {covariance!r} has {len(length)} "
            f"and the points have {dim} coordinates"
        )
    return np.full(dim, length)


class Mixture(NamedTuple):
    """A correlation written as Σ_j weights_j Π_a profile(lag_a / widths_j), so that each term separates by axis."""

    weights: Floats
    widths: Floats


class SeparableCorrelation:
    """exp(-d) with d = Σ_a lag_a, which is a single product. The methods are those of `MaternCorrelation`."""

    def at(self, distance: Floats) -> Floats:
        return np.exp(-distance)

    def mixture(self, narrowest: float) -> Mixture:
        return Mixture(np.ones(1), np.ones(1))

    def profile(self, lag: Floats) -> Floats:
        return np.exp(-lag)

    def frequency_cost(self, frequency: Floats) -> Floats:
        return np.log1p(frequency**2)


@dataclass(frozen=True)
class MaternCorrelation:
    """2^(1-ν) z^ν K_ν(z) / Γ(ν), with z² = 2ν r² and r² = Σ_a lag_a²."""

    nu: float

    def at(self, squared_distance: Floats) -> Floats:
        nu = self.nu
        if nu > _LARGEST_BESSEL_ORDER:
            squared_distance = np.minimum(squared_distance, LARGEST_ROOT**2)
            terms = zip(*self.mixture(narrowest=0.0), strict=True)
            total = sum(weight * np.exp(squared_distance * (-0.5 / width**2)) for weight, width in terms)
            # The weights sum to 1 only to rounding.
            return np.where(squared_distance == 0, 1.0, np.minimum(total, 1.0))
        z = np.minimum(math.sqrt(2 * nu) * np.sqrt(squared_distance), _LARGEST_BESSEL_ARGUMENT)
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

    def mixture(self, narrowest: float) -> Mixture:
        """The correlation as a sum of Gaussians, without those whose width is below `narrowest`.

        It is the mean of exp(-r² / 2S) over a gamma distributed S with mean 1 and shape ν. The density of t = log S
        is proportional to exp(-ν (e^t - 1 - t)), for which the trapezoidal rule converges geometrically.
        """
        nu = self.nu
        if nu > _GAUSSIAN_NU:
            return Mixture(np.ones(1), np.ones(1))

        # The step follows the density's width 1 / √ν, and is bounded for a small ν.
        step = 0.5 / math.sqrt(nu + 5)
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
        """The one-dimensional factor of the mixture's terms."""
        return _gaussian(lag * lag)

    def frequency_cost(self, frequency: Floats) -> Floats:
        """One axis's share in the cost of a wave. The higher the summed cost, the lower the spectral density."""
        return frequency**2


Correlation: TypeAlias = SeparableCorrelation | MaternCorrelation


def correlation_of(covariance: Stationary) -> Correlation:
    """The correlation that `covariance` scales by its variance and its lengths."""
    if isinstance(covariance, SeparableExponential):
        return SeparableCorrelation()
    if isinstance(covariance, Exponential):
        return MaternCorrelation(nu=0.5)
    if isinstance(covariance, SquaredExponential):
        return MaternCorrelation(nu=math.inf)
    assert isinstance(covariance, Matern)
    return MaternCorrelation(covariance.nu)


def fast_covariances(covariance: Stationary, first: Floats, second: Floats) -> Floats:
    """As calling the covariance, but without its checks, and accurate to rounding only relative to the variance."""
    values = _fastest_form(correlation_of(covariance))(_distances(covariance, first, second))
    values *= covariance.std**2
    return values


def _distances(covariance: Stationary, first: Floats, second: Floats) -> Floats:
    """The correlation's argument for each pair of points: the sum of the lags, or of their squares."""
    from scipy.spatial.distance import cdist

    # As weights, the lengths apply after the subtraction, which keeps the digits of points far from the origin.
    weights = 1 / np.clip(axis_lengths(covariance, first.shape[1]), _SMALLEST_ROOT, LARGEST_ROOT)
    if isinstance(covariance, SeparableExponential):
        return np.asarray(cdist(first, second, "cityblock", w=weights), np.float64)
    return np.asarray(cdist(first, second, "sqeuclidean", w=weights**2), np.float64)


def _gaussian(squared_distance: Floats) -> Floats:
    return np.exp(np.maximum(-0.5 * squared_distance, _LOWEST_EXPONENT))


def _fastest_form(correlation: Correlation) -> Callable[[Floats], Floats]:
    if isinstance(correlation, SeparableCorrelation) or correlation.nu in (0.5, 1.5, 2.5):
        return correlation.at
    return _gaussian if math.isinf(correlation.nu) else _tabulated(correlation)


@lru_cache(maxsize=8)
def _tabulated(correlation: MaternCorrelation) -> Callable[[Floats], Floats]:
    """A cubic spline in log r², in which even a rough correlation is smooth.

    A kriged mean needs the correlation between every quadrature point and every measurement, and the Bessel function
    takes twenty times as long as this.
    """
    from scipy.interpolate import CubicSpline

    # A correlation with ν ≥ 1 has vanished at r² = 1000. A rougher one reaches 1 / ν times as far.
    end = math.log(1000 / min(correlation.nu, 1.0))
    knots = np.arange(math.ceil((end - _TABLE_START) / _TABLE_STEP) + 1.0)
    at_knots = correlation.at(np.exp(_TABLE_START + _TABLE_STEP * knots))
    cubic, quadratic, linear, constant = np.ascontiguousarray(CubicSpline(knots, at_knots).c)
    constant[0] = 1.0

    def at(squared_distances: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            places = (np.log(squared_distances) - _TABLE_START) * (1 / _TABLE_STEP)
        np.clip(places, 0, len(constant) - 1, out=places)
        # The knots are evenly spaced, so the interval needs none of SciPy's search.
        intervals = places.astype(np.intp)
        places -= intervals
        values: Floats = cubic.take(intervals)
        for coefficients in (quadratic, linear, constant):
            values *= places
            values += coefficients.take(intervals)
        return values

    return at
