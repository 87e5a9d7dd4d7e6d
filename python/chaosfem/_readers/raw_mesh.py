"""What every reader returns, and the steps from a file's arrays of numbers to that."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.errors import FileFormatError
from .._base.types import Bools, Floats, Ints
from .._mesh.blocks import Block, concatenated
from .._mesh.sides import edges_of

Values: TypeAlias = NDArray[Any]
"""An array of the type that a file gives it."""
Index: TypeAlias = int | np.integer[Any]

LARGEST_COORDINATE = 1e100
"""Beyond it, volumes and squared distances would overflow."""
LARGEST_INTEGER = 2**53
"""Text is parsed to doubles, which hold every integer below this."""
SAME_NODE = 1e-3
"""Where parts of a mesh are joined, two nodes are one if they are closer than this share of the shortest edge."""


@dataclass(frozen=True)
class RawMesh:
    """The nodes, elements and groups of a file, as it lists them. `notes` become warnings if the mesh is usable."""

    points: Floats  # in single precision if the file has that
    node_numbers: Ints
    blocks: list[Block]
    notes: list[str] = field(default_factory=list)
    node_sets: dict[str, Ints] = field(default_factory=dict)  # name -> rows of the points
    is_from_gmsh: bool = False  # whether advice on Gmsh's physical groups applies
    must_match: bool = False  # whether cells that touch without a common side are an error
    # Whether it had flat cells or polytopes, as layered models do. Their data go by cell, so each cell keeps its volume
    # when it is split, and cells that meet in a mere edge or corner get their own points there.
    is_layered: bool = False

    @property
    def dim(self) -> int:
        return max((block.shape.dim for block in self.blocks if len(block.corners)), default=0)


class Numbering:
    """Finds the rows of the nodes or elements that have given numbers."""

    def __init__(self, pieces: list[Ints]) -> None:
        self.numbers = concatenated(pieces)
        self._order = np.argsort(self.numbers, kind="stable")
        self._sorted = self.numbers[self._order]
        self.repeated: Ints = self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]

    def rows(self, numbers: Ints) -> Ints:
        """The last row with each number, or -1."""
        if not len(self._sorted):
            return np.full(numbers.shape, -1)
        has_gaps = int(self._sorted[-1]) - int(self._sorted[0]) != len(self._sorted) - 1
        if has_gaps or len(self.repeated):
            places = np.searchsorted(self._sorted, numbers, side="right") - 1
        else:
            places = numbers - self._sorted[0]
        is_found = self._sorted.take(places, mode="clip") == numbers
        return np.where(is_found, self._order.take(places, mode="clip"), -1)

    def numbers_in(self, first: int, last: int, step: int) -> Ints:
        """Those of a range that exist. The range may be far longer than the mesh."""
        between = self._sorted[np.searchsorted(self._sorted, first) : np.searchsorted(self._sorted, last, "right")]
        return np.extract((between - first) % step == 0, between)


def numbered_mesh(points: Floats, numbers: Ints, blocks: list[Block], notes: list[str]) -> RawMesh:
    """From blocks whose corners are the `numbers` of nodes. A node may be repeated, but only at the same place."""
    nodes = Numbering([numbers])
    if len(nodes.repeated):
        is_moved = np.isin(numbers, nodes.repeated) & (points != points[nodes.rows(numbers)]).any(axis=1)
        if is_moved.any():
            raise FileFormatError(f"node {numbers[np.argmax(is_moved)]} is defined twice, at different places")
        firsts = np.sort(np.unique(numbers, return_index=True)[1])
        return numbered_mesh(points[firsts], numbers[firsts], blocks, notes)
    resolved = [replace(block, corners=nodes.rows(block.corners)) for block in blocks]
    for block, found in zip(blocks, resolved, strict=True):
        if (found.corners < 0).any():
            row, corner = np.argwhere(found.corners < 0)[0]
            raise FileFormatError(
                f"element {block.numbers[row]} uses node {block.corners[row, corner]}, which the file does not define"
            )
    return RawMesh(points, numbers, resolved, notes)


def check_nodes(block: Block, node_count: int) -> None:
    """For files that count nodes and elements from zero."""
    is_outside = (block.corners < 0) | (block.corners >= node_count)
    if is_outside.any():
        row, corner = np.argwhere(is_outside)[0]
        raise FileFormatError(
            f"element {block.numbers[row]} uses node {block.corners[row, corner]}, but the file has "
            f"{node_count} nodes (both counted from zero)"
        )


def shape_refusal(element: Index, shape: str) -> FileFormatError:
    return FileFormatError(
        f"element {element} is a {shape}, but cells must be triangles, quadrilaterals, tetrahedra, "
        "pyramids, prisms or hexahedra; mesh the domain again with one of these"
    )


def rows_by_tag(tags: Ints) -> dict[int, Ints]:
    """Map each value in `tags`, in rising order, to the positions that hold it."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts)[1:], strict=True))


