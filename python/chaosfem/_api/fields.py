"""The public random fields."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import checked_seed, finite, finite_array, instance, integer, is_number
from .._base.errors import InputError, InputTypeError
from .._base.memory import require_memory
from .._base.runtime import running
from .._chaos.laws.distributions import Uniform
from .._chaos.laws.lookup import is_distribution
from .._fields.affine import Field, Group, by_region, cosine_modes
from .._fields.coefficient import Coefficient
from .._fields.composite import Composite
from .._fields.draws import MOST_DRAWS
from .._fields.kl.domain import Domain
from .._fields.modes import ConstantModes, FunctionModes, Modes
from .._fields.parameters import Parameters
from .._fields.whole import WholeParameter
from .._mesh import functions as inner
from .._output.plots.random_fields import plot_field
from .._results.field_points import field_at, field_draws_at
from .expansion import Expansion
from .facade import facade, unwrap, wrap
from .indices import MOST_PARAMETERS
from .mesh import Mesh
from .samples import Samples
from .spatial import SpatialFunction, is_series, public_function, spatial_function

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BYTES_PER_COSINE = 1000


@facade
class AffineField:
    """The random field mean(x) + Σ_m modes[m](x) y_m, with independent parameters y_m.

    Two fields are independent, and one field used twice is the same randomness. Fields add to each other and
    to spatial functions, and scale by numbers and by spatial functions.

    Parameters
    ----------
    mean : spatial function
        A number, a function of x, `CellData`, `NodeData`, or a dict of these by region.
    modes : sequence of spatial functions
        One for each parameter.
    distribution : distribution, or one for each mode
        Each y_m keeps the units of its distribution.
    name : str, optional
        What results call the parameters.

    Examples
    --------
    >>> import chaosfem as cf
    >>> tilt = cf.AffineField(1, [lambda x: 0.3 * x[0]], cf.Uniform())
    >>> len((2 * tilt - tilt).modes)
    1
    """

    __array_ufunc__ = None

    def __init__(
        self, mean: SpatialFunction, modes: Sequence[SpatialFunction], distribution: Any, *, name: str | None = None
    ) -> None:
        if not isinstance(modes, Iterable) or isinstance(modes, Mapping | str):
            raise InputTypeError(f"modes must be a list of spatial functions, not {type(modes).__name__}")
        functions = FunctionModes([spatial_function(f"modes[{m}]", mode) for m, mode in enumerate(modes)])
        self._inner = _field(mean, functions, distribution, name)

    @property
    def mean(self) -> SpatialFunction:
        """The part that no parameter multiplies."""
        return public_function(self._inner.at_zero())

    @property
    def modes(self) -> tuple[SpatialFunction, ...]:
        """The function that each parameter multiplies."""
        self._refuse_whole("modes")
        return tuple(public_function(mode) for mode in self._inner.mode_functions())

    @property
    def distributions(self) -> tuple[Any, ...]:
        """The distribution of each parameter."""
        self._refuse_whole("distributions")
        return sum((owner.distributions for owner in self._inner.parameters), ())

    def at(self, points: ArrayLike, *, mesh: Mesh | None = None, samples: int = 1024, seed: Any = 0) -> Any:
        """The field at one point, or at several, as an `Expansion` in the field's own parameters.

        With a `gaussian_field` in it, it gives `Samples`. Combined with those of an ensemble, they take its draws.

        Parameters
        ----------
        points : array of shape (dim,) or (n, dim)
            They must lie where the field is defined.
        mesh : Mesh, optional
            Needed only to tell the regions, if the field has a dict by region in it.
        samples, seed : optional
            The number of those `Samples`, and their seed as in `sample`.

        Examples
        --------
        >>> import chaosfem as cf
        >>> cf.AffineField(1, [lambda x: x[0]], cf.Normal(0, 2)).at((0.25, 0))
        <Expansion of field(0.25, 0): mean 1, std 0.5>
        """
        domain = self._own_domain() if mesh is None else Domain(unwrap(instance("mesh", mesh, Mesh)))
        given = finite_array("points", points)
        count = integer("samples", samples, 1, MOST_DRAWS)
        with running():
            if self._is_whole:
                return wrap(Samples, field_draws_at(self._inner, given, domain, count, checked_seed(seed)))
            return wrap(Expansion, field_at(self._inner, given, domain))

    def plot(self, mesh: Mesh, *, plane: tuple[str, float] | None = None) -> Figure:
        """Draw the mean, the standard deviation and four draws. Needs the extra `plot`.

        With a `gaussian_field` in it, the draws are the first four of `at`.

        Parameters
        ----------
        mesh : Mesh
            Gives the domain. A field that was made for one region is drawn only there.
        plane : (axis, value), optional
            In 3D, the slice to show, such as ("z", 0.5). By default it is a central one.
        """
        return plot_field(self._inner, unwrap(instance("mesh", mesh, Mesh)), plane)

    @property
    def _is_whole(self) -> bool:
        return any(isinstance(owner, WholeParameter) for owner in self._inner.parameters)

    def _refuse_whole(self, asked: str) -> None:
        if self._is_whole:
            raise InputError(
                f"a gaussian_field has no finite expansion, and so no {asked}. "
                "Use at(points) for its draws, or karhunen_loeve for an expansion"
            )

    def _own_domain(self) -> Domain | None:
        return None

    def __add__(self, other: AffineField | SpatialFunction) -> AffineField:
        if is_series(other):
            return NotImplemented
        return wrap(AffineField, self._inner.plus(as_field("what is added to a field", other)))

    def __mul__(self, factor: SpatialFunction) -> AffineField:
        if is_series(factor):
            return NotImplemented
        if is_number(factor):
            return wrap(AffineField, self._inner.scaled(finite("a field's factor", factor)))
        return wrap(AffineField, self._inner.times(deterministic_factor("a field", factor)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> AffineField:
        if finite("a field's divisor", divisor) == 0:
            raise InputError("a field cannot be divided by zero")
        return self * (1 / divisor)

    def __neg__(self) -> AffineField:
        return self * -1

    def __sub__(self, other: AffineField | SpatialFunction) -> AffineField:
        if is_series(other):
            return NotImplemented
        negated = as_field("what is taken from a field", other).scaled(-1.0)
        return wrap(AffineField, self._inner.plus(negated))

    def __rsub__(self, other: SpatialFunction) -> AffineField:
        return -self + other

    def __repr__(self) -> str:
        if not self._is_whole:
            return repr(self._inner)
        owners = self._inner.parameters
        wholes = sum(isinstance(owner, WholeParameter) for owner in owners)
        others = sum(len(owner.laws) for owner in owners) - wholes
        text = f"{wholes} Gaussian field{'s' * (wholes > 1)}"
        if others:
            text += f" and {others} parameter{'s' * (others > 1)}"
        return f"<AffineField of {text}>"


class Parameter(AffineField):
    """One random number, as a field. A bare distribution is a new one of these each time that it is used.

    Parameters
    ----------
    distribution : distribution
        Of the number.
    name : str, optional
        What results call it.

    Examples
    --------
    The same conductivity in two regions:

    >>> import chaosfem as cf
    >>> mesh = cf.Mesh.rectangle(cells=2).with_regions({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    >>> k = cf.Parameter(cf.Uniform(1, 2), name="k")
    >>> cf.Diffusion(mesh, {"a": k, "b": 10 * k}).parameter_names
    ('k',)
    """

    def __init__(self, distribution: Any, *, name: str | None = None) -> None:
        self._inner = _field(0, ConstantModes(1, 1.0), [distribution], name)


def as_field(name: str, value: Any) -> Field:
    """A spatial function becomes a field without parameters."""
    if isinstance(value, AffineField):
        return unwrap(value)
    if is_distribution(value):
        return unwrap(Parameter(value))
    if isinstance(value, Mapping):
        return by_region({region: as_field(f"{name}[{region!r}]", part) for region, part in value.items()})
    return Field(spatial_function(name, value))


def deterministic_factor(scaled: str, factor: Any) -> inner.SpatialFunction:
    """What multiplies a field or a coefficient."""
    if is_distribution(factor) or isinstance(getattr(factor, "_inner", None), Field | Coefficient | Composite):
        raise InputTypeError(
            f"{scaled} scales by numbers and spatial functions, not by a random {type(factor).__name__}. "
            "For fields a and b, write exp(a) * exp(b) as exp(a + b); the field of k = lognormal(...) is k.field. "
            "Write any other product as derived(np.multiply, a, b), or as a Parametric"
        )
    return spatial_function(f"the factor of {scaled}", factor)


def cosine_field(
    amplitude: float,
    *,
    decay: float = 2,
    terms: int,
    mean: SpatialFunction = 1,
    distribution: Any = Uniform(),
    name: str | None = None,
) -> AffineField:
    """The field with the modes amplitude m^-decay cos(2π i x) cos(2π j y), for m = 1 .. terms.

    The wave numbers (i, j) run (0, 1), (1, 0), (0, 2), (1, 1), (2, 0), ..., as in Eigel, Gittelson, Schwab
    and Zander (2014). In 3D the modes do not vary with z.

    Parameters
    ----------
    amplitude : float
        Of the first mode.
    decay : float
        The power at which the amplitudes fall.
    terms : int
        The number of modes.
    mean : spatial function
        The part that no parameter multiplies.
    distribution : distribution, or one for each mode
        Of the parameters.
    name : str, optional
        What results call the parameters.

    Examples
    --------
    >>> import chaosfem as cf
    >>> cf.cosine_field(0.5, terms=3)
    <AffineField with mean 1 and 3 parameters of Uniform(low=-1.0, high=1.0)>
    """
    amplitude = finite("amplitude", amplitude)
    decay = finite("decay", decay)
    terms = integer("terms", terms, 0, MOST_PARAMETERS)
    require_memory(_BYTES_PER_COSINE * terms, f"a field of {terms} terms")
    if decay < 0:
        raise InputError(f"decay must not be negative, but is {decay}")
    return wrap(AffineField, _field(mean, cosine_modes(amplitude, decay, terms), distribution, name))


def _field(mean: SpatialFunction, modes: Modes, distribution: Any, name: str | None) -> Field:
    group = Group(Parameters.of(distribution, len(modes), name), modes, np.ones(len(modes)))
    return Field(spatial_function("mean", mean), [group])
