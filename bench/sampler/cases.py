"""The meshes on which a draw is timed. Run as a module, it times `solve(problem.at(y))` for each line of its input.

It uses only names of the release a405403, whose interpreter runs it too.
"""

import sys
import time
from functools import partial

import numpy as np

import chaosfem as cf

from .. import real_size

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
    for line in sys.stdin:
        start = time.perf_counter()
        for y in generator.standard_normal((int(line), count)):
            cf.solve(problem.at(y), threads=1)
        print((time.perf_counter() - start) / int(line), flush=True)
