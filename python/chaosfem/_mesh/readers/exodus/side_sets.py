"""From the pairs of element and side in a side set to edges and faces."""

from typing import NamedTuple

import numpy as np

from ...._base.errors import FileFormatError
from ...._base.types import Bools, Floats, Ints
from ..raw_mesh import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, Shape, rows_by_tag
from ..sides import number_rows
from ..vtk.values import sized, whole
from .database import Database, Label
from .elements import ElementBlock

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
_SHAPES_BY_CORNERS = {shape.corners: shape for shape in (POINT, LINE, TRIANGLE, QUAD)}


class _Part(NamedTuple):
    """The entries of a side set that lie in one element block."""

    set_number: int
    owner: ElementBlock
    rows: Ints
    sides: Ints  # counted from one


def side_sets(database: Database, blocks: list[ElementBlock], points: Floats) -> list[tuple[Label, list[Block]]]:
    """The label and the facets of each set. A facet has the number of its element."""
    labels = database.labels("ss", "elem_ss")
    parts = [part for number in labels for part in _parts(database, number, blocks)]
    is_in_space = points.shape[1] == 3
    # The name of the type settles the numbering of shells in space, and that of plain triangles in a plane.
    triangles = [part for part in _of_shape(parts, TRIANGLE) if _is_named_shell(part.owner) != is_in_space]
    triangles_are_shells = _triangles_are_shells(triangles, blocks, points, database.notes)
    plain_quads = [part for part in _of_shape(parts, QUAD) if not _is_named_shell(part.owner)]
    quads_are_shells = is_in_space and any(part.sides.max() > len(_SIDES[QUAD]) for part in plain_quads)
    facets: dict[int, list[Block]] = {number: [] for number in labels}
    for part in parts:
        shape = part.owner.block.shape
        label = labels[part.set_number]
        is_shell = _is_named_shell(part.owner)
        if shape == TRIANGLE and is_shell != is_in_space:
            is_shell = triangles_are_shells
        elif shape == QUAD and not is_shell:
            is_shell = quads_are_shells
        elif shape == LINE and not is_shell:
            is_shell = _names_whole_lines(part, label, database.notes)
        facets[part.set_number] += _facets(part, _sides_of(part.owner, is_shell), label)
    return [(labels[number], facets[number]) for number in labels]


def _facets(part: _Part, table: _Sides, label: Label) -> list[Block]:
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
        facets.append(Block(_SHAPES_BY_CORNERS[corners.shape[1]], corners, block.numbers[rows], {}))
    return facets


def by_block(elements: Ints, blocks: list[ElementBlock]) -> list[tuple[ElementBlock, Ints, Ints]]:
    """For each block that has some of `elements`: the block, their places in the list, and their rows in it."""
    firsts = np.array([owner.block.numbers[0] - 1 for owner in blocks])
    owners = np.searchsorted(firsts, elements, side="right") - 1
    return [(blocks[index], places, elements[places] - firsts[index]) for index, places in rows_by_tag(owners).items()]


def _parts(database: Database, number: int, blocks: list[ElementBlock]) -> list[_Part]:
    if f"elem_ss{number}" not in database.variables and not database.dimensions.get(f"num_side_ss{number}"):
        return []
    elements = database.positions(f"elem_ss{number}", blocks[-1].block.numbers[-1], "element").ravel()
    what = f"the variable 'side_ss{number}'"
    sides = whole(sized(database.values(f"side_ss{number}"), len(elements), what), what)
    return [_Part(number, owner, rows, sides[places]) for owner, places, rows in by_block(elements, blocks)]


def _is_named_shell(owner: ElementBlock) -> bool:
    return "SHELL" in owner.type_name or owner.type_name.startswith("BEA")


def _of_shape(parts: list[_Part], shape: Shape) -> list[_Part]:
    return [part for part in parts if part.owner.block.shape == shape]


def _names_whole_lines(part: _Part, label: Label, notes: list[str]) -> bool:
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


def _sides_of(owner: ElementBlock, is_shell: bool) -> _Sides:
    """A shell or a beam has its front and its back first."""
    shape = owner.block.shape
    front = tuple(range(shape.corners))
    return [front, front[::-1], *_SIDES[shape]] if is_shell and shape.dim < 3 else _SIDES[shape]


def _triangles_are_shells(parts: list[_Part], blocks: list[ElementBlock], points: Floats, notes: list[str]) -> bool:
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
