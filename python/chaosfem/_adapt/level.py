"""A level, which solves and estimates on one mesh, and the state of a run after a solve.

With nested meshes, nested index sets P_0 ⊇ P_1 ⊇ ... and u(l, P) the Galerkin solution on mesh l, a state stands for

    u = u(0, P_0) + Σ_l [u(l, P_l) - u(l - 1, P_l)].

`State` has the solve on the finest level, and `CoarseLevels` all other terms. The coarsest level is the *base*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._estimators.contributions import Contributions, ErrorEstimate
from .._estimators.emphasis import Emphasis
from .._estimators.estimators import ComplementaryEstimator
from .._estimators.l2_error import L2Error, MomentSizes
from .._estimators.spatial import Bubbles
from .._fem.algebraic_level import AlgebraicLevel
from .._fem.cyclic_distribution import CyclicDistribution
from .._fem.degrees import require_room
from .._fem.matrices import times_array
from .._galerkin.discretisation import discretise, workers_for
from .._galerkin.model import GalerkinModel
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._results.layers import Layer, Layers
from .._results.solution import Record, Solution
from .._terms.problem import Problem
from .marking import TIGHTEST_RTOL
from .method import Method
from .quadrature_degree import ONE_POINT, quadrature_degree

BLOCKS_PER_STEP = 16
"""About so many vectors are held during a step, with those of the estimators."""
GOAL_RTOL = 1e-9
"""The linear solver's error reaches a goal at first order, so it must be small."""
_DUAL_RTOL = 1e-5
"""A dual solution only weights indicators, and its error counts in its own estimate."""
# The solver's error reaches a standard deviation at first order, and the others at a higher one. So below this relative
# error its share shrinks, down to a limit, for exponentials: there one more iteration gains a factor of five.
_TIGHT_ERROR = 2e-3
_TIGHTEST_SHARE = 0.1
_HARMLESS_LOG_EXTENT = 3
"""While log T strays no further than this from its mean, the solver's error is hardly magnified."""


