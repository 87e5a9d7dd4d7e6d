"""Write the sample of version 6. One that exists is never written again.

The left head has a standard normal prior, and is measured as 1 with a noise of 1. So its posterior is N(0.5, 0.5).
"""

from pathlib import Path

import chaosfem as cf

OBSERVED = cf.Observed(cf.PointValue((0, 0)), 1, 1)


def problem():
    head = cf.Parameter(cf.Normal(), name="head")
    return cf.Diffusion(cf.Mesh.rectangle(cells=1), 1, dirichlet={"left": head, "right": 0})


if __name__ == "__main__" and not (path := Path(__file__).with_name("posterior.chaosfem")).exists():
    cf.calibrate(problem(), OBSERVED, 160, checkpoint=path)
