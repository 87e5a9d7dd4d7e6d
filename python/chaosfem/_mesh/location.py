"""Locating the points that users give, which on a curved boundary lie just beyond the mesh.

A point outside is moved to its nearest point on the boundary, its *foot*, if the curve that the facets stand for may
bulge that far. Facets meet at *ridges*: vertices in 2D and edges in 3D. A mild convex bend at a ridge is the trace of
curvature, and a sharp one is a true corner. An arc that turns by an angle a over a chord of length w rises a w / 8
above it. A facet counts as curved only if each of its vertices shows that, so a straight side stays straight next to
a fillet.

Refinement adds flat pieces to the first mesh's facets. So only that mesh's vertices count, which have no parents.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .. import _core
from .._base.arrays import unique
from .._base.types import Bools, Floats, Ints
from .cell_types import CellType, lagrange
from .geometry import normalised, outward_normals
from .mesh import Mesh

_SHARP = np.radians(40)
"""A greater bend is a corner. A circle of ten facets is still round, and an octagon is not."""
_MARGINS = {"line": 3, "quad": 3, "triangle": 5}
"""Allowances in units of the rise that a ridge shows, by the facets' shape. They cover uneven sizes, the halved bend
where an arc meets its tangent, and bends in two directions. A triangle's ridges show the least of its rise."""
_POINTS_AT_ONCE = 2**12
_PROJECTION_STEPS = 6
"""Of Gauss-Newton on a quadrilateral facet. One is exact on a line or a triangle."""
_SAME_POINT = 1e-13
"""A share of the mesh's size, or of its distance from zero. In map coordinates, `ROUNDING` would be micrometres."""

_OUTLINES: WeakKeyDictionary[Mesh, _Outline] = WeakKeyDictionary()


class Located(NamedTuple):
    """Rows of points, with their cells and reference coordinates in one mesh."""

    points: Floats
    cells: Ints
    reference: Floats


def locate_near(mesh: Mesh, points: Floats, hints: Ints | None = None) -> Located:
    """The points as they are taken, with the cell -1 for those outside. Cells in `hints` are tried first."""
    cells, reference = mesh.topology.locate(points, hints)
    missed = np.flatnonzero(cells < 0)
    if not len(missed):
        return Located(points, cells, reference)
    if mesh not in _OUTLINES:
        _OUTLINES[mesh] = _Outline.of(mesh)
    outline = _OUTLINES[mesh]
    points = points.copy()
    for first in range(0, len(missed), _POINTS_AT_ONCE):
        some = missed[first : first + _POINTS_AT_ONCE]
        rows, feet = _feet_on_curves(mesh, outline, points[some])
        points[some[rows]] = feet
    cells[missed], reference[missed] = mesh.topology.locate(points[missed])
    return Located(points, cells, reference)


def _feet_on_curves(mesh: Mesh, outline: _Outline, points: Floats) -> tuple[Ints, Floats]:
    """The rows of the points that the curvature explains, and the nearest point of the mesh to each."""
    with np.errstate(over="ignore", invalid="ignore"):
        points = (points - outline.origin) / outline.unit
    # From here on, arrays have an entry for each pair of a point and a facet near it.
    rows, facets = _nearby(outline, points)
    if not len(rows):
        return rows, points[:0]
    assert mesh.kind.facet_type is not None
    feet = _nearest_on_facets(mesh.kind.facet_type, outline.corners[facets], points[rows])
    offsets = points[rows] - feet
    distances = np.linalg.norm(offsets, axis=1)
    least = np.full(len(points), np.inf)
    np.minimum.at(least, rows, distances)
    is_least = distances == least[rows]
    best_feet = np.zeros_like(points)
    best_feet[rows[is_least]] = feet[is_least]

    # Several facets are nearest to a point beyond a ridge. One must reach it, and none may be left too far below it.
    rounding = _SAME_POINT * max(1, np.abs(outline.origin).max() / outline.unit)
    allowances = outline.allowances[facets]
    is_nearest = np.linalg.norm(feet - best_feet[rows], axis=1) <= rounding
    is_too_high = (offsets * outline.normals[facets]).sum(axis=1) > allowances + rounding
    is_refused = np.isin(rows, rows[is_nearest & is_too_high])
    is_taken = is_nearest & (distances <= allowances) & ~is_refused
    taken, pairs = np.unique(rows[is_taken], return_index=True)
    return taken, outline.origin + outline.unit * feet[is_taken][pairs]


