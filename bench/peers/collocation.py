"""The sparse-grid peer. It gets its grid ready-made: only the set-up, the solves and the moments are timed."""

import itertools
from collections.abc import Iterator
from functools import partial

from scipy.sparse import csr_array

from chaosfem._base.types import Floats

from .rules import Rules
from .sparse_grids import FAMILIES, Interpolant, Samples, Surplus, combine, greedy, surpluses_of
from .stacks import Stacks
from .timing import Measurement, Task, Trial
from .workers import Sampler, Stack, Workers

# A grid that only just meets an accuracy needs exact solves, so one with this share of the error is tried too.
_SLACK = 0.75


class _Sequence:
    """The grids of one family, in the order that the search finds on the coarse mesh."""

    def __init__(self, family: str, coarse: Task, coarse_samples: Samples, fine: Interpolant) -> None:
        self.family, parameters = family, coarse.problem.parameters
        self._coarse, self._fine = Interpolant(coarse_samples, coarse.reference), fine
        self._search = greedy(self._coarse, surpluses_of(family, Rules(parameters[0])), len(parameters))
        self._surpluses: list[Surplus] = []
        self._coarse_errors: list[float] = []
        self._errors: list[float] = []

    def coarse_size(self, accuracy: float, most: int) -> int:
        """The points for an accuracy on the coarse mesh, or `most` if it is far from enough."""
        while min(self._coarse_errors, default=1) > accuracy:
            if len(self._coarse.points) > 1.5 * most:
                return 2 * most
            self._extend()
        return len(combine(self._surpluses[: _first_within(self._coarse_errors, accuracy)])[0])

    def grid(self, accuracy: float) -> tuple[Floats, csr_array]:
        """The first that meets an accuracy on the problem's own mesh."""
        while min(self._errors, default=1) > accuracy:
            done = len(self._errors)
            while len(self._surpluses) < done + 16:
                self._extend()
            following = self._surpluses[done : done + 16]
            self._fine.samples.fetch(point for surplus in following for point in surplus.points)
            self._errors += map(self._fine.add, following)
            if len(self._fine.points) > 20_000:
                raise RuntimeError(f"sparse grids stall at {min(self._errors):.1e} from the reference")
        return combine(self._surpluses[: _first_within(self._errors, accuracy)])

    def _extend(self) -> None:
        surplus, error = next(self._search)
        self._surpluses.append(surplus)
        self._coarse_errors.append(error)


def _first_within(errors: list[float], accuracy: float) -> int:
    return next(count for count, error in enumerate(errors, 1) if error <= accuracy)


class Collocation:
    def __init__(self, task: Task, coarse: Task, stacks: Stacks, workers: Workers) -> None:
        self._task, self._stacks, self._workers = task, stacks, workers
        sampler = Sampler(coarse.case, coarse.problem, Stack("scikit-fem", "SuperLU CG"))
        sampler.set_up()
        coarse_samples, samples = Samples(sampler.solutions), Samples(workers.solutions)
        self._sequences = [
            _Sequence(family, coarse, coarse_samples, Interpolant(samples, task.reference)) for family in FAMILIES
        ]

    def measurements(self) -> Iterator[Measurement]:
        for accuracy in self._task.accuracies:
            trials = []
            for family, points, to_chaos in self.grids(accuracy, (1, _SLACK)):
                for stack in self._stacks.contenders(len(points)):
                    trials += self._trials(family, points, to_chaos, stack, accuracy)
            yield self._task.cheapest(trials, accuracy)

    def grids(self, accuracy: float, shares: tuple[float, ...]) -> list[tuple[str, Floats, csr_array]]:
        """For each share of the accuracy, the smallest grid of any family."""
        sizes: list[int] = []
        for sequence in self._sequences:
            sizes.append(sequence.coarse_size(accuracy, min(sizes, default=10_000)))
        close = list(itertools.compress(self._sequences, [size <= 1.25 * min(sizes) for size in sizes]))
        self._workers.pose(self._task.case, self._task.problem, self._stacks.contenders(1000)[0])
        self._workers.set_up()
        best = [
            min(((sequence.family, *sequence.grid(share * accuracy)) for sequence in close), key=lambda g: len(g[1]))
            for share in shares
        ]
        return list({len(grid[1]): grid for grid in best}.values())

    def _trials(self, family: str, points: Floats, to_chaos: csr_array, stack: Stack, accuracy: float) -> list[Trial]:
        task, trials = self._task, []

        def suffices(stack: Stack) -> bool:
            run = partial(self._workers.collocation, task.case, task.problem, stack, points, to_chaos)
            trials.append(task.trial(run, f"{len(points)} points ({family}); {stack}"))
            return trials[-1].first.error <= accuracy

        self._stacks.fewest_steps(stack, suffices)
        return trials
