"""Random values at all nodes and several times, as expansions and as draws. Their shape is (times, nodes)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .._base.checks import finite
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._mesh.mesh import Mesh
from .misses import Misses
from .nodal import Nodal, interpolation, label_at, locate
from .sampled import NodalSampled, Sampled, combined
from .values import Places, RandomValues, Values

_SAME_TIME = 1e-9


def time_number(times: Floats, time: object) -> int:
    wanted = finite("the time", time)
    nearest = int(np.abs(times - wanted).argmin())
    if abs(times[nearest] - wanted) > _SAME_TIME * abs(wanted):
        raise InputError(
            f"{wanted:.12g} is not among the result's times. The nearest is {times[nearest]:.12g}, "
            f"which is times[{nearest}]"
        )
    return nearest


class OverTime(RandomValues):
    """An expansion on one mesh for each time. All have one basis."""

    def __init__(self, times: Floats, fields: Sequence[Nodal], label: str = "u") -> None:
        first = fields[0]
        super().__init__((len(times), *first.shape), first.basis, label, max(field.size for field in fields))
        self.fields = list(fields)
        self.mesh = first.mesh
        self.order = first.order
        self.comm = first.comm
        self.birth = first.birth
        self._places = Places.in_time(times)

    @property
    def instants(self) -> Floats:
        return self._places.points[:, 0]

    @property
    def places(self) -> Places:
        return self._places

    @property
    def nodes(self) -> Floats:
        return self.fields[0].nodes

    @property
    def modes(self) -> Floats:
        return np.stack([field.modes for field in self.fields])

    def mean(self) -> Floats:
        return np.stack([field.mean() for field in self.fields])

    def squares(self, groups: Sequence[Ints]) -> Iterator[Floats]:
        return map(np.stack, zip(*(field.squares(groups) for field in self.fields), strict=True))

    def rows(self, numbers: Ints) -> Floats:
        times, nodes = np.divmod(numbers, self.shape[1])
        rows = np.empty((len(numbers), self.columns))
        for time in np.unique(times).tolist():
            rows[times == time] = self.fields[time].rows(nodes[times == time])
        return rows

    def times(self, factors: Floats) -> Floats:
        return np.concatenate([field.times(factors) for field in self.fields])

    def misses(self, numbers: Ints) -> Misses:
        return Misses()

    def stacked(self, values: Sequence[RandomValues], label: str) -> Values:
        """From values of one basis at each time."""
        size = max(self.magnitude if values[0].basis is self.basis else 0, *(each.size for each in values))
        return Values(np.stack([each.modes for each in values]), values[0].basis, label, size, self.places)

    def at(self, points: Floats, allows_outside: bool = False) -> Values:
        modes = np.stack([field.at(points, allows_outside).modes for field in self.fields])
        values = self.derived(modes, label_at(self.label, points), self.places)
        values.sites = points
        return values


class SampledOverTime(Sampled):
    def __init__(self, values: Sampled, mesh: Mesh, order: int, times: Floats) -> None:
        places = Places.in_time(times)
        super().__init__(values.draws, values.design, values.variants, values.label, values.size, places, values.redraw)
        self.mesh = mesh
        self.order = order
        self._times = times

    @property
    def instants(self) -> Floats:
        return self._times

    @cached_property
    def nodes(self) -> Floats:
        return self.mesh.topology.node_points(self.order)

    @property
    def fields(self) -> list[NodalSampled]:
        return [self.field(number) for number in range(len(self.instants))]

    def field(self, number: int) -> NodalSampled:
        return NodalSampled(self.mapped(lambda draws: draws[:, number], self.label), self.mesh, self.order)

    def at(self, points: Floats, allows_outside: bool = False) -> Sampled:
        weights = interpolation(self.mesh, self.order, *locate(self.mesh, "points", points, allows_outside))

        def at_points(draws: Floats) -> Floats:
            return combined(weights, draws.reshape(-1, draws.shape[2])).reshape(*draws.shape[:2], *points.shape[:-1])

        values = self.mapped(at_points, label_at(self.label, points), self.places)
        values.sites = points
        return values
