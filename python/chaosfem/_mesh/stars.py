"""Points from which all of a polygon or of a polyhedron can be seen. A cell that has one is *star-shaped*.

The triangles or tetrahedra between that point and the outline then fill the cell, and none is inside out.
"""

from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import ROUNDING, Bools, Floats, Ints
from .geometry import normalised
from .polygons import Polygons, sums

_CELLS_AT_ONCE = 128
"""So many cells make one linear program. More would call the solver less often, but slow it."""
# A centre will do if it is this share of the width away from each side. More would give fewer slivers, but the centre
# of a thin, warped polyhedron is as good as any of its points, and close to its sides.
_INSIDE_POLYGON = 1e-2
_INSIDE_POLYHEDRON = 1e-6
_STEEP = 1e-2
"""A face is seen from above unless it is within this angle of the vertical."""


class _Planes(NamedTuple):
    """The sides of some cells, sorted by cell. A cell's point x must have normals · (x - anchors) < 0."""

    cells: Ints
    normals: Floats
    anchors: Floats


def view_axes(normals: Floats) -> Floats:
    """Unit vectors along which to judge the shapes of faces.

    Any that does not lie in a flat face will do. The warped top of a cell in a layer is only sound seen from above.
    """
    axes = normalised(normals)
    return np.where(np.abs(axes[:, 2:]) > _STEEP, np.sign(axes) * (0, 0, 1), axes)


def polygon_pivots(polygons: Polygons, points: Floats) -> tuple[Floats, int | None]:
    """A point for each polygon, and the first polygon that has none."""
    centres = polygons.centres(points)
    normals = normalised(polygons.normals(points))
    axes = view_axes(normals)
    corners = points[polygons.nodes]
    outwards = np.cross(corners[polygons.following] - corners, axes[polygons.owners])
    pivots, failed = _inner_points(_Planes(polygons.owners, outwards, corners), centres, _INSIDE_POLYGON)
    if failed is not None:
        return centres, failed
    return pivots - (np.vecdot(pivots - centres, normals) / np.vecdot(axes, normals))[:, None] * axes, None


def turned_faces(faces: Polygons, cells: Ints) -> tuple[Bools, int | None]:
    """The faces to turn over so that those of each cell agree, and the first cell that they do not close."""
    edges = faces.edges
    keys = np.column_stack([cells[faces.owners], np.sort(edges, axis=1)])
    order = np.lexsort(keys.T[::-1])
    is_pair = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    is_wrong = np.append(is_pair, False) == np.append(False, is_pair)
    if is_wrong.any():
        return is_wrong[:0], int(keys[order[np.argmax(is_wrong)], 0])
    # Each face has a node for either sense. Faces agree if they run along their common edge in opposite ways.
    first, second = order[::2], order[1::2]
    links = np.column_stack([2 * faces.owners[first], 2 * faces.owners[second] + (edges[first, 0] == edges[second, 0])])
    senses = _core.connected_parts(np.vstack([links, links ^ 1]).astype(np.int32), 2 * len(faces)).reshape(-1, 2)
    is_wrong = (senses[:, 0] == senses[:, 1]) | (senses.min(axis=1) != 2 * np.searchsorted(cells, cells))
    return senses[:, 0] > senses[:, 1], int(cells[np.argmax(is_wrong)]) if is_wrong.any() else None


def polyhedron_apexes(
    faces: Polygons, cells: Ints, is_turned: Bools, points: Floats, pivots: Floats, centres: Floats
) -> tuple[Floats, int | None]:
    """A point for each cell, whose faces are fans round their pivots, and the first cell that has none."""
    owners = cells[faces.owners]
    normals = faces.fan_normals(points, pivots) * np.where(is_turned, -1, 1)[faces.owners, None]
    corners = points[faces.nodes]
    volumes = np.bincount(owners, np.vecdot(normals, corners - centres[owners]), len(centres))
    planes = _Planes(owners, normals * np.sign(volumes)[owners, None], corners)
    return _inner_points(planes, centres, _INSIDE_POLYHEDRON)


def _inner_points(planes: _Planes, centres: Floats, enough: float) -> tuple[Floats, int | None]:
    """The centres, or where they will not do the points that are furthest from all planes."""
    offsets = planes.anchors - centres[planes.cells]
    # Distances count in the cell's own width across each plane, so that it does not matter how thin it is.
    counts = np.bincount(planes.cells, minlength=len(centres))
    normals = normalised(planes.normals)
    squares = np.zeros(len(normals))
    for axis in range(3):
        spread = sums(offsets * offsets[:, axis, None], planes.cells, len(centres)) / counts[:, None]
        squares += normals[:, axis] * np.vecdot(spread[planes.cells], normals)
    sizes = np.sqrt(np.bincount(planes.cells, np.vecdot(offsets, offsets), len(centres)) / counts)
    least = np.sqrt(np.finfo(np.float64).eps) * sizes[planes.cells]
    widths = np.maximum(np.sqrt(squares.clip(0)), least)
    slopes = normals / np.where(widths > 0, widths, np.inf)[:, None]
    depths = np.vecdot(slopes, offsets)

    found = centres.copy()
    doubtful = np.unique(planes.cells[depths < enough])
    for first in range(0, len(doubtful), _CELLS_AT_ONCE):
        some = doubtful[first : first + _CELLS_AT_ONCE]
        rows = np.arange(*np.searchsorted(planes.cells, [some[0], some[-1] + 1]))
        rows = rows[np.isin(planes.cells[rows], some)]
        cells = np.searchsorted(some, planes.cells[rows])
        moves = sizes[some, None] * _deepest(cells, slopes[rows] * sizes[some[cells], None], depths[rows])
        is_outside = depths[rows] - np.vecdot(slopes[rows], moves[cells]) <= ROUNDING
        if is_outside.any():
            return found, int(some[cells[np.argmax(is_outside)]])
        found[some] += moves
    return found, None


def _deepest(cells: Ints, slopes: Floats, depths: Floats) -> Floats:
    """For each cell, the x that makes the least of depths - slopes · x greatest. Zero if the solver fails."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    count = int(cells[-1]) + 1
    entries = np.column_stack([slopes, np.ones(len(cells))]).ravel()
    columns = (4 * cells[:, None] + np.arange(4)).ravel()
    # SciPy's type stubs lack the sparse matrices that `linprog` takes.
    matrix: Any = csr_array((entries, columns, 4 * np.arange(len(cells) + 1)), (len(cells), 4 * count))
    bounds = [(-4.0, 4.0), (-4.0, 4.0), (-4.0, 4.0), (None, 1.0)] * count
    result = linprog(np.tile([0.0, 0, 0, -1], count), A_ub=matrix, b_ub=depths, bounds=bounds)
    return np.zeros((count, 3)) if result.x is None else np.reshape(result.x, (count, 4))[:, :3]
