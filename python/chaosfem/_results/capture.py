"""Capture zones: in which share of the draws the water at a point reaches one of some wells within a time.

In the plane, each draw's zone is a polygon for each well, which cpp/tracking/front.h traces back from the bore. In a
solid, a particle is followed from each point that is asked for.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.types import Bools, Floats, Ints
from .._mesh.location import Located
from .._mesh.neighbourhoods import cells_at
from .._terms.problem import Problem
from .particles import Flows, warn_of_failures
from .tracker import Flow, Outlines

_INWARD = 5e-3
"""A point on the boundary counts as lying this share of the way to its cell's centre, since no path runs on a wall."""
_VALUES_PER_PARTICLE = 16
_LEFT_OUT = "the capture zone leaves them out. It holds only for inputs that have a solution"


class Zone(ABC):
    """`wells` are numbered among those of the problem."""

    def __init__(self, flows: Flows, wells: list[int], time: float) -> None:
        self.problem: Problem | None = flows.problem
        self.mesh = flows.problem.mesh
        self.order = flows.order
        self.comm = flows.comm
        self.count = flows.count
        self.wells = wells
        self.bores = [flows.tracker.bores[well] for well in wells]
        self.time = time
        if idle := flows.never_pumping(wells):
            raise InputError(
                f"wells[{idle[0]}] of the problem pumps in none of the draws, so it captures nothing. "
                "A rate is negative for pumping"
            )

    def probabilities(self, located: Located) -> Floats:
        """They are NaN outside the mesh."""
        is_inside = located.cells >= 0
        found = np.full(len(is_inside), np.nan)
        if is_inside.any():
            counts, has_failed = self._count(Located._make(array[is_inside] for array in located))
            warn_of_failures(has_failed, _LEFT_OUT)
            found[is_inside] = counts / (~has_failed).sum()
        return found

    def on_map(self, points: Floats) -> Floats:
        return self.probabilities(Located(points, *self.mesh.topology.locate(points)))

    @abstractmethod
    def _count(self, located: Located) -> tuple[Ints, Bools]:
        """In how many draws each of some points of the mesh is in the zone, and which draws have failed."""


def capture_zone(flows: Flows, wells: list[int], time: float) -> Zone:
    return (OutlinedZone if flows.problem.mesh.dim == 2 else FollowedZone)(flows, wells, time)


class FollowedZone(Zone):
    def __init__(self, flows: Flows, wells: list[int], time: float) -> None:
        super().__init__(flows, wells, time)
        self._flows = flows

    def __reduce__(self) -> str:
        raise TypeError("a capture zone in 3D cannot be pickled, since it follows particles when it is read")

    def _count(self, located: Located) -> tuple[Ints, Bools]:
        count = len(located.cells)
        tracker = self._flows.tracker
        counts = np.zeros(count, int)
        lock = threading.Lock()

        def read(flow: Flow) -> Bools:
            followed = tracker.follow(flow, located.cells, located.reference, backward=False, until=self.time)
            with lock:
                counts[:] += np.isin(followed.wells, self.wells).sum(axis=0)
            return flow.has_failed

        return counts, np.concatenate(self._flows.each(read, _VALUES_PER_PARTICLE * count))


class OutlinedZone(Zone):
    def __init__(self, flows: Flows, wells: list[int], time: float) -> None:
        super().__init__(flows, wells, time)
        rims = [flows.tracker.rim(well) for well in wells]

        def trace(flow: Flow) -> Outlines:
            return flows.tracker.outlines(flow, rims, time)

        pieces = flows.outlines(trace)
        self._vertices = np.concatenate([piece.vertices for piece in pieces])
        self._starts = np.append(0, np.cumsum(np.concatenate([piece.counts for piece in pieces])))
        self._has_failed = np.concatenate([piece.has_failed for piece in pieces])
        warn_of_failures(self._has_failed, _LEFT_OUT)

    def __getstate__(self) -> dict[str, object]:
        """The problem is only for pictures, and may hold a user's functions."""
        return {**vars(self), "problem": None}

    def bounds(self) -> tuple[Floats, Floats]:
        """The corners of a box around the zones of all draws, and the wells."""
        points = np.vstack([self._vertices, *(bore.start + bore.radius * np.array([[-1], [1]]) for bore in self.bores)])
        return points.min(axis=0), points.max(axis=0)

    def _count(self, located: Located) -> tuple[Ints, Bools]:
        points = self._off_boundary(located)
        order = np.lexsort(points.T)
        counts = np.empty(len(points), int)
        counts[order] = _core.count_covering(points[order], self._vertices, self._starts, len(self.wells))
        return counts, self._has_failed

    def _off_boundary(self, located: Located) -> Floats:
        mesh = self.mesh
        topology = mesh.topology
        near = np.flatnonzero(cells_at(mesh, topology.facet_vertices(topology.outer_facets))[located.cells])
        points = located.points.copy()
        shifts = _INWARD * (topology.centres(mesh.cells[located.cells[near]]) - points[near])
        beyond, _ = topology.locate(points[near] - shifts, located.cells[near])
        points[near[beyond < 0]] += shifts[beyond < 0]
        return points
