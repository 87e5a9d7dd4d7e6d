"""Netgen's .vol files, also packed with gzip.

A section is a keyword, a count, and so many lines. Each element has the number of the volume, face or edge of the
geometry that it lies in. Further sections name these numbers, and many numbers may share a name.
"""

import gzip
import zlib
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from .._base.errors import FileFormatError
from .._base.types import Ints
from .._mesh.blocks import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, Shape
from .raw_mesh import RawMesh, in_file_order, named_groups, numbered_mesh, rows_by_tag
from .text import Words, count_of, decoded, plain, quoted, read_text, require_text_memory, without_comments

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
    words = Words(without_comments(_unpacked(path) if path.suffix.lower() == ".gz" else read_text(path), b"#"))
    first = words.line(0) if words.lines_left else b""
    if first != b"mesh3d":
        raise FileFormatError(f"not a mesh of Netgen in text form: it begins with {quoted(first)}, and not 'mesh3d'")
    sections = _Sections(words)
    for line in words:
        keyword = words.line(line).decode(errors="replace")
        if keyword == "endmesh":
            break
        sections.read(line, keyword)
    else:
        sections.notes.append("there is no 'endmesh', so the file may be truncated and names may be missing")
    return sections.raw_mesh()


def _unpacked(path: Path) -> bytes:
    data = bytearray()
    try:
        with gzip.open(path) as file:
            while chunk := file.read(_CHUNK_BYTES):
                data += chunk
                require_text_memory(len(data), path)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FileFormatError(f"the file cannot be unpacked: {error}") from None
    return plain(bytes(data))


class _Sections:
    def __init__(self, words: Words) -> None:
        self.notes: list[str] = []
        self._words = words
        self._dim = 3
        self._points = np.empty((0, 3))
        self._blocks: list[tuple[Block, Ints]] = []  # each with its elements' numbers in the geometry
        self._names: dict[tuple[int, int], str] = {}  # by dimension and number in the geometry
        self._lines_per_segment = 1

    def read(self, line: int, keyword: str) -> None:
        """Lines that are no keyword belong to sections that do not bear on the cells or their names."""
        words = self._words
        if keyword == "dimension":
            self._dim = self._count(keyword)
            if self._dim not in (2, 3) or len(self._points):
                raise words.error(line, "expected the dimension 2 or 3, before the points")
        elif keyword == "points":
            self._points = words.reals(words.columns(self._lines(keyword), range(self._dim)))
        elif keyword in _CODIMENSIONS:
            lines = self._lines(keyword)
            for named, number in zip(lines, words.whole(words.firsts[lines]).tolist(), strict=True):
                name = "".join(decoded(words.line(named), self.notes).split(maxsplit=1)[1:])
                self._names[self._dim - _CODIMENSIONS[keyword], number] = name
        elif keyword.split() == ["surf1", "surf2", "p1", "p2"]:
            self._lines_per_segment = 2
        elif keyword == "pointelements":
            table = words.whole(words.columns(self._lines(keyword), [0, 1]))
            self._add(POINT, table[:, :1], table[:, 1])
        elif keyword == "edgesegmentsgi3":
            table = words.whole(words.columns(self._lines(keyword), [0, 1, 6]))
            self._add(LINE, table[:, :2], table[:, 2] + 1)
        elif keyword in _OLD_SEGMENTS:
            self._read_old_segments(keyword)
        elif keyword in _SURFACES:
            self._read_cells(keyword, _FACES, index_column=1, count_column=4)
        elif keyword == "volumeelements":
            self._read_cells(keyword, _SOLIDS, index_column=0, count_column=1)
        elif keyword.startswith(("edgesegments", "surfaceelements", "volumeelements")):
            raise words.error(line, "this section is of an unknown version of Netgen")

    def raw_mesh(self) -> RawMesh:
        if not len(self._points):
            raise FileFormatError("the file holds no points; it may be truncated")
        used = {(block.shape.dim, index) for block, indices in self._blocks for index in np.unique(indices).tolist()}
        top = max((dim for dim, _ in used), default=0)
        unnamed = Counter(dim for dim, index in used if index and self._names.get((dim, index)) == _UNNAMED)

        def names_of(dim: int, index: int) -> list[str]:
            name = self._names.get((dim, index)) or str(index)
            # Netgen gives every point and edge a name, which nobody would miss.
            if not index or (name == _UNNAMED and dim < top - 1):
                return []
            # In 2D, what has only a number is saved under one name, so the number comes in addition.
            needs_number = name == _UNNAMED and top == 2 and unnamed[dim] > 1
            return [name, str(index)] if needs_number and str(index) not in self._names.values() else [name]

        for block, indices in self._blocks:
            block.groups.update(named_groups(indices, partial(names_of, block.shape.dim)))
        blocks = [block for block, _ in self._blocks]
        return numbered_mesh(self._points, np.arange(len(self._points)) + 1, blocks, self.notes)

    def _count(self, keyword: str) -> int:
        (line,) = self._words.take(1, keyword)
        return count_of(self._words.line(line).decode(errors="replace"), f"the line after {keyword!r}")

    def _lines(self, keyword: str) -> Ints:
        return self._words.take(self._count(keyword), keyword)

    def _add(self, shape: Shape, corners: Ints, indices: Ints) -> None:
        self._blocks.append((Block(shape, corners, np.arange(len(corners)) + 1, {}), indices))

    def _read_cells(self, keyword: str, shapes: dict[int, Shape], index_column: int, count_column: int) -> None:
        """The nodes follow their count."""
        words = self._words
        lines = self._lines(keyword)
        indices, node_counts = words.whole(words.columns(lines, [index_column, count_column])).T
        corner_counts = np.empty_like(node_counts)
        for count, rows in rows_by_tag(node_counts).items():
            if count not in shapes:
                raise words.error(lines[rows[0]], f"{keyword} of {count} nodes are not supported")
            corner_counts[rows] = shapes[count].corners
        for count, rows in in_file_order(corner_counts):
            corners = words.whole(words.columns(lines[rows], range(count_column + 1, count_column + 1 + count)))
            corners = corners[:, _MIRRORED.get(shapes[count], range(count))]
            block = Block(shapes[count], corners, rows + 1, {}, bool((node_counts[rows] > count).any()))
            self._blocks.append((block, indices[rows]))

    def _read_old_segments(self, keyword: str) -> None:
        """The first column is the boundary in 2D. In 3D it is a face, and Netgen numbers the edge further on."""
        words = self._words
        lines = words.take(self._lines_per_segment * self._count(keyword), keyword)[:: self._lines_per_segment]
        table = words.whole(words.columns(lines, [0, 2, 3]))
        indices = table[:, 0]
        if self._dim == 3 and (words.counts[lines] > _EDGE_NUMBER_COLUMN).all():
            edges = words.firsts[lines] + _EDGE_NUMBER_COLUMN
            if len(np.unique(words.values[edges])) > 1:
                indices = words.whole(edges)
        self._add(LINE, table[:, 1:], indices)
