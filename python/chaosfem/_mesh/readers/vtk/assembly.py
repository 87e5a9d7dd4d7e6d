"""One mesh from pieces that each have nodes of their own."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ...._base.checks import point_text
from ...._base.errors import FileFormatError
from ...._base.types import Floats, Ints
from ..raw_mesh import LARGEST_COORDINATE, Block, RawMesh
from .loose_groups import drop_loose_groups
from .piece import Piece

# Nodes of two pieces are one if they are closer than this fraction of the shortest edge.
_SAME_NODE = 1e-3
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
            node_sets[name] = np.append(node_sets.get(name, nodes[:0]), nodes + first_node)
        first_node += len(piece.points)
        first_cell += piece.cell_count

    owners = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    with np.errstate(invalid="ignore"):  # `tidy` reports coordinates that are not finite
        new_nodes = _joined_nodes(points.astype(np.float64), owners, blocks, notes)
    blocks = [replace(block, corners=new_nodes[block.corners]) for block in blocks]
    drop_loose_groups(blocks, len(points), notes)
    node_sets = {name: new_nodes[nodes] for name, nodes in node_sets.items()}
    return RawMesh(points, np.arange(len(points)), blocks, notes, node_sets)


def _joined_nodes(points: Floats, owners: Ints, blocks: list[Block], notes: list[str]) -> Ints:
    """The node that stands for each node. Those within one piece stay apart, since they may line a crack."""
    new_nodes = np.arange(len(points))
    dim = max(block.shape.dim for block in blocks)
    cells = [block.corners for block in blocks if block.shape.dim == dim]
    uses = np.bincount(np.concatenate([corners.ravel() for corners in cells]), minlength=len(points))
    if dim < 2 or not (np.abs(points[uses > 0]) <= LARGEST_COORDINATE).all():
        return new_nodes
    is_in_bits = uses.max() == 1 and sum(map(len, cells)) > owners[-1] + 1
    if is_in_bits or owners[-1] > 0:
        nodes = np.flatnonzero((np.abs(points) <= LARGEST_COORDINATE).all(axis=1))
        places = _places(points[nodes], _SAME_NODE * _shortest_edge(points, cells))
        _, firsts = np.unique(places, return_index=True)
        leaders = nodes[firsts[places]]
        is_shared = is_in_bits | np.isin(places, places[owners[leaders] != owners[nodes]])
        new_nodes[nodes[is_shared]] = leaders[is_shared]

    corners = np.flatnonzero(uses)
    distinct = np.unique(new_nodes[corners])
    if is_in_bits and len(distinct) == len(corners):
        return np.arange(len(points))
    if is_in_bits:
        notes.append(
            "no two cells share a node, as in the output of a discontinuous field; nodes that coincide are joined"
        )
        return new_nodes
    owned_places = np.column_stack([owners[corners], new_nodes[corners]])
    if owners[-1] > 0 and (twin := _first_repeat(owned_places)) is not None:
        notes.append(f"nodes that coincide where pieces meet, as at {point_text(points[corners[twin]])}, are joined")
    if (twin := _first_repeat(points[distinct])) is not None:
        notes.append(
            f"some nodes coincide, as at {point_text(points[distinct[twin]])}; "
            "they stay apart, so nothing flows between their cells there"
        )
    return new_nodes


def _first_repeat(rows: Floats | Ints) -> int | None:
    order = np.lexsort(rows.T)
    is_repeat = (rows[order[1:]] == rows[order[:-1]]).all(axis=1)
    return int(order[np.argmax(is_repeat)]) if is_repeat.any() else None


def _shortest_edge(points: Floats, cells: list[Ints]) -> float:
    shortest = LARGEST_COORDINATE
    for corners in cells:
        for start, end in combinations(corners.T, 2):
            lengths = np.linalg.norm(points[end] - points[start], axis=1)
            shortest = lengths.min(initial=shortest, where=lengths > 0)
    return float(shortest)


def _places(points: Floats, distance: float) -> Ints:
    """Number the points so that those within `distance` of each other have one number."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    distinct, positions = np.unique(points, axis=0, return_inverse=True)
    count = len(distinct)
    _, nearest = KDTree(distinct).query(distinct, _NEIGHBOURS, distance_upper_bound=distance)
    is_found = np.asarray(nearest) < count
    links = (np.nonzero(is_found)[0], np.asarray(nearest)[is_found])
    _, places = connected_components(coo_array((np.ones(len(links[0])), links), (count, count)), directed=False)
    return places[positions.ravel()]
