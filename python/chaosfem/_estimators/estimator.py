"""Estimates of the error in the energy norm. They differ in how they find the parametric part."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_

from .._chaos.indices import IndexSet
from .._flux.flux_indices import grown, ranking_beyond
from .._flux.flux_sample import FluxSample
from .._flux.point_samples import PointSample
from .._galerkin.discretisation import Discretisation
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._results.quantities import Quantity
from .bubbles import Bubbles
from .contributions import Assessment, Contributions
from .goal import goal_contributions
from .jumps import Jumps
from .local_problems import CellErrors, LocalProblems, cell_errors
from .norms import MeanNorm, automatic_norm
from .parametric import index_squares


@dataclass(frozen=True)
class Recipe:
    """The parts of an estimator that can be exchanged."""

    kind: Callable[[Discretisation, Recipe], Estimator]
    norm: Callable[[Discretisation], MeanNorm] = automatic_norm
    local_problems: Callable[[Discretisation], LocalProblems] = Bubbles
    spatial: bool = True
    """If false, the estimate is of the distance to the exact solution on the same mesh."""

    def on(self, discretisation: Discretisation) -> Estimator:
        return self.kind(discretisation, self)


class Estimator(ABC):
    """The estimators of one discretisation, whatever the index set."""

    def __init__(self, discretisation: Discretisation, recipe: Recipe) -> None:
        self.discretisation = discretisation
        self.recipe = recipe
        self.norm = recipe.norm(discretisation)

    @abstractmethod
    def assess(self, solutions: Sequence[Solved], detail: IndexSet | None) -> list[Assessment]:
        """Of solutions on the same indices. Without a `detail` set, the estimator chooses one for all of them."""

    def admit(self, goal: Quantity, dual: RightHandSide) -> None:  # noqa: B027
        """Raise if the estimator cannot serve this goal."""

    def of_goal(self, primal: Assessment, dual: Assessment) -> Contributions:
        """The error in the mean of the quantity that drives the dual solution."""
        return goal_contributions(primal, dual)

    @cached_property
    def q_points(self) -> PointSample:
        return PointSample(self.discretisation)

    @cached_property
    def local_problems(self) -> LocalProblems:
        return self.recipe.local_problems(self.discretisation)

    @cached_property
    def jumps(self) -> Jumps | None:
        return Jumps.of(self.discretisation)

    def cell_errors(self, solved: Solved) -> CellErrors:
        if not self.recipe.spatial:
            return CellErrors.none(len(self.discretisation.mesh.cells))
        errors = cell_errors(solved, self.local_problems.residual(solved, self.norm))
        if self.jumps is None:
            return errors
        return errors.with_jumps(self.jumps.squares(solved), (solved.random_flow / (solved.flow or 1)) ** 2)


class DetailEstimator(Estimator):
    """The parametric part is what the detail set would gain, and the tail is the size of the flux beyond that."""

    def assess(self, solutions: Sequence[Solved], detail: IndexSet | None) -> list[Assessment]:
        nothing = solutions[0].indices.emptied()
        rankings = [ranking_beyond(solved, FluxSample(solved, self.q_points), nothing) for solved in solutions]
        chosen = detail
        if chosen is None:
            own = [grown(solved, nothing, ranking) for solved, ranking in zip(solutions, rankings, strict=True)]
            chosen = reduce(or_, own).graded()
        assessments = []
        for solved, ranking in zip(solutions, rankings, strict=True):
            squares = index_squares(solved, chosen, self.norm)
            cells = self.cell_errors(solved)
            assessments.append(Assessment(solved, cells, chosen, squares, ranking.outside(chosen), detail is None))
        return assessments
