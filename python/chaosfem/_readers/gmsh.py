"""Gmsh's MSH files, of versions 2.2 and 4.1, as text or binary.

A file is a series of sections, each between the lines `$Name` and `$EndName`. Regions and boundaries are its
*physical groups*, which have a dimension, a number and perhaps a name. In version 2 each element carries the number
of its group. In version 4 the elements come in blocks, which take their groups from an *entity* of the geometry.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.checks import listed
from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._mesh.blocks import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, concatenated, ranges
from .raw_mesh import LARGEST_INTEGER, Index, RawMesh, Values, add_rows, numbered_mesh, rows_by_tag
from .text import Words, decoded, plain, quoted

# Type number: nodes. For each shape, the complete elements by order, then those without interior nodes.
# Corners always come first, in the same order as in VTK.
_NODE_COUNTS = {
    POINT: {15: 1},
    LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    TRIANGLE: {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66}
    | {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    QUAD: {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121}
    | {16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    TETRA: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286}
    | {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
    HEX: {5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000}
    | {17: 20, 99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    PRISM: {6: 6, 13: 18, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550}
    | {18: 15, 111: 24, 112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78},
    PYRAMID: {7: 5, 14: 14, 118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385}
    | {19: 13, 125: 21, 126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69},
}
ELEMENT_TYPES = {number: (shape, nodes) for shape, counts in _NODE_COUNTS.items() for number, nodes in counts.items()}
_MESH_SECTIONS = {
    2: ("Nodes", "ParametricNodes", "Elements"),
    4: ("Entities", "PartitionedEntities", "Nodes", "Elements"),
}
_ANY_DIMENSION = -1
_SECTION_START = re.compile(rb"^[ \t]*\$(\w{1,100})[^\n]*\n?", re.MULTILINE)
_FORMAT_LINE = re.compile(rb"\s*(\d{1,3}(?:\.\d{1,9})?)[ \t]+([01])[ \t]+(\d{1,3})[ \t\r]*\n")
# Version 2.0 gives no dimension. Gmsh passes over any words after the name.
_NAME_LINE = re.compile(rb'(?:([0-3])\s+)?-?(\d{1,10})(?:\s*"(.*)"[^"]*|\s+([^"\s]+)(?:\s[^"]*)?)')
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_SAVE_AGAIN = "open the file in Gmsh and save it as version 4.1 or 2.2"
_ENDS_EARLY = "the section ends before all that it declares"
_ENDS_LATE = "the section holds more than it declares"


def read_gmsh(path: Path) -> RawMesh:
    require_memory(3 * path.stat().st_size, f"reading {path}")
    data = plain(path.read_bytes())
    if b"$MeshFormat" not in data:
        if data.lstrip().startswith(b"$NOD"):
            raise FileFormatError(f"MSH version 1 is not supported; {_SAVE_AGAIN}")
        raise FileFormatError(f"not a Gmsh mesh: it has no $MeshFormat, and begins with {quoted(data[:100])}")
    contents = _Contents()
    form = None
    has_elements = False
    for section in _sections(data):
        has_elements |= section.name == "Elements"
        if section.name == "MeshFormat":
            form = _read_format(section)
        elif section.name == "PhysicalNames":
            _read_names(section, contents)
        elif section.name in _MESH_SECTIONS[2] + _MESH_SECTIONS[4]:
            if form is None:
                raise section.error("this section must come after $MeshFormat", -1)
            _read_mesh_section(section, form, contents)
    if not has_elements:
        raise FileFormatError("there is no $Elements section: the file is truncated, or holds no mesh")
    return contents.raw_mesh()


class _Section(NamedTuple):
    name: str
    data: bytes  # the whole file
    start: int
    stop: int

    @property
    def body(self) -> bytes:
        return self.data[self.start : self.stop]

    def place(self, line: int) -> str:
        """`line` counts those of the body from zero."""
        lines_before = self.data.count(b"\n", 0, self.start)
        return f"line {lines_before + line + 1}, in ${self.name}"

    def error(self, message: str, line: int = 0) -> FileFormatError:
        return FileFormatError(f"{self.place(line)}: {message}")


def _sections(data: bytes) -> Iterator[_Section]:
    """Like Gmsh, pass over any text between sections."""
    position = 0
    while opening := _SECTION_START.search(data, position):
        name = opening[1].decode()
        closing = re.compile(rb"\$End" + opening[1] + rb"\b").search(data, opening.end())
        if closing is None:
            line = data.count(b"\n", 0, opening.start()) + 1
            problem = "closes no section" if name.startswith("End") else f"has no $End{name}"
            raise FileFormatError(f"line {line}: ${name} {problem}; the file is truncated or damaged")
        yield _Section(name, data, opening.end(), closing.start())
        position = closing.end()


class _Format(NamedTuple):
    major: int
    byte_order: str | None  # None for text
    size_bytes: int


def _read_format(section: _Section) -> _Format:
    body = section.body
    line = _FORMAT_LINE.match(body)
    if line is None:
        raise section.error(f"expected a version, 0 or 1, and a size, not {quoted(body)}")
    version = float(line[1])
    size_bytes = int(line[3])
    if version not in (2.0, 2.1, 2.2, 4.1):
        raise section.error(f"MSH version {version} is not supported; {_SAVE_AGAIN}")
    if line[2] == b"0":
        return _Format(int(version), None, size_bytes)
    one = body[line.end() : line.end() + 4]
    if one not in _BYTE_ORDERS:
        raise section.error("the file claims to be binary, but the mark of its byte order is missing")
    # This is the size of a double in version 2, and of a size_t in version 4.
    if size_bytes not in ((8,) if version < 4 else (4, 8)):
        raise section.error(f"numbers of {size_bytes} bytes are not supported")
    return _Format(int(version), _BYTE_ORDERS[one], size_bytes)


class _TextCursor:
    """A position among the numbers of a section. The format's types `int`, `size_t` and `double` have a method each."""

    def __init__(self, section: _Section) -> None:
        self.words = Words(section.body, section.place)
        self._values = self.words.reals()
        self._position = 0
        self._begins_line = np.zeros(len(self._values) + 1, dtype=bool)
        self._begins_line[self.words.firsts] = self._begins_line[-1] = True

    def error(self, message: str) -> FileFormatError:
        """An error at the number that was read last."""
        return self.words.error_at_word(self._position - 1, message)

    def room(self) -> int:
        return len(self._values) - self._position

    def _advance(self, rows: int, width: int) -> slice:
        start = self._position
        if width > 1:  # a missing or extra number would shift all that follows, so rows must end where lines do
            ends_line = self._begins_line[start + width : start + rows * width + 1 : width]
            if not ends_line.all():
                raise self.words.error_at_word(start + width * np.argmin(ends_line), f"expected {width} numbers")
        if rows * width > self.room():
            raise self.error(_ENDS_EARLY)
        self._position += rows * width
        return slice(start, self._position)

    def integer(self) -> int:
        value = self._values.item(self._advance(1, 1).start)
        if not (abs(value) < LARGEST_INTEGER and value.is_integer()):
            raise self.error(f"expected a whole number, not {value}")
        return int(value)

    size = integer

    def sizes(self, rows: int, width: int) -> Ints:
        return self.words.whole(self._advance(rows, width)).reshape(rows, width)

    def reals(self, rows: int, width: int) -> Floats:
        return self._values[self._advance(rows, width)].reshape(rows, width)

    def counted_lines(self, what: str) -> Ints:
        """Read a count, and so many lines up to the end."""
        count = self.size()
        if self.words.counts[0] != 1:
            raise self.error(f"expected only the count of {what} on this line")
        if count != len(self.words.counts) - 1:
            raise self.error(f"{count} {what} are declared, but the section holds {len(self.words.counts) - 1}")
        self._position = len(self._values)
        return np.arange(1, count + 1)

    def finish(self) -> None:
        if self.room():
            raise self.words.error_at_word(self._position, _ENDS_LATE)


