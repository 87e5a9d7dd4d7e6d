"""Freyberg's (1988) aquifer beside MODFLOW: `python -m bench.unconfined.freyberg FILE`.

FILE is an .npz of FloPy's example, with its northern row first: `ibound`, `strt`, `hk`, `botm` and MODFLOW's `head` by
cell, `riv` as rows of (row, column, stage, conductance, bottom), and `wel` as rows of (row, column, rate).
"""

import sys
from collections.abc import Mapping

import numpy as np

import chaosfem as cf

from ..measure import Floats, print_table

_RIVER_FLOW = 0.04272
"""In MODFLOW's budget, in m³/s."""


def posed(given: Mapping[str, Floats]) -> cf.Diffusion:
    """MODFLOW fixes heads at the centres of the southern cells, and has neither recharge nor a river in those."""
    active, is_free = given["ibound"][::-1].T != 0, given["ibound"] > 0
    mesh = cf.Mesh.grid(250 * np.arange(21), (250 * np.arange(41)).clip(125), active=active)
    mesh = mesh.with_boundaries({"south": lambda x: (x[1] == 125) & (x[0] > 1250) & (x[0] < 3750)})
    river = np.zeros((3, 40, 20))
    river[:, *given["riv"][:, :2].T.astype(int)] = given["riv"][:, 2:].T
    arrays = given["hk"], given["botm"], given["strt"], 1.6e-9 * is_free, river[0], river[1] * is_free, river[2]
    k, bottom, head, rain, stage, conductance, bed = (cf.CellData(mesh, a[::-1].T[active]) for a in arrays)
    wells = [cf.Well((250 * j + 125, 9875 - 250 * i), rate, radius=0.2) for i, j, rate in given["wel"]]
    aquifer, leakage = cf.Unconfined(k, bottom, top=35), cf.River(conductance * 250.0**-2, stage, bed)
    return cf.Diffusion(mesh.refined(), aquifer, source=rain, dirichlet={"south": head}, leakage=leakage, wells=wells)


def row(given: Mapping[str, Floats], problem: cf.Diffusion) -> list[str]:
    u = cf.solve(problem)
    rows, columns = np.nonzero(given["ibound"] > 0)
    gaps = u.at(np.column_stack([250 * columns + 125, 9875 - 250 * rows])).mean() - given["head"][rows, columns]
    flow = u.quantity(cf.Leakage()).mean()
    return [f"{len(u.mesh.cells):,}", f"{flow:.5f}", f"{flow / _RIVER_FLOW - 1:+.1%}", f"{np.median(np.abs(gaps)):.2f}"]


if __name__ == "__main__":
    arrays = dict(np.load(sys.argv[1]))
    coarse = posed(arrays)
    problems = coarse, coarse.with_mesh(coarse.mesh.refined())
    print_table(["Cells", "To the river", "Over MODFLOW", "Median gap in head, m"], (row(arrays, p) for p in problems))
