"""The guarantees, against exact errors and exact means."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from support import manufactured
from support.closed_forms import ENDS, checkerboard, halves, in_series, lognormal_halves, moments, triangles
from support.unstructured import irregular_mesh, moved

ELEMENTS = pytest.mark.parametrize(("cell_type", "order"), [(c, o) for c in manufactured.CELL_TYPES for o in (1, 2)])
WALLS = {"left": 0, "right": 0}


@ELEMENTS
def test_the_bound_is_sharp_with_all_conditions_on_irregular_meshes(cell_type, order):
    mesh = irregular_mesh(cell_type, 8 if cell_type in ("triangle", "quad") else 4)
    u = cf.solve(manufactured.problem(mesh), order=order)
    assert 1 <= cf.bound(u) / manufactured.energy_error(u) < 1.6


@ELEMENTS
def test_the_bound_of_an_exact_solution_is_rounding(cell_type, order):
    mesh = moved(irregular_mesh(cell_type, 2), offset=10)
    u = cf.solve(cf.Diffusion(mesh, 3, dirichlet=lambda x: 293 + x[0] - 2 * x[1]), order=order, rtol=1e-13)
    assert cf.bound(u) < 1e-6 * u.energy


def reciprocal(x, y):
    return np.full(x.shape[1], 1 / (1.5 + y[0]))


# Each with E[1 / T].
UNIFORM_MEDIA = {
    "lognormal": (cf.exp(cf.AffineField(0, [1.2], cf.Normal())), np.exp(0.72)),
    "log-uniform": (cf.exp(cf.AffineField(0, [2], cf.Uniform())), np.sinh(2) / 2),
    "log-beta": (cf.exp(cf.AffineField(0, [3], stats.beta(2, 5))), stats.beta(2, 5).expect(lambda y: np.exp(-3 * y))),
    "affine": (cf.AffineField(1, [0.8], cf.Uniform()), np.log(9) / 1.6),
    "square": (cf.square(cf.AffineField(1, [0.5], cf.Uniform())), 4 / 3),
    "own": (cf.Parametric(reciprocal, [cf.Uniform()], rtol=1e-10), 1.5),
}


@pytest.mark.parametrize("medium", UNIFORM_MEDIA)
@pytest.mark.parametrize("degree", [0, 1, 3])
def test_every_kind_of_coefficient(medium, degree):
    """u = x (1 - x) / 2T, so both the squared energy and the average are E[1 / T] / 12."""
    coefficient, resistivity = UNIFORM_MEDIA[medium]
    problem = cf.Diffusion(triangles(6), coefficient, source=1, dirichlet=WALLS)
    u = cf.solve(problem, cf.IndexSet.total_degree(1, degree), rtol=1e-12)
    assert 1 <= cf.bound(u) / np.sqrt(resistivity / 12 - u.energy**2) < 1.6
    low, high = cf.bracket(u, cf.Average())
    assert low <= resistivity / 12 <= high


@given(
    st.floats(0.01, 1.5), st.integers(0, 4), st.sampled_from([0.3, 50, np.inf]), st.sampled_from(["quad", "triangle"])
)
def test_layers_between_two_levels(std, degree, transfer, cell_type):
    mesh = halves(cf.Mesh.rectangle(cells=2, cell_type=cell_type))
    conditions = {"dirichlet": None, "robin": {"left": (transfer, 294), "right": (transfer, 293)}}
    if transfer == np.inf:
        conditions = {"dirichlet": {"left": 294, "right": 293}}
    u = cf.solve(
        cf.Diffusion(mesh, lognormal_halves(std), **conditions), cf.IndexSet.total_degree(2, degree), rtol=1e-12
    )
    flux, _, weights = in_series(std, transfer=transfer)
    mean, _ = moments(flux, weights)
    # The flux is the functional that u minimises, so its excess is the squared error.
    excess = u.quantity(cf.Flux("right")).mean() - mean
    assert cf.bound(u) ** 2 >= excess - 1e-10
    low, high = cf.bracket(u, cf.Flux("right"))
    assert low - 1e-12 <= mean <= high + 1e-12
    assert high - low <= 12 * excess + 1e-7


@pytest.mark.filterwarnings("ignore:the vector does not solve")
@given(st.integers(0, 2**32), st.floats(1e-4, 10))
def test_the_solution_need_not_solve_anything(seed, noise):
    coefficient, resistivity = UNIFORM_MEDIA["lognormal"]
    problem = cf.Diffusion(triangles(3), coefficient, source=1, dirichlet=WALLS)
    system = cf.assemble(problem, cf.IndexSet.total_degree(1, 2))
    vector = noise * np.random.default_rng(seed).normal(size=len(system.rhs))
    error = np.sqrt(resistivity / 12 - 2 * system.rhs @ vector + vector @ (system.operator @ vector))
    u = system.solution(vector)
    assert 1 - 1e-12 <= cf.bound(u) / error < 1.5
    low, high = cf.bracket(u, cf.Average())
    assert low <= resistivity / 12 <= high


def test_random_data_that_the_indices_lack_counts():
    """u = y (1 - x) has the energy E[y²] = 4 + 9, of which the mean holds 4."""
    value = cf.AffineField(0, [1], cf.Normal(2, 3))
    for conditions in (
        {"dirichlet": {"left": value, "right": 0}},
        {"dirichlet": {"right": 0}, "neumann": {"left": value}},
    ):
        u = cf.solve(cf.Diffusion(triangles(2), 1, **conditions), [(0,)])
        assert 3 - 1e-9 <= cf.bound(u) < 15
        assert cf.estimate(u).total == pytest.approx(3, rel=0.05)


def test_a_cross_point_cannot_hide():
    u = cf.solve(checkerboard(1000), order=2)
    assert cf.bound(u) > np.sqrt(u.energy**2 - 1000**0.5)
    low, high = cf.bracket(u, cf.Flux("right"))
    assert low < 1000**0.5 < high


def test_inactive_parameters_count():
    problem = cf.gallery.unit_square()
    u = cf.adapt(problem, tol=4e-3, order=2).solution
    assert 1 < cf.bound(u) / np.sqrt(0.190117126**2 - u.energy**2) < 1.6


def test_the_bound_does_not_depend_on_the_threads():
    u = cf.solve(cf.gallery.darcy(terms=4), cf.IndexSet.total_degree(4, 2), order=2)
    assert cf.bound(u, threads=1) == cf.bound(u, threads=2)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (cf.Diffusion(triangles(2), 1, dirichlet={"left": 1, "top": 0}), "boundary values jump"),
        (
            cf.Diffusion(triangles(2), cf.Parametric(lambda x, y: 1 + x[0] * y[0] ** 2, [cf.Normal()]), source=1),
            "lower limit",
        ),
    ],
)
def test_no_finite_bound_is_said_to_be_none(problem, cause):
    u = cf.solve(problem, cf.IndexSet.total_degree(len(problem.parameters), 1))
    with pytest.warns(cf.Warning, match=cause):
        assert cf.bound(u) == np.inf
    with pytest.warns(cf.Warning, match=cause):
        assert cf.bracket(u, cf.Average()) == (-np.inf, np.inf)


def test_bad_arguments(tmp_path):
    u = cf.solve(cf.Diffusion(triangles(2), 1, source=1))
    with pytest.warns(cf.Warning, match="meets another Dirichlet boundary"):
        assert cf.bracket(u, cf.Flux("left")) == (-np.inf, np.inf)
    with pytest.raises(ValueError, match="value at a point"):
        cf.bracket(u, cf.PointValue([0.5, 0.5]))
    with pytest.raises(TypeError, match="solution"):
        cf.bound(cf.Diffusion(triangles(2), 1, dirichlet=ENDS))
    u.save(tmp_path / "u")
    with pytest.raises(ValueError, match="needs its problem"):
        cf.bound(cf.load(tmp_path / "u"))
