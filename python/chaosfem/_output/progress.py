"""Reports of an adaptive run: always to `logging`, and to the screen where a person is watching."""

import logging
import sys
from typing import Any

import numpy as np

from .._adapt.history import HEADER, Step, row
from .._base.errors import InputError

_logger = logging.getLogger("chaosfem")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


class Progress:
    def __init__(self, choice: bool | str) -> None:
        if not isinstance(choice, bool | np.bool_) and choice != "auto":
            raise InputError(f"progress must be True, False or 'auto', not {choice!r}")
        # Notebooks show the error stream in red.
        self._stream = sys.stdout if _in_notebook() else sys.stderr
        watched = _in_notebook() or (self._stream is not None and self._stream.isatty())
        self._shown = watched if choice == "auto" else choice
        self._header = HEADER + "  to go\n"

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
        if self._shown:
            to_go = "" if not 0 < tolerance < step.estimate else f" {step.estimate / tolerance:5.3g}x"
            print(self._header + row(number, step) + to_go, file=self._stream, flush=True)
            self._header = ""
