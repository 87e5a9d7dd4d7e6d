"""The condition u = g. It adds nothing to the weak form, but fixes the nodes on its facets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Ints
from .._fem.space import Space, facet_nodes
from .._fields.data import ONE, ZERO
from .._mesh.mesh import Mesh
from .._mesh.sites import Sites
from .columns import Columns
from .condition import Condition
from .outlets import Outlet
from .probe import Probe
from .term import Term

_JUMP = 1e-6
"""Two conditions disagree at a node if they differ by this share of the largest value."""


class Dirichlet(Condition):
    title = "Dirichlet conditions"

    def anchored_facets(self, mesh: Mesh) -> Ints:
        return self.facets(mesh)

    def dual_data(self, outlet: Outlet | None) -> list[Term]:
        if not isinstance(outlet, str):
            return [replace(self, value=ZERO)]
        inside = replace(self, boundary=self.boundary.inside(outlet), value=ONE)
        outside = replace(self, boundary=self.boundary.outside(outlet), value=ZERO)
        return [inside, outside]

    def telling_values(self, values: Floats, sites: Sites, probe: Probe) -> Floats:
        # Where the condition holds matters even if its value is zero.
        return np.asarray(values + probe.shift * (np.abs(values).max() or 1))

    def at_nodes(self, space: Space, points: Floats, columns: Columns) -> tuple[Ints, Floats]:
        """The nodes on the facets, and the value as an array (nodes, columns). `points` holds all nodes."""
        cells, nodes = facet_nodes(space.mesh, space.order, self.facets(space.mesh))
        distinct, first_uses = np.unique(nodes, return_index=True)
        sites = Sites.at(space.mesh, points[distinct], cells[first_uses // nodes.shape[1]])
        return distinct, columns.values(self.label, self.value, sites)[: len(distinct)]


def dirichlet_conditions(terms: Iterable[Term]) -> list[Dirichlet]:
    return [term for term in terms if isinstance(term, Dirichlet)]


def are_homogeneous(conditions: Iterable[Dirichlet]) -> bool:
    return all(condition.value.constant == 0 for condition in conditions)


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
    given = [condition.at_nodes(space, points, columns) for condition in conditions]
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
