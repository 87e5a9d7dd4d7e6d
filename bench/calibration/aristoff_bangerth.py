"""Aristoff and Bangerth's benchmark (2023), for two minutes: `python -m bench.calibration.aristoff_bangerth FILE`.

FILE is an .npz with their 13 x 13 values `measured`, and their posterior `means` of the 8 x 8 coefficients.
Entries 1 and 8 of these should be equal, but differ in the copy that we used, and are left out.

A far mean is *said* if it is within three standard errors, or if the warning of heavy tails names it.
"""

import _thread
import re
import sys
import threading
import time
import warnings

import numpy as np

import chaosfem as cf

from ..measure import Floats, print_table

_SECONDS = 115
"""The rest of the two minutes solves the draws that are kept."""
_WANTED = 8000
_FAR_OFF = 0.15


def posterior_of(measured: Floats, seed: int) -> cf.Ensemble:
    mesh = cf.Mesh.rectangle(cells=32)
    columns, rows = (8 * mesh.points[mesh.cells].mean(axis=1)).astype(int).T
    squares = [cf.CellData(mesh, 1.0 * (8 * columns + rows == number)) for number in range(64)]
    # Their prior is a density in the coefficient itself.
    problem = cf.Diffusion(mesh, cf.exp(cf.AffineField(0, squares, cf.Normal(4, 2), name="log a")), source=10)
    points = [(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)]
    observations = [cf.Observed(cf.PointValue(x), u, 0.05) for x, u in zip(points, measured.ravel(), strict=True)]
    timer = threading.Timer(_SECONDS, _thread.interrupt_main)
    timer.start()
    try:
        return cf.calibrate(problem, observations, _WANTED, seed=seed, progress=False)
    except KeyboardInterrupt as interrupt:
        return interrupt.result
    finally:
        timer.cancel()


def row(measured: Floats, means: Floats, seed: int) -> list[str]:
    began = time.perf_counter()
    posterior = posterior_of(measured, seed)
    seconds = time.perf_counter() - began
    print(posterior, file=sys.stderr)
    coefficients = cf.apply(np.exp, posterior.inputs["log a"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors = coefficients.standard_error()
    named = [int(entry) for each in caught for entry in re.findall(r"\d+", str(each.message))]
    is_said = np.isin(np.arange(len(means)), named) | (np.abs(coefficients.mean() - means) < 3 * errors)
    gaps, is_said = (np.delete(each, [1, 8]) for each in (np.abs(coefficients.mean() / means - 1), is_said))
    is_far = gaps > _FAR_OFF
    figures = f"{np.median(gaps):.1%}", f"{gaps.max():.0%}", f"{is_far.sum()}", f"{(is_far & ~is_said).sum()}"
    return [f"{seed}", f"{seconds:.0f}", f"{posterior.converged}", *figures]


if __name__ == "__main__":
    given = np.load(sys.argv[1])
    titles = ["Seed", "Seconds", "Converged", "Median error", "Largest", f"Over {_FAR_OFF:.0%}", "Of those unsaid"]
    print_table(titles, (row(given["measured"], given["means"].ravel(), int(seed)) for seed in sys.argv[2:] or "0"))
