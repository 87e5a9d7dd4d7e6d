"""Nastran's bulk data.

A *card* is a name such as GRID or CTETRA with its fields, which are 8 or 16 columns wide or separated by commas, and
may go on in further lines. A node is given in one of a chain of rectangular, cylindrical and spherical coordinate
systems. An element's group is the number of its *property*.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.checks import listed
from .._base.errors import FileFormatError
from .._base.types import Floats
from .._mesh.blocks import HEX, LINE, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, Shape
from .gmsh import entity_note
from .raw_mesh import RawMesh, numbered_groups, numbered_mesh
from .text import decoded, find_file, plain, read_text

# By shape and the most nodes. The nodes follow the element's number and property, and other data may follow them.
_CARDS = {
    (LINE, 2): "CROD CTUBE CBAR CBEAM CBUSH CBUSH1D CGAP",
    (TRIANGLE, 3): "CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3",
    (TRIANGLE, 6): "CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX CTRIAX6",
    (QUAD, 4): "CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4",
    (QUAD, 8): "CQUAD8 CPLSTN8 CPLSTS8 CQUADX8",
    (QUAD, 9): "CQUAD CQUAD9 CQUADX",
    (TETRA, 10): "CTETRA",
    (PYRAMID, 13): "CPYRAM CPYRA",
    (PRISM, 15): "CPENTA",
    (HEX, 20): "CHEXA",
}
_ELEMENTS = {name: kind for kind, names in _CARDS.items() for name in names.split()}
_PROPERTY = re.compile("PSHELL|PCOMPG?|PSHEAR|PLPLANE|PPLANE|PROD|PTUBE|PBARL?|PBEAML?|PBUSH(?:1D)?|PGAP")
_FROM_GMSH = b"$ Created by Gmsh"
_HEAD_BYTES = 128
_AXISYMMETRIC = ("CTRAX", "CTRIAX", "CQUADX")
# Other elements, ties between points, and sets. Masses and springs at points are no part of a mesh.
_WORTH_TELLING = re.compile(r"C(?!ORD|ONM|MASS|ELAS|DAMP|END)\w*|RB(?:E\d|AR)\w*|MPC|SET[13]|BSURFS?|GROUP")


def read_nastran(path: Path) -> RawMesh:
    notes: list[str] = []
    grids = _Grids(notes)
    elements: defaultdict[Shape, list[_Element]] = defaultdict(list)
    properties = set()
    names = set()
    for card in _read_cards(path, notes):
        names.add(card.name)
        if card.name in ("GRID", "GRDSET") or card.name.startswith("CORD"):
            grids.add(card)
        elif card.name in _ELEMENTS:
            if element := _element(card):
                elements[_ELEMENTS[card.name][0]].append(element)
        elif card.name.partition(" ")[0] in (*_ELEMENTS, "GRID"):
            raise FileFormatError(f"{card.place}: fields must be 8 or 16 columns wide, or be separated by commas")
        elif _PROPERTY.fullmatch(card.name) and card.fields[0].isdecimal():
            properties.add(int(card.fields[0][:18]))
    if not grids.numbers:
        raise FileFormatError("there is no GRID card: the file holds no mesh of Nastran, or its included files do")
    if others := sorted(filter(_WORTH_TELLING.fullmatch, names - _ELEMENTS.keys())):
        notes.append(f"the cards {listed(others)} are left out")
    if axisymmetric := sorted(name for name in names & _ELEMENTS.keys() if name.startswith(_AXISYMMETRIC)):
        notes.append(f"the axisymmetric elements {listed(axisymmetric)} are read as plane ones")
    in_use = {element.property for of_shape in elements.values() for element in of_shape} - {0}
    with path.open("rb") as file:
        if len(in_use) > 1 and plain(file.read(_HEAD_BYTES)).startswith(_FROM_GMSH):
            notes.append(entity_note("Nastran"))
    blocks = [_block(shape, of_shape, properties | in_use) for shape, of_shape in elements.items()]
    return numbered_mesh(grids.points(), np.array(grids.numbers, np.int64), blocks, notes)


_INCLUDE = re.compile(r"""^[ \t]*INCLUDE[ \t]*(?:'([^']{1,999})'|"([^"]{1,999})"|[ \t](\S+)).*""", re.I | re.M)
_DEEPEST_INCLUDE = 20
_BEGIN_BULK = re.compile(r"BEGIN\s+BULK\s*", re.IGNORECASE)
# The exponent may lack its letter, as in 1.5-3.
_REAL = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?\d{1,18}")
_NAME_WIDTH = 8
_DATA_END = 72
_LINE_END = 80


