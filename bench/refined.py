"""Runs with refinement beside another installation, at equal true error: `python -m bench.refined OTHER_PYTHON`.

Half the squared error in the energy norm is B(u, u) / 2 - F(u), less a constant. So two errors can be compared without
the exact solution. Our tolerance is adjusted until our error is just below the other's.
"""

import argparse
import math
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._base.runtime import running
from chaosfem._galerkin.discretisation import discretise
from chaosfem._galerkin.forcing import Forcing
from chaosfem._galerkin.system import System

from .installation import Finished, run_in
from .measure import print_table
from .real_size import PROBLEMS

_NEAR = 0.94
"""Our error is at least this share of the other's, unless that takes too many tries."""
_TRIES = 4


class Case(NamedTuple):
    problem: str
    order: int
    tol: float
    """Of the other installation. The first release needs about 20 s for it."""
    quadrature: int
    """For the true errors."""


CASES = {
    "L-shape": Case("l_shape", 1, 1.9e-3, 2),
    "L-shape, order 2": Case("l_shape", 2, 8.9e-5, 6),
    "Darcy, order 2": Case("darcy", 2, 1.4e-4, 6),
    "Corner": Case("corner", 1, 4.35e-2, 2),
    "Corner, order 2": Case("corner", 2, 6.9e-3, 4),
}


def _functional(case: Case, path: Path) -> float:
    """B(u, u) - 2 F(u), of a saved solution."""
    u = unwrap(cf.load(path))
    problem = unwrap(PROBLEMS[case.problem]()).on(u.mesh)
    with running():
        forcing = Forcing(discretise(problem, case.order, case.quadrature), problem.terms)
        block = forcing.discretisation.space.to_block(u.layers.expanded())
        work = forcing.load[:, 0] @ block[:, u.indices.zero_position]
        return float(System(forcing.discretisation, u.indices).energy(forcing, block) ** 2 - 2 * work)


def _contest(case: Case, other_python: str, path: Path) -> tuple[Finished, Finished, float]:
    """The other's run, ours, and our error over the other's. The size of that is taken from its estimate."""
    theirs = run_in(other_python, case.problem, tol=case.tol, order=case.order, save=path)
    their_functional = _functional(case, path)
    tol = 1.05 * theirs.estimate
    good = []
    for _ in range(_TRIES):
        ours = run_in(sys.executable, case.problem, tol=tol, order=case.order, save=path)
        ratio = math.sqrt(max(1 + (_functional(case, path) - their_functional) / theirs.estimate**2, _NEAR**8))
        print(f"tol={tol:.3g}: {ours.seconds:.1f} s, {ratio:.2f} times the other's error", file=sys.stderr)
        if ratio <= 1:
            good.append((ours, ratio))
        if _NEAR <= ratio <= 1:
            break
        tol *= math.sqrt(_NEAR) / ratio
    return theirs, *min(good, key=lambda pair: pair[0].seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of the other installation")
    parser.add_argument("cases", nargs="*", help="all by default")
    arguments = parser.parse_args()
    rows = []
    speed_ups = []
    for name in arguments.cases or CASES:
        with tempfile.TemporaryDirectory() as folder:
            theirs, ours, ratio = _contest(CASES[name], arguments.python, Path(folder, "u.chaosfem"))
        speed_ups.append(theirs.seconds / ours.seconds)
        times = [f"{ours.seconds:.1f}", f"{theirs.seconds:.1f}", f"{speed_ups[-1]:.1f}×"]
        memory = [f"{ours.gigabytes:.2f}", f"{theirs.gigabytes:.2f}", f"{ours.gigabytes / theirs.gigabytes:.2f}"]
        rows.append([name, f"{theirs.estimate:.2g}", f"{ratio:.2f}", *times, *memory])
        print(rows[-1], file=sys.stderr)
    header = ["Problem", "Error", "Ours over it", "s", "Other, s", "Speed-up", "GB", "Other, GB", "Share"]
    print_table(header, rows)
    print(f"Geometric mean: {geometric_mean(speed_ups):.1f}×")


if __name__ == "__main__":
    main()
