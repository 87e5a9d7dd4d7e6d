"""The adjoints against central differences, for every kind of term, input and quantity."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._api.quantities import checked_quantities
from chaosfem._calibration.misfit import Measurements, Misfit
from chaosfem._lanes import solver


def domain(cell_type="triangle", cells=4):
    make = cf.Mesh.rectangle if cell_type in ("triangle", "quad") else cf.Mesh.box
    mesh = make(cells=cells, cell_type=cell_type).with_regions({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    return mesh.with_boundaries({"line": lambda x: np.isclose(x[1], 0.5)}, interior=True)


MESH = domain()
SIDES = {"left": 1, "right": 0}


def whole(std=0.3, **arguments):
    return cf.gaussian_field(MESH, cf.Exponential(std, 0.4), spacing=0.1, **arguments)


def modes(std=0.3, **arguments):
    return cf.karhunen_loeve(MESH, cf.Matern(std, 0.5, 2.5), terms=3, **arguments)


def spread(mean):
    return cf.lognormal(mean, 0.2 * mean)


def assert_agrees(problem, quantities=(), *, order=1, times=None, seed=0):
    """Each lane has its own scores, weights and direction. Each input is moved by itself."""
    quantities = [cf.PointValue([0.3, 0.6, 0.2][: problem.mesh.dim]), cf.Average("b"), *quantities]
    count = len(quantities) * len(times or [0])
    which = np.arange(count) % len(quantities)
    instants = times and np.repeat(times, len(quantities)).astype(float)
    measured = Measurements(checked_quantities("q", quantities), which, np.zeros(count), np.ones(count), instants)
    misfit = Misfit(unwrap(problem), order, measured)
    if times:
        misfit.set_steps(1.5)
    generator = np.random.default_rng(seed)
    scores = 0.7 * generator.normal(size=(misfit.scores.size, 8))
    weights = generator.normal(size=(count, 8))
    slopes = misfit.at(scores).pulled(weights)
    for rows in misfit.scores.rows.values():
        step = np.zeros_like(scores)
        step[rows] = 2e-5 * generator.normal(size=step[rows].shape)
        rise = (weights * (misfit.at(scores + step).residuals - misfit.at(scores - step).residuals)).sum(axis=0) / 2
        assert np.abs(rise).max() > 0
        assert (slopes * step).sum(axis=0) == pytest.approx(rise, abs=1e-6 * np.abs(rise).max() + 1e-13)


COEFFICIENTS = {
    "whole": lambda: cf.exp(whole()),
    "measured": lambda: cf.exp(whole(observed=([(0.2, 0.3), (0.7, 0.7)], [0.1, -0.2]), noise=0.1)),
    "smooth": lambda: cf.exp(cf.gaussian_field(MESH, cf.Matern(0.5, 2, 2.5)) + 0.5 * whole()),
    "modes": lambda: cf.exp(modes()),
    "affine": lambda: cf.cosine_field(0.3, terms=3),
    "square": lambda: cf.square(modes(0.1, mean=1, distribution=cf.Uniform(-1, 1))),
    "mixture": lambda: {"a": cf.Uniform(1, 2), "b": cf.loguniform(1, 5)},
    "scipy": lambda: {"a": stats.beta(2, 3, loc=1), "b": cf.TruncatedNormal(2, 1, 1, 4)},
    "anisotropic": lambda: cf.Anisotropic(cf.exp(whole()), spread(2), axes=0.4),
    "derived": lambda: cf.derived(lambda a, k: k * (2 + np.tanh(a)), whole(), spread(1e-3)),
    "single": lambda: cf.derived(lambda t, k: k / t, cf.Uniform(1, 2), spread(3)),
    "parametric": lambda: cf.Parametric(lambda x, y: 2 + np.sin(y[0] * x[0] + y[1]), [cf.Normal(), cf.Uniform()]),
    "correlated": lambda: dict(
        zip("ab", cf.correlated([cf.Uniform(1, 2), spread(2)], [[1, 0.5], [0.5, 1]]), strict=True)
    ),
}


@pytest.mark.parametrize("name", COEFFICIENTS)
def test_every_kind_of_input(name):
    assert_agrees(cf.Diffusion(MESH, COEFFICIENTS[name](), source=1, dirichlet=SIDES), [cf.Flux("right")])


def linear(mesh, **further):
    centre = [0.6, 0.3, 0.4][: mesh.dim]
    arguments = {
        "source": {"a": cf.exp(whole()), "b": cf.Normal(1, 1)},
        "dirichlet": {"left": 1 + modes(), "bottom": cf.Uniform(0, 1)},
        "neumann": {"top": whole(), "right": cf.Normal(0, 1)},
        "robin": {"right": (cf.exp(modes()), cf.Normal(2, 1))},
        "leakage": {"b": (spread(2), whole())},
        "wells": [cf.Well(centre, -spread(1), radius=0.05)],
        "contact": {("a", "b"): cf.exp(whole(mean=1))},
    }
    return cf.Diffusion(mesh, cf.exp(whole()), **{**arguments, **further})


FLOWS = [cf.Flux("left"), cf.Flux("right"), cf.Flux("top"), cf.Leakage("b"), cf.Maximum(), cf.Minimum(boundary="top")]


@settings(max_examples=6)
@given(st.sampled_from(["triangle", "quad", "tetra", "hex"]), st.sampled_from([1, 2]), st.integers(0, 99))
def test_every_linear_term_and_quantity(cell_type, order, seed):
    mesh = domain(cell_type, 2)
    along = np.eye(mesh.dim)[1]
    quantities = [
        *FLOWS,
        cf.Flux("line", along),
        cf.Flux(("b", "a")),
        cf.Gradient(0.3 + along / 3, along),
        cf.Average(boundary="top"),
    ]
    assert_agrees(linear(mesh), quantities, order=order, seed=seed)


def test_data_that_cuts_cells():
    other = cf.Mesh.rectangle(cells=3)
    data = cf.CellData(other, np.arange(9.0) % 4)
    leakage = [
        (data * spread(1), data * cf.Parameter(cf.Normal())),
        cf.Drain(data * cf.exp(whole()), data * spread(0.1)),
    ]
    problem = cf.Diffusion(MESH, 1, source=data * whole(mean=1), dirichlet=SIDES, leakage=leakage)
    assert_agrees(problem, [cf.Leakage()])


def test_a_screen_with_one_head():
    well = cf.Well([(0.1, 0.5, 0.4), (0.9, 0.5, 0.4)], spread(1), radius=0.02, one_head=True)
    assert_agrees(cf.Diffusion(domain("hex"), {"a": spread(1), "b": spread(5)}, wells=[well]))


def schedules():
    wave = cf.Series(lambda t: np.sin(9 * t), before=0.3)
    return {
        "source": cf.Series([0, 0.1], [1, -1], before=0) * cf.Parameter(cf.Normal(1, 1)) + modes(),
        "dirichlet": {"left": 2 + wave * spread(0.3), "bottom": cf.Uniform(1.9, 2.1)},
        "neumann": {"top": wave * whole()},
        "storage": {"a": cf.exp(whole()), "b": cf.Uniform(1, 2)},
    }, wave


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("initial", ["steady", "field"])
def test_through_time(order, initial):
    arguments, wave = schedules()
    initial = "steady" if initial == "steady" else whole(mean=2)
    problem = linear(domain(cells=2), **arguments, robin={"right": (spread(1), wave * spread(1))}, initial=initial)
    times = [0, 0.03, 0.25] if initial == "steady" else [0.03, 0.25]
    assert_agrees(problem, [*FLOWS[:4], cf.Storage(), cf.Storage("a")], order=order, times=times)


def nonlinear(mesh, **further):
    aquifer = cf.Unconfined(cf.exp(whole()), 0.5 + modes(0.2), top=cf.Uniform(2.1, 2.3))
    arguments = {
        "source": 2,
        "dirichlet": {"left": cf.Uniform(1.8, 1.9), "bottom": 2},
        "robin": {"right": cf.River(spread(1), 2.6 + modes(), 2.3 + whole(0.1))},
        "leakage": {"b": cf.Drain(cf.exp(modes()), 2.1 + whole(0.1))},
    }
    return cf.Diffusion(mesh, {"a": aquifer, "b": cf.Nonlinear(spread(0.3), np.cosh)}, **{**arguments, **further})


@pytest.mark.parametrize(("cell_type", "order"), [("triangle", 1), ("quad", 1), ("triangle", 2)])
def test_through_nonlinear_terms(cell_type, order):
    assert_agrees(nonlinear(domain(cell_type), source=8), [*FLOWS[:2], FLOWS[3], cf.Flux("line", (0, 1))], order=order)


@pytest.mark.parametrize(("cell_type", "order", "is_direct"), [("tetra", 2, True), ("hex", 1, False)])
def test_through_radiation(monkeypatch, cell_type, order, is_direct):
    if not is_direct:
        monkeypatch.setattr(solver, "_DIRECT_WORK", 0)
    k = cf.Nonlinear(cf.exp(whole(mean=2)), lambda t: (t / 300) ** -0.5)
    glow = {"top": cf.Radiation(cf.derived(lambda a: 0.5 + np.tanh(a) / 3, whole()), cf.Normal(300, 10))}
    mesh = domain(cell_type, 2 if is_direct else 14)
    assert_agrees(cf.Diffusion(mesh, k, dirichlet={"left": 900}, robin=glow), [cf.Flux("top")], order=order)


@pytest.mark.parametrize("initial", ["steady", "field"])
def test_through_nonlinear_terms_in_time(initial):
    arguments, wave = schedules()
    initial = "steady" if initial == "steady" else {"a": whole(0.1, mean=2), "b": cf.Uniform(2, 2.2)}
    river = {"right": cf.River(spread(1), 2.8 + wave * spread(0.1), cf.Uniform(2.3, 2.45))}
    problem = nonlinear(domain(cells=2), **arguments, robin=river, initial=initial)
    assert_agrees(problem, [*FLOWS[:2], cf.Storage()], times=[0.05, 0.15])
