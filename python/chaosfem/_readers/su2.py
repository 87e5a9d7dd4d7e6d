"""SU2's meshes.

A line such as `NPOIN= 9` announces the lines that follow it. Nodes are counted from zero, and elements have VTK's
numbers of types. Each *marker* has a name and a list of sides, and becomes a boundary.
"""

from pathlib import Path

import numpy as np

from .._base.errors import FileFormatError
from .._mesh.blocks import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block
from .raw_mesh import RawMesh, in_file_order, numbered_mesh
from .text import Words, count_of, decoded, read_text, without_comments

_SHAPES = {1: POINT, 3: LINE, 5: TRIANGLE, 9: QUAD, 10: TETRA, 12: HEX, 13: PRISM, 14: PYRAMID}
_COUNTS = ("NDIME", "NZONE", "NELEM", "NPOIN", "NMARK", "MARKER_ELEMS")


def read_su2(path: Path) -> RawMesh:
    notes: list[str] = []
    words = Words(without_comments(read_text(path), b"%"))
    counts: dict[str, int] = {}
    points = np.empty((0, 3))
    blocks: list[Block] = []
    markers: list[str] = []
    skipped = []
    for line in words:
        keyword, equals, value = (part.strip() for part in decoded(words.line(line), notes).partition("="))
        if keyword == "MARKER_TAG":
            markers.append(value)
        elif keyword.startswith("FFD_"):  # boxes that deform the shape in a design loop, which come last
            break
        elif keyword in _COUNTS:
            count = count_of("".join(value.split()[:1]), keyword)
            if (keyword == "NZONE" and count > 1) or (keyword in counts and keyword != "MARKER_ELEMS"):
                raise words.error(line, "the file holds several zones; save each in a file of its own")
            counts[keyword] = count
            if keyword == "NPOIN":
                if counts.get("NDIME") not in (2, 3):
                    raise words.error(line, "expected NDIME= 2 or NDIME= 3 before the points")
                points = words.reals(words.columns(words.take(count, "points"), range(counts["NDIME"])))
            elif keyword in ("NELEM", "MARKER_ELEMS"):
                blocks += _elements(words, count, markers[-1:] if keyword == "MARKER_ELEMS" else [])
        elif keyword == "NPERIODIC":  # lines of numbers follow
            counts[keyword] = 0
        elif not equals and "NPERIODIC" not in counts:
            skipped.append(line)
    if not len(points):
        raise FileFormatError("there is no NPOIN= with points: the file is truncated, or is no mesh of SU2")
    notes += words.notes_on_skipped(skipped)
    if counts.get("NMARK", 0) != len(markers):
        notes.append(f"NMARK declares {counts.get('NMARK', 0)} markers, but the file holds {len(markers)}")
    filled = {name for block in blocks for name in block.groups}
    notes += [f"the marker {marker!r} holds no elements" for marker in markers if marker not in filled]
    return numbered_mesh(points, np.arange(len(points)), blocks, notes)


def _elements(words: Words, count: int, names: list[str]) -> list[Block]:
    """A line is: type, nodes, and perhaps the element's own number."""
    lines = words.take(count, "elements")
    blocks = []
    for kind, rows in in_file_order(words.whole(words.firsts[lines])):
        if kind not in _SHAPES:
            raise words.error(lines[rows[0]], f"the element type {kind} is not supported; save a mesh of first order")
        corners = words.whole(words.columns(lines[rows], range(1, 1 + _SHAPES[kind].corners)))
        blocks.append(Block(_SHAPES[kind], corners, rows, dict.fromkeys(names, np.arange(len(rows)))))
    return blocks
