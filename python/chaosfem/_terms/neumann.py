"""The condition T du/dn = g, which gives the term ∫ g v over its facets."""

from .._fem.elements import Elements
from .columns import Columns
from .condition import Condition, FacetLoad


class Neumann(Condition):
    title = "Neumann conditions"

    def load(self, elements: Elements, columns: Columns) -> FacetLoad | None:
        if self.value.constant == 0:
            return None
        rule = elements.facet_rule(self.facets(elements.mesh))
        return FacetLoad(rule, self.values_on(rule, columns) * rule.measures[..., None])
