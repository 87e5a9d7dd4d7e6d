"""Simplices from other cells: from a mesh of quadrilaterals or hexahedra, and from the mixed blocks of a file."""

from collections.abc import Iterator

import numpy as np

from .._base.arrays import stack_ragged
from .._base.checks import point_text
from .._base.errors import FileFormatError, InputError
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from . import cell_types
from .blocks import QUAD, TETRA, TRIANGLE, Block, are_distinct, in_pieces, joined
from .cell_types import CellType
from .geometry import corners_of, jacobian_determinants, orientations
from .mesh import Mesh
from .sides import HALVES, SIDES, Sides, find_rows

_BYTES_PER_SIMPLEX = 80
_CELLS_AT_ONCE = 2**13
_EQUAL_DIAGONALS = 1e-6
"""Diagonals that differ by less than this share count as equal, so that rounding does not choose."""
_SWEEP = np.array([1, 0.6180339887498949])
"""A horizontal direction along which hardly any two columns of points are level."""
# Shares of the smallest Jacobian at a hexahedron's corners, which all six tetrahedra of a brick have.
_SLIVER = 0.05
_FLAT = 1e-9

_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])
"""(diagonal, half, corner) of a quadrilateral."""
_FAR_FACES = np.array(
    [[k for k, face in enumerate(cell_types.HEX.facets) if vertex not in face] for vertex in range(8)]
)


def triangulated(mesh: Mesh) -> Mesh:
    """Every cell gives the same number of simplices, one after another. The points keep their numbers."""
    if mesh.kind.is_simplex:
        return mesh
    if mesh.kind is cell_types.QUAD:
        return _assembled(mesh, cell_types.TRIANGLE, mesh.points, _triangles(mesh), mesh.boundaries, mesh.parents)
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
    return _cut(mesh.cells, takes_second)


def _cut(quads: Ints, takes_second: Bools) -> Ints:
    """(quads, 2, 3): the halves along the diagonal from corner 0, or along the second one."""
    return np.where(takes_second[:, None, None], quads[:, _HALVES[1]], quads[:, _HALVES[0]])


def _in_six(mesh: Mesh) -> Mesh | None:
    """Join each cell's first vertex to its three far faces. None if a warped cell does not allow that.

    Every face is cut through its own first vertex, so the two cells that share it agree.
    """
    require_memory(6 * _BYTES_PER_SIMPLEX * len(mesh.cells), f"triangulating {len(mesh.cells)} cells")
    ranks = sweep_ranks(mesh.points)
    rows = np.arange(len(mesh.cells))
    first = ranks[mesh.cells].argmin(axis=1)
    far_faces = mesh.cells[rows[:, None, None], cell_types.HEX.facet_vertices[_FAR_FACES[first]]]
    pieces = _cones(mesh.cells[rows, first], _halved(far_faces.reshape(-1, 4), ranks))
    if _invalid_cells(mesh, mesh.points, pieces, _SLIVER).any():
        return None
    topology = mesh.topology
    named = topology.facets.named
    boundaries = {name: _halved(topology.facet_vertices(facets), ranks) for name, facets in named.items()}
    return _assembled(mesh, cell_types.TETRA, mesh.points, pieces, boundaries, mesh.parents)


def _in_twenty_four(mesh: Mesh) -> Mesh:
    """Join each cell's centre to the quarters of its faces. That needs no diagonals, and keeps every volume."""
    require_memory(24 * _BYTES_PER_SIMPLEX * len(mesh.cells), f"triangulating {len(mesh.cells)} cells")
    topology = mesh.topology
    facets = topology.facets
    faces = topology.facet_vertices(np.arange(len(facets.uses)))
    points = np.concatenate([mesh.points, topology.centres(faces), topology.centres(mesh.cells)])
    face_centres, cell_centres = np.split(np.arange(len(mesh.points), len(points), dtype=np.int32), [len(faces)])

    quarters = _quartered(
        mesh.cells[:, cell_types.HEX.facet_vertices].reshape(-1, 4), face_centres[facets.of_cells.ravel()]
    )
    pieces = _cones(cell_centres, quarters)
    is_invalid = _invalid_cells(mesh, points, pieces, _FLAT)
    if is_invalid.any():
        cell = np.argmax(is_invalid)
        centre = point_text(points[cell_centres[cell]])
        raise InputError(f"cell {cell}, near {centre}, is too twisted to be cut into tetrahedra: refine the mesh first")
    boundaries = {name: _quartered(faces[rows], face_centres[rows]) for name, rows in facets.named.items()}
    return _assembled(mesh, cell_types.TETRA, points, pieces, boundaries, stack_ragged(mesh.parents, faces, mesh.cells))


