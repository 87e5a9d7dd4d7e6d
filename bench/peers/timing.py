"""Measurements, and the way from candidate settings to the cheapest one."""

import gc
import pickle
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import chaosfem as cf

from .accuracy import Moments, Reference
from .assembler import Discrete
from .cases import Case


class Run(NamedTuple):
    seconds: float
    moments: Moments


@dataclass(frozen=True)
class Measurement:
    seconds: float
    error: float
    setting: str
    kind: str = "measured"
    """Or "extrapolated", or "capped" if it was stopped after `seconds`."""
    indices: list[list[int]] | None = None


def timed(work: Callable[[], Moments]) -> Run:
    # The pause lets the threads of whoever ran last stop spinning.
    time.sleep(0.02)
    gc.disable()
    try:
        start = time.perf_counter()
        moments = work()
        return Run(time.perf_counter() - start, moments)
    finally:
        gc.enable()


def posed_afresh(problem: cf.Diffusion) -> cf.Diffusion:
    """A copy as its constructor leaves it, with chaosfem's tables for the distributions forgotten."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("chaosfem._chaos", "chaosfem._fields")):
            for value in vars(module).values():
                if hasattr(value, "cache_clear") and value.__module__ == name:
                    value.cache_clear()
    copy: cf.Diffusion = pickle.loads(pickle.dumps(problem))
    return copy.with_mesh(copy.mesh)


@dataclass(frozen=True)
class Task:
    """One problem, as every method gets it."""

    case: Case
    problem: cf.Diffusion
    reference: Reference
    accuracies: tuple[float, ...]
    """Falling."""
    repeats: int
    cap: float
    """The seconds that a hopeless method may take."""

    @property
    def discrete(self) -> Discrete:
        return Discrete(self.problem, quadrature=self.case.quadrature, is_reordered=self.case.is_large)

    def trial(self, run: Callable[[], Run], setting: str) -> "Trial":
        seconds, moments = run()
        return Trial(run, Measurement(seconds, self.reference.error(moments), setting))

    def cheapest(self, trials: Iterable["Trial"], accuracy: float) -> Measurement:
        """The best time of the fastest trial that meets the accuracy. Close runners-up are repeated too."""
        good = sorted((trial for trial in trials if trial.first.error <= accuracy), key=lambda t: t.first.seconds)
        if not good:
            raise RuntimeError(f"no setting reached {accuracy:g} on {self.case.title}")
        results = []
        for run, first in good[:2]:
            if first.seconds <= 1.25 * good[0].first.seconds:
                repeats = self.repeats if first.seconds < 0.5 else min(self.repeats, 2)
                seconds = min([first.seconds, *(run().seconds for _ in range(repeats - 1))])
                results.append(replace(first, seconds=seconds))
        return min(results, key=lambda result: result.seconds)


class Trial(NamedTuple):
    run: Callable[[], Run]
    first: Measurement
