"""The public quantities of interest."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .._base.checks import finite_array, instance
from .._base.errors import InputError, InputTypeError
from .._base.types import Floats
from .._results import quantities as inner
from .._terms.domains import Boundary, Cells, Seepage, Store


@dataclass(frozen=True)
class PointValue:
    """The solution's value at a point, for `Solution.quantity` or as the goal of `adapt`.

    Parameters
    ----------
    x : array of shape (dim,)
        The point.
    """

    x: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", _checked_point(self.x))


@dataclass(frozen=True)
class Average:
    """The solution's average, for `Solution.quantity` or as the goal of `adapt`.

    Parameters
    ----------
    region : str, optional
        The name of the region to average over. By default it is the whole domain.
    boundary : str, optional
        The name of a boundary to average over instead.
    """

    region: str | None = None
    boundary: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_place("an Average", self.region, self.boundary)

    def __repr__(self) -> str:
        return _placed(self)


@dataclass(frozen=True)
class Flux:
    """What flows out through a boundary, for `Solution.quantity` or as the goal of `adapt`.

    It is the integral of -T du/dn, with n the outward normal.

    Parameters
    ----------
    boundary : str, or a pair of str
        The name of the boundary. The names of two regions give the flow from the first into the second.
    direction : array of shape (dim,), optional
        For a section inside the domain, a vector towards the side that the flow counts positive to.

    Examples
    --------
    >>> import chaosfem as cf
    >>> conductivity = cf.AffineField(0, [1], cf.Uniform(1, 3))
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), conductivity, dirichlet={"left": 1, "right": 0})
    >>> cf.solve(problem, [(0,), (1,)]).quantity(cf.Flux("right"))
    <Expansion of Flux(boundary='right'): mean 2, std 0.5774>
    """

    boundary: str | tuple[str, str]
    direction: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.boundary, tuple | list):
            object.__setattr__(self, "boundary", _checked_regions(self.boundary))
            if self.direction is not None:
                raise InputError("a Flux between regions takes no direction: it is from the first into the second")
        else:
            instance("boundary", self.boundary, str)
        if isinstance(self.direction, str):
            raise InputTypeError(
                f"direction must be a vector. Give two regions as one pair: Flux({(self.boundary, self.direction)!r})"
            )
        if self.direction is not None:
            object.__setattr__(self, "direction", _checked_direction(self.direction))

    def __repr__(self) -> str:
        return f"Flux(boundary={self.boundary!r}{'' if self.direction is None else f', direction={self.direction}'})"


@dataclass(frozen=True)
class Leakage:
    """What leaks out, for `Solution.quantity` or as the goal of `adapt`. It is the integral of c (u - ambient).

    Parameters
    ----------
    region : str, optional
        The name of the region to integrate over. By default it is the whole domain.
    boundary : str, optional
        The name of a boundary instead. Unlike its `Flux`, that has its Robin conditions alone, and no Neumann values.

    Examples
    --------
    All that falls on a closed aquifer leaks out:

    >>> import chaosfem as cf
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, source=3, dirichlet=None, leakage=(0.1, 12))
    >>> print(f"{cf.solve(problem).quantity(cf.Leakage()).mean():.4f}")
    3.0000
    """

    region: str | None = None
    boundary: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_place("a Leakage", self.region, self.boundary)

    def __repr__(self) -> str:
        return _placed(self)


@dataclass(frozen=True)
class Storage:
    """The rate at which water or heat is stored, for a result with `times`. It is the integral of S du/dt.

    With all `Flux` and `Leakage`, it adds up to the sources and the wells.

    Parameters
    ----------
    region : str, optional
        The name of the region to integrate over. By default it is the whole domain.

    Examples
    --------
    All that falls on a closed basin is stored:

    >>> import chaosfem as cf
    >>> basin = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, source=3, dirichlet=None, storage=0.2, initial=0)
    >>> cf.solve(basin, times=[1, 2]).quantity(cf.Storage()).mean().round(6)
    array([3., 3.])
    """

    region: str | None = None

    def __post_init__(self) -> None:
        if self.region is not None:
            instance("region", self.region, str)


@dataclass(frozen=True)
class Gradient:
    """The slope of the solution at a point. Where cells meet there, it is the average of their slopes.

    It converges one order more slowly than a value does, so it gains much from `order=2`.

    Parameters
    ----------
    x : array of shape (dim,)
        The point.
    direction : array of shape (dim,)
        Along which the slope is taken. Its length does not matter.

    Examples
    --------
    >>> import chaosfem as cf
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, dirichlet={"left": cf.Normal(3, 0.5), "right": 0})
    >>> cf.solve(problem, [(0,), (1,)]).quantity(cf.Gradient((0.3, 0.4), (-1, 0))).mean().round(6).item()
    3.0
    """

    x: Any
    direction: Any

    def __post_init__(self) -> None:
        point = _checked_point(self.x)
        direction = finite_array("direction", self.direction)
        if direction.shape != (len(point),) or not direction.any():
            raise InputError(f"direction must have {len(point)} coordinates, not all zero, but is {direction.tolist()}")
        object.__setattr__(self, "x", point)
        object.__setattr__(self, "direction", tuple(direction.tolist()))


@dataclass(frozen=True, repr=False)
class Maximum:
    """The greatest value of the solution at the nodes, wherever it lies in each draw.

    Of a `Solution` it gives `Samples` too, which are drawn from the expansion.

    Parameters
    ----------
    region : str, optional
        The name of the region to search. By default it is the whole domain.
    boundary : str, optional
        The name of a boundary to search instead.

    Examples
    --------
    Either side may be the higher one, so the maximum exceeds the mean of both:

    >>> import chaosfem as cf
    >>> sides = {"left": cf.Uniform(0, 1), "right": cf.Uniform(0, 1)}
    >>> u = cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, dirichlet=sides), cf.IndexSet.total_degree(2, 1))
    >>> print(f"{u.mean().max():.3f} {u.quantity(cf.Maximum()).mean():.3f}")
    0.500 0.667
    """

    region: str | None = None
    boundary: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_place("a Maximum", self.region, self.boundary)

    def __repr__(self) -> str:
        return _placed(self)


@dataclass(frozen=True, repr=False)
class Minimum:
    """The least value of the solution at the nodes, as `Maximum` is the greatest.

    Parameters
    ----------
    region : str, optional
        The name of the region to search. By default it is the whole domain.
    boundary : str, optional
        The name of a boundary to search instead.

    Examples
    --------
    >>> import chaosfem as cf
    >>> cf.Minimum(boundary="top")
    Minimum(boundary='top')
    """

    region: str | None = None
    boundary: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_place("a Minimum", self.region, self.boundary)

    def __repr__(self) -> str:
        return _placed(self)


Quantity: TypeAlias = PointValue | Average | Flux | Leakage | Storage | Gradient | Maximum | Minimum
_KINDS = "a PointValue, an Average, a Flux, a Leakage, a Storage, a Gradient, a Maximum"


def _checked_point(x: object) -> tuple[float, ...]:
    point = finite_array("x", x)
    if point.shape not in ((2,), (3,)):
        raise InputError(f"x must be one point of 2 or 3 coordinates, not shape {point.shape}")
    # This turns -0 into 0, so that equal points have one name.
    return tuple((point + 0).tolist())


def _check_place(what: str, region: object, boundary: object) -> None:
    if region is not None:
        instance("region", region, str)
    if boundary is not None:
        instance("boundary", boundary, str)
    if region is not None and boundary is not None:
        raise InputError(f"{what} is over a region or over a boundary, not both")


def _placed(quantity: Average | Leakage | Maximum | Minimum) -> str:
    place = f"region={quantity.region!r}" if quantity.boundary is None else f"boundary={quantity.boundary!r}"
    return f"{type(quantity).__name__}({place})"


def checked_quantity(name: str, quantity: object) -> inner.Quantity:
    if isinstance(quantity, PointValue):
        return inner.PointValue(np.array(quantity.x))
    if isinstance(quantity, Average):
        return inner.Average(quantity.region) if quantity.boundary is None else inner.BoundaryAverage(quantity.boundary)
    if isinstance(quantity, Flux):
        if isinstance(quantity.boundary, tuple):
            return inner.InterfaceFlow(quantity.boundary)
        if quantity.direction is not None:
            return inner.DirectedFlow(quantity.boundary, _unit(quantity.direction))
        return inner.Outflow(quantity.boundary)
    if isinstance(quantity, Leakage):
        return inner.Outflow(Cells.of(quantity.region) if quantity.boundary is None else Seepage(quantity.boundary))
    if isinstance(quantity, Storage):
        return inner.Outflow(Store(Cells.of(quantity.region)))
    if isinstance(quantity, Gradient):
        return inner.Gradient(np.array(quantity.x), _unit(quantity.direction))
    if isinstance(quantity, Maximum | Minimum):
        domain = Cells.of(quantity.region) if quantity.boundary is None else Boundary(quantity.boundary)
        return inner.Extreme(1 if isinstance(quantity, Maximum) else -1, domain)
    raise InputTypeError(f"{name} must be {_KINDS} or a Minimum, not {quantity!r}")


def _checked_regions(given: Sequence[object]) -> tuple[str, str]:
    match given:
        case (str() as first, str() as second) if first != second:
            return first, second
    raise InputError(f"a Flux is through one boundary, or between two different regions, not {given!r}")


def _checked_direction(direction: Any) -> tuple[float, ...]:
    vector = finite_array("direction", direction)
    if vector.shape not in ((2,), (3,)) or not vector.any():
        raise InputError(f"direction must be a vector of two or three numbers that is not zero, not {direction!r}")
    return tuple(vector.tolist())


def _unit(vector: tuple[float, ...]) -> Floats:
    scaled = np.array(vector) / np.abs(vector).max()
    return np.asarray(scaled / np.linalg.norm(scaled))


def listed_quantities(name: str, given: object) -> list[object]:
    """From one quantity, or from several."""
    if isinstance(given, Quantity):
        return [given]
    if not isinstance(given, list | tuple):
        raise InputTypeError(f"{name} must be {_KINDS}, a Minimum or a list of them, not {given!r}")
    return list(given)


def checked_quantities(name: str, given: object) -> list[inner.Quantity]:
    return [checked_quantity(f"each of {name}", quantity) for quantity in listed_quantities(name, given)]


def named_quantities(name: str, given: object) -> dict[str, inner.Quantity]:
    return {repr(each): checked_quantity(f"each of {name}", each) for each in listed_quantities(name, given)}
