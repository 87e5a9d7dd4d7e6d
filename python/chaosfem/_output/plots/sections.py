"""A solution on a plane, sampled at pixels.

That is exact for every cell type and order, at a cost that hardly grows with the mesh.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._base.checks import finite, one_of
from ..._base.errors import InputError
from ..._base.types import Floats
from ..._fem.matrices import from_rows
from ..._mesh.cell_types import lagrange
from ..._mesh.mesh import Mesh
from ..._results.expansion import Expansion
from .canvas import LONGEST_TO_SCALE

if TYPE_CHECKING:
    from ..._results.solution import Solution

_CHUNK = 2**20  # values held at once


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

    def sample(self, solution: Solution, pixels: int) -> Floats:
        """The mean and the standard deviation as (2, rows, columns), with NaN outside the mesh."""
        across, up = np.meshgrid(*self.lines(pixels))
        points = np.tile(self.low, (across.size, 1))
        points[:, self.axes[0]] = across.ravel()
        points[:, self.axes[1]] = up.ravel()
        return _moments(solution, points).reshape(2, *across.shape)


def section_of(solution: Solution, plane: tuple[str, float] | None = None) -> Section:
    """All of a 2D domain. In 3D, the plane, or the central one with the largest area times spread of the mean."""
    mesh = solution.mesh
    outline = mesh.points[mesh.topology.facet_vertices(mesh.topology.facets.exterior).ravel()]
    low = outline.min(axis=0)
    high = outline.max(axis=0)
    if plane is not None:
        if mesh.dim == 2 or not isinstance(plane, tuple | list) or len(plane) != 2:
            raise InputError(f"plane must be a pair such as ('z', 0.5), and needs a 3D mesh, but is {plane!r}")
        normal = "xyz".index(one_of("the axis of plane", plane[0], tuple("xyz")))
        level = finite("plane[1]", plane[1])
        if not low[normal] <= level <= high[normal]:
            raise InputError(f"plane={plane!r} misses the mesh, which spans {low[normal]:g} to {high[normal]:g}")
        low[normal] = high[normal] = level
        return Section(((1, 2), (0, 2), (0, 1))[normal], low, high)
    if mesh.dim == 2:
        return Section((0, 1), low, high)
    centre = _point_near(mesh, (low + high) / 2)
    sections = []
    scores = []
    for axes in ((0, 2), (0, 1), (1, 2)):
        free = np.isin(range(3), axes)
        sections.append(Section(axes, np.where(free, low, centre), np.where(free, high, centre)))
        mean = sections[-1].sample(solution, 2000)[0]
        inside = mean[~np.isnan(mean)]
        spread = np.ptp(inside) + 1e-6 * np.abs(inside).max() + 1e-100 if inside.size else 0
        scores.append(np.prod(sections[-1].size / (high - low).max()) * inside.size / mean.size * spread)
    # Among near equals the first wins, so that rounding does not decide.
    return sections[np.argmax(np.array(scores) >= 0.9 * max(scores))]


def _point_near(mesh: Mesh, point: Floats) -> Floats:
    """The point itself if the mesh surrounds it, and otherwise the nearest centre of a cell."""
    if mesh.topology.locate(point[None])[0][0] >= 0:
        return point
    centres = mesh.topology.centres(mesh.cells)
    return np.asarray(centres[np.square(centres - point).sum(axis=1).argmin()])


def _moments(solution: Solution, points: Floats) -> Floats:
    topology = solution.mesh.topology
    shapes = lagrange(solution.mesh.kind, solution.order)
    cells, reference = topology.locate(points)
    nodes = topology.nodes(solution.order).of_cells
    inside = np.flatnonzero(cells >= 0)
    moments = np.full((2, len(points)), np.nan)
    step = max(1, _CHUNK // max(len(solution.indices), nodes.shape[1]))
    for first in range(0, len(inside), step):
        rows = inside[first : first + step]
        weights = from_rows(nodes[cells[rows]], shapes.values(reference[rows]), solution.layers.nodes)
        values = Expansion(solution.layers.combined(weights), solution.indices, solution.laws)
        moments[:, rows] = values.mean(), values.std()
    return moments
