"""What happens after each step of an adaptive run: its result, progress, checkpoint and callback."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from .._adapt.loop import Report
from .._adapt.method import LimitReached
from .._base.communicator import Communicator
from .._base.errors import ConvergenceError, InputTypeError, PrecisionError, TooLargeError, warn
from .._output import archive
from .._output.atomic import check_writable
from .._output.progress import Progress
from .._results.solution import Solution
from .estimate import as_estimate
from .facade import wrap
from .indices import IndexSet
from .result import CurrentStep, Result, inner_steps, public_history
from .solution_in_time import inner_solution, public_solution

_LIMITS = (LimitReached, ConvergenceError, PrecisionError, TooLargeError)
_HOW_TO_RESUME = "The last finished step is this exception's `result`; pass it to adapt(start=...) to go on."


class Reporter:
    """`result` is always that of the last finished step."""

    def __init__(
        self,
        callback: Callable[[CurrentStep], Any] | None,
        progress: bool | str,
        checkpoint: str | os.PathLike[str] | None,
        comm: Communicator,
    ) -> None:
        if callback is not None and not callable(callback):
            raise InputTypeError(f"callback must be callable, not {type(callback).__name__}")
        self._callback = callback
        self._progress = Progress(progress)
        self._comm = comm
        if checkpoint is not None and comm.is_root:
            check_writable(checkpoint, "checkpoint")
        self._checkpoint = checkpoint
        self._shortfall = ""
        self.result: Result | None = None

    def observe(self, report: Report) -> bool:
        """Returns whether the user wants to stop."""
        solution = report.solution
        status = report.status
        history = public_history(report.steps)
        with self._comm.agreeing():
            result = Result(
                public_solution(solution), as_estimate(status.furthest.errors), report.is_converged, history
            )
        # Now every rank has this step.
        self.result = result
        self._shortfall = status.shortfall()

        step = replace(history[-1], added=wrap(IndexSet, report.added))
        if self._comm.is_root:
            self._progress.report(len(history) - 1, step, status.furthest.tolerance)
        if self._checkpoint is not None:
            # The flows through the boundaries cost more than a step, and resuming does not need them.
            archive.save(solution, self._checkpoint, report.steps, with_fluxes=False)
        stops = self._callback is not None and self._callback(CurrentStep(**vars(step), solution=result.solution))
        return self._comm.any(stops)

    @contextmanager
    def keeping_result(self) -> Iterator[None]:
        """Any exception takes the last result with it."""
        try:
            yield
        except BaseException as error:
            error.result = self.result  # type: ignore[attr-defined]
            if self.result is not None:
                error.add_note(_HOW_TO_RESUME)
            raise

    @contextmanager
    def ending_run(self) -> Iterator[None]:
        """A limit ends the run with a warning. A run that returns completes its checkpoint."""
        try:
            yield
        except _LIMITS as limit:
            if self.result is None:
                raise
            warn(f"adapt stopped {self._shortfall}: {limit}")
        self._complete_checkpoint()

    def _complete_checkpoint(self) -> None:
        """Give it the flows through the boundaries, unless they meet a limit too."""
        if self._checkpoint is None or self.result is None:
            return
        solution = inner_solution(self.result.solution)
        try:
            if isinstance(solution, Solution) and solution.fluxes().modes:
                archive.save(solution, self._checkpoint, inner_steps(self.result.history))
        except _LIMITS as limit:
            warn(f"the checkpoint has the last step, but not its flows through the boundaries: {limit}")
