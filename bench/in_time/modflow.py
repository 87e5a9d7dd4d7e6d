"""A seasonal model beside MODFLOW 6: `python -m bench.in_time.modflow MF6`, with its program.

A square aquifer of 10 km lies between two lakes. Recharge and six wells change each month for two years, and log T is a
rough field. The first table compares the heads at the ends of the months. The second compares the seconds for a draw on
one thread, at equal error in time. That error is the largest at the ends of the months, in L² and over the spread of
the head. Each program is measured against its own limit of short steps. The third does so for a pumping test.
"""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import flopy
import numpy as np

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._base.runtime import running
from chaosfem._fields.draws import LANES, GivenBatch
from chaosfem._lanes.transient import TransientLanes
from chaosfem._solvers.time_stepping import SOLVES_PER_STEP, Stepper
from chaosfem._solvers.time_steps import FINENESSES, Plan, Timetable

from ..measure import Floats, best_seconds, print_table

SIDE = 10_000.0
CELLS = 128
TOLERANCES = (1e-2, 1e-3)
_STORATIVITY = 0.005
_BLOCKS = 32
"""T is constant on so many blocks along a side, and a well draws from a whole block. So all meshes agree on them."""
_WELLS = [(6, 7), (9, 22), (15, 13), (19, 26), (24, 5), (26, 18)]
_MOST_STEPS = 1000
"""For more steps than these, MODFLOW's seconds are extrapolated."""


class Case(NamedTuple):
    """Rates hold in the periods, which end at the `times`. The start is steady, without wells."""

    times: Floats
    recharge: Floats
    pumping: Floats
    """(periods, wells)"""


def seasons() -> Case:
    months = np.arange(24)
    demand = 1 - np.cos(np.pi * months / 6)[:, None] * np.random.default_rng(1).uniform(0.5, 1, (24, len(_WELLS)))
    return Case(30.0 * (months + 1), 1e-4 * (1 + 0.9 * np.cos(np.pi * months / 6)), 1500 * demand)


def pumping_test() -> Case:
    return Case(np.geomspace(0.1, 1000, 9), np.full(9, 1e-4), np.full((9, len(_WELLS)), 1500.0))


