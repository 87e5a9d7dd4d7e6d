"""Write the sample of version 5. One that exists is never written again.

A ditch can take k / 8 from this aquifer, so the draws with k below 2 have no solution.
"""

from pathlib import Path

import chaosfem as cf


def problem():
    mesh = cf.Mesh.rectangle((0, 100), (0, 10), cells=(10, 1))
    aquifer = cf.Unconfined(cf.Uniform(1, 5), 0)
    return cf.Diffusion(mesh, aquifer, dirichlet={"left": 5}, neumann={"right": -0.25})


if __name__ == "__main__" and not (path := Path(__file__).with_name("ensemble.chaosfem")).exists():
    cf.sample(problem(), 64).save(path)
