"""The limit on the work of a search for a `variance_fraction`.

Work is counted from the sizes of arrays before it is done, and never read from a clock, so that a call has the same
outcome on every machine. Its unit is a nanosecond of a core that multiplies matrices at 35 GFLOP/s.
"""

import math

from ..._base.errors import TooLargeError

SEARCH_WORK = 16e9


class Budget:
    def __init__(self, work: float = math.inf) -> None:
        self._left = work

    def spend(self, work: float, what: str) -> None:
        """Refuse the task `what` if it takes more work than is left."""
        self._left -= work
        if self._left < 0:
            raise TooLargeError(f"{what} would take too long")
