"""Shows the progress of a run that gives draws, keeps its checkpoint, and gives any exception the draws so far."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._base.communicator import Communicator
from .._base.errors import Error, warn
from .._output.atomic import check_writable
from .._output.ensemble_file import save_ensemble
from .._output.progress import ProgressBar
from .._results.ensemble import Ensemble
from .ensemble import public_ensemble
from .problem import Diffusion

_SECONDS_PER_CHECKPOINT = 2
_SOLVING_PER_SAVING = 10
"""A checkpoint waits for so many seconds, and for so many times as long as the last one took."""


class Watcher:
    """`call` names the public function."""

    def __init__(
        self,
        call: str,
        problem: Diffusion,
        progress: bool | str,
        checkpoint: str | os.PathLike[str] | None,
        comm: Communicator,
    ) -> None:
        self._call = call
        self._problem = problem
        self._bar = ProgressBar(progress, is_root=comm.is_root)
        self._comm = comm
        self._checkpoint = checkpoint if comm.is_root else None
        if self._checkpoint is not None:
            check_writable(self._checkpoint, "checkpoint")
        self._next_save = time.monotonic() + _SECONDS_PER_CHECKPOINT
        self._done = 0

    @contextmanager
    def watching(self, so_far: Callable[[], Ensemble | None]) -> Iterator[None]:
        """`so_far` must send no messages, since one rank alone may call it."""
        self._so_far = so_far
        try:
            yield
        except BaseException as error:
            draws = so_far()
            error.result = draws and public_ensemble(draws, self._problem)  # type: ignore[attr-defined]
            if draws:
                error.add_note(
                    f"The draws before this are the exception's `result`; pass it to {self._call}(start=...) to go on."
                )
                self._save_at_end(draws)
            raise
        finally:
            self._bar.close(self._done)
        with self._comm.agreeing():
            self._save_at_end(so_far())

    def observe(self, done: int, expected: int) -> None:
        self._done = done
        self._bar.show(done, expected)
        if (
            self._checkpoint is not None
            and (began := time.monotonic()) >= self._next_save
            and (draws := self._so_far())
        ):
            save_ensemble(draws, self._checkpoint)
            now = time.monotonic()
            self._next_save = now + max(_SECONDS_PER_CHECKPOINT, _SOLVING_PER_SAVING * (now - began))

    def _save_at_end(self, draws: Ensemble | None) -> None:
        """A full disk must not cost the caller the draws."""
        if self._checkpoint is None or draws is None:
            return
        try:
            save_ensemble(draws, self._checkpoint)
        except (OSError, Error) as error:
            warn(f"the checkpoint lacks the last draws, since it could not be written: {error}")
