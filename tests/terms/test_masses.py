"""Random transfer coefficients and leakage, against closed forms."""

import numpy as np
import pytest
from scipy import special

import chaosfem as cf
from support import chaos
from support.closed_forms import halves, moments, triangles
from support.levels import adapt_on_levels, level_sizes


def lognormal_rule(mean, std, count=24):
    centre, spread = cf.lognormal_parameters(mean, std)
    z, weights = special.roots_hermitenorm(count)
    return np.exp(centre + spread * z), weights / weights.sum()


def assert_moments(expansion, values, weights, rtol):
    mean, std = moments(values, weights)
    assert abs(expansion.mean() - mean) <= rtol * max(abs(mean), std)
    assert expansion.std() == pytest.approx(std, rel=3 * rtol)


@pytest.mark.parametrize("cell_type", ["triangle", "hex"])
def test_a_wall_with_random_materials_and_a_random_h(cell_type):
    edges = [np.linspace(0, 0.3, 3), [0, 1], [0, 1]]
    mesh = halves(cf.Mesh.grid(*edges[: 2 + (cell_type == "hex")], cell_type=cell_type))
    materials = {"first": cf.Uniform(0.6, 1.2), "second": cf.lognormal(0.04, 0.01)}
    robin = {"left": (8, 293.15), "right": (cf.lognormal(25, 15), 263.15)}
    u = cf.adapt(cf.Diffusion(mesh, materials, dirichlet=None, robin=robin), rtol=1e-3).solution

    brick, weights, _ = chaos.tensor_rule([chaos.uniform(0.6, 1.2)], [12])
    wool, wool_weights = lognormal_rule(0.04, 0.01)
    h, h_weights = lognormal_rule(25, 15)
    flux = 30 / (1 / 8 + 0.15 / brick[:, :, None] + 0.15 / wool[:, None] + 1 / h)
    weights = np.einsum("i,j,k->ijk", weights, wool_weights, h_weights)
    assert_moments(u.quantity(cf.Flux("right")), flux, weights, 1e-3)
    assert_moments(u.quantity(cf.Average(boundary="right")) - 263.15, flux / h, weights, 3e-3)
    low, high = cf.bracket(u, cf.Flux("right"))
    assert low <= (flux * weights).sum() <= high
    assert high - low < 1e-4 * high


def test_a_fin_with_a_random_biot_number():
    """Across the fin the solution is a series of cosines, whose numbers solve λ tan λ = Bi."""
    length = 4
    biot = cf.loguniform(0.02, 1, name="Bi")
    mesh = cf.Mesh.rectangle((0, length), (0, 1), cells=(4, 1), cell_type="triangle")
    problem = cf.Diffusion(mesh, 1, dirichlet={"left": 1}, robin={"top": (biot, 0)})
    root = cf.Flux("left")
    result = cf.adapt(problem, rtol=1e-4, order=2, goal=root)

    logarithms, weights, _ = chaos.tensor_rule([chaos.uniform(np.log(0.02), 0)], [20])
    numbers = starts = np.pi * np.arange(2000) + np.zeros_like(logarithms)
    for _ in range(2000):
        numbers = (numbers + starts + np.arctan2(np.exp(logarithms), numbers)) / 2
    terms = 2 * np.sin(numbers) ** 2 / (numbers + np.sin(numbers) * np.cos(numbers)) * np.tanh(numbers * length)
    heat = -result.solution.quantity(root)
    assert_moments(heat, terms.sum(axis=1), weights, 1e-4)
    assert heat.sobol().names == ("Bi",)


def test_nafems_t4():
    mesh = cf.Mesh.rectangle((0, 0.6), (0, 1), cells=(3, 5), cell_type="triangle")
    problem = cf.Diffusion(mesh, 52, dirichlet={"bottom": 100}, robin={"right": (750, 0), "top": (750, 0)})
    point = cf.PointValue((0.6, 0.2))
    u = cf.adapt(problem, tol=2e-3, order=2, goal=point).solution
    assert f"{u.quantity(point).mean():.2f}" == "18.25"


@pytest.mark.parametrize("kind", ["lognormal", "uniform"])
@pytest.mark.parametrize("adapt", [cf.adapt, adapt_on_levels])
def test_a_leaky_strip(adapt, kind):
    """With λ² = c / T, the head is the level plus cosh λ (1 - x) / cosh λ."""
    c = cf.lognormal(20, 10) if kind == "lognormal" else cf.Uniform(2, 30)
    problem = cf.Diffusion(halves(triangles(2)), cf.lognormal(2, 1), dirichlet={"left": 101}, leakage=(c, 100))
    result = adapt(problem, rtol=4e-3, order=2)
    u = result.solution
    assert adapt is cf.adapt or len(level_sizes(u)) > 1

    t, t_weights = lognormal_rule(2, 1)
    c, c_weights = lognormal_rule(20, 10)
    if kind == "uniform":
        c, c_weights, _ = chaos.tensor_rule([chaos.uniform(2, 30)], [24])
    decay = np.sqrt(c.reshape(-1, 1) / t)
    weights = np.outer(c_weights, t_weights)
    outflow = t * decay * np.tanh(decay)
    of_second = t * decay * np.sinh(decay / 2) / np.cosh(decay)
    assert_moments(u.at((0.3, 0.6)) - 100, np.cosh(0.7 * decay) / np.cosh(decay), weights, 4e-3)
    assert_moments(u.quantity(cf.Leakage()), outflow, weights, 4e-3)
    assert_moments(u.quantity(cf.Leakage("second")), of_second, weights, 4e-3)
    assert (u.quantity(cf.Leakage()) + u.quantity(cf.Flux("left"))).std() < 1e-8
    low, high = cf.bracket(u, cf.Leakage("second"))
    assert low <= (of_second * weights).sum() <= high < 1.001 * low
    assert 0.8 < cf.bound(u) / result.estimate.total < 1.6


