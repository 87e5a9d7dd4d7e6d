"""Steps with several levels: find the indices on a coarse mesh, and assign each to the coarsest level that it needs.

A run goes in *stages*, each with an aim that is a fixed factor nearer to the tolerance. So a run that is cut short is
still in balance. A stage starts on the *base*, the coarsest level:

1. Search for indices on the base (index_search.py). While the base is too coarse for them, the next mesh of the
   hierarchy takes its place.
2. Go through the other meshes of the hierarchy. Before each, assign the modes that do not need it to the level before
   (stage.py and level_assignment.py), and solve for the others.
3. Go on in the same way with new meshes, one in each step, until the aim is met.

A run that keeps its mesh has an algebraic coarse level in place of the hierarchy (algebraic_levels.py).
"""

from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from .._base.types import Bools, Floats, Ints
from .._estimators.contributions import ErrorEstimate
from .._galerkin.columns import Columns
from .algebraic_levels import kept_mesh_refinement, seeded
from .convergence import ConvergenceStatus, check_convergence, status_from
from .index_search import parametric_status, search_indices
from .level import State
from .level_assignment import mode_errors, solve_on_subset, spatial_errors, with_new_layer
from .marking import bisections
from .method import Stopping
from .refinement import FinerMesh, LevelSolve, PendingSolve, Refinement, prepare_solve, refined, solver_rtol
from .stage import LARGEST_EXCESS, Stage

_FEWEST_CELLS = 64
_FEWEST_NODES = 25
_LEAST_DOFS = 40_000
"""A run that ends below about so many stays on one level, where its steps are simpler."""
_USUAL_INDICES = 8
"""A run is expected to end with at least so many."""
# Levels raise nodes times indices. A run stays on one level if its limit lies within these factors of its expected end.
_NEAR_LIMIT = (0.5, 16)

_SAFETY_FACTORS = (1.5, 6)
"""A mode that stays on its level is expected to cost so many times its error. The second is for a second try."""
_MOST_REMAINING = 0.7
"""Even near the aim, a step leaves at most this share of the finest level's error."""
_MOST_UNRESOLVED = 3
"""The base is taken to miss at most so many times what it sees of the parametric error."""


class Multilevel:
    """It gives no refinement where a step on one level is better, and none again once a search has failed."""

    def __init__(self, stopping: Stopping) -> None:
        self._stopping = stopping
        self._has_failed = False

    def refinement(self, state: State, status: ConvergenceStatus) -> Refinement | None:
        method = state.level.method
        if self._has_failed or not method.levels or len(state.indices) == 1:
            return None
        if method.keeps_mesh:
            refinement = kept_mesh_refinement(state, self._stopping)
        else:
            stage = Stage.next(state, status, self._stopping)
            if not state.coarse_levels and not self._pays(state, status, stage):
                return None
            if state.coarse_levels and stage.has_room(status):
                return _AddLevel(state.indices.emptied(), state, status, stage)
            refinement = _new_stage(state, status, stage)
        self._has_failed = refinement is None
        return refinement

    def _pays(self, state: State, status: ConvergenceStatus, stage: Stage) -> bool:
        """Whether a run on one level should turn to several."""
        discretisation = state.level.discretisation
        if len(discretisation.mesh.cells) < _FEWEST_CELLS or discretisation.space.whole.free < _FEWEST_NODES:
            return False
        if not has_mode_errors(status):
            return False
        excess = max(each.errors.cells.sum() / each.target for each in status.criteria if each.target)
        growth = float(min(2 * excess, LARGEST_EXCESS) ** (1 / stage.rate))
        dofs = discretisation.space.whole.size * growth * max(len(state.indices), _USUAL_INDICES)
        is_near_limit = _NEAR_LIMIT[0] * dofs <= self._stopping.max_dofs <= _NEAR_LIMIT[1] * dofs
        return excess > 1 and min(dofs, self._stopping.max_dofs) >= _LEAST_DOFS and not is_near_limit


