"""The a posteriori estimate of the error in the energy norm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.discretisation import Discretisation
from .._galerkin.flux_sample import FluxSample
from .._galerkin.solved import Solved
from .bubbles import Bubbles
from .contributions import Contributions
from .detail import on_own_detail
from .local_problems import LocalProblems, cell_squares
from .norms import MeanNorm, automatic_norm
from .parametric import index_squares
from .ranking import Ranking, rank


@dataclass(frozen=True)
class Recipe:
    """The parts of an estimator that can be exchanged."""

    norm: Callable[[Discretisation], MeanNorm] = automatic_norm
    local_problems: Callable[[Discretisation], LocalProblems] = Bubbles
    spatial: bool = True
    """If false, the estimate is of the distance to the exact solution on the same mesh."""


class Estimator:
    """The estimators of one discretisation, whatever the index set."""

    def __init__(self, discretisation: Discretisation, recipe: Recipe) -> None:
        self._discretisation = discretisation
        self._recipe = recipe
        self.norm = recipe.norm(discretisation)
        self.spatial = recipe.spatial

    @cached_property
    def local_problems(self) -> LocalProblems:
        return self._recipe.local_problems(self._discretisation)

    def rankings(self, solutions: list[Solved], also: IndexSet | None) -> list[Ranking]:
        if not self._discretisation.coefficient.laws:
            return [Ranking.empty(solved.indices) for solved in solutions]
        sample = FluxSample(self._discretisation)
        return [rank(solved, sample, self.norm, also) for solved in solutions]

    def contributions(self, solved: Solved, detail: IndexSet | None) -> Contributions:
        """Without a `detail` set, the estimator chooses one."""
        cells = self._cell_squares(solved)
        projection = (self._discretisation.coefficient.error * solved.scale) ** 2
        (ranking,) = self.rankings([solved], detail)

        def contributions_on(chosen: IndexSet) -> Contributions:
            squares = index_squares(solved, chosen, self.norm)
            tail = ranking.tail(chosen, squares)
            return Contributions(cells, chosen, squares, tail, projection, counts_tail=detail is None, power=0.5)

        return on_own_detail(solved, [ranking], contributions_on) if detail is None else contributions_on(detail)

    def _cell_squares(self, solved: Solved) -> Floats:
        mesh = self._discretisation.mesh
        if not self.spatial:
            return np.zeros(len(mesh.cells))
        residual = self.local_problems.residual(solved, self.norm)
        return cell_squares(solved, residual, residual.energies(residual.block))[mesh.topology.position]
