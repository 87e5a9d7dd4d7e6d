"""The random numbers of each draw. They depend on the seed, the inputs and the draw's number, and on nothing else.

Draws are dealt in turn to `REPLICATES` independent sequences, so that their scatter gives honest standard errors:
draw k is point k // REPLICATES of replicate k % REPLICATES. Each replicate is the Sobol sequence under its own nested
uniform scrambling. An input's leading parameters or modes take its dimensions, and all others are pseudo-random.

Inputs get their dimensions in the order in which they were made. So problems that share some inputs, and differ in
ones that were made later, give those the same values.

Source: A. B. Owen, Randomly permuted (t,m,s)-nets and (t,s)-sequences, 1995.
"""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._chaos.laws.law import Law
from .parameters import Numbering, Parameters
from .whole import WholeParameter

LANES = _core.BATCH_SIZE
"""The draws of a batch, which the core solves together."""

REPLICATES = 16
"""More give a steadier standard error, and fewer give longer sequences, whose error falls faster."""

_DIGITS = 24
"""Of a Sobol point. The digits beyond are pseudo-random."""
MOST_DRAWS = REPLICATES * 2**_DIGITS

_MOST_LEADING = 64
MOST_DIMENSIONS = 1024
"""Of one input, and of all. Later dimensions of a short Sobol sequence are no better than random ones."""

_PAGE = 256
"""Numbers are made for so many draws at once."""

_NEAREST_TO_ENDS = 2.0**-53

DIFFERENCE = 1e-5
"""The relative step of a central difference. It about balances the errors of rounding and of curvature."""

Value = TypeVar("Value")
Weights = TypeVar("Weights")


class Stream(NamedTuple):
    """Where an input's numbers come from."""

    key: int
    """It seeds the pseudo-random ones."""
    first: int = 0
    dimensions: int = 0
    """So many of the Sobol sequence, from the `first` on."""


class Source(NamedTuple):
    """What a design needs to know of a random input."""

    token: uuid.UUID
    serial: int
    name: str
    size: int
    """Its parameters, or the leading modes of a whole field."""


