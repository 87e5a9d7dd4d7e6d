"""A mesh as the core's particles see it: neighbours, pores, and polynomials about the reference cell's centre."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.runtime import matrix_product
from .._base.types import Floats, Ints
from .._fem.raviart_thomas import raviart_thomas
from .._flux.flux_space import facet_sides
from .._mesh.cell_types import CellType, lagrange
from .._mesh.functions import SpatialFunction, evaluate_positive
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule

_POROSITY_DEGREE = 2
"""Of the rule that averages the porosity on a simplex. A higher one sees more of what varies within a cell."""
_JACOBIAN_POWER = 2
"""The highest power of a coordinate in det J on a cube."""


class Pores(NamedTuple):
    """By cell in the core's order."""

    storage: Floats
    """The mean porosity times |det J|, as (cells, monomials)."""
    volumes: Floats


class Followed(NamedTuple):
    """What became of some particles."""

    times: Floats
    ends: Floats
    paths: list[Floats]


class Tracker:
    def __init__(self, mesh: Mesh, order: int) -> None:
        kind = mesh.kind
        self._mesh = mesh
        self._powers = _powers(kind, order)
        self._cell_vertices = mesh.cells[mesh.topology.order]
        facet_moments = raviart_thomas(kind, order).facet_nodes.shape[1]
        self._core = _core.Tracker(
            kind.vertices - _centre(kind),
            kind.facet_normals,
            self._powers,
            _flux_functions(kind, order),
            facet_moments,
            self._cell_vertices,
            _neighbours(mesh),
        )

    def pores(self, porosity: SpatialFunction) -> Pores:
        kind = self._mesh.kind
        power = 0 if kind.is_simplex else _JACOBIAN_POWER
        reference = quadrature(kind, max(2 * power, _POROSITY_DEGREE))
        rule = CellRule(self._mesh, reference)
        values = evaluate_positive("porosity", porosity, rule.q_points)
        volumes = rule.cell_sums(rule.measures * values)
        means = volumes / rule.cell_sums(rule.measures)

        # From the measures at the rule's points to the monomials of |det J|.
        is_used = self._powers.max(axis=1) <= power
        fit = np.zeros((len(reference.weights), len(self._powers)))
        fit[:, is_used] = np.linalg.pinv(_monomials(kind, self._powers[is_used], reference.points)).T
        determinants = matrix_product(rule.by_cell(rule.measures) / reference.weights, fit)
        return Pores(means[:, None] * determinants, volumes)

    def follow(
        self, flux: list[tuple[Floats, Floats]], pores: Pores, cell: int, reference: Floats, kept_paths: int
    ) -> Followed:
        """Each part of the `flux` is a block of coefficients, and one of weights with a row for each particle."""
        position = int(self._mesh.topology.position[cell])
        start = reference - _centre(self._mesh.kind)
        times, ends, paths = self._core.track(flux, pores.storage, pores.volumes, position, start, kept_paths)
        return Followed(times, self._points(*ends), [self._points(*path) for path in paths])

    def _points(self, positions: Ints, centred: Floats) -> Floats:
        kind = self._mesh.kind
        corners = self._mesh.points[self._cell_vertices[positions]]
        weights = lagrange(kind, 1).values(centred + _centre(kind))
        # Differences first, so that map coordinates cost no digits.
        return np.asarray(corners[:, 0] + np.einsum("nv,nva->na", weights, corners - corners[:, :1]))


def _centre(kind: CellType) -> Floats:
    return np.asarray(kind.vertices.mean(axis=0))


def _powers(kind: CellType, order: int) -> Ints:
    """Of the monomials that a Raviart-Thomas flux has, by rising degree, as (monomials, dim)."""
    highest = order + 1
    powers = np.array(list(itertools.product(range(highest + 1), repeat=kind.dim)))[:, ::-1]
    is_present = powers.sum(axis=1) <= highest if kind.is_simplex else (powers == highest).sum(axis=1) <= 1
    powers = powers[is_present]
    return np.asarray(powers[np.argsort(powers.sum(axis=1), kind="stable")])


def _monomials(kind: CellType, powers: Ints, points: Floats) -> Floats:
    """As (points, monomials)."""
    return np.asarray(np.prod((points - _centre(kind))[:, None] ** powers, axis=2))


@cache
def _flux_functions(kind: CellType, order: int) -> Floats:
    """The function of each coefficient of a flux, as (monomials, coefficients, dim)."""
    points = quadrature(kind, 2 * order + 2).points
    fit = np.linalg.pinv(_monomials(kind, _powers(kind, order), points))
    return np.asarray(np.einsum("mq,qaf->mfa", fit, raviart_thomas(kind, order).values(points)))


def _neighbours(mesh: Mesh) -> Ints:
    """For each side of each cell the side beyond, or -1. Cells and sides are in the core's order."""
    per_cell = len(mesh.kind.facets)
    sides = facet_sides(mesh)
    sides = sides[sides[:, 1] >= 0]
    neighbours = np.full(len(mesh.cells) * per_cell, -1, np.int32)
    neighbours[sides] = sides[:, ::-1]
    return neighbours.reshape(-1, per_cell)
