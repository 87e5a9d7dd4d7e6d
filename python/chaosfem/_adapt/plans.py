"""What a step is to solve: at the start of a run, and after each refinement."""

import math
from collections.abc import Callable
from functools import partial

from .._base.checks import point_text
from .._base.errors import InputError, warn
from .._chaos.indices import IndexSet
from .._fem.degrees import require_room
from .._mesh.mesh import Mesh
from .._results.solution import Solution
from .._terms.dirichlet import dirichlet_conditions
from .._terms.problem import Problem
from .demands import Verdict
from .level import BLOCKS_PER_STEP, GOAL_RTOL, Level, State
from .marking import Marks
from .method import LimitReached, Method

Plan = Callable[[], State]
"""A solve that is ready to run. It holds nothing of the step before, whose memory is thus free."""

_FIRST_ERROR = 1e-10
"""The relative error that the first solve allows for, since neither the error nor the randomness is known yet."""


def first_plan(problem: Problem, order: int, given: IndexSet | None, method: Method) -> Plan:
    # A random shift of all Dirichlet values has no energy, so no estimate would ever ask for its index.
    # The mean of a goal does not need the indices of any other data either, though its variance does.
    unseen = problem.terms if method.goals else dirichlet_conditions(problem.terms)
    indices = method.marking.first_indices(given, problem.first_degree_indices(unseen))
    level = Level(problem, order, len(indices), method)
    if level.forcing.jump is not None and not method.goals and not method.keeps_mesh:
        warn(
            f"the Dirichlet values jump at {point_text(level.forcing.jump)}, so the exact solution has infinite "
            "energy and the estimate cannot fall to zero. Make the values continuous, or adapt for a goal"
        )
    return partial(level.solve, indices, level.solver_rtol(_FIRST_ERROR))


def resumed_plan(problem: Problem, solution: Solution, is_step: bool, method: Method) -> Plan:
    level = Level(problem.on(solution.mesh), solution.order, len(solution.indices), method)
    if is_step:
        # Without a new solve, the resumed run repeats the unbroken one.
        return partial(level.adopt, solution)
    return partial(level.solve, solution.indices, GOAL_RTOL, level.discretisation.space.to_block(solution.modes))


def refine(state: State, verdict: Verdict, marks: Marks, max_dofs: int) -> Plan:
    """Add the marked cells and indices, and carry the solution over as the next solve's start."""
    if not marks.refine and not marks.added:
        raise LimitReached("neither the mesh nor the index set can reduce it further")
    old = state.primal.discretisation
    indices = state.primal.indices | marks.added
    try:
        mesh, parent_cells = old.mesh.refine(marks.times) if marks.refine else (old.mesh, None)
        _require_within_limits(mesh, old.order, old.degree, len(indices), max_dofs)
    except InputError as error:
        raise LimitReached(str(error)) from None

    level = state.level
    block = state.primal.block
    if parent_cells is not None:
        level = Level(old.problem.on(mesh), old.order, len(indices), level.method)
        block = level.discretisation.space.interpolate(old.space, block, parent_cells)
    start = level.discretisation.space.layout(len(indices)).gathered(block)
    expected_error = _expected_error(verdict, marks) / (state.primal.scale or 1)
    return partial(level.solve, indices, level.solver_rtol(expected_error), start)


def _expected_error(verdict: Verdict, marks: Marks) -> float:
    """The least error in the energy norm that the next estimate must tell from the linear solver's."""
    expected = [demand.error * marks.remaining**0.5 for demand in verdict.main if demand.errors.power == 0.5]
    if verdict.random:
        expected.append(max(verdict.random.error * marks.remaining**0.5, verdict.random.tolerance))
    return min(expected, default=math.inf)


def _require_within_limits(mesh: Mesh, order: int, degree: int, modes: int, max_dofs: int) -> None:
    dofs = mesh.topology.nodes(order).count * modes
    if dofs > max_dofs:
        raise LimitReached(f"the next step has {dofs:,} unknowns, above max_dofs={max_dofs:,}")
    require_room(mesh, order, modes, degree, BLOCKS_PER_STEP)
