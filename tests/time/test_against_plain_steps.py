"""The matrices of scikit-fem, integrated exactly in time, against the modes and the draws."""

import numpy as np
import pytest
import skfem
from scipy.linalg import expm
from skfem.helpers import dot, grad

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._galerkin.discretisation import discretise
from support.closed_forms import halves
from support.in_time import every_term_in_time, parameters_of
from support.manufactured import unit_mesh

TIMES = [0.01, 0.1, 0.6]


def posed(mesh):
    conductivity = cf.exp(cf.AffineField(0, [lambda x: 0.4 * x[0]], cf.Normal()))
    storage = cf.exp(cf.AffineField(1, [lambda x: 0.3 * x[1]], cf.Normal()))
    terms = {"source": 3, "dirichlet": {"left": 2}, "robin": {"top": (1.5, 4)}}
    return cf.Diffusion(mesh, conductivity, **terms, storage=storage, initial=2)


def true_values(mesh, y):
    """At the vertices, as (times, vertices)."""
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP2(), intorder=8)
    top = basis.boundary(lambda x: x[1] == 1)
    stiffness = skfem.BilinearForm(lambda u, v, w: np.exp(0.4 * w.x[0] * y[0]) * dot(grad(u), grad(v))).assemble(basis)
    stiffness += skfem.BilinearForm(lambda u, v, w: 1.5 * u * v).assemble(top)
    mass = skfem.BilinearForm(lambda u, v, w: np.exp(1 + 0.3 * w.x[1] * y[1]) * u * v)
    mass = mass.assemble(skfem.Basis(basis.mesh, basis.elem, intorder=4))
    # This is the load of u - 2.
    load = skfem.LinearForm(lambda v, w: 3 * v).assemble(basis) + skfem.LinearForm(lambda v, w: 3 * v).assemble(top)
    free = np.flatnonzero(basis.doflocs[0] > 0)
    stiffness, mass = (matrix[free][:, free].toarray() for matrix in (stiffness, mass))
    steady = np.linalg.solve(stiffness, load[free])
    values = np.full((len(TIMES), basis.N), 2.0)
    values[:, free] += [steady - expm(-time * np.linalg.solve(mass, stiffness)) @ steady for time in TIMES]
    return values[:, : len(mesh.points)]


def test_modes_and_draws_agree_with_the_matrix_exponential():
    mesh = cf.Mesh.rectangle(cells=3, cell_type="triangle")
    u = cf.solve(posed(mesh), cf.IndexSet.total_degree(2, 6), order=2, times=TIMES, rtol=1e-12).at(mesh.points)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    values = np.array([true_values(mesh, (a, b)) for a in nodes for b in nodes])
    mean = np.tensordot(weights, values, 1)
    np.testing.assert_allclose(u.mean(), mean, atol=3e-6)
    np.testing.assert_allclose(u.std(), np.sqrt(np.tensordot(weights, (values - mean) ** 2, 1)), atol=3e-6)

    ensemble = cf.sample(posed(mesh), 8, order=2, times=TIMES)
    for y, draw in zip(parameters_of(ensemble), ensemble.at(mesh.points).values, strict=True):
        np.testing.assert_allclose(draw, true_values(mesh, y), atol=1e-3)


@pytest.mark.parametrize("initial", ["steady", 4])
@pytest.mark.parametrize(("cell_type", "order"), [("triangle", 1), ("quad", 2), ("tetra", 1), ("hex", 1)])
def test_the_methods_agree_on_every_term_and_close_their_budgets(cell_type, order, initial):
    mesh = halves(unit_mesh(cell_type, 4 if order == 1 and cell_type != "hex" else 2))
    problem = every_term_in_time(mesh, initial)
    times = np.array([0, 0.05, 0.4, 0.45, 1.2])
    u = cf.solve(problem, cf.IndexSet.total_degree(2, 5), order=order, times=times, rtol=1e-7)
    ensemble = cf.sample(problem, 16, order=order, times=times)
    y = parameters_of(ensemble)
    np.testing.assert_allclose(u.at(mesh.points)(y), ensemble.at(mesh.points).values, atol=5e-3)

    sinks = [*map(cf.Flux, mesh.boundaries), cf.Leakage(), cf.Storage()]
    for sink in sinks:
        np.testing.assert_allclose(u.quantity(sink)(y)[:, 1:], ensemble.quantity(sink).values[:, 1:], atol=0.03)

    def supplied(b):
        source = np.where(times > 0.4, 1 + b, 2.0 * ((times > 0) | (initial != "steady")))
        return source / 2 - (times > 0.1) * (times <= 0.7)

    total = sum(u.quantity(sink) for sink in sinks)
    drawn = sum(ensemble.quantity(sink) for sink in sinks)
    np.testing.assert_allclose(drawn.values, [supplied(b) for _, b in y], atol=1e-7)
    np.testing.assert_allclose(total(y), [supplied(b) for _, b in y], atol=1e-7)
    assert np.count_nonzero(np.abs(total.modes).max(axis=0) > 1e-8) == 2


def test_all_shifts_share_their_patterns_and_transfers():
    steady = discretise(unwrap(posed(cf.Mesh.rectangle(cells=48, cell_type="triangle"))), 1, 4)
    assert steady.hierarchy.grids
    for shift in (0.1, 1e4):
        shifted = steady.shifted(shift)
        assert shifted.space.pattern is steady.space.pattern
        for own, kept in zip(shifted.hierarchy.grids, steady.hierarchy.grids, strict=True):
            assert own.prolongation is kept.prolongation
