"""Six adaptive runs of a few seconds each: `python -m bench.whole_runs [PYTHON]`.

Alone, it sets two threads against one. With another interpreter, it sets our runs against those of the chaosfem there,
at a true error in the mean and the std that is no larger.
"""

import argparse
import pickle
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import chaosfem as cf

from . import real_size
from .measure import Floats, print_table, status_bytes

_REPEATS = 3
_WARM_BYTES = 25 * 10**8
_PROBES = 20_000
_KEEP = {"strategy": cf.Strategy(refinement="none")}


class Run(NamedTuple):
    pose: Callable[[], cf.Diffusion]
    options: dict[str, Any]
    tolerance: dict[str, float]
    other_rtol: float
    """For a chaosfem without `accuracy`."""
    reference: dict[str, Any]


RUNS = {
    "plate": Run(real_size.plate, _KEEP, {"accuracy": 2.7e-4}, 0.003, {"rtol": 6e-4}),
    "part": Run(real_size.part, _KEEP, {"rtol": 0.006}, 0.005, {"rtol": 0.0025}),
    "aquifer": Run(real_size.aquifer, _KEEP, {"rtol": 0.008}, 0.007, {"rtol": 0.003}),
    "darcy": Run(cf.gallery.darcy, {"order": 2}, {"accuracy": 4e-6}, 2.4e-4, {"rtol": 9e-5}),
    "l_shape": Run(cf.gallery.l_shape, {}, {"accuracy": 6e-4}, 3.5e-3, {"order": 2, "rtol": 4e-4}),
    "corner": Run(real_size.corner, {}, {"rtol": 0.08}, 0.08, {"order": 2, "rtol": 0.015}),
}


def _timed(run: Run, *, is_warm: bool = True, **settings: Any) -> tuple[float, cf.Solution]:
    """From the posed problem to the mean and the std."""
    problem = run.pose()
    if is_warm:
        # A virtual machine may take seconds to get pages that have lain unused, and that would hit runs at random.
        np.ones(_WARM_BYTES // 8)
    start = time.perf_counter()
    u = cf.adapt(problem, progress=False, **run.options | settings).solution
    u.mean(), u.std()
    return time.perf_counter() - start, u


def _threads_row(name: str) -> list[str]:
    run = RUNS[name]
    seconds = [[_timed(run, threads=threads, **run.tolerance)[0] for threads in (1, 2)] for _ in range(_REPEATS)]
    one, two = np.min(seconds, axis=0)
    setting = ", ".join(f"{key}={value:g}" for key, value in run.tolerance.items())
    return [name, setting, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}×", f"{2 * two / one - 1:.0%}"]


class _Measured(NamedTuple):
    seconds: float
    peak: int
    moments: Floats


def _measure(name: str, settings: dict[str, Any], repeats: int) -> tuple[float, int, Floats]:
    """The moments are at points that fill the domain evenly, or at the nodes of a mesh that is kept."""
    run = RUNS[name]
    first, u = _timed(run, is_warm=False, threads=2, **settings)
    peak = status_bytes("VmHWM")
    seconds = [first, *(_timed(run, threads=2, **settings)[0] for _ in range(repeats - 1))]
    moments = [u.mean(), u.std()]
    if run.options is not _KEEP:
        mesh = run.pose().mesh
        generator = np.random.default_rng(0)
        # The first meshes have equal cells.
        corners = mesh.points[mesh.cells[generator.integers(len(mesh.cells), size=_PROBES)]]
        points = np.einsum("pc,pca->pa", generator.dirichlet(np.ones(mesh.dim + 1), _PROBES), corners)
        pieces = map(u.at, np.array_split(points, 10))
        moments = list(np.hstack([[piece.mean(), piece.std()] for piece in pieces]))
    return min(seconds), peak, np.array(moments)


def _measured_by(python: str, name: str, settings: dict[str, Any], repeats: int = _REPEATS) -> _Measured:
    command = [python, "-W", "ignore", "-m", "bench.whole_runs", "--serve"]
    request = pickle.dumps((name, settings, repeats))
    done = subprocess.run(command, input=request, stdout=subprocess.PIPE, check=True, cwd=Path(__file__).parents[1])
    return _Measured(*pickle.loads(done.stdout))


def _comparison_row(name: str, python: str, gains: list[float]) -> list[str]:
    run = RUNS[name]
    truth = _measured_by(sys.executable, name, run.reference, repeats=1).moments
    both = _measured_by(python, name, {"rtol": run.other_rtol}), _measured_by(sys.executable, name, run.tolerance)
    errors = [(np.linalg.norm(each.moments - truth, axis=1) / np.linalg.norm(truth, axis=1)).max() for each in both]
    gains.append(both[0].seconds / both[1].seconds)
    return [
        name,
        " / ".join(f"{error:.1e}" for error in errors),
        " / ".join(f"{each.seconds:.2f}" for each in both),
        " / ".join(f"{each.peak / 1e9:.2f}" for each in both),
        f"{gains[-1]:.2f}×",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.whole_runs", description=__doc__)
    parser.add_argument("python", nargs="?", help="an interpreter that has another chaosfem")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        pickle.dump(_measure(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
    elif arguments.python:
        gains: list[float] = []
        rows = (_comparison_row(name, arguments.python, gains) for name in arguments.runs)
        print_table(["Run", "Error: other / ours", "Seconds", "Peak GB", "Gain"], rows)
        print(f"Geometric mean: {statistics.geometric_mean(gains):.2f}×")
    else:
        header = ["Run", "Tolerance", "One thread, s", "Two, s", "Speed-up", "Serial share"]
        print_table(header, map(_threads_row, arguments.runs))


if __name__ == "__main__":
    main()
