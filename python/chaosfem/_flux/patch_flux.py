"""The flux of a well's load on a few cells, for a conductivity of one and a given flow through their outline.

It is what the equilibration of equilibrated.py tends to: the balanced Raviart-Thomas flux of least energy, among those
whose *inner* coefficients, which are neither moments nor sources, are those of the finite element solution's flux.
"""

import numpy as np

from .._base.types import Bools, Floats, Ints
from .._fem.raviart_thomas import RaviartThomas
from .._mesh.bores import Bore
from .._mesh.cell_types import lagrange
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature

_ANCHOR = 1e-12
"""A share of the diagonal that makes a matrix without Dirichlet nodes regular."""


def bore_loads(bore: Bore, mesh: Mesh, element: RaviartThomas, cells: Ints) -> Floats:
    """The moments of a rate of one, as (cells, nodes). The `cells` are sorted, and hold the bore."""
    rule = bore.rule(mesh)
    shares = lagrange(mesh.kind, element.order).values(rule.reference) * rule.weights[:, None]
    loads = np.zeros((len(cells), element.node_count))
    np.add.at(loads, np.searchsorted(cells, rule.cells), shares / rule.weights.sum())
    return loads


class PatchFlux:
    """The `cells` are sorted. Their `corners` may be in other coordinates than the mesh's."""

    def __init__(self, mesh: Mesh, element: RaviartThomas, cells: Ints, corners: Floats) -> None:
        self._mesh = mesh
        self._element = element
        self._cells = cells
        self._nodes = mesh.topology.nodes(element.order).of_cells[cells]
        self._degree = 2 * element.order + 2
        self._rule = quadrature(mesh.kind, self._degree)
        self._jacobians = np.einsum("cva,qvb->cqab", corners, lagrange(mesh.kind, 1).gradients(self._rule.points))
        self._determinants = np.abs(np.linalg.det(self._jacobians))

    def of(self, bore: Bore, is_outer: Bools, outer_moments: Floats) -> Floats:
        """As (cells, coefficients). The flags and the moments are by cell and facet, and the latter add up to one."""
        element = self._element
        given = np.zeros((len(self._cells), element.size))
        given[:, : element.sources.start] = outer_moments.reshape(len(given), -1)
        given[:, element.sources] = -bore_loads(bore, self._mesh, element, self._cells)
        if element.size > element.sources.stop:
            given[:, element.sources.stop :] = self._plain_flux(given)[:, element.sources.stop :]
        return self._least_flux(given, ~is_outer)

    def _energies(self) -> Floats:
        """∫ f_i · f_j, as (cells, coefficients, coefficients), at a size of about one."""
        rule = self._rule
        scaled = self._jacobians * np.sqrt(rule.weights / self._determinants)[..., None, None]
        functions = (scaled @ self._element.values(rule.points)).reshape(len(self._cells), -1, self._element.size)
        energies = functions.transpose(0, 2, 1) @ functions
        return np.asarray(energies / np.abs(energies).mean())

    def _plain_flux(self, given: Floats) -> Floats:
        """The projection of -grad u, for the finite element solution u with these outer moments and sources."""
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import spsolve

        element = self._element
        rule = self._rule
        metrics = np.linalg.inv(self._jacobians.swapaxes(2, 3) @ self._jacobians) * self._determinants[..., None, None]
        gradients = lagrange(self._mesh.kind, element.order).gradients(rule.points)
        fluxes = (metrics @ gradients.swapaxes(1, 2)).reshape(len(self._cells), -1, element.node_count)
        matrices = (gradients * rule.weights[:, None, None]).swapaxes(0, 1).reshape(element.node_count, -1) @ fluxes

        _, nodes = np.unique(self._nodes.ravel(), return_inverse=True)
        nodes = nodes.reshape(self._nodes.shape)
        places = np.column_stack([nodes[:, element.facet_nodes.ravel()], nodes])
        loads = np.bincount(places.ravel(), given[:, : element.sources.stop].ravel())
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
        matrix = csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())))
        # u is known only up to a constant.
        matrix.setdiag(matrix.diagonal() * (1 + _ANCHOR))
        minus_u = spsolve(matrix, loads)[nodes]
        return np.asarray((fluxes @ minus_u[..., None])[..., 0] @ element.projection(rule, self._degree).T)

    def _least_flux(self, given: Floats, is_inner: Bools) -> Floats:
        """It is given + Z z, where z holds the moments of the facets between the cells.

        With the energy E, and B for the sum of each cell's moments and sources, z minimises the energy under B = 0.
        """
        from scipy.sparse import block_array, bsr_array, csr_array, eye_array, kron
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import spsolve

        element = self._element
        count = len(self._cells)

        # The two sides of an inner facet have opposite moments at each of its nodes.
        numbers = np.arange(given.size).reshape(given.shape)
        nodes = self._nodes[:, element.facet_nodes]
        facets = self._mesh.topology.facets.of_cells[self._cells][is_inner].repeat(nodes.shape[2])
        by_node = np.lexsort((nodes[is_inner].ravel(), facets))
        pairs = numbers[:, : element.sources.start].reshape(nodes.shape)[is_inner].ravel()[by_node].reshape(-1, 2)
        identity = eye_array(given.size, format="csc")
        free = (identity[:, pairs[:, 0]] - identity[:, pairs[:, 1]]).tocsr()
        if not free.shape[1]:
            return given

        # In each connected part, one balance follows from the others.
        links = csr_array(
            (np.ones(len(pairs)), (pairs[:, 0] // element.size, pairs[:, 1] // element.size)), (count, count)
        )
        _, firsts = np.unique(connected_components(links, directed=False)[1], return_index=True)
        sums = kron(eye_array(count), (np.arange(element.size) < element.sources.stop)[None] * 1.0, format="csr")
        balances = sums[np.setdiff1d(np.arange(count), firsts)]
        energies = free.T @ bsr_array((self._energies(), np.arange(count), np.arange(count + 1)))
        system = block_array([[energies @ free, (balances @ free).T], [balances @ free, None]], format="csc")
        solution = spsolve(system, -np.hstack([np.asarray(rows @ given.ravel()) for rows in (energies, balances)]))
        return np.asarray(given + (free @ solution[: free.shape[1]]).reshape(given.shape))
