"""VTK's legacy and XML files. Their contents tell them apart, whatever the extension.

A legacy file, of version 1.0 to 5.1, is a series of sections: a header such as `POINTS 4 float`, and an array as text
or in big-endian binary. An XML file has its arrays as text, in base64 or appended raw, and perhaps compressed. Its
parallel form only lists other files. Both hold one of five kinds of data set, which `pieces` turns into a mesh.

VTK's own readers are not used: they take a truncated file for a smaller mesh, and are a large install.
"""

from __future__ import annotations

import base64
import bisect
import contextlib
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

import lz4.block
import numpy as np
from lxml.etree import _Element as Element

from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._mesh.blocks import ranges
from .pieces import (
    GHOSTS,
    HIDDEN_POINT,
    POLY_LINE,
    POLY_VERTEX,
    POLYGON,
    POLYHEDRON,
    TRIANGLE_STRIP,
    CellList,
    Names,
    Piece,
    add_materials,
    assembled,
    extent_of,
    from_ends,
    has_copied_cells,
    image_piece,
    in_sequence,
    listed_piece,
    names_in,
    rectilinear_piece,
    structured_piece,
    without_hidden_cells,
    without_inactive_cells,
)
from .raw_mesh import RawMesh, Values, as_declared, real, sized, whole
from .text import count_of, decoded, end_of_words, linked_file, numbers_in, own_text, parse_xml, plain

_HEAD_BYTES = 1024


def read_vtk(path: Path) -> RawMesh:
    require_memory(3 * path.stat().st_size, f"reading {path}")
    data = path.read_bytes()
    notes: list[str] = []
    if plain(data[:_HEAD_BYTES]).lstrip().startswith(b"<"):
        pieces, names = _read_xml(data, path, notes)
    else:
        piece, names = _read_legacy(data, notes)
        pieces = [piece]
    if len(pieces) == 1 and has_copied_cells(pieces[0]):
        notes.append("it has ghost cells, so it seems to be one piece of a larger mesh; read the .pvtu file for all")
    pieces = [without_inactive_cells(without_hidden_cells(piece, keep_copies=len(pieces) == 1)) for piece in pieces]
    add_materials(pieces, names, notes)
    return assembled(pieces, notes)


# Legacy files

