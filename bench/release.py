"""Results and times beside another installation, in one run: `python -m bench.release PYTHON [CASE ...]`.

It fails if a result differs by more than 1e-7 of its size, or if a case takes over 5% longer. Each installation has a
worker process. The two take turns, so that a noisy moment hits both alike, and the median of the pairs' ratios counts.
The cases use only public names, since both installations run them.
"""

import argparse
import itertools
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import chaosfem as cf

from . import real_size
from .measure import print_table

LARGEST_DIFFERENCE = 1e-7
LARGEST_RATIO = 1.05
PAIRS_PER_ROUND = 3

Results = list[Any]
Worker = Callable[[str], tuple[float, Results]]
"""From the name of a case to its seconds and results."""


def _adapt(pose: Callable[[], cf.Diffusion], **options: Any) -> Results:
    result = cf.adapt(pose(), progress=False, **options)
    estimates = [step.estimate for step in result.history]
    energies = [step.energy for step in result.history]
    return [result.solution.mean(), result.solution.std(), estimates, energies]


def _solved(problem: cf.Diffusion, degree: int = 2, **options: Any) -> cf.Solution:
    return cf.solve(problem, cf.IndexSet.total_degree(len(problem.parameters), degree), **options)


def _solve(pose: Callable[[], cf.Diffusion], **options: Any) -> Results:
    u = _solved(pose(), **options)
    return [u.modes, u.quantity(cf.Flux("left")).modes]


def _bound(pose: Callable[[], cf.Diffusion], **options: Any) -> Results:
    u = _solved(pose(), **options)
    return [cf.estimate(u).total, cf.bound(u), cf.bracket(u, cf.Average())]


def _effectivity_table(field: str, amplitudes: list[float], sides: list[int], detail_degrees: list[int]) -> Results:
    """The energies and estimates of which the effectivities consist, with those of `_references`."""
    results = []
    for amplitude, cells in itertools.product(amplitudes, sides):
        u = _solved(cf.gallery.bespalov_xu(field, "exp", amplitude, terms=3, cells=cells))
        results.append(u.energy)
        for degree, form in itertools.product(detail_degrees, ("B0", "B1")):
            detail = cf.IndexSet.total_degree(3, degree) - u.indices
            results.append(cf.estimate(u, detail, form=form, as_published=True).total)
    return results


def _references() -> Results:
    energies = []
    for field, amplitude in itertools.product(("kl", "cosine"), _SMALL + _LARGE):
        problem = cf.gallery.bespalov_xu(field, "exp", amplitude, terms=3, cells=128)
        energies.append(_solved(problem, degree=4, order=2, rtol=1e-6).energy)
    return energies


def _adaptive_table(field: str, coefficient: str) -> Results:
    results = []
    for amplitude in (0.4, 0.6, 0.8, 1.0):
        pose = partial(cf.gallery.bespalov_xu, field, coefficient, amplitude)
        results += _adapt(pose, tol=2e-2, strategy=cf.Strategy.bespalov_xu(as_published=True))
    return results


def _block(cell_type: str, cells: int) -> cf.Diffusion:
    mesh = cf.Mesh.box(cells=cells, cell_type=cell_type)
    return cf.Diffusion(mesh, cf.exp(cf.cosine_field(0.5, terms=5)), source=1)


def _catchment(cells: int) -> cf.Diffusion:
    """Two materials, random rain, a Neumann and a Robin condition, leakage and a well."""
    mesh = cf.Mesh.rectangle((0, 1000), (0, 500), cells=(2 * cells, cells), cell_type="triangle")
    mesh = mesh.with_regions({"sand": lambda x: x[0] < 750, "clay": lambda x: x[0] > 750})
    sand = cf.lognormal(200, 60)
    return cf.Diffusion(
        mesh,
        {"sand": cf.Anisotropic(sand, 0.3 * sand, axes=0.5), "clay": cf.Uniform(5, 15)},
        source=cf.lognormal(4e-4, 1e-4),
        dirichlet={"left": 12},
        neumann={"top": 0.01},
        robin={"right": (cf.loguniform(0.01, 1), 10)},
        leakage={"clay": (cf.lognormal(1e-4, 3e-5), 11)},
        wells=[cf.Well((400, 300), -150, radius=2)],
    )