def has_mode_errors(status: ConvergenceStatus) -> bool:
    return all(estimate.has_mode_errors for estimate in status.estimates)


def _hierarchy(state: State) -> list[FinerMesh]:
    """The meshes after the base, up to the finest."""
    if not state.coarse_levels:
        return []
    meshes = [*(layer.mesh for layer in state.coarse_levels.layers[1:] if layer.mesh), state.level.discretisation.mesh]
    return [FinerMesh(*pair) for pair in zip(meshes, state.coarse_levels.prolongations, strict=True)]


def _new_stage(state: State, status: ConvergenceStatus, stage: Stage) -> Refinement | None:
    """Search on the base, and take the next mesh for it while it is too coarse for the indices that were found."""
    stopping = stage.stopping
    hierarchy = _hierarchy(state)
    had_hierarchy = bool(hierarchy)
    base = state.base
    if state.coarse_levels:
        status = status_from(base, state.coarse_levels.estimates, stopping)
    while True:
        if any(2 * criterion.errors.projection > stage.aim(criterion) for criterion in status.criteria):
            return None
        wanted = stage.wanted_of_indices(status)
        base, at_start = seeded(base, status, wanted, stopping)
        found = search_indices(base, at_start, wanted, stopping)
        if found is None:
            return None
        base, on_base = found
        status = _status_as_base(base, on_base, stopping, status)
        growth = _growth(base, hierarchy[0]) if hierarchy else None
        is_fine_enough = stage.has_room(status) and stage.suits_base(len(base.indices), on_base, status, growth)
        if is_fine_enough or not hierarchy:
            break
        base = prepare_solve(base, hierarchy.pop(0), base.indices, stage.error, stopping).run()
        status = status_by_mode(base, stopping)

    added = base.indices - state.indices
    if had_hierarchy:
        return _ReuseHierarchy(added, base, status, hierarchy, stage)
    if not stage.is_reached(status):
        return _AddLevel(added, base, status, stage, assigns_modes=is_fine_enough)
    return _ReuseHierarchy(added, base, status, [], stage) if added else None


def _growth(state: State, finer: FinerMesh) -> float:
    return len(finer.mesh.cells) / len(state.level.discretisation.mesh.cells)


def status_by_mode(state: State, stopping: Stopping) -> ConvergenceStatus:
    """A status whose spatial errors are known by mode, so that modes can be assigned to levels."""
    if state.coarse_levels:
        return check_convergence(state, stopping)
    return _status_as_base(state, parametric_status(state, stopping), stopping)


def _status_as_base(
    state: State, status: ConvergenceStatus, stopping: Stopping, earlier: ConvergenceStatus | None = None
) -> ConvergenceStatus:
    """With the spatial errors by index, and with what this mesh does not see of the parametric error."""
    estimator = state.level.complementary
    pairs = zip_longest(status.estimates, earlier.estimates if earlier else [])
    estimates = [_with_unseen(estimator.with_cells(each, each.detail, before)) for each, before in pairs]
    return status_from(state, estimates, stopping)


def _with_unseen(estimate: ErrorEstimate) -> ErrorEstimate:
    """The bubbles on the detail indices join the tail.

    If they add some share to what the mesh sees there, so do those on the indices beyond, and the bubbles beyond them
    add about that share again.
    """
    cells = estimate.cells
    indices = estimate.solved.indices
    unseen = float(cells.by_mode(indices.zero_position)[len(indices) :].sum())
    if not unseen:
        return estimate
    share = unseen / max(estimate.indices.sum(), unseen / _MOST_UNRESOLVED)
    tail = estimate.tail + (unseen + share * estimate.tail) * (1 + share)
    return replace(estimate, cells=cells.without(unseen, len(indices)), tail=float(tail))


