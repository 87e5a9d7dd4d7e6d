"""Array types shared by all modules, and the size of rounding errors."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

ROUNDING = 1e-12
"""A difference below this share of the numbers that it comes from is taken for a rounding error."""
