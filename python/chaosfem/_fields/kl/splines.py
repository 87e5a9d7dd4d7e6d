"""Cubic B-splines on a uniform grid over a domain's bounding box, and their mass matrix M_ij = ∫ B_i B_j.

Coordinates are in grid units: they count intervals from the lowest corner. On interval i of an axis, the splines
i to i + 3 are not zero. Their products are polynomials in each grid cell, so M follows exactly from the moments of
the domain in the cells. The divergence theorem gives these from the boundary alone, whatever the mesh.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._base.errors import InputError
from ..._base.types import ROUNDING, Floats, Ints
from ..._mesh.cell_types import LINE, TRIANGLE, lagrange
from ..._mesh.geometry import orientations
from ..._mesh.quadrature import quadrature, tabulate
from .domain import Domain
from .prior import Frame, in_frame

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The number of grid intervals along each axis.
Intervals: TypeAlias = tuple[int, ...]

DEGREE = 3
ORDER = DEGREE + 1
# Along one axis a spline overlaps this many splines, itself included.
BAND_WIDTH = 2 * DEGREE + 1
# Products of two cubics need the powers 0 to 6.
_POWERS = 2 * DEGREE + 1
# Row k holds the coefficients of 1, u, u² and u³ in an interval's spline k, with u measured from its centre.
_PIECES = np.array([[1, -6, 12, -8], [23, -30, -12, 24], [23, 30, -12, -24], [1, 6, 12, 8]]) / 48
# Entry (k, l, p) is the coefficient of u^p in the product of the splines k and l.
_PRODUCTS = np.array([[np.convolve(left, right) for right in _PIECES] for left in _PIECES])
# The integrals of u^p over an interval.
_INTERVAL_MOMENTS = np.array([1, 0, 1 / 12, 0, 1 / 80, 0, 1 / 448])

# A mesh that covers less of its bounding box than this is refused, since rounding would swamp its moments.
_SMALLEST_FILL = 1e-9
# Cells overlap if their volumes differ by this share from that within the boundary. A thin domain needs this slack.
_VOLUME_TOLERANCE = 1e-4
# Up to this many splines per axis, dense factors of M are applied faster than their sparse Kronecker product.
_LONGEST_DENSE_AXIS = 400
# Larger batches need fewer calls, and larger temporary arrays.
_FACETS_PER_BATCH = 256
_ENTRIES_PER_BATCH = 2**17


@dataclass(frozen=True)
class Outline:
    """What does not depend on a domain's cells: the corners of its bounding box, its volume and its boundary."""

    low: Floats
    high: Floats
    fill: float
    """The share of the box that the domain covers."""
    boundary: Floats | None
    """Outward segments or triangles, (count, dim, dim), with the box scaled to the unit cube. None on a box."""

    @property
    def extent(self) -> Floats:
        return self.high - self.low


def outline_of(domain: Domain, frame: Frame | None = None) -> Outline:
    mesh = domain.mesh
    points = in_frame(frame, mesh.points)
    facets = mesh.topology.facets
    cells, sides = facets.sides(facets.exterior)
    # Exterior facets include those within the mesh, as at hanging nodes, but these cancel in every flux.
    corners = points[mesh.cells[cells[:, None], mesh.kind.facet_vertices[sides]]]
    low = corners.min(axis=(0, 1))
    high = corners.max(axis=(0, 1))
    if not (high > low).all():
        raise InputError("mesh has no volume")
    fill = domain.volume / math.prod((high - low).tolist())
    if fill < _SMALLEST_FILL:
        raise InputError(f"mesh is too thin: it covers only {fill:.3g} of its bounding box")
    if abs(fill - 1) < ROUNDING:
        return Outline(low, high, fill=1.0, boundary=None)

    boundary = (corners - low) / (high - low)
    faces_inwards = orientations(mesh.kind, points, mesh.cells[cells]) < 0
    boundary[faces_inwards] = boundary[faces_inwards, ::-1]
    if boundary.shape[1] == 4:
        # Four triangles about the centre of a face enclose the same volume as the face, even a warped one.
        centres = np.broadcast_to(boundary.mean(axis=1, keepdims=True), boundary.shape)
        boundary = np.stack([centres, boundary, np.roll(boundary, -1, axis=1)], axis=2).reshape(-1, 3, 3)
    return Outline(low, high, fill, boundary)


class Grid:
    """`shape` and `size` count the splines, along each axis and in all."""

    def __init__(self, outline: Outline, intervals: Intervals) -> None:
        self.outline = outline
        self.intervals = intervals
        self.dim = len(intervals)
        self.spacing: Floats = outline.extent / intervals
        self.shape = tuple(count + DEGREE for count in intervals)
        self.size = math.prod(self.shape)

    def __str__(self) -> str:
        return "a grid of " + " by ".join(map(str, self.intervals)) + " cells"

    def places(self, points: Floats) -> Floats:
        """The rows of `points` in grid units."""
        return (points - self.outline.low) / self.spacing


