"""One process per core, which solve their shares of the samples. Idle ones sleep on their pipes."""

import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from chaosfem._base.runtime import running

from ..measure import Floats, Ints
from .accuracy import Moments
from .assembler import Assembler, Discrete
from .cases import CORES
from .multigrid import MultigridCG
from .solvers import BATCH, MOST_STEPS, BandCG, ConjugateGradients, JacobiCG, SuperLUCG
from .timing import Run, timed

SOLVERS: dict[str, type[ConjugateGradients]] = {
    "Jacobi CG": JacobiCG,
    "SuperLU CG": SuperLUCG,
    "band CG": BandCG,
    "multigrid CG": MultigridCG,
}

_CONVERGED = 1e-7


class Stack(NamedTuple):
    """The deterministic code under a sampling method."""

    solver: str
    steps: int = MOST_STEPS
    """A fixed count, unlike a tolerance, leaves an error that is smooth in y, which sparse grids do not amplify."""

    def __str__(self) -> str:
        return self.solver + (f" × {self.steps}" if self.steps < MOST_STEPS else "")


class Sampler:
    """The work of one process."""

    def __init__(self, discrete: Discrete, stack: Stack) -> None:
        self._assembler = Assembler(discrete)
        self._stack = stack

    def set_up(self) -> None:
        self._assembler.set_up()
        self._solver = SOLVERS[self._stack.solver](self._assembler)

    def layout(self) -> tuple[Ints, Floats]:
        """The free nodes, and the solution at y = 0 on all nodes."""
        centre = self._assembler.fixed_values.copy()
        centre[self._assembler.free] = self._solver.centre
        return self._assembler.free, centre

    def deviations(self, points: Floats) -> Iterator[Floats]:
        for batch in np.array_split(points, -(-len(points) // BATCH)) if len(points) else []:
            yield self._solver.deviations(*self._assembler.systems(batch), self._stack.steps, _CONVERGED)

    def solutions(self, points: Floats) -> Floats:
        return _on_all_nodes(np.vstack(list(self.deviations(points))), *self.layout())


def _on_all_nodes(deviations: Floats, free: Ints, centre: Floats) -> Floats:
    values = np.tile(centre, (len(deviations), 1))
    values[:, free] += deviations
    return values


class _Worker:
    def __init__(self, shared: Floats) -> None:
        self._shared = shared

    def pose(self, discrete: Discrete, stack: Stack) -> None:
        self._sampler = Sampler(discrete, stack)

    def set_up(self) -> tuple[Ints, Floats]:
        self._sampler.set_up()
        free, centre = self._sampler.layout()
        self._values = self._shared[: len(self._shared) // len(free) * len(free)].reshape(-1, len(free))
        return free, centre

    def store(self, points: Floats, row: int) -> None:
        for batch in self._sampler.deviations(points):
            self._values[row : row + len(batch)] = batch
            row += len(batch)

    def sums(self, points: Floats) -> Floats:
        """Of the deviations, and of their squares."""
        sums = np.zeros((2, self._values.shape[1]))
        for batch in self._sampler.deviations(points):
            sums += batch.sum(axis=0), np.einsum("sn,sn->n", batch, batch)
        return sums

    def chaos_sums(self, to_chaos: csr_array, has_mean: bool) -> Floats:
        """This share of the mean and the mean square of the stored deviations' interpolant."""
        chaos = to_chaos @ self._values[: to_chaos.shape[1]]
        return np.array([chaos[0] * has_mean, np.einsum("kn,kn->n", chaos, chaos)])


def _serve(connection: Connection, shared: Any) -> None:
    threadpool_limits(1)
    worker = _Worker(np.frombuffer(shared))
    with running(1):
        while True:
            method, *arguments = connection.recv()
            connection.send(getattr(worker, method)(*arguments))


class Workers:
    def __init__(self, connections: list[Connection], shared: Floats) -> None:
        self._connections, self._shared = connections, shared

    def collocation(self, discrete: Discrete, stack: Stack, points: Floats, to_chaos: csr_array) -> Run:
        shares = [(to_chaos[k::CORES], k == 0) for k in range(CORES)]

        def work() -> Moments:
            self.set_up()
            self._store(points)
            return self.moments(sum(self._call("chaos_sums", shares)))

        self.pose(discrete, stack)
        return timed(work)

    def average(self, discrete: Discrete, stack: Stack, points: Floats) -> Run:
        def work() -> Moments:
            self.set_up()
            return self.moments(self.sums(points) / len(points))

        self.pose(discrete, stack)
        return timed(work)

    def pose(self, discrete: Discrete, stack: Stack) -> None:
        """Forget all of the last run."""
        self._call("pose", [(discrete, stack)] * CORES)

    def set_up(self) -> None:
        self._free, self._centre = self._call("set_up", [()] * CORES)[0]

    def solutions(self, points: Floats) -> Floats:
        self._store(points)
        deviations = self._shared[: len(points) * len(self._free)].reshape(len(points), -1)
        return _on_all_nodes(deviations, self._free, self._centre)

    def sums(self, points: Floats) -> Floats:
        return np.asarray(sum(self._call("sums", [(share,) for share in np.array_split(points, CORES)])))

    def moments(self, averages: Any) -> Moments:
        """From the averages of the deviations and of their squares."""
        first, second = _on_all_nodes(averages, self._free, np.zeros(len(self._centre)))
        return Moments(self._centre + first, np.sqrt(np.maximum(second - first**2, 0)))

    def _store(self, points: Floats) -> None:
        if len(points) * len(self._free) > len(self._shared):
            raise MemoryError(f"the shared array cannot hold {len(points)} solutions")
        shares = np.array_split(points, CORES)
        self._call("store", [(share, sum(map(len, shares[:k]))) for k, share in enumerate(shares)])

    def _call(self, method: str, arguments: list[Any]) -> list[Any]:
        for connection, own in zip(self._connections, arguments, strict=True):
            connection.send((method, *own))
        return [connection.recv() for connection in self._connections]


@contextmanager
def started_workers(capacity: int) -> Iterator[Workers]:
    """They can store so many values of solutions."""
    context = multiprocessing.get_context("spawn")
    shared, pipes = context.RawArray("d", capacity), [context.Pipe() for _ in range(CORES)]
    processes = [context.Process(target=_serve, args=(theirs, shared), daemon=True) for _, theirs in pipes]
    for process, (_, theirs) in zip(processes, pipes, strict=True):
        process.start()
        # With this end closed, a worker's death is an error here and not a wait.
        theirs.close()
    try:
        yield Workers([ours for ours, _ in pipes], np.frombuffer(shared))
    finally:
        for process in processes:
            process.terminate()
            process.join()
