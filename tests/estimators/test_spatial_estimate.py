"""The default estimate against true errors of deterministic problems."""

import numpy as np
import pytest

import chaosfem as cf
from support import manufactured

L_SHAPE_ENERGY_SQUARED = 0.2140758036140825  # for f = 1; well known in the adaptive literature


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", manufactured.CELL_TYPES)
def test_effectivity_with_all_boundary_conditions(cell_type, order):
    cells = 16 if cell_type in ("triangle", "quad") else 6
    for mesh in (manufactured.unit_mesh(cell_type, cells), manufactured.distorted_mesh(cell_type, cells)):
        u = cf.solve(manufactured.problem(mesh), order=order)
        estimate = cf.estimate(u)
        assert 0.8 < estimate.total / manufactured.energy_error(u) < 1.5
        assert np.linalg.norm(estimate.cell_indicators) == pytest.approx(estimate.spatial)
        assert estimate.parametric == estimate.tail == 0


def test_the_papers_hats_handle_all_boundary_conditions():
    u = cf.solve(manufactured.problem(manufactured.distorted_mesh("quad", 24, 0.1)))
    assert 0.8 < cf.estimate(u, form="B0").total / manufactured.energy_error(u) < 1.2


@pytest.mark.parametrize("form", ["auto", "B0"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", manufactured.CELL_TYPES)
def test_an_exact_solution_across_a_jump_has_no_error(cell_type, order, form):
    mesh = manufactured.unit_mesh(cell_type, 4).with_regions({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    problem = cf.Diffusion(mesh, {"a": 1, "b": 1000}, dirichlet=None, neumann={"left": 3}, robin={"right": (2, 5)})
    u = cf.solve(problem, order=order, rtol=1e-13)
    assert cf.estimate(u, form=form).total < 1e-8 * u.energy


def test_indicators_belong_to_their_cells():
    mesh = cf.Mesh.rectangle(cells=16, cell_type="triangle")
    u = cf.solve(cf.Diffusion(mesh, 1, source=lambda x: np.exp(-400 * ((x[0] - 0.8) ** 2 + (x[1] - 0.3) ** 2))))
    worst = mesh.points[mesh.cells[cf.estimate(u).cell_indicators.argmax()]].mean(axis=0)
    assert worst == pytest.approx([0.8, 0.3], abs=0.07)


def test_unresolved_dirichlet_values_count():
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=4), 1, dirichlet={"top": lambda x: np.sin(4 * np.pi * x[0])})
    u = cf.solve(problem)
    assert u.energy < 1e-12
    assert cf.estimate(u).total == pytest.approx(np.sqrt(2 * np.pi), rel=0.3)


@pytest.mark.parametrize(("order", "rate"), [(1, 0.5), (2, 1.0)])
def test_optimal_rates_and_effectivity_on_the_l_shape(order, rate):
    history = cf.adapt(cf.gallery.l_shape(terms=0), tol=(3e-3, 1e-4)[order - 1], order=order).history
    dofs = np.array([step.dofs for step in history])
    errors = np.sqrt(L_SHAPE_ENERGY_SQUARED - np.array([step.energy for step in history]) ** 2)
    assert -np.polyfit(np.log(dofs[-4:]), np.log(errors[-4:]), 1)[0] == pytest.approx(rate, rel=0.1)
    effectivities = [step.estimate for step in history] / errors
    assert 0.8 < effectivities.min() <= effectivities.max() < 1.5


@pytest.mark.parametrize("order", [1, 2])
def test_local_refinement_beats_uniform_on_the_fichera_corner(order):
    problem = cf.gallery.fichera()
    uniform = cf.solve(problem.with_mesh(problem.mesh.refined().refined()), order=order)
    with pytest.warns(cf.Warning, match="max_dofs"):
        local = cf.adapt(problem, tol=1e-9, order=order, max_dofs=len(uniform.modes)).solution
    # Both energies are lower bounds of the true one.
    assert local.energy > uniform.energy
