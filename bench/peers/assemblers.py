"""From parameter values to matrix entries and right sides, by scikit-fem and by NGSolve."""

from abc import ABC, abstractmethod
from typing import Any

import netgen.meshing  # type: ignore[import-untyped]
import ngsolve  # type: ignore[import-untyped]
import numpy as np
import skfem  # type: ignore[import-untyped]
from scipy.sparse import csc_array, csr_array

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._base.runtime import running
from chaosfem._base.types import Floats, Ints
from chaosfem._mesh.sites import Sites

from .cases import QUADRATURE, Case

_VTK_HEXAHEDRON = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def skfem_mesh(mesh: cf.Mesh) -> Any:
    kind = {"triangle": skfem.MeshTri1, "quad": skfem.MeshQuad1, "hex": skfem.MeshHex1}[mesh.cell_type]
    cells = mesh.cells
    if mesh.cell_type == "hex":
        cells = cells[:, [_VTK_HEXAHEDRON.index(tuple(corner)) for corner in kind.elem.doflocs]]
    return kind(mesh.points.T.copy(), cells.T.copy())


def _ngsolve_mesh(mesh: cf.Mesh) -> Any:
    made = netgen.meshing.Mesh(dim=mesh.dim)
    made.AddPoints(mesh.points.copy())
    made.AddElements(dim=mesh.dim, index=made.AddRegion("all", dim=mesh.dim), data=mesh.cells.astype(np.int32), base=0)
    return ngsolve.Mesh(made)


