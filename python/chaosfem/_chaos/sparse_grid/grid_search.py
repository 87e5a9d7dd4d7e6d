"""The dimension-adaptive choice of a sparse grid (after Gerstner and Griebel, 2003), made on a few probe points.

Every index costs one evaluation, and the size of its surplus is the L² norm of the term that it adds. An evaluated
index is *active* until it is *accepted*. An index whose parents are all accepted is a *candidate*, with a size that is
predicted from theirs. The search repeats:

1. Take the largest of the active indices and the candidates, some number of times. Accept it, or evaluate it.
2. Estimate the error as the larger of the root sum of squares of those two kinds, and the residual at random
   parameters. Stop if that meets the tolerance.
3. If the surpluses do not explain the residual, trace it to its parameters, and add their lowest missing indices.

At the end it prunes the nodes and the chaos terms that the tolerance does not need.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.types import Floats
from ..laws.law import Law
from .interpolation import Index, Sweeps, basis_values, leja_rule, node, parents, raised, with_degree

MAX_NODES = 20_000
"""The budget of one search, beyond the two nodes on each axis."""

CHECKS = 16
"""How many of the random parameters are evaluated on all points."""

# Of rtol, what interpolation may take on the probes, and what dropping terms may. The rest is left
# for points that are a little harder than the probes.
_INTERPOLATION_SHARE = 0.3
_DROPPED_SHARE = 0.5

# The surpluses explain an error unless they are below the first share of it. If they are below the second, and
# exploring finds nothing, the rest lies beyond the highest degree or is the function's own noise.
_EXPLAINED_SHARE = 0.1
_HOPELESS_SHARE = 0.03
# Between two checks the grid grows by one part in so many, by steps and by exploring. Checks cost more than steps.
_GROWTH_BY_STEPS = 12
_GROWTH_BY_EXPLORING = 6
_NEARLY_BEST = 1.2
"""Short of the target, the smallest grid within this factor of the best error is taken."""
_GROWING = 3
"""A surplus grows if it exceeds a parent's by this factor."""
_LEAST_PREDICTED_RATIO = 0.003
"""A surplus that vanishes by chance must not hold its children back for ever."""
_FEWEST_OUTCOMES = 8
_LARGEST_SIZE = 1e100
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Grid:
    """Where to evaluate, and which terms to keep. Parents come before their children."""

    indices: list[Index]
    kept: list[int]
    frontier: Floats
    """Weights of the squared surpluses, whose sum estimates the squared error of the interpolant."""
    error: float
    """The estimated relative error of the kept terms on the probes."""


def search_grid(
    function: Callable[[Floats], Floats], laws: Sequence[Law], samples: Floats, values: Floats, rtol: float
) -> Grid:
    """Return a grid on which `function`, of y, meets `rtol` at each probe, or the best within the budget.

    `values` holds the function at the rows of `samples`, with one column per probe.
    """
    return _Search(function, laws, samples, values).run(rtol)


