"""Moves along a thin, curved ridge, as precise measurements of a ratio give. Their length does not fall with the noise.

A few sums g = W r of the residuals are pinned by the measurements. A *slide* steps along the tangents of the surface on
which g keeps its value, and returns to it along the normals G, the slopes of g. The posterior's density on that surface
is exp(-U) / sqrt(det G Gᵀ). The pinned sums are nearly standard normal, so a slide also turns g towards a fresh draw
of that, and ends on the new surface. It counts only if the one back finds its start again.

Source: E. Zappa, M. Holmes-Cerfon and J. Goodman, Monte Carlo on manifolds, 2018.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Bools, Floats
from .._fields.draws import LANES
from .hamiltonian import States
from .misfit import Misfit, Trial, Unsolvable
from .modes import jacobian

_MOST_SCORES = 16
"""With more, the short steps of a random walk gain nothing."""
_LEAST_SLOPE = 10
"""Of a pinned sum, in noises for each unit of the scores."""
_SHORTEST = 0.3
"""Steps are up to ten times as long."""
_MOST_RETURNS = 10
_LEVEL_ERROR = 1e-2
"""In noises. Newton's method mostly ends far below it."""
_SAME_START = 1e-2
"""Relative to the step."""
_FARTHEST = 6
"""A return is given up at a correction of this length."""


def pinned_sums(misfit: Misfit, scores: Floats) -> Floats:
    """W near these scores. It has no rows if there is no ridge to slide on."""
    if not 1 < len(scores) <= _MOST_SCORES:
        return np.empty((0, misfit.count))
    sums, slopes, _ = np.linalg.svd(jacobian(misfit, scores)[0], full_matrices=False)
    return np.asarray(sums.T[: min((slopes > _LEAST_SLOPE).sum(), len(scores) - 1)])


class _Place(NamedTuple):
    """With the lanes first."""

    scores: Floats
    residuals: Floats
    normals: Floats

    def tangential(self, steps: Floats) -> Floats:
        return np.asarray(steps - (np.linalg.pinv(self.normals) @ self.normals @ steps[..., None])[..., 0])

    @property
    def potentials(self) -> Floats:
        _, volumes = np.linalg.slogdet(self.normals @ self.normals.swapaxes(1, 2))
        return np.asarray((_squares(self.scores) + _squares(self.residuals) + volumes) / 2)


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.square(rows).sum(axis=1))


@np.errstate(all="ignore")
def slid(misfit: Misfit, sums: Floats, start: States, generator: np.random.Generator) -> tuple[States, int]:
    """With the number of solves."""
    solves = 0

    def solved(scores: Floats) -> Trial:
        nonlocal solves
        solves += LANES
        return misfit.at(np.ascontiguousarray(scores.T))

    def place(scores: Floats) -> _Place:
        trial = solved(scores)
        normals = np.array([trial.pulled(row[:, None].repeat(LANES, axis=1)) for row in sums])
        return _Place(scores, trial.residuals.T, np.moveaxis(normals, -1, 0))

    def returned(origin: _Place, steps: Floats, levels: Floats, is_open: Bools) -> tuple[_Place, Bools]:
        """By Newton's method, with the lanes in which it arrives."""
        scores = origin.scores + steps * is_open[:, None]
        errors = np.full(LANES, np.inf)
        for _ in range(_MOST_RETURNS):
            end = place(scores)
            misses = end.residuals @ sums.T - levels
            before, errors = errors, _squares(misses)
            has_arrived = errors < _LEVEL_ERROR**2
            across = origin.normals.swapaxes(1, 2)
            corrections = (across @ np.linalg.pinv(np.nan_to_num(end.normals @ across)) @ misses[..., None])[..., 0]
            is_open = is_open & (has_arrived | ((errors < before) & (_squares(corrections) < _FARTHEST**2)))
            if has_arrived[is_open].all():
                break
            scores = np.where(is_open[:, None], scores - corrections * ~has_arrived[:, None], origin.scores)
        return end, is_open & has_arrived

    size = misfit.scores.size
    lengths = _SHORTEST * 10 ** generator.random(LANES) / np.sqrt(size - len(sums))
    try:
        first = place(start.scores.T)
        steps = first.tangential(lengths[:, None] * generator.standard_normal((LANES, size)))
        old, angles = first.residuals @ sums.T, generator.uniform(0, np.pi / 2, (LANES, 1))
        new = np.cos(angles) * old + np.sin(angles) * generator.standard_normal(old.shape)
        last, is_taken = returned(first, steps, new, np.ones(LANES, bool))
        back = last.tangential(first.scores - last.scores)
        gains = first.potentials - last.potentials + (_squares(steps) - _squares(back)) / (2 * lengths**2)
        gains += (_squares(last.residuals @ sums.T) - _squares(old)) / 2
        is_taken &= np.log(generator.random(LANES)) < gains
        if is_taken.any():
            again, is_taken = returned(last, back, old, is_taken)
            is_taken &= _squares(again.scores - first.scores) < _SAME_START**2 * _squares(steps)
    except Unsolvable:
        return start, solves
    scores = np.ascontiguousarray(np.where(is_taken, last.scores.T, start.scores))
    return (States.at(misfit, scores), solves + LANES) if is_taken.any() else (start, solves)
