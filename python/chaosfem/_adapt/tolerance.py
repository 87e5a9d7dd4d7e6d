"""The error at which a step counts as converged."""

import numpy as np

from .. import _core
from .level import State
from .method import Stopping

_NOISE = 1e-13
"""The relative noise that rounding leaves in nodal values."""


def tolerance(state: State, stopping: Stopping) -> float:
    """The looser of the two tolerances, and never less than rounding leaves."""
    goal = state.level.method.goal
    size = abs(goal.mean(state.primal, state.solution)) if goal else state.primal.scale
    floor = _rounding_energy(state) * (state.dual.energy if state.dual else 1)
    return max(stopping.tol, stopping.rtol * size, floor)


def _rounding_energy(state: State) -> float:
    """About the energy norm of noise in every nodal value."""
    discretisation = state.primal.discretisation
    dim = discretisation.mesh.dim
    cells = len(discretisation.mesh.cells)
    cell_size = (discretisation.rule.measures.sum() / cells) ** (1 / dim)
    least_coefficient = discretisation.coefficient.mean[:: _core.BATCH_SIZE].min()
    stiffness = least_coefficient * cells * cell_size ** (dim - 2)
    return float(_NOISE * np.abs(state.primal.mean_mode).max() * np.sqrt(stiffness))
