"""FLAC3D's grids, as text or binary.

A grid lists its nodes (*gridpoints*), its cells (*zones*), some faces, and groups of zones or faces by their numbers.
A group lies in a *slot*, and its name here tells its kind and slot, as in "zone:ore:1".
"""

import itertools
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import FileFormatError
from .._base.types import Floats, Ints
from .._mesh.blocks import HEX, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, ranges
from .raw_mesh import RawMesh, add_rows, in_file_order, numbered_mesh
from .text import BYTE_ORDER_MARKS, Words, decoded, plain, require_text_memory, without_comments

# By kind and count of nodes: the shape, and the places of its corners.
_SHAPES = {
    ("face", 3): (TRIANGLE, (0, 1, 2)),
    ("face", 4): (QUAD, (0, 1, 2, 3)),
    ("zone", 4): (TETRA, (0, 1, 2, 3)),
    ("zone", 5): (PYRAMID, (0, 1, 4, 2, 3)),
    ("zone", 6): (PRISM, (0, 1, 3, 2, 4, 5)),
    ("zone", 8): (HEX, (0, 1, 4, 2, 3, 6, 7, 5)),
}
_KINDS = {b"Z": "zone", b"ZONE": "zone", b"F": "face", b"FACE": "face"}
_GROUP = re.compile(r"""([ZF])GROUP\s*(?:"([^"]*)"|'([^']*)'|(\S+))(?:\s*SLOT\s*(.*))?""", re.IGNORECASE)
_DEFAULT_SLOT = "Default"


class _Elements(NamedTuple):
    """The zones or the faces. Each has so many consecutive `values`: its number, and then its nodes."""

    values: Ints
    sizes: Ints
    groups: dict[str, Ints]  # numbers of elements, by name and slot


def read_flac3d(path: Path) -> RawMesh:
    notes: list[str] = []
    require_text_memory(path.stat().st_size, path)
    data = path.read_bytes()
    is_binary = b"\0" in data[:8] and not data.startswith(BYTE_ORDER_MARKS)
    points, numbers, elements = _read_binary(data, notes) if is_binary else _read_text(plain(data), notes)
    blocks = [block for kind in elements for block in _blocks(kind, elements[kind])]
    return numbered_mesh(points, numbers, blocks, notes)


def _blocks(kind: str, elements: _Elements) -> Iterator[Block]:
    starts = np.cumsum(elements.sizes) - elements.sizes
    numbers = elements.values[starts]
    groups = {f"{kind}:{name}": members for name, members in elements.groups.items()}
    for name, members in groups.items():
        if len(unknown := members[~np.isin(members, numbers)]):
            raise FileFormatError(f"the group {name!r} lists {kind} {unknown[0]}, which the file does not define")
    for count, rows in in_file_order(elements.sizes - 1):
        if (kind, count) not in _SHAPES:
            raise FileFormatError(f"{kind} {numbers[rows[0]]} has {count} gridpoints, which is not supported")
        shape, places = _SHAPES[kind, count]
        own: dict[str, Ints] = {
            name: np.flatnonzero(np.isin(numbers[rows], members)) for name, members in groups.items()
        }
        yield Block(shape, elements.values[starts[rows, None] + 1 + np.array(places)], numbers[rows], own)


def _read_text(text: bytes, notes: list[str]) -> tuple[Floats, Ints, dict[str, _Elements]]:
    """A line is `G number x y z`, or `Z type number nodes...`, or begins a group whose numbers follow."""
    words = Words(without_comments(text, b"*"), separators=b",")
    node_lines = []
    element_lines: dict[str, list[int]] = {"zone": [], "face": []}
    group_lines: dict[str, dict[str, list[int]]] = {"zone": {}, "face": {}}
    open_group = None
    skipped = []
    for line, first_word in enumerate(words.firsts.tolist()):
        keyword = words.word(first_word).upper()
        if keyword in (b"G", b"GRIDPOINT"):
            node_lines.append(line)
        elif keyword in _KINDS and words.counts[line] > 2:
            element_lines[_KINDS[keyword]].append(line)
        elif keyword[:1].isdigit() and open_group is not None:
            open_group.append(line)
        elif group := _GROUP.fullmatch(decoded(words.line(line), notes)):
            name = f"{group[2] or group[3] or group[4] or ''}:{group[5] or _DEFAULT_SLOT}"
            open_group = group_lines[_KINDS[keyword[:1]]].setdefault(name, [])
        else:
            open_group = None
            skipped.append(line)
    notes += words.notes_on_skipped(skipped)

    def numbers_on(lines: list[int], first_column: int) -> Ints:
        return words.whole(ranges(words.firsts[lines] + first_column, words.counts[lines] - first_column))

    elements = {}
    for kind, lines in element_lines.items():
        groups = {name: numbers_on(members, 0) for name, members in group_lines[kind].items()}
        elements[kind] = _Elements(numbers_on(lines, 2), words.counts[lines] - 2, groups)
    nodes = words.columns(np.array(node_lines, np.int64), range(1, 5))
    return words.reals(nodes[:, 1:]), words.whole(nodes[:, 0]), elements


def _read_binary(data: bytes, notes: list[str]) -> tuple[Floats, Ints, dict[str, _Elements]]:
    position = 8  # past the mark and the version

    def take(codes: str) -> tuple[Any, ...]:
        nonlocal position
        try:
            values = struct.unpack_from("<" + codes, data, position)
        except struct.error:
            raise FileFormatError(f"byte {position}: the file is truncated, or of an unknown version") from None
        position += struct.calcsize("<" + codes)
        return values

    def count() -> int:
        return int(take("I")[0])

    def text() -> str:
        (length,) = take("H")
        return decoded(take(f"{length}s")[0], notes)

    nodes = np.reshape([take("I3d") for _ in range(count())], (-1, 4))
    elements = {}
    for kind in ("zone", "face"):
        rows = [take("I") + take(f"{count()}I") for _ in range(count())]
        groups: dict[str, Ints] = {}
        for _ in range(count()):
            add_rows(groups, f"{text()}:{text()}", np.array(take(f"{count()}I"), np.int64))
        values = np.fromiter(itertools.chain.from_iterable(rows), np.int64)
        elements[kind] = _Elements(values, np.array([len(row) for row in rows], np.int64), groups)
    return nodes[:, 1:], nodes[:, 0].astype(np.int64), elements
