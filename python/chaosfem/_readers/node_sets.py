"""Boundaries from sets of nodes.

A set stands for the sides whose corners all lie in it. But some such sides were never meant, like the edge that
cuts a corner between two walls. So exterior sides come first, and interior ones only for the nodes that these miss.
"""

from functools import cached_property

import numpy as np

from .. import _core
from .._base.checks import listed
from .._base.types import Bools, Floats, Ints
from .._mesh.blocks import LINE, QUAD, Block, joined_groups, ranges
from .._mesh.sides import Sides, number_rows

_SMOOTH = np.cos(np.radians(30))
"""Exterior sides belong to one patch unless their normals differ by more than this angle."""

_CLASH = "are left out, since other boundaries have their names"
_SOLID = "are left out, since they fill whole cells and mark no boundary"
_NO_SIDE = "are left out, since they mark points or curves and not sides of cells"
_UNCLEAR = "are left out, since their nodes do not tell which interior sides are meant"
_LOOSE = "also hold nodes that lie on none of their sides; these nodes are left out"
_CORNER = "may hold a side too many: one at a sharp corner has no node that the set's other sides lack"


def boundaries_of_node_sets(
    node_sets: dict[str, Ints], points: Floats, sides: Sides, facets: list[Block], notes: list[str]
) -> list[Block]:
    """A block for each set that marks a boundary. The sets hold corners of cells only, sorted and once each.

    A set that just repeats the nodes of the region or of the boundary in `facets` with its name is no loss.
    """
    finder = _Finder(points, sides)
    remarks: dict[str, list[str]] = {}
    taken = joined_groups(facets)
    found = []
    for name, nodes in node_sets.items():
        if any(np.array_equal(nodes, _nodes_of(name, blocks)) for blocks in (facets, sides.blocks)):
            continue
        chosen, remark = (nodes[:0], _CLASH) if name in taken else finder.sides_of(nodes)
        if remark:
            remarks.setdefault(remark, []).append(name)
        if len(chosen):
            shape = LINE if sides.dim == 2 else QUAD
            found.append(Block(shape, sides.corners[chosen], chosen, {name: np.arange(len(chosen))}))
    notes += [f"the node sets {listed(names)} {remark}" for remark, names in remarks.items()]
    return found


def _nodes_of(name: str, blocks: list[Block]) -> Ints:
    parts = [block.corners[block.groups[name]].ravel() for block in blocks if name in block.groups]
    return np.unique(np.concatenate(parts)) if parts else np.array([-1])


class _RowsByNode:
    """Finds the rows that lie wholly in a set, in a time that goes with the size of the set."""

    def __init__(self, rows: Ints, point_count: int) -> None:
        self.rows = rows
        self._order = np.argsort(rows[:, 0], kind="stable")
        self._counts = np.bincount(rows[:, 0], minlength=point_count)
        self._firsts = np.cumsum(self._counts) - self._counts

    def within(self, nodes: Ints) -> Ints:
        candidates = np.sort(self._order[ranges(self._firsts[nodes], self._counts[nodes])])
        return np.asarray(candidates[np.isin(self.rows[candidates], nodes).all(axis=1)])


class _Finder:
    def __init__(self, points: Floats, sides: Sides) -> None:
        self._points = points
        self._sides = sides
        self._is_exterior = sides.is_exterior & sides.is_proper
        self._side_rows = _RowsByNode(sides.corners, len(points))
        self._cell_rows = [_RowsByNode(block.corners, len(points)) for block in sides.blocks]

    def sides_of(self, nodes: Ints) -> tuple[Ints, str]:
        """The sides that the nodes stand for, and what the user should know about them, if anything."""
        corners = self._sides.corners
        filled = np.concatenate([cells.rows[cells.within(nodes)].ravel() for cells in self._cell_rows])
        if len(nodes) and np.isin(nodes, filled).all():
            return nodes[:0], _SOLID
        held = self._side_rows.within(nodes)
        held = held[self._sides.is_proper[held]]
        chosen, has_doubtful_corner = self._without_overhangs(held[self._is_exterior[held]])

        inner = held[~self._is_exterior[held]]
        if not np.isin(corners[inner], corners[chosen]).all():
            with_interfaces = np.append(chosen, inner[self._sides.is_interface[inner]])
            if not len(filled):
                chosen = np.append(chosen, inner)
            elif np.isin(corners[inner], corners[with_interfaces]).all():
                chosen = with_interfaces
            else:
                return nodes[:0], _UNCLEAR

        loose_count = np.count_nonzero(~np.isin(nodes, corners[chosen]))
        if 2 * loose_count >= len(nodes):
            return nodes[:0], _NO_SIDE
        return chosen, _LOOSE if loose_count else _CORNER if has_doubtful_corner else ""

    def _without_overhangs(self, held: Ints) -> tuple[Ints, bool]:
        """Drop what a set catches of a neighbouring face, such as the lid's corner triangle between two walls.

        That is a patch without a node of its own, which runs on smoothly into sides outside the set. One that does
        not run on may be meant, so it stays; the second result tells whether there is one.
        """
        if not len(held):
            return held, False
        pairs = self._smooth_pairs
        is_held = np.isin(pairs, held)
        links = np.searchsorted(held, pairs[is_held.all(axis=1)])
        patches = _core.connected_parts(links.astype(np.int32), len(held))
        open_ends = np.searchsorted(held, pairs[is_held & ~is_held[:, ::-1]])
        runs_on = np.isin(patches, patches[open_ends])

        corners = self._sides.corners[held].astype(np.int64)
        nodes, patches_of_nodes = np.divmod(np.unique(corners * len(held) + patches[:, None]), len(held))
        _, firsts, counts = np.unique(nodes, return_index=True, return_counts=True)
        has_own_node = np.isin(patches, patches_of_nodes[firsts[counts == 1]])
        return held[has_own_node | ~runs_on], bool((~has_own_node & ~runs_on).any())

    @cached_property
    def _smooth_pairs(self) -> Ints:
        """(pairs, 2): exterior sides that meet without a sharp bend."""
        exterior = np.flatnonzero(self._is_exterior)
        corners = self._sides.corners[exterior]
        if self._sides.dim == 2:
            joints = np.stack([corners, corners], axis=2)
            is_proper = np.full(corners.shape, True)
        else:
            joints = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)
            is_proper = joints[..., 0] != joints[..., 1]
        owners, _ = np.nonzero(is_proper)
        joints = joints[is_proper]
        _, uses, _ = number_rows(joints, joints[:0], len(self._points))
        pairs = owners[uses[uses[:, 2] == 2, :2]]
        return np.asarray(exterior[pairs[_are_parallel(self._points[corners], pairs)]])


def _are_parallel(corners: Floats, pairs: Ints) -> Bools:
    """For pairs of edges in a plane, or of faces in space."""
    corners = corners / np.abs(corners).max(initial=np.finfo(np.float64).tiny)
    if corners.shape[2] == 2:
        directions = corners[:, 1] - corners[:, 0]
    else:
        directions = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    first = directions[pairs[:, 0]]
    second = directions[pairs[:, 1]]
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return np.asarray(np.abs((first * second).sum(axis=1)) >= _SMOOTH * lengths)
