"""VTK's model of a mesh, which XDMF shares: *pieces* that each have their own nodes, cells and arrays of cell data.

A cell has one of VTK's numbered types. Groups come from an array with a number or a name for each cell. *Ghost* cells
are copies from a neighbouring piece, or are blanked. The pieces are joined where their nodes coincide.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.checks import listed, point_text
from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .._mesh.blocks import (
    HEX,
    LINE,
    POINT,
    PRISM,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    Block,
    Shape,
    are_distinct,
    chosen,
    concatenated,
    is_polytope,
    joined,
    polyhedron,
    ranges,
)
from .._mesh.pinches import merged_nodes
from .._mesh.polygons import Polygons
from .polytopes import polygon_blocks, polyhedron_blocks
from .raw_mesh import (
    LARGEST_COORDINATE,
    SAME_NODE,
    RawMesh,
    Values,
    add_rows,
    are_whole,
    check_nodes,
    first_linked,
    is_whole,
    named_groups,
    real,
    rows_by_tag,
    shape_refusal,
    shortest_edge,
    sized,
    whole,
)

# Cells

_EMPTY = 0
POLY_VERTEX = 2
POLY_LINE = 4
TRIANGLE_STRIP = 6
POLYGON = 7
POLYHEDRON = 42
_QUADRATIC_POLYGON = 36
_ANY_ORDER = None

# The count of nodes by type. Corners come first.
_NODE_COUNTS = {
    POINT: {1: 1},
    LINE: {3: 2, 21: 3, 35: 4},
    TRIANGLE: {5: 3, 22: 6, 34: 7},
    QUAD: {8: 4, 9: 4, 30: 6, 23: 8, 28: 9},
    TETRA: {10: 4, 24: 10},
    PYRAMID: {14: 5, 27: 13, 37: 19},
    PRISM: {13: 6, 31: 12, 26: 15, 32: 18},
    HEX: {11: 8, 12: 8, 25: 20, 33: 24, 29: 27},
}
_FIXED_TYPES: dict[int, tuple[Shape, int | None]] = {
    code: (shape, nodes) for shape, counts in _NODE_COUNTS.items() for code, nodes in counts.items()
}
LAGRANGE_TYPES = {LINE: 68, TRIANGLE: 69, QUAD: 70, TETRA: 71, HEX: 72, PRISM: 73, PYRAMID: 74}
_LAGRANGE_TO_BEZIER = 7
_FIXED_TYPES |= {code: (shape, _ANY_ORDER) for shape, code in LAGRANGE_TYPES.items()}
_FIXED_TYPES |= {code + _LAGRANGE_TO_BEZIER: (shape, _ANY_ORDER) for shape, code in LAGRANGE_TYPES.items()}
# Pixels and voxels list their corners row by row.
_CYCLIC_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_PRISM_WIDTHS = {15: 5, 16: 6}
_CONVEX_POINT_SET = 41


class CellList(NamedTuple):
    """Cell k has the type `types[k]` and the nodes `nodes[starts[k] : starts[k] + sizes[k]]`."""

    types: Ints
    starts: Ints
    sizes: Ints
    nodes: Ints


def from_ends(types: Ints, ends: Ints, nodes: Ints) -> CellList:
    """Cells whose nodes follow one another, given where each ends."""
    sizes = np.diff(ends, prepend=0)
    if (sizes < 0).any() or (ends < 0).any() or (ends > len(nodes)).any():
        raise FileFormatError(f"the offsets of the cells should rise to {len(nodes)}, the length of the connectivity")
    return CellList(types, ends - sizes, sizes, nodes)


def in_sequence(lists: list[CellList]) -> CellList:
    shifts = np.cumsum([0] + [len(cells.nodes) for cells in lists])
    shifted = [cells._replace(starts=cells.starts + shift) for cells, shift in zip(lists, shifts, strict=False)]
    return CellList(*(concatenated([cells[k] for cells in shifted]) for k in range(len(CellList._fields))))


def _blocks_of(cells: CellList, node_count: int) -> list[Block]:
    """One block for each shape, in the order of the file. A block's numbers are positions in `cells`."""
    parts = defaultdict(list)
    for code, rows in rows_by_tag(cells.types).items():
        for block in _blocks_of_type(cells, code, rows):
            parts[block.shape].append(block)
    blocks = [_in_file_order(same_shape) for same_shape in parts.values()]
    for block in blocks:
        check_nodes(block, node_count)
    return [block for block in blocks if len(block.numbers)]


