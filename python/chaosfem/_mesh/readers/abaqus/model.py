"""The nodes and elements of all instances in one table, and the faces of these elements.

A face is coded as one number: FACE_SLOTS times its element's row, plus its place in `_FACES` or WHOLE.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._base.types import Bools, Floats, Ints
from ..raw_mesh import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE
from ..sides import find_rows, number_rows
from .scope import Elements, Numbering, Scope, concatenated

# The faces S1, S2 and so on, with the corners counted from one as in Abaqus's manual.
_FACES = {
    POINT: "",
    LINE: "",
    TRIANGLE: "12 23 31",
    QUAD: "12 23 34 41",
    TETRA: "123 142 243 341",
    PYRAMID: "1234 152 253 354 451",
    PRISM: "123 465 1254 2365 3146",
    HEX: "1234 5876 1562 2673 3784 4851",
}
SHAPES = tuple(_FACES)
FACE_SLOTS = 7
WHOLE = 6
"""The element itself, as where a shell lies on a solid."""
FACE_COUNTS = np.array([len(faces.split()) for faces in _FACES.values()])
_DIMS = np.array([shape.dim for shape in SHAPES])


def _face_tables() -> tuple[Ints, Ints]:
    """By shape and slot: a face's corners, of which the last is repeated to make four, and their count."""
    corners = np.zeros((len(SHAPES), FACE_SLOTS, 4), np.int64)
    counts = np.zeros((len(SHAPES), FACE_SLOTS), np.int64)
    for code, (shape, faces) in enumerate(_FACES.items()):
        for slot, face in [*enumerate(faces.split()), (WHOLE, "1234"[: shape.corners])]:
            corners[code, slot] = [int(digit) - 1 for digit in face.ljust(4, face[-1])]
            counts[code, slot] = len(face)
    return corners, counts


_FACE_CORNERS, _FACE_CORNER_COUNTS = _face_tables()


@dataclass(frozen=True)
class Placed:
    """Where a scope's nodes and elements are in the model."""

    scope: Scope
    nodes: Numbering
    elements: Numbering
    first_node: int
    first_element: int


