"""Quadrature on the parts of convex cells that lie within a unit disc, ball or cylinder.

A part is cut into slices, and each slice into lines, whose ends are exact. Gauss rules go across the slices and the
lines, between the heights at which the outline has a corner.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .._base.types import ROUNDING, Bools, Floats, Ints
from .cell_types import CellType
from .geometry import outward_normals
from .quadrature import gauss_rule

_SLACK = 1e-9
"""A corner this far outside still counts, since rounding grows where lines meet at a small angle."""
_ARCS = np.array([-0.25, 0, 0.25]) * np.pi
"""Breaks at these latitudes keep each stretch of the circle short."""


class Points(NamedTuple):
    """Quadrature points, and the cell, slice or line that each belongs to."""

    owners: Ints
    x: Floats
    weights: Floats


def in_disc(kind: CellType, corners: Floats, count: int) -> Points:
    """For corners (cells, vertices, 2), with `count` Gauss points between two breaks."""
    return _in_discs(*_half_spaces(kind, corners), np.ones(len(corners)), count)


def in_solid(kind: CellType, corners: Floats, length: float | None, count: int) -> Points:
    """The cylinder around the last axis from zero to `length`, or without a length the ball."""
    normals, limits = _half_spaces(kind, corners)
    heights = _corner_heights(kind, corners, normals, limits, is_ball=length is None)
    cells, z, weights = _between(heights if length is None else heights.clip(0, length), count)
    radii = np.sqrt(1 - z**2) if length is None else np.ones(len(z))
    slice_limits = limits[cells] - normals[cells, :, 2] * z[:, None]
    slices, x, areas = _in_discs(normals[cells, :, :2], slice_limits, radii, count)
    return Points(cells[slices], np.column_stack([x, z[slices]]), areas * weights[slices])


def _half_spaces(kind: CellType, corners: Floats) -> tuple[Floats, Floats]:
    """Unit normals (cells, facets, dim) and limits, with normal · x <= limit inside. A warped face is flattened."""
    facets = corners[:, kind.facet_vertices]
    normals = outward_normals(facets, corners.mean(axis=1, keepdims=True))
    return normals, np.vecdot(normals, facets.mean(axis=2))


def _is_within(normals: Floats, limits: Floats, points: Floats) -> Bools:
    """For points (cells, candidates, dim)."""
    return np.asarray((points @ normals.swapaxes(1, 2) <= limits[:, None] + _SLACK).all(axis=2))


def _corner_heights(kind: CellType, corners: Floats, normals: Floats, limits: Floats, is_ball: bool) -> Floats:
    """Where a slice changes its shape, as (cells, candidates) with NaN for those that do not count.

    That is at a vertex within the solid, where an edge pierces its surface, and at the top and the bottom of each
    curve in which a facet meets the surface.
    """
    radial = slice(None) if is_ball else slice(2)
    starts, ends = (corners[:, list(vertices)] for vertices in zip(*kind.edges, strict=True))
    steps = ends - starts
    squares = np.vecdot(steps[..., radial], steps[..., radial])
    with np.errstate(all="ignore"):
        # An edge is start + t step. It is nearest to the axis or centre at t = nearest, and inside within ± reach.
        nearest = -np.vecdot(starts[..., radial], steps[..., radial]) / squares
        closest = (starts + nearest[..., None] * steps)[..., radial]
        reach = np.sqrt((1 - np.vecdot(closest, closest)) / squares)
        heights = [np.where(np.linalg.norm(corners[..., radial], axis=2) <= 1 + _SLACK, corners[..., 2], np.nan)]
        for along in (nearest - reach, nearest + reach):
            heights.append(np.where((along >= 0) & (along <= 1), starts[..., 2] + along * steps[..., 2], np.nan))
        for points in _highest_and_lowest(normals, limits, is_ball):
            heights.append(np.where(_is_within(normals, limits, points), points[..., 2], np.nan))
    return np.hstack(heights)


def _highest_and_lowest(normals: Floats, limits: Floats, is_ball: bool) -> list[Floats]:
    """The extreme points of the curves in which the facets' planes meet the surface, and the poles of a ball."""
    sines = np.linalg.norm(normals[..., :2], axis=2, keepdims=True)
    downhill = np.where(sines > ROUNDING, normals[..., :2] / sines, [1, 0])
    upward = normals[..., 2:]
    distances = limits[..., None]
    if not is_ball:
        return [np.concatenate([side * downhill, (distances - side * sines) / upward], axis=2) for side in (-1, 1)]
    arms = np.sqrt(1 - distances**2) * np.concatenate([-upward * downhill, sines], axis=2)
    poles = np.broadcast_to([[0.0, 0, -1], [0, 0, 1]], (len(normals), 2, 3))
    return [distances * normals - arms, distances * normals + arms, poles]


