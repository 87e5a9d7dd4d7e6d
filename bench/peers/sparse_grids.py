"""Sparse-grid interpolation, and the dimension-adaptive search of Gerstner and Griebel.

The moments are those of the interpolant, from its chaos coefficients. That variance is never negative, and it
takes fewer points than quadrature of the square on all four problems.
"""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..measure import Floats
from .accuracy import Moments, Reference
from .rules import Rules

Index = tuple[int, ...]
Point = tuple[float, ...]

FAMILIES: dict[str, Callable[[Rules, int], Floats]] = {
    "Leja 1, 2, 3, …": lambda rules, level: rules.leja(level + 1),
    "Leja 1, 3, 5, …": lambda rules, level: rules.leja(2 * level + 1),
    "Gauss 1, 2, 3, …": lambda rules, level: rules.gauss(level + 1),
    "Gauss 1, 3, 5, …": lambda rules, level: rules.gauss(2 * level + 1),
}
"""The nodes of each level, named by their numbers."""


def successors(index: Index, members: set[Index]) -> Iterator[Index]:
    """The neighbours of a new member that a downward closed set may take next."""
    for axis in range(len(index)):
        raised = (*index[:axis], index[axis] + 1, *index[axis + 1 :])
        if all((*raised[:k], n - 1, *raised[k + 1 :]) in members for k, n in enumerate(raised) if n):
            yield raised


class Samples:
    """Solves at each point once."""

    def __init__(self, solve: Callable[[Floats], Floats]) -> None:
        self._solve = solve
        self._known: dict[Point, Floats] = {}

    def fetch(self, points: Iterable[Point]) -> None:
        if missing := [point for point in dict.fromkeys(points) if point not in self._known]:
            self._known.update(zip(missing, self._solve(np.array(missing)), strict=True))

    def at(self, points: list[Point]) -> Floats:
        self.fetch(points)
        return np.array([self._known[point] for point in points])


@dataclass(frozen=True)
class Surplus:
    """What one tensor level adds to the interpolant: a matrix from values at points to chaos coefficients."""

    degrees: list[Index]
    points: list[Point]
    matrix: Floats


def surpluses_of(family: str, rules: Rules) -> Callable[[Index], Surplus]:
    @cache
    def difference(level: int) -> tuple[list[float], Floats]:
        fine = FAMILIES[family](rules, level)
        coarse = FAMILIES[family](rules, level - 1) if level else fine[:0]
        nodes = np.union1d(fine, coarse)
        matrix = np.zeros((len(fine), len(nodes)))
        matrix[:, np.searchsorted(nodes, fine)] = rules.to_chaos(fine)
        if level:
            matrix[: len(coarse), np.searchsorted(nodes, coarse)] -= rules.to_chaos(coarse)
        return nodes.tolist(), matrix

    def surplus(levels: Index) -> Surplus:
        nodes, matrices = zip(*map(difference, levels), strict=True)
        degrees = list(itertools.product(*(range(len(matrix)) for matrix in matrices)))
        matrix: Floats = np.ones((1, 1))
        for factor in matrices:
            matrix = np.kron(matrix, factor) if factor.size > 1 else matrix
        return Surplus(degrees, list(itertools.product(*nodes)), matrix)

    return surplus


def combine(surpluses: list[Surplus]) -> tuple[Floats, csr_array]:
    """The points, less those whose terms cancel, and the map to chaos coefficients. Its row 0 gives the mean."""
    rows: dict[Index, int] = {}
    columns: dict[Point, int] = {}
    places = []
    for surplus in surpluses:
        degrees = [rows.setdefault(degree, len(rows)) for degree in surplus.degrees]
        points = [columns.setdefault(point, len(columns)) for point in surplus.points]
        places.append(np.array(np.meshgrid(degrees, points, indexing="ij")).reshape(2, -1))
    row_numbers, column_numbers = np.hstack(places)
    values = np.concatenate([surplus.matrix.ravel() for surplus in surpluses])
    matrix = coo_array((values, (row_numbers, column_numbers))).tocsr()
    matrix.data[np.abs(matrix.data) <= 1e-14] = 0
    matrix.eliminate_zeros()
    used = np.unique(matrix.indices)
    return np.array(list(columns))[used], matrix[:, used]


class Interpolant:
    """Grows by one surplus at a time."""

    def __init__(self, samples: Samples, reference: Reference) -> None:
        self.samples, self._reference = samples, reference
        self._mean, self._variance = np.zeros((2, len(reference.moments.mean)))
        self._chaos: dict[Index, Floats] = {}
        self.points: set[Point] = set()

    def add(self, surplus: Surplus) -> float:
        """Return the error that is left."""
        changes, variance_change = self._changes(surplus)
        self._mean += changes[0]
        self._variance += variance_change
        for degree, change in zip(surplus.degrees[1:], changes[1:], strict=True):
            self._chaos[degree] = self._chaos.get(degree, 0) + change
        self.points.update(surplus.points)
        return self._reference.error(Moments(self._mean, np.sqrt(np.maximum(self._variance, 0))))

    def profit(self, surplus: Surplus) -> float:
        """The relative change in the moments, per new point."""
        reference, (changes, variance_change) = self._reference, self._changes(surplus)
        std = reference.moments.std
        gain = reference.norm(changes[0]) / reference.mean_norm
        gain += reference.norm(variance_change / (2 * std + 1e-3 * std.max())) / reference.std_norm
        return gain / max(sum(point not in self.points for point in surplus.points), 1)

    def _changes(self, surplus: Surplus) -> tuple[Floats, Floats]:
        changes = surplus.matrix @ self.samples.at(surplus.points)
        variance_change = np.einsum("kn,kn->n", changes[1:], changes[1:])
        for degree, change in zip(surplus.degrees, changes, strict=True):
            if degree in self._chaos:
                variance_change += 2 * change * self._chaos[degree]
        return changes, variance_change


def greedy(
    interpolant: Interpolant, surplus: Callable[[Index], Surplus], terms: int
) -> Iterator[tuple[Surplus, float]]:
    """Add the most profitable level, for ever. Yield it with the error that is left."""
    members: set[Index] = set()
    queue = [(0.0, (0,) * terms, surplus((0,) * terms))]
    while True:
        _, levels, best = heapq.heappop(queue)
        yield best, interpolant.add(best)
        members.add(levels)
        following = {raised: surplus(raised) for raised in successors(levels, members)}
        interpolant.samples.fetch(point for candidate in following.values() for point in candidate.points)
        for raised, candidate in following.items():
            heapq.heappush(queue, (-interpolant.profit(candidate), raised, candidate))