def _scattered() -> cf.Diffusion:
    mesh = real_size.scattered_mesh(120)
    return cf.Diffusion(mesh, cf.exp(cf.karhunen_loeve(mesh, cf.Matern(0.7, 0.7, 2.5), terms=8)), source=1)


def _expansion() -> Results:
    mesh = cf.gallery.l_shape(cells=48).mesh
    field = cf.karhunen_loeve(mesh, cf.Matern(1, 0.5, 1.5), terms=40)
    return [field.eigenvalues, field.at([(0.3, 0.4), (-0.5, 0.9)]).std()]


def _statistics() -> Results:
    u = _solved(cf.gallery.darcy(terms=6, cells=32))
    tracks = u.track((0.05, 0.4), porosity=0.3, samples=200)
    return [u.sobol().total, u.quantile(0.9, samples=1024), u.flux_at((0.3, 0.6)).modes, tracks.times]


def _files() -> Results:
    u = _solved(cf.gallery.unit_square(terms=3, cells=128))
    with tempfile.TemporaryDirectory() as folder:
        u.save(Path(folder, "u.chaosfem"))
        u.write(Path(folder, "u.vtu"))
        return [cf.load(Path(folder, "u.chaosfem")).modes, cf.Mesh.read(Path(folder, "u.vtu")).points]


_SMALL = [0.2, 0.4, 0.6, 0.8]
_LARGE = [1.0, 3.0, 5.0]
"""The paper's amplitudes."""
_KEPT = cf.Strategy(refinement="none")
CASES: dict[str, Callable[[], Results]] = {
    "gallery/bespalov_xu": partial(_adapt, partial(cf.gallery.bespalov_xu, "kl", "exp", 1.0), tol=5e-3),
    "gallery/unit_square": partial(_adapt, cf.gallery.unit_square, tol=4e-3),
    "gallery/l_shape": partial(_adapt, cf.gallery.l_shape, tol=3e-3, order=2),
    "gallery/slit": partial(_adapt, cf.gallery.slit, tol=2e-2),
    "gallery/fichera": partial(_adapt, cf.gallery.fichera, rtol=0.12),
    "gallery/cookies": partial(_adapt, cf.gallery.cookies, tol=8e-3),
    "gallery/darcy": partial(_adapt, cf.gallery.darcy, rtol=5e-3, order=2),
    "gallery/heat_block": partial(_adapt, cf.gallery.heat_block, rtol=2e-2, order=2),
    "paper/table1": partial(_effectivity_table, "kl", _SMALL, [4, 8, 16, 32, 64], [6]),
    "paper/table2": partial(_effectivity_table, "cosine", _SMALL, [4, 8, 16, 32, 64], [6]),
    "paper/table3": partial(_effectivity_table, "kl", _LARGE, [32], [3, 4, 5, 6, 7]),
    "paper/table4": partial(_effectivity_table, "cosine", _LARGE, [32], [3, 4, 5, 6, 7]),
    "paper/table5": partial(_adaptive_table, "kl", "exp"),
    "paper/table6": partial(_adaptive_table, "cosine", "square"),
    "paper/references": _references,
    "adapt/goal": partial(_adapt, cf.gallery.darcy, rtol=1e-3, goal=cf.Flux("right")),
    "adapt/catchment": partial(_adapt, partial(_catchment, 4), rtol=8e-2),
    "kept/scattered": partial(_adapt, _scattered, rtol=2e-2, strategy=_KEPT),
    "kept/aquifer": partial(_adapt, partial(real_size.aquifer, 26), rtol=3e-2, strategy=_KEPT),
    "solve/exp": partial(_solve, partial(cf.gallery.bespalov_xu, "kl", "exp", 1.0, cells=64), degree=4),
    "solve/cookies": partial(_solve, partial(cf.gallery.cookies, cells=96)),
    "solve/darcy": partial(_solve, partial(cf.gallery.darcy, terms=10, cells=32), order=2),
    "solve/hexahedra": partial(_solve, partial(_block, "hex", 16)),
    "solve/tetrahedra": partial(_solve, partial(_block, "tetra", 16)),
    "solve/catchment": partial(_solve, partial(_catchment, 48)),
    "bound/darcy": partial(_bound, partial(cf.gallery.darcy, terms=6, cells=16), order=2),
    "bound/tetrahedra": partial(_bound, partial(_block, "tetra", 6)),
    "bound/catchment": partial(_bound, partial(_catchment, 12)),
    "karhunen_loeve": _expansion,
    "statistics": _statistics,
    "files": _files,
}
UNTIMED = {"paper/references"}
"""These take too long to repeat."""


