"""Marking: from contributions to the error, to the cells and indices that the next step adds."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._estimators.contributions import Contributions
from .._galerkin.flux_sample import coarsened
from .._galerkin.system import Solved


@dataclass(frozen=True)
class Marks:
    added: IndexSet
    refine: bool
    times: Ints | None = None
    """How often to bisect each cell; None to split them all."""
    remaining: float = 1.0
    """The share of the contributions that is expected to be left."""


def doerfler(squares: Floats, theta: float) -> Ints:
    """The fewest entries that hold the share `theta` of the sum, largest first. In a tie the earlier wins."""
    order = np.argsort(-coarsened(squares), kind="stable")
    sums = np.cumsum(squares[order])
    return order[: np.searchsorted(sums, theta * sums[-1]) + 1] if len(sums) and sums[-1] > 0 else order[:0]


def papers_marks(errors: Contributions, theta: float, local: bool) -> Marks:
    """Algorithm 6.1: refine the mesh or add the marked indices, whichever removes more."""
    marked = doerfler(errors.indices, theta)
    if errors.cells.sum() < errors.indices[marked].sum():
        return Marks(errors.detail._take(marked), refine=False)
    times = np.bincount(doerfler(errors.cells, theta), minlength=len(errors.cells)) if local else None
    return Marks(errors.detail._emptied(), bool(errors.cells.any()), times)


def balanced_marks(solved: Solved, errors: Contributions, theta: float, local: bool, target: float) -> Marks:
    """Dörfler marking over cells and indices together, by error removed per unknown added.

    It stops at the share `theta` of the error, or sooner if that is expected to reach `target`. Costs are
    fractions of the present number of unknowns.
    """
    made = solved.discretisation
    dim, count, total = made.mesh.dim, len(errors.cells), errors.total
    # Halving all edges leaves 4^-order of the squared error, and takes dim bisections.
    left = 4.0 ** (-made.order / (dim if local else 1))
    if local:
        rounds = np.arange(dim + 1)[:, None]
        cell_gains = (errors.cells * ((1 - left) * left**rounds)).ravel()
        cell_costs = np.repeat(2.0**rounds / count, count)
    else:
        cell_gains, cell_costs = np.array([(1 - left) * errors.cells.sum()]), np.array([2.0**dim - 1])
    gains = np.concatenate([errors.indices, cell_gains])
    costs = np.concatenate([np.full(len(errors.indices), 1 / len(solved.indices)), cell_costs])

    # Aiming a little below the target spares a last step that would add almost nothing.
    wanted = min(theta * min(total, gains.sum()), max(total - 0.85 * target, 0.25 * total))
    merits = coarsened(gains / costs)
    taken = (merits >= _threshold(merits, gains, wanted)) & (gains > 0)
    added = (errors.detail._take(taken[: len(errors.indices)])._closure() - solved.indices)._graded()
    on_mesh = taken[len(errors.indices) :]
    times = on_mesh.reshape(-1, count).sum(axis=0) if local else None
    return Marks(added, bool(on_mesh.any()), times, 1 - gains[taken].sum() / total)


def _threshold(merits: Floats, gains: Floats, wanted: float) -> float:
    """The highest merit such that the items at or above it gain `wanted`, by halving the candidates."""
    while True:
        pivot = np.partition(merits, len(merits) // 2)[len(merits) // 2]
        upper, lower = merits > pivot, merits < pivot
        if upper.any() and gains[upper].sum() >= wanted:
            kept = upper
        elif (wanted := wanted - gains[~lower].sum()) > 0 and lower.any():
            kept = lower
        else:
            return float(pivot)
        merits, gains = merits[kept], gains[kept]
