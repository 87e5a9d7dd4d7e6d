"""`adapt` in time against independent answers: `python -m bench.in_time.trust [COUNT [SEED]]`.

An error is the largest at any of the times, over the size that docs/time.md gives. The effectivity is the run's
estimate over that error.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import chaosfem as cf

from ..measure import Floats, print_table
from .drawn import Drawn, drawn_problem
from .splines import SplineModel, gauss_points, parameter_rule

KINDS = ("accuracy", "rtol", "goal")
_DEGREE = 7
_COUNTS = (5, 3, 4)
_MOST_DOFS = 400_000
_FADED = 0.01
_OFFSET = 1e-6
_POINTS, _WEIGHTS = gauss_points(np.linspace(0, 1, 15), 5)
_GRID = np.array(np.meshgrid(_POINTS, _POINTS, indexing="ij"))
_AREAS = np.outer(_WEIGHTS, _WEIGHTS)


class Outcome(NamedTuple):
    number: int
    kind: str
    is_converged: bool
    error: float
    """In tolerances."""
    effectivity: float
    seconds: float


class Truth:
    """Arrays are (points of the rule, times, ...). Their first time is zero."""

    def __init__(self, drawn: Drawn, degree: int = _DEGREE, counts: tuple[int, int, int] = _COUNTS) -> None:
        self.drawn = drawn
        self.y, self.weights = parameter_rule(drawn, counts)
        self._model = SplineModel(drawn, degree)
        self._coefficients = np.array([self._model.coefficients(y) for y in self.y])

    def values(self, x: Floats = _POINTS, y: Floats = _POINTS, derivatives: tuple[int, int] = (0, 0)) -> Floats:
        return self._model.on_grid(self._coefficients, x, y, derivatives)

    def moments(self, values: Floats) -> tuple[Floats, Floats]:
        mean = np.tensordot(self.weights, values, 1)
        return mean, np.sqrt(np.tensordot(self.weights, (values - mean) ** 2, 1))

    def energies(self, gradients: list[Floats], changes: Floats) -> Floats:
        """At the outputs."""
        conductivity = np.array([self.drawn.conductivity(_GRID, y) for y in self.y])[:, None]
        storage = np.array([self.drawn.storage(_GRID, y) for y in self.y])[:, None] / self.drawn.times[:, None, None]
        density = conductivity * sum(np.square(each) for each in gradients) + storage * changes**2
        return np.sqrt(np.einsum("n,ntqr,qr->t", self.weights, density, _AREAS))


def _norms(fields: Floats) -> Floats:
    return np.sqrt(np.einsum("tqr,qr->t", fields**2, _AREAS))


def _floored(sizes: Floats, peaks: Floats | None = None) -> Floats:
    return np.asarray(np.maximum(sizes, _FADED * np.maximum.accumulate(sizes if peaks is None else peaks)))


def _on_grid(u: cf.Solution, offset: Any = 0) -> cf.Expansion:
    return u.at(_GRID.reshape(2, -1).T + offset)


def moment_error(u: cf.Solution, truth: Truth, point: Floats | None) -> float:
    mean, std = truth.moments(truth.values())
    spread = _norms(mean - np.einsum("tqr,qr->t", mean, _AREAS)[:, None, None])
    moved = _norms(mean - mean[0])
    if point is None:
        found = _on_grid(u)
        stds = _norms(std)
        of_mean = _norms(found.mean().reshape(mean[1:].shape) - truth.drawn.datum - mean[1:])
        of_std = _norms(found.std().reshape(std[1:].shape) - std[1:])
        std_sizes = _floored(stds)
    else:
        found = u.at(point)
        mean, stds = truth.moments(truth.values(point[:1], point[1:])[..., 0, 0])
        of_mean = np.abs(found.mean() - truth.drawn.datum - mean[1:])
        of_std = np.abs(found.std() - stds[1:])
        std_sizes = _floored(stds).clip(_FADED * stds.max())
    sizes = np.maximum(spread, stds)
    return float(max((of_mean / _floored(sizes, np.maximum(sizes, moved))[1:]).max(), (of_std / std_sizes[1:]).max()))


def energy_errors(u: cf.Solution, truth: Truth) -> tuple[Floats, Floats]:
    """And their sizes."""
    values = truth.values()
    shape = values[:, 1:].shape
    gradients = [truth.values(derivatives=own)[:, 1:] for own in ((1, 0), (0, 1))]
    own = _on_grid(u)
    slopes = [((_on_grid(u, step) - own) / _OFFSET)(truth.y).reshape(shape) for step in _OFFSET * np.eye(2)]
    misses = own(truth.y).reshape(shape) - truth.drawn.datum - values[:, 1:]
    errors = truth.energies([a - b for a, b in zip(slopes, gradients, strict=True)], misses)
    return errors, _floored(truth.energies(gradients, values[:, 1:] - values[:, :1]))


def trial(seed: int, number: int, **options: Any) -> Outcome:
    rng = np.random.default_rng([seed, number])
    drawn = drawn_problem(rng)
    kind = KINDS[number % len(KINDS)]
    order = int(rng.choice([1, 2]))
    problem = drawn.posed(str(rng.choice(["triangle", "triangle", "quad"])))
    tolerance = 10 ** rng.uniform(-2, -1.3) * (4 if (kind, order) == ("rtol", 1) else 1)
    point = rng.uniform(0.1, 0.9, 2) if kind == "goal" else None
    asked: dict[str, Any] = {"rtol": tolerance} if kind == "rtol" else {"accuracy": tolerance}
    if point is not None:
        asked["goal"] = cf.PointValue(point)

    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=cf.Warning):
        result = cf.adapt(problem, times=drawn.times, order=order, max_dofs=_MOST_DOFS, **asked, **options)
    seconds = time.perf_counter() - start
    truth = Truth(drawn)
    if kind == "rtol":
        errors, sizes = energy_errors(result.solution, truth)
        error, estimated = (errors / sizes).max(), errors[(errors / sizes).argmax()]
    else:
        error = estimated = moment_error(result.solution, truth, point)
    return Outcome(number, kind, result.converged, error / tolerance, result.estimate.total / estimated, seconds)


def rows(outcomes: list[Outcome]) -> Iterator[list[str]]:
    for kind in (*KINDS, "all"):
        own = [each for each in outcomes if kind in (each.kind, "all")]
        errors, effectivities = np.array([(each.error, each.effectivity) for each in own if each.is_converged]).T
        yield [kind, str(len(own)), str(len(errors)), f"{errors.max():.2f}", f"{np.median(effectivities):.2f}"]


def report(outcomes: list[Outcome]) -> None:
    print_table(
        ["Asked for", "Problems", "Converged", "Worst error, in tolerances", "Median effectivity"], rows(outcomes)
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 72
    seed = int(sys.argv[2]) if sys.argv[2:] else 1
    report([trial(seed, number, progress=False) for number in range(count)])
