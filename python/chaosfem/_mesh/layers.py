"""A 3D mesh from a 2D *plan* and the surfaces between its layers.

Each point of the plan carries a vertical line of points, one on each surface, and surfaces that touch share theirs.
Over a triangle, a layer is a prism of three tetrahedra that each hold one of its vertical edges. Such a tetrahedron
has a third of the triangle's area times that edge as its volume, however steep the layer is. So where a layer ends,
the tetrahedra of the edges that vanish are just left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.checks import listed, point_text
from .._base.errors import InputError, warn
from .._base.memory import require_memory
from .._base.types import ROUNDING, Bools, Floats, Ints
from .cell_types import HEX, TETRA
from .functions import SpatialFunction, evaluate
from .mesh import Mesh
from .pinches import parted
from .quadrature_points import QuadraturePoints
from .triangulation import sweep_ranks, triangulated
from .validation import LARGEST_LENGTH, check_shapes

_BYTES_PER_CELL = 400
_SINGLE_ROUNDING = 4e-7
"""Rasters are often in single precision, so elevations that are meant to be equal may differ by this share."""
_REMNANT = 1e-3
"""Such a difference is a true thickness if it is over this share of the layer's greatest, as in a thin liner."""
_WALLS = {"bottom": "front", "top": "back"}
"""The plan's boundaries with these names get those that the same sides have in a box."""

# Corners are (0 for the upper surface or 1 for the lower, vertex in the plan), with a triangle's vertices by rank.
# Tetrahedron k holds the vertical edge at vertex k. Walls are cut downwards from the vertex of lower rank.
_TETRAHEDRA = np.array(
    [
        [(0, 0), (1, 0), (1, 1), (1, 2)],
        [(0, 0), (0, 1), (1, 1), (1, 2)],
        [(0, 0), (0, 1), (0, 2), (1, 2)],
    ]
)
_WALL_TRIANGLES = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]])
_HEXAHEDRON = np.array([[(level, vertex) for level in (1, 0) for vertex in range(4)]])
_WALL_QUAD = np.array([[(1, 0), (1, 1), (0, 1), (0, 0)]])


class Layer(NamedTuple):
    name: str
    parts: int
    """The number of cells from its top to its bottom."""


