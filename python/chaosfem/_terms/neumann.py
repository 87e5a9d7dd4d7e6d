"""The condition T du/dn = g, which gives the term ∫ g v over its facets."""

from dataclasses import dataclass

from .._base.types import Floats
from .._fem.elements import Elements, Tests
from .._mesh.places import FacetRule
from .columns import Columns
from .condition import Condition
from .term import Load


class Neumann(Condition):
    title = "Neumann conditions"

    def load(self, elements: Elements, columns: Columns) -> Load | None:
        if self.value.constant == 0:
            return None
        rule = elements.facet_rule(self.facets(elements.mesh))
        return _Inflow(rule, self.values_on(rule, columns) * rule.measures[..., None])


@dataclass(frozen=True)
class _Inflow(Load):
    is_source = False

    rule: FacetRule
    weighted: Floats
    """g times the measure, as an array (facets, points, columns)."""

    def add_to(self, vector: Floats, tests: Tests) -> None:
        tests.add_integrals(vector, self.rule, self.weighted)

    def inflows(self) -> list[tuple[FacetRule, Floats]]:
        return [(self.rule, self.weighted)]
