"""A gaussian_field in sums, problems and pictures, on other meshes, and in calls that cannot take it."""

import pickle

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import chaosfem as cf
from chaosfem._output.plots import random_fields
from support.pictures import pixels
from support.whole_fields import held_covariance, kriged, points_in

MESH = cf.Mesh.rectangle(cells=8).with_regions({"sand": lambda x: x[0] < 0.5, "clay": lambda x: x[0] > 0.5})
COVARIANCE = cf.Matern(0.8, 0.5, 1.5)
MEASURED, VALUES = np.array([(0.2, 0.3), (0.4, 0.8)]), np.array([1.0, -0.5])
FIELD = cf.gaussian_field(MESH, COVARIANCE, observed=(MEASURED, VALUES), name="log_t")
SAND = cf.gaussian_field(MESH, COVARIANCE, mean=2, region="sand")
POINTS = points_in(MESH, 12)


def sampled(problem, **arguments):
    return cf.sample(problem, 8, progress=False, threads=1, **arguments)


def draws(field, points=POINTS, **arguments):
    return field.at(points, samples=8, **arguments).values


def test_a_draw_is_one_function_on_every_mesh_and_after_pickling():
    expected = draws(FIELD)
    assert np.array_equal(draws(pickle.loads(pickle.dumps(FIELD))), expected)
    assert draws(FIELD, mesh=cf.Mesh.rectangle(cells=3, cell_type="triangle")) == pytest.approx(expected)
    assert draws(FIELD, np.insert(POINTS, 2, 0.7, axis=1), mesh=cf.Mesh.box(cells=1)) == pytest.approx(expected)
    assert np.abs(draws(FIELD, seed=1) - expected).max() > 0.5


def test_sums_and_factors_act_on_each_draw():
    assert draws(FIELD * (lambda x: x[0]) - 3 * FIELD + 1) == pytest.approx(draws(FIELD) * (POINTS[:, 0] - 3) + 1)


def test_a_field_for_a_region_exists_only_there():
    inside = POINTS[:, 0] < 0.5
    by_region = draws(0 * SAND + {"sand": SAND, "clay": 7}, POINTS[inside], mesh=MESH)
    assert by_region == pytest.approx(draws(SAND, POINTS[inside]))
    with pytest.raises(ValueError, match="outside the region 'sand'"):
        sampled(cf.Diffusion(MESH, cf.exp(SAND)))


def test_a_2d_field_gives_the_same_heads_in_3d():
    box = cf.Mesh.box(z=(0, 0.2), cells=(8, 8, 2))
    flat, solid = (sampled(cf.Diffusion(m, cf.exp(FIELD), dirichlet={"left": 1, "right": 0})) for m in (MESH, box))
    assert solid.at(np.insert(POINTS, 2, 0.13, axis=1)).values == pytest.approx(flat.at(POINTS).values, abs=1e-7)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda a, exp: {"coefficient": exp(a)},
        lambda a, exp: {"coefficient": {"sand": exp(a), "clay": 2}},
        lambda a, exp: {"coefficient": cf.Anisotropic(exp(a), 0.1)},
        lambda a, exp: {"coefficient": cf.derived(lambda a: np.where(a > 0, 10, 0.1), a)},
        lambda a, exp: {"source": a},
        lambda a, exp: {"dirichlet": a},
        lambda a, exp: {"dirichlet": None, "robin": {"top": (exp(a), a)}},
        lambda a, exp: {"dirichlet": None, "leakage": (exp(a), a)},
    ],
)
def test_a_problem_takes_the_draws_that_at_gives(arguments):
    """The reference has draw 5 as a plain function of x."""

    def fifth(x):
        return draws(1 * FIELD, x.reshape(2, -1).T)[5].reshape(x.shape[1:])

    def posed(*inputs):
        return cf.Diffusion(MESH, **{"coefficient": 1, "source": 1, **arguments(*inputs)})

    ensemble = sampled(posed(FIELD, cf.exp))
    reference = sampled(posed(fifth, lambda a: lambda x: np.exp(a(x))))
    assert ensemble.values[5] == pytest.approx(reference.values[0], abs=1e-3 * np.ptp(reference.values))


