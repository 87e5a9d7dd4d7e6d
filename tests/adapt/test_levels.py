"""Weak modes live on coarse meshes, and a solution behaves as if they did not."""

import pickle
from functools import cache
from unittest import mock

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._api.facade import unwrap, wrap
from chaosfem._results.layers import Layers
from chaosfem._results.values import Values
from support.chaos import relative_error
from support.closed_forms import normal_rule
from support.levels import adapt_on_levels, energy_error, level_sizes

SQUARE_ENERGY = 0.190117126
"""Of the slow square, from ML-SGFEM."""


def driven():
    """By levels, a source and a Robin condition at once, with a random level on one side."""
    mesh = cf.Mesh.rectangle(cells=8, cell_type="triangle")
    field = cf.karhunen_loeve(mesh, cf.Matern(0.5, 0.7, 2.5), terms=4)
    left = cf.AffineField(294, [0.2], cf.Uniform())
    return cf.Diffusion(mesh, cf.exp(field), source=3, dirichlet={"left": left}, robin={"right": (4, 293)})


RUNS = {
    "driven": (driven, {"rtol": 0.03}),
    "quadratic": (lambda: cf.gallery.l_shape(terms=6), {"rtol": 6e-3, "order": 2}),
    "hexahedra": (
        lambda: cf.Diffusion(cf.Mesh.box(cells=5), cf.exp(cf.cosine_field(0.5, terms=3)), source=1),
        {"rtol": 0.09},
    ),
}


@cache
def run(name):
    build, options = RUNS[name]
    problem = build()
    result = adapt_on_levels(problem, **options)
    assert result.converged
    assert len(level_sizes(result.solution)) > 1
    return problem, result


@pytest.mark.parametrize(
    ("cell_type", "order", "tol"), [("triangle", 1, 5e-3), ("triangle", 2, 7e-4), ("quad", 2, 1e-3)]
)
def test_the_estimate_holds_against_the_published_energy(cell_type, order, tol):
    problem = cf.gallery.unit_square(cell_type=cell_type)
    result = adapt_on_levels(problem, tol=tol, order=order)
    assert len(level_sizes(result.solution)) > 1
    assert 0.95 < result.estimate.total / energy_error(problem, result.solution, SQUARE_ENERGY) < 1.3
    assert np.square(result.estimate.cell_indicators).sum() == pytest.approx(result.estimate.spatial**2)


def test_the_slow_square_takes_few_unknowns():
    problem = cf.gallery.unit_square(cell_type="quad")
    result = cf.adapt(problem, tol=2.9e-3)
    assert energy_error(problem, result.solution, SQUARE_ENERGY) <= 2.54e-3
    last = result.history[-1]
    assert last.unknowns == sum(nodes * indices for nodes, indices in level_sizes(result.solution)) <= 50_000
    assert last.dofs == result.solution.modes.size


@pytest.mark.parametrize("build", [cf.gallery.l_shape, cf.gallery.unit_square])
def test_the_error_falls_like_the_root_of_the_unknowns(build):
    scale = cf.adapt(build(), rtol=0.5).solution.energy
    coarse, fine = (adapt_on_levels(build(), tol=rtol * scale).history[-1] for rtol in (0.08, 0.02))
    rate = np.log(coarse.estimate / fine.estimate) / np.log(fine.unknowns / coarse.unknowns)
    assert rate > 0.44


@pytest.mark.parametrize("name", ["driven", "quadratic", pytest.param("hexahedra", marks=pytest.mark.slow)])
def test_an_estimate_on_one_level_agrees(name):
    _, result = run(name)
    assert cf.estimate(result.solution).total == pytest.approx(result.estimate.total, rel=0.25)
    assert cf.bound(result.solution) > 0.8 * result.estimate.total


@pytest.mark.parametrize("name", RUNS)
def test_statistics_are_those_of_the_expanded_modes(name):
    _, result = run(name)
    u = result.solution
    inner = unwrap(u)
    plain = wrap(cf.Expansion, Values(u.modes, inner.basis))
    y = np.full((2, len(inner.laws)), [[0.3], [-0.5]])
    points = u.nodes[::7]
    with mock.patch.object(Layers, "expanded", side_effect=AssertionError):
        copy = pickle.loads(pickle.dumps(u))
        np.testing.assert_array_equal(copy.mean(), plain.mean())
        np.testing.assert_allclose(copy.variance(), plain.variance(), atol=1e-15)
        np.testing.assert_allclose(copy(y), plain(y), atol=1e-11)
        np.testing.assert_allclose(copy.sobol().total, plain.sobol().total, atol=1e-8)
        np.testing.assert_allclose(copy.quantile(0.9, samples=16), plain.quantile(0.9, samples=16), atol=1e-11)
        np.testing.assert_allclose(copy.at(points).modes, plain.modes[::7], atol=1e-11)


