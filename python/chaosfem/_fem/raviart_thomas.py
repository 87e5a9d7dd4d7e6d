"""Raviart-Thomas fluxes on a reference cell. Their normal traces and divergences are those of Lagrange elements.

A flux has three groups of coefficients, in this order:

- its *moments*, ∫ σ·n φ_i over each facet, for the Lagrange functions φ_i that live there;
- its *sources*, -∫ div σ φ_i over the cell;
- those of an orthonormal basis of the fluxes that have neither.

Moments and sources add up to zero. If they do not, the source is taken to differ by a constant.

With k the order, the space is P_k^dim + x P_k on simplices (Raviart and Thomas, 1977). On quadrilaterals and hexahedra,
a component has the degree k + 1 along its own axis, and k along the others.

The basis is found numerically. Monomials are made orthonormal by a QR factorisation. The singular value decomposition
of their moments and sources then gives the flux of least norm for each coefficient, and the fluxes that have neither.
"""

import itertools
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Floats, Ints
from .._mesh.cell_types import CellType, lagrange
from .._mesh.quadrature import Quadrature, facet_quadrature, quadrature
from .space import local_facet_nodes

_COMPLEX_STEP = 2.0**-80
"""A polynomial has the derivative Im f(x + i h) / h, to rounding, for so small an h."""


