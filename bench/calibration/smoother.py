"""A whole field given 20 heads, beside an ensemble smoother over MODFLOW 6: `python -m bench.calibration.smoother MF6`.

The aquifer lies between two heads, and log T is exponential with a std of 1.5 and a length of 0.2. The noise is a tenth
of each head's prior std. The smoother is Emerick and Reynolds' with multiple data assimilation (2013), without
localisation. Its time is that of MODFLOW's runs alone, shared among the cores that `calibrate` has.

Errors are those of the forecast heads on a grid, in posterior stds, against a long run of `calibrate`. The two programs
discretise differently, so the smoother also runs over chaosfem's solver, which leaves its own error alone.
"""

import re
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import chaosfem as cf
from chaosfem._base.threads import usable_processors

from ..measure import Floats, print_table
from ..sampler.modflow import modflow

_CELLS = 62
_MEMBERS = 200
_ASSIMILATIONS = 4
_REFERENCE_DRAWS = 4000
_SETTINGS = {"inner_dvclose": 1e-4, "relaxation_factor": 0.97}
_PIEZOMETERS = np.random.default_rng(1).uniform(0.08, 0.92, (20, 2))
_FORECASTS = np.array([(x, y) for x in (0.15, 0.5, 0.85) for y in (0.03, 0.5, 0.97)])
_POINTS = np.vstack([_PIEZOMETERS, _FORECASTS])
_ENDS = {"left": 1, "right": 0}


def posed(cells: int) -> tuple[cf.Diffusion, cf.AffineField]:
    mesh = cf.Mesh.rectangle(cells=cells, cell_type="triangle")
    log_t = cf.gaussian_field(mesh, cf.Exponential(1.5, 0.2))
    return cf.Diffusion(mesh, cf.exp(log_t), dirichlet=_ENDS), log_t


def calibrated(
    cells: int, values: Floats, noises: Floats, n: int = 400, seed: int = 0
) -> tuple[cf.Ensemble, float, int]:
    """With its seconds and its solves."""
    began = time.perf_counter()
    observations = [cf.Observed(cf.PointValue(x), *own) for x, *own in zip(_PIEZOMETERS, values, noises, strict=True)]
    posterior = cf.calibrate(posed(cells)[0], observations, n, seed=seed, progress=False)
    (solves,) = re.findall(r"([\d,]+) solves", repr(posterior))
    return posterior, time.perf_counter() - began, int(solves.replace(",", ""))


def smoothed(members: Floats, solve: Callable[[Floats], Floats], values: Floats, noises: Floats) -> Floats:
    """The forecasts of the last members. `solve` gives the heads at all points, for log T by cell."""
    generator = np.random.default_rng(3)
    inflated = np.sqrt(_ASSIMILATIONS) * noises
    for _ in range(_ASSIMILATIONS):
        heads = np.array([solve(member) for member in members])[:, : len(values)]
        spread, of_heads = members - members.mean(axis=0), heads - heads.mean(axis=0)
        covariance = of_heads.T @ of_heads + (len(members) - 1) * np.diag(inflated**2)
        misses = values + inflated * generator.normal(size=heads.shape) - heads
        members = members + misses @ np.linalg.solve(covariance, of_heads.T @ spread)
    return np.array([solve(member) for member in members])[:, len(values) :]


def rows(program: str) -> Iterator[list[str]]:
    problem, log_t = posed(_CELLS)
    prior = cf.sample(problem, 256, seed=5).at(_PIEZOMETERS)
    noises = 0.1 * prior.std()
    values = prior.values[3] + noises * np.random.default_rng(2).normal(size=len(noises))
    reference = calibrated(_CELLS, values, noises, _REFERENCE_DRAWS, seed=100)[0].at(_FORECASTS)

    def errors(forecasts: Floats) -> list[str]:
        shifts = (forecasts.mean(axis=0) - reference.mean()) / reference.std()
        ratios = forecasts.std(axis=0) / reference.std()
        return [
            f"{np.sqrt(np.square(shifts).mean()):.2f}",
            f"{np.abs(shifts).max():.2f}",
            f"{np.abs(ratios - 1).max():.0%}",
        ]

    for cells in (_CELLS, 2 * _CELLS + 1):
        posterior, seconds, solves = calibrated(cells, values, noises)
        figures = errors(posterior.at(_FORECASTS).values) if cells == _CELLS else [""] * 3
        yield [f"`calibrate`, {len(posterior.nodes):,} nodes", f"{solves:,}", f"{seconds:.3g}", *figures]

    centres = (np.arange(_CELLS) + 0.5) / _CELLS
    grid = cf.Mesh.rectangle(cells=_CELLS)
    members = log_t.at(grid.points[grid.cells].mean(axis=1), samples=_MEMBERS, seed=9).values
    columns, lines = (_CELLS * grid.points[grid.cells].mean(axis=1)).astype(int).T
    times = []

    def by_modflow(member: Floats) -> Floats:
        transmissivity = np.empty((_CELLS, _CELLS))
        transmissivity[lines, columns] = np.exp(member)
        seconds, heads = modflow(program, transmissivity, runs=1, **_SETTINGS)
        times.append(seconds)
        return RegularGridInterpolator((centres, centres), heads.T)(_POINTS)

    def by_chaosfem(member: Floats) -> Floats:
        return (
            cf.solve(cf.Diffusion(problem.mesh, cf.CellData(grid, np.exp(member)), dirichlet=_ENDS)).at(_POINTS).mean()
        )

    figures = errors(smoothed(members, by_modflow, values, noises))
    yield ["The smoother over MODFLOW 6", f"{len(times):,}", f"{sum(times) / len(usable_processors()):.3g}", *figures]
    yield ["The smoother over `solve`", f"{len(times):,}", "", *errors(smoothed(members, by_chaosfem, values, noises))]


if __name__ == "__main__":
    print_table(["Method", "Solves", "Seconds", "Error of the means", "Largest", "Of the stds"], rows(sys.argv[1]))
