"""Where a term holds. Names describe it, so that it holds on every mesh of the domain.

The *places* of a domain are its cells or its facets, by their numbers in the mesh.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.types import Bools, Floats, Ints
from .._mesh.bores import Bore
from .._mesh.entity_rules import FacetRule
from .._mesh.link_rules import ContactRule, ScreenRule
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints, centre_q_points
from .._mesh.sections import leads_across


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
        facets = mesh.topology.outer_facets if self.name is None else mesh.boundary_facets(self.name)
        for name in self.inside:
            facets = facets[np.isin(facets, mesh.boundary_facets(name))]
        for name in self.outside:
            facets = facets[~np.isin(facets, mesh.boundary_facets(name))]
        return facets

    def centres(self, mesh: Mesh, places: Ints) -> QuadraturePoints:
        return FacetRule(mesh, places, 1).q_points

    def within(self, outlet: Outlet) -> Boundary | None:
        if isinstance(outlet, Cells):
            return None
        return replace(self, inside=(*self.inside, outlet if isinstance(outlet, str) else outlet.boundary))

    def without(self, name: str) -> Boundary:
        return replace(self, outside=(*self.outside, name))


@dataclass(frozen=True)
class Contact(Boundary):
    """An interior boundary, or without a name the facets `between` two regions.

    The mesh is cut there, and the places are the facets of one side.
    """

    between: tuple[str, ...] = ()

    def places(self, mesh: Mesh) -> Ints:
        pairs = mesh.opposite_facets
        cells, _ = mesh.topology.facets.sides(pairs)
        return pairs[self.has(mesh, pairs[:, 0], cells), 0]

    def has(self, mesh: Mesh, facets: Ints, cells: Ints) -> Bools:
        """Whether it holds on these facets, each of which lies between a row of two `cells`."""
        if self.name is not None:
            return np.isin(facets, mesh.boundary_facets(self.name))
        return np.asarray(leads_across(mesh, self.between, cells).any(axis=1))

    def within(self, outlet: Outlet) -> None:
        return None

    def rule(self, mesh: Mesh, degree: int) -> ContactRule:
        return ContactRule(mesh, self.places(mesh), degree)


@dataclass(frozen=True, eq=False)
class Screen:
    """The bore of a well with one head, in slices. Its places are the links from the first to each other one."""

    bore: Bore
    slices: tuple[Bore, ...]
    conductances: Floats

    def places(self, mesh: Mesh) -> Ints:
        return np.arange(len(self.slices) - 1)

    def centres(self, mesh: Mesh, places: Ints) -> QuadraturePoints:
        return self.rule(mesh, 1).q_points

    def within(self, outlet: Outlet) -> None:
        return None

    def rule(self, mesh: Mesh, degree: int) -> ScreenRule:
        return ScreenRule(mesh, self.slices, self.conductances)


Domain: TypeAlias = Cells | Boundary
Link: TypeAlias = Contact | Screen


@dataclass(frozen=True)
class Seepage:
    """The masses on a named boundary, without its other conditions."""

    boundary: str


Outlet: TypeAlias = str | Cells | Seepage
"""Where a flow leaves: through the boundary of this name, or by the masses in these cells or on these facets."""


class Store(NamedTuple):
    """The storage of some cells."""

    cells: Cells


Sink: TypeAlias = Outlet | Store
"""An entry of a budget."""
