"""Some of the values of an expansion, chosen as from a NumPy array."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.memory import require_memory
from .._base.runtime import running
from .._base.types import Ints
from . import labels
from .expansion import Expansion, Places, Polynomials

_VALUES_AT_ONCE = 2**18


def entries(expansion: Polynomials, key: Any) -> Expansion:
    """Only the modes of the chosen values are computed."""
    numbers = np.asarray(np.arange(math.prod(expansion.shape)).reshape(expansion.shape)[key])
    count = len(expansion.indices)
    require_memory(16 * numbers.size * count, f"{count:,} modes for {numbers.size:,} values")
    modes = expansion.rows(numbers.ravel()).reshape(*numbers.shape, count)
    label = labels.of_entries(expansion.label, key)
    places = _places_of(expansion, numbers)
    return Expansion(modes, expansion.indices, expansion.inputs, label, expansion.magnitude, places)


def each_entry(expansion: Polynomials) -> Iterator[Expansion]:
    """Along the first axis. The modes are fetched in batches, since each fetch from a solution visits all its nodes."""
    step = max(_VALUES_AT_ONCE // (max(math.prod(expansion.shape[1:]), 1) * len(expansion.indices)), 1)
    for first in range(0, expansion.shape[0], step):
        with running(comm=expansion.comm):
            batch = entries(expansion, slice(first, first + step))
        for number, modes in enumerate(batch.modes, first):
            yield Expansion(modes, batch.indices, batch.inputs, labels.of_entries(expansion.label, number), batch.size)


def _places_of(expansion: Polynomials, numbers: Ints) -> Places | None:
    """They are known if each entry on the result's first axis comes from one point."""
    places = expansion.places if numbers.ndim and numbers.size else None
    if places is None:
        return None
    width = math.prod(expansion.shape[1:])
    rows, columns = np.divmod(numbers.reshape(len(numbers), -1), width)
    if (rows != rows[:, :1]).any():
        return None
    has_all_columns = numbers.shape[1:] == (width,) and bool((columns == np.arange(width)).all())
    return Places(places.points[rows[:, 0]], places.has_vectors and has_all_columns)