_LEGACY_TYPES = {
    "bit": "u1",
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": ">i2",
    "unsigned_short": ">u2",
    "int": ">i4",
    "unsigned_int": ">u4",
    "long": ">i8",
    "unsigned_long": ">u8",
    "long_long": ">i8",
    "unsigned_long_long": ">u8",
    "vtkidtype": ">i4",
    "float": ">f4",
    "double": ">f8",
    "vtktypefloat32": ">f4",
    "vtktypefloat64": ">f8",
    **{f"vtktypeint{8 * size}": f">i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f">u{size}" for size in (1, 2, 4, 8)},
}
# The two highest bits of a binary string say how many bytes give its length.
_LENGTH_BYTES = (8, 4, 2, 1)
_BLANK = re.compile(rb"\s*")
_WORD = re.compile(rb"\s*\S*")
_REST_OF_LINE = re.compile(rb"[^\n]*\n?")
_END_OF_HEADER = re.compile(rb"[ \t\r]*\n?")
_COUNT_ON_LINE = re.compile(rb"(?:[ \t]+\+?[0-9])?")


class _Cursor:
    """A position in a legacy file."""

    def __init__(self, data: bytes, notes: list[str], *, by_words: bool) -> None:
        self.by_words = by_words
        self.data = data
        self.notes = notes
        self.position = 0
        self.is_binary = False

    def place(self) -> str:
        if self.is_binary:
            return f"byte {self.position}"
        line_ends = self.data.count(b"\n", 0, max(self.position - 1, 0))
        return f"line {line_ends + 1}"

    def at_end(self) -> bool:
        return self._after(_BLANK) == len(self.data)

    def line(self) -> bytes:
        if self.position >= len(self.data):
            raise FileFormatError("the file ends too soon; it is truncated")
        start = self.position
        self.position = self.data.find(b"\n", start) + 1 or len(self.data)
        return self.data[start : self.position].strip()

    def word(self) -> str:
        """With a character for each byte."""
        start = self._after(_BLANK)
        self.position = self._after(_WORD)
        if self.position == start:
            raise FileFormatError("the file ends too soon; it is truncated")
        return self.data[start : self.position].decode("latin-1")

    def arguments(self, count: int) -> list[str]:
        """The last words of a header. Unless the file is read by words, the rest of their line is passed over."""
        words = [self.word() for _ in range(count)]
        self.position = self._after(_END_OF_HEADER if self.by_words and not self.is_binary else _REST_OF_LINE)
        return words

    def optional_count(self) -> str:
        """A number that follows on the same line, or else 1."""
        return self.word() if self._after(_COUNT_ON_LINE) > self.position else "1"

    def comes(self, keyword: str) -> bool:
        start = self._after(_BLANK)
        return self.data[start : start + len(keyword)].upper() == keyword.encode()

    def name(self, word: str) -> str:
        return decoded(unquote_to_bytes(word.encode("latin-1")), self.notes)

    def array(self, count: int, kind: str, what: str, components: int = 1, *, wanted: bool = True) -> Values:
        """`count` tuples in one row. Text that is not `wanted` is passed over, and gives no values."""
        kind = kind.lower()
        size = count * components
        if kind in ("string", "utf8_string", "variant"):
            values: Values = np.array([self._string(kind, what) for _ in range(size)], dtype=object)
        elif kind not in _LEGACY_TYPES:
            raise FileFormatError(f"{what} has the unknown type {kind[:40]!r}")
        elif not self.is_binary:
            values = as_declared(self._text(size, what, wanted), np.dtype(_LEGACY_TYPES[kind]))
        elif kind == "bit":
            values = np.unpackbits(np.frombuffer(self._bytes((size + 7) // 8, what), np.uint8))[:size]
        else:
            dtype = np.dtype(_LEGACY_TYPES[kind])
            values = np.frombuffer(self._bytes(size * dtype.itemsize, what), dtype)
        self.skip_metadata(components)
        return values

    def skip_metadata(self, components: int = 0) -> None:
        if not self.comes("METADATA"):
            return
        self.word()
        self.line()
        while not self.at_end() and (line := self.line()):
            if line.upper() == b"COMPONENT_NAMES":
                # A component without a name has a blank line, which does not end the section.
                for _ in range(components):
                    self.line()

    def _after(self, pattern: re.Pattern[bytes]) -> int:
        match = pattern.match(self.data, self.position)
        assert match
        return match.end()

    def _bytes(self, size: int, what: str) -> memoryview:
        if self.position + size > len(self.data):
            raise _cut_short(what)
        self.position += size
        return memoryview(self.data)[self.position - size : self.position]

    def _text(self, size: int, what: str, wanted: bool) -> Values:
        start = self.position
        stop = end_of_words(self.data, start, size)
        self.position = len(self.data) if stop < 0 else stop
        values = numbers_in(self.data[start : self.position], what) if wanted else np.empty(0)
        if stop < 0:
            raise _cut_short(what)
        return values

    def _string(self, kind: str, what: str) -> str:
        if kind == "variant" or not self.is_binary:
            return self.name(self.line().decode("latin-1"))
        (first,) = self._bytes(1, what)
        rest = self._bytes(_LENGTH_BYTES[first >> 6] - 1, what)
        length = int.from_bytes(bytes([first & 0b111111, *rest]), "big")
        return decoded(bytes(self._bytes(length, what)), self.notes)


def _cut_short(what: str) -> FileFormatError:
    return FileFormatError(f"the file ends within {what}; it is truncated, or the count is wrong")


# In the order in which polygonal data numbers its cells.
_POLYDATA_TYPES = {"VERTICES": POLY_VERTEX, "LINES": POLY_LINE, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": TRIANGLE_STRIP}
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_SIZES_OF_SETTINGS = {"DIMENSIONS": 3, "EXTENT": 6, "ORIGIN": 3, "SPACING": 3, "ASPECT_RATIO": 3}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}


@dataclass
class _Contents:
    geometry: dict[str, Values] = field(default_factory=dict)  # by keyword
    cell_lists: dict[str, CellList] = field(default_factory=dict)  # by keyword, with types yet to be set
    arrays: dict[str, dict[str, Values]] = field(default_factory=lambda: defaultdict(dict))  # by owner and name
    owner: str = "DATASET"  # or CELL_DATA or POINT_DATA
    count: int = 0  # of the owner's cells or points

    def wants(self, name: str, components: int) -> bool:
        if self.owner == "POINT_DATA":
            return name == GHOSTS
        return self.owner == "DATASET" or components == 1

    def required(self, keyword: str) -> Values:
        if keyword not in self.geometry:
            raise FileFormatError(f"there is no {keyword} section; the file may be truncated")
        return self.geometry[keyword]


def _read_legacy(data: bytes, notes: list[str]) -> tuple[Piece, Names]:
    """VTK reads word by word, so data may begin on their header's line. Some writers put other words there."""
    data = plain(data).lstrip()
    try:
        return _read_sections(_Cursor(data, notes, by_words=False))
    except FileFormatError as error:
        try:
            return _read_sections(_Cursor(data, notes, by_words=True))
        except FileFormatError:
            raise error from None


def _read_sections(cursor: _Cursor) -> tuple[Piece, Names]:
    if not cursor.comes("# VTK DATAFILE"):
        raise FileFormatError("this is no VTK file, which begins with '# vtk DataFile Version' or '<VTKFile'")
    contents = _Contents()
    dataset = None
    try:
        _read_header(cursor)
        while not cursor.at_end():
            word = cursor.word()
            if word.upper() == "DATASET":
                dataset = cursor.arguments(1)[0].upper()
            else:
                _read_section(cursor, word, contents)
    except FileFormatError as error:
        raise FileFormatError(f"{cursor.place()}: {error}") from None
    piece = _piece(dataset, contents)
    piece.cell_arrays = contents.arrays["CELL_DATA"]
    piece.point_ghosts = contents.arrays["POINT_DATA"].get(GHOSTS)
    if "BLANKING" in contents.geometry:
        piece.point_ghosts = np.where(contents.geometry["BLANKING"] == 0, HIDDEN_POINT, 0)
    # Programs rely on the numbers of these groups, so their names come in addition.
    named = names_in(contents.arrays["DATASET"])
    return piece, {(tag, dim): [*names, str(tag)] for (tag, dim), names in named.items()}


def _read_header(cursor: _Cursor) -> None:
    cursor.line()
    cursor.line()  # the title
    encoding = cursor.arguments(1)[0].upper()
    if encoding not in ("ASCII", "BINARY"):
        raise FileFormatError(f"expected ASCII or BINARY, not {encoding[:40]!r}")
    cursor.is_binary = encoding == "BINARY"


def _read_section(cursor: _Cursor, word: str, contents: _Contents) -> None:
    keyword = word.upper()
    if keyword in ("POINTS", "BLANKING", *_AXES):
        count, kind = cursor.arguments(2)
        components = 3 if keyword == "POINTS" else 1
        contents.geometry[keyword] = real(cursor.array(count_of(count, keyword), kind, keyword, components), keyword)
    elif keyword in _SIZES_OF_SETTINGS:
        contents.geometry[keyword] = numbers_in(" ".join(cursor.arguments(_SIZES_OF_SETTINGS[keyword])), keyword)
    elif keyword == "CELLS" or keyword in _POLYDATA_TYPES:
        cell_count, size = (count_of(count, keyword) for count in cursor.arguments(2))
        contents.cell_lists[keyword] = _read_cells(cursor, keyword, cell_count, size)
    elif keyword == "CELL_TYPES":
        types = cursor.array(count_of(cursor.arguments(1)[0], keyword), "int", keyword)
        contents.geometry[keyword] = whole(types, keyword)
    elif keyword in ("CELL_DATA", "POINT_DATA"):
        contents.owner = keyword
        contents.count = count_of(cursor.arguments(1)[0], keyword)
        if cursor.at_end() and keyword == "CELL_DATA":
            cursor.notes.append("no array follows CELL_DATA; the file may be truncated")
    elif keyword == "FIELD":
        for _ in range(count_of(cursor.arguments(2)[1], keyword)):
            _read_field_array(cursor, contents)
    elif keyword == "METADATA":
        cursor.position -= len(word)
        cursor.skip_metadata()
    elif keyword.startswith("#"):
        cursor.position -= 1
        cursor.line()
    else:
        _read_attribute(cursor, word, contents)


def _read_cells(cursor: _Cursor, keyword: str, count: int, size: int) -> CellList:
    if not cursor.comes("OFFSETS"):
        return _counted_cells(whole(cursor.array(size, "int", keyword), keyword), count, keyword)
    offsets = whole(cursor.array(count, cursor.arguments(2)[1], "OFFSETS"), "OFFSETS")
    if not cursor.comes("CONNECTIVITY"):
        raise FileFormatError("CONNECTIVITY should follow OFFSETS")
    nodes = whole(cursor.array(size, cursor.arguments(2)[1], "CONNECTIVITY"), "CONNECTIVITY")
    if count and (offsets[0] != 0 or offsets[-1] != size):
        raise FileFormatError(f"OFFSETS should run from 0 to {size}")
    return from_ends(np.zeros_like(offsets[1:]), offsets[1:], nodes)


def _counted_cells(numbers: Ints, count: int, keyword: str) -> CellList:
    """Each cell is given as its size and then its nodes."""
    view = np.ascontiguousarray(numbers).data
    starts = []
    position = 0
    while position < len(view) and view[position] >= 0:
        starts.append(position + 1)
        position += view[position] + 1
    if position != len(view) or len(starts) != count:
        raise FileFormatError(f"the {len(view)} numbers of {keyword} do not make up {count} cells")
    firsts = np.array(starts, dtype=np.int64)
    return CellList(np.zeros_like(firsts), firsts, numbers[firsts - 1], numbers)


def _read_field_array(cursor: _Cursor, contents: _Contents) -> None:
    word = cursor.word()
    if word == "NULL_ARRAY":
        return
    components, count, kind = cursor.arguments(3)
    name = cursor.name(word)
    what = f"the array {name!r}"
    _read_array(cursor, contents, name, count_of(count, what), kind, count_of(components, what))


def _read_array(cursor: _Cursor, contents: _Contents, name: str, count: int, kind: str, components: int) -> None:
    wanted = contents.wants(name, components)
    values = cursor.array(count, kind, f"the array {name!r}", components, wanted=wanted)
    if wanted:
        contents.arrays[contents.owner][name] = values


def _read_attribute(cursor: _Cursor, word: str, contents: _Contents) -> None:
    keyword = word.upper()
    colour_kind = "unsigned_char" if cursor.is_binary else "float"
    if keyword == "SCALARS":
        name = cursor.word()
        kind = cursor.word()
        components = count_of(cursor.optional_count(), keyword)
        cursor.arguments(0)
        if cursor.comes("LOOKUP_TABLE"):
            cursor.arguments(2 if cursor.by_words else 1)
        _read_array(cursor, contents, cursor.name(name), contents.count, kind, components)
    elif keyword in _COMPONENTS:
        cursor.array(contents.count, cursor.arguments(2)[1], keyword, _COMPONENTS[keyword], wanted=False)
    elif keyword == "TEXTURE_COORDINATES":
        _, components_word, kind = cursor.arguments(3)
        cursor.array(contents.count, kind, keyword, count_of(components_word, keyword), wanted=False)
    elif keyword == "COLOR_SCALARS":
        name, components_word = cursor.arguments(2)
        components = count_of(components_word, keyword)
        colours = cursor.array(contents.count, colour_kind, keyword, components)
        # VTK saves any scalars of one byte as colours, which text gives as fractions of 255.
        if contents.wants(name, components):
            contents.arrays[contents.owner][cursor.name(name)] = colours if cursor.is_binary else _as_bytes(colours)
    elif keyword == "LOOKUP_TABLE":
        cursor.array(count_of(cursor.arguments(2)[1], keyword), colour_kind, keyword, 4, wanted=False)
    else:
        raise FileFormatError(f"expected a section, not {word[:40]!r}; a count before it may be wrong")


def _as_bytes(fractions: Values) -> Ints:
    return np.asarray(np.rint(255 * np.nan_to_num(fractions).clip(0, 1)), dtype=np.int64)


def _piece(dataset: str | None, contents: _Contents) -> Piece:
    if dataset == "UNSTRUCTURED_GRID":
        return listed_piece(_points(contents), _typed_cells(contents))
    if dataset == "POLYDATA":
        typed = []
        for keyword, code in _POLYDATA_TYPES.items():
            if cells := contents.cell_lists.get(keyword):
                typed.append(cells._replace(types=np.full_like(cells.types, code)))
        return listed_piece(_points(contents), in_sequence(typed))
    if dataset == "STRUCTURED_GRID":
        return structured_piece(_points(contents), _extent(contents)[1])
    if dataset == "RECTILINEAR_GRID":
        counts = _extent(contents)[1]
        return rectilinear_piece([sized(contents.required(key), n, key) for key, n in zip(_AXES, counts, strict=True)])
    if dataset == "STRUCTURED_POINTS":
        settings = contents.geometry
        spacing = settings["ASPECT_RATIO"] if "ASPECT_RATIO" in settings else contents.required("SPACING")
        return image_piece(*_extent(contents), settings.get("ORIGIN", np.zeros(3)), spacing)
    raise FileFormatError("there is no DATASET line" if dataset is None else f"a DATASET {dataset[:40]} is not read")


def _points(contents: _Contents) -> Floats:
    return contents.required("POINTS").reshape(-1, 3)


def _typed_cells(contents: _Contents) -> CellList:
    if "CELLS" not in contents.cell_lists:
        raise FileFormatError("there is no CELLS section; the file may be truncated")
    cells = contents.cell_lists["CELLS"]
    return cells._replace(types=sized(contents.required("CELL_TYPES"), len(cells.types), "CELL_TYPES"))


def _extent(contents: _Contents) -> tuple[list[int], list[int]]:
    """The first index and the number of nodes in each direction."""
    if "EXTENT" in contents.geometry:
        return extent_of(contents.geometry["EXTENT"])
    return [0, 0, 0], whole(contents.required("DIMENSIONS"), "DIMENSIONS").clip(0).tolist()


# XML files

_XML_TYPES = {
    "Bit": "u1",
    "Char": "i1",
    "String": "u1",
    "Float32": "f4",
    "Float64": "f8",
    **{f"Int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"UInt{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_BYTE_ORDERS = {"LittleEndian": "<", "BigEndian": ">"}
_APPENDED = re.compile(rb"(<AppendedData\b[^<>]*>)\s*_")
# A header and its data may be encoded apart, each with its own padding.
_BASE64_RUN = re.compile(rb"[^=]+=*")
_LZ4_BEST_RATIO = 255
_DAMAGED_BLOCK = "a compressed block is truncated or damaged"


class _XmlFile:
    def __init__(self, data: bytes, notes: list[str]) -> None:
        self.notes = notes
        self._appended = memoryview(b"")
        if b"\0" in data[:4]:  # an editor has saved it as UTF-16
            data = b"\xef\xbb\xbf" + plain(data)
        if match := _APPENDED.search(data):
            # Raw bytes are not XML, so the parser does not get to see them.
            end = data.rfind(b"</AppendedData>")
            self._appended = memoryview(data)[match.end() : end if end > 0 else len(data)]
            data = data[: match.end(1)] + b"</AppendedData></VTKFile>"
        self.root = parse_xml(data, notes)
        if self.root.tag != "VTKFile":
            raise FileFormatError(f"this is no VTK file: its outermost element is <{self.root.tag[:40]}>")
        byte_order = self.root.get("byte_order", "LittleEndian")
        header_type = self.root.get("header_type", "UInt32")
        if byte_order not in _BYTE_ORDERS or not re.fullmatch("U?Int(32|64)", header_type):
            raise FileFormatError(f"the byte order {byte_order!r} or the header type {header_type!r} is unknown")
        self._byte_order = _BYTE_ORDERS[byte_order]
        self._header_type = np.dtype(self._byte_order + _XML_TYPES[header_type].replace("i", "u"))
        self._appended_is_raw = self.root.find("AppendedData[@encoding='raw']") is not None
        appended = self.root.iterfind(".//*[@format='appended'][@offset]")
        self._offsets = sorted(count_of(array.get("offset"), "an offset") for array in appended)

    def values(self, array: Element) -> Values:
        """Those of a DataArray, in one row."""
        what = f"the array {array.get('Name', 'of points')!r}"
        kind = array.get("type", "")
        if kind not in _XML_TYPES:
            raise FileFormatError(f"{what} has the unknown type {kind[:40]!r}")
        dtype = np.dtype(self._byte_order + _XML_TYPES[kind])
        if array.get("format") not in ("binary", "appended"):
            values = as_declared(numbers_in(own_text(array), what), dtype)
        else:
            try:
                contents = self._contents(self._stored(array))
            except FileFormatError as error:
                raise FileFormatError(f"{what}: {error}") from None
            values = np.frombuffer(contents, dtype, len(contents) // dtype.itemsize)
            values = np.unpackbits(values) if kind == "Bit" else values
        if kind == "String":
            texts = whole(values, what).astype(np.uint8).tobytes().split(b"\0")[:-1]
            return np.array([decoded(text, self.notes) for text in texts], dtype=object)
        return values

    def _stored(self, array: Element) -> memoryview:
        """The bytes from the header of an array on."""
        if array.get("format") == "binary":
            return _from_base64(own_text(array).encode())
        offset = count_of(array.get("offset"), "its offset")
        if self._appended_is_raw:
            return self._appended[offset:]
        following = bisect.bisect_right(self._offsets, offset)
        end = self._offsets[following] if following < len(self._offsets) else None
        return _from_base64(bytes(self._appended[offset:end]))

    def _contents(self, stored: memoryview) -> bytes | memoryview:
        compressor = self.root.get("compressor")
        (count,) = self._header(stored, 1)
        if not compressor:
            return stored[self._header_type.itemsize :][:count]
        _, block_size, last_size, *stored_sizes = self._header(stored, 3 + count)
        block_size = max(block_size, last_size)
        require_memory(2 * count * block_size, "a compressed array of this file")
        position = (3 + count) * self._header_type.itemsize
        blocks = []
        for size in stored_sizes:
            blocks.append(expanded(bytes(stored[position : position + size]), compressor, block_size))
            position += size
        return b"".join(blocks)

    def _header(self, stored: memoryview, length: int) -> list[int]:
        if length * self._header_type.itemsize > len(stored):
            raise FileFormatError("its data are truncated or damaged")
        header: list[int] = np.frombuffer(stored, self._header_type, length).tolist()
        return header


def _from_base64(text: bytes) -> memoryview:
    runs = _BASE64_RUN.findall(text.translate(None, b" \t\r\n"))
    try:
        return memoryview(b"".join(base64.b64decode(run, validate=True) for run in runs))
    except ValueError:
        raise FileFormatError("its base64 text is truncated or damaged") from None


def expanded(block: bytes, compressor: str, most: int) -> bytes:
    """The contents of a compressed block, which may not exceed `most` bytes."""
    stream: Any
    failure: type[Exception]
    if compressor == "vtkZLibDataCompressor":
        stream, failure = zlib.decompressobj(), zlib.error
    elif compressor == "vtkLZMADataCompressor":
        import lzma  # some builds of Python lack it

        stream, failure = lzma.LZMADecompressor(), lzma.LZMAError
    elif compressor == "vtkLZ4DataCompressor":
        try:
            return bytes(lz4.block.decompress(block, min(most, _LZ4_BEST_RATIO * len(block), 2**31 - 1)))
        except (lz4.block.LZ4BlockError, ValueError):
            raise FileFormatError(_DAMAGED_BLOCK) from None
    else:
        raise FileFormatError(f"the compressor {compressor[:40]!r} is none of zlib, LZMA and LZ4")
    with contextlib.suppress(failure):
        contents = bytes(stream.decompress(block, most + 1))
        if stream.eof and len(contents) <= most:
            return contents
    raise FileFormatError(_DAMAGED_BLOCK)


_KINDS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_POLYDATA_TAGS = {"Verts": POLY_VERTEX, "Lines": POLY_LINE, "Polys": POLYGON, "Strips": TRIANGLE_STRIP}
_PARTS_OF_PIECE = ("Points", "Coordinates", "Cells", "PointData", "CellData", "FieldData", *_POLYDATA_TAGS)


def _read_xml(data: bytes, path: Path, notes: list[str]) -> tuple[list[Piece], Names]:
    file = _XmlFile(data, notes)
    kind = file.root.get("type", "")
    if kind not in [f"P{serial}" for serial in _KINDS]:
        return _serial_pieces(file)
    pieces = []
    names: Names = {}
    for source in dict.fromkeys(entry.get("Source") for entry in _child(file.root, kind).iterfind("Piece")):
        if source is None:  # the piece is empty
            continue
        try:
            more_pieces, more_names = _serial_pieces(_XmlFile(linked_file(source, path).read_bytes(), notes))
        except FileFormatError as error:
            raise FileFormatError(f"the piece {source!r}: {error}") from None
        pieces += more_pieces
        names |= more_names
    return pieces, names


def _serial_pieces(file: _XmlFile) -> tuple[list[Piece], Names]:
    kind = file.root.get("type", "")
    if kind not in _KINDS:
        raise FileFormatError(f"a VTK file of type {kind[:40]!r} is not read; save it as an unstructured grid")
    grid = _child(file.root, kind)
    _check_children(grid, ("Piece", "FieldData"))
    pieces = []
    for element in grid.iterfind("Piece"):
        _check_children(element, _PARTS_OF_PIECE)
        piece = _geometry(file, grid, element)
        for array in element.iterfind("CellData/*"):
            if _components(array) == 1:
                piece.cell_arrays[array.get("Name", "")] = file.values(array)
        for array in element.iterfind(f"PointData/*[@Name='{GHOSTS}']"):
            piece.point_ghosts = file.values(array)
        pieces.append(piece)
    fields = grid.iterfind("FieldData/DataArray")
    return pieces, names_in({array.get("Name", ""): file.values(array) for array in fields})


def _geometry(file: _XmlFile, grid: Element, piece: Element) -> Piece:
    if grid.tag in ("UnstructuredGrid", "PolyData"):
        points = _xml_points(file, piece, count_of(piece.get("NumberOfPoints"), "NumberOfPoints"))
        if grid.tag == "UnstructuredGrid":
            return listed_piece(points, _cells(file, piece, "Cells", None))
        return listed_piece(points, in_sequence([_cells(file, piece, *entry) for entry in _POLYDATA_TAGS.items()]))
    firsts, counts = extent_of(numbers_in(piece.get("Extent", ""), "Extent"))
    if 0 in counts:
        return listed_piece(np.empty((0, 3)), in_sequence([]))
    if grid.tag == "StructuredGrid":
        return structured_piece(_xml_points(file, piece, math.prod(counts)), counts)
    if grid.tag == "RectilinearGrid":
        axes = [real(file.values(array), "Coordinates") for array in _child(piece, "Coordinates")]
        if [len(axis) for axis in axes] != counts:
            raise FileFormatError(f"the three arrays of Coordinates should have the lengths {counts}")
        return rectilinear_piece(axes)
    origin = _setting(grid, "Origin", np.zeros(3))
    spacing = _setting(grid, "Spacing", np.ones(3))
    return image_piece(firsts, counts, origin, spacing, _setting(grid, "Direction", np.eye(3)))


def _setting(grid: Element, name: str, default: Floats) -> Floats:
    if name not in grid.attrib:
        return default
    return sized(numbers_in(grid.get(name, ""), name), default.size, name).reshape(default.shape)


def _xml_points(file: _XmlFile, piece: Element, count: int) -> Floats:
    if count == 0:
        return np.empty((0, 3))
    array = _child(piece, "Points/DataArray")
    components = _components(array)
    if components not in (2, 3):
        raise FileFormatError(f"expected 2 or 3 coordinates per node, not {components}")
    points = sized(real(file.values(array), "Points"), count * components, "Points").reshape(count, components)
    return np.pad(points, ((0, 0), (0, 3 - components)))


def _cells(file: _XmlFile, piece: Element, section: str, code: int | None) -> CellList:
    """The cells of a section, which are of the type `code`, or else have a list of types."""
    count = count_of(piece.get(f"NumberOf{section}", None if code is None else "0"), f"NumberOf{section}")
    if count == 0:
        return in_sequence([])

    def integers(name: str) -> Ints:
        return whole(file.values(_child(piece, f"{section}/DataArray[@Name='{name}']")), f"the array {name!r}")

    ends = sized(integers("offsets"), count, "the array 'offsets'")
    types = sized(integers("types"), count, "the array 'types'") if code is None else np.full(count, code)
    cells = from_ends(types, ends, integers("connectivity"))
    is_polyhedron = types == POLYHEDRON
    if not is_polyhedron.any():
        return cells
    if piece.find(f"{section}/DataArray[@Name='polyhedron_offsets']") is None:
        face_ends = sized(integers("faceoffsets"), count, "the array 'faceoffsets'")
        polyhedra = from_ends(types[is_polyhedron], face_ends[is_polyhedron], integers("faces"))
    else:
        polyhedra = _shared_faces(integers, types)
    starts, sizes = cells.starts.copy(), cells.sizes.copy()
    starts[is_polyhedron] = polyhedra.starts + len(cells.nodes)
    sizes[is_polyhedron] = polyhedra.sizes
    return CellList(types, starts, sizes, np.concatenate([cells.nodes, polyhedra.nodes]))


def _shared_faces(integers: Callable[[str], Ints], types: Ints) -> CellList:
    """Since version 2.3, polyhedra list the numbers of their faces. This writes the faces out, as legacy files do."""
    face_ends = integers("face_offsets")
    faces = from_ends(face_ends, face_ends, integers("face_connectivity"))
    ends = sized(integers("polyhedron_offsets"), len(types), "the array 'polyhedron_offsets'")
    cells = from_ends(types, ends, integers("polyhedron_to_faces"))
    counts = cells.sizes[types == POLYHEDRON]
    chosen = cells.nodes[ranges(cells.starts[types == POLYHEDRON], counts)]
    if ((chosen < 0) | (chosen >= len(face_ends))).any():
        raise FileFormatError(f"the array 'polyhedron_to_faces' should list faces from 0 to {len(face_ends) - 1}")
    sizes = faces.sizes[chosen]
    require_memory(32 * int(sizes.sum()), "the faces of these polyhedra")
    numbers = np.insert(faces.nodes[ranges(faces.starts[chosen], sizes)], np.cumsum(sizes) - sizes, sizes)
    bounds = np.append(0, np.cumsum(sizes + 1))[np.append(0, np.cumsum(counts))]
    ends = bounds[1:] + np.arange(1, len(bounds))
    return from_ends(types[types == POLYHEDRON], ends, np.insert(numbers, bounds[:-1], counts))


def _components(array: Element) -> int:
    return count_of(array.get("NumberOfComponents") or "1", "NumberOfComponents")


def _child(parent: Element, path: str) -> Element:
    child = parent.find(path)
    if child is None:
        raise FileFormatError(f"<{parent.tag}> lacks {path}")
    return child


def _check_children(parent: Element, known: tuple[str, ...]) -> None:
    for child in parent:
        if child.tag not in known:
            raise FileFormatError(f"<{parent.tag}> holds the unknown element <{child.tag[:40]}>")
