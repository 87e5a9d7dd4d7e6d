"""The true solves at a run's end."""

import warnings
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._adapt import loop, verification
from chaosfem._api.facade import unwrap
from chaosfem._estimators.estimators import ComplementaryEstimator
from chaosfem._estimators.parametric import ComplementarySolution
from chaosfem._output import archive
from support.chaos import relative_error
from support.collocation import collocate

KEEP = cf.Strategy(refinement="none")


def all_terms(cell_type, cells):
    mesh = cf.Mesh.rectangle(cells=cells, cell_type=cell_type)
    return cf.Diffusion(
        mesh,
        cf.exp(cf.cosine_field(0.5, terms=2)),
        source=cf.lognormal(1, 0.3),
        dirichlet={"left": cf.Parameter(cf.Normal(293, 0.1))},
        robin={"right": (4, 294)},
        neumann={"top": 0.2},
        wells=[cf.Well((0.4, 0.6), -0.2, radius=0.01)],
    )


@pytest.mark.parametrize(("cell_type", "cells", "order"), [("quad", 4, 2), ("triangle", 64, 1), ("quad", 48, 2)])
def test_they_are_those_of_the_problem_without_randomness(cell_type, cells, order):
    problem = all_terms(cell_type, cells)
    u = cf.adapt(problem, rtol=0.05, order=order, strategy=KEEP).solution
    kept = unwrap(u).true_solves
    for draw in (0, len(kept.y) - 1):
        true = cf.solve(problem.at(kept.y[draw]), order=order, quadrature=unwrap(u).record.quadrature)
        errors = true.mean() - u(kept.y[draw])
        np.testing.assert_allclose(kept.errors.expanded()[:, draw], errors, atol=0.03 * np.abs(errors).max())
        for name in ("left", "right"):
            flow, doubt = kept.flows[name][:, draw]
            assert abs(flow - true.quantity(cf.Flux(name)).mean()) <= doubt + 1e-9


def test_threads_share_a_batch_without_changing_it():
    problem = all_terms("triangle", 160)
    runs = [cf.adapt(problem, rtol=0.05, strategy=KEEP, threads=threads) for threads in (1, 3)]
    one, three = (unwrap(run.solution).true_solves for run in runs)
    assert len(one.y) == 8
    np.testing.assert_array_equal(one.errors.expanded(), three.errors.expanded())


@contextmanager
def blinded(factor):
    """The parametric estimate sees only this share of its square."""
    honest = ComplementaryEstimator.parametric_estimates

    def estimates(*arguments):
        return [replace(each, indices=factor * each.indices, tail=factor * each.tail) for each in honest(*arguments)]

    with (
        mock.patch.object(ComplementaryEstimator, "parametric_estimates", estimates),
        mock.patch.object(ComplementarySolution, "deviation_error", lambda _: 0.0),
    ):
        yield


@pytest.mark.parametrize("cells", [8, 64], ids=["one level", "an algebraic level"])
def test_a_run_goes_on_where_its_estimate_falls_short(cells):
    mesh = cf.Mesh.rectangle(cells=cells, cell_type="triangle")
    problem = cf.Diffusion(mesh, cf.exp(cf.cosine_field(0.8, terms=3)), source=1)
    with blinded(0.01):
        result = cf.adapt(problem, rtol=2e-3, strategy=KEEP)
    assert result.converged
    assert "true solves disagree" in repr(result)
    truth = collocate(problem, (7, 6, 6), result.solution)
    assert truth.energy_error < 2 * 2e-3
    assert relative_error(result.solution.std(), truth.std()) < 3 * 2e-3


def test_a_run_that_cannot_satisfy_them_does_not_converge():
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=4), cf.lognormal(1, 0.5), source=1)
    with blinded(0), pytest.warns(cf.Warning, match="adapt stopped"):
        result = cf.adapt(problem, rtol=1e-3, strategy=KEEP, max_steps=2)
    assert not result.converged


