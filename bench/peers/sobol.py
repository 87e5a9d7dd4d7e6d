"""The scrambled Sobol peer. The error is the RMS over scramblings, and the time is that of one."""

import math
import time
from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from ..measure import Floats
from .rules import scipy_distribution
from .stacks import Stacks
from .timing import Measurement, Task
from .workers import Stack, Workers

_SCRAMBLINGS = 4
_COUNTS = [2**power * quarters for power in range(2, 24) for quarters in (4, 5, 6, 7)]


def _points(task: Task, seed: int, count: int) -> Floats:
    parameters = task.problem.parameters
    levels = qmc.Sobol(len(parameters), seed=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return np.asarray(scipy_distribution(parameters[0]).ppf(levels + 2.0**-31))


def _with_fewest_steps(task: Task, stacks: Stacks, workers: Workers, stack: Stack, accuracy: float) -> Stack:
    """Enough for the solver's error to be a third of the accuracy, which adds a twentieth to the sampling error."""
    points = _points(task, 0, 32)
    exact = workers.average(task.discrete, stack, points).moments

    def suffices(stack: Stack) -> bool:
        return task.reference.error(workers.average(task.discrete, stack, points).moments, exact) <= accuracy / 3

    return stacks.fewest_steps(stack, suffices)


def _errors(task: Task, workers: Workers, stack: Stack) -> dict[int, float]:
    """By count, as far as the time allows."""
    workers.pose(task.discrete, stack)
    workers.set_up()
    errors: dict[int, float] = {}
    sums, done, deadline = np.zeros((_SCRAMBLINGS, 1, 1)), 0, time.perf_counter() + 3 * task.cap
    for count in _COUNTS:
        sums = sums + np.array([workers.sums(_points(task, seed, count)[done:]) for seed in range(_SCRAMBLINGS)])
        each = [task.reference.error(workers.moments(own / count)) for own in sums]
        errors[count], done = math.hypot(*each) / math.sqrt(_SCRAMBLINGS), count
        if errors[count] <= task.accuracies[-1] or (count >= 256 and time.perf_counter() > deadline):
            break
    return errors


def _extrapolated_count(errors: dict[int, float], accuracy: float) -> int:
    """At the rate 1/N, from the last two powers of two, where Sobol points are at their best."""
    constants = [count * error for count, error in errors.items() if count.bit_count() == 1]
    return max(round(np.exp(np.log(constants[-2:]).mean()) / accuracy), max(errors) + 1)


def sobol_measurements(task: Task, stacks: Stacks, workers: Workers) -> Iterator[Measurement]:
    # The sweep's solves need only be good beside the sampling errors that it has the time to reach.
    sweep_accuracy = max(task.accuracies[-1], 3e-4)
    errors = _errors(
        task, workers, _with_fewest_steps(task, stacks, workers, stacks.contenders(1000)[0], sweep_accuracy)
    )
    for accuracy in task.accuracies:
        found = next((count for count, error in errors.items() if error <= accuracy), None)
        count = found or _extrapolated_count(errors, accuracy)
        stack = _with_fewest_steps(task, stacks, workers, stacks.contenders(count)[0], accuracy)
        run_count = count
        while run_count > 128 and stacks.seconds(stack, run_count) > task.cap / 5:
            run_count //= 2
        points, repeats = _points(task, 0, run_count), min(task.repeats, 2)
        seconds = min(workers.average(task.discrete, stack, points).seconds for _ in range(repeats))
        set_up = stacks.seconds(stack, 0)
        seconds += max(seconds - set_up, 0) * (count / run_count - 1)
        kind = "measured" if found and run_count == count else "extrapolated"
        yield Measurement(seconds, errors[count] if found else accuracy, f"{count} points; {stack}", kind)
