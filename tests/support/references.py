"""References that take many solves, with their problems. The quick tests read them from tests/data/references.json.

`python tests/support/references.py` writes that file, and a slow test computes them again.
"""

import itertools
import json
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf

PATH = Path(__file__).parents[1] / "data" / "references.json"
SQUARE = cf.Mesh.rectangle(cells=8, cell_type="triangle")
CENTRED = cf.Mesh.rectangle((-1, 1), (-1, 1), cells=4, cell_type="triangle")


def stored(name):
    return np.array(json.loads(PATH.read_text(encoding="utf-8"))[name])


class Collocated(NamedTuple):
    mesh: cf.Mesh
    coefficient: object
    transform: np.ufunc
    points: tuple[int, ...]

    @property
    def problem(self):
        return cf.Diffusion(self.mesh, self.coefficient, source=1)

    def energy_squared(self):
        """E[B(u, u)] by tensor Gauss quadrature over deterministic second-order solves on a finer mesh.

        That shares no code with the parametric estimator or the chaos basis.
        """
        mesh = self.mesh.refined().refined().refined()
        field = getattr(self.coefficient, "field", self.coefficient)
        rules = []
        for distribution, count in zip(self.problem.parameters, self.points, strict=True):
            normal = isinstance(distribution, cf.Normal)
            nodes, weights = (np.polynomial.hermite_e.hermegauss if normal else np.polynomial.legendre.leggauss)(count)
            rules.append(list(zip(nodes, weights / weights.sum(), strict=True)))

        def coefficient(y, x):
            return self.transform(field.mean + sum(value * mode(x) for value, mode in zip(y, field.modes, strict=True)))

        total = 0.0
        for pairs in itertools.product(*rules):
            y, weights = zip(*pairs, strict=True)
            if np.prod(weights) > 1e-13:
                u = cf.solve(cf.Diffusion(mesh, partial(coefficient, y), source=1), order=2)
                total += np.prod(weights) * u.energy**2
        return total


def kl(std, distribution):
    with pytest.warns(cf.Warning, match="truncation"):
        return cf.karhunen_loeve(CENTRED, cf.SeparableExponential(std, 1), terms=2, distribution=distribution)


COLLOCATED = {
    "log-uniform KL": Collocated(CENTRED, cf.exp(kl(2, cf.Uniform())), np.exp, (7, 7)),
    "lognormal KL": Collocated(CENTRED, cf.exp(kl(2, cf.Normal())), np.exp, (9, 9)),
    "log-uniform cosine": Collocated(SQUARE, cf.exp(cf.cosine_field(3, terms=2)), np.exp, (10, 5)),
    "square": Collocated(SQUARE, cf.square(cf.cosine_field(0.55, terms=2)), np.square, (9, 4)),
    "affine": Collocated(SQUARE, cf.cosine_field(0.832, decay=4, terms=2), np.positive, (12, 3)),
}


def well_problem():
    problem = cf.gallery.l_shape(terms=20)
    return problem.with_mesh(problem.mesh.with_regions({"well": lambda x: (x[0] > 0.75) & (abs(x[1] + 0.625) < 0.125)}))


DARCY_FIELD = cf.exp(cf.karhunen_loeve(SQUARE, cf.Matern(0.5, 0.5, 2.5), terms=4))
GOALS = {
    "Darcy flux": (cf.Diffusion(SQUARE, DARCY_FIELD, dirichlet={"left": 1, "right": 0}), cf.Flux("right")),
    "Robin flux": (cf.Diffusion(SQUARE, DARCY_FIELD, dirichlet={"left": 1}, robin={"right": (3, 0)}), cf.Flux("right")),
    "small average": (well_problem(), cf.Average("well")),
    "point": (cf.Diffusion(SQUARE, DARCY_FIELD, source=1), cf.PointValue([0.3, 0.4])),
}


GOAL_RTOL = 1e-4


def goal_mean(problem, goal):
    return cf.adapt(problem, goal=goal, rtol=GOAL_RTOL, order=2).solution.quantity(goal).mean()


SAMPLED_MODES = [lambda x: 0.6 + 0 * x[0], lambda x: 2 * np.sin(3 * x[0] * x[1])]
SAMPLED_LAWS = [stats.norm(), stats.beta(2, 5)]
SAMPLED_QUANTITIES = [cf.Flux("right"), cf.PointValue([0.4, 0.7]), cf.Average()]


def heated_flow(coefficient):
    mesh = cf.Mesh.rectangle(cells=4, cell_type="triangle")
    return cf.Diffusion(mesh, coefficient, source=1, dirichlet={"left": 1, "right": 0})


def sampled_problem():
    return heated_flow(cf.exp(cf.AffineField(0, SAMPLED_MODES, SAMPLED_LAWS)))


def sampled_parameters():
    """A grid of 24 x 24 points of equal probability."""
    levels = (np.arange(24) + 0.5) / 24
    return np.array(list(itertools.product(*(law.ppf(levels) for law in SAMPLED_LAWS))))


def sampled_quantities():
    """A row for each quantity, from a deterministic solve at each point."""

    def coefficient(y, x):
        return np.exp(y[0] * SAMPLED_MODES[0](x) + y[1] * SAMPLED_MODES[1](x))

    solves = [cf.solve(heated_flow(partial(coefficient, y))) for y in sampled_parameters()]
    return [[u.quantity(quantity).mean() for u in solves] for quantity in SAMPLED_QUANTITIES]


REFERENCES = {
    **{f"squared energy, {name}": (case.energy_squared, 1e-7) for name, case in COLLOCATED.items()},
    **{f"goal, {name}": (partial(goal_mean, *case), GOAL_RTOL) for name, case in GOALS.items()},
    "sampled quantities": (sampled_quantities, 1e-7),
}
"""What computes each, and its relative accuracy."""

if __name__ == "__main__":
    lines = [f'"{name}": {json.dumps(np.asarray(compute()).tolist())}' for name, (compute, _) in REFERENCES.items()]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
