"""Random values, their statistics, and those that are expansions in a `ChaosBasis`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.communicator import SERIAL, Communicator
from .._base.ranges import Ranges
from .._base.types import ROUNDING, Floats, Ints
from .basis import ChaosBasis
from .misses import Misses

_SAMPLES_AT_ONCE = 2**24
"""It trades memory for fewer, larger matrix products."""
MODES_AT_ONCE = 2**23
"""It trades memory for patches whose values are more alike."""
_FEWEST_FOR_PATCHES = 512
"""Fewer values take a fraction of a second one by one."""
_SAMPLES_FOR_PATCHES = range(2**10, 2**18 + 1)
"""Patches do not pay with fewer, and take much memory with more."""
_MOST_SELECTED = 8
"""More ranks are found sooner by sorting, and so are those of rows no longer than `_LONGEST_SORTED`."""
_LONGEST_SORTED = 2**11
_PATCH = 512
"""The most values in a patch. A larger one shares its directions among more, but has wider bounds."""
_LEFT_OUT = 1e-5
"""The share of a value's std that the directions may miss. The error of the sample is a hundred times that or more."""
_DIRECTIONS_AT_ONCE = 128
"""It trades memory for fewer passes over the polynomials."""
_PRODUCTS_AT_ONCE = 2**21
"""It trades memory for fewer matrix products, each of which waits for its threads."""

Singles: TypeAlias = NDArray[np.float32]
Sampler: TypeAlias = Callable[[Floats], Floats]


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
        return self._sampled_statistic(count, lambda _, values: _ranked(values.copy(order="C"), ranks))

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

    def _patches(self, count: int) -> Iterator[tuple[Ints, "_Patches"]]:
        """Yield the numbers of some values at a time, with their patches."""
        size = math.prod(self.shape)
        sampler = self.basis.sampler(count, is_reused=True)
        for numbers in np.array_split(np.arange(size), min(math.ceil(size * self.columns / MODES_AT_ONCE), size)):
            yield numbers, _Patches(self.rows(numbers), self.basis.mean_position, sampler, self.comm)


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


def _ranked(rows: NDArray[Any], ranks: Ints) -> NDArray[Any]:
    """The entries that would stand at these places if each row were sorted. It reorders the rows.

    NumPy has vector instructions to sort and to select one rank, but not to select several at once.
    """
    if len(ranks) > _MOST_SELECTED or rows.shape[1] <= _LONGEST_SORTED:
        rows.sort(axis=1)
        return rows[:, ranks]
    found = np.empty((len(rows), len(ranks)), rows.dtype)
    done = 0
    for rank in sorted(set(ranks.tolist())):
        if rank > done:
            rows[:, done:].partition(rank - done, axis=1)
            found[:, ranks == rank] = rows[:, rank, None]
            done = rank + 1
        else:
            found[:, ranks == rank] = rows[:, done:].min(axis=1, keepdims=True)
    return found


