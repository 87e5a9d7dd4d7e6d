"""The disc, ball or cylinder of a well, and quadrature over it on a mesh of any fineness.

Cells that lie wholly within the bore get a plain Gauss rule. Those that its surface may cut are clipped to it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._base.types import Bools, Floats, Ints
from .clipping import Points, in_disc, in_solid
from .entity_rules import CellSetRule
from .mesh import Mesh

_DEGREE = 5
"""Of the rule in cells that lie wholly inside. It is exact for every test function."""
# Gauss points between two breaks, in cut cells that are smaller than the radius and in others. A small cell's outline
# is nearly straight, and there are many of them.
_POINTS_IN_SMALL_CELLS = {2: 4, 3: 2}
_POINTS_IN_LARGE_CELLS = {2: 7, 3: 5}
_CELLS_AT_ONCE = 1024


class BoreRule(NamedTuple):
    """The points lie in `cells`, at `reference`. Their weights sum to the volume that is within the domain."""

    cells: Ints
    reference: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Bore:
    """A disc or a ball around `start`, or with an `end` the cylinder between the two."""

    start: Floats
    end: Floats | None
    radius: float

    @property
    def ends(self) -> Floats:
        """Of its axis, as two rows. They are the same for a disc or a ball."""
        return np.array([self.start, self.start if self.end is None else self.end])

    @property
    def length(self) -> float | None:
        return None if self.end is None else math.dist(self.start, self.end)

    @property
    def volume(self) -> float:
        section = math.pi * self.radius * self.radius
        if self.length is not None:
            return section * self.length
        return section if len(self.start) == 2 else 4 / 3 * self.radius * section

    def near_energies(self, distances: Floats) -> Floats:
        """Of the flow from the bore out to so far beyond it, for a rate and a conductivity of one."""
        if self.length is None and len(self.start) == 3:
            return (1 / self.radius - 1 / (self.radius + distances)) / (4 * math.pi)
        return np.log1p(distances / self.radius) / (2 * math.pi * (self.length or 1))

    def rule(self, mesh: Mesh) -> BoreRule:
        if mesh not in _CELL_BALLS:
            _CELL_BALLS[mesh] = _CellBalls.of(mesh)
        balls = _CELL_BALLS[mesh]
        if self not in balls.rules:
            balls.rules[self] = self._new_rule(mesh, balls)
        return balls.rules[self]

    def _new_rule(self, mesh: Mesh, balls: _CellBalls) -> BoreRule:
        distances = self._distances(self._local(balls.centres))
        near = np.flatnonzero(distances <= 1 + balls.radii / self.radius)
        corners = self._local(mesh.points[mesh.cells[near]])
        is_inside = self._holds(corners).all(axis=1)
        whole = CellSetRule(mesh, near[is_inside], _DEGREE)
        points = whole.reference.points
        cells = np.repeat(whole.cells, len(points))
        rules = [BoreRule(cells, np.tile(points, (len(whole.cells), 1)), whole.measures.ravel())]
        is_small = 2 * balls.radii[near] < self.radius
        for is_chosen, counts in ((is_small, _POINTS_IN_SMALL_CELLS), (~is_small, _POINTS_IN_LARGE_CELLS)):
            cut = np.flatnonzero(is_chosen & ~is_inside)
            for first in range(0, len(cut), _CELLS_AT_ONCE):
                some = cut[first : first + _CELLS_AT_ONCE]
                clipped = self._clipped(mesh, corners[some], counts[mesh.dim])
                rules.append(self._located(mesh, near[some], clipped))
        return BoreRule(*(np.concatenate(arrays) for arrays in zip(*rules, strict=True)))

    def _clipped(self, mesh: Mesh, corners: Floats, count: int) -> Points:
        if mesh.dim == 2:
            return in_disc(mesh.kind, corners, count)
        length = None if self.length is None else self.length / self.radius
        return in_solid(mesh.kind, corners, length, count)

    def _located(self, mesh: Mesh, cells: Ints, points: Points) -> BoreRule:
        x = self.start + self.radius * np.einsum("nb,ab->na", points.x, self._basis())
        holders, reference = mesh.topology.locate(x, cells[points.owners])
        is_held = holders >= 0
        return BoreRule(holders[is_held], reference[is_held], points.weights[is_held] * self.radius**mesh.dim)

    def _basis(self) -> Floats:
        """Orthonormal columns, of which the last runs along a cylinder."""
        if self.end is None:
            return np.eye(len(self.start))
        along = (self.end - self.start) / np.linalg.norm(self.end - self.start)
        across = np.cross(along, np.eye(3)[np.abs(along).argmin()])
        across /= np.linalg.norm(across)
        return np.column_stack([across, np.cross(along, across), along])

    def _local(self, points: Floats) -> Floats:
        """Along the basis, in radii."""
        return np.asarray(np.einsum("...a,ab->...b", points - self.start, self._basis() / self.radius))

    def _distances(self, local: Floats) -> Floats:
        """From the centre, or from the cylinder's axis between its ends."""
        offsets = local.copy()
        if self.length is not None:
            offsets[..., 2] -= local[..., 2].clip(0, self.length / self.radius)
        return np.asarray(np.linalg.norm(offsets, axis=-1))

    def _holds(self, local: Floats) -> Bools:
        is_near = self._distances(local) <= 1
        if self.length is not None:
            is_near &= (local[..., 2] >= 0) & (local[..., 2] <= self.length / self.radius)
        return np.asarray(is_near)


class _CellBalls(NamedTuple):
    """A ball around each cell of a mesh, which all bores share, and the rules that they have on it."""

    centres: Floats
    radii: Floats
    rules: WeakKeyDictionary[Bore, BoreRule]

    @classmethod
    def of(cls, mesh: Mesh) -> _CellBalls:
        centres = mesh.topology.centres(mesh.cells)
        squares = np.zeros(len(centres))
        for vertices in mesh.cells.T:
            arms = mesh.points[vertices] - centres
            np.maximum(squares, np.vecdot(arms, arms), out=squares)
        return cls(centres, np.sqrt(squares), WeakKeyDictionary())


_CELL_BALLS: WeakKeyDictionary[Mesh, _CellBalls] = WeakKeyDictionary()