class Level:
    """All that lasts for as long as the mesh does."""

    def __init__(self, rhs: RightHandSide, method: Method, nodes: int | None = None) -> None:
        """An algebraic level is given the `nodes` of its mesh, which limits and forecasts refer to."""
        self.nodes = nodes or rhs.discretisation.space.whole.size
        self.method = method
        self.rhs = rhs
        self.discretisation = discretisation = rhs.discretisation
        self.dual_rhs = [
            RightHandSide(discretisation, goal.dual_terms(discretisation.problem)) for goal in method.goals
        ]
        options = method.estimator
        if discretisation.degree == ONE_POINT:
            options = replace(options, local_problems=partial(Bubbles, is_resolved=True))
        self.estimator = options.on(discretisation)
        for goal, dual in zip(method.goals, self.dual_rhs, strict=True):
            self.estimator.check_goal(goal, dual)

    @classmethod
    def on(cls, problem: Problem, order: int, modes: int, method: Method, allowed: tuple[float, float]) -> Level:
        """On the problem's mesh. `allowed` is as in `quadrature_degree`."""
        return cls._with_rule(problem, order, quadrature_degree(problem, order, method, allowed), modes, method)

    @classmethod
    def _with_rule(cls, problem: Problem, order: int, degree: int, modes: int, method: Method) -> Level:
        require_room(problem.mesh, order, modes, degree, BLOCKS_PER_STEP, method.comm)
        return cls(RightHandSide(discretise(problem, order, degree, method.comm, modes)), method)

    def for_modes(self, modes: int) -> Level:
        """This level, or a copy that all ranks share if so many modes make that worthwhile."""
        old = self.discretisation
        may_change = old.comm.is_serial and not isinstance(old.elements, AlgebraicLevel)
        if may_change and not workers_for(old.problem, self.method.comm, old.order, modes).is_serial:
            return self._with_rule(old.problem, old.order, old.degree, modes, self.method)
        self.require_room(modes)
        return self

    @property
    def complementary(self) -> ComplementaryEstimator:
        """The estimator, in a run that may have several levels."""
        assert isinstance(self.estimator, ComplementaryEstimator)
        return self.estimator

    @property
    def bisects(self) -> bool:
        """Whether the mesh refines locally."""
        return self.method.bisects and self.discretisation.mesh.kind.is_simplex

    def require_room(self, modes: int) -> None:
        discretisation = self.discretisation
        require_memory(8 * BLOCKS_PER_STEP * discretisation.space.size * modes, f"a step with {modes:,} indices")

    def solver_rtol(self, relative_error: float) -> float:
        """For a solve whose discretisation error is expected to be this."""
        if self.method.levels and self.discretisation.coefficient.factored:
            share = min(max(relative_error / _TIGHT_ERROR, _TIGHTEST_SHARE), 1)
            relative_error *= share
        rtol = self.method.marking.solver_rtol(relative_error)
        return min(rtol, GOAL_RTOL) if self.method.goals else rtol

    def solve(
        self, indices: IndexSet, rtol: float, start: Floats | None = None, coarse_levels: CoarseLevels | None = None
    ) -> State:
        rtol = self._tightened(rtol, indices)
        model = GalerkinModel(self.rhs, indices, rtol)
        return State(self, model.solve(start), self._duals(model), coarse_levels)

    def adopt(self, solution: Solution) -> State:
        """Take a solution as it is."""
        block = solution.layers.as_block(self.discretisation.space)
        rhs = self.rhs.around(solution.indices)
        primal = Solved(rhs, solution.indices, block, solution.record.energy, solution.record.iterations)
        if not self.dual_rhs:
            return State(self, primal, [])
        model = GalerkinModel(rhs, solution.indices, self._tightened(GOAL_RTOL, solution.indices))
        return State(self, primal, self._duals(model))

    def _duals(self, model: GalerkinModel) -> list[Solved]:
        return [model.solve(rhs=rhs, rtol=self._tightened(_DUAL_RTOL, model.indices)) for rhs in self.dual_rhs]

    def _tightened(self, rtol: float, indices: IndexSet) -> float:
        """Where T strays far, the solver's error shows magnified on other indices, as if it were parametric."""
        extent = self.discretisation.coefficient.log_extent(indices, in_space=False)
        excess = max(extent - _HARMLESS_LOG_EXTENT, 0)
        return max(rtol * math.exp(-excess / 2), TIGHTEST_RTOL)


class Passed(NamedTuple):
    """The whole solution as it was on a mesh below the finest, and the prolongation from there to the next mesh."""

    solution: Solution
    prolongation: _core.SparseMatrix


@dataclass(frozen=True)
class CoarseLevels:
    """What the coarse levels add to the finest one's solution and to its error."""

    base: State
    """The coarsest level, with all indices."""
    estimates: list[ErrorEstimate]
    """Of the base."""
    errors: list[Contributions]
    """For each criterion: the base's parametric part, and the spatial part of all coarse levels as `coarse`."""
    magnitudes: Magnitudes
    layers: tuple[Layer, ...]
    prolongations: tuple[_core.SparseMatrix, ...]
    """The last one leads to the finest level."""
    remainder: Floats
    """What the levels add on the finest one's indices, as (nodes of the last layer, the rank's indices)."""
    passed: tuple[Passed, ...] = ()
    """The meshes that true solves may take in place of the finest, the coarsest first."""

    def under(self, prolongation: _core.SparseMatrix) -> CoarseLevels:
        """The same under a finer mesh. If the mesh before that has no layer, it is passed over."""
        if len(self.prolongations) < len(self.layers):
            return replace(self, prolongations=(*self.prolongations, prolongation))
        return replace(self, prolongations=(*self.prolongations[:-1], prolongation @ self.prolongations[-1]))


