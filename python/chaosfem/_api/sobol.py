"""The public Sobol indices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, init=False, repr=False)
class SobolIndices:
    """Shares of the variance, with the parameters or the fields on the last axis. They are zero where nothing varies.

    Attributes
    ----------
    first : array
        What each causes alone.
    total : array
        What each causes, alone and together with others.
    names : tuple of str
        One for each entry of the last axis.
    """

    first: NDArray[np.float64]
    total: NDArray[np.float64]

    def __init__(self, first: NDArray[np.float64], total: NDArray[np.float64], names: tuple[str, ...] = ()) -> None:
        # The names are no field, so that `dataclasses.astuple` gives the pair of arrays that programs unpack.
        vars(self).update(first=first, total=total, names=names)

    @property
    def names(self) -> tuple[str, ...]:
        """Such as "clay" or "sand[3]". Without a name, a parameter is "y[5]", and a field "y[5:25]"."""
        return tuple(vars(self)["names"])

    def __repr__(self) -> str:
        return f"SobolIndices(first={self.first!r}, total={self.total!r}, names={self.names!r})"