@pytest.mark.parametrize("cells", [4, 64])
def test_they_agree_with_a_solution_that_has_no_randomness(cells):
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=cells), cf.lognormal(1, 2), dirichlet={"left": 300, "right": 290})
    result = cf.adapt(problem, rtol=1e-3, strategy=KEEP)
    assert result.converged
    assert len(result.history) == 1
    assert result.solution.at((0.3, 0.4)).std() < 1e-9


def test_a_checkpoint_keeps_them_and_the_levels(tmp_path):
    problem = all_terms("triangle", 64)
    result = cf.adapt(problem, rtol=0.002, strategy=KEEP, checkpoint=tmp_path / "run")
    assert len(result.history[-1].levels) == 2
    kept = unwrap(result.solution).true_solves
    for arguments in ((), (problem,)):
        loaded = unwrap(cf.load(tmp_path / "run", *arguments)).true_solves
        np.testing.assert_equal([loaded.y, loaded.weights, loaded.flows], [kept.y, kept.weights, kept.flows])
        np.testing.assert_array_equal(loaded.errors.expanded(), kept.errors.expanded())
    _, steps = archive.load(tmp_path / "run")
    assert [(step.levels, step.notes) for step in steps] == [(step.levels, step.notes) for step in result.history]


def valid_within(reach):
    """Its expansion is that of a mild T, but the function itself fails in draws beyond some stds."""
    is_checking = []

    def conductivity(x, y):
        return np.exp(0.5 * y[0] * x[0]) * (-1 if is_checking and abs(y[0]) > reach else 1)

    problem = cf.Diffusion(cf.Mesh.rectangle(cells=3), cf.Parametric(conductivity, [cf.Normal()]), source=1)
    honest = loop.verify

    def verify(*arguments):
        is_checking.append(True)
        return honest(*arguments)

    with mock.patch.object(loop, "verify", verify):
        return cf.adapt(problem, rtol=0.01, strategy=KEEP)


def test_a_function_may_fail_far_out_in_a_tail():
    result = valid_within(2.5)
    assert result.converged
    assert np.abs(unwrap(result.solution).true_solves.y).max() < 2.5


def test_a_run_whose_true_solves_fail_keeps_its_result():
    with pytest.warns(cf.Warning, match="stopped unchecked.*true solves failed: the coefficient must be positive"):
        result = valid_within(1)
    assert not result.converged
    assert result.solution.std().max() > 0


MESH = cf.Mesh.rectangle(cells=4, cell_type="triangle")
FIELD = cf.exp(cf.cosine_field(0.5, terms=3, mean=0))
CENTRE = cf.PointValue((0.5, 0.5))


@pytest.mark.parametrize("goal", [None, CENTRE])
def test_a_solution_that_is_zero_converges(goal):
    result = cf.adapt(cf.Diffusion(MESH, FIELD), rtol=0.03, goal=goal)
    assert result.converged
    assert not result.solution.modes.any()


def test_a_mesh_without_free_nodes_converges():
    assert cf.adapt(cf.Diffusion(cf.Mesh.rectangle(cells=1), FIELD, source=1), rtol=0.03, strategy=KEEP).converged


def test_huge_units_do_not_overflow():
    result = cf.adapt(cf.Diffusion(MESH, FIELD, source=1e90), rtol=0.03, strategy=KEEP, goal=CENTRE)
    assert result.converged


@pytest.mark.parametrize("condition", ["dirichlet", "robin"])
def test_the_rounding_of_a_flow_that_is_zero_does_not_warn(condition):
    level = cf.Parameter(cf.Uniform(10, 20))
    conditions = (
        {"dirichlet": level} if condition == "dirichlet" else {"dirichlet": None, "robin": {"right": (3, level)}}
    )
    u = cf.adapt(cf.Diffusion(MESH, FIELD, **conditions), rtol=0.03).solution
    assert u.quantity(cf.Flux("right")).std() < 1e-10


def test_a_goal_on_a_line_of_symmetry_is_not_chased():
    problem = cf.Diffusion(MESH, cf.exp(cf.cosine_field(1, terms=8, mean=0)), dirichlet={"left": 1, "right": 0})
    result = cf.adapt(problem, rtol=0.01, goal=CENTRE)
    assert result.converged
    assert "disagree" not in repr(result)


