from functools import partial

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf
from chaosfem import IndexSet
from chaosfem._api.facade import unwrap
from support.chaos import relative_error
from support.unstructured import delaunay_mesh, irregular_mesh

NAMES = ["auto", "mean", "kronecker", "inverse"]
COEFFICIENTS = {
    "log-uniform": cf.exp(cf.cosine_field(2, terms=2)),
    "lognormal": cf.exp(cf.cosine_field(1, terms=2, distribution=cf.Normal())),
    "log-gamma": cf.exp(cf.cosine_field(0.3, terms=2, distribution=stats.gamma(2))),
    "square": cf.square(cf.cosine_field(0.7, terms=2)),
    "affine": cf.cosine_field(0.7, terms=2, distribution=stats.beta(2, 5)),
    "parametric": cf.Parametric(lambda x, y: 1 / (2 + x[0] * y[0] + 0.2 * y[1]), [cf.Uniform()] * 2),
}
SETS = {"closed": IndexSet.total_degree(2, 3), "gaps": IndexSet([[2, 1], [0, 0], [0, 3], [1, 0]])}


def problem_with(coefficient, mesh):
    return cf.Diffusion(mesh, coefficient, source=1, dirichlet={"left": lambda x: x[1]}, robin={"top": (3, 1)})


@pytest.mark.parametrize("indices", SETS.values(), ids=SETS)
@pytest.mark.parametrize("coefficient", COEFFICIENTS.values(), ids=COEFFICIENTS)
def test_each_is_symmetric_positive_definite_and_gives_the_same_solution(coefficient, indices):
    problem = problem_with(coefficient, irregular_mesh("quad", 2))
    for name in NAMES:
        system = cf.assemble(problem, indices, preconditioner=name)
        identity = np.eye(len(system.rhs))
        matrix = system.preconditioner @ identity
        assert relative_error(matrix.T, matrix) < 1e-12
        assert np.linalg.eigvalsh(matrix).min() > 0
        expected = system.solution(np.linalg.solve(system.operator @ identity, system.rhs))
        u = cf.solve(problem, indices, preconditioner=name, rtol=1e-12)
        assert relative_error(u.modes, expected.modes) < 1e-10
        assert u.energy == pytest.approx(expected.energy, rel=1e-11)


@pytest.mark.parametrize("name", NAMES)
def test_each_stays_symmetric_over_multigrid(name):
    problem = problem_with(COEFFICIENTS["lognormal"], irregular_mesh("triangle", 7).refined().refined())
    system = cf.assemble(problem, SETS["gaps"], order=2, preconditioner=name)
    assert not unwrap(system).model.discretisation.spatial_solver(4).is_exact
    vectors = np.random.default_rng(0).normal(size=(len(system.rhs), 6))
    gram = vectors.T @ (system.preconditioner @ vectors)
    assert relative_error(gram.T, gram) < 1e-12
    assert np.linalg.eigvalsh(gram).min() > 0


@pytest.mark.parametrize("name", ["kronecker", "inverse"])
def test_a_coefficient_that_separates_is_inverted_at_once(name):
    coefficient = cf.exp(cf.AffineField(lambda x: 3 * x[0], [1, 0.5], cf.Normal()))
    problem = cf.Diffusion(irregular_mesh("quad", 4), coefficient, source=1)
    assert cf.solve(problem, SETS["closed"], preconditioner=name).iterations == 1


def test_the_inverse_preconditioner_needs_an_exponential_to_stand_in():
    problem = problem_with(cf.AffineField(1, [1, 1], stats.gamma(2)), irregular_mesh("quad", 2))
    with pytest.raises(ValueError, match="bounded or normal"):
        cf.solve(problem, SETS["closed"], preconditioner="inverse")


def test_the_default_needs_few_iterations_at_high_contrast():
    problem = cf.gallery.bespalov_xu("kl", "exp", 5.0, terms=3, cells=64)
    assert cf.solve(problem, IndexSet.total_degree(3, 4)).iterations <= 25


def layered(std):
    box = cf.Mesh.box((0, 2000), (0, 2000), (0, 45), cells=(20, 20, 9))
    layers = {str(k): lambda x, k=k: x[2] // 15 == k for k in range(3)}
    mesh = cf.Mesh(box.points, box.cells, boundaries=box.boundaries).with_regions(layers)
    modes = [{"1": std}, {"0": lambda x: std * np.cos(x[0] / 700)}, {"2": std}]
    field = cf.AffineField({"0": 2, "1": -6, "2": 0.5}, modes, cf.Normal())
    return cf.Diffusion(mesh, cf.exp(field), source={"0": 1}, dirichlet={"left": 0})


def held_on_one_side(dim, cells, std):
    mesh = delaunay_mesh(dim, cells)
    field = cf.karhunen_loeve(mesh, cf.Matern(std, 0.5, 2.5), terms=3)
    return cf.Diffusion(mesh, cf.exp(field), source=1, dirichlet={"left": 0})


@pytest.mark.parametrize(
    "build", [layered, partial(held_on_one_side, 2, 75), partial(held_on_one_side, 3, 14)], ids=["layers", "2D", "3D"]
)
@pytest.mark.filterwarnings("ignore:truncation")
def test_the_default_takes_at_most_twice_the_cycles_of_a_deterministic_solve(build):
    problem = build(1.5)
    cycles = cf.solve(problem.at(np.zeros(3)), rtol=1e-6).iterations
    assert cf.solve(problem, IndexSet.total_degree(3, 3), rtol=1e-6, quadrature=2).iterations <= 2 * cycles


def test_the_default_stays_positive_definite_with_chebyshev_steps():
    system = cf.assemble(layered(2.5), IndexSet.total_degree(3, 2))
    vectors = np.random.default_rng(0).normal(size=(len(system.rhs), 4))
    gram = vectors.T @ (system.preconditioner @ vectors)
    assert relative_error(gram.T, gram) < 1e-10
    assert np.linalg.eigvalsh(gram).min() > 0


@pytest.mark.parametrize("name", NAMES[1:])
@pytest.mark.parametrize("rtol", [1e-2, 1e-5, 1e-8])
def test_rtol_bounds_the_error_in_energy(name, rtol):
    problem, indices = cf.gallery.bespalov_xu("kl", "exp", 3.0, terms=3, cells=8), IndexSet.total_degree(3, 3)
    system, exact = cf.assemble(problem, indices), cf.solve(problem, indices, rtol=1e-13)
    u = cf.solve(problem, indices, rtol=rtol, preconditioner=name)
    error = (u.modes - exact.modes)[system.free_nodes].T.ravel()
    assert np.sqrt(error @ (system.operator @ error)) <= 2 * rtol * exact.energy
