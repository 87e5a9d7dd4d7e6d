"""A model as chaosfem's problem, in the user's units."""

import math
from typing import Any

import numpy as np

import chaosfem as cf

from .laws import Floats
from .model import ZERO, Condition, Data, Function, Further, Model, in_well


def problem_of(model: Model) -> cf.Diffusion:
    return _Posing(model).problem()


class _Posing:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._units = model.units
        self._further = model.further or Further()
        self._gradient = model.units.conductivity * model.units.amplitude / model.units.length

    def problem(self) -> cf.Diffusion:
        model = self._model
        units = self._units
        given: dict[str, Any] = {"dirichlet": {}, "neumann": {}, "robin": {}}
        for part in model.conditions:
            given[part.kind][part.name] = self._condition(part)
        if leakage := self._further.leakage:
            transfer = self._moved(leakage.where, leakage.transfer * units.conductivity / units.length**2)
            given["leakage"] = self._uncertain(leakage.name, transfer), self._level(leakage.value)
        if bore := self._further.bore:
            rate = self._uncertain("well", bore.rate * units.flux(model.mesh.dim))
            centre = units.origin + units.length * bore.centre
            given["wells"] = [cf.Well(centre, rate, radius=units.length * bore.radius)]
        source = self._uncertain("source", self._data(model.source, self._gradient / units.length))
        return cf.Diffusion(self._mesh(), self._tensor(), source=source, **given)

    def _mesh(self) -> cf.Mesh:
        model = self._model
        mesh = cf.Mesh(self._units.origin + self._units.length * model.mesh.points, model.mesh.cells)
        mesh = mesh.with_boundaries({part.name: self._moved(part.where) for part in model.conditions})
        return mesh.with_regions({"well": self._moved(in_well), "rest": self._moved(lambda x: ~in_well(x))})

    def _condition(self, part: Condition) -> Any:
        if part.kind == "neumann":
            return self._uncertain(part.name, self._data(part.value, self._gradient))
        if part.kind == "dirichlet":
            return self._level(part.value)
        transfer = part.transfer * self._units.conductivity / self._units.length
        return self._uncertain(part.name, transfer), self._level(part.value)

    def _uncertain(self, name: str, value: Any) -> Any:
        if self._further.uncertain != name:
            return value
        return value * cf.exp(self._further.spread * cf.Parameter(self._model.laws[-1].distribution))

    def _moved(self, function: Function, factor: float | None = None, shift: float = 0.0) -> Function:
        def moved(x: Floats) -> Floats:
            values = function((x - self._units.origin) / self._units.length)
            return values if factor is None else shift + factor * values

        return moved

    def _level(self, data: Data) -> Any:
        return self._data(data, self._units.amplitude, self._units.level)

    def _data(self, data: Data, factor: float, shift: float = 0.0) -> Any:
        mean = shift if data.mean is ZERO else self._moved(data.mean, factor, shift)
        if data.noise is None or self._model.noise is None:
            return mean
        return cf.AffineField(mean, [self._moved(data.noise, factor)], self._model.noise.distribution)

    def _tensor(self) -> Any:
        further = self._further
        scale = self._units.conductivity
        along = self._scalar()
        materials = [along]
        if further.uncertain == "material":
            materials.append(scale * (1 + further.spread * cf.Parameter(self._model.laws[-1].distribution)))
        if further.ratio is not None:
            materials = [self._anisotropic(material, further.ratio) for material in materials]
        return materials[0] if len(materials) == 1 else dict(zip(("rest", "well"), materials, strict=True))

    def _anisotropic(self, along: Any, ratio: float) -> cf.Anisotropic:
        further = self._further
        across = self._uncertain("across", self._units.conductivity) if further.uncertain == "across" else along
        others = [ratio * across] * (self._model.mesh.dim - 1)
        return cf.Anisotropic(along, *others, axes=further.angle and self._moved(further.angle))

    def _scalar(self) -> Any:
        model = self._model
        scale = self._units.conductivity
        distributions = [law.distribution for law in model.laws[: len(model.modes)]]
        if model.kind == "own":

            def own(x: Floats, y: Floats) -> Floats:
                return scale * model.coefficient((x - self._units.origin) / self._units.length, y[None])[:, 0]

            return cf.Parametric(own, distributions, rtol=1e-4)
        factor = {"exp": 1.0, "affine": scale, "square": math.sqrt(scale)}[model.kind]
        base = self._moved(model.base, factor, np.log(scale) if model.kind == "exp" else 0.0)
        a = cf.AffineField(base, [self._moved(mode, factor) for mode in model.modes], distributions)
        return {"exp": cf.exp, "affine": lambda same: same, "square": cf.square}[model.kind](a)
