"""Checks of a mesh that a user brings."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._base.checks import finite_array, integer_array, point_text
from .._base.errors import InputError, InputTypeError, warn
from .._base.types import Floats, Ints
from .cell_types import CELL_TYPES, CellType, lagrange
from .topology import Topology


def checked_arrays(points: Any, cells: Any) -> tuple[CellType, Floats, Ints]:
    coordinates, vertices = finite_array("points", points), integer_array("cells", cells)
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3) or not len(coordinates):
        raise InputError(f"points must have shape (n, 2) or (n, 3), not {coordinates.shape}")
    if vertices.ndim != 2 or not len(vertices):
        raise InputError(f"cells must have one row of vertex numbers per cell, not shape {vertices.shape}")
    if not 1e-80 < (reach := np.abs(coordinates).max()) < 1e80:
        raise InputError(f"points reach {reach:.3g}, which gives cells that double precision cannot resolve")
    if coordinates.shape[1] == 3 and np.ptp(coordinates[:, 2]) == 0 and vertices.shape[1] <= 4:
        coordinates = np.ascontiguousarray(coordinates[:, :2])
    check_range("cell", vertices, "vertex", len(coordinates))
    for kind in CELL_TYPES.values():
        if (kind.dim, len(kind.corners)) == (coordinates.shape[1], vertices.shape[1]):
            return kind, coordinates, vertices.astype(np.int32)
    raise InputError(
        f"cells with {vertices.shape[1]} vertices in {coordinates.shape[1]}D are not supported: "
        "use triangles or quadrilaterals in a plane, and tetrahedra or hexahedra in space"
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
        is_mask = np.asarray(given).dtype.kind == "b"
    if is_mask:
        if np.shape(given) != (count,):
            raise InputError(f"{holder} is a mask of shape {np.shape(given)}, but the mesh has {count} cells")
        return np.flatnonzero(given)
    numbers = integer_array(holder, given).ravel()
    check_range(f"{holder}: entry", numbers, "cell", count)
    return np.unique(numbers)


def checked_facets(name: str, given: Any, kind: CellType, point_count: int) -> Ints:
    facets, width = integer_array(f"boundary {name!r}", given), len(kind.facets[0])
    if facets.size and (facets.ndim != 2 or facets.shape[1] != width):
        raise InputError(f"boundary {name!r} must hold rows of {width} vertices, not shape {facets.shape}")
    facets = facets.reshape(-1, width)
    check_range(f"boundary {name!r}: facet", facets, "vertex", point_count)
    _, first = np.unique(np.sort(facets, axis=1), axis=0, return_index=True)
    return facets[np.sort(first)].astype(np.int32)


def check_mesh(topology: Topology) -> None:
    orientation = _check_shapes(topology)
    _check_neighbours(topology, orientation)
    for name, facets in topology.facets.named.items():
        if (facets < 0).any():
            vertices = topology.boundaries[name][np.argmax(facets < 0)].tolist()
            raise InputError(f"boundary {name!r}: the row {vertices} is not a facet of any cell")
    used = np.zeros(len(topology.points), bool)
    used[topology.cells] = True
    if not used.all():
        warn(f"{np.sum(~used)} points, the first being {np.argmin(used)}, are in no cell; results there are zero")
    _check_contacts(topology)


def _describe(topology: Topology, cell: int | np.integer[Any]) -> str:
    vertices = topology.cells[cell]
    return f"cell {cell} (vertices {vertices.tolist()}, near {point_text(topology.points[vertices].mean(axis=0))})"


def _determinant(columns: Floats) -> Floats:
    """Of matrices (dim, dim, n)."""
    a, b = columns[0], columns[1]
    if len(columns) == 2:
        return np.asarray(a[0] * b[1] - a[1] * b[0])
    return np.asarray((np.cross(a, b, axis=0) * columns[2]).sum(axis=0))


def _check_shapes(topology: Topology) -> Floats:
    """Return each cell's orientation, which must be the same all over the cell."""
    kind, step = topology.kind, 8192
    samples = kind.vertices[:1] if kind.is_simplex else kind.nodes(1 if kind.dim == 2 else 2)
    gradients = lagrange(kind, 1).gradients(samples)
    orientation = np.empty(len(topology.cells))
    for start in range(0, len(topology.cells), step):
        corners = np.ascontiguousarray(topology.points[topology.cells[start : start + step]].transpose(1, 2, 0))
        noise = 1e-15 * np.abs(corners[0]).max(axis=0)
        corners = corners - corners[0]
        size = np.abs(corners).max(axis=(0, 1))
        unit = np.where((size > 1e-80) & (size < 1e80), size, np.inf)
        volumes = np.array([_determinant(np.einsum("vr,van->ran", g, corners / unit)) for g in gradients])
        # Thin cells are fine; those that are flat to rounding are not.
        width = np.prod(np.sort(np.abs(corners).max(axis=0) / unit, axis=0)[1:], axis=0)
        least = (1e-13 + noise / unit) * width
        tangled = (volumes > least).any(axis=0) & (volumes < -least).any(axis=0)
        for bad, cause in (
            (tangled, "is tangled: it is not convex, or its vertices are not in VTK order"),
            ((np.abs(volumes) <= least).any(axis=0), "is degenerate: it, or one of its corners, is flat"),
        ):
            if bad.any():
                raise InputError(f"{_describe(topology, start + np.argmax(bad))} {cause}")
        orientation[start : start + step] = np.sign(volumes[0])
    return orientation


