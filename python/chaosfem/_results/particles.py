"""Particles from some starts, in each draw of an ensemble or each sample of a solution's parameters."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._base.checks import point_text
from .._base.communicator import Communicator
from .._base.errors import InputError, warn
from .._base.memory import require_memory
from .._base.types import Bools, Floats
from .._fields.draws import LANES, Batch
from .._mesh.location import Located
from .._mesh.mesh import Mesh
from .._terms.problem import Problem
from .nodal import locate
from .sampled import Sampled
from .tracker import Flow, Followed, Outlines, Tracker

T = TypeVar("T")

_DRAWS_WITH_PATHS = 100
_MOST_PATHS = 10_000
"""So many draws keep their paths, or fewer with many starts. More take memory, and crowd a picture."""
_BYTES_PER_PARTICLE = 256


class Flows(ABC):
    """The flow in each of some draws. `parameters` has a row for each."""

    def __init__(self, problem: Problem, order: int, tracker: Tracker, parameters: Floats, comm: Communicator) -> None:
        self.problem = problem
        self.order = order
        self.tracker = tracker
        self.parameters = parameters
        self.count = len(parameters)
        self.comm = comm

    @abstractmethod
    def each(self, read: Callable[[Flow], T], values_per_draw: int) -> list[T]:
        """What `read` makes of each few draws in turn. It holds so many values while it works."""

    @abstractmethod
    def batch(self, number: int) -> Batch:
        """The inputs of the draws from `number` times `LANES` on."""

    def outlines(self, trace: Callable[[Flow], Outlines]) -> list[Outlines]:
        """As `each`. The draws may come in any order, and their flows need only hold where the outlines reach."""
        return self.each(trace, len(self.problem.mesh.cells))

    def never_pumping(self, wells: list[int]) -> list[int]:
        """Those of some wells that pump in no draw."""
        for number in range(math.ceil(self.count / LANES) if self.tracker.has_random_rates else 1):
            rates = self.tracker.rates(self.batch(number))
            wells = [well for well in wells if rates[well].min() >= 0]
            if not wells:
                break
        return wells

    def sampled(self, times: Floats, label: str, find_times: Callable[[Flows], Floats]) -> Sampled | None:
        """The times as draws, if that is what they are. `find_times` gives them again in other flows."""
        return None


@dataclass(frozen=True, eq=False)
class Tracks:
    """Arrays have a row for each draw. Their next axis is that of the starts, if those are rows of points."""

    mesh: Mesh
    problem: Problem | None
    start: Floats
    backward: bool
    until: float
    parameters: Floats
    times: Floats
    """Infinite for a particle that does not leave, and NaN in a draw that has failed."""
    ends: Floats
    paths: list[Floats]
    """Those of the first draws, start after start, as rows of points."""
    sampled: Sampled | None
    """The times, if each particle belongs to a draw of an ensemble."""

    def __getstate__(self) -> dict[str, object]:
        """The problem is only for pictures, and may hold a user's functions."""
        return {**vars(self), "problem": None}

    @property
    def known_times(self) -> Floats:
        """Those of all draws that have not failed, in one row."""
        return self.times[~np.isnan(self.times)]

    def quantiles(self, probabilities: list[float]) -> Floats:
        """Of the times. Each is one of them, since there is nothing between a finite and an infinite time."""
        return np.asarray(np.quantile(self.known_times, probabilities, method="inverted_cdf"))

    def describe_staying(self) -> str:
        """Of the particles that do not leave, if there are any."""
        count = int(np.isinf(self.times).sum())
        if self.until < np.inf:
            return f"{count:,} still inside at {self.until:.4g}" if count else ""
        return f"{count:,} never leave{'s' * (count == 1)}" if count else ""


def locate_starts(mesh: Mesh, start: Floats) -> Located:
    """Its points are one, or rows of them."""
    cells, reference = locate(mesh, "start", start)
    if not len(cells):
        raise InputError("start must have at least one point")
    return Located(start, cells, reference)


def track(flows: Flows, starts: Located, *, backward: bool, until: float) -> Tracks:
    mesh = flows.problem.mesh
    start, cells, reference = starts
    particles = flows.count * len(cells)
    require_memory(particles * _BYTES_PER_PARTICLE, f"tracking {particles:,} particles")
    shape = (flows.count, *start.shape[:-1])

    def followed(own: Flows, draws_with_paths: int) -> Followed:
        def read(flow: Flow) -> Followed:
            kept = max(draws_with_paths - flow.first, 0) * len(cells)
            return own.tracker.follow(flow, cells, reference, backward=backward, until=until, kept_paths=kept)

        return Followed.joined(own.each(read, len(cells)))

    def find_times(other: Flows) -> Floats:
        return finite_times(followed(other, 0).times.reshape(shape), until, " with resampled inputs")

    times, ends, _, paths = followed(flows, min(_DRAWS_WITH_PATHS, max(_MOST_PATHS // len(cells), 1)))
    warn_of_failures(np.isnan(times[:, 0]), "their particles have NaN for times and places")
    times = times.reshape(shape)
    label = f"the travel time from {point_text(start)}" if start.ndim == 1 else "the travel time"
    sampled = flows.sampled(times, label, find_times)
    ends = ends.reshape(*shape, mesh.dim)
    return Tracks(mesh, flows.problem, start, backward, until, flows.parameters, times, ends, paths, sampled)


def warn_of_failures(has_failed: Bools, consequence: str) -> None:
    if has_failed.all():
        raise InputError(f"none of the first {len(has_failed):,} draws could be solved: take more samples")
    if has_failed.any():
        warn(f"{has_failed.sum():,} of the {len(has_failed):,} draws could not be solved, so {consequence}")


def finite_times(times: Floats, until: float, draws: str = "") -> Floats:
    """The times, if all are finite. `draws` says which they are, for the message."""
    if staying := int(np.isinf(times).reshape(len(times), -1).any(axis=1).sum()):
        fate = "never leaves" if until == np.inf else f"has not left by the time {until:g}"
        raise InputError(
            f"in {staying:,} of the {len(times):,} draws{draws} {'a' if times.ndim > 1 else 'the'} particle {fate}, "
            "so the travel time has no mean. `times` holds them all, with infinity for those"
        )
    return times
