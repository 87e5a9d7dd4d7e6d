"""Write the samples of version 4. One that exists is never written again.

A closed basin is drained at an uncertain rate y until time 3, so u = 10 - y min(t, 3) / 2.
"""

from pathlib import Path

import chaosfem as cf

TIMES = [0, 1, 5]


def problem():
    source = cf.Series([0, 3], [-1, 0]) * cf.Parameter(cf.Uniform(1, 3), name="rate")
    mesh = cf.Mesh.rectangle(cells=2, cell_type="triangle").with_regions({"half": lambda x: x[0] < 0.5})
    return cf.Diffusion(mesh, 1, source=source, dirichlet=None, storage=2, initial=10)


if __name__ == "__main__":
    if not (path := Path(__file__).with_name("solution.chaosfem")).exists():
        cf.adapt(problem(), times=TIMES, accuracy=1e-4, checkpoint=path)
    if not (path := Path(__file__).with_name("ensemble.chaosfem")).exists():
        cf.sample(problem(), 64, times=TIMES, checkpoint=path)
