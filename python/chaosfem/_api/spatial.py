"""Spatial functions as users give them: numbers, functions of x, values on a mesh, and dicts of these by region."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite, finite_array, frozen, instance, is_array, is_number
from .._base.errors import InputError, InputTypeError
from .._base.types import Floats
from .._chaos.laws.lookup import is_distribution
from .._fields.composite import Timed
from .._fields.kl.covariance import is_built_in
from .._mesh import functions as inner
from .expansion import Expansion
from .facade import facade, unwrap, wrap
from .mesh import Mesh


@facade
class MeshData:
    """Values on a mesh. They scale and add, with numbers, with each other and with other spatial functions.

    Data of one kind on one mesh gives that kind again, except that a product of two `NodeData` is not linear.
    """

    __array_ufunc__ = None
    _inner: inner.MeshFunction

    def __add__(self, other: Any) -> Any:
        return self._with(other, lambda function: inner.combination("a sum", [(1.0, self._inner), (1.0, function)]))

    def __sub__(self, other: Any) -> Any:
        return self._with(other, lambda function: inner.combination("a sum", [(1.0, self._inner), (-1.0, function)]))

    def __mul__(self, other: Any) -> Any:
        return self._with(other, lambda function: inner.product("a product", function, self._inner))

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __neg__(self) -> Any:
        return self * -1

    def __truediv__(self, divisor: float) -> Any:
        if finite("the divisor", divisor) == 0:
            raise InputError("data cannot be divided by zero")
        return self * (1 / divisor)

    def _with(self, other: Any, combine: Callable[[inner.SpatialFunction], inner.SpatialFunction]) -> Any:
        if getattr(other, "__array_ufunc__", True) is None and not isinstance(other, MeshData):
            # Fields and coefficients combine with spatial functions by their own operators.
            return NotImplemented
        function = inner.simplified(combine(spatial_function("the other operand", other)))
        return public_function(function) if isinstance(function, inner.MeshData) else wrap(MeshData, function)

    def __repr__(self) -> str:
        return repr(self._inner)


@facade
class CellData(MeshData):
    """A function that is constant on each cell. It holds on any mesh of the same domain, and it scales and adds.

    Parameters
    ----------
    mesh : Mesh
        The mesh that the values belong to.
    values : array
        One for each of `mesh.cells`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> cf.CellData(cf.Mesh.rectangle(cells=2), [1, 1, 10, 100])
    <CellData: 4 values from 1 to 100>
    """

    _inner: inner.CellData

    def __init__(self, mesh: Mesh, values: ArrayLike) -> None:
        count = len(instance("mesh", mesh, Mesh).cells)
        self._inner = inner.CellData(unwrap(mesh), _checked_values("CellData", values, count, "cells"))

    @property
    def mesh(self) -> Mesh:
        """The mesh that the values belong to."""
        return wrap(Mesh, self._inner.mesh)

    @property
    def values(self) -> NDArray[np.float64]:
        """One for each cell."""
        return frozen(self._inner.values)

    def __repr__(self) -> str:
        return _describe("CellData", self.values)


@facade
class NodeData(MeshData):
    """A function that interpolates values at points. It holds on any mesh of the same domain, and it scales and adds.

    Parameters
    ----------
    mesh : Mesh
        The mesh that the values belong to.
    values : array
        One for each of `mesh.points`.
    """

    _inner: inner.NodeData

    def __init__(self, mesh: Mesh, values: ArrayLike) -> None:
        count = len(instance("mesh", mesh, Mesh).points)
        self._inner = inner.NodeData(unwrap(mesh), _checked_values("NodeData", values, count, "points"))

    @property
    def mesh(self) -> Mesh:
        """The mesh that the values belong to."""
        return wrap(Mesh, self._inner.mesh)

    @property
    def values(self) -> NDArray[np.float64]:
        """One for each point."""
        return frozen(self._inner.values)

    def __repr__(self) -> str:
        return _describe("NodeData", self.values)


SpatialFunction: TypeAlias = (
    "float | Callable[[NDArray[np.float64]], ArrayLike] | MeshData | Mapping[str, SpatialFunction]"
)


def is_series(value: object) -> bool:
    """A Series takes over any operation with a field or a coefficient."""
    return isinstance(getattr(value, "_inner", None), Timed)


def spatial_function(name: str, function: Any) -> inner.SpatialFunction:
    """Check what can be checked without a mesh, and copy what the user could change later."""
    if is_number(function):
        return finite(name, function)
    if isinstance(function, MeshData):
        return unwrap(function)
    if isinstance(function, Mapping):
        return {region: spatial_function(f"{name}[{region!r}]", part) for region, part in function.items()}
    if isinstance(function, Expansion):
        raise InputTypeError(
            f"{name} cannot be a result ({type(function).__name__}), which is a function of the parameters and not "
            "of x. To use the mean of a Solution u, give lambda x: u.at(x.T).mean(), or of one value e, give e.mean()"
        )
    if is_series(function):
        raise InputTypeError(
            f"{name} cannot be a Series. Only sources, rates, boundary values and ambient values change in time"
        )
    if is_built_in(function):
        raise InputTypeError(f"{name} cannot be a covariance: make a field of it with karhunen_loeve(mesh, covariance)")
    if isinstance(function, inner.MeshFunction) or (callable(function) and not is_distribution(function)):
        return function  # type: ignore[no-any-return]
    hint = ""
    if is_array(function):
        hint = "; wrap an array in CellData or NodeData, and give a tensor as Anisotropic"
    raise InputTypeError(
        f"{name} must be a number, a function of x, CellData, NodeData or a dict of these by region, "
        f"not {type(function).__name__}{hint}"
    )


def public_function(function: inner.SpatialFunction) -> SpatialFunction:
    """The inverse of `spatial_function`."""
    if isinstance(function, inner.CellData):
        return wrap(CellData, function)
    if isinstance(function, inner.NodeData):
        return wrap(NodeData, function)
    if isinstance(function, Mapping):
        return {region: public_function(part) for region, part in function.items()}
    return function  # type: ignore[return-value]


def _checked_values(kind: str, values: ArrayLike, count: int, holders: str) -> Floats:
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"values are masked at position {np.argwhere(values.mask)[0].tolist()}: fill them first")
    array = finite_array("values", values)
    if array.shape != (count,):
        raise InputError(f"{kind} needs one value for each of the {count} {holders}, not values of shape {array.shape}")
    return array


def _describe(kind: str, values: Floats) -> str:
    return f"<{kind}: {len(values)} values from {values.min():.4g} to {values.max():.4g}>"