def _check_neighbours(topology: Topology, orientation: Floats) -> None:
    facets = topology.facets
    if (facets.uses[:, 2] > 2).any():
        crowded = np.argmax(facets.uses[:, 2] > 2)
        cells = np.flatnonzero((facets.of_cells == crowded).any(axis=1))
        raise InputError(f"cells {cells.tolist()} all share one facet, so some are repeated or overlap")
    # Cells on opposite sides of a facet run round it in opposite senses.
    inner = np.flatnonzero(facets.uses[:, 2] == 2)
    senses = []
    for side in (0, 1):
        vertices = topology.vertices_of(topology.kind.facets, facets.uses[inner, side])
        rows, lowest = np.arange(len(inner)), vertices.argmin(axis=1)
        width = vertices.shape[1]
        rising = lowest == 0 if width == 2 else vertices[rows, (lowest + 1) % width] < vertices[rows, lowest - 1]
        senses.append(rising == (orientation[facets.sides(inner, side)[0]] > 0))
    if (folded := inner[senses[0] == senses[1]]).size:
        first, second = (facets.sides(folded, side)[0][0] for side in (0, 1))
        raise InputError(f"the mesh is tangled: {_describe(topology, first)} overlaps its neighbour, cell {second}")


def _check_contacts(topology: Topology) -> None:
    """Warn where cells touch without sharing their facet. A slit within one connected part is fine."""
    exterior = topology.facets.exterior
    cells, _ = topology.facets.sides(exterior)
    vertices = topology.facet_vertices(exterior)
    middles = topology.centres(vertices)
    others, _ = topology.locate(middles + 1e-4 * (middles - topology.centres(topology.cells[cells])))
    touching = np.flatnonzero((others >= 0) & (others != cells))
    if not touching.size:
        return
    parts = topology.parts[topology.facets.of_cells[:, 0]]
    apart = parts[cells[touching]] != parts[others[touching]]
    corners = topology.points[vertices[touching]]
    gaps = np.abs(corners[:, :, None] - topology.points[topology.cells[others[touching]]][:, None]).max(axis=3)
    unmatched = gaps.min(axis=2).max(axis=1) > 1e-3 * np.ptp(corners, axis=1).max(axis=1)
    for bad, cause in ((apart & ~unmatched, "coincident nodes"), (unmatched, "hanging or unmatched nodes")):
        if bad.any():
            k = touching[np.argmax(bad)]
            warn(
                f"cells {cells[k]} and {others[k]} touch at {point_text(middles[k])} but are not joined, because "
                f"of {cause}; {bad.sum()} such facets count as boundary. Merge the parts if that is not meant"
            )
            return
