"""The std field to 1%, beside Monte Carlo over MODFLOW 6: `python -m bench.sampler.modflow MF6`, with its program.

The aquifer has 128 x 128 cells between two heads, and log T is exponential with a std of 1.5 and a length of 0.1.
MODFLOW's time is an extrapolation: that of its fastest settings on 16 draws, times the draws that Monte Carlo needs.
Making its fields and writing its files are not counted. It is given that number of draws, so we show both a run that
is given its own, and one that finds it. Our times include the field, the set-up and the std.
"""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import flopy
import numpy as np

import chaosfem as cf

from ..measure import Floats, print_table

CELLS = 128
RTOL = 0.01
_TIMED_DRAWS = 16
_GIVEN_DRAWS = 2816
_REFERENCE_DRAWS = 2**14
_SOLVER_ERROR = 0.002
"""Of the std. A looser tolerance is faster, and this one adds nothing to an error of 1%."""


def posed(cell_type: str) -> tuple[cf.Diffusion, cf.AffineField]:
    mesh = cf.Mesh.rectangle(cells=CELLS, cell_type=cell_type)
    log_t = cf.gaussian_field(mesh, cf.Exponential(1.5, 0.1))
    return cf.Diffusion(mesh, cf.exp(log_t), dirichlet={"left": 1, "right": 0}), log_t


def modflow(program: str, transmissivity: Floats, runs: int = 3, **solver: Any) -> tuple[float, Floats]:
    """The seconds of the program, and its heads. The fixed heads lie half a cell beyond the outer centres."""
    cells = len(transmissivity)
    with tempfile.TemporaryDirectory() as folder:
        simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0, nocheck=True)
        flopy.mf6.ModflowTdis(simulation)
        # The problem is linear, so one outer iteration does, whatever its change.
        flopy.mf6.ModflowIms(simulation, outer_dvclose=10, inner_maximum=2000, rcloserecord=1, **solver)
        model = flopy.mf6.ModflowGwf(simulation, modelname="flow")
        flopy.mf6.ModflowGwfdis(model, nrow=cells, ncol=cells, nogrb=True)
        line = np.tile(1 - (np.arange(cells) + 0.5) / cells, (cells, 1))
        flopy.mf6.ModflowGwfic(model, strt={"filename": "start.bin", "data": line, "binary": True})
        flopy.mf6.ModflowGwfnpf(model, k={"filename": "k.bin", "data": transmissivity, "binary": True})
        sides = itertools.product(range(cells), ((0, 1), (cells - 1, 0)))
        heads = [((0, row, column), head, 2 * transmissivity[row, column]) for row, (column, head) in sides]
        flopy.mf6.ModflowGwfghb(model, stress_period_data=heads)
        flopy.mf6.ModflowGwfoc(model, head_filerecord="flow.hds", saverecord=[("HEAD", "LAST")])
        simulation.write_simulation(silent=True)
        seconds = []
        for _ in range(runs):
            start = time.perf_counter()
            subprocess.run([program, "--silent"], cwd=folder, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
        with flopy.utils.HeadFile(f"{folder}/flow.hds") as file:
            return float(np.median(seconds)), file.get_data()[0]


def fastest_settings(program: str, transmissivity: Floats, std: float) -> dict[str, Any]:
    _, exact = modflow(program, transmissivity, inner_dvclose=1e-10)
    timed = []
    # With one or two levels of fill, it does not converge here.
    for levels, relaxation, closure in itertools.product((0, 5), (0, 0.97, 0.99), (1e-3, 3e-4, 1e-4)):
        settings = {"preconditioner_levels": levels, "relaxation_factor": relaxation, "inner_dvclose": closure}
        seconds, heads = modflow(program, transmissivity, **settings)
        if np.sqrt(np.square(heads - exact).mean()) < _SOLVER_ERROR * std:
            timed.append((seconds, settings))
    return min(timed, key=lambda pair: pair[0])[1]


def monte_carlo_draws(reference: cf.Ensemble) -> float:
    """The variance of a std from n independent draws is (m4 - σ⁴) / (4 σ² n)."""
    mean = reference.mean()
    variance = reference.variance()
    fourth = sum(np.square(np.square(draw - mean)) for draw in reference.values) / len(reference.values)
    varies = variance > 1e-20
    return float(((fourth - variance**2)[varies] / (4 * variance[varies])).sum() / variance.sum() / RTOL**2)


def ours(cell_type: str, seed: int, **size: float) -> tuple[int, float, Floats]:
    """The draws, the seconds and the std."""
    start = time.perf_counter()
    ensemble = cf.sample(posed(cell_type)[0], **size, seed=seed, threads=1, progress=False)
    std = ensemble.std()
    return len(ensemble.values), time.perf_counter() - start, std


def rows(program: str, cell_type: str) -> Iterator[list[str]]:
    problem, log_t = posed(cell_type)
    reference = cf.sample(problem, _REFERENCE_DRAWS, seed=100, progress=False)
    std = reference.std()
    own_variance = np.square(reference.standard_error("std")).sum()
    needed = monte_carlo_draws(reference)
    del reference
    centres = (np.mgrid[:CELLS, :CELLS][::-1].reshape(2, -1).T + 0.5) / CELLS
    fields = np.exp(log_t.at(centres, samples=_TIMED_DRAWS, seed=100).values).reshape(-1, CELLS, CELLS)
    at_centres = cf.sample(problem, _TIMED_DRAWS, seed=100).at(centres).values.reshape(fields.shape)
    spread = float(np.sqrt(np.square(std).mean()))
    settings = fastest_settings(program, fields[0], spread)

    sizes = [{"n": _GIVEN_DRAWS}, {"rtol": RTOL}]
    theirs, gaps, runs = [], [], []
    for seed, some in enumerate(np.split(np.arange(_TIMED_DRAWS), 8)):
        for number in some:
            seconds, heads = modflow(program, fields[number], **settings)
            theirs.append(seconds)
            gaps.append(np.square(heads - at_centres[number]).mean())
        for size in sizes[: 2 if seed % 2 else 1]:
            draws, seconds, found = ours(cell_type, seed, **size)
            runs.append([sizes.index(size), draws, seconds, np.square(found - std).sum() - own_variance])
    print(f"MODFLOW with {settings} is {np.sqrt(np.mean(gaps)) / spread:.1%} of the std off our draws", file=sys.stderr)

    total = needed * np.mean(theirs)
    yield ["MODFLOW 6, extrapolated", f"{needed:,.0f}", f"{total:.3g}", f"{RTOL:.2%}", ""]
    for number, size in enumerate(sizes):
        _, draws, seconds, square = np.mean([run for run in runs if run[0] == number], axis=0)
        error = np.sqrt(square) / np.linalg.norm(std)
        yield [f"{cell_type}, {size}", f"{draws:,.0f}", f"{seconds:.3g}", f"{error:.2%}", f"{total / seconds:.3g}"]


if __name__ == "__main__":
    titles = ["On one thread", "Draws", "Seconds", "Error of the std", "Gain"]
    print_table(
        titles, (row for cell_type in sys.argv[2:] or ("triangle", "quad") for row in rows(sys.argv[1], cell_type))
    )