@dataclass(frozen=True)
class _ReuseHierarchy(Refinement):
    """Go from a new base through the meshes that are left of the stage before. With none, the base is the step."""

    base: State
    status: ConvergenceStatus
    hierarchy: list[FinerMesh]
    stage: Stage

    def prepare(self) -> PendingSolve:
        return self

    def run(self) -> State:
        stage = self.stage
        state = self.base
        for number, finer in enumerate(self.hierarchy):
            status = status_by_mode(state, stage.stopping) if number else self.status
            state = _assign_weak_modes(state, status, stage, _growth(state, finer))
            state = prepare_solve(state, finer, state.primal.indices, stage.error, stage.stopping).run()
        return state


@dataclass(frozen=True)
class _AddLevel(Refinement):
    """Assign the weak modes to the state's level, and refine the mesh for the others."""

    state: State
    status: ConvergenceStatus
    stage: Stage
    assigns_modes: bool = True
    """If false, all modes go on to the new mesh."""

    def prepare(self) -> LevelSolve:
        state = self.state
        stage = self.stage
        fewer = _assign_weak_modes(state, self.status, stage, None) if self.assigns_modes else state
        times = self._bisections(fewer) if state.level.bisects else None
        return prepare_solve(fewer, refined(state, times), fewer.primal.indices, stage.error, stage.stopping)

    def _bisections(self, fewer: State) -> Ints:
        """For each cell, the most that any criterion asks for the modes of `fewer`."""
        status = self.status
        discretisation = self.state.level.discretisation
        goes_on = fewer.primal.indices.find(self.state.primal.indices) >= 0
        times = np.zeros(len(discretisation.mesh.cells), int)
        for number, criterion in enumerate(status.criteria):
            errors = fewer.coarse_levels.errors[number] if fewer.coarse_levels else criterion.errors
            budget = self.stage.budget(criterion, mode_errors(status, criterion)[goes_on], errors.excluding_cells)
            if not budget.is_met or criterion is status.unmet[0]:
                remaining = min(self.stage.remaining_share(budget), _MOST_REMAINING)
                own = bisections(criterion.errors.cells, discretisation.mesh.dim, discretisation.order, remaining)
                times = np.maximum(times, own)
        return times


def _assign_weak_modes(state: State, status: ConvergenceStatus, stage: Stage, growth: float | None) -> State:
    """Assign the modes that need no finer mesh to this level. `growth` is that of the next mesh, if it is known."""
    if not stage.has_room(status) or not has_mode_errors(status):
        return state
    for safety in _SAFETY_FACTORS:
        goes_on = _modes_for_next_mesh(state, status, stage, growth, safety)
        if goes_on.all():
            break
        fewer = solve_on_subset(state, goes_on, solver_rtol(state, stage.error))
        errors = spatial_errors(state, status, fewer)
        if stage.has_room(status, errors):
            return with_new_layer(state, status, fewer, errors)
    return state


def _modes_for_next_mesh(
    state: State, status: ConvergenceStatus, stage: Stage, growth: float | None, safety: float
) -> Bools:
    indices = state.primal.indices
    problem = state.level.discretisation.problem
    # Every level has the Dirichlet values, so that the differences have none.
    goes_on = Columns(problem, problem.dirichlet, indices).indices.find(indices) >= 0
    for criterion in status.criteria:
        errors = _with_safety(mode_errors(status, criterion), safety)
        budget = stage.budget(criterion, errors, criterion.errors.excluding_cells)
        goes_on |= budget.modes_for_next_mesh(growth or stage.growth(budget), stage.usual_growth)
    return indices.take(goes_on).closure().find(indices) >= 0


def _with_safety(errors: Floats, safety: float) -> Floats:
    """The factor holds for all modes but the strongest, since they stay on a coarse level sooner or later."""
    factors = np.full(len(errors), float(safety))
    factors[errors.argmax()] = 1
    return np.asarray(errors * factors)
