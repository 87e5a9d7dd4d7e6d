"""The public coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite, fraction, positive
from .._base.errors import InputError, InputTypeError
from .._chaos.laws.distributions import Normal, Uniform
from .._fields import coefficient as inner
from .._fields import parametric
from .._fields.field_coefficients import Exp, Square
from .._fields.parameters import Parameters
from .facade import facade, unwrap, wrap
from .fields import AffineField, Parameter, as_field


@facade
class Coefficient:
    """A coefficient T(x, y) that is not affine in its parameters."""

    def __init__(self, coefficient: inner.Coefficient) -> None:
        self._inner = coefficient

    def __add__(self, other: object) -> NoReturn:
        raise InputTypeError(
            "a coefficient takes no arithmetic: change its field, as in exp(field + np.log(2)), or use Parametric"
        )

    __radd__ = __mul__ = __rmul__ = __truediv__ = __add__

    def __repr__(self) -> str:
        return repr(self._inner)


class FieldCoefficient(Coefficient):
    """The coefficient that `exp` or `square` returns."""

    def __init__(self, kind: type[Exp | Square], field: Any) -> None:
        self._field = wrap(AffineField, as_field("field", field))
        super().__init__(kind(unwrap(self._field)))

    @property
    def field(self) -> AffineField:
        """The field that the coefficient is a function of."""
        return self._field


def exp(field: Any) -> FieldCoefficient:
    """The coefficient exp(field). It is lognormal if the parameters are normal.

    Parameters
    ----------
    field : AffineField or spatial function
        The natural logarithm of the coefficient.

    Examples
    --------
    >>> import chaosfem as cf
    >>> cf.exp(cf.AffineField(0, [0.5], cf.Normal()))
    exp(<AffineField with mean 0 and 1 parameters of Normal(mean=0.0, std=1.0)>)
    """
    return FieldCoefficient(Exp, field)


def square(field: Any) -> FieldCoefficient:
    """The coefficient field².

    Parameters
    ----------
    field : AffineField or spatial function
        It should stay away from zero.
    """
    return FieldCoefficient(Square, field)


class Parametric(Coefficient):
    """Any positive coefficient, given as a function of the position and the parameters.

    Parameters
    ----------
    function : callable
        `function(x, y)` gets x with shape (dim, n) and y with shape (parameters,), and returns n values.
    distributions : sequence of distributions
        One for each parameter.
    rtol : float
        The relative error, in L²(y) at each point, to which the function is expanded in the chaos. What is
        reached is reported as `Estimate.projection` and counted in the estimate. A miss gives a warning.
    name : str, optional
        What results call the parameters.

    Examples
    --------
    >>> import chaosfem as cf
    >>> def conductivity(x, y):
    ...     return 1 / (2 + y[0] * x[0])
    >>> cf.Parametric(conductivity, [cf.Uniform()])
    <Parametric coefficient conductivity of 1 parameters>
    """

    def __init__(
        self,
        function: Callable[[NDArray[np.float64], NDArray[np.float64]], ArrayLike],
        distributions: Sequence[Any],
        *,
        rtol: float = 1e-6,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise InputTypeError(f"function must be callable as function(x, y), not {type(function).__name__}")
        each = list(distributions) if isinstance(distributions, list | tuple | np.ndarray) else [distributions]
        parameters = Parameters.of(each, len(each), name)
        super().__init__(parametric.Parametric(function, parameters, fraction("rtol", rtol)))


def lognormal(mean: float, std: float, *, name: str | None = None) -> FieldCoefficient:
    """A lognormal number: exp(y), with one normal parameter y.

    Parameters
    ----------
    mean, std : float
        Of the number itself, not of its logarithm.
    name : str, optional
        What results call the parameter.

    Examples
    --------
    >>> import chaosfem as cf
    >>> cf.lognormal(10, 5).field.distributions[0].std
    0.47238072707743883
    """
    centre, spread = lognormal_parameters(mean, positive("std", std))
    return exp(Parameter(Normal(centre, spread), name=name))


def loguniform(low: float, high: float, *, name: str | None = None) -> FieldCoefficient:
    """A log-uniform number: exp(y), with one uniform parameter y.

    Parameters
    ----------
    low, high : float
        The limits of the number itself, not of its logarithm.
    name : str, optional
        What results call the parameter.
    """
    limits = Uniform(positive("low", low), positive("high", high))
    return exp(Parameter(Uniform(math.log(limits.low), math.log(limits.high)), name=name))


def lognormal_parameters(mean: float, std: float) -> tuple[float, float]:
    """The mean and the standard deviation of log T, for a lognormal T.

    Parameters
    ----------
    mean, std : float
        The mean and the standard deviation of T itself.

    Examples
    --------
    >>> import chaosfem as cf
    >>> [round(value, 4) for value in cf.lognormal_parameters(10, 5)]
    [2.191, 0.4724]
    """
    mean = positive("mean", mean)
    std = finite("std", std)
    if std < 0:
        raise InputError(f"std must not be negative, but is {std}")
    spread = std / mean
    variance = math.log1p(finite("(std / mean)²", spread * spread))
    return math.log(mean) - variance / 2, math.sqrt(variance)
