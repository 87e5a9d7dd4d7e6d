"""Estimates against true errors, by element, goal and published problem: `python -m bench.effectivity`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import chaosfem as cf

from .measure import print_table

UNIT = cf.Mesh.rectangle(cells=8, cell_type="triangle")


def _span(values: list[float]) -> str:
    return f"{min(values):.2f}-{max(values):.2f}"


def _published() -> Iterator[list[str]]:
    cases = {
        "Square, slow": (cf.gallery.unit_square(), 0.190117126, 3e-4),
        "Square, fast": (cf.gallery.unit_square("fast"), 0.194141992, 3e-4),
        "L-shape": (cf.gallery.l_shape(), 0.470148537, 1e-3),
        "Slit, `opening=0.005`": (cf.gallery.slit(opening=0.005), 0.579340010, 1e-3),
        "Slit, closed": (cf.gallery.slit(), None, 1e-3),
        "Cookies": (cf.gallery.cookies(), 0.189863648, 2e-3),
    }
    for name, (problem, published, tol) in cases.items():
        # On one level, a step's energy gives its true error.
        history = cf.adapt(problem, tol=tol, order=2, strategy=cf.Strategy(levels="single"), progress=False).history
        limit = math.hypot(history[-1].energy, history[-1].estimate)
        # A reference energy serves only while the error is far above its own. Without a published one, it is ours.
        reference = published or limit
        doubt = abs(limit**2 - published**2) if published else history[-1].estimate ** 2
        early = [step for step in history if step.estimate**2 > 10 * doubt]
        ratios = [step.estimate / math.sqrt(reference**2 - step.energy**2) for step in early]
        energies = [f"{published:.9f}" if published else "", f"{history[-1].energy:.7f}", f"{limit:.7f}"]
        yield [name, *energies, _span(ratios), f"{len(early)}"]


def _true_error(problem: cf.Diffusion, u: cf.Solution, exact_energy: float) -> float:
    """For zero boundary values, the squared error is that of the exact energy, less 2 F(u) - B(u, u)."""
    system = cf.assemble(problem.with_mesh(u.mesh), u.indices, order=u.order)
    vector = u.modes[system.free_nodes].T.ravel()
    return math.sqrt(max(exact_energy**2 - vector @ (2 * system.rhs - system.operator @ vector), 0))


def _unknowns() -> Iterator[list[str]]:
    cases = [
        ("L-shape", cf.gallery.l_shape(), 0.470148537, 1, (0.017, 0.0085, 0.0043)),
        ("L-shape", cf.gallery.l_shape(), 0.470148537, 2, (0.017, 0.0085, 0.0043)),
        ("Square", cf.gallery.unit_square(), 0.190117126, 1, (0.0058, 0.0029, 0.0015)),
        ("Square, quadrilaterals", cf.gallery.unit_square(cell_type="quad"), 0.190117126, 1, (0.0058, 0.0029, 0.0015)),
    ]
    for name, problem, energy, order, tolerances in cases:
        results = [cf.adapt(problem, tol=tol, order=order, progress=False) for tol in tolerances]
        errors = [_true_error(problem, result.solution, energy) for result in results]
        unknowns = [result.history[-1].unknowns for result in results]
        rate, _ = np.polyfit(np.log(unknowns), np.log(errors), 1)
        cells = [f"{error:.2e} with {count:,}" for error, count in zip(errors, unknowns, strict=True)]
        yield [name, str(order), *cells, f"{rate:.2f}"]


def _sine_source(x: Any) -> Any:
    return len(x) * np.pi**2 * np.sin(np.pi * x).prod(axis=0)


def _elements() -> Iterator[list[str]]:
    for cell_type in ("triangle", "quad", "tetra", "hex"):
        dim, row = 2 if cell_type in ("triangle", "quad") else 3, [cell_type]
        build = cf.Mesh.rectangle if dim == 2 else cf.Mesh.box
        for cells in ([12] * dim, [6] * (dim - 1) + [96]):
            problem = cf.Diffusion(build(cells=cells, cell_type=cell_type), 1, source=_sine_source)
            for order in (1, 2):
                u = cf.solve(problem, order=order, quadrature=8, rtol=1e-10)
                row.append(f"{cf.estimate(u).total / math.sqrt(dim * np.pi**2 / 2**dim - u.energy**2):.2f}")
        yield row


def _goal_run(problem: cf.Diffusion, quantity: Any, **options: Any) -> Any:
    """Each step's unknowns, estimate, and mean of the quantity."""
    steps: list[Any] = []
    cf.adapt(problem, callback=steps.append, progress=False, **options)
    return np.transpose([(step.unknowns, step.estimate, step.solution.quantity(quantity).mean()) for step in steps])


def _goals() -> Iterator[list[str]]:
    square = UNIT.with_regions({"well": lambda x: (abs(x[0] - 0.8125) < 0.0625) & (abs(x[1] - 0.3125) < 0.0625)})
    corner = cf.gallery.l_shape(terms=20)
    well = corner.mesh.with_regions({"well": lambda x: (x[0] > 0.75) & (abs(x[1] + 0.625) < 0.125)})
    field = cf.exp(cf.karhunen_loeve(UNIT, cf.Matern(0.5, 0.5, 2.5), terms=4))
    cases: dict[str, tuple[cf.Diffusion, Any]] = {
        "Darcy flux": (cf.Diffusion(UNIT, field, dirichlet={"left": 1, "right": 0}), cf.Flux("right")),
        "Small average, L-shape": (corner.with_mesh(well), cf.Average("well")),
        "Small average, square": (cf.Diffusion(square, field, source=1), cf.Average("well")),
    }
    for name, (problem, goal) in cases.items():
        reference = cf.adapt(problem, goal=goal, rtol=5e-5, order=2, progress=False).solution.quantity(goal).mean()
        runs = [_goal_run(problem, goal, goal=goal, rtol=5e-4), _goal_run(problem, goal, rtol=1e-2)]
        errors = [np.abs(means / reference - 1) for _, _, means in runs]
        needed = [
            np.exp(np.interp(np.log(1e3), -np.log(e), np.log(run[0]))) for run, e in zip(runs, errors, strict=True)
        ]
        yield [name, _span(list(runs[0][1] / abs(reference) / errors[0])), *(f"{round(n, -2):,.0f}" for n in needed)]


if __name__ == "__main__":
    print_table(["Cells", "Order 1", "Order 2", "Order 1, thin", "Order 2, thin"], _elements())
    print_table(["Goal", "Effectivity", "Unknowns for 1e-3, with the goal", "Without"], _goals())
    print_table(["Problem", "Published", "Ours", "With its estimate", "Effectivity", "Steps"], _published())
    print_table(["Problem", "Order", "Coarse", "Middle", "Fine", "Rate"], _unknowns())
