"""The meshes on which a draw is timed. Run as a module, it prints the seconds of one `solve(problem.at(y))`.

It uses only names of the release a405403, whose interpreter runs it too.
"""

import sys
from functools import partial

import numpy as np

import chaosfem as cf

from .. import real_size
from ..measure import best_seconds

CASES = {
    "small": partial(real_size.plate, 0.0242),
    "medium": partial(real_size.plate, 0.012),
    "large": partial(real_size.plate, 0.006),
    "solid": partial(real_size.part, 0.0194),
}

if __name__ == "__main__":
    problem = CASES[sys.argv[1]]()
    generator = np.random.default_rng(0)
    count = len(problem.parameters)
    print(*best_seconds(lambda: cf.solve(problem.at(generator.standard_normal(count)), threads=1), repeats=6))