class _BinaryCursor:
    """The same for numbers that are taken straight from the file's bytes."""

    def __init__(self, section: _Section, byte_order: str, size_bytes: int) -> None:
        self._section = section
        self._position = self._last = section.start
        self.byte_order = byte_order
        self._integer = struct.Struct(byte_order + "i")
        self._size = struct.Struct(byte_order + ("Q" if size_bytes == 8 else "I"))

    def error(self, message: str) -> FileFormatError:
        return FileFormatError(f"byte {self._last}, in ${self._section.name}: {message}")

    def room(self) -> int:
        """An upper bound on the count of numbers left."""
        return (self._section.stop - self._position) // 4

    def advance(self, size: int) -> int:
        if size > self._section.stop - self._position:
            raise self.error(_ENDS_EARLY)
        self._last = self._position
        self._position += size
        return self._last

    def integer(self) -> int:
        return int(self._integer.unpack_from(self._section.data, self.advance(4))[0])

    def size(self) -> int:
        return int(self._size.unpack_from(self._section.data, self.advance(self._size.size))[0])

    def records(self, count: int, dtype: np.dtype[Any]) -> Values:
        return np.frombuffer(self._section.data, dtype, count, self.advance(count * dtype.itemsize))

    def sizes(self, rows: int, width: int) -> Ints:
        return self.records(rows * width, np.dtype(self._size.format)).astype(np.int64).reshape(rows, width)

    def reals(self, rows: int, width: int) -> Floats:
        return self.records(rows * width, np.dtype(self.byte_order + "f8")).astype(np.float64).reshape(rows, width)

    def text_count(self, what: str, numbers_each: int) -> int:
        """Read a count that has a line of text to itself, as in version 2."""
        _, data, _, stop = self._section
        line = data[self._position : data.find(b"\n", self._position, stop) + 1 or stop]
        self.advance(len(line))
        if not line.strip().isdigit() or len(line) > 100:
            raise self.error(f"expected the count of {what}, not {quoted(line)}")
        return _checked_count(self, int(line), what, numbers_each)

    def peek_integers(self) -> NDArray[np.int32]:
        """All that is left, as native `int`s, without moving on."""
        return np.frombuffer(self._section.data, self._integer.format, self.room(), self._position).astype(np.int32)

    def finish(self) -> None:
        if self._section.data[self.advance(0) : self._section.stop].strip():
            raise self.error(_ENDS_LATE)


