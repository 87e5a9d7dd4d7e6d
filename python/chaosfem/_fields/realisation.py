"""Fields and coefficients at one value of a problem's parameters, as plain spatial functions."""

from dataclasses import dataclass, replace

from .._base.types import Floats
from .._mesh.functions import MeshFunction, product
from .._mesh.quadrature_points import QuadraturePoints
from .affine import Field
from .coefficient import Coefficient
from .composite import Composite, Material
from .data import Data
from .field_coefficients import Affine
from .mixture import Mixture
from .parameters import Numbering


@dataclass(frozen=True)
class Realisation:
    numbering: Numbering
    xi: Floats
    """ξ for all of the problem's parameters."""

    def of_data(self, data: Data) -> Data:
        return Data(Field(_RealisedData(data, self)), name=data.name) if data.parameters else data

    def of_mass_coefficient(self, coefficient: Mixture) -> Mixture:
        if not coefficient.parameters:
            return coefficient
        realised = Affine(self.of_coefficient(coefficient))
        return Composite.of(realised).mass_coefficient(coefficient.name)

    def of_composite(self, composite: Composite) -> Composite:
        return replace(composite, materials=tuple(map(self._of_material, composite.materials)))

    def _of_material(self, material: Material) -> Material:
        if material.random is None:
            return material
        realised = self.of_coefficient(material.random).base
        return replace(material, factor=product("a material", material.factor, realised), random=None)

    def of_coefficient(self, coefficient: Coefficient) -> Field:
        own_xi = self.xi[self.numbering.numbers(coefficient.parameters)]
        return Field(_Realised(coefficient, own_xi))


@dataclass(frozen=True, eq=False)
class _Realised(MeshFunction):
    coefficient: Coefficient
    xi: Floats

    def at(self, q_points: QuadraturePoints) -> Floats:
        return self.coefficient.probe(q_points, self.xi)


@dataclass(frozen=True, eq=False)
class _RealisedData(MeshFunction):
    data: Data
    realisation: Realisation

    def at(self, q_points: QuadraturePoints) -> Floats:
        return self.data.at(q_points, self.realisation.numbering, self.realisation.xi)
