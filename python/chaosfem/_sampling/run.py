"""A run of the sampler: it solves batches, keeps what was asked for, and stops at a count or at an accuracy.

The accuracy is judged at fixed counts, 256 times (1, 1.25, 1.5, 1.75) times a power of two. So a run stops at the same
draw on any threads and ranks, and at round lengths of the Sobol sequences.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._base.communicator import SERIAL, Communicator
from .._base.errors import InputError, TooLargeError, warn
from .._base.memory import machine_memory
from .._base.types import ROUNDING, Floats
from .._fields.draws import LANES, MOST_DRAWS, Batch, Design
from .._fields.whole import WholeParameter
from .._lanes.model import LaneModel
from .._lanes.nonlinear import NonlinearLanes, lanes_in_time, refusal
from .._lanes.transient import TransientLanes
from .._lanes.workers import in_order
from .._results.draw_by_draw import sources_of
from .._results.ensemble import Ensemble, Table
from .._results.quantities import Quantity
from .._results.sampled import Resampled, needed_variants
from .._results.standard_errors import Moments
from .._solvers.time_stepping import Stepper
from .._solvers.time_steps import Plan, Timetable
from .._terms.problem import Problem
from .readings import FADED

T = TypeVar("T")

_FEWEST_JUDGED = 256
"""With fewer draws, the errors of a skewed result are themselves too uncertain to stop on."""

_KEPT_SHARE = 0.8
"""Of the machine's memory, for the draws that are kept."""

_SAME_DRAW = 1e-3
"""Of the spread between draws. A field's leading modes, and its single precision, round differently elsewhere."""

_HOPELESS = 64
"""A run gives up when so many draws have failed, and none has been solved."""
_NAMED_FAILURES = 10

Observer = Callable[[int, int], None]
"""It is told the draws so far, and about how many there will be."""


class _Solved(NamedTuple):
    """One batch."""

    tables: list[Table]
    """For each variant."""
    failures: dict[int, str]


