"""The files of Triangle and TetGen.

A .node and an .ele file hold the mesh, and a .face, .edge or .poly file beside them its boundaries. Each has a line
of counts, and then a numbered line for each item. An element's first *attribute* names its region, and the *marker*
of a side, or else of a node, its boundary. Words after those that a line needs are ignored, as both programs do.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.errors import FileFormatError
from .._base.types import Floats, Ints
from .._mesh.blocks import LINE, TETRA, TRIANGLE, Block
from .._mesh.sides import Sides, are_sides
from .raw_mesh import RawMesh, are_whole, is_whole, numbered_groups, rows_by_tag
from .text import Words, read_text

_SHAPES = {2: TRIANGLE, 3: TETRA}
_SIDE_SHAPES = {TRIANGLE: LINE, TETRA: TRIANGLE}
_SECOND_ORDER_NODES = {TRIANGLE: 6, TETRA: 10}
_MOST_FRACTIONAL_REGIONS = 100
"""An attribute with more values than this, not all whole, is a field and names no regions."""


class _Nodes(NamedTuple):
    points: Floats
    numbers: Ints
    markers: Ints | None


class _File(Words):
    def __init__(self, path: Path) -> None:
        self.name = path.name
        text = re.sub(rb"#.*", b"", read_text(path))
        super().__init__(text, lambda line: f"line {line + 1} of {self.name}", separators=b",")

    def header(self, defaults: list[int]) -> list[int]:
        """A line of counts. It may leave out all but the first, which is that of the lines to come."""
        if not self.lines_left:
            raise FileFormatError(f"{self.name} ends where a line of counts should be")
        (line,) = self.take(1, "counts")
        counts = self.values[self.firsts[line] :][: min(self.counts[line], 1 + len(defaults))]
        if not (are_whole(counts) & (counts >= 0)).all():
            raise self.error(line, "expected counts")
        return [*map(int, counts), *defaults[len(counts) - 1 :]]

    def table(self, count: int, width: int) -> Ints:
        """The first `width` words in each of the next `count` lines, which must be numbers."""
        if count > self.lines_left:
            raise FileFormatError(f"{self.name} is truncated: it announces {count} lines, but has {self.lines_left}")
        table = self.columns(self.take(count, "items"), range(width))
        self.reals(table)
        return table


def read_triangle(path: Path) -> RawMesh:
    node_file = _beside(path, ".node") or _beside(path, ".poly")
    element_file = _beside(path, ".ele")
    if element_file is None:
        raise FileFormatError(
            f"there is no {path.stem}.ele beside it. If this is the input of Triangle or TetGen, "
            f"run that first, and read {path.stem}.1.ele"
        )
    if node_file is None:
        raise FileFormatError(f"there is no {path.stem}.node beside it")
    notes: list[str] = []
    nodes = _nodes(node_file)
    cells = _cells(_File(element_file), nodes, notes)
    node_sets = {} if nodes.markers is None else numbered_groups(nodes.markers)
    if sides := _marked_sides(path, nodes, cells, notes) or _whole_exterior(cells, len(nodes.points), node_sets):
        return RawMesh(nodes.points, nodes.numbers, [cells, sides], notes)
    if len(node_sets) > 1:
        notes.append(
            "the boundaries come from the markers of nodes. A node has only one, so sides are "
            "missing where two boundaries meet; keep the .poly, .edge or .face file beside the mesh"
        )
    return RawMesh(nodes.points, nodes.numbers, [cells], notes, node_sets)


def _beside(path: Path, suffix: str) -> Path | None:
    candidates = [path] if path.suffix.lower() == suffix else [path.with_suffix(s) for s in (suffix, suffix.upper())]
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _nodes(path: Path) -> _Nodes:
    file = _File(path)
    count, dim, attributes, markers = file.header([2, 0, 0])
    if dim not in _SHAPES:
        raise file.error(0, "the second count, the dimension, must be 2 or 3")
    if not count:
        raise FileFormatError(f"{path.name} lists no nodes; they belong in {path.stem}.node")
    table = file.table(count, 1 + dim + attributes + markers)
    numbers = file.whole(table[:, 0])
    file.require(table[:, 0], numbers == numbers[0] + np.arange(count), "the nodes must be numbered consecutively")
    # meshio puts any array of point data in the place of the markers.
    marks = file.values[table[:, 1 + dim + attributes]] if markers else None
    are_markers = marks is not None and is_whole(marks) and np.abs(marks).max() < 2**31
    return _Nodes(file.values[table[:, 1 : 1 + dim]], numbers, np.asarray(marks, np.int64) if are_markers else None)


def _cells(file: _File, nodes: _Nodes, notes: list[str]) -> Block:
    shape = _SHAPES[nodes.points.shape[1]]
    count, size, attributes = file.header([shape.corners, 0])
    if shape == TETRA and size == TRIANGLE.corners:
        shape = TRIANGLE
    if size not in (shape.corners, _SECOND_ORDER_NODES[shape]):
        raise file.error(0, f"a {shape.name} has {shape.corners} or {_SECOND_ORDER_NODES[shape]} nodes, not {size}")
    if not count:
        raise FileFormatError(f"{file.name} lists no elements")
    table = file.table(count, 1 + size + attributes)
    if file.lines_left:
        notes.append(f"{file.name} goes on after the {count} elements that it announces; the rest is left out")
    corners = _node_rows(file, table[:, 1 : 1 + size], nodes)[:, : shape.corners]
    regions = _regions(file.values[table[:, 1 + size :]], notes) if attributes else {}
    return Block(shape, corners, file.whole(table[:, 0]), regions, size > shape.corners)


def _node_rows(file: _File, words: Ints, nodes: _Nodes) -> Ints:
    rows = file.whole(words) - nodes.numbers[0]
    is_inside = (rows >= 0) & (rows < len(nodes.numbers))
    file.require(words, is_inside, f"the nodes are numbered from {nodes.numbers[0]} to {nodes.numbers[-1]}")
    return np.asarray(rows)


def _regions(attributes: Floats, notes: list[str]) -> dict[str, Ints]:
    """Each value of the first attribute names a region."""
    if attributes.shape[1] > 1:
        notes.append(f"the elements have {attributes.shape[1]} attributes, of which only the first names regions")
    values, tags = np.unique(attributes[:, 0], return_inverse=True)
    are_integers = (values == np.floor(values)).all()
    if not np.isfinite(values).all() or (not are_integers and len(values) > _MOST_FRACTIONAL_REGIONS):
        notes.append(f"the elements' attribute is left out, since its {len(values)} values are no numbers of regions")
        return {}
    names = [str(int(value)) if value.is_integer() else repr(value) for value in values.tolist()]
    return {names[tag]: rows for tag, rows in rows_by_tag(tags).items()}


def _whole_exterior(cells: Block, point_count: int, node_sets: dict[str, Ints]) -> Block | None:
    """The exterior sides, if the only marker is on just their nodes. Triangle marks them so by default."""
    if len(node_sets) != 1:
        return None
    ((name, marked),) = node_sets.items()
    sides = Sides([cells], point_count)
    corners = sides.corners[sides.is_exterior, : cells.shape.dim]
    if not np.array_equal(np.unique(corners), np.intersect1d(marked, cells.corners)):
        return None
    rows = np.arange(len(corners))
    return Block(_SIDE_SHAPES[cells.shape], corners, rows, {name: rows})


def _marked_sides(path: Path, nodes: _Nodes, cells: Block, notes: list[str]) -> Block | None:
    """The sides in the first file that has markers for them, and that fits the mesh."""
    for suffix in (".face",) if cells.shape == TETRA else (".edge", ".poly"):
        if side_file := _beside(path, suffix):
            try:
                if sides := _sides(_File(side_file), suffix, nodes, cells):
                    return sides
            except FileFormatError as error:
                # It may be left over from another run, and the cells do not depend on it.
                notes.append(f"the boundaries in {side_file.name} are left out; {error}")
    return None


def _sides(file: _File, suffix: str, nodes: _Nodes, cells: Block) -> Block | None:
    shape = _SIDE_SHAPES[cells.shape]
    if suffix == ".poly":
        (own_count,) = file.header([])
        if not np.array_equal(file.values[file.table(own_count, 3)[:, 1:]], nodes.points[:own_count]):
            raise FileFormatError("its nodes are not those of the mesh")
    count, has_markers = file.header([0])
    if not count or not has_markers:
        return None
    # At second order TetGen lists the middle nodes before the marker, and Triangle does not.
    width = file.counts[file.next_line] if file.lines_left else 0
    has_middles = shape == TRIANGLE and cells.higher_order and width > 1 + _SECOND_ORDER_NODES[shape]
    table = file.table(count, 2 + (_SECOND_ORDER_NODES[shape] if has_middles else shape.corners))
    corners = _node_rows(file, table[:, 1 : 1 + shape.corners], nodes)
    numbers, markers = file.whole(table[:, [0, -1]]).T
    marked = np.flatnonzero(markers)
    file.require(
        table[marked, 0], are_sides(corners[marked], [cells], len(nodes.points)), "this is no side of any cell"
    )
    return Block(shape, corners[marked], numbers[marked], numbered_groups(markers[marked]))