def test_files_and_fluxes_never_expand_the_modes(tmp_path):
    problem, result = run("driven")
    u = pickle.loads(pickle.dumps(result.solution))
    with mock.patch.object(Layers, "expanded", side_effect=AssertionError):
        u.write(tmp_path / "u.vtu", flux=True)
        u.save(tmp_path / "u")
        loaded = cf.load(tmp_path / "u", problem)
        np.testing.assert_array_equal(loaded.std(), u.std())
        np.testing.assert_array_equal(loaded.flux_at((0.3, 0.4)).modes, u.flux_at((0.3, 0.4)).modes)
        assert loaded.quantity(cf.Average()).std() == u.quantity(cf.Average()).std()
    assert level_sizes(loaded) == level_sizes(u)


def test_fluxes_balance_and_agree_with_those_on_one_level():
    problem, result = run("driven")
    u = result.solution
    single = cf.solve(problem.with_mesh(u.mesh), u.indices)
    total = sum(u.quantity(cf.Flux(name)).modes for name in u.mesh.boundaries)
    np.testing.assert_allclose(total, 3 * (np.arange(len(total)) == 0), atol=1e-7)
    for name in ("left", "right"):
        ours, theirs = (each.quantity(cf.Flux(name)) for each in (u, single))
        assert ours.mean() == pytest.approx(theirs.mean(), abs=1e-3)
        assert ours.std() == pytest.approx(theirs.std(), rel=3e-3)
    points = np.random.default_rng(0).random((50, 2))
    ours, theirs = (each.flux_at(points) for each in (u, single))
    assert relative_error(ours.mean(), theirs.mean()) < 5e-3
    assert relative_error(ours.std(), theirs.std()) < 2e-2


@pytest.mark.parametrize("goal", [cf.Flux("right"), cf.PointValue([0.5, 0.3])], ids=repr)
def test_goals_meet_their_tolerance_on_a_closed_form(goal):
    """With T = exp(y_0 x + y_1 x²), the flux is one over the resistance ∫ 1 / T."""
    field = cf.AffineField(0, [lambda x: 0.8 * x[0], lambda x: 0.6 * x[0] ** 2], cf.Normal())
    mesh = cf.Mesh.rectangle(cells=6, cell_type="triangle")
    problem = cf.Diffusion(mesh, cf.exp(field), dirichlet={"left": 1, "right": 0})
    result = adapt_on_levels(problem, goal=goal, tol=4e-4)
    assert result.converged
    assert len(level_sizes(result.solution)) > 1

    y, weights = normal_rule(30)
    nodes, spans = np.polynomial.legendre.leggauss(20)

    def resistance(start):
        x = (start + (1 - start) * (nodes + 1) / 2)[:, None, None]
        return np.tensordot(spans * (1 - start) / 2, np.exp(-0.8 * x * y[:, None] - 0.6 * x**2 * y), 1)

    exact = (1 if isinstance(goal, cf.Flux) else resistance(0.5)) / resistance(0)
    mean = weights @ exact @ weights
    found = result.solution.quantity(goal)
    assert abs(found.mean() - mean) <= result.estimate.total
    assert found.std() == pytest.approx(np.sqrt(weights @ (exact - mean) ** 2 @ weights), rel=0.01)


def test_a_run_goes_on_from_its_levels(tmp_path):
    problem, loose = run("driven")
    loose.solution.save(tmp_path / "u")
    again = adapt_on_levels(problem, rtol=0.032, start=tmp_path / "u")
    assert level_sizes(again.solution) == level_sizes(loose.solution)
    assert again.estimate.total == pytest.approx(loose.estimate.total, rel=0.03)

    tight = adapt_on_levels(problem, rtol=0.015, start=loose)
    assert tight.converged
    assert tight.history[-1].unknowns < tight.history[-1].dofs / 2
    assert [step.indices + len(step.added) for step in tight.history[:-1]] == [
        step.indices for step in tight.history[1:]
    ]

    single = cf.adapt(problem, rtol=0.03, start=loose, strategy=cf.Strategy(levels="single"))
    assert level_sizes(single.solution) == [loose.solution.modes.shape]


def test_one_level_can_be_asked_for():
    result = adapt_on_levels(driven(), rtol=0.03, strategy=cf.Strategy(levels="single"))
    assert all(step.unknowns == step.dofs for step in result.history)
    assert cf.Strategy.bespalov_xu().levels == "single"
    with pytest.raises(ValueError, match="levels must be"):
        cf.Strategy(levels="many")


def test_a_limit_on_the_dofs_holds_with_levels():
    with pytest.warns(cf.Warning, match="max_dofs=60,000"):
        result = cf.adapt(cf.gallery.l_shape(), tol=1e-9, max_dofs=60_000)
    assert 10_000 < result.history[-1].dofs <= 60_000