def sweep_ranks(points: Floats) -> Ints:
    """The place of each point in a sweep. The top and the bottom of a layer's cell then get parallel diagonals."""
    across = ((points[:, :2] - points[0, :2]) * _SWEEP).sum(axis=1)
    ranks = np.empty(len(points), np.int32)
    ranks[np.lexsort((points[:, -1], across))] = np.arange(len(points))
    return ranks


def _halved(faces: Ints, ranks: Ints) -> Ints:
    """Two triangles for each face, which meet at its vertex of the lowest rank."""
    takes_second = ranks[faces].argmin(axis=1) % 2 == 1
    return _cut(faces, takes_second).reshape(-1, 3)


def _quartered(faces: Ints, centres: Ints) -> Ints:
    """Four triangles for each face, which meet at its centre."""
    middles = np.broadcast_to(centres[:, None], faces.shape)
    return np.stack([faces, np.roll(faces, -1, axis=1), middles], axis=2).reshape(-1, 3)


def _cones(apexes: Ints, triangles: Ints) -> Ints:
    """Tetrahedra (apexes, equally many for each, 4) on consecutive triangles."""
    return np.insert(triangles.reshape(len(apexes), -1, 3), 0, apexes[:, None], axis=2)


def _invalid_cells(mesh: Mesh, points: Floats, pieces: Ints, least_share: float) -> Bools:
    """The hexahedra in which a tetrahedron is too flat, or inside out."""
    is_invalid = np.empty(len(pieces), bool)
    signs = orientations(cell_types.HEX, mesh.points, mesh.cells)
    for first in range(0, len(pieces), _CELLS_AT_ONCE):
        some = slice(first, first + _CELLS_AT_ONCE)
        at_corners = jacobian_determinants(
            cell_types.HEX, corners_of(points, mesh.cells[some]), cell_types.HEX.vertices
        )
        volumes = jacobian_determinants(
            cell_types.TETRA, corners_of(points, pieces[some].reshape(-1, 4)), cell_types.TETRA.vertices[:1]
        )
        upright = signs[some, None] * volumes.reshape(-1, pieces.shape[1])
        is_invalid[some] = upright.min(axis=1) <= least_share * np.abs(at_corners).min(axis=0)
    return is_invalid


# Blocks of triangles and quadrilaterals


def uncollapsed(block: Block) -> list[Block]:
    """Turn the quadrilaterals that list a corner twice in a row into the triangles that they stand for."""
    if block.shape != QUAD:
        return [block]
    is_new = block.corners != np.roll(block.corners, 1, axis=1)
    is_triangle = is_new.sum(axis=1) == 3
    if not is_triangle.any():
        return [block]
    corners = block.corners[is_new & is_triangle[:, None]].reshape(-1, 3)
    triangles = in_pieces(block, TRIANGLE, corners, is_triangle.astype(np.int64))
    if is_triangle.all():
        return [triangles]
    return [in_pieces(block, QUAD, block.corners[~is_triangle], (~is_triangle).astype(np.int64)), triangles]


def halved(quads: Block, points: Floats) -> Block:
    """Cut each quadrilateral along the diagonal that makes the better triangles."""
    corners = points[quads.corners]
    quality = np.array([[_signed_quality(corners[:, half]) for half in pair] for pair in _HALVES])
    # Halves of opposite orientation overlap, as they do on one diagonal of a concave cell.
    worse_half = np.maximum(quality.min(axis=1), -quality.max(axis=1))
    tangled = worse_half.max(axis=0) <= 0
    if tangled.any():
        row = np.argmax(tangled)
        raise FileFormatError(
            f"element {quads.numbers[row]}, a quadrilateral near {point_text(corners[row].mean(axis=0))}, "
            "is degenerate or tangled"
        )
    takes_second = worse_half[1] > worse_half[0] * (1 + _EQUAL_DIAGONALS)
    triangles = _cut(quads.corners, takes_second).reshape(-1, 3)
    return in_pieces(quads, TRIANGLE, triangles, np.full(len(corners), 2))


def _signed_quality(triangles: Floats) -> Floats:
    """Twice the signed area over the sum of the squared sides."""
    sides = np.roll(triangles, -1, axis=1) - triangles
    area = sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    quality: Floats = area / np.maximum((sides**2).sum(axis=(1, 2)), np.finfo(np.float64).tiny)
    return quality


# Blocks of tetrahedra, pyramids, prisms and hexahedra

