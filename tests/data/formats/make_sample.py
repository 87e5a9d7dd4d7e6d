"""Write the samples of a solution and of an ensemble. The sample of a released version is never written again.

The problem has a closed-form solution that quadratic elements and the index set hold exactly:

    u = y[0] x (2 - x) / 4 + (1 + y[1] + y[2]) (1 - x / 2) + y[3] x / 2
"""

from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import chaosfem as cf
from chaosfem._output import archive, ensemble_file


def problem():
    mesh = cf.Mesh.rectangle((0, 2), (0, 1), cells=(2, 1), cell_type="triangle").refined([0])
    mesh = mesh.with_regions({"sablé": lambda x: x[0] < 1, "all": lambda x: x[0] < 2})
    left = cf.AffineField(1, [1, 1], [cf.Uniform(), stats.beta(2, 3)])
    right = cf.AffineField(0, [1], cf.TruncatedNormal(0, 1, 0, np.inf))
    source = cf.AffineField(0, [1], cf.Normal(3, 0.5))
    return cf.Diffusion(mesh, 2, source=source, dirichlet={"left": left, "right": right})


if __name__ == "__main__":
    writers = {
        archive.VERSION: partial(cf.adapt, problem(), tol=1e-6),
        ensemble_file.VERSION: partial(cf.sample, problem(), 24, sobol=True),
    }
    for version, write in writers.items():
        if not (path := Path(__file__).with_name(f"version_{version}.chaosfem")).exists():
            write(order=2, checkpoint=path)
