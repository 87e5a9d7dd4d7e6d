"""Quantiles and probabilities of many expansions, without evaluating each at every point of the sample.

Less its mean and over its std, a value on a map is much like its neighbours. So values are split into *patches*
of similar ones. The modes of a patch are a centre plus combinations of a few directions, and only those are
sampled. They bound all the patch's values at each point of the sample. Most points then lie on one side of a
quantile or a limit for the whole patch, and are merely counted.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.communicator import Communicator
from .._base.types import Floats, Ints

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


def ranked(rows: NDArray[Any], ranks: Ints) -> NDArray[Any]:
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


class Patches:
    """All ranks have the modes (values, columns), and each works on some of the patches."""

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
                scores[patch.rows[some]] = ranked(products, open_ranks)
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
