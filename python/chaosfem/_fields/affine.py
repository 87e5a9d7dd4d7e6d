"""Random fields that are affine in their parameters: a(x, y) = base(x) + Σ_m a_m(x) y_m.

The sum is held in *groups*, one for each set of parameters that a user has made. Fields add and scale without being
evaluated. field_values.py evaluates them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._base.checks import finite
from .._base.types import Floats
from .._mesh.functions import SpatialFunction, combination, product
from .modes import ConstantModes, Modes, ProfiledModes, SummedModes, WaveModes
from .parameters import Parameters
from .whole import WholeParameter, counted


@dataclass(frozen=True)
class Group:
    """Σ_m weights[m] modes[m](x) y_m, with y_m less its mean if `centred`."""

    parameters: Parameters
    modes: Modes
    weights: Floats
    centred: bool = False
    is_idle: bool = False
    """Whether the group is zero, and only holds the numbers of its parameters."""

    def plus(self, other: Group) -> Group:
        """The sum with a group of the same parameters."""
        if other.modes is self.modes:
            return replace(self, weights=self.weights + other.weights)
        modes = SummedModes([(self.modes, self.weights), (other.modes, other.weights)])
        return replace(self, modes=modes, weights=np.ones(len(modes)))

    @classmethod
    def idle(cls, parameters: Parameters) -> Group:
        """A group in which the parameters have no effect."""
        count = len(parameters.laws)
        return cls(parameters, ConstantModes(count, 0.0), np.ones(count), centred=True, is_idle=True)


class Field:
    """The sum of a spatial function, `base`, and of groups of modes with independent parameters."""

    def __init__(self, base: SpatialFunction, groups: Iterable[Group] = ()) -> None:
        self.base = base
        self.groups = tuple(group for group in groups if len(group.modes))

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return tuple(group.parameters for group in self.groups)

    @property
    def constant(self) -> float | None:
        """The field's value, if it is the same for all x and y."""
        return self.base if isinstance(self.base, float) and not self.groups else None

    @property
    def is_single(self) -> bool:
        """Whether it is known to be one number for all x."""
        if not isinstance(self.base, float) or any(isinstance(owner, WholeParameter) for owner in self.parameters):
            return False
        modes = (group.modes.function(m) for group in self.groups for m in range(len(group.modes)))
        return all(isinstance(mode, float) for mode in modes)

    def at_zero(self) -> SpatialFunction:
        """The field where all parameters are zero."""
        parts = [(1.0, self.base)]
        for group in self.groups:
            if not group.centred:
                continue
            centres = group.parameters.centres
            for m in np.flatnonzero(centres).tolist():
                parts.append((-group.weights[m] * centres[m], group.modes.function(m)))
        return combination("mean", parts)

    def mode_functions(self) -> tuple[SpatialFunction, ...]:
        """The function that each parameter multiplies."""
        return tuple(
            combination(f"modes[{m}]", [(weight, group.modes.function(m))])
            for group in self.groups
            for m, weight in enumerate(group.weights.tolist())
        )

    def plus(self, other: Field) -> Field:
        """The sum. Groups of the same parameters merge, so a field that is used twice is not independent of itself."""
        groups = {group.parameters.token: group for group in self.groups}
        for group in other.groups:
            token = group.parameters.token
            groups[token] = groups[token].plus(group) if token in groups else group
        base = combination("mean", [(1.0, self.base), (1.0, other.base)])
        return Field(base, groups.values())

    def scaled(self, factor: float) -> Field:
        for group in self.groups:
            finite("the product of a field's factors", factor * float(np.abs(group.weights).max()))
        groups = [replace(group, weights=factor * group.weights) for group in self.groups]
        return Field(combination("mean", [(factor, self.base)]), groups)

    def times(self, profile: SpatialFunction) -> Field:
        """The product with a spatial function. Where that is zero, the field need not be defined."""
        if isinstance(profile, float):
            return self if profile == 1 else self.scaled(profile)
        groups = [replace(group, modes=ProfiledModes(group.modes, profile)) for group in self.groups]
        return Field(product("mean", profile, self.base), groups)

    def among(self, owners: Iterable[Parameters]) -> Field:
        """The same field, with these parameters in this order. They include its own."""
        own = {group.parameters.token: group for group in self.groups}
        return Field(self.base, [own.get(owner.token) or Group.idle(owner) for owner in owners])

    def __repr__(self) -> str:
        names = sorted({law.name for owner in self.parameters for law in owner.laws})
        text = counted(self.parameters)
        if len(names) > 2:
            text += f" of {len(names)} distributions"
        elif names:
            text += f" of {' and '.join(names)}"
        if isinstance(self.base, float):
            text = f"mean {self.base:g} and {text}"
        return f"<AffineField with {text}>"


def by_region(parts: Mapping[str, Field]) -> Field:
    """Each field within its region, and zero elsewhere."""
    random = Field(0.0)
    for region, part in parts.items():
        within = Field(0.0, part.groups).times({region: 1.0})
        random = random.plus(within)
    bases = {region: part.base for region, part in parts.items()}
    return Field(bases, random.groups)


def cosine_modes(amplitude: float, decay: float, terms: int) -> Modes:
    """amplitude m^-decay cos(2π i x) cos(2π j y), with the pairs (i, j) by rising sum and then by rising i."""
    m = np.arange(1.0, terms + 1)
    # The pairs with the sum k begin at m = k (k + 1) / 2.
    sums = np.floor(np.sqrt(2 * m + 0.25) - 0.5)
    along_x = m - sums * (sums + 1) / 2
    frequencies = 2 * np.stack([along_x, sums - along_x], axis=1)
    return WaveModes(amplitude * m**-decay, frequencies, np.zeros_like(frequencies))
