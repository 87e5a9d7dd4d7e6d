"""A model's integrals on any scikit-fem basis, as sparse maps from coefficients to quadrature points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from .laws import Floats
from .model import WELL, Condition, Model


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


class Integrals:
    def __init__(self, model: Model, basis: Any) -> None:
        self._model = model
        self._basis = basis
        self.inside = _points(basis)
        self._gradients = np.array([function.grad for (function,) in basis.basis])

    @cached_property
    def gradients(self) -> list[Any]:
        """For each axis, the matrix from coefficients to derivatives."""
        return [_at_points(self._basis, table) for table in self._gradients.swapaxes(0, 1)]

    @cached_property
    def on_facets(self) -> list[tuple[Condition, Points]]:
        """Of the conditions that are not Dirichlet's."""
        basis = self._basis
        parts = [part for part in self._model.conditions if part.kind != "dirichlet"]
        return [(part, _points(skfem.FacetBasis(basis.mesh, basis.elem, facets=self.facets(part)))) for part in parts]

    def facets(self, part: Condition) -> Floats:
        return self._basis.mesh.facets_satisfying(part.where, boundaries_only=True)

    def stiffness(self, y: Floats) -> Any:
        weights = self.inside.measures * self._model.coefficient(self.inside.x, y[None])[:, 0]
        local = np.einsum("cq,cqk->ck", weights.reshape(len(self._products), -1), self._products)
        dofs = self._basis.element_dofs.T
        rows = np.repeat(dofs, dofs.shape[1], axis=1)
        columns = np.tile(dofs, dofs.shape[1])
        return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))

    @cached_property
    def _products(self) -> Floats:
        products = np.einsum("iacq,jacq->cqij", self._gradients, self._gradients)
        return products.reshape(*products.shape[:2], -1)

    def exchange_matrix(self) -> Any:
        matrix = sparse.csr_array((self._basis.N, self._basis.N))
        for part, points in self.on_facets:
            if part.kind == "robin":
                matrix += points.values.T @ (points.values * (part.transfer * points.measures)[:, None])
        return matrix

    def loads(self, lasts: Floats) -> Floats:
        """A column for each value of the data's parameter."""
        inside = self.inside
        loads = inside.values.T @ (inside.measures[:, None] * self._model.source.at(inside.x, lasts))
        for part, points in self.on_facets:
            factor = part.transfer if part.kind == "robin" else 1.0
            loads += points.values.T @ (factor * points.measures[:, None] * part.value.at(points.x, lasts))
        return loads

    def exchanged(self, name: str, u: Floats, lasts: Floats) -> Floats:
        """The outflow through a Robin boundary."""
        ((part, points),) = (pair for pair in self.on_facets if pair[0].name == name)
        return part.transfer * points.measures @ (points.values @ u - part.value.at(points.x, lasts))

    def well_weights(self) -> Floats:
        measures = self.inside.measures * (self.inside.x > WELL).all(axis=0)
        return self.inside.values.T @ measures / measures.sum()
