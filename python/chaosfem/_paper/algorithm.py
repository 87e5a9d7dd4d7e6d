"""The marking of the paper's Algorithm 6.1."""

from dataclasses import dataclass

import numpy as np

from .._adapt.marking import Marking, Marks
from .._base.ties import largest_first
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._estimators.contributions import Contributions
from .._fem.degrees import least_degree
from .._galerkin.solved import Solved
from .._mesh.mesh import Mesh
from .hats import FINE_CELLS

_THETA = 0.9
_SOLVER_RTOL = 2e-7
"""Tight enough for the five digits of the paper's estimates."""


@dataclass(frozen=True)
class PapersMarking(Marking):
    """Refine the mesh or add the marked indices, whichever removes more."""

    theta: float | None

    def first_indices(self, given: IndexSet | None, required: IndexSet) -> IndexSet:
        return (given or IndexSet.total_degree(required.terms, 1)) | required

    def quadrature_degree(self, mesh: Mesh, order: int) -> int:
        return least_degree(mesh, order, FINE_CELLS)

    def solver_rtol(self, relative_error: float) -> float:
        return _SOLVER_RTOL

    def mark(self, solved: Solved, errors: Contributions, local: bool, target: float) -> Marks:
        theta = self.theta or _THETA
        marked = doerfler(errors.indices, theta)
        if errors.cells.sum() < errors.indices[marked].sum():
            return Marks(errors.detail.take(marked), refine=False)
        times = np.bincount(doerfler(errors.cells, theta), minlength=len(errors.cells)) if local else None
        return Marks(errors.detail.emptied(), bool(errors.cells.any()), times)


def doerfler(squares: Floats, theta: float) -> Ints:
    """The fewest entries that hold the share `theta` of the sum, largest first."""
    order = largest_first(squares)
    if not squares.any():
        return order[:0]
    sums = np.cumsum(squares[order])
    return order[: np.searchsorted(sums, theta * sums[-1]) + 1]