class Model:
    def __init__(self, scopes: list[Scope]) -> None:
        self.placed: list[Placed] = []
        node_count = 0
        element_count = 0
        for scope in scopes:
            elements = Numbering([block.rows[:, 0] for block in scope.elements])
            self.placed.append(Placed(scope, Numbering(scope.node_numbers), elements, node_count, element_count))
            node_count += scope.node_count
            element_count += scope.element_count
        self.points: Floats = np.concatenate([_placed_points(scope) for scope in scopes])
        self.node_numbers = concatenated([placed.nodes.numbers for placed in self.placed])
        self.numbers = concatenated([placed.elements.numbers for placed in self.placed])
        self.blocks = [block for scope in scopes for block in scope.elements if len(block.rows)]
        sizes = np.array([len(block.rows) for block in self.blocks], np.int64)
        self.shapes = np.repeat(np.array([SHAPES.index(block.kind.shape) for block in self.blocks], np.int8), sizes)
        self.is_shell: Bools = np.repeat(np.array([block.kind.is_shell for block in self.blocks], bool), sizes)
        self.dims: Ints = _DIMS[self.shapes]
        self.dim = int(self.dims.max(initial=0))
        self.corners = np.zeros((element_count, max([4] + [block.kind.shape.corners for block in self.blocks])), int)
        """Rows of the points. A short row repeats its last corner."""
        self.counting = np.arange(element_count)
        """For each row, that of the element's last definition. An earlier row becomes a copy of it."""
        for placed in self.placed:
            self._enter_corners(placed)
            if len(placed.elements.repeated):
                self._find_replacements(placed)
        self.is_replaced: Bools = self.counting != np.arange(element_count)
        for table in (self.corners, self.shapes, self.is_shell):
            table[self.is_replaced] = table[self.counting[self.is_replaced]]

    def _find_replacements(self, placed: Placed) -> None:
        """An element replaces the last one before it that has its number and dimension.

        But some writers count each block from one. Such a block has nodes that the namesakes of its elements lack.
        """
        latest: dict[tuple[int, int], list[int]] = {}
        first = placed.first_element
        for block in placed.scope.elements:
            keys = [(number, block.kind.shape.dim) for number in block.rows[:, 0].tolist()]
            rows = range(first, first + len(keys))
            namesakes = [latest[key][-1] for key in keys if key in latest]
            is_numbered_from_one = len(keys) > 1 and keys[0][0] == 1
            is_new_block = is_numbered_from_one and not np.isin(self.corners[rows], self.corners[namesakes]).all()
            if is_new_block:
                latest = {key: earlier for key, earlier in latest.items() if key[1] != block.kind.shape.dim}
            for key, row in zip(keys, rows, strict=True):
                latest.setdefault(key, []).append(row)
                if len(latest[key]) > 1:
                    self.counting[latest[key]] = row
            first += len(keys)

    def _enter_corners(self, placed: Placed) -> None:
        first = placed.first_element
        for block in placed.scope.elements:
            if block.kind.shape != POINT and len(block.rows):
                corners = placed.first_node + _node_rows(block, placed)
                if block.kind.shape == LINE and corners.shape[1] == 3:
                    corners = _ends(corners, self.points)
                rows = self.corners[first : first + len(corners)]
                rows[:] = corners[:, -1:]
                rows[:, : corners.shape[1]] = corners
            first += len(block.rows)

    def nodes_of(self, elements: Ints) -> Ints:
        return self.corners[elements[self.dims[elements] > 0]].ravel()

    def face_dims(self, faces: Ints) -> Ints:
        elements, slots = np.divmod(faces, FACE_SLOTS)
        return np.asarray(self.dims[elements] - (slots != WHOLE))

    def face_corners(self, faces: Ints) -> Ints:
        """(faces, 4). A short row repeats its last corner."""
        elements, slots = np.divmod(faces, FACE_SLOTS)
        return np.asarray(self.corners[elements[:, None], _FACE_CORNERS[self.shapes[elements], slots]])

    def face_corner_counts(self, faces: Ints) -> Ints:
        elements, slots = np.divmod(faces, FACE_SLOTS)
        return np.asarray(_FACE_CORNER_COUNTS[self.shapes[elements], slots])

    def faces_of(self, elements: Ints) -> Ints:
        owners, slots = np.nonzero(np.arange(FACE_SLOTS) < FACE_COUNTS[self.shapes[elements], None])
        return np.asarray(FACE_SLOTS * elements[owners] + slots)

    def have_extent(self, faces: Ints) -> Bools:
        """False for what is left of a cell's face where the cell repeats corners."""
        corners = self.face_corners(faces)
        return np.asarray((corners != np.roll(corners, 1, axis=1)).sum(axis=1) >= self.dim)

    @cached_property
    def is_free(self) -> Bools:
        """By code, whether a face belongs to just one cell."""
        faces = self.faces_of(np.flatnonzero(self.dims == self.dim))
        corners = self.face_corners(faces)
        _, uses, numbers = number_rows(corners[~self.is_replaced[faces // FACE_SLOTS]], corners, len(self.points))
        is_free = np.zeros(FACE_SLOTS * len(self.numbers), bool)
        is_free[faces] = uses[numbers, 2] == 1
        return is_free

    def are_sides(self, faces: Ints) -> Bools:
        """Whether some cell has a face with the same corners."""
        corners = self.face_corners(faces)
        is_corner = np.zeros(len(self.points), bool)
        is_corner[corners] = True
        near = np.flatnonzero((self.dims == self.dim) & (is_corner[self.corners].sum(axis=1) >= self.dim))
        return find_rows(self.face_corners(self.faces_of(near)), corners, len(self.points)) >= 0


def _placed_points(scope: Scope) -> Floats:
    return scope.placement.moved(scope.all_points()) if scope.placement else scope.all_points()


def _node_rows(block: Elements, placed: Placed) -> Ints:
    rows = placed.nodes.rows(block.rows[:, 1:])
    if (rows < 0).any():
        row, corner = np.argwhere(rows < 0)[0]
        owner = repr(placed.scope.name.text) if placed.scope.name.text else "the deck"
        raise block.card.error(
            f"element {block.rows[row, 0]} uses node {block.rows[row, 1 + corner]}, "
            f"which {owner} does not define{placed.scope.hint()}"
        )
    return rows


def _ends(nodes: Ints, points: Floats) -> Ints:
    """Abaqus lists a quadratic line's middle node second, and meshio last. The ends are the farther pair."""
    lengths = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=2)
    return np.column_stack([nodes[:, 0], np.where(lengths[:, 0] > lengths[:, 1], nodes[:, 1], nodes[:, 2])])
