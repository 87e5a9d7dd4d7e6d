"""Random fields that are affine in their parameters."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Immutable, finite, integer, is_number
from .._base.errors import InputError, InputTypeError
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.laws.distributions import Uniform, law_of
from .._chaos.laws.law import Law
from .._mesh.functions import SpatialFunction, combination, spatial_function
from .modes import FunctionModes, Modes, WaveModes


@dataclass(frozen=True, eq=False)
class Parameters:
    """The independent parameters that one field owns. Copies keep the token, and so the randomness."""

    distributions: tuple[Any, ...]
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    @classmethod
    def of(cls, distribution: Any, count: int) -> Parameters:
        """From one distribution for all, or one each."""
        each = tuple(distribution) if isinstance(distribution, list | tuple | np.ndarray) else (distribution,) * count
        if len(each) != count:
            raise InputError(f"distribution must be one for all, or one for each of the {count} modes, not {len(each)}")
        parameters = cls(each)
        _ = parameters.laws
        return parameters

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (self.distributions, self.token)

    @cached_property
    def laws(self) -> tuple[Law, ...]:
        distinct = {id(distribution): distribution for distribution in self.distributions}
        laws = {key: law_of(distribution) for key, distribution in distinct.items()}
        return tuple(laws[id(distribution)] for distribution in self.distributions)

    @cached_property
    def centres(self) -> Floats:
        return np.array([law.centre for law in self.laws])

    @cached_property
    def have_light_even_laws(self) -> bool:
        return all(law.symmetric and (law.bounded or law.gaussian) for law in set(self.laws))

    @cached_property
    def scales(self) -> Floats:
        return np.array([law.scale for law in self.laws])


@dataclass(frozen=True)
class Group:
    """Σ_m weights[m] modes[m](x) y_m, with y_m less its mean if `centred`."""

    parameters: Parameters
    modes: Modes
    weights: Floats
    centred: bool = False


class AffineField(Immutable):
    """The random field mean(x) + Σ_m modes[m](x) y_m, with independent parameters y_m.

    Parameters
    ----------
    mean : spatial function
    modes : sequence of spatial functions
    distribution : distribution, or one per mode
        Each y_m keeps the units of its distribution.

    Notes
    -----
    Two fields are independent, and one field used twice is the same randomness. Fields add to each other and
    to spatial functions, and scale by numbers.
    """

    __array_ufunc__ = None
    _mean: SpatialFunction
    _groups: tuple[Group, ...]

    def __init__(self, mean: SpatialFunction, modes: Sequence[SpatialFunction], distribution: Any) -> None:
        if not isinstance(modes, Iterable) or isinstance(modes, Mapping | str):
            raise InputTypeError(f"modes must be a list of spatial functions, not {type(modes).__name__}")
        functions = FunctionModes([spatial_function(f"modes[{m}]", mode) for m, mode in enumerate(modes)])
        group = Group(Parameters.of(distribution, len(functions)), functions, np.ones(len(functions)))
        self._store(spatial_function("mean", mean), (group,))

    def _store(self, mean: SpatialFunction, groups: Iterable[Group]) -> None:
        self._mean, self._groups = mean, tuple(group for group in groups if len(group.modes))

    @staticmethod
    def _of(mean: SpatialFunction, groups: Iterable[Group] = ()) -> AffineField:
        new = AffineField.__new__(AffineField)
        new._store(mean, groups)
        return new

    @property
    def mean(self) -> SpatialFunction:
        """The part that no parameter multiplies."""
        shifts = [
            (-weight * centre, group.modes.function(m))
            for group in self._groups
            for m, (weight, centre) in enumerate(zip(group.weights, group.parameters.centres, strict=True))
            if group.centred and centre
        ]
        return combination("mean", [(1.0, self._mean), *shifts])

    @property
    def modes(self) -> tuple[SpatialFunction, ...]:
        """The function that each parameter multiplies."""
        return tuple(
            combination(f"modes[{m}]", [(weight, group.modes.function(m))])
            for group in self._groups
            for m, weight in enumerate(group.weights.tolist())
        )

    @property
    def distributions(self) -> tuple[Any, ...]:
        """One per mode."""
        return sum((group.parameters.distributions for group in self._groups), ())

    @property
    def _parameters(self) -> tuple[Parameters, ...]:
        return tuple(group.parameters for group in self._groups)

    def __add__(self, other: AffineField | SpatialFunction) -> AffineField:
        other = as_field("what is added to a field", other)
        groups = {group.parameters.token: group for group in self._groups}
        for group in other._groups:
            known = groups.get(group.parameters.token)
            groups[group.parameters.token] = replace(group, weights=group.weights + known.weights) if known else group
        return AffineField._of(combination("mean", [(1.0, self._mean), (1.0, other._mean)]), groups.values())

    def __mul__(self, factor: float) -> AffineField:
        if not is_number(factor):
            raise InputTypeError(f"a field scales by numbers only, not {type(factor).__name__}; use Parametric")
        factor = finite("a field's factor", factor)
        for group in self._groups:
            finite("the product of a field's factors", factor * float(np.abs(group.weights).max()))
        groups = (replace(group, weights=factor * group.weights) for group in self._groups)
        return AffineField._of(combination("mean", [(factor, self._mean)]), groups)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> AffineField:
        if finite("a field's divisor", divisor) == 0:
            raise InputError("a field cannot be divided by zero")
        return self * (1 / divisor)

    def __neg__(self) -> AffineField:
        return self * -1

    def __sub__(self, other: AffineField | SpatialFunction) -> AffineField:
        return self + -as_field("what is taken from a field", other)

    def __rsub__(self, other: SpatialFunction) -> AffineField:
        return -self + other

    def __repr__(self) -> str:
        names = sorted({law.name for group in self._groups for law in group.parameters.laws})
        laws = " of " + (" and ".join(names) if len(names) < 3 else f"{len(names)} distributions") if names else ""
        mean = f"mean {self._mean:g} and " if isinstance(self._mean, float) else ""
        return f"<AffineField with {mean}{len(self.distributions)} parameters{laws}>"


def as_field(name: str, value: Any) -> AffineField:
    """A spatial function becomes a field without parameters."""
    return value if isinstance(value, AffineField) else AffineField._of(spatial_function(name, value))


def cosine_field(
    amplitude: float,
    *,
    decay: float = 2,
    terms: int,
    mean: SpatialFunction = 1,
    distribution: Any = Uniform(),
) -> AffineField:
    """The field with modes amplitude m^-decay cos(2π i x) cos(2π j y), for m = 1 .. terms.

    The wave numbers (i, j) run (0, 1), (1, 0), (0, 2), (1, 1), (2, 0), ..., as in Eigel, Gittelson, Schwab
    and Zander (2014). In 3D the modes do not vary with z.
    """
    amplitude, decay, terms = (
        finite("amplitude", amplitude),
        finite("decay", decay),
        integer("terms", terms, 0, 2**22),
    )
    require_memory(1000 * terms, f"a field of {terms} terms")
    if decay < 0:
        raise InputError(f"decay must not be negative, but is {decay}")
    m = np.arange(1.0, terms + 1)
    total = np.floor(np.sqrt(2 * m + 0.25) - 0.5)
    along_x = m - total * (total + 1) / 2
    frequencies = 2 * np.stack([along_x, total - along_x], axis=1)
    modes = WaveModes(amplitude * m**-decay, frequencies, np.zeros_like(frequencies))
    group = Group(Parameters.of(distribution, terms), modes, np.ones(terms))
    return AffineField._of(spatial_function("mean", mean), [group])
