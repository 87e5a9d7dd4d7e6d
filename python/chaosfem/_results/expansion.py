"""Values that are polynomials in the parameters, and their statistics."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.communicator import SERIAL
from .._base.memory import require_memory
from .._base.ranges import Ranges
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .inputs import Inputs

# Limits on the numbers that are held at once. They trade memory for fewer, larger matrix products.
_BASIS_VALUES = 2**19
_SAMPLED_VALUES = 2**24
_KEPT_BASIS_VALUES = 2**25
_FEWEST_SAMPLES = 256

_ROUNDING = 1e-12
"""A standard deviation below this share of the values is rounding."""

_SOBOL_DIMENSIONS = 21201
"""The most that SciPy's Sobol points have."""
_SOBOL_HALF_STEP = 2.0**-31
"""SciPy's points are multiples of 2^-30. This moves them to the middle of their intervals, and off zero."""
_NEAREST_TO_ENDS = 2.0**-53


class Places(NamedTuple):
    """Where an array of values was taken, for pictures."""

    points: Floats
    """One row for each entry of the first axis."""
    has_vectors: bool = False
    """Whether the second axis runs over the axes of space."""


class Sobol(NamedTuple):
    """Shares of the variance, with what `names` lists on the last axis."""

    first: Floats
    total: Floats
    names: tuple[str, ...]


