"""What the columns of a result stand for.

Every kind of result writes a random value as

    v = Σ_k modes[k] ψ_k,

where one ψ is the constant 1, and the others have mean zero and are orthonormal. So one column is the mean, the
squares of the others sum to the variance, and a linear operation acts column by column.

For a chaos expansion, the ψ_k are polynomials in the parameters. For n draws v_j, the columns are their mean and their
anomalies (v_j - mean) / √(n - 1), as in an ensemble Kalman filter. Statistics, quantities, arithmetic, pictures and
exported files see only a `Basis`, and so serve both.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from .._base.types import Floats, Ints


class Basis(ABC):
    @abstractmethod
    def __len__(self) -> int:
        """The number of columns."""

    @property
    @abstractmethod
    def mean_position(self) -> int:
        """The column of the constant."""

    @abstractmethod
    def mean_only(self) -> Basis:
        """The basis of this kind for values that are not random."""

    @abstractmethod
    def union(self, other: Basis) -> Basis:
        """These columns, and then the new ones of `other`. It refuses a basis of some other randomness."""

    @abstractmethod
    def find(self, part: Basis) -> Ints:
        """Where each column of `part` stands among these, which must include them."""

    @abstractmethod
    def sampler(self, count: int, *, is_reused: bool) -> Callable[[Floats], Floats]:
        """The map from modes (values, columns) to equally likely samples (values, n), the same at every call.

        n is `count`, unless the basis has samples of its own. `is_reused` says that the map will be called often.
        """
