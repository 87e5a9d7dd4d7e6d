"""How well one point in the centre of each simplex integrates the data."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Floats
from .._mesh.cell_types import lagrange
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.sites import Sites

_CELLS = 211
"""So many cells are tried, and as many of the largest. A prime does not keep hitting one place in a grid's rows."""
_RANKED_CELLS = 20_000


class CentreError(NamedTuple):
    """Relative errors, as root mean squares."""

    whole: float
    random: float
    """Of what the parameters change."""


UNRESOLVED = CentreError(math.inf, math.inf)


class CellSample:
    """The centres of some cells, each followed by the points of the rule of degree two."""

    def __init__(self, mesh: Mesh) -> None:
        ranked = np.linspace(0, len(mesh.cells) - 1, min(_RANKED_CELLS, len(mesh.cells))).astype(int)
        edges = mesh.points[mesh.cells[ranked, 1]] - mesh.points[mesh.cells[ranked, 0]]
        longest = ranked[np.argsort(np.einsum("ca,ca->c", edges, edges), kind="stable")[-_CELLS:]]
        cells = np.concatenate([np.linspace(0, len(mesh.cells) - 1, _CELLS).astype(int), longest])
        reference = np.concatenate([quadrature(mesh.kind, degree).points for degree in (1, 2)])
        points = lagrange(mesh.kind, 1).values(reference) @ mesh.points[mesh.cells[cells]]
        self._shape = points.shape[:2]
        self._sites = Sites.at(mesh, points.reshape(-1, mesh.dim), np.repeat(cells, len(reference)))

    def error_of(self, probe: Callable[[Sites, Floats], Floats], parameters: int) -> CentreError:
        """For a smooth, positive function of the sites and ξ. It is tried at zero, and at one irregular ξ."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], parameters)
        plain, moved = (self._by_cell(probe(self._sites, trial)) for trial in (0 * signs, signs))
        if not (plain.min() > 0 and moved.min() > 0):
            return UNRESOLVED
        of_plain, of_moved = (values[:, 1:].mean(axis=1) / values[:, 0] - 1 for values in (plain, moved))
        change = _size(np.log(moved / plain))
        return CentreError(
            max(_size(of_plain), _size(of_moved)), _size(of_moved - of_plain) / change if change else 0.0
        )

    def _by_cell(self, values: Floats) -> Floats:
        return values[: math.prod(self._shape)].reshape(self._shape)


def _size(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())
