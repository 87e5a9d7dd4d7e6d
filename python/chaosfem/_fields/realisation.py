"""Fields and coefficients at one value of a problem's parameters, as plain spatial functions."""

from dataclasses import dataclass

from .._base.types import Floats
from .._mesh.functions import SiteFunction
from .._mesh.sites import Sites
from .affine import Field
from .coefficient import Coefficient
from .field_coefficients import Affine
from .parameters import Numbering


@dataclass(frozen=True)
class Realisation:
    numbering: Numbering
    standardised: Floats
    """ξ for all of the problem's parameters."""

    def of_field(self, field: Field) -> Field:
        return self.of_coefficient(Affine(field)) if field.groups else field

    def of_coefficient(self, coefficient: Coefficient) -> Field:
        return Field(_Realised(coefficient, self.standardised[self.numbering.numbers(coefficient.parameters)]))


@dataclass(frozen=True, eq=False)
class _Realised(SiteFunction):
    coefficient: Coefficient
    standardised: Floats

    def at(self, sites: Sites) -> Floats:
        return self.coefficient.probe(sites, self.standardised)
