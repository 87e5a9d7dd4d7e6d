"""A model's integrals on any scikit-fem basis, as sparse maps from coefficients to quadrature points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from .laws import Floats
from .model import Bore, Condition, Model, in_well

_RINGS = 24
_SPOKES = 64


@dataclass(frozen=True)
class Points:
    x: Floats
    measures: Floats
    values: Any
    """The matrix from coefficients to values."""


def _at_points(basis: Any, table: Floats) -> Any:
    """The matrix for a table (functions, cells, points)."""
    rows = np.broadcast_to(np.arange(table[0].size).reshape(table.shape[1:]), table.shape)
    columns = np.broadcast_to(basis.element_dofs[..., None], table.shape)
    return sparse.csr_array((table.ravel(), (rows.ravel(), columns.ravel())), shape=(table[0].size, basis.N))


def _points(basis: Any) -> Points:
    x = np.asarray(basis.global_coordinates())
    values = _at_points(basis, np.array([np.asarray(function) for (function,) in basis.basis]))
    return Points(x.reshape(len(x), -1), basis.dx.ravel(), values)


def _in_bore(basis: Any, bore: Bore) -> Points:
    """A polar rule, whose weights sum to one."""
    nodes, weights = np.polynomial.legendre.leggauss(_RINGS)
    radii = (nodes + 1) / 2
    turns = (np.arange(_SPOKES) + np.arange(_RINGS)[:, None] / np.e) / _SPOKES
    offsets = (bore.radius * radii[:, None] * np.exp(2j * np.pi * turns)).ravel()
    x = bore.centre[:, None] + [offsets.real, offsets.imag]

    mesh = basis.mesh
    corners = mesh.p[:, mesh.t] - bore.centre[:, None, None]
    near = np.flatnonzero(((corners.min(axis=1) < bore.radius) & (corners.max(axis=1) > -bore.radius)).all(axis=0))
    find = mesh.restrict(near).element_finder()
    cells = near[np.concatenate([find(*ring) for ring in np.split(x, _RINGS, axis=1)])]
    reference = basis.mapping.invF(x[..., None], tind=cells)
    table = np.array([basis.elem.lbasis(reference, number)[0][:, 0] for number in range(basis.Nbfun)])
    rows = np.broadcast_to(np.arange(len(cells)), table.shape)
    columns = basis.dofs.element_dofs[:, cells]
    values = sparse.csr_array((table.ravel(), (rows.ravel(), columns.ravel())), shape=(len(cells), basis.N))
    return Points(x, np.repeat(weights * radii / _SPOKES, _SPOKES), values)


class Integrals:
    """Arguments y are (samples, parameters), but for the matrices, which take one sample."""

    def __init__(self, model: Model, basis: Any) -> None:
        self._model = model
        self._basis = basis
        self.inside = _points(basis)
        self._gradients = np.array([function.grad for (function,) in basis.basis])
        if model.further and model.further.angle:
            angles = model.further.angle(self.inside.x).reshape(self._gradients.shape[2:])
            turned = (self._gradients[:, 0] + 1j * self._gradients[:, 1]) * np.exp(-1j * angles)
            self._gradients = np.stack([turned.real, turned.imag], axis=1)

    @cached_property
    def gradients(self) -> list[Any]:
        """For each principal axis, the matrix from coefficients to derivatives."""
        return [_at_points(self._basis, table) for table in self._gradients.swapaxes(0, 1)]

    @cached_property
    def flows(self) -> list[tuple[Condition, Points]]:
        """The conditions that are not Dirichlet's, the leakage and the well."""
        basis = self._basis
        parts = [part for part in self._model.conditions if part.kind != "dirichlet"]
        flows = [(part, _points(skfem.FacetBasis(basis.mesh, basis.elem, facets=self.facets(part)))) for part in parts]
        further = self._model.further
        if further and further.leakage:
            measures = self.inside.measures * further.leakage.where(self.inside.x)
            flows.append((further.leakage, replace(self.inside, measures=measures)))
        if further and further.bore:
            flows.append((further.bore.supply, _in_bore(basis, further.bore)))
        return flows

    @property
    def mass_terms(self) -> list[tuple[Condition, Points]]:
        return [(part, points) for part, points in self.flows if part.kind == "robin"]

    def facets(self, part: Condition) -> Floats:
        return self._basis.mesh.facets_satisfying(part.where, boundaries_only=True)

    def matrix(self, y: Floats) -> Any:
        weights = self.inside.measures * self._model.principal_values(self.inside.x, y[None])[..., 0]
        local = np.einsum("acq,acqk->ck", weights.reshape(self._products.shape[:3]), self._products)
        dofs = self._basis.element_dofs.T
        rows = np.repeat(dofs, dofs.shape[1], axis=1)
        columns = np.tile(dofs, dofs.shape[1])
        matrix = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
        for (part, _), mass in zip(self.mass_terms, self._masses, strict=True):
            matrix += self._model.transfer(part, y[None])[0] * mass
        return matrix

    @cached_property
    def _products(self) -> Floats:
        products = np.einsum("iacq,jacq->acqij", self._gradients, self._gradients)
        return products.reshape(*products.shape[:3], -1)

    @cached_property
    def _masses(self) -> list[Any]:
        return [points.values.T @ (points.values * points.measures[:, None]) for _, points in self.mass_terms]

    def loads(self, y: Floats) -> Floats:
        """A column for each sample."""
        model = self._model
        loads = self.inside.values.T @ (self.inside.measures[:, None] * model.density(self.inside.x, y))
        for part, points in self.flows:
            factor = model.transfer(part, y) if part.kind == "robin" else 1.0
            loads += points.values.T @ (factor * points.measures[:, None] * model.value(part, points.x, y))
        return loads

    def exchanged(self, name: str, u: Floats, y: Floats) -> Floats:
        """The outflow through a Robin boundary."""
        ((part, points),) = (pair for pair in self.mass_terms if pair[0].name == name)
        drops = points.values @ u - self._model.value(part, points.x, y)
        return self._model.transfer(part, y) * (points.measures @ drops)

    def well_weights(self) -> Floats:
        measures = self.inside.measures * in_well(self.inside.x)
        return self.inside.values.T @ measures / measures.sum()
