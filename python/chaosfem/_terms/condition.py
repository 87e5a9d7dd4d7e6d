"""What all boundary conditions share: a part of the boundary, and a value on it."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.types import Floats, Ints
from .._fem.elements import Tests
from .._fields.affine import Field
from .._fields.realisation import Realisation
from .._mesh.boundary import Boundary
from .._mesh.mesh import Mesh
from .._mesh.sites import FacetRule, Sites
from .columns import Columns
from .probe import Probe
from .term import FacetFlows, Load, Term


@dataclass(frozen=True)
class Condition(Term):
    label: str
    boundary: Boundary
    value: Field

    def data(self) -> list[Field]:
        return [self.value]

    def facets(self, mesh: Mesh) -> Ints:
        return self.boundary.facets(mesh)

    def is_void(self, mesh: Mesh) -> bool:
        return not len(self.facets(mesh))

    def at(self, realisation: Realisation) -> Term:
        return replace(self, value=realisation.of_field(self.value))

    def values_on(self, rule: FacetRule, columns: Columns) -> Floats:
        """The value as an array (facets, points, columns)."""
        return rule.shaped(columns.values(self.label, self.value, rule.sites))

    def digest(self, probe: Probe) -> Floats:
        facets = self.facets(probe.mesh)
        sites = probe.facet_sites(facets)
        values = probe.values(self.label, self.value, sites)
        return probe.facet_digest(self.telling_values(values, sites, probe.shift), facets)

    def telling_values(self, values: Floats, sites: Sites, shift: float) -> Floats:
        """What the fingerprint sums, given the condition's values."""
        return values


@dataclass(frozen=True)
class FacetLoad(Load):
    """F(v) = ∫ g v over some facets."""

    on_facets = True

    rule: FacetRule
    weighted: Floats
    """g times the measure, as an array (facets, points, columns)."""

    def add_to(self, vector: Floats, tests: Tests) -> None:
        numbers, values = tests.trace(self.rule)
        np.add.at(vector, numbers, values.transpose(0, 2, 1) @ self.weighted)

    def outflows(self) -> list[FacetFlows]:
        return [FacetFlows(self.rule.facets, -self.weighted.sum(axis=1))]

    def inflows(self) -> list[tuple[FacetRule, Floats]]:
        return [(self.rule, self.weighted)] if self.is_supply else []