def _serve() -> None:
    print(f"Worker of {Path(cf.__file__).parent}", file=sys.stderr)
    warnings.simplefilter("ignore", cf.Warning)
    for line in sys.stdin:
        start = time.perf_counter()
        results = CASES[line.strip()]()
        seconds = time.perf_counter() - start
        pickle.dump((seconds, results), sys.stdout.buffer)
        sys.stdout.flush()


@contextmanager
def _worker(python: str, environment: dict[str, str]) -> Iterator[Worker]:
    command = [python, "-m", "bench.release", "--serve"]
    root = Path(__file__).parents[1]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=root, env=environment) as process:

        def run(case: str) -> tuple[float, Results]:
            process.stdin.write(f"{case}\n".encode())
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield run


@contextmanager
def _workers(other_python: str) -> Iterator[tuple[Worker, Worker]]:
    without_our_path = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with _worker(sys.executable, dict(os.environ)) as ours, _worker(other_python, without_our_path) as theirs:
        yield ours, theirs


def _difference(ours: Results, theirs: Results) -> float:
    """The largest, relative to the size of each result. It is infinite if the meshes or the steps differ."""
    if [np.shape(result) for result in ours] != [np.shape(result) for result in theirs]:
        return math.inf
    gaps = [np.abs(np.subtract(a, b)).max() / (np.abs(b).max() or 1) for a, b in zip(ours, theirs, strict=True)]
    return float(np.max(gaps))


def results_agree(other_python: str, cases: list[str]) -> bool:
    with _workers(other_python) as (ours, theirs):
        differences = {case: _difference(ours(case)[1], theirs(case)[1]) for case in cases}
    print_table(["Case", "Difference"], ([case, f"{difference:.0e}"] for case, difference in differences.items()))
    differing = [case for case in cases if not differences[case] <= LARGEST_DIFFERENCE]
    print(f"Results that differ by more than {LARGEST_DIFFERENCE:g}: {' '.join(differing) or 'none'}\n", flush=True)
    return not differing


def times_hold(other_python: str, cases: list[str], rounds: int) -> bool:
    seconds: dict[str, list[tuple[float, float]]] = {case: [] for case in cases}
    # Each round has new workers, since a process can be several percent slower throughout, for where its memory lies.
    for _ in range(rounds):
        with _workers(other_python) as (ours, theirs):
            for case, _ in itertools.product(cases, range(PAIRS_PER_ROUND)):
                order = (ours, theirs) if len(seconds[case]) % 2 else (theirs, ours)
                taken = {worker: worker(case)[0] for worker in order}
                seconds[case].append((taken[ours], taken[theirs]))

    rows = []
    slower = []
    for case in cases:
        our_times, their_times = np.transpose(seconds[case])
        low, ratio, high = np.quantile(our_times / their_times, [0.25, 0.5, 0.75])
        best = [f"{times.min():.3f}" for times in (our_times, their_times)]
        rows.append([case, *best, f"{ratio:.2f}", f"{low:.2f} to {high:.2f}"])
        if ratio > LARGEST_RATIO:
            slower.append(case)
    print_table(["Case", "Best, s", "Other, s", "Median ratio", "Quartiles"], rows)
    print(f"Cases with a median ratio above {LARGEST_RATIO}: {' '.join(slower) or 'none'}")
    return not slower


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The cases: {' '.join(CASES)}")
    parser.add_argument("python", help="the interpreter of the other installation")
    parser.add_argument("cases", nargs="*", help="names or their beginnings, such as gallery; all by default")
    parser.add_argument("--only", choices=["results", "times"])
    parser.add_argument("--rounds", type=int, default=3, help=f"each has {PAIRS_PER_ROUND} timed pairs of every case")
    arguments = parser.parse_args()
    if unknown := [start for start in arguments.cases if not any(case.startswith(start) for case in CASES)]:
        parser.error(f"no case begins with {unknown[0]}")
    cases = [case for case in CASES if case.startswith(tuple(arguments.cases) or "")]
    passed = True
    if arguments.only != "times":
        passed &= results_agree(arguments.python, cases)
    if arguments.only != "results":
        passed &= times_hold(arguments.python, [case for case in cases if case not in UNTIMED], arguments.rounds)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(_serve() if sys.argv[1:] == ["--serve"] else main())
