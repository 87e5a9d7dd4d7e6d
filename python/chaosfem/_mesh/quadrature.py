"""Quadrature rules on the reference cells."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._base.types import Floats
from .cell_types import CellType, Shapes, lagrange


@dataclass(frozen=True, eq=False)
class Quadrature:
    points: Floats
    weights: Floats


# Symmetric rules with positive weights (Strang and Fix, Radon, Dunavant, Walkington, Keast), as orbits of
# (weight, barycentric coordinates) by degree.
_ROOT = math.sqrt(15)
_ORBITS: dict[int, dict[int, list[tuple[float, tuple[float, ...]]]]] = {
    2: {
        1: [(1.0, (1 / 3, 1 / 3))],
        2: [(1 / 3, (1 / 6, 1 / 6))],
        4: [
            (0.22338158967801147, (0.4459484909159649,) * 2),
            (0.10995174365532187, (0.09157621350977074,) * 2),
        ],
        5: [
            (9 / 40, (1 / 3, 1 / 3)),
            *(((155 + s * _ROOT) / 1200, ((6 + s * _ROOT) / 21,) * 2) for s in (-1, 1)),
        ],
        6: [
            (0.11678627572637937, (0.24928674517091043,) * 2),
            (0.05084490637020682, (0.06308901449150223,) * 2),
            (0.08285107561837357, (0.053145049844816945, 0.3103524510337844)),
        ],
    },
    3: {
        1: [(1.0, (1 / 4,) * 3)],
        2: [(1 / 4, ((5 - math.sqrt(5)) / 20,) * 3)],
        5: [
            (0.11268792571801585, (0.3108859192633006,) * 3),
            (0.07349304311636196, (0.09273525031089122,) * 3),
            (0.04254602077708147, (0.04550370412564965, 0.04550370412564965, 0.45449629587435036)),
        ],
        6: [
            (0.03992275025816787, (0.21460287125915168,) * 3),
            (0.010077211055320657, (0.04067395853461134,) * 3),
            (0.05535718154365439, (0.32233789014227565,) * 3),
            (27 / 560, (0.06366100187501753, 0.06366100187501753, 0.2696723314583159)),
        ],
    },
}


def _from_orbits(dim: int, orbits: list[tuple[float, tuple[float, ...]]]) -> Quadrature:
    points = []
    weights = []
    for weight, leading in orbits:
        last = 1 - sum(leading)
        last = leading[-1] if math.isclose(last, leading[-1]) else last
        for point in sorted(set(itertools.permutations((*leading, last)))):
            points.append(point[1:])
            weights.append(weight / math.factorial(dim))
    return Quadrature(np.array(points), np.array(weights))


def _tensor(axes: list[tuple[Floats, Floats]]) -> Quadrature:
    points = np.array(list(itertools.product(*(nodes for nodes, _ in axes))))
    return Quadrature(points, np.prod(list(itertools.product(*(weights for _, weights in axes))), axis=1))


def gauss_rule(degree: int, pieces: int = 1) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    return (np.arange(pieces)[:, None] + (nodes + 1) / 2).ravel() / pieces, np.tile(weights, pieces) / (2 * pieces)


@cache
def quadrature(kind: CellType, degree: int, pieces: int = 1) -> Quadrature:
    """A rule exact to `degree`: in total on a simplex, and along each axis of each piece of a cube."""
    if kind.dim == 1 or not kind.is_simplex:
        return _tensor([gauss_rule(degree, pieces)] * kind.dim)
    for exact_to, orbits in _ORBITS[kind.dim].items():
        if exact_to >= degree:
            return _from_orbits(kind.dim, orbits)
    # Collapse a cube onto the simplex; the Jacobian raises the degree along the earlier axes.
    cube = _tensor([gauss_rule(degree + kind.dim - 1 - axis) for axis in range(kind.dim)])
    remaining = np.cumprod(np.hstack([np.ones((len(cube.points), 1)), 1 - cube.points[:, :-1]]), axis=1)
    return Quadrature(cube.points * remaining, cube.weights * remaining.prod(axis=1))


@cache
def facet_quadrature(kind: CellType, degree: int, pieces: int = 1) -> Quadrature:
    """The points of every facet in the cell's coordinates, facet after facet, with one facet's weights."""
    assert kind.facet_type is not None
    rule = quadrature(kind.facet_type, degree, pieces)
    on_facets = lagrange(kind.facet_type, 1).values(rule.points) @ kind.vertices[kind.facet_vertices]
    return Quadrature(on_facets.reshape(-1, kind.dim), rule.weights)


@cache
def repeated(rule: Quadrature, copies: int) -> Quadrature:
    """The same rule, with each point so many times in a row."""
    return Quadrature(np.repeat(rule.points, copies, axis=0), np.repeat(rule.weights / copies, copies))


@cache
def tabulate(shapes: Shapes, rule: Quadrature) -> tuple[Floats, Floats]:
    """Values (points, functions) and gradients (points, functions, dim)."""
    return shapes.values(rule.points), shapes.gradients(rule.points)
