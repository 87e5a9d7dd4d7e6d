"""Nonlinear terms against closed forms, in each draw and in mean and std."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import chaosfem as cf

SIGMA = 5.670374419e-8


def moments(function, low, high):
    """Of a function of a uniform number."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    values = np.array([function(low + (high - low) * (node + 1) / 2) for node in nodes])
    mean = weights @ values / 2
    return mean, np.sqrt(weights @ (values - mean) ** 2 / 2)


def assert_moments(samples, function, low, high, rtol=0.01):
    mean, std = moments(function, low, high)
    assert samples.mean() == pytest.approx(mean, abs=rtol * std)
    assert samples.std() == pytest.approx(std, rel=rtol)


def strip(length, cells, cell_type="quad"):
    return cf.Mesh.rectangle((0, length), (0, length / cells), cells=(cells, 1), cell_type=cell_type)


@pytest.mark.parametrize(("cell_type", "order"), [("quad", 1), ("triangle", 1), ("quad", 2), ("triangle", 2)])
@pytest.mark.parametrize("datum", [0, 2500])
def test_dupuits_mound(cell_type, order, datum):
    heads = {"left": datum + 10, "right": datum + 2}
    aquifer = cf.Unconfined(cf.Uniform(1, 9), bottom=datum)
    problem = cf.Diffusion(strip(1000, 10, cell_type), aquifer, source=1e-3, dirichlet=heads)
    u = cf.sample(problem, 512, order=order)
    assert_moments(u.at((400, 50)), lambda k: datum + np.sqrt(100 - 96 * 0.4 + 1e-3 / k * 400 * 600), 1, 9)
    assert_moments(u.quantity(cf.Flux("right")), lambda k: 100 * (k * 96 / 2000 + 0.5), 1, 9)


def test_a_random_bottom():
    problem = cf.Diffusion(strip(100, 8), cf.Unconfined(2, cf.Uniform(-5, 0)), dirichlet={"left": 6, "right": 1})
    head = cf.sample(problem, 512).at((50, 0))
    assert_moments(head, lambda b: b + np.sqrt(((6 - b) ** 2 + (1 - b) ** 2) / 2), -5, 0)


def test_an_aquifer_that_is_confined_in_part():
    u = cf.solve(cf.Diffusion(strip(100, 200), cf.Unconfined(3, 0, top=5), dirichlet={"left": 9, "right": 1}))
    potential_drop = (5 * 9 - 12.5) - 0.5
    assert u.quantity(cf.Flux("right")).mean() == pytest.approx(3 * potential_drop / 100 * 0.5, rel=1e-4)


def test_a_sloping_bottom_converges_to_second_order():
    def slope(x, h):
        return -0.4 / (2 * (h + 0.05 * x))

    exact = integrate.solve_ivp(slope, (100, 0), [-2.0], rtol=1e-11, atol=1e-12).y[0, -1]

    def error(cells):
        aquifer = cf.Unconfined(2, lambda x: -0.05 * x[0])
        problem = cf.Diffusion(strip(100, cells), aquifer, dirichlet={"right": -2}, neumann={"left": 0.4})
        return abs(cf.solve(problem).at((0, 0)).mean() - exact)

    assert error(80) < 1e-3
    assert error(40) / error(80) > 3.5


def test_a_film_on_a_slope_has_the_kinematic_thickness():
    aquifer = cf.Unconfined(1, lambda x: 100 - 0.1 * x[0])
    u = cf.solve(cf.Diffusion(strip(1000, 50), aquifer, neumann={"left": 1e-5}, dirichlet={"right": 1}))
    assert u.at((400, 0)).mean() - 60 == pytest.approx(1e-4, rel=1e-3)


def test_a_dry_slope_has_its_head_at_the_bottom():
    u = cf.solve(cf.Diffusion(strip(100, 20), cf.Unconfined(1, lambda x: 0.2 * x[0]), dirichlet={"left": 7}))
    assert u.mean() == pytest.approx(np.maximum(7, 0.2 * u.nodes[:, 0]), abs=1e-6)


@pytest.mark.parametrize(("cell_type", "order"), [("hex", 1), ("tetra", 1), ("tetra", 2)])
def test_kirchhoffs_transform(cell_type, order):
    """Silicon, whose conductivity falls like T^-1.3."""
    mesh = cf.Mesh.box((0, 1e-3), (0, 1e-3), (0, 1e-3), cells=(4, 1, 1), cell_type=cell_type)
    k = cf.Nonlinear(cf.Uniform(100, 200), lambda t: (t / 300) ** -1.3)
    u = cf.sample(cf.Diffusion(mesh, k, dirichlet={"left": 300}, neumann={"right": 2e7}), 512, order=order)

    def exact(k):
        return 300 * (1 - 0.3 * 2e7 * 1e-3 / (300 * k)) ** (-1 / 0.3)

    assert_moments(u.quantity(cf.Average(boundary="right")), exact, 100, 200)


