"""How the coefficients of a function are held in memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._base.communicator import SERIAL, Communicator
from .._base.types import Floats, Ints
from .ghosts import Ghosts

LinearMap = Callable[[Floats, Floats], None]
"""Writes the image of its first block into its second."""


@dataclass(frozen=True)
class Layout:
    """The shape of a block: a row for each function, and a column for each mode of the chaos.

    Columns of zeros pad the modes to whole vectors. The `free` rows come first, and the rest are fixed by
    Dirichlet conditions. Every sum over the rows of a block goes through its layout.

    On several ranks, each has some of the rows. A dot product must then be of values with integrals: see ghosts.py.
    """

    rows: int
    free: int
    modes: int
    comm: Communicator = SERIAL
    free_ghosts: Ghosts | None = None

    @property
    def width(self) -> int:
        return _core.padded(self.modes)

    @property
    def unknowns(self) -> Layout:
        """The layout of the free rows alone."""
        return replace(self, rows=self.free)

    def with_modes(self, modes: int) -> Layout:
        return replace(self, modes=modes)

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
        return self.comm.sum(_core.dot(first, second))

    def mode_dots(self, first: Floats, second: Floats) -> Floats:
        """The dot product of each mode."""
        return self.comm.sum(_core.column_dots(first, second)[: self.modes])

    def residual_square(self, residual: Floats) -> float:
        """r·r. Both factors are integrals, so they first move to their owners."""
        self.collect(residual)
        return self.dot(residual, residual)

    def reduce_residual(self, residual: Floats, step: float, image: Floats) -> float:
        """Set r -= step × image and return r·r, in one pass. `residual_square` must have been called on r before."""
        self.collect(image)
        return self.comm.sum(_core.update_residual(step, image, residual))

    def collect(self, integrals: Floats) -> None:
        """Move all of the integral at each free node to its owner."""
        if self.free_ghosts:
            self.free_ghosts.collect(integrals)
