"""Fields and coefficients at one value of a problem's parameters, or in one draw, as plain spatial functions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array
from .._base.types import Floats
from .._mesh.functions import MeshFunction, product
from .._mesh.quadrature_points import LoosePoints, QuadraturePoints
from .affine import Field
from .coefficient import Coefficient
from .composite import Aquifer, Composite, Material
from .data import Data
from .draws import Batch
from .field_coefficients import Affine
from .mixture import Mixture
from .parameters import Numbering


class Realisation(ABC):
    @abstractmethod
    def function(self, random: Coefficient | Data) -> MeshFunction: ...

    def of_data(self, data: Data) -> Data:
        if not data.parameters:
            return data
        timed = tuple((schedule, self.of_data(part)) for schedule, part in data.timed)
        return Data(Field(self.function(data)), name=data.name, timed=timed)

    def of_mass_coefficient(self, coefficient: Mixture) -> Mixture:
        if not coefficient.parameters:
            return coefficient
        realised = Affine(self.of_coefficient(coefficient))
        return Composite.of(realised).mass_coefficient(coefficient.name)

    def of_composite(self, composite: Composite) -> Composite:
        return replace(composite, materials=tuple(map(self._of_material, composite.materials)))

    def _of_material(self, material: Material) -> Material:
        if isinstance(material.of_u, Aquifer):
            bottom, top = material.of_u
            material = replace(material, of_u=Aquifer(self.of_composite(bottom), top and self.of_composite(top)))
        if material.random is None:
            return material
        realised = self.of_coefficient(material.random).base
        return replace(material, factor=product("a material", material.factor, realised), random=None)

    def of_coefficient(self, coefficient: Coefficient) -> Field:
        return Field(self.function(coefficient))


@dataclass(frozen=True)
class AtParameters(Realisation):
    numbering: Numbering
    xi: Floats
    """ξ for all of the problem's parameters."""

    def function(self, random: Coefficient | Data) -> MeshFunction:
        return _AtParameters(random, self)


@dataclass(frozen=True)
class InDraw(Realisation):
    batch: Batch
    lane: int

    def function(self, random: Coefficient | Data) -> MeshFunction:
        return _InDraw(random, self)


@dataclass(frozen=True, eq=False)
class _AtParameters(MeshFunction):
    random: Coefficient | Data
    point: AtParameters

    def at(self, q_points: QuadraturePoints) -> Floats:
        numbering = self.point.numbering
        if isinstance(self.random, Data):
            return self.random.at(q_points, numbering, self.point.xi)
        return self.random.probe(q_points, self.point.xi[numbering.numbers(self.random.parameters)])


@dataclass(frozen=True, eq=False)
class _InDraw(MeshFunction):
    """It is a callable of x too, unless it depends on regions."""

    random: Coefficient | Data
    draw: InDraw

    def at(self, q_points: QuadraturePoints) -> Floats:
        return self.random.drawn(q_points)(self.draw.batch)[:, self.draw.lane].copy()

    def __call__(self, x: ArrayLike) -> Floats:
        given = finite_array("x", x)
        points = given.reshape(len(given), -1).T
        values = self.at(LoosePoints(points)) if len(points) else np.empty(0)
        return values[: len(points)].reshape(given.shape[1:])

    def __repr__(self) -> str:
        return f"<draw {self.draw.batch.first + self.draw.lane}: a spatial function>"
