"""The ends of a density: poles, which panels close in on, and tails, which they must cover far enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from .panels import DEPTH

_GRADING = 4.0
"""Panels grow by this factor away from a pole, and into a tail."""

# Panels come no closer to a pole than these shares of its coordinate and of the room beside it.
# Closer in, the distance from it has too few digits.
_CLOSEST_TO_COORDINATE = 2.0**-30
_CLOSEST_TO_ROOM = 1e-280
_CLOSEST = 1e-300
_NEGLIGIBLE_LOG_MASS = -40
_WEAKEST_POWER = -1e-3
"""A density that grows more slowly than this power of the distance has no pole."""

_TAIL_PANELS = 250
_PANELS_AT_ONCE = 4
_LEAST_LOG_DROP = 18
"""A tail whose mass has not fallen by exp of this at its cut does not decay."""
_SIZEABLE_LOG_MASS = -14
# The cut of a tail is sought among so many points in each of the three octaves before it.
_POINTS_PER_OCTAVE = 32


class Pole(NamedTuple):
    """The innermost panel at a point where the density is infinite. Within it, the density is taken as a power."""

    left: float
    right: float
    centre: float
    """Of its mass."""
    log_mass: float


class Tail(NamedTuple):
    edges: Floats
    is_cut: bool
    """Whether the density goes on beyond the last edge."""


@dataclass(frozen=True)
class Ends:
    """A density on [low, high], with its bulk at about `median`, of about the width `spread`."""

    log_density: Callable[[Floats], Floats]
    low: float
    high: float
    median: float
    spread: float

    def graded(self, edges: Floats) -> tuple[Floats, list[Pole]]:
        """Add edges that close in on the support's ends, and on zero, where the density is infinite."""
        sides = [(self.low, 1.0), (self.high, -1.0)]
        if self.low < 0 < self.high:
            sides += [(0.0, 1.0), (0.0, -1.0)]
        poles = []
        for end, inward in sides:
            found = self._pole_at(end, inward) if math.isfinite(end) else None
            if found:
                pole, points = found
                poles.append(pole)
                edges = np.concatenate([edges, points, [end]])
        for pole in poles:
            edges = edges[(edges <= pole.left) | (edges >= pole.right)]
        return np.unique(edges[(edges >= self.low) & (edges <= self.high)]), poles

    def _pole_at(self, end: float, inward: float) -> tuple[Pole, Floats] | None:
        """The pole, and the edges that lead to it."""
        room = min(self.spread, self.high - end if inward > 0 else end - self.low) / _GRADING
        closest = max(abs(end) * _CLOSEST_TO_COORDINATE, room * _CLOSEST_TO_ROOM, _CLOSEST)
        if not _GRADING**2 * closest < room:
            return None
        points = end + inward * np.exp(np.arange(math.log(room), math.log(closest), -math.log(_GRADING)))
        distances = np.abs(points - end)
        values = self.log_density(points)

        has_mass = values + np.log(distances) > _NEGLIGIBLE_LOG_MASS
        last = min(np.flatnonzero(has_mass).max(initial=0) + 1, len(points) - 1)
        power = (values[last] - values[last - 1]) / math.log(distances[last] / distances[last - 1])
        if not -1 < power < _WEAKEST_POWER:
            return None
        left, right = sorted((end, float(points[last])))
        centre = end + inward * distances[last] * (power + 1) / (power + 2)
        log_mass = values[last] + math.log(distances[last] / (power + 1))
        return Pole(left, right, centre, log_mass), points[: last + 1]

    def tail(self, start: float, outward: float, tilt: float) -> Tail | None:
        """Edges beyond `start` that cover exp(tilt |offset|) times the density. None if that does not decay."""

        def points(offsets: Floats) -> Floats:
            return np.asarray(self.median + outward * self.spread * offsets)

        def log_mass(offsets: Floats) -> Floats:
            untilted: Floats = self.log_density(points(offsets)) + np.log(self.spread * offsets)
            return untilted + tilt * offsets

        offsets: Floats = np.asarray(_GRADING ** np.arange(_TAIL_PANELS), dtype=np.float64)
        offsets = offsets[offsets > outward * (start - self.median) / self.spread]
        end = self.high if outward > 0 else self.low
        if math.isfinite(end):
            edges = points(offsets)
            return Tail(np.append(edges[outward * edges < outward * end], end), is_cut=False)

        levels = _until_negligible(log_mass, offsets, tilt)
        peak = max(np.nanmax(levels, initial=0.0), 0.0)
        count = int(np.flatnonzero(levels >= peak - DEPTH).max(initial=-1)) + 1
        if count == len(offsets):
            decays = count > 0 and not levels[-1] >= peak - _LEAST_LOG_DROP
            return Tail(points(offsets), is_cut=True) if decays else None

        fine = offsets[count] * np.geomspace(1 / 8, 1, 3 * _POINTS_PER_OCTAVE + 1)
        levels = log_mass(fine)
        last = int(np.flatnonzero(levels >= peak - DEPTH).max(initial=0))
        # A density that falls from sizeable to nothing has ended, whatever support it declares.
        last_octave = (levels - tilt * fine)[max(last - _POINTS_PER_OCTAVE, 0) : last + 1]
        if last_octave.max() > _SIZEABLE_LOG_MASS or not np.isfinite(levels).any():
            return Tail(points(offsets[: count + 1]), is_cut=False)
        if levels[last] >= max(peak, levels.max()) - _LEAST_LOG_DROP:
            return None
        return Tail(points(np.append(offsets[offsets < fine[last]], fine[last])), is_cut=True)


def _until_negligible(log_mass: Callable[[Floats], Floats], offsets: Floats, tilt: float) -> Floats:
    """The log mass at the offsets, or -inf past the point where it no longer matters."""
    levels = np.full(len(offsets), -np.inf)
    # A tilt can overtake the density long after their product has become negligible.
    floor = -np.inf if tilt > 0 else -DEPTH
    for first in range(0, len(offsets), _PANELS_AT_ONCE):
        some = slice(first, first + _PANELS_AT_ONCE)
        levels[some] = log_mass(offsets[some])
        if not (levels[some] > floor).any():
            break
    return levels