def _in_discs(normals: Floats, limits: Floats, radii: Floats, count: int) -> Points:
    """The lines run along the first axis. Their heights are taken by latitude, in which the circle is smooth."""
    candidates = _corners_in_plane(normals, limits, radii)
    is_corner = _is_within(normals, limits, candidates)
    is_corner &= np.linalg.norm(candidates, axis=2) <= radii[:, None] + _SLACK
    latitudes = np.arcsin(np.where(is_corner, candidates[..., 1] / radii[:, None], np.nan).clip(-1, 1))
    lowest = np.fmin.reduce(latitudes, axis=1, keepdims=True)
    highest = np.fmax.reduce(latitudes, axis=1, keepdims=True)
    owners, angles, weights = _between(np.hstack([latitudes, _ARCS.clip(lowest, highest)]), count)

    y = radii[owners] * np.sin(angles)
    half_widths = radii[owners] * np.cos(angles)
    # Each half-plane bounds a line from the left or from the right, by the sign of its normal along the line.
    slopes = normals[owners, :, 0]
    ends = (limits[owners] - normals[owners, :, 1] * y[:, None]) / np.where(slopes == 0, 1, slopes)
    left = np.maximum(np.where(slopes < -ROUNDING, ends, -np.inf).max(axis=1), -half_widths)
    right = np.minimum(np.where(slopes > ROUNDING, ends, np.inf).min(axis=1), half_widths)
    lines, x, lengths = _between(np.column_stack([left, np.maximum(left, right)]), min(count, 3))
    return Points(owners[lines], np.column_stack([x, y[lines]]), lengths * (weights * half_widths)[lines])


def _corners_in_plane(normals: Floats, limits: Floats, radii: Floats) -> Floats:
    """Where two lines meet, where one meets the circle, and the circle's poles. NaN stands for no such point."""
    first, second = np.array(list(itertools.combinations(range(normals.shape[1]), 2))).T
    tangents = normals[..., ::-1] * [1, -1]
    squares = np.vecdot(normals, normals)[..., None]
    with np.errstate(all="ignore"):
        determinants = np.vecdot(normals[:, first], tangents[:, second])[..., None]
        crossings = limits[:, first, None] * tangents[:, second] - limits[:, second, None] * tangents[:, first]
        crossings = np.where(np.abs(determinants) > ROUNDING, crossings / determinants, np.nan)
        feet = np.where(squares > ROUNDING**2, limits[..., None] * normals / squares, np.nan)
        arms = tangents * np.sqrt((radii[:, None, None] ** 2 - np.vecdot(feet, feet)[..., None]) / squares)
    poles = radii[:, None, None] * np.array([[0, -1], [0, 1]])
    return np.hstack([crossings, feet - arms, feet + arms, poles])


def _between(breaks: Floats, count: int) -> Points:
    """Gauss points between the successive breaks of each row. NaN stands for no break."""
    ordered = np.sort(breaks, axis=1)
    widths = np.diff(ordered, axis=1)
    rows, columns = np.nonzero(widths > ROUNDING)
    nodes, weights = gauss_rule(2 * count - 1)
    points = ordered[rows, columns, None] + widths[rows, columns, None] * nodes
    return Points(np.repeat(rows, count), points.ravel(), np.outer(widths[rows, columns], weights).ravel())