_Cursor: TypeAlias = _TextCursor | _BinaryCursor


def _checked_count(cursor: _Cursor, count: int, what: str, numbers_each: int) -> int:
    if not 0 <= count * numbers_each <= cursor.room():
        raise cursor.error(f"{count} {what} are declared, which the rest of the section cannot hold")
    return count


def _count(cursor: _Cursor, what: str, numbers_each: int = 1) -> int:
    """Read the count of the items that follow."""
    return _checked_count(cursor, cursor.size(), what, numbers_each)


def _integer_list(cursor: _Cursor, what: str) -> list[int]:
    return [cursor.integer() for _ in range(_count(cursor, what))]


class _Elements(NamedTuple):
    block: Block  # with the file's numbers of nodes, and no groups yet
    groups: dict[int, Ints]  # number of a physical group -> rows


class _Entity(NamedTuple):
    groups: list[int]
    partitions: list[int]


@dataclass
class _Contents:
    """Filled section by section. Sections may come in any order, and more than once."""

    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by the dimension and number of a group
    node_numbers: list[Ints] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    elements: list[_Elements] = field(default_factory=list)
    entities: dict[tuple[int, int], _Entity] = field(default_factory=dict)  # by dimension and number
    entity_blocks: list[tuple[int, Block]] = field(default_factory=list)  # each with its entity's number
    ghost_entities: set[int] = field(default_factory=set)
    partition_count: int = 0
    notes: list[str] = field(default_factory=list)

    def raw_mesh(self) -> RawMesh:
        """The nodes are sorted by their numbers."""
        self._add_entity_blocks()
        for block, groups in self.elements:
            for tag, rows in groups.items():
                if (_ANY_DIMENSION, tag) in self.names:
                    self.names.setdefault((block.shape.dim, tag), self.names[_ANY_DIMENSION, tag])
                add_rows(block.groups, self.names.get((block.shape.dim, tag), str(tag)), rows)
        numbers = concatenated(self.node_numbers)
        order = np.argsort(numbers, kind="stable")
        points = np.concatenate([np.empty((0, 3)), *self.points])
        raw = numbered_mesh(points[order], numbers[order], [block for block, _ in self.elements], self.notes)
        self._check_names()
        return replace(raw, is_from_gmsh=True)

    def _add_entity_blocks(self) -> None:
        top = max((block.shape.dim for _, block in self.entity_blocks), default=0)
        partitions: set[int] = set()
        for tag, block in self.entity_blocks:
            if (block.shape.dim, tag) not in self.entities and tag in self.ghost_entities:
                continue  # copies of another partition's cells
            entity = self.entities.get((block.shape.dim, tag), _Entity([], []))
            if block.shape.dim == top:
                partitions.update(entity.partitions)
            self.elements.append(_Elements(block, dict.fromkeys(entity.groups, np.arange(len(block.numbers)))))
        if 0 < len(partitions) < self.partition_count:
            self.notes.append(
                f"the file holds cells of only {len(partitions)} of the mesh's {self.partition_count} "
                "partitions; for all of them, save with Mesh.PartitionSplitMeshFiles = 0"
            )

    def _check_names(self) -> None:
        top = max((block.shape.dim for block, _ in self.elements), default=0)
        filled = {(block.shape.dim, tag) for block, groups in self.elements for tag in groups}
        names = {(dim, tag): name for (dim, tag), name in self.names.items() if dim >= top - 1}
        taken = {(dim, name) for (dim, tag), name in names.items() if (dim, tag) in filled}
        for dim, tag in sorted(filled - names.keys()):
            if (dim, str(tag)) in taken:
                raise FileFormatError(
                    f"physical group {tag} has no name, and another group is named '{tag}'; name both"
                )
        if empty := [name for (dim, _), name in names.items() if (dim, name) not in taken]:
            advice = "" if filled else ". SaveAll discards all groups in MSH 2.2: turn it off, or save as 4.1"
            self.notes.append(f"the physical groups {listed(empty)} hold no elements{advice}")


