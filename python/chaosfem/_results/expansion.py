"""Values that are polynomials in the parameters, and their statistics."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Immutable, finite_array, frozen, integer
from .._base.errors import InputError, warn
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 2**22  # values held at once
_SAMPLES = 2**16
_SOBOL_DIMENSIONS = 21201


@dataclass(frozen=True)
class SobolIndices:
    """Shares of the variance, with the parameters on the last axis. They are zero where nothing varies."""

    first: Floats
    """Due to each parameter alone."""
    total: Floats
    """Due to each parameter with all its interactions."""


class Expansion(Immutable):
    """One value, or an array of them, as Σ_k modes[..., k] p_k(y) in orthonormal polynomials."""

    def __init__(self, modes: Floats, indices: IndexSet, laws: tuple[Law, ...], label: str = "u") -> None:
        self._modes, self._indices, self._laws, self._label = modes, indices, laws, label

    @property
    def modes(self) -> Floats:
        """The chaos coefficients, with the indices on the last axis."""
        return frozen(self._modes)

    @property
    def indices(self) -> IndexSet:
        return self._indices

    def mean(self) -> Any:
        return self._modes[..., self._indices._zero_position].copy()[()]

    def variance(self) -> Any:
        zero = self._indices._zero_position
        parts = (self._modes[..., :zero], self._modes[..., zero + 1 :])
        return sum(np.einsum("...k,...k->...", part, part) for part in parts)

    def std(self) -> Any:
        return np.sqrt(self.variance())

    def sobol(self) -> SobolIndices:
        """First-order and total Sobol indices, exact for the expansion."""
        shape = (*self._modes.shape[:-1], len(self._laws))
        require_memory(16 * np.prod(shape, dtype=float), "the Sobol indices")
        first, total = np.zeros(shape), np.zeros(shape)
        members, parameters, _ = self._indices._entries
        alone = np.bincount(members, minlength=len(self._indices)) == 1
        variance = self.variance()
        variance = np.where(variance > 0, variance, 1)
        for parameter in self._indices._degrees:
            using = members[parameters == parameter]
            squares = np.square(self._modes[..., using])
            first[..., parameter] = squares[..., alone[using]].sum(axis=-1) / variance
            total[..., parameter] = squares.sum(axis=-1) / variance
        return SobolIndices(first, total)

    def __call__(self, y: ArrayLike) -> Any:
        """The values at parameters of shape (M,), or (n, M) with the n samples on the result's first axis."""
        given, count = finite_array("y", y), len(self._laws)
        if given.ndim not in (1, 2) or given.shape[-1] != count:
            raise InputError(f"y must have shape ({count},) or (n, {count}), not {given.shape}")
        samples = np.atleast_2d(given)
        outside = (samples < [law.low for law in self._laws]) | (samples > [law.high for law in self._laws])
        if outside.any():
            row, m = np.argwhere(outside)[0]
            warn(
                f"y[{m}] = {samples[row, m]:g} is outside the support of {self._laws[m].name}: the result extrapolates"
            )
        values = self._evaluate(samples.T[self._active])
        return values[0] if given.ndim == 1 else values

    def sample(self, n: int, seed: Any = None) -> Floats:
        """n independent draws, on the first axis. One seed gives the same y in all results of one solution."""
        n = integer("n", n, 0)
        require_memory(24 * n * max(len(self._active), 1), f"{n} samples")
        # A stream per parameter, since results differ in which parameters they use.
        entropy = int(np.random.default_rng(seed).integers(2**63))
        levels = np.array([np.random.default_rng([entropy, m]).random(n) for m in self._active])
        return self._evaluate(self._parameters_at(levels.reshape(len(self._active), n)))

    def quantile(self, q: ArrayLike, *, samples: int = _SAMPLES) -> Any:
        """Quantiles, from a fixed quasi-random sample. An array `q` gives the result's first axis."""
        levels = finite_array("q", q)
        if ((levels < 0) | (levels > 1)).any():
            raise InputError(f"q must lie in [0, 1], not {levels.tolist()}")
        parts = [np.quantile(values, levels, axis=1) for _, values in self._sampled(samples)]
        return np.concatenate(parts, axis=-1).reshape(levels.shape + self._modes.shape[:-1])[()]

    def probability_above(self, value: ArrayLike, *, samples: int = _SAMPLES) -> Any:
        """The probability of exceeding `value`, from a fixed quasi-random sample.

        For a single result, `value` may be an array. For many, it is a number or one per result.
        """
        limits, shape = finite_array("value", value), self._modes.shape[:-1]
        if not shape:
            ordered = np.sort(next(self._sampled(samples))[1][0])
            return 1 - np.searchsorted(ordered, limits, side="right") / len(ordered)
        if limits.shape not in ((), shape):
            raise InputError(f"value must be a number or have shape {shape}, not {limits.shape}")
        limits = np.broadcast_to(limits, shape)
        return np.concatenate([(values > limits[rows, None]).mean(axis=1) for rows, values in self._sampled(samples)])

    def plot(self) -> Figure:
        """The density and the Sobol indices of one value, or the mean and spread of many. Needs the extra `plot`."""
        from .._output.plots import plot_expansion

        return plot_expansion(self)

    def __repr__(self) -> str:
        if self._modes.ndim == 1:
            return f"<Expansion of {self._label}: mean {self.mean():.6g}, std {self.std():.4g}>"
        return f"<Expansion of {self._label} at {len(self._modes)} points>"

    @cached_property
    def _active(self) -> list[int]:
        return list(self._indices._degrees)

    def _parameters_at(self, levels: Floats) -> Floats:
        """Map uniform numbers (active parameters, n) to y."""
        levels = levels.clip(2.0**-53, 1 - 2.0**-53)
        y = [self._laws[m].inverse_cdf(row) for m, row in zip(self._active, levels, strict=True)]
        return np.array(y).reshape(levels.shape)

    def _basis(self, y: Floats) -> Floats:
        """The polynomials (indices, n) at active parameters (active, n)."""
        members, parameters, degrees = self._indices._entries
        basis = np.ones((len(self._indices), y.shape[1]))
        for (parameter, highest), row in zip(self._indices._degrees.items(), y, strict=True):
            law, using = self._laws[parameter], parameters == parameter
            basis[members[using]] *= law.polynomials(highest, (row - law.centre) / law.scale)[degrees[using]]
        return basis

    def _bases(self, y: Floats) -> Iterator[tuple[slice, Floats]]:
        step = max(256, _CHUNK // 8 // len(self._indices))
        for first in range(0, y.shape[1], step):
            yield slice(first, first + step), self._basis(y[:, first : first + step])

    def _evaluate(self, y: Floats) -> Floats:
        flat = self._modes.reshape(-1, len(self._indices))
        require_memory(8 * y.shape[1] * len(flat), f"{y.shape[1]} samples of {len(flat)} values")
        values = np.empty((y.shape[1], len(flat)))
        for samples, basis in self._bases(y):
            np.matmul(basis.T, flat.T, out=values[samples])
        return values.reshape(y.shape[1], *self._modes.shape[:-1])

    def _sampled(self, count: int) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of the values with their samples (values, count), at scrambled Sobol points."""
        from scipy.stats import qmc

        count, active = integer("samples", count, 1, 2**30), len(self._active)
        require_memory(48 * count * (active + 1), f"{count} samples")
        if 0 < active <= _SOBOL_DIMENSIONS:
            levels = qmc.Sobol(active, seed=0).random_base2((count - 1).bit_length())[:count].T + 2.0**-31
        else:
            levels = np.random.default_rng(0).random((active, count if active else 1))
        y, flat = self._parameters_at(levels), self._modes.reshape(-1, len(self._indices))
        step = max(1, 4 * _CHUNK // y.shape[1])
        kept = list(self._bases(y)) if len(flat) > step and len(self._indices) * count <= 8 * _CHUNK else None
        for first in range(0, max(len(flat), 1), step):
            rows = slice(first, first + step)
            values = np.empty((len(flat[rows]), y.shape[1]))
            for samples, basis in kept or self._bases(y):
                values[:, samples] = flat[rows] @ basis
            yield rows, values
