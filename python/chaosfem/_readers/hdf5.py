"""Reading HDF5 in a process of its own, since that library can crash or loop for ever on a damaged file.

XDMF and MED reach it through h5py, and Exodus through netCDF4.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any, Self

from .._base.errors import FileFormatError, MissingExtraError
from .._base.memory import machine_memory, require_memory
from . import hdf5_worker

PATIENCE_SECONDS = 20.0
"""What a request may take besides the time for its data. It allows for a busy algebraic level drive."""
# The variables by which the launchers of Open MPI, MPICH and its kin, PMIx and Slurm tell a process its rank.
_LAUNCHER_PREFIXES = ("OMPI_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "MPI_LOCAL", "MV2_COMM_", "PALS_", "SLURM_")


class Hdf5Process:
    """A context in which to make requests of `hdf5_worker.Reader`. The first of them starts the process."""

    def __init__(self, library: str) -> None:
        self._library = library
        self._process: subprocess.Popen[bytes] | None = None
        self._local_reader: hdf5_worker.Reader | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        if self._local_reader:
            self._local_reader.close()

    def ask(self, what: str, request: str, *arguments: Any) -> Any:
        """`what` names the thing that is read, for messages."""
        if not self._process and not self._local_reader:
            self._start()
        if self._local_reader:
            outcome, value = hdf5_worker.answer(self._local_reader, request, arguments)
        else:
            outcome, value = self._exchange((request, arguments))
        if outcome == "too large":
            require_memory(2 * (value or 0), f"reading {what}")
            value = "there is not enough memory"
        if outcome != "done":
            raise FileFormatError(f"{self._library} cannot read {what}: {value[:300]}")
        return value

    def _exchange(self, message: object) -> Any:
        assert self._process and self._process.stdout
        try:
            self._send(message)
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._stop()
            return "failed", "the library crashed or did not finish, so the file is probably damaged"

    def _send(self, message: object) -> None:
        assert self._process and self._process.stdin
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()

    def _start(self) -> None:
        most_bytes = machine_memory() // 2
        with contextlib.suppress(OSError):
            if _can_run_scripts() and self._has_started(most_bytes):
                return
        self._stop()
        try:
            self._local_reader = hdf5_worker.Reader(self._library, most_bytes, lambda _: None)
        except ImportError as error:
            raise MissingExtraError(f"reading this file needs {self._library}: pip install {self._library}") from error

    def _has_started(self, most_bytes: int) -> bool:
        if sys.modules.get(self._library, True) is None:  # its import is barred
            return False
        self._process = subprocess.Popen(
            [sys.executable, "-P", hdf5_worker.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=_environment(),
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self._send((self._library, most_bytes, PATIENCE_SECONDS, [str(folder) for folder in sys.path]))
        assert self._process.stdout
        return hdf5_worker.READY in self._process.stdout

    def _stop(self) -> None:
        if self._process:
            with contextlib.suppress(OSError), self._process:
                self._process.kill()
            self._process = None


def _environment() -> dict[str, str]:
    """A parallel build of the library starts MPI on import. It must not join the job under our rank."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER_PREFIXES)}
    return kept | {"MPI4PY_RC_INITIALIZE": "0", "OPENBLAS_NUM_THREADS": "1"}


def _can_run_scripts() -> bool:
    """In a frozen program, or one that embeds Python, the executable is that program."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith(("python", "pypy"))
