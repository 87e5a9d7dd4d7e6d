"""Elements of several shapes, in blocks with named groups, as mesh files list them. Groups follow their elements."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.arrays import unique
from .._base.types import Bools, Ints


class Shape(NamedTuple):
    name: str
    dim: int
    corners: int
    face_size: int = 0
    """Only for a polyhedron, whose corners are its faces in turn. A face with fewer corners repeats its last."""


POINT = Shape("point", 0, 1)
LINE = Shape("line", 1, 2)
TRIANGLE = Shape("triangle", 2, 3)
QUAD = Shape("quadrilateral", 2, 4)
TETRA = Shape("tetrahedron", 3, 4)
PYRAMID = Shape("pyramid", 3, 5)
"""The base in cyclic order, and then the apex."""
PRISM = Shape("prism", 3, 6)
"""One triangle, and then the other: corner k + 3 is joined to corner k."""
HEX = Shape("hexahedron", 3, 8)
"""One face in cyclic order, and then the opposite one: corner k + 4 is joined to corner k."""


def polygon(corners: int) -> Shape:
    return {3: TRIANGLE, 4: QUAD}.get(corners, Shape("polygon", 2, corners))


def polyhedron(faces: int, face_size: int) -> Shape:
    return Shape("polyhedron", 3, faces * face_size, face_size)


def is_polytope(shape: Shape) -> bool:
    return shape.name in ("polygon", "polyhedron")


@dataclass(frozen=True)
class Block:
    """Elements of one shape, of either orientation."""

    shape: Shape
    corners: Ints  # (elements, shape.corners), rows of the points
    numbers: Ints  # what the file calls each element
    groups: dict[str, Ints]  # name -> rows of `corners`
    higher_order: bool = False


def merged_by_shape(blocks: list[Block]) -> list[Block]:
    """One block for each shape, in which no element is repeated."""
    by_shape = defaultdict(list)
    for block in blocks:
        by_shape[block.shape].append(block)
    return [_without_repeats(joined(parts)) for parts in by_shape.values()]


def joined(blocks: list[Block]) -> Block:
    """The blocks have one shape."""
    return Block(
        blocks[0].shape,
        np.concatenate([block.corners for block in blocks]),
        np.concatenate([block.numbers for block in blocks]),
        joined_groups(blocks),
        any(block.higher_order for block in blocks),
    )


def joined_groups(blocks: list[Block]) -> dict[str, Ints]:
    """The members of each group, counted through all of the blocks."""
    members = defaultdict(list)
    offset = 0
    for block in blocks:
        for name, rows in block.groups.items():
            members[name].append(rows.astype(np.int64) + offset)
        offset += len(block.corners)
    return {name: np.concatenate(rows) for name, rows in members.items()}


def in_pieces(block: Block, shape: Shape, pieces: Ints, counts: Ints) -> Block:
    """Replace each element by so many consecutive rows of `pieces`, which inherit its number and groups."""
    firsts = np.cumsum(counts) - counts
    groups = {name: ranges(firsts[rows], counts[rows]) for name, rows in block.groups.items()}
    return Block(shape, pieces, np.repeat(block.numbers, counts), groups, block.higher_order)


def chosen(block: Block, is_chosen: Bools) -> Block:
    return in_pieces(block, block.shape, block.corners[is_chosen], is_chosen.astype(np.int64))


def ranges(firsts: Ints, counts: Ints) -> Ints:
    """So many consecutive numbers from each of `firsts`."""
    places = np.cumsum(counts) - counts
    return np.asarray(np.repeat(firsts - places, counts) + np.arange(counts.sum()))


def are_distinct(rows: Ints) -> Bools:
    """Whether no number is repeated along the last axis."""
    distinct = np.ones(rows.shape[:-1], bool)
    for later in range(1, rows.shape[-1]):
        for earlier in range(later):
            distinct &= rows[..., earlier] != rows[..., later]
    return distinct


def _without_repeats(block: Block) -> Block:
    """Keep the first of the elements on the same corners, and put it in the groups of all of them.

    MSH 2.2 writes an element once per group, and reversed where the group holds its entity reversed.
    """
    keys = np.sort(block.corners, axis=1)
    order = np.lexsort(keys.T)
    keys = keys[order]
    is_first = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
    kept = np.zeros(len(order), dtype=bool)
    kept[order[is_first]] = True
    new_row = np.empty(len(order), dtype=np.int64)
    new_row[order] = (np.cumsum(kept) - 1)[order[is_first]][np.cumsum(is_first) - 1]
    groups = {name: sorted_once([new_row[rows]]) for name, rows in block.groups.items() if len(rows)}
    return Block(block.shape, block.corners[kept], block.numbers[kept], groups, block.higher_order)


def concatenated(pieces: list[Ints]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *pieces])


def sorted_once(pieces: list[Ints]) -> Ints:
    """The union of some sets of rows."""
    return unique(concatenated(pieces))
