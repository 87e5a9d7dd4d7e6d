"""Problems that reach every part of the library which a communicator shares."""

import numpy as np

import chaosfem as cf

from .closed_forms import halves
from .manufactured import unit_mesh
from .unstructured import delaunay_mesh, irregular_mesh, rotation


def every_term(cell_type, cells):
    """Materials of different kinds, anisotropy, and random data and exchanges that reach only some ranks."""
    mesh = halves(unit_mesh(cell_type, cells))
    laws = [cf.Normal(), cf.Uniform(), cf.Uniform()]
    a, b, c = map(cf.Parameter, laws)
    sand = cf.exp(a * (lambda x: 0.25 * x[1]))
    layered = cf.Anisotropic(*[sand, cf.square(1 + 0.1 * b) / 4, 0.1 * sand][: mesh.dim], axes=rotation(mesh.dim))
    return cf.Diffusion(
        mesh,
        {"first": layered, "second": (2 + 0.3 * b) * (lambda x: 1 + x[0])},
        source={"first": cf.exp(0.3 * a), "second": 1 + c},
        dirichlet={"left": cf.exp(0.2 * a) * (lambda x: x[-1] ** 3)},
        neumann={"right": -cf.exp(0.2 * c)},
        robin={"top": (3 * cf.exp(0.3 * c), 1 + b)},
        leakage={"second": (2 + 0.4 * c, 0.5)},
        wells=[cf.Well(np.array([0.81, 0.18, 0.05])[: mesh.dim], -cf.exp(0.2 * a), radius=0.02)],
    )


def between_heads(cell_type, cells, level=300.0):
    """Boundary-driven flow at a high level, on a shuffled mesh, where two Dirichlet boundaries meet."""
    mesh = irregular_mesh(cell_type, cells)
    head = lambda x: level + np.cos(2 * x[0]) + x[1] ** 3  # noqa: E731
    field = cf.cosine_field(0.6, terms=3, distribution=cf.Normal())
    return cf.Diffusion(mesh, cf.exp(field), dirichlet={"left": head, "bottom": head}, robin={"right": (2, level)})


def held_by_exchange(cell_type, cells):
    """No node is fixed, and the data is given cell by cell."""
    mesh = unit_mesh(cell_type, cells)
    values = cf.CellData(mesh, np.random.default_rng(0).uniform(1, 2, len(mesh.cells)))
    modes = [lambda x: 0.4 * (x[0] < 0.25), lambda x: 0.3 * (x[1] > 0.75)]
    return cf.Diffusion(
        mesh, cf.AffineField(values, modes, cf.Uniform()), source=1, dirichlet={}, robin={"left": (5, 20)}
    )


def own_coefficient(cells):
    def conductivity(x, y):
        return 1 + x[0] ** 4 * np.exp(0.5 * y[0]) + 0.2 * x[1] * np.sin(y[1])

    coefficient = cf.Parametric(conductivity, [cf.Uniform()] * 2, rtol=1e-11)
    return cf.Diffusion(unit_mesh("quad", cells), coefficient, source=1, dirichlet={"left": 0, "right": 1})


def inner_river(cells):
    """A checkerboard, with conditions on facets inside the domain, where ranks meet too."""
    mesh = unit_mesh("triangle", cells).with_regions({"dark": lambda x: (x[0] < 0.5) == (x[1] < 0.5)})
    mesh = mesh.with_regions({"light": lambda x: (x[0] < 0.5) != (x[1] < 0.5)})
    lines = {"river": np.flatnonzero(mesh.points[:, 1] == 0.5), "drain": np.flatnonzero(mesh.points[:, 0] == 0.5)}
    lines = {name: nodes[np.argsort(mesh.points[nodes].sum(axis=1))][: cells // 4 + 1] for name, nodes in lines.items()}
    inner = {name: np.column_stack([nodes[:-1], nodes[1:]]) for name, nodes in lines.items()}
    mesh = cf.Mesh(mesh.points, mesh.cells, regions=mesh.regions, boundaries={**mesh.boundaries, **inner})
    materials = {"dark": cf.lognormal(10, 3), "light": cf.loguniform(0.5, 1)}
    return cf.Diffusion(mesh, materials, source=1, dirichlet={"drain": 0}, robin={"river": (4, 1)})


def imported(dim, cells, terms=4):
    """A mesh without a hierarchy. If it is large enough, it has algebraic grids and an algebraic level."""
    mesh = delaunay_mesh(dim, cells)
    field = cf.karhunen_loeve(mesh, cf.Matern(0.6, 0.7, 2.5), terms=terms)
    return cf.Diffusion(mesh, cf.exp(field), source=1, dirichlet={"left": 0})
