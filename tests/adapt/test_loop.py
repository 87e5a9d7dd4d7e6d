import logging
import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import lognorm, norm, qmc

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._paper.algorithm import PapersMarking

PROBLEM = cf.gallery.l_shape(terms=10)


def test_the_history_describes_the_run():
    result = cf.adapt(PROBLEM, rtol=6e-2)
    history, u = result.history, result.solution
    assert result.converged
    assert history[-1].estimate == result.estimate.total <= 6e-2 * u.energy < history[-2].estimate
    assert (history[-1].cells, history[-1].dofs) == (len(u.mesh.cells), u.modes.size)
    assert [step.indices + len(step.added) for step in history[:-1]] == [step.indices for step in history[1:]]
    assert len(unwrap(u.indices).closure()) == len(u.indices)
    assert any(step.added and step.cells < after.cells for step, after in pairwise(history))
    assert len(repr(history).splitlines()) == len(history) + 1
    assert pickle.loads(pickle.dumps(result)).history == history
    assert u.energy == pytest.approx(cf.solve(PROBLEM.with_mesh(u.mesh), u.indices).energy, rel=1e-4)


def test_warm_starts_save_iterations():
    problem = cf.gallery.bespalov_xu("cosine", "square", 0.4)
    u = cf.adapt(problem, tol=1e-2, strategy=cf.Strategy.bespalov_xu()).solution
    same_rtol = PapersMarking(None).solver_rtol(1e-2)
    cold = cf.solve(problem.with_mesh(u.mesh), u.indices, rtol=same_rtol)
    assert u.energy == pytest.approx(cold.energy, rel=1e-6)
    assert u.iterations <= 0.85 * cold.iterations


def test_declared_parameters_that_do_not_matter_change_nothing():
    few, many = (cf.adapt(cf.gallery.unit_square(terms=terms), tol=1e-2).history for terms in (100, 1000))
    assert [step.dofs for step in few] == [step.dofs for step in many]


@pytest.mark.parametrize("limit", [{"max_steps": 3}, {"max_dofs": 1000}])
def test_a_limit_returns_the_last_solution_with_a_warning(limit):
    with pytest.warns(cf.Warning, match=next(iter(limit))) as caught:
        result = cf.adapt(PROBLEM, tol=1e-6, **limit)
    assert caught[0].filename == __file__
    assert not result.converged
    assert len(result.history) == 3 if "max_steps" in limit else 400 < result.solution.modes.size <= 1000
    assert not result.history[-1].added


def test_running_out_of_memory_is_a_limit_too(monkeypatch):
    monkeypatch.setattr("chaosfem._base.memory.machine_memory", lambda: 5_000_000)
    with pytest.warns(cf.Warning, match="GB of memory"):
        assert not cf.adapt(PROBLEM, tol=1e-6).converged


@pytest.mark.parametrize("data", [{}, {"dirichlet": 300}, {"dirichlet": lambda x: 2 + x[0]}])
def test_an_exact_solution_converges_at_once(data):
    result = cf.adapt(cf.Diffusion(cf.Mesh.rectangle(cells=3), 5, **data), rtol=1e-3)
    assert result.converged
    assert len(result.history) == 1


def test_jumping_dirichlet_values_are_named():
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, dirichlet={"left": 1, "top": 0})
    with pytest.warns(cf.Warning, match=r"jump at \(0, 1\)"):
        cf.adapt(problem, tol=100)


def test_a_callback_sees_each_step_and_can_stop():
    seen = []
    result = cf.adapt(PROBLEM, tol=1e-6, callback=lambda step: seen.append(step) or step.dofs > 500)
    assert not result.converged
    assert [step.solution.modes.size for step in seen] == [step.dofs for step in result.history]
    assert seen[-2].dofs <= 500 < seen[-1].dofs


def test_progress_is_silent_off_a_terminal_but_logged(capsys, caplog, monkeypatch):
    with caplog.at_level(logging.INFO, "chaosfem"):
        steps = len(cf.adapt(PROBLEM, rtol=0.2).history)
    assert capsys.readouterr() == ("", "")
    assert len(caplog.records) == steps
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    cf.adapt(PROBLEM, rtol=0.2)
    assert len(capsys.readouterr().err.splitlines()) == steps + 1


