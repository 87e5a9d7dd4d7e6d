"""On a large mesh that is kept, the indices are found on an algebraic level, and the weak modes stay there."""

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._api.facade import unwrap
from support.chaos import relative_error
from support.levels import distance, level_sizes
from support.unstructured import delaunay_mesh

KEEP = cf.Strategy(refinement="none")
MESH = delaunay_mesh(2, 72)
FIELD = cf.karhunen_loeve(MESH, cf.Matern(0.6, 0.7, 2.5), terms=5)


def speck(x):
    """A few cells, which no link of the algebraic level need have as its home."""
    return 0.5 * (np.hypot(x[0] - 0.05, x[1] - 0.5) < 0.025)


PROBLEMS = {
    "source": lambda: cf.Diffusion(MESH, cf.exp(FIELD), source=1, dirichlet={"left": 0}),
    "heads": lambda: cf.Diffusion(
        MESH, cf.exp(FIELD), dirichlet={"left": cf.AffineField(lambda x: 101 + x[1], [0.1], cf.Normal()), "right": 100}
    ),
    "fluids": lambda: cf.Diffusion(MESH, cf.exp(FIELD), dirichlet=None, robin={"left": (5, 353), "right": (2, 293)}),
    "almost held": lambda: cf.Diffusion(
        MESH, cf.exp(FIELD), dirichlet=None, robin={"left": (1e5, 353), "right": (1e5, 293)}
    ),
    "affine": lambda: cf.Diffusion(MESH, cf.cosine_field(0.6, terms=8), source=1),
    "speck": lambda: cf.Diffusion(
        MESH, cf.exp(FIELD + cf.AffineField(0, [speck], cf.Normal())), source=1, dirichlet={"left": 0}
    ),
    "anisotropy, leakage and a well": lambda: cf.Diffusion(
        MESH,
        cf.Anisotropic(cf.exp(FIELD), cf.exp(FIELD) / 30, axes=0.4),
        dirichlet={"left": 0},
        leakage=(lambda x: 3.0 * (x[0] > 0.6), 1),
        wells=[cf.Well((0.7, 0.7), -0.1, radius=1e-3)],
    ),
    "lognormal source": lambda: cf.Diffusion(MESH, cf.exp(FIELD), source=cf.lognormal(1, 0.6), dirichlet={"left": 0}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_answer_is_that_of_the_mesh(name):
    problem = PROBLEMS[name]()
    result = cf.adapt(problem, rtol=0.02, strategy=KEEP)
    u = result.solution
    assert result.converged
    assert u.mesh is MESH
    assert result.estimate.spatial == 0
    if name in ("source", "heads"):
        assert result.history[-1].unknowns < 0.8 * result.history[-1].dofs

    wider = cf.IndexSet([*u.indices, *result.estimate.detail])
    exact = cf.solve(problem, wider, rtol=1e-7 if name == "almost held" else 1e-5)
    assert 0.9 < result.estimate.total / distance(problem, u, exact) < 1.7
    assert relative_error(u.std(), exact.std()) < 0.03
    assert exact.iterations <= 20


def test_a_solution_on_a_algebraic_level_is_saved_and_resumed(tmp_path):
    problem = PROBLEMS["heads"]()
    u = cf.adapt(problem, rtol=0.03, strategy=KEEP, checkpoint=tmp_path / "u").solution
    loaded = cf.load(tmp_path / "u")
    assert len(level_sizes(loaded)) == 2
    np.testing.assert_array_equal(loaded.modes, u.modes)
    left, right = (loaded.quantity(cf.Flux(name)) for name in ("left", "right"))
    np.testing.assert_allclose(left.modes, -right.modes, atol=1e-8)
    tight = cf.adapt(problem, rtol=0.015, strategy=KEEP, start=tmp_path / "u")
    assert tight.converged
    assert list(tight.solution.indices)[: len(u.indices)] == list(u.indices)


def test_a_limit_on_the_dofs_counts_the_nodes_of_the_mesh():
    with pytest.warns(cf.Warning, match="max_dofs"):
        result = cf.adapt(PROBLEMS["source"](), rtol=1e-3, strategy=KEEP, max_dofs=60_000)
    assert 1 < len(result.solution.indices) <= 60_000 / len(MESH.points)


def test_a_search_on_the_algebraic_level_serves_a_mesh_that_is_refined_too():
    result = cf.adapt(PROBLEMS["source"](), rtol=0.012)
    assert result.converged
    assert cf.estimate(result.solution).total == pytest.approx(result.estimate.total, rel=0.2)


@pytest.mark.parametrize(("rtol", "degree"), [(0.03, 1), (1e-3, 2)])
def test_one_point_serves_cells_that_resolve_the_coefficient_to_the_tolerance(rtol, degree):
    problem = cf.Diffusion(MESH, cf.exp(cf.cosine_field(0.4, terms=2)), source=1)
    result = cf.adapt(problem, rtol=rtol, strategy=KEEP)
    assert unwrap(result.solution).record.quadrature == degree
    one, many = (cf.solve(problem, result.solution.indices, quadrature=each) for each in (degree, 6))
    assert distance(problem, one, many) < 0.05 * rtol * many.energy


@pytest.mark.parametrize("data", [{"coefficient": lambda x: 1 + (x[0] > 0.5)}, {"source": lambda x: x[0] > 0.5}])
def test_one_point_never_serves_a_function_of_the_user(data):
    problem = cf.Diffusion(MESH, **{"coefficient": 1, "source": 1} | data)
    assert unwrap(cf.adapt(problem, rtol=0.1, strategy=KEEP).solution).record.quadrature == 2


def test_a_lognormal_level_keeps_its_higher_modes():
    """They shift the solution, which takes no energy."""
    problem = cf.Diffusion(MESH, cf.exp(FIELD), source=0.1, dirichlet={"left": cf.lognormal(1, 0.6)})
    u = cf.adapt(problem, rtol=0.02, strategy=KEEP).solution
    assert len(level_sizes(u)) == 2
    assert u.at((0, 0.5)).std() == pytest.approx(0.6, rel=1e-3)
