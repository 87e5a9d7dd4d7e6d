"""However a rank ends, or lets go of a communicator, no other waits for it."""

import pytest

from support.ranks import launched, needs_mpi

pytestmark = needs_mpi

START = """
import sys
from mpi4py import MPI
import chaosfem as cf

world = MPI.COMM_WORLD
problem = cf.gallery.unit_square(terms=0)
u = cf.solve(problem, comm=world)
"""


def ended(code, runner="mpi4py"):
    return launched(2, "-m", runner, "-c", START + code, MPIEXEC_TIMEOUT="100")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after"),
    [("", ""), ("", "MPI.Finalize()"), ("v = cf.solve(problem, comm=world.Dup())", "")],
    ids=["plain", "finalized", "two communicators"],
)
def test_a_call_on_one_rank_alone_fails_when_the_others_end(before, after):
    done = ended(f"{before}\nif world.rank == 0: u.std()\n{after}")
    assert done.returncode != 0
    assert "another rank has ended its program" in done.stderr


@pytest.mark.parametrize("runner", ["mpi4py", "mpi4py.run"])
def test_a_rank_that_exits_with_a_message_ends_the_job(runner):
    done = ended("if world.rank == 0: sys.exit(7)\nworld.Barrier()", runner)
    assert done.returncode != 0
    assert "MPI_Abort(MPI_COMM_WORLD, 7)" in done.stderr or done.returncode == 7


@pytest.mark.slow
def test_one_rank_may_finalize_and_is_then_told_so():
    done = ended("if world.rank == 0:\n MPI.Finalize()\n try: u.std()\n except RuntimeError as error: print(error)")
    assert done.returncode == 0, done.stderr
    assert "MPI has been finalized" in done.stdout


@pytest.mark.slow
def test_communicators_are_freed_with_their_last_solution():
    code = """
import gc
from chaosfem._base.mpi import roll_call
for _ in range(12):
    comm = world.Dup()
    u = cf.solve(problem, comm=comm)
    comm.Free()
    u.std()
    gc.collect()
assert len(roll_call._open) <= 4, roll_call._open
"""
    done = ended(code)
    assert done.returncode == 0, done.stderr
