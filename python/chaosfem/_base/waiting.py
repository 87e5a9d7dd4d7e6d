"""Loads the core so that its threads wait briefly for work, and then give up their processors.

By default, OpenMP's threads spin for milliseconds. On a machine that is shared, the spinning thread keeps the one
that it waits for from running. The run times read their settings once, as they load, and only from the environment.
"""

import importlib
import os

_SETTINGS = {"GOMP_SPINCOUNT": "3000", "KMP_BLOCKTIME": "1"}
"""Long enough to bridge the gap between two loops of a solve: GNU's count of spins, and LLVM's milliseconds.

LLVM 14 and 16 accept only a whole number, without a unit.
"""


def _load_core() -> None:
    """The user's own settings hold, and the environment is left as it was."""
    has_policy = "OMP_WAIT_POLICY" in os.environ
    ours = {} if has_policy else {name: value for name, value in _SETTINGS.items() if name not in os.environ}
    os.environ.update(ours)
    try:
        core = importlib.import_module("chaosfem._core")
        # LLVM's run time reads its settings on the first call.
        core.thread_count()
    finally:
        for name in ours:
            del os.environ[name]


_load_core()
