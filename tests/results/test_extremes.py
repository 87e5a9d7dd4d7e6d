"""Maximum, Minimum and Gradient, of expansions and of draws."""

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf
from support.closed_forms import halves
from support.manufactured import CELL_TYPES, distorted_mesh
from support.solution_samples import ELEMENTS


def both(problem, degree=1, order=1):
    indices = cf.IndexSet.total_degree(len(problem.parameters), degree)
    return cf.solve(problem, indices, order=order, rtol=1e-12), cf.sample(problem, 1024, order=order)


def test_the_maximum_is_not_that_of_the_hottest_node_of_the_mean():
    sides = {"left": cf.Parameter(cf.Normal(90, 5), name="left"), "right": cf.Parameter(cf.Normal(89, 6), name="right")}
    u, ensemble = both(cf.Diffusion(halves(cf.Mesh.rectangle(cells=4)), 1, dirichlet=sides))
    exact = 1 - stats.norm.cdf(100, 90, 5) * stats.norm.cdf(100, 89, 6)
    for result in (u, ensemble):
        hottest = result.quantity(cf.Maximum())
        assert abs(hottest.probability_above(100) - exact) < 3 * hottest.standard_error("probability_above", 100)
        both_ends = hottest + result.quantity(cf.Minimum())
        assert abs(both_ends.mean() - 179) < 3 * both_ends.standard_error() < 0.1
        assert result.quantity(cf.Minimum(boundary="left")).std() == pytest.approx(5, rel=0.01)
    indices = u.quantity(cf.Maximum("first")).sobol()
    assert indices.names == ("left", "right")
    assert indices.total[0] > 0.6 > indices.total[1] > 0.1


def test_the_maximum_of_an_expansion_is_that_over_all_nodes():
    mesh = cf.Mesh.rectangle(cells=12)
    field = cf.karhunen_loeve(mesh, cf.Matern(0.7, 0.4, 2.5), terms=6)
    u = cf.solve(cf.Diffusion(mesh, 1, source=cf.exp(field)), cf.IndexSet.total_degree(6, 2))
    np.testing.assert_allclose(u.quantity(cf.Maximum()).values, cf.apply(np.max, u).values, rtol=1e-12)
    assert cf.check(u, cf.Maximum(), samples=2).quantity_errors < 0.2 * u.std().max()


@pytest.mark.parametrize(("cell_type", "order"), ELEMENTS)
def test_the_gradient_of_a_plane_is_exact_anywhere(cell_type, order):
    mesh = distorted_mesh(cell_type, 2)
    slope = np.array([1, -2, 3][: mesh.dim])
    plane = cf.AffineField(7, [lambda x: slope @ x], cf.Normal(2, 0.5))
    problem = cf.Diffusion(mesh, 1, dirichlet=plane)
    direction = np.array([3, 4, 0][: mesh.dim])
    u, ensemble = cf.solve(problem, [[0], [1]], order=order, rtol=1e-12), cf.sample(problem, 8, order=order)
    for point in (mesh.points[0], mesh.points[len(mesh.points) // 2], np.full(mesh.dim, 0.3)):
        gradient = u.quantity(cf.Gradient(point, direction))
        assert (gradient.mean(), gradient.std()) == pytest.approx((-2, 0.5))
        assert np.abs((ensemble.quantity(cf.Gradient(point, direction)) - gradient).values).max() < 1e-8


@pytest.mark.parametrize("cell_type", CELL_TYPES[:2])
def test_bad_quantities_are_named(cell_type):
    problem = cf.Diffusion(distorted_mesh(cell_type, 2), cf.Uniform(1, 2), source=1)
    u = cf.solve(problem, [[0]])
    for ask, message in (
        (lambda: cf.Gradient((0, 0), (0, 0)), "not all zero"),
        (lambda: cf.Gradient((0, 0), (1, 0, 0)), "2 coordinates"),
        (lambda: cf.Maximum("a", boundary="b"), "not both"),
        (lambda: u.quantity(cf.Minimum("chip")), "chip"),
        (lambda: u.quantity(cf.Gradient((3, 3), (1, 0))), "outside"),
        (lambda: cf.adapt(problem, rtol=0.1, goal=cf.Maximum()), "can be no goal"),
        (lambda: cf.bracket(u, cf.Gradient((0.5, 0.5), (1, 0))), "Gradient"),
    ):
        with pytest.raises(cf.Error, match=message):
            ask()
