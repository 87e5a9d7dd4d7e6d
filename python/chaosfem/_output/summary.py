"""The named statistics that tables, rasters and pictures show."""

from __future__ import annotations

import numpy as np

from .._base.types import Floats
from .._mesh.location import Located
from .._results.nodal import OnMesh
from .._results.values import DEFAULT_SAMPLES, MODES_AT_ONCE, Uncertain

_MODES_FOR_MOMENTS = 2**20
"""Without quantiles, nothing is gained from taking many values together."""


def statistics(values: Uncertain, probabilities: Floats) -> dict[str, Floats]:
    """The mean, the std and these quantiles, each with all the values in a row."""
    found = {"mean": values.mean(), "std": values.std()}
    if len(probabilities):
        names = (f"q{probability!r}" for probability in probabilities.tolist())
        found |= dict(zip(names, values.quantile(probabilities, DEFAULT_SAMPLES), strict=True))
    return {name: np.ravel(numbers) for name, numbers in found.items()}


def statistics_at(field: OnMesh, probabilities: Floats, located: Located) -> dict[str, Floats]:
    """At one point or more in the mesh. Only some of them have their modes or draws in memory at a time."""
    width = max(field.columns, len(field.mesh.kind.node_entities(field.order)))
    step = max((MODES_AT_ONCE if len(probabilities) else _MODES_FOR_MOMENTS) // width, 1)
    parts = []
    for first in range(0, len(located.cells), step):
        some = Located._make(part[first : first + step] for part in located)
        parts.append(statistics(field.derived(field.modes_at(some)), probabilities))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
