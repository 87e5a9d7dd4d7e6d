"""Checks of a mesh that a user brings."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._base.arrays import unique
from .._base.checks import finite_array, integer_array, plain_array, point_text
from .._base.errors import InputError, InputTypeError, warn
from .._base.types import Bools, Floats, Ints
from .blocks import HEX, PRISM, QUAD, TETRA, TRIANGLE, Shape
from .cell_types import CellType
from .geometry import corners_of, jacobian_determinants
from .topology import Topology

SMALLEST_LENGTH = 1e-80
LARGEST_LENGTH = 1e80
"""Between these two, volumes and their inverses stay well within the range of doubles."""

_CELLS_AT_ONCE = 8192
# A cell is flat if its height is below a share of its size, or is lost in the rounding of its coordinates.
# Both are below `ROUNDING`, so that the thinnest cells that doubles can hold are taken.
FLAT = 1e-13
COORDINATE_NOISE = 1e-15
_STEP_OUTSIDE = 1e-4
"""A neighbour is sought beyond an exterior facet, by this share of the way from the cell's centre."""
_SAME_POINT = 1e-3
"""Vertices coincide if they are closer than this share of their facet's size."""


def checked_arrays(points: Any, cells: Any) -> tuple[Shape, Floats, Ints]:
    coordinates = finite_array("points", points)
    vertices = integer_array("cells", cells)
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3) or not len(coordinates):
        raise InputError(f"points must have shape (n, 2) or (n, 3), not {coordinates.shape}")
    if vertices.ndim != 2 or not len(vertices):
        raise InputError(f"cells must have one row of vertex numbers per cell, not shape {vertices.shape}")
    reach = np.abs(coordinates).max()
    if not SMALLEST_LENGTH < reach < LARGEST_LENGTH:
        raise InputError(f"points reach {reach:.3g}, which gives cells that double precision cannot resolve")
    if coordinates.shape[1] == 3 and np.ptp(coordinates[:, 2]) == 0 and vertices.shape[1] <= 4:
        coordinates = np.ascontiguousarray(coordinates[:, :2])
    check_range("cell", vertices, "vertex", len(coordinates))
    for shape in (TRIANGLE, QUAD, TETRA, PRISM, HEX):
        if (shape.dim, shape.corners) == (coordinates.shape[1], vertices.shape[1]):
            return shape, coordinates, vertices.astype(np.int32)
    raise InputError(
        f"cells with {vertices.shape[1]} vertices in {coordinates.shape[1]}D are not supported: "
        "use triangles or quadrilaterals in a plane, and tetrahedra, prisms or hexahedra in space"
    )


def check_range(holder: str, numbers: Ints, what: str, count: int) -> None:
    outside = (numbers < 0) | (numbers >= count)
    if outside.any():
        where = np.argwhere(outside)[0]
        raise InputError(
            f"{holder} {where[0]} refers to {what} {numbers[tuple(where)]}, which is out of range 0 to {count - 1}"
        )


def checked_names(argument: str, named: Any) -> dict[str, Any]:
    if named is None:
        return {}
    if not hasattr(named, "items") or not all(isinstance(name, str) for name in named):
        raise InputTypeError(f"{argument} must be a dict whose keys are names")
    return dict(named)


def checked_cells(holder: str, given: Any, count: int) -> Ints:
    """Sorted cell numbers, from numbers or from a mask."""
    is_mask = False
    with suppress(ValueError):  # ragged rows get their own message below
        is_mask = plain_array(given).dtype.kind == "b"
    if is_mask:
        if np.shape(given) != (count,):
            raise InputError(f"{holder} is a mask of shape {np.shape(given)}, but the mesh has {count} cells")
        return np.flatnonzero(given)
    numbers = integer_array(holder, given).ravel()
    check_range(f"{holder}: entry", numbers, "cell", count)
    return unique(numbers)


def checked_facets(name: str, given: Any, shape: Shape, point_count: int) -> Ints:
    facets = integer_array(f"boundary {name!r}", given)
    width = {TETRA: 3, PRISM: 4, HEX: 4}.get(shape, 2)
    if shape == PRISM and facets.shape[1:] == (3,):
        width = 3
    if facets.size and (facets.ndim != 2 or facets.shape[1] != width):
        raise InputError(f"boundary {name!r} must hold rows of {width} vertices, not shape {facets.shape}")
    facets = facets.reshape(-1, width)
    check_range(f"boundary {name!r}: facet", facets, "vertex", point_count)
    _, first = np.unique(np.sort(facets, axis=1), axis=0, return_index=True)
    return facets[np.sort(first)].astype(np.int32)


def check_mesh(topology: Topology, *, must_match: bool = False) -> None:
    """With `must_match`, cells that touch with unmatched nodes are an error and not a warning."""
    orientation = check_shapes(topology)
    _check_neighbours(topology, orientation)
    for name, facets in topology.facets.named.items():
        if (facets < 0).any():
            vertices = topology.boundaries[name][np.argmax(facets < 0)].tolist()
            raise InputError(f"boundary {name!r}: the row {vertices} is not a facet of any cell")
    used = np.zeros(len(topology.points), bool)
    used[topology.cells] = True
    if not used.all():
        warn(f"{np.sum(~used)} points, the first being {np.argmin(used)}, are in no cell; results there are zero")
    _check_contacts(topology, must_match)


