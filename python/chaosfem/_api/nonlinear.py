"""The public terms that depend on u."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import is_number
from .._base.errors import InputError, InputTypeError
from .._fields.composite import Aquifer, Composite
from .coefficients import Coefficient, as_composite


class Nonlinear(Coefficient):
    """The coefficient k times `factor(u)`, such as a conductivity that depends on the temperature.

    Parameters
    ----------
    k
        Any coefficient, random or `Anisotropic` too.
    factor : function
        It gets an array of values of u, and returns a positive number for each.

    Examples
    --------
    >>> import chaosfem as cf
    >>> k = cf.Nonlinear(2, lambda u: 1 + u)
    >>> u = cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=4), k, dirichlet={"left": 1, "right": 0}))
    >>> print(f"{u.quantity(cf.Flux('right')).mean():.2f}")
    3.00
    """

    def __init__(self, k: Any, factor: Callable[[NDArray[np.float64]], ArrayLike]) -> None:
        if not callable(factor):
            raise InputTypeError(f"the factor of a Nonlinear must be a function of u, not {type(factor).__name__}")
        super().__init__(_depending_on_u("Nonlinear", k, factor))


class Unconfined(Coefficient):
    """The transmissivity of a 2D aquifer with a water table: k times the saturated thickness.

    Where it falls dry, u is the bottom. The problem's `storage` is the specific yield, which counts below the top.

    Parameters
    ----------
    k
        The hydraulic conductivity: any coefficient, random or `Anisotropic` too.
    bottom
        The level of the aquifer's base: a spatial function, a distribution or a field.
    top : optional
        The level above which it is confined, given like the bottom.

    Examples
    --------
    >>> import chaosfem as cf
    >>> dam = cf.Mesh.rectangle((0, 100), (0, 1), cells=(10, 1))
    >>> u = cf.solve(cf.Diffusion(dam, cf.Unconfined(5, bottom=0), dirichlet={"left": 7, "right": 1}))
    >>> print(f"{u.at((50, 0)).mean():.2f}")
    5.00
    """

    def __init__(self, k: Any, bottom: Any, top: Any = None) -> None:
        upper = None if top is None else as_composite("the top of Unconfined", top)
        aquifer = Aquifer(as_composite("the bottom of Unconfined", bottom), upper)
        super().__init__(_depending_on_u("Unconfined", k, aquifer))


def _depending_on_u(name: str, k: Any, of_u: Callable[[NDArray[np.float64]], ArrayLike] | Aquifer) -> Composite:
    composite = as_composite(f"k of {name}", k)
    if composite.depends_on_u:
        raise InputTypeError(f"k of {name} cannot itself be Nonlinear or Unconfined")
    return replace(composite, materials=tuple(replace(material, of_u=of_u) for material in composite.materials))


@dataclass(frozen=True, eq=False)
class Radiation:
    """A value of `robin`: the loss σ emissivity (u⁴ - ambient⁴) to the surroundings, in kelvin and SI units.

    Parameters
    ----------
    emissivity
        Any scalar coefficient, from zero to one.
    ambient
        The temperature of the surroundings, given like other boundary values.

    Examples
    --------
    >>> import chaosfem as cf
    >>> bar = cf.Mesh.rectangle((0, 0.1), (0, 0.01), cells=(4, 1))
    >>> problem = cf.Diffusion(bar, 55.563, dirichlet={"left": 1000}, robin={"right": cf.Radiation(0.98, 300)})
    >>> print(f"{cf.solve(problem).at((0.1, 0)).mean():.1f}")
    927.0
    """

    emissivity: Any
    ambient: Any

    def __post_init__(self) -> None:
        if is_number(self.emissivity) and not 0 <= self.emissivity <= 1:
            raise InputError(f"an emissivity is from 0 to 1, not {self.emissivity:g}")


@dataclass(frozen=True, eq=False)
class River:
    """A value of `robin` or `leakage`: the inflow conductance (stage - u), which stops growing once u is below the bed.

    Parameters
    ----------
    conductance
        For each unit of length or area that it is given on: any scalar coefficient that is not negative.
    stage, bottom
        The levels of the water and of the bed, given like other boundary values. Where the stage falls below the
        bottom, the river is dry, and drains at its bottom.

    Examples
    --------
    >>> import chaosfem as cf
    >>> river = cf.River(0.1, stage=10, bottom=8)
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, dirichlet={"left": 0}, robin={"right": river})
    >>> print(f"{cf.solve(problem).quantity(cf.Flux('right')).mean():.2f}")
    -0.20
    """

    conductance: Any
    stage: Any
    bottom: Any


@dataclass(frozen=True, eq=False)
class Drain:
    """A value of `robin` or `leakage`: the outflow conductance (u - level) where u is above the level, and else none.

    Parameters
    ----------
    conductance
        As for a `River`.
    level
        Given like other boundary values.

    Examples
    --------
    >>> import chaosfem as cf
    >>> field = cf.Mesh.rectangle(cells=2)
    >>> problem = cf.Diffusion(field, 1, source=0.2, dirichlet=None, leakage=cf.Drain(0.1, level=5))
    >>> print(f"{cf.solve(problem).at((0.5, 0.5)).mean():.2f}")
    7.00
    """

    conductance: Any
    level: Any
