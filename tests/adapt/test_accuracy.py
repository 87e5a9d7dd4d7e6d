"""`adapt` with `accuracy`, against closed forms."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._estimators.estimators import ComplementaryEstimator, EstimatorOptions
from chaosfem._estimators.l2_error import L2Error, MomentSizes
from support.manufactured import CELL_TYPES, unit_mesh

KEEP = cf.Strategy(refinement="none")


def sines(x):
    return np.sin(np.pi * x).prod(axis=0)


def bump(mesh, slope, level=0.0):
    """u = level + exp(-slope y) sines, with the factors of its mean and its std."""
    coefficient = cf.exp(slope * cf.Parameter(cf.Normal())) if slope else 1
    problem = cf.Diffusion(mesh, coefficient, source=lambda x: mesh.dim * np.pi**2 * sines(x), dirichlet=level)
    mean = math.exp(slope**2 / 2)
    return problem, mean, mean * math.sqrt(math.expm1(slope**2))


def probes(dim):
    return qmc.Sobol(dim, seed=0).random(1024)


def errors(u, points, mean, std):
    """As the accuracy counts them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.Warning)
        values = u.at(points)
        misses = np.linalg.norm(values.mean() - mean), np.linalg.norm(values.std() - std)
    size = np.linalg.norm(std)
    return misses[0] / max(size, np.linalg.norm(mean - mean.mean())), misses[1] / (size or 1)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_mean_and_the_std_are_that_accurate_and_not_far_more(cell_type, order):
    mesh = unit_mesh(cell_type, 3)
    accuracy = {2: 0.004, 3: 0.05}[mesh.dim] / order**2
    problem, mean, std = bump(mesh, 0.6, level=293)
    result = cf.adapt(problem, accuracy=accuracy, order=order)
    shape = sines(probes(mesh.dim).T)
    largest = max(errors(result.solution, probes(mesh.dim), 293 + mean * shape, std * shape))
    assert result.converged
    assert largest <= result.estimate.total <= accuracy
    assert largest > result.estimate.total / 5


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from([0, 1e-5, 0.1, 1.5]), st.sampled_from([0.03, 0.003]), st.sampled_from([0, -1e4]))
def test_it_holds_at_any_variance_and_datum(slope, accuracy, level):
    problem, mean, std = bump(unit_mesh("triangle", 2), slope, level)
    result = cf.adapt(problem, accuracy=accuracy, order=2)
    shape = sines(probes(2).T)
    assert result.converged
    assert max(errors(result.solution, probes(2), level + mean * shape, std * shape)) <= accuracy


def test_a_faint_std_beside_a_large_datum():
    source = cf.AffineField(0, [lambda x: 2e-6 * np.pi**2 * sines(x)], cf.Normal())
    result = cf.adapt(cf.Diffusion(unit_mesh("triangle", 2), 1, source=source, dirichlet=293), accuracy=1e-3, order=2)
    assert max(errors(result.solution, probes(2), np.full(1024, 293), 1e-6 * sines(probes(2).T))) <= 1e-3


def test_it_asks_nothing_of_the_energy():
    problem, _, _ = bump(unit_mesh("triangle", 4), 0.5)
    moments, energy = (cf.adapt(problem, **{name: 0.02}) for name in ("accuracy", "rtol"))
    assert cf.estimate(moments.solution).total > 0.05 * moments.solution.energy
    assert 8 * len(moments.solution.nodes) < len(energy.solution.nodes)


def test_a_well_draws_no_more_cells_than_the_moments_need():
    """Its energy hides the error of the smooth part, which is all that a norm in L² sees."""
    mesh = unit_mesh("triangle", 4)
    centre = np.array([0.52, 0.47])

    def cone(x):
        return np.log(np.linalg.norm(x.T - centre, axis=-1).clip(1e-4)) / (2 * np.pi)

    well = cf.Well(centre, -1, radius=1e-4)
    source = lambda x: 0.2 * np.pi**2 * sines(x)  # noqa: E731
    result = cf.adapt(cf.Diffusion(mesh, 1, source=source, dirichlet=cone, wells=[well]), accuracy=0.01)
    points = probes(2)
    assert result.converged
    assert errors(result.solution, points, cone(points.T) + 0.1 * sines(points.T), np.zeros(len(points)))[0] <= 0.01
    assert result.solution.mesh.points.shape[0] < 3000


