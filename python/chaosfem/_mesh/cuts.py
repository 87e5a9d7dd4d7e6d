"""A mesh that is cut open along some facets, so that u can jump there.

A vertex on the cut gets a copy for each group of its cells that the other facets join. The copies are further points at
the same place, and the cells keep their numbers. The boundary `CUT` holds the facets of both sides, which is all that a
file needs. A cut mesh is refined by joining it, refining that, and cutting it again.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import unique
from .._base.errors import InputError
from .._base.types import Ints
from .refinement import Refinement
from .topology import CUT, Topology


class Cut(NamedTuple):
    cells: Ints
    boundaries: dict[str, Ints]
    originals: Ints
    """The vertex that each further point is a copy of."""


def corners_of(topology: Topology, uses: Ints) -> Ints:
    """The places in `cells.ravel()` of the vertices of some sides of facets."""
    cells, local = np.divmod(uses, len(topology.kind.facets))
    return np.asarray(cells[..., None].astype(np.int64) * topology.cells.shape[1] + topology.kind.facet_vertices[local])


def cut(topology: Topology, facets: Ints) -> Cut:
    """Along interior facets. One whose vertices all lie on the rim of the cut stays closed."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    vertices = topology.cells.ravel()
    corners = np.flatnonzero(np.isin(vertices, topology.facet_vertices(facets)))
    near = np.setdiff1d(topology.facets.of_cells[corners // topology.cells.shape[1]], facets)
    sides = corners_of(topology, topology.facets.uses[near, :2])
    matched = np.take_along_axis(sides, np.argsort(vertices[sides], axis=2), axis=2).swapaxes(0, 1).reshape(2, -1)
    first, second = np.searchsorted(corners, matched[:, np.isin(matched[0], corners)])
    _, groups = connected_components(coo_array((np.ones(len(first)), (first, second)), (len(corners),) * 2))

    # The group with a vertex's first cell keeps the vertex.
    _, leaders = np.unique(groups, return_index=True)
    numbers = vertices[corners[leaders]]
    by_vertex = np.lexsort((leaders, numbers))
    copies = by_vertex[1:][np.diff(numbers[by_vertex]) == 0]
    originals = numbers[copies]
    numbers[copies] = len(topology.points) + np.arange(len(copies))
    cells = vertices.copy()
    cells[corners] = numbers[groups]
    named = {**topology.facets.named, CUT: facets}
    return Cut(cells.reshape(topology.cells.shape), _rows(topology, cells, named), originals)


def joined(topology: Topology) -> Topology:
    """The mesh without its cut. The copies stay among the points, and the boundary `CUT` lies inside."""
    cells = topology.joined_vertices[topology.cells]
    return Topology(topology.kind, topology.points, cells, _rows(topology, cells.ravel(), topology.facets.named))


def _rows(topology: Topology, vertices: Ints, named: dict[str, Ints]) -> dict[str, Ints]:
    """The facets' sides in terms of other vertices for the cells' corners, without repeats."""
    boundaries = {}
    for name, facets in named.items():
        rows = vertices[corners_of(topology, topology.facets.uses[facets, :2].T.ravel())]
        _, distinct = np.unique(np.sort(rows, axis=1), axis=0, return_index=True)
        boundaries[name] = rows[np.sort(distinct)]
    return boundaries


def cut_again(coarse: Topology, whole: Refinement) -> Refinement:
    """From the refinement of the joined mesh. The old points keep their numbers, and new ones follow their parents."""
    old_count = len(coarse.points)
    fine = Topology(coarse.kind, whole.points, whole.cells, whole.boundaries)
    cells, boundaries, originals = cut(fine, fine.facets.named[CUT])
    joined_of = np.concatenate([np.arange(len(whole.points)), originals])

    # Within one coarse cell, a vertex of the joined mesh has one copy.
    def keys(coarse_cells: Ints, vertices: Ints) -> Ints:
        return np.asarray(coarse_cells[:, None].astype(np.int64) * len(whole.points) + vertices)

    new = np.flatnonzero(joined_of >= old_count)
    new = new[np.argsort(joined_of[new], kind="stable")]
    numbers = np.full(len(joined_of), -1, np.int32)
    numbers[new] = old_count + np.arange(len(new))
    owners = np.zeros(len(joined_of), np.int64)
    owners[cells] = whole.parent_cells[:, None]
    old = unique(cells[whole.cells < old_count])
    is_same = coarse.joined_vertices[coarse.cells[owners[old]]] == joined_of[old, None]
    numbers[old] = coarse.cells[owners[old], is_same.argmax(axis=1)]
    cells = numbers[cells]

    known, corners = np.unique(keys(whole.parent_cells, whole.cells), return_index=True)
    parents = []
    first = old_count
    for group in whole.parent_vertices:
        own = new[(joined_of[new] >= first) & (joined_of[new] < first + len(group))]
        wanted = keys(owners[own], group[joined_of[own] - first])
        parents.append(cells.ravel()[corners[np.searchsorted(known, wanted)]])
        first += len(group)
    points = np.concatenate([coarse.points, whole.points[joined_of[new]]])
    named: dict[str, Ints] = {name: numbers[rows] for name, rows in boundaries.items()}
    return Refinement(points, cells, named, whole.parent_cells, tuple(parents))


def opposite_facets(topology: Topology) -> Ints:
    """The two facets at each place of the cut, as rows."""
    facets = topology.facets.named.get(CUT, np.empty(0, np.int32))
    keys = np.sort(topology.joined_vertices[topology.facet_vertices(facets)], axis=1)
    _, places, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    if (counts != 2).any():
        raise InputError(f"the boundary name {CUT!r} is kept for the two sides of contacts")
    pairs = np.sort(facets[np.argsort(places.ravel(), kind="stable")].reshape(-1, 2), axis=1)
    return np.asarray(pairs[np.argsort(pairs[:, 0])])
