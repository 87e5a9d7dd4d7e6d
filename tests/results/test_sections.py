"""The flow through a section inside the domain, against the budget of the part behind it."""

import numpy as np
import pytest

import chaosfem as cf


def stairs(x):
    """From the bottom to the top, with a step at half height. It has 0.375 of the domain to its left."""
    upright = np.isclose(x[0], np.where(x[1] < 0.5, 0.25, 0.5)) & ~np.isclose(x[1], 0.5)
    return upright | (np.isclose(x[1], 0.5) & (x[0] > 0.25) & (x[0] < 0.5))


def posed(cell_type="quad", **arguments):
    make = cf.Mesh.rectangle if cell_type in ("triangle", "quad") else cf.Mesh.box
    names = {"stairs": stairs, "level": lambda x: np.isclose(x[1], 0.75)}
    mesh = make(cells=4, cell_type=cell_type).with_boundaries(names, interior=True)
    k = cf.exp(cf.AffineField(0, [lambda x: x[0] * x[1]], cf.Normal(0, 0.5)))
    return cf.Diffusion(mesh, k, source=2, dirichlet={"left": 1, "right": 0}, **arguments)


@pytest.mark.parametrize("cell_type", ["triangle", "quad", "tetra", "hex"])
@pytest.mark.parametrize("contact", [None, {"stairs": 2}, {"level": 2}])
def test_a_section_with_a_step_closes_the_budget(cell_type, contact):
    problem = posed(cell_type, contact=contact)
    east = np.eye(problem.mesh.dim)[0]
    draws = cf.sample(problem, 8)
    budget = draws.quantity(cf.Flux("stairs", east)) + draws.quantity(cf.Flux("left"))
    assert budget.values == pytest.approx(0.75)
    u = cf.solve(problem, cf.IndexSet.total_degree(1, 4))
    budget = u.quantity(cf.Flux("left")) - u.quantity(cf.Flux("stairs", direction=-3 * east))
    assert (budget.mean(), budget.std()) == pytest.approx((0.75, 0), abs=1e-4)


def test_in_time_it_tends_to_the_steady_flow():
    problem = posed(storage=1, initial=0)
    problem = problem.with_mesh(problem.mesh.refined())
    section = cf.Flux("stairs", (1, 0))
    steady = cf.sample(problem, 8, outputs=[cf.Maximum()]).quantity(section)
    assert cf.sample(problem, 8, times=[0.1, 9]).quantity(section).values[:, 1] == pytest.approx(
        steady.values, rel=0.01
    )
    late = cf.solve(problem, cf.IndexSet.total_degree(1, 2), times=[9]).quantity(section)
    assert late.mean() == pytest.approx([cf.solve(problem, late.indices).quantity(section).mean()], rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: cf.sample(p, 8).quantity(cf.Flux("stairs")), "give Flux a direction"),
        (lambda p: cf.sample(p, 8).quantity(cf.Flux("level", (1, 0))), "does not cross"),
        (lambda p: cf.sample(p, 8).quantity(cf.Flux("left", (1, 0))), "inside the domain"),
        (lambda p: cf.sample(p, 8).quantity(cf.Flux("level", (0, 1, 0))), "mesh is 2D"),
        (lambda p: cf.Flux("level", (0, 0)), "not zero"),
        (lambda p: cf.sample(p, 8, outputs=[cf.Flux("level", (0, 1))]), "result's `quantity`"),
        (lambda p: cf.adapt(p, rtol=0.1, goal=cf.Flux("level", (0, 1))), "no goal"),
    ],
)
def test_bad_sections_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(posed())


def core(x):
    return (abs(x - 0.5) < 0.25).all(axis=0)


def with_core(cell_type):
    return posed(cell_type).mesh.with_regions({"core": core, "shell": lambda x: ~core(x), "all": lambda x: x[0] > -1})