@pytest.mark.parametrize("coefficient", [1, FIELD], ids=["fixed", "random"])
def test_a_random_level_around_zero(coefficient):
    problem = cf.Diffusion(MESH, coefficient, dirichlet=cf.Parameter(cf.Uniform(-1, 1)))
    assert cf.adapt(problem, rtol=0.03, goal=CENTRE).solution.at((0.5, 0.5)).std() == pytest.approx(3**-0.5)


def test_a_goal_whose_mean_is_zero_asks_for_tol():
    problem = cf.Diffusion(MESH, FIELD, source=1)
    goals = [cf.Average(boundary="left"), cf.Average()]
    with pytest.warns(cf.Warning, match="mean is zero.*Give tol"):
        cf.adapt(problem, rtol=0.01, goal=goals)
    assert cf.adapt(problem, tol=3e-4, goal=goals).converged


def test_a_flux_that_the_data_gives_converges_as_a_goal():
    problem = cf.Diffusion(MESH, FIELD, dirichlet=None, neumann={"left": 2}, robin={"right": (3, 0)})
    result = cf.adapt(problem, rtol=0.01, goal=cf.Flux("right"))
    assert result.converged
    assert result.solution.quantity(cf.Flux("right")).mean() == pytest.approx(2)


def test_a_correction_that_rounding_makes_negative_is_none():
    level = cf.derived(lambda a: 20 + np.sin(3 * a), cf.Uniform(-1, 1))
    result = cf.adapt(cf.Diffusion(cf.Mesh.rectangle(cells=16), 1, dirichlet=level), rtol=0.01)
    assert result.solution.at((0.5, 0.5)).std() == pytest.approx(np.sqrt(0.5 - np.sin(6) / 12), rel=0.01)


@pytest.fixture(scope="module")
def checked_on_a_coarser_mesh():
    mesh = cf.gallery.l_shape().mesh.with_boundaries({"in": lambda x: x[0] < -0.99, "out": lambda x: x[0] > 0.99})
    problem = cf.Diffusion(mesh, cf.exp(cf.cosine_field(0.03, terms=12)), dirichlet={"in": 1, "out": 0})
    with mock.patch.object(verification, "_FREE_NODES", 1000):
        return problem, cf.adapt(problem, rtol=0.005)


def test_a_run_with_few_modes_on_its_finest_mesh_is_checked_on_a_coarser_one(checked_on_a_coarser_mesh):
    problem, result = checked_on_a_coarser_mesh
    u = result.solution
    kept = unwrap(u).true_solves
    assert result.converged
    assert kept.is_coarser
    true = cf.solve(problem.with_mesh(u.mesh).at(kept.y[0])).mean()
    assert np.linalg.norm(u(kept.y[0]) + kept.errors.expanded()[:, 0] - true) < 0.02 * np.linalg.norm(u.std())


def test_the_coarser_meshs_own_error_in_a_flow_does_not_warn(checked_on_a_coarser_mesh, tmp_path):
    _, result = checked_on_a_coarser_mesh
    result.solution.save(tmp_path / "u")
    kept = unwrap(result.solution).true_solves
    for u in (result.solution, cf.load(tmp_path / "u")):
        flow = u.quantity(cf.Flux("out"))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert abs(kept.weights @ (kept.flows["out"][0] - flow(kept.y))) > 0.15 * flow.std()


def test_a_run_goes_on_where_a_coarser_mesh_shows_that_its_estimate_falls_short():
    problem = cf.Diffusion(cf.gallery.l_shape().mesh, cf.exp(cf.cosine_field(1.2, terms=5)), source=1)
    with blinded(0.05), mock.patch.object(verification, "_FREE_NODES", 1000):
        result = cf.adapt(problem, rtol=0.03)
    notes = [step for step in result.history if any("true solves disagree" in note for note in step.notes)]
    assert len(notes[0].levels) > 1
    assert notes[0].levels[-1][0] > 1000
    assert result.converged
    assert result.history[-1].unknowns > notes[0].unknowns
