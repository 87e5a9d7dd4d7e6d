"""A problem on the unit square or cube, in plain terms that both chaosfem and the references can take."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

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
    """"dirichlet", "neumann" or "robin"."""
    value: Data
    transfer: float = 0.0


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

    @property
    def all_laws(self) -> list[Law]:
        return [*self.laws, self.noise] if self.noise else self.laws

    def coefficient(self, x: Floats, y: Floats) -> Floats:
        """For y as (samples, parameters), with the samples on a new last axis."""
        modes = np.stack([mode(x) for mode in self.modes], axis=-1)
        return TRANSFORMS[self.kind](self.base(x)[..., None] + modes @ y[:, : len(self.modes)].T)

    def last(self, y: Floats) -> Floats:
        return y[:, -1] if self.noise else np.zeros(len(y))

    def problem(self) -> cf.Diffusion:
        units = self.units
        mesh = cf.Mesh(units.origin + units.length * self.mesh.points, self.mesh.cells)
        mesh = mesh.with_boundaries({part.name: self._moved(part.where) for part in self.conditions})
        mesh = mesh.with_regions({"well": self._moved(lambda x: (x > WELL).all(axis=0))})
        gradient = units.conductivity * units.amplitude / units.length
        given: dict[str, dict[str, Any]] = {"dirichlet": {}, "neumann": {}, "robin": {}}
        for part in self.conditions:
            if part.kind == "neumann":
                value = self._data(part.value, gradient)
            else:
                value = self._data(part.value, units.amplitude, units.level)
            transfer = part.transfer * units.conductivity / units.length
            given[part.kind][part.name] = (transfer, value) if part.kind == "robin" else value
        return cf.Diffusion(mesh, self._posed(), source=self._data(self.source, gradient / units.length), **given)

    def _moved(self, function: Function, factor: float | None = None, shift: float = 0.0) -> Function:
        def moved(x: Floats) -> Floats:
            values = function((x - self.units.origin) / self.units.length)
            return values if factor is None else shift + factor * values

        return moved

    def _data(self, data: Data, factor: float, shift: float = 0.0) -> Any:
        mean = shift if data.mean is ZERO else self._moved(data.mean, factor, shift)
        if data.noise is None or self.noise is None:
            return mean
        return cf.AffineField(mean, [self._moved(data.noise, factor)], self.noise.distribution)

    def _posed(self) -> Any:
        scale = self.units.conductivity
        distributions = [law.distribution for law in self.laws]
        if self.kind == "own":

            def own(x: Floats, y: Floats) -> Floats:
                return scale * self.coefficient((x - self.units.origin) / self.units.length, y[None])[:, 0]

            return cf.Parametric(own, distributions, rtol=1e-4)
        factor = {"exp": 1.0, "affine": scale, "square": scale**0.5}[self.kind]
        base = self._moved(self.base, factor, np.log(scale) if self.kind == "exp" else 0.0)
        a = cf.AffineField(base, [self._moved(mode, factor) for mode in self.modes], distributions)
        return {"exp": cf.exp, "affine": lambda same: same, "square": cf.square}[self.kind](a)
