"""What all boundary conditions share: a part of the boundary, and a value on it."""

from dataclasses import dataclass, replace

from .._base.types import Floats, Ints
from .._fields.data import Data
from .._fields.realisation import Realisation
from .._mesh.boundary import Boundary
from .._mesh.mesh import Mesh
from .._mesh.places import FacetRule
from .._mesh.sites import Sites
from .columns import Columns
from .probe import Probe
from .term import Term


@dataclass(frozen=True)
class Condition(Term):
    label: str
    boundary: Boundary
    value: Data

    def data(self) -> list[Data]:
        return [self.value]

    def data_sites(self, mesh: Mesh) -> Sites:
        return FacetRule(mesh, self.facets(mesh), 1).sites

    def facets(self, mesh: Mesh) -> Ints:
        return self.boundary.facets(mesh)

    def is_void(self, mesh: Mesh) -> bool:
        return not len(self.facets(mesh))

    def at(self, realisation: Realisation) -> Term:
        return replace(self, value=realisation.of_data(self.label, self.value))

    def values_on(self, rule: FacetRule, columns: Columns) -> Floats:
        """The value as an array (facets, points, columns)."""
        return rule.shaped(columns.values(self.label, self.value, rule.sites))

    def digest(self, probe: Probe) -> Floats:
        facets = self.facets(probe.mesh)
        sites = probe.facet_sites(facets)
        values = probe.values(self.label, self.value, sites)
        return probe.facet_digest(self.telling_values(values, sites, probe), facets)

    def telling_values(self, values: Floats, sites: Sites, probe: Probe) -> Floats:
        """What the fingerprint sums, given the condition's values."""
        return values
