"""How often two standard errors cover the truth: `python -m bench.sampler.coverage [RUNS]`.

Each case is a point value with a known distribution. In "field" it is a value of a whole field, so that most of its
variance is pseudo-random.
"""

import sys
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

import chaosfem as cf

from ..measure import print_table

_MESH = cf.Mesh.rectangle(cells=4)
_POINT = (0, 0.5)
_LEVELS = (0.05, 0.5, 0.95)


def _normal_sum() -> tuple[cf.Diffusion, Any]:
    head = cf.AffineField(10, [1, 1, 1, 1, 1], cf.Normal(0, 1))
    return cf.Diffusion(_MESH, 1, dirichlet={"left": head}), stats.norm(10, 5**0.5)


def _lognormal_drawdown() -> tuple[cf.Diffusion, Any]:
    log_t = cf.AffineField(0, [0.3, 0.3, 0.2, 0.1, 0.1, 0.1], cf.Normal())
    return cf.Diffusion(_MESH, cf.exp(log_t), neumann={"left": 1}, dirichlet={"right": 0}), stats.lognorm(0.5)


def _two_uniforms() -> tuple[cf.Diffusion, Any]:
    return cf.Diffusion(_MESH, 1, dirichlet={"left": cf.AffineField(0, [1, 1], cf.Uniform())}), stats.triang(0.5, -2, 4)


def _field() -> tuple[cf.Diffusion, Any]:
    field = cf.gaussian_field(_MESH, cf.Exponential(0.5, 1), spacing=0.02)
    return cf.Diffusion(_MESH, 1, dirichlet=cf.exp(field)), stats.lognorm(0.5)


CASES = {
    "normal sum": cache(_normal_sum),
    "lognormal drawdown": cache(_lognormal_drawdown),
    "two uniforms": cache(_two_uniforms),
    "field": cache(_field),
}


def coverage(case: str, size: dict[str, float], runs: int) -> dict[str, float]:
    """`size` is the argument n or rtol."""
    problem, truth = CASES[case]()
    exact = [truth.mean(), truth.std(), *truth.ppf(_LEVELS), 0.1]
    limit = truth.isf(0.1)
    covered = []
    for seed in range(runs):
        value = cf.sample(problem, **size, outputs=cf.PointValue(_POINT), seed=seed, threads=1, progress=False)[0]
        found = [value.mean(), value.std(), *value.quantile(_LEVELS), value.probability_above(limit)]
        errors = [
            value.standard_error("mean"),
            value.standard_error("std"),
            *value.standard_error("quantile", _LEVELS),
            value.standard_error("probability_above", limit),
        ]
        covered.append(np.abs(np.subtract(found, exact)) <= 2 * np.array(errors))
    names = ["mean", "std", *(f"{level:.0%} quantile" for level in _LEVELS), "probability of 10%"]
    return dict(zip(names, np.mean(covered, axis=0).tolist(), strict=True))


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 400
    sizes = [{"n": 256}, {"n": 1000}, {"rtol": 0.02}]
    found = {
        (case, *map("{0[0]}={0[1]}".format, size.items())): coverage(case, size, runs)
        for case in CASES
        for size in sizes
    }
    names = list(next(iter(found.values())))
    print_table(
        ["Case", "Size", *names], ([*key, *map("{:.1%}".format, shares.values())] for key, shares in found.items())
    )
