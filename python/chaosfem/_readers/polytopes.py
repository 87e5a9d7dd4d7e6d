"""Polygons and polyhedra of a file: into blocks as it lists them, and from there into elements of the usual shapes."""

from dataclasses import replace

import numpy as np

from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._mesh.blocks import LINE, Block, is_polytope, merged_by_shape, polygon, polyhedron
from .._mesh.pinches import SLIVER, merged_nodes
from .._mesh.polygons import Polygons
from .._mesh.polytopes import SplitPolytopes
from .._mesh.sides import edges_of
from .._mesh.validation import LARGEST_LENGTH
from .mesh_data import note_coarse_rounding, usable_points, with_remaining
from .raw_mesh import SAME_NODE, RawMesh, rows_by_tag, shortest_edge

_BYTES_PER_CORNER = 32
_FEWEST_FACES = 2
"""So many are left of a flat cell."""


def polygon_blocks(polygons: Polygons, numbers: Ints) -> list[Block]:
    """One for each number of corners."""
    if (polygons.sizes < 3).any():
        row = np.argmin(polygons.sizes)
        raise FileFormatError(f"element {numbers[row]}, a polygon, has only {polygons.sizes[row]} corners")
    by_size = rows_by_tag(polygons.sizes)
    return [Block(polygon(size), polygons.rows(rows, size), numbers[rows], {}) for size, rows in by_size.items()]


def polyhedron_blocks(faces: Polygons, face_counts: Ints, numbers: Ints) -> list[Block]:
    """From the faces of one cell after another, a block for each number of faces and size of the largest."""
    if (face_counts < _FEWEST_FACES).any():
        row = np.argmin(face_counts)
        raise FileFormatError(f"element {numbers[row]}, a polyhedron, has only {face_counts[row]} faces")
    if (faces.sizes < 3).any():
        number = np.repeat(numbers, face_counts)[np.argmin(faces.sizes)]
        raise FileFormatError(f"element {number}, a polyhedron, has a face of only {faces.sizes.min()} corners")
    firsts = np.cumsum(face_counts) - face_counts
    widths = np.maximum.reduceat(faces.sizes, firsts)
    require_memory(_BYTES_PER_CORNER * int((widths * face_counts).sum()), "the faces of these polyhedra")
    blocks = []
    for rows in rows_by_tag(face_counts * (widths.max(initial=0) + 1) + widths).values():
        count, width = int(face_counts[rows[0]]), int(widths[rows[0]])
        corners = faces.rows((firsts[rows, None] + np.arange(count)).ravel(), width)
        blocks.append(Block(polyhedron(count, width), corners.reshape(len(rows), -1), numbers[rows], {}))
    return blocks


def without_polytopes(raw: RawMesh) -> RawMesh:
    """The same mesh in elements of the usual shapes. Among those, larger polygons are no sides, and are dropped."""
    dim = raw.dim
    cells = [block for block in raw.blocks if block.shape.dim == dim and len(block.corners)]
    if not any(is_polytope(block.shape) for block in cells):
        return replace(raw, blocks=[block for block in raw.blocks if not is_polytope(block.shape)])
    facets = [block for block in raw.blocks if block.shape.dim == dim - 1 and block.groups and len(block.corners)]
    points = _points_in_space(raw, cells + facets)

    is_single = raw.points.dtype == np.float32
    rounding = float(np.finfo(np.float32 if is_single else np.float64).eps)
    coarse: list[str] = []
    if is_single:
        edges = np.concatenate([block.corners[:, edges_of(block.shape)].reshape(-1, 2) for block in cells])
        note_coarse_rounding(points, [Block(LINE, edges, edges[:, 0], {})], coarse)
    new_nodes = merged_nodes(points, cells, SLIVER, rounding)
    cells, facets, lower = (
        [replace(block, corners=new_nodes[block.corners]) for block in blocks]
        for blocks in (cells, facets, [block for block in raw.blocks if block.shape.dim < dim - 1])
    )
    tolerance = SAME_NODE * shortest_edge(points, cells) + 2 * rounding * np.abs(points).max(axis=0)
    try:
        split = SplitPolytopes(points, merged_by_shape(cells), facets, tolerance)
    except FileFormatError as error:
        raise FileFormatError(". Note that ".join([str(error), *coarse])) from None
    raw.notes.extend(coarse + split.notes)

    node_sets = {name: split.with_new_points(new_nodes[nodes]) for name, nodes in raw.node_sets.items()}
    numbers = np.pad(raw.node_numbers, (0, len(split.points) - len(points)), "maximum")
    result = with_remaining(raw, split.blocks + lower, node_sets)
    new_points = split.points[:, : raw.points.shape[1]]
    return replace(result, points=new_points, node_numbers=numbers, must_match=True)


def _points_in_space(raw: RawMesh, blocks: list[Block]) -> Floats:
    """With three coordinates, which are zero for nodes that these blocks do not use."""
    used = np.zeros(len(raw.points), bool)
    for block in blocks:
        used[block.corners] = True
    points = np.zeros((len(used), 3))
    points[used, : raw.points.shape[1]] = usable_points(raw, used, raw.dim)
    # The lengths of normals hold the fourth powers of the coordinates.
    if np.abs(points).max() > LARGEST_LENGTH**0.5:
        raise FileFormatError(f"the nodes reach {np.abs(points).max():.3g}, which is too far to split their cells")
    return points
