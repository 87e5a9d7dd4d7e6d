"""Exact integrals of data from other meshes, which may vary within a cell in ways that no quadrature rule sees.

The data's cells cut each such cell or facet into *pieces*, on which the data is constant or linear. So one point in
each piece integrates it.
"""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .cell_types import HEX, QUAD, CellType
from .entity_rules import EntityRule
from .functions import CellData, MeshData
from .mesh import Mesh
from .quadrature_points import QuadraturePoints

_SIMPLICES = {
    QUAD: [(0, 1, 2), (0, 2, 3)],
    HEX: [(0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)],
}

_INWARD = 1e-6
"""Of the way from a facet to the centre of its cell."""

_PIECES: WeakKeyDictionary[Mesh, dict[object, tuple[Ints, Floats, Floats]]] = WeakKeyDictionary()


class Overlay:
    """`places` are the cells or facets that are cut, rising, and `cells` has a cell at each.

    Piece k lies in `places[owners[k]]`, and its centroid is the k-th of the `q_points`.
    """

    def __init__(self, mesh: Mesh, of_pieces: Ints, measures: Floats, centroids: Floats, are_facets: bool) -> None:
        self.places, self.owners = np.unique(of_pieces, return_inverse=True)
        self.cells = mesh.topology.facets.sides(self.places)[0] if are_facets else self.places
        self.are_facets = are_facets
        self.measures = measures
        self.q_points = QuadraturePoints.at(mesh, centroids, self.cells[self.owners])

    @classmethod
    def of(cls, mesh: Mesh, places: Ints, data: Sequence[MeshData], *, are_facets: bool) -> Overlay | None:
        """None if the data cuts none of these places."""
        foreign = tuple(each for each in data if _may_cut(each, mesh))
        if not foreign:
            return None
        known = _PIECES.setdefault(mesh, {})
        key = foreign, are_facets, places.tobytes()
        if key not in known:
            known[key] = _pieces(mesh, np.sort(places), foreign, are_facets)
        return cls(mesh, *known[key], are_facets) if len(known[key][0]) else None

    def after(self, others: QuadraturePoints) -> QuadraturePoints:
        """Those other points, and then these."""
        points = np.hstack([others.x, self.q_points.x]).T
        return QuadraturePoints.at(others.mesh, points, np.concatenate([others.cells, self.q_points.cells]))

    def integrals(self, values: Floats) -> Floats:
        """Over each place, of values at the points."""
        return np.asarray(np.bincount(self.owners, self.measures * values[: len(self.owners)]), float)

    def project(self, values: Floats, weight: Floats | None = None) -> tuple[Floats, Floats]:
        """On each place, the mean m of the values under a weight w, and ∫ w² (values - m)²."""
        count = len(self.owners)
        values = values[:count]
        weight = np.ones(count) if weight is None else weight[:count]
        totals = self.integrals(weight)
        means = self.integrals(weight * values) / np.where(totals > 0, totals, 1)
        return means, self.integrals(np.square(weight * (values - means[self.owners])))

    def find(self, places: Ints) -> tuple[Ints, Ints]:
        """Which of some places are cut, and the position of each among ours."""
        positions = np.searchsorted(self.places, places).clip(max=len(self.places) - 1)
        cut = np.flatnonzero(self.places[positions] == places)
        return cut, positions[cut]

    def representatives(self, rule: EntityRule, weight: Floats) -> QuadraturePoints:
        """The rule's points, with those of cut places moved to pieces that are drawn in proportion to a weight."""
        cut, positions = self.find(rule.numbers)
        count = rule.measures.shape[1]
        totals = self.integrals(weight)
        shares = self.measures * weight[: len(self.owners)] / np.where(totals > 0, totals, 1)[self.owners]
        # The shares of each place with any weight sum to one.
        earlier = np.cumsum(totals > 0) - 1
        has_weight = totals[positions] > 0
        targets = earlier[positions[has_weight], None] + (np.arange(count) + 0.5) / count
        pieces = np.searchsorted(np.cumsum(shares), targets.ravel())
        x = rule.q_points.x.copy()
        x[:, (cut[has_weight, None] * count + np.arange(count)).ravel()] = self.q_points.x[:, pieces]
        return rule.q_points.moved(x)


def _may_cut(data: MeshData, mesh: Mesh) -> bool:
    """`NodeData` is continuous, so quadrature resolves it unless its mesh is the finer one."""
    if data.mesh.cells is mesh.cells or data.mesh.dim != mesh.dim:
        return False
    return isinstance(data, CellData) or len(data.mesh.cells) > len(mesh.cells)


def _pieces(mesh: Mesh, places: Ints, data: Sequence[MeshData], are_facets: bool) -> tuple[Ints, Floats, Floats]:
    columns: dict[Mesh, list[Floats]] = {}
    for each in data:
        is_by_cell = isinstance(each, CellData)
        columns.setdefault(each.mesh, []).append(each.values if is_by_cell else each.values[each.mesh.cells])
    meshes = [
        (other.topology.locator, _simplices(other.kind), np.column_stack(values)[other.topology.order])
        for other, values in columns.items()
    ]
    kind = mesh.kind.facet_type if are_facets else mesh.kind
    assert kind is not None
    points = mesh.points
    vertices = mesh.cells[places] if not are_facets else mesh.topology.facet_vertices(places)
    if are_facets:
        points, vertices = _moved_inward(mesh, places, vertices)
    owners, measures, centroids = _core.overlay(points, vertices, _simplices(kind), meshes)
    return places[owners], measures, centroids


def _moved_inward(mesh: Mesh, facets: Ints, vertices: Ints) -> tuple[Floats, Ints]:
    """Copies of the facets just inside their cells, since the data may jump or end on the facets themselves."""
    cells, _ = mesh.topology.facets.sides(facets)
    steps = _INWARD * (mesh.topology.centres(mesh.cells[cells]) - mesh.topology.centres(vertices))
    corners = mesh.points[vertices] + steps[:, None]
    return corners.reshape(-1, mesh.dim), np.arange(vertices.size).reshape(vertices.shape)


def _simplices(kind: CellType) -> Ints:
    return np.array(_SIMPLICES.get(kind, [range(len(kind.corners))]))
