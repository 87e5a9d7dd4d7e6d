"""Uniform refinement of every cell type, and local bisection of simplices."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .cell_types import TETRA, CellType
from .topology import Topology

_BYTES_PER_CORNER = 40


@dataclass(frozen=True)
class Refinement:
    points: Floats
    """The old points, then the new."""
    cells: Ints
    boundaries: dict[str, Ints]
    parent_cells: Ints
    parent_vertices: tuple[Ints, ...]
    """Groups of rows, one row per new point."""


def bisect(topology: Topology, times: Ints) -> Refinement:
    try:
        result = _core.Bisection(topology.points, topology.cells, times)
    except _core.Breakdown as error:
        raise InputError(f"cannot refine: {error}") from None
    pieces = {name: result.split_facets(facets) for name, facets in topology.boundaries.items()}
    return Refinement(result.points(), result.cells(), pieces, result.parent_cells(), (result.parent_vertices(),))


def split_all(topology: Topology) -> Refinement:
    """Split each cell in 2^dim, with the second-order nodes as the new points."""
    kind = topology.kind
    count = len(topology.cells)
    require_memory(_BYTES_PER_CORNER * count * 2**kind.dim * len(kind.corners), f"refining {count} cells")
    nodes = topology.nodes(2)
    points = topology.node_points(2)
    if kind is TETRA:
        ends = points[nodes.of_cells[:, _DIAGONALS]]
        shortest = np.square(ends[:, :, 0] - ends[:, :, 1]).sum(axis=2).argmin(axis=1)
        cells = nodes.of_cells[np.arange(count)[:, None, None], _tetra_children()[shortest]]
    else:
        cells = nodes.of_cells[:, _children(kind)]

    boundaries = {}
    for name, facets in topology.facets.named.items():
        owners, local = topology.facets.sides(facets)
        pieces = nodes.of_cells[owners[:, None, None], _facet_children(kind)[local]]
        boundaries[name] = pieces.reshape(-1, pieces.shape[2])
    parent_cells = np.repeat(np.arange(count, dtype=np.int32), cells.shape[1])
    return Refinement(points, cells.reshape(-1, cells.shape[2]), boundaries, parent_cells, topology.midpoints)


def _node_numbers(kind: CellType, points: Floats) -> Ints:
    """Which second-order node of the reference cell each point is."""
    numbers: Ints = np.abs(points[..., None, :] - kind.nodes(2)).sum(axis=-1).argmin(axis=-1)
    return numbers


def _child_points(kind: CellType, corners: Floats) -> Floats:
    """Halve the cell towards each of its corners; a triangle has a fourth child in the middle."""
    children = (corners[:, None] + corners[None]) / 2
    if kind.name == "triangle":
        return np.concatenate([children, [(corners + np.roll(corners, -1, axis=0)) / 2]])
    return children


@cache
def _children(kind: CellType) -> Ints:
    return _node_numbers(kind, _child_points(kind, kind.vertices))


@cache
def _facet_children(kind: CellType) -> Ints:
    assert kind.facet_type is not None
    corners = kind.vertices[kind.facet_vertices]
    return _node_numbers(kind, np.array([_child_points(kind.facet_type, facet) for facet in corners]))


# The three ways to cut the octahedron that a tetrahedron's corners leave, and the ring around each.
_DIAGONALS = ((4, 9), (5, 7), (6, 8))
_RINGS = ((5, 6, 7, 8), (4, 6, 9, 8), (4, 5, 9, 7))


@cache
def _tetra_children() -> Ints:
    inner = np.array(
        [[(*ends, ring[k - 1], ring[k]) for k in range(4)] for ends, ring in zip(_DIAGONALS, _RINGS, strict=True)]
    )
    corners = TETRA.nodes(2)[inner]
    flipped = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :]) < 0
    inner[flipped] = inner[flipped][:, [1, 0, 2, 3]]
    return np.concatenate([np.broadcast_to(_children(TETRA), (3, 4, 4)), inner], axis=1)