def _describe(topology: Topology, cell: int | np.integer[Any]) -> str:
    vertices = topology.cells[cell]
    return f"cell {cell} (vertices {vertices.tolist()}, near {point_text(topology.points[vertices].mean(axis=0))})"


def check_shapes(topology: Topology) -> Floats:
    """Return each cell's orientation, which must be the same all over the cell."""
    orientation = np.empty(len(topology.cells))
    for first in range(0, len(topology.cells), _CELLS_AT_ONCE):
        some = slice(first, first + _CELLS_AT_ONCE)
        volumes, least = _scaled_volumes(topology.kind, corners_of(topology.points, topology.cells[some]))
        is_tangled = (volumes > least).any(axis=0) & (volumes < -least).any(axis=0)
        if is_tangled.any():
            cell = _describe(topology, first + np.argmax(is_tangled))
            raise InputError(f"{cell} is tangled: it is not convex, or its vertices are not in VTK order")
        is_flat = (np.abs(volumes) <= least).any(axis=0)
        if is_flat.any():
            cell = _describe(topology, first + np.argmax(is_flat))
            raise InputError(f"{cell} is degenerate: it, or one of its corners, is flat")
        orientation[some] = np.sign(volumes[0])
    return orientation


def _scaled_volumes(kind: CellType, corners: Floats) -> tuple[Floats, Floats]:
    """det J at some points of each cell, in units of the cell's size, and the least that is not rounding."""
    noise = COORDINATE_NOISE * np.abs(corners[0]).max(axis=0)
    relative = corners - corners[0]
    extents = np.abs(relative).max(axis=0)
    size = extents.max(axis=0)
    unit = np.where((size > SMALLEST_LENGTH) & (size < LARGEST_LENGTH), size, np.inf)
    # The Jacobian of a hexahedron may change sign between its corners.
    samples = kind.vertices[:1] if kind.is_simplex else kind.nodes(kind.dim - 1)
    volumes = jacobian_determinants(kind, relative / unit, samples)
    # Thin cells are fine. So the height is judged against the cell's other extents.
    base = np.prod(np.sort(extents / unit, axis=0)[1:], axis=0)
    return volumes, (FLAT + noise / unit) * base


def _check_neighbours(topology: Topology, orientation: Floats) -> None:
    facets = topology.facets
    if (facets.uses[:, 2] > 2).any():
        crowded = np.argmax(facets.uses[:, 2] > 2)
        cells = np.flatnonzero((facets.of_cells == crowded).any(axis=1))
        raise InputError(f"cells {cells.tolist()} all share one facet, so some are repeated or overlap")
    # Cells on opposite sides of a facet run round it in opposite senses.
    inner = np.flatnonzero(facets.uses[:, 2] == 2)
    folded = inner[_senses(topology, orientation, inner, side=0) == _senses(topology, orientation, inner, side=1)]
    if folded.size:
        (first, *_), _ = facets.sides(folded, 0)
        (second, *_), _ = facets.sides(folded, 1)
        raise InputError(f"the mesh is tangled: {_describe(topology, first)} overlaps its neighbour, cell {second}")


def _senses(topology: Topology, orientation: Floats, facets: Ints, side: int) -> Bools:
    """Whether a cell, made positive, leaves each facet's lowest vertex towards the lower of its neighbours."""
    vertices = topology.vertices_of(topology.kind.facets, topology.facets.uses[facets, side])
    rows = np.arange(len(facets))
    lowest = vertices.argmin(axis=1)
    width = vertices.shape[1]
    following = vertices[rows, (lowest + 1) % width]
    preceding = vertices[rows, lowest - 1]
    rising = lowest == 0 if width == 2 else following < preceding
    cells, _ = topology.facets.sides(facets, side)
    return np.asarray(rising == (orientation[cells] > 0))


def _check_contacts(topology: Topology, must_match: bool) -> None:
    """Warn where cells touch without sharing their facet. A slit within one connected part is fine."""
    exterior = topology.facets.exterior
    cells, _ = topology.facets.sides(exterior)
    vertices = topology.facet_vertices(exterior)
    middles = topology.centres(vertices)
    outwards = middles - topology.centres(topology.cells[cells])
    others, _ = topology.locate(middles + _STEP_OUTSIDE * outwards)
    touching = np.flatnonzero((others >= 0) & (others != cells))
    if not touching.size:
        return
    parts = topology.parts[topology.facets.of_cells[:, 0]]
    apart = parts[cells[touching]] != parts[others[touching]]
    corners = topology.points[vertices[touching]]
    other_corners = topology.points[topology.cells[others[touching]]]
    gaps = np.abs(corners[:, :, None] - other_corners[:, None]).max(axis=3)
    unmatched = gaps.min(axis=2).max(axis=1) > _SAME_POINT * np.ptp(corners, axis=1).max(axis=1)
    if must_match and unmatched.any():
        k = touching[np.argmax(unmatched)]
        raise InputError(
            f"cells [{cells[k]}, {others[k]}] touch at {point_text(middles[k])}, but share no face there, so nothing "
            "would flow between them: the grid is stepped, or has hanging nodes off its edges"
        )
    for bad, cause in ((apart & ~unmatched, "coincident nodes"), (unmatched, "hanging or unmatched nodes")):
        if bad.any():
            k = touching[np.argmax(bad)]
            warn(
                f"cells {cells[k]} and {others[k]} touch at {point_text(middles[k])} but are not joined, because "
                f"of {cause}; {bad.sum()} such facets count as boundary. Merge the parts if that is not meant"
            )
            return
