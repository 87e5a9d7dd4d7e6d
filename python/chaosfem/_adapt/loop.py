"""The adaptive loop: solve, estimate, mark, refine."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from .._base.checks import fraction, instance, integer, positive
from .._base.errors import Error, InputError, InputTypeError, TooLargeError, warn
from .._base.runtime import running
from .._chaos.indices import IndexSet
from .._estimators.contributions import Estimate
from .._galerkin.discretisation import checked_order
from .._galerkin.problem import Diffusion
from .._galerkin.system import checked_indices
from .._results.quantities import Quantity
from .._results.solution import Solution, checked_quantity
from .history import CurrentStep, History, Result, Step
from .progress import Progress
from .state import Level, LimitReached, Settings, State
from .strategy import Strategy

Path = str | os.PathLike[str]


def adapt(
    problem: Diffusion,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    order: int | None = None,
    indices: IndexSet | ArrayLike | None = None,
    strategy: Strategy = Strategy(),
    goal: Quantity | None = None,
    start: Result | Solution | Path | None = None,
    max_dofs: int = 30_000_000,
    max_steps: int = 100,
    callback: Callable[[CurrentStep], Any] | None = None,
    progress: bool | str = "auto",
    checkpoint: Path | None = None,
    threads: int | None = None,
) -> Result:
    """Refine the mesh and the index set until the estimated error meets a tolerance.

    Parameters
    ----------
    problem
    tol, rtol
        The error to reach: absolute, or relative to the solution's energy norm or to the goal's mean. With
        both, either is enough. The level of Robin ambient values, such as 293 K, does not count as energy.
    order
        Of the elements: 1 or 2. By default 1, or that of `start`.
    indices
        The first index set.
    strategy
    goal
        A quantity. The error in its mean is then what is estimated and controlled.
    start
        A `Result`, a `Solution`, or a saved solution or checkpoint of this problem, to go on from.
    max_dofs, max_steps
        Limits on nodes times indices, and on the steps of this call. At a limit the last solution is
        returned, with `converged=False` and a warning.
    callback
        Called with each step, which also has the `solution`. A true return value stops the loop.
    progress
        Whether to print each step. "auto" does on terminals and in notebooks.
    checkpoint
        A file that each step is saved to.
    threads
        As in `solve`.

    Notes
    -----
    On Ctrl-C or an error, the exception carries the last finished step as its attribute `result`.
    """
    instance("problem", problem, Diffusion)
    if tol is None and rtol is None:
        raise InputError("give a tolerance: tol or rtol")
    tol, rtol = (
        None if tol is None else positive("tol", tol),
        None if rtol is None else fraction("rtol", rtol),
    )
    max_dofs, max_steps = (
        2**62 if max_dofs == math.inf else int(positive("max_dofs", max_dofs)),
        integer("max_steps", max_steps, 1),
    )
    settings = Settings(
        instance("strategy", strategy, Strategy), None if goal is None else checked_quantity("goal", goal)
    )
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be callable, not {type(callback).__name__}")
    display, result = Progress(progress), None
    if checkpoint is not None:
        from .._output.archive import check_writable, save

        check_writable(checkpoint, "checkpoint")

    try:
        with running(threads):
            clock = time.perf_counter()
            state, steps = _first_state(problem, order, indices, settings, start)
            last = len(steps) + max_steps - (start is None)
            while True:
                estimate, tolerance = state.errors.as_estimate(), state.tolerance(tol, rtol)
                converged = estimate.total <= tolerance
                marks = (
                    None if converged or len(steps) == last else strategy._mark(state.primal, state.errors, tolerance)
                )
                step = _step(state, estimate, time.perf_counter() - clock)
                result = Result(state.solution, estimate, converged, History([*steps, step]))
                steps.append(replace(step, added=marks.added) if marks else step)

                display.report(len(steps) - 1, steps[-1], tolerance)
                if checkpoint is not None:
                    state.keep_fluxes()
                    save(state.solution, checkpoint, result.history)
                if (callback and callback(CurrentStep(**vars(steps[-1]), solution=state.solution))) or converged:
                    return result
                if marks is None:
                    raise LimitReached(f"max_steps={max_steps} is reached")
                clock = time.perf_counter()
                following = state.plan(marks, max_dofs)
                del state
                state = following.solve()
    except (LimitReached, TooLargeError) as limit:
        if result is None:
            raise
        warn(f"adapt stopped at the estimate {result.estimate.total:.3e}, above the tolerance {tolerance:.3e}: {limit}")
        return result
    except (KeyboardInterrupt, Error) as error:
        error.result = result  # type: ignore[union-attr]
        if result is not None:
            error.add_note("The last finished step is this exception's `result`; pass it to adapt(start=...) to go on.")
        raise


def _step(state: State, estimate: Estimate, seconds: float) -> Step:
    primal = state.primal
    counts = (len(state.solution.mesh.cells), len(primal.indices), len(estimate.detail), state.dofs)
    errors = (estimate.total, estimate.spatial, estimate.parametric, estimate.tail)
    return Step(*counts, *errors, primal.energy, primal.indices._emptied(), primal.iterations, seconds)


def _first_state(
    problem: Diffusion,
    order: int | None,
    indices: Any,
    settings: Settings,
    start: Result | Solution | Path | None,
) -> tuple[State, list[Step]]:
    """The state to estimate first, and the steps that led to it."""
    if start is None:
        first = settings.strategy._first_indices(problem, indices, settings.goal is not None)
        level = Level(problem, checked_order(1 if order is None else order), len(first), settings)
        level.warn_of_jumps()
        return level.solve(first, settings.solver_rtol(1e-4)), []

    if isinstance(start, str | os.PathLike):
        from .._output.archive import load_with_history

        solution, history = load_with_history(start)
    elif isinstance(start, Result | Solution):
        solution, history = (start.solution, start.history) if isinstance(start, Result) else (start, History())
    else:
        raise InputTypeError(f"start must be a Result, a Solution or a path, not {type(start).__name__}")
    solution = solution._with_problem(problem, "start")
    if order is not None and checked_order(order) != solution.order:
        raise InputError(f"order={order} does not match start, which has order {solution.order}")
    if indices is not None and checked_indices(indices, problem) - solution.indices:
        raise InputError("indices has members that start lacks; a resumed run goes on from the indices of start")
    level = Level(problem._on(solution.mesh), solution.order, len(solution.indices), settings)
    return level.resume(solution, bool(history)), list(history[:-1])
