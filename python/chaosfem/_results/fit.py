"""What a posterior holds besides its draws: the measurements, the diagnostics, and where its chains stand."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .._base.types import Floats, Ints


class Diagnosis(NamedTuple):
    """Of one input, or of the computed measurements."""

    name: str
    effective: float
    """How many independent draws the ensemble is worth for it."""
    r_hat: float


class Progress(NamedTuple):
    """The counts from which a run goes on."""

    iteration: int
    stride: int
    """Every so many iterations are kept."""
    angle: float
    careful_share: float
    solves: int
    failures: int
    walk_angle: float
    """Of the moves of inputs in which the measurements jump, or zero without any."""
    fineness: float
    """Of the steps to the measurements' times, or zero."""

    @property
    def has_gradient(self) -> bool:
        return not self.walk_angle


@dataclass(frozen=True, eq=False)
class Fit:
    """Draw k belongs to chain k modulo their number. So each of a standard error's replicates has its own chains."""

    labels: list[str]
    """Of the measured quantities."""
    which: Ints
    """Like the next three, it has an entry for each measurement. It is the number of its quantity."""
    values: Floats
    noises: Floats
    times: Floats | None
    residuals: Floats
    """Computed less measured, in noises, as (draws, measurements)."""
    best: Mapping[uuid.UUID, Floats]
    """As a design's given values, for one draw."""
    diagnoses: list[Diagnosis]
    converged: bool
    progress: Progress
    scores: Floats
    """Of the chains, as (scores, chains)."""
    metric: tuple[Floats, Floats, Floats, float]
    """The arguments of their `Metric`."""
    marks: Floats
    """Some numbers that tell the prior from another."""

    @property
    def inputs(self) -> list[str]:
        return [each.name for each in self.diagnoses[:-1]]

    @property
    def chains(self) -> int:
        return int(self.scores.shape[1])
