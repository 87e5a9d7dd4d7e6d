"""Arrays of any length reach the other ranks whole."""

import numpy as np
import pytest

from chaosfem._base.memory import machine_memory
from chaosfem._base.mpi import roll_call
from chaosfem._base.mpi.communicator import communicator_of
from support.ranks import needs_mpi, on_ranks

pytestmark = needs_mpi

ROWS = [11, 0, 4]
"""Of each rank, in a join."""


def numbers(seed, rows):
    return np.random.default_rng(seed).integers(-99, 99, (rows, 3)).astype(float)


def in_short_pieces(comm):
    """Pieces of seven numbers end within rows, and within the parts of ranks."""
    roll_call._MESSAGE_BYTES = 7 * 8
    communicator = communicator_of(comm)
    incoming = {rank: np.empty((rank + 5 * communicator.rank, 3)) for rank in range(communicator.size)}
    communicator.exchange(
        {rank: numbers([communicator.rank, rank], communicator.rank + 5 * rank) for rank in range(communicator.size)},
        incoming,
    )
    return {
        "sum": communicator.sum(numbers(communicator.rank, 10)),
        "max": communicator.max(numbers(communicator.rank, 7)),
        "joined": communicator.joined(numbers(communicator.rank, ROWS[communicator.rank])),
        "each": communicator.each("long" * 20 * communicator.rank),
        "exchange": incoming,
    }


def test_pieces_add_up_to_the_whole_message():
    for own, found in enumerate(on_ranks(3, in_short_pieces)):
        expected = {
            "sum": sum(numbers(rank, 10) for rank in range(3)),
            "max": np.max([numbers(rank, 7) for rank in range(3)], axis=0),
            "joined": np.concatenate([numbers(rank, rows) for rank, rows in enumerate(ROWS)]),
            "each": ["", "long" * 20, "long" * 40],
            "exchange": {rank: numbers([rank, own], rank + 5 * own) for rank in range(3)},
        }
        np.testing.assert_equal(found, expected)


LONG = 2**31 + 5


def long_messages(comm):
    """The last entry of each result. Pages of zeros take no memory until they are written."""
    communicator = communicator_of(comm)
    own = np.zeros(LONG, np.int8)
    own[-1] = 3 + communicator.rank
    found = [communicator.sum(own)[-1], communicator.joined(own if communicator.rank else own[:9])[LONG + 8]]
    arrived = np.zeros(LONG, np.int8)
    communicator.exchange({1 - communicator.rank: own}, {1 - communicator.rank: arrived})
    return [*found, arrived[-1]]


@pytest.mark.slow
@pytest.mark.skipif(machine_memory() < 12e9, reason="needs 12 GB of memory")
def test_a_message_may_have_more_entries_than_32_bits_count():
    assert on_ranks(2, long_messages) == [[7, 4, 4], [7, 4, 3]]