def _nearby(outline: _Outline, points: Floats) -> tuple[Ints, Ints]:
    """Pairs of a point and a facet, among them all that are within the greatest allowance of each other."""
    reach = outline.allowances.max()
    # The whole outline lies within one unit of the origin along each axis.
    close = np.flatnonzero((np.abs(points) <= 1 + reach).all(axis=1))
    if reach == 0 or not len(close):
        return close[:0], close[:0]
    from scipy.spatial import KDTree

    centres = outline.corners.mean(axis=1)
    radii = np.linalg.norm(outline.corners - centres[:, None], axis=2).max(axis=1)
    found = KDTree(points[close]).query_ball_point(centres, radii + reach)
    rows = np.fromiter(itertools.chain.from_iterable(found), np.int64)
    return close[rows], np.repeat(np.arange(len(found)), [len(near) for near in found])


def _nearest_on_facets(kind: CellType, corners: Floats, points: Floats) -> Floats:
    """For each facet (vertices, dim) its nearest point to one of `points`, which is on an edge or within."""
    starts, ends = (corners[:, column] for column in np.transpose(kind.edges))
    along = ends - starts
    squares = np.maximum((along**2).sum(axis=2), np.finfo(np.float64).tiny)
    shares = ((points[:, None] - starts) * along).sum(axis=2) / squares
    feet = starts + shares.clip(0, 1)[..., None] * along
    if kind.dim == 2:
        feet = np.concatenate([feet, _projections(kind, corners, points)[:, None]], axis=1)
    best = np.linalg.norm(feet - points[:, None], axis=2).argmin(axis=1)
    return np.asarray(feet[np.arange(len(points)), best])


def _projections(kind: CellType, corners: Floats, points: Floats) -> Floats:
    """A point of each face, which is the foot of the perpendicular if that lies within the face."""
    shapes = lagrange(kind, 1)
    relative = corners - corners[:, :1]
    targets = points - corners[:, 0]
    reference = np.full((len(points), 2), kind.vertices.mean())
    for _ in range(1 if kind.is_simplex else _PROJECTION_STEPS):
        misses = targets - np.einsum("pv,pva->pa", shapes.values(reference), relative)
        tangents = np.einsum("pvr,pva->par", shapes.gradients(reference), relative)
        reference = (reference + np.einsum("pra,pa->pr", np.linalg.pinv(tangents), misses)).clip(0, 1)
    if kind.is_simplex:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
    return np.asarray(corners[:, 0] + np.einsum("pv,pva->pa", shapes.values(reference), relative))


@dataclass(frozen=True)
class _Outline:
    """The exterior facets. Coordinates are relative to `origin`, in multiples of `unit`."""

    origin: Floats
    unit: float
    corners: Floats
    """(facets, vertices, dim)"""
    normals: Floats
    """Outward, of length one."""
    allowances: Floats
    """How far the curve may bulge beyond each facet."""

    @classmethod
    def of(cls, mesh: Mesh) -> _Outline:
        topology = mesh.topology
        exterior = topology.facets.exterior
        vertices = topology.facet_vertices(exterior)
        origin = mesh.points[vertices[0, 0]]
        unit = float(np.abs(mesh.points[vertices] - origin).max())
        points = (mesh.points - origin) / unit
        cells, _ = topology.facets.sides(exterior)
        normals = outward_normals(points[vertices], points[mesh.cells[cells]].mean(axis=1))
        assert mesh.kind.facet_type is not None
        rises = _rises(points, vertices, normals, mesh.parents)
        return cls(origin, unit, points[vertices], normals, _MARGINS[mesh.kind.facet_type.name] * rises)


