"""The cost of `bound`, in solves on the same mesh and indices: `python -m bench.bounds`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import chaosfem as cf

from .measure import best_seconds, print_table


def _box(cell_type: str) -> cf.Diffusion:
    mesh = cf.Mesh.box(cells=4, cell_type=cell_type)
    field = cf.karhunen_loeve(mesh, cf.Matern(0.7, 1.0, 2.5), terms=8)
    return cf.Diffusion(mesh, cf.exp(field), source=1, dirichlet={"left": 0}, robin={"right": (5, 1)})


def _own() -> cf.Diffusion:
    coefficient = cf.Parametric(lambda x, y: 1 / (2 + y[0] * x[0] + y[1] * np.sin(3 * x[1]) / 2), [cf.Uniform()] * 2)
    return cf.Diffusion(cf.Mesh.rectangle(cells=8, cell_type="triangle"), coefficient, source=1)


def _rows() -> Iterator[list[str]]:
    cases = {
        "Darcy": (cf.gallery.darcy(), 1, 1.5e-2),
        "Darcy, order 2": (cf.gallery.darcy(), 2, 4e-3),
        "L-shape": (cf.gallery.l_shape(), 1, 3e-2),
        "Square, order 2": (cf.gallery.unit_square(), 2, 2e-3),
        "Lognormal, tetrahedra": (_box("tetra"), 1, 5e-2),
        "Lognormal, hexahedra, order 2": (_box("hex"), 2, 2e-2),
        "Parametric": (_own(), 1, 2e-2),
    }
    for name, (problem, order, rtol) in cases.items():
        result = cf.adapt(problem, rtol=rtol, order=order, progress=False)
        u = result.solution
        solve = partial(cf.solve, problem.with_mesh(u.mesh), u.indices, order=order)
        of_solve, of_bound = best_seconds(solve, partial(cf.bound, u), repeats=3)
        sizes = [f"{len(u.mesh.cells):,}", f"{len(u.indices)}"]
        yield [
            name,
            *sizes,
            f"{cf.bound(u) / result.estimate.total:.2f}",
            f"{of_solve:.2f}",
            f"{of_bound / of_solve:.1f}",
        ]


if __name__ == "__main__":
    print_table(["Problem", "Cells", "Indices", "Bound over estimate", "Solve, s", "Bound, in solves"], _rows())