@dataclass
class _Card:
    name: str
    place: str
    """For messages."""
    fields: list[str]
    """The data of all of its lines, without the marks that link them."""
    is_broken: bool = False
    """Whether a line that follows it has the mark of another card."""

    def field(self, index: int) -> str:
        if self.is_broken:
            raise FileFormatError(f"{self.place}: continuation lines must follow their own card; sort the deck")
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int, default: int | None = None) -> int:
        if default is not None and not self.field(index):
            return default
        if not _INTEGER.fullmatch(self.field(index)):
            raise FileFormatError(f"{self.place}: expected a whole number, not {self.field(index)[:40]!r}")
        return int(self.fields[index])

    def reals(self, first: int, count: int) -> list[float]:
        """A blank field is zero."""
        values = []
        for index in range(first, first + count):
            parts = _REAL.fullmatch(self.field(index) or "0")
            if not parts:
                raise FileFormatError(f"{self.place}: expected a number, not {self.field(index)[:40]!r}")
            values.append(float(f"{parts[1]}e{parts[2] or parts[3] or 0}"))
        return values


def _read_cards(path: Path, notes: list[str]) -> Iterator[_Card]:
    """Those after BEGIN BULK, or without that line all."""
    lines = list(_lines(path, "", [], notes))
    start = next((index + 1 for index, (_, line) in enumerate(lines) if _BEGIN_BULK.fullmatch(line.strip())), 0)
    card = None
    expected_mark = ""
    for place, line in lines[start:]:
        keyword = line.lstrip().upper()
        if keyword.startswith("ENDDATA"):
            break
        if keyword.startswith("BEGIN"):
            raise FileFormatError(f"{place}: parts or superelements ({line.strip()[:40]}) are not supported")
        if keyword.startswith("="):
            raise FileFormatError(f"{place}: cards that are replicated with '=' are not supported; write them out")
        head, fields, mark = _split(line)
        if head[:1] != "+" and _REAL.fullmatch(head):
            raise FileFormatError(f"{place}: a line that continues a card must begin with a blank field, + or *")
        if head and head[0] not in "+*":
            if card:
                yield card
            name = head.rstrip("* ").upper()
            card = _Card(name, f"{place} ({name[:_NAME_WIDTH]})", fields)
        elif card:
            card.fields += fields
            card.is_broken |= bool(head[1:] and expected_mark) and head[1:].strip().upper() != expected_mark
        expected_mark = mark[1:].strip().upper() if mark.startswith(("+", "*")) else ""
    else:
        notes.append("there is no ENDDATA, so the file may be truncated")
    if card:
        yield card


def _lines(path: Path, label: str, seen: list[Path], notes: list[str], depth: int = 0) -> Iterator[tuple[str, str]]:
    """The place and the text of each line that holds data, with included files in their places."""
    seen.append(path)
    text = _INCLUDE.sub(_on_one_line, decoded(read_text(path), notes).replace("\r\n", "\n"))
    for number, line in enumerate(text.split("\n"), 1):
        place = f"line {number}{label}"
        if include := _INCLUDE.match(line):
            name = include[1] or include[2] or include[3]
            file = find_file(name, [path.parent, seen[0].parent])
            if file is None:
                notes.append(f"{place}: the included file {name[:200]!r} is missing, and what it holds is left out")
            elif depth == _DEEPEST_INCLUDE:
                raise FileFormatError(f"{place}: included files are nested more than {depth} deep")
            elif not any(file.samefile(other) for other in seen):
                yield from _lines(file, f" of {file.name}", seen, notes, depth + 1)
        elif (data := line.partition("$")[0].rstrip()) and not data.startswith(("#", "//")):
            yield place, data


def _on_one_line(include: re.Match[str]) -> str:
    """A long name runs over several lines. Blank ones take their place, so that the others keep their numbers."""
    pieces = include[0].split("\n")
    return "".join(piece.strip() for piece in pieces) + "\n" * (len(pieces) - 1)


def _split(line: str) -> tuple[str, list[str], str]:
    """The first field, the data fields that the line stands for, and the mark of its continuation."""
    if "," in line[:_DATA_END]:
        head, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in head else 8
        has_mark = len(fields) == count + 1 or (fields[-1].startswith(("+", "*")) and not _REAL.fullmatch(fields[-1]))
        mark = fields.pop() if has_mark else ""
        return head, fields + [""] * (-len(fields) % count if fields else count), mark
    line = line.expandtabs(_NAME_WIDTH)
    head = line[:_NAME_WIDTH].strip()
    width = 2 * _NAME_WIDTH if "*" in head else _NAME_WIDTH
    fields = [line[start : start + width].strip() for start in range(_NAME_WIDTH, _DATA_END, width)]
    return head, fields, line[_DATA_END:_LINE_END].strip()


class _Element(NamedTuple):
    number: int
    property: int
    corners: list[int]
    has_middles: bool


def _element(card: _Card) -> _Element | None:
    shape, most_nodes = _ELEMENTS[card.name]
    nodes = [card.integer(2 + place, 0) for place in range(most_nodes)]
    if card.name == "CTRIAX6":  # it runs round the corners and the middles in turn
        nodes = nodes[::2] + nodes[1::2]
    if shape == LINE and not all(nodes):  # a spring to the ground
        return None
    if not all(nodes[: shape.corners]):
        raise FileFormatError(f"{card.place}: element {card.integer(0)} should list {shape.corners} corners")
    return _Element(card.integer(0), card.integer(1, 0), nodes[: shape.corners], any(nodes[shape.corners :]))


