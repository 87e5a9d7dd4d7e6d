"""Newton's method and its linear solves, against plain ones and on hard aquifers."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._fields.draws import LANES, Design
from chaosfem._lanes import solver
from chaosfem._lanes.nonlinear import NonlinearLanes
from chaosfem._results.draw_by_draw import sources_of


def first_batch(problem, order=1):
    posed = unwrap(problem)
    return NonlinearLanes(posed, order), Design.of(sources_of(posed.numbering), 0).batch(0)


def jacobian(lanes, lower, upper, ground, lane):
    ends = lanes.couplings.rows, lanes.couplings.columns
    shape = (lanes.space.size,) * 2
    matrix = scipy.sparse.csr_array((lower[:, lane], ends), shape) + scipy.sparse.csr_array(
        (upper[:, lane], ends[::-1]), shape
    )
    return matrix + scipy.sparse.diags_array(ground[:, lane] - matrix.sum(axis=0))


@pytest.mark.parametrize("mesh", [cf.Mesh.rectangle(cells=1), cf.Mesh.rectangle(cells=40), cf.Mesh.box(cells=11)])
def test_the_unsymmetric_factorisation_is_scipys(mesh):
    lanes, _ = first_batch(cf.Diffusion(mesh, cf.Nonlinear(1, np.exp), dirichlet=None, leakage=(1, 0)))
    generator = np.random.default_rng(0)
    lower, upper = -np.exp(2 * generator.normal(size=(2, len(lanes.couplings.rows), LANES)))
    ground, load, found = generator.random((3, lanes.space.size, LANES))
    lanes.solver.solve_unsymmetric(lower, upper, ground, load, found)
    for lane in (0, 5):
        assert found[:, lane] == pytest.approx(spsolve(jacobian(lanes, lower, upper, ground, lane), load[:, lane]))


@pytest.mark.parametrize("order", [1, 2])
def test_the_jacobian_is_the_residuals_slope(order):
    mesh = cf.Mesh.rectangle((0, 3), cells=6).with_regions({"a": lambda x: x[0] < 2, "b": lambda x: x[0] > 2})
    k = {"a": cf.Unconfined(cf.Uniform(1, 2), lambda x: x[0] * x[1] / 2, top=2.5), "b": cf.Nonlinear(2, np.cosh)}
    lanes, batch = first_batch(cf.Diffusion(mesh, k, dirichlet=None, robin={"left": (1, 0)}), order)
    model = lanes.in_time(batch)
    generator = np.random.default_rng(1)
    u = 1 + 2 * generator.random((lanes.space.size, LANES))
    direction = generator.normal(size=u.shape)
    slope = (model.linearised(u + 1e-5 * direction).residual - model.linearised(u - 1e-5 * direction).residual) / 2e-5
    at_u = model.linearised(u)
    product = jacobian(lanes, at_u.lower, at_u.upper, at_u.ground, 3) @ direction[:, 3]
    assert product == pytest.approx(slope[:, 3], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("factor", [None, lambda t: (t / 300) ** -1.3])
def test_multigrid_gives_the_draws_of_the_factorisation(monkeypatch, factor):
    mesh = cf.Mesh.box((0, 0.02), (0, 0.02), (0, 0.02), cells=15)
    mesh = mesh.with_regions({"chip": lambda x: x[2] > 0.012, "sink": lambda x: x[2] < 0.012})
    chip = cf.lognormal(20, 5)
    k = {"chip": cf.Nonlinear(chip, factor) if factor else chip, "sink": 5}
    loss = {"top": cf.Radiation(0.9, 300), "left": (50, 300)}
    problem = cf.Diffusion(mesh, k, source={"chip": 1e7}, dirichlet={"bottom": 320}, robin=loss)
    direct = cf.sample(problem, 8)
    monkeypatch.setattr(solver, "_DIRECT_WORK", 0)
    assert cf.sample(problem, 8).values == pytest.approx(direct.values, abs=1e-5)


@settings(max_examples=25)
@given(
    cell_type=st.sampled_from(["quad", "triangle"]),
    aspect=st.sampled_from([1, 5]),
    hills=st.sampled_from([0, 2, 20]),
    slope=st.sampled_from([0, 0.002, 0.03]),
    recharge=st.sampled_from([0, 1e-7, 1e-3]),
    datum=st.sampled_from([0, 1500]),
    conductance=st.sampled_from([0, 1e-3, 10]),
)
def test_aquifers_that_fall_dry_keep_their_budget(cell_type, aspect, hills, slope, recharge, datum, conductance):
    mesh = cf.Mesh.rectangle((0, 1000 * aspect), (0, 1000), cells=12, cell_type=cell_type)

    def bottom(x):
        return datum + slope * x[0] + hills * np.sin(x[0] / 130) * np.sin(x[1] / 170)

    k = cf.exp(cf.karhunen_loeve(mesh, cf.SquaredExponential(1.5, 800), terms=4))
    drain = {"leakage": cf.Drain(conductance, lambda x: bottom(x) + 6)} if conductance else {}
    problem = cf.Diffusion(mesh, cf.Unconfined(k, bottom), source=recharge, dirichlet={"left": datum + 5}, **drain)
    u = cf.sample(problem, 8)
    outflows = [u.quantity(each).values for each in [cf.Flux("left"), *[cf.Leakage()] * bool(drain)]]
    assert (u.values >= bottom(u.nodes.T) - 1e-6).all()
    assert sum(outflows) == pytest.approx(recharge * 1e6 * aspect, abs=1e-5 * np.abs(outflows).max() + 1e-7)


def test_a_draw_is_the_solution_of_its_own_problem_on_any_threads():
    mesh = cf.Mesh.rectangle((0, 100), (0, 100), cells=16)
    log_k = cf.gaussian_field(mesh, cf.Exponential(1, 40))
    aquifer = cf.Unconfined(cf.exp(log_k), cf.Normal(0, 1))
    river = cf.River(cf.lognormal(0.1, 0.05), cf.Uniform(8, 9), cf.Uniform(6, 7))
    problem = cf.Diffusion(mesh, aquifer, source=1e-3, dirichlet={"left": 5}, robin={"right": river})
    u = cf.sample(problem, 24, threads=2)
    assert np.array_equal(u.values, cf.sample(problem, 24, threads=1).values)
    own = cf.solve(u.problem(13))
    assert own.mean() == pytest.approx(u.values[13], abs=1e-6)
    assert own.flux_at((30, 40)).mean() == pytest.approx(u.flux_at((30, 40)).values[13], rel=1e-5)


def test_the_flux_of_a_water_table_is_the_recharge_upstream():
    mesh = cf.Mesh.rectangle((0, 100), (0, 10), cells=(20, 2))
    aquifer = cf.Unconfined(cf.Anisotropic(cf.lognormal(2, 1), cf.lognormal(1, 1)), lambda x: 0.05 * x[0])
    posed = {"source": 0.01, "dirichlet": None, "robin": {"left": cf.Drain(5, 3)}}
    u = cf.sample(cf.Diffusion(mesh, aquifer, **posed), 11)
    assert u.flux_at((33, 4)).values == pytest.approx(np.tile([-0.67, 0], (11, 1)), abs=1e-5)
    in_time = cf.sample(cf.Diffusion(mesh, aquifer, storage=0.1, initial="steady", **posed), 11, times=[5])
    assert in_time.flux_at((32.5, 4)).values[:, 0, 0] == pytest.approx(-0.675, rel=0.01)


def test_two_fixed_boundaries_that_meet_share_their_corners_flow():
    def head(x):
        return np.sqrt(400 + 3 * x[0] - x[1])

    mesh = cf.Mesh.rectangle((0, 100), (0, 100), cells=8)
    u = cf.solve(cf.Diffusion(mesh, cf.Unconfined(2, 0), dirichlet=dict.fromkeys(mesh.boundaries, head)))
    flows = [u.quantity(cf.Flux(name)).mean() for name in ("left", "right", "bottom", "top")]
    assert flows == pytest.approx([300, -300, -100, 100], rel=5e-3)
