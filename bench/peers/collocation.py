"""The sparse-grid peer. It gets its grid ready-made: only the set-up, the solves and the moments are timed."""

import itertools
from collections.abc import Iterator
from functools import partial

from scipy.sparse import csr_array

import chaosfem as cf

from ..measure import Floats
from .accuracy import Reference
from .assembler import Discrete
from .rules import Rules
from .sparse_grids import FAMILIES, Interpolant, Samples, Surplus, combine, greedy, surpluses_of
from .stacks import Stacks
from .timing import Measurement, Task, Trial
from .workers import Sampler, Stack, Workers

# A grid that only just meets an accuracy needs exact solves, so one with this share of the error is tried too.
_SLACK = 0.75


class GridSearch:
    """The grids of one family, in the order that the search finds on the coarse mesh."""

    def __init__(self, family: str, problem: cf.Diffusion, samples: Samples, reference: Reference) -> None:
        self.family = family
        self._interpolant = Interpolant(samples, reference)
        parameters = problem.parameters
        self._search = greedy(self._interpolant, surpluses_of(family, Rules(parameters[0])), len(parameters))
        self._surpluses: list[Surplus] = []
        self._errors: list[float] = []

    def size(self, accuracy: float, most: int) -> int:
        """The points for an accuracy on the coarse mesh, or twice `most` if that is far from enough."""
        while min(self._errors, default=1) > accuracy:
            if len(self._interpolant.points) > 1.5 * most:
                return 2 * most
            self.first(len(self._surpluses) + 1)
        return len(self.grid(accuracy)[0])

    def grid(self, accuracy: float) -> tuple[Floats, csr_array]:
        """For an accuracy that `size` has reached."""
        return combine(self._surpluses[: _first_within(self._errors, accuracy)])

    def first(self, count: int) -> list[Surplus]:
        while len(self._surpluses) < count:
            surplus, error = next(self._search)
            self._surpluses.append(surplus)
            self._errors.append(error)
        return self._surpluses[:count]


def grid_searches(problem: cf.Diffusion, reference: Reference) -> list[GridSearch]:
    """One for each family, on a coarse problem."""
    sampler = Sampler(Discrete(problem), Stack("SuperLU CG"))
    sampler.set_up()
    samples = Samples(sampler.solutions)
    return [GridSearch(family, problem, samples, reference) for family in FAMILIES]


def grid_sizes(searches: list[GridSearch], accuracy: float) -> list[int]:
    sizes: list[int] = []
    for search in searches:
        sizes.append(search.size(accuracy, min(sizes, default=20_000)))
    return sizes


class _Sequence:
    """The grids of a search, with their errors on the problem's own mesh."""

    def __init__(self, search: GridSearch, fine: Interpolant) -> None:
        self.search = search
        self._fine = fine
        self._errors: list[float] = []

    def grid(self, accuracy: float) -> tuple[Floats, csr_array]:
        """The first that meets an accuracy."""
        while min(self._errors, default=1) > accuracy:
            done = len(self._errors)
            following = self.search.first(done + 16)[done:]
            self._fine.samples.fetch(point for surplus in following for point in surplus.points)
            self._errors += map(self._fine.add, following)
            if len(self._fine.points) > 20_000:
                raise RuntimeError(f"sparse grids stall at {min(self._errors):.1e} from the reference")
        return combine(self.search.first(_first_within(self._errors, accuracy)))


def _first_within(errors: list[float], accuracy: float) -> int:
    return next(count for count, error in enumerate(errors, 1) if error <= accuracy)


class Collocation:
    def __init__(self, task: Task, coarse: Task, stacks: Stacks, workers: Workers) -> None:
        self._task, self._stacks, self._workers = task, stacks, workers
        samples = Samples(workers.solutions)
        self._searches = grid_searches(coarse.problem, coarse.reference)
        self._sequences = [_Sequence(search, Interpolant(samples, task.reference)) for search in self._searches]

    def measurements(self) -> Iterator[Measurement]:
        for accuracy in self._task.accuracies:
            trials = []
            for family, points, to_chaos in self.grids(accuracy, (1, _SLACK)):
                for stack in self._stacks.contenders(len(points)):
                    trials += self._trials(family, points, to_chaos, stack, accuracy)
            yield self._task.cheapest(trials, accuracy)

    def grids(self, accuracy: float, shares: tuple[float, ...]) -> list[tuple[str, Floats, csr_array]]:
        """For each share of the accuracy, the smallest grid of any family."""
        sizes = grid_sizes(self._searches, accuracy)
        close = list(itertools.compress(self._sequences, [size <= 1.25 * min(sizes) for size in sizes]))
        self._workers.pose(self._task.discrete, self._stacks.contenders(1000)[0])
        self._workers.set_up()
        best = [
            min(((each.search.family, *each.grid(share * accuracy)) for each in close), key=lambda g: len(g[1]))
            for share in shares
        ]
        return list({len(grid[1]): grid for grid in best}.values())

    def _trials(self, family: str, points: Floats, to_chaos: csr_array, stack: Stack, accuracy: float) -> list[Trial]:
        task, trials = self._task, []

        def suffices(stack: Stack) -> bool:
            run = partial(self._workers.collocation, task.discrete, stack, points, to_chaos)
            trials.append(task.trial(run, f"{len(points)} points ({family}); {stack}"))
            return trials[-1].first.error <= accuracy

        self._stacks.fewest_steps(stack, suffices)
        return trials
