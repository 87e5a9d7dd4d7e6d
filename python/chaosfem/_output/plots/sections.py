"""A solution on a plane, sampled at pixels.

That is exact for every cell type and order, at a cost that hardly grows with the mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import unique
from ..._base.checks import finite, one_of
from ..._base.errors import InputError
from ..._base.types import Floats
from ..._mesh.location import Located
from ..._mesh.mesh import Mesh
from ..._results.nodal import OnMesh
from ..summary import statistics_at
from .canvas import LONGEST_TO_SCALE

_TRIAL_PIXELS = 2000
_PLATEAU = 1e-3
"""Values within this share of the range from the highest have its colour."""
_NOISE = 1e-8
"""Values that differ by less than this share of their size show only the linear solver's error."""


@dataclass(frozen=True)
class Section:
    """A rectangle along two axes, between the corners `low` and `high`, which agree in any third axis."""

    axes: tuple[int, int]
    low: Floats
    high: Floats

    @property
    def size(self) -> Floats:
        return (self.high - self.low)[list(self.axes)]

    def lines(self, pixels: int) -> list[Floats]:
        """The coordinates of the pixels' centres along both axes, from edge to edge."""
        stretch = np.sqrt(np.clip(self.size[0] / self.size[1], 1 / LONGEST_TO_SCALE, LONGEST_TO_SCALE))
        counts = (np.sqrt(pixels) * np.array([stretch, 1 / stretch])).astype(int) | 1
        return [np.linspace(self.low[a], self.high[a], n) for a, n in zip(self.axes, counts, strict=True)]

    def points(self, pixels: int) -> Floats:
        """The pixels' centres, as (rows, columns, dim)."""
        across, up = np.meshgrid(*self.lines(pixels))
        points = np.tile(self.low, (*across.shape, 1))
        points[..., self.axes[0]] = across
        points[..., self.axes[1]] = up
        return points

    def sample(self, solution: OnMesh, pixels: int) -> Floats:
        """The mean and the standard deviation as (2, rows, columns), with NaN outside the mesh."""
        points = self.points(pixels)
        return _moments(solution, points.reshape(-1, len(self.low))).reshape(2, *points.shape[:2])


def bounds_of(mesh: Mesh) -> tuple[Floats, Floats]:
    """The corners of its box. Points in no cell do not count."""
    outline = mesh.points[mesh.topology.facet_vertices(mesh.topology.facets.exterior).ravel()]
    return outline.min(axis=0), outline.max(axis=0)


def chosen_section(mesh: Mesh, plane: tuple[str, float] | None) -> Section:
    """All of a 2D domain, or a user's plane through a solid."""
    low, high = bounds_of(mesh)
    if plane is None and mesh.dim == 2:
        return Section((0, 1), low, high)
    if mesh.dim == 2 or not isinstance(plane, tuple | list) or len(plane) != 2:
        raise InputError(f"plane must be a pair such as ('z', 0.5), and needs a 3D mesh, but is {plane!r}")
    normal = "xyz".index(one_of("the axis of plane", plane[0], tuple("xyz")))
    position = finite("plane[1]", plane[1])
    if not low[normal] <= position <= high[normal]:
        raise InputError(f"plane={plane!r} misses the mesh, which spans {low[normal]:.10g} to {high[normal]:.10g}")
    return _slice(low, high, normal, position)


def section_through_peak(solution: OnMesh, plane: tuple[str, float] | None, well: Floats | None = None) -> Section:
    """Without a plane, that of a solid passes through the `well`, or else through its highest mean."""
    mesh = solution.mesh
    if plane is not None or mesh.dim == 2:
        return chosen_section(mesh, plane)
    point = _peak(solution) if well is None else well
    return _best_through(mesh, point, lambda section, pixels: section.sample(solution, pixels)[0])


def central_section(
    mesh: Mesh, plane: tuple[str, float] | None, find_values: Callable[[Section, int], Floats]
) -> Section:
    """Without a plane, that of a solid passes through its centre. `find_values` is that of `_best_through`."""
    if plane is not None or mesh.dim == 2:
        return chosen_section(mesh, plane)
    return _best_through(mesh, _point_near(mesh, np.mean(bounds_of(mesh), axis=0)), find_values)


def _peak(solution: OnMesh) -> Floats:
    """A point with the highest mean. On a plateau, it is as central as it can be along each axis."""
    mesh = solution.mesh
    centre = _point_near(mesh, np.mean(bounds_of(mesh), axis=0))
    used = unique(mesh.topology.nodes(solution.order).of_cells)
    mean = solution.mean()[used]
    level = mean.max() - max(_PLATEAU * np.ptp(mean), _NOISE * solution.magnitude)
    highest = solution.nodes[used[mean >= level]]
    peak: Floats = highest[np.square(highest - centre).sum(axis=1).argmin()]
    for axis in range(3):
        moved = np.where(np.arange(3) == axis, centre, peak)
        if _moments(solution, moved[None])[0, 0] >= level:
            peak = moved
    return peak


def _best_through(mesh: Mesh, point: Floats, find_values: Callable[[Section, int], Floats]) -> Section:
    """Of the three planes through the point, that with the largest area times spread of some values.

    `find_values` gives those at so many pixels of a section.
    """
    low, high = bounds_of(mesh)
    sections = [_slice(low, high, normal, point[normal]) for normal in (1, 2, 0)]
    scores = np.zeros(len(sections))
    for number, section in enumerate(sections):
        values = find_values(section, _TRIAL_PIXELS)
        inside = values[~np.isnan(values)]
        if inside.size:
            area = np.prod(section.size / (high - low).max()) * inside.size / values.size
            # The floor lets the area decide where the values are constant, or zero.
            floor = 1e-6 * np.abs(inside).max() + 1e-100
            scores[number] = area * (np.ptp(inside) + floor)
    # Among near equals the first wins, so that rounding does not decide.
    return sections[np.argmax(scores >= 0.9 * scores.max())]


def _slice(low: Floats, high: Floats, normal: int, position: float) -> Section:
    """Of a box, across the axis `normal`."""
    first, second = (axis for axis in range(3) if axis != normal)
    is_normal = np.arange(3) == normal
    return Section((first, second), np.where(is_normal, position, low), np.where(is_normal, position, high))


def _point_near(mesh: Mesh, point: Floats) -> Floats:
    """The point itself if the mesh surrounds it, and otherwise the nearest centre of a cell."""
    if mesh.topology.locate(point[None])[0][0] >= 0:
        return point
    centres = mesh.topology.centres(mesh.cells)
    return np.asarray(centres[np.square(centres - point).sum(axis=1).argmin()])


def _moments(solution: OnMesh, points: Floats) -> Floats:
    cells, reference = solution.mesh.topology.locate(points)
    inside = np.flatnonzero(cells >= 0)
    moments = np.full((2, len(points)), np.nan)
    if len(inside):
        found = statistics_at(solution, np.empty(0), Located(points[inside], cells[inside], reference[inside]))
        moments[:, inside] = found["mean"], found["std"]
    return moments