def _blocks_of_type(cells: CellList, code: int, rows: Ints) -> list[Block]:
    if code in _FIXED_TYPES:
        return [_fixed(cells, code, rows)]
    if code in (POLYGON, _QUADRATIC_POLYGON):
        return _polygons(cells, code, rows)
    if code == POLYHEDRON:
        return _polyhedra(cells, rows)
    if code in _PRISM_WIDTHS:
        return [_wide_prisms(cells, rows, _PRISM_WIDTHS[code])]
    if code in (POLY_VERTEX, POLY_LINE, TRIANGLE_STRIP):
        return [_chains(cells, rows, {POLY_VERTEX: POINT, POLY_LINE: LINE, TRIANGLE_STRIP: TRIANGLE}[code])]
    if code == _EMPTY:
        return []
    raise shape_refusal(
        rows[0], "convex point set" if code == _CONVEX_POINT_SET else f"cell of the unknown type {code}"
    )


def _fixed(cells: CellList, code: int, rows: Ints) -> Block:
    shape, size = _FIXED_TYPES[code]
    sizes = cells.sizes[rows]
    wrong = sizes < shape.corners if size is _ANY_ORDER else sizes != size
    if wrong.any():
        row = np.argmax(wrong)
        raise FileFormatError(
            f"element {rows[row]}, a {shape.name}, should list {size or shape.corners} nodes, not {sizes[row]}"
        )
    order = np.array(_CYCLIC_ORDERS.get(code, range(shape.corners)))
    return Block(shape, cells.nodes[cells.starts[rows, None] + order], rows, {}, bool((sizes > shape.corners).any()))


def _polygons(cells: CellList, code: int, rows: Ints) -> list[Block]:
    sizes = cells.sizes[rows] // (1 if code == POLYGON else 2)
    blocks = polygon_blocks(Polygons(cells.nodes[ranges(cells.starts[rows], sizes)], sizes), rows)
    return [replace(block, higher_order=code != POLYGON) for block in blocks]


def _polyhedra(cells: CellList, rows: Ints) -> list[Block]:
    """Each lists its number of faces, and then each face as its size and its nodes."""
    places = cells.starts[rows] + 1
    ends = cells.starts[rows] + cells.sizes[rows]

    def refuse(is_wrong: Bools, chosen: Ints) -> None:
        if is_wrong.any():
            raise FileFormatError(
                f"element {chosen[np.argmax(is_wrong)]} is a polyhedron, but its numbers do not make up a list of faces"
            )

    refuse(places > ends, rows)
    counts = cells.nodes[places - 1]
    refuse((counts < 0) | (counts > ends - places), rows)
    firsts = np.cumsum(counts) - counts
    starts = np.empty(counts.sum(), np.int64)
    left = np.arange(len(rows))
    for face in range(counts.max()):
        left = left[counts[left] > face]
        refuse(places[left] >= ends[left], rows[left])
        sizes = cells.nodes[places[left]]
        refuse((sizes < 0) | (sizes >= ends[left] - places[left]), rows[left])
        starts[firsts[left] + face] = places[left] + 1
        places[left] += sizes + 1
    refuse(places != ends, rows)
    sizes = cells.nodes[starts - 1]
    return polyhedron_blocks(Polygons(cells.nodes[ranges(starts, sizes)], sizes), counts, rows)


def _wide_prisms(cells: CellList, rows: Ints, width: int) -> Block:
    """Prisms on polygons of `width` corners, as polyhedra."""
    if (wrong := cells.sizes[rows] != 2 * width).any():
        row = rows[np.argmax(wrong)]
        raise FileFormatError(f"element {row}, a prism, should list {2 * width} nodes, not {cells.sizes[row]}")
    base = np.arange(width)
    walls = np.column_stack([base, np.roll(base, 1), np.roll(base, 1) + width, *[base + width] * (width - 3)])
    faces = np.vstack([base, base + width, walls])
    return Block(polyhedron(*faces.shape), cells.nodes[cells.starts[rows, None] + faces.ravel()], rows, {})


def _chains(cells: CellList, rows: Ints, shape: Shape) -> Block:
    """Each run of successive nodes in these cells is one element of `shape`."""
    links = np.maximum(cells.sizes[rows] - shape.corners + 1, 0)
    owners = np.repeat(rows, links)
    corners = cells.nodes[ranges(cells.starts[rows], links)[:, None] + np.arange(shape.corners)]
    # A strip repeats a node in order to turn.
    proper = are_distinct(corners)
    return Block(shape, corners[proper], owners[proper], {})