@dataclass(frozen=True, eq=False)
class Design:
    entropy: int
    sources: tuple[Source, ...]
    streams: Mapping[uuid.UUID, Stream]
    resampled: frozenset[uuid.UUID] = frozenset()
    """These inputs take independent values in place of their own, for Sobol indices."""
    given: Mapping[uuid.UUID, Floats] = field(default_factory=dict)
    """For a posterior, each draw's y or coefficients of some inputs, draws first, in place of random ones."""

    @classmethod
    def of(cls, sources: Sequence[Source], seed: Any) -> Design:
        streams = {}
        first = 0
        for key, source in enumerate(sorted(sources, key=lambda source: source.serial)):
            count = min(source.size, _MOST_LEADING, MOST_DIMENSIONS - first)
            streams[source.token] = Stream(key, first, count)
            first += count
        return cls(int(np.random.default_rng(seed).integers(2**63)), tuple(sources), streams)

    def extended(self, sources: Iterable[Source]) -> Design:
        """With any of these inputs that it lacks. Their streams differ from those of all other inputs."""
        new = {source.token: source for source in sources if source.token not in self.streams}
        streams = {token: Stream(2**32 + (source.serial or token.int)) for token, source in new.items()}
        sources = (*self.sources, *new.values())
        return Design(self.entropy, sources, {**self.streams, **streams}, given=self.given) if new else self

    def joined(self, other: Design) -> Design:
        """That of a function of two results. They must agree on the inputs that they share, and on no others."""
        if other is self or not other.sources:
            return self
        if not self.sources:
            return other
        if self.entropy != other.entropy and (self.given or other.given):
            raise InputError(
                "a posterior has draws of its own, which do not combine with others draw by draw. For a scenario on "
                "the same draws, use its `with_problem`"
            )
        if self.entropy != other.entropy:
            raise InputError("the samples were drawn with different seeds, so they do not combine draw by draw")
        new = tuple(source for source in other.sources if source.token not in self.streams)
        taken = {self.streams[source.token].key: source for source in self.sources}
        for source in other.sources:
            stream = other.streams[source.token]
            if source in new and stream.key in taken:
                raise InputError(
                    f"the samples belong to different problems: each has an input that the other lacks "
                    f"({taken[stream.key].name!r} and {source.name!r}). A field that is built anew is independent of "
                    "the old one, so use the same fields in both, and give `load` the problem"
                )
            if self.streams.get(source.token, stream) != stream:
                raise InputError(
                    f"the samples have different draws of {source.name!r}, since only one of their problems has some "
                    "other input that was made before it. Make the inputs that both problems share first"
                )
        streams, given = {**self.streams, **other.streams}, {**self.given, **other.given}
        return Design(self.entropy, self.sources + new, streams, given=given) if new else self

    def resampling(self, tokens: frozenset[uuid.UUID]) -> Design:
        return replace(self, resampled=tokens) if tokens else self

    def batch(self, number: int, total: int = MOST_DRAWS) -> Batch:
        """The draws from `number` times `LANES` on, of a run with a `total` of them."""
        batch = _DesignBatch(self, number, min(LANES, total - number * LANES))
        if not self.given:
            return batch
        draws = batch.first + np.arange(LANES)
        own = {
            token: np.moveaxis(values.take(draws, 0, mode="clip"), 0, -1).copy() for token, values in self.given.items()
        }
        return ValuesBatch(own, batch)

    def parameters(self, token: uuid.UUID, laws: tuple[Law, ...], count: int, chosen: Ints) -> Floats:
        """The values y of some of an input's parameters in the first `count` draws, as (chosen, count)."""
        if token in self.given:
            return np.asarray(self.given[token][:count, chosen].T)
        pages = [_page(self, number).values(token, laws)[chosen] for number in range(-(-count // _PAGE))]
        return np.concatenate(pages, axis=1)[:, :count]


class Batch(ABC):
    """`LANES` consecutive draws from the `first` on, of which `count` are wanted. Arrays have them on the last axis."""

    first: int
    count: int

    @abstractmethod
    def y(self, owner: Parameters) -> Floats: ...

    def xi(self, owner: Parameters) -> Floats:
        return (self.y(owner) - owner.centres[:, None]) / owner.scales[:, None]

    @abstractmethod
    def coefficients(self, owner: WholeParameter) -> Floats:
        """Those of a whole field's splines."""


class GivenBatch(Batch):
    """Some of the draws y (draws, parameters) of a problem without whole fields."""

    def __init__(self, numbering: Numbering, y: Floats, first: int) -> None:
        self.first = first
        self.count = min(LANES, len(y) - first)
        self._numbering = numbering
        self._y = np.pad(y[first : first + LANES].T, ((0, 0), (0, LANES - self.count)), mode="edge")

    def y(self, owner: Parameters) -> Floats:
        return self._y[self._numbering.numbers([owner])]

    def coefficients(self, owner: WholeParameter) -> Floats:
        raise TypeError("a whole field has no parameters that could be given")


class ValuesBatch(Batch):
    """By token, it is given each input's y or coefficients. Any other input is that of the batch `beneath`."""

    def __init__(self, values: Mapping[uuid.UUID, Floats], beneath: Batch | None = None) -> None:
        self.first = beneath.first if beneath else 0
        self.count = beneath.count if beneath else LANES
        self._values = values
        self._beneath = beneath

    def y(self, owner: Parameters) -> Floats:
        return (
            self._beneath.y(owner) if self._beneath and owner.token not in self._values else self._values[owner.token]
        )

    def coefficients(self, owner: WholeParameter) -> Floats:
        if self._beneath and owner.token not in self._values:
            return self._beneath.coefficients(owner)
        return self._values[owner.token]


class RepeatingBatch(Batch):
    """Its lanes hold these `lanes` of another batch."""

    def __init__(self, batch: Batch, lanes: Ints) -> None:
        self.first = batch.first
        self.count = batch.count
        self._batch = batch
        self._lanes = lanes

    def y(self, owner: Parameters) -> Floats:
        return self._batch.y(owner).take(self._lanes, axis=-1)

    def coefficients(self, owner: WholeParameter) -> Floats:
        return self._batch.coefficients(owner).take(self._lanes, axis=-1)


class _DesignBatch(Batch):
    def __init__(self, design: Design, number: int, count: int) -> None:
        self.design = design
        self.number = number
        self.first = number * LANES
        self.count = count
        page, start = divmod(self.first, _PAGE)
        self._page = _page(design, page)
        self._lanes = slice(start, start + LANES)
        self._coefficients: dict[uuid.UUID, Floats] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _DesignBatch, (self.design, self.number, self.count)

    def y(self, owner: Parameters) -> Floats:
        return self._page.values(owner.token, owner.laws)[:, self._lanes]

    def coefficients(self, owner: WholeParameter) -> Floats:
        if owner.token not in self._coefficients:
            # Each leading mode is standard normal, as the field's one law is.
            leading = self._page.values(owner.token, owner.laws * owner.process.leading)[:, self._lanes]
            generator = _generator(self.design, owner.token, "batch", self.number)
            self._coefficients[owner.token] = owner.process.draw(np.ascontiguousarray(leading), generator)
        return self._coefficients[owner.token]


class Slopes:
    """Those of a result in the values that a batch has of each input: its y, or a whole field's coefficients."""

    def __init__(self) -> None:
        self.by_input: dict[uuid.UUID, Floats] = {}

    def add(self, owner: Parameters, slopes: Floats) -> None:
        self.by_input[owner.token] = self.by_input[owner.token] + slopes if owner.token in self.by_input else slopes


@dataclass(frozen=True)
class Reversible(Generic[Value, Weights]):
    """A function of a batch, with its chain rule. Any number of threads may use it at once."""

    at: Callable[[Batch], Value]
    pull: Callable[[Batch, Weights, Slopes], None]
    """From the slopes of a result in this value, it adds those in the inputs. It leaves the first as they are."""

    def __call__(self, batch: Batch) -> Value:
        return self.at(batch)


Drawn: TypeAlias = Reversible[Floats, Floats]
"""An input at some points. It gives a fresh array (points, LANES) for each batch."""


def in_whole_batches(weights: Floats) -> Floats:
    """With zeros for the points that fill the last batch."""
    return (
        np.pad(weights, ((0, -len(weights) % _core.BATCH_SIZE), (0, 0))) if len(weights) % _core.BATCH_SIZE else weights
    )


class _Page:
    def __init__(self, design: Design, number: int) -> None:
        self._design = design
        self._number = number
        self._values: dict[uuid.UUID, Floats] = {}

    def values(self, token: uuid.UUID, laws: tuple[Law, ...]) -> Floats:
        if token not in self._values:
            values = self._uniform(token, len(laws))
            for law in set(laws):
                rows = [other is law for other in laws]
                values[rows] = law.inverse_cdf(values[rows].ravel()).reshape(-1, _PAGE)
            self._values[token] = values
        return self._values[token]

    def _uniform(self, token: uuid.UUID, count: int) -> Floats:
        design = self._design
        uniform = _generator(design, token, "page", self._number).random((count, _PAGE))
        stream = design.streams[token]
        if stream.dimensions and token not in design.resampled:
            keys = _generator(design, token, "scrambling", 0).integers(
                2**64, size=(stream.dimensions, REPLICATES), dtype="u8"
            )
            length = _PAGE // REPLICATES
            first = self._number * length
            points = _sobol_points(stream.first + stream.dimensions, (first + length - 1).bit_length())
            digits = _scrambled(points[stream.first :, first : first + length, None], keys[:, None])
            uniform[: stream.dimensions] += digits.reshape(stream.dimensions, _PAGE)
            uniform[: stream.dimensions] /= 2**_DIGITS
        return uniform.clip(_NEAREST_TO_ENDS, 1 - _NEAREST_TO_ENDS)


_page = lru_cache(maxsize=8)(_Page)


def _generator(design: Design, token: uuid.UUID, use: str, number: int) -> np.random.Generator:
    path = design.streams[token].key, int(token in design.resampled), ord(use[0]), number
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(design.entropy, spawn_key=path)))


@lru_cache(maxsize=64)
def _sobol_points(dimensions: int, doublings: int) -> NDArray[np.uint32]:
    """The first 2^doublings, as whole numbers (dimensions, points)."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False).random_base2(doublings)
    return np.asarray(points.T * 2**_DIGITS, np.uint32)


def _scrambled(points: NDArray[np.uint32], keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Each digit is flipped or not by a hash of the key and of the digits before it."""
    places = np.arange(_DIGITS, dtype=np.uint64).reshape(-1, 1, 1, 1)
    # The leading one tells prefixes of different lengths apart.
    prefixes = (points + np.uint64(2**_DIGITS)) >> (places + np.uint64(1))
    # The mixing steps of SplitMix64 (Steele, Lea and Flood, 2014), whose top bit is the flip.
    hashes: NDArray[Any] = keys + prefixes * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        hashes ^= hashes >> np.uint64(shift)
        hashes *= np.uint64(factor)
    hashes >>= np.uint64(63)
    hashes <<= places
    return np.asarray(points ^ hashes.sum(axis=0))