class Run:
    """`outputs` holds quantities by name. Without them, all nodes are kept. A run in time has a `stepper`."""

    def __init__(
        self,
        problem: Problem,
        order: int,
        design: Design,
        outputs: Mapping[str, Quantity] | None = None,
        *,
        sobol: bool = False,
        comm: Communicator = SERIAL,
        stepper: Stepper | None = None,
        lanes: TransientLanes | None = None,
    ) -> None:
        self._problem = problem
        self._order = order
        self._design = design
        self._comm = comm
        self._outputs = outputs
        self._stepper = stepper
        self._lanes = lanes
        self._times = len(stepper.plan.times) if stepper else 1
        outlets = tuple(problem.sinks())
        self._readers = [each.reader(problem.mesh, order, outlets) for each in (outputs or {}).values()]
        self._outlets = () if self._readers else outlets

        variants: list[Resampled] = [frozenset(), *(needed_variants(design) if sobol else [])]
        self._designs = {inputs: design.resampling(inputs) for inputs in variants}
        values = len(self._readers) or problem.mesh.topology.nodes(order).count
        self._widths = self._times * values, self._times * len(self._outlets)
        self._tables = {inputs: self._empty_table(0) for inputs in variants}
        self._failures: dict[int, str] = {}
        self.count = 0

    @cached_property
    def _model(self) -> LaneModel:
        if self._stepper:
            return self._lanes or lanes_in_time(self._problem, self._order)
        if not self._problem.nonlinear_label:
            return LaneModel(self._problem, self._order)
        model = NonlinearLanes(self._problem, self._order)
        model.learn_start(self._design.batch(0))
        return model

    def ensemble(self) -> Ensemble:
        """The draws so far."""
        tables = {key: Table(*(part[: self.count] for part in table)) for key, table in self._tables.items()}
        problem = self._problem
        ensemble = Ensemble(problem.mesh, self._order, self._design, self._outputs, self._outlets, tables, problem)
        ensemble = replace(ensemble, failures={k: cause for k, cause in self._failures.items() if k < self.count})
        if not self._stepper:
            return ensemble
        return replace(ensemble, times=self._stepper.plan.times, fineness=self._stepper.plan.fineness)

    def report_failures(self) -> None:
        failures = self.ensemble().failures
        if not failures:
            return
        first, cause = next(iter(failures.items()))
        if len(failures) == self.count:
            raise refusal(f"none of the {self.count:,} draws can be solved", cause)
        named = ", ".join(map(str, list(failures)[:_NAMED_FAILURES])) + ", ..." * (len(failures) > _NAMED_FAILURES)
        warn(
            f"{len(failures):,} of the {self.count:,} draws cannot be solved, and hold NaN: {named}. "
            f"In draw {first}, {cause}. The ensemble's `failures` has each cause"
        )

    def resume(self, start: Ensemble) -> None:
        """From an ensemble of the same design. Its arrays are copied when the run grows."""
        if list(start.outputs or ()) != list(self._outputs or ()) or start.tables.keys() != self._tables.keys():
            outputs = f"[{', '.join(start.outputs)}]" if start.outputs else None
            raise InputError(
                f"outputs and sobol must be those of start: outputs={outputs}, sobol={len(start.tables) > 1}"
            )
        self._tables = dict(start.tables)
        self._failures = dict(start.failures)
        self.count = start.count

    def repeats(self, ensemble: Ensemble) -> bool:
        """Whether the first draws come out as the ensemble has them."""
        count = min(ensemble.count, LANES)
        kept = ensemble.table
        if ensemble.outlets != self._outlets:
            return False
        values, flows = self._solved(0, count).tables[0]
        # Outputs have their own units, and so each its own tolerance.
        groups = self._times * len(self._readers) or 1
        pairs = zip(np.hsplit(values, groups), np.hsplit(kept.values[:count], groups), strict=True)
        return all(_are_same_draws(*pair) for pair in (*pairs, (flows, kept.flows[:count])))

    def take(self, count: int, observe: Observer) -> None:
        """Go on to exactly so many draws."""
        self.count = min(self.count, count)
        if self.count == count:
            return
        self._reserve(count, count)
        with in_order(lambda number: self._solved(number, count), self._numbers(count), *self._resources()) as batches:
            self._store(batches, count, lambda: observe(self.count, count))

    def converge(self, rtol: float, observe: Observer) -> None:
        """Go on until the standard errors of the mean and of the std are below `rtol` times the std."""
        target = expected = _next_judged(self.count)
        self._reserve(target, target)
        moments: Moments | None = None
        with in_order(self._solved, self._numbers(MOST_DRAWS), *self._resources()) as batches:
            while True:
                self._store(batches, target, lambda: observe(self.count, expected))  # noqa: B023
                values = self._tables[frozenset()].values[:target]
                moments = moments or Moments(values[:_FEWEST_JUDGED])
                moments.extend(values)
                if not moments.count >= _FEWEST_JUDGED // 2:
                    target = _next_judged(self.count + 1)
                    self._reserve(target, target)
                    continue
                excess = self._relative_error(moments, 0) / rtol
                if excess <= 1:
                    # The tails take a pass over all draws, so they are looked at last.
                    excess = self._relative_error(moments, moments.kurtosis(values)) / rtol
                if excess <= 1:
                    return
                # The error falls like 1 / √n as a rule, and hardly faster than 1 / n^1.5.
                target = _next_judged(self.count + 1)
                expected = max(target, math.ceil(min(self.count * excess * excess, MOST_DRAWS)))
                self._require_room(max(self.count * excess ** (2 / 3), target), f"rtol={rtol:g} takes at least ")
                self._reserve(target, max(2 * target, min(expected, 8 * target)))

    def _relative_error(self, moments: Moments, kurtosis: Floats | float) -> float:
        """Of the worst output, or in the root mean square over the nodes. In time, that of the worst time."""
        squares = np.square(moments.errors(kurtosis)).reshape(2, self._times, -1)
        variances = (moments.variance() + np.square(ROUNDING * moments.mean())).reshape(self._times, -1)
        if self._outputs is None:
            squares = squares.sum(axis=2, keepdims=True)
            variances = variances.sum(axis=1, keepdims=True)
        # As in readings.py.
        peaks = variances.max(axis=0) if self._outputs else np.maximum.accumulate(variances)
        variances = np.maximum(variances, FADED**2 * peaks)
        return math.sqrt((squares / np.where(variances > 0, variances, 1)).max())

    def _numbers(self, total: int) -> range:
        """Of the batches that are left. One that a run has ended within is solved again."""
        return range(self.count // LANES, math.ceil(total / LANES))

    def _resources(self) -> tuple[int, Communicator]:
        return self._model.bytes_per_batch, self._comm

    def _solved(self, number: int, total: int = MOST_DRAWS) -> _Solved:
        solved = _Solved([], {})
        for inputs, design in self._designs.items():
            batch = design.batch(number, total)
            try:
                outputs, failures = self._solve(batch)
                kept = [self._kept(*output) for output in outputs]
            except Exception as error:
                if inputs:
                    error.add_note("That is the draw with some inputs resampled, for the Sobol indices.")
                raise
            table = kept[0] if len(kept) == 1 else Table(*map(np.hstack, zip(*kept, strict=True)))
            for lane in sorted(failures):
                table.values[lane] = table.flows[lane] = np.nan
                if not inputs:
                    solved.failures[batch.first + lane] = failures[lane]
            solved.tables.append(table)
        return solved

    def _solve(self, batch: Batch) -> tuple[Iterable[tuple[Floats, Floats]], Mapping[int, str]]:
        """At each time, u as (draws, nodes) and the flows as (draws, sinks). The failures are known after the last."""
        model = self._model
        if self._stepper:
            assert isinstance(model, TransientLanes)
            in_time = model.in_time(batch)
            return in_time.outputs(self._stepper), in_time.failures
        solved = model.solve(batch)
        return [(model.at_nodes(solved)[: batch.count], solved.flows.T[: batch.count])], solved.failures

    def _kept(self, values: Floats, flows: Floats) -> Table:
        if self._readers:
            values = np.column_stack([read(values, flows) for read in self._readers])
        return Table(values, flows[:, : len(self._outlets)])

    def _store(self, batches: Iterator[_Solved], target: int, observe: Callable[[], None]) -> None:
        while self.count < target:
            solved, failures = next(batches)
            first = self.count - self.count % LANES
            end = first + len(solved[0].values)
            for table, new in zip(self._tables.values(), solved, strict=True):
                table.values[first:end] = new.values
                table.flows[first:end] = new.flows
            self._failures |= failures
            self.count = end
            if len(self._failures) == end >= _HOPELESS:
                self.report_failures()
            observe()

    def _empty_table(self, rows: int) -> Table:
        return Table(*(np.empty((rows, width)) for width in self._widths))

    def _reserve(self, needed: int, wanted: int) -> None:
        """Make room for the draws that are `needed`, and for those that are `wanted` if that takes little."""
        held = len(self._tables[frozenset()].values)
        if needed <= held:
            return
        self._require_room(needed)
        rows = max(needed, min(wanted, int(machine_memory() / 2 / self._bytes_per_draw) - held))
        for inputs, old in self._tables.items():
            new = self._empty_table(rows)
            for target, source in zip(new, old, strict=True):
                target[: self.count] = source[: self.count]
            self._tables[inputs] = new

    @property
    def _bytes_per_draw(self) -> int:
        return 8 * sum(self._widths) * len(self._tables)

    def _require_room(self, draws: float, cause: str = "") -> None:
        size = draws * self._bytes_per_draw
        if size <= _KEPT_SHARE * machine_memory() and draws <= MOST_DRAWS:
            return
        if draws > MOST_DRAWS:
            raise TooLargeError(f"{cause}{draws:.3g} draws, which are more than the {MOST_DRAWS:,} of a run")
        remedy = "Ask for fewer draws" if self._outputs else "Give outputs=[...] to keep only some quantities"
        need = "They need" if cause else "That needs"
        raise TooLargeError(
            f"{cause or 'the run is to keep '}{draws:,.0f} draws of {self._widths[0]:,} values. {need} about "
            f"{size / 1e9:.3g} GB of memory, but this machine has {machine_memory() / 1e9:.3g} GB. {remedy}"
        )


def warn_of_coarse_cells(problem: Problem, order: int) -> None:
    names = {source.token: source.name for source in sources_of(problem.numbering)}
    for owner in problem.numbering.owners:
        if isinstance(owner, WholeParameter):
            owner.process.warn_if_unresolved(problem.mesh, order, names[owner.token])


def _next_judged(count: int) -> int:
    """The first count from this one on at which the accuracy is judged."""
    count = max(count, _FEWEST_JUDGED)
    step = 2 ** (count.bit_length() - 3)
    return int(step * math.ceil(count / step))


def _are_same_draws(found: Floats, stored: Floats) -> bool:
    is_solved = ~np.isnan(stored).any(axis=1)
    if np.isfinite(found[~is_solved]).any():
        return False
    found, stored = found[is_solved], stored[is_solved]
    # A single draw has no spread but that among its values.
    spread = np.ptp(stored, axis=0).max(initial=0) if len(stored) > 1 else np.ptp(stored) if stored.size else 0
    allowed = _SAME_DRAW * spread + 1e-8 * np.abs(stored).max(initial=0)
    return bool((np.abs(found - stored) <= allowed).all())


def stepper_of(ensemble: Ensemble, problem: Problem, *, is_halved: bool = False) -> Stepper | None:
    if ensemble.times is None:
        return None
    return Stepper(Plan(Timetable(problem.schedules, ensemble.times), ensemble.fineness, is_halved))


def attached(ensemble: Ensemble, problem: Problem, name: str) -> Ensemble:
    """The ensemble with this problem and its inputs as its own. `name` is the ensemble's, for the message."""

    def mismatch(difference: str) -> InputError:
        return InputError(f"{name} belongs to another problem: they differ in {difference}")

    if ensemble.is_snapshot or (ensemble.times is not None and not problem.storage):
        raise mismatch("the storage")
    problem = problem.steady() if ensemble.times is None else problem
    mesh = ensemble.mesh
    if not (np.array_equal(mesh.points, problem.mesh.points) and np.array_equal(mesh.cells, problem.mesh.cells)):
        raise mismatch("the mesh")
    sources = sources_of(problem.numbering)
    old = ensemble.design
    if [source.size for source in sources] != [source.size for source in old.sources]:
        raise mismatch("their random inputs")

    tokens = {theirs.token: ours.token for theirs, ours in zip(old.sources, sources, strict=True)}

    def renamed(by_token: Mapping[uuid.UUID, T]) -> dict[uuid.UUID, T]:
        return {tokens[token]: value for token, value in by_token.items() if token in tokens}

    design = Design(old.entropy, tuple(sources), renamed(old.streams), given=renamed(old.given))
    for owner in problem.numbering.owners:
        shape = owner.process.shape if isinstance(owner, WholeParameter) else (len(owner.laws),)
        if owner.token in design.given and design.given[owner.token].shape[1:] != shape:
            raise mismatch("their random inputs")
    if not Run(problem, ensemble.order, design, ensemble.outputs, stepper=stepper_of(ensemble, problem)).repeats(
        ensemble
    ):
        raise mismatch("the solutions of the first draws")
    tables = {frozenset(map(tokens.__getitem__, inputs)): table for inputs, table in ensemble.tables.items()}
    fit = ensemble.fit and replace(ensemble.fit, best=renamed(ensemble.fit.best))
    return replace(ensemble, mesh=problem.mesh, design=design, tables=tables, origin=problem, fit=fit)
