"""A rank tells its teams when it is gone, so that none waits for it, and their communicators are freed."""

import atexit
import weakref
from functools import cache

from .roll_call import RollCall

_open: list[RollCall] = []
_dropped: list[RollCall] = []
"""Those whose team no communicator and no solution refers to any more."""


def watch(team: object, roll_call: RollCall) -> None:
    _watch_ends()
    _open.append(roll_call)
    # The garbage collector may run at any moment, so it must not call MPI itself.
    weakref.finalize(team, _dropped.append, roll_call).atexit = False


def close_dropped() -> None:
    """MPI has only some thousand communicators."""
    for roll_call in list(_dropped):
        roll_call.leave()
        if roll_call.close(waits=False):
            _dropped.remove(roll_call)
            _open.remove(roll_call)


def _close_all(*_: object) -> None:
    # All are left before any is waited for, since other ranks may be waiting in any of them.
    for roll_call in _open:
        roll_call.leave()
    while _open:
        _open.pop().close(waits=True)
    _dropped.clear()


@cache
def _watch_ends() -> None:
    from mpi4py import MPI

    # `MPI.Finalize` begins by deleting the attributes of COMM_SELF.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_close_all), True)
    atexit.register(_close_all)

    # When a rank fails, `python -m mpi4py` calls this hook and aborts the job, but only after the exit handlers.
    # Ours must not wait for the other ranks then.
    set_abort_status = getattr(MPI, "_set_abort_status", None)
    if set_abort_status is not None:

        def abort_without_waiting(status: int) -> None:
            atexit.unregister(_close_all)
            set_abort_status(status)

        vars(MPI)["_set_abort_status"] = abort_without_waiting
