"""Solves on a given index set: by our solver, or laid out in SciPy's terms for the user's own."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._base.checks import Immutable, finite_array, fraction, frozen, instance
from .._base.errors import InputError, warn
from .._base.runtime import running
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.tilt import EXACT
from .._galerkin.discretisation import Discretisation, checked_degree, checked_order, require_room
from .._galerkin.forcing import Forcing
from .._galerkin.preconditioners import checked_preconditioner
from .._galerkin.problem import Diffusion
from .._galerkin.system import Solved, System, checked_indices
from .._results.solution import Solution
from .._solvers.conjugate_gradients import LinearMap
from .._solvers.spatial_solver import to_scipy

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator


class LinearSystem(Immutable):
    """A u = b on the free nodes, with A = Σ kron(G, K) over `terms()`.

    As in the paper, entry k * len(free_nodes) + i of a vector belongs to index k and node `free_nodes[i]`.
    """

    def __init__(self, system: System, forcing: Forcing, threads: int | None) -> None:
        self._system, self._forcing, self._threads = system, forcing, threads
        self._space, self._count = system.discretisation.space, len(system.indices)
        self._rows = np.argsort(self._space.old_of[: self._space.free])
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        discretisation, system = self._system.discretisation, self._system
        settings = (discretisation.order, discretisation.degree, system._preconditioner, self._threads)
        return _reassemble, (discretisation.problem, system.indices, *settings)

    @property
    def free_nodes(self) -> Ints:
        """The rows of `Solution.modes` that are unknowns, rising."""
        return self._space.old_of[self._rows]

    @cached_property
    def operator(self) -> LinearOperator:
        """A."""
        return self._wrap(self._system.operator)

    @cached_property
    def preconditioner(self) -> LinearOperator:
        """An approximation of the inverse of A, symmetric and positive definite."""
        with running(self._threads):
            return self._wrap(self._system.preconditioner)

    @cached_property
    def rhs(self) -> Floats:
        """b, with the Dirichlet values moved into it."""
        block, image = self._lifted(), _core.empty(self._space.free, _core.padded(self._count))
        with running(self._threads):
            self._system.operator(block, image)
        return frozen(
            self._to_vector(self._forcing.as_block(self._system.indices, self._forcing.load)[: len(image)] - image)
        )

    def terms(self) -> Iterator[tuple[tuple[int, ...], csr_array, csr_array]]:
        """Yield (γ, G_γ, K_γ) for every γ that couples two indices. Robin terms are part of K_0."""
        from scipy.sparse import csr_array

        discretisation, indices = self._system.discretisation, self._system.indices
        coefficient, pattern = discretisation.coefficient, self._space.pattern
        with running(self._threads):
            products = coefficient.triple_products(indices, indices)
        (rows, columns, terms), values = products.entries()
        gammas, by_term = IndexSet._of(products.gammas(), indices.terms), np.argsort(terms, kind="stable")
        entries, order = np.split(by_term, np.cumsum(np.bincount(terms))), _core.graded_order(gammas._codes)
        places = to_scipy(pattern, np.arange(1.0, pattern.nonzeros + 1))[self._rows][:, self._rows]
        places.sort_indices()
        positions = places.data.astype(np.int64) - 1
        for chunk in np.split(order, range(16, len(order), 16)):
            with running(self._threads):
                functions = coefficient.terms(gammas._take(chunk)).core(coefficient.sites.size)
                stiffness = _core.stiffness_values(discretisation.basis, pattern, functions)
            for term, gamma, column in zip(chunk, gammas._take(chunk), stiffness.T, strict=True):
                if not any(gamma):
                    discretisation.add_robin(column)
                own = entries[term]
                coupling = csr_array((values[own], (rows[own], columns[own])), shape=(self._count, self._count))
                yield (
                    gamma,
                    coupling,
                    csr_array((column[positions], places.indices, places.indptr), places.shape, copy=True),
                )

    def solution(self, vector: ArrayLike, *, iterations: int = 0) -> Solution:
        """Wrap your solver's result, so that it has statistics and an error estimate."""
        values = finite_array("vector", vector)
        if values.shape != (self._count * self._space.free,):
            raise InputError(f"vector must have shape ({self._count * self._space.free},), not {values.shape}")
        block = self._lifted()
        block[: self._space.free] = self._to_block(values)
        with running(self._threads):
            energy = self._system.energy(self._forcing, block)
            residual = self.rhs - self.operator @ values
            error = max(float(np.sum(residual * (self.preconditioner @ residual))), 0.0) ** 0.5
            if error > 1e-2 * energy and error > 1e-10 * np.abs(self.rhs * values).sum() ** 0.5:
                warn(
                    f"the vector does not solve the system: its error in the energy norm is about {error:.1e}, "
                    f"against a norm of {energy:.1e}. An estimate does not count that error"
                )
            return Solution._of(Solved(self._forcing, self._system.indices, block, energy, iterations))

    def _lifted(self) -> Floats:
        block = _core.zeros(self._space.size, _core.padded(self._count))
        self._system.lift(self._forcing, block)
        return block

    def _to_block(self, vector: Floats) -> Floats:
        block = _core.zeros(self._space.free, _core.padded(self._count))
        block[self._rows, : self._count] = vector.reshape(self._count, -1).T
        return block

    def _to_vector(self, block: Floats) -> Floats:
        return _core.take_rows(block, self._rows, self._count).T.ravel()

    def _wrap(self, linear_map: LinearMap) -> LinearOperator:
        from scipy.sparse.linalg import LinearOperator

        def apply(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return apply(vector.real) + 1j * apply(vector.imag)
            with self._lock, running(self._threads):
                block = self._to_block(np.asarray(vector))
                image = _core.empty(*block.shape)
                linear_map(block, image)
                return self._to_vector(image)

        size = self._count * self._space.free
        return LinearOperator(shape=(size, size), matvec=apply, rmatvec=apply, dtype=np.float64)

    def __repr__(self) -> str:
        return f"<LinearSystem of {self._count} indices times {self._space.free} free nodes>"


def _reassemble(
    problem: Diffusion, indices: IndexSet, order: int, degree: int, choice: str, threads: int | None
) -> LinearSystem:
    return assemble(problem, indices, order=order, quadrature=degree, preconditioner=choice, threads=threads)


def _set_up(
    problem: Diffusion, indices: Any, order: int, quadrature: int | None, preconditioner: str, rtol: float
) -> tuple[System, Forcing]:
    indices, order = checked_indices(indices, instance("problem", problem, Diffusion)), checked_order(order)
    degree, preconditioner = (
        checked_degree(problem.mesh, order, quadrature),
        checked_preconditioner(preconditioner),
    )
    require_room(problem.mesh, order, len(indices), degree)
    discretisation = Discretisation(problem, order, degree)
    return System(discretisation, indices, preconditioner, rtol), Forcing(discretisation, problem._data)


def solve(
    problem: Diffusion,
    indices: IndexSet | ArrayLike | None = None,
    *,
    order: int = 1,
    rtol: float = 1e-8,
    quadrature: int | None = None,
    preconditioner: str = "auto",
    threads: int | None = None,
) -> Solution:
    """Solve on the problem's mesh and a given index set.

    Parameters
    ----------
    problem
    indices
        The chaos basis, which must include zero. A problem without parameters needs none.
    order
        Of the elements: 1 or 2.
    rtol
        The linear solver's error in the energy norm, relative to the solution's. It says nothing of the
        discretisation error, for which there are `estimate` and `adapt`.
    quadrature
        The polynomial degree that is integrated exactly (along each axis, on quadrilaterals and hexahedra).
    preconditioner
        "auto", "mean", "kronecker" or "inverse".
    threads
        By default as many as OMP_NUM_THREADS and the CPU affinity allow.
    """
    rtol = fraction("rtol", rtol)
    with running(threads):
        system, forcing = _set_up(problem, indices, order, quadrature, preconditioner, rtol)
        solved = system.solve(forcing, rtol)
        del system
        return Solution._of(solved)


def assemble(
    problem: Diffusion,
    indices: IndexSet | ArrayLike | None = None,
    *,
    order: int = 1,
    quadrature: int | None = None,
    preconditioner: str = "auto",
    threads: int | None = None,
) -> LinearSystem:
    """The system that `solve` would solve, with `operator`, `preconditioner`, `rhs` and `terms()`."""
    with running(threads):
        return LinearSystem(*_set_up(problem, indices, order, quadrature, preconditioner, EXACT), threads)
