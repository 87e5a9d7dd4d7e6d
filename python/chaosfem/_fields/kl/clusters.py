"""Which computed eigenvalues count as equal, and which as zero. A cluster is a run of equal eigenvalues."""

import numpy as np

from ..._base.types import Floats, Ints

# Eigenvalues below this share of the largest are lost in rounding.
NEGLIGIBLE_EIGENVALUE = 1e-12
# Neighbours count as equal if their gap is within _RELATIVE_GAP of their size plus _ABSOLUTE_GAP of the largest
# eigenvalue. Tighter gaps would let rounding split a cluster, and wider ones would mix distinct modes.
_RELATIVE_GAP = 1e-7
_ABSOLUTE_GAP = 1e-2 * NEGLIGIBLE_EIGENVALUE


def cluster_ends(values: Floats) -> Ints:
    """The index just past each cluster of the falling `values`."""
    gaps = values[:-1] - values[1:]
    tolerances = _RELATIVE_GAP * np.abs(values[1:]) + _ABSOLUTE_GAP * abs(values[0])
    inner_ends = np.flatnonzero(gaps > tolerances) + 1
    return np.append(inner_ends, len(values))


def count_to_keep(values: Floats, wanted: int, floor: float) -> int:
    """How many of the falling `values` to keep: `wanted` and the rest of that cluster, but only those above `floor`."""
    ends = cluster_ends(values)
    last_cluster = np.searchsorted(ends, min(wanted, len(values)))
    above_floor = int((values > floor).sum())
    return min(int(ends[last_cluster]), above_floor)
