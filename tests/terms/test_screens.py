"""Wells with one head. Layers that a screen goes right through act as one aquifer with the sum of their T."""

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf

SIDES = dict.fromkeys(["left", "right", "front", "back"], 0)
EDGES = np.linspace(0, 300, 7)
POINTS = [(200, 150, 2), (200, 150, 18)]


def site(cell_type="hex"):
    mesh = cf.Mesh.grid(EDGES, EDGES, [0, 8, 9, 20], cell_type=cell_type)
    layers = {"sand": lambda x: x[2] < 8, "clay": lambda x: abs(x[2] - 8.5) < 0.5, "silt": lambda x: x[2] > 9}
    return mesh.with_regions(layers)


def pumped(mesh, k, x=(150, 150), **options):
    well = cf.Well([(*x, 0), (*x, 20)], -400, radius=0.1, **options)
    return cf.Diffusion(mesh, k, dirichlet=SIDES, wells=[well])


@pytest.mark.parametrize("x", [(150, 150), (137, 164)])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("one_head", [None, True])
def test_layers_have_the_drawdown_of_their_sum(x, order, one_head):
    problem = pumped(site(), {"sand": 30, "clay": 1e-5, "silt": 1}, x, one_head=one_head)
    right = cf.solve(pumped(site(), 251 / 20, x), order=order).at(POINTS).mean()
    for u in (cf.solve(problem, order=order), cf.sample(problem, 1, order=order)):
        assert u.at(POINTS).mean() == pytest.approx(right, rel=4e-3)
        fluxes = u.flux_at([(210, 160, 2), (210, 160, 18)]).mean()[:, 0]
        assert fluxes[0] / fluxes[1] == pytest.approx(30, rel=0.05)


def test_random_layers_have_the_closed_forms_mean_and_std():
    law = stats.lognorm(0.7, scale=10)
    problem = pumped(site(), {"sand": cf.lognormal(law.mean(), law.std()), "clay": 1e-5, "silt": 2}, one_head=True)
    unit = cf.solve(pumped(site(), 1 / 20)).at(POINTS[0]).mean()
    mean = law.expect(lambda k: unit / (8 * k + 22))
    std = np.sqrt(law.expect(lambda k: (unit / (8 * k + 22) - mean) ** 2))
    for u in (cf.solve(problem, cf.IndexSet.total_degree(1, 8)), cf.sample(problem, 512)):
        assert u.at(POINTS).mean() == pytest.approx([mean] * 2, rel=3e-3)
        assert u.at(POINTS).std() == pytest.approx([std] * 2, rel=1e-2)


@pytest.mark.slow
def test_adapt_reaches_its_goal_in_the_poor_layer():
    law = stats.uniform(10, 30)
    goal = cf.PointValue(POINTS[1])
    found = cf.adapt(pumped(site("tetra"), {"sand": law, "clay": 0.1, "silt": 1}), rtol=0.5, goal=goal)
    square = cf.Mesh.rectangle((0, 300), (0, 300), cells=60)
    unit = cf.solve(cf.Diffusion(square, 1, wells=[cf.Well((150, 150), -400, radius=0.1)]), order=2).at((200, 150))
    assert found.converged
    right = law.expect(lambda k: unit.mean() / (8 * k + 11.1))
    assert found.solution.quantity(goal).mean() == pytest.approx(right, rel=0.03)


def test_the_bound_holds():
    """The bore is so wide that a finer mesh resolves it. Where a bore cuts cells, estimates are cautious."""
    mesh = cf.Mesh.box(cells=4).with_regions({"low": lambda x: x[2] < 0.5, "high": lambda x: x[2] > 0.5})
    well = cf.Well([(0.5, 0.5, 0), (0.5, 0.5, 1)], 1, radius=0.3)
    u = cf.solve(cf.Diffusion(mesh, {"low": 20, "high": 1}, dirichlet=SIDES, wells=[well]))
    plane = cf.Diffusion(cf.Mesh.rectangle(cells=32), 10.5, wells=[cf.Well((0.5, 0.5), 1, radius=0.3)])
    error = np.sqrt(cf.solve(plane, order=2).energy ** 2 - u.energy**2)
    assert 1 < cf.estimate(u).total / error < 4
    assert 1 <= cf.bound(u) / error < 4


def test_a_slanted_screen_through_a_contact_has_one_head():
    ends = np.array([(140, 131, 1), (171, 158, 19)])
    well = cf.Well(ends, -400, radius=0.1, one_head=True)
    k = {"sand": 30, "clay": 1, "silt": 1}
    u = cf.solve(cf.Diffusion(site("tetra"), k, dirichlet=SIDES, wells=[well], contact={("clay", "silt"): 1e-4}))
    heads = u.at(np.linspace(*ends, 12)).mean()
    assert np.ptp(heads) < 0.05 * -heads.mean()
    assert sum(u.quantity(cf.Flux(name)).mean() for name in SIDES) == pytest.approx(-400)


def test_an_idle_well_joins_two_aquifers_in_time():
    well = cf.Well([(150, 150, 0), (150, 150, 20)], 0, radius=0.1, one_head=True)
    posed = {"dirichlet": None, "storage": 1e-5, "initial": {"sand": 1, "clay": 0, "silt": 0}, "wells": [well]}
    problem = cf.Diffusion(site(), 5, contact={("sand", "clay"): 0}, **posed)
    assert cf.solve(problem, times=[100]).at(POINTS).mean()[0] == pytest.approx([0.4, 0.4], rel=1e-2)


def test_an_even_rate_through_layers_warns_and_its_file_opens(tmp_path):
    k = {"sand": 30, "clay": 1, "silt": 1}
    with pytest.warns(cf.Warning, match=r"30-fold along wells\[0\].*one_head=True"):
        u = cf.solve(pumped(site(), k, one_head=False))
    u.save(tmp_path / "u.npz")
    assert cf.bound(cf.load(tmp_path / "u.npz", pumped(site(), k))) == pytest.approx(cf.bound(u))
    assert cf.solve(pumped(site(), 3)).energy == cf.solve(pumped(site(), 3, one_head=False)).energy
