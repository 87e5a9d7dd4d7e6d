"""The flows of an ensemble's draws, for particles. None is kept: each batch's is found when it is needed."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from functools import cache
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .._base.communicator import SERIAL
from .._base.types import Floats, Ints
from .._fields.data import Data
from .._fields.draws import LANES, Batch, Design, Source
from .._fields.parameters import Numbering, Parameters
from .._fields.whole import WholeParameter
from .._lanes.nonlinear import NonlinearLanes
from .._lanes.pores import Porosity, Thickness
from .._lanes.window import WindowFlux, has_windows
from .._lanes.workers import in_order
from .._mesh.neighbourhoods import cells_at
from .._results.draw_by_draw import sources_of
from .._results.ensemble import Ensemble
from .._results.particles import Flows
from .._results.sampled import Resampled, Sampled
from .._results.tracker import Flow, Outlines, Tracker
from .flows import flux_of

T = TypeVar("T")

_FIRST_BATCHES = 2
_ROUND_GROWTH = 8
"""The first round has so many batches, and each ends at this multiple of its start. More rounds set up more windows,
and fewer do more draws again."""
_RINGS = 3
"""A window has so many rings of cells around those reached. A wider one costs more, and fewer draws leave it."""
_LARGEST_WINDOW = 0.8
"""Of the mesh. A larger one does not pay for its set-up."""
_FIRST_ANONYMOUS = 2**31
"""No input that a program makes has so high a serial number."""

_TRACKERS: WeakKeyDictionary[Ensemble, Tracker] = WeakKeyDictionary()


class EnsembleFlows(Flows):
    """Those of the first `count` draws. Inputs from the serial number `first_anonymous` on were made for this call."""

    def __init__(self, ensemble: Ensemble, porosity: Data, count: int, first_anonymous: int) -> None:
        self._flux = flux_of(ensemble)
        problem = ensemble.problem()
        if ensemble not in _TRACKERS:
            _TRACKERS[ensemble] = Tracker(problem, ensemble.order)
        super().__init__(problem, ensemble.order, _TRACKERS[ensemble], np.empty((count, 0)), SERIAL)
        self._ensemble = ensemble
        self._porosity = Porosity(porosity, ensemble.mesh)
        sources = sources_of(Numbering(porosity.parameters))
        self._design = ensemble.design.extended(_repeatable(sources, first_anonymous))

        table = problem.stiffness.water_table
        self._thickness = table and Thickness(table, ensemble.mesh, ensemble.order)
        self._nonlinear = NonlinearLanes(problem, ensemble.order) if table else None

    def each(self, read: Callable[[Flow], T], values_per_draw: int) -> list[T]:
        def work(number: int) -> T:
            batch = self.batch(number)
            return read(self._whole_flow(batch, self._kept_values(slice(batch.first, batch.first + batch.count))))

        return self._in_order(work, range(math.ceil(self.count / LANES)), values_per_draw)

    def outlines(self, trace: Callable[[Flow], Outlines]) -> list[Outlines]:
        """In rounds. Each has a window around what the earlier ones reached. A draw that leaves it is done again."""
        ensemble = self._ensemble
        mesh = ensemble.mesh
        if ensemble.outputs is not None or not has_windows(self.problem):
            return super().outlines(trace)
        pieces = self._on_whole_mesh(trace, np.arange(min(LANES * _FIRST_BATCHES, self.count)))
        first, batches = _FIRST_BATCHES, math.ceil(self.count / LANES)
        while first < batches:
            stop = batches if 2 * _ROUND_GROWTH * first > batches else _ROUND_GROWTH * first
            has_cell = np.logical_or.reduce([piece.is_reached for piece in pieces])[mesh.topology.position]
            for _ in range(_RINGS):
                has_cell = cells_at(mesh, mesh.cells[has_cell])
            draws = np.arange(first * LANES, min(stop * LANES, self.count))
            if 0 < has_cell.mean() <= _LARGEST_WINDOW:
                found = self._in_window(trace, WindowFlux(self.problem, self.order, has_cell), range(first, stop))
                pieces += [piece.complete() for piece in found]
                draws = draws[~np.concatenate([piece.is_complete for piece in found])]
            pieces += self._on_whole_mesh(trace, draws)
            first = stop
        return pieces

    def _in_window(self, read: Callable[[Flow], T], window: WindowFlux, numbers: range) -> list[T]:
        def work(number: int) -> T:
            batch = self.batch(number)
            values = self._kept_values(slice(batch.first, batch.first + batch.count))
            return read(self._flow(batch, window.coefficients(batch, values), window.places))

        return self._in_order(work, numbers)

    def _on_whole_mesh(self, read: Callable[[Flow], T], draws: Ints) -> list[T]:
        def work(number: int) -> T:
            own = draws[number * LANES : (number + 1) * LANES]
            return read(self._whole_flow(_GatheredBatch(self._design, own), self._kept_values(own)))

        return self._in_order(work, range(math.ceil(len(draws) / LANES)))

    def _in_order(self, work: Callable[[int], T], numbers: range, values_per_draw: int = 0) -> list[T]:
        with in_order(work, numbers, self._flux.bytes_per_batch + 8 * LANES * values_per_draw) as results:
            return list(results)

    def batch(self, number: int) -> Batch:
        return self._design.batch(number, self.count)

    def sampled(self, times: Floats, label: str, find_times: Callable[[Flows], Floats]) -> Sampled:
        """Sobol indices need a run for them, unless the porosity is all that they tell apart from the problem."""

        @cache
        def variant(inputs: Resampled) -> Floats:
            other = copy(self)
            other._design = self._design.resampling(inputs)  # noqa: SLF001
            return find_times(other)

        ensemble = self._ensemble
        has_variants = len(ensemble.tables) > 1 or len(ensemble.design.sources) <= 1 < len(self._design.sources)
        return Sampled(times, self._design, variant if has_variants and not np.isinf(times).any() else None, label)

    def _kept_values(self, draws: slice | Ints) -> Floats | None:
        """Of u, as (draws, nodes)."""
        ensemble = self._ensemble
        table = ensemble.tables.get(self._design.resampled.intersection(ensemble.design.streams))
        if table is None or ensemble.outputs is not None:
            return None
        return table.values[draws]

    def _whole_flow(self, batch: Batch, values: Floats | None) -> Flow:
        if values is None and self._nonlinear:
            values = self._nonlinear.at_nodes(self._nonlinear.solve(batch))[: batch.count]
        flow = self._flow(batch, self._flux.coefficients(batch, values))
        if self._thickness and values is not None:
            return flow._replace(porosities=flow.porosities * self._thickness.at(batch, values))
        return flow

    def _flow(self, batch: Batch, coefficients: Floats, places: Ints | None = None) -> Flow:
        has_failed = np.isnan(coefficients[0, 0, : batch.count])
        # Each draw has minus its own lane, and multiplies the others by zero.
        block = (np.nan_to_num(coefficients) if has_failed.any() else coefficients).reshape(-1, LANES)
        parts = [(block, -np.eye(batch.count, LANES))]
        return Flow(batch.first, parts, self._porosity.at(batch), self.tracker.rates(batch), has_failed, places)


class _GatheredBatch(Batch):
    """Some draws of a design, whatever their own batches."""

    def __init__(self, design: Design, draws: Ints) -> None:
        self.first = int(draws[0])
        self.count = len(draws)
        numbers, lanes = np.divmod(np.pad(draws, (0, LANES - len(draws)), mode="edge"), LANES)
        batches = {number: design.batch(number) for number in numbers.tolist()}
        self._lanes = [(batches[number], lane) for number, lane in zip(numbers.tolist(), lanes.tolist(), strict=True)]

    def y(self, owner: Parameters) -> Floats:
        return np.stack([batch.y(owner)[..., lane] for batch, lane in self._lanes], axis=-1)

    def coefficients(self, owner: WholeParameter) -> Floats:
        return np.stack([batch.coefficients(owner)[..., lane] for batch, lane in self._lanes], axis=-1)


def _repeatable(sources: list[Source], first_anonymous: int) -> list[Source]:
    """A bare distribution becomes a new input in each call. It still gets the same values each time."""
    return [
        source._replace(serial=_FIRST_ANONYMOUS + number) if source.serial >= first_anonymous else source
        for number, source in enumerate(sources)
    ]
