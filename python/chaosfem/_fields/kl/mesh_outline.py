"""A mesh reduced to what does not depend on its cells: bounding box, volume and oriented boundary."""

from dataclasses import dataclass

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints

# By (dimension, vertices per cell). The facets face outwards if the cell's orientation is positive.
_FACETS = {
    (2, 3): [[0, 1], [1, 2], [2, 0]],
    (2, 4): [[0, 1], [1, 2], [2, 3], [3, 0]],
    (3, 4): [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]],
    (3, 8): [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_CELLS_PER_BATCH = 2**14


@dataclass(frozen=True)
class Outline:
    low: Floats
    high: Floats
    # The share of the bounding box that the mesh covers.
    fill: float
    # Outward segments or triangles, (count, dim, dim), with the box scaled to the unit cube.
    # None if the mesh fills the box.
    boundary: Floats | None

    @property
    def extent(self) -> Floats:
        return self.high - self.low


def mesh_outline(points: Floats, cells: Ints) -> Outline:
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    low, high = points[used].min(axis=0), points[used].max(axis=0)
    if not (high > low).all():
        raise InputError("mesh has no volume")
    unit = (points - low) / (high - low)
    facets = _FACETS[points.shape[1], cells.shape[1]]
    volumes = np.concatenate(
        [
            _signed_volumes(unit[cells[start : start + _CELLS_PER_BATCH]], facets)
            for start in range(0, len(cells), _CELLS_PER_BATCH)
        ]
    )
    fill = float(np.abs(volumes).sum())
    if fill < 1e-9:
        raise InputError(f"mesh is too thin: it covers only {fill:.3g} of its bounding box")
    if abs(fill - 1) < 1e-13:
        return Outline(low, high, 1.0, None)

    cell, side = _unshared_facets(cells, facets, len(points))
    corners = unit[cells[cell[:, None], np.array(facets)[side]]]
    inverted = volumes[cell] < 0
    corners[inverted] = corners[inverted, ::-1]
    if corners.shape[1] == 4:
        # Four triangles about the centre enclose the same volume as a warped face does.
        centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
        corners = np.stack([centres, corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 3, 3)
    return Outline(low, high, fill, corners)


def _signed_volumes(corners: Floats, facets: list[list[int]]) -> Floats:
    """Sum the cones from each cell's first vertex to its facets."""
    rays = np.ascontiguousarray((corners - corners[:, :1]).transpose(1, 2, 0))
    volumes = np.zeros(len(corners))
    for facet in facets:
        if len(facet) == 4:
            a, b, c, d = rays[facet]
            volumes += ((a + b + c + d) * np.cross(c - a, d - b, axis=0)).sum(axis=0) / 24
        elif 0 in facet:
            continue
        elif len(facet) == 3:
            a, b, c = rays[facet]
            volumes += (a * np.cross(b, c, axis=0)).sum(axis=0) / 6
        else:
            a, b = rays[facet]
            volumes += (a[0] * b[1] - a[1] * b[0]) / 2
    return volumes


def _unshared_facets(cells: Ints, facets: list[list[int]], point_count: int) -> tuple[Ints, Ints]:
    """The cell and side of each facet without a twin.

    Facets inside the mesh that have none, as at hanging nodes, cancel in any integral over the boundary.
    """
    # A sum of random 64-bit labels names a facet whatever the order of its vertices, so one sort pairs them.
    labels = np.random.default_rng(0).integers(2**64, size=point_count, dtype=np.uint64)
    keys = np.concatenate([labels[cells[:, facet]].sum(axis=1) for facet in facets])
    order = np.argsort(keys)
    keys = keys[order]
    differs = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    side, cell = np.divmod(np.sort(order[differs[:-1] & differs[1:]]), len(cells))
    return cell, side