class _Patch(NamedTuple):
    """The standardised samples of its values are `weights @ samples`, and lie between `low` and `high`."""

    rows: Ints
    weights: Singles
    samples: Singles
    low: Singles
    high: Singles

    def products(self, members: Ints, points: Ints) -> Iterator[tuple[Ints, Singles]]:
        """Yield some of the `members` at a time, with their samples at these points."""
        samples = self.samples.take(points, axis=1)
        step = max(_PRODUCTS_AT_ONCE // max(len(points), 1), 16)
        for first in range(0, len(members), step):
            some = members[first : first + step]
            yield some, self.weights[some] @ samples


class _Patches:
    """Quantiles and probabilities of many expansions, without evaluating each at every point of the sample.

    Less its mean and over its std, a value on a map is much like its neighbours. So values are split into *patches*
    of similar ones. The modes of a patch are a centre plus combinations of a few directions, and only those are
    sampled. They bound all the patch's values at each point of the sample. Most points then lie on one side of a
    quantile or a limit for the whole patch, and are merely counted.

    All ranks have the modes (values, columns), and each works on some of the patches.
    """

    def __init__(self, modes: Floats, mean_position: int, sampler: Sampler, comm: Communicator) -> None:
        self._mean = modes[:, mean_position]
        units = modes.copy()
        units[:, mean_position] = 0
        # The squares of tiny modes would underflow.
        largest = np.abs(units).max(axis=1)
        self._varying = np.flatnonzero((largest > 0) & ~np.isnan(self._mean))
        units /= np.where(largest > 0, largest, 1)[:, None]
        lengths = np.linalg.norm(units, axis=1)
        units /= np.where(lengths > 0, lengths, 1)[:, None]
        self._units = units
        self._std = largest * lengths
        self._sampler = sampler
        self._comm = comm

    def order_statistics(self, ranks: Ints) -> Floats:
        """The entries at these places of each value's sorted sample, as (values, ranks)."""
        scores = np.zeros((len(self._mean), len(ranks)))
        for patch in self._patches():
            floors = np.sort(patch.low)[ranks]
            ceilings = np.sort(patch.high)[ranks]
            is_open = np.zeros(len(patch.low), bool)
            for floor, ceiling in zip(floors, ceilings, strict=True):
                is_open |= (patch.high >= floor) & (patch.low <= ceiling)
            open_ranks = ranks - np.searchsorted(np.sort(patch.high[~is_open]), floors)
            for some, products in patch.products(np.arange(len(patch.rows)), np.flatnonzero(is_open)):
                scores[patch.rows[some]] = _ranked(products, open_ranks)
        return np.asarray(self._mean[:, None] + self._std[:, None] * self._comm.sum(scores))

    def shares_above(self, limits: Floats) -> Floats:
        """With a limit for each value."""
        shares = np.zeros(len(limits))
        for patch in self._patches():
            rows = patch.rows
            with np.errstate(over="ignore"):
                scores = ((limits[rows] - self._mean[rows]) / self._std[rows]).astype(np.float32)
            shares[rows] = scores < patch.low.min()
            members = np.flatnonzero((scores >= patch.low.min()) & (scores < patch.high.max()))
            if not len(members):
                continue
            is_above = patch.low > scores[members].max()
            is_open = ~is_above & (patch.high > scores[members].min())
            certain = np.count_nonzero(is_above)
            for some, products in patch.products(members, np.flatnonzero(is_open)):
                counts = np.array([np.count_nonzero(row) for row in products > scores[some, None]])
                shares[rows[some]] = (certain + counts) / len(is_open)
        return np.where(self._std > 0, self._comm.sum(shares), self._mean > limits)

    def _patches(self) -> Iterator[_Patch]:
        groups = list(_similar(self._units, self._varying))[self._comm.rank :: self._comm.size]
        while groups:
            batch: list[tuple[Ints, Floats, Floats]] = []
            while groups and sum(len(directions) for *_, directions in batch) < _DIRECTIONS_AT_ONCE:
                rows = groups.pop()
                batch.append((rows, *_factors(self._units[rows])))
            sampled = self._sampler(np.concatenate([directions for *_, directions in batch])).astype(np.float32)
            for rows, weights, directions in batch:
                samples, sampled = np.split(sampled, [len(directions)])
                reach = np.abs(weights[:, 1:]).max(axis=0).astype(np.float32) @ np.abs(samples[1:])
                yield _Patch(rows, weights.astype(np.float32), samples, samples[0] - reach, samples[0] + reach)


def _similar(units: Floats, rows: Ints) -> Iterator[Ints]:
    """Halve the rows again and again, across the line between two that are far apart."""
    if len(rows) > _PATCH:
        own = units[rows]
        one_end = own[(own @ own.mean(axis=0)).argmin()]
        other_end = own[(own @ one_end).argmin()]
        for half in np.array_split(rows[np.argsort(own @ (one_end - other_end), kind="stable")], 2):
            yield from _similar(units, half)
    elif len(rows):
        yield rows


def _factors(units: Floats) -> tuple[Floats, Floats]:
    """Weights and directions whose product is nearly these rows. The first direction is the centre, with weight one."""
    mean = units.mean(axis=0)
    offsets = units - mean
    directions = _spanning(offsets)
    weights = offsets @ directions.T
    # The box around the weights is smallest along their principal axes.
    _, axes = np.linalg.eigh(weights.T @ weights)
    weights = weights @ axes
    directions = axes.T @ directions
    middle = (weights.min(axis=0) + weights.max(axis=0)) / 2
    return np.column_stack([np.ones(len(units)), weights - middle]), np.vstack([mean + middle @ directions, directions])


def _spanning(rows: Floats) -> Floats:
    """Orthonormal directions that miss no row by more than `_LEFT_OUT`. Each is what the worst row still lacks."""
    directions = np.empty((min(rows.shape), rows.shape[1]))
    lacks = np.einsum("vk,vk->v", rows, rows)
    count = 0
    while count < len(directions) and lacks.max() > _LEFT_OUT**2:
        rest = rows[lacks.argmax()]
        # The second pass removes what rounding leaves of the earlier directions.
        for _ in range(2):
            rest = rest - (directions[:count] @ rest) @ directions[:count]
        directions[count] = rest / np.linalg.norm(rest)
        lacks -= np.square(rows @ directions[count])
        count += 1
    return directions[:count]
