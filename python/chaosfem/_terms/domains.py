"""Where a term holds. Names describe it, so that it holds on every mesh of the domain.

The *places* of a domain are its cells or its facets, by their numbers in the mesh.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.types import Bools, Ints
from .._mesh.entity_rules import FacetRule
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints, centre_q_points


@dataclass(frozen=True)
class Cells:
    """Those that lie in all of these regions. Without any, that is all cells."""

    regions: tuple[str, ...] = ()

    @classmethod
    def of(cls, region: str | None) -> Cells:
        return cls(() if region is None else (region,))

    def places(self, mesh: Mesh) -> Ints:
        is_inside = np.ones(len(mesh.cells), bool)
        for region in self.regions:
            is_inside &= mesh.region_mask(region)
        return np.flatnonzero(is_inside)

    def centres(self, mesh: Mesh, places: Ints) -> QuadraturePoints:
        return centre_q_points(mesh, places)

    def within(self, outlet: Outlet) -> Cells | None:
        return Cells(self.regions + outlet.regions) if isinstance(outlet, Cells) else None


def cell_mask(domains: Iterable[Cells], mesh: Mesh) -> Bools:
    """Whether each cell lies in any of these."""
    mask = np.zeros(len(mesh.cells), bool)
    for domain in domains:
        mask[domain.places(mesh)] = True
    return mask


@dataclass(frozen=True)
class Boundary:
    """The facets of a named boundary, or without a name all exterior facets."""

    name: str | None
    inside: tuple[str, ...] = ()
    """Only facets that also belong to all of these count."""
    outside: tuple[str, ...] = ()
    """Facets that belong to one of these do not count."""

    def places(self, mesh: Mesh) -> Ints:
        facets = mesh.topology.facets.exterior if self.name is None else mesh.boundary_facets(self.name)
        for name in self.inside:
            facets = facets[np.isin(facets, mesh.boundary_facets(name))]
        for name in self.outside:
            facets = facets[~np.isin(facets, mesh.boundary_facets(name))]
        return facets

    def centres(self, mesh: Mesh, places: Ints) -> QuadraturePoints:
        return FacetRule(mesh, places, 1).q_points

    def within(self, outlet: Outlet) -> Boundary | None:
        return replace(self, inside=(*self.inside, outlet)) if isinstance(outlet, str) else None

    def without(self, name: str) -> Boundary:
        return replace(self, outside=(*self.outside, name))


Domain: TypeAlias = Cells | Boundary

Outlet: TypeAlias = str | Cells
"""Where a flow leaves: through the boundary of this name, or by leakage from these cells."""


class Store(NamedTuple):
    """The storage of some cells."""

    cells: Cells


Sink: TypeAlias = Outlet | Store
"""An entry of a budget."""
