"""The polynomials of the next order that vanish at a space's nodes, numbered over the mesh."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.types import Bools, Ints
from .._fem.space import Functions, Space, nodes_on
from .._mesh.cell_types import TETRA, CellType, Shapes, lagrange


class BubbleFunctions(NamedTuple):
    functions: Functions
    opposites: Ints | None
    """A cubic on an edge changes sign with the edge's direction, so it has a number for each direction.
    This holds each function's counterpart, or -1."""


def bubble_functions(space: Space) -> BubbleFunctions:
    """Those on the space's fixed facets are fixed too."""
    mesh = space.mesh
    if space.order == 1 and mesh.kind is TETRA:
        return BubbleFunctions(_EdgeBubbles(space), None)
    first_midpoint = len(mesh.points)
    midpoints = mesh.topology.nodes(2).of_cells[:, len(mesh.kind.corners) :] - first_midpoint
    is_fixed = nodes_on(mesh, 2, space.fixed_facets)[first_midpoint:]
    if space.order == 1:
        return BubbleFunctions(Functions(mesh, _shapes(mesh.kind, 1), midpoints, is_fixed), None)

    # Edge e has the numbers 2 e and 2 e + 1. The bubbles of faces or cells follow.
    ends = np.array(mesh.kind.edges)
    edge_count = len(mesh.topology.nodes(2).midpoints[0])
    runs_backwards = mesh.cells[:, ends[:, 0]] > mesh.cells[:, ends[:, 1]]
    on_edges = 2 * midpoints[:, : len(ends)] + runs_backwards
    inner, inner_is_fixed = _inner_numbers(space)
    numbers = np.hstack([on_edges, inner + 2 * edge_count])
    fixed = np.concatenate([np.repeat(is_fixed[:edge_count], 2), inner_is_fixed])
    functions = Functions(mesh, _shapes(mesh.kind, 2), numbers, fixed)

    forwards = functions.new_of[0 : 2 * edge_count : 2]
    backwards = functions.new_of[1 : 2 * edge_count : 2]
    opposites = np.full(functions.size, -1, np.int32)
    opposites[forwards] = backwards
    opposites[backwards] = forwards
    return BubbleFunctions(functions, opposites)


class _EdgeBubbles(Functions):
    """On linear tetrahedra. The edges are the entries of the stiffness matrix, which spares numbering them."""

    def __init__(self, space: Space) -> None:
        mesh = space.mesh
        numbers = _core.pair_positions(space.dof_map, space.pattern, np.array(mesh.kind.edges))
        corners = space.new_of[mesh.topology.facet_vertices(space.fixed_facets)]
        others = np.roll(corners, 1, axis=1)
        is_fixed = np.zeros(space.pattern.nonzeros, bool)
        is_fixed[space.pattern.positions(np.minimum(corners, others).ravel(), np.maximum(corners, others).ravel())] = (
            True
        )
        super().__init__(mesh, _shapes(mesh.kind, 1), numbers, is_fixed)

    def _renumbered(self, numbers: Ints, fixed: Bools) -> tuple[Ints, Ints, Ints, int]:
        """The cells are in the core's order already."""
        return _core.renumber_nodes(numbers, np.arange(len(numbers), dtype=np.int32), fixed)


def _inner_numbers(space: Space) -> tuple[Ints, Bools]:
    """The cubic bubbles that belong to no edge: on the faces of tetrahedra, and else inside the cells."""
    mesh = space.mesh
    if mesh.kind is TETRA:
        facets = mesh.topology.facets
        is_fixed = np.zeros(len(facets.uses), bool)
        is_fixed[space.fixed_facets] = True
        return facets.of_cells, is_fixed
    count = len(mesh.cells) * (1 if mesh.kind.is_simplex else mesh.dim)
    return np.arange(count).reshape(len(mesh.cells), -1), np.zeros(count, bool)


@cache
def _shapes(kind: CellType, order: int) -> Shapes:
    if order == 1:
        return Shapes(partial(_quadratics, kind))
    return Shapes(partial(_cubics_on_simplex if kind.is_simplex else _cubics_on_cube, kind))


def _quadratics(kind: CellType, x: NDArray[Any]) -> list[NDArray[Any]]:
    return lagrange(kind, 2).formula(x)[len(kind.corners) :]


def _cubics_on_simplex(kind: CellType, x: NDArray[Any]) -> list[NDArray[Any]]:
    hats = lagrange(kind, 1).formula(x)
    faces = kind.facets if kind.dim == 3 else [(0, 1, 2)]
    on_edges = [hats[i] * hats[j] * (hats[i] - hats[j]) for i, j in kind.edges]
    on_faces = [hats[i] * hats[j] * hats[k] for i, j, k in faces]
    return on_edges + on_faces


def _cubics_on_cube(kind: CellType, x: NDArray[Any]) -> list[NDArray[Any]]:
    hats = lagrange(kind, 1).formula(x)
    on_edges = []
    for i, j in kind.edges:
        axis = int(np.abs(kind.vertices[j] - kind.vertices[i]).argmax())
        along = 1 - x[axis] if kind.corners[i][axis] else x[axis]
        on_edges.append((hats[i] + hats[j]) * along * (1 - along) * (1 - 2 * along))
    inside = np.prod(x * (1 - x), axis=0)
    return on_edges + [inside * (1 - 2 * coordinate) for coordinate in x]
