"""Write checkpoints with a Karhunen-Loève field, under a release: `python make_samples.py COMMIT NAME...`."""

import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import chaosfem as cf

RUNS = {
    "single": (3, {"rtol": 0.12}),
    "levels": (5, {"rtol": 0.08}),
    "network": (12, {"rtol": 0.06, "strategy": cf.Strategy(refinement="none")}),
}


def problem(name, std=0.8, length=0.6, mean=0.0):
    cells, _ = RUNS[name]
    mesh = cf.Mesh.rectangle((0, 2), (0, 1), cells=(2 * cells, cells), cell_type="triangle")
    field = cf.karhunen_loeve(mesh, cf.Matern(std, length, 2.5), terms=12, mean=mean)
    return cf.Diffusion(mesh, cf.exp(field), source=1, dirichlet={"left": 0})


if __name__ == "__main__":
    commit, *names = sys.argv[1:]
    for name in names:
        path = Path(__file__).with_name(f"{commit}-{name}.chaosfem")
        if path.exists():
            raise SystemExit(f"{path.name} exists")
        with ExitStack() as patches:
            if name != "single":
                # So that small files have several levels. These are the names that a405403 has.
                patches.enter_context(mock.patch("chaosfem._adapt.ladder._LEAST_DOFS", 0))
                patches.enter_context(mock.patch("chaosfem._adapt.networks._FEWEST_NODES", 0))
            cf.adapt(problem(name), checkpoint=path, **RUNS[name][1])