def _in_file_order(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    block = joined(blocks)
    order = np.argsort(block.numbers, kind="stable")
    return replace(block, corners=block.corners[order], numbers=block.numbers[order])


# Pieces

# What a node of a structured grid takes, with its cell, until the mesh is tidy.
_BYTES_PER_NODE = 500


@dataclass
class Piece:
    points: Floats
    blocks: list[Block]  # their numbers are rows of the cell arrays
    cell_count: int
    cell_arrays: dict[str, Values] = field(default_factory=dict)  # those of one component
    point_ghosts: Values | None = None
    node_sets: dict[str, Ints] = field(default_factory=dict)

    def cell_values(self, name: str) -> Values:
        """One for each cell. Like VTK, this ignores any surplus."""
        return sized(self.cell_arrays[name][: self.cell_count], self.cell_count, f"the cell data {name!r}")

    def cell_numbers(self, name: str) -> Ints:
        values = self.cell_values(name)
        if not is_whole(values):
            raise FileFormatError(f"the cell data {name!r} should hold one whole number per cell")
        return values.astype(np.int64)


def listed_piece(points: Floats, cells: CellList) -> Piece:
    return Piece(points, _blocks_of(cells, len(points)), len(cells.types))


def extent_of(bounds: Values) -> tuple[list[int], list[int]]:
    """The first index and the number of nodes in each direction, from the three pairs of first and last index."""
    firsts, lasts = whole(sized(bounds, 6, "the extent"), "the extent").reshape(3, 2).T
    return firsts.tolist(), (lasts - firsts + 1).clip(0).tolist()


def structured_piece(points: Floats, counts: Sequence[int]) -> Piece:
    """A grid with `counts` nodes along its directions, of which the first runs fastest."""
    if len(points) != math.prod(counts):
        raise FileFormatError(f"a grid of {' x '.join(map(str, counts))} nodes cannot have {len(points)} points")
    if len(points) == 0:
        return Piece(points, [], 0)
    counts = [count for count in counts if count > 1]
    nodes = np.arange(len(points)).reshape(counts[::-1])
    first_corners = nodes[(slice(-1),) * len(counts)].ravel()
    shape = (POINT, LINE, QUAD, HEX)[len(counts)]
    row = math.prod(counts[:1])
    layer = math.prod(counts[:2])
    face = np.array([0, 1, row + 1, row])
    steps = np.concatenate([face, face + layer])[: shape.corners]
    block = Block(shape, first_corners[:, None] + steps, np.arange(len(first_corners)), {})
    return Piece(points, [block], len(first_corners))


def rectilinear_piece(axes: Sequence[Floats]) -> Piece:
    counts = [len(axis) for axis in axes]
    _require_room(counts)
    coordinates = np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1]
    return structured_piece(np.stack(coordinates, axis=-1).reshape(-1, len(axes)), counts)


def image_piece(
    firsts: Sequence[int], counts: Sequence[int], origin: Floats, spacing: Floats, direction: Floats | None = None
) -> Piece:
    """A uniform grid whose indices begin at `firsts`. The columns of `direction` are its axes."""
    _require_room(counts)
    with np.errstate(all="ignore"):  # `tidy` reports coordinates that are not finite
        axes = [(first + np.arange(count)) * step for first, count, step in zip(firsts, counts, spacing, strict=True)]
        piece = rectilinear_piece(axes)
        piece.points = origin + (piece.points if direction is None else piece.points @ direction.T)
    return piece


def _require_room(counts: Sequence[int]) -> None:
    nodes = math.prod(max(count, 1) for count in counts)
    require_memory(_BYTES_PER_NODE * nodes, f"a grid of {' x '.join(map(str, counts))} nodes")


GHOSTS = "vtkGhostType"
HIDDEN_POINT = 2
_DUPLICATE_CELL = 1
_REFINED_CELL = 8
_HIDDEN_CELL = 32


