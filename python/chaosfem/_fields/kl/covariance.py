"""The built-in stationary covariances, as users see them. Their formulas are in `correlation`."""

import math
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import finite_array, is_array, is_number, positive
from ..._base.errors import InputError
from ..._base.memory import require_memory
from ..._base.types import Floats
from .correlation import Correlation, MaternCorrelation, SeparableCorrelation

# Between these the variance std² neither underflows nor overflows.
_SMALLEST_STD = 1e-150
_LARGEST_STD = 1e150
# The Matérn mixture divides by ν, and this bound keeps the quotients far from overflow.
_SMALLEST_NU = 1e-100
# Every correlation is zero this many lengths away, and the square of the lag is still finite.
_LARGEST_LAG = 1e150
# A covariance matrix is computed with about four arrays of its size, of 8 bytes per entry.
_BYTES_PER_ENTRY = 32


@dataclass(frozen=True)
class Stationary:
    """The base of the built-in covariances: std² times a correlation of the lags |x_a - y_a| / length_a."""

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
        require_memory(_BYTES_PER_ENTRY * len(x) * len(y), f"a covariance matrix of {len(x)} by {len(y)} points")

        correlation = correlation_of(self)
        total = np.zeros((len(x), len(y)))
        for axis, length in enumerate(axis_lengths(self, x.shape[1])):
            # Subtracting before scaling keeps the digits of points far from the origin.
            with np.errstate(over="ignore"):
                lag = np.abs(x[:, axis, None] - y[:, axis]) / length
            np.minimum(lag, _LARGEST_LAG, out=lag)
            total += correlation.axis_term(lag)
        return self.std**2 * correlation.from_total(total)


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


def axis_lengths(covariance: Stationary, dim: int) -> Floats:
    """The correlation length along each of `dim` axes, of shape (dim,)."""
    length = covariance.length
    if isinstance(length, tuple) and len(length) != dim:
        raise InputError(
            f"length must be a number or one per axis, but {covariance!r} has {len(length)} "
            f"and the points have {dim} coordinates"
        )
    return np.full(dim, length)


def is_built_in(covariance: object) -> TypeGuard[Stationary]:
    """Whether `correlation_of` describes the covariance. It does not for a subclass that computes its own values."""
    return isinstance(covariance, Stationary) and type(covariance).__call__ is Stationary.__call__


def _checked_std(value: Any) -> float:
    std = positive("std", value)
    if not _SMALLEST_STD <= std <= _LARGEST_STD:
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