def in_file_order(tags: Ints) -> list[tuple[int, Ints]]:
    """The items of `rows_by_tag`, in the order in which the values first appear."""
    return sorted(rows_by_tag(tags).items(), key=lambda item: int(item[1][0]))


def add_rows(groups: dict[str, Ints], name: str, rows: Ints) -> None:
    groups[name] = np.append(groups[name], rows) if name in groups else rows


def named_groups(tags: Ints, names_of: Callable[[int], Iterable[str]]) -> dict[str, Ints]:
    """The rows in each group, where a tag, such as the number of a material, stands for some groups."""
    pieces = defaultdict(list)
    for tag, rows in rows_by_tag(tags).items():
        for name in names_of(tag):
            pieces[name].append(rows)
    return {name: concatenated(rows) for name, rows in pieces.items()}


def numbered_groups(tags: Ints) -> dict[str, Ints]:
    """A group for each tag but zero."""
    return named_groups(tags, lambda tag: [str(tag)] if tag else [])


def first_linked(links: Ints, count: int) -> Ints:
    """For each of `count` nodes, the lowest one that the pairs in `links` connect it to."""
    return _core.connected_parts(links.astype(np.int32), count).astype(np.int64)


def shortest_edge(points: Floats, cells: list[Block]) -> float:
    """Of those that have a length."""
    shortest = LARGEST_COORDINATE
    for block in cells:
        for start, end in edges_of(block.shape):
            lengths = np.linalg.norm(points[block.corners[:, end]] - points[block.corners[:, start]], axis=1)
            shortest = lengths.min(initial=shortest, where=lengths > 0)
    return float(shortest)


def are_whole(values: Values) -> Bools:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray((np.abs(values) < LARGEST_INTEGER) & (values == np.floor(values)))


def is_whole(values: Values) -> bool:
    return bool(are_whole(values).all()) if values.dtype.kind == "f" else values.dtype.kind in "iub"


def whole(values: Values, what: str) -> Ints:
    if not is_whole(values):
        raise FileFormatError(f"{what} should hold whole numbers")
    return values.astype(np.int64, copy=False)


def real(values: Values, what: str) -> Floats:
    """Single precision stays as it is, so that `tidy` can tell how far coordinates were rounded."""
    if values.dtype.kind not in "iuf":
        raise FileFormatError(f"{what} should hold numbers")
    with np.errstate(invalid="ignore", over="ignore"):
        return values.astype(np.float32 if values.dtype.str[1:] == "f4" else np.float64, copy=False)


def sized(values: Values, size: int, what: str) -> Values:
    """The values in one row, provided that there are `size` of them."""
    if values.size != size:
        raise FileFormatError(f"{what} should hold {size} values, not {values.size}")
    return values.ravel()


def as_declared(values: Floats, dtype: np.dtype[Any]) -> Values:
    """Numbers from text, as a binary file would hold them. Fractions in an array of integers stay as they are."""
    if dtype.kind != "f":
        return values.astype(np.int64) if is_whole(values) else values
    with np.errstate(over="ignore"):
        return values.astype(dtype.newbyteorder("="), copy=False)