def test_fixed_and_uniform_meshes():
    fixed = cf.adapt(PROBLEM, tol=1e-3, strategy=cf.Strategy(refinement="none"))
    assert fixed.solution.mesh is PROBLEM.mesh
    assert fixed.estimate.spatial == 0
    uniform = cf.adapt(PROBLEM, rtol=0.1, strategy=cf.Strategy(refinement="uniform"))
    assert {step.cells for step in uniform.history} <= {96 * 4**k for k in range(5)}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "tolerance"),
        ({"tol": 0}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"rtol": 1.5}, "rtol"),
        ({"tol": "small"}, "tol"),
        ({"tol": 1, "order": 3}, "order"),
        ({"tol": 1, "max_steps": 0}, "max_steps"),
        ({"tol": 1, "indices": [[1] + [0] * 9]}, "zero"),
        ({"tol": 1, "goal": "flux"}, "goal"),
        ({"tol": 1, "goal": cf.Flux("nowhere")}, "nowhere"),
        ({"tol": 1, "progress": "yes"}, "progress"),
        ({"tol": 1, "start": 3}, "start"),
        ({"tol": 1, "strategy": "paper"}, "strategy"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        cf.adapt(PROBLEM, **arguments)


@pytest.mark.parametrize("theta", [0, -0.1, 1.01, np.nan])
def test_theta_out_of_range(theta):
    with pytest.raises(ValueError, match="theta"):
        cf.Strategy.bespalov_xu(theta)


def test_two_hundred_lognormal_terms_agree_with_quasi_monte_carlo():
    mesh = cf.Mesh.rectangle(cells=4, cell_type="triangle")
    field = cf.karhunen_loeve(mesh, cf.Matern(0.5, 0.5, 2.5), terms=200)
    result = cf.adapt(cf.Diffusion(mesh, cf.exp(field), source=1), rtol=2e-2, order=2)
    assert result.converged

    fine = mesh.refined()
    nodes = fine.refined().refined()
    table = np.array([mode(nodes.points.T) for mode in field.modes])
    means = []
    for seed in range(4):
        samples = np.exp(norm.ppf(qmc.Sobol(200, seed=seed).random(64)) @ table)
        solves = (cf.solve(cf.Diffusion(fine, cf.NodeData(nodes, t), source=1), order=2) for t in samples)
        means.append(np.mean([u.energy**2 for u in solves]))
    # With f = 1 the average of u is the squared energy, so its error is the square of the energy error.
    average = result.solution.quantity(cf.Average()).mean()
    assert abs(average - np.mean(means)) < 3 * np.std(means, ddof=1) / 2 + 2 * result.estimate.total**2


def test_ambient_values_in_kelvin_do_not_loosen_a_relative_tolerance():
    def run(ambient):
        return cf.adapt(
            cf.Diffusion(
                PROBLEM.mesh.with_boundaries({"all": lambda x: True}),
                PROBLEM.coefficient,
                source=1,
                robin={"all": (5, ambient)},
            ),
            rtol=0.03,
        )

    celsius, kelvin = run(0), run(273.15)
    assert [step.dofs for step in kelvin.history] == [step.dofs for step in celsius.history]
    np.testing.assert_allclose(kelvin.solution.mean() - 273.15, celsius.solution.mean(), atol=1e-6)


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (3, 1), (3, 2)])
def test_a_simplex_without_a_free_bubble_is_refined(dim, order):
    problem = cf.Diffusion(cf.Mesh(np.eye(dim + 1, dim, -1), [list(range(dim + 1))]), 1, source=1)
    fine = cf.solve(problem.with_mesh(problem.mesh.refined().refined().refined()), order=2)
    assert cf.adapt(problem, rtol=0.2, order=order).solution.energy == pytest.approx(fine.energy, rel=0.04)
    mean = cf.adapt(problem, rtol=0.1, order=order, goal=cf.Average()).solution.quantity(cf.Average()).mean()
    assert mean == pytest.approx(fine.quantity(cf.Average()).mean(), rel=0.1)


def test_an_unbounded_affine_coefficient_converges():
    mesh, field = cf.Mesh.rectangle(cells=2), cf.AffineField(1, [1], lognorm(0.5))
    result = cf.adapt(cf.Diffusion(mesh, field, dirichlet={"left": 0}, neumann={"right": 1}), rtol=0.01)
    # E[1 / (1 + y)] is one half, since log y is symmetric.
    assert 0.5 < result.estimate.total / np.sqrt(0.5 - result.solution.energy**2) < 1.5


def test_a_function_that_sums_over_its_points_is_refused():
    with pytest.raises(ValueError, match="axis=0"):
        cf.Diffusion(PROBLEM.mesh, 1, source=lambda x: 1 + np.linalg.norm(x))
