"""The processes that work on one call together. Without MPI, that is one process alone."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

T = TypeVar("T")
Values = TypeVar("Values", float, NDArray[Any])
Array = TypeVar("Array", bound=NDArray[Any])

_GOLDEN_RATIO = 0.6180339887498949
_SUM_ROUNDING = 1e-13
"""Of a sum, relative to its terms. It is tight, since a change in one entry of a large array must show."""


class Communicator:
    """The operations of an MPI communicator, here for one process. `MpiCommunicator` has them for several.

    All ranks must call the same methods in the same order. A method may return its argument without a copy.
    """

    rank = 0
    size = 1

    @property
    def is_serial(self) -> bool:
        return self.size == 1

    @property
    def is_root(self) -> bool:
        """Whether this is the rank that prints and writes."""
        return self.rank == 0

    @property
    def clock(self) -> int:
        """The number of operations so far. It is the same on all ranks, so it identifies what they create together."""
        return 0

    @property
    def others(self) -> list[int]:
        return [rank for rank in range(self.size) if rank != self.rank]

    def sum(self, values: Values) -> Values:
        """The sum over the ranks, entry by entry."""
        return values

    def max(self, values: Values) -> Values:
        return values

    def min(self, value: float) -> float:
        return -self.max(-value)

    def any(self, holds: object) -> bool:
        return self.sum(float(bool(holds))) > 0

    def all(self, holds: object) -> bool:
        return not self.any(not holds)

    def each(self, value: T) -> list[T]:
        """The values of all ranks, as MPI's allgather gives them. A value is any object that can be pickled."""
        return [value]

    def joined(self, rows: Array) -> Array:
        """The rows of all ranks, concatenated in the order of the ranks."""
        return rows

    def exchange(self, outgoing: Mapping[int, NDArray[Any]], incoming: Mapping[int, NDArray[Any]]) -> None:
        """Send `outgoing[r]` to rank r, and fill `incoming[r]` from rank r. The arrays are C-contiguous."""
        for rank, array in incoming.items():
            np.copyto(array, outgoing[rank])

    def require_same(self, what: str, *values: object) -> None:
        """Raise unless all ranks have these values. Arrays of floats may differ by rounding, and all else is exact."""
        if self.is_serial:
            return
        own = [_Digest(value) if isinstance(value, np.ndarray) else value for value in values]
        first, *others = self.each(own)
        for rank, other in enumerate(others, start=1):
            if other != first:
                raise InputError(f"ranks 0 and {rank} differ in {what}. All must make the same call")

    def common_seed(self, seed: Any) -> Any:
        """Without a seed, all ranks must still draw the same numbers."""
        return self.each(np.random.SeedSequence())[0] if seed is None and not self.is_serial else seed

    def agreeing(self) -> AbstractContextManager[None]:
        """If any rank fails within this context, all leave it with the same exception.

        Code that catches an exception which one rank alone may meet must have this inside its `try`.
        """
        return nullcontext()

    def __reduce__(self) -> str:
        return "SERIAL"


SERIAL = Communicator()


class _Digest:
    """Stands for an array in a comparison between ranks: a weighted sum of floats, or else a checksum."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.shape = array.shape
        if array.dtype.kind != "f":
            self.total = float(zlib.crc32(np.ascontiguousarray(array).data))
            self.tolerance = 0.0
            return
        # Irregular weights make the order of the entries count.
        weights = 1 + (np.arange(array.size) * _GOLDEN_RATIO) % 1
        with np.errstate(all="ignore"):
            terms = weights * array.ravel()
            self.total = float(terms.sum())
            self.tolerance = _SUM_ROUNDING * float(np.abs(terms).sum())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Digest) or self.shape != other.shape:
            return False
        # Written so that arrays with NaN pass, and meet the check that names them.
        return not abs(self.total - other.total) > self.tolerance
