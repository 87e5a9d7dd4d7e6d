"""The ways by which a flow leaves the domain: a named boundary, or leakage."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._base.types import Bools
from .._mesh.places import FacetRule, PlaceRule


@dataclass(frozen=True)
class Leak:
    """The leakage within a region, or all of it."""

    region: str | None


Outlet: TypeAlias = str | Leak


def belongs_to(outlet: Outlet, rule: PlaceRule) -> Bools:
    """For each of the rule's places."""
    if isinstance(outlet, Leak) == isinstance(rule, FacetRule):
        return np.zeros(len(rule.numbers), bool)
    if isinstance(outlet, str):
        return np.isin(rule.numbers, rule.mesh.boundary_facets(outlet))
    if outlet.region is None:
        return np.ones(len(rule.numbers), bool)
    return rule.mesh.region_mask(outlet.region)[rule.numbers]
