"""Problems in time on the unit square, drawn at random, and described without chaosfem.

The two halves x < 1/2 and x > 1/2 may differ in conductivity and storage, and the right one may store nothing. All
values are measured from a datum, which is also the initial state unless the start is steady.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import chaosfem as cf

from ..measure import Floats

_SLOW = 1e-4
"""A ramp is a sine of this frequency, over the frequency."""


class Schedule(NamedTuple):
    """`before` plus the real part of Σ weight exp(rate (t - start)), each from its start on."""

    series: cf.Series
    before: float
    parts: list[tuple[float, complex, complex]]


def drawn_schedule(rng: np.random.Generator, end: float) -> Schedule:
    kind = rng.choice(["constant", "step", "linear", "sine"])
    if kind == "sine":
        frequency = 2 * np.pi * rng.uniform(0.5, 3) / end
        return Schedule(cf.Series(lambda t: np.sin(frequency * t)), 0.0, [(0, -1j, 1j * frequency)])
    times = np.append(0, np.sort(rng.uniform(0, end, 0 if kind == "constant" else rng.integers(1, 5))))
    values = np.append(1, rng.choice([0, 1], len(times) - 1) * rng.uniform(-1, 2, len(times) - 1))
    before = float(rng.choice([0, 0.4]))
    parts: list[tuple[float, complex, complex]]
    if kind == "linear":
        bends = np.diff(np.diff(values) / np.diff(times), prepend=0, append=0) * end / _SLOW
        parts = [(0, 1 - before, 0), *((t, -1j * b, 1j * _SLOW / end) for t, b in zip(times, bends, strict=True))]
    else:
        parts = [(t, jump, 0) for t, jump in zip(times, np.diff(values, prepend=before), strict=True)]
    return Schedule(
        cf.Series(times, values, kind="linear" if kind == "linear" else "step", before=before), before, parts
    )


class Wave(NamedTuple):
    amplitude: float
    numbers: tuple[int, int] = (0, 0)

    def __call__(self, x: Any) -> Floats:
        return np.asarray(
            self.amplitude * np.cos(np.pi * self.numbers[0] * x[0]) * np.cos(np.pi * self.numbers[1] * x[1])
        )


@dataclass(frozen=True)
class Drawn:
    """log T has a mode for each of the first two parameters, and log S one for the third."""

    is_normal: bool
    log_t: tuple[Wave, Wave]
    log_s: Wave
    right_t: float
    right_s: float
    """The factors of the right half."""
    unit: float
    """Of time."""
    datum: float
    starts_steady: bool
    fixed: dict[str, Schedule | None]
    """The sides that have a given value. Without a schedule, it is the datum."""
    transfer: float
    leakance: float
    ambient: Schedule | None
    """Of the Robin condition on the top."""
    source: Schedule | None
    centre: Floats
    times: Floats

    def bump(self, x: Any) -> Floats:
        return np.asarray(20 * np.exp(-((x[0] - self.centre[0]) ** 2 + (x[1] - self.centre[1]) ** 2) / 0.03))

    def conductivity(self, x: Floats, y: Floats) -> Floats:
        return np.exp(y[0] * self.log_t[0](x) + y[1] * self.log_t[1](x)) * np.where(x[0] > 0.5, self.right_t, 1)

    def storage(self, x: Floats, y: Floats) -> Floats:
        return np.asarray(self.unit * np.exp(y[2] * self.log_s(x)) * np.where(x[0] > 0.5, self.right_s, 1))

    def posed(self, cell_type: str) -> cf.Diffusion:
        law = cf.Normal() if self.is_normal else cf.Uniform(-(3**0.5), 3**0.5)
        mesh = cf.Mesh.rectangle(cells=8, cell_type=cell_type)
        mesh = mesh.with_regions({"first": lambda x: x[0] < 0.5, "second": lambda x: x[0] > 0.5})
        conductivity = cf.exp(cf.AffineField(0, list(self.log_t), law))
        storage = self.unit * cf.exp(cf.AffineField(0, [self.log_s], law))

        def level(schedule: Schedule | None) -> Any:
            return self.datum + (schedule.series if schedule else 0)

        return cf.Diffusion(
            mesh,
            {"first": conductivity, "second": self.right_t * conductivity},
            storage={"first": storage, "second": self.right_s * storage if self.right_s else 0},
            initial="steady" if self.starts_steady else self.datum,
            source=self.source.series * self.bump if self.source else 0,
            dirichlet={side: level(schedule) for side, schedule in self.fixed.items()} or None,
            robin={"top": (self.transfer, level(self.ambient))} if self.transfer else None,
            leakage=(self.leakance, self.datum) if self.leakance else None,
        )


def drawn_problem(rng: np.random.Generator) -> Drawn:
    unit = float(10.0 ** rng.choice([-3, 0, 6]))
    end = unit * 10 ** rng.uniform(-0.7, 0.7)
    std = 10 ** rng.uniform(-2, -0.3)

    def wave(amplitude: float) -> Wave:
        return Wave(amplitude, (int(rng.integers(3)), int(rng.integers(3))))

    def maybe(chance: float) -> Schedule | None:
        return drawn_schedule(rng, end) if rng.random() < chance else None

    fixed = {side: maybe(0.5) for side in ("left", "right") if rng.random() < 0.6}
    transfer = float(rng.choice([0, 10 ** rng.uniform(-0.5, 1)]))
    leakance = float(rng.choice([0, 0, 10 ** rng.uniform(0, 1)]))
    ambient = maybe(0.7) if transfer else None
    return Drawn(
        is_normal=bool(rng.random() < 0.6),
        log_t=(wave(std), wave(std / 2)),
        log_s=wave(std * rng.uniform(0.2, 1)),
        right_t=float(rng.choice([1, 0.2, 10])),
        right_s=float(rng.choice([1, 1, 3, 0])),
        unit=unit,
        datum=float(rng.choice([0, 293])),
        starts_steady=bool((fixed or transfer or leakance) and rng.random() < 0.4),
        fixed=fixed,
        transfer=transfer,
        leakance=leakance,
        ambient=ambient,
        source=maybe(0.5 if ambient or any(fixed.values()) else 1),
        centre=rng.uniform(0.2, 0.8, 2),
        times=np.geomspace(0.02 * unit, end, rng.integers(2, 6)),
    )
