"""What the sampler asks of a *whole* field: one that keeps all of its variance, and so has no finite expansion.

It is held as an affine field with one parameter, a(x) = base(x) + mode(x) ξ(x), where ξ varies in space too:

    ξ(x) = Σ_j c_j Π_a B(t_a(x) - j_a).

t(x) are coordinates in a uniform grid, B is the quadratic B-spline that is centred at zero, and the coefficients c_j
are random. So a draw is one function of x on every mesh. Sums, factors and regions act on the mode, as for any other
field, and the checks of a problem see a standard normal number at each point.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.types import Floats
from .._mesh.functions import SpatialFunction
from .._mesh.mesh import Mesh
from .modes import Modes
from .parameters import Parameters

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class GridProcess(ABC):
    """The law of the coefficients c. Several threads may draw from it at once."""

    shape: tuple[int, ...]
    """Of the grid, with two or three axes."""
    leading: int
    """How many of its leading modes take quasi-random numbers."""
    probes: Floats
    """The t of some points that are spread over its domain."""
    mean: SpatialFunction
    modes: Modes
    """Those of the field as the user made it."""

    @abstractmethod
    def grid_coordinates(self, x: Floats) -> Floats:
        """t as (points, axes), for x as (dim, points). Along an axis of n splines, it lies in [0.5, n - 1.5]."""

    @abstractmethod
    def draw(self, leading: Floats, generator: np.random.Generator) -> Floats:
        """c as (*shape, lanes). `leading` (modes, lanes) is standard normal, and the generator gives all the rest."""

    @property
    @abstractmethod
    def noise_size(self) -> int: ...

    @abstractmethod
    def coloured(self, noise: Floats) -> Floats:
        """c as a linear function of white noise (noise_size, lanes)."""

    @abstractmethod
    def pulled(self, slopes: Floats) -> Floats:
        """The transpose of that function, for a block with a row for each coefficient."""

    @abstractmethod
    def variances(self, t: Floats) -> Floats:
        """Of ξ at the rows of t, given any measurements."""

    @abstractmethod
    def warn_if_unresolved(self, mesh: Mesh, order: int, name: str) -> None:
        """Warn if the cells, or else the grid, are too coarse for the correlation length."""


@dataclass(frozen=True, eq=False)
class WholeParameter(Parameters):
    """The ξ(x) of a whole field. Its one distribution is the standard normal."""

    process: GridProcess = field(kw_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.distributions, self.token, self.name, self.serial, self.process)


def _restored(*state: Any) -> WholeParameter:
    return WholeParameter(*state[:-1], process=state[-1])


def spline_matrix(t: Floats, shape: tuple[int, ...]) -> csr_array:
    """The values of the splines of a grid, as (points, splines), for t as (points, axes)."""
    from scipy.sparse import csr_array

    count = len(t)
    columns = np.zeros((count, 1), int)
    values = np.ones((count, 1))
    for along, size in zip(t.T, shape, strict=True):
        nearest = np.clip(np.rint(along), 1, size - 2)
        u = along - nearest
        weights = np.stack([(0.5 - u) ** 2 / 2, 0.75 - u * u, (0.5 + u) ** 2 / 2], axis=1)
        neighbours = nearest.astype(int)[:, None] + np.arange(-1, 2)
        width = 3 * values.shape[1]
        columns = (size * columns[:, :, None] + neighbours[:, None, :]).reshape(count, width)
        values = (values[:, :, None] * weights[:, None, :]).reshape(count, width)
    starts = values.shape[1] * np.arange(count + 1)
    return csr_array((values.ravel(), columns.ravel(), starts), shape=(count, math.prod(shape)))


def counted(owners: Sequence[Parameters]) -> str:
    """Such as "3 parameters and 1 whole field"."""
    whole = sum(isinstance(owner, WholeParameter) for owner in owners)
    finite = sum(len(owner.laws) for owner in owners) - whole
    parts = [f"{finite} parameters"] if finite or not whole else []
    if whole:
        parts.append(f"{whole} whole field{'s' * (whole > 1)}")
    return " and ".join(parts)