def without_hidden_cells(piece: Piece, *, keep_copies: bool = True) -> Piece:
    if GHOSTS not in piece.cell_arrays and piece.point_ghosts is None:
        return piece
    unwanted = _HIDDEN_CELL | _REFINED_CELL | (0 if keep_copies else _DUPLICATE_CELL)
    hidden_cells = _cell_flags(piece, GHOSTS) & unwanted != 0
    hidden_points = np.zeros(len(piece.points), dtype=bool)
    if piece.point_ghosts is not None:
        what = f"the point data {GHOSTS!r}"
        hidden_points = whole(sized(piece.point_ghosts, len(piece.points), what), what) & HIDDEN_POINT != 0
    blocks = []
    for block in piece.blocks:
        shown = ~hidden_cells[block.numbers] & ~hidden_points[block.corners].any(axis=1)
        if shown.any():
            blocks.append(replace(block, corners=block.corners[shown], numbers=block.numbers[shown]))
    return replace(piece, blocks=blocks)


def without_inactive_cells(piece: Piece) -> Piece:
    """FloPy writes the cells that are outside its model too, as polyhedra with a zero in MODFLOW's mask."""
    masks = [name for name in piece.cell_arrays if name.lower() in ("idomain", "ibound")]
    if not masks or not all(block.shape.face_size for block in piece.blocks):
        return piece
    values = real(piece.cell_values(masks[0]), f"the cell data {masks[0]!r}")
    # In an array of fractions, FloPy puts NaN or 1e30 in the place of those zeros.
    is_active = (values != 0) & are_whole(values)
    blocks = [chosen(block, is_active[block.numbers]) for block in piece.blocks if is_active[block.numbers].any()]
    return replace(piece, blocks=blocks, cell_arrays={k: v for k, v in piece.cell_arrays.items() if k != masks[0]})


def has_copied_cells(piece: Piece) -> bool:
    return bool((_cell_flags(piece, GHOSTS) & _DUPLICATE_CELL).any() or _cell_flags(piece, "vtkGhostLevels").any())


def _cell_flags(piece: Piece, name: str) -> Ints:
    return piece.cell_numbers(name) if name in piece.cell_arrays else np.zeros(piece.cell_count, dtype=np.int64)


# Groups from arrays of cell data

Names: TypeAlias = dict[tuple[int, int], list[str]]
"""The names of a group, by its number and its dimension."""

# Arrays of group numbers, in order of preference. In the first kind, zero means no group.
_WITHOUT_GROUP_ZERO = ("gmsh:physical", "cell_tags", "medit:ref", "nastran:ref", "netgen:index", "su2:tag", "ugrid:ref")
_WITH_GROUP_ZERO = ("avsucd:material", "tetgen:ref", "CellEntityIds", "MaterialIDs", "name_to_read", "region")
TAG_ARRAYS = _WITHOUT_GROUP_ZERO + _WITH_GROUP_ZERO
# These come next, in any case, with any punctuation and in the plural too, unless they hold fractions.
_USUAL_WORDS = (
    *("materialid", "matid", "material", "materialname", "marker", "cellmarker", "attribute", "regionid", "region"),
    *("subdomainid", "subdomain", "blockid", "elementblockid", "objectid", "geometryid", "physicalid"),
    *("celltag", "meshtag", "tag"),
)
# Numberings that programs add for their own use.
_BOOKKEEPING = re.compile(r"vtk[A-Z].*|(Global|Pedigree)ElementId|bulk_(elem|element|face)_ids")
# Our own export has an array of zeros and ones for each region.
_MASK_PREFIX = "region:"


def names_in(fields: dict[str, Values]) -> Names:
    """Files that were converted from Gmsh have a field with the number and dimension of each named group."""
    names = defaultdict(list)
    for name, values in fields.items():
        if values.size == 2 and is_whole(values):
            names[int(values[0]), int(values[1])].append(name)
    return dict(names)


def add_materials(pieces: list[Piece], names: Names, notes: list[str]) -> None:
    """Give the blocks the groups of the best array, and warn of other arrays that may hold groups."""
    taken = _best_array(pieces)
    unused: dict[str, None] = {}
    for piece in pieces:
        if taken is not None and taken in piece.cell_arrays:
            _add_array(piece, taken, names)
            if len(piece.cell_arrays[taken]) > piece.cell_count:
                notes.append(f"the cell data {taken!r} has more values than there are cells; the first ones are used")
        for name, values in piece.cell_arrays.items():
            is_tags = values.dtype.kind in "iuO" or (is_material_name(name) and is_whole(values))
            if is_tags and name != taken and not _is_mask(name, values) and not _BOOKKEEPING.fullmatch(name):
                unused[name] = None
    _add_masks(pieces, notes)
    if taken == "gmsh:physical":
        unused.pop("gmsh:geometrical", None)
    if unused:
        instead = "rename one to 'MaterialIDs' if it holds materials" if taken is None else f"these come from {taken!r}"
        notes.append(f"the cell arrays {listed(unused)} give no regions or boundaries; {instead}")