@pytest.mark.parametrize("cell_type", ["triangle", "quad", "tetra", "hex"])
@pytest.mark.parametrize("contact", [None, {("core", "shell"): cf.Uniform(1, 3)}])
def test_all_that_an_enclosed_region_makes_flows_into_its_neighbour(cell_type, contact):
    mesh = with_core(cell_type)
    problem = cf.Diffusion(mesh, cf.Uniform(1, 2), source={"core": 3 * 2**mesh.dim}, contact=contact)
    draws = cf.sample(problem, 8)
    for regions, exact in [(("core", "shell"), 3), (["shell", "core"], -3), (("core", "all"), 3)]:
        assert draws.quantity(cf.Flux(regions)).values == pytest.approx(exact)
    flow = cf.solve(problem, cf.IndexSet.total_degree(len(problem.parameters), 3)).quantity(cf.Flux(("core", "shell")))
    assert (flow.mean(), flow.std()) == pytest.approx((3, 0), abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([("west", "east")], "do not touch"),
        ([("west", "north")], "unknown region"),
        ([("west", "west")], "two different regions"),
        ([("west", "east"), (1, 0)], "takes no direction"),
        (["west", "east"], "as one pair"),
        (["contact faces", (1, 0)], "its two regions"),
    ],
)
def test_bad_pairs_of_regions_are_refused(arguments, message):
    problem = posed(contact={"stairs": 1})
    mesh = problem.mesh.with_regions({"west": lambda x: x[0] < 0.25, "east": lambda x: x[0] > 0.75})
    with pytest.raises((ValueError, TypeError), match=message):
        cf.sample(problem.with_mesh(mesh), 8).quantity(cf.Flux(*arguments))


@pytest.mark.parametrize(("cell_type", "order"), [("triangle", 2), ("quad", 1), ("tetra", 1), ("hex", 2)])
def test_in_time_the_flow_through_a_contact_closes_the_budget(cell_type, order):
    mesh = with_core(cell_type)
    arguments = {"source": {"core": 3 * 2**mesh.dim}, "contact": {("shell", "core"): cf.Uniform(1, 3)}}
    problem = cf.Diffusion(mesh, 2, storage=1, initial=0, **arguments)
    draws = cf.sample(problem, 8, times=[0.05, 1], order=order)
    budget = draws.quantity(cf.Flux(("core", "shell"))) + draws.quantity(cf.Storage("core"))
    assert budget.values == pytest.approx(3, rel=1e-3)
    u = cf.solve(problem, cf.IndexSet.total_degree(1, 3), times=[0.05, 1], order=order)
    budget = u.quantity(cf.Storage("core")) - u.quantity(cf.Flux(("shell", "core")))
    assert budget.mean() == pytest.approx(3, rel=1e-3)
    assert budget.std() == pytest.approx(0, abs=1e-3)


def test_in_time_a_section_may_lie_partly_on_a_contact():
    """What passes the node at the tip of the fault counts only beyond it, which is an error of half a cell."""
    mesh = cf.Mesh.rectangle(cells=16).with_boundaries(
        {"line": lambda x: x[0] == 0.5, "fault": lambda x: (x[0] == 0.5) & (x[1] < 0.5)}, interior=True
    )
    k = cf.Nonlinear(2, np.ones_like)
    problem = cf.Diffusion(
        mesh, k, dirichlet={"left": 1, "right": 0}, contact={"fault": 1e5}, storage=1, initial="steady"
    )
    for u in (cf.solve(problem, times=[1]), cf.sample(problem, 8, times=[1])):
        assert u.quantity(cf.Flux("line", (1, 0))).mean() == pytest.approx([2], rel=0.035)


@pytest.mark.parametrize("condition", [(cf.Uniform(1, 2), 0), cf.Drain(cf.Uniform(1, 2), 0)])
def test_a_drain_under_recharge_has_a_flow_of_its_own(condition, tmp_path):
    """It takes all that falls on the land, and what comes from the side."""
    posed = {"dirichlet": None, "neumann": {"top": 3, "left": 1}, "robin": {"top": condition}}
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=3), 1, storage=1, initial="steady", **posed)
    drained = cf.Leakage(boundary="top")
    results = [cf.sample(problem, 8, outputs=drained), cf.sample(problem, 8, times=[1])]
    if isinstance(condition, tuple):
        results.append(cf.adapt(problem, tol=1e-3, goal=drained).solution)
        assert cf.bracket(results[-1], drained) == pytest.approx((4, 4), abs=1e-3)
    for result in results:
        result.save(tmp_path / "u")
        assert cf.load(tmp_path / "u").quantity(drained).mean() == pytest.approx(4)
    assert results[1].quantity(cf.Flux("top")).mean() == pytest.approx(1)
    with pytest.raises(ValueError, match="use Flux"):
        results[1].quantity(cf.Leakage(boundary="left"))
