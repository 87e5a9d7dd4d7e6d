"""Without parameters, the iterations of a solve count V-cycles."""

import numpy as np
import pytest
from scipy.sparse import kron
from scipy.sparse.linalg import spsolve

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._fem.matrices import to_scipy
from chaosfem._galerkin.discretisation import discretise
from support.chaos import relative_error
from support.manufactured import CELL_TYPES, unit_mesh
from support.unstructured import delaunay_mesh, irregular_mesh, moved

each_order = pytest.mark.parametrize("order", [1, 2])
MOST_CYCLES = 30


def cycles(mesh, order=1, coefficient=1, **conditions):
    """Also checks that a hierarchy is in use and that the equations hold."""
    problem = cf.Diffusion(mesh, coefficient, source=1, **conditions)
    u, system = cf.solve(problem, order=order), cf.assemble(problem, order=order)
    assert not unwrap(system).model.discretisation.spatial_solver(1).is_exact
    residual = system.rhs - system.operator @ u.modes[system.free_nodes, 0]
    assert residual @ (system.preconditioner @ residual) < 1e-12 * u.energy**2
    return u.iterations


def graded(mesh, steps):
    for _ in range(steps):
        mesh = mesh.refined((mesh.cells == 0).any(axis=1))
    return mesh


@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
@pytest.mark.parametrize("cells", [37, 64, 127, 129, (201, 23), (2, 1500)])
def test_plane_grids_of_any_size(cell_type, cells):
    assert cycles(unit_mesh(cell_type, cells)) <= MOST_CYCLES


@pytest.mark.parametrize("cell_type", ["tetra", "hex"])
@pytest.mark.parametrize("cells", [11, 17, (31, 7, 13)])
def test_solid_grids_of_any_size(cell_type, cells):
    assert cycles(unit_mesh(cell_type, cells)) <= MOST_CYCLES


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_second_order_elements(cell_type):
    assert cycles(unit_mesh(cell_type, 45 if cell_type in ("triangle", "quad") else 7), 2) <= MOST_CYCLES


