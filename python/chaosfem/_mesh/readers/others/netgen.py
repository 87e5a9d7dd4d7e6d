"""Netgen's .vol files. Each face or edge of the geometry has a number, and many numbers may share a name."""

import gzip
import zlib
from pathlib import Path

import numpy as np

from ...._base.errors import FileFormatError
from ...._base.memory import machine_memory, require_memory
from ..mesh_text import decoded, plain
from ..raw_mesh import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, RawMesh, Shape
from .listing import BYTES_PER_FILE_BYTE, Lines, Listing, coordinates, text_of, whole_numbers

# By the count of nodes.
_FACES = {3: TRIANGLE, 6: TRIANGLE, 4: QUAD, 8: QUAD}
_SOLIDS = {4: TETRA, 10: TETRA, 5: PYRAMID, 13: PYRAMID, 6: PRISM, 12: PRISM, 15: PRISM, 8: HEX, 20: HEX}
_MIRRORED = {TETRA: (0, 2, 1, 3), PYRAMID: (0, 3, 2, 1, 4), PRISM: (0, 2, 1, 3, 5, 4), HEX: (0, 3, 2, 1, 4, 7, 6, 5)}
"""Netgen's solids turn the other way than VTK's."""

_CODIMENSIONS = {"materials": 0, "bcnames": 1, "cd2names": 2, "cd3names": 3}
_OLD_SEGMENTS = ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2")
_SURFACES = ("surfaceelements", "surfaceelementsgi", "surfaceelementsuv")
_EDGE_NUMBER_COLUMN = 8
_UNNAMED = "default"
_CHUNK_BYTES = 2**24


def read_netgen(path: Path) -> RawMesh:
    notes: list[str] = []
    lines = Lines(_unpacked(path, notes) if path.suffix.lower() == ".gz" else text_of(path, notes), "#")
    _, first = next(lines, ("", ""))
    if first != "mesh3d":
        raise FileFormatError(f"not a mesh of Netgen in text form: it begins with {first[:40]!r}, and not 'mesh3d'")
    sections = _Sections(lines)
    for place, line in lines:
        if line == "endmesh":
            break
        sections.read(place, line)
    else:
        notes.append("there is no 'endmesh', so the file may be truncated and names may be missing")
    if not sections.points:
        raise FileFormatError("the file holds no points; it may be truncated")
    points = np.array(sections.points)
    return sections.listing.raw_mesh(points, np.arange(len(points)) + 1, sections.names(), notes)


def _unpacked(path: Path, notes: list[str]) -> str:
    data = bytearray()
    try:
        with gzip.open(path) as file:
            while (chunk := file.read(_CHUNK_BYTES)) and BYTES_PER_FILE_BYTE * len(data) <= machine_memory():
                data += chunk
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FileFormatError(f"the file cannot be unpacked: {error}") from None
    require_memory(BYTES_PER_FILE_BYTE * len(data), f"reading {path}")
    return decoded(plain(bytes(data)), notes)


