"""The part of a mesh that a field is made for: all of it, or one region."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.checks import instance
from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from ..._mesh.cell_types import lagrange
from ..._mesh.location import locate_near
from ..._mesh.mesh import Mesh
from ..._mesh.quadrature import quadrature
from ..._mesh.quadrature_points import CellRule, QuadraturePoints


@dataclass(frozen=True, eq=False)
class Domain:
    whole: Mesh
    region: str | None = None

    def __post_init__(self) -> None:
        if self.region is not None and not self.whole.region_mask(instance("region", self.region, str)).any():
            raise InputError(f"{self} has no cells")

    def __str__(self) -> str:
        return "the mesh" if self.region is None else f"the region {self.region!r}"

    @cached_property
    def mesh(self) -> Mesh:
        """The domain's cells alone."""
        if self.region is None:
            return self.whole
        cells = self.whole.cells[self._cell_numbers]
        used, renumbered = np.unique(cells, return_inverse=True)
        own_cells = renumbered.reshape(cells.shape).astype(cells.dtype)
        no_parents = np.full((len(used), 2), -1, np.int32)
        return Mesh(self.whole.kind, self.whole.points[used], own_cells, {}, {}, no_parents)

    def cells_at(self, points: Floats) -> Ints:
        """For each row of `points` a cell of the whole mesh that holds it, or -1 if it is outside the domain."""
        cells, _ = self.mesh.topology.locate(points)
        return np.where(cells < 0, -1, self._cell_numbers[cells])

    def taken(self, points: Floats) -> Floats:
        """The rows of `points`, with those just beyond the facets of a curved boundary moved onto these."""
        return locate_near(self.whole, points).points

    def spread_q_points(self, count: int) -> QuadraturePoints:
        """Fixed random points, each of which stands for the same share of the domain."""
        mesh = self.mesh
        rule = CellRule(mesh, quadrature(mesh.kind, 1))
        volumes_so_far = np.cumsum(rule.cell_sums(rule.measures))
        marks = (np.arange(count) + 0.5) / count * volumes_so_far[-1]
        cells = mesh.topology.order[np.searchsorted(volumes_so_far, marks)]

        reference = np.random.default_rng(0).random((count, mesh.dim))
        if mesh.kind.is_simplex:
            # The gaps between sorted uniform numbers are uniform on the simplex.
            reference = np.diff(np.sort(reference), prepend=0)
        weights = lagrange(mesh.kind, 1).values(reference)
        points = np.einsum("sv,sva->sa", weights, mesh.points[mesh.cells[cells]])
        return QuadraturePoints.at(self.whole, points, self._cell_numbers[cells])

    @cached_property
    def _cell_numbers(self) -> Ints:
        if self.region is None:
            return np.arange(len(self.whole.cells))
        return np.flatnonzero(self.whole.region_mask(self.region))