def _block(shape: Shape, elements: list[_Element], known_properties: set[int]) -> Block:
    numbers, properties, corners, has_middles = map(np.array, zip(*elements, strict=True))
    if shape.dim < 3:
        # A blank property has the element's own number. But meshio leaves all blank, and means no groups by that.
        properties = np.where((properties == 0) & np.isin(numbers, list(known_properties)), numbers, properties)
    return Block(shape, corners, numbers, numbered_groups(properties), bool(has_middles.any()))


_LONGEST_CHAIN = 100
_PARALLEL = 1e-12
"""Three points span no system if the sine of their angle is below this."""


class _Grids:
    """Collects the cards GRID, GRDSET and CORD, in any order."""

    def __init__(self, notes: list[str]) -> None:
        self.numbers: list[int] = []
        self._notes = notes
        self._given: list[list[float]] = []
        self._system_of_rows: list[int | None] = []
        self._default_system = 0
        self._definitions: dict[int, tuple[_Card, int]] = {}  # the card, and the field where the system starts
        self._frames: dict[int, tuple[Floats, Floats]] = {}  # the origin, and the axes as rows
        self._undefined: set[int] = set()
        self._rows: dict[int, int] = {}

    def add(self, card: _Card) -> None:
        if card.name == "GRID":
            self._rows[card.integer(0)] = len(self.numbers)
            self.numbers.append(card.integer(0))
            self._system_of_rows.append(card.integer(1) if card.field(1) else None)
            self._given.append(card.reals(2, 3))
        elif card.name == "GRDSET":
            self._default_system = card.integer(1, 0)
        else:
            self._definitions[card.integer(0)] = card, 0
            if card.name.startswith("CORD1") and card.field(4):
                self._definitions[card.integer(4)] = card, 4

    def points(self) -> Floats:
        """In the basic system."""
        points = np.reshape(self._given, (-1, 3))
        systems = np.array([self._system_of(row) for row in range(len(points))], np.int64)
        with np.errstate(all="ignore"):  # coordinates that are not finite are reported later
            for system in np.unique(systems).tolist():
                points[systems == system] = self._in_basic(points[systems == system], system, 0)
        if self._undefined:
            self._notes.append(
                f"the coordinate systems {listed(sorted(self._undefined))} are not defined, so points in them are "
                "taken as given in the basic system"
            )
        return points

    def _system_of(self, row: int) -> int:
        system = self._system_of_rows[row]
        return self._default_system if system is None else system

    def _in_basic(self, given: Floats, system: int, depth: int) -> Floats:
        if system == 0:
            return given
        if system not in self._definitions:
            self._undefined.add(system)
            return given
        card, _ = self._definitions[system]
        if system not in self._frames:
            self._frames[system] = self._frame(system, depth + 1)
        origin, axes = self._frames[system]
        return np.asarray(origin + _rectangular(given, card.name[-1]) @ axes)

    def _frame(self, system: int, depth: int) -> tuple[Floats, Floats]:
        """A system is given by its origin, a point on its z axis, and a point in its x-z plane."""
        card, first = self._definitions[system]
        if depth > _LONGEST_CHAIN:
            raise FileFormatError(f"{card.place}: the coordinate system {system} is defined in terms of itself")
        if card.name in ("CORD2R", "CORD2C", "CORD2S"):
            anchors = self._in_basic(np.reshape(card.reals(2, 9), (3, 3)), card.integer(1, 0), depth)
        elif card.name in ("CORD1R", "CORD1C", "CORD1S"):
            anchors = np.array([self._grid(card, card.integer(first + k), depth) for k in (1, 2, 3)])
        else:
            raise FileFormatError(f"{card.place}: points in this kind of coordinate system are not supported")
        z, in_plane = (offset / np.linalg.norm(offset) for offset in anchors[1:] - anchors[0])
        y = np.cross(z, in_plane)
        if not np.linalg.norm(y) > _PARALLEL:
            raise FileFormatError(f"{card.place}: the three points of coordinate system {system} lie on a line")
        y /= np.linalg.norm(y)
        return anchors[0], np.array([np.cross(y, z), y, z])

    def _grid(self, card: _Card, number: int, depth: int) -> Floats:
        if number not in self._rows:
            raise FileFormatError(f"{card.place}: the file does not define grid {number}")
        row = self._rows[number]
        return self._in_basic(np.array([self._given[row]]), self._system_of(row), depth).ravel()


def _rectangular(given: Floats, kind: str) -> Floats:
    """From (r, θ, z) in a cylindrical system, or from (r, θ, φ) in a spherical one. Angles are in degrees."""
    if kind == "R":
        return given
    radius, theta, third = given.T
    theta = np.radians(theta)
    if kind == "C":
        return np.column_stack([radius * np.cos(theta), radius * np.sin(theta), third])
    phi = np.radians(third)
    across = radius * np.sin(theta)
    return np.column_stack([across * np.cos(phi), across * np.sin(phi), radius * np.cos(theta)])
