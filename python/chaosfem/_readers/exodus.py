"""Exodus II files, which are netCDF files with agreed names for their variables.

Elements come in *blocks* of one type, which become regions. A *side set* lists pairs of an element and the number of
one of its sides, and becomes a boundary, as does a *node set*. Each kind of group has its own ids, and perhaps names.
Nodes and elements are counted from one. An NSIDED block lists polygons of any size, and an NFACED block polyhedra,
by the numbers of their faces in the *face blocks*.
"""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._base.checks import listed
from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .._mesh.blocks import (
    HEX,
    LINE,
    POINT,
    PRISM,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    Block,
    Shape,
    concatenated,
    polygon,
    sorted_once,
)
from .._mesh.polygons import Polygons
from .._mesh.sides import faces_of, number_rows
from .hdf5 import Hdf5Process
from .polytopes import polygon_blocks, polyhedron_blocks
from .raw_mesh import RawMesh, Values, add_rows, real, rows_by_tag, shape_refusal, sized, whole
from .text import decoded

# netCDF gives about this for a number that was never written.
_FILL_VALUE = 9.9692e36
# The kinds of group that are not read, with the start of their variables' names.
_OTHER_GROUPS = {"ed": "ebconn", "fa": "fbconn", "es": "edge_es", "fs": "face_fs"}


def read_exodus(path: Path) -> RawMesh:
    notes: list[str] = []
    with _opened(path, notes) as database:
        points = _points(database)
        owners, empty = _element_blocks(database, points)
        if not owners:
            raise FileFormatError("the file holds no elements")
        blocks = [owner.block for owner in owners]
        dim = max(block.shape.dim for block in blocks)
        sets = _side_sets(database, owners, points)
        facets = [facet for _, parts in sets for facet in parts]
        empty += [label for label, parts in sets if not parts]

        # Blocks have the first claim to the ids of regions, and side sets to those of boundaries.
        namer = _Namer()
        claims = [("block", owner.label, owner.block) for owner in owners if owner.block.shape.dim == dim]
        claims += [("sideset", label, facet) for label, parts in sets for facet in parts]
        claims += [("block", owner.label, owner.block) for owner in owners if owner.block.shape.dim < dim]
        for kind, label, block in claims:
            block.groups[namer.name(kind, label, block.shape.dim)] = np.arange(len(block.corners))
        empty += _add_element_sets(database, owners, namer)
        node_sets = _node_sets(database, blocks + facets, len(points), namer)
        _note_what_is_left_out(database, empty)
    numbered = [(label.text, parts) for label, parts in sets if label.is_id]
    if lower := [text for text, parts in numbered if any(facet.shape.dim < dim - 1 for facet in parts)]:
        notes.append(f"the {'points' if dim == 2 else 'edges'} of the side sets {listed(lower)} are left out")
    return RawMesh(points, np.arange(len(points)) + 1, blocks + facets, notes, node_sets)


# netCDF 3. Its library fills a truncated file up with zeros, and SciPy's reader lacks the variant with 64-bit data.

# By the first bytes of the file: the bytes of a count, and of an offset.
_WIDTHS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
_TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1))
_DIMENSION_LIST = 10
_VARIABLE_LIST = 11
_ATTRIBUTE_LIST = 12
_MOST_DIMENSIONS = 32


class _Layout(NamedTuple):
    shape: list[int]  # a variable that grows with time has the length 0 in that dimension
    dtype: np.dtype[Any]
    offset: int


