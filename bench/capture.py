"""The cost of a ten-year capture zone and its GeoTIFF, in solves of its draws: `python -m bench.capture`.

Its error is against particles that start at the points themselves, in the same draws on the whole mesh.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import chaosfem as cf
from chaosfem._base.runtime import running

from .measure import print_table

_DRAWS = 1000
_REPEATS = 3
_TIME = 3650
_POROSITY = 5
_POINTS = 400
_WELL = cf.Well((3510, 2020), -1000, radius=0.2)


def _aquifer(cell_type: str, columns: int) -> cf.Diffusion:
    mesh = cf.Mesh.rectangle((0, 5000), (0, 4000), cells=(columns, 4 * columns // 5), cell_type=cell_type)
    field = cf.gaussian_field(mesh, cf.Matern(1, 400, 0.5), mean=np.log(300))
    return cf.Diffusion(mesh, cf.exp(field), dirichlet={"left": 15, "right": 0}, wells=[_WELL])


def _row(cell_type: str, columns: int, order: int, path: Path) -> list[str]:
    problem = _aquifer(cell_type, columns)
    seconds = []
    for _ in range(_REPEATS):
        start = time.process_time()
        ensemble = cf.sample(problem, _DRAWS, order=order, progress=False)
        solved = time.process_time()
        zone = ensemble.capture_zone(_WELL, _TIME, porosity=_POROSITY)
        zone.write(path)
        seconds.append([solved - start, time.process_time() - solved])
    of_solves, of_zone = np.min(seconds, axis=0)

    points = np.random.default_rng(0).uniform((1800, 1300), (3900, 2700), (_POINTS, 2))
    exits = ensemble.track(points, porosity=_POROSITY, until=_TIME).exits
    shares = (np.linalg.norm(exits - _WELL.x, axis=2) < 2 * _WELL.radius).mean(axis=0)
    error = np.abs(zone.at(points) - shares).max()
    name = f"{cell_type.capitalize()}, order {order}"
    return [name, f"{len(ensemble.nodes):,}", f"{of_solves:.2f}", f"{of_zone / of_solves:.1f}", f"{error:.3f}"]


def _rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder, running(threads=1):
        for columns, order in ((80, 1), (40, 2), (160, 1)):
            for cell_type in ("quad", "triangle"):
                yield _row(cell_type, columns, order, Path(folder) / "zone.tif")


if __name__ == "__main__":
    print_table(["Cells", "Nodes", "Solves, s", "Zone and map, in solves", "Largest error of the probability"], _rows())
