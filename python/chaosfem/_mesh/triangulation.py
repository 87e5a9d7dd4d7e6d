"""Triangles from quadrilaterals, and tetrahedra from hexahedra."""

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.runtime import stack_ragged
from .._base.types import Bools, Floats, Ints
from .cell_types import HEX, QUAD, TETRA, TRIANGLE, CellType
from .geometry import corners_of, jacobian_determinants, orientations
from .mesh import Mesh

_BYTES_PER_SIMPLEX = 80
_CELLS_AT_ONCE = 2**13
_EQUAL_DIAGONALS = 1e-6
"""Diagonals that differ by less than this share count as equal, so that rounding does not choose."""
_SWEEP = np.array([1, 0.6180339887498949])
"""A horizontal direction along which hardly any two columns of points are level."""
# Shares of the smallest Jacobian at a hexahedron's corners, which all six tetrahedra of a brick have.
_SLIVER = 0.05
_FLAT = 1e-9

_HALVES = ((0, 1, 2), (0, 2, 3))
_OTHER_HALVES = ((0, 1, 3), (1, 2, 3))
_FAR_FACES = np.array([[k for k, face in enumerate(HEX.facets) if vertex not in face] for vertex in range(8)])


def triangulated(mesh: Mesh) -> Mesh:
    """Every cell gives the same number of simplices, one after another. The points keep their numbers."""
    if mesh.kind.is_simplex:
        return mesh
    if mesh.kind is QUAD:
        return _assembled(mesh, TRIANGLE, mesh.points, _triangles(mesh), mesh.boundaries, mesh.parents)
    return _in_six(mesh) or _in_twenty_four(mesh)


def _assembled(
    mesh: Mesh, kind: CellType, points: Floats, pieces: Ints, boundaries: dict[str, Ints], parents: Ints
) -> Mesh:
    """`pieces` has the shape (old cells, simplices in each, vertices)."""
    count = pieces.shape[1]
    regions = {name: (count * cells[:, None] + np.arange(count)).ravel() for name, cells in mesh.regions.items()}
    return Mesh(kind, points, pieces.reshape(-1, kind.dim + 1), regions, boundaries, parents)


def _triangles(mesh: Mesh) -> Ints:
    """Cut along the shorter diagonal."""
    corners = mesh.points[mesh.cells]
    first, second = np.linalg.norm(corners[:, 2:] - corners[:, :2], axis=2).T
    takes_second = second < (1 - _EQUAL_DIAGONALS) * first
    return np.where(takes_second[:, None, None], mesh.cells[:, _OTHER_HALVES], mesh.cells[:, _HALVES])


def _in_six(mesh: Mesh) -> Mesh | None:
    """Join each cell's first vertex to its three far faces. None if a warped cell does not allow that.

    Every face is cut through its own first vertex, so the two cells that share it agree.
    """
    require_memory(6 * _BYTES_PER_SIMPLEX * len(mesh.cells), f"triangulating {len(mesh.cells)} cells")
    ranks = sweep_ranks(mesh.points)
    rows = np.arange(len(mesh.cells))
    first = ranks[mesh.cells].argmin(axis=1)
    far_faces = mesh.cells[rows[:, None, None], HEX.facet_vertices[_FAR_FACES[first]]]
    pieces = _cones(mesh.cells[rows, first], _halved(far_faces.reshape(-1, 4), ranks))
    if _spoilt_cells(mesh, mesh.points, pieces, _SLIVER).any():
        return None
    topology = mesh.topology
    named = topology.facets.named
    boundaries = {name: _halved(topology.facet_vertices(facets), ranks) for name, facets in named.items()}
    return _assembled(mesh, TETRA, mesh.points, pieces, boundaries, mesh.parents)


def _in_twenty_four(mesh: Mesh) -> Mesh:
    """Join each cell's centre to the quarters of its faces. That needs no diagonals, and keeps every volume."""
    require_memory(24 * _BYTES_PER_SIMPLEX * len(mesh.cells), f"triangulating {len(mesh.cells)} cells")
    topology = mesh.topology
    facets = topology.facets
    faces = topology.facet_vertices(np.arange(len(facets.uses)))
    points = np.concatenate([mesh.points, topology.centres(faces), topology.centres(mesh.cells)])
    face_centres, cell_centres = np.split(np.arange(len(mesh.points), len(points), dtype=np.int32), [len(faces)])

    quarters = _quartered(mesh.cells[:, HEX.facet_vertices].reshape(-1, 4), face_centres[facets.of_cells.ravel()])
    pieces = _cones(cell_centres, quarters)
    is_spoilt = _spoilt_cells(mesh, points, pieces, _FLAT)
    if is_spoilt.any():
        cell = np.argmax(is_spoilt)
        centre = point_text(points[cell_centres[cell]])
        raise InputError(f"cell {cell}, near {centre}, is too twisted to be cut into tetrahedra: refine the mesh first")
    boundaries = {name: _quartered(faces[rows], face_centres[rows]) for name, rows in facets.named.items()}
    return _assembled(mesh, TETRA, points, pieces, boundaries, stack_ragged(mesh.parents, faces, mesh.cells))


def sweep_ranks(points: Floats) -> Ints:
    """The place of each point in a sweep. The top and the bottom of a layer's cell then get parallel diagonals."""
    across = ((points[:, :2] - points[0, :2]) * _SWEEP).sum(axis=1)
    ranks = np.empty(len(points), np.int32)
    ranks[np.lexsort((points[:, 2], across))] = np.arange(len(points))
    return ranks


def _halved(faces: Ints, ranks: Ints) -> Ints:
    """Two triangles for each face, which meet at its vertex of the lowest rank."""
    takes_second = ranks[faces].argmin(axis=1) % 2 == 1
    return np.where(takes_second[:, None, None], faces[:, _OTHER_HALVES], faces[:, _HALVES]).reshape(-1, 3)


def _quartered(faces: Ints, centres: Ints) -> Ints:
    """Four triangles for each face, which meet at its centre."""
    middles = np.broadcast_to(centres[:, None], faces.shape)
    return np.stack([faces, np.roll(faces, -1, axis=1), middles], axis=2).reshape(-1, 3)


def _cones(tips: Ints, triangles: Ints) -> Ints:
    """Tetrahedra (tips, equally many for each, 4) on consecutive triangles."""
    return np.insert(triangles.reshape(len(tips), -1, 3), 0, tips[:, None], axis=2)


def _spoilt_cells(mesh: Mesh, points: Floats, pieces: Ints, least_share: float) -> Bools:
    """The hexahedra in which a tetrahedron is too flat, or inside out."""
    is_spoilt = np.empty(len(pieces), bool)
    signs = orientations(HEX, mesh.points, mesh.cells)
    for first in range(0, len(pieces), _CELLS_AT_ONCE):
        some = slice(first, first + _CELLS_AT_ONCE)
        at_corners = jacobian_determinants(HEX, corners_of(points, mesh.cells[some]), HEX.vertices)
        volumes = jacobian_determinants(TETRA, corners_of(points, pieces[some].reshape(-1, 4)), TETRA.vertices[:1])
        upright = signs[some, None] * volumes.reshape(-1, pieces.shape[1])
        is_spoilt[some] = upright.min(axis=1) <= least_share * np.abs(at_corners).min(axis=0)
    return is_spoilt