class _Ridges(NamedTuple):
    ends: Ints
    """(ridges, 2), which in 2D repeats the vertex."""
    facets: Ints
    """(ridges, 2)"""
    is_smooth: Bools
    bends: Floats
    """The angle between the normals where the ridge is smooth and convex, and else zero."""


def _ridges(points: Floats, vertices: Ints, normals: Floats) -> _Ridges:
    places = np.arange(vertices.shape[1])
    local = np.column_stack([places, places if points.shape[1] == 2 else np.roll(places, -1)])
    _, uses, _ = _core.number_entities(vertices, local, len(points), vertices[:0, :2])
    facets, within = np.divmod(uses[:, :2], len(local))
    ends = vertices[facets[:, :1], local[within[:, 0]]]
    turns = normals[facets[:, 1]] - normals[facets[:, 0]]
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(turns, axis=1) / 2, 1))
    is_smooth = (uses[:, 2] == 2) & (angles < _SHARP)
    centres = points[vertices].mean(axis=1)
    is_convex = (turns * (centres[facets[:, 1]] - centres[facets[:, 0]])).sum(axis=1) > 0
    return _Ridges(ends, facets, is_smooth, np.where(is_smooth & is_convex, angles, 0))


def _rises(points: Floats, vertices: Ints, normals: Floats, parents: Ints) -> Floats:
    """For each facet, the least that the ridges at one of its first-mesh vertices show."""
    ridges = _ridges(points, vertices, normals)
    if not ridges.bends.any():
        return np.zeros(len(vertices))
    roots = _roots(vertices, parents)
    one_side, other_side = (_widths(points, ridges.ends, roots[facets]) for facets in ridges.facets.T)
    ridge_rises = ridges.bends * np.minimum(one_side, other_side) / 8

    # A vertex on a crease is on several smooth patches, each with its own curvature. So a key is a patch and a vertex.
    patches = _core.connected_parts(ridges.facets[ridges.is_smooth].astype(np.int32), len(vertices)).astype(np.int64)
    at_roots = patches[:, None] * len(points) + roots
    at_ends = patches[ridges.facets[:, :1]] * len(points) + ridges.ends
    keys, numbers = np.unique(np.append(at_roots, at_ends), return_inverse=True)
    shown = np.zeros(len(keys))
    np.maximum.at(shown, numbers[at_roots.size :], np.repeat(ridge_rises, 2))
    rises = shown[numbers[: at_roots.size]].reshape(roots.shape)

    # A vertex on a crease sees only a part of the bends, or none. So it counts only where a facet has no other.
    is_on_crease = np.isin(roots, ridges.ends[~ridges.is_smooth])
    least = np.where(is_on_crease, np.inf, rises).min(axis=1)
    return np.asarray(np.where(is_on_crease.all(axis=1), rises.max(axis=1), least))


def _widths(points: Floats, ends: Ints, roots: Ints) -> Floats:
    """How far the first mesh's facets reach from their ridges."""
    along = normalised(points[ends[:, 1:]] - points[ends[:, :1]])
    offsets = points[roots] - points[ends[:, :1]]
    across = offsets - along * (offsets * along).sum(axis=2, keepdims=True)
    return np.asarray(np.linalg.norm(across, axis=2).max(axis=1))


def _roots(vertices: Ints, parents: Ints) -> Ints:
    """For each facet, the ancestors of its vertices that have no parents. Short rows repeat their last."""
    count = len(parents)
    # A pair of a facet and a point is facet * count + point. Each round replaces the points by their parents.
    pairs = unique(np.arange(len(vertices), dtype=np.int64)[:, None] * count + vertices)
    found = []
    while len(pairs):
        facets, points = np.divmod(pairs, count)
        found.append(pairs[parents[points, 0] < 0])
        older = facets[:, None] * count + parents[points]
        pairs = unique(older[parents[points] >= 0])
    facets, points = np.divmod(unique(np.concatenate(found)), count)
    sizes = np.bincount(facets)
    firsts = np.cumsum(sizes) - sizes
    columns = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
    return np.asarray(points[firsts[:, None] + columns])
