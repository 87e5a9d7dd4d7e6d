"""What values miss of true solves in a few draws. Misses follow the values through indexing and arithmetic."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.types import Bools, Floats, Ints
from .inputs import Inputs

_MOST_GOALS = 3
"""A warning names no more."""


def spread(rows: Floats, is_own: Bools, filling: float) -> Floats:
    """The rows where `is_own` holds, and the filling between them."""
    if is_own.all():
        return rows
    result = np.full((len(is_own), *rows.shape[1:]), filling, float)
    result[is_own] = rows
    return result


@dataclass(frozen=True, eq=False)
class Draws:
    """The parameters of some true solves. Those of a solution and of its saved copy are equal."""

    y: Floats
    """(draws, parameters)"""
    weights: Floats
    """With these, a sum over the draws is about an expected value."""
    inputs: Inputs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Draws) and self.inputs.includes(other.inputs) and np.array_equal(self.y, other.y)

    def __hash__(self) -> int:
        return hash(self.y.shape)


@dataclass(frozen=True)
class Misses:
    """Its arrays have a row for each value. It is false if nothing is known of them."""

    by_draws: Mapping[Draws, Floats] = field(default_factory=dict)
    """The true values less the expansion's, as (values, draws). Each solution that takes part has its own draws."""
    points: tuple[Floats, ...] = ()
    """Where u was read."""
    quantities: tuple[str, ...] = ()
    """The other quantities that take part, as a user would name them as goals."""
    noise: Floats | None = None
    """What the true solves' own error may add to the root mean square."""

    def __bool__(self) -> bool:
        return bool(self.by_draws)

    def __add__(self, other: Misses) -> Misses:
        by_draws = dict(self.by_draws)
        for draws, rows in other.by_draws.items():
            by_draws[draws] = by_draws[draws] + rows if draws in by_draws else rows
        quantities = tuple(dict.fromkeys(self.quantities + other.quantities))
        noises = [each.noise for each in (self, other) if each.noise is not None]
        noise = np.sum(noises, axis=0) if noises else None
        return Misses(by_draws, (self.points + other.points)[:_MOST_GOALS], quantities[:_MOST_GOALS], noise)

    @classmethod
    def total(cls, parts: Iterable[Misses]) -> Misses:
        return sum(parts, cls())

    def take(self, numbers: Ints) -> Misses:
        by_draws = {draws: rows[numbers] for draws, rows in self.by_draws.items()}
        noise = None if self.noise is None else self.noise[numbers]
        return Misses(by_draws, tuple(points[numbers] for points in self.points), self.quantities, noise)

    def spread(self, is_own: Bools) -> Misses:
        """Among further values, which miss nothing."""
        by_draws = {draws: spread(rows, is_own, 0) for draws, rows in self.by_draws.items()}
        noise = None if self.noise is None else spread(self.noise, is_own, 0)
        return Misses(by_draws, tuple(spread(points, is_own, np.nan) for points in self.points), self.quantities, noise)

    def times(self, factors: Floats) -> Misses:
        """With a factor for each value."""
        by_draws = {draws: rows * factors[:, None] for draws, rows in self.by_draws.items()}
        return replace(self, by_draws=by_draws, noise=None if self.noise is None else self.noise * np.abs(factors))

    def at(self, points: Floats) -> Misses:
        return replace(self, points=(points,)) if self else self

    def mean(self) -> Floats:
        return np.asarray(sum(np.einsum("vn,n->v", rows, draws.weights) for draws, rows in self.by_draws.items()))

    def variance(self) -> Floats:
        """The misses of different solutions are taken to be independent."""
        variances = []
        for draws, rows in self.by_draws.items():
            centred = rows - np.einsum("vn,n->v", rows, draws.weights)[:, None]
            variances.append(np.einsum("vn,vn,n->v", centred, centred, draws.weights))
        return np.asarray(sum(variances))

    def sizes(self) -> Floats:
        """The root mean squares, and zero where they may be noise."""
        sizes = np.sqrt(self.variance() + self.mean() ** 2)
        return np.asarray(sizes if self.noise is None else np.where(sizes > self.noise, sizes, 0))
