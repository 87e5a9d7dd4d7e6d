"""From parameter values to matrix entries and right sides, by scikit-fem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from scipy.sparse import csc_array, csr_array
from scipy.spatial import KDTree

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._base.runtime import running
from chaosfem._fields.field_values import FieldValues
from chaosfem._galerkin.discretisation import discretise
from chaosfem._galerkin.right_hand_side import RightHandSide
from chaosfem._mesh.quadrature_points import QuadraturePoints

from ..measure import Floats, Ints
from .cases import ONE_POINT, QUADRATURE

_VTK_HEXAHEDRON = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
_SKFEM_MESHES = {"triangle": skfem.MeshTri1, "quad": skfem.MeshQuad1, "tetra": skfem.MeshTet1, "hex": skfem.MeshHex1}
_SKFEM_QUADRATICS = {"triangle": skfem.ElementTriP2, "tetra": skfem.ElementTetP2}


@dataclass(frozen=True)
class Discrete:
    """What a sampler solves."""

    problem: cf.Diffusion
    order: int = 1
    quadrature: int = QUADRATURE
    is_reordered: bool = False
    """Whether nodes and cells come in chaosfem's order, which suits the cache. A band solver needs that of a grid."""


def skfem_mesh(mesh: cf.Mesh, cell_order: Ints | slice = slice(None)) -> Any:
    kind = _SKFEM_MESHES[mesh.cell_type]
    cells = mesh.cells[cell_order]
    if mesh.cell_type == "hex":
        cells = cells[:, [_VTK_HEXAHEDRON.index(tuple(corner)) for corner in kind.elem.doflocs]]
    return kind(mesh.points.T.copy(), cells.T.copy())


