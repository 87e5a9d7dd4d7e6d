"""The linear system in the terms of SciPy, for a user's own solver."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._base.errors import warn
from .._base.runtime import running
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.polynomials import triple_products
from .._fem.layout import LinearMap
from .._fem.matrices import to_scipy
from .._fields.coefficient import ChaosTerms
from .._terms.problem import Problem
from .discretisation import discretise
from .model import GalerkinModel
from .right_hand_side import RightHandSide
from .solved import Solved

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator

_MATRICES_AT_ONCE = 16
"""Assembling several matrices in a pass shares the work on the cells, and takes memory for each."""

_UNSOLVED = 1e-2
"""A user's vector gets a warning if its relative error is above this."""
_SOLVER_ROUNDING = 1e-10
"""What a direct solver leaves. It is `ROUNDING` times the root of a modest condition number."""


class AssembledSystem:
    """Vectors hold the free nodes in the mesh's order, for one index after another."""

    def __init__(
        self, problem: Problem, indices: IndexSet, order: int, degree: int, preconditioner: str, threads: int | None
    ) -> None:
        self._arguments = (problem, indices, order, degree, preconditioner, threads)
        self._threads = threads
        self._discretisation = discretise(problem, order, degree)
        self._rhs = RightHandSide(self._discretisation, around=indices)
        self.model = GalerkinModel(self._rhs, indices, preconditioner=preconditioner)
        self.layout = self.model.layout
        self.size = self.layout.modes * self.layout.free
        mesh_numbers = self._discretisation.space.old_of[: self.layout.free]
        self._rows = np.argsort(mesh_numbers)
        self.free_nodes: Ints = mesh_numbers[self._rows]
        # Preconditioners have work space of their own, so only one thread may be inside.
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return AssembledSystem, self._arguments

    @cached_property
    def operator(self) -> LinearOperator:
        return self._on_vectors(self.model.operator)

    @cached_property
    def preconditioner(self) -> LinearOperator:
        with running(self._threads):
            return self._on_vectors(self.model.preconditioner)

    @cached_property
    def rhs(self) -> Floats:
        with running(self._threads):
            residual = self.model.load() - self.model.stiffness(self._lifted())
        return self._to_vector(residual)

    def terms(self) -> Iterator[tuple[tuple[int, ...], csr_array, csr_array]]:
        """Yield (γ, G_γ, K_γ), by rising total degree of γ."""
        from scipy.sparse import csr_array

        indices = self.model.indices
        with running(self._threads):
            products = self._triple_products()
        gammas = IndexSet(products.gammas(), indices.terms)
        (rows, columns, terms), values = products.entries()
        entries_by_term = np.split(np.argsort(terms, kind="stable"), np.cumsum(np.bincount(terms)))
        order = _core.graded_order(gammas.codes)
        for term, stiffness in zip(order.tolist(), self._stiffness_matrices(gammas.take(order)), strict=True):
            own = entries_by_term[term]
            coupling = csr_array((values[own], (rows[own], columns[own])), shape=(len(indices), len(indices)))
            yield gammas[term], coupling, stiffness

    def solved(self, vector: Floats, iterations: int) -> Solved:
        """A user's solution. Warns if it is none."""
        block = self._lifted()
        self.layout.free_rows(block)[:] = self._to_block(vector)
        with running(self._threads):
            energy = self.model.energy(block)
        residual = self.rhs - self.operator @ vector
        error = max(float(np.sum(residual * (self.preconditioner @ residual))), 0.0) ** 0.5
        if error > _UNSOLVED * energy and error > _SOLVER_ROUNDING * np.abs(self.rhs * vector).sum() ** 0.5:
            warn(
                f"the vector does not solve the system: its error in the energy norm is about {error:.1e}, "
                f"against a norm of {energy:.1e}. Only `bound` is sure to count that error"
            )
        return Solved(self._rhs, self.model.indices, block, energy, iterations)

    def _triple_products(self) -> _core.TripleProducts:
        indices = self.model.indices
        first, *others = self._discretisation.coefficients
        if not others:
            return first.triple_products(indices, indices)
        return triple_products(first.laws, indices, indices, max(each.degree for each in (first, *others)))

    def _stiffness_matrices(self, gammas: IndexSet) -> Iterator[csr_array]:
        from scipy.sparse import csr_array

        # Selecting rows and columns of a matrix that counts its entries shows where each one goes.
        pattern = self._discretisation.space.pattern
        counted = to_scipy(pattern, np.arange(1.0, pattern.nonzeros + 1))[self._rows][:, self._rows]
        counted.sort_indices()
        positions = counted.data.astype(np.int64) - 1
        for values in self._stiffness_values(gammas):
            yield csr_array((values[positions], counted.indices, counted.indptr), counted.shape, copy=True)

    def _stiffness_values(self, gammas: IndexSet) -> Iterator[Floats]:
        """The first γ is zero. Its matrix is K_0, which has the other forms' parts too."""
        discretisation = self._discretisation
        with running(self._threads):
            mean_values = discretisation.mean_values()
        yield mean_values
        for first in range(1, len(gammas), _MATRICES_AT_ONCE):
            with running(self._threads):
                values = self._random_values(gammas.take(slice(first, first + _MATRICES_AT_ONCE)))
            yield from values.T

    def _random_values(self, gammas: IndexSet) -> Floats:
        discretisation = self._discretisation
        coefficient = discretisation.coefficient
        functions = ChaosTerms.of_rows(list(coefficient.any_terms(gammas)))
        values = discretisation.stiffness.stiffness_values(functions.core(coefficient.q_points.size))
        for form in discretisation.mass_forms:
            if form.random:
                for column, factor in zip(values.T, form.random.any_terms(gammas), strict=True):
                    form.add_matrix(column, factor)
        return values

    def _lifted(self) -> Floats:
        block = self.layout.zeros()
        self.model.set_fixed_rows(block)
        return block

    def _to_block(self, vector: Floats) -> Floats:
        block = self.layout.unknowns.zeros()
        block[self._rows, : self.layout.modes] = vector.reshape(self.layout.modes, -1).T
        return block

    def _to_vector(self, block: Floats) -> Floats:
        return self.layout.unpadded(block, self._rows).T.ravel()

    def _on_vectors(self, linear_map: LinearMap) -> LinearOperator:
        from scipy.sparse.linalg import LinearOperator

        def apply(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return apply(vector.real) + 1j * apply(vector.imag)
            with self._lock, running(self._threads):
                image = self.layout.unknowns.empty()
                linear_map(self._to_block(np.asarray(vector)), image)
                return self._to_vector(image)

        return LinearOperator(shape=(self.size, self.size), matvec=apply, rmatvec=apply, dtype=np.float64)
