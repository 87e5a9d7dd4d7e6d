"""The three errors of a solution in time, as the loop weighs them and as its history shows them.

A *load* is an error over what is allowed, and squared for the energy, so that the loads of the three parts add up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.types import Bools, Floats
from .._chaos.indices import IndexSet
from .._estimators.contributions import Contributions
from .._results.transient import Transient
from .._sampling.pilot import MeshErrors, Pilot, TimeErrors
from .._sampling.readings import ENERGY
from .._terms.problem import Problem
from .criteria import ConvergenceStatus, Criterion
from .history import Step
from .method import Stopping
from .transient_indices import Candidates, IndexErrors

_RANKED_TIMES = 3
_STALLED = 0.7


class Space(NamedTuple):
    """A mesh and steps, with their errors. That of a kept mesh is none."""

    pilot: Pilot
    timed: TimeErrors
    of_mesh: MeshErrors | None

    @property
    def problem(self) -> Problem:
        return self.pilot.lanes.problem

    @property
    def nodes(self) -> int:
        return self.pilot.lanes.space.nodes.count

    @property
    def mesh_errors(self) -> Floats:
        return self.of_mesh.errors if self.of_mesh else np.zeros_like(self.timed.errors)


@dataclass(frozen=True)
class Judged:
    """A solution and its errors. The arrays are tables as in readings.py."""

    solution: Transient
    space: Space
    of_indices: IndexErrors
    candidates: Candidates
    sizes: Floats
    allowed: Floats
    """Relative to the sizes. It is infinite where nothing is asked."""
    is_leading: Bools
    """The columns that the estimate may be of."""

    @property
    def parts(self) -> Floats:
        """The relative errors of the mesh, the indices and time."""
        return np.stack([self.space.mesh_errors, self.of_indices.total, self.space.timed.errors])

    @property
    def loads(self) -> Floats:
        return loads_of(self.parts, self.allowed)

    def worst_times(self) -> dict[int, float]:
        """For the indices, with their loads."""
        loads = self.loads[1].max(axis=1)
        return {
            int(number): float(loads[number]) or 1.0 for number in np.argsort(-loads, kind="stable")[:_RANKED_TIMES]
        }

    def has_stalled(self, earlier: IndexErrors) -> bool:
        """Whether the draws' error has hardly fallen, in the entry that the indices miss most."""
        worst = self.loads[1].argmax()
        return bool(self.loads[1].max() > 1 and self.of_indices.rms.flat[worst] > _STALLED * earlier.rms.flat[worst])

    def status(self, stopping: Stopping) -> ConvergenceStatus:
        totals = self.loads.sum(axis=0)
        criteria = [self._criterion(np.where(columns, totals, -1), stopping) for columns in (self.is_leading, True)]
        return ConvergenceStatus(criteria[:1], [replace(criteria[1], is_accuracy=False)], [])

    def _criterion(self, totals: Floats, stopping: Stopping) -> Criterion:
        """That of the entry with the largest total."""
        number, column = (int(place) for place in np.unravel_index(totals.argmax(), totals.shape))
        size = float(self.sizes[number, column])
        scale = 1.0 if stopping.is_accuracy or size == np.inf else size
        power = 0.5 if column == ENERGY else 1.0
        spatial, parametric, temporal = ((scale * self.parts[:, number, column]) ** (1 / power)).tolist()
        detail, shares = self.candidates.best({number: 1.0})
        of_mesh = self.space.of_mesh
        cells = of_mesh.cells if of_mesh and of_mesh.cells.any() else np.ones(len(self.solution.mesh.cells))
        errors = Contributions(
            cells * (spatial / cells.sum()),
            detail,
            shares * (parametric / (shares.sum() or 1)),
            tail=0.0 if shares.any() else parametric,
            projection=0.0,
            counts_tail=True,
            power=power,
            temporal=temporal,
        )
        allowed = float(self.allowed[number, column])
        tolerance = scale * (allowed if allowed < np.inf else 1)
        return Criterion(errors, tolerance, rtol=tolerance, is_accuracy=stopping.is_accuracy)


def powers_of(table: Floats) -> Floats:
    return np.where(np.arange(table.shape[-1]) == ENERGY, 2.0, 1.0)


def loads_of(errors: Floats, allowed: Floats) -> Floats:
    return np.asarray((errors / allowed) ** powers_of(errors))


def history_step(judged: Judged, status: ConvergenceStatus, seconds: float) -> Step[IndexSet]:
    solution = judged.solution
    contributions = status.furthest.errors
    errors = contributions.errors()
    nodes = judged.space.nodes
    indices = len(solution.indices)
    return Step(
        cells=len(solution.mesh.cells),
        indices=indices,
        detail=len(contributions.detail),
        dofs=nodes * indices,
        estimate=errors.total,
        spatial=errors.spatial,
        parametric=errors.parametric,
        tail=errors.tail,
        energy=max(snapshot.record.energy for snapshot in solution.snapshots),
        added=solution.indices.emptied(),
        iterations=solution.snapshots[0].record.iterations,
        seconds=seconds,
        unknowns=nodes * indices,
        levels=((nodes, indices),),
        temporal=errors.temporal,
        time_steps=len(judged.space.timed.stepper.plan.steps),
    )
