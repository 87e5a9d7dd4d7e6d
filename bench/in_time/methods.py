"""`adapt` beside `sample` in time, to 1e-3 in mean and std: `python -m bench.in_time.methods [CELLS]`.

Both keep the mesh. The aquifer has a smooth log T of 12 terms and a well that stops. Errors are against an adaptive run
to a quarter of the accuracy, and are the largest at any of the times.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np

import chaosfem as cf

from ..measure import print_table

ACCURACY = 1e-3
TIMES = [0.03, 0.1, 0.3, 0.4, 1]
_KEPT = cf.Strategy(refinement="none")


def posed(cells: int) -> cf.Diffusion:
    mesh = cf.Mesh.rectangle(cells=cells, cell_type="triangle")
    log_t = cf.karhunen_loeve(mesh, cf.Matern(std=0.5, length=1, nu=2.5), terms=12)
    well = cf.Well((0.4, 0.6), cf.Series([0, 0.3], [-1, 0], before=0), radius=0.05)
    return cf.Diffusion(
        mesh, cf.exp(log_t), dirichlet={"left": 1, "right": 0}, wells=[well], storage=1, initial="steady"
    )


def rows(problem: cf.Diffusion) -> Iterator[list[str]]:
    def adapted(accuracy: float) -> cf.Solution:
        return cf.adapt(problem, times=TIMES, accuracy=accuracy, strategy=_KEPT, progress=False).solution

    reference = adapted(ACCURACY / 4)
    mean, std = reference.mean(), reference.std()
    works = {
        "adapt": lambda: adapted(ACCURACY),
        "sample": lambda: cf.sample(problem, times=TIMES, rtol=ACCURACY, progress=False),
    }
    for name, work in works.items():
        start = time.perf_counter()
        u = work()
        found = u.mean(), u.std()
        seconds = time.perf_counter() - start
        size = f"{len(u.indices)} indices" if isinstance(u, cf.Solution) else f"{len(u.values):,} draws"
        errors = [
            np.linalg.norm(a - b, axis=1) / np.linalg.norm(std, axis=1) for a, b in zip(found, (mean, std), strict=True)
        ]
        yield [name, size, f"{seconds:.3g}", *(f"{each.max():.1e}" for each in errors)]


if __name__ == "__main__":
    titles = ["Method", "Size", "Seconds", "Error of the mean, over the std", "Of the std"]
    print_table(titles, rows(posed(int(sys.argv[1]) if sys.argv[1:] else 48)))
