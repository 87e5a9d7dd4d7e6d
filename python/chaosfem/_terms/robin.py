"""The condition T du/dn = h (ambient - u), which is an exchange through its facets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

from .._base.types import Floats, Ints
from .._fem.elements import Elements
from .._fields.data import ONE
from .._fields.mixture import Mixture
from .._fields.parameters import Parameters
from .._fields.realisation import Realisation
from .._mesh.mesh import Mesh
from .._mesh.sites import Sites
from .columns import Columns
from .condition import Condition
from .exchange import TITLE, LevelLoad, exchange_form, mean_weights
from .outlets import Outlet
from .probe import Probe
from .term import Form, Load, Term


@dataclass(frozen=True)
class Robin(Condition):
    """`value` is the ambient value, and `transfer` is h."""

    title = TITLE

    transfer: Mixture

    @property
    def is_plain(self) -> bool:
        return not self.transfer.parameters

    def form_parameters(self) -> tuple[Parameters, ...]:
        return self.transfer.parameters

    def among(self, owners: tuple[Parameters, ...]) -> Self:
        return replace(self, transfer=self.transfer.among(owners)) if self.transfer.parameters else self

    def anchored_facets(self, mesh: Mesh) -> Ints:
        return self.facets(mesh)

    def check(self, sites: Sites) -> None:
        self.transfer.check(self.data_sites(sites.mesh))

    def form(self, elements: Elements) -> Form:
        return exchange_form(self.transfer, elements.space, elements.facet_rule(self.facets(elements.mesh)))

    def load(self, elements: Elements, columns: Columns) -> Load:
        rule = elements.facet_rule(self.facets(elements.mesh))
        return LevelLoad(rule, mean_weights(self.transfer, rule), self.values_on(rule, columns))

    def dual_data(self, outlet: Outlet | None) -> list[Term]:
        if not isinstance(outlet, str):
            return []
        return [replace(self, boundary=self.boundary.inside(outlet), value=ONE)]

    def at(self, realisation: Realisation) -> Term:
        value = realisation.of_data(self.label, self.value)
        return replace(self, value=value, transfer=realisation.of_transfer(self.transfer))

    def telling_values(self, values: Floats, sites: Sites, probe: Probe) -> Floats:
        # The shift makes h count even if the ambient value is zero.
        return (values + probe.shift) * probe.coefficient(self.transfer, sites)
