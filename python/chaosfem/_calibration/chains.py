"""Chains that tune themselves, and run until they are worth so many independent draws.

All take the same number of steps in an iteration, so that lanes, threads and ranks stay busy. After 8, 16, 32, ...
iterations, the metric is fitted to the latter half of them, and the angle of a step is then tuned for a few. Each
stretch in between is an exact chain. The first eighth of the iterations is dropped.

Steps that suit most of a curved posterior never enter its narrow arms, and chains that all miss those agree. So every
fourth path is *careful*: its steps shrink until next to none is rejected.

Inputs in which the measurements jump are held on those paths, and *walk* between them. Without such inputs, fresh draws
of a few scores are proposed between long paths. They find plateaus and modes that no path reaches.
On a thin ridge of a few inputs, *slides* take the place of most of a long path.

The random numbers depend on the seed, the iteration and the batch, and so not on the threads or ranks.
"""

from __future__ import annotations

import hashlib
import math
import uuid
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._base.communicator import Communicator
from .._base.memory import require_memory
from .._base.types import Floats
from .._fields.draws import LANES, REPLICATES, Design
from .._fields.whole import spline_matrix
from .._lanes.workers import in_order
from .._results.draw_by_draw import sources_of
from .._results.fit import Diagnosis, Fit, Progress
from .diagnostics import FEWEST_ITERATIONS, LARGEST_R_HAT, diagnosed
from .hamiltonian import Move, States, moved
from .jumps import QUARTER_TURN, jumping_rows, walked
from .metric import Metric
from .misfit import Misfit
from .modes import in_all_lanes
from .ridges import pinned_sums, slid
from .search import find_modes, first_scores

T = TypeVar("T")

FIT = "the fit"
"""The name of the computed measurements among the diagnoses."""

_FEWEST_EFFECTIVE = 160
"""With fewer than ten for each chain, R-hat cannot tell whether they agree."""
_EFFECTIVE_PER_REPLICATE = 1600
"""So many more effective draws bring sixteen more chains. Each must warm up, so more would be a waste on few cores."""
_KEPT = 6
"""At most so many times the effective draws are kept. Every other one is dropped when there would be more."""

_WARM_UP = 16
_FIRST_FIT = 8
_TUNING = 6
"""Iterations after a fit in which the angle is tuned, or a quarter of those so far."""
_FIRST_ANGLE = 0.5
_ACCEPTANCE = 0.75
_TURNS = (0.7 * QUARTER_TURN, 1.3 * QUARTER_TURN)
"""The range of a path's angle. A quarter turn gives an independent draw of a normal posterior. A curved one
takes more, by the metric's stretch."""
_MOST_STEPS = 256
_CAREFUL_PERIOD = 4
_FIRST_CAREFUL_SHARE = 0.3
_CAREFUL_ACCEPTANCE = 0.98
_CAREFUL_SHARES = (0.02, 0.5)
"""The range of a careful step over a usual one."""

_STEPS_ON_RIDGE = 8
_RIDGE_STEPS = 12
"""A ridge is looked for if a quarter turn takes more."""
_SLIDES = 2
_WALKS = 16
"""Moves in an iteration, of the inputs that walk."""
_WALK_ACCEPTANCE = 0.25
_STEPS_PER_FRESH_DRAW = {False: 4, True: 8}
"""By whether there is a whole field, which they do not help."""
_FEW_SCORES = 8
"""A fresh draw of more is hardly ever taken."""
_SUSPECT_ANGLE = 0.1
"""Jumps that the first states did not show are looked for again while the steps are so short."""

_SAME_RESIDUAL = 1e-3
_SAME_MARK = 1e-8
_JUDGED_GROWTH = 1.1
_FIELD_PROBES = 32
_PATIENCE = 20_000
_SHORT_PATIENCE = 1000
"""A run gives up when an effective draw has cost so many solves. The second is for chains that are far apart."""
_FAR_APART = 1.5
_FEWEST_HOPELESS = 200
"""Iterations, or a quarter of them if the chains are far apart and their paths very long."""


class _Kept(NamedTuple):
    """One iteration, with the chains first."""

    iteration: int
    values: dict[uuid.UUID, Floats]
    residuals: Floats