def test_boundary_values_may_jump():
    """The energy is then infinite. The solution is the angle about the jump."""
    mesh = cf.Mesh.rectangle((-1, 1), (0, 1), cells=(4, 2), cell_type="triangle")
    mesh = mesh.with_boundaries({"hot": lambda x: (x[0] < 0) & (x[1] < 1e-9)})
    mesh = mesh.with_boundaries({"rest": lambda x: (x[0] > 0) | (x[1] > 1e-9)})
    angle = lambda x: np.arctan2(x[1], x[0])  # noqa: E731
    result = cf.adapt(cf.Diffusion(mesh, 1, dirichlet={"hot": np.pi, "rest": angle}), accuracy=0.005)
    points = probes(2) * [2, 1] - [1, 0]
    assert result.converged
    assert errors(result.solution, points, angle(points.T), np.zeros(len(points)))[0] <= 0.005


def test_a_thin_poor_conductor_that_holds_the_std():
    """A heated layer of a thousandth of the height, in cells that are as thin."""
    thickness = 1e-3
    mesh = cf.Mesh.rectangle((0, 1), (0, thickness), cells=(4, 2), cell_type="quad")
    coefficient = 1e-6 * cf.exp(0.5 * cf.Parameter(cf.Normal()))
    result = cf.adapt(
        cf.Diffusion(mesh, coefficient, source=2, dirichlet={"bottom": 0, "top": 0}), accuracy=0.01, max_dofs=50_000
    )
    points = probes(2) * [1, thickness]
    shape = 1e6 * points[:, 1] * (thickness - points[:, 1]) * math.exp(0.125)
    assert result.converged
    assert max(errors(result.solution, points, shape, shape * math.sqrt(math.expm1(0.25)))) <= 0.01
    assert len(result.solution.mesh.cells) <= 8 * 4**4


