"""The public reader of saved results."""

import os
from typing import Any

from .._base.checks import instance
from .._base.errors import InputError
from .._base.mpi.communicator import communicator_of
from .._base.runtime import running
from .._output import archive
from .._output.atomic import checked_path
from .._output.ensemble_file import is_ensemble, load_ensemble
from .._results.matching import attached
from .._results.solution import Solution
from .._results.transient import Transient
from .._sampling import run
from .._terms.problem import Problem
from .collective import solution_digest
from .ensemble import public_ensemble
from .facade import unwrap
from .problem import Diffusion, checked_problem
from .solution_in_time import public_solution


def load(path: str | os.PathLike[str], problem: Diffusion | None = None, *, comm: Any = None) -> Any:
    """Read the `Solution` or the `Ensemble` that `save`, or a run with a `checkpoint`, has written.

    It has all statistics, quantities and pictures, and needs none of the problem's functions.
    Loading runs no code from the file.

    Parameters
    ----------
    path : str or path
        The file.
    problem : Diffusion, optional
        The problem that was solved, on the solution's mesh or on one that this refines. Estimates, bounds,
        `check` and flux vectors need it. The solution then takes its parameters, and so combines with its results.
        For an ensemble it is on the same mesh, and must give the same first draws.
    comm : mpi4py communicator, optional
        Its ranks then share the solution, as after `solve`. Each gets the whole of an ensemble.

    Raises
    ------
    FileFormatError
        If the file is damaged, foreign, or of a newer format.
    ValueError
        If the solution belongs to another problem.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import chaosfem as cf
    >>> u = cf.solve(cf.gallery.unit_square(terms=2), cf.IndexSet.total_degree(2, 1))
    >>> u.save("square.chaosfem")
    >>> cf.load("square.chaosfem").energy == u.energy
    True
    """
    communicator = communicator_of(comm)
    with running(comm=communicator):
        if is_ensemble(path):
            ensemble = load_ensemble(path)
            if problem is not None:
                posed = unwrap(instance("problem", problem, Diffusion))
                ensemble = run.attached(ensemble, posed, f"the ensemble in {checked_path('path', path)}")
            return public_ensemble(ensemble, problem)

    solution, _ = archive.load(path, communicator)
    with running(comm=communicator):
        communicator.require_same("the file", solution_digest(solution))
        if problem is not None:
            solution = _attached(solution, checked_problem(problem), f"the solution in {checked_path('path', path)}")
    return public_solution(solution)


def _attached(solution: Solution | Transient, problem: Problem, name: str) -> Solution | Transient:
    """A file from before wells had one head belongs to the problem with their rates spread evenly."""
    try:
        return attached(solution, problem, name)
    except InputError:
        if not problem.links:
            raise
        return attached(solution, problem.with_screens([]), name)
