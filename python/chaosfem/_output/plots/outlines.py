"""The lines that show a part of a mesh along two axes. They are segments of shape (n, 2, 2)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.types import Floats, Ints
from ..._mesh.geometry import outward_normals
from ..._mesh.mesh import Mesh

# A facet is seen edge-on if the cosine of its normal with the line of sight is below this.
_EDGE_ON = 1e-6


def outline_of_cells(mesh: Mesh, axes: Sequence[int], cells: Ints | None = None) -> Floats:
    """By default of all. A solid's is its silhouette: the edges between facets that face the viewer differently."""
    topology = mesh.topology
    if cells is None:
        facets = topology.facets.exterior
        owners, _ = topology.facets.sides(facets)
    else:
        of_cells = topology.facets.of_cells[cells]
        distinct, places, uses = np.unique(of_cells, return_index=True, return_counts=True)
        facets = distinct[uses == 1]
        owners = cells[places[uses == 1] // of_cells.shape[1]]
    vertices = topology.facet_vertices(facets)
    corners = mesh.points[vertices]
    if mesh.dim == 2:
        return corners
    line_of_sight = 3 - sum(axes)
    cosines = outward_normals(corners, topology.centres(mesh.cells[owners]))[:, line_of_sight]
    facing = np.where(np.abs(cosines) > _EDGE_ON, np.sign(cosines), 0)
    edge_facing = facing.astype(int).repeat(vertices.shape[1])
    edges_by_facing = np.unique(np.column_stack([_edges(vertices), edge_facing]), axis=0)
    edges, facings = np.unique(edges_by_facing[:, :2], axis=0, return_counts=True)
    return np.asarray(mesh.points[edges[facings > 1]][..., list(axes)])


def outline_of_facets(mesh: Mesh, axes: Sequence[int], facets: Ints) -> Floats:
    """In 2D the facets themselves, and in 3D their rim."""
    vertices = mesh.topology.facet_vertices(facets)
    if mesh.dim == 3:
        edges, uses = np.unique(_edges(vertices), axis=0, return_counts=True)
        vertices = edges[uses == 1]
    return np.asarray(mesh.points[vertices][..., list(axes)])


def _edges(vertices: Ints) -> Ints:
    """Of each face in turn, with the lower vertex first."""
    return np.sort(np.stack([vertices, np.roll(vertices, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
