"""The exchangeable parts of the adaptive loop, and what it aims at."""

from collections.abc import Callable
from dataclasses import dataclass

from .._chaos.indices import IndexSet
from .._estimators.estimator import Recipe
from .._galerkin.solved import Solved
from .._results.quantities import Quantity
from .marking import Marking


@dataclass(frozen=True)
class Method:
    recipe: Recipe
    marking: Marking
    bisects: bool
    """Whether triangles and tetrahedra refine locally."""
    detail: Callable[[Solved], IndexSet] | None
    """Without this, the estimator chooses the detail set."""
    goals: tuple[Quantity, ...]
    """Without any, the error is measured in the energy norm."""
    keeps_mesh: bool
    resolves_randomness: bool
    """Whether u - E[u] has a tolerance of its own."""


@dataclass(frozen=True)
class Stopping:
    """The error to reach, and the limits on the way. Either tolerance is enough, and zero stands for none."""

    tol: float
    rtol: float
    max_dofs: int
    max_steps: int


class LimitReached(Exception):
    """The next step would pass a limit; the message says which."""
