"""The public coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite, finite_array, fraction, instance, is_array, positive
from .._base.errors import InputError, InputTypeError
from .._chaos.laws.distributions import Normal, Uniform
from .._fields import coefficient as inner
from .._fields import parametric
from .._fields.affine import Field, Group
from .._fields.composite import Composite
from .._fields.derived import RTOL, Derived
from .._fields.field_coefficients import Affine, Exp, Square
from .._fields.modes import ConstantModes
from .._fields.parameters import Parameters
from .._mesh.directions import Axes
from .facade import facade, unwrap, wrap
from .fields import AffineField, as_field, deterministic_factor
from .spatial import SpatialFunction, is_series, spatial_function

_LARGEST_SKEW = 1e-6
"""Axes that were typed with seven digits pass, and are then made exactly orthonormal."""


@facade
class Coefficient:
    """A coefficient T(x, y) that is no affine field. It scales by numbers and by spatial functions."""

    __array_ufunc__ = None

    def __init__(self, coefficient: inner.Coefficient | Composite) -> None:
        self._inner = coefficient

    def __mul__(self, factor: SpatialFunction) -> Coefficient:
        if is_series(factor):
            return NotImplemented
        return Coefficient(as_composite("a coefficient", self).times(deterministic_factor("a coefficient", factor)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Coefficient:
        if finite("a coefficient's divisor", divisor) == 0:
            raise InputError("a coefficient cannot be divided by zero")
        return self * (1 / divisor)

    def __neg__(self) -> Coefficient:
        return self * -1

    def __add__(self, other: object) -> Any:
        if is_series(other):
            return NotImplemented
        raise InputTypeError(
            "a coefficient takes no sums: give one for each region in a dict, change its field, "
            "or write derived(np.add, a, b)"
        )

    __radd__ = __sub__ = __rsub__ = __add__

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


def exp(field: Any) -> Any:
    """The coefficient exp(field). It is lognormal if the parameters are normal.

    Parameters
    ----------
    field : AffineField, spatial function or derived input
        The natural logarithm of the coefficient.

    Examples
    --------
    >>> import chaosfem as cf
    >>> cf.exp(cf.AffineField(0, [0.5], cf.Normal()))
    exp(<AffineField with mean 0 and 1 parameters of Normal(mean=0.0, std=1.0)>)
    """
    return _of_derived(np.exp, field) or FieldCoefficient(Exp, field)


def square(field: Any) -> Any:
    """The coefficient field².

    Parameters
    ----------
    field : AffineField, spatial function or derived input
        It should stay away from zero.
    """
    return _of_derived(np.square, field) or FieldCoefficient(Square, field)


def _of_derived(function: np.ufunc, value: Any) -> Coefficient | None:
    """The function of a value that has derived inputs in it. None for any other."""
    parts = _derived_in(value)
    return derived(function, value, rtol=min(part.rtol for part in parts)) if parts else None


def _derived_in(value: Any) -> list[Derived]:
    if isinstance(value, Mapping):
        return [part for each in value.values() for part in _derived_in(each)]
    return as_composite("field", value).derived if isinstance(value, Coefficient) else []


def derived(
    function: Callable[..., ArrayLike], *inputs: Any, name: str | None = None, rtol: float = RTOL
) -> Coefficient:
    """A new input, from the values of others at each point. It has their randomness, and none of its own.

    It stands wherever a coefficient may, and with any sign as a source, a boundary value or a rate. `sample` takes
    any function. `solve` and `adapt` expand it in the chaos, so they need one that is smooth.

    Parameters
    ----------
    function : callable
        It gets a flat array for each input, all of one length, and returns one more. It must work entry by entry.
    inputs
        Numbers, spatial functions, distributions, fields, scalar coefficients, or dicts of these by region.
    name : str, optional
        What messages call it.
    rtol : float
        The relative error of its chaos expansion, as for `Parametric`.

    Examples
    --------
    The conductance of a layer, from its conductivity and its thickness:

    >>> import chaosfem as cf
    >>> cf.derived(lambda k, t: k / t, cf.lognormal(10, 5), cf.Uniform(1, 2), name="conductance")
    <derived input 'conductance' of 2 parameters>
    """
    if not callable(function) or isinstance(function, type):
        raise InputTypeError(f"function must be a function of the inputs, not {type(function).__name__}")
    if not inputs:
        raise InputError("derived needs at least one input after the function")
    if name is not None and not instance("name", name, str).strip():
        raise InputError("name must not be empty")
    label = f"derived input {name or getattr(function, '__name__', type(function).__name__)!r}"
    given = {f"inputs[{number}] of the {label}": value for number, value in enumerate(inputs)}
    composites = {own: as_composite(own, value) for own, value in given.items()}
    values = [composite.values(own) for own, composite in composites.items()]
    made = Derived(function, values, f"the {label}", fraction("rtol", rtol))
    return Coefficient(Composite.of(made, tuple(composites.values())))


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


class Anisotropic(Coefficient):
    """A coefficient with its own value along each of two or three perpendicular axes.

    Values that share their random factor, as `cf.exp(field)` and `0.1 * cf.exp(field)` do, cost no more than one.

    Parameters
    ----------
    k1, k2, k3 : coefficient
        The principal values, each any scalar coefficient. Give two in 2D, and three in 3D.
    axes : spatial function or matrix, optional
        In 2D, the angle from the x axis to the first one, anticlockwise and in radians. Or a matrix with the axes as
        its orthonormal columns. By default they are those of the coordinates.

    Examples
    --------
    >>> import chaosfem as cf
    >>> k = cf.lognormal(10, 5)
    >>> cf.Anisotropic(k, k, 0.1 * k)
    <anisotropic coefficient of 1 parameters>
    """

    def __init__(self, k1: Any, k2: Any, k3: Any = None, *, axes: Any = None) -> None:
        given = [k1, k2] if k3 is None else [k1, k2, k3]
        values = [as_composite(f"k{number} of Anisotropic", value) for number, value in enumerate(given, start=1)]
        if any(value.depends_on_u for value in values):
            raise InputTypeError("Anisotropic goes inside Nonlinear or Unconfined, as their k, and not around them")
        if any(value.dims for value in values):
            raise InputTypeError("the principal values of Anisotropic must be scalar, not Anisotropic themselves")
        super().__init__(Composite.by_axis(values, None if axes is None else _checked_axes(axes, len(values))))


def _checked_axes(axes: Any, dim: int) -> Axes:
    if not is_array(axes):
        if dim == 3:
            raise InputTypeError("in 3D, axes must be a matrix of shape (3, 3) with the axes as its columns")
        return Axes(angle=spatial_function("axes", axes))
    matrix = finite_array("axes", axes)
    if matrix.shape != (dim, dim):
        raise InputError(f"axes must have shape ({dim}, {dim}) for {dim} principal values, not {matrix.shape}")
    defect = np.abs(matrix.T @ matrix - np.eye(dim)).max()
    if defect > _LARGEST_SKEW:
        raise InputError(f"the columns of axes must be orthonormal, but their products are off by {defect:.2g}")
    left, _, right = np.linalg.svd(matrix)
    return Axes(matrix=left @ right)


def as_composite(name: str, value: Any) -> Composite:
    """From anything that may stand for a coefficient, a source or a boundary value."""
    if isinstance(value, Coefficient):
        held = unwrap(value)
        return held if isinstance(held, Composite) else Composite.of(held)
    if isinstance(value, Mapping):
        return Composite.by_region(
            {region: as_composite(f"{name}[{region!r}]", part) for region, part in value.items()}
        )
    return Composite.of(Affine(as_field(name, value)))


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
    return _from_logarithm(Normal(centre, spread), name)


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
    return _from_logarithm(Uniform(math.log(limits.low), math.log(limits.high)), name)


def _from_logarithm(distribution: Normal | Uniform, name: str | None) -> FieldCoefficient:
    group = Group(Parameters.of(distribution, 1, name, is_logarithm=True), ConstantModes(1, 1.0), np.ones(1))
    return FieldCoefficient(Exp, wrap(AffineField, Field(0.0, [group])))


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