@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
@pytest.mark.parametrize(
    ("order", "refined"),
    [(1, False), (2, False), (1, True)],
)
def test_stretched_cells(cell_type, order, refined):
    mesh = cf.Mesh.rectangle((0, 100), cells=16 if refined else 64, cell_type=cell_type)
    mesh = mesh.refined().refined() if refined else mesh
    assert cycles(mesh, order, dirichlet={"left": 0}) <= 2 * MOST_CYCLES


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", ["tetra", "hex"])
def test_a_thin_layer(cell_type, order):
    mesh = cf.Mesh.box((0, 100), (0, 100), cells=14 // order, cell_type=cell_type)
    assert cycles(mesh, order, dirichlet={"left": 0}) <= 2 * MOST_CYCLES


@each_order
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_uniform_refinement_of_an_irregular_mesh(cell_type, order):
    mesh = irregular_mesh(cell_type, 3)
    for _ in range((6 if mesh.dim == 2 else 3) - order):
        mesh = mesh.refined()
    assert cycles(mesh, order, dirichlet={"left": 0}, robin={"top": (5, 1)}) <= MOST_CYCLES


@each_order
@pytest.mark.parametrize("cell_type", ["triangle", "tetra"])
def test_many_small_local_steps_keep_cycles_few_and_levels_fewer(cell_type, order):
    mesh, generator = graded(unit_mesh(cell_type, 3), 40), np.random.default_rng(0)
    for _ in range(100):
        mesh = mesh.refined(generator.integers(len(mesh.cells), size=12 if mesh.dim == 2 else 2))
    assert cycles(mesh, order, dirichlet={"right": 0}) <= MOST_CYCLES
    problem = cf.Diffusion(mesh, 1, dirichlet={"right": 0})
    discretisation = discretise(unwrap(problem), order, 2 * order)
    assert 0 < len(discretisation.hierarchy.grids) < 15


@pytest.mark.parametrize(("dim", "cells", "order"), [(2, 120, 1), (3, 15, 1), (3, 15, 2)])
def test_imported_meshes_get_an_algebraic_hierarchy(dim, cells, order):
    mesh = delaunay_mesh(2, cells) if dim == 2 else irregular_mesh("tetra" if order == 1 else "hex", cells)
    assert cycles(mesh, order) <= MOST_CYCLES


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
@pytest.mark.parametrize("kind", ["aligned", "not aligned", "imported"])
def test_material_jumps(kind, contrast):
    mesh = unit_mesh("triangle", 120 if kind == "imported" else 64)
    mesh = moved(mesh) if kind == "imported" else mesh
    half_width = 0.25 if kind == "aligned" else 0.21
    inside = np.abs(mesh.points[mesh.cells].mean(axis=1) - 0.5).max(axis=1) < half_width
    u = cf.solve(cf.Diffusion(mesh, cf.CellData(mesh, np.where(inside, contrast, 1)), source=1))
    assert u.iterations <= MOST_CYCLES


def test_a_conductivity_that_jumps_from_cell_to_cell_is_solved_accurately():
    mesh = unit_mesh("quad", 64)
    values = np.exp(2 * np.random.default_rng(0).normal(size=len(mesh.cells)))
    problem = cf.Diffusion(mesh, cf.CellData(mesh, values), source=1)
    u, system = cf.solve(problem), cf.assemble(problem)
    ((_, _, stiffness),) = system.terms()
    assert relative_error(u.modes[system.free_nodes, 0], spsolve(stiffness.tocsc(), system.rhs)) < 1e-6
    assert u.iterations <= 2 * MOST_CYCLES


def test_the_spatial_solver_reaches_its_tolerance_for_every_mode():
    discretisation = discretise(unwrap(cf.Diffusion(unit_mesh("quad", 50), lambda x: 1 + x[0])), 1, 2)
    exact = np.random.default_rng(0).normal(size=(discretisation.space.free, cf._core.padded(3)))
    solver = discretisation.spatial_solver(1)
    assert not solver.is_exact
    assert relative_error(solver.solve(to_scipy(discretisation.mean_matrix) @ exact, 1e-12), exact) < 1e-9


@pytest.mark.parametrize(("dim", "cells"), [(2, 75), (3, 14)])
def test_algebraic_grids_keep_constants_and_nearly_linear_functions(dim, cells):
    mesh = delaunay_mesh(dim, cells)
    discretisation = discretise(unwrap(cf.Diffusion(mesh, 1, robin={"left": (1e-9, 0)}, dirichlet={})), 1, 2)
    for grid in discretisation.hierarchy.grids:
        np.testing.assert_allclose(to_scipy(grid.prolongation).sum(axis=1), 1, atol=1e-8)
    prolongation = to_scipy(discretisation.hierarchy.grids[0].prolongation)
    stiffness = to_scipy(discretisation.mean_matrix)
    linear = discretisation.space.points()[:, 0]
    coarse = (prolongation.T @ stiffness @ prolongation).tocsc()
    error = linear - prolongation @ spsolve(coarse, prolongation.T @ (stiffness @ linear))
    assert error @ stiffness @ error < 0.06 * (linear @ stiffness @ linear)


@pytest.mark.parametrize("cell_type", ["triangle", "tetra"])
def test_the_fused_product_for_one_point_is_the_sum_of_the_assembled_terms(cell_type):
    mesh = irregular_mesh(cell_type, 3)
    problem = cf.Diffusion(mesh, cf.exp(cf.cosine_field(0.7, terms=2)), dirichlet={"left": 0})
    system = cf.assemble(problem, cf.IndexSet.total_degree(2, 2), quadrature=1)
    vector = np.random.default_rng(0).normal(size=len(system.rhs))
    plain = sum(kron(coupling, stiffness) @ vector for _, coupling, stiffness in system.terms())
    assert relative_error(system.operator @ vector, plain) < 1e-12
