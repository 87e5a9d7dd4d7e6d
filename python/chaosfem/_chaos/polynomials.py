"""The polynomials of an index set, at given parameters."""

from collections.abc import Sequence

import numpy as np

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
