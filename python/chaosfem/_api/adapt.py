"""The public adaptive solve. The loop itself is in `_adapt/loop.py`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from .._adapt import loop
from .._adapt.history import Step
from .._adapt.level import State
from .._adapt.loop import Run
from .._adapt.method import Method, Stopping
from .._adapt.starts import first_state, resumed_state
from .._adapt.transient import TransientRun
from .._base.checks import LARGEST, fraction, instance, integer, positive
from .._base.communicator import Communicator
from .._base.errors import InputError, InputTypeError
from .._base.mpi.communicator import communicator_of
from .._base.runtime import running
from .._chaos import indices as inner_indices
from .._fem.degrees import checked_order
from .._output import archive
from .._results import quantities as inner_quantities
from .._results import solution as inner_solution
from .._results.matching import attached
from .._results.transient import Transient
from .._terms.problem import Problem
from .collective import require_one_call, solution_digest
from .facade import unwrap
from .indices import IndexSet, basis_indices
from .problem import Diffusion, checked_problem, checked_times
from .quantities import Quantity, checked_quantities
from .reporter import Reporter
from .result import CurrentStep, Result, inner_steps
from .solution import Solution
from .strategy import Strategy, method_of

_NO_LIMIT = 2**62

_Start: TypeAlias = tuple[inner_solution.Solution | Transient, list[Step[inner_indices.IndexSet]]]


def adapt(
    problem: Diffusion,
    *,
    accuracy: float | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    order: int | None = None,
    times: ArrayLike | None = None,
    indices: IndexSet | ArrayLike | None = None,
    strategy: Strategy = Strategy(),
    goal: Quantity | Sequence[Quantity] | None = None,
    start: Result | Solution | str | os.PathLike[str] | None = None,
    max_dofs: int | None = None,
    max_steps: int = 100,
    callback: Callable[[CurrentStep], Any] | None = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Result:
    """Refine the mesh and the index set until the estimated error meets a tolerance.

    Parameters
    ----------
    problem : Diffusion
        What to solve. Its mesh is the first one.
    accuracy : float
        The relative error to reach in the mean and in the standard deviation, in the mean square over the domain
        and for each goal. The std counts relative to itself. The mean counts relative to the std, or to its own
        spread over the domain if that is larger. The estimate is the largest of these relative errors.
    tol, rtol : float
        In place of `accuracy`, the error to reach in the energy norm, or in a goal's mean: absolute, or relative to
        the energy norm of the flow or to that mean. With both, either is enough. The random part is resolved too, so
        that standard deviations are about as accurate as `rtol` says.
    order : int, optional
        The order of the elements: 1 or 2. By default it is 1, or that of `start`.
    times : array, optional
        For a problem with `storage`, the times of the result. They rise from zero or later. The tolerance holds at
        each, for the errors of the mesh, the indices and the steps in time together.
    indices : IndexSet or rows of degrees, optional
        The first index set.
    strategy : Strategy
        How to estimate, mark and refine.
    goal : PointValue, Average or Flux, or a list of them, optional
        With a goal, the errors in its mean and its std are what is controlled. Each of a list meets the
        tolerance, and the estimate is that of the one furthest from it.
    start : Result, Solution or path, optional
        A solution or checkpoint of this problem to go on from.
    max_dofs, max_steps : int
        Limits on nodes times indices, and on the steps of this call. By default, only memory limits the size. At a
        limit the last solution is returned, with `converged=False` and a warning.
    callback : callable, optional
        It gets each step, which also has the `solution`. A true return value stops the run.
    progress : bool or "auto"
        Whether to print each step. "auto" does on terminals and in notebooks.
    checkpoint : str or path, optional
        A file that each step is saved to.
    threads : int, optional
        As in `solve`.
    comm : mpi4py communicator, optional
        As in `solve`. The callback runs on every rank, and a true value on any stops all.

    Notes
    -----
    A few true solves check the run's end. The solution keeps them, and values that they show to be far off warn.
    If the tolerance is out of reach, the run stops early with `converged=False` and a warning that says why.
    On Ctrl-C or an error, the exception carries the last finished step as its attribute `result`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> result = cf.adapt(cf.gallery.darcy(), accuracy=0.05)
    >>> result.converged
    True
    >>> print(f"{result.solution.quantity(cf.Flux('right')).mean():.1f}")
    1.1
    """
    communicator = communicator_of(comm)
    with communicator.agreeing():
        posed = checked_problem(problem)
        posed.require_linear("adapt")
        instants = None if times is None else checked_times(posed, times)
        posed = posed.steady() if times is None else posed
        stopping = _checked_stopping(accuracy, tol, rtol, max_dofs, max_steps)
        if goal is None and stopping.tol > LARGEST:
            raise InputError(f"tol must be at most {LARGEST:g}, or its square would overflow, but is {tol:g}")
        goals = _checked_goals(goal)
        method = method_of(instance("strategy", strategy, Strategy), goals, has_accuracy=stopping.is_accuracy)
        method = replace(method, comm=communicator)
        if times is not None and replace(strategy, refinement="auto", levels="auto") != Strategy():
            raise InputError("with times, a strategy may set only its refinement. There is no bound in time")
        reporter = Reporter(callback, progress, checkpoint, communicator)
    # The outer `running` ends after a limit's exception is gone, and so can give back the memory that it held.
    with reporter.keeping_result(), running(comm=communicator), reporter.ending_run(), running(threads, communicator):
        given = None if indices is None else basis_indices(indices, posed)
        arguments = {
            "the tolerances or limits": stopping,
            "order": order,
            "indices": given and given.codes,
            "strategy": strategy,
            "goal": goal,
            "start": start is None,
            "checkpoint": checkpoint,
        }
        require_one_call(communicator, "adapt", posed, instants, **arguments)
        if instants is None:
            run = Run(stopping, reporter.observe)
            loop.adapt(_first_solve(posed, order, given, start, method, run), run)
        else:
            earlier, steps = (None, []) if start is None else _checked_start(start, posed, order, given, communicator)
            assert not isinstance(earlier, inner_solution.Solution)
            order = earlier.order if earlier else checked_order(1 if order is None else order)
            in_time = TransientRun(posed, order, instants, stopping, communicator, goals, strategy.refinement)
            in_time.adapt(given, earlier, steps, reporter.observe)
    assert reporter.result is not None
    return reporter.result


def _checked_goals(goal: Quantity | Sequence[Quantity] | None) -> list[inner_quantities.Quantity]:
    goals = [] if goal is None else checked_quantities("goal", goal)
    if goal is not None and not goals:
        raise InputError("goal is an empty list: name a quantity, or leave it out to control the energy error")
    return goals


def _checked_stopping(
    accuracy: float | None, tol: float | None, rtol: float | None, max_dofs: float | None, max_steps: int
) -> Stopping:
    has_tolerance = tol is not None or rtol is not None
    if accuracy is None and not has_tolerance:
        raise InputError("give a tolerance: accuracy, tol or rtol")
    if accuracy is not None and has_tolerance:
        raise InputError("give either accuracy, which is on the mean and the std, or tol and rtol, but not both")
    name, relative = ("rtol", rtol) if accuracy is None else ("accuracy", accuracy)
    return Stopping(
        tol=0.0 if tol is None else positive("tol", tol),
        rtol=0.0 if relative is None else fraction(name, relative),
        is_accuracy=accuracy is not None,
        max_dofs=_NO_LIMIT if max_dofs is None or max_dofs == math.inf else int(positive("max_dofs", max_dofs)),
        max_steps=integer("max_steps", max_steps, 1),
    )


def _first_solve(
    problem: Problem, order: int | None, given: inner_indices.IndexSet | None, start: Any, method: Method, run: Run
) -> State:
    """The first solve of a new run, or of one that goes on from `start`."""
    if start is None:
        return first_state(problem, checked_order(1 if order is None else order), given, method, run)

    solution, steps = _checked_start(start, problem, order, given, method.comm)
    assert isinstance(solution, inner_solution.Solution)
    run.resume(steps)
    return resumed_state(problem, solution, bool(steps), method, run)


def _checked_start(
    start: object, problem: Problem, order: int | None, given: inner_indices.IndexSet | None, comm: Communicator
) -> _Start:
    solution, steps = _read_start(start, comm)
    comm.require_same("start", solution_digest(solution))
    if isinstance(solution, Transient) != bool(problem.storage):
        raise InputError(
            "start is steady, and has no times" if problem.storage else "start has times, so give times too"
        )
    solution = attached(solution, problem, "start")
    if order is not None and checked_order(order) != solution.order:
        raise InputError(f"order={order} does not match start, which has order {solution.order}")
    if given is not None and given - solution.indices:
        raise InputError("indices has members that start lacks; a resumed run goes on from the indices of start")
    return solution, steps


def _read_start(start: object, comm: Communicator) -> _Start:
    if isinstance(start, str | os.PathLike):
        return archive.load(start, comm)
    if isinstance(start, Result):
        return unwrap(start.solution), inner_steps(start.history)
    if isinstance(start, Solution):
        return unwrap(start), []
    raise InputTypeError(f"start must be a Result, a Solution or a path, not {type(start).__name__}")
