"""Saved solutions come back bit for bit."""

import pickle
import runpy
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._api.facade import unwrap, wrap
from chaosfem._api.result import public_history
from chaosfem._output import archive
from chaosfem._output.archive import VERSION
from support.solution_samples import ELEMENTS, grid, problem_on, solved, unpacked

FORMATS = Path(__file__).parents[1] / "data" / "formats"


def bits(value):
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def load_with_history(path):
    solution, steps = archive.load(path)
    return wrap(cf.Solution, solution), public_history(steps)


def answers(u):
    inside = u.mesh.points[u.mesh.cells[0]].mean(axis=0)
    point = u.at(inside)
    values = [u.modes, u.nodes, u.indices, u.energy, u.iterations, u.order, u.mesh.cells, unwrap(u.mesh).parents]
    values += [u.mean(), u.std(), u.sobol().first, u.sobol().total, u.sample(3, seed=1), unwrap(u).fingerprint]
    values += [point.quantile(0.9, samples=64), point.probability_above(0.5, samples=64), repr(u)]
    values += [u.quantity(cf.Average(name)).modes for name in u.mesh.regions]
    values += [u.quantity(cf.Flux(name)).modes for name in u.mesh.boundaries]
    for named in (u.mesh.regions, u.mesh.boundaries):
        values += [*named, *named.values()]
    return [bits(value) for value in values]


def through_file(u, folder):
    u.save(folder / "u")
    return cf.load(folder / "u")


@pytest.mark.parametrize(("cell_type", "order"), ELEMENTS)
def test_a_loaded_solution_is_bit_identical(tmp_path, cell_type, order):
    u = solved(cell_type, order)
    loaded = through_file(u, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["u"]
    assert answers(loaded) == answers(u)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "u").read_bytes()


def test_a_loaded_solution_pickles_although_its_problem_does_not(tmp_path):
    loaded = through_file(solved(), tmp_path)
    assert answers(pickle.loads(pickle.dumps(loaded))) == answers(solved())


@pytest.mark.parametrize(("cell_type", "cells"), [("quad", (23, 9)), ("tetra", (7, 4, 5))])
def test_grids_keep_a_hierarchy_in_which_parents_may_have_higher_numbers(tmp_path, cell_type, cells):
    u = cf.solve(cf.Diffusion(grid(cell_type, cells), 1, source=1), None)
    assert (unwrap(u.mesh).parents.max(axis=1) > np.arange(len(u.mesh.points))).any()
    assert answers(through_file(u, tmp_path)) == answers(u)


def test_a_mesh_refined_to_the_limit_of_precision_loads(tmp_path):
    mesh = grid("triangle", 1)
    with pytest.raises(ValueError, match="too small"):
        while True:
            mesh = mesh.refined((mesh.cells == 0).any(axis=1))
    u = cf.solve(cf.Diffusion(mesh, 1, source=1), None)
    assert bits(through_file(u, tmp_path).mesh.points) == bits(mesh.points)


def test_distributions_of_every_kind_are_stored_once(tmp_path):
    histogram = stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]), density=False)
    kinds = [cf.Normal(1, 2), cf.TruncatedNormal(0, 1, 0.1, np.inf), stats.gamma(3, scale=0.1), histogram]
    problem = cf.Diffusion(grid("quad"), 1, source=cf.AffineField(0, list(range(1, 13)), kinds * 3))
    u = cf.solve(problem, cf.IndexSet.total_degree(12, 1))
    assert answers(through_file(u, tmp_path)) == answers(u)
    header, arrays = unpacked(tmp_path / "u")
    assert len(header["distributions"]) == 4
    assert arrays["parameters"].tolist() == [0, 1, 2, 3] * 3
    assert cf.estimate(cf.load(tmp_path / "u", problem)).total == cf.estimate(u).total


@given(
    names=st.lists(st.text(max_size=6), max_size=3, unique=True),
    rows=st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), max_size=5, unique=True),
    zero_at=st.integers(0, 5),
)
def test_any_names_and_index_sets(tmp_path_factory, names, rows, zero_at):
    rows = [row for row in rows if any(row)]
    rows.insert(zero_at, (0, 0))
    mesh = grid("quad").with_regions({name: lambda x: x[0] < 1 for name in names})
    mesh = mesh.with_boundaries({name + "\ud800": lambda x: x[1] == 0 for name in names})
    u = cf.solve(problem_on(mesh), rows)
    assert answers(through_file(u, tmp_path_factory.getbasetemp())) == answers(u)


