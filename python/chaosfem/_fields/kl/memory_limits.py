"""Limits on the memory that an expansion takes: in all, and for its temporary arrays."""

from ..._base.errors import TooLargeError
from ..._base.memory import require_memory
from ..._base.types import Floats

BYTES_PER_FLOAT = 8
# Anything larger would run for a long time even where it fits.
_MAX_BYTES = 6e9
# A message states no more bytes than this, since a much larger integer cannot be converted to a float.
_MOST_BYTES_SHOWN = 10**300
# Larger batches need fewer calls, and larger temporary arrays.
_ENTRIES_PER_BATCH = 2**17


def require_room(byte_count: float, what: str) -> None:
    """Refuse the task `what` if it needs more memory than an expansion may take, or than the machine has."""
    if byte_count > _MAX_BYTES:
        gigabytes = min(byte_count, _MOST_BYTES_SHOWN) / 1e9
        raise TooLargeError(
            f"{what} needs about {gigabytes:.3g} GB of memory, "
            f"beyond the limit of {_MAX_BYTES / 1e9:.3g} GB; ask for fewer terms"
        )
    require_memory(byte_count, what)


def row_batches(matrix: Floats) -> list[slice]:
    """Slices that cover the rows of `matrix`, a few at a time."""
    rows_per_batch = max(_ENTRIES_PER_BATCH // matrix.shape[1], 1)
    return [slice(start, start + rows_per_batch) for start in range(0, len(matrix), rows_per_batch)]
