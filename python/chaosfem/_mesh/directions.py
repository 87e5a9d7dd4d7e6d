"""The deterministic part of an anisotropic coefficient: its axes, and the ratios of its principal values.

Axes whose values have the same random factor form a group, with one scalar coefficient. A rule repeats each of its
points for each group. So the kernels, the estimators and the bounds only ever meet a scalar coefficient at a point.
"""

from dataclasses import dataclass

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats
from .functions import MeshFunction, SpatialFunction, evaluate, evaluate_positive
from .quadrature_points import QuadraturePoints


@dataclass(frozen=True, eq=False)
class Axes:
    """Given by the first one's angle in the plane, or as the columns of a matrix."""

    angle: SpatialFunction = 0.0
    matrix: Floats | None = None

    def at(self, q_points: QuadraturePoints) -> Floats:
        if self.matrix is not None:
            return np.broadcast_to(self.matrix, (q_points.size, *self.matrix.shape))
        angles = evaluate("axes", self.angle, q_points)
        cosines = np.cos(angles)
        sines = np.sin(angles)
        return np.stack([cosines, -sines, sines, cosines], axis=1).reshape(-1, 2, 2)


@dataclass(frozen=True)
class OnCopy(MeshFunction):
    """One at the points of one copy, and zero at the others."""

    copy: int

    def at(self, q_points: QuadraturePoints) -> Floats:
        return np.zeros(q_points.size) + (q_points.copies == self.copy)


@dataclass(frozen=True, eq=False)
class Directions:
    sizes: tuple[SpatialFunction, ...]
    """For each axis, its value without the random factor of its group."""
    groups: tuple[int, ...]
    """For each axis. The coefficient of a group is the value along its first axis."""
    axes: tuple[tuple[SpatialFunction, Axes], ...]
    """Each holds where its function is not zero. Elsewhere, the axes are those of the coordinates."""

    @property
    def copies(self) -> int:
        return max(self.groups) + 1

    @property
    def is_constant(self) -> bool:
        functions = [*self.sizes, *(function for where, axes in self.axes for function in (where, axes.angle))]
        return all(isinstance(function, float) for function in functions)

    def ratios(self, q_points: QuadraturePoints) -> Floats:
        """The principal values over the point's coefficient, as (points, axes). They are zero for the other groups."""
        if len(self.sizes) != q_points.mesh.dim:
            raise InputError(
                f"Anisotropic has {len(self.sizes)} principal values, but the mesh is {q_points.mesh.dim}D"
            )
        sizes = [
            evaluate_positive(f"k{axis + 1} of Anisotropic", size, q_points) for axis, size in enumerate(self.sizes)
        ]
        ratios = np.empty((q_points.size, len(sizes)))
        for axis, group in enumerate(self.groups):
            ratios[:, axis] = sizes[axis] / sizes[self.groups.index(group)] * (q_points.copies == group)
        return ratios

    def frames(self, q_points: QuadraturePoints) -> Floats:
        """(points, dim, dim). The tensor is the average over the copies of the coefficient times S Sᵀ."""
        lengths = np.sqrt(self.copies * self.ratios(q_points))
        frames = np.tile(np.eye(q_points.mesh.dim), (q_points.size, 1, 1))
        for where, axes in self.axes:
            inside = np.flatnonzero(evaluate("axes", where, q_points))
            if inside.size:
                frames[inside] = axes.at(q_points.subset(inside))[: inside.size]
        return frames * lengths[:, None, :]
