"""Exact moments of a polygon or polyhedron within each cell of a grid, by the divergence theorem.

A moment of a cell is the integral of Π_a u_a^p_a over the domain's part in it, with u measured from its centre.
Let F be the integral of that integrand along axis 0: zero before the cell, a polynomial within it, and constant
along that axis after it. The field (F, 0, 0) has the integrand as its divergence, so the moment is the flux of this
field through the domain's boundary.
"""

import math
from functools import cache

import numpy as np

from ..._base.types import Floats
from .facet_cutting import cut_by_grid, shadows
from .spline_grid import DEGREE, Intervals, unit_gauss_rule

# Products of two cubics need the powers 0 to 6.
POWERS = 2 * DEGREE + 1
# Larger batches of boundary pieces need fewer calls, and larger temporary arrays.
_PIECES_PER_BATCH = 256
# Outside the domain the fluxes cancel only to rounding. A cell with less volume than this counts as empty.
_EMPTY_VOLUME = 1e-12


def interval_moments() -> Floats:
    """The integrals of u^p over [-1/2, 1/2], (POWERS,)."""
    powers = np.arange(POWERS)
    is_even = powers % 2 == 0
    return np.where(is_even, 0.5**powers / (powers + 1), 0.0)


def grid_moments(boundary: Floats, intervals: Intervals) -> Floats:
    """The moments of every cell in grid units, of shape (*intervals, 7, 7[, 7]).

    `boundary` holds outward segments or triangles in the unit cube, (count, dim, dim).
    """
    # The axes are: the cell along axis 0, the cell across it, the power of u_0, the powers of the other coordinates.
    fluxes = _boundary_fluxes(boundary, intervals)
    fluxes = fluxes.reshape(intervals[0], -1, *fluxes.shape[1:])
    constant_fluxes = fluxes[:, :, :1]

    # Within the cell, u_0^p integrates to (u_0^(p+1) - (-1/2)^(p+1)) / (p + 1).
    raised_powers = np.arange(1, POWERS + 1)[:, None]
    moments = (fluxes[:, :, 1:] - (-0.5) ** raised_powers * constant_fluxes) / raised_powers

    # In all later cells along axis 0, it is the integral over the whole interval.
    from_here_on = np.cumsum(constant_fluxes[::-1], axis=0)[::-1]
    later_fluxes = from_here_on - constant_fluxes
    moments += interval_moments()[:, None] * later_fluxes

    volumes = moments[:, :, 0, 0]
    moments[np.abs(volumes) < _EMPTY_VOLUME] = 0
    return np.reshape(moments, intervals + (POWERS,) * len(intervals))


def _boundary_fluxes(boundary: Floats, intervals: Intervals) -> Floats:
    """The flux of (Π_a u_a^p_a, 0, 0) through the boundary in each cell, with p_0 up to 7 and the others up to 6.

    The shape is (cells, 8, 7^(dim - 1)).
    """
    pieces, cells = cut_by_grid(boundary * intervals, intervals)
    flat_cells = np.ravel_multi_index(tuple(cells.T), intervals)
    by_cell = np.argsort(flat_cells, kind="stable")

    fluxes = np.zeros((math.prod(intervals), POWERS + 1, POWERS ** (len(intervals) - 1)))
    for start in range(0, len(by_cell), _PIECES_PER_BATCH):
        batch = by_cell[start : start + _PIECES_PER_BATCH]
        cell_centres = cells[batch, None] + 0.5
        piece_fluxes = _piece_fluxes(pieces[batch] - cell_centres)
        # The pieces of one cell are adjacent, so each run of them is summed.
        batch_cells, run_starts = np.unique(flat_cells[batch], return_index=True)
        fluxes[batch_cells] += np.add.reduceat(piece_fluxes, run_starts)
    return fluxes


def _piece_fluxes(corners: Floats) -> Floats:
    """The fluxes through each of some facets, whose `corners` are measured from the centres of their cells."""
    dim = corners.shape[2]
    barycentric, weights = _facet_rule(dim)
    # The coordinates of the nodes, (dim, facets, nodes), and their powers along a new first axis.
    u = corners.transpose(2, 0, 1) @ barycentric
    powers = np.ones((POWERS + 1, *u.shape))
    for power in range(POWERS):
        np.multiply(powers[power], u, out=powers[power + 1])

    flux_weights = shadows(corners)[:, None] * weights
    along = powers[:, 0] * flux_weights
    across = powers[:POWERS, 1]
    if dim == 3:
        pairs_of_powers = across[:, None] * powers[:POWERS, 2]
        across = pairs_of_powers.reshape(-1, *u.shape[1:])
    # One matrix product per facet sums over its nodes.
    return np.asarray(along.transpose(1, 0, 2) @ across.transpose(1, 2, 0))


@cache
def _facet_rule(dim: int) -> tuple[Floats, Floats]:
    """Barycentric nodes, (dim, nodes), and weights that sum to 1.

    The rule is exact for the fluxes, whose degree is up to 13 on a segment and 19 on a triangle.
    """
    if dim == 2:
        s, weights = unit_gauss_rule(7)
        return np.stack([1 - s, s]), weights
    # The unit square is collapsed onto the triangle. The Jacobian 2 s raises the degree in s to 20.
    s, s_weights = unit_gauss_rule(11)
    t, t_weights = unit_gauss_rule(10)
    first = np.repeat(1 - s, len(t))
    second = np.outer(s, 1 - t).ravel()
    third = np.outer(s, t).ravel()
    weights = np.outer(2 * s * s_weights, t_weights).ravel()
    return np.stack([first, second, third]), weights