@pytest.mark.parametrize(
    ("factor", "potential"),
    [
        (np.exp, np.exp),
        (lambda u: np.exp(-u), lambda u: -np.exp(-u)),
        (lambda u: np.where(u > 3.3, 100, 1), lambda u: np.where(u > 3.3, 100 * (u - 3.3), u - 3.3)),
        (lambda u: np.interp(u, [0, 5, 10], [1, 9, 1]), None),
        (lambda u: 2, lambda u: 2 * u),
    ],
)
def test_steep_and_broken_factors(factor, potential):
    u = cf.solve(cf.Diffusion(strip(1, 16), cf.Nonlinear(1, factor), dirichlet={"left": 10, "right": 0}))
    drop = 50 if potential is None else potential(10) - potential(0)
    assert u.quantity(cf.Flux("right")).mean() * 16 == pytest.approx(drop, rel=1e-6)


def test_two_materials_with_their_own_factors_beside_a_linear_one():
    mesh = strip(3, 6).with_regions({name: lambda x, k=k: x[0] // 1 == k for k, name in enumerate("abc")})
    k = {"a": cf.Nonlinear(2, lambda u: u), "b": 3, "c": cf.Nonlinear(cf.Anisotropic(1, 7), lambda u: 1 / u)}
    u = cf.solve(cf.Diffusion(mesh, k, neumann={"left": 0.9}, dirichlet={"right": 2}))
    first = 2 * np.exp(0.9) + 0.3
    assert u.at((0, 0)).mean() == pytest.approx(np.sqrt(first**2 + 0.9), rel=1e-7)
    assert u.flux_at([(0.7, 0.2), (1.2, 0.2), (2.9, 0.1)]).mean() == pytest.approx(np.tile([0.9, 0], (3, 1)), abs=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_nafems_t2(order):
    problem = cf.Diffusion(strip(0.1, 5), 55.563, dirichlet={"left": 1000}, robin={"right": cf.Radiation(0.98, 300)})
    assert round(cf.solve(problem, order=order).at((0.1, 0)).mean(), 1) == 927.0


@pytest.mark.parametrize("order", [1, 2])
def test_a_wall_that_radiates_and_is_cooled_by_air(order):
    loss = [cf.Radiation(cf.Uniform(0.2, 0.9), 280), (8, 293)]
    u = cf.sample(cf.Diffusion(strip(0.2, 4), 1.5, dirichlet={"left": 900}, robin={"right": loss}), 512, order=order)

    def outside(e):
        return optimize.brentq(lambda t: 7.5 * (900 - t) - 8 * (t - 293) - e * SIGMA * (t**4 - 280**4), 280, 900)

    assert_moments(u.at((0.2, 0)), outside, 0.2, 0.9)
    assert_moments(u.quantity(cf.Flux("right")), lambda e: 0.05 * 7.5 * (900 - outside(e)), 0.2, 0.9)


def test_radiation_into_space_alone():
    problem = cf.Diffusion(
        strip(1, 4), 200, dirichlet=None, neumann={"left": 1361}, robin={"right": cf.Radiation(0.8, 0)}
    )
    assert cf.solve(problem).at((1, 0)).mean() == pytest.approx((1361 / (0.8 * SIGMA)) ** 0.25, rel=1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_a_river_that_is_perched_in_some_draws(order):
    river = cf.River(0.5, stage=10, bottom=8)
    problem = cf.Diffusion(strip(2, 2), 1, dirichlet={"left": cf.Uniform(0, 14)}, robin={"right": river})
    flow = cf.sample(problem, 1024, order=order).quantity(cf.Flux("right"))
    assert_moments(flow, lambda head: max((head - 10) / 4, -1), 0, 14)


@pytest.mark.parametrize("order", [1, 2])
def test_a_drain_over_the_whole_aquifer_is_on_in_a_part(order):
    """Beyond the point s, u is about the level. The rest is a parabola, which a hyperbolic cosine joins."""
    leakance = 400
    problem = cf.Diffusion(strip(1, 200), 1, source=8, dirichlet={"left": 0}, leakage=cf.Drain(leakance, 1))

    def slope(s):
        return 8 / np.sqrt(leakance) * np.tanh(np.sqrt(leakance) * (1 - s))

    start = optimize.brentq(lambda s: slope(s) * s + 4 * s * s - 1, 0, 1)
    u = cf.solve(problem, order=order)
    assert u.quantity(cf.Flux("left")).mean() * 200 == pytest.approx(slope(start) + 8 * start, rel=1e-4)
    assert u.quantity(cf.Leakage()).mean() * 200 == pytest.approx(8 - slope(start) - 8 * start, rel=1e-4)


def test_a_river_on_a_finer_raster_keeps_its_conductance_and_its_stage():
    raster = cf.Mesh.rectangle(cells=10)
    is_river = np.arange(100) == 37
    river = cf.River(*(cf.CellData(raster, is_river * value) for value in (5.0, 10.0, 8.0)))
    u = cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=3), 1, leakage=river, dirichlet=0))
    assert u.quantity(cf.Leakage()).mean() == pytest.approx(-5 * 0.01 * 2, rel=1e-9)


def test_a_plate_that_cools_by_radiation():
    def exact(emissivity, time):
        return (1000.0**-3 + 3 * emissivity * SIGMA * time / 4e3) ** (-1 / 3)

    radiation = cf.Radiation(cf.Uniform(0.3, 0.9), 0)
    problem = cf.Diffusion(strip(1, 2), 1, dirichlet=None, leakage=radiation, storage=4e3, initial=1000)
    u = cf.sample(problem, 512, times=[0, 30, 600]).at((0.5, 0))
    assert u.values[:, 0] == pytest.approx(1000)
    assert_moments(u[1], lambda e: exact(e, 30), 0.3, 0.9)
    assert_moments(u[2], lambda e: exact(e, 600), 0.3, 0.9)


@pytest.mark.parametrize("order", [1, 2])
def test_boussinesqs_recession(order):
    """The mound keeps its shape, and falls like 1 / (1 + 1.115 k h t / (S L²))."""
    beta = special.beta(2 / 3, 1 / 2)

    def shape(x):
        return np.cbrt(special.betaincinv(2 / 3, 1 / 2, x[0].clip(0, 100) / 100))

    problem = cf.Diffusion(
        strip(100, 60), cf.Unconfined(2, 0), dirichlet={"left": 0}, storage=0.2, initial=lambda x: 5 * shape(x)
    )
    times = np.array([100, 1000])
    u = cf.solve(problem, times=times, order=order)
    assert u.at((100, 0)).mean() == pytest.approx(5 / (1 + beta**2 / 6 * 2 * 5 * times / 2000), rel=2e-3)
    assert u.quantity(cf.Flux("left")).mean() == pytest.approx(-u.quantity(cf.Storage()).mean(), rel=1e-6)


def test_a_mound_spreads_over_dry_ground_as_barenblatt_says():
    def mound(x, time):
        return np.maximum(1 - x**2 / (6 * time ** (2 / 3)), 0) / np.cbrt(time)

    problem = cf.Diffusion(
        strip(8, 80), cf.Unconfined(1, 0), dirichlet=None, storage=1, initial=lambda x: mound(x[0], 1)
    )
    u = cf.solve(problem, times=[7]).at_time(7)
    assert u.mean() == pytest.approx(mound(u.nodes[:, 0], 8), abs=4e-3)
    assert u.mean().min() >= 0


def test_nothing_is_stored_above_the_top():
    """A closed basin fills at the rate of its recharge, until its drain takes all."""
    basin = {"dirichlet": None, "source": 0.01, "leakage": cf.Drain(0.1, 6), "storage": 0.1, "initial": 4}
    u = cf.solve(cf.Diffusion(strip(1, 2), cf.Unconfined(1, 0, top=5), **basin), times=[5, 11])
    assert u.at((0.5, 0)).mean() == pytest.approx([4.5, 6.1], rel=2e-3)


def test_a_river_follows_its_series_and_falls_dry():
    river = cf.River(1, cf.Series([0, 10], [9, 5], before=12), bottom=cf.Series([0, 20], [8, 3]))
    problem = cf.Diffusion(strip(1, 2), 1, dirichlet=None, leakage=river, storage=1, initial="steady")
    u = cf.solve(problem, times=[0, 1, 19, 30])
    assert u.at((0, 0)).mean() == pytest.approx([12, 9 + 3 / np.e, 8, 5], abs=3e-3)


def test_a_quench_never_asks_the_factor_for_a_temperature_below_zero():
    k = cf.Nonlinear(1, lambda t: 300 / t)
    problem = cf.Diffusion(strip(1, 40), k, dirichlet={"left": 100}, storage=1, initial=1000)
    u = cf.solve(problem, times=[0.05])

    def rates(_, t):
        logs = 300 * np.log(np.concatenate([[100], t, t[-2:-1]]))
        return np.diff(logs, 2) * 40**2

    exact = integrate.solve_ivp(rates, (0, 0.05), np.full(40, 1000.0), "Radau", rtol=1e-8).y[:, -1]
    assert u.at([(k / 40, 0) for k in range(1, 41)]).mean()[0] == pytest.approx(exact, abs=1)