class _Sections:
    """An element's key is its dimension and its number in the geometry."""

    def __init__(self, lines: Lines) -> None:
        self.listing = Listing()
        self.points: list[list[float]] = []
        self._lines = lines
        self._dim = 3
        self._keys: set[tuple[int, int]] = set()
        self._names: dict[tuple[int, int], str] = {}
        self._lines_per_segment = 1

    def read(self, place: str, keyword: str) -> None:
        """Lines that are no keyword belong to sections that do not bear on the cells or their names."""
        if keyword == "dimension":
            self._dim = self._count(keyword)
            if self._dim not in (2, 3) or self.points:
                raise FileFormatError(f"{place}: expected the dimension 2 or 3, before the points")
        elif keyword == "points":
            self.points = [coordinates(line.split(), self._dim, at) for at, line in self._rows(keyword)]
        elif keyword in _CODIMENSIONS:
            for at, line in self._rows(keyword):
                words = line.split(maxsplit=1)
                (number,) = whole_numbers(words[:1], at)
                self._names[self._dim - _CODIMENSIONS[keyword], number] = "".join(words[1:])
        elif keyword.split() == ["surf1", "surf2", "p1", "p2"]:
            self._lines_per_segment = 2
        elif keyword in _OLD_SEGMENTS:
            self._read_old_segments(keyword)
        elif keyword in ("pointelements", "edgesegmentsgi3", "volumeelements", *_SURFACES):
            for number, (at, line) in enumerate(self._rows(keyword), 1):
                self._read_element(keyword, number, at, line.split())
        elif keyword.startswith(("edgesegments", "surfaceelements", "volumeelements")):
            raise FileFormatError(f"{place}: the section {keyword[:40]!r} is of an unknown version of Netgen")

    def names(self) -> dict[object, list[str]]:
        top = max((dim for dim, _ in self._keys), default=0)
        names: dict[object, list[str]] = {}
        for dim, number in self._keys:
            name = self._names.get((dim, number)) or str(number)
            # Netgen gives every point and edge a name, which nobody would miss.
            if number and (dim >= top - 1 or name != _UNNAMED):
                names[dim, number] = [name]
        # In 2D, what has only a number is saved under one name, so the numbers come in addition.
        for dim in (1, 2) if top == 2 else ():
            unnamed = [key for key in self._keys if key[0] == dim and names.get(key) == [_UNNAMED]]
            for key in unnamed:
                if len(unnamed) > 1 and str(key[1]) not in self._names.values():
                    names[key].append(str(key[1]))
        return names

    def _count(self, keyword: str) -> int:
        ((place, line),) = self._lines.take(1, keyword)
        return whole_numbers([line], place)[0]

    def _rows(self, keyword: str) -> list[tuple[str, str]]:
        return list(self._lines.take(self._count(keyword), keyword))

    def _add(self, shape: Shape, number: int, nodes: list[int], in_geometry: int) -> None:
        self._keys.add((shape.dim, in_geometry))
        self.listing.add(shape, number, nodes, (shape.dim, in_geometry))

    def _read_element(self, keyword: str, number: int, place: str, words: list[str]) -> None:
        if keyword == "pointelements":
            node, index = _columns(words, [0, 1], place)
            self._add(POINT, number, [node], index)
        elif keyword == "edgesegmentsgi3":
            *nodes, descriptor = _columns(words, [0, 1, 6], place)
            self._add(LINE, number, nodes, descriptor + 1)
        else:
            index_column, count_column, shapes = (1, 4, _FACES) if keyword in _SURFACES else (0, 1, _SOLIDS)
            index, count = _columns(words, [index_column, count_column], place)
            if count not in shapes:
                raise FileFormatError(f"{place}: {keyword} of {count} nodes are not supported")
            shape = shapes[count]
            nodes = _columns(words, [count_column + 1 + k for k in range(count)], place)
            corners = [nodes[k] for k in _MIRRORED.get(shape, range(shape.corners))]
            self._add(shape, number, corners + nodes[shape.corners :], index)

    def _read_old_segments(self, keyword: str) -> None:
        """The first column is the boundary in 2D. In 3D it is a face, and Netgen numbers the edge further on."""
        step = self._lines_per_segment
        rows = list(self._lines.take(step * self._count(keyword), keyword))[::step]
        tables = [(place, line.split()) for place, line in rows]
        edge_numbers = {"".join(words[_EDGE_NUMBER_COLUMN:][:1]) for _, words in tables}
        column = _EDGE_NUMBER_COLUMN if self._dim == 3 and len(edge_numbers) > 1 else 0
        for number, (place, words) in enumerate(tables, 1):
            *nodes, index = _columns(words, [2, 3, column], place)
            self._add(LINE, number, nodes, index)


def _columns(words: list[str], columns: list[int], place: str) -> list[int]:
    if len(words) <= max(columns):
        raise FileFormatError(f"{place}: expected at least {max(columns) + 1} numbers")
    return whole_numbers([words[column] for column in columns], place)
