"""The way into the compiled core: thread counts, the memory guard, and its failures."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from .. import _core
from .checks import integer
from .communicator import SERIAL, Communicator
from .errors import ConvergenceError, Error, TooLargeError
from .memory import guarded, machine_memory
from .threads import MOST_THREADS


@contextmanager
def running(threads: int | None = None, comm: Communicator = SERIAL) -> Iterator[None]:
    """The context of a public call. It sets this Python thread's number of threads, and turns on the memory guard.

    The core's exceptions become the library's own, and all ranks of the `comm` fail if one does.
    """
    with comm.agreeing(), guarded() as limit:
        count = None if threads is None else integer("threads", threads, 1, MOST_THREADS)
        previous = None if count is None else _core.set_thread_budget(count)
        try:
            yield
        except _core.LimitExceeded as error:
            raise TooLargeError(f"{error} for this machine's {machine_memory() / 1e9:.3g} GB of memory") from None
        except _core.Breakdown as error:
            raise ConvergenceError(
                f"{error}: the coefficient or the cells vary beyond double precision. "
                "In exp(field), the field and its measurements must be logarithms"
            ) from None
        except MemoryError as error:
            if isinstance(error, Error):
                raise
            # The frames hold the arrays of the work that failed.
            traceback.clear_frames(error.__traceback__)
            gigabytes = limit / 1e9
            raise TooLargeError(f"the work needs more than the {gigabytes:.3g} GB of memory that it may use") from None
        finally:
            if previous is not None:
                _core.set_thread_budget(previous)
