"""Times the assembly and every solver on a problem, so that the sampling peers run on the fastest."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from chaosfem._base.runtime import running

from ..measure import best_seconds
from .assembler import Assembler, Discrete
from .cases import CORES
from .rules import scipy_distribution
from .solvers import BATCH, MOST_STEPS
from .workers import SOLVERS, Stack


@dataclass(frozen=True)
class Cost:
    """Seconds on one core."""

    set_up: float
    sample: float

    def of(self, samples: int) -> float:
        return self.set_up + self.sample * samples / CORES


def _best_of_two(work: Callable[[], object]) -> float:
    return best_seconds(work, repeats=2)[0]


class Stacks:
    def __init__(self, discrete: Discrete, solvers: Iterable[str]) -> None:
        self.costs: dict[str, Cost] = {}
        self.enough_steps: dict[str, int] = {}
        """By solver: more than any measured accuracy needs."""
        with running(1):
            self._measure(discrete, solvers)

    def _measure(self, discrete: Discrete, solvers: Iterable[str]) -> None:
        parameters = discrete.problem.parameters
        y = scipy_distribution(parameters[0]).rvs((BATCH, len(parameters)), random_state=0)
        assembler = Assembler(discrete)
        set_up = _best_of_two(assembler.set_up)
        self.costs["assembly"] = Cost(set_up, _best_of_two(partial(assembler.systems, y)) / BATCH)
        entries, right_sides = assembler.systems(y)
        for name in solvers:
            set_up = _best_of_two(partial(SOLVERS[name], assembler))
            solver = SOLVERS[name](assembler)
            count = max(solver.together, 2)
            solve = partial(solver.deviations, entries[:count], right_sides[:count], MOST_STEPS)
            self.costs[name] = Cost(set_up, _best_of_two(partial(solve, 3e-3)) / count)
            solve(1e-7)
            self.enough_steps[name] = 2 * solver.steps_taken

    def seconds(self, stack: Stack, samples: int) -> float:
        """A forecast."""
        return self.costs["assembly"].of(samples) + self.costs[stack.solver].of(samples)

    def contenders(self, samples: int) -> list[Stack]:
        """The fastest for so many samples, and the next if the forecast cannot tell them apart."""
        stacks = [Stack(solver) for solver in self.enough_steps]
        stacks.sort(key=lambda stack: self.seconds(stack, samples))
        return [stack for stack in stacks[:2] if self.seconds(stack, samples) <= 1.4 * self.seconds(stacks[0], samples)]

    def fewest_steps(self, stack: Stack, suffices: Callable[[Stack], bool]) -> Stack:
        """By doubling and bisection, to within a tenth."""
        works = self.enough_steps[stack.solver]
        fails, steps = 0, max(works // 8, 1)
        while works - fails > max(1, works // 10):
            if suffices(stack._replace(steps=steps)):
                works = steps
            else:
                fails = steps
            steps = min(max(2 * fails, fails + 1, works // 2 * (not fails)), (works + fails) // 2)
        return stack._replace(steps=works)