def design_matrix(places: Floats, count: int) -> csr_array[np.float64]:
    """The splines (columns) of an axis with `count` intervals, at `places` (rows). Each row stores four values."""
    from scipy.interpolate import BSpline

    knots = np.arange(-DEGREE, count + ORDER, dtype=np.float64)
    return BSpline.design_matrix(places, knots, DEGREE, extrapolate=True)


def along_axes(matrices: Sequence[Floats], rows: Floats) -> Floats:
    """Multiply each row by the Kronecker product of the square `matrices`, one axis at a time."""
    result = rows
    leading_size = len(rows)
    for matrix in matrices[:-1]:
        result = matrix @ result.reshape(leading_size, len(matrix), -1)
        leading_size *= len(matrix)
    result = result.reshape(leading_size, -1) @ matrices[-1].T
    return result.reshape(rows.shape)


def row_products(factors: Sequence[Floats]) -> Floats:
    """Row j of the result is the Kronecker product of the rows j of the `factors`."""
    products = factors[0]
    for factor in factors[1:]:
        outer_products = products[:, :, None] * factor[:, None, :]
        products = outer_products.reshape(len(factor), products.shape[1] * factor.shape[1])
    return products


def row_batches(rows: int, columns: int) -> list[slice]:
    """Slices that cover the rows of a matrix, a few at a time."""
    step = max(_ENTRIES_PER_BATCH // columns, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


class SplineMass:
    """Multiplies rows by M. The rows hold only the active splines, which are those that reach into the domain.

    `active` has their flat indices, and `integrals` their integrals over the domain.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.active: Ints = np.arange(grid.size)
        self.matrix: csr_array[np.float64] | None = None
        if grid.outline.boundary is None and max(grid.shape) <= _LONGEST_DENSE_AXIS:
            # On a box, M is the Kronecker product of the axes' mass matrices.
            self._factors = [axis_mass(count) for count in grid.intervals]
        else:
            self.matrix, self.active = _sparse_mass(grid)

        # The splines sum to 1, so the row sums of M are their integrals.
        self.integrals = self(np.ones((1, len(self.active))))[0]
        fill = self.integrals.sum() / math.prod(grid.intervals)
        if not math.isclose(fill, grid.outline.fill, rel_tol=_VOLUME_TOLERANCE):
            raise InputError("mesh has cells that overlap or are tangled")

    def __call__(self, rows: Floats) -> Floats:
        if self.matrix is None:
            return along_axes(self._factors, rows)
        return np.ascontiguousarray((self.matrix @ rows.T).T)

    def restrict(self, rows: Floats) -> Floats:
        """Keep the active splines' columns."""
        if len(self.active) == self.grid.size:
            return rows
        return rows.take(self.active, axis=1)

    def extend(self, rows: Floats) -> Floats:
        """Add zero columns for the inactive splines."""
        if len(self.active) == self.grid.size:
            return rows
        extended = np.zeros((len(rows), self.grid.size))
        extended[:, self.active] = rows
        return extended

    def integrals_on_grid(self) -> Floats:
        return self.extend(self.integrals[None]).reshape(self.grid.shape)


def axis_mass(count: int) -> Floats:
    """The mass matrix of one whole axis with `count` intervals."""
    intervals = np.arange(count)
    matrix = np.zeros((count + DEGREE, count + DEGREE))
    for (row, column), entry in np.ndenumerate(_PRODUCTS @ _INTERVAL_MOMENTS):
        matrix[intervals + row, intervals + column] += entry
    return matrix


def _sparse_mass(grid: Grid) -> tuple[csr_array[np.float64], Ints]:
    """M between the active splines, and the flat indices of those splines."""
    from scipy.sparse import csr_array

    band = _mass_band(grid_moments(grid)).reshape(grid.size, -1)
    # What to add to a spline's flat index to reach each of its neighbours.
    strides = np.array([math.prod(grid.shape[axis + 1 :]) for axis in range(grid.dim)])
    offsets = strides @ (np.indices([BAND_WIDTH] * grid.dim).reshape(grid.dim, -1) - DEGREE)
    diagonal = band[:, len(offsets) // 2]
    active = np.flatnonzero(diagonal > 0)
    band = band[active]

    active_number = np.full(grid.size, -1, dtype=np.int32)
    active_number[active] = np.arange(len(active))
    # Neighbours beyond the grid have zero entries, so it does not matter which column they are given.
    columns = active_number.take(active[:, None] + offsets, mode="clip")
    stored = (band != 0) & (columns >= 0)
    row_starts = np.append(0, np.cumsum(stored.sum(axis=1))).astype(np.int32)
    return csr_array((band[stored], columns[stored], row_starts), shape=(len(active), len(active))), active


def _mass_band(moments: Floats) -> Floats:
    """The entries of M by spline and neighbour, of shape (*splines per axis, 7, 7[, 7]).

    Along each axis, neighbour n of spline i is the spline i + n - 3. The product of two splines is a product over
    the axes, so each axis in turn has its (cell, power) converted to (spline, neighbour).
    """
    dim = moments.ndim // 2
    band = moments
    for axis in range(dim):
        axis_pair = (axis, dim + axis)
        by_cell = np.ascontiguousarray(np.moveaxis(band, axis_pair, (0, -1)))
        count = len(by_cell)
        band = np.zeros((count + DEGREE, *by_cell.shape[1:-1], BAND_WIDTH))
        for local in range(ORDER):
            # In each cell, the integrals of this spline times each of the four.
            integrals = by_cell.reshape(-1, _POWERS) @ _PRODUCTS[local].T
            splines = slice(local, local + count)
            neighbours = slice(DEGREE - local, DEGREE - local + ORDER)
            band[splines, ..., neighbours] += integrals.reshape(*by_cell.shape[:-1], ORDER)
        band = np.moveaxis(band, (0, -1), axis_pair)
    return band


def grid_moments(grid: Grid) -> Floats:
    """The integrals of Π_a u_a^p_a over the domain's part in each cell, of shape (*intervals, 7, 7[, 7]).

    Let F be the integral of that integrand along axis 0: zero before the cell, a polynomial within it, and constant
    along that axis after it. The field (F, 0, 0) has the integrand as its divergence, so the moment is the flux of
    this field through the domain's boundary.
    """
    shape = grid.intervals + (_POWERS,) * grid.dim
    if grid.outline.boundary is None:
        whole_cell = np.prod(np.meshgrid(*[_INTERVAL_MOMENTS] * grid.dim), axis=0)
        return np.broadcast_to(whole_cell, shape)

    # The axes are: the cell along axis 0, the cell across it, the power of u_0, the powers of the other coordinates.
    fluxes = _boundary_fluxes(grid.outline.boundary, grid.intervals)
    fluxes = fluxes.reshape(grid.intervals[0], -1, *fluxes.shape[1:])
    constant_fluxes = fluxes[:, :, :1]

    # Within the cell, u_0^p integrates to (u_0^(p+1) - (-1/2)^(p+1)) / (p + 1).
    raised_powers = np.arange(1, _POWERS + 1)[:, None]
    moments = (fluxes[:, :, 1:] - (-0.5) ** raised_powers * constant_fluxes) / raised_powers
    # In all later cells along axis 0, it is the integral over the whole interval.
    from_here_on = np.cumsum(constant_fluxes[::-1], axis=0)[::-1]
    moments += _INTERVAL_MOMENTS[:, None] * (from_here_on - constant_fluxes)

    # Outside the domain the fluxes cancel only to rounding.
    volumes = moments[:, :, 0, 0]
    moments[np.abs(volumes) < ROUNDING] = 0
    return np.reshape(moments, shape)


def _boundary_fluxes(boundary: Floats, intervals: Intervals) -> Floats:
    """The flux of (Π_a u_a^p_a, 0, 0) through the boundary in each cell, with p_0 up to 7 and the others up to 6.

    The shape is (cells, 8, 7^(dim - 1)).
    """
    pieces, cells = _cut_by_grid(boundary * intervals, intervals)
    flat_cells = np.ravel_multi_index(tuple(cells.T), intervals)
    by_cell = np.argsort(flat_cells, kind="stable")

    fluxes = np.zeros((math.prod(intervals), _POWERS + 1, _POWERS ** (len(intervals) - 1)))
    for start in range(0, len(by_cell), _FACETS_PER_BATCH):
        batch = by_cell[start : start + _FACETS_PER_BATCH]
        cell_centres = cells[batch, None] + 0.5
        piece_fluxes = _piece_fluxes(pieces[batch] - cell_centres)
        # The pieces of one cell are adjacent, so each run of them is summed.
        batch_cells, run_starts = np.unique(flat_cells[batch], return_index=True)
        fluxes[batch_cells] += np.add.reduceat(piece_fluxes, run_starts)
    return fluxes


def _piece_fluxes(corners: Floats) -> Floats:
    """The fluxes through each of some facets, whose `corners` are measured from the centres of their cells."""
    dim = corners.shape[2]
    kind = LINE if dim == 2 else TRIANGLE
    rule = quadrature(kind, dim * 2 * DEGREE + 1)
    barycentric, _ = tabulate(lagrange(kind, 1), rule)
    # The coordinates of the quadrature points, (dim, facets, points), and their powers along a new first axis.
    u = corners.transpose(2, 0, 1) @ barycentric.T
    powers = np.ones((_POWERS + 1, *u.shape))
    for power in range(_POWERS):
        np.multiply(powers[power], u, out=powers[power + 1])

    along = powers[:, 0] * np.outer(_axial_normals(corners), rule.weights)
    across = powers[:_POWERS, 1]
    if dim == 3:
        pairs_of_powers = across[:, None] * powers[:_POWERS, 2]
        across = pairs_of_powers.reshape(-1, *u.shape[1:])
    # One matrix product per facet sums over its points.
    return np.asarray(along.transpose(1, 0, 2) @ across.transpose(1, 2, 0))


def _axial_normals(facets: Floats) -> Floats:
    """The first component of each facet's normal, times its measure over that of the reference facet."""
    edges = facets[:, 1:] - facets[:, :1]
    if facets.shape[1] == 2:
        return edges[:, 0, 1]
    return edges[:, 0, 1] * edges[:, 1, 2] - edges[:, 0, 2] * edges[:, 1, 1]


def _cut_by_grid(facets: Floats, intervals: Intervals) -> tuple[Floats, Ints]:
    """Cut segments or triangles into such pieces as lie in one grid cell each. Also return the cells, (pieces, dim).

    Those that are parallel to axis 0 are left out, since no flux passes through them. Polygons are arrays of shape
    (count, vertices, dim), in which one with fewer vertices repeats its first. A slab is one layer of cells.
    """
    polygons = facets[_axial_normals(facets) != 0]
    cells = np.zeros((len(polygons), len(intervals)), dtype=np.int64)
    for axis, count in enumerate(intervals):
        # Rounding may have put a vertex just outside the grid.
        heights = polygons[:, :, axis] = np.clip(polygons[:, :, axis], 0, count)
        first_slabs = np.minimum(np.floor(heights.min(axis=1)), count - 1).astype(np.int64)
        end_slabs = np.ceil(heights.max(axis=1)).astype(np.int64)
        # A polygon is repeated for each slab that it meets.
        owners = np.repeat(np.arange(len(polygons)), np.maximum(end_slabs - first_slabs, 1))
        repeats = np.arange(len(owners)) - np.searchsorted(owners, owners)
        cells = cells[owners]
        cells[:, axis] = first_slabs[owners] + repeats
        polygons = _clip_to_slabs(polygons[owners], axis, cells[:, axis])
    if len(intervals) == 2:
        return polygons, cells

    fans = polygons[:, [[0, vertex, vertex + 1] for vertex in range(1, polygons.shape[1] - 1)]]
    triangles = fans.reshape(-1, 3, 3)
    has_flux = _axial_normals(triangles) != 0
    return triangles[has_flux], np.repeat(cells, fans.shape[1], axis=0)[has_flux]


def _clip_to_slabs(polygons: Floats, axis: int, slabs: Ints) -> Floats:
    """Keep the part of each convex polygon that lies between its slab's number and the next, along `axis`."""
    bottom = slabs[:, None]
    top = bottom + 1
    # Edge k runs from vertex k to the next one, and from the height `start` to the height `end`.
    edges = np.roll(polygons, -1, axis=1) - polygons
    start = polygons[:, :, axis]
    end = np.roll(start, -1, axis=1)
    meets_slab = (np.maximum(start, end) >= bottom) & (np.minimum(start, end) <= top)
    # A level edge is never shortened, so any divisor but zero will do for it.
    rise = np.where(end == start, 1.0, end - start)

    def nearest_in_slab(height: Floats) -> Floats:
        """The point of each edge that is in the slab and nearest to `height`."""
        ascent = np.where(meets_slab, np.clip(height, bottom, top) - start, 0.0)
        share_of_edge = ascent / rise
        return polygons + share_of_edge[:, :, None] * edges

    entries = nearest_in_slab(start)
    are_segments = polygons.shape[2] == 2
    if are_segments:
        # A segment's two edges run in opposite directions, so their entries are its new ends.
        return entries

    # An edge gives its first point in the slab. If it ends outside the slab, it also gives its last.
    exits = nearest_in_slab(end)
    has_length = edges.any(axis=2)
    gives_entry = meets_slab & has_length
    gives_exit = meets_slab & ((end < bottom) | (end > top))
    candidates = np.stack([entries, exits], axis=2).reshape(len(polygons), -1, 3)
    is_vertex = np.stack([gives_entry, gives_exit], axis=2).reshape(len(polygons), -1)

    # Move each polygon's vertices to the front, in order, and fill the rest of its row with the first.
    most_vertices = max(is_vertex.sum(axis=1).max(), 3)
    chosen = np.argsort(~is_vertex, axis=1, kind="stable")[:, :most_vertices]
    is_padding = ~np.take_along_axis(is_vertex, chosen, axis=1)
    chosen = np.where(is_padding, chosen[:, :1], chosen)
    return np.take_along_axis(candidates, chosen[:, :, None], axis=1)