def add_tags(piece: Piece, tags: Ints, names_of: Callable[[int, int], list[str]]) -> None:
    """Put each cell into the groups that `names_of` gives for its tag and dimension."""
    for block in piece.blocks:
        for tag, rows in rows_by_tag(tags[block.numbers]).items():
            for name in names_of(tag, block.shape.dim):
                add_rows(block.groups, name, rows)


def add_group(piece: Piece, name: str, is_member: Bools) -> None:
    add_tags(piece, is_member.astype(np.int8), lambda flag, _: [name] if flag else [])


def is_material_name(name: str) -> bool:
    return name in TAG_ARRAYS or _rank(name) is not None


def _rank(name: str) -> int | None:
    word = re.sub("[^a-z0-9]", "", name.lower()).removesuffix("s")
    return _USUAL_WORDS.index(word) if word in _USUAL_WORDS else None


def _best_array(pieces: list[Piece]) -> str | None:
    arrays = [entry for piece in pieces for entry in piece.cell_arrays.items()]
    present = dict(arrays)
    for name in TAG_ARRAYS:
        if name in present:
            return name
    ranks = {name: rank for name in present if (rank := _rank(name)) is not None}
    fractional = {name for name, values in arrays if name in ranks and values.dtype != object and not is_whole(values)}
    return min((name for name in ranks if name not in fractional), key=ranks.__getitem__, default=None)


def _add_array(piece: Piece, array: str, names: Names) -> None:
    if piece.cell_arrays[array].dtype == object:
        texts, codes = np.unique(piece.cell_values(array), return_inverse=True)
        add_tags(piece, codes, lambda code, _: [texts[code]] if texts[code] else [])
        return
    add_tags(piece, piece.cell_numbers(array), partial(_names_of_tag, array, names))


def _names_of_tag(array: str, names: Names, tag: int, dim: int) -> list[str]:
    # Gmsh negates the group of a reversed entity. It also writes -1 for no group, so that stays apart.
    if array == "CellEntityIds" and tag < -1:
        tag = -tag
    if tag == 0 and array in (*_WITHOUT_GROUP_ZERO, "physical_region"):
        return []
    return names.get((tag, dim), [str(tag)])


def groups_of_tags(array: str, tags: Values, count: int) -> dict[str, Ints]:
    """From the values of an array of group numbers on so many cells."""
    if len(tags) != count or not is_whole(tags):
        raise FileFormatError(f"the cell data {array!r} should hold one whole number per cell")
    return named_groups(tags.astype(np.int64), lambda tag: _names_of_tag(array, {}, tag, 0))


def _is_mask(name: str, values: Values) -> bool:
    return name.startswith(_MASK_PREFIX) and values.dtype.kind in "iu" and bool(np.isin(values, (0, 1)).all())


def _add_masks(pieces: list[Piece], notes: list[str]) -> None:
    masks = [(piece, name) for piece in pieces for name, values in piece.cell_arrays.items() if _is_mask(name, values)]
    in_use = {name for piece in pieces for block in piece.blocks for name in block.groups}
    clashes = sorted(in_use.intersection(name.removeprefix(_MASK_PREFIX) for _, name in masks))
    for piece, name in masks:
        add_group(piece, name if clashes else name.removeprefix(_MASK_PREFIX), piece.cell_numbers(name) == 1)
    if clashes:
        notes.append(
            f"the regions {listed(clashes)} are those of the array of numbers; "
            f"the regions that were saved by name begin with {_MASK_PREFIX!r}"
        )


# One mesh from several pieces

# Rounding gives a node a few positions at most, each of which is linked with so many of the nearest.
_NEIGHBOURS = 4