class Polynomials(ABC):
    """One value, or an array of them, as Σ_k modes[..., k] p_k(y) in orthonormal polynomials."""

    comm = SERIAL
    """Those among whom the modes are distributed."""
    birth = 0
    """The communicator's clock when this was made, which tells it from the communicator's other results."""

    def __init__(self, shape: tuple[int, ...], indices: IndexSet, inputs: Inputs, label: str, size: float) -> None:
        self.shape = shape
        """That of the values."""
        self.indices = indices
        self.inputs = inputs
        self.laws = inputs.laws
        self.label = label
        self.size = size
        """Of the numbers that these were computed from, if those are larger."""

    @property
    @abstractmethod
    def modes(self) -> Floats: ...

    @property
    @abstractmethod
    def places(self) -> Places | None: ...

    @abstractmethod
    def mean(self) -> Any:
        """A number for one value, and else an array. So are the other statistics."""

    @abstractmethod
    def squares(self, groups: Sequence[Ints]) -> Iterable[Any]:
        """For each group of positions, the sum of the squares of those modes."""

    @abstractmethod
    def rows(self, numbers: Ints) -> Floats:
        """The modes of some of the values, which are counted through all axes."""

    @abstractmethod
    def times(self, basis: Floats) -> Floats:
        """The modes times polynomials (indices, n), as (values, n)."""

    @cached_property
    def active(self) -> list[int]:
        """The parameters that some index uses."""
        return list(self.indices.degrees)

    @cached_property
    def magnitude(self) -> float:
        """What the rounding of the values is relative to."""
        return float(max(self.size, np.abs(self.mean()).max(initial=0)))

    def variance(self) -> Any:
        (variance,) = self.squares([np.delete(np.arange(len(self.indices)), self.indices.zero_position)])
        return variance

    def std(self) -> Any:
        return np.sqrt(self.variance())

    def varies(self) -> Any:
        """By more than rounding."""
        return self.std() > _ROUNDING * self.magnitude

    def sobol(self, by_field: bool = False) -> Sobol:
        names, group_of = self.inputs.grouped(by_field)
        shape = (*self.shape, len(names))
        require_memory(16 * np.prod(shape, dtype=float), "the Sobol indices")
        first = np.zeros(shape)
        total = np.zeros(shape)
        members, parameters, _ = self.indices.entries
        members, groups = np.unique(np.stack([members, group_of[parameters]]), axis=1)
        has_one_group = np.bincount(members, minlength=len(self.indices)) == 1
        variance = self.variance()
        divisor = np.where(variance > (_ROUNDING * self.magnitude) ** 2, variance, np.inf)
        used = np.unique(groups)
        users = [members[groups == group] for group in used]
        lone_users = [positions[has_one_group[positions]] for positions in users]
        for shares, chosen in ((first, lone_users), (total, users)):
            for group, squares in zip(used, self.squares(chosen), strict=True):
                shares[..., group] = squares / divisor
        return Sobol(first, total, names)

    def evaluate(self, y: Floats) -> Floats:
        """The values (n, ...) at the active parameters (active, n)."""
        count = y.shape[1]
        size = math.prod(self.shape)
        require_memory(8 * count * size, f"{count} samples of {size} values")
        values = np.empty((count, size))
        for samples, basis in self._bases(y):
            values[samples] = self.times(basis).T
        return values.reshape(count, *self.shape)

    def sample(self, count: int, seed: Any) -> Floats:
        """Independent draws, on the first axis."""
        require_memory(24 * count * max(len(self.active), 1), f"{count} samples")
        return self.evaluate(draw_parameters(self.laws, self.active, count, self.comm.common_seed(seed)))

    def quantile(self, levels: Floats, samples: int) -> Any:
        by_value = self._sampled_statistic(samples, lambda _, values: np.quantile(values, levels.ravel(), axis=1).T)
        return by_value.T.reshape(levels.shape + self.shape)[()]

    def probability_above(self, limits: Floats, samples: int) -> Any:
        """One value may have any array of limits. Many values have one limit, or one each."""
        if not self.shape:
            _, values = next(self.sampled(samples))
            ordered = np.sort(values[0])
            return 1 - np.searchsorted(ordered, limits, side="right") / len(ordered)
        limits = np.broadcast_to(limits, self.shape).ravel()
        shares = self._sampled_statistic(samples, lambda rows, values: (values > limits[rows, None]).mean(axis=1))
        return shares.reshape(self.shape)

    def _sampled_statistic(self, count: int, find: Callable[[slice, Floats], Floats]) -> Floats:
        """`find` takes what `sampled` yields, and gives a row for each value."""
        return np.concatenate([self.comm.joined(find(rows, values)) for rows, values in self.sampled(count)])

    def sampled(self, count: int) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of the values with their samples (values, count), at fixed quasi-random points.

        The ranks of a communicator get consecutive ranges each time.
        """
        y = self._parameters_at(_quasi_random_levels(len(self.active), count))
        size = math.prod(self.shape)
        step = max(1, _SAMPLED_VALUES // max(y.shape[1], len(self.indices)))
        keeps_bases = size > step and len(self.indices) * count <= _KEPT_BASIS_VALUES
        kept_bases = list(self._bases(y)) if keeps_bases else None
        for first in range(0, max(size, 1), step):
            numbers = np.arange(first, min(first + step, size))
            share = Ranges.even(self.comm, len(numbers))
            modes = self.rows(numbers)[share.own]
            values = np.empty((len(modes), y.shape[1]))
            for samples, basis in kept_bases or self._bases(y):
                values[:, samples] = modes @ basis
            yield slice(first + share.first, first + share.stop), values

    def _parameters_at(self, levels: Floats) -> Floats:
        """Map uniform numbers (active parameters, n) to y."""
        levels = levels.clip(_NEAREST_TO_ENDS, 1 - _NEAREST_TO_ENDS)
        y = [self.laws[parameter].inverse_cdf(row) for parameter, row in zip(self.active, levels, strict=True)]
        return np.array(y).reshape(levels.shape)

    def _bases(self, y: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of the samples with their polynomials."""
        step = max(_FEWEST_SAMPLES, _BASIS_VALUES // len(self.indices))
        step = min(step, max(_FEWEST_SAMPLES, _SAMPLED_VALUES // max(math.prod(self.shape), 1)))
        centres = np.array([self.laws[parameter].centre for parameter in self.active])
        scales = np.array([self.laws[parameter].scale for parameter in self.active])
        for first in range(0, y.shape[1], step):
            samples = slice(first, first + step)
            standardised = (y[:, samples] - centres[:, None]) / scales[:, None]
            yield samples, basis_values(self.indices, self.laws, standardised)


class Expansion(Polynomials):
    """One that holds its modes as an array."""

    def __init__(
        self,
        modes: Floats,
        indices: IndexSet,
        inputs: Inputs,
        label: str = "u",
        size: float = 0,
        places: Places | None = None,
    ) -> None:
        super().__init__(modes.shape[:-1], indices, inputs, label, size)
        self._modes = modes
        self._places = places

    @property
    def modes(self) -> Floats:
        return self._modes

    @property
    def places(self) -> Places | None:
        return self._places

    def mean(self) -> Any:
        return self._modes[..., self.indices.zero_position].copy()[()]

    def squares(self, groups: Sequence[Ints]) -> Iterator[Any]:
        for positions in groups:
            chosen = self._modes[..., positions]
            yield np.einsum("...k,...k->...", chosen, chosen)

    def rows(self, numbers: Ints) -> Floats:
        return self._modes.reshape(-1, len(self.indices))[numbers]

    def times(self, basis: Floats) -> Floats:
        return self._modes.reshape(-1, len(self.indices)) @ basis


def draw_parameters(laws: Sequence[Law], parameters: Sequence[int], count: int, seed: Any) -> Floats:
    """As (parameters, count). Each has a stream of its own, since results differ in which parameters they use."""
    entropy = int(np.random.default_rng(seed).integers(2**63))
    y = np.empty((len(parameters), count))
    for row, parameter in zip(y, parameters, strict=True):
        row[:] = laws[parameter].sample(np.random.default_rng([entropy, parameter]), count)
    return y


def _quasi_random_levels(dimensions: int, count: int) -> Floats:
    """Numbers in (0, 1) of shape (dimensions, count). Without a dimension, one sample says all."""
    from scipy.stats import qmc

    require_memory(48 * count * (dimensions + 1), f"{count} samples")
    if dimensions == 0:
        return np.empty((0, 1))
    if dimensions > _SOBOL_DIMENSIONS:
        return np.random.default_rng(0).random((dimensions, count))
    points = qmc.Sobol(dimensions, seed=0).random_base2((count - 1).bit_length())
    return np.asarray(points[:count].T + _SOBOL_HALF_STEP)