@dataclass(frozen=True)
class State:
    """The solutions of one step. With `coarse_levels`, they have only the indices that live on the finest level."""

    level: Level
    primal: Solved
    duals: list[Solved]
    coarse_levels: CoarseLevels | None = None

    @property
    def base(self) -> State:
        return self.coarse_levels.base if self.coarse_levels else self

    @property
    def indices(self) -> IndexSet:
        """Of all levels."""
        return self.base.primal.indices

    @property
    def dofs(self) -> int:
        return self.level.nodes * len(self.indices)

    @property
    def sizes(self) -> tuple[tuple[int, int], ...]:
        """The nodes of each level and the indices that live there, the coarsest first."""
        layers = self.coarse_levels.layers if self.coarse_levels else ()
        finest = self.level.nodes, len(self.primal.indices)
        return *((len(layer.modes), len(layer.positions)) for layer in layers), finest

    @property
    def unknowns(self) -> int:
        return sum(nodes * indices for nodes, indices in self.sizes)

    @property
    def has_algebraic_level(self) -> bool:
        return isinstance(self.base.level.discretisation.elements, AlgebraicLevel)

    @property
    def cyclic(self) -> CyclicDistribution:
        """Of the indices that live on this level."""
        return CyclicDistribution(self.level.method.comm, self.indices.find(self.primal.indices))

    @cached_property
    def goal_modes(self) -> Floats:
        """On this level alone, as (goals, indices). All but the means are rough."""
        goals = self.level.method.goals
        if not goals:
            return np.empty((0, len(self.primal.indices)))
        alone = Solution.of(self.primal)
        return np.array([goal.rough_modes(self.primal, alone) for goal in goals])

    @property
    def goal_stds(self) -> Floats:
        return np.asarray(np.linalg.norm(np.delete(self.goal_modes, self.primal.indices.zero_position, axis=1), axis=1))

    @cached_property
    def emphasis(self) -> Emphasis:
        return Emphasis(self.primal)

    @cached_property
    def sizes_in_l2(self) -> MomentSizes:
        return MomentSizes(self.primal)

    def l2_error(self, estimate: ErrorEstimate) -> L2Error:
        """`estimate` is the primal one, with its spatial part."""
        if not self._l2_errors:
            bubbles = self.level.estimator.local_problems
            assert isinstance(bubbles, Bubbles)
            self._l2_errors.append(L2Error(estimate, bubbles, self.sizes_in_l2))
        return self._l2_errors[0]

    @cached_property
    def _l2_errors(self) -> list[L2Error]:
        return []

    @cached_property
    def magnitudes(self) -> Magnitudes:
        means = self.goal_modes[:, self.primal.indices.zero_position]
        own = Magnitudes(self.primal.energy**2, self.primal.flow_norm**2, means)
        return own + self.coarse_levels.magnitudes if self.coarse_levels else own

    def modes(self) -> Floats:
        """Those of the whole solution that live on this level, and are distributed to this rank."""
        modes = self.level.discretisation.space.to_cyclic(self.primal.block, self.cyclic)
        if self.coarse_levels and modes.size:
            modes += times_array(self.coarse_levels.prolongations[-1], self.coarse_levels.remainder)
        return modes

    @cached_property
    def solution(self) -> Solution:
        if not self.coarse_levels:
            return Solution.of(self.primal, self.level.method.comm)
        discretisation = self.level.discretisation
        problem = discretisation.problem
        finest = Layer(problem.mesh, self.indices.find(self.primal.indices), self.modes())
        layers = Layers([*self.coarse_levels.layers, finest], self.coarse_levels.prolongations, self.level.method.comm)
        order = discretisation.order
        record = Record(problem.mesh, order, discretisation.degree, self.magnitudes.energy, self.primal.iterations)
        return Solution(layers, self.indices, record, problem)


@dataclass(frozen=True)
class Magnitudes:
    """What relative tolerances refer to. They add up over the terms of a multilevel solution."""

    energy_square: float
    flow_square: float
    means: Floats
    """Of the goals."""

    def __add__(self, other: Magnitudes) -> Magnitudes:
        return Magnitudes(
            self.energy_square + other.energy_square, self.flow_square + other.flow_square, self.means + other.means
        )

    def __sub__(self, other: Magnitudes) -> Magnitudes:
        return self + Magnitudes(-other.energy_square, -other.flow_square, -other.means)

    @property
    def energy(self) -> float:
        return math.sqrt(max(self.energy_square, 0))

    @property
    def flow_norm(self) -> float:
        return math.sqrt(max(self.flow_square, 0))
