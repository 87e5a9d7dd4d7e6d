"""The cost of 1,000 particles, in solves, and their error against true solves: `python -m bench.tracking`."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

import chaosfem as cf

from .measure import print_table

T = TypeVar("T")

_INDICES = 100
_REPEATS = 3
_TRUE_SOLVES = 20
_POROSITY = 0.3


def _lognormal(mesh: cf.Mesh, source: float = 0) -> cf.Diffusion:
    field = cf.karhunen_loeve(mesh, cf.Matern(0.5, 0.5, 2.5), terms=12)
    return cf.Diffusion(mesh, cf.exp(field), source=source, dirichlet={"left": 1, "right": 0})


def _affine(mesh: cf.Mesh) -> cf.Diffusion:
    return cf.Diffusion(mesh, cf.cosine_field(0.547, decay=2, terms=12), dirichlet={"left": 1, "right": 0})


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _error(problem: cf.Diffusion, u: cf.Solution, start: list[float]) -> float:
    """The root mean square of the times' relative errors."""
    tracks = u.track(start, porosity=_POROSITY, samples=_TRUE_SOLVES)
    true = [cf.solve(problem.at(y)).track(start, porosity=_POROSITY, samples=1).times[0] for y in tracks.parameters]
    return math.sqrt(np.square(tracks.times / true - 1).mean())


def _rows() -> Iterator[list[str]]:
    triangles = cf.Mesh.rectangle(cells=71, cell_type="triangle")
    cases = {
        "Lognormal, triangles": _lognormal(triangles),
        "Lognormal, quadrilaterals": _lognormal(cf.Mesh.rectangle(cells=100)),
        "Lognormal, tetrahedra": _lognormal(cf.Mesh.box(cells=12, cell_type="tetra")),
        "Lognormal with recharge, triangles": _lognormal(triangles, source=0.5),
        "Affine, triangles": _affine(triangles),
    }
    # All of degree two, and the first of degree three.
    indices = list(cf.IndexSet.total_degree(12, 3))[:_INDICES]
    for name, problem in cases.items():
        start = [0.05, 0.4, 0.6][: problem.mesh.dim]
        seconds = []
        for _ in range(_REPEATS):
            u, of_solve = _timed(partial(cf.solve, problem, indices))
            track = partial(u.track, start, porosity=_POROSITY)
            seconds.append([of_solve, _timed(track)[1], _timed(track)[1]])
        of_solve, of_first, of_later = np.min(seconds, axis=0)
        ratios = [f"{of_first / of_solve:.1f}", f"{of_later / of_solve:.2f}"]
        yield [name, f"{len(problem.mesh.cells):,}", f"{of_solve:.2f}", *ratios, f"{_error(problem, u, start):.1e}"]


if __name__ == "__main__":
    titles = ["Problem", "Cells", "Solve, s", "First call, in solves", "Later call, in solves", "Error of the times"]
    print_table(titles, _rows())
