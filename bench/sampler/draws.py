"""The cost of a draw: `python -m bench.sampler.draws PYTHON [CASE ...]`, with an interpreter that has a405403.

The field is rough: exponential, with a std of 1.5 and a twentieth of the body's length. The release has no such field,
and solves with a smooth one of 12 terms, which its multigrid finds easier.
"""

import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import chaosfem as cf
from chaosfem import _core
from chaosfem._api.facade import unwrap
from chaosfem._base.runtime import running
from chaosfem._fields.draws import LANES, Design
from chaosfem._lanes.model import LaneModel
from chaosfem._lanes.solver import nested_dissection
from chaosfem._results.draw_by_draw import sources_of
from chaosfem._sampling.run import Run

from ..measure import Floats, best_seconds, print_table
from .cases import CASES

_SECONDS = 1.5
_ROUNDS = 7
"""The contenders take turns, for about so long and so often. The median of the rounds' ratios counts."""


def rough(case: str) -> cf.Diffusion:
    mesh = CASES[case]().mesh
    return cf.Diffusion(
        mesh, cf.exp(cf.gaussian_field(mesh, cf.Exponential(1.5, 0.1))), source=1, dirichlet={"held": 0}
    )


def _design(problem: cf.Diffusion) -> Design:
    return Design.of(sources_of(unwrap(problem).numbering), 0)


def _cholmod_solvers(matrix: Any, load: Floats, metis_order: Any) -> list[Callable[[], Floats]]:
    """Simplicial and supernodal, each with its own ordering and with ours. The matrix is ready, and analysed."""
    import cvxopt
    from cvxopt import cholmod

    lower = sparse.tril(matrix).tocoo()
    ready = cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))

    def solve(factor: Any) -> Floats:
        cholmod.numeric(ready, factor)
        solution = cvxopt.matrix(load)
        cholmod.solve(factor, solution)
        return np.array(solution).ravel()

    solvers = []
    for supernodal in (0, 2):
        for order in ({}, {"p": cvxopt.matrix(metis_order.astype(int))}):
            cholmod.options.update(supernodal=supernodal, nmethods=1 if order else 0)
            solvers.append(partial(solve, cholmod.symbolic(ready, **order)))
    return solvers


def against_cholmod(problem: cf.Diffusion) -> tuple[float, float]:
    """Seconds for a draw. Ours include the assembly and the flows, and CHOLMOD's neither."""
    with running(threads=1):
        _core.set_repeating(True)
        model = LaneModel(unwrap(problem), 1)
        batch = _design(problem).batch(0)
        system, block, _ = model.solve(batch)
        free = model.space.free
        _, columns, starts = model.pattern.arrays()
        lower = sparse.tril(sparse.csr_array((np.ones(len(columns)), columns, starts)), -1, format="csr")
        lower.data = system.couplings[:, 0].copy()
        couplings = lower + lower.T
        matrix = (couplings - sparse.diags_array(couplings.sum(axis=1)))[:free, :free]
        order = nested_dissection(model.pattern.leading_block(np.ones(len(columns)), free))
        peers = _cholmod_solvers(matrix, system.load[:free, 0].copy(), order)
        for peer in peers:
            np.testing.assert_allclose(peer(), block[:free, 0], rtol=1e-7)

        def ours() -> None:
            model.solve_system(model.assemble(batch, system.coefficient), batch)

        with threadpool_limits(1):
            own, *others = best_seconds(ours, *peers, repeats=9)
        _core.set_repeating(False)
    return own / LANES, min(others)


@contextmanager
def _released(python: str, case: str) -> Iterator[Callable[[int], float]]:
    """Gives the mean seconds of so many solves."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [python, "-m", "bench.sampler.cases", case]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as process:

        def seconds(count: int) -> float:
            print(count, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def whole_draws(problem: cf.Diffusion, released: Callable[[int], float]) -> list[float]:
    """Seconds for a draw with its field, with all nodes kept; the release's; the two gains; and the set-up."""
    run = Run(unwrap(problem), 1, _design(problem))

    def seconds(count: int, threads: int) -> float:
        start = time.perf_counter()
        with running(threads=threads):
            run.count = 0
            run.take(count, lambda *_: None)
        return (time.perf_counter() - start) / count

    first, later = seconds(LANES, 1), seconds(LANES, 1)
    count = 2 * LANES * max(round(_SECONDS / later / LANES / 2), 16 if problem.mesh.dim == 2 else 3)
    solves = math.ceil(_SECONDS / min(released(1), released(1)))
    rounds = [(released(solves), seconds(count, 1), seconds(2 * count, 2)) for _ in range(_ROUNDS)]
    theirs, one, two = np.transpose(rounds)
    return [*np.median([1e3 * one, 1e3 * theirs, theirs / one, one / two], axis=1), LANES * (first - later)]


def row(python: str, case: str) -> list[str]:
    problem = rough(case)
    ours, cholmod = against_cholmod(problem) if problem.mesh.dim == 2 else (np.nan, np.nan)
    with _released(python, case) as released:
        cells = [1e3 * ours, 1e3 * cholmod, cholmod / ours, *whole_draws(problem, released)]
    return [f"{len(problem.mesh.points):,}", *("" if np.isnan(cell) else f"{cell:.3g}" for cell in cells)]


def growth(problem: cf.Diffusion, outputs: Any) -> list[str]:
    """Ten short runs take turns with one long run."""

    def runs(number: int, count: int) -> None:
        for _ in range(number):
            cf.sample(problem, count, outputs=outputs, progress=False).std()

    ten_short, long = best_seconds(partial(runs, 10, 1_000), partial(runs, 1, 10_000), repeats=3)
    return [
        "a flux" if outputs else "all nodes",
        *(f"{each:.3g}" for each in (ten_short / 10, long, 10 * long / ten_short)),
    ]


if __name__ == "__main__":
    titles = ["Nodes", "Solve, ms", "CHOLMOD, ms", "Gain", "Whole draw, ms", "a405403, ms", "Gain", "Two threads"]
    print_table([*titles, "Set-up, s"], (row(sys.argv[1], case) for case in sys.argv[2:] or CASES))
    if not sys.argv[2:]:
        small = rough("small")
        cf.sample(small, LANES, progress=False)
        print_table(["Kept", "1,000 draws, s", "10,000", "Ratio"], map(partial(growth, small), (None, cf.Flux("held"))))
