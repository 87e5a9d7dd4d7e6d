"""The public quantities of interest."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._base.checks import finite_array, instance
from .._base.errors import InputError, InputTypeError
from .._results import quantities as inner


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
    """

    region: str | None = None

    def __post_init__(self) -> None:
        if self.region is not None:
            instance("region", self.region, str)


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


Quantity: TypeAlias = PointValue | Average | Flux


def checked_quantity(name: str, quantity: object) -> inner.Quantity:
    if isinstance(quantity, PointValue):
        return inner.PointValue(np.array(quantity.x))
    if isinstance(quantity, Average):
        return inner.Average(quantity.region)
    if isinstance(quantity, Flux):
        return inner.Flux(quantity.boundary)
    raise InputTypeError(f"{name} must be a PointValue, an Average or a Flux, not {quantity!r}")


def listed_quantities(name: str, given: object) -> list[object]:
    """From one quantity, or from several."""
    if isinstance(given, Quantity):
        return [given]
    if not isinstance(given, list | tuple):
        raise InputTypeError(f"{name} must be a PointValue, an Average, a Flux or a list of them, not {given!r}")
    return list(given)


def checked_quantities(name: str, given: object) -> list[inner.Quantity]:
    return [checked_quantity(f"each of {name}", quantity) for quantity in listed_quantities(name, given)]
