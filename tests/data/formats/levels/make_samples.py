"""Write samples with several levels, and their statistics. Those of a released version are never written again."""

from pathlib import Path
from unittest import mock

import numpy as np

import chaosfem as cf

PARAMETERS = np.array([0.3, 1.4, -0.6])
POINT = (0.37, 0.61)


def problem(cells=6):
    mesh = cf.Mesh.rectangle(cells=cells, cell_type="triangle").with_regions({"near": lambda x: x[0] < 0.5})
    modes = [lambda x: 0.9 * x[0], lambda x: 0.5 * np.cos(3 * x[1]), lambda x: 0.2 * x[0] * x[1]]
    field = cf.AffineField(0, modes, [cf.Normal(), cf.Uniform(0, 2), cf.Uniform()])
    return cf.Diffusion(mesh, cf.exp(field), source=1, dirichlet={"left": 0})


def statistics(u):
    at_point = u.at(POINT)
    return [at_point.mean(), at_point.std(), at_point(PARAMETERS), u.std().sum(), u.quantity(cf.Flux("left")).mean()]


if __name__ == "__main__":
    # These are the names that a405403 has.
    with mock.patch("chaosfem._adapt.ladder._LEAST_DOFS", 0), mock.patch("chaosfem._adapt.networks._FEWEST_NODES", 0):
        solutions = {
            "meshes": cf.adapt(problem(), rtol=0.04).solution,
            "network": cf.adapt(problem(20), rtol=0.01, strategy=cf.Strategy(refinement="none")).solution,
        }
    for name, u in solutions.items():
        path = Path(__file__).with_name(f"{name}.chaosfem")
        if path.exists():
            raise SystemExit(f"{path.name} exists")
        u.save(path)
        np.savetxt(path.with_suffix(".txt"), statistics(u))
