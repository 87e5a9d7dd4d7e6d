"""Gmsh's element types, and what the sections of an MSH file add up to."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base.checks import listed
from ..._base.errors import FileFormatError
from ..._base.types import Floats, Ints
from .raw_mesh import (
    HEX,
    LINE,
    POINT,
    PRISM,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    Block,
    RawMesh,
    Shape,
    rows_of_nodes,
    sorted_nodes,
)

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


ANY_DIMENSION = -1


class ElementType(NamedTuple):
    shape: Shape
    nodes: int


ELEMENT_TYPES = {
    number: ElementType(shape, nodes) for shape, counts in _NODE_COUNTS.items() for number, nodes in counts.items()
}


def type_refusal(number: int, element: int) -> str:
    """Say why a type that `ELEMENT_TYPES` lacks cannot be read."""
    return f"element {element} has the unknown type {number}"


class Elements(NamedTuple):
    type: ElementType
    numbers: Ints
    corners: Ints  # node numbers, as in the file
    groups: dict[int, Ints]  # physical tag -> rows


@dataclass
class Contents:
    """Filled section by section; a section may come more than once."""

    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by (dimension, physical tag)
    node_numbers: list[Ints] = field(default_factory=list)
    coordinates: list[Floats] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def raw_mesh(self) -> RawMesh:
        """Resolve node numbers and the names of groups."""
        for part in self.elements:
            for tag in part.groups:
                if (ANY_DIMENSION, tag) in self.names:
                    self.names.setdefault((part.type.shape.dim, tag), self.names[ANY_DIMENSION, tag])
        numbers, points = sorted_nodes(
            np.concatenate([np.empty(0, dtype=np.int64), *self.node_numbers]),
            np.concatenate([np.empty((0, 3)), *self.coordinates]),
        )
        blocks = [
            Block(
                part.type.shape,
                rows_of_nodes(part.corners, part.numbers, numbers),
                part.numbers,
                self._named(part),
                part.type.nodes > part.type.shape.corners,
            )
            for part in self.elements
        ]
        self._check_names()
        return RawMesh(points, numbers, blocks, self.notes, is_from_gmsh=True)

    def _named(self, part: Elements) -> dict[str, Ints]:
        named: dict[str, Ints] = {}
        for tag, rows in part.groups.items():
            name = self.names.get((part.type.shape.dim, tag), str(tag))
            named[name] = np.concatenate([named[name], rows]) if name in named else rows
        return named

    def _check_names(self) -> None:
        top = max((part.type.shape.dim for part in self.elements), default=0)
        filled = {(part.type.shape.dim, tag) for part in self.elements for tag in part.groups}
        names = {key: name for key, name in self.names.items() if key[0] >= top - 1}
        taken = {(key[0], name) for key, name in names.items() if key in filled}
        for dim, tag in sorted(filled - names.keys()):
            if (dim, str(tag)) in taken:
                raise FileFormatError(
                    f"physical group {tag} has no name, and another group is named '{tag}'; name both"
                )
        empty = [name for (dim, _), name in names.items() if (dim, name) not in taken]
        if empty:
            advice = "" if filled else ". SaveAll discards all groups in MSH 2.2: turn it off, or save as 4.1"
            self.notes.append(f"the physical groups {listed(empty)} hold no elements{advice}")