def _read_names(section: _Section, contents: _Contents) -> None:
    """This section is text even in a binary file."""
    lines = [(at, line.strip()) for at, line in enumerate(section.body.split(b"\n")) if line.strip()]
    at, count = lines.pop(0) if lines else (0, b"")
    if not count.isdigit() or len(count) > 20:
        raise section.error(f"expected the count of names, not {quoted(count)}", at)
    if int(count) != len(lines):
        raise section.error(f"{int(count)} names are declared, but the section holds {len(lines)}", at)
    for at, line in lines:
        fields = _NAME_LINE.fullmatch(line)
        if fields is None:
            raise section.error(f'expected a dimension, a number and a "name", not {quoted(line)}', at)
        name = decoded(fields[3] or fields[4] or b"", contents.notes)
        key = int(fields[1] or _ANY_DIMENSION), int(fields[2])
        if name.strip() and contents.names.setdefault(key, name) != name:
            raise section.error(f"group {key[1]} is named both {contents.names[key]!r} and {name!r}", at)


def _read_mesh_section(section: _Section, form: _Format, contents: _Contents) -> None:
    if section.name not in _MESH_SECTIONS[form.major]:
        raise section.error(f"version {form.major} of the format has no such section", -1)
    cursor = _BinaryCursor(section, form.byte_order, form.size_bytes) if form.byte_order else _TextCursor(section)
    if section.name.endswith("Entities"):
        _read_entities(cursor, contents, is_partitioned=section.name == "PartitionedEntities")
    elif form.major == 4:
        _read_blocks(cursor, contents, section.name.lower())
    elif section.name == "Elements":
        contents.elements += _text_elements(cursor) if isinstance(cursor, _TextCursor) else _binary_elements(cursor)
    else:
        numbers, points = _listed_nodes(cursor, is_parametric=section.name == "ParametricNodes")
        contents.node_numbers.append(numbers)
        contents.points.append(points)
    cursor.finish()


