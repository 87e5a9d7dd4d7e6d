"""Draws that honour measurements: each loses the kriged estimate of its own misfit.

Let Φ take the coefficients c to the field at the measurements, C be their covariance, and e a draw of the measurements'
errors, with the covariance E. With K = Φ C Φᵀ + E = L Lᵀ,

    c - C Φᵀ K⁻¹ (Φ c + e)

has the mean zero and the conditional covariance. C is what the grid really holds, and not the covariance that it stands
for. So an exact measurement is met exactly, and K⁻¹ has no error of interpolation to magnify.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ... import _core
from ..._base.types import Floats
from ..kl.kriging import pivoted_cholesky
from .parts import Part, covariance_times, unit_blocks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# C Φᵀ is stored up to so many measurements and entries. Beyond, applying C to each draw is faster, or takes less room.
_STORED_MEASUREMENTS = 160
_STORED_ENTRIES = 2**24
# K⁻¹ would make the rounding of single precision felt if a measurement had less than this share of its variance left.
_LEAST_PIVOT_IN_SINGLE = 1e-7


class Conditioning:
    """`observe` is Φ, and `probe` is the same for some other points.

    Attributes
    ----------
    needs_double
        Whether c must be computed in double precision.
    explained
        L⁻¹ times the covariances of the measurements with the probes. Its squares sum to the variance that they lose.
    """

    def __init__(
        self, parts: Sequence[Part], shape: tuple[int, ...], observe: csr_array, errors: Floats, probe: csr_array
    ) -> None:
        from scipy.linalg import solve_triangular

        self._parts = parts
        self._shape = shape
        count, size = observe.shape
        is_stored = count <= _STORED_MEASUREMENTS and count * size <= _STORED_ENTRIES
        signal, with_probes, stored = [], [], []
        for units in unit_blocks(count):
            columns = self._covariance_times(observe.T @ units)
            signal.append(observe @ columns)
            with_probes.append(probe @ columns)
            if is_stored:
                stored.append(columns)

        matrix = np.hstack(signal)[:, :count] + np.diag(errors)
        self._informative, factor = pivoted_cholesky(matrix)
        self._whiten = np.ascontiguousarray(solve_triangular(factor, np.eye(len(factor)), lower=True))
        self._unwhiten = np.ascontiguousarray(self._whiten.T)
        self._observe = observe[self._informative]
        self._error_stds = np.sqrt(errors[self._informative, None])
        self._stored = np.hstack(stored).take(self._informative, axis=1) if is_stored else None
        self.needs_double = bool(factor.diagonal().min() ** 2 < _LEAST_PIVOT_IN_SINGLE)
        self.explained = self.whitened(np.hstack(with_probes).T)

    def whitened(self, rows: Floats) -> Floats:
        """L⁻¹ times an array with a row for each measurement."""
        return self._whiten @ rows[self._informative]

    def losses(self) -> Iterator[Floats]:
        """C Φᵀ L⁻ᵀ, a few columns at a time. Its product with its transpose is the covariance that c loses."""
        return (self._spread(self._unwhiten @ units) for units in unit_blocks(len(self._whiten)))

    @property
    def count(self) -> int:
        """Of the measurements that tell something."""
        return len(self._error_stds)

    def apply(self, coefficients: Floats, errors: Floats) -> None:
        """Condition a block of the shape (*shape, lanes) in place. The `errors` are standard normal."""
        misfits = self._observe @ coefficients.reshape(-1, errors.shape[1]) + self._error_stds * errors
        coefficients -= self._spread(self._solved(misfits)).reshape(coefficients.shape)

    def pulled(self, slopes: Floats) -> tuple[Floats, Floats]:
        """From slopes in the conditioned coefficients, those in the arguments of `apply`."""
        if self._stored is None:
            weights = self._solved(self._observe @ self._covariance_times(slopes))
        else:
            weights = self._solved(_core.dense_product(self._stored_rows, slopes))
        return slopes - self._observe.T @ weights, -self._error_stds * weights

    @cached_property
    def _stored_rows(self) -> Floats:
        assert self._stored is not None
        return np.ascontiguousarray(self._stored.T)

    def _solved(self, misfits: Floats) -> Floats:
        """K⁻¹ times them."""
        return _core.dense_product(self._unwhiten, _core.dense_product(self._whiten, misfits))

    def _spread(self, weights: Floats) -> Floats:
        """C Φᵀ times a block."""
        if self._stored is None:
            return self._covariance_times(self._observe.T @ weights)
        return _core.dense_product(self._stored, weights)

    def _covariance_times(self, block: Floats) -> Floats:
        return covariance_times(self._parts, block.reshape(*self._shape, -1)).reshape(block.shape)