@pytest.mark.parametrize("call", [cf.solve, cf.adapt, lambda problem: problem.at([0])])
def test_calls_that_need_parameters_name_sample(call):
    with pytest.raises(ValueError, match=r"'log_t' from gaussian_field.*`sample`"):
        call(cf.Diffusion(MESH, cf.exp(FIELD), source=1))


def test_it_is_no_single_number_and_has_no_modes():
    with pytest.raises(ValueError, match="varies in space"):
        cf.correlated([FIELD, cf.Normal()], np.eye(2))
    with pytest.raises(ValueError, match="no finite expansion"):
        _ = (2 * FIELD).modes
    assert repr(FIELD).startswith("<Gaussian field 'log_t' with std 0.8, given 2 measurements")
    assert repr(FIELD + SAND + cf.Normal()) == "<AffineField of 2 Gaussian fields and 1 parameter>"


def test_cells_that_are_too_coarse_warn_along_their_axis():
    field = cf.gaussian_field(MESH, cf.Exponential(1, (2, 0.2)), name="layers")
    with pytest.warns(cf.Warning, match="too coarse for layers: along y its correlation length is 0.2, .* 0.125 long"):
        sampled(cf.Diffusion(MESH, cf.exp(field), source=1))
    # Warnings are errors, and each of these remedies ends it.
    sampled(cf.Diffusion(MESH, cf.exp(field), source=1), order=2)
    sampled(cf.Diffusion(cf.Mesh.rectangle(cells=(2, 16)), cf.exp(field), source=1))


def test_coarse_cells_beyond_the_region_do_not_warn():
    mesh = cf.Mesh.grid([*np.linspace(0, 1, 9), 10], np.linspace(0, 1, 9))
    mesh = mesh.with_regions({"near": lambda x: x[0] < 1, "far": lambda x: x[0] > 1})
    near, everywhere = (cf.gaussian_field(mesh, COVARIANCE, region=region) for region in ("near", None))
    sampled(cf.Diffusion(mesh, {"near": cf.exp(near), "far": 1}, source=1))
    with pytest.warns(cf.Warning, match="mesh is too coarse"):
        sampled(cf.Diffusion(mesh, cf.exp(everywhere), source=1))


def test_a_field_from_a_coarse_mesh_warns_on_a_fine_one():
    field = cf.gaussian_field(cf.Mesh.rectangle(cells=2), cf.Exponential(1, 0.1), name="k")
    with pytest.warns(cf.Warning, match="the grid of k is too coarse.*spacing= of 0.025"):
        sampled(cf.Diffusion(cf.Mesh.rectangle(cells=32), cf.exp(field), source=1))


@pytest.fixture
def panels(monkeypatch):
    """Gives the points of a field's picture, and the values of its six panels there."""
    matplotlib.use("Agg")
    monkeypatch.setattr(random_fields, "_PIXELS", 100)

    def of(field):
        images = [pixels(ax) for ax in field.plot(MESH).axes[:6]]
        return np.stack(np.broadcast_arrays(*images[0][:2]), -1).reshape(-1, 2), [np.ravel(v) for *_, v in images]

    yield of
    pyplot.close("all")


def test_the_picture_has_the_kriged_moments_and_true_draws(panels):
    field = 2 * FIELD + cf.Normal(1, 0.3)
    points, (mean, std, *drawn) = panels(field)
    wanted_mean, wanted = kriged(COVARIANCE, MEASURED, VALUES, 0, points)
    assert np.array(mean) == pytest.approx(2 * wanted_mean + 1)
    assert np.array(std) == pytest.approx(np.sqrt(4 * wanted.diagonal() + 0.09), rel=0.04)
    assert np.array(drawn) == pytest.approx(draws(field, points)[:4])


@pytest.mark.slow
def test_the_picture_has_the_std_of_a_covariance_that_is_not_stationary(panels):
    field = cf.gaussian_field(MESH, lambda a, b: (1 + a[:, :1]) * cf.SquaredExponential(1, 0.5)(a, b) * (1 + b[:, 0]))
    points, (_, std, *_) = panels(field)
    assert np.array(std) == pytest.approx(1 + points[:, 0], rel=1e-3)
    assert np.array(std) ** 2 == pytest.approx(held_covariance(field, points).diagonal())


@pytest.mark.slow
def test_the_picture_of_a_region_ends_with_it(panels):
    points, (_, std, *_) = panels(SAND)
    assert points[:, 0].max() < 0.5
    assert np.array(std) == pytest.approx(0.8)