class ClassicFile:
    """The header lists the dimensions, the attributes, and each variable with the place of its values."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        self._count_bytes, offset_bytes = _WIDTHS[self._bytes(4)]
        self._count()  # of the times
        named_lengths = [(self._name(), self._count()) for _ in self._list(_DIMENSION_LIST)]
        self.dimensions = dict(named_lengths)
        self._attributes()
        self.variables: dict[str, dict[str, Any]] = {}
        self._layouts = {}
        for _ in self._list(_VARIABLE_LIST):
            name = self._name()
            rank = self._count()
            axes = [self._count() for _ in range(min(rank, _MOST_DIMENSIONS))]
            if rank > _MOST_DIMENSIONS or any(axis >= len(named_lengths) for axis in axes):
                raise self._damage()
            self.variables[name] = self._attributes()
            dtype = self._type()
            self._count()  # of its bytes
            self._layouts[name] = _Layout([named_lengths[axis][1] for axis in axes], dtype, self._integer(offset_bytes))

    def values(self, name: str) -> Values:
        shape, dtype, offset = self._layouts[name]
        size = math.prod(shape) * dtype.itemsize
        if size == 0:
            return np.empty(0, dtype)
        if offset + size > self._size:
            raise FileFormatError(f"the file ends before the variable {name!r} does; it is truncated or damaged")
        require_memory(3 * size, f"the variable {name!r}")
        self._stream.seek(offset)
        return np.frombuffer(self._bytes(size), dtype).reshape(shape)

    def _bytes(self, size: int) -> bytes:
        if self._stream.tell() + size > self._size:
            raise self._damage()
        return self._stream.read(size)

    def _padded(self, size: int) -> bytes:
        return self._bytes(size + -size % 4)[:size]

    def _integer(self, size: int) -> int:
        return int.from_bytes(self._bytes(size), "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _name(self) -> str:
        name = self._padded(self._count())
        if not name:
            raise self._damage()
        return name.decode(errors="replace")

    def _type(self) -> np.dtype[Any]:
        code = self._integer(4)
        if code not in _TYPES:
            raise self._damage()
        return np.dtype(_TYPES[code])

    def _list(self, tag: int) -> range:
        found = self._integer(4)
        length = self._count()
        if found != tag and (found, length) != (0, 0):
            raise self._damage()
        return range(length)

    def _attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {}
        for _ in self._list(_ATTRIBUTE_LIST):
            name = self._name()
            dtype = self._type()
            data = self._padded(self._count() * dtype.itemsize)
            attributes[name] = data.decode(errors="replace") if dtype.kind == "S" else np.frombuffer(data, dtype)
        return attributes

    def _damage(self) -> FileFormatError:
        return FileFormatError(f"the netCDF header is truncated or damaged near byte {self._stream.tell()}")


# The variables of a file in netCDF 3 or 4

_HDF5_MARK = b"\x89HDF"
# HDF5 lets a block of the user's come first, whose length is a power of two.
_HDF5_STARTS = (0, *(2**power for power in range(9, 21)))


class _Label(NamedTuple):
    """What a block or set is called: its name, or else its id."""

    text: str
    is_id: bool


@dataclass(frozen=True)
class _Database:
    dimensions: dict[str, int]
    variables: dict[str, dict[str, Any]]  # the attributes of each
    read: Callable[[str], Values]
    notes: list[str]

    def values(self, name: str) -> Values:
        if name not in self.variables:
            raise FileFormatError(f"the variable {name!r} is missing; this is no complete Exodus mesh")
        return np.asarray(self.read(name))

    def positions(self, name: str, count: int, what: str) -> Ints:
        """Numbers of nodes or elements, of which there are `count`, as counted from zero."""
        numbers = whole(self.values(name), f"the variable {name!r}")
        outside = (numbers < 1) | (numbers > count)
        if outside.any():
            raise FileFormatError(f"the variable {name!r} lists {what} {numbers[outside][0]}, but the file has {count}")
        return numbers - 1

    def numbered(self, prefix: str) -> list[int]:
        """The numbers that follow `prefix` in the names of variables."""
        endings = [name.removeprefix(prefix) for name in self.variables if name.startswith(prefix)]
        return [int(ending) for ending in endings if ending.isascii() and ending.isdigit() and len(ending) < 10]

    def labels(self, kind: str, prefix: str) -> dict[int, _Label]:
        """Those of all blocks or sets of a kind, by the number in their variables, which begin with `prefix`."""
        ids = []
        if f"{kind}_prop1" in self.variables:
            ids = whole(self.values(f"{kind}_prop1"), f"the variable '{kind}_prop1'").ravel().tolist()
        names = self._texts(f"{kind}_names")
        labels = {number: _Label(str(number), is_id=True) for number in self.numbered(prefix)}
        labels |= {number: _Label(str(value), is_id=True) for number, value in enumerate(ids, 1)}
        labels |= {number: _Label(name, is_id=False) for number, name in enumerate(names, 1) if name}
        return dict(sorted(labels.items()))

    def _texts(self, name: str) -> list[str]:
        if name not in self.variables:
            return []
        letters = self.values(name)
        if letters.dtype.kind in "OU":
            return [str(text).strip() for text in letters.ravel()]
        if letters.size and (letters.dtype.itemsize != 1 or letters.ndim != 2):
            raise FileFormatError(f"the variable {name!r} should hold a row of letters for each name")
        return [decoded(row.tobytes().partition(b"\0")[0], self.notes).strip() for row in letters if letters.size]


@contextlib.contextmanager
def _opened(path: Path, notes: list[str]) -> Iterator[_Database]:
    with path.open("rb") as stream:

        def mark_at(start: int) -> bytes:
            stream.seek(start)
            return stream.read(len(_HDF5_MARK))

        if mark_at(0) in _WIDTHS:
            file = ClassicFile(stream)
            yield _Database(file.dimensions, file.variables, file.values, notes)
            return
        if not any(mark_at(start) == _HDF5_MARK for start in _HDF5_STARTS):
            raise FileFormatError("this is no Exodus II file, since it is neither netCDF 3 nor netCDF 4")
    name = str(path.absolute())
    with Hdf5Process("netCDF4") as process:
        dimensions, variables = process.ask("the file", "outline", name)
        yield _Database(dimensions, variables, lambda key: process.ask(repr(key), "variable", name, key), notes)


# Nodes and element blocks


def _points(database: _Database) -> Floats:
    if "coord" in database.variables:
        points = real(database.values("coord"), "the variable 'coord'").T
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise FileFormatError("the variable 'coord' should have a row for each of 2 or 3 coordinates")
    else:
        is_solid = "coordz" in database.variables
        names = ["coordx", "coordy", "coordz"][: 3 if is_solid else 2]
        columns = [real(database.values(name), f"the variable {name!r}") for name in names]
        points = np.column_stack([sized(column, columns[0].size, "each array of coordinates") for column in columns])
    with np.errstate(invalid="ignore", over="ignore"):
        is_missing = np.isclose(points, _FILL_VALUE).any(axis=1)
    if is_missing.any():
        raise FileFormatError(f"the coordinates of node {np.argmax(is_missing) + 1} were never written")
    return points


# Types are told by their first letters, and corners come first in all of them.
_PREFIXES = {
    POINT: "CIR SPH POI NOD PAR",
    LINE: "BAR BEA EDG LIN ROD SPR TRU",
    TRIANGLE: "TRI",
    QUAD: "QUA SHE",
    TETRA: "TET",
    PYRAMID: "PYR",
    PRISM: "WED PRI",
    HEX: "HEX",
}
_SHAPES = {prefix: shape for shape, prefixes in _PREFIXES.items() for prefix in prefixes.split()}
_POLYGONS = "NSIDED"
_POLYHEDRA = "NFACED"


@dataclass(frozen=True)
class _ElementBlock:
    label: _Label
    type_name: str
    block: Block  # its numbers count through the file from one. Polygons and polyhedra have a block for each size

    @property
    def is_polytope(self) -> bool:
        return self.type_name in (_POLYGONS, _POLYHEDRA)

    @property
    def is_named_shell(self) -> bool:
        return "SHELL" in self.type_name or self.type_name.startswith("BEA")


def _element_blocks(database: _Database, points: Floats) -> tuple[list[_ElementBlock], list[_Label]]:
    """The blocks that have elements, and the labels of the others."""
    node_count, coordinate_count = points.shape
    blocks = []
    empty = []
    total = 0
    faces = _faces(database, node_count) if database.numbered("facconn") else None
    for number, label in sorted((database.labels("eb", "facconn") | database.labels("eb", "connect")).items()):
        variable = f"connect{number}"
        if faces is not None and f"facconn{number}" in database.variables and variable not in database.variables:
            cells = _lists(database, f"facconn{number}", f"ebepecnt{number}", len(faces), "face")
            require_memory(32 * int(faces.sizes[cells.nodes].sum()), "the faces of these polyhedra")
            parts = polyhedron_blocks(faces.take(cells.nodes), cells.sizes, total + 1 + np.arange(len(cells)))
            blocks += [_ElementBlock(label, _POLYHEDRA, part) for part in parts]
            total += len(cells)
            continue
        if variable not in database.variables and not database.dimensions.get(f"num_el_in_blk{number}"):
            empty.append(label)
            continue
        nodes = database.positions(variable, node_count, "node")
        if nodes.size == 0:
            empty.append(label)
            continue
        type_name = _type_name(database, variable)
        if type_name == _POLYGONS:
            cells = _lists(database, variable, f"ebepecnt{number}", node_count, "node")
            parts = polygon_blocks(cells, total + 1 + np.arange(len(cells)))
            blocks += [_ElementBlock(label, type_name, part) for part in parts]
            total += len(cells)
            continue
        shape = _shape(type_name, nodes.shape[-1] if nodes.ndim == 2 else 0, total + 1)
        numbers = total + 1 + np.arange(len(nodes))
        block = Block(shape, nodes[:, : shape.corners], numbers, {}, nodes.shape[1] > shape.corners)
        blocks.append(_ElementBlock(label, type_name, block))
        total += len(nodes)
    if total < database.dimensions.get("num_elem", 0):
        raise FileFormatError(
            f"the blocks hold {total} elements, but there should be {database.dimensions['num_elem']}"
        )
    if coordinate_count == 2:
        blocks = [_as_line(owner) if _is_curved_line(owner, blocks) else owner for owner in blocks]
    return blocks, empty


def _type_name(database: _Database, variable: str) -> str:
    return str(database.variables[variable].get("elem_type", "")).partition("\0")[0].strip().upper()


def _lists(database: _Database, variable: str, sizes_variable: str, count: int, what: str) -> Polygons:
    """The nodes or faces of each element or face of a block. The file has `count` of them."""
    members = database.positions(variable, count, what)
    if members.ndim == 2 and sizes_variable not in database.variables:
        return Polygons(members.ravel(), np.full(len(members), members.shape[1]))
    sizes = whole(database.values(sizes_variable), f"the variable {sizes_variable!r}").ravel()
    if ((sizes < 0) | (sizes > members.size)).any() or sizes.sum() != members.size:
        raise FileFormatError(f"the counts in {sizes_variable!r} should add up to the length of {variable!r}")
    return Polygons(members.ravel(), sizes)


def _faces(database: _Database, node_count: int) -> Polygons:
    """Those of all face blocks, through which they are counted."""
    blocks = []
    for number in sorted(database.numbered("fbconn")):
        faces = _lists(database, f"fbconn{number}", f"fbepecnt{number}", node_count, "node")
        shape = _SHAPES.get(_type_name(database, f"fbconn{number}")[:3])
        if shape and (faces.sizes > shape.corners).any():
            raise FileFormatError(f"the faces in 'fbconn{number}' are of higher order, which polyhedra may not have")
        blocks.append(faces)
    return Polygons(concatenated([faces.nodes for faces in blocks]), concatenated([faces.sizes for faces in blocks]))


def _is_curved_line(owner: _ElementBlock, blocks: list[_ElementBlock]) -> bool:
    """In a plane, a shell of three nodes is a quadratic line. Yet it is a triangle if its third node is a corner."""
    if not _is_three_node_shell(owner):
        return False
    corners = [other.block.corners[:, :2] if _is_three_node_shell(other) else other.block.corners for other in blocks]
    has_cells = any(other.block.shape.dim == 2 and not _is_three_node_shell(other) for other in blocks)
    return has_cells and not any(np.isin(owner.block.corners[:, 2], nodes).any() for nodes in corners)


def _is_three_node_shell(owner: _ElementBlock) -> bool:
    return owner.type_name.startswith("SHE") and owner.block.shape == TRIANGLE and not owner.block.higher_order


def _as_line(owner: _ElementBlock) -> _ElementBlock:
    return replace(owner, block=Block(LINE, owner.block.corners[:, :2], owner.block.numbers, {}, higher_order=True))


def _shape(type_name: str, node_count: int, element: int) -> Shape:
    shape = _SHAPES.get(type_name[:3])
    if shape is None:
        raise shape_refusal(element, f"cell of the type {type_name[:40]!r}")
    if re.match("SHELL_?LINE", type_name) or (type_name.startswith("SHE") and node_count == LINE.corners):
        shape = LINE
    elif type_name.startswith("SHE") and node_count in (3, 6, 7):
        shape = TRIANGLE
    if node_count < shape.corners:
        raise FileFormatError(f"element {element}, a {type_name}, should list {shape.corners} nodes, not {node_count}")
    return shape


# Side sets

_Sides = list[tuple[int, ...]]

# The corners of each side, in the order of the sides' numbers.
_SIDES: dict[Shape, _Sides] = {
    POINT: [(0,)],
    LINE: [(0,), (1,)],
    TRIANGLE: [(0, 1), (1, 2), (2, 0)],
    QUAD: [(0, 1), (1, 2), (2, 3), (3, 0)],
    TETRA: [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    PYRAMID: [(0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1)],
    PRISM: [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    HEX: [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)],
}
_SHAPES_BY_CORNERS = {shape.corners: shape for shape in (POINT, LINE)}


class _Part(NamedTuple):
    """The entries of a side set that lie in one element block."""

    set_number: int
    owner: _ElementBlock
    rows: Ints
    sides: Ints  # counted from one


def _side_sets(database: _Database, blocks: list[_ElementBlock], points: Floats) -> list[tuple[_Label, list[Block]]]:
    """The label and the facets of each set. A facet has the number of its element."""
    labels = database.labels("ss", "elem_ss")
    parts = [part for number in labels for part in _parts(database, number, blocks)]
    is_in_space = points.shape[1] == 3
    # The name of the type settles the numbering of shells in space, and that of plain cells in a plane.
    in_doubt = [part for part in parts if part.owner.is_named_shell != is_in_space and not part.owner.is_polytope]
    triangles = [part for part in in_doubt if part.owner.block.shape == TRIANGLE]
    quads = [part for part in in_doubt if part.owner.block.shape == QUAD]
    are_shells = {
        TRIANGLE: _triangles_are_shells(triangles, blocks, points, database.notes),
        QUAD: not is_in_space or any(part.sides.max() > len(_SIDES[QUAD]) for part in quads),
    }
    facets: dict[int, list[Block]] = {number: [] for number in labels}
    for part in parts:
        shape = part.owner.block.shape
        label = labels[part.set_number]
        is_shell = part.owner.is_named_shell
        if shape == LINE and not is_shell:
            is_shell = _names_whole_lines(part, label, database.notes)
        elif shape.dim == 2 and is_shell != is_in_space and not part.owner.is_polytope:
            is_shell = are_shells[shape]
        facets[part.set_number] += _facets(part, _sides_of(part.owner, is_shell), label)
    return [(labels[number], facets[number]) for number in labels]


def _facets(part: _Part, table: _Sides, label: _Label) -> list[Block]:
    block = part.owner.block
    facets = []
    for side, chosen in rows_by_tag(part.sides).items():
        rows = part.rows[chosen]
        if not 1 <= side <= len(table):
            raise FileFormatError(
                f"the side set {label.text!r} lists side {side} of element {block.numbers[rows[0]]}, "
                f"but a {part.owner.type_name} has {len(table)} sides"
            )
        corners = block.corners[rows][:, table[side - 1]]
        facets.append(
            Block(
                _SHAPES_BY_CORNERS.get(corners.shape[1]) or polygon(corners.shape[1]), corners, block.numbers[rows], {}
            )
        )
    return facets


def _by_block(elements: Ints, blocks: list[_ElementBlock]) -> list[tuple[_ElementBlock, Ints, Ints]]:
    """For each block that has some of `elements`: the block, their places in the list, and their rows in it."""
    owners = np.empty(_element_count(blocks), np.int32)
    for index, owner in enumerate(blocks):
        owners[owner.block.numbers - 1] = index
    return [
        (blocks[index], places, np.searchsorted(blocks[index].block.numbers, elements[places] + 1))
        for index, places in rows_by_tag(owners[elements]).items()
    ]


def _element_count(blocks: list[_ElementBlock]) -> int:
    return sum(len(owner.block.numbers) for owner in blocks)


def _parts(database: _Database, number: int, blocks: list[_ElementBlock]) -> list[_Part]:
    if f"elem_ss{number}" not in database.variables and not database.dimensions.get(f"num_side_ss{number}"):
        return []
    elements = database.positions(f"elem_ss{number}", _element_count(blocks), "element").ravel()
    what = f"the variable 'side_ss{number}'"
    sides = whole(sized(database.values(f"side_ss{number}"), len(elements), what), what)
    return [_Part(number, owner, rows, sides[places]) for owner, places, rows in _by_block(elements, blocks)]


def _names_whole_lines(part: _Part, label: _Label, notes: list[str]) -> bool:
    """Sides 1 and 2 of a bar are the whole line for some writers, and its two ends for others.

    libMesh, which calls its lines EDGE, means the ends. Ends mark the places where a chain of lines stops.
    """
    corners = part.owner.block.corners
    ends = corners[part.rows, (part.sides - 1) % 2]
    fits_ends = bool((np.bincount(corners.ravel())[ends] == 1).all())
    is_from_libmesh = part.owner.type_name.startswith("EDG")
    if fits_ends != is_from_libmesh:
        notes.append(
            f"the side set {label.text!r} lists sides of lines ({part.owner.type_name}), which are taken as the whole "
            "lines; some programs mean only their ends"
        )
    return not (fits_ends and is_from_libmesh)


def _sides_of(owner: _ElementBlock, is_shell: bool) -> _Sides:
    """A shell or a beam has its front and its back first."""
    shape = owner.block.shape
    front = tuple(range(shape.corners))
    if owner.type_name == _POLYHEDRA:
        return [tuple(face) for face in faces_of(shape).tolist()]
    if owner.type_name == _POLYGONS:
        return list(zip(front, (*front[1:], 0), strict=True))
    return [front, front[::-1], *_SIDES[shape]] if is_shell and shape.dim < 3 else _SIDES[shape]


def _triangles_are_shells(parts: list[_Part], blocks: list[_ElementBlock], points: Floats, notes: list[str]) -> bool:
    """The edges of a triangle are sides 3 to 5 in space and 1 to 3 in a plane, but libMesh may go by its type.

    The numbering that is meant puts the edges on the outlines of their blocks.
    """
    if not parts:
        return True
    used = set(np.unique(np.concatenate([part.sides for part in parts])).tolist())
    if not used <= {1, 2, 3} or (3 not in used and any(owner.block.shape.dim == 3 for owner in blocks)):
        return True
    outlines = {id(part.owner): part.owner.block for part in parts}
    is_on_outline = {key: _edges_on_outline(block, len(points)) for key, block in outlines.items()}
    fits_plane = all(is_on_outline[id(part.owner)][part.rows, part.sides - 1].all() for part in parts)
    fits_shell = all(is_on_outline[id(part.owner)][part.rows[part.sides == 3], 0].all() for part in parts)
    if fits_plane and not (fits_shell and used == {3}):
        return False
    if fits_shell and not fits_plane and used == {3}:
        return True
    are_shells = fits_shell and points.shape[1] == 3
    notes.append(
        "the file does not tell whether the edges of its triangles are sides 1 to 3 or 3 to 5; "
        f"they are taken as {'3 to 5' if are_shells else '1 to 3'}, so check the side sets"
    )
    return are_shells


def _edges_on_outline(triangles: Block, node_count: int) -> Bools:
    edges = triangles.corners[:, _SIDES[TRIANGLE]].reshape(-1, 2)
    numbers, uses, _ = number_rows(edges, edges[:0], node_count)
    return np.asarray(uses[numbers, 2] == 1).reshape(-1, 3)


# Other groups, and the names of all


class _Namer:
    """Each kind of group has ids of its own. So an id that is taken in a dimension gets the word for its kind."""

    def __init__(self) -> None:
        self._owners: dict[tuple[str, int], tuple[str, _Label]] = {}

    def name(self, kind: str, label: _Label, dim: int) -> str:
        first_kind, first = self._owners.setdefault((label.text, dim), (kind, label))
        are_both_named = not first.is_id and not label.is_id
        is_same = are_both_named or (first_kind, first) == (kind, label)
        return label.text if is_same else f"{kind} {label.text}"


def _add_element_sets(database: _Database, owners: list[_ElementBlock], namer: _Namer) -> list[_Label]:
    """Returns the labels of the empty ones."""
    empty = []
    for number, label in database.labels("els", "elem_els").items():
        if f"elem_els{number}" not in database.variables:
            empty.append(label)
            continue
        elements = database.positions(f"elem_els{number}", _element_count(owners), "element").ravel()
        for owner, _, rows in _by_block(elements, owners):
            add_rows(owner.block.groups, namer.name("elemset", label, owner.block.shape.dim), rows)
    return empty


def _node_sets(database: _Database, blocks: list[Block], node_count: int, namer: _Namer) -> dict[str, Ints]:
    dim = max(block.shape.dim for block in blocks)
    is_corner = np.zeros(node_count, dtype=bool)
    for block in blocks:
        is_corner[block.corners] = True
    node_sets: dict[str, Ints] = {}
    for number, label in database.labels("ns", "node_ns").items():
        nodes: Ints = np.empty(0, dtype=np.int64)
        if f"node_ns{number}" in database.variables or database.dimensions.get(f"num_nod_ns{number}"):
            nodes = database.positions(f"node_ns{number}", node_count, "node").ravel()
        namesakes = [block for block in blocks if block.shape.dim == dim - 1 and label.text in block.groups]
        on_sides = sorted_once([block.corners.ravel() for block in namesakes])
        if namesakes and np.array_equal(on_sides, np.unique(nodes[is_corner[nodes]])):
            continue  # many programs repeat each side set as a node set
        add_rows(node_sets, namer.name("nodeset", label, dim - 1), nodes)
    return node_sets


def _note_what_is_left_out(database: _Database, empty: list[_Label]) -> None:
    notes = database.notes
    dimensions = database.dimensions
    if dimensions.get("num_processors", 1) > 1 or dimensions.get("num_elems_global", 0) > dimensions.get("num_elem", 0):
        notes.append("this is one piece of a decomposed mesh; join the pieces with `epu` to read all of it")
    if empty:
        notes.append(f"the blocks or sets {listed(label.text for label in empty)} are left out, since they are empty")
    # The face blocks of polyhedra are no groups.
    kinds = [kind for kind in _OTHER_GROUPS if kind != "fa" or not database.numbered("facconn")]
    others = [label.text for kind in kinds for label in database.labels(kind, _OTHER_GROUPS[kind]).values()]
    others += [
        str(attributes.get("_name", name)).partition("\0")[0]
        for name, attributes in database.variables.items()
        if name.startswith("assembly_entity")
    ]
    if others:
        notes.append(f"the assemblies and the blocks or sets of edges or faces {listed(others)} are left out")
