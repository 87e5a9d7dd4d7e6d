"""Solves on a given mesh and index set: by our solver, or laid out for the user's own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapt.transient import BLOCKS_IN_TIME
from .._base.checks import finite_array, fraction, frozen
from .._base.communicator import SERIAL, Communicator
from .._base.errors import InputError
from .._base.mpi.communicator import communicator_of
from .._base.runtime import running
from .._base.types import Floats
from .._chaos import indices as inner_indices
from .._fem.degrees import checked_degree, checked_order, require_room
from .._galerkin.assembled import AssembledSystem
from .._galerkin.discretisation import discretise
from .._galerkin.model import GalerkinModel
from .._galerkin.preconditioners import checked_preconditioner
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.transient import TransientModel
from .._lanes.nonlinear import NonlinearLanes
from .._lanes.transient import TransientLanes
from .._results import solution as inner_solution
from .._results.nonlinear import solve_nonlinear, solve_nonlinear_in_time
from .._results.transient import solve_in_time
from .._sampling.pilot import Pilot, stepper_for, stratified_batch
from .._solvers.time_stepping import Stepper
from .._terms.problem import Problem
from .collective import require_one_call
from .facade import facade, wrap
from .indices import IndexSet, basis_indices
from .problem import Diffusion, checked_problem, checked_times
from .solution import Solution
from .solution_in_time import public_solution

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator

_BLOCKS_PER_SOLVE = 8
"""About so many vectors are held during a solve."""
_LOOSEST_TIME_ERROR = 1e-2
_TIGHTEST_TIME_ERROR = 1e-6
_NONLINEAR_TIME_ERROR = 1e-3
"""A switch lowers the order of the steps, so that a smaller error would take thousands."""


def solve(
    problem: Diffusion,
    indices: IndexSet | ArrayLike | None = None,
    *,
    order: int = 1,
    times: ArrayLike | None = None,
    rtol: float = 1e-8,
    quadrature: int | None = None,
    preconditioner: str = "auto",
    threads: int | None = None,
    comm: Any = None,
) -> Solution:
    """Solve on the problem's mesh and a given index set.

    Parameters
    ----------
    problem : Diffusion
        What to solve. One that depends on u must have no randomness.
    indices : IndexSet or rows of degrees
        The chaos basis, which must include zero. A problem without parameters needs none.
    order : int
        The order of the elements: 1 or 2.
    times : array, optional
        For a problem with `storage`, the times of the result. They rise from zero or later. The steps are chosen for a
        relative error of √rtol, but of at least 1e-3 in a nonlinear problem.
    rtol : float
        The linear solver's error in the energy norm, relative to the norm of u less the mean of its boundary values.
        It says nothing of the discretisation error, for which there are `estimate` and `adapt`.
    quadrature : int, optional
        The polynomial degree that is integrated exactly; along each axis on quadrilaterals and hexahedra.
    preconditioner : str
        "auto", "mean", "kronecker" or "inverse".
    threads : int, optional
        By default as many as OMP_NUM_THREADS, the CPU affinity and a container's quota allow.
    comm : mpi4py communicator, optional
        Its ranks share the work and the solution. All must make the same call, and then call the same methods of the
        solution. Needs the extra `mpi`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=8), cf.exp(cf.cosine_field(0.5, terms=3)), source=1)
    >>> cf.solve(problem, cf.IndexSet.total_degree(3, 2), order=2)
    <Solution on 64 quad cells of order 2: 289 nodes x 10 indices, energy 0.113492>
    """
    communicator = communicator_of(comm)
    with running(threads, communicator):
        rtol = fraction("rtol", rtol)
        settings = _checked(problem, indices, order, quadrature, preconditioner, communicator, times)
        instants = None if times is None else checked_times(settings.problem, times)
        options = {"order": settings.order, "quadrature": settings.degree, "preconditioner": settings.preconditioner}
        require_one_call(
            communicator, "solve", settings.problem, instants, indices=settings.indices.codes, rtol=rtol, **options
        )
        time_error = min(math.sqrt(rtol), _LOOSEST_TIME_ERROR)
        if settings.problem.nonlinear_label:
            lanes = NonlinearLanes(settings.problem, settings.order, settings.degree)
            if instants is None:
                return wrap(Solution, solve_nonlinear(lanes, communicator))
            stepper = _stepper(lanes, instants, max(time_error, _NONLINEAR_TIME_ERROR), communicator)
            return public_solution(solve_nonlinear_in_time(lanes, stepper, communicator))

        discretisation = discretise(
            settings.problem, settings.order, settings.degree, communicator, len(settings.indices)
        )
        if instants is not None:
            stepper = _stepper(
                TransientLanes(settings.problem, settings.order, settings.degree), instants, time_error, communicator
            )
            model = TransientModel(discretisation, settings.indices, rtol, settings.preconditioner)
            return public_solution(solve_in_time(model, stepper, communicator)[0])
        rhs = RightHandSide(discretisation, around=settings.indices)
        solved = GalerkinModel(rhs, settings.indices, rtol, settings.preconditioner).solve()
        return wrap(Solution, inner_solution.Solution.of(solved, communicator))


def _stepper(lanes: TransientLanes, times: Floats, tolerance: float, comm: Communicator) -> Stepper:
    return stepper_for(Pilot(lanes, stratified_batch(lanes.problem)), times, max(tolerance, _TIGHTEST_TIME_ERROR), comm)


def assemble(
    problem: Diffusion,
    indices: IndexSet | ArrayLike | None = None,
    *,
    order: int = 1,
    quadrature: int | None = None,
    preconditioner: str = "auto",
    threads: int | None = None,
) -> LinearSystem:
    """The linear system that `solve` would solve, for a solver of your own.

    Parameters
    ----------
    problem, indices, order, quadrature, preconditioner, threads
        As in `solve`.

    Returns
    -------
    LinearSystem
        It has `operator`, `preconditioner`, `rhs`, `free_nodes`, `terms()` and `solution(vector)`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> from scipy.sparse.linalg import cg
    >>> system = cf.assemble(cf.gallery.unit_square(terms=2), cf.IndexSet.total_degree(2, 2))
    >>> vector, _ = cg(system.operator, system.rhs, M=system.preconditioner, rtol=1e-10)
    >>> system.solution(vector)
    <Solution on 128 triangle cells of order 1: 81 nodes x 6 indices, energy 0.185095>
    """
    with running(threads):
        settings = _checked(problem, indices, order, quadrature, preconditioner)
        settings.problem.require_linear("assemble")
        return LinearSystem(AssembledSystem(*settings, threads))


@facade
class LinearSystem:
    """The system A u = b on the free nodes, as `assemble` returns it. A is Σ kron(G, K) over `terms()`.

    As in the paper, entry k * len(free_nodes) + i of a vector belongs to index k and node `free_nodes[i]`.
    """

    def __init__(self, system: AssembledSystem) -> None:
        self._inner = system

    @property
    def free_nodes(self) -> NDArray[np.integer[Any]]:
        """The rows of `Solution.modes` that are unknowns, rising."""
        return self._inner.free_nodes.copy()

    @property
    def operator(self) -> LinearOperator:
        """The matrix A, as a SciPy operator."""
        return self._inner.operator

    @property
    def preconditioner(self) -> LinearOperator:
        """An approximation of the inverse of A. It is symmetric and positive definite."""
        return self._inner.preconditioner

    @property
    def rhs(self) -> NDArray[np.float64]:
        """The right side b, with the Dirichlet values moved into it."""
        return frozen(self._inner.rhs)

    def terms(self) -> Iterator[tuple[tuple[int, ...], csr_array, csr_array]]:
        """Yield (γ, G_γ, K_γ) for every γ that couples two indices. K_γ includes Robin conditions and leakage."""
        return self._inner.terms()

    def solution(self, vector: ArrayLike, *, iterations: int = 0) -> Solution:
        """Turn your solver's result into a `Solution`, with statistics and an error estimate.

        Parameters
        ----------
        vector : array
            The solution of A u = b. A vector that is far from it gives a warning.
        iterations : int
            What `Solution.iterations` is to report.
        """
        values = finite_array("vector", vector)
        if values.shape != (self._inner.size,):
            raise InputError(f"vector must have shape ({self._inner.size},), not {values.shape}")
        return wrap(Solution, inner_solution.Solution.of(self._inner.solved(values, iterations)))

    def __repr__(self) -> str:
        layout = self._inner.layout
        return f"<LinearSystem of {layout.modes} indices times {layout.free} free nodes>"


class _Settings(NamedTuple):
    problem: Problem
    indices: inner_indices.IndexSet
    order: int
    degree: int
    preconditioner: str


def _checked(
    problem: Diffusion,
    indices: Any,
    order: int,
    quadrature: int | None,
    preconditioner: str,
    comm: Communicator = SERIAL,
    times: object = None,
) -> _Settings:
    posed = checked_problem(problem)
    posed = posed.steady() if times is None else posed
    if posed.laws:
        posed.require_linear("a chaos expansion")
    basis = basis_indices(indices, posed)
    order = checked_order(order)
    degree = checked_degree(posed.mesh, order, quadrature)
    preconditioner = checked_preconditioner(preconditioner)
    require_room(posed.mesh, order, len(basis), degree, _BLOCKS_PER_SOLVE if times is None else BLOCKS_IN_TIME, comm)
    return _Settings(posed, basis, order, degree, preconditioner)
