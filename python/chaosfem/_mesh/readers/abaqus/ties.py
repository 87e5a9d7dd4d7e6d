"""*TIE glues two surfaces. Where their meshes match, merging their nodes does the same."""

import re
from functools import cached_property

import numpy as np

from ...._base.types import Floats, Ints
from ..raw_mesh import LARGEST_COORDINATE
from ..sides import find_rows
from .card import Card
from .groups import Groups
from .model import Model
from .remarks import Remarks, UnresolvedError
from .scope import concatenated
from .sets import sorted_once

_SAME_POINT = 1e-3
"""Tied nodes coincide if they are closer than this share of the shortest edge at the tie."""
_WIDEST_GAP = 0.25
"""POSITION TOLERANCE raises that share up to this, at which no two nodes of one surface can meet."""
_UNMATCHED = "their surfaces do not match node for node, as they would if meshed as one"
# With these options the surfaces do not touch, or a field that diffuses may jump between them.
_APART = (
    "NO TEMPERATURE",
    "NO PORE",
    "NO ELECTRIC POTENTIAL",
    "NO FLUID ELECTRIC POTENTIAL",
    "NO ION CONCENTRATION",
    "CYCLIC SYMMETRY",
)


def merged_nodes(model: Model, scopes: list[Groups], remarks: Remarks) -> Ints:
    """For each node, the first of those that ties join it to."""
    matcher = _Matcher(model)
    links: list[Ints] = [np.empty((0, 2), np.int64)]
    for groups in scopes:
        for card in groups.scope.ties:
            name = card.name("NAME")
            for secondary, main, *_ in ([*line, ""] for line in card.lines()):
                try:
                    links.append(matcher.links(groups, card, secondary, main))
                except UnresolvedError as cause:
                    remark = f"are not applied, since {cause}. No flux passes through them"
                    remarks.add("*TIE constraint", name.text if name else str(card.place), remark)
    return _first_linked(np.concatenate(links), len(model.points))


def _first_linked(links: Ints, count: int) -> Ints:
    if not len(links):
        return np.arange(count)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(links)), (links[:, 0], links[:, 1])), shape=(count, count))
    _, labels = connected_components(graph, directed=False)
    return np.unique(labels, return_index=True)[1][labels]


def _position_tolerance(card: Card) -> float:
    text = card.word("POSITIONTOLERANCE").replace("D", "E")
    return float(text) if re.fullmatch(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)(E[-+]?[0-9]+)?", text) else 0


class _Matcher:
    def __init__(self, model: Model) -> None:
        self._model = model

    def links(self, groups: Groups, card: Card, secondary: str, main: str) -> Ints:
        """(pairs, 2): the nodes to be merged. One surface may be larger than the other."""
        from scipy.spatial import KDTree

        for option in _APART:
            if card.has(option.replace(" ", "")):
                raise UnresolvedError(f"they have the option {option}")
        surfaces = [self._rows(groups, secondary), self._rows(groups, main)]
        if tied_set := card.option("TIEDNSET"):
            surfaces[0] = np.intersect1d(surfaces[0], groups.nodes.find([tied_set]))[:, None]
        nodes = sorted_once([rows.ravel() for rows in surfaces])
        points = self._model.points[nodes]
        if not all(len(rows) for rows in surfaces) or not (np.abs(points) < LARGEST_COORDINATE).all():
            raise UnresolvedError(_UNMATCHED)
        edge = self._sizes[nodes].min()
        reach = np.clip(_position_tolerance(card), _SAME_POINT * edge, _WIDEST_GAP * edge)
        pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
        merged = _first_linked(pairs, len(nodes))
        first, second = (merged[np.searchsorted(nodes, rows)] for rows in surfaces)
        if first.shape[1] == second.shape[1] > 1:
            both_ways = ((first, second), (second, first))
            is_matched = any((find_rows(one, other, len(nodes)) >= 0).all() for one, other in both_ways)
        else:
            is_matched = bool(np.isin(first, second).all())
        if not is_matched:
            raise UnresolvedError(_UNMATCHED)
        is_tied = np.isin(merged, first) & np.isin(merged, second)
        # Abaqus closes a gap by moving the secondary surface.
        targets = points.copy()
        targets[second] = self._model.points[surfaces[1]]
        is_moved = is_tied & (np.linalg.norm(targets[merged] - points, axis=1) > _SAME_POINT * edge)
        self._model.points[nodes[is_moved]] = targets[merged[is_moved]]
        return np.column_stack([nodes, nodes[merged]])[is_tied]

    def _rows(self, groups: Groups, surface: str) -> Ints:
        """The corners of a surface's faces, or its nodes in one column. Only the corners of cells count."""
        if groups.node_surfaces.knows(surface):
            rows = groups.node_surfaces.find([surface])[:, None]
        else:
            faces = groups.surfaces.find([surface])
            rows = self._model.face_corners(faces[self._model.face_dims(faces) == self._model.dim - 1])
        return rows[np.isfinite(self._sizes[rows]).all(axis=1)]

    @cached_property
    def _sizes(self) -> Floats:
        """For each corner of a cell, about the length of its shortest edge. Other nodes have infinity."""
        corners = self._model.corners[self._model.dims == self._model.dim]
        sizes = np.full(len(self._model.points), np.inf)
        for one, other in zip(corners.T, np.roll(corners, 1, axis=1).T, strict=True):
            lengths = np.linalg.norm(self._model.points[one] - self._model.points[other], axis=1)
            lengths[~(lengths > 0)] = np.inf
            np.minimum.at(sizes, concatenated([one, other]), np.tile(lengths, 2))
        return sizes
