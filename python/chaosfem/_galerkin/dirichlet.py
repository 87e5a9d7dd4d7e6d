"""The values of the nodes that Dirichlet conditions fix."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Ints
from .._fem.space import Space, facet_nodes
from .._mesh.quadrature_points import QuadraturePoints
from .._terms.terms import Dirichlet
from .columns import Columns

_JUMP = 1e-6
"""Two conditions disagree at a node if they differ by this share of the largest value."""


def are_homogeneous(conditions: Iterable[Dirichlet]) -> bool:
    return all(condition.data.constant == 0 for condition in conditions)


def _at_nodes(condition: Dirichlet, space: Space, points: Floats, columns: Columns) -> tuple[Ints, Floats]:
    """The nodes on its facets, and its values as an array (nodes, columns). `points` holds all nodes."""
    cells, nodes = facet_nodes(space.mesh, space.order, condition.domain.places(space.mesh))
    distinct, first_uses = np.unique(nodes, return_index=True)
    q_points = QuadraturePoints.at(space.mesh, points[distinct], cells[first_uses // nodes.shape[1]])
    return distinct, columns.values(condition.data, q_points)[: len(distinct)]


class FixedValues(NamedTuple):
    values: Floats
    """(fixed nodes, columns). A node that two conditions share gets their average."""
    jump: Floats | None
    """A point where two conditions disagree."""


def fixed_values(conditions: Sequence[Dirichlet], space: Space, columns: Columns) -> FixedValues:
    averages = np.zeros((space.size - space.free, len(columns)))
    if are_homogeneous(conditions):
        return FixedValues(averages, None)

    points = space.mesh.topology.node_points(space.order)
    given = [_at_nodes(condition, space, points, columns) for condition in conditions]
    counts = np.zeros((len(averages), 1))
    for nodes, values in given:
        rows = space.new_of[nodes] - space.free
        averages[rows] += values
        counts[rows] += 1
    averages /= counts

    for nodes, values in given:
        gaps = np.abs(values - averages[space.new_of[nodes] - space.free]).max(axis=1)
        disagrees = gaps > _JUMP * np.abs(averages).max()
        if disagrees.any():
            return FixedValues(averages, points[nodes[np.argmax(disagrees)]])
    return FixedValues(averages, None)
