"""Two pumping tests beside their published fits: `python -m bench.calibration.pumping_tests FILE`.

The tests are Kruseman and de Ridder's, and the fits are TTim's by least squares. FILE is an .npz with `oude_korendijk`
and `dalem`, each as rows of a distance, a time and the change of head. Times are in minutes for the first, and in days
for the second.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np

import chaosfem as cf

from ..measure import Floats, print_table

_TESTS = {
    "oude_korendijk": (7, 788, 1 / 1440, 0.05, {"k": 66.089, "Ss": 2.541e-5}),
    "dalem": (37, 761, 1, 0.006, {"k": 45.332, "Ss": 4.762e-5, "resistance": 331.2}),
}
"""The thickness, the rate, the days in a unit of time, the noise, and the fit."""


def ring(x: Floats) -> Floats:
    return 2 * np.pi * x[0]


def rows(name: str, measured: Floats) -> Iterator[list[str]]:
    thickness, rate, days, noise, published = _TESTS[name]
    k, storage = cf.loguniform(1, 1000, name="k"), cf.loguniform(1e-7, 1e-2, name="Ss")
    leakage = None
    if "resistance" in published:
        leakage = ring * cf.derived(np.reciprocal, cf.loguniform(10, 1e5, name="resistance")), 0
    mesh = cf.Mesh.grid(np.geomspace(0.1, 1e5, 61), [0, 1])
    conditions = {"dirichlet": {"right": 0}, "neumann": {"left": -rate}, "leakage": leakage}
    problem = cf.Diffusion(mesh, ring * (thickness * k), storage=ring * (thickness * storage), initial=0, **conditions)
    observations = [cf.Observed(cf.PointValue((r, 0)), head, noise, time=days * t) for r, t, head in measured]
    began = time.perf_counter()
    posterior = cf.calibrate(problem, observations, order=2, progress=False)
    seconds = time.perf_counter() - began
    best = posterior.best.inputs
    for key, theirs in published.items():
        ours = best[key].mean()
        spread = posterior.inputs[key].std() / ours
        yield [
            name,
            key,
            f"{ours:.5g}",
            f"{theirs:.5g}",
            f"{ours / theirs - 1:+.2%}",
            f"{spread:.1%}",
            f"{seconds:.2g}",
        ]


if __name__ == "__main__":
    given = np.load(sys.argv[1])
    titles = ["Test", "Input", "`best`", "TTim", "Gap", "Std", "Seconds"]
    print_table(titles, (row for name in _TESTS for row in rows(name, given[name])))
