"""Contacts: against resistances in series, against a manufactured solution, and against thin layers."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._fem.space import prolongation_between

HALVES = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
ENDS = {"left": 1, "right": 0}
CELL_TYPES = ["triangle", "quad", "tetra", "hex"]


def block(cell_type="triangle", cells=4):
    make = cf.Mesh.rectangle if cell_type in ("triangle", "quad") else cf.Mesh.box
    return make(cells=cells, cell_type=cell_type).with_regions(HALVES)


def with_fault(mesh, low=0.25, high=0.75):
    def is_on_it(x):
        return np.isclose(x[0], 0.5) & ((x[1:] > low - 1e-9) & (x[1:] < high + 1e-9)).all(axis=0)

    return mesh.with_boundaries({"fault": is_on_it}, interior=True)


def moments(function, law):
    mean = law.expect(function)
    return mean, np.sqrt(law.expect(lambda c: (function(c) - mean) ** 2))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("c", [1e-6, 3, 1e7])
def test_resistances_add_up(cell_type, order, c):
    problem = cf.Diffusion(block(cell_type, 2), {"a": 2, "b": 5}, dirichlet=ENDS, contact={("a", "b"): c})
    flow = 1 / (0.25 + 1 / c + 0.1)
    points = np.full((2, problem.mesh.dim), 0.3)
    points[:, 0] = 0.25, 0.75
    for u in (cf.solve(problem, order=order), cf.sample(problem, 1, order=order)):
        assert u.at(points).mean() == pytest.approx([1 - flow / 8, flow / 20], rel=1e-6, abs=1e-9)
        assert u.quantity(cf.Flux("right")).mean() == pytest.approx(flow, rel=1e-6)
        assert u.flux_at(points).mean()[:, 0] == pytest.approx(flow, rel=1e-6)


SKEWED = stats.lognorm(0.6, scale=2e4)


@pytest.mark.parametrize(
    ("c", "law"),
    [(cf.lognormal(SKEWED.mean(), SKEWED.std()), SKEWED), (cf.Uniform(5e3, 35e3), stats.uniform(5e3, 3e4))],
)
def test_a_chip_on_a_random_contact_has_the_closed_forms_mean_and_std(c, law):
    """Only the contact holds the chip."""
    mesh = cf.Mesh.rectangle((0, 0.01), (0, 0.004), cells=(2, 4))
    mesh = mesh.with_regions({"chip": lambda x: x[1] > 0.003, "sink": lambda x: x[1] < 0.003})
    posed = {"dirichlet": None, "neumann": {"top": 2e5}, "robin": {"bottom": (1e4, 300)}}
    problem = cf.Diffusion(mesh, {"chip": 150, "sink": 400}, contact={("chip", "sink"): c}, **posed)
    mean, std = moments(lambda c: 300 + 2e5 * (1e-4 + 0.003 / 400 + 1 / c + 0.001 / 150), law)
    top = cf.Average(boundary="top")
    for u, rtol in ((cf.adapt(problem, accuracy=1e-3, goal=top).solution, 2e-3), (cf.sample(problem, 4096), 3e-2)):
        assert u.quantity(top).mean() == pytest.approx(mean, abs=rtol * std)
        assert u.quantity(top).std() == pytest.approx(std, rel=rtol)
        assert u.flux_at((0.004, 0.0035)).mean() == pytest.approx([0, -2e5], abs=200)


def manufactured(mesh, c):
    """u = cos(πy) (x², or x² + 1/c) has the flux cos(πy) at the contact. Returns the problem and its energy."""

    def u(x, shift):
        return np.cos(np.pi * x[1]) * (x[0] ** 2 + shift)

    def source(shift):
        return lambda x: np.pi**2 * u(x, shift) - 2 * np.cos(np.pi * x[1])

    problem = cf.Diffusion(
        mesh,
        1,
        source={"a": source(0), "b": source(1 / c)},
        dirichlet={"left": 0},
        neumann={"right": lambda x: 2 * np.cos(np.pi * x[1])},
        contact={("b", "a"): c},
    )
    squares = 1 / 5 + 2 / c * 7 / 24 + 1 / (2 * c * c)
    return problem, (4 / 3 + np.pi**2 * squares + 1 / c) / 2


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize(("order", "c"), [(1, 0.3), (1, 1e4), (2, 0.3), (2, 1e4)])
def test_the_estimate_is_close_and_the_bound_holds(cell_type, order, c):
    problem, energy = manufactured(block(cell_type), c)
    u = cf.solve(problem, order=order)
    error = np.sqrt(energy - u.energy**2)
    assert 0.8 < cf.estimate(u).total / error < 1.6
    assert 1 <= cf.bound(u) / error < 2.5


@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
def test_the_bound_holds_with_a_random_contact_on_a_fault(cell_type):
    mesh = with_fault(block(cell_type, 8))
    contact = {"fault": cf.lognormal(1, 0.7)}
    problem = cf.Diffusion(
        mesh, cf.lognormal(1, 0.3), source=lambda x: x[0] - 0.3, dirichlet={"left": 0}, contact=contact
    )
    u = cf.solve(problem, cf.IndexSet.total_degree(2, 1))
    fine = cf.solve(problem.with_mesh(mesh.refined().refined()), cf.IndexSet.total_degree(2, 5), order=2)
    error = np.sqrt(fine.energy**2 - u.energy**2)
    assert 0.75 < cf.estimate(u).total / error < 1.4
    assert 1 <= cf.bound(u) / error < 2


def test_a_fault_is_the_limit_of_a_thin_layer():
    thickness = 1e-5
    edges = np.linspace(0, 1, 65)
    layered = cf.Mesh.grid(np.sort([*edges, 0.5 + thickness]), edges)

    def k(x):
        return np.where((x[0] > 0.5) & (x[0] < 0.5 + thickness) & (abs(x[1] - 0.5) < 0.25), 0.7 * thickness, 1)

    thin = cf.solve(cf.Diffusion(layered, k, dirichlet=ENDS)).quantity(cf.Flux("right")).mean()
    problem = cf.Diffusion(with_fault(block()), 1, dirichlet=ENDS, contact={"fault": 0.7})
    result = cf.adapt(problem, rtol=0.002, goal=cf.Flux("right"))
    assert result.solution.quantity(cf.Flux("right")).mean() == pytest.approx(thin, rel=0.006)


@settings(max_examples=20)
@given(st.sampled_from(CELL_TYPES), st.sampled_from([1, 2]), st.sampled_from([0, 0.25]), st.integers(0, 99))
def test_a_refined_cut_mesh_holds_the_functions_of_the_coarse_one(cell_type, order, low, seed):
    problem = cf.Diffusion(with_fault(block(cell_type), low), 1, contact={"fault": 1})
    coarse = unwrap(problem).mesh
    generator = np.random.default_rng(seed)
    middle, _ = coarse.refine(generator.integers(0, 2, len(coarse.cells), np.int32) if seed % 4 else None)
    fine, parents = middle.refine((generator.random(len(middle.cells)) < 0.1).astype(np.int32) * 3)
    assert fine.refines(coarse)
    assert len(fine.points) == len(np.unique(fine.cells))
    assert len(fine.joined().topology.facets.exterior) == len(fine.topology.outer_facets)

    def at(mesh, values, points):
        cells, reference = mesh.topology.locate(points)
        shapes = cf._mesh.cell_types.lagrange(mesh.kind, order).values(reference)
        return np.vecdot(shapes, values[mesh.topology.nodes(order).of_cells[cells]])

    values = generator.random(middle.topology.nodes(order).count)
    finer = cf._fem.matrices.times_vector(prolongation_between(middle, fine, parents, order), values)
    points = generator.random((300, fine.dim))
    points[:, 0] = generator.normal(0.5, 0.02, 300)
    assert at(fine, finer, points) == pytest.approx(at(middle, values, points))
    if order == 1:
        for point in range(len(middle.points), len(fine.points), 7):
            own = fine.parents[point][fine.parents[point] >= 0]
            assert own.max() < point
            assert finer[point] == pytest.approx(finer[own].mean())


def test_a_fault_of_one_facet_is_opened():
    mesh = with_fault(block(), 0.25, 0.5)
    flows = [
        cf.solve(cf.Diffusion(mesh, 1, dirichlet=ENDS, contact={"fault": c})).quantity(cf.Flux("right")).mean()
        for c in (0, 1e9)
    ]
    assert flows[0] < 0.99 < flows[1]


def test_in_time_a_body_cools_through_its_contact():
    problem = cf.Diffusion(
        block("quad", 2),
        1e5,
        dirichlet={"left": 0},
        contact={("a", "b"): cf.Uniform(1, 3)},
        storage=1,
        initial={"a": 0, "b": 1},
    )
    mean, std = moments(lambda c: np.exp(-2 * c * 0.4), stats.uniform(1, 2))
    for u in (cf.adapt(problem, times=[0.4], accuracy=0.005).solution, cf.sample(problem, 256, times=[0.4])):
        assert u.quantity(cf.Average("b")).mean() == pytest.approx([mean], rel=0.01)
        assert u.quantity(cf.Average("b")).std() == pytest.approx([std], rel=0.02)


def test_a_contact_with_radiation():
    radiation = {"right": cf.Radiation(0.9, 300)}
    problem = cf.Diffusion(block("quad", 2), 50, dirichlet={"left": 900}, robin=radiation, contact={("a", "b"): 80})
    u = cf.solve(problem)
    outside = u.at((1, 0.5)).mean()
    flow = (900 - outside) / (1 / 50 + 1 / 80)
    assert flow == pytest.approx(0.9 * 5.670374419e-8 * (outside**4 - 300**4))
    assert u.flux_at((0.3, 0.2)).mean()[0] == pytest.approx(flow)


def test_results_with_contacts_are_saved_and_go_on(tmp_path):
    def posed(mesh, c):
        return cf.Diffusion(mesh, 1, source=1, dirichlet=ENDS, contact={"fault": c})

    mesh = with_fault(block())
    c = cf.lognormal(1, 0.5)
    problem = posed(mesh, c)
    u = cf.adapt(problem, rtol=0.05).solution
    u.save(tmp_path / "u.npz")
    loaded = cf.load(tmp_path / "u.npz", problem)
    assert cf.bound(loaded) == pytest.approx(cf.bound(pickle.loads(pickle.dumps(u))))
    assert cf.adapt(problem, rtol=0.03, start=loaded).converged
    with pytest.raises(ValueError, match="another problem"):
        cf.load(tmp_path / "u.npz", posed(mesh, 2 * c))

    # The mesh of a result serves for any problem.
    draws = cf.sample(problem.with_mesh(u.mesh), 64)
    assert np.array_equal(draws.mesh.cells, u.mesh.cells)
    assert draws.mean() == pytest.approx(u.mean(), abs=0.003)
    draws.save(tmp_path / "draws.npz")
    assert np.array_equal(cf.load(tmp_path / "draws.npz", posed(u.mesh, c)).values, draws.values)
    assert cf.check(draws, [cf.Flux("right")]).error < 0.2
    assert cf.solve(cf.Diffusion(u.mesh, 1, dirichlet=ENDS)).quantity(cf.Flux("right")).mean() == pytest.approx(1)


def test_one_dirichlet_value_leaves_the_contact_free():
    problem = cf.Diffusion(with_fault(block(cells=8)), 1, source=1, contact={"fault": 1e-3})
    plain = cf.solve(cf.Diffusion(block(cells=8), 1, source=1))
    assert cf.solve(problem).at((0.49, 0.5)).mean() == pytest.approx(plain.at((0.49, 0.5)).mean(), rel=0.02)


THIRDS = block(cells=6).with_regions({"near": lambda x: x[0] < 0.2, "far": lambda x: x[0] > 0.8})


@pytest.mark.parametrize(
    ("mesh", "arguments", "message"),
    [
        (THIRDS, {"contact": {("near", "far"): 1}}, "do not touch"),
        (THIRDS, {"contact": {("a", "c"): 1}}, "unknown region 'c'"),
        (THIRDS, {"contact": {("a", "a"): 1}}, "two different regions"),
        (THIRDS, {"contact": {"a": 1}}, "unknown boundary 'a'"),
        (THIRDS, {"contact": {"top": 1}}, "cells on both sides"),
        (THIRDS, {"contact": 3}, "must be a dict"),
        (THIRDS, {"contact": {("a", "b"): -1}}, "negative"),
        (THIRDS, {"contact": {("a", "b"): 1, ("b", "a"): 2}}, "two conditions"),
        (THIRDS, {"contact": {("a", "b"): 0}, "dirichlet": {"left": 0}}, "not unique|no fixed value"),
        (with_fault(block()), {"contact": {"fault": 1}, "neumann": {"fault": 1}}, "two conditions"),
        (with_fault(block("quad"), 0.25, 0.5), {"contact": {"fault": 1}}, "one cell wide"),
    ],
)
@pytest.mark.parametrize("call", [cf.solve, lambda problem: cf.sample(problem, 1)])
def test_bad_contacts_are_named(mesh, arguments, message, call):
    with pytest.raises(cf.Error, match=message):
        call(cf.Diffusion(mesh, 1, source=1, **arguments))
