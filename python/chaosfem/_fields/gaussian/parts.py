"""The independent parts of a grid's coefficients. Each is c = A w, for white noise w, and has the covariance A Aᵀ.

A block has a row for each coefficient or each entry of w, and its columns are a multiple of four. No column depends on
another, not even by rounding. No product uses BLAS.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._base.types import Floats, Ints
from ..whole import spline_matrix

_COLUMNS_AT_ONCE = 8


class Part(ABC):
    size: int
    """Of w."""

    @abstractmethod
    def colour(self, noise: NDArray[Any]) -> NDArray[Any]:
        """A w, as (*shape, columns), in the precision of w or better."""

    @abstractmethod
    def pulled(self, block: Floats) -> Floats:
        """Aᵀ times a block of the shape (*shape, columns)."""

    @abstractmethod
    def covariance_times(self, block: Floats) -> Floats:
        """A Aᵀ times a block of the shape (*shape, columns)."""

    @abstractmethod
    def strengths(self) -> Floats:
        """The mean square of each column of A."""

    @abstractmethod
    def values(self, t: Floats, which: Ints) -> Floats:
        """The splines of some columns of A at the rows of t, as (points, columns)."""


def covariance_times(parts: Sequence[Part], block: Floats) -> Floats:
    return reduce(np.add, (part.covariance_times(block) for part in parts))


def unit_blocks(size: int) -> Iterator[Floats]:
    """The identity matrix, a few columns at a time. The last block is padded with zeros."""
    return (np.eye(size, _COLUMNS_AT_ONCE, -first) for first in range(0, size, _COLUMNS_AT_ONCE))


class Periodic(Part):
    """Circulant embedding: c_j = Σ_k α_k (a_k cos θ - b_k sin θ), with θ = 2π Σ_a k_a j_a / period_a.

    The grid is a corner of the period. The `eigenvalues` of the circulant covariance matrix are laid out as the result
    of a real FFT, so most of them stand for both k and -k. The noise is all a, and then all b.
    """

    def __init__(self, shape: tuple[int, ...], period: tuple[int, ...], eigenvalues: Floats) -> None:
        self._shape = shape
        self._period = period
        self._eigenvalues = eigenvalues
        self.size = 2 * eigenvalues.size
        self._copies = np.where(2 * np.arange(eigenvalues.shape[-1]) % period[-1] == 0, 1, 2)
        self._scales = np.sqrt(eigenvalues / (self._copies * math.prod(period)))

    def colour(self, noise: NDArray[Any]) -> NDArray[Any]:
        cosines, sines = noise.reshape(2, *self._scales.shape, -1)
        spectrum = np.empty(cosines.shape, np.result_type(noise, np.complex64))
        spectrum.real = cosines
        spectrum.imag = sines
        spectrum.view(noise.dtype)[...] *= self._scales.astype(noise.dtype)[..., None]
        return self._synthesised(spectrum)

    def pulled(self, block: Floats) -> Floats:
        spectrum = self._analysed(block)
        noise = np.empty((2, *spectrum.shape))
        for half, part in zip(noise, (spectrum.real, spectrum.imag), strict=True):
            np.multiply(part, (self._copies * self._scales)[..., None], out=half)
        return noise.reshape(self.size, -1)

    def covariance_times(self, block: Floats) -> Floats:
        spectrum = self._analysed(block)
        spectrum *= self._eigenvalues[..., None] / math.prod(self._period)
        return self._synthesised(spectrum)

    def _analysed(self, block: Floats) -> NDArray[Any]:
        from scipy.fft import fft, rfft

        spectrum = rfft(block, self._period[-1], axis=-2, workers=1)
        for axis in reversed(range(len(self._shape) - 1)):
            spectrum = fft(spectrum, self._period[axis], axis=axis, overwrite_x=True, workers=1)
        return spectrum

    def _synthesised(self, spectrum: NDArray[Any]) -> NDArray[Any]:
        """The sum of the waves on the grid. Each axis is cropped before the next is transformed."""
        from scipy.fft import ifft, irfft

        for axis, size in enumerate(self._shape[:-1]):
            spectrum = ifft(spectrum, axis=axis, norm="forward", overwrite_x=True, workers=1)
            spectrum = spectrum[(slice(None),) * axis + (slice(size),)]
        return irfft(spectrum, self._period[-1], axis=-2, norm="forward", workers=1)[..., : self._shape[-1], :]

    def strengths(self) -> Floats:
        return np.tile(np.square(self._copies * self._scales).ravel() / 2, 2)

    def values(self, t: Floats, which: Ints) -> Floats:
        is_sine, *numbers = np.unravel_index(which, (2, *self._scales.shape))
        waves = (self._copies * self._scales)[tuple(numbers)] * np.where(is_sine, 1j, 1)
        for axis, (k, size, period) in enumerate(zip(numbers, self._shape, self._period, strict=True)):
            distinct, of_columns = np.unique(k, return_inverse=True)
            on_grid = np.exp(2j * np.pi / period * np.outer(np.arange(size), distinct))
            waves = waves * (spline_matrix(t[:, [axis]], (size,)) @ on_grid)[:, of_columns]
        return np.asarray(waves.real)


class LowRank(Part):
    """c = (⊗_a bases_a) Σ_j (⊗ terms_j) w_j. The sum lives on a small tensor grid, which the bases carry to the grid.

    A term is a list of matrices: one for each axis, or one for the whole of the small grid.
    """

    def __init__(self, bases: Sequence[Floats], terms: Sequence[Sequence[Floats]]) -> None:
        self._bases = [np.ascontiguousarray(basis) for basis in bases]
        self._terms = [[np.ascontiguousarray(factor) for factor in term] for term in terms]
        self._starts = np.cumsum([0, *(math.prod(factor.shape[1] for factor in term) for term in terms)])
        self.size = int(self._starts[-1])

    def colour(self, noise: NDArray[Any]) -> Floats:
        pieces = np.split(noise.astype(np.float64, copy=False), self._starts[1:-1])
        return self._carried([_kronecker_times(*pair) for pair in zip(self._terms, pieces, strict=True)])

    def pulled(self, block: Floats) -> Floats:
        small = _kronecker_times([basis.T for basis in self._bases], block)
        return np.concatenate([_kronecker_times([factor.T for factor in term], small) for term in self._terms])

    def covariance_times(self, block: Floats) -> Floats:
        return self.colour(self.pulled(block))

    def _carried(self, summands: list[Floats]) -> Floats:
        block = _kronecker_times(self._bases, reduce(np.add, summands))
        return block.reshape(*(len(basis) for basis in self._bases), -1)

    def strengths(self) -> Floats:
        # The columns of a basis are orthogonal and of one length, or nearly so.
        scale = math.prod(np.square(basis).mean() for basis in self._bases)
        squares = [reduce(np.kron, [np.square(factor).sum(axis=0) for factor in term]) for term in self._terms]
        return np.asarray(scale * np.concatenate(squares))

    def values(self, t: Floats, which: Ints) -> Floats:
        rows = [spline_matrix(t[:, [axis]], (len(basis),)) @ basis for axis, basis in enumerate(self._bases)]
        values = np.empty((len(t), len(which)))
        for term, start, end in zip(self._terms, self._starts, self._starts[1:], strict=False):
            own = (which >= start) & (which < end)
            numbers = np.unravel_index(which[own] - start, [factor.shape[1] for factor in term])
            lefts = rows if len(term) == len(rows) else [reduce(_row_products, rows)]
            each = [left @ factor[:, k] for left, factor, k in zip(lefts, term, numbers, strict=True)]
            values[:, own] = reduce(np.multiply, each)
        return values


def _row_products(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _kronecker_times(factors: Sequence[Floats], block: Floats) -> Floats:
    """The Kronecker product of the factors times a block. From the last, each axis comes to the front and is mapped."""
    columns = block.shape[-1]
    for factor in reversed(factors):
        inner = factor.shape[1]
        fronted = block.reshape(-1, inner, columns).swapaxes(0, 1).reshape(inner, -1)
        block = _core.dense_product(factor, fronted)
    return block.reshape(-1, columns)
