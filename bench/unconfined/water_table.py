"""A water table that all but falls dry, beside MODFLOW 6: `python -m bench.unconfined.water_table MF6 FILE`.

This is problem 3 of MODFLOW-NWT (Niswonger, Panday and Ibaraki, 2011). FILE is an .npz with its `bottom` and `recharge`
on 80 x 80 cells of 100 m, with the northern row first. K is 1 m/d, and three cells in the east are held at 24 m.

The draws have an exponential log K with a std of 1. MODFLOW gets the fastest of some settings that reach its own heads
to a centimetre, and starts from the heads for K = 1. Only its program is timed, before and after our run. Our time
includes the field and the set-up.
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

_CELLS = 80
_SIZE = 100.0
_FIXED_ROWS = range(45, 48)
_LEVEL = 24.0
_THEIR_DRAWS = 32
_DRAWS = 1000
_TIGHT = {"complexity": "complex", "outer_dvclose": 1e-7, "inner_dvclose": 1e-9}
_CENTRES = _SIZE * np.stack(np.meshgrid(np.arange(_CELLS) + 0.5, _CELLS - 0.5 - np.arange(_CELLS)), 2).reshape(-1, 2)


def posed(bottom: Floats, recharge: Floats, cell_type: str, std: float = 0) -> tuple[cf.Diffusion, Any]:
    """Also returns log K."""
    edges = _SIZE * np.arange(_CELLS + 1)
    grid = cf.Mesh.grid(edges, edges)
    base, rain = (cf.CellData(grid, each[::-1].T.ravel()) for each in (bottom, recharge))
    south, north = edges[::-1][[_FIXED_ROWS.stop, _FIXED_ROWS.start]]
    mesh = grid if cell_type == "quad" else grid.triangulated()
    mesh = mesh.with_boundaries({"outlet": lambda x: (x[0] == edges[-1]) & (x[1] > south) & (x[1] < north)})
    log_k = cf.gaussian_field(mesh, cf.Exponential(std, 800)) if std else None
    aquifer = cf.Unconfined(cf.exp(log_k) if log_k else 1, base, top=200)
    return cf.Diffusion(mesh, aquifer, source=rain, dirichlet={"outlet": _LEVEL}), log_k


def modflow(
    program: str, bottom: Floats, recharge: Floats, k: Floats, start: Floats, **solver: Any
) -> tuple[float, Floats]:
    """The seconds of the program, and its heads. They are NaN if it does not converge."""

    def binary(name: str, values: Floats) -> dict[str, Any]:
        return {"filename": f"{name}.bin", "data": values, "binary": True}

    with tempfile.TemporaryDirectory() as folder:
        simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0, nocheck=True)
        flopy.mf6.ModflowTdis(simulation)
        flopy.mf6.ModflowIms(
            simulation, outer_maximum=500, linear_acceleration="bicgstab", no_ptcrecord="all", **solver
        )
        model = flopy.mf6.ModflowGwf(simulation, modelname="flow", newtonoptions="newton under_relaxation")
        size = {"nrow": _CELLS, "ncol": _CELLS, "delr": _SIZE, "delc": _SIZE}
        flopy.mf6.ModflowGwfdis(model, top=200, botm=binary("bottom", bottom), nogrb=True, **size)
        flopy.mf6.ModflowGwfic(model, strt=binary("start", start))
        flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=binary("k", k))
        flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, row, _CELLS - 1), _LEVEL) for row in _FIXED_ROWS])
        flopy.mf6.ModflowGwfrcha(model, recharge={0: binary("recharge", recharge)})
        flopy.mf6.ModflowGwfoc(model, head_filerecord="flow.hds", saverecord=[("HEAD", "LAST")])
        simulation.write_simulation(silent=True)
        began = time.perf_counter()
        has_failed = subprocess.run([program, "--silent"], cwd=folder, capture_output=True).returncode
        seconds = time.perf_counter() - began
        if has_failed:
            return seconds, np.full_like(bottom, np.nan)
        with flopy.utils.HeadFile(f"{folder}/flow.hds") as file:
            return seconds, file.get_data()[0]


def accuracy(program: str, bottom: Floats, recharge: Floats) -> Iterator[list[str]]:
    for share in (1, 1e-3):
        _, heads = modflow(program, bottom, share * recharge, np.ones_like(bottom), bottom + 20, **_TIGHT)
        for cell_type in ("quad", "triangle"):
            found = cf.solve(posed(bottom, share * recharge, cell_type)[0]).at(_CENTRES).mean()
            yield [cell_type, f"{share:g}", f"{np.median(np.abs(found - heads.ravel())):.2g}"]


def fastest_settings(program: str, bottom: Floats, recharge: Floats, fields: Floats, start: Floats) -> dict[str, Any]:
    exact = [modflow(program, bottom, recharge, k, start, **_TIGHT)[1] for k in fields]
    timed = []
    for complexity, closure, levels in itertools.product(("simple", "moderate", "complex"), (1e-2, 1e-3), (0, 5)):
        settings = {"complexity": complexity, "outer_dvclose": closure, "inner_dvclose": closure / 10}
        settings["preconditioner_levels"] = levels
        seconds, heads = zip(*(modflow(program, bottom, recharge, k, start, **settings) for k in fields), strict=True)
        if np.sqrt(np.square(np.subtract(heads, exact)).mean()) < 0.01:
            timed.append((sum(seconds), settings))
    return min(timed, key=lambda pair: pair[0])[1]


def speed(program: str, bottom: Floats, recharge: Floats) -> Iterator[list[str]]:
    _, start = modflow(program, bottom, recharge, np.ones_like(bottom), bottom + 20, **_TIGHT)
    _, log_k = posed(bottom, recharge, "quad", 1)
    fields = np.exp(log_k.at(_CENTRES, samples=_THEIR_DRAWS).values).reshape(-1, _CELLS, _CELLS)
    settings = fastest_settings(program, bottom, recharge, fields[:3], start)
    print(f"MODFLOW has {settings}", file=sys.stderr)

    def theirs(some: Floats) -> list[float]:
        return [modflow(program, bottom, recharge, k, start, **settings)[0] for k in some]

    for cell_type in ("quad", "triangle"):
        before = theirs(fields[::2])
        began = time.perf_counter()
        draws = cf.sample(posed(bottom, recharge, cell_type, 1)[0], _DRAWS, threads=1, progress=False)
        ours = (time.perf_counter() - began) / _DRAWS
        mean = float(np.mean(before + theirs(fields[1::2])))
        solved = _DRAWS - len(draws.failures)
        yield [cell_type, f"{solved:,}", f"{1e3 * ours:.3g}", f"{1e3 * mean:.3g}", f"{mean / ours:.3g}"]


if __name__ == "__main__":
    given = np.load(sys.argv[2])
    arguments = sys.argv[1], given["bottom"], given["recharge"]
    print_table(["Cells", "Share of the recharge", "Median gap to MODFLOW, m"], accuracy(*arguments))
    print_table(["Cells", f"Solved, of {_DRAWS:,}", "A draw, ms", "MODFLOW, ms", "Gain"], speed(*arguments))