class _Search:
    def __init__(
        self, function: Callable[[Floats], Floats], laws: Sequence[Law], samples: Floats, values: Floats
    ) -> None:
        self.function = function
        self.laws = laws
        self.samples = samples
        self.rules = [leja_rule(law) for law in laws]
        self.anchor = np.array([rule.y[0] for rule in self.rules])
        self.budget = MAX_NODES + 2 * len(laws)
        peaks = np.abs(values).max(axis=0)
        self.norms = peaks * np.sqrt(np.square(values / peaks).mean(axis=0))
        self.residuals = values / self.norms
        self.subtracted = 0
        self.tables = self._newton_tables(samples)

        self.indices: list[Index] = []
        self.rows: dict[Index, int] = {}
        # By row: the values, then their differences along one more active parameter at a time.
        self.differences: list[list[Floats]] = []
        self.surpluses = np.zeros((256, values.shape[1]))
        self.sizes: list[float] = []
        self.at_limit: list[bool] = []
        # By accepted index: the parameters in which its child is accepted too.
        self.accepted: dict[Index, set[int]] = {}
        # The parameters whose first degree is accepted, in that order.
        self.ranking: list[int] = []
        # With their predicted sizes.
        self.candidates: dict[Index, float] = {}
        # The rows that were candidates before, with their predicted sizes.
        self.outcomes: list[tuple[int, float]] = []
        # A heap of (minus the size, whether it is a candidate, index).
        self.queue: list[tuple[float, bool, Index]] = []

    def run(self, rtol: float) -> Grid:
        target = _INTERPOLATION_SHARE * rtol
        self._evaluate(())
        self._accept(())
        states = []
        while True:
            frontier, errors, reducible = self._estimate()
            states.append((frontier, errors))
            count = len(self.indices)
            if errors.max() <= target or count >= self.budget:
                break
            if reducible < _EXPLAINED_SHARE * errors.max():
                self._explore()
                if len(self.indices) == count and reducible < _HOPELESS_SHARE * errors.max():
                    break
            if not self.queue:
                break
            goal = min(len(self.indices) + 1 + count // _GROWTH_BY_STEPS, self.budget)
            while self.queue and len(self.indices) < goal:
                self._step()
        if not errors.max() <= target:
            # More nodes need not be better then, and they cost on every point.
            enough = max(target, _NEARLY_BEST * min(errors.max() for _, errors in states))
            frontier, errors = next(state for state in states if state[1].max() <= enough)
        return self._finish(frontier, errors, rtol)

    def _evaluate(self, index: Index) -> None:
        """Evaluate at the node of `index`, and at those of its missing ancestors."""
        if index in self.rows:
            return
        for parent in parents(index):
            self._evaluate(parent)
        differences = [self.function(node(index, self.rules, self.anchor)) / self.norms]
        for position, (parameter, degree) in enumerate(index):
            line = [self.differences[self.rows[with_degree(index, position, k)]][position] for k in range(degree)]
            weights = self.rules[parameter].to_newton[degree, : degree + 1]
            differences.append(weights @ np.array([*line, differences[-1]]))
        row = self.rows[index] = len(self.indices)
        if row == len(self.surpluses):
            self.surpluses = np.vstack([self.surpluses, self.surpluses])
        self.surpluses[row] = differences[-1]
        self.indices.append(index)
        self.differences.append(differences)
        self.at_limit.append(any(degree == self.rules[parameter].degree for parameter, degree in index))
        size = float(np.abs(differences[-1]).max())
        self.sizes.append(size if size < _LARGEST_SIZE else _LARGEST_SIZE)
        if index in self.candidates:
            self.outcomes.append((row, self.candidates.pop(index)))
        heapq.heappush(self.queue, (-self.sizes[row], False, index))

    def _step(self) -> None:
        _, is_candidate, index = heapq.heappop(self.queue)
        if is_candidate:
            self._evaluate(index)
        else:
            self._accept(index)

    def _accept(self, index: Index) -> None:
        if index in self.accepted:
            return
        below = list(parents(index))
        for (parameter, _), parent in zip(index, below, strict=True):
            self._accept(parent)
            self.accepted[parent].add(parameter)
        self.accepted[index] = set()
        if len(index) <= 1:
            # An axis is evaluated two ahead, since one surplus can vanish by symmetry or by chance.
            axes = index or [(parameter, 0) for parameter in range(len(self.rules))]
            for parameter, degree in axes:
                if len(self.indices) < self.budget:
                    self._evaluate(((parameter, min(degree + 2, self.rules[parameter].degree)),))
        if index:
            self._propose_children(index, below)

    def _propose_children(self, index: Index, below: list[Index]) -> None:
        size = self._size(index)
        partners = set.intersection(*(self.accepted[parent] for parent in below))
        if below == [()]:
            # With thousands of parameters, list only the pairs that the budget could ever reach.
            self.ranking.append(index[0][0])
            partners = set(self.ranking[: 2 * MAX_NODES // len(self.ranking)])
        for parameter in sorted(partners):
            child = raised(index, parameter)
            if child not in self.rows and all(parent in self.accepted for parent in parents(child)):
                self._propose(child)
        # Where surpluses grow, small neighbours say nothing of the children, and must not hold them back.
        growing = size > _GROWING * min(map(self._size, below))
        for parameter, degree in index:
            child = raised(index, parameter)
            if degree < self.rules[parameter].degree and child not in self.rows:
                if all(parent in self.accepted for parent in parents(child)):
                    self._propose(child)
                elif growing:
                    self._propose(child, size / _GROWING)

    def _size(self, index: Index) -> float:
        return self.sizes[self.rows[index]]

    def _predicted_size(self, index: Index) -> float:
        """|s_{α-i}| |s_{α-j}| / |s_{α-i-j}| for the two smallest parents, which is exact for a separable function."""
        below = list(parents(index))
        sizes = [self._size(parent) for parent in below]
        smallest, second = sorted(range(len(index)), key=sizes.__getitem__)[:2]
        early, late = sorted((smallest, second))
        _, degree = index[early]
        grandparent = with_degree(below[late], early, degree - 1)
        ratio = sizes[second] / (self._size(grandparent) + _TINY)
        return sizes[smallest] * min(max(ratio, _LEAST_PREDICTED_RATIO), 1.0)

    def _propose(self, index: Index, size: float | None = None) -> None:
        if index in self.candidates or any(degree > self.rules[parameter].degree for parameter, degree in index):
            return
        self.candidates[index] = self._predicted_size(index) if size is None else size
        heapq.heappush(self.queue, (-self.candidates[index], True, index))

    def _estimate(self) -> tuple[Floats, Floats, float]:
        """Return `Grid.frontier`, the error at each probe, and the largest that the surpluses explain."""
        frontier, at_limit = self._frontier()
        squares = np.square(self.surpluses[: len(self.indices)])
        sampled = self._sampled_errors()
        reducible = math.sqrt((frontier @ squares).max())
        # Surpluses at the highest degree stand for what lies beyond, unless the samples show much less:
        # a law with few moments has a low limit, which a polynomial may just fill.
        shown_share = 9 * sampled.max() ** 2 / (at_limit @ squares).max()
        frontier += at_limit * np.fmin(shown_share, 1.0)
        errors = np.maximum(np.sqrt(frontier @ squares), sampled)
        return frontier, np.nan_to_num(errors, nan=np.inf), reducible

    def _frontier(self) -> tuple[Floats, Floats]:
        """Return the weights of `Grid.frontier` below the highest degree, and ones for the indices at it."""
        at_limit = np.array(self.at_limit, dtype=float)
        weights = np.array([index not in self.accepted for index in self.indices]) * (1 - at_limit)
        predicted = math.fsum(size * size for size in self.candidates.values())
        # The candidates are taken to compare with their predictions as the latest evaluated ones did.
        recent = self.outcomes[-max(_FEWEST_OUTCOMES, len(self.outcomes) // 4) :]
        if len(recent) < _FEWEST_OUTCOMES:
            recent = [(int(np.argmax(self.sizes)), max(self.sizes))]
        recently_predicted = math.fsum(size * size for _, size in recent)
        weights[[row for row, _ in recent]] += predicted / (recently_predicted + _TINY)
        return weights, at_limit

    def _newton_tables(self, points: Floats) -> list[Floats]:
        return [
            rule.newton((column - law.centre) / law.scale)
            for law, rule, column in zip(self.laws, self.rules, points.T, strict=True)
        ]

    def _sampled_errors(self) -> Floats:
        new = slice(self.subtracted, len(self.indices))
        self.residuals -= basis_values(self.indices[new], self.tables, len(self.samples)).T @ self.surpluses[new]
        self.subtracted = new.stop
        squares = np.square(self.residuals)
        # The probes must also pass the smaller check that all points will face.
        return np.asarray(np.sqrt(np.maximum(squares.mean(axis=0), squares[:CHECKS].mean(axis=0) / 2)))

    def _culprits(self) -> list[int]:
        """The parameters that the worst residual depends on, found by bisection."""
        sample, probe = np.unravel_index(np.abs(np.nan_to_num(self.residuals)).argmax(), self.residuals.shape)
        worst = abs(self.residuals[sample, probe])
        count = len(self.indices)
        terms = basis_values(self.indices, [table[:, sample, None] for table in self.tables], 1)[:, 0]
        terms *= self.surpluses[:count, probe]
        users: list[list[int]] = [[] for _ in self.rules]
        for row, index in enumerate(self.indices):
            for parameter, _ in index:
                users[parameter].append(row)
        # Moving a parameter to the anchor removes exactly the terms that use it.
        y = self.samples[sample].copy()
        culprits = []
        blocks = [np.arange(len(self.rules))]
        while blocks:
            block = blocks.pop()
            moved = y.copy()
            rest = terms.copy()
            moved[block] = self.anchor[block]
            rest[[row for parameter in block for row in users[parameter]]] = 0.0
            residual = self.function(moved)[probe] / self.norms[probe] - rest.sum()
            if abs(residual) >= worst / 4:
                y = moved
                terms = rest
            elif len(block) == 1:
                culprits.append(int(block[0]))
            elif len(block):
                blocks += np.array_split(block, 2)
        return sorted(culprits)

    def _explore(self) -> None:
        """Add the lowest missing indices in which all the culprits interact."""
        culprits = self._culprits()
        count = len(self.indices)
        if not culprits or 2 ** len(culprits) > self.budget - count:
            return
        goal = min(count + 2 + count // _GROWTH_BY_EXPLORING, self.budget)
        shell: list[Index] = [tuple((parameter, 1) for parameter in culprits)]
        while shell and len(self.indices) < goal:
            for index in shell:
                if len(self.indices) < goal:
                    self._evaluate(index)
            above = {raised(index, m) for index in shell for m, degree in index if degree < self.rules[m].degree}
            shell = sorted(above)

    def _finish(self, frontier: Floats, errors: Floats, rtol: float) -> Grid:
        """Prune the first len(frontier) indices to the nodes that matter, and choose the terms to keep."""
        indices = self.indices[: len(frontier)]
        surpluses = self.surpluses[: len(frontier)]
        # Pruning may add a quarter of the error that is there already, or a twentieth of the tolerance.
        prunable = np.maximum(errors, rtol / 5) / 4
        needed, _ = _significant(indices, surpluses * np.sqrt(1 + frontier)[:, None], prunable)
        # Axis nodes are how the other points show that they depend on something which the probes do not.
        axes = [row for row, index in enumerate(indices) if len(index) == 1]
        if len(axes) <= max(64, len(needed)):
            needed = sorted({*needed, *axes})
        pruned = np.ones(len(indices), dtype=bool)
        pruned[needed] = False
        errors = np.hypot(errors, np.sqrt(np.square(surpluses[pruned]).sum(axis=0)))
        indices = [indices[row] for row in needed]
        coefficients = surpluses[needed]
        Sweeps(indices, lambda parameter: self.rules[parameter].to_chaos).apply(coefficients)
        # The samples' norm is too small when rare parameters carry it, and the terms' when they diverge.
        norms = np.sqrt(np.square(coefficients).sum(axis=0))
        norms = np.where(errors < 0.1 * norms, norms, np.minimum(norms, 1.0)) + _TINY
        droppable = np.maximum(_DROPPED_SHARE * rtol, errors / norms / 3)
        kept, dropped = _significant(indices, coefficients / norms, droppable)
        return Grid(indices, kept, frontier[needed], float((errors / norms + dropped).max()))


def _significant(indices: list[Index], terms: Floats, tolerances: Floats) -> tuple[list[int], Floats]:
    """Return a downward-closed set of rows that omits at most `tolerances` by column, and what it omits."""
    rows = {index: row for row, index in enumerate(indices)}
    # The envelope of a row is the largest relative size of it and of all above it.
    envelope = np.nan_to_num(np.abs(terms) / tolerances).max(axis=1).tolist()
    for row in reversed(range(len(indices))):
        for parent in parents(indices[row]):
            envelope[rows[parent]] = max(envelope[rows[parent]], envelope[row])
    # Smallest first, and children before their parents; the zero index is last, and always stays.
    order = np.argsort(-np.array(envelope), kind="stable")[::-1]
    omitted = np.sqrt(np.cumsum(np.square(terms[order[:-1]]), axis=0))
    count = int((omitted <= tolerances).all(axis=1).sum())
    return sorted(order[count:].tolist()), omitted[count - 1] if count else np.zeros(terms.shape[1])
