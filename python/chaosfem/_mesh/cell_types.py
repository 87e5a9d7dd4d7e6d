"""Reference cells, in VTK's vertex order, and their Lagrange shape functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Floats, Ints

Entities = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class CellType:
    name: str
    corners: Entities
    edges: Entities
    facets: Entities
    facet_type: "CellType | None"

    def __reduce__(self) -> str:
        return self.name.upper()

    @property
    def dim(self) -> int:
        return len(self.corners[0])

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dim + 1

    @cached_property
    def vertices(self) -> Floats:
        return np.array(self.corners, dtype=float)

    @cached_property
    def facet_vertices(self) -> Ints:
        return np.array(self.facets)

    @cached_property
    def midpoint_groups(self) -> tuple[Entities, ...]:
        """The entities that carry a second-order node, by kind: edges, faces of a cube, and the centre."""
        centre = (tuple(range(len(self.corners))),)
        if self.is_simplex:
            return (self.edges,)
        return (self.edges, centre) if self.dim == 2 else (self.edges, self.facets, centre)

    def node_entities(self, order: int) -> Entities:
        """The vertices that each Lagrange node is the average of."""
        own = tuple((vertex,) for vertex in range(len(self.corners)))
        return own if order == 1 else own + sum(self.midpoint_groups, ())

    def nodes(self, order: int) -> Floats:
        return np.array([self.vertices[list(entity)].mean(axis=0) for entity in self.node_entities(order)])

    @cached_property
    def facet_normals(self) -> Floats:
        """Outward normals, scaled by each facet's measure relative to the reference facet's."""
        normals = []
        for corners in self.vertices[self.facet_vertices]:
            first = corners[1] - corners[0]
            last = corners[-1] - corners[0]
            normal = np.array([first[1], -first[0]]) if self.dim == 2 else np.cross(first, last)
            normals.append(normal * np.sign(normal @ (corners[0] - self.vertices.mean(axis=0))))
        return np.array(normals)


_TRIANGLE_EDGES = ((0, 1), (1, 2), (2, 0))
_QUAD_EDGES = ((0, 1), (1, 2), (2, 3), (3, 0))
_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))

LINE = CellType("line", ((0,), (1,)), ((0, 1),), (), None)
TRIANGLE = CellType("triangle", ((0, 0), (1, 0), (0, 1)), _TRIANGLE_EDGES, _TRIANGLE_EDGES, LINE)
QUAD = CellType("quad", _SQUARE, _QUAD_EDGES, _QUAD_EDGES, LINE)
TETRA = CellType(
    "tetra",
    ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    (*_TRIANGLE_EDGES, (0, 3), (1, 3), (2, 3)),
    ((0, 1, 3), (1, 2, 3), (2, 0, 3), (0, 2, 1)),
    TRIANGLE,
)
HEX = CellType(
    "hex",
    tuple((*corner, z) for z in (0, 1) for corner in _SQUARE),
    (*_QUAD_EDGES, *((a + 4, b + 4) for a, b in _QUAD_EDGES), *((v, v + 4) for v in range(4))),
    ((0, 4, 7, 3), (1, 2, 6, 5), (0, 1, 5, 4), (3, 7, 6, 2), (0, 3, 2, 1), (4, 5, 6, 7)),
    QUAD,
)
CELL_TYPES = {kind.name: kind for kind in (TRIANGLE, QUAD, TETRA, HEX)}


@dataclass(frozen=True, eq=False)
class Shapes:
    """Functions on a reference cell. `formula` maps coordinates (dim, ...) to a list of values."""

    formula: Callable[[NDArray[Any]], list[NDArray[Any]]]

    def values(self, points: NDArray[Any]) -> NDArray[Any]:
        """(..., dim) -> (..., functions)"""
        return np.stack(self.formula(np.moveaxis(points, -1, 0)), axis=-1)

    def gradients(self, points: Floats) -> Floats:
        """(..., dim) -> (..., functions, dim), by a complex step, which is exact for polynomials."""
        step = 2.0**-80
        shifted = points[..., None, :] + 1j * step * np.eye(points.shape[-1])
        return np.ascontiguousarray(np.swapaxes(self.values(shifted).imag / step, -1, -2))


@cache
def lagrange(kind: CellType, order: int) -> Shapes:
    positions = (2 * kind.nodes(order)).astype(int)

    def on_simplex(x: NDArray[Any]) -> list[NDArray[Any]]:
        barycentric = [1 - x.sum(axis=0), *x]
        if order == 1:
            return barycentric
        return [b * (2 * b - 1) for b in barycentric] + [4 * barycentric[i] * barycentric[j] for i, j in kind.edges]

    def on_cube(x: NDArray[Any]) -> list[NDArray[Any]]:
        low = 1 - x
        high = x
        along = {0: low, 2: high} if order == 1 else {0: low * (low - high), 1: 4 * low * high, 2: high * (high - low)}
        return tensor_products(along, positions)

    return Shapes(on_simplex if kind.is_simplex else on_cube)


def tensor_products(along: dict[int, NDArray[Any]], positions: Ints) -> list[NDArray[Any]]:
    """For each row of positions, the product over the axes of along[position][axis]."""
    products = []
    for row in positions.tolist():
        product = along[row[0]][0]
        for axis in range(1, len(row)):
            product = product * along[row[axis]][axis]
        products.append(product)
    return products