class Assembler(ABC):
    """The constructor only poses the problem, with the library's own mesh. `set_up` is part of the time."""

    pattern: csr_array
    """Of the matrix on the free nodes."""

    def __init__(self, case: Case, problem: cf.Diffusion) -> None:
        self._mesh, self._source = problem.mesh, case.source
        self.affine = isinstance(problem.coefficient, cf.AffineField)
        self._field: cf.AffineField = problem.coefficient if self.affine else problem.coefficient.field
        self.terms = len(problem.parameters)
        self.fixed_values, fixed = np.zeros(len(self._mesh.points)), np.zeros(len(self._mesh.points), bool)
        for name, head in case.heads or [(name, 0.0) for name in self._mesh.boundaries]:
            nodes = self._mesh.boundaries[name]
            self.fixed_values[nodes], fixed[nodes] = head, True
        self.free = np.flatnonzero(~fixed)

    @abstractmethod
    def _discretise(self) -> tuple[Floats, Floats]:
        """Call `_lay_out`. Return the quadrature points (dim, sites) by cell, and each basis function's integral."""

    @abstractmethod
    def _contributions(self, coefficients: Floats) -> Floats:
        """From (sites, samples) to (contributions, samples), in the order given to `_lay_out`."""

    def set_up(self) -> None:
        x, integrals = self._discretise()
        self._load, self._modes = self._source * integrals[self.free], self._modes_at(x)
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
        (group,), mean, count = unwrap(self._field).groups, self._field.mean, x.shape[1]
        sites = Sites.at(unwrap(self._mesh), x.T, np.arange(count) // (count // len(self._mesh.cells)))
        with running(1):
            modes = group.modes.select(np.arange(self.terms), group.weights)(sites)
        assert isinstance(mean, float)
        return np.vstack([np.full(count, mean), modes[:, :count]])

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


class ScikitFem(Assembler):
    """Turns scikit-fem's basis, once, into a linear map from coefficient values to entries."""

    def __init__(self, case: Case, problem: cf.Diffusion) -> None:
        super().__init__(case, problem)
        self._own_mesh = skfem_mesh(problem.mesh)

    def _discretise(self) -> tuple[Floats, Floats]:
        basis = skfem.Basis(self._own_mesh, self._own_mesh.elem(), intorder=QUADRATURE)
        functions, nodes, measures = [function for (function,) in basis.basis], basis.element_dofs, basis.dx
        first, second = np.tril_indices(len(functions))
        gradients = [function.grad for function in functions]
        self._local: Floats | None = None
        if self._mesh.cell_type == "triangle":
            # Gradients are constant, so only the coefficient's average over a cell matters.
            constant = np.array([gradient[..., 0] for gradient in gradients])
            factors = ((constant[first] * constant[second]).sum(axis=1) * measures.sum(axis=1)).T.ravel()
            sources = np.repeat(np.arange(len(measures)), len(first))
        else:
            self._local = np.empty((len(measures), len(first), measures.shape[1]))
            for pair, (i, j) in enumerate(zip(first, second, strict=True)):
                self._local[:, pair] = np.einsum("dcq,dcq->cq", gradients[i], gradients[j]) * measures
            factors, sources = np.ones(len(measures) * len(first)), np.arange(len(measures) * len(first))
        self._lay_out(nodes[first].T.ravel(), nodes[second].T.ravel(), factors, sources, sources[-1] + 1)
        integrals = np.array([np.einsum("cq,cq->c", np.asarray(function), measures) for function in functions])
        x = np.asarray(basis.global_coordinates()).reshape(self._mesh.dim, -1)
        return x, np.asarray(np.bincount(nodes.ravel(), integrals.ravel()), float)

    def _contributions(self, coefficients: Floats) -> Floats:
        by_cell = coefficients.reshape(len(self._mesh.cells), -1, coefficients.shape[1])
        if self._local is None:
            return np.asarray(np.einsum("cqs->cs", by_cell) / by_cell.shape[1])
        return np.asarray(self._local @ by_cell).reshape(-1, coefficients.shape[1])


class NGSolve(Assembler):
    """Reassembles one bilinear form, whose coefficient is a vector of values at the quadrature points."""

    def __init__(self, case: Case, problem: cf.Diffusion) -> None:
        super().__init__(case, problem)
        self._own_mesh = _ngsolve_mesh(problem.mesh)

    def _discretise(self) -> tuple[Floats, Floats]:
        mesh, space = self._own_mesh, ngsolve.H1(self._own_mesh, order=1)
        if self._mesh.cell_type == "triangle":
            # NGSolve's own three points are the edge midpoints, so the average over ours is passed instead.
            values = ngsolve.L2(mesh, order=0)
            rules = {ngsolve.TRIG: ngsolve.IntegrationRule(ngsolve.TRIG, 0)}
            sites = ngsolve.IntegrationRule([(1 / 6, 1 / 6), (2 / 3, 1 / 6), (1 / 6, 2 / 3)], [1 / 6] * 3)
        else:
            values = ngsolve.comp.IntegrationRuleSpace(mesh, order=1)
            rules = values.GetIntegrationRules()
            sites = rules[ngsolve.QUAD if mesh.dim == 2 else ngsolve.HEX]
        self._coefficient, (u, v), dx = ngsolve.GridFunction(values), space.TnT(), ngsolve.dx(intrules=rules)
        integrand = (self._coefficient * ngsolve.grad(u) * ngsolve.grad(v)).Compile()
        self._form = ngsolve.BilinearForm(integrand * dx, symmetric=True).Assemble()
        _, columns, starts = (np.array(part) for part in self._form.mat.CSR())
        rows = np.repeat(np.arange(space.ndof), np.diff(starts.astype(int)))
        lower = np.flatnonzero(columns <= rows)
        self._lay_out(rows[lower], columns[lower], np.ones(len(lower)), lower, len(rows))
        coordinates = ngsolve.CF((ngsolve.x, ngsolve.y, ngsolve.z)[: mesh.dim])
        load = ngsolve.LinearForm(v * dx).Assemble()
        return coordinates(mesh.MapToAllElements(sites, ngsolve.VOL)).T, load.vec.FV().NumPy().copy()

    def _contributions(self, coefficients: Floats) -> Floats:
        values = self._coefficient.vec.FV().NumPy()
        entries = np.empty((coefficients.shape[1], self._scatter.shape[1]))
        for row, sample in zip(entries, np.ascontiguousarray(coefficients.T), strict=True):
            values[:] = sample if len(sample) == len(values) else (sample[::3] + sample[1::3] + sample[2::3]) / 3
            row[:] = self._form.Assemble().mat.AsVector().FV().NumPy()
        return entries.T


ASSEMBLERS: dict[str, type[Assembler]] = {"scikit-fem": ScikitFem, "NGSolve": NGSolve}