def _unknown_type(type_number: int, element: Index) -> str:
    return f"element {element} has the unknown type {type_number}"


# Version 4


def _read_entities(cursor: _Cursor, contents: _Contents, is_partitioned: bool) -> None:
    if is_partitioned:
        contents.partition_count = cursor.size()
        for _ in range(_count(cursor, "ghost entities", 2)):
            contents.ghost_entities.add(cursor.integer())
            _partition = cursor.integer()
    counts = [_count(cursor, what, 5) for what in ("points", "curves", "surfaces", "volumes")]
    for dim, count in enumerate(counts):
        for _ in range(count):
            tag = cursor.integer()
            parent_dim = dim
            partitions = []
            if is_partitioned:
                parent_dim = cursor.integer()
                _parent = cursor.integer()
                partitions = _integer_list(cursor, "partitions")
            _bounding_box = cursor.reals(6 if dim else 3, 1)
            # A sign says only that the group holds the entity reversed.
            groups = [abs(group) for group in _integer_list(cursor, "physical tags")]
            if dim:
                _integer_list(cursor, "bounding entities")
            # A cut between partitions may repeat the groups of the region that it cuts.
            contents.entities[dim, tag] = _Entity(groups if parent_dim == dim else [], partitions)


def _read_blocks(cursor: _Cursor, contents: _Contents, what: str) -> None:
    block_count = _count(cursor, "blocks", 4)
    total = _count(cursor, what)
    _range_of_numbers = cursor.size(), cursor.size()
    read_block = _read_node_block if what == "nodes" else _read_element_block
    found = sum(read_block(cursor, contents) for _ in range(block_count))
    if found != total:
        raise cursor.error(f"{total} {what} are declared, but the blocks hold {found}")


def _read_node_block(cursor: _Cursor, contents: _Contents) -> int:
    dim, _entity, is_parametric = (cursor.integer() for _ in range(3))
    if dim not in range(4) or is_parametric not in (0, 1):
        raise cursor.error("expected a block of nodes: dimension, entity, 0 or 1, and count")
    count = _count(cursor, "nodes")
    contents.node_numbers.append(cursor.sizes(count, 1)[:, 0])
    contents.points.append(cursor.reals(count, 3 + dim * is_parametric)[:, :3])
    return count


def _read_element_block(cursor: _Cursor, contents: _Contents) -> int:
    dim, entity, type_number = (cursor.integer() for _ in range(3))
    count = _count(cursor, "elements")
    if count == 0:
        return 0
    if type_number not in ELEMENT_TYPES:
        raise cursor.error(_unknown_type(type_number, cursor.size()))
    shape, nodes = ELEMENT_TYPES[type_number]
    if dim != shape.dim:
        raise cursor.error(f"an entity of dimension {dim} cannot hold a {shape.name}")
    table = cursor.sizes(count, 1 + nodes)
    block = Block(shape, table[:, 1 : 1 + shape.corners], table[:, 0], {}, nodes > shape.corners)
    contents.entity_blocks.append((entity, block))
    return count


# Version 2


