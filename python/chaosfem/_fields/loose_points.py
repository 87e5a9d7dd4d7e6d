"""Points at points that come without a mesh."""

from __future__ import annotations

import numpy as np

from .._base.errors import InputError
from .._base.types import Bools, Floats, Ints
from .._mesh.cell_types import CELL_TYPES
from .._mesh.location import locate_near
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints, whole_batches


class _NoMesh(Mesh):
    """It has no cells, so data by cell or by node turns to its own mesh. Regions are unknown."""

    def __init__(self, dim: int) -> None:
        kind = next(kind for kind in CELL_TYPES.values() if kind.dim == dim)
        nothing = np.empty((0, len(kind.vertices)), np.int32)
        super().__init__(kind, np.empty((0, dim)), nothing, {}, {}, nothing)

    def region_mask(self, name: str) -> Bools:
        raise InputError(f"the field depends on the region {name!r}, so it needs a mesh: at(points, mesh=mesh)")


class LoosePoints(QuadraturePoints):
    """At the rows of `points`, followed by copies of the last one."""

    def __init__(self, points: Floats) -> None:
        x = np.ascontiguousarray(points[whole_batches(np.arange(len(points)))].T)
        super().__init__(_NoMesh(len(x)), x, lambda: np.full(x.shape[1], -1))

    def subset(self, numbers: Ints) -> QuadraturePoints:
        return LoosePoints(self.x.T[numbers])

    def located_in(self, mesh: Mesh) -> tuple[Ints, Floats]:
        if mesh.dim != self.mesh.dim:
            raise InputError(f"data on a {mesh.dim}D mesh cannot be used at points in {self.mesh.dim}D")
        _, cells, reference = locate_near(mesh, self.x.T)
        if (cells < 0).any():
            raise InputError(f"{self.describe(np.argmin(cells))} is outside the mesh that the data was given on")
        return cells, reference