def test_mesh_warnings_are_not_repeated_and_odd_groups_are_kept(tmp_path):
    points, cells = [(0, 0), (1, 0), (1, 1), (0, 1), (5, 5)], [(0, 1, 2), (0, 3, 2)]
    with pytest.warns(cf.Warning, match="in no cell"):
        mesh = cf.Mesh(points, cells, regions={"void": []}, boundaries={"inner": [(0, 2)], "none": []})
    loaded = through_file(cf.solve(cf.Diffusion(mesh, 1, source=1), None, order=2), tmp_path)
    assert loaded.mesh.regions["void"].shape == (0,)
    assert loaded.mesh.boundaries["none"].shape == (0, 2)
    with pytest.raises(ValueError, match="inside the domain"):
        loaded.quantity(cf.Flux("inner"))


def test_the_problem_is_checked_and_brings_back_estimates(tmp_path):
    problem = problem_on(grid("triangle"))
    u = cf.solve(problem.with_mesh(problem.mesh.refined()), [(0, 0), (1, 0)])
    with pytest.raises(ValueError, match="needs its problem"):
        cf.estimate(through_file(u, tmp_path))
    assert cf.estimate(cf.load(tmp_path / "u", problem)).total == cf.estimate(u).total
    with pytest.raises(ValueError, match=r"solution in .*u belongs to another problem.*source"):
        cf.load(tmp_path / "u", problem_on(problem.mesh, source=2))
    with pytest.raises(TypeError, match="problem must be a Diffusion"):
        cf.load(tmp_path / "u", problem.mesh)


def test_a_checkpoint_keeps_every_field_of_every_step(tmp_path):
    result = cf.adapt(cf.gallery.l_shape(terms=20, cells=2), rtol=0.07, checkpoint=tmp_path / "run")
    solution, history = load_with_history(tmp_path / "run")
    assert sum(len(step.added) > 0 for step in history) > 1
    assert answers(solution) == answers(result.solution)
    assert history == result.history
    for loaded, step in zip(history, result.history, strict=True):
        assert list(map(bits, astuple(loaded))) == list(map(bits, astuple(step)))
    solution.save(tmp_path / "run")
    assert load_with_history(tmp_path / "run")[1] == ()


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_files_of_every_version_give_the_closed_form(version):
    path = FORMATS / f"version_{version}.chaosfem"
    u, history = load_with_history(path)
    x, y = u.nodes[:, 0], [2.5, -0.3, 0.6, 1.2]
    shapes = np.array([x * (2 - x) / 4, 1 - x / 2, 1 - x / 2, x / 2])
    means, variances = [3, 0, 0.4, np.sqrt(2 / np.pi)], [0.25, 1 / 3, 0.04, 1 - 2 / np.pi]
    np.testing.assert_allclose(u(y), y @ shapes + 1 - x / 2, atol=1e-7)
    np.testing.assert_allclose(u.mean(), means @ shapes + 1 - x / 2, atol=1e-7)
    np.testing.assert_allclose(u.variance(), variances @ shapes**2, atol=1e-7)
    assert u.quantity(cf.Flux("right"))(y) == pytest.approx(2.5 + 1.3 - 1.2)
    assert u.quantity(cf.Average("sablé"))(y) == pytest.approx(2.5 / 6 + 1.3 * 0.75 + 1.2 / 4)
    assert (u.order, list(u.mesh.regions), len(u.indices)) == (2, ["sablé", "all"], 5)
    assert [step.indices for step in history[1:]] == [step.indices + len(step.added) for step in history[:-1]]
    assert (history[0].indices, history[-1].dofs, history[-1].energy) == (4, u.modes.size, u.energy)
    # This fails if the recipe of the fingerprint drifts.
    problem = runpy.run_path(FORMATS / "make_sample.py")["problem"]()
    assert cf.estimate(cf.load(path, problem)).total < 1e-6


def test_the_nodes_are_in_the_order_that_the_format_promises():
    mesh = solved("hex", 2).mesh
    nodes = [mesh.points]
    for local in (unwrap(mesh).kind.edges, unwrap(mesh).kind.facets):
        vertices = np.sort(mesh.cells[:, local].reshape(-1, len(local[0])), axis=1)
        nodes.append(mesh.points[np.unique(vertices, axis=0)].mean(axis=1))
    np.testing.assert_allclose(solved("hex", 2).nodes, np.vstack([*nodes, mesh.points[mesh.cells].mean(axis=1)]))
