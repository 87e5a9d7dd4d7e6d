"""The most probable scores z, which minimise U = (|z|² + |r(z)|²) / 2 for the residuals r.

Each iteration takes the Jacobian J at one point, and then tries a step in each lane:

    δ = -t (Jᵀ J + (1 + μ) I)⁻¹ (Jᵀ r + z).

Some are Gauss and Newton's, at several lengths t. The others are Levenberg and Marquardt's, with several dampings μ.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Floats
from .._fields.draws import LANES
from .metric import Metric, principal_rows
from .misfit import Misfit, Unsolvable

_LENGTHS = np.array([1, 0.5, 0.25, 1, 1, 1, 1, 1])
_DAMPINGS = np.array([0, 0, 0, 1e-2, 0.1, 1, 10, 100])
"""Times the best so far."""
_MOST_ITERATIONS = 100
_LAST_GAIN = 1e-5
"""Of U. A step that promises less is a few thousandths of the posterior's std."""
_MOST_MISSES = 4
_STEP = 1e-4
"""Of a score, in a difference. It is large beside the error of Newton's method."""


class Mode(NamedTuple):
    metric: Metric
    """Laplace's approximation."""
    potential: float
    residuals: Floats
    solves: int


def in_all_lanes(scores: Floats) -> Floats:
    return scores[:, None].repeat(LANES, axis=1)


def jacobian(misfit: Misfit, scores: Floats) -> tuple[Floats, int]:
    """As (measurements, scores), with the number of solves. It takes differences where adjoints would be more."""
    size = len(scores)
    if size <= misfit.count:
        steps = _STEP * np.kron(np.eye(size), [1, -1])
        steps = np.pad(steps, ((0, 0), (0, -2 * size % LANES)))
        blocks = np.split(scores[:, None] + steps, steps.shape[1] // LANES, axis=1)
        residuals = np.hstack([misfit.at(np.ascontiguousarray(block)).residuals for block in blocks])[:, : 2 * size]
        return np.nan_to_num(residuals[:, ::2] - residuals[:, 1::2]) / (2 * _STEP), steps.shape[1]
    trial = misfit.at(in_all_lanes(scores))
    rows = [trial.pulled(np.eye(misfit.count, LANES, -first)).T for first in range(0, misfit.count, LANES)]
    return np.vstack(rows)[: misfit.count], LANES * len(rows)


class Shifts(NamedTuple):
    """Of the prior's centre, and of the measurements in noises."""

    scores: Floats | float = 0.0
    residuals: Floats | float = 0.0


def descend(misfit: Misfit, start: Floats, shifts: Shifts | None = None, iterations: int = _MOST_ITERATIONS) -> Mode:
    """To a local minimum. It raises `Unsolvable` if the start has no solution."""
    centre, aims = shifts or Shifts()

    def tried(candidates: Floats) -> tuple[Floats, Floats]:
        """U and r, with a row for each lane."""
        trial = misfit.at(candidates)
        if not trial.is_solved.any():
            raise Unsolvable(trial.failures.get(0, "its misfit is beyond double precision"))
        own = trial.residuals.T - aims
        with np.errstate(all="ignore"):
            squares = np.square(own).sum(axis=1) + np.square(candidates.T - centre).sum(axis=1)
        return np.where(trial.is_solved, squares / 2, np.inf), own

    scores = start
    potentials, by_lane = tried(in_all_lanes(scores))
    potential, residuals = float(potentials[0]), by_lane[0]
    solves = LANES
    damping = 0.0
    for _ in range(iterations):
        slopes, taken = jacobian(misfit, scores)
        solves += taken
        gains, directions = principal_rows(slopes)
        gradient = residuals @ slopes + scores - centre
        along = directions @ gradient
        across = gradient - along @ directions
        if across @ across + along @ (along / (1 + gains)) <= 2 * _LAST_GAIN:
            break

        damping = damping or 1 + 1e-3 * gains[0]
        for _ in range(_MOST_MISSES):
            diagonals = 1 + damping * _DAMPINGS
            steps = across[:, None] / diagonals + directions.T @ (along[:, None] / (gains[:, None] + diagonals))
            candidates = scores[:, None] - _LENGTHS * steps
            solves += LANES
            try:
                potentials, by_lane = tried(candidates)
            except Unsolvable:
                potentials = np.full(LANES, np.inf)
            best = int(potentials.argmin())
            if potentials[best] < potential:
                break
            damping *= _DAMPINGS[-1] ** 2
        else:
            break
        damping = max(damping * (_DAMPINGS[best] or 0.3), 0.1)
        gain, potential = potential - potentials[best], float(potentials[best])
        scores, residuals = candidates[:, best].copy(), by_lane[best]
        if gain <= _LAST_GAIN / 10:
            break
    return Mode(Metric.of_jacobian(scores, slopes), potential, residuals, solves)
