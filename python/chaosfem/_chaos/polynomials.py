"""The polynomials of an index set: their values, and blocks of their coefficients."""

from collections.abc import Sequence

import numpy as np

from .. import _core
from .._base.types import Floats
from .indices import IndexSet
from .laws.law import Law


def basis_values(indices: IndexSet, laws: Sequence[Law], standardised: Floats) -> Floats:
    """The values (indices, n). `standardised` holds ξ, with a row for each parameter that the indices use."""
    members, parameters, degrees = indices.entries
    values = np.ones((len(indices), standardised.shape[1]))
    for (parameter, highest), row in zip(indices.degrees.items(), standardised, strict=True):
        own = parameters == parameter
        values[members[own]] *= laws[parameter].polynomials(highest, row)[degrees[own]]
    return values


def reindexed(block: Floats, new: IndexSet, old: IndexSet) -> Floats:
    """A new block with the same coefficients on other indices. Those that `old` lacks are zero."""
    positions = new.find(old)
    if np.array_equal(positions, np.arange(len(old))):
        return _core.take_rows(block, np.arange(len(block), dtype=np.int32), _core.padded(len(new)))
    result = _core.zeros(len(block), _core.padded(len(new)))
    result[:, positions[positions >= 0]] = block[:, np.flatnonzero(positions >= 0)]
    return result
