"""Rankings that do not depend on rounding."""

import numpy as np

from .types import Floats, Ints

_KEPT_BITS = 16


def coarsened(values: Floats) -> Floats:
    """Drop the last digits, so that values which tie by symmetry tie on every processor."""
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(mantissas * 2**_KEPT_BITS), exponents - _KEPT_BITS))


def largest_first(values: Floats) -> Ints:
    """The positions by falling value. In a tie, the earlier one wins."""
    return np.argsort(-coarsened(values), kind="stable")
