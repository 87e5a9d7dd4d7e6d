"""Values that are polynomials in the parameters, and their statistics."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values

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


class Polynomials(ABC):
    """One value, or an array of them, as Σ_k modes[..., k] p_k(y) in orthonormal polynomials."""

    def __init__(
        self, shape: tuple[int, ...], indices: IndexSet, laws: tuple[Law, ...], label: str, size: float
    ) -> None:
        self.shape = shape
        """That of the values."""
        self.indices = indices
        self.laws = laws
        self.label = label
        self._size = size
        """Of the numbers that these were computed from, if those are larger."""

    @property
    @abstractmethod
    def modes(self) -> Floats: ...

    @abstractmethod
    def mean(self) -> Any:
        """A number for one value, and else an array. So are the other statistics."""

    @abstractmethod
    def _squares(self, positions: Ints) -> Any:
        """The sum of the squares of these modes."""

    @abstractmethod
    def _rows(self, rows: slice) -> Floats:
        """The modes of some of the values, which are counted through all axes."""

    @abstractmethod
    def _times(self, basis: Floats) -> Floats:
        """The modes times polynomials (indices, n), as (values, n)."""

    @cached_property
    def active(self) -> list[int]:
        """The parameters that some index uses."""
        return list(self.indices.degrees)

    def variance(self) -> Any:
        return self._squares(np.delete(np.arange(len(self.indices)), self.indices.zero_position))

    def std(self) -> Any:
        return np.sqrt(self.variance())

    def sobol(self) -> tuple[Floats, Floats]:
        """The first-order and the total Sobol indices, with the parameters on the last axis."""
        shape = (*self.shape, len(self.laws))
        require_memory(16 * np.prod(shape, dtype=float), "the Sobol indices")
        first = np.zeros(shape)
        total = np.zeros(shape)
        members, parameters, _ = self.indices.entries
        has_one_parameter = np.bincount(members, minlength=len(self.indices)) == 1
        variance = self.variance()
        noise = _ROUNDING * max(self._size, np.abs(self.mean()).max(initial=0))
        divisor = np.where(variance > noise**2, variance, np.inf)
        for parameter in self.active:
            users = members[parameters == parameter]
            first[..., parameter] = self._squares(users[has_one_parameter[users]]) / divisor
            total[..., parameter] = self._squares(users) / divisor
        return first, total

    def evaluate(self, y: Floats) -> Floats:
        """The values (n, ...) at the active parameters (active, n)."""
        count = y.shape[1]
        size = math.prod(self.shape)
        require_memory(8 * count * size, f"{count} samples of {size} values")
        values = np.empty((count, size))
        for samples, basis in self._bases(y):
            values[samples] = self._times(basis).T
        return values.reshape(count, *self.shape)

    def sample(self, count: int, seed: Any) -> Floats:
        """Independent draws, on the first axis."""
        require_memory(24 * count * max(len(self.active), 1), f"{count} samples")
        # Each parameter has a stream of its own, since results differ in which parameters they use.
        entropy = int(np.random.default_rng(seed).integers(2**63))
        levels = np.empty((len(self.active), count))
        for row, parameter in zip(levels, self.active, strict=True):
            row[:] = np.random.default_rng([entropy, parameter]).random(count)
        return self.evaluate(self._parameters_at(levels))

    def quantile(self, levels: Floats, samples: int) -> Any:
        parts = [np.quantile(values, levels, axis=1) for _, values in self.sampled(samples)]
        return np.concatenate(parts, axis=-1).reshape(levels.shape + self.shape)[()]

    def probability_above(self, limits: Floats, samples: int) -> Any:
        """One value may have any array of limits. Many values have one limit, or one each."""
        if not self.shape:
            _, values = next(self.sampled(samples))
            ordered = np.sort(values[0])
            return 1 - np.searchsorted(ordered, limits, side="right") / len(ordered)
        limits = np.broadcast_to(limits, self.shape).ravel()
        shares = [(values > limits[rows, None]).mean(axis=1) for rows, values in self.sampled(samples)]
        return np.concatenate(shares).reshape(self.shape)

    def sampled(self, count: int) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of the values with their samples (values, count), at fixed quasi-random points."""
        y = self._parameters_at(_quasi_random_levels(len(self.active), count))
        size = math.prod(self.shape)
        step = max(1, _SAMPLED_VALUES // max(y.shape[1], len(self.indices)))
        keeps_bases = size > step and len(self.indices) * count <= _KEPT_BASIS_VALUES
        kept_bases = list(self._bases(y)) if keeps_bases else None
        for first in range(0, max(size, 1), step):
            rows = slice(first, first + step)
            modes = self._rows(rows)
            values = np.empty((len(modes), y.shape[1]))
            for samples, basis in kept_bases or self._bases(y):
                values[:, samples] = modes @ basis
            yield rows, values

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
        self, modes: Floats, indices: IndexSet, laws: tuple[Law, ...], label: str = "u", size: float = 0
    ) -> None:
        super().__init__(modes.shape[:-1], indices, laws, label, size)
        self._modes = modes

    @property
    def modes(self) -> Floats:
        return self._modes

    def mean(self) -> Any:
        return self._modes[..., self.indices.zero_position].copy()[()]

    def _squares(self, positions: Ints) -> Any:
        chosen = self._modes[..., positions]
        return np.einsum("...k,...k->...", chosen, chosen)

    def _rows(self, rows: slice) -> Floats:
        return self._modes.reshape(-1, len(self.indices))[rows]

    def _times(self, basis: Floats) -> Floats:
        return self._rows(slice(None)) @ basis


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
