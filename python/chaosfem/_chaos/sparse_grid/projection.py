"""The chaos expansion of a user's coefficient T(x, y) at many points x, by adaptive sparse grids.

The grids are Smolyak combinations of interpolation at nested Leja nodes. They reproduce every
polynomial of their index set, so there is no internal aliasing, and take one evaluation per index.
A grid is chosen on a few probe points and then applied to all. The points that it fails get another.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ..._base.arrays import unique
from ..._base.checks import frozen
from ..._base.memory import require_memory
from ..._base.types import ROUNDING, Floats, Ints
from ..laws.law import Law
from .grid_search import CHECKS, Grid, search_grid
from .interpolation import Index, Sweeps, basis_values, leja_rule, node

Evaluate: TypeAlias = Callable[[Floats, Ints | None], Floats]

_FIRST_PROBES = 64
_MOST_PROBES = 512
_SAMPLES = 128
_MAX_SEARCHES = 6
_SMALLEST_RTOL = 1e-13
"""Rounding leaves about this much in the surpluses, so a tolerance below `ROUNDING` can still be met."""
# Nodes times points that are held at once, unless the result is much larger; and that fit in cache.
_CHUNK_VALUES = 2**24
_BLOCK_VALUES = 2**17
_TIGHTENING = 0.7
"""Each further search has twice the probes and this share of the tolerance, so that failures do not trickle on."""
_MISS_ALLOWED = 3
"""Once a search has missed the tolerance, points within this factor of its error get no further one."""
_SEED = 20190313


@dataclass(frozen=True, eq=False)
class Projection:
    """T(x, y) ≈ Σ values[i, x] p_indices[i](y)."""

    indices: Ints
    """Shape (terms, M). Downward closed, with zero first and every index after its parents."""
    values: Floats = field(repr=False)
    """Shape (terms, points)."""
    error: float
    """An estimate of the largest, over the points, of the relative error in L²(y)."""
    grids: tuple[Grid, ...] = field(default=(), repr=False)
    """Those that were applied, in order."""


def project(
    evaluate: Evaluate,
    laws: Sequence[Law],
    q_point_count: int,
    rtol: float,
    *,
    known: Sequence[Grid] = (),
    hopeless: float = math.inf,
) -> Projection:
    """Expand a function of the parameters at every point. It must not be zero for most y.

    Parameters
    ----------
    evaluate
        `evaluate(y, q_points)` returns T at the given points, or at all of them for None. `y` has shape (M,),
        in the user's units.
    laws
        One per parameter.
    q_point_count
        The number of points, at least one.
    rtol
        The relative error in L²(y) to reach at each point. Where the budget of evaluations or the highest
        degree prevents that, the result's `error` is larger.
    known
        The grids of an earlier projection of this function. They take the place of the first searches.
    hopeless
        A search that ends with a larger error than this is not applied. The result then has only its `error`.
    """
    rtol = max(rtol, _SMALLEST_RTOL)
    expansion = _Expansion(evaluate, laws, q_point_count)
    pending = np.arange(q_point_count)
    reachable = rtol
    grids = list(known)
    for searches in range(_MAX_SEARCHES):
        probe_count = min(_FIRST_PROBES * 2**searches, _MOST_PROBES)
        if searches == len(grids):
            grids.append(expansion.search(pending, probe_count, rtol * _TIGHTENING**searches))
        grid = grids[searches]
        if grid.error > hopeless:
            return Projection(np.empty((0, len(laws)), np.int64), np.empty((0, q_point_count)), grid.error)
        expansion.apply(grid, pending)
        if grid.error > rtol:
            reachable = max(reachable, _MISS_ALLOWED * grid.error)
        pending = pending[~(expansion.errors[pending] <= reachable)]
        if not len(pending):
            break
    indices = np.zeros((len(expansion.rows), len(laws)), dtype=np.int64)
    for row, index in zip(indices, expansion.rows, strict=True):
        for parameter, degree in index:
            row[parameter] = degree
    return Projection(frozen(indices), frozen(expansion.values), float(expansion.errors.max()), tuple(grids))


def trial_parameters(laws: Sequence[Law]) -> Floats:
    """The fixed random y, as (samples, parameters), at which a projection checks itself."""
    generator = np.random.default_rng(_SEED)
    samples = np.zeros((_SAMPLES, len(laws)))
    for column, law in zip(samples.T, laws, strict=True):
        column[:] = law.sample(generator, _SAMPLES)
    return samples


class _Expansion:
    """The best coefficients so far at each point, and their estimated errors."""

    def __init__(self, evaluate: Evaluate, laws: Sequence[Law], q_point_count: int) -> None:
        require_memory(8 * (CHECKS + 4) * q_point_count, f"expanding the coefficient at {q_point_count} points")
        self._function = evaluate
        self._laws = laws
        self._caller_state = np.geterr()
        self.rows: dict[Index, int] = {}
        self.values = np.zeros((0, q_point_count))
        self.errors = np.full(q_point_count, np.inf)
        self._samples = trial_parameters(laws)
        self._checks = np.empty((CHECKS, q_point_count))
        for row, y in zip(self._checks, self._samples, strict=False):
            row[:] = evaluate(y.copy(), None)

    def search(self, q_points: Ints, probe_count: int, rtol: float) -> Grid:
        probes = self._choose_probes(q_points, probe_count)

        def function(y: Floats) -> Floats:
            # The search ignores its own overflows, but not the user's.
            with np.errstate(**self._caller_state):
                return np.array(self._function(y, probes), dtype=np.float64)

        values = np.vstack([self._checks[:, probes], *(function(y.copy()) for y in self._samples[CHECKS:])])
        with np.errstate(all="ignore"):
            return search_grid(function, self._laws, self._samples, values, rtol)

    def apply(self, grid: Grid, q_points: Ints) -> None:
        """Interpolate on `grid` at `q_points`, and keep the result at those where it is the best so far."""
        q_point_count = len(self.errors)
        node_count = len(grid.indices)
        rows = [self.rows.setdefault(grid.indices[row], len(self.rows)) for row in grid.kept]
        values_at_once = max(_CHUNK_VALUES, len(self.rows) * q_point_count // 4)
        chunks = math.ceil(node_count * len(q_points) / values_at_once)
        width = math.ceil(len(q_points) / chunks)
        require_memory(
            8 * (len(self.rows) * q_point_count + node_count * width),
            f"the coefficient's expansion in {len(self.rows)} terms at {q_point_count} points",
        )
        self.values.resize((len(self.rows), q_point_count), refcheck=False)
        interpolation = _Interpolation(grid, self._laws, self._samples[:CHECKS])
        buffer = np.empty((node_count, width))
        step = max(_BLOCK_VALUES // node_count, 32)
        for first in range(0, len(q_points), width):
            chunk = q_points[first : first + width]
            for row, y in zip(buffer, interpolation.nodes(), strict=True):
                row[: len(chunk)] = self._function(y, None if len(chunk) == q_point_count else chunk)
            for offset in range(0, len(chunk), step):
                block = chunk[offset : offset + step]
                terms, errors = interpolation.expand(buffer[:, offset : offset + len(block)], self._checks[:, block])
                better = errors <= self.errors[block]
                column = np.zeros((len(self.rows), better.sum()))
                column[rows] = terms[:, better]
                self.values[:, block[better]] = column
                self.errors[block[better]] = errors[better]

    def _choose_probes(self, q_points: Ints, count: int) -> Ints:
        """Return the worst points so far, and those whose responses to the parameters differ most."""
        if len(q_points) <= count:
            return q_points
        checks = self._checks[:, q_points]
        responses = np.log(checks) if checks.min() > 0 else checks / (np.abs(checks).max() or 1)
        responses -= responses.mean(axis=0)
        chosen: list[int] = []
        if self.rows:
            chosen = np.argsort(-self.errors[q_points], kind="stable")[: count // 4].tolist()
        # Pivoted Gram-Schmidt finds a new kind of response, however weak.
        rest = responses.copy()
        for _ in range(CHECKS):
            squares = np.einsum("ks,ks->s", rest, rest)
            chosen.append(int(squares.argmax()))
            if squares[chosen[-1]] < ROUNDING**2:
                break
            direction = rest[:, chosen[-1]] / np.sqrt(squares[chosen[-1]])
            rest -= np.outer(direction, direction @ rest)
        # Farthest points find the strongest responses, in all directions.
        squares = np.einsum("ks,ks->s", responses, responses)
        distances = squares.copy()
        for position in range(count):
            if position == len(chosen):
                chosen.append(int(distances.argmax()))
            q_point = chosen[position]
            distances = np.minimum(distances, squares + squares[q_point] - 2 * (responses[:, q_point] @ responses))
        return unique(q_points[chosen])


class _Interpolation:
    """Turns values at a grid's nodes into chaos coefficients, and estimates their error."""

    def __init__(self, grid: Grid, laws: Sequence[Law], samples: Floats) -> None:
        self._grid = grid
        self._rules = [leja_rule(law) for law in laws]
        self._to_newton = Sweeps(grid.indices, lambda parameter: self._rules[parameter].to_newton)
        self._to_chaos = Sweeps(grid.indices, lambda parameter: self._rules[parameter].to_chaos)
        degrees = [0] * len(laws)
        for index in grid.indices:
            for parameter, degree in index:
                degrees[parameter] = max(degrees[parameter], degree)
        tables = [
            law.polynomials(degree, (column - law.centre) / law.scale)
            for law, degree, column in zip(laws, degrees, samples.T, strict=True)
        ]
        self._at_samples = basis_values(grid.indices, tables, len(samples)).T
        self._dropped = np.ones(len(grid.indices))
        self._dropped[grid.kept] = 0.0

    def nodes(self) -> Iterator[Floats]:
        anchor = np.array([rule.y[0] for rule in self._rules])
        return (node(index, self._rules, anchor) for index in self._grid.indices)

    @np.errstate(all="ignore")
    def expand(self, values: Floats, checks: Floats) -> tuple[Floats, Floats]:
        """Return the kept terms and the relative errors, given T at the nodes and at the samples, by point."""
        scales = np.abs(checks).max(axis=0)
        terms = values / scales
        self._to_newton.apply(terms)
        estimated = self._grid.frontier @ np.square(terms)
        self._to_chaos.apply(terms)
        sampled = np.square(self._at_samples @ terms - checks / scales).mean(axis=0)
        squares = np.square(terms)
        errors = np.sqrt(np.maximum(estimated, sampled)) + np.sqrt(self._dropped @ squares)
        errors = np.nan_to_num(errors / np.sqrt(squares.sum(axis=0)), nan=np.inf, posinf=np.inf)
        # The probes were checked with more samples, so no point is believed to be better than they were.
        return terms[self._grid.kept] * scales, np.maximum(errors, self._grid.error)
