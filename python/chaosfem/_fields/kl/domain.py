"""The part of a mesh that a field is made for: all of it, or one region."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.checks import instance
from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from ..._mesh.cell_types import lagrange
from ..._mesh.functions import SpatialFunction
from ..._mesh.location import locate_near
from ..._mesh.mesh import Mesh
from ..._mesh.quadrature import quadrature
from ..._mesh.quadrature_points import CellRule, QuadraturePoints
from ..modes import Modes, check_dimension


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

    @property
    def volume(self) -> float:
        return float(self._cell_volumes.sum())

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
        volumes_so_far = np.cumsum(self._cell_volumes)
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
    def _cell_volumes(self) -> Floats:
        """In the core's order. The Jacobian of a hexahedron is quadratic along each axis."""
        kind = self.mesh.kind
        rule = CellRule(self.mesh, quadrature(kind, 1 if kind.is_simplex else kind.dim - 1))
        return rule.cell_sums(rule.measures)

    @cached_property
    def _cell_numbers(self) -> Ints:
        if self.region is None:
            return np.arange(len(self.whole.cells))
        return np.flatnonzero(self.whole.region_mask(self.region))


class OutsideRegionError(InputError):
    """A field was evaluated beyond its region."""

    domain: Domain


class RegionModes(Modes):
    """Modes that were made for one region, and mean nothing outside it."""

    smooth = True

    def __init__(self, modes: Modes, domain: Domain) -> None:
        self._modes = modes
        self._domain = domain

    def __len__(self) -> int:
        return len(self._modes)

    def select(self, which: Ints, factors: Floats) -> Callable[[QuadraturePoints], Floats]:
        plain = self._modes.select(which, factors)

        def at(q_points: QuadraturePoints) -> Floats:
            self._check_inside(q_points)
            return plain(q_points)

        return at

    def function(self, number: int) -> SpatialFunction:
        return self._modes.function(number)

    def _check_inside(self, q_points: QuadraturePoints) -> None:
        dim = self._domain.whole.dim
        check_dimension(dim, len(q_points.x))
        region = self._domain.region
        doubtful = np.arange(q_points.size)
        if region is not None and region in q_points.mesh.regions:
            doubtful = np.flatnonzero(~q_points.mesh.region_mask(region)[q_points.cells])
        if not doubtful.size:
            return
        # A point in a cell of another region may still lie on the rim of this one.
        outside = doubtful[self._domain.cells_at(q_points.x.T[doubtful, :dim]) < 0]
        if outside.size:
            error = OutsideRegionError(
                f"{q_points.describe(outside[0])} is outside {self._domain}, which the field was made for. "
                f"Use the field only there, as in {{{region!r}: ..., ...}}"
            )
            error.domain = self._domain
            raise error
