"""A smooth solution with all three kinds of boundary condition, on distorted meshes."""

import numpy as np

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._mesh.cell_types import lagrange
from chaosfem._mesh.quadrature import quadrature

CELL_TYPES = ["triangle", "quad", "tetra", "hex"]
WAVE = np.array([2.3, 1.7, 1.1])
GROWTH = np.array([0.6, -0.4, 0.3])
TRANSFER = 2.0


def unit_mesh(cell_type, cells):
    build = cf.Mesh.rectangle if cell_type in ("triangle", "quad") else cf.Mesh.box
    return build(cells=cells, cell_type=cell_type)


def distorted_mesh(cell_type, cells, amount=0.2):
    """Inner points move at random, by up to `amount` cell widths."""
    mesh = unit_mesh(cell_type, cells)
    shift = np.random.default_rng(1).uniform(-amount, amount, mesh.points.shape) / cells
    inner = (mesh.points > 0) & (mesh.points < 1)
    return cf.Mesh(mesh.points + shift * inner, mesh.cells, boundaries=mesh.boundaries)


def exact(x):
    return np.sin(WAVE[: len(x)] @ x + 0.4)


def gradient(x):
    return WAVE[: len(x), None] * np.cos(WAVE[: len(x)] @ x + 0.4)


def conductivity(x):
    return np.exp(GROWTH[: len(x)] @ x)


def source(x):
    wave = WAVE[: len(x)]
    return conductivity(x) * (wave @ wave * exact(x) - GROWTH[: len(x)] @ gradient(x))


def problem(mesh):
    def top_ambient(x):
        return exact(x) + conductivity(x) * gradient(x)[-1] / TRANSFER

    return cf.Diffusion(
        mesh,
        conductivity,
        source=source,
        dirichlet=exact,
        neumann={"right": lambda x: conductivity(x) * gradient(x)[0]},
        robin={"top": (TRANSFER, top_ambient)},
    )


def energy_error(u, exact_gradient=gradient, weight=conductivity):
    """By plain quadrature in NumPy. The Robin term is of higher order and left out."""
    mesh = u.mesh
    rule = quadrature(unwrap(mesh).kind, 2 * u.order + 3)
    corners = mesh.points[mesh.cells]
    x = np.einsum("qv,cva->acq", lagrange(unwrap(mesh).kind, 1).values(rule.points), corners).reshape(mesh.dim, -1)
    jacobians = np.einsum("qvr,cva->cqra", lagrange(unwrap(mesh).kind, 1).gradients(rule.points), corners)
    values = u.mean()[unwrap(mesh).topology.nodes(u.order).of_cells]
    reference = np.einsum("qir,ci->cqr", lagrange(unwrap(mesh).kind, u.order).gradients(rule.points), values)
    computed = np.linalg.solve(jacobians, reference[..., None]).reshape(-1, mesh.dim).T
    measures = (np.abs(np.linalg.det(jacobians)) * rule.weights).ravel()
    return np.sqrt((measures * weight(x) * np.square(computed - exact_gradient(x)).sum(axis=0)).sum())
