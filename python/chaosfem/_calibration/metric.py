"""A normal distribution near the posterior of the scores. It differs from the prior in a few directions only."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.types import Floats

_LEAST_GAIN = 0.05
"""A direction counts if the measurements add this share to the prior's precision in it."""
_MOST_DIRECTIONS = 256
"""Beyond those that are informed more than the prior. Each costs a pass over the scores in every step."""
_TRUST = 2
"""A covariance that is known counts as so many draws for each direction, beside those that the chains give."""


@dataclass(frozen=True, eq=False)
class Metric:
    """The covariance is Σ = I + Vᵀ (stds² - 1) V, where the `directions` V are orthonormal rows."""

    centre: Floats
    directions: Floats
    stds: Floats
    stretch: float = 1.0
    """How many times wider than the `stds` the posterior is in some direction, as a curved one is."""

    @classmethod
    def of_jacobian(cls, centre: Floats, jacobian: Floats) -> Metric:
        """With the precision I + Jᵀ J."""
        size = len(centre)
        if size <= _MOST_DIRECTIONS:
            # Elsewhere the measurements may see other directions, which a fit then finds.
            gains, directions = principal_rows(np.vstack([jacobian, np.zeros((size, size))]))
            return cls(centre, directions, (1 + gains) ** -0.5)
        gains, directions = principal_rows(jacobian)
        count = min((gains > _LEAST_GAIN).sum(), max((gains > 1).sum(), _MOST_DIRECTIONS))
        return cls(centre, directions[:count].copy(), (1 + gains[:count]) ** -0.5)

    def without(self, held: Sequence[slice]) -> Metric:
        """For the other scores, while these rows are held. None of its directions has a part in them."""
        is_free = np.ones(len(self.centre), bool)
        for rows in held:
            is_free[rows] = False
        if not is_free.any() or not len(self.stds):
            return Metric(self.centre, self.directions[:0], self.stds[:0])
        jacobian = np.sqrt((self.stds**-2 - 1).clip(0))[:, None] * self.directions[:, is_free]
        free = Metric.of_jacobian(self.centre[is_free], jacobian)
        directions = np.zeros((len(free.stds), len(is_free)))
        directions[:, is_free] = free.directions
        return Metric(self.centre, directions, free.stds)

    @cached_property
    def _columns(self) -> Floats:
        return np.ascontiguousarray(self.directions.T)

    def along(self, block: Floats) -> Floats:
        """V times a block."""
        return _core.dense_product(self.directions, block) if len(self.stds) else block[:0]

    def excess(self, block: Floats, power: int) -> Floats:
        """(Σ^(power / 2) - I) times a block."""
        if not len(self.stds):
            return np.zeros_like(block)
        return _core.dense_product(self._columns, (self.stds**power - 1)[:, None] * self.along(block))

    def squares(self, block: Floats) -> Floats:
        """xᵀ Σ⁻¹ x for each column."""
        informed = np.einsum("r,rl->l", self.stds**-2 - 1, np.square(self.along(block)))
        return np.asarray(_core.column_dots(block, block) + informed)

    def fitted(self, places: Floats, slopes: Floats) -> Metric:
        """To some draws and the slopes of minus their log density, both along the directions, as (directions, draws).

        Σ solves Σ cov(slopes) Σ = cov(places), and the centre is the mean of places - Σ slopes. Both are exact for a
        normal posterior, however few the draws.

        Source: A. Seyboldt's nutpie, which so minimises the Fisher divergence from a standard normal.
        """
        count = len(self.stds)
        if not count:
            return self
        known = _TRUST * count / places.shape[1] * np.eye(count)
        of_places = np.cov(places / self.stds[:, None]).reshape(count, count) + known
        of_slopes = np.cov(slopes * self.stds[:, None]).reshape(count, count) + known
        root, inverse_root = _power(of_slopes, 0.5), _power(of_slopes, -0.5)
        whitened = inverse_root @ _power(root @ of_places @ root, 0.5) @ inverse_root
        # The singular values of a factor keep the small variances' digits.
        turn, stds, _ = np.linalg.svd(self.stds[:, None] * _power(whitened, 0.5))
        middle = places.mean(axis=1) - turn @ (stds**2 * (turn.T @ slopes.mean(axis=1)))
        centre = self.centre + (middle - self.directions @ self.centre) @ self.directions
        stretch = ((turn.T @ places).std(axis=1) / stds).max(initial=1)
        return Metric(centre, turn.T @ self.directions, stds, float(stretch))


def principal_rows(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of Mᵀ M, falling, and its eigenvectors as rows. There are no more than M has rows or columns."""
    _, values, rows = np.linalg.svd(matrix, full_matrices=False)
    return np.square(values), rows


def _power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * values.clip(np.finfo(float).eps * values[-1]) ** power) @ vectors.T)
