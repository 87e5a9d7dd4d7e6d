"""Reports of a run, on the screen where a person is watching. The steps of an adaptive one go to `logging` too."""

from __future__ import annotations

import logging
import sys
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

import numpy as np

from .._adapt.history import Step, header, row
from .._base.errors import InputError

if TYPE_CHECKING:
    from tqdm import tqdm

_logger = logging.getLogger("chaosfem")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


def _screen(choice: bool | str) -> TextIO | None:
    """Where to show progress, if at all."""
    if not isinstance(choice, bool | np.bool_) and choice != "auto":
        raise InputError(f"progress must be True, False or 'auto', not {choice!r}")
    # Notebooks show the error stream in red.
    stream = sys.stdout if _in_notebook() else sys.stderr
    watched = _in_notebook() or (stream is not None and stream.isatty())
    return stream if (watched if choice == "auto" else choice) else None


class Progress:
    def __init__(self, choice: bool | str) -> None:
        self._stream = _screen(choice)
        self._has_header = False

    def report(self, number: int, step: Step[Any], tolerance: float) -> None:
        _logger.info(
            "step %d: %d cells, %d indices, %d dofs, estimate %.4e (tolerance %.4e), %d iterations, %.3f s",
            number,
            step.cells,
            step.indices,
            step.dofs,
            step.estimate,
            tolerance,
            step.iterations,
            step.seconds,
        )
        for note in step.notes:
            _logger.info("step %d: %s", number, note)
        if self._stream:
            to_go = "" if not 0 < tolerance < step.estimate else f" {step.estimate / tolerance:5.3g}x"
            titles = "" if self._has_header else header(step) + "  to go\n"
            print(titles + row(number, step, to_go), file=self._stream, flush=True)
            self._has_header = True


class ProgressBar:
    """Of draws. Its total may change as a run learns how many it needs."""

    def __init__(self, choice: bool | str, *, is_root: bool) -> None:
        stream = _screen(choice)
        self._stream = stream if is_root else None
        self._bar: tqdm[NoReturn] | None = None

    def show(self, done: int, expected: int) -> None:
        if self._stream is None:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(initial=done, total=expected, unit=" draws", file=self._stream)
        self._bar.total = expected
        self._bar.update(done - self._bar.n)

    def close(self, done: int) -> None:
        if self._bar is not None:
            self.show(done, done)
            self._bar.close()
