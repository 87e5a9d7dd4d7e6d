"""Conjugate gradients for batches of sample systems, with preconditioners that are set up once, at y = 0."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg.lapack import spotrf, spotri
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, splu

from ..measure import Floats
from .assembler import Assembler

BATCH = 16
MOST_STEPS = 1000


def symmetric_lu(matrix: csr_array) -> "SuperLU[np.float64]":
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


class ConjugateGradients(ABC):
    """Starts from `centre`, the solution at y = 0."""

    steps_taken = 0
    """The most that any batch has needed."""
    together = BATCH
    """How many samples it works on at a time. With one, the matrix stays in cache."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler = assembler
        pattern = assembler.pattern
        entries, right_sides = assembler.systems(np.zeros((1, assembler.terms)))
        self._matrix = csr_array((entries[0], pattern.indices, pattern.indptr), shape=pattern.shape)
        self._rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        self._diagonal = np.flatnonzero(self._rows == self._matrix.indices)
        self._central_diagonal = entries[0, self._diagonal]
        self._factorise()
        self.centre = np.zeros(right_sides.shape[1])
        self.centre = self.deviations(entries, right_sides, MOST_STEPS, 1e-9)[0]
        self.steps_taken = 0

    @abstractmethod
    def _factorise(self) -> None: ...

    @abstractmethod
    def _precondition(self, residuals: Floats, scales: Any) -> Floats: ...

    def _scales(self, diagonals: Floats) -> Any:
        """With these on both sides, the factorisation follows a smooth coefficient. They do not help at jumps."""
        return np.ones((1, 1)) if self._assembler.affine else np.sqrt(self._central_diagonal / diagonals)

    def _products(self, entries: Floats, vectors: Floats) -> Floats:
        products = np.empty(vectors.shape)
        for product, values, vector in zip(products, entries, vectors, strict=True):
            self._matrix.data = values
            product[:] = self._matrix @ vector
        return products

    def deviations(self, entries: Floats, right_sides: Floats, steps: int, rtol: float) -> Floats:
        """Each sample's solution less `centre`. Iterations end at `steps` or at `rtol`, whichever comes first."""
        result = np.zeros_like(right_sides)
        for start in range(0, len(result), self.together):
            group = slice(start, start + self.together)
            self._iterate(entries[group], right_sides[group], result[group], steps, rtol)
        return result

    def _iterate(self, entries: Floats, right_sides: Floats, result: Floats, steps: int, rtol: float) -> None:
        scales = self._scales(entries[:, self._diagonal])
        residuals = right_sides - self._products(entries, np.broadcast_to(self.centre, result.shape))
        directions = self._precondition(residuals, scales)
        initial = energies = np.vecdot(residuals, directions)
        tiny = np.finfo(float).tiny
        for step in range(1, steps + 1):
            self.steps_taken = max(self.steps_taken, step)
            images = self._products(entries, directions)
            lengths = (energies / (np.vecdot(directions, images) + tiny))[:, None]
            result += lengths * directions
            if step == steps:
                return
            images *= lengths
            residuals -= images
            corrections, previous = self._precondition(residuals, scales), energies
            energies = np.vecdot(residuals, corrections)
            if (energies <= rtol**2 * initial).all():
                return
            directions *= (energies / (previous + tiny))[:, None]
            directions += corrections


class JacobiCG(ConjugateGradients):
    together = 1

    def _factorise(self) -> None:
        pass

    def _scales(self, diagonals: Floats) -> Floats:
        return 1 / diagonals

    def _precondition(self, residuals: Floats, scales: Floats) -> Floats:
        return scales * residuals


class SuperLUCG(ConjugateGradients):
    def _factorise(self) -> None:
        self._factors = symmetric_lu(self._matrix)

    def _precondition(self, residuals: Floats, scales: Floats) -> Floats:
        return np.asarray(self._factors.solve((scales * residuals).T).T * scales)


class BandCG(ConjugateGradients):
    """The band is factorised as a block tridiagonal L D Lᵀ, so a batch is solved by dense matrix products.

    Single precision is enough for a preconditioner.
    """

    def _factorise(self) -> None:
        rows, columns = self._rows, self._matrix.indices
        width = int((rows - columns).max())
        count = -(-self._matrix.shape[0] // width)
        blocks, upper = np.zeros((2, count, width, width), np.float32), columns // width - rows // width
        blocks[0, -1] = np.eye(width)
        kept = upper >= 0
        blocks[upper[kept], rows[kept] // width, rows[kept] % width, columns[kept] % width] = self._matrix.data[kept]
        self._inverses, self._multipliers = blocks
        for k, (block, coupling) in enumerate(zip(*blocks, strict=True)):
            half = spotri(spotrf(block)[0])[0]
            block[:] = half + np.triu(half, 1).T
            multiplier = block @ coupling
            if k + 1 < count:
                self._inverses[k + 1] -= coupling.T @ multiplier
            coupling[:] = multiplier

    def _precondition(self, residuals: Floats, scales: Floats) -> Floats:
        (samples, size), (count, width, _) = residuals.shape, self._inverses.shape
        padded = np.zeros((samples, count * width), np.float32)
        np.multiply(scales, residuals, out=padded[:, :size])
        parts = padded.reshape(samples, count, width).transpose(1, 0, 2).copy()
        for k in range(count - 1):
            parts[k + 1] -= parts[k] @ self._multipliers[k]
        parts = parts @ self._inverses
        for k in range(count - 2, -1, -1):
            parts[k] -= parts[k + 1] @ self._multipliers[k].T
        return np.asarray(scales * parts.transpose(1, 0, 2).reshape(samples, -1)[:, :size], float)
