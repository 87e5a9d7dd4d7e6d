"""One step of Hamiltonian Monte Carlo for eight chains, which leaves the posterior exp(-U) as it is.

U(z) = |z|² / 2 + |r(z)|² / 2 is split into the metric's normal distribution, with the centre c and the covariance Σ,
and a rest. Under the first, z - c and the velocity v turn as a rotation does, which is exact. The rest gives the kicks

    v ← v - ε (Σ grad U - (z - c)).

They vanish for a normal posterior, and in the directions that the measurements do not see. So the step ε does not
shrink as a field gets more scores. Metropolis' test, on true solves, takes out the error of ε and any of the gradient.

Sources: A. Beskos, F. J. Pinski, J. M. Sanz-Serna and A. M. Stuart, Hybrid Monte Carlo on Hilbert spaces, 2011.
B. Shahbaba, S. Lan, W. O. Johnson and R. M. Neal, Split Hamiltonian Monte Carlo, 2014.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Bools, Floats
from .._fields.draws import LANES
from .metric import Metric
from .misfit import Misfit, Unsolvable

_DIVERGED = 1e3
"""A path whose potential rises by this is given up."""


class States(NamedTuple):
    """Of some chains, which are on the last axis."""

    scores: Floats
    residuals: Floats
    slopes: Floats
    """Of |r|² / 2"""

    @classmethod
    def at(cls, misfit: Misfit, scores: Floats) -> States:
        trial = misfit.at(scores)
        return cls(scores, trial.residuals, trial.pulled(trial.residuals))

    @property
    def potentials(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray((_core.column_dots(self.scores, self.scores) + np.square(self.residuals).sum(axis=0)) / 2)

    def where(self, is_own: Bools, others: States) -> States:
        return States(*(np.where(is_own, own, other) for own, other in zip(self, others, strict=True)))


class Move(NamedTuple):
    states: States
    acceptances: Floats
    """The probability that each chain had to move."""
    failures: int
    """Paths that met a draw without a solution."""


@np.errstate(all="ignore")
def moved(
    misfit: Misfit,
    metric: Metric,
    start: States,
    angle: float,
    steps: int,
    generator: np.random.Generator,
    held: Sequence[slice],
) -> Move:
    """Along a path of so many steps, each of which turns by the `angle`. The metric must not see the `held` rows."""
    centre = metric.centre[:, None].repeat(LANES, axis=1)
    velocities = generator.standard_normal(centre.shape)
    velocities += metric.excess(velocities, 1)
    for rows in held:
        velocities[rows] = 0
    energies = start.potentials + metric.squares(velocities) / 2

    def kick(states: States, length: float) -> None:
        forces = metric.excess(states.scores + states.slopes, 2)
        for part in (centre, states.slopes):
            _core.combine(1, part, 1, forces)
        _core.combine(-length, forces, 1, velocities)
        for rows in held:
            velocities[rows] = 0

    states = start
    guess = None
    is_lost, has_failed = np.zeros((2, LANES), bool)
    kick(states, angle / 2)
    for step in range(1, steps + 1):
        offsets = states.scores - centre
        scores = centre.copy()
        _core.combine(math.cos(angle), offsets, 1, scores)
        _core.combine(math.sin(angle), velocities, 1, scores)
        _core.combine(-math.sin(angle), offsets, math.cos(angle), velocities)
        for rows in held:
            scores[rows] = start.scores[rows]
        is_lost |= ~(_core.column_dots(scores, scores) / 2 - energies < _DIVERGED)
        if is_lost.any():
            # Such a lane needs some problem that can be solved.
            scores[:, is_lost] = start.scores[:, is_lost]
            velocities[:, is_lost] = 0
        try:
            trial = misfit.at(scores, guess)
        except Unsolvable:
            return Move(start, np.zeros(LANES), int((has_failed | ~is_lost).sum()))
        states = States(scores, trial.residuals, trial.pulled(trial.residuals))
        has_failed |= ~is_lost & ~trial.is_solved
        is_lost |= ~(states.potentials - energies < _DIVERGED)
        if is_lost.all():
            break
        guess = None if is_lost.any() else trial.u
        del trial
        kick(states, angle / 2 if step == steps else angle)

    gains = energies - states.potentials - metric.squares(velocities) / 2
    acceptances = np.where(is_lost | np.isnan(gains), 0, np.exp(gains.clip(max=0)))
    return Move(states.where(generator.random(LANES) < acceptances, start), acceptances, int(has_failed.sum()))
