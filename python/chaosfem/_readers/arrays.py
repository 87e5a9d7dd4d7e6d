"""A user's arrays with prisms, or with cells that thin to nothing. They go the way of a file's elements."""

from dataclasses import replace

import numpy as np

from .._base.checks import listed, point_text
from .._base.errors import FileFormatError, InputError, warn
from .._base.types import Floats, Ints
from .._mesh import cell_types
from .._mesh.blocks import HEX, LINE, QUAD, TRIANGLE, Block, ranges
from .._mesh.geometry import orientations
from .._mesh.sides import SIDES, are_proper, find_rows, number_rows
from .mesh_data import MeshArguments, tidy
from .raw_mesh import RawMesh

_FACET_SHAPES = {shape.corners: shape for shape in (LINE, TRIANGLE, QUAD)}


def tidy_arrays(points: Floats, cells: Block, boundaries: dict[str, Ints]) -> MeshArguments:
    """Names keep their order. A region of flat cells alone stays, without cells."""
    if cells.shape in (QUAD, HEX):
        _check_gaps(points, cells)
    blocks = [cells]
    for name, rows in boundaries.items():
        numbers = np.arange(len(rows))
        blocks.append(Block(_FACET_SHAPES[rows.shape[1]], rows, numbers, {name: numbers}))
    try:
        data = tidy(RawMesh(points, np.arange(len(points)), blocks))
    except FileFormatError as error:
        word = "row" if "of the group" in str(error) else "cell"
        raise InputError(str(error).replace("element", word, 1).replace("the group", "the boundary", 1)) from None
    if (unused := np.flatnonzero(np.bincount(cells.corners.ravel(), minlength=len(points)) == 0)).size:
        warn(f"{len(unused)} points, the first being {unused[0]}, are in no cell, and are left out")
    if flat := [name for name, rows in cells.groups.items() if len(rows) and name not in data.regions]:
        warn(f"the regions {listed(flat)} have no thickness anywhere, so they hold no cells")
    if flat := [name for name in boundaries if name not in data.boundaries]:
        warn(f"the boundaries {listed(flat)} are left out, since they have no facet with an area")
    return replace(
        data,
        regions={name: data.regions.get(name, np.empty(0, np.int64)) for name in cells.groups},
        boundaries={name: data.boundaries[name] for name in boundaries if name in data.boundaries},
    )


def _check_gaps(points: Floats, cells: Block) -> None:
    """A vertex that is repeated by mistake leaves a gap, which the right one would fill with a sound cell."""
    is_repeat = (cells.corners[:, :, None] == cells.corners[:, None]).sum(axis=2) > 1
    # Where a layer ends, other cells repeat the same vertex, or this one repeats others.
    is_lone = np.bincount(cells.corners[is_repeat], minlength=len(points))[cells.corners] == 2
    rows, places = np.nonzero(is_repeat & is_lone & (is_repeat.sum(axis=1) == 2)[:, None])
    if not len(rows):
        return
    sides = np.concatenate(cells.corners[:, SIDES[cells.shape]].swapaxes(0, 1))
    numbers, uses, _ = number_rows(sides, sides[:0], len(points))
    outline = sides[(uses[numbers, 2] == 1) & are_proper(sides, cells.shape.dim)]
    # The right vertex would be on an exterior side with another of the cell's.
    order = np.argsort(outline, axis=None)
    counts = np.bincount(outline.ravel(), minlength=len(points))
    nodes = cells.corners[rows].ravel()
    near = outline[order[ranges((np.cumsum(counts) - counts)[nodes], counts[nodes])] // outline.shape[1]]
    suspects = np.repeat(np.arange(len(nodes)) // cells.shape.corners, counts[nodes])
    suspects, vertices = np.divmod(np.unique(suspects[:, None] * len(points) + near), len(points))
    mended = cells.corners[rows[suspects]]
    mended[np.arange(len(mended)), places[suspects]] = vertices
    old, new = both = np.stack([cells.corners[rows[suspects]], mended])[:, :, SIDES[cells.shape]]
    was_open, is_open = find_rows(outline, both.reshape(-1, both.shape[3]), len(points)).reshape(both.shape[:3]) >= 0
    is_moved = (old != new).any(axis=2)
    fits = (is_open & is_moved).sum(axis=1) * (was_open | ~is_moved | ~are_proper(old, cells.shape.dim)).all(axis=1)
    fits *= orientations(cell_types.QUAD if cells.shape == QUAD else cell_types.HEX, points, mended) != 0
    if fits.any():
        best = np.argmax(fits)
        cell = rows[suspects[best]]
        gap = f"repeats a vertex, and leaves a gap that vertex {vertices[best]} would fill"
        if fits[best] == cells.shape.dim:
            raise InputError(
                f"cell {cell} (near {point_text(points[mended[best]].mean(axis=0))}) is degenerate: it {gap}"
            )
        warn(f"cell {cell} {gap}; it is taken as the simpler cell")
