"""Data on a mesh that is finer than the problem's, or merely another."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chaosfem as cf
from support.manufactured import CELL_TYPES, unit_mesh
from support.unstructured import irregular_mesh, volumes

PIXELS = cf.Mesh.grid(np.linspace(0, 400, 41), np.linspace(0, 100, 11))
HEADS = {"left": 10, "right": 0}
KEEP = cf.Strategy(refinement="none")


def raster(background, where, value):
    values = np.full((40, 10), float(background))
    values[where] = value
    return cf.CellData(PIXELS, values.ravel())


def coarse(cell_type="triangle", cells=(3, 1)):
    return cf.Mesh.rectangle((0, 400), (0, 100), cells=cells, cell_type=cell_type)


def outflow(u):
    return sum(u.quantity(cf.Flux(name)) for name in u.mesh.boundaries)


@settings(max_examples=16, derandomize=True, deadline=None)
@given(cell_type=st.sampled_from(CELL_TYPES), is_simplex=st.booleans(), seed=st.integers(0, 99))
def test_a_source_keeps_its_total_on_any_mesh(cell_type, is_simplex, seed):
    random = np.random.default_rng(seed)
    mesh = unit_mesh(cell_type, 2)
    edges = [np.concatenate([[0], np.sort(random.random(4)), [1]]) for _ in range(mesh.dim)]
    other = cf.Mesh.grid(*edges)
    other = other.triangulated() if is_simplex else other
    values = random.normal(size=len(other.cells)) * (random.random(len(other.cells)) < 0.2)
    source = cf.CellData(other, values) * cf.lognormal(2, 0.5)
    total = outflow(cf.solve(cf.Diffusion(mesh, 1, source=source), [[0], [1], [2], [3]]))
    assert total.mean() == pytest.approx(2 * values @ volumes(other), rel=1e-6, abs=1e-9)
    assert total.std() == pytest.approx(0.5 * abs(values @ volumes(other)), rel=1e-3, abs=1e-9)


def test_a_product_of_data_on_two_meshes_keeps_its_total_in_map_coordinates():
    origin = np.array([612_000.0, 5_757_000.0])

    def grid(x, y):
        return cf.Mesh.grid(origin[0] + np.array(x), origin[1] + np.array(y))

    along = cf.CellData(grid([0, 37, 37.5, 100], [0, 100]), [0, 3, 0])
    across = cf.CellData(grid([0, 100], [0, 11, 11.25, 100]), [0, 5, 0])
    u = cf.solve(cf.Diffusion(grid([0, 50, 100], [0, 50, 100]), 1, source=along * across))
    assert outflow(u).mean() == pytest.approx(3 * 0.5 * 5 * 0.25, rel=1e-7)


def test_a_narrow_peak_of_node_data_keeps_its_total():
    values = np.zeros((41, 11))
    values[17, 4] = 2
    u = cf.solve(cf.Diffusion(coarse(), 1, source=cf.NodeData(PIXELS.triangulated(), values.ravel())))
    assert outflow(u).mean() == pytest.approx(2 * 100, rel=1e-6)


@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
@pytest.mark.parametrize("place", ["leakage", "robin"])
def test_a_mass_keeps_its_totals_and_weights_its_ambient_value(cell_type, place):
    # T is so large that u is uniform, and then u = ambient + inflow / ∫ c.
    c = raster(0, (17, 9), 0.5) * cf.lognormal(1, 0.2)
    pair = (c, raster(-9999, (17, 9), 7))
    terms = {"leakage": pair} if place == "leakage" else {"robin": {"top": pair}}
    problem = cf.Diffusion(coarse(cell_type), 1e7, dirichlet=None, neumann={"left": raster(0, (0, 3), 2)}, **terms)
    u = cf.solve(problem, cf.IndexSet.total_degree(1, 5)).at((200, 50))
    rise = 2 * 10 / (0.5 * (100 if place == "leakage" else 10)) * (1 + 0.2**2)
    assert u.mean() == pytest.approx(7 + rise, rel=1e-4)
    assert u.std() == pytest.approx(0.2 * rise, rel=1e-3)


def test_a_river_one_pixel_wide_takes_its_flow():
    # Between x = 170 and 180, u - 2 is a sum of exponentials with the rate √(c / T) = 0.1.
    growth = np.exp([1.0, -1.0])
    rates = np.array([0.1, -0.1])
    parts = np.linalg.solve([1 - 170 * rates, growth * (1 + 220 * rates)], [8, -2])
    exact = 100 * parts @ ((growth - 1) / rates)
    result = cf.adapt(cf.Diffusion(coarse(), 100, dirichlet=HEADS, leakage=(raster(0, 17, 1), 2)), rtol=0.05)
    assert result.solution.quantity(cf.Leakage()).mean() == pytest.approx(exact, rel=0.01)


WALLS = {
    "scalar": (lambda: raster(100, 17, 0.1), 1),
    "logarithm": (lambda: cf.exp(raster(np.log(100), 17, np.log(0.1))), 1),
    "anisotropic": (lambda: cf.Anisotropic(raster(100, 17, 0.1), 100), 1),
    "random": (lambda: raster(100, 17, 0.1) * cf.lognormal(2, 0.2), 2),
}


@pytest.mark.parametrize("wall", WALLS)
def test_adapt_finds_a_wall_that_no_quadrature_point_sees(wall):
    coefficient, factor = WALLS[wall]
    result = cf.adapt(cf.Diffusion(coarse(), coefficient(), dirichlet=HEADS), rtol=0.2)
    exact = factor * 100 * 10 / (390 / 100 + 10 / 0.1)
    assert result.solution.quantity(cf.Flux("right")).mean() == pytest.approx(exact, rel=0.05)


def test_adapt_finds_a_channel_and_spends_little_on_a_wall_along_the_flow():
    channel = cf.adapt(cf.Diffusion(coarse(), raster(1, np.s_[:, 4], 1000), dirichlet=HEADS), rtol=0.2)
    assert channel.solution.quantity(cf.Flux("right")).mean() == pytest.approx(10 / 400 * (90 + 10_000), rel=0.05)
    wall = cf.adapt(cf.Diffusion(coarse(), raster(1000, np.s_[:, 4], 1), dirichlet=HEADS), rtol=0.1)
    assert wall.solution.quantity(cf.Flux("right")).mean() == pytest.approx(10 / 400 * (90_000 + 10), rel=0.01)
    assert wall.history[-1].cells < 10_000


def test_the_bound_counts_a_wall_within_the_cells():
    u = cf.solve(cf.Diffusion(coarse(), raster(100, 17, 0.1), dirichlet=HEADS))
    # u is linear, and its true energy exceeds the least by the square of its error.
    square = (10 / 400) ** 2 * 100 * (390 * 100 + 10 * 0.1) - 10 * 100 * 10 / (390 / 100 + 10 / 0.1)
    assert cf.bound(u) >= square**0.5


def test_a_mesh_that_cannot_resolve_a_wall_warns():
    wall = raster(100, 17, 0.1)
    with pytest.warns(cf.Warning, match="varies within the cells"):
        cf.adapt(cf.Diffusion(coarse(), wall, dirichlet=HEADS), rtol=0.05, strategy=KEEP)
    with pytest.warns(cf.Warning, match="max_dofs"):
        assert not cf.adapt(cf.Diffusion(coarse("quad"), wall, dirichlet=HEADS), rtol=0.05, max_dofs=2000).converged


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_data_on_a_coarser_mesh_cuts_no_cell_of_its_refinement(cell_type):
    mesh = irregular_mesh(cell_type, 2)
    data = cf.CellData(mesh, 1 + np.arange(len(mesh.cells)))
    problem = cf.Diffusion(mesh.refined(), data)._inner
    assert problem.stiffness.overlay(problem.mesh) is None


def strips(background, number, value):
    """Ten strips across the unit square, of which one differs."""
    values = np.full(10, float(background))
    values[number] = value
    return cf.CellData(cf.Mesh.grid(np.linspace(0, 1, 11), [0, 1]), values)


def faint_wall(mesh, contrast, number):
    problem = cf.Diffusion(mesh, strips(1, number, contrast), dirichlet={"left": 1, "right": 0})
    return problem, 10 / (9 + 1 / contrast)


def strip_of_recharge(mesh, rate, number):
    """The share of it that leaves on the right is its distance from the left, whatever T is."""
    tensor = cf.Anisotropic(1e-3, 1) if number == 4 else cf.lognormal(5, 0.2)
    problem = cf.Diffusion(mesh, tensor, source=strips(0, number, rate), dirichlet={"left": 0, "right": 0})
    return problem, rate / 10 * (number + 0.5) / 10


@pytest.mark.parametrize("case", [faint_wall, strip_of_recharge])
@pytest.mark.parametrize("cell_type", ["quad", "triangle"])
@pytest.mark.parametrize("value", [0.9, 1.01, 2])
@pytest.mark.parametrize("number", [1, 4])
def test_a_bracket_holds_where_the_dual_solution_looks_exact(case, cell_type, value, number):
    problem, exact = case(cf.Mesh.rectangle(cells=1, cell_type=cell_type), value, number)
    low, high = cf.bracket(cf.solve(problem, cf.IndexSet.total_degree(len(problem.parameters), 2)), cf.Flux("right"))
    assert low <= exact <= high


@pytest.mark.parametrize(("case", "rtol"), [(faint_wall, 3e-4), (strip_of_recharge, 0.02)])
@pytest.mark.parametrize("form", ["auto", "bound"])
def test_a_goal_is_met_where_the_dual_solution_looks_exact(case, rtol, form):
    problem, exact = case(cf.Mesh.rectangle(cells=3, cell_type="triangle"), 1.02, 2)
    result = cf.adapt(problem, goal=cf.Flux("right"), rtol=rtol, strategy=cf.Strategy(form=form))
    assert result.solution.quantity(cf.Flux("right")).mean() == pytest.approx(exact, rel=rtol)
