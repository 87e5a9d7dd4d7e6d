"""Modes that were made for one region, and mean nothing outside it."""

from collections.abc import Callable

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from ..._mesh.functions import SpatialFunction
from ..._mesh.quadrature_points import QuadraturePoints
from ..modes import Modes
from .domain import Domain


class OutsideRegionError(InputError):
    """A field was evaluated beyond its region."""

    domain: Domain


class RegionModes(Modes):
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
        if len(q_points.x) != dim:
            raise InputError(f"a field made on a {dim}D mesh cannot be used in {len(q_points.x)}D")
        region = self._domain.region
        doubtful = np.arange(q_points.size)
        if region is not None and region in q_points.mesh.regions:
            doubtful = np.flatnonzero(~q_points.mesh.region_mask(region)[q_points.cells])
        if not doubtful.size:
            return
        # A point in a cell of another region may still lie on the rim of this one.
        outside = doubtful[self._domain.cells_at(q_points.x.T[doubtful]) < 0]
        if outside.size:
            error = OutsideRegionError(
                f"{q_points.describe(outside[0])} is outside {self._domain}, which the Karhunen-Loève field was made "
                f"for. Use the field only there, as in {{{region!r}: ..., ...}}"
            )
            error.domain = self._domain
            raise error