class Assembler:
    """Turns scikit-fem's basis, once, into a linear map from coefficient values to entries.

    The constructor only poses the problem: scikit-fem's mesh, the numbering, and the data at the nodes. `set_up` is
    part of the time.
    """

    pattern: csr_array
    """Of the matrix on the free nodes."""

    def __init__(self, discrete: Discrete) -> None:
        problem = discrete.problem
        self._mesh = problem.mesh
        self.affine = isinstance(problem.coefficient, cf.AffineField)
        self._field: cf.AffineField = problem.coefficient if self.affine else problem.coefficient.field
        self.terms = len(problem.parameters)

        posed = unwrap(problem)
        with running(1):
            rhs = RightHandSide(discretise(posed, discrete.order, discrete.quadrature), posed.terms)
            self.space = space = rhs.discretisation.space
            load = rhs.load[space.new_of, 0]
        self.fixed_values = np.append(np.zeros(space.free), rhs.fixed_values[:, 0])[space.new_of]
        self.free = space.old_of[: space.free].astype(int)
        self._cell_order = posed.mesh.topology.order
        if not discrete.is_reordered:
            self.free.sort()
            self._cell_order = np.sort(self._cell_order)
        self._load = load[self.free]

        mesh = problem.mesh
        self._own_mesh = skfem_mesh(mesh, self._cell_order)
        self._element = self._own_mesh.elem() if discrete.order == 1 else _SKFEM_QUADRATICS[mesh.cell_type]()
        self._has_constant_gradients = discrete.order == 1 and mesh.cell_type in _SKFEM_QUADRATICS
        self._rule = skfem.quadrature.get_quadrature(self._element.refdom, discrete.quadrature)
        if discrete.quadrature == ONE_POINT:
            self._rule = self._rule[0].mean(axis=1, keepdims=True), self._rule[1].sum(keepdims=True)
        self._node_of = np.arange(len(mesh.points))
        if discrete.order == 2:
            places = skfem.Basis(self._own_mesh, self._element, quadrature=self._rule).doflocs
            _, self._node_of = KDTree(unwrap(mesh).topology.node_points(2)).query(places.T)

    def set_up(self) -> None:
        self._modes = self._modes_at(self._discretise())
        if self.affine:
            self._affine_terms = self._entries(self._modes.T)

    def systems(self, y: Floats) -> tuple[Floats, Floats]:
        """The entries of `pattern` and the right side, in one row for each row of y."""
        weights = np.column_stack([np.ones(len(y)), y])
        if self.affine:
            entries = weights @ self._affine_terms
        else:
            exponents = self._modes.T @ weights.T
            entries = self._entries(np.exp(exponents, out=exponents))
        return entries[:, : self.pattern.nnz], entries[:, self.pattern.nnz :] + self._load

    def _entries(self, coefficients: Floats) -> Floats:
        distinct = self._scatter @ self._contributions(coefficients)
        return np.asarray(np.ascontiguousarray(distinct.T).take(self._mirror, axis=1))

    def _modes_at(self, x: Floats) -> Floats:
        """The mean and the modes, by the evaluator that chaosfem uses itself: one call per mode would be slower."""
        count = x.shape[1]
        q_points = QuadraturePoints.at(
            unwrap(self._mesh), x.T, np.repeat(self._cell_order, count // len(self._cell_order))
        )
        field = FieldValues("the field", unwrap(self._field), q_points)
        modes = np.empty((self.terms + 1, count))
        with running(1):
            for number, slope in enumerate(field.slopes(range(self.terms))):
                np.divide(slope[:count], field.laws[number].scale, out=modes[number + 1])
            modes[0] = field.mean[:count]
        return modes

    def _lay_out(self, first: Ints, second: Ints, factors: Floats, sources: Ints, source_count: int) -> None:
        """Contribution sources[k] times factors[k] belongs to the nodes first[k] and second[k], and to its mirror."""
        size = len(self.free)
        number = np.full(len(self.fixed_values), -1)
        number[self.free] = np.arange(size)
        rows, columns = np.maximum(number[first], number[second]), np.minimum(number[first], number[second])
        # A contribution between a free and a fixed node goes to the right side, which follows the entries.
        factors = np.where(columns >= 0, factors, -factors * (self.fixed_values[first] + self.fixed_values[second]))
        kept = (rows >= 0) & (np.abs(factors) > 1e-12 * np.abs(factors).max())
        rows, columns = rows[kept], columns[kept]
        inner = columns >= 0
        keys, places = np.unique(rows[inner] * size + columns[inner], return_inverse=True)
        targets = len(keys) + rows
        targets[inner] = places
        self._scatter = csc_array((factors[kept], (targets, sources[kept])), shape=(len(keys) + size, source_count))
        rows, columns = (part.astype(np.int32) for part in np.divmod(keys, size))
        lower = csr_array((np.arange(1.0, len(keys) + 1), (rows, columns)), shape=(size, size))
        self.pattern = csr_array(lower.maximum(lower.T))
        self._mirror = np.concatenate([self.pattern.data.astype(int) - 1, len(keys) + np.arange(size)])

    def _discretise(self) -> Floats:
        """Lay out the entries, and return the quadrature points (dim, n) by cell."""
        basis = skfem.Basis(self._own_mesh, self._element, quadrature=self._rule, disable_doflocs=True)
        functions = [function for (function,) in basis.basis]
        nodes = self._node_of[basis.element_dofs]
        measures = basis.dx
        first, second = np.tril_indices(len(functions))
        gradients = [function.grad for function in functions]
        self._local: Floats | None = None
        if self._has_constant_gradients:
            # Only the coefficient's average over a cell matters.
            constant = np.array([gradient[..., 0] for gradient in gradients])
            factors = ((constant[first] * constant[second]).sum(axis=1) * measures.sum(axis=1)).T.ravel()
            sources = np.repeat(np.arange(len(measures)), len(first))
        else:
            self._local = np.empty((len(measures), len(first), measures.shape[1]))
            for pair, (i, j) in enumerate(zip(first, second, strict=True)):
                self._local[:, pair] = np.einsum("dcq,dcq->cq", gradients[i], gradients[j]) * measures
            factors, sources = np.ones(len(measures) * len(first)), np.arange(len(measures) * len(first))
        self._lay_out(nodes[first].T.ravel(), nodes[second].T.ravel(), factors, sources, sources[-1] + 1)
        return np.asarray(basis.global_coordinates()).reshape(self._mesh.dim, -1)

    def _contributions(self, coefficients: Floats) -> Floats:
        """From (points, samples) to (contributions, samples), in the order given to `_lay_out`."""
        by_cell = coefficients.reshape(len(self._mesh.cells), -1, coefficients.shape[1])
        if self._local is None and by_cell.shape[1] == 1:
            return coefficients
        if self._local is None:
            return np.asarray(np.einsum("cqs->cs", by_cell) / by_cell.shape[1])
        return np.asarray(self._local @ by_cell).reshape(-1, coefficients.shape[1])
