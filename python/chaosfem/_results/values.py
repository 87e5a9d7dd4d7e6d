"""Random values, their statistics, and those that are expansions in a `ChaosBasis`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.communicator import SERIAL
from .._base.ranges import Ranges
from .._base.types import ROUNDING, Floats, Ints
from .basis import ChaosBasis
from .misses import Misses
from .patches import Patches, ranked

_SAMPLES_AT_ONCE = 2**24
"""It trades memory for fewer, larger matrix products."""
MODES_AT_ONCE = 2**23
"""It trades memory for patches whose values are more alike."""
_FEWEST_FOR_PATCHES = 512
"""Fewer values take a fraction of a second one by one."""
_SAMPLES_FOR_PATCHES = range(2**10, 2**18 + 1)
"""Patches do not pay with fewer, and take much memory with more."""

DEFAULT_SAMPLES = 2**16
"""For the quantiles and the probabilities of an expansion."""


class Places(NamedTuple):
    """Where an array of values was taken, for pictures."""

    points: Floats
    """One row for each entry of the first axis."""
    has_vectors: bool = False
    """Whether the second axis runs over the axes of space."""
    are_times: bool = False
    """Whether each row is a time, and no point."""

    @classmethod
    def in_time(cls, times: Floats) -> "Places":
        return cls(times[:, None], are_times=True)


class Uncertain(ABC):
    """One random value, or an array of them. Statistics, pictures and exports see only this.

    Each value has some *columns*, its chaos modes or its draws. Any linear operation acts on them one by one.
    A value outside the mesh is NaN in all of them, and so are its statistics.
    """

    comm = SERIAL
    """The ranks among which the modes are distributed."""
    birth = 0
    """The communicator's clock when this was made, which tells it from the communicator's other results."""
    sites: Floats | None = None
    """The point or the rows of points at which a user read these values. What derives from them has none."""

    def __init__(self, shape: tuple[int, ...], label: str, size: float) -> None:
        self.shape = shape
        """The shape of the values."""
        self.label = label
        self.size = size
        """The magnitude of the numbers that these were computed from. It matters where those nearly cancel."""

    @property
    @abstractmethod
    def columns(self) -> int: ...

    @property
    @abstractmethod
    def modes(self) -> Floats:
        """With the columns on the last axis."""

    @property
    @abstractmethod
    def places(self) -> Places | None: ...

    @abstractmethod
    def mean(self) -> Any:
        """A number for one value, and else an array. So are the other statistics."""

    @abstractmethod
    def variance(self) -> Any: ...

    @abstractmethod
    def rows(self, numbers: Ints) -> Floats:
        """The modes of some of the values, which are counted through all axes."""

    @abstractmethod
    def derived(self, modes: Floats, label: str = "u", places: Places | None = None) -> "Uncertain":
        """Values whose columns are combinations of these."""

    def chosen(self, numbers: Ints, label: str = "u", places: Places | None = None) -> "Uncertain":
        """Some of the values, in the shape of their `numbers`."""
        return self.derived(self.rows(numbers.ravel()).reshape(*numbers.shape, self.columns), label, places)

    @abstractmethod
    def sampled(self, count: int) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of the values with equally likely samples of them, as (values, n)."""

    @property
    def instants(self) -> Floats | None:
        """The times, if the first axis runs over them."""
        return self.places.points[:, 0] if self.places and self.places.are_times else None

    @cached_property
    def magnitude(self) -> float:
        """What the rounding of the values is relative to."""
        return float(np.fmax.reduce(np.abs(self.mean()), axis=None, initial=self.size))

    def std(self) -> Any:
        return np.sqrt(self.variance())

    def varies(self) -> Any:
        """Whether the standard deviation is more than rounding."""
        return self.std() > ROUNDING * self.magnitude

    def blanked(self, statistic: Any) -> Any:
        """With NaN for the values outside the mesh. The statistic has the values on its last axes."""
        return np.where(np.isnan(self.mean()), np.nan, statistic)[()]

    def quantile(self, probabilities: Floats, samples: int) -> Any:
        """They are interpolated between the sorted samples, as NumPy's are."""
        last = self._sample_size(samples) - 1
        positions = probabilities.ravel() * last
        below = positions.astype(int)
        ranks = np.concatenate([below, np.minimum(below + 1, last)])
        low, high = np.split(self._order_statistics(ranks, samples), 2, axis=1)
        shares = positions - below
        by_value = np.where(shares < 0.5, low + shares * (high - low), high - (1 - shares) * (high - low))
        return by_value.T.reshape(probabilities.shape + self.shape)[()]

    def probability_above(self, limits: Floats, samples: int) -> Any:
        """One value may have any array of limits. Many values have one limit, or one each."""
        if not self.shape:
            _, values = next(self.sampled(samples))
            ordered = np.sort(values[0])
            return self.blanked(1 - np.searchsorted(ordered, limits, side="right") / len(ordered))
        shares = self._shares_above(np.broadcast_to(limits, self.shape).ravel(), samples)
        return self.blanked(shares.reshape(self.shape))

    def _sample_size(self, count: int) -> int:
        """The n of `sampled`."""
        return self.columns

    def _order_statistics(self, ranks: Ints, count: int) -> Floats:
        """The entries at these places of each value's sorted sample, as (values, ranks)."""
        return self._sampled_statistic(count, lambda _, values: ranked(values.copy(order="C"), ranks))

    def _shares_above(self, limits: Floats, count: int) -> Floats:
        return self._sampled_statistic(count, lambda rows, values: (values > limits[rows, None]).mean(axis=1))

    def _sampled_statistic(self, count: int, find: Callable[[slice, Floats], Floats]) -> Floats:
        """`find` takes what `sampled` yields, and gives a row for each value."""
        return np.concatenate([self.comm.joined(find(rows, values)) for rows, values in self.sampled(count)])