class Chains:
    def __init__(self, misfit: Misfit, labels: list[str], entropy: int, wanted: int, comm: Communicator) -> None:
        self._misfit = misfit
        self._labels = labels
        self._entropy = entropy
        self._comm = comm
        self.wanted = max(wanted, _FEWEST_EFFECTIVE)
        self._sources = sources_of(misfit.lanes.problem.numbering)
        self._states: list[States] = []
        self._kept: list[_Kept] = []
        self._walking: list[slice] = []
        self._pinned = np.empty((0, misfit.count))
        self._recent: list[tuple[int, Floats, Floats]] = []
        """The places and the slopes along the metric's directions, by iteration."""
        self.diagnoses: list[Diagnosis] = []
        self.potential: float | None = None
        """At the most probable point, if this run has found it."""

    @property
    def has_started(self) -> bool:
        return bool(self._states)

    def _generator(self, *path: int) -> np.random.Generator:
        return np.random.default_rng([self._entropy, *path])

    def _each(self, work: Callable[[int], T], batches: int) -> list[T]:
        with in_order(work, range(batches), self._misfit.bytes_per_batch, self._comm) as results:
            return list(results)

    def _agreed(self, metric: Metric) -> Metric:
        """Ranks may round differently."""
        return self._comm.each(metric if self._comm.is_root else None)[0] or metric

    def _require_room(self, forecast: int) -> None:
        per_draw = forecast + sum(values.size for values in self._best.values())
        require_memory(8 * 2 * self.wanted * per_draw, f"keeping {2 * self.wanted:,} draws of the posterior")

    def begin(self, forecast: int) -> None:
        """`forecast` is the number of values that each draw will have."""
        misfit = self._misfit
        modes = find_modes(misfit, self._entropy, self._comm)
        self._metric = self._agreed(modes[0].metric)
        self._best = {
            token: values[:1] for token, values in self._by_chain([in_all_lanes(self._metric.centre)]).items()
        }
        self._require_room(forecast)
        chains = REPLICATES * math.ceil(self.wanted / _EFFECTIVE_PER_REPLICATE)

        def first_states(k: int) -> tuple[States, int]:
            scores, solves = first_scores(misfit, modes, self._generator(1, k))
            return States.at(misfit, scores), solves

        firsts = self._each(first_states, chains // LANES)
        states = [each for each, _ in firsts]
        solves = modes[0].solves + sum(count for _, count in firsts)
        self.potential = modes[0].potential
        fineness = misfit.stepper.plan.fineness if misfit.stepper else 0.0
        self.progress = Progress(0, 1, _FIRST_ANGLE, _FIRST_CAREFUL_SHARE, solves, 0, 0.0, fineness)
        self._states = states
        self._look_for_jumps()

    def _look_for_jumps(self) -> None:
        generator = self._generator(2, self.progress.iteration)
        searches = self._comm.each([jumping_rows(self._misfit, each.scores, generator) for each in self._states[:2]])[0]
        found = [rows for own, _ in searches for rows in own]
        self.progress = self.progress._replace(solves=self.progress.solves + sum(solves for _, solves in searches))
        if any(rows not in self._walking for rows in found):
            self._walking = [rows for rows in self._misfit.scores.rows.values() if rows in (*found, *self._walking)]
            self._metric = self._agreed(self._metric.without(self._walking))
            self._recent = []
            self.potential = None
            self.progress = self.progress._replace(angle=_FIRST_ANGLE, walk_angle=_FIRST_ANGLE)

    def resume(self, design: Design, fit: Fit, forecast: int) -> bool:
        """Returns whether the fit belongs to this misfit. Its last draws must have the residuals that it records."""
        misfit = self._misfit
        layout = misfit.scores.size, misfit.count, misfit.scores.rows.keys(), misfit.measurements.times is None
        if layout != (len(fit.scores), len(fit.values), design.given.keys(), fit.times is None):
            return False
        marks = misfit.scores.marks()
        if marks.shape != fit.marks.shape or not np.allclose(marks, fit.marks, rtol=_SAME_MARK, atol=0):
            return False
        if fit.progress.fineness:
            misfit.set_steps(fit.progress.fineness)
        self._metric = Metric(*fit.metric)
        self._best = dict(fit.best)
        self._require_room(forecast)
        self.progress = progress = fit.progress
        count = len(fit.residuals) // fit.chains
        last = progress.iteration - progress.iteration % progress.stride
        for number in range(count):
            draws = slice(number * fit.chains, (number + 1) * fit.chains)
            own = {token: values[draws] for token, values in design.given.items()}
            self._kept.append(_Kept(last - (count - 1 - number) * progress.stride, own, fit.residuals[draws]))
        found = misfit.solved(design.batch(len(fit.residuals) // LANES - 1)).residuals.T
        if not np.allclose(found, fit.residuals[-LANES:], rtol=0, atol=_SAME_RESIDUAL):
            return False
        if progress.iteration <= _WARM_UP:
            self._kept = []
        blocks = np.split(fit.scores, fit.chains // LANES, axis=1)
        self._states = self._each(lambda k: States.at(misfit, np.ascontiguousarray(blocks[k])), len(blocks))
        if not all(np.isfinite(states.potentials).all() for states in self._states):
            self._states = []
            return False
        if not progress.has_gradient:
            # The metric has no direction in an input that walks. One that no measurement sees may walk as well.
            self._walking = [rows for rows in misfit.scores.rows.values() if not self._metric.directions[:, rows].any()]
        elif not progress.iteration:
            self._look_for_jumps()
        self._look_for_ridge()
        return True

    def _by_chain(self, blocks: list[Floats]) -> dict[uuid.UUID, Floats]:
        values = [self._misfit.scores.values(block) for block in blocks]
        return {token: np.concatenate([np.moveaxis(each[token], -1, 0) for each in values]) for token in values[0]}

    def _now(self) -> _Kept:
        residuals = np.concatenate([states.residuals.T for states in self._states])
        return _Kept(self.progress.iteration, self._by_chain([states.scores for states in self._states]), residuals)

    def run(self, observe: Callable[[int, int], None]) -> None:
        """`observe` is told the effective draws so far, and how many are wanted."""
        judged = 0.0
        while True:
            iteration = self.progress.iteration
            if iteration >= judged:
                self.diagnoses = self._comm.each(self._diagnosed())[0]
                if self._are_enough(self.diagnoses) or self._is_hopeless():
                    observe(int(self.effective), self.wanted)
                    return
                judged = max(iteration * _JUDGED_GROWTH, _WARM_UP + FEWEST_ITERATIONS)
            observe(min(int(self.effective), self.wanted), self.wanted)
            self._iterate()

    def _iterate(self) -> None:
        misfit, walking = self._misfit, self._walking
        inputs = list(misfit.scores.rows.values())
        iteration = self.progress.iteration + 1
        progress, states = self.progress._replace(iteration=iteration), self._states
        generator = self._generator(3, iteration)
        has_paths = len(walking) < len(inputs)
        if has_paths:
            progress, states = self._along_paths(progress, generator)
        if len(self._pinned):
            progress, states = self._slid(progress, states)
        if walking:
            rows = [walking[number] for number in generator.integers(len(walking), size=_WALKS)]
            progress, states, acceptance = self._walked(progress, states, rows, progress.walk_angle)
            progress = _with_walk_tuned(progress, acceptance)
        elif choices := [own for own in (*inputs, slice(0, misfit.scores.size)) if own.stop - own.start <= _FEW_SCORES]:
            steps = (progress.solves - self.progress.solves) // (LANES * len(states))
            count = steps // _STEPS_PER_FRESH_DRAW[bool(misfit.scores.whole)]
            rows = [choices[number] for number in generator.integers(len(choices), size=count)]
            progress, states, _ = self._walked(progress, states, rows, QUARTER_TURN)
        self.progress, self._states = progress, states
        self._keep(iteration)
        if has_paths:
            self._fit_metric(iteration)

    def _along_paths(self, progress: Progress, generator: np.random.Generator) -> tuple[Progress, list[States]]:
        turn = generator.uniform(_TURNS[0], _TURNS[1] * (1 if self._walking else self._metric.stretch))
        is_careful = progress.iteration % _CAREFUL_PERIOD == 0
        largest = progress.angle * (progress.careful_share if is_careful else 1)
        most = _WALKS if self._walking else _STEPS_ON_RIDGE if len(self._pinned) else _MOST_STEPS
        steps = min(math.ceil(turn / largest), most)
        angle = min(turn / steps, largest)

        def move(k: int) -> Move:
            own = self._generator(4, progress.iteration, k)
            return moved(self._misfit, self._metric, self._states[k], angle, steps, own, self._walking)

        moves = self._each(move, len(self._states))
        # No step is so short that it would keep a path from a place without a solution.
        paths = LANES * len(moves) - sum(each.failures for each in moves)
        acceptance = float(np.sum([each.acceptances for each in moves])) / max(paths, 1)
        tuned = (_with_care_tuned if is_careful else _with_angle_tuned)(progress, acceptance)
        return _counted(tuned, moves, steps), [each.states for each in moves]

    def _slid(self, progress: Progress, states: list[States]) -> tuple[Progress, list[States]]:
        def move(k: int) -> tuple[States, int]:
            generator = self._generator(6, progress.iteration, k)
            own, total = states[k], 0
            for _ in range(_SLIDES):
                own, solves = slid(self._misfit, self._pinned, own, generator)
                total += solves
            return own, total

        moves = self._each(move, len(states))
        solves = progress.solves + sum(count for _, count in moves)
        return progress._replace(solves=solves), [each for each, _ in moves]

    def _look_for_ridge(self) -> None:
        """One that is found is kept, since the steps that are tuned for short paths may hide it."""
        steps = QUARTER_TURN * self._metric.stretch / self.progress.angle
        if self._walking:
            self._pinned = self._pinned[:0]
        elif steps > _RIDGE_STEPS and not len(self._pinned):
            self._pinned = self._comm.each(pinned_sums(self._misfit, self._states[0].scores[:, 0]))[0]

    def _walked(
        self, progress: Progress, states: list[States], rows: list[slice], angle: float
    ) -> tuple[Progress, list[States], float]:
        """With the acceptance."""
        misfit = self._misfit
        if not rows:
            return progress, states, 0

        def move(k: int) -> Move:
            own = walked(misfit, states[k], rows, angle, self._generator(5, progress.iteration, k))
            if len(self._walking) == len(misfit.scores.rows) or np.array_equal(own.states.scores, states[k].scores):
                return own
            return own._replace(states=States.at(misfit, own.states.scores))

        moves = self._each(move, len(states))
        acceptance = float(np.mean([each.acceptances for each in moves]))
        return _counted(progress, moves, len(rows)), [each.states for each in moves], acceptance

    def _fit_metric(self, iteration: int) -> None:
        along = self._metric.along
        places = np.hstack([along(states.scores) for states in self._states])
        self._recent.append((iteration, places, places + np.hstack([along(states.slopes) for states in self._states])))
        if iteration >= _FIRST_FIT and iteration.bit_count() == 1:
            _, *draws = zip(*(each for each in self._recent if each[0] > iteration // 2), strict=True)
            self._metric = self._agreed(self._metric.fitted(*map(np.hstack, draws)))
            self._recent = []
            if self.progress.angle < _SUSPECT_ANGLE:
                self._look_for_jumps()
            self._look_for_ridge()

    def _keep(self, iteration: int) -> None:
        stride = self.progress.stride
        if iteration <= _WARM_UP or iteration % stride:
            return
        kept = [each for each in (*self._kept, self._now()) if each.iteration > max(_WARM_UP, iteration // 8)]
        if len(kept) * LANES * len(self._states) > _KEPT * self.wanted:
            self.progress = self.progress._replace(stride=2 * stride)
            kept = [each for each in kept if each.iteration % (2 * stride) == 0]
        self._kept = kept

    def _diagnosed(self) -> list[Diagnosis]:
        kept = self._kept or [self._now()]
        whole = {owner.token: owner.process for owner in self._misfit.scores.whole}
        diagnoses = []
        for source in self._sources:
            draws = [each.values[source.token] for each in kept]
            if process := whole.get(source.token):
                probes = spline_matrix(process.probes[:: max(len(process.probes) // _FIELD_PROBES, 1)], process.shape)
                draws = [(probes @ each.reshape(len(each), -1).T).T for each in draws]
            diagnoses.append(diagnosed(source.name, np.array(draws)))
        diagnoses.append(diagnosed(FIT, np.array([each.residuals for each in kept])))
        return diagnoses

    @property
    def effective(self) -> float:
        return min((each.effective for each in self.diagnoses), default=0)

    def _are_enough(self, diagnoses: list[Diagnosis]) -> bool:
        return all(each.effective >= self.wanted and each.r_hat <= LARGEST_R_HAT for each in diagnoses)

    def _is_hopeless(self) -> bool:
        progress = self.progress
        are_apart = progress.has_gradient and max(each.r_hat for each in self.diagnoses) > _FAR_APART
        patience = _SHORT_PATIENCE if are_apart else _PATIENCE
        # Chains that each stay in their own place are worth about their number.
        worth = max(self.effective, REPLICATES)
        if progress.iteration < _FEWEST_HOPELESS:
            return are_apart and progress.iteration >= _FEWEST_HOPELESS // 4 and progress.solves > _PATIENCE * worth
        return progress.solves > patience * worth

    def outcome(self, *, is_judged: bool) -> tuple[Design, Fit]:
        """Before the warm-up has ended, the draws are the chains' states."""
        diagnoses = self.diagnoses if is_judged else self._diagnosed()
        kept = self._kept or [self._now()]
        given = {token: np.concatenate([each.values[token] for each in kept]) for token in self._best}
        residuals = np.concatenate([each.residuals for each in kept])
        best = self._best
        if not self.progress.has_gradient:
            draw = np.square(residuals).sum(axis=1).argmin()
            best = {token: values[draw : draw + 1] for token, values in given.items()}
        _, which, values, noises, times = self._misfit.measurements
        scores = np.hstack([states.scores for states in self._states])
        metric = self._metric.centre, self._metric.directions, self._metric.stds, self._metric.stretch
        measured = self._labels, which, values, noises, times
        state = self.progress, scores, metric, self._misfit.scores.marks()
        fit = Fit(*measured, residuals, best, diagnoses, self._are_enough(diagnoses), *state)
        return _given_design(Design.of(self._sources, 0), given), fit


def _counted(progress: Progress, moves: list[Move], steps: int) -> Progress:
    failures = progress.failures + sum(each.failures for each in moves)
    return progress._replace(solves=progress.solves + steps * LANES * len(moves), failures=failures)


def _with_angle_tuned(progress: Progress, acceptance: float) -> Progress:
    """By Robbins and Monro's rule."""
    iteration = progress.iteration
    fitted = 2 ** ((iteration - 1).bit_length() - 1) if iteration > _FIRST_FIT else 0
    if fitted and iteration - fitted > max(_TUNING, fitted // 4):
        return progress
    angle = progress.angle * math.exp(2 * (acceptance - _ACCEPTANCE) / (iteration - fitted) ** 0.6)
    return progress._replace(angle=min(angle, _TURNS[1]))


def _with_care_tuned(progress: Progress, acceptance: float) -> Progress:
    """Likewise, with a gain that falls as the run goes on."""
    excess = max((acceptance - _CAREFUL_ACCEPTANCE) / (1 - _CAREFUL_ACCEPTANCE), -4)
    share = progress.careful_share * math.exp(0.5 * excess / math.sqrt(progress.iteration))
    return progress._replace(careful_share=float(np.clip(share, *_CAREFUL_SHARES)))


def _with_walk_tuned(progress: Progress, acceptance: float) -> Progress:
    angle = progress.walk_angle * math.exp(2 * (acceptance - _WALK_ACCEPTANCE) / progress.iteration**0.6)
    return progress._replace(walk_angle=min(angle, QUARTER_TURN))


def _given_design(like: Design, given: dict[uuid.UUID, Floats]) -> Design:
    """Its entropy comes from the values, so that only results of the same draws combine."""
    digest = hashlib.sha256(b"".join(values[[0, -1]].tobytes() for values in given.values())).digest()
    return Design(int.from_bytes(digest[:7]), like.sources, like.streams, given=given)