def assembled(pieces: list[Piece], notes: list[str]) -> RawMesh:
    """Nodes and cells are numbered through all pieces, from zero."""
    pieces = [piece for piece in pieces if piece.blocks]
    if not pieces:
        raise FileFormatError("the file holds no cells")
    points = np.concatenate([piece.points for piece in pieces])
    blocks = []
    node_sets: dict[str, Ints] = {}
    first_node = 0
    first_cell = 0
    for piece in pieces:
        blocks += [
            replace(block, corners=block.corners + first_node, numbers=block.numbers + first_cell)
            for block in piece.blocks
        ]
        for name, nodes in piece.node_sets.items():
            add_rows(node_sets, name, nodes + first_node)
        first_node += len(piece.points)
        first_cell += piece.cell_count

    owners = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    with np.errstate(invalid="ignore"):  # `tidy` reports coordinates that are not finite
        new_nodes = _joined_nodes(points.astype(np.float64), owners, blocks, notes)
    blocks = [replace(block, corners=new_nodes[block.corners]) for block in blocks]
    node_sets = {name: new_nodes[nodes] for name, nodes in node_sets.items()}
    return RawMesh(points, np.arange(len(points)), blocks, notes, node_sets)


def _joined_nodes(points: Floats, owners: Ints, blocks: list[Block], notes: list[str]) -> Ints:
    """The node that stands for each node. Those within one piece stay apart, since they may line a crack."""
    new_nodes = np.arange(len(points))
    dim = max(block.shape.dim for block in blocks)
    cells = [block for block in blocks if block.shape.dim == dim]
    uses = np.bincount(concatenated([_corners_once(block) for block in cells]), minlength=len(points))
    if dim < 2 or not (np.abs(points[uses > 0]) <= LARGEST_COORDINATE).all():
        return new_nodes
    # FloPy gives each polyhedron its own nodes, or shares them only with the one above or below.
    has_polytopes = any(is_polytope(block.shape) for block in cells)
    most_uses = 2 if has_polytopes and dim == 3 else 1
    is_discontinuous = uses.max() <= most_uses and sum(len(block.corners) for block in cells) > owners[-1] + 1
    if is_discontinuous or owners[-1] > 0:
        nodes = np.flatnonzero((np.abs(points) <= LARGEST_COORDINATE).all(axis=1))
        places = _places(points[nodes], SAME_NODE * shortest_edge(points, cells))
        _, firsts, places = np.unique(places, return_index=True, return_inverse=True)
        leaders = nodes[firsts[places]]
        is_shared = is_discontinuous | np.isin(places, places[owners[leaders] != owners[nodes]])
        new_nodes[nodes[is_shared]] = leaders[is_shared]

    corners = np.flatnonzero(uses)
    distinct = np.unique(new_nodes[corners])
    if is_discontinuous and len(distinct) == len(corners):
        return np.arange(len(points))
    if is_discontinuous:
        if not has_polytopes:
            notes.append(
                "no two cells share a node, as in the output of a discontinuous field; nodes that coincide are joined"
            )
        return new_nodes
    owned_places = np.column_stack([owners[corners], new_nodes[corners]])
    if owners[-1] > 0 and (twin := _first_repeat(owned_places)) is not None:
        notes.append(f"nodes that coincide where pieces meet, as at {point_text(points[corners[twin]])}, are joined")
    # The nodes of an edge without length are no crack. They are merged later.
    solid = [replace(block, corners=new_nodes[block.corners]) for block in cells]
    distinct = np.unique(merged_nodes(points, solid)[distinct])
    if (twin := _first_repeat(points[distinct])) is not None:
        notes.append(
            f"some nodes coincide, as at {point_text(points[distinct[twin]])}; "
            "they stay apart, so nothing flows between their cells there"
        )
    return new_nodes


def _corners_once(block: Block) -> Ints:
    """The corners of all cells. A polyhedron lists each for several faces, but counts it once."""
    if not is_polytope(block.shape):
        return block.corners.ravel()
    rows = np.sort(block.corners, axis=1)
    return np.asarray(rows[np.diff(rows, axis=1, prepend=-1) > 0])


def _first_repeat(rows: Floats | Ints) -> int | None:
    order = np.lexsort(rows.T)
    is_repeat = (rows[order[1:]] == rows[order[:-1]]).all(axis=1)
    return int(order[np.argmax(is_repeat)]) if is_repeat.any() else None


def _places(points: Floats, distance: float) -> Ints:
    """Number the points so that those within `distance` of each other have one number."""
    from scipy.spatial import KDTree

    distinct, positions = np.unique(points, axis=0, return_inverse=True)
    count = len(distinct)
    _, nearest = KDTree(distinct).query(distinct, _NEIGHBOURS, distance_upper_bound=distance)
    is_found = np.asarray(nearest) < count
    links = np.column_stack([np.nonzero(is_found)[0], np.asarray(nearest)[is_found]])
    return first_linked(links, count)[positions.ravel()]
