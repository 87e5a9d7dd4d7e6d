"""A problem on the unit square or cube, in plain terms that both chaosfem and the references can take."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import chaosfem as cf

from .laws import Floats, Law

Function = Callable[[Floats], Floats]
"""Of points (dim, ...)."""

TRANSFORMS: dict[str, Callable[[Floats], Floats]] = {
    "exp": np.exp,
    "affine": np.positive,
    "square": np.square,
    "own": np.reciprocal,
}
WELL = 0.5
"""The quantity `Average` is over the part where all coordinates are above this."""


def constant(value: float) -> Function:
    return lambda x: np.full(x.shape[1:], value)


ZERO = constant(0)


def in_well(x: Floats) -> Floats:
    return (x > WELL).all(axis=0)


@dataclass(frozen=True)
class Data:
    """mean(x) + noise(x) times the last parameter."""

    mean: Function
    noise: Function | None = None

    def at(self, x: Floats, last: Floats) -> Floats:
        """With the samples on a new last axis."""
        return self.mean(x)[..., None] + (self.noise or ZERO)(x)[..., None] * last


@dataclass(frozen=True)
class Condition:
    name: str
    where: Function
    kind: str
    """"dirichlet", "neumann" or "robin". Within the domain, "robin" stands for leakage and "neumann" for a well."""
    value: Data
    transfer: float = 0.0


@dataclass(frozen=True)
class Bore:
    centre: Floats
    radius: float
    rate: float

    @property
    def supply(self) -> Condition:
        """With the rate as its value, for a rule whose weights sum to one."""
        return Condition("well", ZERO, "neumann", Data(constant(self.rate)))


@dataclass(frozen=True)
class Further:
    """What a model may have besides a scalar T and boundary conditions."""

    ratio: float | None = None
    """Of the other principal values to the first, which is T."""
    angle: Function | None = None
    leakage: Condition | None = None
    bore: Bore | None = None
    uncertain: str | None = None
    """What the last of the model's `laws` acts on: "across", "material", "source", or a condition by its name."""
    spread: float = 0.0
    """It acts by the factor exp(spread y), and on a material by 1 + spread y."""


@dataclass(frozen=True)
class Units:
    """A user's numbers: x = origin + length ξ, u = level + amplitude v, and T = conductivity t."""

    length: float = 1.0
    origin: float = 0.0
    level: float = 0.0
    amplitude: float = 1.0
    conductivity: float = 1.0

    def flux(self, dim: int) -> float:
        return self.conductivity * self.amplitude * self.length ** (dim - 2)

    def energy(self, dim: int) -> float:
        return (self.flux(dim) * self.amplitude) ** 0.5


@dataclass(frozen=True)
class Model:
    """T = transform(base + Σ modes[m] y_m). If the data is random, it has one more parameter, of the law `noise`."""

    family: str
    mesh: cf.Mesh
    kind: str
    base: Function
    modes: list[Function]
    laws: list[Law]
    std: float
    source: Data
    conditions: list[Condition]
    outlet: str | None
    """The boundary of the quantity `Flux`."""
    noise: Law | None = None
    units: Units = field(default_factory=Units)
    further: Further | None = None

    @property
    def all_laws(self) -> list[Law]:
        return [*self.laws, self.noise] if self.noise else self.laws

    def coefficient(self, x: Floats, y: Floats) -> Floats:
        """For y as (samples, parameters), with the samples on a new last axis."""
        modes = np.stack([mode(x) for mode in self.modes], axis=-1)
        return TRANSFORMS[self.kind](self.base(x)[..., None] + modes @ y[:, : len(self.modes)].T)

    def principal_values(self, x: Floats, y: Floats) -> Floats:
        """As `coefficient`, with the axes first."""
        further = self.further or Further()
        along = self.coefficient(x, y)
        if further.uncertain == "material":
            along[in_well(x)] = 1 + further.spread * y[:, len(self.modes)]
        if further.ratio is None:
            return np.broadcast_to(along, (len(x), *along.shape))
        across = np.ones_like(along) * self.factor("across", y) if further.uncertain == "across" else along
        return np.array([along, *[further.ratio * across] * (len(x) - 1)])

    def factor(self, name: str, y: Floats) -> Floats:
        if self.further is None or self.further.uncertain != name:
            return np.ones(len(y))
        return np.exp(self.further.spread * y[:, len(self.modes)])

    def transfer(self, part: Condition, y: Floats) -> Floats:
        return part.transfer * self.factor(part.name, y)

    def value(self, part: Condition, x: Floats, y: Floats) -> Floats:
        values = part.value.at(x, self.last(y))
        return values * self.factor(part.name, y) if part.kind == "neumann" else values

    def density(self, x: Floats, y: Floats) -> Floats:
        return self.source.at(x, self.last(y)) * self.factor("source", y)

    def last(self, y: Floats) -> Floats:
        return y[:, -1] if self.noise else np.zeros(len(y))
