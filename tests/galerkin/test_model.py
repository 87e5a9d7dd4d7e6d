"""What drivers ask of a model: A, M, F and solvers for A + sM."""

import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._api.posing import Posing
from chaosfem._galerkin.discretisation import discretise
from chaosfem._galerkin.model import GalerkinModel
from chaosfem._galerkin.right_hand_side import RightHandSide
from chaosfem._terms.problem import Problem

DEGREE = 8


def galerkin_model(cells, degree=DEGREE):
    mesh = cf.Mesh.rectangle(cells=cells, cell_type="triangle")
    conductivity = cf.exp(cf.AffineField(0, [lambda x: 0.4 * x[0]], cf.Normal()))
    steady = unwrap(cf.Diffusion(mesh, conductivity, source=3, dirichlet={"left": 2}, robin={"top": (1.5, 4)}))
    storage = Posing().leakage((cf.exp(cf.AffineField(1, [lambda x: 0.3 * x[1]], cf.Normal())), 0))
    problem = Problem(steady.mesh, steady.stiffness, steady.terms, storage)
    indices = unwrap(cf.IndexSet.total_degree(2, degree))
    return GalerkinModel(RightHandSide(discretise(problem, 1, 4)), indices, rtol=1e-11)


def backward_euler(model, u, step, count):
    solve = model.solver(1 / step)
    for _ in range(count):
        u = solve(model.load() + model.mass(u) / step, start=u)
    return u


def true_steps(mesh, y, step, count):
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1(), intorder=4)
    top = basis.boundary(lambda x: x[1] == 1)
    stiffness = skfem.BilinearForm(lambda u, v, w: np.exp(0.4 * w.x[0] * y[0]) * dot(grad(u), grad(v))).assemble(basis)
    stiffness += skfem.BilinearForm(lambda u, v, w: 1.5 * u * v).assemble(top)
    mass = skfem.BilinearForm(lambda u, v, w: np.exp(1 + 0.3 * w.x[1] * y[1]) * u * v).assemble(basis)
    load = skfem.LinearForm(lambda v, w: 3 * v).assemble(basis) + skfem.LinearForm(lambda v, w: 6 * v).assemble(top)
    fixed = np.flatnonzero(mesh.points[:, 0] == 0)
    u = np.zeros(basis.N)
    for _ in range(count):
        system = skfem.enforce(stiffness + mass / step, load + mass @ u / step, x=np.full(basis.N, 2.0), D=fixed)
        u = spsolve(*system)
    return u


@pytest.mark.parametrize("step", [0.01, 1.0])
def test_backward_euler_through_the_operators_agrees_with_collocation(step):
    model = galerkin_model(6)
    u = backward_euler(model, model.layout.zeros(), step, count=2)
    modes = u[model.discretisation.space.new_of, : len(model.indices)]

    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    values = np.array([true_steps(model.discretisation.mesh, (a, b), step, count=2) for a in nodes for b in nodes])
    mean = weights @ values
    np.testing.assert_allclose(modes[:, 0], mean, atol=1e-7)
    np.testing.assert_allclose(np.linalg.norm(modes[:, 1:], axis=1), np.sqrt(weights @ (values - mean) ** 2), atol=1e-6)


def test_every_shift_is_solved_with_the_same_patterns_and_transfers():
    model = galerkin_model(48, degree=2)
    steady = model.discretisation
    load = model.load()
    assert steady.hierarchy.grids
    for shift in (0.1, 1e4):
        shifted = steady.shifted(shift)
        assert shifted.space.pattern is steady.space.pattern
        for own, kept in zip(shifted.hierarchy.grids, steady.hierarchy.grids, strict=True):
            assert own.prolongation is kept.prolongation
        u = model.solver(shift)(load)
        residual = load - model.stiffness(u) - shift * model.mass(u)
        assert np.abs(model.layout.free_rows(residual)).max() < 1e-8 * np.abs(model.stiffness(u)).max()