def _listed_nodes(cursor: _Cursor, is_parametric: bool) -> tuple[Ints, Floats]:
    """A node is: number x y z, and if parametric: dimension entity [u [v]]."""
    if isinstance(cursor, _TextCursor):
        words = cursor.words
        lines = cursor.counted_lines("nodes")
        table = words.columns(lines, range(6 if is_parametric else 4))
        is_long = words.counts[lines] > 4
        if is_long.any() and not is_parametric:
            raise words.error(lines[np.argmax(is_long)], "expected 4 numbers")
        return words.whole(table[:, 0]), words.reals(table[:, 1:4])
    record = np.dtype([("number", cursor.byte_order + "i4"), ("xyz", cursor.byte_order + "f8", 3)])
    count = cursor.text_count("nodes", record.itemsize // 4)
    nodes = np.empty(count, record) if is_parametric else cursor.records(count, record)
    if is_parametric:
        for row in range(count):
            nodes[row] = cursor.records(1, record)[0]
            dim = cursor.integer()
            _entity = cursor.integer()
            _parameters = cursor.reals(dim if dim in (1, 2) else 0, 1)
    return nodes["number"].astype(np.int64), nodes["xyz"].astype(np.float64)


def _text_elements(cursor: _TextCursor) -> list[_Elements]:
    """A line is: number type tag-count tags... nodes..."""
    words = cursor.words
    lines = cursor.counted_lines("elements")
    values = words.whole()
    numbers, types, tag_counts, _ = values[words.columns(lines, range(4))].T
    parts = []
    for type_number, rows in rows_by_tag(types).items():
        if type_number not in ELEMENT_TYPES:
            raise words.error(lines[rows[0]], _unknown_type(type_number, numbers[rows[0]]))
        shape, nodes = ELEMENT_TYPES[type_number]
        is_wrong = (tag_counts[rows] < 0) | (words.counts[lines[rows]] != 3 + tag_counts[rows] + nodes)
        if is_wrong.any():
            row = rows[np.argmax(is_wrong)]
            cause = f"element {numbers[row]}, a {shape.name}, should list {tag_counts[row]} tags and {nodes} nodes"
            raise words.error(lines[row], cause)
        parts.append(_tagged(values, type_number, numbers[rows], words.firsts[lines[rows]] + 3, tag_counts[rows]))
    return parts


def _binary_elements(cursor: _BinaryCursor) -> list[_Elements]:
    """A run is: type count tag-count, and then for each element: number tags... nodes..."""
    total = cursor.text_count("elements", 2)
    values = cursor.peek_integers()
    runs = _run_starts(cursor, values, total)
    parts = []
    for type_number, rows in rows_by_tag(values[runs]).items():
        _, nodes = ELEMENT_TYPES[type_number]
        counts = values[runs[rows] + 1]
        run = np.repeat(runs[rows], counts)
        place_in_run = ranges(np.zeros_like(counts), counts)
        tag_counts = values[run + 2].astype(np.int64)
        starts = run + 3 + place_in_run * (1 + tag_counts + nodes)
        parts.append(_tagged(values, type_number, values[starts], starts + 1, tag_counts))
    return parts


def _run_starts(cursor: _BinaryCursor, array: Ints, total: int) -> Ints:
    """Follow the chain of runs. Gmsh writes one per element, so this loop is kept bare."""
    values = array.data
    starts = []
    at = 0
    left = total
    cause = f"the elements that follow are not the {total} that are declared"
    while left and at + 3 < len(values):
        type_number = values[at]
        count = values[at + 1]
        tags = values[at + 2]
        if type_number not in ELEMENT_TYPES:
            cause = _unknown_type(type_number, values[at + 3])
            break
        following = at + 3 + count * (1 + tags + ELEMENT_TYPES[type_number][1])
        if not 0 <= count <= left or tags < 0 or following > len(values):
            break
        if count:
            starts.append(at)
        at = following
        left -= count
    cursor.advance(4 * at)
    if left:
        cursor.advance(0)
        raise cursor.error(cause)
    return np.array(starts, dtype=np.int64)


def _tagged(values: Ints, type_number: int, numbers: Ints, first_tags: Ints, tag_counts: Ints) -> _Elements:
    """The elements whose tags begin at these places in `values`. The first tag is the group, or zero for none."""
    shape, nodes = ELEMENT_TYPES[type_number]
    corners = values[(first_tags + tag_counts)[:, None] + np.arange(shape.corners)]
    groups = rows_by_tag(np.where(tag_counts > 0, np.abs(values[first_tags].astype(np.int64)), 0))
    groups.pop(0, None)
    return _Elements(
        Block(shape, corners.astype(np.int64), numbers.astype(np.int64), {}, nodes > shape.corners), groups
    )


def entity_note(format_name: str) -> str:
    return (
        f"Gmsh's {format_name} files hold the numbers of curves, surfaces and volumes, and not physical groups, "
        "unless Mesh.SaveElementTagType = 2. Save as MSH to keep the groups and their names"
    )