def layered(plan: Mesh, surfaces: Sequence[SpatialFunction], layers: Sequence[Layer]) -> tuple[Mesh, Ints]:
    """The mesh, layer by layer from the top, and the cell of the plan that each of its cells lies over."""
    if clashes := [layer.name for layer in layers if layer.name in plan.regions]:
        raise InputError(f"the 2D mesh has the regions {listed(clashes)} already: give the layers other names")
    wall_names = {name: _wall_name(name, plan) for name in plan.boundaries}
    part_count = sum(layer.parts for layer in layers)
    require_memory(6 * _BYTES_PER_CELL * part_count * len(plan.cells), f"{part_count} layers of this mesh")

    elevations = np.array([_at_points(f"surfaces[{k}]", surface, plan) for k, surface in enumerate(surfaces)])
    levels = _subdivided(_closed(elevations, plan, layers), layers)
    is_thick = levels[:-1] > levels[1:]
    has_height: Bools = levels[0] > levels[-1]
    if not has_height.any():
        raise InputError("all of the surfaces coincide, so the mesh would have no cells")
    points, numbers = _points(plan, levels, is_thick)

    at_corners = is_thick[:, plan.cells]
    is_hex = not plan.kind.is_simplex and bool((at_corners == at_corners[..., :1]).all())
    ranks = sweep_ranks(plan.points)
    bases = plan.cells if is_hex else _by_rank(triangulated(plan).cells, ranks)
    cells, parts, rows = _extruded(bases, _HEXAHEDRON if is_hex else _TETRAHEDRA, numbers, is_thick)
    columns = rows // (len(bases) // len(plan.cells))

    part_names = np.repeat([layer.name for layer in layers], [layer.parts for layer in layers])
    regions: dict[str, Ints] = {layer.name: np.flatnonzero(np.isin(part_names, layer.name)[parts]) for layer in layers}
    regions |= {name: np.flatnonzero(plan.region_mask(name)[columns]) for name in plan.regions}
    if absent := [name for name, members in regions.items() if not len(members)]:
        warn(f"the regions {listed(absent)} have no thickness at any point of the 2D mesh, so they hold no cells")

    has_lid = has_height[bases].any(axis=1)
    boundaries = {"top": numbers[0, bases[has_lid]], "bottom": numbers[-1, bases[has_lid]]}
    for name in plan.regions:
        if (is_own := has_lid & plan.region_mask(name).repeat(len(bases) // len(plan.cells))).any():
            boundaries[f"top of {name}"] = numbers[0, bases[is_own]]
    for name, lines in plan.boundaries.items():
        pattern = _WALL_QUAD if is_hex else _WALL_TRIANGLES
        boundaries[wall_names[name]], *_ = _extruded(_by_rank(lines, ranks), pattern, numbers, is_thick)
    if absent := [name for name, facets in boundaries.items() if not len(facets)]:
        warn(f"the boundaries {listed(absent)} are left out, since the layers have no thickness there")
    boundaries = {name: facets for name, facets in boundaries.items() if len(facets)}

    mesh = _on_used_points(points, cells, regions, boundaries)
    check_shapes(mesh.topology)
    return mesh if has_height.all() else parted(mesh), columns


def _wall_name(name: str, plan: Mesh) -> str:
    if name not in _WALLS:
        return name
    for candidate in (_WALLS[name], f"{name} wall"):
        if candidate not in plan.boundaries:
            return candidate
    raise InputError(f"the 2D mesh's boundary {name!r} needs another name, since that is a surface of the layers")


def _at_points(name: str, surface: SpatialFunction, plan: Mesh) -> Floats:
    """Where a surface jumps, a point takes the mean over its cells. Points in no cell get zero."""
    vertices = plan.cells.ravel()
    cells = np.arange(len(vertices)) // plan.cells.shape[1]
    values = evaluate(name, surface, QuadraturePoints.at(plan, plan.points[vertices], cells))[: len(vertices)]
    # The mean is taken of differences, so that equal values stay exactly as they are.
    means = np.zeros(len(plan.points))
    means[vertices] = values
    uses = np.bincount(vertices, minlength=len(means)).clip(1)
    with np.errstate(over="ignore", invalid="ignore"):
        means += np.bincount(vertices, values - means[vertices], len(means)) / uses
    if not (np.abs(means) < LARGEST_LENGTH).all():
        raise InputError(f"{name} reaches {values[np.abs(values).argmax()]:.3g}, which is no elevation")
    return means


def _closed(elevations: Floats, plan: Mesh, layers: Sequence[Layer]) -> Floats:
    """Move each surface onto the one above where the two touch up to rounding. They may not cross by more."""
    closed = elevations.copy()
    # The rounding of map coordinates shows in the elevations of a sloping surface.
    reach = np.abs(plan.points[plan.cells]).max()
    for k, layer in enumerate(layers):
        upper, lower = closed[k : k + 2]
        thickness = upper - lower
        heights = np.maximum(np.abs(upper), np.abs(lower))
        fine = layer.parts * ROUNDING * np.maximum(reach, heights)
        coarse = np.maximum(fine, _SINGLE_ROUNDING * heights)
        if (is_crossed := thickness < -coarse).any():
            point = np.argmin(np.where(is_crossed, thickness, 0))
            remedy = "To end the layer there, take the np.minimum of the two as its bottom"
            if (thickness <= coarse).all():
                remedy = "Give the surfaces from the top down"
            raise InputError(
                f"surfaces[{k + 1}], the bottom of {layer.name!r}, lies above its top, surfaces[{k}], at "
                f"{is_crossed.sum()} of the {len(thickness)} points. It does so most at "
                f"x = {point_text(plan.points[point])}, with {lower[point]:.10g} over {upper[point]:.10g}. {remedy}"
            )
        is_noisy = (thickness < -fine).any()
        least = coarse if is_noisy else np.clip(_REMNANT * thickness.max(), fine, coarse)
        closed[k + 1] = np.where(thickness <= least, upper, lower)
    return closed


def _subdivided(elevations: Floats, layers: Sequence[Layer]) -> Floats:
    """With evenly spaced levels between the surfaces, as (levels, points of the plan)."""
    levels = [elevations[:1]]
    for upper, lower, layer in zip(elevations[:-1], elevations[1:], layers, strict=True):
        levels.append(lower + np.arange(layer.parts)[::-1, None] / layer.parts * (upper - lower))
    return np.concatenate(levels)


def _points(plan: Mesh, levels: Floats, is_thick: Bools) -> tuple[Floats, Ints]:
    """The points, line by line, and the number of the one on each level over each point of the plan."""
    is_new = np.vstack([np.ones(levels.shape[1], bool), is_thick]).T
    numbers = np.cumsum(is_new).reshape(is_new.shape) - 1
    lines, _ = np.nonzero(is_new)
    return np.column_stack([plan.points[lines], levels.T[is_new]]), numbers.T


def _by_rank(rows: Ints, ranks: Ints) -> Ints:
    return np.take_along_axis(rows, ranks[rows].argsort(axis=1), axis=1)


def _extruded(bases: Ints, pattern: Ints, numbers: Ints, is_thick: Bools) -> tuple[Ints, Ints, Ints]:
    """The cells or facets over some rows of the plan's points, and for each its upper level and its row."""
    uppers, rows, pieces = np.nonzero(is_thick[:, bases[:, : len(pattern)]])
    steps, vertices = np.moveaxis(pattern[pieces], 2, 0)
    return numbers[uppers[:, None] + steps, bases[rows[:, None], vertices]], uppers, rows


def _on_used_points(points: Floats, cells: Ints, regions: dict[str, Ints], boundaries: dict[str, Ints]) -> Mesh:
    is_used = np.zeros(len(points), bool)
    is_used[cells] = True
    new = np.cumsum(is_used, dtype=np.int32) - 1
    facets = {name: new[rows] for name, rows in boundaries.items()}
    kind = TETRA if cells.shape[1] == len(TETRA.corners) else HEX
    return Mesh(kind, points[is_used], new[cells], regions, facets, np.full((is_used.sum(), 2), -1))