def test_leakage_alone_anchors_the_solution():
    recharge = cf.lognormal(2, 1.5)
    problem = cf.Diffusion(
        triangles(2), 1, source=recharge, dirichlet=None, leakage=(cf.Uniform(1, 3), cf.Normal(50, 1))
    )
    head = cf.adapt(problem, rtol=1e-4).solution.at((0.2, 0.7))
    mean = 2 * np.log(3) / 2
    assert head.mean() == pytest.approx(50 + mean, abs=1e-4)
    assert head.variance() == pytest.approx(1 + (2**2 + 1.5**2) / 3 - mean**2, rel=1e-4)


def test_a_stiff_leakage_in_one_region_acts_as_a_fixed_level():
    problem = cf.Diffusion(halves(triangles(4)), 1, dirichlet={"left": 1}, leakage={"second": (1e4, 0)})
    result = cf.adapt(problem, rtol=1e-3, order=2, goal=cf.Leakage())
    assert result.solution.quantity(cf.Leakage()).mean() == pytest.approx(1 / (0.5 + 1e-2), rel=1e-3)


def test_saved_files_keep_the_leakage(tmp_path):
    def posed(c):
        return cf.Diffusion(halves(triangles(3)), 1, dirichlet={"left": 1}, leakage={"second": (c, 0)})

    problem = posed(cf.lognormal(2, 1, name="bed"))
    u = cf.solve(problem, [(0,), (1,), (2,)])
    u.save(tmp_path / "u")
    for region in (None, "first", "second"):
        loaded = cf.load(tmp_path / "u").quantity(cf.Leakage(region))
        np.testing.assert_array_equal(loaded.modes, u.quantity(cf.Leakage(region)).modes)
    assert cf.bound(cf.load(tmp_path / "u", problem)) == pytest.approx(cf.bound(u))
    with pytest.raises(ValueError, match="differ in the Robin conditions or leakage"):
        cf.load(tmp_path / "u", posed(2 * cf.lognormal(2, 1)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"robin": {"top": (cf.Normal(5, 1), 0)}}, r"h of robin\['top'\] must not be negative.*use lognormal"),
        ({"robin": {"top": (cf.Uniform(-1, 5), 0)}}, "must not be negative, but can reach -1"),
        ({"robin": {"top": (-cf.lognormal(1, 1), 0)}}, "must not be negative"),
        ({"leakage": (lambda x: x[0] - 0.5, 0)}, "c of leakage must not be negative"),
        ({"leakage": {"first": (cf.Uniform(-1, 1), 0)}}, "must not be negative"),
        ({"leakage": {"river": (1, 0)}}, "unknown region 'river'"),
        ({"leakage": {"first": [(1, 0), (-1, 0)]}}, r"c of leakage\['first'\]\[1\] must not be negative"),
        ({"leakage": (0, 1), "dirichlet": None}, "not unique"),
    ],
)
def test_bad_values(arguments, message):
    mesh = halves(triangles(2)).with_regions({"all": lambda x: x[0] < 2})
    with pytest.raises(ValueError, match=message):
        cf.Diffusion(mesh, 1, **{"dirichlet": {"left": 0}, **arguments})


def test_bad_forms():
    with pytest.raises(TypeError, match=r"leakage must be a pair \(c, ambient\)"):
        cf.Diffusion(triangles(2), 1, leakage=3)
    with pytest.raises(TypeError, match="cannot be Anisotropic"):
        cf.Diffusion(triangles(2), 1, leakage=(cf.Anisotropic(1, 2), 0))
    with pytest.raises(ValueError, match="has no leakage"):
        cf.solve(cf.Diffusion(triangles(2), 1, source=1)).quantity(cf.Leakage())


def test_the_default_dirichlet_value_beside_another_level_is_warned_of():
    with pytest.warns(cf.Warning, match=r"held at zero by default, but robin\['top'\] has the ambient value 293"):
        cf.Diffusion(triangles(2), 1, robin={"top": (1, 293)})
    cf.Diffusion(triangles(2), 1, robin={"top": (1, 293)}, dirichlet=0)
    cf.Diffusion(triangles(2), 1, robin={"top": (1, 0)})