def transmissivity(cells: int) -> Floats:
    """As (y, x)."""
    field = cf.gaussian_field(cf.Mesh.rectangle(cells=_BLOCKS), cf.Exponential(1, 0.15))
    blocks = 500 * np.exp(field.at(_centres(_BLOCKS) / SIDE, samples=8, seed=1).values[0])
    return np.kron(blocks.reshape(_BLOCKS, _BLOCKS), np.ones((cells // _BLOCKS,) * 2))


def _centres(cells: int) -> Floats:
    return np.asarray(SIDE * (np.mgrid[:cells, :cells][::-1].reshape(2, -1).T + 0.5) / cells)


def posed(case: Case, cells: int) -> cf.Diffusion:
    mesh = cf.Mesh.rectangle((0, SIDE), (0, SIDE), cells=cells, cell_type="triangle")
    blocks = (mesh.points[mesh.cells].mean(axis=1) * _BLOCKS / SIDE).astype(int)
    starts = np.append(0, case.times[:-1])
    source = cf.Series(starts, case.recharge, before=1e-4)
    for place, rates in zip(_WELLS, case.pumping.T, strict=True):
        density = cf.CellData(mesh, (blocks == place).all(axis=1) * (_BLOCKS / SIDE) ** 2)
        source -= cf.Series(starts, rates, before=0) * density
    coefficient = cf.CellData(mesh, transmissivity(_BLOCKS)[blocks[:, 1], blocks[:, 0]])
    lakes = {"left": 2, "right": 0}
    return cf.Diffusion(mesh, coefficient, source=source, dirichlet=lakes, storage=_STORATIVITY, initial="steady")


def modflow(program: str, case: Case, cells: int, steps: int, ratio: float = 1, **solver: Any) -> tuple[float, Floats]:
    """The seconds of the program with so many steps in each period, which grow by the `ratio`, and the heads."""
    values = transmissivity(cells)
    width = cells // _BLOCKS
    with tempfile.TemporaryDirectory() as folder:
        simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0, nocheck=True)
        periods = [(1, 1, 1), *((length, steps, ratio ** (1 / steps)) for length in np.diff(case.times, prepend=0))]
        flopy.mf6.ModflowTdis(simulation, nper=len(periods), perioddata=periods)
        flopy.mf6.ModflowIms(simulation, outer_dvclose=1e3, inner_maximum=2000, rcloserecord=1e3, **solver)
        model = flopy.mf6.ModflowGwf(simulation, modelname="flow")
        sizes = {"delr": SIDE / cells, "delc": SIDE / cells}
        flopy.mf6.ModflowGwfdis(model, nrow=cells, ncol=cells, **sizes, nogrb=True)
        flopy.mf6.ModflowGwfic(model, strt=1)
        flopy.mf6.ModflowGwfnpf(model, k={"filename": "k.bin", "data": values, "binary": True})
        flopy.mf6.ModflowGwfsto(model, ss=_STORATIVITY, steady_state={0: True}, transient={1: True})
        flopy.mf6.ModflowGwfrcha(model, recharge=dict(enumerate([1e-4, *case.recharge.tolist()])))
        sides = itertools.product(range(cells), ((0, 2), (cells - 1, 0)))
        lakes = [((0, row, column), head, 2 * values[row, column]) for row, (column, head) in sides]
        flopy.mf6.ModflowGwfghb(model, stress_period_data=lakes)
        wells = {
            period: [
                ((0, y * width + row, x * width + column), -rate / width**2)
                for (x, y), rate in zip(_WELLS, rates, strict=True)
                for row, column in np.ndindex(width, width)
            ]
            for period, rates in enumerate(case.pumping, start=1)
        }
        flopy.mf6.ModflowGwfwel(model, stress_period_data=wells)
        flopy.mf6.ModflowGwfoc(model, head_filerecord="flow.hds", saverecord=[("HEAD", "LAST")])
        simulation.write_simulation(silent=True)
        start = time.perf_counter()
        subprocess.run([program, "--silent"], cwd=folder, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        with flopy.utils.HeadFile(f"{folder}/flow.hds") as file:
            return seconds, file.get_alldata()[1:].reshape(len(case.times), -1)


def modflow_limit(program: str, case: Case, cells: int) -> Floats:
    """Extrapolated twice, from 4, 8 and 16 steps in a period."""
    a, b, c = (
        modflow(program, case, cells, steps, inner_dvclose=1e-8, relaxation_factor=0.97)[1] for steps in (4, 8, 16)
    )
    return (8 * c - 6 * b + a) / 3


def error(heads: Floats, limit: Floats) -> float:
    return float((np.sqrt(np.square(heads - limit).mean(axis=1)) / limit.std(axis=1)).max())


def agreement(program: str, case: Case) -> Iterator[list[str]]:
    """At the centres of the blocks, which are the corners of MODFLOW's cells."""
    found = {}
    for cells in (64, CELLS):
        width = cells // _BLOCKS
        theirs = modflow_limit(program, case, cells).reshape(-1, _BLOCKS, width, _BLOCKS, width)
        middle = slice(width // 2 - 1, width // 2 + 1)
        ours = cf.solve(posed(case, cells), times=case.times).at(_centres(_BLOCKS)).mean()
        found[cells] = ours, theirs[:, :, middle, :, middle].mean(axis=(2, 4)).reshape(ours.shape)
    (coarse, their_coarse), (ours, theirs) = found.values()
    yield ["Ours and MODFLOW's, on 64²", f"{error(coarse, their_coarse):.1e}"]
    yield ["Ours and MODFLOW's, on 128²", f"{error(ours, theirs):.1e}"]
    yield ["Ours, on 64² and 128²", f"{error(coarse, ours):.1e}"]
    yield ["MODFLOW's, on 64² and 128²", f"{error(their_coarse, theirs):.1e}"]


def our_draws(case: Case) -> Iterator[tuple[float, int, float]]:
    """For each tolerance the error, the solves and the seconds of a draw, with the sampler's own model and stepper."""
    problem = unwrap(posed(case, CELLS))
    lanes = TransientLanes(problem, 1)
    batch = GivenBatch(problem.numbering, np.empty((LANES, 0)), 0)
    timetable = Timetable(problem.schedules, case.times)

    def heads(stepper: Stepper) -> Floats:
        return np.array([instant.u[:, 0] for instant in stepper.outputs(lanes.in_time(batch))])

    limit = heads(Stepper(Plan(timetable, 0.15)))
    for tolerance in TOLERANCES:
        steppers = (Stepper(Plan(timetable, fineness)) for fineness in FINENESSES[1] * 0.8 ** np.arange(12))
        stepper = next(each for each in steppers if error(heads(each), limit) <= tolerance)
        (seconds,) = best_seconds(lambda: heads(stepper), repeats=3)  # noqa: B023
        yield error(heads(stepper), limit), SOLVES_PER_STEP * len(stepper.plan.steps), seconds / LANES


def their_draws(program: str, case: Case) -> Iterator[tuple[float, int, float]]:
    """With the fewest steps, and the best of some growths and closures. The error falls like the step."""
    limit = modflow_limit(program, case, CELLS)
    most = _MOST_STEPS // len(case.times)
    first, ratio = min(
        (error(modflow(program, case, CELLS, 4, ratio, inner_dvclose=1e-7, relaxation_factor=0.97)[1], limit), ratio)
        for ratio in (0.3, 1, 3)
    )
    for tolerance in TOLERANCES:
        steps = int(np.ceil(4 * first / tolerance))
        taken = min(steps, most)
        runs = []
        for closure in (tolerance / 30, tolerance / 300):
            seconds, heads = modflow(program, case, CELLS, taken, ratio, inner_dvclose=closure, relaxation_factor=0.97)
            runs.append((error(heads, limit) * taken / steps, steps * len(case.times), seconds * steps / taken))
        yield min(runs, key=lambda run: run[0] * run[2])


def speeds(program: str, case: Case) -> Iterator[list[str]]:
    with running(1):
        ours = list(our_draws(case))
    for tolerance, own, theirs in zip(TOLERANCES, ours, their_draws(program, case), strict=True):
        described = [f"{each[0]:.1e}, {each[1]:,}, {each[2]:.3g}" for each in (own, theirs)]
        yield [f"{tolerance:g}", *described, f"{theirs[2] / own[2]:.0f}"]


if __name__ == "__main__":
    print_table(["Heads", "Difference"], agreement(sys.argv[1], seasons()))
    for case in (seasons(), pumping_test()):
        print_table(["Tolerance", "Our error, solves, seconds", "MODFLOW's", "Gain"], speeds(sys.argv[1], case))