@pytest.mark.parametrize("goal", [cf.PointValue((0.31, 0.62)), cf.Flux("right")], ids=repr)
def test_goals_get_it_too(goal):
    """Two random layers in series, between heads that differ by far less than their datum."""
    mesh = unit_mesh("triangle", 4).with_regions({"first": lambda x: x[0] < 0.5, "second": lambda x: x[0] > 0.5})
    field = cf.AffineField(0, [{"first": 0.8}, {"second": 0.4}], cf.Normal())
    result = cf.adapt(
        cf.Diffusion(mesh, cf.exp(field), dirichlet={"left": 101, "right": 100}), accuracy=2e-3, goal=goal
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    first, second = np.meshgrid(np.exp(-0.8 * nodes), np.exp(-0.4 * nodes))
    weights = np.outer(weights, weights) / (2 * np.pi)
    flow = 2 / (first + second)
    values = flow if isinstance(goal, cf.Flux) else 101 - 0.31 * flow * first
    mean = (weights * values).sum()
    std = math.sqrt((weights * (values - mean) ** 2).sum())
    found = result.solution.quantity(goal)
    assert result.converged
    assert found.mean() == pytest.approx(mean, abs=2e-3 * std)
    assert found.std() == pytest.approx(std, rel=2e-3)


def test_a_large_mesh_that_is_kept_keeps_its_algebraic_level():
    mesh = unit_mesh("triangle", 72)
    problem = cf.Diffusion(mesh, cf.exp(cf.cosine_field(0.7, terms=4, distribution=cf.Normal())), source=1)
    result = cf.adapt(problem, accuracy=1e-3, strategy=KEEP)
    true = cf.solve(problem, cf.IndexSet.total_degree(4, 6), rtol=1e-6)
    assert result.converged
    assert len(result.history[-1].levels) == 2
    assert max(errors(result.solution, mesh.points[::7], true.mean()[::7], true.std()[::7])) <= 1e-3


def test_it_goes_on_from_a_run_in_the_energy_norm(tmp_path):
    """Those estimates are far smaller numbers here, which must not pass for a stall."""
    mesh = cf.gallery.l_shape().mesh
    problem = cf.Diffusion(mesh, 1e8 * cf.exp(cf.cosine_field(0.3, terms=2)), source=1)
    first = cf.adapt(problem, rtol=0.08, strategy=cf.Strategy(theta=0.15), checkpoint=tmp_path / "run")
    assert len(first.history) > 12
    result = cf.adapt(problem, accuracy=4e-3, start=tmp_path / "run")
    assert result.converged
    assert len(result.history) > len(first.history)


@pytest.mark.parametrize(
    "problem",
    [cf.Diffusion(unit_mesh("quad", 2), cf.exp(cf.cosine_field(0.5, terms=2)), dirichlet=level) for level in (0, 293)],
)
def test_a_constant_solution_has_converged_at_once(problem):
    result = cf.adapt(problem, accuracy=1e-3)
    assert result.converged
    assert len(result.history) == 1


@pytest.mark.parametrize(("order", "reach"), [(1, 1 / 10), (2, 1 / 42)])
def test_the_reach_of_a_cell_is_that_of_its_polynomials(order, reach):
    """With a solution that varies along x alone, the local errors are Lobatto's polynomials in x."""
    mesh = cf.Mesh.rectangle((0, 1), (0, 1), cells=(32, 32), cell_type="quad")
    u = cf.solve(
        cf.Diffusion(mesh, 5, source=lambda x: 9 + x[0], dirichlet={"left": 0, "right": 1}), order=order, rtol=1e-13
    )
    solved = unwrap(u).solved()
    estimator = EstimatorOptions(ComplementaryEstimator, for_moments=True).on(solved.discretisation)
    reaches = L2Error(estimator.spatial_estimate(solved), estimator.local_problems, MomentSizes(solved))._reaches
    assert np.median(reaches) == pytest.approx(reach / 32**2 / 5, rel=0.01)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["dirichlet", "robin"])
def test_a_thin_wall_whose_faces_vary_along_it(kind, order):
    """It is almost linear across, so that all error lies along the cells' long sides."""
    thickness = 1e-3
    mesh = cf.Mesh.rectangle((0, 1), (0, thickness), cells=(4, 8), cell_type="quad")
    wave = lambda x: np.cos(2 * np.pi * x[0])  # noqa: E731
    faces = {"bottom": 0, "top": wave} if kind == "dirichlet" else {"bottom": (1e9, 0), "top": (1e9, wave)}
    result = cf.adapt(cf.Diffusion(mesh, 1, **{"dirichlet": None, kind: faces}), accuracy=0.01 / order**3, order=order)
    points = probes(2) * [1, thickness]
    exact = wave(points.T) * points[:, 1] / thickness
    assert result.converged
    assert errors(result.solution, points, exact, 0 * exact)[0] <= 0.01 / order**3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"accuracy": 0}, ValueError, "accuracy"),
        ({"accuracy": 1.5}, ValueError, "accuracy"),
        ({"accuracy": math.nan}, ValueError, "accuracy"),
        ({"accuracy": "1%"}, TypeError, "accuracy"),
        ({"accuracy": 0.01, "rtol": 0.01}, ValueError, "not both"),
        ({"accuracy": 0.01, "tol": 0.01}, ValueError, "not both"),
        ({"accuracy": 0.01, "strategy": cf.Strategy(form="bound")}, ValueError, "'auto'"),
        ({"accuracy": 0.01, "strategy": cf.Strategy.bespalov_xu()}, ValueError, "'auto'"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        cf.adapt(cf.gallery.darcy(terms=2), **arguments)


def test_a_limit_says_how_far_the_accuracy_is():
    with pytest.warns(cf.Warning, match="above the accuracy 1.000e-06.*max_steps"):
        assert not cf.adapt(cf.gallery.darcy(terms=2), accuracy=1e-6, max_steps=2).converged
