"""Many polygons of any sizes at once: the cells of a plane mesh, or the faces of polyhedra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.types import Bools, Floats, Ints
from .blocks import Block, concatenated, ranges
from .sides import faces_of


@dataclass(frozen=True)
class Polygons:
    """The nodes of one polygon after another. An *entry* of `nodes` also stands for the edge that starts there."""

    nodes: Ints
    sizes: Ints

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owners(self) -> Ints:
        """The polygon of each entry."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def following(self) -> Ints:
        """The entry at which each edge ends."""
        entries = np.arange(1, len(self.nodes) + 1)
        entries[(self.starts + self.sizes - 1)[self.sizes > 0]] = self.starts[self.sizes > 0]
        return entries

    @property
    def edges(self) -> Ints:
        """(entries, 2)"""
        return np.column_stack([self.nodes, self.nodes[self.following]])

    def entries(self, chosen: Ints | Bools) -> Ints:
        return ranges(self.starts[chosen], self.sizes[chosen])

    def take(self, chosen: Ints | Bools) -> Polygons:
        return Polygons(self.nodes[self.entries(chosen)], self.sizes[chosen])

    def rows(self, chosen: Ints, size: int) -> Ints:
        """The nodes of some polygons of at most this size. A smaller one repeats its last."""
        return np.asarray(self.nodes[self.starts[chosen, None] + np.minimum(range(size), self.sizes[chosen, None] - 1)])

    def without_repeats(self) -> Polygons:
        """Without the edges that end where they start."""
        is_edge = self.nodes != self.nodes[self.following]
        return Polygons(self.nodes[is_edge], np.bincount(self.owners[is_edge], minlength=len(self)))

    def distinct(self) -> tuple[Polygons, Ints]:
        """One for each set of nodes, and the number of each polygon among those."""
        leaders = np.empty(len(self), np.int64)
        for size in np.flatnonzero(np.bincount(self.sizes)).tolist():
            chosen = np.flatnonzero(self.sizes == size)
            leaders[chosen] = chosen[first_equal(np.sort(self.rows(chosen, size), axis=1))]
        is_leader = leaders == np.arange(len(self))
        return self.take(is_leader), (np.cumsum(is_leader) - 1)[leaders]

    def everywhere(self, at_entries: Bools) -> Bools:
        """Whether it holds at all entries of each polygon."""
        return np.asarray(np.bincount(self.owners[~at_entries], minlength=len(self)) == 0)

    def centres(self, points: Floats) -> Floats:
        """The mean of each polygon's nodes. A coordinate that they all share stays exactly as it is."""
        firsts = points[self.nodes[self.starts]]
        offsets = sums(points[self.nodes] - firsts[self.owners], self.owners, len(self))
        return np.asarray(firsts + offsets / self.sizes[:, None])

    def fan_normals(self, points: Floats, pivots: Floats) -> Floats:
        """For each edge, the normal of the triangle from its polygon's pivot, as long as twice the area."""
        spokes = points[self.nodes] - pivots[self.owners]
        return np.cross(spokes, spokes[self.following])

    def normals(self, points: Floats) -> Floats:
        """As long as twice the area."""
        return sums(self.fan_normals(points, points[self.nodes[self.starts]]), self.owners, len(self))


def polygons_of(blocks: Sequence[Block]) -> tuple[Polygons, Ints]:
    """The faces of solids, or else the elements themselves, and the element of each, counted through the blocks."""
    nodes, sizes, counts = [], [], []
    for block in blocks:
        faces = faces_of(block.shape)
        nodes.append(block.corners[:, faces].ravel())
        sizes.append(np.full(len(block.corners) * len(faces), faces.shape[1]))
        counts.append(np.full(len(block.corners), len(faces)))
    face_counts = concatenated(counts)
    return Polygons(concatenated(nodes), concatenated(sizes)), np.repeat(np.arange(len(face_counts)), face_counts)


def first_equal(rows: Ints | Floats) -> Ints:
    """For each row, the first that equals it."""
    order = np.lexsort(rows.T)
    is_first = np.ones(len(rows), bool)
    is_first[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    leaders = np.empty_like(order)
    leaders[order] = order[is_first][np.cumsum(is_first) - 1]
    return leaders


def sums(rows: Floats, owners: Ints, count: int) -> Floats:
    """The sum of the rows of each owner."""
    return np.column_stack([np.bincount(owners, column, count) for column in rows.T]).astype(np.float64)
