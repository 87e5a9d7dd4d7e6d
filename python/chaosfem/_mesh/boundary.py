"""Parts of the boundary, described by names so that they hold on every mesh of the domain."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.types import Ints
from .mesh import Mesh


@dataclass(frozen=True)
class Boundary:
    """The facets of a named boundary, or without a name all exterior facets."""

    name: str | None
    within: tuple[str, ...] = ()
    """Only facets that also belong to all of these count."""
    without: tuple[str, ...] = ()
    """Facets that belong to one of these do not count."""

    def facets(self, mesh: Mesh) -> Ints:
        facets = mesh.topology.facets.exterior if self.name is None else mesh.boundary_facets(self.name)
        for name in self.within:
            facets = facets[np.isin(facets, mesh.boundary_facets(name))]
        for name in self.without:
            facets = facets[~np.isin(facets, mesh.boundary_facets(name))]
        return facets

    def inside(self, name: str) -> Boundary:
        return replace(self, within=(*self.within, name))

    def outside(self, name: str) -> Boundary:
        return replace(self, without=(*self.without, name))