class RandomValues(Uncertain):
    """An expansion Σ_k modes[..., k] ψ_k. Subclasses differ in how they store the modes."""

    def __init__(self, shape: tuple[int, ...], basis: ChaosBasis, label: str, size: float) -> None:
        super().__init__(shape, label, size)
        self.basis = basis

    @property
    def columns(self) -> int:
        return len(self.basis)

    @abstractmethod
    def squares(self, groups: Sequence[Ints]) -> Iterable[Any]:
        """For each group of columns, the sum of the squares of those modes."""

    @abstractmethod
    def times(self, factors: Floats) -> Floats:
        """The modes times an array (columns, n), as (values, n)."""

    @abstractmethod
    def misses(self, numbers: Ints) -> Misses:
        """Those of some of the values, which are counted as in `rows`."""

    @property
    def is_checked(self) -> bool:
        """Whether true solves tell of their errors."""
        return bool(self.misses(np.empty(0, int)))

    def derived(
        self, modes: Floats, label: str = "u", places: Places | None = None, misses: Misses | None = None
    ) -> "Values":
        return Values(modes, self.basis, label, self.magnitude, places, misses)

    def chosen(self, numbers: Ints, label: str = "u", places: Places | None = None) -> "Values":
        modes = self.rows(numbers.ravel()).reshape(*numbers.shape, self.columns)
        return self.derived(modes, label, places, self.misses(numbers.ravel()))

    def variance(self) -> Any:
        deviations = np.delete(np.arange(len(self.basis)), self.basis.mean_position)
        (variance,) = self.squares([deviations])
        return variance

    def sampled(self, count: int) -> Iterator[tuple[slice, Floats]]:
        """The ranks get consecutive ranges each time."""
        size = math.prod(self.shape)
        step = max(1, _SAMPLES_AT_ONCE // max(count, len(self.basis)))
        sampler = self.basis.sampler(count, is_reused=size > step)
        for first in range(0, max(size, 1), step):
            numbers = np.arange(first, min(first + step, size))
            share = Ranges.even(self.comm, len(numbers))
            yield slice(first + share.first, first + share.stop), sampler(self.rows(numbers)[share.own])

    def _sample_size(self, count: int) -> int:
        return count if self.basis.active else 1

    def _order_statistics(self, ranks: Ints, count: int) -> Floats:
        if not self._gains_from_patches(count) or not len(ranks):
            return super()._order_statistics(ranks, count)
        return np.concatenate([patches.order_statistics(ranks) for _, patches in self._patches(count)])

    def _shares_above(self, limits: Floats, count: int) -> Floats:
        if not self._gains_from_patches(count):
            return super()._shares_above(limits, count)
        return np.concatenate([patches.shares_above(limits[numbers]) for numbers, patches in self._patches(count)])

    def _gains_from_patches(self, count: int) -> bool:
        return math.prod(self.shape) >= _FEWEST_FOR_PATCHES and self._sample_size(count) in _SAMPLES_FOR_PATCHES

    def _patches(self, count: int) -> Iterator[tuple[Ints, Patches]]:
        """Yield the numbers of some values at a time, with their patches."""
        size = math.prod(self.shape)
        sampler = self.basis.sampler(count, is_reused=True)
        for numbers in np.array_split(np.arange(size), min(math.ceil(size * self.columns / MODES_AT_ONCE), size)):
            yield numbers, Patches(self.rows(numbers), self.basis.mean_position, sampler, self.comm)


class Values(RandomValues):
    """Those that hold their modes as one array."""

    def __init__(
        self,
        modes: Floats,
        basis: ChaosBasis,
        label: str = "u",
        size: float = 0,
        places: Places | None = None,
        misses: Misses | None = None,
    ) -> None:
        super().__init__(modes.shape[:-1], basis, label, size)
        self._modes = modes
        self._places = places
        self.all_misses = misses or Misses()

    @property
    def modes(self) -> Floats:
        return self._modes

    @property
    def places(self) -> Places | None:
        return self._places

    def mean(self) -> Any:
        return self._modes[..., self.basis.mean_position].copy()[()]

    def variance(self) -> Any:
        return self.blanked(super().variance())

    def squares(self, groups: Sequence[Ints]) -> Iterator[Any]:
        for positions in groups:
            chosen = self._modes[..., positions]
            yield np.einsum("...k,...k->...", chosen, chosen)

    def rows(self, numbers: Ints) -> Floats:
        return self._modes.reshape(-1, len(self.basis))[numbers]

    def times(self, factors: Floats) -> Floats:
        return self._modes.reshape(-1, len(self.basis)) @ factors

    def misses(self, numbers: Ints) -> Misses:
        return self.all_misses.take(numbers)
