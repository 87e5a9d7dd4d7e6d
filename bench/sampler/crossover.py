"""Which of our two methods gives the std field sooner: `python -m bench.sampler.crossover`.

The flow is between two heads on 64 x 64 cells, which both keep. The truth is a long run of `sample` on the whole
field. `adapt` gets the best of several numbers of terms and tolerances, which a user would have to find. Both times
include making the field.
"""

import math
import time
import warnings
from typing import Any

import numpy as np

import chaosfem as cf

from ..measure import Floats, print_table

MESH = cf.Mesh.rectangle(cells=64)
FIELDS = {
    "Squared exponential, std 0.5, length 1": cf.SquaredExponential(0.5, 1),
    "Matérn 2.5, std 0.5, length 1": cf.Matern(0.5, 1, 2.5),
    "Matérn 2.5, std 1.5, length 1": cf.Matern(1.5, 1, 2.5),
    "Matérn 2.5, std 1, length 0.3": cf.Matern(1, 0.3, 2.5),
    "Exponential, std 1, length 1": cf.Exponential(1, 1),
    "Exponential, std 1.5, length 0.1": cf.Exponential(1.5, 0.1),
}
TARGETS = (1e-2, 2e-3)
_TERMS = (6, 12, 25, 50, 100)
_RTOLS = (0.1, 0.05, 0.025, 0.012, 0.006, 0.003)
_LONGEST = 8
"""Seconds, after which `adapt` is stopped."""


def posed(field: cf.AffineField) -> cf.Diffusion:
    return cf.Diffusion(MESH, cf.exp(field), dirichlet={"left": 1, "right": 0})


def sampled(covariance: Any, **size: Any) -> tuple[float, Floats]:
    start = time.perf_counter()
    std = cf.sample(posed(cf.gaussian_field(MESH, covariance)), **size, progress=False).std()
    return time.perf_counter() - start, std


def adapted(covariance: Any, terms: int, rtol: float) -> tuple[float, Floats]:
    start = time.perf_counter()
    problem = posed(cf.karhunen_loeve(MESH, covariance, terms=terms))
    options = {"strategy": cf.Strategy(refinement="none"), "callback": lambda _: time.perf_counter() - start > _LONGEST}
    std = cf.adapt(problem, rtol=rtol, progress=False, **options).solution.std()
    return time.perf_counter() - start, std


def row(name: str) -> list[str]:
    covariance = FIELDS[name]
    _, truth = sampled(covariance, n=2**16, seed=1)
    runs = []
    for terms in _TERMS:
        before = math.inf
        for rtol in _RTOLS:
            seconds, std = adapted(covariance, terms, rtol)
            error = np.linalg.norm(std - truth) / np.linalg.norm(truth)
            runs.append((seconds, error))
            # An error that hardly falls is that of the missing terms.
            if error < min(TARGETS) or seconds > _LONGEST / 3 or 0.97 * before < error < 0.999 * before:
                break
            before = error
        if error < min(TARGETS):
            break

    cells = [name]
    for target in TARGETS:
        best = min((seconds for seconds, error in runs if error <= target), default=None)
        least_error = min(error for _, error in runs)
        cells += [f"{best:.2g}" if best else f"{least_error:.1%} off", f"{sampled(covariance, rtol=target)[0]:.2g}"]
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.Warning)
    # The first calls import SciPy's packages.
    sampled(cf.Exponential(1, 1), n=8)
    adapted(cf.Exponential(1, 1), 2, 0.5)
    titles = [f"{method} to {target:.1%}, s" for target in TARGETS for method in ("adapt", "sample")]
    print_table(["log T", *titles], map(row, FIELDS))