class RaviartThomas:
    def __init__(self, kind: CellType, order: int) -> None:
        self.kind = kind
        self.order = order
        self.node_count = len(kind.node_entities(order))
        self.facet_nodes = local_facet_nodes(kind, order)
        self.sources = slice(self.facet_nodes.size, self.facet_nodes.size + self.node_count)
        self._rule = quadrature(kind, 2 * order + 2)

        # All that follows is in a basis of the space that is orthonormal on the reference cell.
        weighted = self._monomials(self._rule.points) * np.sqrt(self._rule.weights)[:, None, None]
        upper = np.linalg.qr(weighted.reshape(-1, weighted.shape[-1]), mode="r")
        self._orthonormal = np.linalg.inv(upper)
        functionals = np.vstack([self._moment_functionals(), self._source_functionals()]) @ self._orthonormal
        # Moments and sources add up to zero, so one of them depends on the others.
        rank = len(functionals) - 1
        left, singular_values, right = np.linalg.svd(functionals)
        pseudoinverse = right[:rank].T @ (left[:, :rank] / singular_values[:rank]).T
        interior = right[rank:]
        self._functionals = np.vstack([functionals, interior])
        self._functions = np.hstack([pseudoinverse @ self._balancing(), interior.T])
        self.size = len(self._functionals)

    def values(self, points: Floats) -> Floats:
        """The basis function of each coefficient, as (points, dim, coefficients)."""
        return np.asarray(self._monomials(points) @ (self._orthonormal @ self._functions))

    def projection(self, rule: Quadrature, degree: int) -> Floats:
        """The coefficients (coefficients, points * dim) of the nearest flux to values at the points of a rule.

        A rule below the degree 2 order + 2 cannot tell all fluxes apart. The values are then first projected on the
        polynomials that it can, which keeps their integrals against the gradients of the shape functions.
        """
        if degree < 2 * self.order + 2:
            strong = quadrature(self.kind, 2 * self.order + 2)
            own, there = (self._polynomials(degree // 2, each.points) for each in (rule, strong))
            fit = np.linalg.solve(own.T * rule.weights @ own, own.T * rule.weights)
            return np.asarray(self.projection(strong, 2 * self.order + 2) @ np.kron(there @ fit, np.eye(self.kind.dim)))
        weighted = self._monomials(rule.points) @ self._orthonormal * rule.weights[:, None, None]
        return np.asarray(self._functionals @ weighted.reshape(-1, weighted.shape[-1]).T)

    def _polynomials(self, degree: int, points: Floats) -> Floats:
        return lagrange(self.kind, degree).values(points) if degree else np.ones((len(points), 1))

    @cached_property
    def uniform(self) -> Floats:
        """The moments of a uniform flow of one through each facet."""
        integrals = self._facet_values().sum(axis=1)
        return np.asarray(integrals / integrals.sum(axis=1, keepdims=True))

    @cached_property
    def uniform_source(self) -> Floats:
        """The sources of a uniform density whose total is one."""
        integrals = self._rule.weights @ lagrange(self.kind, self.order).values(self._rule.points)
        return np.asarray(integrals / integrals.sum())

    @cached_property
    def hats(self) -> Floats:
        """The linear shape functions at the Lagrange nodes, as (vertices, nodes)."""
        return np.ascontiguousarray(lagrange(self.kind, 1).values(self.kind.nodes(self.order)).T)

    @cached_property
    def products(self) -> Floats:
        """∫ f_i[r] f_j[s] as (r and s, i and j), with i over the moments, and j over moments and sources."""
        values = self.values(self._rule.points)[..., : self.sources.stop]
        of_moments = values[..., : self.sources.start]
        products = np.einsum("q,qri,qsj->rsij", self._rule.weights, of_moments, values, optimize=True)
        return np.asarray(products.reshape(self.kind.dim**2, -1))

    @cached_property
    def ridges(self) -> Ints:
        """For each edge, or in the plane each vertex: its ends, and the facets that a flow around it crosses."""
        kind = self.kind
        padding = ((0, 0), (0, 3 - kind.dim))
        vertices = np.pad(kind.vertices, padding)
        normals = np.pad(kind.facet_normals, padding)
        rows = []
        for first, last in kind.edges if kind.dim == 3 else [(vertex, vertex) for vertex in range(len(vertices))]:
            axis = vertices[last] - vertices[first] if kind.dim == 3 else np.array([0, 0, 1])
            one, other = (number for number, facet in enumerate(kind.facets) if {first, last} <= set(facet))
            arm = vertices[list(kind.facets[one])].mean(axis=0) - vertices[first]
            leaves_by_one = normals[one] @ np.cross(axis, arm) > 0
            rows.append((first, last, other, one) if leaves_by_one else (first, last, one, other))
        return np.array(rows)

    def _monomials(self, points: NDArray[Any]) -> NDArray[Any]:
        """A basis of the space, as (points, dim, functions)."""
        dim = self.kind.dim
        x = points - self.kind.vertices.mean(axis=0)
        powers = list(itertools.product(range(self.order + 1), repeat=dim))
        if self.kind.is_simplex:
            powers = [power for power in powers if sum(power) <= self.order]
        fields = []
        for power in powers:
            monomial = np.prod(x**power, axis=1, keepdims=True)
            fields += [monomial * unit for unit in np.eye(dim)]
            if not self.kind.is_simplex:
                highest_axes = np.equal(power, self.order)
                fields += [monomial * x * unit for unit in np.eye(dim)[highest_axes]]
            elif sum(power) == self.order:
                fields.append(monomial * x)
        return np.stack(fields, axis=-1)

    def _facet_values(self) -> Floats:
        """The Lagrange functions of each facet times the weights of its points, as (facets, points, functions)."""
        rule = facet_quadrature(self.kind, 2 * self.order)
        values = lagrange(self.kind, self.order).values(rule.points)
        by_facet = values.reshape(len(self.facet_nodes), len(rule.weights), -1)
        traces = np.take_along_axis(by_facet, self.facet_nodes[:, None], axis=2)
        return np.asarray(traces * rule.weights[:, None])

    def _moment_functionals(self) -> Floats:
        """The moments of the monomial fields, as (moments, fields)."""
        tests = self._facet_values()
        fields = self._monomials(facet_quadrature(self.kind, 2 * self.order).points)
        fields = fields.reshape(*tests.shape[:2], *fields.shape[1:])
        moments = np.einsum("fqi,fa,fqaj->fij", tests, self.kind.facet_normals, fields, optimize=True)
        return np.asarray(moments.reshape(self.facet_nodes.size, -1))

    def _source_functionals(self) -> Floats:
        """The sources of the monomial fields, as (sources, fields)."""
        points = self._rule.points
        divergences = np.zeros((len(points), self._orthonormal.shape[0]))
        for axis, unit in enumerate(np.eye(self.kind.dim)):
            divergences += self._monomials(points + 1j * _COMPLEX_STEP * unit)[:, axis].imag / _COMPLEX_STEP
        tests = lagrange(self.kind, self.order).values(points).T * self._rule.weights
        return np.asarray(-tests @ divergences)

    def _balancing(self) -> Floats:
        """The map that takes the sum of moments and sources out of the sources, as a constant."""
        balancing = np.eye(self.sources.stop)
        balancing[self.sources] -= self.uniform_source[:, None]
        return balancing


@cache
def raviart_thomas(kind: CellType, order: int) -> RaviartThomas:
    return RaviartThomas(kind, order)
