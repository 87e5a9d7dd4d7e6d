"""How fine a field's grid is by default, and whether a mesh is fine enough for the field."""

from typing import NamedTuple

import numpy as np

from ..._base.errors import warn
from ..._base.types import Floats
from ..._mesh.mesh import Mesh
from ..kl.prior import Frame, in_frame
from .variogram import Variogram

# The grid has so many intervals to a length, unless that takes more than as many to a cell.
_INTERVALS_PER_LENGTH = 4
# A mesh that fills little of its box gets no more than so many grid cells for each of its own.
_MOST_PER_CELL = 16
# A spacing loses nothing while third differences have less than this share of the variogram across the domain.
# The splines' error then has about a ten-thousandth of that variance.
_THIRD_DIFFERENCES = 3e-3
# The grid of a field that is not stationary has about so many splines, which is well over the field's rank.
_NONSTATIONARY_SPLINES = 20_000
# A mesh with fewer intervals between its nodes to a correlation length does not resolve the field.
_FEWEST_PER_LENGTH = 2.5


def cell_extents(mesh: Mesh, frame: Frame | None, dim: int) -> Floats:
    """The size of each cell along the first `dim` axes of the frame, as (cells, dim).

    It comes from the spread of the vertices, which for a square is the same in all directions. The factors give the
    side of a square, and of the triangles that halve it.
    """
    corners = in_frame(frame, mesh.points[:, :dim])[mesh.cells.T]
    return np.asarray(corners.std(axis=0) * (4.5**0.5 if mesh.kind.is_simplex else 2))


def default_spacing(mesh: Mesh, variogram: Variogram) -> Floats:
    if not variogram.is_stationary:
        return variogram.extents / tensor_counts(variogram.extents / variogram.lengths, _NONSTATIONARY_SPLINES)
    # The typical cell has the median's shape and the mean's volume. So small cells around wells count for little.
    extents = cell_extents(mesh, variogram.frame, mesh.dim)
    volume = max(extents.prod(axis=1).mean(), variogram.extents.prod() / (_MOST_PER_CELL * len(extents)))
    cell = np.median(extents, axis=0)
    cell *= (volume / cell.prod()) ** (1 / mesh.dim)
    lossless = np.array([_lossless_spacing(variogram, axis) for axis in range(mesh.dim)])
    coarsest = np.maximum(cell, variogram.lengths) / _INTERVALS_PER_LENGTH
    return np.asarray(np.minimum(np.maximum(cell, lossless), coarsest))


def _lossless_spacing(variogram: Variogram, axis: int) -> float:
    steps = variogram.extents[axis] * 2.0 ** np.arange(-12, 0.1, 0.25)
    once, twice, thrice = (variogram.along(axis, multiple * steps) for multiple in (1, 2, 3))
    loses = 30 * once - 12 * twice + 2 * thrice > _THIRD_DIFFERENCES * once.max()
    return float(steps[~np.logical_or.accumulate(loses)].max(initial=0))


def tensor_counts(demands: Floats, total: int, fewest: int = 6) -> Floats:
    """Whole numbers for the axes, in the proportions of the demands, whose product is about the total."""
    counts = np.full(len(demands), float(fewest))
    while counts.prod() < total:
        counts[np.argmax(demands / counts)] += 1
    return counts


class Resolution(NamedTuple):
    """The lags along the frame's axes at which a field's correlation has fallen to 1 / e, and its grid's spacing."""

    frame: Frame | None
    lengths: Floats
    spacing: Floats
    region: str | None

    def warn_if_coarse(self, mesh: Mesh, order: int, name: str) -> None:
        """Warn if most of the field's domain has cells that are too coarse, or else if its grid is."""
        extents = cell_extents(mesh, self.frame, len(self.lengths))
        volumes = cell_extents(mesh, None, mesh.dim).prod(axis=1)
        if self.region is not None and self.region in mesh.regions:
            volumes *= mesh.region_mask(self.region)
        is_coarse = extents * _FEWEST_PER_LENGTH > order * self.lengths
        wanted = self.lengths / _INTERVALS_PER_LENGTH
        if volumes[is_coarse.any(axis=1)].sum() > volumes.sum() / 2:
            axis = int((volumes[:, None] * is_coarse).sum(axis=0).argmax())
            size = np.average(extents[:, axis], weights=volumes * is_coarse[:, axis])
            warn(
                f"the mesh is too coarse for {name}: {self._length_text(axis)}, and cells are {size:.3g} long. Flows "
                f"and their spread will be wrong. Use cells of {order * wanted[axis]:.2g} or less, or a higher order"
            )
        elif (self.spacing * _FEWEST_PER_LENGTH > self.lengths).any():
            axis = int((self.spacing / self.lengths).argmax())
            warn(
                f"the grid of {name} is too coarse: {self._length_text(axis)}, and its spacing is "
                f"{self.spacing[axis]:.3g}. Its draws are correlated too far, so the spread of results will be wrong. "
                f"Make the field on this mesh, or with a spacing= of {wanted[axis]:.2g} or less along that axis"
            )

    def _length_text(self, axis: int) -> str:
        direction = "xyz"[axis] if self.frame is None else "a principal axis"
        return f"along {direction} its correlation length is {self.lengths[axis]:.3g}"
