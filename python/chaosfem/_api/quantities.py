"""The public quantities of interest."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .._base.checks import finite_array, instance
from .._base.errors import InputError, InputTypeError
from .._results import quantities as inner
from .._terms.domains import Cells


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
        point = finite_array("x", self.x)
        if point.shape not in ((2,), (3,)):
            raise InputError(f"x must be one point of 2 or 3 coordinates, not shape {point.shape}")
        object.__setattr__(self, "x", tuple(point.tolist()))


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
        if self.region is not None:
            instance("region", self.region, str)
        if self.boundary is not None:
            instance("boundary", self.boundary, str)
        if self.region is not None and self.boundary is not None:
            raise InputError("an Average is over a region or over a boundary, not both")

    def __repr__(self) -> str:
        return f"Average(region={self.region!r})" if self.boundary is None else f"Average(boundary={self.boundary!r})"


@dataclass(frozen=True)
class Flux:
    """What flows out through a boundary, for `Solution.quantity` or as the goal of `adapt`.

    It is the integral of -T du/dn, with n the outward normal.

    Parameters
    ----------
    boundary : str
        The name of the boundary.

    Examples
    --------
    >>> import chaosfem as cf
    >>> conductivity = cf.AffineField(0, [1], cf.Uniform(1, 3))
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), conductivity, dirichlet={"left": 1, "right": 0})
    >>> cf.solve(problem, [(0,), (1,)]).quantity(cf.Flux("right"))
    <Expansion of Flux(boundary='right'): mean 2, std 0.5774>
    """

    boundary: str

    def __post_init__(self) -> None:
        instance("boundary", self.boundary, str)


@dataclass(frozen=True)
class Leakage:
    """What leaks out, for `Solution.quantity` or as the goal of `adapt`. It is the integral of c (u - ambient).

    Parameters
    ----------
    region : str, optional
        The name of the region to integrate over. By default it is the whole domain.

    Examples
    --------
    All that falls on a closed aquifer leaks out:

    >>> import chaosfem as cf
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, source=3, dirichlet=None, leakage=(0.1, 12))
    >>> print(f"{cf.solve(problem).quantity(cf.Leakage()).mean():.4f}")
    3.0000
    """

    region: str | None = None

    def __post_init__(self) -> None:
        if self.region is not None:
            instance("region", self.region, str)


Quantity: TypeAlias = PointValue | Average | Flux | Leakage


def checked_quantity(name: str, quantity: object) -> inner.Quantity:
    if isinstance(quantity, PointValue):
        return inner.PointValue(np.array(quantity.x))
    if isinstance(quantity, Average):
        return inner.Average(quantity.region) if quantity.boundary is None else inner.BoundaryAverage(quantity.boundary)
    if isinstance(quantity, Flux):
        return inner.Outflow(quantity.boundary)
    if isinstance(quantity, Leakage):
        return inner.Outflow(Cells(() if quantity.region is None else (quantity.region,)))
    raise InputTypeError(f"{name} must be a PointValue, an Average or a Flux, or a Leakage, not {quantity!r}")


def listed_quantities(name: str, given: object) -> list[object]:
    """From one quantity, or from several."""
    if isinstance(given, Quantity):
        return [given]
    if not isinstance(given, list | tuple):
        raise InputTypeError(
            f"{name} must be a PointValue, an Average, a Flux, a Leakage or a list of them, not {given!r}"
        )
    return list(given)


def checked_quantities(name: str, given: object) -> list[inner.Quantity]:
    return [checked_quantity(f"each of {name}", quantity) for quantity in listed_quantities(name, given)]
