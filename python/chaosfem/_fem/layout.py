"""How the coefficients of a function are held in memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.types import Floats, Ints

LinearMap = Callable[[Floats, Floats], None]
"""Writes the image of its first block into its second."""


@dataclass(frozen=True)
class Layout:
    """The shape of a block: a row for each function, and a column for each mode of the chaos.

    Columns of zeros pad the modes to whole vectors. The `free` rows come first, and the rest are fixed by
    Dirichlet conditions. Every sum over the rows of a block goes through its layout.
    """

    rows: int
    free: int
    modes: int

    @property
    def width(self) -> int:
        return _core.padded(self.modes)

    @property
    def unknowns(self) -> Layout:
        """The layout of the free rows alone."""
        return Layout(self.free, self.free, self.modes)

    def with_modes(self, modes: int) -> Layout:
        return Layout(self.rows, self.free, modes)

    def zeros(self) -> Floats:
        return _core.zeros(self.rows, self.width)

    def empty(self) -> Floats:
        return _core.empty(self.rows, self.width)

    def free_rows(self, block: Floats) -> Floats:
        return block[: self.free]

    def fixed_rows(self, block: Floats) -> Floats:
        return block[self.free :]

    def gathered(self, values: Floats, rows: Ints | None = None) -> Floats:
        """A new block of these rows of `values`, or of all. Modes that `values` lacks are zero."""
        if rows is None:
            rows = np.arange(self.rows, dtype=np.int32)
        return _core.take_rows(values, rows, self.width)

    def unpadded(self, block: Floats, rows: Ints) -> Floats:
        """A new array of these rows, without the padding."""
        return _core.take_rows(block, rows, self.modes)

    def dot(self, first: Floats, second: Floats) -> float:
        return _core.dot(first, second)

    def mode_dots(self, first: Floats, second: Floats) -> Floats:
        """The dot product of each mode."""
        return _core.column_dots(first, second)[: self.modes]

    def reduce_residual(self, residual: Floats, step: float, image: Floats) -> float:
        """Take `step` times `image` from `residual`, and return its new square, in one pass."""
        return _core.update_residual(step, image, residual)
