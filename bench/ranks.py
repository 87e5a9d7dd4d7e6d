"""Time, memory and messages on several MPI ranks of this Linux machine: `python -m bench.ranks speed` or `memory`."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import chaosfem as cf

from .measure import print_table, status_bytes

Figures = dict[str, float]


def _aquifer(cells: int, terms: int) -> cf.Diffusion:
    """Lognormal, in tetrahedra, between two heads."""
    mesh = cf.Mesh.box(cells=cells, cell_type="tetra")
    field = cf.cosine_field(0.6, terms=terms, mean=0, distribution=cf.Normal())
    return cf.Diffusion(mesh, cf.exp(field), source=1, dirichlet={"left": 1, "right": 0})


def _adapt(problem: cf.Diffusion, **options: Any) -> cf.Solution:
    result = cf.adapt(problem, progress=False, **options)
    assert result.converged
    return result.solution


SOLVE = "Solve: 3D aquifer"
JOBS = {
    SOLVE: (lambda: _aquifer(56, 9), cf.solve, {"indices": cf.IndexSet.total_degree(9, 3), "rtol": 1e-6}),
    "Adaptive: 3D aquifer, mesh kept, to 2e-3": (
        lambda: _aquifer(48, 20),
        _adapt,
        {"rtol": 2e-3, "strategy": cf.Strategy(refinement="none")},
    ),
    "Adaptive: Darcy, order 2, to 7e-5": (cf.gallery.darcy, _adapt, {"rtol": 7e-5, "order": 2}),
    "Adaptive: L-shape, to 4e-3": (cf.gallery.l_shape, _adapt, {"rtol": 4e-3}),
}
"""What poses the problem, which is not timed; what solves it; and the options of that."""


def _count_messages(counts: Counter[str]) -> None:
    """Wraps the library's methods that send or wait."""
    from chaosfem._base.mpi.communicator import MpiCommunicator
    from chaosfem._base.mpi.roll_call import RollCall
    from chaosfem._base.routes import Route

    def watch(owner: type, name: str, note: Callable[..., None]) -> None:
        method = getattr(owner, name)

        def watched(self: Any, *arguments: Any) -> Any:
            start, sent = time.process_time(), counts["exchanged"]
            result = method(self, *arguments)
            note(self, arguments, result, time.process_time() - start, counts["exchanged"] - sent)
            return result

        setattr(owner, name, watched)

    def others_bytes(comm: Any, arrays: dict[int, Any]) -> int:
        return sum(array.nbytes for rank, array in arrays.items() if rank != comm.rank)

    def array_bytes(values: list[Any]) -> int:
        return sum(getattr(value, "nbytes", 0) for value in values)

    watch(RollCall, "wait_for", lambda _, given, result, seconds, sent: counts.update(waiting=seconds))
    watch(RollCall, "attend", lambda *_: counts.update(operations=1))
    watch(MpiCommunicator, "exchange", lambda comm, given, *_: counts.update(exchanged=others_bytes(comm, given[0])))
    for name in ("fetch", "add_back"):
        watch(Route, name, lambda _, given, result, seconds, sent: counts.update(to_neighbours=sent))
    for name in ("_reduced", "joined"):
        watch(MpiCommunicator, name, lambda _, given, result, *rest: counts.update(collective=result.nbytes))
    watch(RollCall, "each", lambda _, given, result, *rest: counts.update(collective=array_bytes(result)))


def _serve(ranks: int, job: str) -> None:
    counts = Counter(waiting=0, operations=0, exchanged=0, to_neighbours=0, collective=0)
    pose, solve, options = JOBS[job]
    problem = pose()
    comm = None
    if ranks > 1:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
        _count_messages(counts)
        comm.Barrier()
    start, start_of_work = time.perf_counter(), time.process_time()
    u = solve(problem, comm=comm, **options)
    std = u.std()
    figures = {
        "seconds": time.perf_counter() - start,
        # Processor time without the waits does not depend on whether each rank has a core.
        "work": time.process_time() - start_of_work - counts["waiting"],
        "peak": status_bytes("VmHWM"),
        "nodes": len(std),
        "indices": len(u.indices),
        **counts,
    }
    of_ranks = comm.gather(figures) if comm else [figures]
    if of_ranks:
        print(json.dumps({name: max(own[name] for own in of_ranks) for name in figures}))


def _launch(ranks: int, job: str) -> Figures:
    """The largest of each figure over the ranks, which have one thread each. One rank alone uses no MPI."""
    command = [sys.executable, "-c", f"from bench.ranks import _serve; _serve({ranks}, {job!r})"]
    if ranks > 1:
        command = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks), *command]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=environment))


def _speed_rows(repeats: int) -> Iterator[list[object]]:
    for job in JOBS:
        # They take turns, so that a noisy moment hits both alike.
        pairs = [(_launch(1, job), _launch(2, job)) for _ in range(repeats)]
        gains = sorted(one["seconds"] / two["seconds"] for one, two in pairs)
        times = [f"{median(run['seconds'] for run in runs):.1f}" for runs in zip(*pairs, strict=True)]
        one, two = pairs[0]
        sizes = [f"{one[size]:,}" for size in ("nodes", "indices")]
        spread = f"{gains[0]:.2f} to {gains[-1]:.2f}"
        yield [job, *sizes, *times, f"{median(gains):.2f}×", spread, f"{two['peak'] / one['peak']:.0%}"]


def _memory_rows() -> Iterator[list[object]]:
    runs = {ranks: _launch(ranks, SOLVE) for ranks in (1, 2, 4)}
    for ranks, run in runs.items():
        sent = [run["to_neighbours"], run["exchanged"] - run["to_neighbours"], run["collective"]]
        memory = [f"{run['peak'] / 1e9:.2f}", f"{run['peak'] / runs[1]['peak']:.0%}"]
        yield [ranks, *memory, f"{run['work']:.1f}", run["operations"], *(f"{size / 1e6:.0f}" for size in sent)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "memory"])
    parser.add_argument("--repeats", type=int, default=5, help="pairs of runs, of which the median counts")
    arguments = parser.parse_args()
    if arguments.part == "speed":
        header = ["Job", "Nodes", "Indices", "One rank, s", "Two, s", "Speed-up", "Range", "Memory of a rank"]
        print_table(header, _speed_rows(arguments.repeats))
    else:
        messages = ["Operations", "To neighbours, MB", "To all, MB", "Sums, MB"]
        print_table(["Ranks", "Peak, GB", "Of serial", "Work, s", *messages], _memory_rows())
