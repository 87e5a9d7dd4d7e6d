"""The modes of a solution, each held on the coarsest level that it needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._fem.matrices import selection, times_array
from .._mesh.mesh import Mesh

_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Layer:
    """The modes that live on one level."""

    mesh: Mesh | None
    """None for a network."""
    positions: Ints
    """Of its indices among the solution's, rising."""
    modes: Floats
    """(nodes in the mesh's numbering, positions)"""


class Layers(Sequence[Layer]):
    """The coarsest first. Each has a prolongation to the next, but for the last, which has the mean."""

    def __init__(self, layers: Sequence[Layer], prolongations: Sequence[_core.SparseMatrix]) -> None:
        self._layers = list(layers)
        self.prolongations = list(prolongations)
        self.finest = layers[-1]
        self.nodes = len(self.finest.modes)
        self.index_count = sum(len(layer.positions) for layer in layers)
        self.unknowns = sum(layer.modes.size for layer in layers)

    @classmethod
    def single(cls, mesh: Mesh, modes: Floats) -> Layers:
        return cls([Layer(mesh, np.arange(modes.shape[1]), modes)], [])

    def __len__(self) -> int:
        return len(self._layers)

    def __getitem__(self, number: int) -> Layer:  # type: ignore[override]
        return self._layers[number]

    def reaching(self, number: int) -> Ints:
        """The positions of the indices that live on this level or a finer one, rising."""
        return np.sort(np.concatenate([layer.positions for layer in self._layers[number:]]))

    def combined(self, weights: _core.SparseMatrix) -> Floats:
        """`weights` times the modes on the finest level."""
        result = np.empty((weights.shape[0], self.index_count))
        for number in reversed(range(len(self))):
            result[:, self[number].positions] = _product(weights, self[number].modes)
            if number:
                weights = weights @ self.prolongations[number - 1]
        return result

    def rows(self, rows: slice | Ints) -> Floats:
        if len(self) == 1:
            return self.finest.modes[rows]
        numbers = np.arange(*rows.indices(self.nodes)) if isinstance(rows, slice) else rows
        return self.combined(selection(numbers, self.nodes))

    def expanded(self) -> Floats:
        """All modes on the finest level."""
        if len(self) == 1:
            return self.finest.modes
        require_memory(
            8 * self.nodes * self.index_count, f"expanding {self.index_count:,} modes on {self.nodes:,} nodes"
        )
        modes = np.empty((self.nodes, self.index_count))
        step = max(_VALUES_AT_ONCE // self.index_count, 1)
        for first in range(0, self.nodes, step):
            modes[first : first + step] = self.rows(slice(first, first + step))
        return modes

    def times(self, factors: Floats) -> Floats:
        """The modes times an array (indices, n), as (nodes, n)."""
        total = self[0].modes @ factors[self[0].positions]
        for layer, prolongation in zip(self._layers[1:], self.prolongations, strict=True):
            total = times_array(prolongation, total) + layer.modes @ factors[layer.positions]
        return total

    def squares(self, positions: Ints) -> Floats:
        """The sum of the squares of these modes at each node of the finest level.

        A coarse level passes up the covariances of those of its nodes that meet in a fine one, and not its modes.
        """
        is_chosen = [np.isin(layer.positions, positions) for layer in self._layers]
        coarsest = next((number for number, mask in enumerate(is_chosen) if mask.any()), len(self) - 1)
        patterns = {len(self) - 1: selection(np.arange(self.nodes), self.nodes)}
        for number in reversed(range(coarsest, len(self) - 1)):
            prolongation = self.prolongations[number]
            patterns[number] = prolongation.transposed() @ (patterns[number + 1] @ prolongation)

        values = _core.row_products(patterns[coarsest], self[coarsest].modes, np.flatnonzero(is_chosen[coarsest]))
        for number in range(coarsest + 1, len(self)):
            pattern = patterns[number]
            values = _core.prolonged_products(pattern, self.prolongations[number - 1], patterns[number - 1], values)
            values += _core.row_products(pattern, self[number].modes, np.flatnonzero(is_chosen[number]))
        return np.maximum(values, 0)


def _product(weights: _core.SparseMatrix, modes: Floats) -> Floats:
    """It copies only the rows of the modes that it needs."""
    values, columns, starts = weights.arrays()
    is_used = np.zeros(len(modes), bool)
    is_used[columns] = True
    used = np.flatnonzero(is_used)
    compact = _core.SparseMatrix(len(used), starts, (np.cumsum(is_used) - 1)[columns], values)
    return times_array(compact, _core.take_rows(modes, used, _core.padded(modes.shape[1])))[:, : modes.shape[1]]
