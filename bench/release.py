"""Results and times beside another installation, in one run: `python -m bench.release OTHER_PYTHON [CASE ...]`.

Each installation has a worker process. The two take turns, so that a noisy moment hits both alike.
"""

import argparse
import os
import pickle
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import chaosfem as cf

from .measure import print_table

_ROUNDS = 5
"""Each has new workers, since a process can be several percent slower throughout, for where its memory lies."""
_TURNS = 3


def _adapt(name: str, *settings: Any, **options: Any) -> list[Any]:
    result = cf.adapt(getattr(cf.gallery, name)(*settings), progress=False, **options)
    u = result.solution
    return [u.mean(), u.std(), [step.estimate for step in result.history], [step.energy for step in result.history]]


def _solve(problem: Callable[[], cf.Diffusion], degree: int, order: int = 1) -> list[Any]:
    posed = problem()
    u = cf.solve(posed, cf.IndexSet.total_degree(len(posed.parameters), degree), order=order)
    return [u.modes, *(u.quantity(cf.Flux(name)).std() for name in list(u.mesh.boundaries)[:1])]


def _block(cell_type: str) -> cf.Diffusion:
    return cf.Diffusion(cf.Mesh.box(cells=16, cell_type=cell_type), cf.exp(cf.cosine_field(0.5, terms=5)), source=1)


_PUBLISHED = {"tol": 2e-2, "strategy": cf.Strategy.bespalov_xu(as_published=True)}
CASES: dict[str, Callable[[], list[Any]]] = {
    "paper, exp": partial(_adapt, "bespalov_xu", "kl", "exp", 1.0, **_PUBLISHED),
    "paper, square": partial(_adapt, "bespalov_xu", "cosine", "square", 1.0, **_PUBLISHED),
    "square": partial(_adapt, "unit_square", tol=4e-3),
    "L-shape": partial(_adapt, "l_shape", tol=3e-3, order=2),
    "slit": partial(_adapt, "slit", tol=2e-2),
    "Fichera": partial(_adapt, "fichera", rtol=0.12),
    "cookies": partial(_adapt, "cookies", tol=8e-3),
    "Darcy": partial(_adapt, "darcy", rtol=5e-3, order=2),
    "Darcy, goal": partial(_adapt, "darcy", rtol=1e-3, goal=cf.Flux("right")),
    "heat block": partial(_adapt, "heat_block", rtol=2e-2, order=2),
    "solve, exp": partial(_solve, partial(cf.gallery.bespalov_xu, "kl", "exp", 1.0, cells=64), 4),
    "solve, cookies": partial(_solve, partial(cf.gallery.cookies, cells=96), 2),
    "solve, Darcy": partial(_solve, partial(cf.gallery.darcy, terms=10, cells=32), 2, order=2),
    "solve, hexahedra": partial(_solve, partial(_block, "hex"), 2),
    "solve, tetrahedra": partial(_solve, partial(_block, "tetra"), 2),
}


def _serve() -> None:
    """Answer each name on the input with the seconds and the results of that case."""
    warnings.simplefilter("ignore", cf.Warning)
    for line in sys.stdin:
        start = time.perf_counter()
        results = CASES[line.strip()]()
        seconds = time.perf_counter() - start
        pickle.dump((seconds, [np.asarray(result).tolist() for result in results]), sys.stdout.buffer)
        sys.stdout.flush()


class _Worker:
    def __init__(self, python: str, environment: dict[str, str]) -> None:
        command = [python, "-m", "bench.release", "--serve"]
        root = Path(__file__).parents[1]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=root, env=environment
        )

    def run(self, case: str) -> tuple[float, list[Any]]:
        assert self._process.stdin
        assert self._process.stdout
        self._process.stdin.write(f"{case}\n".encode())
        self._process.stdin.flush()
        seconds, results = pickle.load(self._process.stdout)
        return seconds, results

    def close(self) -> None:
        self._process.communicate()


def _difference(ours: list[Any], theirs: list[Any]) -> str:
    """The largest, relative to the size of each result."""
    if [np.shape(result) for result in ours] != [np.shape(result) for result in theirs]:
        return "other steps"
    gaps = [np.abs(np.subtract(a, b)).max() / (np.abs(b).max() or 1) for a, b in zip(ours, theirs, strict=True)]
    return f"{max(gaps):.0e}"


def _rows(other_python: str, cases: list[str]) -> Iterator[list[str]]:
    for case in cases:
        pairs = []
        for _ in range(_ROUNDS):
            ours = _Worker(sys.executable, dict(os.environ))
            theirs = _Worker(other_python, {name: value for name, value in os.environ.items() if name != "PYTHONPATH"})
            _, our_results = ours.run(case)
            _, their_results = theirs.run(case)
            pairs += [(ours.run(case)[0], theirs.run(case)[0]) for _ in range(_TURNS)]
            ours.close()
            theirs.close()
        times = np.array(pairs)
        our_best, their_best = times.min(axis=0)
        median_ratio = np.median(times[:, 0] / times[:, 1])
        figures = [f"{our_best:.3f}", f"{their_best:.3f}", f"{our_best / their_best:.2f}", f"{median_ratio:.2f}"]
        yield [case, *figures, _difference(our_results, their_results)]


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        _serve()
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("python", help="the interpreter of the other installation")
        parser.add_argument("cases", nargs="*", help="all by default")
        arguments = parser.parse_args()
        header = ["Case", "Best, s", "Other, s", "Ratio", "Median ratio", "Difference"]
        print_table(header, _rows(arguments.python, arguments.cases or list(CASES)))