_BYTES_PER_CELL = 1500
WARPED = 1e-6
"""A face is warped if its two diagonals differ by this share of the volume of its first cell."""
_POOR_APEX = 0.1
"""A corner is no apex if its smallest tetrahedron has less than this share of the centre's smallest one."""
_LOCAL_ROUNDS = 20
"""So many times, only the faces of cells without an apex get centres. Then all warped faces do, to bound the time."""
_NO_APEX = -1


class SplitSolids:
    """Conforming tetrahedra from any mixture of solids.

    A face becomes the fan of triangles round its *pivot*, and a cell the cone from its *apex* to its faces' triangles.
    Neighbours conform, since they share the pivot. Both are corners where possible, and else new points at the
    centre. A fan round the centre encloses the same volume as a warped face does, which a diagonal does not.

    `points` has the given points first. `cells` holds the tetrahedra, with the groups of the cells they fill.
    Each region keeps its volume, and with `keeps_cells` each cell.
    """

    def __init__(self, points: Floats, sides: Sides, named_triangles: Ints, *, keeps_cells: bool) -> None:
        require_memory(_BYTES_PER_CELL * sides.cell_count, f"splitting {sides.cell_count} cells into tetrahedra")
        self._sides = sides
        self._blocks = sides.blocks
        self._ranks = sweep_ranks(points)
        # Every face and cell gets a centre. Those that no tetrahedron uses are dropped at the end.
        face_centres = _centres(points, sides.corners)
        cell_centres = [_centres(points, block.corners) for block in self._blocks]
        self._points = np.concatenate([points, face_centres, *cell_centres])
        ends = np.cumsum([len(points), len(face_centres), *map(len, cell_centres)])
        _, self._face_centres, *self._cell_centres = np.split(np.arange(len(self._points)), ends[:-1])

        self._pivots, is_free = self._diagonals(named_triangles)
        apexes = self._apexes(is_free & self._are_warped(), keeps_cells)
        cells = joined([self._tetrahedra(index, apexes[index]) for index in range(len(self._blocks))])

        is_used = np.zeros(len(self._points), bool)
        is_used[cells.corners] = True
        is_used[: len(points)] = True
        self._new_numbers = np.cumsum(is_used) - 1
        self.points: Floats = self._points[is_used]
        self.cells = Block(TETRA, self._new_numbers[cells.corners], cells.numbers, cells.groups, cells.higher_order)

    def triangles(self, quads: Block, faces: Ints) -> Block:
        """The triangles that replace `quads`, which are those faces of the cells."""
        fans = _fans(quads.corners, self._pivots[faces])
        is_proper = are_distinct(fans)
        return in_pieces(quads, TRIANGLE, self._new_numbers[fans[is_proper]], is_proper.sum(axis=1))

    def _diagonals(self, named_triangles: Ints) -> tuple[Ints, Bools]:
        """A corner of each face, and whether another pivot would do. A triangle that covers half of it decides."""
        sides = self._sides
        places = self._ranks[sides.corners].argmin(axis=1)
        quads = np.flatnonzero(sides.is_quad)
        triangles = np.concatenate([sides.corners[~sides.is_quad], named_triangles[:, HALVES[0]]])
        is_free = sides.is_quad.copy()
        for place, half in enumerate(HALVES):
            covered = quads[find_rows(triangles, sides.corners[quads][:, half], sides.point_count) >= 0]
            places[covered] = place
            is_free[covered] = False
        return sides.corners[np.arange(len(places)), places].astype(np.int64), is_free

    def _are_warped(self) -> Bools:
        sizes = []
        for index, block in enumerate(self._blocks):
            for rows in _chunks(np.arange(len(block.corners))):
                volumes, _ = self._cone_volumes(self._surfaces(index, rows), self._cell_centres[index][rows])
                sizes.append(np.abs(volumes.sum(axis=1)))
        corners = self._sides.corners
        twists = np.abs(_volumes(self._points, corners[:, 0], corners[:, 1:]))
        return np.asarray(twists > WARPED * np.concatenate(sizes)[self._sides.cells[:, 0]])

    def _apexes(self, may_get_centre: Bools, keeps_cells: bool) -> list[Ints]:
        """Choose the apexes, and move pivots to the centres where a volume or a cell without an apex needs that."""
        sides = self._sides
        apexes = [np.full(len(block.corners), _NO_APEX) for block in self._blocks]
        moved = may_get_centre & (sides.is_exterior | sides.is_interface | keeps_cells)
        rounds = 0
        while rounds == 0 or moved.any():
            self._pivots[moved] = self._face_centres[moved]
            may_get_centre = may_get_centre & ~moved
            is_wanted = np.full(len(moved), False)
            for index, faces in enumerate(sides.of_cells):
                for rows in _chunks(np.flatnonzero((apexes[index] == _NO_APEX) | moved[faces].any(axis=1))):
                    apexes[index][rows] = self._best_apexes(index, rows)
                is_wanted[faces[apexes[index] == _NO_APEX]] = True
            rounds += 1
            moved = may_get_centre & (is_wanted if rounds < _LOCAL_ROUNDS else is_wanted.any())
        for block, of_block in zip(self._blocks, apexes, strict=True):
            self._refuse(block, of_block == _NO_APEX)
        return apexes

    def _refuse(self, block: Block, is_invalid: Bools) -> None:
        if is_invalid.any():
            row = np.argmax(is_invalid)
            centre = point_text(self._points[block.corners[row]].mean(axis=0))
            raise FileFormatError(
                f"element {block.numbers[row]}, a {block.shape.name} near {centre}, is degenerate or tangled, "
                "so it cannot be split into tetrahedra"
            )

    def _best_apexes(self, index: int, rows: Ints) -> Ints:
        """The first corner that gives sound tetrahedra, or else the centre if that does."""
        corners = self._blocks[index].corners[rows]
        if self._blocks[index].shape == TETRA:
            return corners[:, 0]
        surfaces = self._surfaces(index, rows)
        centres = self._cell_centres[index][rows]
        from_centre = self._least_shares(surfaces, centres)
        apexes = np.where(from_centre > _FLAT, centres, _NO_APEX)
        needed = np.maximum(_POOR_APEX * from_centre, _FLAT)
        left = np.arange(len(rows))
        for candidates in np.take_along_axis(corners, self._ranks[corners].argsort(axis=1), axis=1).T:
            if not len(left):
                break
            is_sound = self._least_shares(surfaces[left], candidates[left]) > needed[left]
            apexes[left[is_sound]] = candidates[left[is_sound]]
            left = left[~is_sound]
        return apexes

    def _least_shares(self, surfaces: Ints, apexes: Ints) -> Floats:
        """The smallest tetrahedron's share of each cell, negative if one is inside out, and zero for a flat cell."""
        volumes, is_proper = self._cone_volumes(surfaces, apexes)
        totals = volumes.sum(axis=1, keepdims=True)
        with np.errstate(over="ignore"):
            shares = volumes / np.where(totals == 0, np.inf, totals)
        return np.asarray(np.where(is_proper, shares, 1).min(axis=1) * is_proper.any(axis=1))

    def _surfaces(self, index: int, rows: Ints) -> Ints:
        """(cells, triangles, 3) round some cells of a block. Triangles that repeat a corner are padding."""
        block = self._blocks[index]
        faces = block.corners[rows][:, SIDES[block.shape]]
        return _fans(faces, self._pivots[self._sides.of_cells[index][rows]]).reshape(len(rows), -1, 3)

    def _cone_volumes(self, surfaces: Ints, apexes: Ints) -> tuple[Floats, Bools]:
        cones = _cones(apexes, surfaces)
        is_proper = are_distinct(cones)
        proper = cones[is_proper]
        volumes = np.zeros(is_proper.shape)
        volumes[is_proper] = _volumes(self._points, proper[:, 0], proper[:, 1:])
        return volumes, is_proper

    def _tetrahedra(self, index: int, apexes: Ints) -> Block:
        block = self._blocks[index]
        if block.shape == TETRA:
            return block
        pieces = []
        counts = []
        for rows in _chunks(np.arange(len(apexes))):
            cones = _cones(apexes[rows], self._surfaces(index, rows))
            is_proper = are_distinct(cones)
            pieces.append(cones[is_proper])
            counts.append(is_proper.sum(axis=1))
        return in_pieces(block, TETRA, np.concatenate(pieces), np.concatenate(counts))


def _chunks(rows: Ints) -> Iterator[Ints]:
    return (rows[first : first + _CELLS_AT_ONCE] for first in range(0, len(rows), _CELLS_AT_ONCE))


def _centres(points: Floats, rows: Ints) -> Floats:
    return np.asarray(sum(points[column] for column in rows.T) / rows.shape[1])


def _fans(faces: Ints, pivots: Ints) -> Ints:
    """(..., 4) -> (..., 4, 3): a triangle from the pivot to each edge."""
    return np.stack([np.broadcast_to(pivots[..., None], faces.shape), faces, np.roll(faces, -1, axis=-1)], axis=-1)


def _volumes(points: Floats, apexes: Ints, triangles: Ints) -> Floats:
    """Six times the signed volumes."""
    origins = points[apexes]
    first, second, third = (points[column] - origins for column in triangles.T)
    return np.asarray(np.einsum("ta,ta->t", np.cross(first, second), third))
