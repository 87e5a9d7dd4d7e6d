"""chaosfem's two rows: the adaptive loop, and a solve on a ready-made index set."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import chaosfem as cf

from .accuracy import Moments, Reference
from .cases import CORES
from .sparse_grids import Index, successors
from .timing import Measurement, Run, Task, Trial, posed_afresh, timed


def adapt_on_the_mesh(problem: cf.Diffusion, rtol: float) -> cf.Solution:
    return cf.adapt(problem, rtol=rtol, strategy=cf.Strategy(refinement="none"), progress=False, threads=CORES).solution


def _trial(task: Task, solve: Callable[[cf.Diffusion], cf.Solution], setting: str) -> Trial:
    found: list[cf.IndexSet] = []

    def work(problem: cf.Diffusion) -> Moments:
        solution = solve(problem)
        found.append(solution.indices)
        return Moments.of(solution)

    def run() -> Run:
        return timed(partial(work, posed_afresh(task.problem)))

    first = task.trial(run, setting).first
    indices = np.asarray(found[0]).tolist()
    return Trial(run, replace(first, setting=f"{len(indices)} indices; {setting}", indices=indices))


def falling_tolerances(is_large: bool) -> list[float]:
    """A large problem is measured at one accuracy, so it starts nearer to that, with smaller steps."""
    first, factor = (0.028, 0.85) if is_large else (0.1, 0.7)
    return [float(f"{first * factor**step:.2g}") for step in range(20)]


def adapt_measurements(task: Task) -> Iterator[Measurement]:
    trials: list[Trial] = []
    for rtol in falling_tolerances(task.case.is_large):
        trials.append(_trial(task, partial(adapt_on_the_mesh, rtol=rtol), f"rtol={rtol:g}"))
        if trials[-1].first.error <= task.accuracies[-1]:
            break
    for accuracy in task.accuracies:
        yield task.cheapest(trials, accuracy)


def _ranked_indices(reference: Reference) -> list[Index]:
    """By the size of the reference's modes, such that every beginning of the list is downward closed."""
    solution = reference.solution
    sizes = dict(zip(solution.indices, map(reference.norm, np.ascontiguousarray(solution.modes.T)), strict=True))
    ranked: list[Index] = []
    members: set[Index] = set()
    queue = [(0.0, (0,) * len(next(iter(sizes))))]
    while queue:
        _, index = heapq.heappop(queue)
        ranked.append(index)
        members.add(index)
        for raised in successors(index, members):
            if raised in sizes:
                heapq.heappush(queue, (-sizes[raised], raised))
    return ranked


def solve_measurements(task: Task) -> Iterator[Measurement]:
    ranked = _ranked_indices(task.reference)

    def trial(size: int, rtol: float) -> Trial:
        indices = cf.IndexSet(ranked[:size])
        solve = partial(cf.solve, indices=indices, rtol=rtol, quadrature=task.case.quadrature, threads=CORES)
        return _trial(task, solve, f"rtol={rtol:g}")

    fails = 1
    for accuracy in task.accuracies:
        trials: list[Trial] = []
        size, works, tight = 2 * fails, len(ranked), accuracy / 100
        while works - fails > max(1, works // 30):
            trials.append(trial(size, tight))
            if trials[-1].first.error <= accuracy:
                works = size
            else:
                fails = size
            size = min(2 * fails, (works + fails) // 2)
        # As for the sparse grids, a slightly larger set leaves room for a looser solve.
        for size in (works, works + max(1, works // 8)):
            for factor in (10, 5, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02):
                trials.append(trial(size, float(f"{factor * accuracy:.1g}")))
                if trials[-1].first.error <= accuracy:
                    break
        yield task.cheapest(trials, accuracy)
