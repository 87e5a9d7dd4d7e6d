"""A problem with every term at once, against tensor Gauss collocation over scikit-fem on the same mesh."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.spatial import KDTree
from skfem.helpers import dot, grad
from skfem.io.meshio import from_meshio

import chaosfem as cf
from support import chaos
from support.chaos import relative_error
from support.closed_forms import halves
from support.manufactured import unit_mesh
from support.unstructured import rotation

ELEMENTS = {("triangle", 2): skfem.ElementTriP2, ("quad", 1): skfem.ElementQuad1}
ELEMENTS |= {("tetra", 2): skfem.ElementTetP2, ("hex", 1): skfem.ElementHex1}
MEASURES = [chaos.normal(), chaos.uniform(), chaos.uniform(), chaos.normal()]
WELL = np.array([0.81, 0.18, 0.05])
RADIUS = 0.02


def posed(mesh):
    """The parameters serve several terms each, which keeps the collocation small."""
    a, b, c, d = (cf.Parameter(measure.distribution) for measure in MEASURES)
    sand = cf.exp(a * (lambda x: 0.25 * x[1]))
    principal_values = [sand, cf.square(1 + 0.1 * b) / 4, 0.1 * sand][: mesh.dim]
    return cf.Diffusion(
        mesh,
        {"first": cf.Anisotropic(*principal_values, axes=rotation(mesh.dim)), "second": (2 + 0.3 * b) * thickness},
        source={"first": cf.exp(0.3 * d), "second": 1 + c},
        dirichlet={"left": cf.exp(0.2 * a) * (lambda x: x[-1])},
        neumann={"right": -cf.exp(0.2 * c)},
        robin={"top": (3 * cf.exp(0.3 * c), 1 + d)},
        leakage={"second": (2 + 0.4 * c, cf.exp(0.1 * d))},
        wells=[cf.Well(WELL[: mesh.dim], -cf.exp(0.2 * d), radius=RADIUS)],
    )


def thickness(x):
    return 1 + x[0]


def well_load(basis):
    """The bore lies in one cell, and the mean of a quadratic over it is that at 2 dim points."""
    dim = basis.mesh.dim()
    arms = RADIUS * np.sqrt(dim / (dim + 2)) * np.hstack([np.eye(dim), -np.eye(dim)])
    return np.asarray(basis.probes(WELL[:dim, None] + arms).mean(axis=0)).ravel()


def collocation(mesh, order):
    """The nodes, and at each sample the values there and the leakage."""
    name = {"hex": "hexahedron"}.get(mesh.cell_type, mesh.cell_type)
    theirs = from_meshio(meshio.Mesh(mesh.points.copy(), [(name, mesh.cells.copy())]))
    element = ELEMENTS[mesh.cell_type, order]()
    first, second = (skfem.Basis(theirs, element, elements=mesh.regions[key], intorder=7) for key in mesh.regions)
    right, top = (
        skfem.FacetBasis(theirs, element, facets=theirs.facets_satisfying(side), intorder=7)
        for side in (lambda x: x[0] > 1 - 1e-9, lambda x: x[-1] > 1 - 1e-9)
    )

    def along(axis, weight):
        direction = rotation(mesh.dim)[:, axis, None, None]
        form = skfem.BilinearForm(lambda u, v, w: weight(w.x) * dot(direction, grad(u)) * dot(direction, grad(v)))
        return form.assemble(first).toarray()

    mass = skfem.BilinearForm(lambda u, v, w: u * v)
    of_first, of_second, of_right, of_top = (mass.assemble(basis).toarray() for basis in (first, second, right, top))
    across = along(1, lambda x: 1)
    layer = skfem.BilinearForm(lambda u, v, w: thickness(w.x) * dot(grad(u), grad(v))).assemble(second).toarray()
    well = well_load(skfem.Basis(theirs, element))
    nodes = first.doflocs
    free = nodes[0] > 1e-9

    samples, weights, _ = chaos.tensor_rule(MEASURES, (7, 5, 5, 6))
    sands = {}
    for a in set(samples[:, 0]):
        ratios = {0: 1, 2: 0.1} if mesh.dim == 3 else {0: 1}
        sands[a] = sum(ratio * along(axis, lambda x, a=a: np.exp(0.25 * a * x[1])) for axis, ratio in ratios.items())
    solutions = []
    leakages = []
    for a, b, c, d in samples:
        h = 3 * np.exp(0.3 * c)
        bed = 2 + 0.4 * c
        matrix = sands[a] + (1 + 0.1 * b) ** 2 / 4 * across + (2 + 0.3 * b) * layer + h * of_top + bed * of_second
        loads = np.exp(0.3 * d) * of_first + (1 + c + bed * np.exp(0.1 * d)) * of_second
        loads += h * (1 + d) * of_top - np.exp(0.2 * c) * of_right
        u = np.exp(0.2 * a) * nodes[-1] * ~free
        u[free] = np.linalg.solve(
            matrix[free][:, free], (loads.sum(axis=1) - np.exp(0.2 * d) * well - matrix @ u)[free]
        )
        solutions.append(u)
        leakages.append(bed * (of_second @ (u - np.exp(0.1 * d))).sum())
    return nodes.T, np.array(solutions), np.array(leakages), weights


@pytest.mark.parametrize(("cell_type", "order"), ELEMENTS)
def test_mean_and_variance(cell_type, order):
    mesh = halves(unit_mesh(cell_type, 2))
    problem = posed(mesh)
    u = cf.solve(problem, cf.IndexSet.total_degree(4, 7), order=order, quadrature=7, rtol=1e-11)
    nodes, values, leakages, weights = collocation(mesh, order)
    values = values[:, KDTree(nodes).query(u.nodes)[1]]
    mean = weights @ values
    assert relative_error(u.mean(), mean) < 1e-6
    assert relative_error(u.variance(), weights @ (values - mean) ** 2) < 1e-6
    leakage = u.quantity(cf.Leakage())
    assert leakage.mean() == pytest.approx(weights @ leakages, rel=1e-6)
    assert leakage.variance() == pytest.approx(weights @ leakages**2 - leakage.mean() ** 2, rel=1e-5)


def test_the_assembled_system_is_the_one_that_is_solved():
    problem = posed(halves(unit_mesh("triangle", 4)))
    indices = cf.IndexSet.total_degree(4, 2)
    system = cf.assemble(problem, indices)
    vector = cf.solve(problem, indices, rtol=1e-12).modes[system.free_nodes].T.ravel()
    assert relative_error(system.operator @ vector, system.rhs) < 1e-10


@pytest.mark.parametrize(
    "options",
    [{}, {"goal": cf.Leakage()}, pytest.param({"strategy": cf.Strategy(form="bound")}, marks=pytest.mark.slow)],
)
def test_adaptive_runs_agree_with_true_solves(options, tmp_path):
    problem = posed(halves(unit_mesh("triangle", 2)))
    result = cf.adapt(problem, rtol=2e-2, order=2, checkpoint=tmp_path / "u", **options)
    assert result.converged
    u = cf.load(tmp_path / "u", problem)
    finer = cf.solve(problem.with_mesh(u.mesh), cf.IndexSet.total_degree(4, 4), order=2)
    assert relative_error(u.std(), finer.std()) < 2e-2
    assert cf.check(finer, samples=4).error < 1e-3
