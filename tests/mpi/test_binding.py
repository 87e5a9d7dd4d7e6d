"""Ranks get their threads however OpenMP binds them, and are told when a binding wastes processors."""

import os
import socket
import subprocess
import sys
import warnings

import pytest

from chaosfem import _core
from chaosfem._base.mpi.communicator import communicator_of
from chaosfem._base.threads import affinity
from support.processes import python
from support.ranks import needs_mpi, on_ranks


@pytest.fixture(autouse=True)
def free_threads(monkeypatch):
    """The threads of a process that nothing binds."""
    for name in ("OMP_NUM_THREADS", "OMP_PROC_BIND", "OMP_PLACES"):
        monkeypatch.delenv(name, raising=False)
    threads = int(python("print(cf._core.thread_count())"))
    if sys.platform != "linux" or threads < 2:
        pytest.skip("needs two threads, and Linux's affinity")
    return threads


def threads_on_a_host_of_its_own(comm):
    socket.gethostname = lambda: f"node{comm.rank}"
    os.environ.update(MPI_LOCALNRANKS="1", OMPI_COMM_WORLD_LOCAL_SIZE="1")
    communicator_of(comm)
    return _core.thread_count()


@needs_mpi
@pytest.mark.parametrize(("name", "value"), [("OMP_PROC_BIND", "spread"), ("OMP_PLACES", "cores")])
def test_a_rank_keeps_its_threads_when_openmp_binds_them(name, value, free_threads, monkeypatch):
    monkeypatch.setenv(name, value)
    assert on_ranks(2, threads_on_a_host_of_its_own) == [free_threads, free_threads]


def warnings_of_first_use(comm):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        communicator_of(comm)
    return [str(warning.message) for warning in said]


@needs_mpi
def test_ranks_whose_threads_are_bound_to_the_same_processors_are_told(monkeypatch):
    monkeypatch.setenv("OMP_PROC_BIND", "close")
    for (message,) in on_ranks(2, warnings_of_first_use):
        assert "to the same processors" in message


BOUND_RANK = """
import os, warnings
if {is_bound}:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with warnings.catch_warnings(record=True) as said:
    import chaosfem
print(any("--bind-to none" in str(warning.message) for warning in said))
"""


@pytest.mark.parametrize(
    ("is_bound", "ranks", "settings", "is_told"),
    [
        (True, 1, {}, True),
        (True, 1, {"OMP_NUM_THREADS": "2"}, True),
        (True, 1, {"OMP_NUM_THREADS": "1"}, False),
        (True, len(affinity()), {}, False),
        (False, 1, {"OMP_PROC_BIND": "true"}, False),
    ],
)
def test_a_binding_of_open_mpi_that_leaves_processors_idle_is_told(is_bound, ranks, settings, is_told):
    """This process stands in for the launcher."""
    command = [sys.executable, "-c", BOUND_RANK.format(is_bound=is_bound)]
    environment = os.environ | settings | {"OMPI_COMM_WORLD_LOCAL_SIZE": str(ranks)}
    assert subprocess.check_output(command, env=environment, text=True).strip() == str(is_told)
