"""A conditional covariance as Σ_ij B_i(x) G_ij B_j(y), with splines that keep to the measurements.

The matrix is P (G - Wᵀ W) P, where G is the prior's and the rows of W are the spline coefficients of the w of
`kriging`. The true modes of a rough field fall to zero in a cusp at an exact measurement. Splines round that off,
so P pins them down: it is the least change of their coefficients that makes them vanish there.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._base.types import Floats
from .kriging import Kriging
from .lanczos import Operator
from .memory_limits import row_batches
from .mesh_outline import Outline
from .spline_grid import TAPS, Intervals, collocation_matrix, row_products, spline_shape, spline_taps, unit_gauss_rule
from .spline_mass import SplineMass

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Conditions on the splines that are weaker than this follow from the others, to rounding.
_DEPENDENT = 1e-13
# The kriging variance is integrated with so many nodes per interval and axis. Each costs a kriging estimate.
_VARIANCE_NODES = 2


class ConditionedCovariance:
    """Multiplies rows of spline coefficients by the matrix.

    `prior` and `explained` are G and W. `at_measurements` holds the splines' values at the measurements, and
    `true_variances` the kriging variance there. All are relative to one scale.
    """

    def __init__(
        self, prior: Operator, explained: Floats, at_measurements: csr_array[np.float64], true_variances: Floats
    ) -> None:
        self._prior = prior
        self._explained = explained
        self._pinned_splines = np.unique(at_measurements.indices)
        shares = self._excess_shares(at_measurements, true_variances)
        self._pins = _pins(at_measurements[:, self._pinned_splines].toarray(), shares)

    def __call__(self, rows: Floats) -> Floats:
        return self._pinned(self._unpinned_product(self._pinned(rows)))

    def _unpinned_product(self, rows: Floats) -> Floats:
        return self._prior(rows) - (rows @ self._explained.T) @ self._explained

    def _pinned(self, rows: Floats) -> Floats:
        pinned = rows.copy()
        pinned[:, self._pinned_splines] -= (rows[:, self._pinned_splines] @ self._pins.T) @ self._pins
        return pinned

    def _excess_shares(self, at_measurements: csr_array[np.float64], true_variances: Floats) -> Floats:
        """The share of the splines' variance at each measurement that the true field lacks: all, at an exact one."""
        shares = np.ones(len(true_variances))
        noisy = np.flatnonzero(true_variances > 0)
        for batch in row_batches(np.broadcast_to(0.0, (len(noisy), at_measurements.shape[1]))):
            rows = at_measurements[noisy[batch]].toarray()
            spline_variances = np.einsum("mi,mi->m", rows, self._unpinned_product(rows))
            allowed = true_variances[noisy[batch]]
            shares[noisy[batch]] = 1 - allowed / np.maximum(spline_variances, allowed)
        return shares


def _pins(values: Floats, shares: Floats) -> Floats:
    """Rows Q such that I - Qᵀ Q takes these shares off a spline's values at the measurements, and never amplifies.

    `values` are those of the splines (columns) at the measurements (rows). A measurement with a share below 1 has
    a slack of its own, which takes up the rest.
    """
    conditions = values * (np.sqrt(shares) / np.linalg.norm(values, axis=1))[:, None]
    with_slack = np.hstack([conditions, np.diag(np.sqrt(1 - shares))])
    directions, strengths, _ = np.linalg.svd(with_slack[shares > 0].T, full_matrices=False)
    return np.ascontiguousarray(directions[: values.shape[1], strengths > _DEPENDENT].T)


def grid_places(outline: Outline, intervals: Intervals, points: Floats) -> Floats:
    """The rows of `points` in grid units."""
    return (points - outline.low) / (outline.extent / intervals)


def spline_values(intervals: Intervals, places: Floats) -> csr_array[np.float64]:
    """The grid's splines (columns) at `places` (rows)."""
    from scipy.sparse import csr_array

    first_taps = np.clip(np.floor(places).astype(int), 0, np.subtract(intervals, 1))
    values = row_products([spline_taps(offsets) for offsets in (places - first_taps).T])
    taps = np.indices([TAPS] * len(intervals)).reshape(len(intervals), 1, -1)
    shape = spline_shape(intervals)
    columns = np.ravel_multi_index(tuple(first_taps.T[:, :, None] + taps), shape)
    row_starts = values.shape[1] * np.arange(len(places) + 1)
    return csr_array((values.ravel(), columns.ravel(), row_starts), shape=(len(places), math.prod(shape)))


def kriging_variance_integral(kriging: Kriging, outline: Outline, intervals: Intervals, mass: SplineMass) -> float:
    """Over the domain, in grid units. It is the integral of the spline that fits the variance best at Gauss nodes."""
    nodes, _ = unit_gauss_rule(_VARIANCE_NODES)
    weights = mass.extend(mass.integrals[None]).reshape(mass.shape)
    coordinates = []
    for count, low, side in zip(intervals, outline.low, outline.extent, strict=True):
        places = (np.arange(count)[:, None] + nodes).ravel()
        coordinates.append(low + side * places / count)
        # This moves the axis to the end, so that all axes are back in order after the loop.
        weights = np.tensordot(weights, np.linalg.pinv(collocation_matrix(places, count)), axes=(0, 0))
    points = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1).reshape(-1, len(intervals))
    return float(weights.ravel() @ kriging.variances(points))
